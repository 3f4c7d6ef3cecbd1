"""The stages of a plan on one sample, forward and backward. See `reference.loop`."""

import numpy as np

from cfquant.backends.kernel.bits import update_bits, update_bits_adjoint
from cfquant.backends.kernel.finish import finish, finish_adjoint
from cfquant.backends.kernel.normalization import normalize, normalize_adjoint
from cfquant.backends.kernel.products import copy, fill
from cfquant.backends.kernel.reception import cost, cost_adjoint, receive, receive_adjoint
from cfquant.backends.kernel.start import start, start_adjoint
from cfquant.backends.kernel.sweep import update_precoder, update_precoder_adjoint
from cfquant.backends.kernel.transfer import load_iterate, store, store_iterate
from cfquant.backends.kernel.users import update_gains, update_gains_adjoint
from cfquant.backends.kernel.workspace import Work
from cfquant.core.plan import BITS, FINISH, GAINS, PRECODER, START
from cfquant.simd.buffers import has
from cfquant.simd.jit import inlined, step
from cfquant.simd.lanes import absolute
from cfquant.simd.records import as_table
from cfquant.simd.tables import barrier, row_totals, width


@step
def forward(work: Work) -> None:
    """Write the outputs, which are NaN for a bad sample."""
    valid = _descend(work)
    if work.stages & FINISH:
        finish(work, valid)
    store_iterate(work.outputs, work.iterate, valid, np.nan)
    store(work.outputs.objective, work.costs, valid, np.nan)


@step
def backward(work: Work) -> None:
    """Descend again with a tape, and write the gradients, which are 0 for a bad sample."""
    stages, tape, valid = work.stages, work.tape, _descend(work)
    fill(as_table(work.bar), 0.0)
    fill(as_table(work.by), 0.0)
    load_iterate(work.bar, work.seeds)
    if valid and stages & FINISH:
        finish_adjoint(work)
    for t in range(work.rounds - 1, -1, -1):
        before, swept, after = tape[2 * t], tape[2 * t + 1], tape[2 * t + 2]
        if valid and stages & BITS:
            if has(work.seeds.objective):
                cost_adjoint(work, after, swept.gain, work.seeds.objective.each[t])
            receive_adjoint(work, after)
            if has(work.given.budget):
                update_bits_adjoint(work, swept, after.gate, t)
        if valid and stages & PRECODER:
            update_precoder_adjoint(work, t)
        if valid and stages & GAINS:
            update_gains_adjoint(work, before, t)
        if has(work.given.tweaks):
            _store_tweaks(work, t)
    if valid and stages & GAINS:
        receive_adjoint(work, tape[0])
    if valid and stages & START:
        start_adjoint(work)
    store(work.gradients.init, work.bar.precoder, valid, 0.0)
    store_iterate(work.gradients, work.bar, valid, 0.0)
    normalize_adjoint(work, valid)


@step
def _descend(work: Work) -> bool:
    """Run the stages up to the finish. Returns whether the sample is sound and stays finite."""
    stages = work.stages
    barrier(work.psi)  # the sample before may still be read
    if not (normalize(work) and load_iterate(work.iterate, work.given)):
        return False
    if stages & START and not start(work):
        return False
    if stages & GAINS:
        receive(work, 0)
    for t in range(work.rounds):
        if stages & GAINS:
            update_gains(work, t)
        _record(work, 2 * t)
        if stages & PRECODER:
            update_precoder(work, t)
        _record(work, 2 * t + 1)
        if stages & BITS:
            if has(work.given.budget):
                update_bits(work, t)
            receive(work, t)
            work.costs.each[t] = value = cost(work)
            if not absolute(value) < np.inf:
                return False
    _record(work, 2 * work.rounds)
    return True


@inlined
def _record(work: Work, place: int) -> None:
    if work.backward:
        copy(as_table(work.tape[place]), as_table(work.iterate))


@step
def _store_tweaks(work: Work, t: int) -> None:
    """Write the gradient of round t's tweaks, and clear it for the round before."""
    out, seeds = work.gradients.tweaks, work.by.tweaks
    for first in range(0, out.shape[1] if has(out) else 0, width(seeds)):
        out[t, first] = row_totals(seeds, first)
    fill(seeds, 0.0)
