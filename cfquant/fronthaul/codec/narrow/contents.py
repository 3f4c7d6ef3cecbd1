"""What each packet holds so far, and exactly how long it would be."""

from typing import NamedTuple

import numpy as np

from cfquant.backends.simd.jit import Array, inlined, step
from cfquant.fronthaul.codec.costs import Costs, costs_for
from cfquant.fronthaul.codec.model import CLASSES, FIRST_EXPONENT
from cfquant.fronthaul.codec.writing import coarseness, density


class Contents(NamedTuple):
    """The packets' contents, and their cost."""

    exponent: Array  # (L,), from 0
    ramp: Array  # (L,)
    classes: Array  # (L, K)
    indices: Array  # (L, K, N, 2)
    coarser: Array  # (L, N): see `model.coarseness`
    steps: Array  # (L, N)
    counts: Array  # (L, CLASSES): how many branches each class has
    branch_bits: Array  # (L, K): of the indices
    index_bits: Array  # (L,): their sum
    bits: Array  # (L,): of the whole packet
    length: Array  # (L,) in bytes
    limit: Array  # (L + 1,): the most bytes of each packet, and then of all
    costs: Costs


def new_contents(users: int, aps: int, antennas: int) -> Contents:
    """Room for one sample."""
    whole = ((aps,), (aps,), (aps, users), (aps, users, antennas, 2), (aps, antennas))
    real = ((aps, antennas), (aps, CLASSES), (aps, users), (aps,), (aps,))
    arrays = [*(np.zeros(shape, np.int64) for shape in whole), *map(np.zeros, real)]
    lengths = np.zeros(aps, np.int64), np.zeros(aps + 1, np.int64)
    return Contents._make([*arrays, *lengths, costs_for((antennas * users).bit_length(), False)])


@step
def set_steps(contents: Contents, l: int) -> None:
    """From AP l's exponent and ramp."""
    antennas = contents.steps.shape[1]
    for n in range(antennas):
        contents.coarser[l, n] = coarseness(contents.ramp[l], n, antennas)
        octaves = contents.coarser[l, n] / 4 - (contents.exponent[l] + FIRST_EXPONENT) / 2
        contents.steps[l, n] = 2.0**octaves


@step
def measure(
    contents: Contents, l: int, k: int, branch_class: int, branch_bits: float
) -> tuple[float, int]:
    """The bits and bytes of packet l, if branch k had this class and indices of these bits.

    The tables depend on the packet's length, so this seeks a length that is enough for itself.
    """
    old, users = contents.classes[l, k], contents.classes.shape[1]
    if contents.counts[l, 0] + (branch_class == 0) - (old == 0) == users:
        return 0.0, 0
    indices = contents.index_bits[l] - contents.branch_bits[l, k] + branch_bits
    length = max(int((indices + contents.bits[l] - contents.index_bits[l]) / 8) + 1, 1)
    bits = indices + _side_bits(contents, l, old, branch_class, length)
    if bits < 8 * length:
        while length > 1 and bits < 8 * length - 6:  # further off, other tables will not help
            shorter = indices + _side_bits(contents, l, old, branch_class, length - 1)
            if shorter >= 8 * (length - 1):
                break
            bits, length = shorter, length - 1
    while bits >= 8 * length:
        length = max(length + 1, int(bits / 8))
        bits = indices + _side_bits(contents, l, old, branch_class, length)
    return bits, length


@inlined
def _side_bits(contents: Contents, l: int, old: int, new: int, length: int) -> float:
    costs, antennas = contents.costs, contents.steps.shape[1]
    row = density(length, contents.classes.shape[1] * antennas)
    bits = (
        costs.exponent[row, contents.exponent[l]]
        + (antennas > 1) * costs.ramp[row, contents.ramp[l]]
    )
    for number in range(CLASSES):
        bits += contents.counts[l, number] * costs.classes[row, number]
    return bits + costs.classes[row, new] - costs.classes[row, old]


@inlined
def commit(
    contents: Contents,
    l: int,
    k: int,
    branch_class: int,
    branch_bits: float,
    measured: tuple[float, int],
) -> None:
    """Put a branch into its packet, as `measure` found it."""
    contents.counts[l, contents.classes[l, k]] -= 1
    contents.counts[l, branch_class] += 1
    contents.index_bits[l] += branch_bits - contents.branch_bits[l, k]
    contents.classes[l, k], contents.branch_bits[l, k] = branch_class, branch_bits
    contents.bits[l], contents.length[l] = measured


@inlined
def count_sent(contents: Contents, l: int) -> int:
    """AP l's branches."""
    return contents.classes.shape[1] - int(contents.counts[l, 0])


@step
def room_in(contents: Contents, l: int) -> int:
    """The bytes that packet l may still take, or all together if l is L."""
    aps, room = contents.length.size, contents.limit[l]
    for other in range(l % aps, min(l + 1, aps)):
        room -= contents.length[other]
    return room


@step
def fits(contents: Contents) -> bool:
    """Whether all limits are met."""
    within = True
    for l in range(contents.limit.size):
        within &= room_in(contents, l) >= 0
    return within
