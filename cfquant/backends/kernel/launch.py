"""Between tensors and the words that describe a call."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.backends.kernel import cpu
from cfquant.backends.kernel.workspace import LAYOUT
from cfquant.core.constants import OBJECTIVES
from cfquant.core.guards import guards_for, uses_woodbury
from cfquant.core.options import OPTIONS, sizes_of, sound_samples
from cfquant.core.plan import START, Plan, Tensors, empty_outputs

_CHECKED_INSIDE = ("channel", "budget", "power", "noise", "init")
_THROUGH_CHANNEL = {"channel", "power", "noise", "ap_power", "user_noise", "error_cov"}


class Call(NamedTuple):
    """All of a call but its samples and addresses."""

    plan: Plan
    sizes: tuple[tuple[str, int], ...]
    dtype: torch.dtype
    given: tuple[str, ...]
    wanted: tuple[str, ...]  # gradients

    def values(self) -> dict[str, Any]:
        """The sizes, settings and conditions of `workspace.Work`."""
        plan, sizes, given, backward = self.plan, dict(self.sizes), self.given, bool(self.wanted)
        rows, aps, antennas = sizes["rows"], sizes["aps"], sizes["antennas"]
        woodbury = uses_woodbury(rows, antennas, "error_cov" in given)
        return {
            **sizes,
            **guards_for(self.dtype, antennas)._asdict(),
            "summands": max(aps * antennas, 0 if woodbury else antennas**2, rows, 16) + 16,
            "snapshots": (2 * plan.rounds + 1) * backward,
            "stages": plan.stages,
            "objective": OBJECTIVES.index(plan.objective),
            "softness": max(plan.softness, torch.finfo(self.dtype).tiny ** 0.5),
            "soft": plan.softness > 0,
            "backward": backward,
            "through_channel": not _THROUGH_CHANNEL.isdisjoint(self.wanted),
            "direct": not woodbury,
            "woodbury": woodbury,
            "with_errors": "error_cov" in given,
            "capped": "ap_budget" in given,
            "learned": "tweaks" in given,
            "zero_forcing": bool(plan.stages & START) and "init" not in given,
        }


def run(given: Tensors, plan: Plan) -> Tensors:
    """See `backends.run`."""
    outputs = empty_outputs(given, plan, given["channel"].dtype)
    _launch(given, plan, {"outputs": outputs})
    return outputs


def gradients(given: Tensors, seeds: Tensors, wanted: list[str], plan: Plan) -> Tensors:
    """See `backends.gradients`."""
    found = {name: given[name].new_empty(given[name].shape) for name in wanted}
    _launch(given, plan, {"seeds": seeds, "gradients": found})
    return found


def _launch(given: Tensors, plan: Plan, groups: dict[str, Tensors]) -> None:
    channel = given["channel"]
    axes, samples = channel.ndim - 3, math.prod(channel.shape[:-3])
    if not samples:
        return
    sizes = tuple(sizes_of(channel, plan.rounds).items())
    call = Call(plan, sizes, channel.dtype, tuple(given), tuple(groups.get("gradients", ())))
    dtype, words, held = _REAL[channel.dtype], _cpu_words(call).copy(), []
    for group, tensors in {"given": _with_verdict(given), **groups}.items():
        for name, tensor in tensors.items():
            tensor, stride = _by_sample(tensor, axes, samples)
            LAYOUT.attach(words, group, name, tensor.data_ptr(), stride)
            held.append(tensor)
    cpu.launch(bool(call.wanted), words, dtype, samples, channel.numel() // samples)


_REAL = {torch.complex64: np.float32, torch.complex128: np.float64}


@functools.lru_cache(256)
def _cpu_words(call: Call) -> np.ndarray:
    return LAYOUT.on_cpu(call.values(), _REAL[call.dtype])


def _with_verdict(given: Tensors) -> Tensors:
    """With the table's own checks of the options, so that the kernel need not repeat them."""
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
    """The same numbers with each sample contiguous, and the bytes from one sample to the next."""
    if tensor.is_conj() or tensor.is_neg() or tensor._is_zerotensor():
        tensor = tensor.clone(memory_format=torch.contiguous_format)
    if not tensor.is_contiguous():
        if not any(tensor.stride()[:axes]):  # all samples share it
            return (tensor if tensor.ndim == axes else tensor[(0,) * axes].contiguous()), 0
        tensor = tensor.contiguous()
    return tensor, tensor.nbytes // samples
