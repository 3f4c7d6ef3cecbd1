"""Gradients under `torch.compile`'s default compiler.

`support.tensors.diagonal_of` and `support.dispatch.protect_saved_tensors` each avoid a fault of it.
"""

import functools

import pytest
import torch
from functorch.compile import make_boxed_func
from torch._dynamo.backends.common import aot_autograd
from torch.utils._python_dispatch import TorchDispatchMode

import cfquant
from cfquant import BCD, steps
from tests.support import UNIT, assert_near, rayleigh

BAND = {"bundle": 2, "user_antennas": 2}


def trained(model):
    network = cfquant.Unrolled(1, model=model, **({"rounds": 1} if model == "shaped" else {}))
    generator = torch.Generator().manual_seed(0)
    for weights in network.double().parameters():
        weights.data = 0.1 * torch.randn(weights.shape, dtype=weights.dtype, generator=generator)
    return functools.partial(network, softness=0.5)


def by_steps(channel, budget, **keywords):
    state = steps.round_precoder(steps.start(channel, budget, **keywords))
    state = steps.update_precoder(steps.update_gains(state))
    return steps.finish(steps.update_bits(state, softness=0.5))


def expected_se(layer, rows=None, **keywords):
    def se(channel):
        design = layer(channel, 40, **rows or {}, **keywords, **UNIT)
        return cfquant.expected_se(channel, design, noise=0.1, **rows or {})

    return se


def conjugate(measure, **keywords):
    return lambda channel: measure(channel, channel.movedim(-3, -1).conj(), noise=0.1, **keywords)


CASES = {
    "spectral_efficiency": conjugate(cfquant.spectral_efficiency),
    "hardening_se": conjugate(cfquant.hardening_se),
    "predict": lambda history: cfquant.predict(history.flatten(0, 1)).estimate.real,
    "BCD": expected_se(BCD(2)),
    "BCD in a band": expected_se(BCD(1), BAND, phase_error=5.0),
    "steps": expected_se(by_steps),
    "the paper's network": expected_se(trained("paper"), phase_error=5.0),
    "the shaped network": expected_se(trained("shaped"), phase_error=5.0),
    "the shaped network in a band": expected_se(trained("shaped"), BAND),
}


def gradient(function):
    channel = rayleigh(2, 2, 4, 3, 2).requires_grad_()
    return torch.autograd.grad(function(channel).sum(), channel)[0]


class ComplexDiagonalWrites(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if function.__name__.startswith(("diagonal_backward", "diagonal_scatter", "as_strided_")):
            self.count += result.is_complex()
        return result


@pytest.mark.parametrize("name", CASES)
@torch._functorch.config.patch(donated_buffer=True)
def test_the_text_for_compilers_writes_to_no_complex_diagonal(name, monkeypatch):
    """Whether Inductor loses such a write depends on its schedule, so one run shows little."""
    with ComplexDiagonalWrites() as eager:
        expected = gradient(CASES[name])
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    with ComplexDiagonalWrites() as compiled:
        found = gradient(CASES[name])
    assert compiled.count == 0 < eager.count
    assert_near(found, expected, 1e-8)


@torch._functorch.config.patch(donated_buffer=True)
def test_a_compiler_is_given_no_saved_tensor_to_overwrite():
    donated = []

    def note(graph, _):
        donated.append(torch._guards.TracingContext.get().fw_metadata.bw_donated_idxs)
        return make_boxed_func(graph)

    backend = aot_autograd(fw_compiler=note)
    for function in (lambda x: x.real.exp().sin(), CASES["spectral_efficiency"]):
        gradient(torch.compile(function, backend=backend, fullgraph=True))
    assert donated[0]  # PyTorch still does so by this setting
    assert not donated[-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@torch._functorch.config.patch(donated_buffer=True)
def test_gradients_are_those_of_eager_mode(name):
    torch.compiler.reset()
    tolerance = 1e-5 if name == "predict" else 1e-7  # which works partly in single precision
    compiled = torch.compile(CASES[name], fullgraph=True)
    assert_near(gradient(compiled), gradient(CASES[name]), tolerance)
