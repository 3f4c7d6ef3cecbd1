"""Between tensors and the compiled entries."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfquant.kernel import entries
from cfquant.kernel.loop import Batch, Results
from cfquant.kernel.rewind import Gradients
from cfquant.kernel.threads import run_in_threads
from cfquant.solver.problem import (
    Inputs,
    Outputs,
    empty_outputs,
    guards_for,
    odds_of_bits,
    valid_bit_maps,
)
from cfquant.tensors import only_valid, real_dtype


def solve(inputs: Inputs, iterations: int) -> Outputs:
    """The kernel's `solver.loop.solve`."""
    outputs = empty_outputs(inputs.channel, iterations)
    if inputs.bits is not None:
        outputs.bits.copy_(only_valid(valid_bit_maps(inputs.bits), inputs.bits, 0))
    _launch(entries.forward, inputs, Results(*(_array(part, inputs) for part in outputs)))
    return outputs


def loop_gradients(inputs: Inputs, seeds: Outputs) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The adjoints of the normalized channel, Btot/N, the first precoder and the first odds."""
    gradients = (
        inputs.channel.new_zeros(inputs.channel.shape),
        inputs.power.new_zeros(inputs.power.shape, dtype=torch.float64),
        seeds.precoder.new_zeros(seeds.precoder.shape),
        seeds.eta.new_zeros(seeds.eta.shape),
    )
    _launch(
        entries.backward,
        inputs,
        Results(*(_array(part, inputs) for part in seeds)),
        Gradients(*(_array(part, inputs) for part in gradients)),
    )
    return gradients


def _launch(entry: Any, inputs: Inputs, *arrays: tuple[np.ndarray, ...]) -> None:
    batch = _batch(inputs)
    if not len(batch.channel):
        return
    arguments = (batch, *arrays, guards_for(inputs.channel, inputs.channel.shape[-1]))
    needed = entry(np.zeros(0, np.uint8), 0, 0, *arguments)
    run_in_threads(
        lambda first, last: entry(np.zeros(needed, np.uint8), first, last, *arguments),
        len(batch.channel),
    )


def _batch(inputs: Inputs) -> Batch:
    channel = _array(inputs.channel, inputs)
    budget, init = np.zeros(0), np.zeros((0, 0, 0, 0), channel.dtype)
    bit_odds = np.zeros((0, 0, 0), channel.real.dtype)
    if inputs.budget is not None:
        budget = _array(inputs.budget.double(), inputs)
    if inputs.init is not None:
        init = _array(inputs.init, inputs)
    if inputs.bits is not None:
        odds = odds_of_bits(inputs.bits, real_dtype(inputs.channel))
        bit_odds = _array(only_valid(valid_bit_maps(inputs.bits), odds, math.nan), inputs)
    power, noise = (_array(level.double(), inputs) for level in (inputs.power, inputs.noise))
    return Batch(channel, budget, power, noise, init, bit_odds)


def _array(tensor: Tensor, inputs: Inputs) -> np.ndarray:
    """A contiguous array with one sample axis. It shares a contiguous tensor's memory."""
    samples = inputs.channel.shape[:-3]
    array = tensor.contiguous().numpy(force=True)
    return array.reshape(math.prod(samples), *tensor.shape[len(samples) :])
