"""How the bytes are shared out: which branches are sent, and how fine each AP's steps are.

The steps follow from the bytes and the price from the steps. The other way round, a price that
rises for want of bytes could round everything to zero.
"""

import numpy as np
from scipy.special import entr

from cfquant.fronthaul.bands.sharing import LinkLimits, least_prices
from cfquant.fronthaul.codec import model
from cfquant.fronthaul.codec.model import Tables

# These were tuned on validation draws.
_STEP_RULE = 12.0  # step² = this·price/pivot. Plain rounding would want 6; the search does better
_SPREAD = 8.5  # a coefficient of variance v takes about log2(1 + this·v/step²) bits
_SURVIVAL_BITS = 1.8  # of a coefficient's indices, below which its branch would round to zero
_HEADER_BITS = 12.0
_RAMP_COST = 1.0  # nats of packet for each further ramp
_FINEST = 70  # quarter octaves: under finer steps, a value near 1 would be past the last class
_HALVINGS = 11


def affordable(
    sent: np.ndarray, worth: np.ndarray, needed: np.ndarray, each: np.ndarray, limits: LinkLimits
) -> np.ndarray:
    """The branches (S, B, L, K) of most `worth` among those `sent`, as many as get `each` bits.

    Those that are `needed` stay in any case.
    """
    by_ap = np.where(sent, worth, -1.0).swapaxes(1, 2)
    worth = by_ap.reshape(*by_ap.shape[:2], -1)
    ranks, each = np.argsort(np.argsort(-worth, kind="stable")), each[:, None]
    # Any link that can hold a packet at all may try one branch.
    most = np.maximum((limits.each - _HEADER_BITS) / each, limits.each > _HEADER_BITS)
    worth = np.where(ranks + 1 <= most[..., None], worth, -1.0).reshape(len(sent), -1)
    order = np.argsort(-worth, kind="stable")
    costs = each + _HEADER_BITS * (ranks == 0).reshape(len(sent), -1)
    fits = np.take_along_axis(costs, order, -1).cumsum(-1) <= limits.total[:, None]
    fits[:, 0] = True
    kept = np.take_along_axis(fits, np.argsort(order), -1) & (worth >= 0)
    return kept.reshape(by_ap.shape).swapaxes(1, 2) | needed


def choose_ramps(pivots: np.ndarray, branches: np.ndarray, tables: Tables) -> np.ndarray:
    """The ramps (S, L) under which mean pivots (S, L, N) give all antennas the same error."""
    antennas = pivots.shape[-1]
    ramps = np.arange(model.RAMPS if antennas > 1 else 1)
    octaves = 2 * np.log2(model.steps_of(0 * ramps, ramps, antennas, tables))
    error = (pivots[..., None, :] * np.exp2(octaves - octaves.mean(-1, keepdims=True))).sum(-1)
    return np.argmin(antennas * branches[..., None] * np.log(error) + _RAMP_COST * ramps, -1)


def side_bits(sent: np.ndarray) -> np.ndarray:
    """About what each packet (S, L) takes to say its header, and which branches are `sent`."""
    share, count = sent.mean((1, 3)), sent.shape[1] * sent.shape[3]
    which = count * (entr(share) + entr(1 - share)) / np.log(2)
    return (_HEADER_BITS + which) * (share > 0)


def predicted_bits(powers: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Each packet's bits (S, L) of indices, for branches of these powers (S, B, L, K)."""
    antennas = steps.shape[-1]
    fineness = (_SPREAD / antennas / (steps[..., 0] * steps[..., -1])).astype(powers.dtype)
    return antennas * np.log2(1 + powers * fineness[:, None, :, None]).sum((1, 3))


def choose_exponents(
    powers: np.ndarray,
    pivots: np.ndarray,
    ramp: np.ndarray,
    rest: np.ndarray,
    limits: LinkLimits,
    tables: Tables,
) -> tuple[np.ndarray, np.ndarray]:
    """The exponents and prices (S, L) of the finest steps that fit.

    Args:
        powers: of the branches, (S, B, L, K).
        pivots: their mean, (S, L, N).
        ramp: (S, L).
        rest: each packet's bits (S, L) beyond `predicted_bits`.
        limits: the bits to fill.
        tables: the format's.
    """
    antennas = pivots.shape[-1]
    first = model.steps_of(0 * ramp, ramp, antennas, tables)
    top = np.log2((pivots * first**2).mean(-1) / _STEP_RULE)  # the price of the first exponent

    def exponents(octaves: np.ndarray) -> np.ndarray:
        return (
            np.rint(2 * (top - octaves) / tables.quarters)
            .clip(0, _FINEST // tables.quarters)
            .astype(np.int32)
        )

    def bits(octaves: np.ndarray) -> np.ndarray:
        return predicted_bits(
            powers, first * np.exp2(exponents(octaves) * (-tables.quarters / 4))[..., None]
        )

    # If there are too many branches, they keep enough bits to survive until some are dropped.
    least = _SURVIVAL_BITS * (powers > 0).sum((1, 3)) * antennas / (1 + ramp)
    total = np.maximum(limits.total - rest.sum(-1), least.sum(-1))
    each = np.where(
        limits.each < limits.total[:, None], np.maximum(limits.each - rest, least), np.inf
    )
    octaves = least_prices(bits, LinkLimits(total, each), top + 2, _HALVINGS)
    return exponents(octaves), np.exp2(octaves)
