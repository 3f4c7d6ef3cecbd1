"""The constants of the shaped model, which both back ends share. docs/shaped.md names their parts.

They were tuned together by an evolution strategy on the radiated SE, and on the gap between that
and the model's. It drew fresh channels of the paper's kind, with 3 to 65 users, 1 to 72 APs, 1 to
32 antennas, 0.4 to 4.6 bits a coefficient and 60 dB of SNR, and saw no test draw. The
steps of λ for "matched" also saw links with a few paths, heavy shadowing and blockage. Those for
crowding, ease, free APs and sure branches were set by hand, on small problems from −10 to 70 dB.
"""

import functools
import math
from typing import NamedTuple

import torch

from cfquant.problem.objectives import rate_objective
from cfquant.problem.plan import Plan
from cfquant.quantizer.codebooks import Widths, widths

USUAL_BEAM = 16

TINY = 1e-30  # keeps logarithms, roots and ratios finite, and so their gradients too
UNHEARD = 1e-20  # a user with a lower SNR from all allowed APs cannot be served
GOLDEN = 0.618  # of the step between phases, by which each pass turns them further
TIE_COST = 1e-6  # of a bit's price, or of a share: ties go to the first, on every machine
LEAST_SHARE = 1e-25
LEAST_SCALE, MOST_SCALE, MOST_SCALE_MOVE = 1e-13, 10.0, 12.0  # the last is a logarithm
LEAST_NAT_PRICE, MOST_NAT_PRICE = 1e-9, 1e3
MOST_POWER_PRICE, MOST_LOAD_MOVE = 1e6, 1.3  # the last is a logarithm
MOST_SURCHARGE = 3.0
EARLY_ROUNDS = 18  # over which the early values below fade
FIRST_PRICE_SLOPE = 1.4  # T starts this many times 6 dB lower for each bit of a coefficient
HOLD_FALL = 6  # with spare antennas, `gate_hold` falls by this power of K/(L·N)
BALANCE_STEP, MOST_IMBALANCE = 0.7, 10.0  # of "max-min", in a round
PASS_BALANCE_STEP, MOST_PASS_IMBALANCE = 0.25, 2.0  # and in each choice of a pass
FIRST_BIT_LEAD = 6.0  # a branch that is sent gets its first bit before others get their sixth
MOST_STIFFNESS = 6.0  # of a pass toward a stream's own signal, over WMMSE's
LOAD_AIM, FORESEEN_SPREAD, LOAD_MARGIN = 0.98, 0.7, 0.04  # the last is in σ for each bit/s/Hz
# With a fixed bit map: the share of tr Σ that keeps s from 0, and how far coarse branches go first.
GIVEN_BITS_SPREAD, GIVEN_BITS_ORDER = 0.25, 4.0
LEAST_KEPT_SHARE = 0.1  # for the sum rate, a stream with more sends at least its best branch
LEAST_SERVED_SHARE = 1e-20  # the same for the other objectives
# Once a pass has given up streams, the other shares grow by this power of K over their sum.
INHERITANCE, LEAST_LEFT = 4.0, 0.1
# A pass is at ease where nobody would suffer from lost nulls. It then sends fainter branches too.
EASY_SNR_CUT = 0.8
CARRIED_LOAD = 4  # the next pass raises λ by this power of an overload that is left
CHOICES, OVERLOAD_STEP, OVERLOAD_OFFSET = 3, 4.0, 0.05  # how a pass raises an overloaded AP's λ


class Tuning(NamedTuple):
    """What differs between the quantizers."""

    excess: float  # Γ: a scalar grid's error over an ideal quantizer's, with four antennas
    fee: float  # of a branch that is sent: bits for each real number, times snr/(snr + fee_knee)
    excess_slope: float  # the power of N/4 that Γ grows with
    # A nat is worth T times this, times the mean bits of a sent branch to the next. Both were
    # fitted to differences of the radiated SE on validation draws.
    bit_worth: float
    bit_worth_growth: float
    # The start.
    first_price: float  # T, with no bits and four antennas
    crowded_price: float  # T is at least this over a stream's nulls, if errors drown the noise
    first_noise: float  # the share of a signal that rounding adds to its disturbance, at one bit
    first_scale: float  # s is this, times a branch's power to the next, both over 1/(K·N)
    first_contrast: float
    # Early rounds favour strong users and overspend, which finds better branches to keep.
    favour: float  # the power of a user's relative rate in its slope, at high rates
    favour_rate: float  # nats; the mean rate at which a quarter of that is left
    favour_offset: float  # is taken off that power, to spare weak users at a low SNR
    crowding: float  # the power of a signal's strength in its slope, where all is interference
    crowding_rounds: float
    surplus: float  # octaves on the budget in the first round
    surplus_rounds: float
    # The steps of λ, s, T and the caps' surcharges.
    common_step: float  # of the factor on all streams that brings the mean load to 1
    power_step: float
    power_damping: float  # for each unit of a load's elasticity in its price
    free_damping: float  # where no stream has to keep a null, so that its APs share no load
    least_power_price: float
    scale_step: float
    early_scale_step: float  # is added to it
    price_step: float
    surcharge_step: float
    # The pass.
    least_snr: float  # |m|²/tr Σ, from which a branch is sent
    stiffness: float  # toward a stream's own signal, for each unit of its SINR
    loudness_order: float  # the weight of an AP's loudness in the order, beside that of a snr
    bits_by_pivot: float  # the weights of ½·log2(s·pivot/T), log2 |m|² and log2(1 + snr)
    bits_by_power: float
    bits_by_snr: float
    leeway: float  # how far loads may aim above their limits, where rates are 0
    easy_boost: float  # is added to the factor on all powers, where a pass is at ease
    refill: float  # the power of an unused load by which all rise, or 1 more at ease
    unit: float = 1.0  # "matched": its σ over the root mean square of a branch's parts
    # "fixed" has one scale, so s is a gate between 0 and `span`/(K·N). Sending a branch has a fee.
    span: float = 1.0
    gate_gain: float = 1.0
    gate_sharpness: float = 1.0
    early_gate_bluntness: float = 0.0  # is taken off the sharpness
    gate_hold: float = 0.0  # of a branch's snr, in the input of its gate, if K ≥ L·N
    fee_knee: float = 1.0
    fee_slope: float = 0.0  # how many times the fee's slope counts in the update of s
    branch_fee: float = 0.0  # bits for each branch, which `tuning_of` adds to the fee
    sure_snr: float = 1.0  # a branch far above it is surely needed, however weak it is
    sure_scale: float = 0.0  # of the real grid's, which a pass adds to such a branch's s
    given_bits_ridge: float = 1.0  # on T/s in a pass with a fixed bit map


TUNINGS = {
    "fixed": Tuning(
        bit_worth=0.107,
        bit_worth_growth=2.0,
        excess=1.57,
        excess_slope=-0.0205,
        first_price=0.0494,
        crowded_price=0.15,
        first_noise=1.21,
        first_scale=3.1,
        first_contrast=1.55,
        favour=3.3,
        favour_rate=4.14,
        favour_offset=0.0,
        crowding=1.2,
        crowding_rounds=10.0,
        surplus=1.35,
        surplus_rounds=1.96,
        common_step=0.0,
        power_step=1.46,
        power_damping=0.981,
        free_damping=0.0,
        least_power_price=0.0427,
        scale_step=0.81,
        early_scale_step=1.06,
        price_step=0.537,
        surcharge_step=0.213,
        least_snr=0.663,
        stiffness=19.8,
        loudness_order=2.34,
        bits_by_pivot=1.07,
        bits_by_power=0.52,
        bits_by_snr=0.313,
        leeway=0.774,
        easy_boost=1.3,
        refill=0.3,
        sure_snr=30.0,
        sure_scale=0.3,
        span=1.02,
        gate_gain=3.9,
        gate_sharpness=3.51,
        early_gate_bluntness=2.51,
        gate_hold=0.1,
        fee=0.47,
        fee_knee=2.35,
        fee_slope=2.8,
        given_bits_ridge=1.75,
    ),
    "matched": Tuning(
        bit_worth=0.62,
        bit_worth_growth=1.0,
        excess=1.85,
        fee=0.0,
        excess_slope=0.201,
        first_price=0.0188,
        crowded_price=0.0,
        first_noise=0.0634,
        first_scale=0.242,
        first_contrast=0.69,
        favour=3.3,
        favour_rate=5.26,
        favour_offset=-0.0987,
        crowding=1.2,
        crowding_rounds=10.0,
        surplus=0.747,
        surplus_rounds=3.98,
        common_step=1.66,
        power_step=1.59,
        power_damping=1.42,
        free_damping=2.0,
        least_power_price=0.271,
        scale_step=1.23,
        early_scale_step=0.135,
        price_step=1.08,
        surcharge_step=0.305,
        least_snr=0.3,
        stiffness=11.0,
        loudness_order=0.567,
        bits_by_pivot=0.865,
        bits_by_power=0.0,
        bits_by_snr=0.0809,
        leeway=0.522,
        easy_boost=0.5,
        refill=1.0,
        unit=0.893,
    ),
}
# The codec's grid is entropy coded. Its fee is what a branch's class costs.
TUNINGS["uniform"] = TUNINGS["matched"]._replace(
    excess=1.25,
    excess_slope=0.0,
    branch_fee=4.5,
    fee_knee=1.1,
    fee_slope=0.8,
    favour=3.6,
    surplus=1.0,
    first_price=0.022,
    scale_step=1.0,
    price_step=0.6,
)
# "max-min" moves the shares too, so the other steps must be calmer, and it leaves more APs idle.
_BALANCING = {
    "fixed": TUNINGS["fixed"]._replace(
        power_step=1.15,
        power_damping=0.532,
        least_power_price=0.0659,
        scale_step=0.424,
        early_scale_step=1.37,
        price_step=0.307,
        least_snr=0.723,
        bits_by_power=0.391,
        leeway=0.661,
        easy_boost=0.0,
        gate_hold=0.0,
        gate_gain=2.64,
        gate_sharpness=2.15,
    ),
    "matched": TUNINGS["matched"]._replace(
        common_step=0.216,
        power_step=1.52,
        power_damping=9.46,
        free_damping=0.0,
        least_power_price=0.0513,
        scale_step=0.836,
        early_scale_step=0.616,
        price_step=0.791,
        leeway=0.456,
        easy_boost=0.0,
    ),
}


def tuning_of(plan: Plan, antennas: int) -> Tuning:
    """For a plan's quantizer and objective, with its `excess` and `fee` at this many antennas."""
    tuning = (_BALANCING if rate_objective(plan.objective).worst else TUNINGS)[plan.grid]
    growth = (antennas / 4) ** tuning.excess_slope * _excess_over_lloyd_max(plan.levels)
    excess, fee = tuning.excess * growth, tuning.fee + tuning.branch_fee / (2 * antennas)
    return Tuning(excess, fee, *tuning[2:])


def usual_rounds(objective: str) -> int:
    """The shares of "max-min" settle more slowly."""
    return 32 if rate_objective(objective).worst else 16


def usual_passes(objective: str) -> int:
    """Rounding moves each rate a little, which "max-min" needs further passes to balance."""
    return 3 if rate_objective(objective).worst else 1


def widest_of(levels: str) -> int:
    """The most bits that a quantizer gains from."""
    return int(Widths(*widths(levels)).best[-1])


@torch.compiler.assume_constant_result
def _excess_over_lloyd_max(levels: str) -> float:
    return _mean_ratio(levels)


@functools.lru_cache(64)
def _mean_ratio(levels: str) -> float:
    """Of the distortions, over the widths that most branches get."""
    own, usual = (Widths(*widths(text)).odds for text in (levels, ""))
    ratios = [own[bits] / usual[bits] for bits in range(1, min(widest_of(levels), 4) + 1)]
    return math.prod(ratios) ** (1 / len(ratios))
