"""From a plan of the shaped model and its tensors to the kernel's entries."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfquant.backends.kernel.calls import _by_sample
from cfquant.backends.kernel.shaped import loop
from cfquant.backends.kernel.shaped.workspace import GIVEN, LAYOUT, MOST_SCANNED
from cfquant.backends.simd.threads import run_in_threads
from cfquant.problem.normalization import Problem
from cfquant.problem.objectives import OBJECTIVES, rate_objective
from cfquant.problem.plan import ROUND, START, Plan, Tensors
from cfquant.problem.shaped_iterate import Gaussian, outputs_of
from cfquant.problem.shaping import GRIDS
from cfquant.quantizer.level_tensors import table_of
from cfquant.quantizer.lloyd_max import codebook
from cfquant.quantizer.shaped_tuning import tuning_of, widest_of
from cfquant.support.fields import Field, present

_WORTH_A_THREAD = 2048  # coefficients
_MOST_GRAMS = 2**23  # numbers, for each thread
Shapes = dict[str, tuple[tuple[int, ...], torch.dtype]]


def run(problem: Problem, iterate: Gaussian, plan: Plan, loading: Tensor | None) -> Tensors:
    """See `backends.run_shaped`."""
    # The kernel would read or write through the null address of a tensor that is not there.
    assert plan.stages & START or iterate.mean is not None
    assert bool(plan.stages & ROUND) == bool(plan.passes)
    channel, shape = problem.channel, problem.channel.shape[:-3]
    given = {name: part for name, part in present(problem).items() if name in GIVEN}
    given |= {} if plan.stages & START else present(iterate)
    given.setdefault("allowed", channel.new_ones((), dtype=torch.bool))
    given |= {"links": channel} | ({} if loading is None else {"loading": loading})
    if plan.passes:
        given["halves"] = _halves()
        for name in ("widths", "slices"):
            given[name] = table_of(name, plan.levels, channel.device, torch.float64)
    words, inputs, outputs = _form(plan, channel.shape[-3:], tuple(given), problem.known_gain)
    results = {
        name: channel.new_empty(shape + axes, dtype=dtype)
        for name, (axes, dtype) in outputs.items()
    }
    if not (samples := math.prod(shape)):
        return results
    for name, (axes, dtype) in inputs.items():  # the kernel trusts each shape and type
        if given[name].shape != shape + axes or given[name].dtype != dtype:
            given[name] = given[name].to(dtype).expand(shape + axes)

    words = words.copy()
    held = []  # until the threads are done
    for group, tensors in (("given", given), ("results", results)):
        for name, part in tensors.items():
            held.append(laid_out := _by_sample(part, len(shape), samples))
            LAYOUT.attach(words, group, name, laid_out[0].data_ptr(), laid_out[1])
    entries = [loop.rounds] if plan.stages != ROUND or plan.rounds else []
    entries += [loop.passes] if plan.passes else []
    idle: list[np.ndarray] = []

    def work(first: int, last: int) -> None:
        try:  # a thread takes up a workspace that is already mapped, if there is one
            memory = idle.pop()
        except IndexError:
            memory = LAYOUT.memory(words, np.float64)
        for entry in entries:
            entry(words, memory, first, last)
        idle.append(memory)

    run_in_threads(work, samples, max(1, _WORTH_A_THREAD // math.prod(channel.shape[-3:])))
    return results


@functools.cache
def _halves() -> Tensor:
    """For each of Lloyd–Max's few bits, its positive outputs and the threshold below each."""
    table = np.zeros((MOST_SCANNED + 1, 2 ** (MOST_SCANNED - 1), 2))
    for bits in range(1, len(table)):
        outputs = codebook(bits).outputs[2 ** (bits - 1) - 1 :]
        table[bits, : len(outputs) - 1] = np.c_[outputs[1:], (outputs[1:] + outputs[:-1]) / 2]
    return torch.from_numpy(table)


@functools.lru_cache(256)
def _form(
    plan: Plan, links: torch.Size, given: tuple[str, ...], known_gain: bool
) -> tuple[np.ndarray, Shapes, Shapes]:
    """The words of a call without their addresses, and a sample's inputs and outputs."""
    (users, aps, antennas), sizes = links, plan.sizes(torch.empty(links, device="meta"))
    lanes, triangle = LAYOUT.vector_bytes // 8, -(-users * (users + 1) // 8) * 4
    unlike = not {"error_cov", "antenna_limits", "antenna_scale"}.isdisjoint(given)
    by_blocks = unlike or 2 * triangle * aps > _MOST_GRAMS
    values = {
        **sizes,
        **tuning_of(plan, antennas)._asdict(),
        **GRIDS[plan.grid]._asdict(),
        **{
            name: getattr(plan, name)
            for name in ("passes", "passed", "breadth", "finest", "streams")
        },
        "stages": plan.stages & ~ROUND,
        "solving": plan.stages & loop.SOLVING,
        "objective": OBJECTIVES.index(plan.objective),
        "serves_all": not rate_objective(plan.objective).linear,
        "fixed": plan.grid == "fixed",
        "widest": widest_of(plan.levels),
        "own_levels": bool(plan.levels),
        "known_gain": known_gain,
        "with_errors": "error_cov" in given,
        "by_blocks": by_blocks,
        "by_grams": not by_blocks,
        "kinds": antennas if "antenna_scale" in given else 1,
        "triangle": triangle,  # in whole groups of four
        "tries": 3 * lanes * -(-plan.breadth // lanes),
        "candidates": plan.breadth + (plan.passes > 1 or "points" in given),
    }
    inputs = {name: GIVEN[name] for name in given}
    return (
        LAYOUT.on_cpu(values, np.float64),
        _shapes(inputs, sizes),
        _shapes(outputs_of(plan), sizes),
    )


def _shapes(table: dict[str, Any], sizes: dict[str, int]) -> Shapes:
    """Of fields or buffers. A buffer has the axis 1 where its tensor has none."""
    return {
        name: (
            tuple(sizes.get(axis, axis) for axis in part.axes if axis != 1),
            Field((), part.kind).dtype(torch.complex128),
        )
        for name, part in table.items()
    }
