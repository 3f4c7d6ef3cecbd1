"""Side-by-side timings of the public API."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch

import cfquant
from cfquant import steps

BUDGET = 2048
SCENARIO = cfquant.Scenario()
LEVELS: dict[str, Any] = {"power": SCENARIO.power, "noise": SCENARIO.noise}
USERS, ANTENNAS = (4, 8, 16, 32), (1, 2, 3, 4, 8)
_LONG = 3e5  # µs; in a longer call, cold caches do not show

Work = tuple[Callable[[], object], int]  # a call, and the channels that it handles


def side_by_side(
    works: Mapping[str, Work], rounds: int, pick: Any = statistics.median
) -> dict[str, float]:
    """µs a channel, by default the median. The works take turns, so that drift hits them alike.

    One thread is timed by the processor's clock, which other programs disturb less.
    """
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(rounds):
        for name, (call, count) in works.items():
            if not times[name] or times[name][-1] * count < _LONG:
                call()  # untimed, to compile and to warm the caches
            began = clock()
            call()
            times[name].append((clock() - began) / count * 1e6)
    return {name: pick(values) for name, values in times.items()}


def design_and_rzf() -> dict[str, Work]:
    """One design and Sionna's RZF, at batch 1024."""
    from sionna.phy.mimo import rzf_precoding_matrix  # here, since it is slow to load

    channel = channels(1024)
    matrix = channel.flatten(-2) * (SCENARIO.power / SCENARIO.noise) ** 0.5
    return {
        "rzf": (lambda: rzf_precoding_matrix(matrix, alpha=1.0), 1024),
        "design": designing(cfquant.BCD(), channel),
    }


def quick_works() -> dict[str, Work]:
    """The works of the speed page's first table."""
    channel, layer, joint = channels(1024), cfquant.BCD(), cfquant.BCD(10, update="joint")
    few, band = channel[:128], SCENARIO.draw_band(16, seed=0)
    design, network = layer(channel, BUDGET, **LEVELS), cfquant.Unrolled.pretrained()

    def train() -> None:
        soft = network(few[:16], BUDGET, softness=1.0, **LEVELS)
        cfquant.expected_se(few[:16], soft, noise=SCENARIO.noise).sum().backward()

    return design_and_rzf() | {
        "single": (lambda: [layer(one, BUDGET, **LEVELS) for one in channel[:64, None]], 64),
        "passes": designing(cfquant.BCD(passes=8), few),
        "shaped": designing(cfquant.BCD(model="shaped"), few),
        "network": designing(network, few),
        "training": (train, 16),
        "joint": designing(joint, channel),
        "two antennas": designing(layer, channels(128, user_antennas=2), user_antennas=2),
        "bundle": (lambda: layer(band, BUDGET, bundle=48, **LEVELS), 32),
        "backward": (lambda: backward(layer, few), 128),
        "steps": (lambda: _by_steps(few), 128),
        "evaluate": (lambda: sum_se(channel, design), 1024),
        "one iteration": designing(cfquant.BCD(1), channel),
        "fixed bits": designing(layer, channel, None, bits=torch.full((16, 16), 2)),
    }


def designing(layer: Any, channel: torch.Tensor, budget: Any = BUDGET, **options: Any) -> Work:
    """A design with no gradient."""
    return torch.no_grad()(lambda: layer(channel, budget, **LEVELS, **options)), len(channel)


def sum_se(channel: torch.Tensor, design: cfquant.Design) -> torch.Tensor:
    """Of each sample, for what is radiated."""
    sent = cfquant.transmit(design)
    return cfquant.spectral_efficiency(channel, sent, noise=SCENARIO.noise).sum(-1)


def option_works() -> dict[str, Work]:
    """Forward and backward at batch 128, with each of the tests' options in turn."""
    from tests.options import OPTIONS, with_options
    from tests.support import UNIT

    ratio = SCENARIO.power / SCENARIO.noise * UNIT["noise"] / UNIT["power"]
    channel = channels(128) * ratio**0.5  # the same SNR in the tests' units

    def work(option: str) -> Work:
        _, budget, keywords = with_options(channel, BUDGET, option)
        layer = cfquant.BCD(objective=keywords.pop("objective", "mse"))
        for value in keywords.values():
            if torch.is_tensor(value) and (value.is_floating_point() or value.is_complex()):
                value.requires_grad_()
        return lambda: backward(layer, channel, budget, keywords), 128

    return {option: work(option) for option in OPTIONS if option != "all"}


def size_works() -> dict[str, Work]:
    """One design at batch 128 and two bits a coefficient, for each "K N"."""

    def work(channel: torch.Tensor) -> Work:
        return lambda: cfquant.BCD()(channel, 2 * channel[0].numel(), **LEVELS), len(channel)

    return {f"{k} {n}": work(channels(128, users=k, antennas=n)) for k in USERS for n in ANTENNAS}


def slow_works() -> dict[str, Work]:
    """The other two implementations."""
    from benchmarks.apparatus import literal

    channel = channels(128)
    one = channel[0].to(torch.complex128).numpy()
    return {
        "torch": designing(cfquant.BCD(backend="torch"), channel),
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


def channels(count: int, **sizes: Any) -> torch.Tensor:
    """From the paper's scenario, or from that with other sizes."""
    return cfquant.Scenario(**sizes).draw(count, seed=0)[:, 0]
