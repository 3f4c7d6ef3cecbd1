"""Whole bits, and the caller's units. See `reference.loop.finish`."""

import numpy as np

from cfquant.backends.kernel.normalization import add_ap_totals
from cfquant.backends.kernel.transfer import load, store
from cfquant.backends.kernel.whole_bits import whole_bits
from cfquant.backends.kernel.workspace import Snapshot, Work
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import step
from cfquant.backends.simd.lanes import dot, where
from cfquant.backends.simd.tables import filled, number, tiles
from cfquant.problem.constants import C_Q


@step
def finish(work: Work, valid: bool) -> None:
    """Write the bits and η, and bring the iterate's precoder and gains into the caller's units."""
    iterate, whole, eta = work.iterate, work.allocation.key, work.allocation.place
    if valid:
        _rescale(iterate, work)
        whole_bits(whole, work)
        for k in tiles(eta):
            for l in range(eta.shape[0]):
                odds = iterate.odds[l, k]
                eta[l, k] = where(odds > 0, odds / (1 + odds), C_Q)
    store(work.results.bits, whole, valid, 0.0)
    store(work.results.eta, eta, valid, np.nan)


@step
def finish_adjoint(work: Work) -> None:
    """Back through `finish`, from the seeds of the precoder and the gains in `grad`."""
    iterate, grad, d_eta = work.iterate, work.grad, work.d_place
    aps, antennas, _ = iterate.precoder.shape
    _rescale(grad, work)
    load(d_eta, work.seeds.eta)
    for l in range(aps):
        along = filled(d_eta, 0.0)
        for k in tiles(d_eta):
            odds = iterate.odds[l, k]
            if has(work.seeds.eta):
                grad.odds[l, k] = where(odds > 0, d_eta[l, k] / ((1 + odds) * (1 + odds)), 0)
            for n in range(antennas):
                along += dot(grad.precoder[l, n, k], iterate.precoder[l, n, k])
        work.summands[l, 0] = along
    add_ap_totals(work.d_problem.log_amplitude, work)
    for k in tiles(grad.gain):
        work.d_problem.log_noise[k] -= grad.gain[k] * iterate.gain[k]


@step
def _rescale(iterate: Snapshot, work: Work) -> None:
    precoder = iterate.precoder
    for i in tiles(iterate.gain):
        iterate.gain[i] *= filled(precoder, work.problem.inverse_noise[i])
    for k in tiles(precoder):
        for l in range(precoder.shape[0]):
            amplitude = number(precoder, work.problem.amplitude.each[l])
            for n in range(precoder.shape[1]):
                precoder[l, n, k] *= amplitude
