"""Agreement and speed on a GPU, as Markdown that its owner can paste into a report."""

import platform
import time
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import cfquant
from benchmarks import timing
from benchmarks.timing import BUDGET, LEVELS
from cfquant.backends import Unavailable
from cfquant.files.tables import markdown

GOLDEN = sorted((Path(__file__).parents[1] / "tests" / "golden").glob("*.npz"))
BATCHES = (1, 256, 4096, 16384)


def report(
    device: str, golden: Sequence[Path] = GOLDEN, batches: Sequence[int] = BATCHES
) -> Iterator[str]:
    """The paragraphs, each as soon as it is measured. It never falls back to PyTorch."""
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba", "llvmlite"))
    yield f"**{_name(device)}**, {platform.system()}; cfquant {cfquant.__version__}, {versions}"
    try:
        began = time.perf_counter()
        cfquant.BCD(backend="kernel")(timing.channels(1, device), BUDGET, **LEVELS).bits.cpu()
        yield f"The first call, with its self-check, took {time.perf_counter() - began:.1f} s."
        rows = [
            [what, f"{error:.1e}", f"{most:g}", "yes" if error <= most else "NO"]
            for what, error, most in _errors(device, golden)
        ]
        yield markdown(["agreement", "relative error", "allowed", "passes"], rows)
        yield _speeds(device, batches)
    except Unavailable as error:
        yield f"**The kernel is not used here:** {error}."


def _name(device: str) -> str:
    if torch.device(device).type != "cuda":
        return device
    major, minor = torch.cuda.get_device_capability(device)
    return f"{torch.cuda.get_device_name(device)} (sm_{major}{minor}), CUDA {torch.version.cuda}"


def _errors(device: str, golden: Sequence[Path]) -> Iterator[tuple[str, float, float]]:
    """Against the golden files, and against the PyTorch back end on the CPU."""
    for path in golden:
        with np.load(path) as file:
            case = {name: torch.from_numpy(file[name]).to(device) for name in file}
        levels = {"power": case["power"], "noise": case["noise"]}
        design = cfquant.BCD(backend="kernel")(case["channel"], case["budget"], **levels)
        error = max(_error(getattr(design, name), case[name]) for name in ("precoder", "bits"))
        yield f"golden file {path.stem}: precoder and bits, complex128", error, 1e-6

    def mean_se(channel: Tensor, backend: str) -> Tensor:
        radiated = cfquant.transmit(cfquant.BCD(backend=backend)(channel, BUDGET, **LEVELS))
        return cfquant.spectral_efficiency(channel, radiated, noise=LEVELS["noise"]).mean()

    def gradient(channel: Tensor, backend: str) -> Tensor:
        channel = channel[:3].to(torch.complex128).requires_grad_()
        design = cfquant.BCD(3, backend=backend)(channel, BUDGET, **LEVELS)
        return torch.autograd.grad(design.objective.sum(), channel)[0]

    channel = timing.channels(32, "cpu")
    for what, measure, most in (
        ("mean SE, complex64", mean_se, 5e-3),
        ("gradient, complex128", gradient, 1e-6),
    ):
        yield what, _error(measure(channel.to(device), "kernel"), measure(channel, "torch")), most


def _error(found: Tensor, truth: Tensor) -> float:
    return float((found.cpu() - truth.cpu()).abs().max() / truth.abs().max().clamp(min=1e-300))


def _speeds(device: str, batches: Sequence[int]) -> str:
    layer, plain = cfquant.BCD(backend="kernel"), cfquant.BCD(backend="torch")
    network = torch.no_grad()(cfquant.Unrolled.pretrained(backend="kernel").to(device))
    distinct = timing.channels(min(max(batches), 1024), device)

    def column(batch: int) -> dict[str, float]:
        channel = distinct[torch.arange(batch) % len(distinct)]
        on_host = channel[:1024].cpu()
        works: dict[str, timing.Work] = {
            "`BCD`": (lambda: layer(channel, BUDGET, **LEVELS), batch),
            "`BCD`, forward and backward": (lambda: timing.backward(layer, channel), batch),
            "the released network": (lambda: network(channel, BUDGET, **LEVELS), batch),
            "`BCD` on the CPU": (lambda: layer(on_host, BUDGET, **LEVELS), len(on_host)),
        }
        some = channel[:4096]  # more could exhaust a small card's memory
        slow = {'`BCD(backend="torch")`': (lambda: plain(some, BUDGET, **LEVELS), len(some))}
        return timing.side_by_side(works, 5) | timing.side_by_side(slow, 1)

    columns = list(map(column, batches))
    rows = [[what, *(f"{times[what]:,.1f}" for times in columns)] for what in columns[0]]
    return markdown(["µs a channel, at batch", *map(str, batches)], rows)
