"""How a band's bytes are shared out: which branches are sent, and how fine each AP's steps are.

The steps follow from the bytes and the price from the steps. The other way round, a price that
rises for want of bytes could round everything to zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cfquant.codec import model
from cfquant.codec.band import packets
from cfquant.codec.costs import SPREAD, STEP_RULE, SURVIVAL_BITS

# These were tuned on validation draws.
_HEADER_BITS = 20.0
_FINEST = 70  # exponent: under finer steps, a value near 1 would be past the last class
_RAMP_COST = 1.0  # nats of packet for each further ramp
_BISECTIONS, _PRICE_OCTAVES = 12, 100.0


class Limits(NamedTuple):
    """The most bits."""

    total: np.ndarray  # (S,)
    each: np.ndarray  # (S, L): of a packet


def affordable(sent: np.ndarray, worth: np.ndarray, each: float, limits: Limits) -> np.ndarray:
    """The branches (S, B, L, K) of most `worth` among those `sent`, as many as get `each` bits."""
    by_ap = np.where(sent, worth, -1.0).swapaxes(1, 2)
    worth = by_ap.reshape(*by_ap.shape[:2], -1)
    ranks = np.argsort(np.argsort(-worth, kind="stable"))
    # Any link that can hold a packet at all may try one branch.
    most = np.maximum((limits.each - _HEADER_BITS) / each, limits.each > _HEADER_BITS / 2)
    worth = np.where(ranks + 1 <= most[..., None], worth, -1.0).reshape(len(sent), -1)
    order = np.argsort(-worth, kind="stable")
    costs = (each + _HEADER_BITS * (ranks == 0)).reshape(len(sent), -1)
    fits = np.take_along_axis(costs, order, -1).cumsum(-1) <= limits.total[:, None]
    fits[:, 0] = True
    kept = np.take_along_axis(fits, np.argsort(order), -1) & (worth >= 0)
    return kept.reshape(by_ap.shape).swapaxes(1, 2)


def coarseness_of(ramp: np.ndarray, antennas: int) -> np.ndarray:
    """`model.coarseness` of every antenna, (..., N)."""
    return model.coarseness(ramp[..., None], np.arange(antennas), antennas)  # type: ignore


def choose_ramps(pivots: np.ndarray, branches: np.ndarray) -> np.ndarray:
    """The ramps (S, L) under which mean pivots (S, L, N) give all antennas the same error."""
    antennas = pivots.shape[-1]
    ramps = np.arange(model.RAMPS if antennas > 1 else 1)
    octaves = coarseness_of(ramps, antennas) / 2  # of the squared step
    error = pivots @ np.exp2(octaves - octaves.mean(-1, keepdims=True)).T
    return np.argmin(antennas * branches[..., None] * np.log(error) + _RAMP_COST * ramps, -1)


def predicted_bits(powers: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Each packet's bits (S, L) of indices, for branches of these powers (S, B, L, K)."""
    antennas = steps.shape[-1]
    fineness = SPREAD / antennas * np.exp2(-2 * np.log2(steps).mean(-1))
    return antennas * np.log2(1 + powers * fineness[:, None, :, None]).sum((1, 3))


def choose_exponents(
    powers: np.ndarray, pivots: np.ndarray, coarser: np.ndarray, rest: np.ndarray, limits: Limits
) -> tuple[np.ndarray, np.ndarray]:
    """The exponents and prices (S, L) of the finest steps that fit, by reverse water-filling.

    Args:
        powers: of the branches, (S, B, L, K).
        pivots: their mean, (S, L, N).
        coarser: (S, L, N).
        rest: each packet's bits (S, L) beyond `predicted_bits`.
        limits: the bits to fill.
    """
    # The octaves of the price at which the last antenna's step is 1.
    unit = np.log2((pivots * np.exp2(coarser / 2)).mean(-1) / STEP_RULE)

    def exponents(octaves: np.ndarray) -> np.ndarray:
        symbols = np.rint(2 * (unit - octaves)) - packets.FIRST_EXPONENT
        return symbols.clip(0, _FINEST).astype(np.int64)

    def bits(octaves: np.ndarray) -> np.ndarray:
        return predicted_bits(powers, packets.steps_of(exponents(octaves), coarser))

    # If there are too many branches, they keep enough bits to survive until some are dropped.
    least = SURVIVAL_BITS * (powers > 0).sum((1, 3)) * coarser.shape[-1] / (1 + coarser[..., 0] / 4)
    each = np.maximum(limits.each - rest, least)
    total = np.maximum(limits.total - rest.sum(-1), least.sum(-1))[:, None]

    top, floors = unit.max(-1, keepdims=True) + 4, np.full_like(unit, -np.inf)
    if (limits.each < limits.total[:, None]).any():
        floors = _least(lambda octaves: bits(octaves) <= each, unit + 4)
        floors[limits.each >= limits.total[:, None]] = -np.inf

    def fits(octaves: np.ndarray) -> np.ndarray:
        return bits(np.maximum(octaves, floors)).sum(-1, keepdims=True) <= total

    octaves = np.maximum(_least(fits, top), floors)
    return exponents(octaves), np.exp2(octaves)


def _least(holds: Callable[[np.ndarray], np.ndarray], top: np.ndarray) -> np.ndarray:
    for halvings in range(1, _BISECTIONS + 1):
        lower = top - _PRICE_OCTAVES / 2**halvings
        top = np.where(holds(lower), lower, top)
    return top
