"""From tensors to the words that describe a call."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.backends.kernel.workspace import LAYOUT
from cfquant.problem import shaping
from cfquant.problem.constants import FIRST_BALANCES
from cfquant.problem.guards import guards_for, rounding_ridge, uses_woodbury
from cfquant.problem.objectives import OBJECTIVES, rate_objective
from cfquant.problem.options import OPTIONS, sound_samples
from cfquant.problem.plan import START, Plan, Tensors, empty_outputs, unwritten
from cfquant.quantizer.codebooks import hull
from cfquant.quantizer.level_tensors import table_of
from cfquant.support.tensors import real_dtype

_CHECKED_INSIDE = ("channel", "budget", "power", "noise", "init")
_MOST_PAIRS = 2**19  # numbers; more would not stay in a cache
_THROUGH_CHANNEL = {"channel", "power", "noise", "ap_power", "user_noise", "error_cov"}


class Form(NamedTuple):
    """All of a call but its samples and their addresses."""

    plan: Plan
    sizes: tuple[tuple[str, int], ...]
    dtype: torch.dtype
    given: tuple[str, ...]
    wanted: tuple[str, ...]  # gradients; none in a forward pass

    def values(self) -> dict[str, Any]:
        """The sizes, settings and conditions of `workspace.Work`."""
        plan, sizes, given, backward = self.plan, dict(self.sizes), self.given, bool(self.wanted)
        rows, aps, antennas = sizes["rows"], sizes["aps"], sizes["antennas"]
        woodbury = uses_woodbury(rows, antennas, "error_cov" in given)
        links, order = aps * antennas, min(rows, aps * antennas)
        few_pairs = rows <= links and rows * rows * links <= _MOST_PAIRS
        # On the tape, a pass or a round's combiners take one more each, and one for their end.
        more = plan.passes or plan.rounds * ("ports" in given)
        balances = plan.rounds + (FIRST_BALANCES + 1) * bool(plan.stages & START)
        goal, (widths, odds) = rate_objective(plan.objective), hull(plan.levels)
        weighs = plan.weighs_worth("scores" in given)
        return {
            **sizes,
            **guards_for(self.dtype, antennas)._asdict(),
            **self._shaping(rows, aps, links),
            "summands": max(aps + links, antennas**2 * ("error_cov" in given), rows, 32),
            "snapshots": (2 * plan.rounds + 1 + more + bool(more)) * backward,
            "balances": balances * backward * goal.worst,
            "triangle": order * (order + 1) // 2,
            "block_triangle": antennas * (antennas + 1) // 2,
            "user_antennas": plan.user_antennas,
            "port_triangle": plan.user_antennas * (plan.user_antennas + 1) // 2,
            "stages": plan.stages,
            "joints": plan.joints,
            "streams": plan.streams,
            "floored": plan.floored,
            "bold_rounds": plan.bold_rounds(),
            "done": plan.done,
            "reserves": (goal.serves_all or weighs) and not plan.softness > 0,
            "least_bits": widths[0],
            "least_odds": odds[0],
            "jointly": plan.joints > 0,
            "over_antennas": rows > links,
            "paired": few_pairs and {"error_cov", "ports"}.isdisjoint(given),
            "loaded": plan.joints > 0 or plan.passes > 0 or "loading" in given,
            "ridge": rounding_ridge(self.dtype, rows, links),
            "objective": OBJECTIVES.index(plan.objective),
            "softness": max(plan.softness, torch.finfo(self.dtype).tiny ** 0.5),
            "soft": plan.softness > 0,
            "backward": backward,
            "through_channel": "ports" in given or not _THROUGH_CHANNEL.isdisjoint(self.wanted),
            "direct": not woodbury,
            "woodbury": woodbury,
            "with_errors": "error_cov" in given,
            "known_gain": "known_gain" in given,
            "capped": "ap_budget" in given,
            "zero_forcing": bool(plan.stages & START) and "init" not in given,
        }

    def _shaping(self, rows: int, aps: int, links: int) -> dict[str, Any]:
        plan, backward, fours = self.plan, bool(self.wanted), -(-rows // 4) * 4
        errors = "error_cov" in self.given
        # Without passes nothing here may depend on the sizes, or a GPU would need more kernels.
        by_antennas = plan.passes > 0 and shaping.over_antennas(rows, links, errors)
        return {
            **shaping.GRIDS[plan.grid]._asdict(),
            **{name: getattr(plan, name) for name in ("passes", "passed", "breadth", "finest")},
            "passing": shaping.ITERATING,
            "margin": shaping.margin(torch.finfo(self.dtype).eps),
            "bundle": plan.bundle,
            "limits": aps + links * ("antenna_power" in self.given),
            "residual": links if by_antennas else fours,
            "row_triangle": fours * (fours + 4) // 2,
            "link_triangle": links * (links + 1) // 2,
            "by_antennas": by_antennas,
            "by_rows": not by_antennas,
            "back_by_antennas": backward and by_antennas,
            "back_by_rows": backward and not by_antennas,
        }


class Call:
    """A forward pass, or with `wanted` gradients a backward one. `results` waits for a launch."""

    def __init__(self, given: Tensors, seeds: Tensors, wanted: list[str], plan: Plan) -> None:
        channel = given["channel"]
        sizes = tuple(plan.sizes(channel).items())
        self.form = Form(plan, sizes, channel.dtype, tuple(given), tuple(wanted))
        self.device, self.samples = channel.device, math.prod(channel.shape[:-3])
        self.coefficients = math.prod(channel.shape[-3:])
        if wanted:
            self.results = {
                name: unwritten(given, given[name].shape, given[name].dtype) for name in wanted
            }
        else:
            self.results = empty_outputs(given, plan, channel.dtype)
        given = _with_soundness(given)
        needed = {"widths": plan.passes or plan.levels or "bits" in given}
        for name, need in (needed | {"slices": plan.passes, "curve": plan.levels}).items():
            if need:
                table = table_of(name, plan.levels, self.device, real_dtype(channel))
                given = given | {name: table.expand(*channel.shape[:-3], -1, -1)}
        groups = {"given": given, "seeds": seeds, "results": self.results}
        self._buffers = [
            (group, name, *_by_sample(tensor, channel.ndim - 3, max(self.samples, 1)))
            for group, tensors in groups.items()
            for name, tensor in tensors.items()
        ]

    def attached(self, words: np.ndarray) -> np.ndarray:
        """A copy of the form's words, with the addresses. They hold as long as this call does."""
        words = words.copy()
        for group, name, tensor, stride in self._buffers:
            LAYOUT.attach(words, group, name, tensor.data_ptr(), stride)
        return words


def _with_soundness(given: Tensors) -> Tensors:
    """Add the table's own checks of the options, so that the kernel need not repeat them."""
    others = {
        name: tensor
        for name, tensor in given.items()
        if name in OPTIONS and OPTIONS[name].sound and name not in _CHECKED_INSIDE
    }
    if not others:
        return given
    whole = {"bits": given["bits"].long()} if "bits" in given else {}
    return {**given, **whole, "sound": sound_samples(OPTIONS, others)}


def _by_sample(tensor: Tensor, axes: int, samples: int) -> tuple[Tensor, int]:
    """The tensor with each sample contiguous, and the bytes from one sample to the next."""
    if tensor.is_conj() or tensor.is_neg() or (tensor.numel() and not tensor.data_ptr()):
        tensor = tensor.clone(
            memory_format=torch.contiguous_format
        )  # its memory holds other values
    if not tensor.is_contiguous():
        if not any(tensor.stride()[:axes]):  # all samples share it
            return (tensor if tensor.ndim == axes else tensor[(0,) * axes].contiguous()), 0
        tensor = tensor.contiguous()
    return tensor, tensor.nbytes // samples
