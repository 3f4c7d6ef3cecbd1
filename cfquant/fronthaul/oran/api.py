"""The design of O-RAN weights, as users call it. It has no gradients."""

from typing import Unpack

from cfquant.backends.simd.threads import for_kernels_only
from cfquant.fronthaul.bands.problem import as_problem, check_effort
from cfquant.fronthaul.oran.weights import (
    FULL_SCALE,
    PER_PRB,
    Weights,
    as_weights,
    check_grid,
    check_width,
)
from cfquant.problem.arguments import Array, PerSample, check_choice
from cfquant.problem.keywords import BandKeywords, lists_keywords, with_defaults

ROUNDINGS = ("search", "nearest")


@for_kernels_only()
@lists_keywords
def design(
    band: Array,
    *,
    bundle: int | None = None,
    width: int | None = None,
    budget_bytes: PerSample | None = None,
    ap_bytes: PerSample | None = None,
    per_prb: int = PER_PRB,
    full_scale: int = FULL_SCALE,
    antenna_power: PerSample | None = None,
    rounding: str = "search",
    effort: float = 1.0,
    objective: str = "sum-rate",
    **given: Unpack[BandKeywords],
) -> Weights:
    """Choose the mantissas and exponents of every radio, layer and bundle, for the users' rates.

    The integers alone meet each radio's power limit in every bundle. Give a `width`, or bytes, or
    both. With bytes it also chooses which layers each radio carries, and whichever of `bundle`
    and `width` is not given. Bytes are counted as `Weights.link_bytes` counts them.

    Args:
        band: H, (..., F, K, L, N) complex, on F subcarriers.
        power, noise: each subcarrier's, linear and in one unit, a number or (...).
        bundle: the entries of the band that share a vector, in whole resource blocks. With only a
            width it is two blocks by default. One that is chosen is the same for all samples.
        width: the bits of one I or Q, from 2 to 16.
        budget_bytes: the most for all radios and the whole band, a number or (...).
        ap_bytes: the most for each radio, a number or (..., L).
        per_prb: the entries of the band that make a resource block.
        full_scale: the integer that stands for 1.0, at most 2**15.
        antenna_power: a further limit on each antenna, in the unit of `power`, a number or
            (..., L, N).
        rounding: "search" steers the rounding errors away from the users. "nearest" designs for
            16 bits and rounds plainly, to show what the search is worth.
        effort: a factor on the length of the search. At 0.1 it keeps over 95% of the SE.
        objective: any of `BCD`'s but "mse", for the users' mean rates over the band.
        ap_power, user_noise, priority, mask, user_antennas, streams: as for `BCD.forward`.
        known_gain, phase_error: as for `BCD.forward`.
        error_cov: E[eᴴe] of the channel's error, (..., F or 1, K, L, N, N). Without the axis F it
            is each sample's, as for `BCD`.

    Returns:
        The weights, on the band's device, where the passes run too. Integers cannot hold NaN,
        so a sample with a bad value is an error.
    """
    from cfquant.fronthaul.oran import jobs  # here, so that reading a capture never loads Numba

    check_grid(bundle, per_prb, full_scale)
    limited = budget_bytes is not None or ap_bytes is not None
    if width is None and not limited:
        raise TypeError("give a width, or budget_bytes or ap_bytes; there is no default")
    problem = as_problem(
        band, objective, antenna_power=antenna_power, **with_defaults("design", given, BandKeywords)
    )
    budget, caps = problem.byte_limits(budget_bytes, ap_bytes)
    request = jobs.Request(
        width=None if width is None else check_width(width),
        budget=budget,
        caps=caps,
        limited=limited,
        full_scale=full_scale,
        nearest=check_choice("rounding", rounding, ROUNDINGS) == "nearest",
        effort=check_effort(effort),
    )
    if bundle is None:
        bundle = jobs.choose_bundle(problem, request, per_prb) if limited else 2 * per_prb
    integers = jobs.design(problem, request, bundle)
    return as_weights(problem, integers, bundle, per_prb, full_scale)
