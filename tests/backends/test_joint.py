"""The joint update, against plain linear algebra and against the sweep."""

import numpy as np
import pytest
import torch

import cfquant
from cfquant import BCD, steps
from tests.options import OPTIONS, uniform, with_options
from tests.support import UNIT, assert_near, rayleigh


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@pytest.mark.parametrize("shape", [(3, 4, 2), (7, 2, 2), (40, 21, 16)])
def test_one_update_solves_each_streams_system(shape, backend):
    (users, aps, antennas), channel = shape, rayleigh(*shape)
    loading, mask = 2 * uniform(aps, users) - 1, uniform(aps, users, seed=1) < 0.8
    state = steps.start(channel, 3 * channel.numel(), power=1, noise=1, mask=mask, backend=backend)
    rows, before = channel.flatten(1).numpy(), state.precoder.flatten(0, 1).numpy()
    eta = np.pi * np.sqrt(3) / 2 / 4**3
    odds, received = eta / (1 - eta), rows @ before
    heard = (abs(received) ** 2).sum(1) + odds * abs(rows) ** 2 @ (abs(before) ** 2).sum(1) + 1
    gain = received.diagonal().real / heard
    weighted, expected = gain[:, None] * rows, np.zeros_like(before)
    added = (gain**2).sum() / aps + odds * (abs(weighted) ** 2).sum(0)
    for k in range(users):
        live, factor = mask[:, k].numpy().repeat(antennas), 2 ** loading[:, k].numpy()
        part, own = weighted[:, live], (added * factor.repeat(antennas))[live]
        expected[live, k] = np.linalg.solve(part.conj().T @ part + np.diag(own), part[k].conj())
    expected = torch.from_numpy(expected).view(aps, antennas, users)
    expected = expected / expected.abs().square().sum((1, 2)).max().sqrt()
    assert_near(steps.update_jointly(state, loading).precoder, expected, 1e-9)


@pytest.mark.parametrize("option", OPTIONS)
def test_the_layer_is_joint_steps_and_one_sweep(option):
    channel, budget, keywords = with_options(rayleigh(2, 4, 3, 2), 45, option)
    objective = keywords.pop("objective", "mse")
    state = steps.start(channel, budget, objective=objective, **keywords)
    for update in (*[steps.update_jointly] * 3, steps.update_precoder):
        state = steps.update_bits(update(steps.update_gains(state)))
    design = BCD(4, objective=objective, update="joint")(channel, budget, **keywords)
    assert_near(steps.finish(state).precoder, design.precoder, 1e-9)
    assert torch.equal(steps.finish(state).bits, design.bits)


def test_both_updates_have_the_same_fixed_point():
    channel, bits = rayleigh(3, 3, 3, 2), torch.full((3, 3), 4)
    sweep, joint = (
        BCD(1500, update=update)(channel, None, bits=bits, **UNIT) for update in ("sweep", "joint")
    )
    assert_near(joint.objective[:, -1], sweep.objective[:, -1], 1e-4)


def test_it_converges_in_fewer_iterations():
    scenario = cfquant.Scenario()
    channel, levels = scenario.draw(8, 1, seed=0), {"power": 2.0, "noise": scenario.noise}
    sweep, joint = (
        BCD(count, objective="sum-rate", update=update)(channel, 4096, **levels).objective[..., -1]
        for count, update in ((30, "sweep"), (10, "joint"))
    )
    assert joint.mean() < sweep.mean()


@pytest.mark.parametrize("noise", [1e3, 1e-3, 1e-7, 1e-10])
@pytest.mark.parametrize("shape", [(4, 4, 2), (9, 2, 2), (4, 2, 2), (1, 1, 1)])
@pytest.mark.parametrize("bits", [0.3, 12])
def test_single_precision_keeps_the_se(shape, noise, bits):
    channel = rayleigh(16, *shape)

    def se(dtype):
        layer = BCD(8, objective="sum-rate", update="joint", quantizer="matched")
        design = layer(channel.to(dtype), bits * channel[0].numel(), power=1, noise=noise)
        radiated = cfquant.transmit(design)
        return cfquant.spectral_efficiency(channel, radiated, noise=noise).sum().item()

    crowded = shape[0] > shape[1] * shape[2] and bits == 12 and noise < 1e-6  # see docs/model.md
    assert se(torch.complex64) == pytest.approx(se(torch.complex128), rel=0.15 if crowded else 0.03)


@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_nothing_to_send_gives_zeros_and_finite_gradients(backend):
    channel = (rayleigh(3, 3, 2, 2) * torch.tensor([0, 1e4, 1]).view(3, 1, 1, 1)).cfloat()
    init = torch.zeros(3, 2, 2, 3, dtype=torch.cfloat)
    layer, budget = BCD(3, update="joint", backend=backend), torch.tensor([40, 40, 0])
    design = layer(channel.requires_grad_(), budget, init=init, **UNIT)
    assert not design.precoder.any()
    assert torch.autograd.grad(design.objective.sum(), channel)[0].isfinite().all()
