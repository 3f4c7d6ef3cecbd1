"""`torch.ops.cfquant.bcd` under PyTorch's transforms."""

import io

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import cfquant
from tests.support import UNIT, assert_near, assert_same_design, rayleigh, sum_se


class Pipeline(torch.nn.Module):
    def __init__(self, backend="auto"):
        super().__init__()
        self.layer = cfquant.BCD(2, backend=backend)

    def forward(self, channel, budget):
        return sum_se(channel, self.layer(channel, budget, **UNIT), UNIT["noise"])


def objective(channel):
    return cfquant.BCD(2)(channel, 40, **UNIT).objective.sum()


def gradient(function, channel):
    channel = channel.clone().requires_grad_()
    return torch.autograd.grad(function(channel).sum(), channel)[0]


def test_the_schema_keeps_its_beginning_and_its_outputs():
    schema = str(torch.ops.cfquant.bcd.default._schema)
    assert schema.startswith(
        "cfquant::bcd(Tensor channel, Tensor? budget, Tensor power, Tensor noise, "
        'SymInt iterations=15, Tensor? init=None, Tensor? bits=None, str backend="auto"'
    )
    assert schema.endswith("-> (Tensor, Tensor, Tensor, Tensor, Tensor)")


@pytest.mark.parametrize("fixed_bits", [False, True])
def test_opcheck(backend, fixed_bits):
    budget, power, noise = (
        torch.tensor(value, requires_grad=True) for value in ([40.0, 60.0], 1.0, 0.1)
    )
    init = rayleigh(3, 2, 3, dtype=torch.complex64).requires_grad_()
    extra = (init, torch.full((3, 3), 2)) if fixed_bits else (None, None)
    channel = rayleigh(2, 3, 3, 2, dtype=torch.complex64).requires_grad_()
    arguments = (channel, None if fixed_bits else budget, power, noise, 2, *extra, backend)
    assert set(torch.library.opcheck(torch.ops.cfquant.bcd, arguments).values()) == {"SUCCESS"}


def test_the_bare_operator_passes_gradcheck():
    levels = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (40.0, 1.0, 0.1)]
    assert torch.autograd.gradcheck(
        lambda *inputs: [x for x in torch.ops.cfquant.bcd(*inputs, 2) if x.dtype != torch.int64],
        (rayleigh(2, 2, 2).requires_grad_(), *levels),
    )


def test_compile_with_a_full_graph(backend):
    model = Pipeline(backend)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for samples, budget in ((2, 40), (5, 64)):
        channel = rayleigh(samples, 3, 3, 2)
        assert_near(compiled(channel, budget), model(channel, budget), 1e-12)
    assert_near(
        *(gradient(lambda h, run=run: run(h, 64), channel) for run in (compiled, model)), 1e-12
    )


def test_export_with_a_dynamic_batch_survives_saving():
    batch, model = {0: torch.export.Dim("batch")}, Pipeline()
    example = (rayleigh(4, 3, 3, 2), torch.full((4,), 40.0))
    saved = io.BytesIO()
    torch.export.save(torch.export.export(model, example, dynamic_shapes=(batch, batch)), saved)
    other = (rayleigh(7, 3, 3, 2, seed=1), torch.linspace(20, 90, 7))
    assert_near(torch.export.load(saved).module()(*other), model(*other), 1e-12)


def test_export_returns_the_record():
    layer, channel = cfquant.BCD(2), rayleigh(2, 3, 3, 2)
    exported = torch.export.export(layer, (channel, 40), UNIT).module()
    assert_same_design(exported(channel, 40, **UNIT), layer(channel, 40, **UNIT))


def test_vmap(backend):
    model, channel, budgets = (
        Pipeline(backend),
        rayleigh(4, 3, 3, 2),
        torch.tensor([20.0, 40, 60, 90]),
    )
    assert_near(torch.vmap(model)(channel, budgets), model(channel, budgets), 1e-12)
    swept = torch.vmap(model, (None, 0))(channel, budgets)
    assert_near(swept, torch.stack([model(channel, budget) for budget in budgets]), 1e-12)


def test_functional_gradients():
    channel = rayleigh(4, 3, 3, 2)
    expected = gradient(objective, channel)
    assert_near(torch.func.grad(objective)(channel), expected, 1e-12)
    assert_near(torch.vmap(torch.func.grad(objective))(channel), expected, 1e-12)
    parts = torch.func.jacrev(lambda x: objective(torch.view_as_complex(x)))(
        torch.view_as_real(channel)
    )
    assert_near(parts, torch.view_as_real(expected), 1e-12)


def bare(channel):
    return torch.ops.cfquant.bcd(channel, *torch.tensor([40.0, 1.0, 0.1]), 2)[4].sum()


@pytest.mark.parametrize("function", [objective, bare])
def test_unsupported_transforms_raise(function):
    channel = rayleigh(3, 3, 2)
    with pytest.raises((NotImplementedError, RuntimeError), match=r"jvp|forward"):
        torch.func.jvp(function, (channel,), (channel,))
    with torch.autograd.forward_ad.dual_level(), pytest.raises((NotImplementedError, RuntimeError)):
        function(torch.autograd.forward_ad.make_dual(channel, channel))
    (first,) = torch.autograd.grad(function(channel.requires_grad_()), channel, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        first.abs().sum().backward()


def test_a_dispatch_mode_changes_nothing(backend):
    def run(channel):
        return Pipeline(backend)(channel.conj(), 40)

    channel = rayleigh(2, 3, 3, 2)
    with FlopCounterMode(display=False):
        watched = run(channel), gradient(run, channel)
    assert_near(watched[0], run(channel), 1e-12)
    assert_near(watched[1], gradient(run, channel), 1e-12)
