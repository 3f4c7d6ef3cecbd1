"""The speed page's measurements. Each runs in a process of its own, and prints JSON."""

import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import torch

import cfquant
from benchmarks import growth, peak, timing

BUDGETS = (512, 1024, 2048, 3072, 4096, 6144, 8192)
# The quickest found that reach the SE of `BCD()`, chosen on validation draws.
_ROUNDED: dict[str, Any] = {"iterations": 2, "passes": 1, "breadth": 1}
_JOINT: dict[str, Any] = {"iterations": 6, "objective": "sum-rate", "update": "joint"}
_FEW: dict[str, Any] = {"iterations": 3, "objective": "sum-rate"}


def quick_setting(quantizer: str, budget: int) -> dict[str, Any]:
    """`BCD`'s keywords."""
    if quantizer == "matched":
        return _JOINT if budget <= 4096 else _FEW
    return _ROUNDED if budget < 4096 else _FEW


def ratio() -> dict[str, float]:
    """One design and RZF, for the instruction set that the environment allows."""
    # RZF waits for fresh memory in some runs and not in others, so a median would flatter us.
    return timing.side_by_side(timing.design_and_rzf(), 9, min)


def calls() -> list[dict[str, float]]:
    """µs a channel, on one thread, and on two if there are two cores."""
    found = []
    for threads in (1, 2)[: len(os.sched_getaffinity(0))]:
        torch.set_num_threads(threads)
        found.append(timing.side_by_side(timing.quick_works(), 5))
    return found


def variants() -> dict[str, Any]:
    """Options, sizes, the slow implementations and the core's peak."""
    return {
        "options": timing.side_by_side(timing.option_works(), 3),
        "sizes": timing.side_by_side(timing.size_works(), 3),
        "slow": timing.side_by_side(timing.slow_works(), 1),
        "peak": peak.gigaflops(),
    }


def quick() -> dict[str, dict[str, float]]:
    """For each "quantizer budget", the quick setting's time over RZF, and its lead in sum SE."""
    channel, works, found = timing.channels(1024), timing.design_and_rzf(), {}
    for quantizer in ("fixed", "matched"):
        for budget in BUDGETS:
            layer = cfquant.BCD(quantizer=quantizer, **quick_setting(quantizer, budget))
            ours, theirs = (
                timing.sum_se(channel, one(channel, budget, **timing.LEVELS))
                for one in (layer, cfquant.BCD(quantizer=quantizer))
            )
            works[key := f"{quantizer} {budget}"] = timing.designing(layer, channel, budget)
            margin = 1.96 * float((ours - theirs).std()) / len(channel) ** 0.5
            found[key] = {"lead": float((ours - theirs).mean()), "margin": margin}
    times = timing.side_by_side(works, 3, min)
    rzf = min(times["rzf"], ratio()["rzf"])
    return {key: one | {"time": times[key] / rzf} for key, one in found.items()}


def first_calls() -> dict[str, float]:
    """Seconds of processor time for the first call of each kind in this process."""
    channel, found = torch.ones(2, 3, 3, 2, dtype=torch.complex64), {}
    works: dict[str, Any] = {
        "design": lambda: cfquant.BCD()(channel, 40, power=1, noise=1),
        "another size": lambda: cfquant.BCD()(channel.repeat(1, 7, 5, 3), 900, power=1, noise=1),
        "shaped design": lambda: cfquant.BCD(model="shaped")(channel, 40, power=1, noise=1),
        "backward pass": lambda: (
            cfquant.BCD()(channel.requires_grad_(), 40, power=1, noise=1).objective.sum().backward()
        ),
    }
    for name, call in works.items():
        began = time.process_time()
        call()
        found[name] = time.process_time() - began
    return found


def paper() -> dict[str, float]:
    """Seconds on the wall and of all processors for `cfquant paper`, with nothing compiled."""
    with tempfile.TemporaryDirectory() as cache:
        command, before = [sys.executable, "-m", "cfquant", "paper", "--device", "cpu"], os.times()
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "OMP_WAIT_POLICY": "PASSIVE"}
        subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    spent = [after - start for start, after in zip(before, os.times(), strict=True)]
    return {"wall": spent[4], "processor": sum(spent[:4]), "cores": len(os.sched_getaffinity(0))}


PROBES: dict[str, Any] = {
    probe.__name__: probe
    for probe in (
        *(ratio, calls, variants, quick, first_calls, paper),
        *(growth.everything, growth.corners, growth.memory),
    )
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    print(json.dumps(PROBES[sys.argv[1]]()))
