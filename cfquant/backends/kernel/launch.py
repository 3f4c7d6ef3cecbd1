"""Between tensors and the compiled entries."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfquant.backends.kernel import entries
from cfquant.backends.kernel.loop import Batch, Results
from cfquant.backends.kernel.rewind import Gradients
from cfquant.backends.reference.problem import (
    OWN_AXES,
    Inputs,
    Outputs,
    Settings,
    allowed_branches,
    empty_outputs,
    guards_for,
    odds_of_bits,
    valid_bit_maps,
    valid_options,
)
from cfquant.core.constants import OBJECTIVES, is_wide
from cfquant.core.tensors import only_valid, real_dtype
from cfquant.simd.threads import run_in_threads

_WORTH_A_THREAD = 4096  # coefficients
_bytes_needed: dict[tuple[Any, ...], int] = {}  # for each layout of the workspace


def solve(inputs: Inputs, settings: Settings) -> Outputs:
    """The kernel's `solver.loop.solve`."""
    outputs = empty_outputs(inputs.channel, settings.iterations)
    if inputs.bits is not None:
        allowed = allowed_branches(inputs)
        outputs.bits.copy_(only_valid(valid_bit_maps(inputs.bits), inputs.bits, 0))
        outputs.bits.mul_(1 if allowed is None else allowed)
    _launch(entries.forward, inputs, settings, Results(*(_array(part, inputs) for part in outputs)))
    return outputs


def gradients(inputs: Inputs, seeds: Outputs, settings: Settings) -> dict[str, Tensor]:
    """See `backends.gradients`. This covers the paper's problem, exact or learned."""
    real = real_dtype(inputs.channel)
    optional = {"budget": torch.float64, "init": inputs.channel.dtype, "tweaks": real}
    found, arrays = {}, []
    for name in Gradients._fields:
        if (given := getattr(inputs, name)) is None:
            arrays.append(_absent(optional[name], OWN_AXES[name]))
        else:
            found[name] = given.new_zeros(given.shape, dtype=optional.get(name))
            arrays.append(_array(found[name], inputs))
    seed_arrays = Results(*(_array(part, inputs) for part in seeds))
    _launch(entries.backward, inputs, settings, seed_arrays, Gradients(*arrays))
    return found


def _launch(
    entry: Any, inputs: Inputs, settings: Settings, *arrays: tuple[np.ndarray, ...]
) -> None:
    batch = _batch(inputs, settings)
    if not len(batch.channel):
        return
    arguments = (batch, *arrays, guards_for(inputs.channel, inputs.channel.shape[-1]))
    sizes = (batch.ap_budget.shape[1], batch.error_cov.shape[2], batch.tweaks.shape[1])
    layout = (entry, batch.channel.dtype, batch.channel.shape[1:], sizes, settings.iterations)
    if (needed := _bytes_needed.get(layout)) is None:
        needed = _bytes_needed[layout] = entry(np.zeros(0, np.uint8), 0, 0, *arguments)

    def work(first: int, last: int) -> None:
        if entry(np.zeros(needed, np.uint8), first, last, *arguments) > needed:
            raise RuntimeError("the kernel's workspace is too small")

    run_in_threads(
        work,
        len(batch.channel),
        least_share=max(1, _WORTH_A_THREAD // batch.channel[0].size),
    )


def _batch(inputs: Inputs, settings: Settings) -> Batch:
    users, _, antennas = inputs.channel.shape[-3:]
    pair, real = inputs.channel.dtype, real_dtype(inputs.channel)

    def optional(tensor: Tensor | None, dtype: torch.dtype, axes: int) -> np.ndarray:
        return _absent(dtype, axes) if tensor is None else _array(tensor.to(dtype), inputs)

    valid, bit_odds = valid_options(inputs), None
    if inputs.bits is not None:
        valid, bit_odds = valid_bit_maps(inputs.bits) & valid, odds_of_bits(inputs.bits, real)
    power = inputs.power if isinstance(valid, bool) else only_valid(valid, inputs.power, math.nan)
    return Batch(
        channel=_array(inputs.channel, inputs),
        budget=optional(inputs.budget, torch.float64, 0),
        power=_array(power, inputs),
        noise=_array(inputs.noise, inputs),
        init=optional(inputs.init, pair, 3),
        bit_odds=optional(bit_odds, real, 2),
        priority=optional(inputs.priority, torch.float64, 1),
        ap_budget=optional(inputs.ap_budget, torch.float64, 1),
        allowed=optional(allowed_branches(inputs), torch.bool, 2),
        error_cov=optional(inputs.error_cov, pair, 4),
        tweaks=optional(inputs.tweaks, real, 2),
        objective=OBJECTIVES.index(settings.objective),
        wide=inputs.error_cov is None and is_wide(users, antennas),
    )


@functools.cache
def _absent(dtype: torch.dtype, axes: int) -> np.ndarray:
    return torch.zeros((0,) * (axes + 1), dtype=dtype, device="cpu").numpy()


def _array(tensor: Tensor, inputs: Inputs) -> np.ndarray:
    """A contiguous array with one sample axis. It shares a contiguous tensor's memory."""
    array, axes = tensor.contiguous().numpy(force=True), inputs.channel.ndim - 3
    return array if axes == 1 else array.reshape(math.prod(array.shape[:axes]), *array.shape[axes:])
