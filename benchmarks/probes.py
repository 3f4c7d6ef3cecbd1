"""Measurements that need a process of their own. Each prints JSON."""

import json
import math
import re
import sys
import time
from pathlib import Path
from typing import Any

import torch

import cfquant
from benchmarks.launches import launches

USUAL = {"users": 16, "aps": 16, "antennas": 4, "batch": 128, "iterations": 15}
GROWTH = {
    "users": (16, 48, 160),
    "aps": (16, 48, 160),
    "antennas": (4, 12, 40),
    "batch": (128, 384, 1280),
    "iterations": (15, 45, 150),
}
LARGE = {
    "K = 8, L = 1, N = 256": {"users": 8, "aps": 1, "antennas": 256, "batch": 16},
    "K = 8, L = 1, N = 1024": {"users": 8, "aps": 1, "antennas": 1024, "batch": 16},
    "K = 100, L = 1000, N = 4": {"users": 100, "aps": 1000, "batch": 2},
}


def first_calls() -> dict[str, float]:
    """Seconds for the first call of each kind in this process."""
    channel, found = torch.ones(2, 3, 3, 2, dtype=torch.complex64), {}
    calls: dict[str, Any] = {
        "design": lambda: cfquant.BCD()(channel, 40, power=1, noise=1),
        "another size": lambda: cfquant.BCD()(channel.repeat(1, 7, 5, 3), 900, power=1, noise=1),
        "backward pass": lambda: (
            cfquant.BCD()(channel.requires_grad_(), 40, power=1, noise=1).objective.sum().backward()
        ),
        "compress": lambda: cfquant.compress(channel, 40, power=1, noise=1),
    }
    for name, call in calls.items():
        began = time.perf_counter()
        call()
        found[name] = time.perf_counter() - began
    return found


def ratio() -> dict[str, float]:
    """One design and RZF, for the instruction set that the environment allows."""
    from benchmarks import timing

    return timing.side_by_side(timing.design_and_rzf(), 5)


def scaling() -> dict[str, Any]:
    """Seconds and peak MiB of a call, without and with the backward pass, as each size grows."""
    growth = {
        name: [[_cost(backward, **{name: size}) for backward in (False, True)] for size in sizes]
        for name, sizes in GROWTH.items()
    }
    return {
        "growth": growth,
        "large": {name: _cost(False, **sizes) for name, sizes in LARGE.items()},
    }


def launch_counts() -> dict[str, list[int]]:
    """What calls at the paper's size would launch on a GPU, without and with a backward pass."""
    scenario = cfquant.Scenario()
    channel, network = scenario.draw(2, seed=0)[:, 0], cfquant.Unrolled.pretrained(generation=1)
    levels: dict[str, Any] = {"power": scenario.power, "noise": scenario.noise}

    def both(layer: Any) -> list[int]:
        leaf = channel.clone().requires_grad_()
        return [
            launches(torch.no_grad()(lambda: layer(channel, 2048, **levels))),
            launches(lambda: layer(leaf, 2048, **levels).objective.sum().backward()),
        ]

    design, noise = cfquant.BCD(quantizer="matched")(channel, 2048, **levels), scenario.noise
    return {
        "`BCD`": both(cfquant.BCD()),
        "the first network": both(network),
        "`transmit` and `spectral_efficiency`": [
            launches(
                lambda: cfquant.spectral_efficiency(channel, cfquant.transmit(design), noise=noise)
            )
        ],
        '`BCD(backend="torch")`': [
            launches(lambda: cfquant.BCD(backend="torch")(channel, 2048, **levels))
        ],
    }


def _cost(backward: bool, **changes: int) -> tuple[float, float]:
    sizes = USUAL | changes
    scenario = cfquant.Scenario(users=sizes["users"], aps=sizes["aps"], antennas=sizes["antennas"])
    channel = scenario.draw(sizes["batch"], seed=0)[:, 0].requires_grad_(backward)

    def run(part: torch.Tensor) -> None:
        budget = 2 * math.prod(part.shape[1:])
        design = cfquant.BCD(sizes["iterations"])(
            part, budget, power=scenario.power, noise=scenario.noise
        )
        if backward:
            torch.autograd.grad(design.objective.sum(), part)

    run(channel[:1])
    Path("/proc/self/clear_refs").write_text("5")  # Linux: forget the peak so far
    before, began = _memory("VmRSS"), time.perf_counter()
    run(channel)
    return time.perf_counter() - began, _memory("VmHWM") - before


def _memory(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(json.dumps(globals()[sys.argv[1]]()))
