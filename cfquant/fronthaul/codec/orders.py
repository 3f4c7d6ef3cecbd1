"""What decides the order of the encoders' work: random numbers, and sorting."""

import numpy as np

from cfquant.backends.simd.jit import Array, inlined


@inlined
def uniform(state: Array) -> float:
    """The next number in [0, 1) of Knuth's congruential generator. Each sample seeds its own."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(state[0] >> np.uint64(11)) * 2.0**-53


@inlined
def insert_sorted(order: Array, count: int, keys: Array, newcomer: int) -> None:
    """Add an entry to the first `count` of `order`, whose `keys` fall."""
    while count > 0 and keys[order[count - 1]] < keys[newcomer]:
        order[count], count = order[count - 1], count - 1
    order[count] = newcomer
