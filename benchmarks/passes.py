"""The times in docs/rounding.md: `python -m benchmarks.passes`. All are on one thread."""

import argparse
import functools
from collections.abc import Iterator

import torch
from torch import Tensor

import cfquant
from benchmarks.timing import LEVELS, SCENARIO, Work, channels, side_by_side
from cfquant import steps
from cfquant.problem.constants import QUANTIZERS

BUDGETS = (512, 1024, 2048, 4096)


def iterated(channel: Tensor, budget: float, quantizer: str) -> steps.State:
    """The state after 15 rounds."""
    state = steps.start(channel, budget, quantizer=quantizer, **LEVELS)
    for _ in range(15):
        state = steps.update_bits(steps.update_precoder(steps.update_gains(state)))
    return state


def works(budget: int, quantizer: str, samples: int) -> dict[str, Work]:
    """All that is timed at one budget."""
    channel, wide = channels(samples), channels(samples // 8, aps=160)
    layer, state = cfquant.BCD(quantizer=quantizer, passes=8), iterated(channel, budget, quantizer)

    def with_backward() -> None:
        design = layer(channel.clone().requires_grad_(), budget, **LEVELS)
        torch.view_as_real(design.precoder).sum().backward()

    larger = functools.partial(steps.round_precoder, iterated(wide, 10 * budget, quantizer))
    return {
        "design": (lambda: cfquant.BCD()(channel, budget, **LEVELS), samples),
        "passes": (lambda: layer(channel, budget, **LEVELS), samples),
        "pass": (lambda: steps.round_precoder(state), samples),
        "backward": (with_backward, samples),
        "larger": (larger, len(wide)),
    }


def table(samples: int) -> Iterator[str]:
    """Its lines, in Markdown."""
    yield f"| Btot | {' | '.join(map(str, BUDGETS))} |\n|---|{'--:|' * len(BUDGETS)}"
    times = [[side_by_side(works(b, q, samples), 5) for q in QUANTIZERS] for b in BUDGETS]
    for label, over, under in (
        ("`BCD(passes=8)` over `BCD()`", "passes", "design"),
        ("one `round_precoder` over `BCD()`", "pass", "design"),
        ("`BCD(passes=8)`, forward and backward over forward", "backward", "passes"),
        ("one pass with ten times the APs and bits, over one without", "larger", "pass"),
    ):
        cells = (" / ".join(f"{one[over] / one[under]:.2f}" for one in pair) for pair in times)
        yield f"| {label} | {' | '.join(cells)} |"
    yield f"\n`BCD()` takes {times[2][0]['design']:.0f} µs a channel."


def bundles(count: int) -> Iterator[str]:
    """What passes add to a bundle of 48 subcarriers at Btot = 4096."""
    band = SCENARIO.draw_band(count, 1, 48, seed=0)[:, 0]
    for quantizer in QUANTIZERS:
        calls = {
            str(passes): functools.partial(
                cfquant.BCD(quantizer=quantizer, passes=passes), band, 4096, bundle=48, **LEVELS
            )
            for passes in (0, 8)
        }
        times = side_by_side({name: (call, count) for name, call in calls.items()}, 3)
        sent = (cfquant.transmit(call()) for call in calls.values())
        plain, shaped = (
            cfquant.spectral_efficiency(band, one, noise=SCENARIO.noise, bundle=48).sum(-1).mean()
            for one in sent
        )
        yield (
            f"A bundle, {quantizer}: eight passes take the sum SE from {plain:.1f} to "
            f"{shaped:.1f}, in {times['8'] / times['0']:.1f} times the time."
        )


def main() -> None:
    """Print both."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=256)
    samples = parser.parse_args().samples
    torch.set_num_threads(1)
    print(*table(samples), *bundles(max(samples // 4, 1)), sep="\n")


if __name__ == "__main__":
    main()
