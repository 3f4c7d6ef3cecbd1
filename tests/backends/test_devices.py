"""The PyTorch back end off the CPU: on the meta device here, and on a GPU where there is one."""

import weakref

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree
from torch.utils._python_dispatch import TorchDispatchMode

import cfquant
from cfquant import backends, steps
from cfquant.problem.drift import with_drift
from cfquant.problem.options import as_inputs
from cfquant.problem.plan import WHOLE, Plan
from cfquant.quantizer.rounding import nearest_outputs
from cfquant.support.fields import present
from tests.options import OPTIONS, with_options
from tests.support import (
    GOLDEN,
    PAPER,
    UNIT,
    assert_near,
    golden,
    mostly_exhaustive,
    paper_channels,
    rayleigh,
    sum_se,
)

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


# On CUDA these wait for the host, though the meta device does not show it.
WAITING = ("check_errors", "nonzero", "cholesky_inverse", "_eigh", "svd", "unique")


class NoNumbersCopied(TorchFunctionMode):
    """Python's numbers reach a GPU by a copy that blocks. On meta, no operator shows it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function.__name__ in ("tensor", "as_tensor", "new_tensor"):
            assert not result.is_meta or isinstance(args[-1], torch.Tensor), function.__name__
        return result


class StaysOnDevice(TorchDispatchMode):
    """Rejects host tensors and operators that wait for the device, and lists the rest.

    With `tables`, the host may work on its own, and send its results by copies that do not block.
    """

    def __init__(self, tables=False):
        super().__init__()
        self.operators, self.in_double, self.tables, self._numbers = [], 0, tables, []

    def __enter__(self):
        self._numbers.append(NoNumbersCopied().__enter__())
        return super().__enter__()

    def __exit__(self, *error):
        self._numbers.pop().__exit__(*error)
        return super().__exit__(*error)

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name, kwargs = operator.name(), kwargs or {}
        result = operator(*args, **kwargs)
        leaves = _pytree.tree_leaves((args, kwargs, result))
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        if self.tables and torch.Tag.pointwise in operator.tags:  # a host's number is an argument
            tensors = [part for part in tensors if part.ndim or part.is_meta]
        places = {part.device.type for part in tensors}
        if self.tables and (kwargs.get("non_blocking") or places == {"cpu"}):
            return result
        assert places <= {"meta"}, f"host tensor in {name}"
        assert not any(word in name for word in WAITING), name
        self.operators.append(name)
        wide = getattr(result, "dtype", None) in (torch.float64, torch.complex128)
        self.in_double += wide and not operator.is_view
        return result


def on_meta(samples, option):
    channel, budget, keywords = with_options(rayleigh(samples, 3, 2, 2), 40, option)
    objective = keywords.pop("objective", "mse")
    switches = {"known_gain": keywords.pop("known_gain", True)}
    keywords = switches | {name: torch.as_tensor(x).to("meta") for name, x in keywords.items()}
    return channel.to("meta").requires_grad_(), budget, objective, keywords


def test_the_watch_notices_what_it_should():
    values = torch.empty(2, 2, device="meta")
    for offence in (
        lambda: values * torch.ones(2),
        lambda: torch.linalg.cholesky(values),
        lambda: values.new_tensor([1.0, 2.0]),
        lambda: torch.ones(2).to("meta"),
        lambda: values.sum().item(),
    ):
        with pytest.raises((AssertionError, RuntimeError)), StaysOnDevice(tables=True):
            offence()


@pytest.mark.parametrize("option", mostly_exhaustive("all", *OPTIONS))
def test_no_host_sync_and_the_same_operators_for_every_batch(option):
    # The operator itself would only run its shape function on the meta device.
    traces = []
    for samples in (2, 50):
        channel, budget, objective, keywords = on_meta(samples, option)
        plan = Plan(WHOLE, 1, "torch", objective)
        with StaysOnDevice() as watch:
            given = present(with_drift(as_inputs(channel.detach(), budget, keywords)))
            outputs = backends.run(given, plan)
            found = backends.gradients(given, {"eta": outputs["eta"]}, ["channel"], plan)
        assert found["channel"].shape == channel.shape
        traces.append(watch.operators)
    assert len(traces[0]) > 100
    assert traces[0] == traces[1]


@pytest.mark.parametrize("option", OPTIONS)
def test_the_steps_and_the_smooth_se_stay_on_the_device(option):
    channel, budget, objective, keywords = on_meta(2, option)
    with StaysOnDevice():
        state = steps.start(channel, budget, objective=objective, **keywords)
        state = steps.update_gains(state.replace(precoder=state.precoder / 2), state.rate)
        state = steps.update_bits(steps.update_precoder(state), state.psi, softness=0.5)
        cfquant.expected_se(channel, steps.finish(state), noise=0.1).sum().backward()
    assert channel.grad.is_meta


@pytest.mark.parametrize("method", [cfquant.BCD(2), cfquant.uniform_iterative, cfquant.uniform_rzf])
def test_the_whole_pipeline_stays_on_the_device(method):
    channel = torch.empty(4, 3, 2, 2, dtype=torch.complex64, device="meta", requires_grad=True)
    with StaysOnDevice():
        design = method(channel, 40, **UNIT)
        (
            sum_se(channel, design, 0.1, "fixed") + sum_se(channel, design, 0.1, "matched")
        ).sum().backward()
    assert channel.grad.is_meta


def test_rounding_leaves_no_table_on_the_device():
    """Inductor's CUDA graphs refuse an operator that does."""
    made = []

    class Noting(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            result = operator(*args, **(kwargs or {}))
            made.extend([weakref.ref(result)] * result.is_meta)
            return result

    values = torch.empty(5, 3, dtype=torch.float16, device="meta")
    with Noting():
        nearest_outputs(values, values.long())
    assert made
    assert all(tensor() is None for tensor in made)


@needs_gpu
@pytest.mark.parametrize("name", GOLDEN)
def test_gpu_matches_the_golden_files(name):
    case = {key: value.cuda() for key, value in golden(name).items()}
    design = cfquant.BCD()(
        case["channel"], case["budget"], power=case["power"], noise=case["noise"]
    )
    assert torch.equal(design.bits, case["bits"].long())
    assert_near(design.precoder, case["precoder"], 1e-6)
    assert_near(cfquant.transmit(design), case["radiated_fixed"], 1e-6)


@needs_gpu
def test_gpu_single_precision_and_gradients_match_the_cpu():
    channel = paper_channels(128)
    se = [
        sum_se(h, cfquant.BCD()(h, 2048, **PAPER), PAPER["noise"]).mean()
        for h in (channel, channel.cuda())
    ]
    assert float(se[1]) == pytest.approx(float(se[0]), rel=0.005)
    found = []
    for device in ("cpu", "cuda"):
        small = rayleigh(4, 3, 3, 2).to(device).requires_grad_()
        found += torch.autograd.grad(cfquant.BCD(3)(small, 40, **UNIT).objective.sum(), small)
    assert_near(found[1].cpu(), found[0], 1e-7)


@needs_gpu
def test_gpu_never_waits_for_the_host():
    channel = paper_channels(8).cuda()
    sum_se(channel, cfquant.BCD(2)(channel, 2048, **PAPER), PAPER["noise"])  # uploads the tables
    torch.cuda.set_sync_debug_mode("error")
    try:
        se = sum_se(channel, cfquant.BCD(2)(channel, 2048, **PAPER), PAPER["noise"])
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert se.isfinite().all()
