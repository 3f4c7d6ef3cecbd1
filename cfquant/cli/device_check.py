"""The main job, and then other calls, on a device: their time, and their errors."""

import math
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
from cfquant.solver.bcd import BCD

SAMPLES, BATCHES = 64, (1, 256, 2048)
_SCENARIO, _BUDGET = Scenario(), 2048
_LEVELS: dict[str, Any] = {"power": _SCENARIO.power, "noise": _SCENARIO.noise}
_OPTIONS: dict[str, Any] = {"ap_budget": 160, "priority": list(range(1, 17)), "phase_error": 3.0}
# A last bit can drop a branch or move a rounding. Each kernel's self-check is far stricter.
_MOST_SE_ERROR, _MOST_GRADIENT_ERROR = 0.03, 0.03
_COLUMNS = (
    "| mean SE | gradient | first call, s | ms | over RZF | passes |\n|---" + "|--:" * 5 + "|---|"
)

Outcome = tuple[Tensor, Tensor | None]  # the SE, and a gradient with the samples first
Job = Callable[[], Callable[[], Outcome]]  # is timed, and returns how to judge what it has made
Case = Callable[[Tensor, bool], Job]  # for channels, and whether it is the reference on the CPU


def _designing(solve: Callable[[Tensor], Design], channel: Tensor, **rows: Any) -> Job:
    def job() -> Callable[[], Outcome]:
        with torch.no_grad():
            design = solve(channel)
        return lambda: (
            spectral_efficiency(channel, transmit(design), noise=_SCENARIO.noise, **rows),
            None,
        )

    return job


def _network(channel: Tensor, is_reference: bool, model: str) -> Unrolled:
    """The shaped model's reference compiles nothing, so that the main job is reported early."""
    backend = "kernel" if model == "paper" else "torch" if is_reference else "auto"
    return Unrolled.pretrained(model=model, backend=backend).to(channel.device)


def _learned(**options: Any) -> Case:
    def case(channel: Tensor, is_reference: bool) -> Job:
        network = _network(channel, is_reference, "shaped")
        return _designing(lambda h: network(h, _BUDGET, **_LEVELS, **options), channel)

    return case


def _training(model: str) -> Case:
    def case(channel: Tensor, is_reference: bool) -> Job:
        network = _network(channel, is_reference, model)
        optimizer = torch.optim.SGD(network.parameters(), 1e-6)

        def job() -> Callable[[], Outcome]:
            optimizer.zero_grad()
            design = network(channel, _BUDGET, softness=1.0, **_LEVELS)
            (-(se := expected_se(channel, design, noise=_SCENARIO.noise)).mean()).backward()
            optimizer.step()
            slopes = [one.grad for one in network.parameters() if one.grad is not None]
            return lambda: (se.detach(), torch.nn.utils.parameters_to_vector(slopes)[None])

        return job

    return case


def _layer(
    shape: Callable[[Tensor], Tensor] = lambda channel: channel,
    rows: dict[str, int] | None = None,
    options: dict[str, Any] | None = None,
    **settings: Any,
) -> Case:
    layer = BCD(backend="auto" if "model" in settings else "kernel", **settings)
    own: dict[str, Any] = {**_LEVELS, **(rows or {}), **(options or {})}
    return lambda channel, _: _designing(
        lambda h: layer(h, _BUDGET, **own), shape(channel), **rows or {}
    )


def _backward(channel: Tensor, _: bool) -> Job:
    def job() -> Callable[[], Outcome]:
        design = BCD(4, backend="kernel")(
            leaf := channel.detach().requires_grad_(), _BUDGET, **_LEVELS
        )
        se = spectral_efficiency(channel, design.precoder, noise=_SCENARIO.noise)
        (gradient,) = torch.autograd.grad(se.sum(), leaf)
        return lambda: (se.detach(), gradient)

    return job


def _oran(channel: Tensor, _: bool) -> Job:
    def job() -> Callable[[], Outcome]:
        sent = oran.design(channel.unsqueeze(1), width=4, per_prb=1, effort=0.1, **_LEVELS).radiated
        return lambda: (spectral_efficiency(channel, sent[:, 0], noise=_SCENARIO.noise), None)

    return job


def _in_a_graph(channel: Tensor, is_reference: bool) -> Job:
    """The graph is captured on other channels, so one that replays nothing cannot pass."""
    job = _learned()(held := channel.clone(), is_reference)
    if not channel.is_cuda:
        return job
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.device(channel.device):
        held.mul_(0.01)
        job()
        with torch.cuda.graph(graph):
            judge = job()
    held.copy_(channel)

    def replay() -> Callable[[], Outcome]:
        graph.replay()
        return judge

    return replay


def _in_pairs(channel: Tensor) -> Tensor:
    return channel.unflatten(0, (-1, 2))


MAIN_JOB: dict[str, Case] = {
    "the default network": _learned(),
    "a step of training it": _training("shaped"),
    "the paper's BCD": _layer(),
}
# Those that compile nothing for a GPU come first. A failed capture may spoil all that follows it.
CASES: dict[str, Case] = {
    "the network with caps, priorities and phase errors": _learned(**_OPTIONS),
    "the shaped model on bundles": _layer(_in_pairs, {"bundle": 2}, model="shaped", iterations=4),
    "the gradient of BCD": _backward,
    "joint updates and passes": _layer(update="joint", passes=2, quantizer="matched"),
    "a step of training the paper model's network": _training("paper"),
    "BCD with caps, priorities and phase errors": _layer(options=_OPTIONS, objective="fair"),
    "max-min": _layer(objective="max-min"),
    "bundles": _layer(_in_pairs, {"bundle": 2}),
    "users with two antennas": _layer(rows={"user_antennas": 2}),
    "one AP of 64 antennas": _layer(lambda channel: channel[:, :3].flatten(2)[:, :, None]),
    "O-RAN weights": _oran,
    "double precision": _layer(lambda channel: channel.to(torch.complex128)),
    "the network in a CUDA graph": _in_a_graph,
}


def report(device: torch.device, seconds: float) -> Iterator[tuple[str, bool]]:
    """Lines of Markdown, each with whether all is well. The main job ignores the `seconds`."""
    end, channel = time.monotonic() + seconds, _SCENARIO.draw(SAMPLES, seed=0)[:, 0]
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba", "llvmlite"))
    yield f"**{_name(device)}**, {platform.system()}; {versions}\n", True
    yield f"Each case has {SAMPLES} channels. Errors are relative to the CPU's result.", True
    rzf, said = _rzf_seconds(channel.to(device))
    yield said, True

    def rows(title: str, cases: dict[str, Case], end: float) -> Iterator[tuple[str, bool]]:
        yield f"\n| {title} {_COLUMNS}", True
        for name, case in cases.items():
            if time.monotonic() > end:
                yield f"| {name} | | | | | | not reached; a second run reuses all kernels |", False
                continue
            try:
                cells, passed = _compared(case, channel, device, rzf)
            except Exception as error:  # whatever an untried machine does belongs in the report
                cells, passed = f"| | | | | NO: {_cause(error)}", False
            yield f"| {name} | {cells} |", passed

    yield from rows("the main job", MAIN_JOB, math.inf)
    yield "\n| µs a channel, at a batch of | the default network | the paper's BCD | RZF |", True
    yield "|--:|--:|--:|--:|", True
    for batch in BATCHES:
        if time.monotonic() < end:
            yield _at_batch(channel[torch.arange(batch) % SAMPLES].to(device))
    yield from rows("other calls", CASES, end)


def _at_batch(channel: Tensor) -> tuple[str, bool]:
    cells, passed = [], True
    for case in (_learned(), _layer()):
        try:
            cells.append(f"{1e6 * _least(case(channel, False), channel) / len(channel):,.1f}")
        except Exception as error:
            cells, passed = [*cells, f"NO: {_cause(error)}"], False
    rzf, _ = _rzf_seconds(channel)
    cells.append("" if rzf is None else f"{1e6 * rzf / len(channel):,.1f}")
    return f"| {len(channel)} | {' | '.join(cells)} |", passed


def _rzf_seconds(channel: Tensor) -> tuple[float | None, str]:
    """The time of Sionna's RZF on these channels, and a sentence on it."""
    try:
        from sionna.phy.mimo import rzf_precoding_matrix

        matrix = channel.flatten(-2) * (_SCENARIO.power / _SCENARIO.noise) ** 0.5
        seconds = _least(lambda: rzf_precoding_matrix(matrix, alpha=1.0), channel, 5)
    except Exception as error:
        return None, f"Sionna's RZF is not timed ({_cause(error)}); pip install sionna-no-rt"
    return seconds, f"Sionna's RZF takes {1e3 * seconds:.2f} ms on this device."


def _compared(
    case: Case, channel: Tensor, device: torch.device, rzf: float | None
) -> tuple[str, bool]:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*so cfquant uses")  # nothing may step in for a kernel
        job = case(moved := channel.to(device), False)
        judge, first = _timed(job, moved)
        (se, gradient), expected = judge(), case(channel, True)()()
        again = _least(job, moved, 1 if moved.is_cpu else 3)
    errors = [float((se.mean().cpu() / expected[0].mean() - 1).abs())]
    if gradient is not None and expected[1] is not None:  # of the median sample
        apart, size = (
            x.flatten(1).norm(dim=1) for x in (gradient.cpu() - expected[1], expected[1])
        )
        errors.append(float((apart / size).median()))
    passed = errors[0] <= _MOST_SE_ERROR and all(x <= _MOST_GRADIENT_ERROR for x in errors[1:])
    cells = [*(f"{error:.1e}" for error in errors), ""][:2]
    cells += [f"{first:.1f}", f"{1e3 * again:.1f}", "" if rzf is None else f"{again / rzf:,.1f}"]
    return " | ".join([*cells, "yes" if passed else "NO"]), passed


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip()}".splitlines()[0]


def _least(call: Callable[[], Any], like: Tensor, times: int = 2) -> float:
    return min(_timed(call, like)[1] for _ in range(times))


def _timed(call: Callable[[], Any], like: Tensor) -> tuple[Any, float]:
    def now() -> float:
        if like.is_cuda:
            torch.cuda.synchronize(like.device)
        return time.perf_counter()

    began, found = now(), call()
    return found, now() - began


def _name(device: torch.device) -> str:
    if device.type != "cuda":
        return str(device)
    major, minor = torch.cuda.get_device_capability(device)
    return f"{torch.cuda.get_device_name(device)} (sm_{major}{minor}), CUDA {torch.version.cuda}"
