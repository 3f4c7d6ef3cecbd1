"""Each kind of call on a device and on the CPU: whether they agree, and how long they take."""

import platform
import time
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any

import torch
from torch import Tensor

from cfquant.channels.scenario import Scenario
from cfquant.fronthaul import oran
from cfquant.metrics.efficiency import expected_se, spectral_efficiency
from cfquant.networks.unrolled import Unrolled
from cfquant.record import Design
from cfquant.record.transmission import transmit
from cfquant.solver import steps
from cfquant.solver.bcd import BCD

SAMPLES, BATCHES = 64, (1, 256, 4096)
_SCENARIO, _BUDGET = Scenario(), 2048
_LEVELS: dict[str, Any] = {"power": _SCENARIO.power, "noise": _SCENARIO.noise}
# A last bit can drop a branch or move a rounding. Each kernel's self-check is far stricter.
_MOST_SE_ERROR, _MOST_GRADIENT_ERROR = 0.03, 0.03

Case = Callable[[Tensor], tuple[Tensor, Tensor | None]]  # from channels to SE, and a gradient


def _designing(solve: Callable[[Tensor], Design], smooth: bool = True, **rows: Any) -> Case:
    """A gradient through passes follows each rounding, so it is only required to be finite."""

    def case(channel: Tensor) -> tuple[Tensor, Tensor | None]:
        design = solve(leaf := channel.detach().requires_grad_())
        heard = {"noise": _SCENARIO.noise, **rows}
        loss = spectral_efficiency(channel, design.precoder, **heard).sum()
        (gradient,) = torch.autograd.grad(loss, leaf)
        if not gradient.isfinite().all():
            raise ArithmeticError("the gradient is not finite")
        se = spectral_efficiency(channel, transmit(design.detach()), **heard)
        return se, gradient if smooth else None

    return case


def _layer(rows: dict[str, int] | None = None, **settings: Any) -> Case:
    layer, own = BCD(4, backend="kernel", **settings), dict[str, Any](rows or {})
    return _designing(lambda h: layer(h, _BUDGET, **_LEVELS, **own), not layer.passes, **own)


def _network(channel: Tensor, generation: int) -> Unrolled:
    network = Unrolled.pretrained("matched", generation=generation, backend="kernel")
    return network.to(channel.device)


def _with_options(channel: Tensor) -> Design:
    own: dict[str, Any] = {"ap_budget": 160, "priority": list(range(1, 17)), "phase_error": 3.0}
    return BCD(4, objective="fair", backend="kernel")(channel, _BUDGET, **_LEVELS, **own)


def _by_steps(channel: Tensor) -> Design:
    state = steps.start(channel, _BUDGET, backend="kernel", **_LEVELS)
    for softness in (0.5, 0.0):
        state = steps.update_precoder(steps.update_gains(state))
        state = steps.update_bits(state, softness=softness)
    return steps.finish(state)


def _training(channel: Tensor) -> tuple[Tensor, None]:
    network = _network(channel, 1)
    optimizer = torch.optim.SGD(network.parameters(), 1e-3)
    for _ in range(3):
        optimizer.zero_grad()
        design = network(channel, _BUDGET, **_LEVELS)
        (-expected_se(channel, design, noise=_SCENARIO.noise).mean()).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
        optimizer.step()
    with torch.no_grad():
        radiated = transmit(network(channel, _BUDGET, **_LEVELS))
    return spectral_efficiency(channel, radiated, noise=_SCENARIO.noise), None


def _oran(channel: Tensor) -> tuple[Tensor, None]:
    weights = oran.design(channel.unsqueeze(1), width=4, per_prb=1, effort=0.1, **_LEVELS)
    return spectral_efficiency(channel, weights.radiated[:, 0], noise=_SCENARIO.noise), None


CASES: dict[str, Case] = {
    "the paper's sweep": _layer(),
    "the joint update": _layer(update="joint"),
    "shaped rounding": _layer(passes=2, quantizer="matched"),
    "the first network": _designing(lambda h: _network(h, 1)(h, _BUDGET, **_LEVELS)),
    "three steps of training it": _training,
    "the second network": _designing(lambda h: _network(h, 2)(h, _BUDGET, **_LEVELS)),
    "caps, priorities and phase errors": _designing(_with_options),
    "max-min": _layer(objective="max-min"),
    "bundles": lambda channel: _layer({"bundle": 2})(channel.unflatten(0, (-1, 2))),
    "the steps": _designing(_by_steps),
    "users with two antennas": _layer({"user_antennas": 2}),
    "one AP of 64 antennas": lambda h: _layer()(h[:, :3].flatten(2)[:, :, None]),
    "O-RAN weights": _oran,
    "the sweep in double precision": lambda channel: _layer()(channel.to(torch.complex128)),
}


def report(device: torch.device, seconds: float) -> Iterator[tuple[str, bool]]:
    """Lines of Markdown, each with whether all is well. No case begins after these `seconds`."""
    end, channel = time.monotonic() + seconds, _SCENARIO.draw(SAMPLES, seed=0)[:, 0]
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba", "llvmlite"))
    yield f"**{_name(device)}**, {platform.system()}; {versions}\n", True
    yield f"Each case has {SAMPLES} channels. Errors are relative to the CPU's result.\n", True
    yield "| case | mean SE | gradient | first call, s | ms | ms on the CPU | passes |", True
    yield "|---|--:|--:|--:|--:|--:|---|", True
    works = []
    for name, case in CASES.items():
        if time.monotonic() > end:
            yield f"| {name} | | | | | | not reached; a second run reuses all kernels |", False
            continue
        try:
            cells, passed = _compared(case, channel, device)
        except Exception as error:  # whatever an untried machine does belongs in the report
            cause = f"{type(error).__name__}: {str(error).strip()}".splitlines()[0]
            cells, passed = f"| | | | | NO: {cause}", False
        works.append(passed)
        yield f"| {name} | {cells} |", passed
    yield "\n| `BCD(15)`, batch | µs a channel |\n|--:|--:|", True
    for batch in BATCHES if any(works[:1]) else ():
        some = channel[torch.arange(batch) % SAMPLES].to(device)
        spent = [_timed(_plain, some)[1] for _ in range(3)]
        yield f"| {batch} | {1e6 * min(spent) / batch:,.1f} |", True


def _plain(channel: Tensor) -> Design:
    return BCD(backend="kernel")(channel, _BUDGET, **_LEVELS)


def _compared(case: Case, channel: Tensor, device: torch.device) -> tuple[str, bool]:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*so cfquant uses")  # PyTorch must not step in
        (se, gradient), first = _timed(case, moved := channel.to(device))
        expected = case(channel)
        again, on_cpu = (_timed(case, where)[1] for where in (moved, channel))
    errors = [float((se.mean().cpu() / expected[0].mean() - 1).abs())]
    if gradient is not None and expected[1] is not None:  # of the median sample
        apart, size = (
            x.flatten(1).norm(dim=1) for x in (gradient.cpu() - expected[1], expected[1])
        )
        errors.append(float((apart / size).median()))
    passed = errors[0] <= _MOST_SE_ERROR and all(x <= _MOST_GRADIENT_ERROR for x in errors[1:])
    cells = [*(f"{error:.1e}" for error in errors), ""][:2]
    cells += [
        f"{first:.1f}",
        f"{1e3 * again:.1f}",
        f"{1e3 * on_cpu:.1f}",
        "yes" if passed else "NO",
    ]
    return " | ".join(cells), passed


def _timed(call: Callable[[Tensor], Any], channel: Tensor) -> tuple[Any, float]:
    began, found = time.perf_counter(), call(channel)
    if channel.is_cuda:
        torch.cuda.synchronize(channel.device)
    return found, time.perf_counter() - began


def _name(device: torch.device) -> str:
    if device.type != "cuda":
        return str(device)
    major, minor = torch.cuda.get_device_capability(device)
    return f"{torch.cuda.get_device_name(device)} (sm_{major}{minor}), CUDA {torch.version.cuda}"
