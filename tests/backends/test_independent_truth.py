"""Against a transcription, a convex solver, KKT conditions, closed forms and Monte Carlo."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

import cfquant
from benchmarks.apparatus import literal
from tests.support import FIELDS, UNIT, ap_load, assert_near, rayleigh


@pytest.mark.parametrize(
    ("shape", "budget"),
    [((3, 4, 2), 70), ((4, 3, 3), 50), ((2, 2, 5), 230), ((5, 3, 1), 31), ((18, 2, 4), 400)],
)
def test_plain_loops_with_bisection_agree(shape, budget, backend):
    channel = rayleigh(*shape, seed=budget)
    design = cfquant.BCD(4, backend=backend)(channel, budget, power=2.0, noise=0.05)
    expected = literal.bcd(channel.numpy(), budget, 2.0, 0.05, iterations=4)
    for field, values in zip(FIELDS, expected, strict=True):
        assert_near(getattr(design, field), values, 1e-8)


@pytest.mark.parametrize(("noise", "binds"), [(1e-3, True), (1.0, False)])
def test_the_last_block_solves_its_convex_problem(noise, binds, backend):
    channel = rayleigh(3, 3, 4, seed=1)
    bits = torch.tensor([[2, 5, 3], [4, 1, 6], [1, 3, 7]])
    start = 0.05 * rayleigh(3, 4, 3, seed=2) + 0.05 * channel.permute(1, 2, 0).conj()
    if binds:  # a strong start asks for more than a weak AP can give
        start, channel[:, -1] = 5 * start, 0.05 * channel[:, -1]
    design = cfquant.BCD(1, backend=backend)(
        channel, None, power=1, noise=noise, bits=bits, init=start
    )
    H, P, beta = channel.numpy(), design.precoder.numpy(), design.gain.numpy()
    odds = (design.eta / (1 - design.eta)).numpy()[-1]
    own = beta[:, None] * H[:, -1]
    wanted = np.eye(3) - beta[:, None] * np.einsum("kln,lni->ki", H[:, :-1], P[:-1])
    cost = np.outer(np.square(np.abs(own)).sum(0), odds)

    block = cp.Variable((4, 3), complex=True)
    error = cp.sum_squares(own @ block - wanted) + cp.sum_squares(cp.multiply(np.sqrt(cost), block))
    limit = cp.sum_squares(block) <= 1
    cp.Problem(cp.Minimize(error), [limit]).solve(solver=cp.CLARABEL)
    best, block.value = error.value, P[-1]
    assert error.value == pytest.approx(best, rel=1e-5, abs=1e-7)

    gradient = own.conj().T @ (own @ P[-1] - wanted) + cost * P[-1]
    load = float(ap_load(design.precoder)[-1])
    multiplier = -np.vdot(P[-1], gradient).real / load
    assert np.abs(gradient + multiplier * P[-1]).max() < 1e-10
    assert multiplier == pytest.approx(float(np.squeeze(limit.dual_value)), abs=1e-3)
    if binds:
        assert (load, multiplier > 1e-3) == (pytest.approx(1, abs=1e-12), True)
    else:
        assert (load < 1, multiplier) == (True, pytest.approx(0, abs=1e-10))


@pytest.mark.parametrize("budget", [60, 150, 400])
def test_distortions_meet_their_kkt_conditions(budget, backend):
    channel = rayleigh(4, 5, 2, seed=3)
    design = cfquant.BCD(3, backend=backend)(channel, budget, **UNIT)
    diagonal = torch.einsum("k,kln->ln", design.gain.square(), channel.abs().square())
    psi = torch.einsum("ln,lnk->lk", diagonal, design.precoder.abs().square())
    eta, live = design.eta, design.bits > 0
    free = live & (eta > literal.ETA_MIN * (1 + 1e-9))
    price = psi * eta / (1 - eta).square()  # ν·N/(2·ln 2) where the bits are free
    assert free.sum() > 3
    assert_near(price[free], price[free].mean().expand(int(free.sum())), 1e-9)
    assert (price[live & ~free] >= price[free].mean()).all()
    assert (eta[live] <= literal.ETA_MAX + 1e-12).all()
    left = budget - (literal.C_Q / eta).log2().sum()
    assert -1e-9 < left < (1e-9 if live.all() else 2 * 1.4523)


def test_objective_is_the_mse_of_the_signal_model(backend):
    channel, draws = rayleigh(3, 3, 2, seed=4), 200_000
    design = cfquant.BCD(5, backend=backend)(channel, 40, **UNIT)
    generator = torch.Generator().manual_seed(0)

    def gaussian(*shape):
        return torch.randn((draws, *shape), dtype=torch.complex128, generator=generator)

    odds = torch.where(design.bits > 0, design.eta / (1 - design.eta), 0)
    sent = design.precoder + gaussian(3, 2, 3) * design.precoder.abs() * odds[:, None].sqrt()
    symbols = gaussian(3)
    heard = torch.einsum("kln,slni,si->sk", channel, sent, symbols) + 0.1**0.5 * gaussian(3)
    errors = (design.gain * heard - symbols).abs().square().sum(-1)
    assert abs(errors.mean() - design.objective[-1]) < 4 * errors.std() / draws**0.5


def test_one_user_at_twelve_bits_gets_the_capacity(backend):
    channel = rayleigh(1, 3, 4, seed=5)
    design = cfquant.BCD(backend=backend)(channel, 1e6, power=2.0, noise=5.0)
    se = cfquant.spectral_efficiency(channel, cfquant.transmit(design), noise=5.0)
    capacity = math.log2(1 + 2.0 * channel.norm(dim=-1).sum() ** 2 / 5.0)
    assert float(se) == pytest.approx(capacity, rel=5e-4)


def test_spectral_efficiency_by_hand():
    channel = torch.tensor([[[1, 1j]], [[2, 0]]], dtype=torch.complex128)
    precoder = torch.tensor([[[1, 0.5], [-1j, 0]]], dtype=torch.complex128)
    se = cfquant.spectral_efficiency(channel, precoder, noise=0.75)
    assert se.tolist() == pytest.approx([math.log2(1 + 4 / 1), math.log2(1 + 1 / 4.75)])


def test_objective_never_rises_with_a_fixed_bit_map(backend):
    bits = torch.randint(0, 6, (8, 5, 4), generator=torch.Generator().manual_seed(0))
    design = cfquant.BCD(backend=backend)(rayleigh(8, 4, 5, 2), None, bits=bits, **UNIT)
    assert torch.equal(design.bits, bits)
    assert (design.objective.diff() <= 1e-12).all()


def test_a_start_continues_the_descent(backend):
    channel, bits = rayleigh(2, 4, 5, 2), torch.full((5, 4), 3)
    first = cfquant.BCD(2, backend=backend)(channel, None, bits=bits, power=3.0, noise=0.1)
    second, whole = (
        cfquant.BCD(count, backend=backend)(
            channel, None, bits=bits, power=3.0, noise=0.1, init=init
        )
        for count, init in ((3, first.precoder), (5, None))
    )
    assert_near(second.precoder, whole.precoder, 1e-10)
