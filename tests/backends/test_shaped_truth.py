"""The shaped model against dense formulas, Monte Carlo and a general optimizer."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import cfquant
from cfquant import steps
from cfquant.backends.reference.shaped import precoder, scales, users
from cfquant.backends.reference.shaped.known import at_age, known_of
from tests.support import PAPER, assert_near, paper_channels, rayleigh, sum_se

PLAIN = {"power": 1.0, "noise": 1.0}


def after(rounds, channel, budget, softness=0.0, **keywords):
    state = steps.start(channel, budget, model="shaped", **keywords)
    for _ in range(rounds):
        state = steps.update_precoder(steps.update_gains(state))
        state = steps.update_bits(state, softness=softness)
    return state


def problem_of(kind):
    """A channel and its keywords, for each of the ways in which a stream's system is solved."""
    root = 0.3 * rayleigh(3, 3, 2, 2, seed=1)
    return {
        "rows": (3 * rayleigh(3, 3, 2), {}),
        "overloaded": (3 * rayleigh(5, 2, 2), {}),
        "known gain": (3 * rayleigh(3, 3, 2), {"error_cov": root.mH @ root}),
        "unknown gain": (3 * rayleigh(3, 3, 2), {"error_cov": root.mH @ root, "known_gain": False}),
    }[kind]


@pytest.mark.parametrize("kind", ["rows", "overloaded", "known gain", "unknown gain"])
def test_a_round_is_the_dense_formula(kind):
    channel, keywords = problem_of(kind)
    count, aps, antennas = channel.shape
    now = after(3, channel, 40, quantizer="matched", backend="torch", **PLAIN, **keywords)._descent
    old, new = now.iterate, precoder.solved(now.problem, now.known, now.iterate, now.tuning).iterate
    rows, weight, price = channel.flatten(1), old.share / old.disturbance, old.nat_price[0]
    errors = keywords.get("error_cov", torch.zeros(count, aps, antennas, antennas))
    errors = [torch.block_diag(*blocks).to(rows) for blocks in errors]
    multiplier = (old.power_price * weight.sum() / aps).flatten()
    heard = torch.ones(count, dtype=torch.float64)
    for k in range(count):
        scale, mean = old.scale[:, k].repeat_interleave(antennas), new.mean[..., k].flatten()
        hurt = [
            (j != k) * rows[j].conj().outer(rows[j])
            + (j != k or kind == "unknown gain") * errors[j]
            for j in range(count)
        ]
        system = sum(w * one for w, one in zip(weight, hurt, strict=True))
        system = system + (multiplier + price / scale).diag()
        covariance = price * system.inverse()
        power = (mean.abs().square() + covariance.diag().real) / scale
        divergence = (scale.log() + power - 1).sum() - covariance.logdet().real
        assert_near(new.nats[k], divergence, 1e-9)
        assert_near(new.spread[:, k], covariance.diag().real.view(aps, -1).sum(-1), 1e-9)
        along = system @ mean / rows[k].conj()
        assert_near(along, along[0].expand_as(along), 1e-9)
        assert_near((mean.conj() @ system @ mean).real, old.share[k], 1e-9)
        sent = mean.outer(mean.conj()) + now.tuning.excess * covariance
        heard += torch.stack([(one @ sent).trace().real for one in hurt])
    assert_near(new.disturbance, heard, 1e-9)


def drawn_precoders(design, count):
    """From the Gaussian that a soft design of one sample stands for."""
    covariance, prior = design.error_core, design.error_prior
    if prior is not None:
        if not prior.is_complex():
            prior = prior.expand(-1, *design.precoder.shape[:2]).diag_embed() + 0j
        prior = torch.stack([torch.block_diag(*blocks) for blocks in prior])
        spread = design.error_rows.flatten(1) @ prior
        covariance = prior - spread.mH @ covariance @ spread
    values, vectors = torch.linalg.eigh(covariance)
    generator = torch.Generator().manual_seed(0)
    white = torch.randn(count, *values.shape, 1, dtype=vectors.dtype, generator=generator)
    errors = ((vectors * values.clamp(min=0).sqrt().unsqueeze(-2)) @ white)[..., 0]
    return design.precoder + errors.mT.reshape(count, *design.precoder.shape)


@pytest.mark.parametrize("kind", ["rows", "overloaded", "known gain"])
def test_the_leak_and_the_power_are_those_of_draws_also_on_another_channel(kind):
    channel, keywords = problem_of(kind)
    levels = {"ap_power": torch.linspace(1, 3, channel.shape[1]), "noise": 0.2}
    design = steps.finish(after(12, channel, 30, 0.5, quantizer="matched", **levels, **keywords))
    drawn = drawn_precoders(design, 40_000)
    load = drawn.abs().square().sum((-2, -1)).mean(0) / levels["ap_power"]
    assert 0.9 < load.max() < 1.01
    for true in (channel, channel + 0.5 * rayleigh(*channel.shape, seed=5)):
        heard = (true.flatten(1) @ drawn.flatten(1, 2)).abs().square().mean(0)
        signal = (true.flatten(1) @ design.precoder.flatten(0, 1)).diag().abs().square()
        rate = (1 + signal / (heard.sum(-1) - heard.diag() + 0.2)).log2()
        assert_near(cfquant.expected_se(true, design, noise=0.2), rate, 0.01)


@pytest.mark.parametrize(("quantizer", "within"), [("matched", 0.03), ("fixed", 0.06)])
def test_the_smooth_se_and_its_slope_in_the_budget_are_the_radiated_ones(quantizer, within):
    channel = paper_channels(12, seed=3, users=8, aps=8)
    layer = cfquant.BCD(model="shaped", quantizer=quantizer)
    low, real, high = (
        sum_se(channel, layer(channel, budget, **PAPER), PAPER["noise"]).mean()
        for budget in (256, 320, 384)
    )
    budget = torch.tensor(320.0, requires_grad=True)
    design = steps.finish(after(20, channel, budget, 0.5, quantizer=quantizer, **PAPER))
    smooth = cfquant.expected_se(channel, design, noise=PAPER["noise"]).sum(-1).mean()
    smooth.backward()
    assert smooth.item() == pytest.approx(real.item(), rel=within)
    assert budget.grad.item() == pytest.approx((high - low).item() / 128, rel=0.25)


def best_of_the_ideal_model(channel, nats):
    """SLSQP on the means and the covariances' factors, for one antenna an AP."""
    count, aps = channel.shape[:2]
    rows, foreign = channel[..., 0], ~torch.eye(count, dtype=torch.bool)

    def figures(values):
        parts = torch.view_as_complex(values.view(count, aps, aps + 1, 2))
        mean, factor = parts[..., :1], parts[..., 1:].tril()
        power = mean[..., 0].abs().square() + factor.abs().square().sum(-1)
        signal = (rows @ mean)[..., 0].abs().square()
        rest = ((signal + (rows @ factor).abs().square().sum(-1)) * foreign).sum(0)
        cost = power.log().sum() - factor.diagonal(dim1=1, dim2=2).abs().square().log().sum()
        rate = (1 + signal.diag() / (rest + 1)).log2().sum()
        return torch.cat([-rate[None], nats - cost[None], 1 - power.sum(0)])

    def value(x):
        return figures(torch.tensor(x)).numpy()

    def slope(x):
        return torch.autograd.functional.jacobian(figures, torch.tensor(x), vectorize=True).numpy()

    forcing = torch.linalg.pinv(rows).T.unsqueeze(-1)
    first = torch.cat(
        [forcing / forcing.abs().max(), 0.3 * torch.eye(aps).expand(count, -1, -1)], -1
    )
    found = minimize(
        lambda x: value(x)[0],
        0.5 * torch.view_as_real(first).flatten().numpy(),
        jac=lambda x: slope(x)[0],
        constraints={"type": "ineq", "fun": lambda x: value(x)[1:], "jac": lambda x: slope(x)[1:]},
        options={"maxiter": 150, "ftol": 1e-7},
        method="SLSQP",
    )
    assert (value(found.x)[1:] > -1e-4).all()
    return -found.fun


@pytest.mark.parametrize("seed", [0, 2, 3])  # with 1 they reach different local optima
def test_with_an_ideal_quantizer_the_rounds_end_at_an_optimum(seed):
    channel, budget = 4 * rayleigh(2, 3, 1, seed=seed), 6
    now = steps.start(channel, budget, model="shaped", quantizer="matched", **PLAIN)._descent
    stated, iterate = (now.problem, known_of(now.problem)), now.iterate
    ideal = now.tuning._replace(
        excess=1.0, favour=0.0, favour_offset=0.0, least_power_price=1e-6, common_step=1.0
    )
    for age in range(200):
        tuning = at_age(ideal, age)
        iterate = users.update_gains(*stated, iterate, "sum-rate", tuning)
        iterate = solved = precoder.update_precoder(*stated, iterate, tuning)
        iterate = scales.update_bits(*stated, iterate, tuning, fixed=False, serves_all=False)
    nats = 2 * budget * math.log(2)
    assert solved.nats.sum().item() == pytest.approx(nats, rel=1e-3)
    assert (solved.mean.abs().square().sum(-2) + solved.spread).sum(-1).max() < 1.005
    rate = np.log2(1 + (solved.signal.abs().square() / solved.disturbance).numpy()).sum()
    assert rate == pytest.approx(best_of_the_ideal_model(channel, nats), rel=2e-3)
