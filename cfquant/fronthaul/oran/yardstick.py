"""What basebands do today."""

from cfquant.backends.simd.threads import for_kernels_only
from cfquant.fronthaul.bands.bundles import middle_rzf
from cfquant.fronthaul.bands.problem import as_problem
from cfquant.fronthaul.oran.weights import (
    FULL_SCALE,
    PER_PRB,
    Weights,
    as_weights,
    check_grid,
    check_width,
    round_to_nearest,
)
from cfquant.problem.arguments import Array, PerSample


@for_kernels_only()
def practice(
    band: Array,
    *,
    power: PerSample | None = None,
    noise: PerSample | None = None,
    bundle: int = 24,
    width: int = 9,
    per_prb: int = PER_PRB,
    full_scale: int = FULL_SCALE,
    ap_power: PerSample | None = None,
    user_noise: PerSample | None = None,
    user_antennas: int = 1,
    streams: int = 1,
) -> Weights:
    """The yardstick: RZF on each bundle's middle subcarrier, rounded to the nearest weights.

    It is the precoder of `uniform_rzf`: users get equal power, at the level where the most loaded
    radio meets its limit. The integers meet that limit too. `band` is H, (..., F, K, L, N)
    complex, and the other arguments are those of `design`.
    """
    check_grid(bundle, per_prb, full_scale)
    problem = as_problem(
        band,
        power=power,
        noise=noise,
        ap_power=ap_power,
        user_noise=user_noise,
        user_antennas=user_antennas,
        streams=streams,
    )
    widths = check_width(width) * problem.allowed.long()
    integers = round_to_nearest(middle_rzf(problem, bundle), widths, full_scale)
    return as_weights(problem, (*integers, widths), bundle, per_prb, full_scale)
