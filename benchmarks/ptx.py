"""Writes the PTX that the driver would get for a size, and what it costs. It needs no GPU."""

import argparse
import collections
import re
import shutil
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

import torch

import cfquant
from cfquant.backends.kernel import gpu
from cfquant.backends.kernel.calls import Call
from cfquant.files.written_tables import markdown
from cfquant.problem.options import as_inputs
from cfquant.problem.plan import WHOLE, Plan
from cfquant.support.fields import present

ARCHITECTURES = ("sm_75", "sm_80", "sm_86", "sm_89", "sm_90", "sm_100", "sm_120")
PASSES = ("forward", "backward")


class Assembled(NamedTuple):
    """What `ptxas` says of one thread."""

    registers: int
    spilled: int  # bytes of stores and of loads
    stack: int  # bytes


def plain_call(direction: str, channel: torch.Tensor) -> Call:
    """`BCD(15)` at two bits a coefficient, or the channel's gradient of its precoder."""
    scenario = cfquant.Scenario()
    levels = {"power": scenario.power, "noise": scenario.noise}
    given, plan = present(as_inputs(channel, 2 * channel[0].numel(), levels)), Plan(WHOLE, 15)
    forward = Call(given, {}, [], plan)
    if direction == "forward":
        return forward
    return Call(
        given, {"precoder": torch.ones_like(forward.results["precoder"])}, ["channel"], plan
    )


def assemble(path: Path, architecture: str, ptxas: str | Path = "ptxas") -> Assembled:
    """Run NVIDIA's assembler on a file."""
    command = [ptxas, "-v", f"-arch={architecture}", path, "-o", path.with_suffix(".cubin")]
    done = subprocess.run(command, capture_output=True, text=True)
    path.with_suffix(".cubin").unlink(missing_ok=True)
    if done.returncode:
        raise ValueError(f"ptxas cannot assemble {path} for {architecture}: {done.stderr.strip()}")
    patterns = (r"Used (\d+) registers", r"(\d+) bytes spill", r"(\d+) bytes stack frame")
    return Assembled(*(sum(map(int, re.findall(pattern, done.stderr))) for pattern in patterns))


def executed(call: Call) -> collections.Counter[str]:
    """The instructions that a warp executes in the simulator, by opcode."""
    from tests.backends.simulator.simulated_gpu import simulated_gpu  # here, since it needs pytest

    with simulated_gpu() as driver:
        gpu.launch(call)  # and the self-check, which must not count
        kernel = driver.launches[-1].kernel
        before, warps = kernel.executed(), kernel.warps
        gpu.launch(call)
    counts, warps = kernel.executed() - before, kernel.warps - warps
    return collections.Counter({opcode: round(count / warps) for opcode, count in counts.items()})


def float64_share(counts: collections.Counter[str]) -> float:
    """Of those, the share that computes in double precision or converts to or from it."""
    from tests.backends.simulator import is_float64

    return sum(count for opcode, count in counts.items() if is_float64(opcode)) / counts.total()


def main(arguments: list[str] | None = None) -> None:
    """Write the files, and print the figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--users", type=int, default=16, metavar="K")
    add("--aps", type=int, default=16, metavar="L")
    add("--antennas", type=int, default=4, metavar="N")
    add("--out", type=Path, default=Path("results/ptx"), metavar="DIR")
    add("--dtype", choices=("complex64", "complex128"), default="complex64")
    add("--passes", nargs="+", choices=PASSES, default=PASSES)
    add("--arch", nargs="*", default=ARCHITECTURES, help="what ptxas assembles for, if it is there")
    add("--simulate", action="store_true", help="count executed instructions; needs pytest and C++")
    options = parser.parse_args(arguments)
    try:
        scenario = cfquant.Scenario(users=options.users, aps=options.aps, antennas=options.antennas)
        channel = scenario.draw(16, seed=0, dtype=getattr(torch, options.dtype))[:, 0]
        options.out.mkdir(parents=True, exist_ok=True)
        for direction in options.passes:
            _report(direction, plain_call(direction, channel), options)
    except (ValueError, OSError) as error:
        parser.error(str(error))


def _report(direction: str, call: Call, options: argparse.Namespace) -> None:
    path, began = options.out / f"{direction}_{options.dtype}.ptx", time.perf_counter()
    path.write_text(gpu.ptx(call), encoding="utf-8")
    print(f"\n{path}: compiled or read from the cache in {time.perf_counter() - began:.1f} s")
    if options.simulate:
        counts = executed(call)
        print(
            f"A warp executes {counts.total():,} instructions, {float64_share(counts):.2%} float64."
        )
    if not shutil.which("ptxas"):
        print("ptxas is not on PATH, so registers and spills are unknown.")
    elif options.arch:
        rows = [[name, *map(str, assemble(path, name))] for name in options.arch]
        print(markdown([direction, "registers", "spilled bytes", "stack bytes"], rows), flush=True)


if __name__ == "__main__":
    main()
