"""Side-by-side timings of the public API."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch

import cfquant
from cfquant import steps
from cfquant.evaluate.methods import Method
from cfquant.training import Learner
from cfquant.training.batches import Batch
from cfquant.training.gradients import estimate

BUDGET = 2048
SCENARIO = cfquant.Scenario()
LEVELS: dict[str, Any] = {"power": SCENARIO.power, "noise": SCENARIO.noise}
USERS, ANTENNAS = (4, 8, 16, 32), (1, 2, 3, 4, 8)
_LONG = 3e5  # µs; in a longer call, cold caches do not show

Work = tuple[Callable[[], object], int]  # a call, and the channels that it handles


def side_by_side(works: Mapping[str, Work], rounds: int) -> dict[str, float]:
    """Median µs a channel. The works take turns, so that drift hits them alike."""
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(rounds):
        for name, (call, count) in works.items():
            if not times[name] or times[name][-1] * count < _LONG:
                call()  # untimed, to compile and to warm the caches
            began = time.perf_counter()
            call()
            times[name].append((time.perf_counter() - began) / count * 1e6)
    return {name: statistics.median(values) for name, values in times.items()}


def design_and_rzf() -> dict[str, Work]:
    """One design and Sionna's RZF, at batch 1024."""
    from sionna.phy.mimo import rzf_precoding_matrix  # here, since it is slow to load

    channel, layer = channels(1024), _method("bcd")
    matrix = channel.flatten(-2) * (SCENARIO.power / SCENARIO.noise) ** 0.5
    return {
        "rzf": (lambda: rzf_precoding_matrix(matrix, alpha=1.0), 1024),
        "design": (lambda: layer(channel, BUDGET, **LEVELS), 1024),
    }


def quick_works() -> dict[str, Work]:
    """The works of the speed page's first table."""
    channel, many_aps = channels(1024), channels(256, aps=160)
    layer, network = _method("bcd"), _method("learned-1")
    design, few, bits = (
        layer(channel, BUDGET, **LEVELS),
        channel[:256],
        torch.full((16, 16), 2),
    )
    levels = (torch.tensor(x, dtype=torch.float64) for x in (BUDGET, *LEVELS.values()))
    batch, recipe = Batch(few, next(levels), next(levels), next(levels), 0), Learner()

    def se(channel: torch.Tensor, design: cfquant.Design) -> torch.Tensor:
        return cfquant.spectral_efficiency(channel, cfquant.transmit(design), noise=SCENARIO.noise)

    def released(generation: int) -> Work:
        own = cfquant.Unrolled.pretrained(generation=generation)
        return torch.no_grad()(lambda: own(channel, BUDGET, **LEVELS)), 1024

    band, joint = SCENARIO.draw_band(32, seed=0), cfquant.BCD(10, update="joint")
    pairs = channels(256, user_antennas=2)
    return design_and_rzf() | {
        "passes": (lambda: cfquant.BCD(passes=8)(channel, BUDGET, **LEVELS), 1024),
        "third": released(3),
        "second fixed": released(2),
        "two antennas": (lambda: layer(pairs, BUDGET, user_antennas=2, **LEVELS), 256),
        "joint": (lambda: joint(channel, BUDGET, **LEVELS), 1024),
        "bundle": (lambda: layer(band, BUDGET, bundle=48, **LEVELS), 64),
        "joint bundle": (lambda: joint(band, BUDGET, bundle=48, **LEVELS), 64),
        "single": (lambda: [layer(one, BUDGET, **LEVELS) for one in channel[:64, None]], 64),
        "network": (torch.no_grad()(lambda: network(channel, BUDGET, **LEVELS)), 1024),
        "design 256": (lambda: layer(few, BUDGET, **LEVELS), 256),
        "training": (
            lambda: estimate(network, batch, recipe.pairs, recipe.nudge)[0].backward(),
            256,
        ),
        "autograd": (lambda: se(few, network(few, BUDGET, **LEVELS)).sum().backward(), 256),
        "backward": (lambda: backward(layer, few), 256),
        "steps": (lambda: _by_steps(few), 256),
        "compress": (lambda: cfquant.compress(few, 512, **LEVELS), 256),
        "many APs": (lambda: layer(many_aps, 10 * BUDGET, **LEVELS), 256),
        "evaluate": (lambda: se(channel, design), 1024),
        "one iteration": (lambda: cfquant.BCD(1)(channel, BUDGET, **LEVELS), 1024),
        "fixed bits": (lambda: layer(channel, None, bits=bits, **LEVELS), 1024),
    }


def option_works() -> dict[str, Work]:
    """Forward and backward at batch 256, with each of the tests' options in turn."""
    from tests.options import OPTIONS, with_options
    from tests.support import UNIT

    ratio = SCENARIO.power / SCENARIO.noise * UNIT["noise"] / UNIT["power"]
    channel = channels(256) * ratio**0.5  # the same SNR in the tests' units

    def work(option: str) -> Work:
        _, budget, keywords = with_options(channel, BUDGET, option)
        layer = cfquant.BCD(objective=keywords.pop("objective", "mse"))
        for value in keywords.values():
            if torch.is_tensor(value) and (value.is_floating_point() or value.is_complex()):
                value.requires_grad_()
        return lambda: backward(layer, channel, budget, keywords), 256

    return {option: work(option) for option in OPTIONS if option != "all"}


def size_works() -> dict[str, Work]:
    """One design at batch 128 and two bits a coefficient, for each "K N"."""

    def work(channel: torch.Tensor) -> Work:
        return lambda: cfquant.BCD()(channel, 2 * channel[0].numel(), **LEVELS), len(channel)

    return {f"{k} {n}": work(channels(128, users=k, antennas=n)) for k in USERS for n in ANTENNAS}


def slow_works() -> dict[str, Work]:
    """The other two implementations."""
    from benchmarks.apparatus import literal

    channel = channels(256)
    one = channel[0].to(torch.complex128).numpy()
    return {
        "torch": (lambda: cfquant.BCD(backend="torch")(channel, BUDGET, **LEVELS), 256),
        "literal": (
            lambda: literal.bcd(one, BUDGET, SCENARIO.power, SCENARIO.noise, halvings=40),
            1,
        ),
    }


def backward(
    layer: Any, channel: torch.Tensor, budget: Any = BUDGET, keywords: Mapping[str, Any] = LEVELS
) -> None:
    """Design, and take the objective's gradient."""
    layer(channel.detach().requires_grad_(), budget, **keywords).objective.sum().backward()


def _by_steps(channel: torch.Tensor) -> cfquant.Design:
    state = steps.start(channel, BUDGET, **LEVELS)
    for _ in range(15):
        state = steps.update_bits(steps.update_precoder(steps.update_gains(state)))
    return steps.finish(state)


def _method(kind: str) -> Any:
    """The module that the commands run under this name."""
    return Method.named(kind).call


def channels(count: int, **sizes: Any) -> torch.Tensor:
    """From the paper's scenario, or from that with other sizes."""
    return cfquant.Scenario(**sizes).draw(count, seed=0)[:, 0]
