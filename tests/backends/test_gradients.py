import pytest
import torch

import cfquant
from cfquant.backends.reference import loop
from cfquant.problem.options import as_inputs
from cfquant.problem.plan import WHOLE, Plan
from cfquant.support.fields import present
from tests.support import PAPER, UNIT, assert_near, paper_channels, rayleigh, sum_se


def leaves(*values):
    return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]


def floats(design):
    return design.precoder, design.gain, design.eta, design.objective


# ν is set by the budget, by a branch that dropped out, and by nothing (all branches at 12 bits).
@pytest.mark.parametrize("budget", [70.0, 17.0, 21.0, 500.0])
@pytest.mark.parametrize(
    ("noise", "backend"),
    [
        (0.5, "kernel"),
        (0.002, "kernel"),
        (0.5, "torch"),
        pytest.param(0.002, "torch", marks=pytest.mark.slow),
    ],
)
def test_against_finite_differences(budget, noise, backend):
    layer = cfquant.BCD(3, backend=backend)

    def run(channel, budget, power, noise):
        return floats(layer(channel, budget, power=power, noise=noise))

    inputs = (rayleigh(3, 3, 2, seed=7).requires_grad_(), *leaves(budget, 1.5, noise))
    assert torch.autograd.gradcheck(run, inputs, eps=1e-7, fast_mode=backend == "torch")


@pytest.mark.parametrize("fixed_bits", [False, True])
def test_through_the_start(fixed_bits, backend):
    budget, bits = (None, torch.tensor([[2, 0, 4], [1, 3, 12]])) if fixed_bits else (40, None)

    def run(channel, init, power):
        layer = cfquant.BCD(2, backend=backend)
        return floats(layer(channel, budget, power=power, noise=0.1, init=init, bits=bits))

    init = 0.2 * rayleigh(2, 2, 3, seed=1)
    inputs = (rayleigh(2, 3, 2, 2).requires_grad_(), init.requires_grad_(), *leaves([1.0, 2.0]))
    assert torch.autograd.gradcheck(run, inputs, eps=1e-7, fast_mode=backend == "torch")


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex128, 1e-7), (torch.complex64, 2e-2)]
)
def test_back_ends_agree_at_the_papers_size(dtype, tolerance):
    found = []
    for backend in ("kernel", "torch"):
        channel = paper_channels(2, dtype=dtype).requires_grad_()
        design = cfquant.BCD(4, backend=backend)(channel, 2048, **PAPER)
        found += torch.autograd.grad(design.objective[..., -1].log().sum(), channel)
    assert_near(*found, tolerance)


def test_a_network_in_front_learns_through_the_layer():
    channel, scale = (
        rayleigh(32, 4, 4, 2, dtype=torch.complex64),
        torch.zeros(4, 2, requires_grad=True),
    )
    miscalibrated = channel * torch.polar(torch.ones(4, 2), torch.linspace(-0.6, 0.6, 8).view(4, 2))
    optimizer, history = torch.optim.Adam([scale], 0.05), []
    for _ in range(30):
        design = cfquant.BCD(3)(miscalibrated * (1j * scale).exp(), 160, **UNIT)
        se = sum_se(channel, design, UNIT["noise"]).mean()
        optimizer.zero_grad()
        (-se).backward()
        optimizer.step()
        history.append(se.item())
    assert history[-1] > 1.2 * history[0]


def test_the_pytorch_back_end_keeps_a_few_precoders_for_each_iteration():
    def kept(iterations):
        channel, sizes = paper_channels(1).requires_grad_(), {}

        def note(tensor):
            sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            result = loop.run(present(as_inputs(channel, 2048, PAPER)), Plan(WHOLE, iterations))
        return sum(sizes.values()) / result["precoder"].nbytes

    assert 1 <= (kept(5) - kept(2)) / 3 < 2


def finite_difference(function, value, direction, step):
    return (function(value + step * direction) - function(value - step * direction)) / (2 * step)


@pytest.mark.parametrize(("scale", "tolerance"), [(1e4, 1e-5), (1e5, 1e-3)])
def test_more_users_than_antennas_at_high_snr(scale, tolerance, backend):
    def cost(channel):
        return cfquant.BCD(2, backend=backend)(
            scale * channel, 96, power=1, noise=1
        ).objective.sum()

    channel, direction = rayleigh(8, 2, 2).requires_grad_(), rayleigh(8, 2, 2, seed=1)
    (gradient,) = torch.autograd.grad(cost(channel), channel)
    expected = finite_difference(cost, channel.detach(), direction, 1e-1 * tolerance**0.5)
    assert_near((gradient.conj() * direction).real.sum(), expected, 30 * tolerance)


def test_a_start_with_a_zero_column(backend):
    init, bits = 0.2 * rayleigh(2, 2, 3, seed=1), torch.full((2, 3), 4)
    init[..., 1] = 0

    def run(init):
        layer = cfquant.BCD(2, backend=backend)
        return floats(layer(rayleigh(3, 2, 2), None, init=init, bits=bits, **UNIT))

    assert torch.autograd.gradcheck(run, init.requires_grad_(), eps=1e-7, fast_mode=True)
