"""Side-by-side timings of the public API."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch
from sionna.phy.mimo import rzf_precoding_matrix

import cfquant
from cfquant.studies.methods import Method
from cfquant.training import Learner
from cfquant.training.batches import Batch
from cfquant.training.estimator import estimate
from tests import literal

BUDGET = 2048
SCENARIO = cfquant.Scenario()
LEVELS: dict[str, Any] = {"power": SCENARIO.power, "noise": SCENARIO.noise}

Work = tuple[Callable[[], object], int]  # a call, and the channels that it handles


def side_by_side(works: Mapping[str, Work], rounds: int) -> dict[str, float]:
    """Median µs a channel. The works take turns, so that drift hits them alike."""
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(rounds):
        for name, (call, channels) in works.items():
            call()  # untimed, to compile and to warm the caches
            _wait()
            began = time.perf_counter()
            call()
            _wait()
            times[name].append((time.perf_counter() - began) / channels * 1e6)
    return {name: statistics.median(values) for name, values in times.items()}


def design_and_rzf(device: str) -> dict[str, Work]:
    """One design and Sionna's RZF, at batch 1024."""
    channel, layer = _channels(1024, device), _method("bcd", device)
    matrix = channel.flatten(-2) * (SCENARIO.power / SCENARIO.noise) ** 0.5
    return {
        "rzf": (lambda: rzf_precoding_matrix(matrix, alpha=1.0), 1024),
        "design": (lambda: layer(channel, BUDGET, **LEVELS), 1024),
    }


def quick_works(device: str) -> dict[str, Work]:
    """Everything that has a target."""
    channel, many_aps = _channels(1024, device), _channels(1024, device, aps=160)
    layer, network = _method("bcd", device), _method("learned", device)
    design, few, bits = (
        layer(channel, BUDGET, **LEVELS),
        channel[:256],
        torch.full((16, 16), 2, device=device),
    )
    levels = (
        torch.tensor(x, dtype=torch.float64, device=device) for x in (BUDGET, *LEVELS.values())
    )
    batch, recipe = Batch(few, next(levels), next(levels), next(levels), 0), Learner()

    def se(channel: torch.Tensor, design: cfquant.Design) -> torch.Tensor:
        return cfquant.spectral_efficiency(channel, cfquant.transmit(design), noise=SCENARIO.noise)

    return design_and_rzf(device) | {
        "single": (lambda: [layer(one, BUDGET, **LEVELS) for one in channel[:64, None]], 64),
        "network": (torch.no_grad()(lambda: network(channel, BUDGET, **LEVELS)), 1024),
        "design 256": (lambda: layer(few, BUDGET, **LEVELS), 256),
        "training": (
            lambda: estimate(network, batch, recipe.pairs, recipe.nudge)[0].backward(),
            256,
        ),
        "autograd": (lambda: se(few, network(few, BUDGET, **LEVELS)).sum().backward(), 256),
        "backward": (
            lambda: (
                layer(channel.clone().requires_grad_(), BUDGET, **LEVELS).objective.sum().backward()
            ),
            1024,
        ),
        "compress": (lambda: cfquant.compress(few, 512, **LEVELS), 256),
        "many APs": (lambda: layer(many_aps, 10 * BUDGET, **LEVELS), 1024),
        "evaluate": (lambda: se(channel, design), 1024),
        "one iteration": (lambda: cfquant.BCD(1)(channel, BUDGET, **LEVELS), 1024),
        "fixed bits": (lambda: layer(channel, None, bits=bits, **LEVELS), 1024),
    }


def slow_works(device: str) -> dict[str, Work]:
    """The other two implementations."""
    channel = _channels(1024, device)
    one = channel[0].cpu().to(torch.complex128).numpy()
    return {
        "torch": (lambda: cfquant.BCD(backend="torch")(channel, BUDGET, **LEVELS), 1024),
        "literal": (
            lambda: literal.bcd(one, BUDGET, SCENARIO.power, SCENARIO.noise, halvings=40),
            1,
        ),
    }


def _method(kind: str, device: str) -> Any:
    """The module that the commands run under this name."""
    module: Any = Method.named(kind).call
    return module.to(device)


def _channels(count: int, device: str, aps: int = 16) -> torch.Tensor:
    return cfquant.Scenario(aps=aps).draw(count, seed=0)[:, 0].to(device)


def _wait() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
