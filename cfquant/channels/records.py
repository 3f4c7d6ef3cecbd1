"""What a scenario returns beside plain channels."""

import dataclasses

from torch import Tensor


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Estimates:
    """Channels with what the central unit knows of them.

    Attributes:
        channel: the true H, (setups, realizations, K, L, N), to evaluate on. A band has the axis
            F before K.
        estimate: of the same shape, to design from.
        error_cov: E[eᴴe] over the realizations, (setups, 1, K, L, N, N), as `BCD` takes it. A
            band's has one more axis before K: of size F with `estimate_every`, and otherwise 1.
    """

    channel: Tensor
    estimate: Tensor
    error_cov: Tensor


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Setups:
    """Where users and APs stand, in float64.

    Attributes:
        user_positions: (setups, K, 2), in metres from a corner of the square.
        ap_positions: (setups, L, 2), in metres from that corner.
        gains: (setups, K, L), each antenna's linear power gain, with shadowing and line of sight.
    """

    user_positions: Tensor
    ap_positions: Tensor
    gains: Tensor


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ChannelSeries:
    """Channels over time, oldest first.

    Attributes:
        channel: the true H, (setups, realizations, steps, K, L, N). A band has the axis F before K.
        measured: of the same shape: what the pilots show at each step, with no filtering.
        noise: the variance of a measurement's noise, as `predict` takes it; 0 without pilots.
        doppler: (K,) float64, each row's largest Doppler shift times the interval.
    """

    channel: Tensor
    measured: Tensor
    noise: float
    doppler: Tensor
