"""All that the search holds, at power = noise = 1. Utilities are in nats, if they are rates.

A *row* is one stream's listener on one of a bundle's subcarriers. Each subcarrier's rows start a
new tile, so row j of subcarrier f is `f·stride + j`.
"""

from typing import NamedTuple

import numpy as np

from cfquant.backends.simd.jit import Array, inlined
from cfquant.backends.simd.layout import Layout, Record, record, setting, table
from cfquant.backends.simd.records import opener
from cfquant.backends.simd.targets import WIDEST_VECTOR

LANES = WIDEST_VECTOR // 8
_LINKS = ("aps", "antennas")


class Arrays(NamedTuple):
    """What lasts from call to call, behind one sample axis. Inside a call it is one sample's."""

    channel: Array  # (B, L, N, F, K), and 0 on the subcarriers that do not count
    errors: Array  # (B, L, N, N, K): E[eᴴe], or empty
    portions: Array  # (B, 2): how many subcarriers count, and the share of the band that each has
    priority: Array  # (K,)
    precoder: Array  # (B, L, N, K)
    powers: Array  # (B, L, K): N·s, what each branch is expected to have; 0 if it is not sent
    leaks: Array  # (B, K, K): what each stream's listeners will hear of its rounding errors
    shares: Array  # (B, L): λ over the sum of the rows' weights
    pivots: Array  # (B, L, N, K): see `systems`
    rates: Array  # (K,): each stream's mean over the band


@inlined
def of_sample(x: Arrays, s: int) -> Arrays:
    """Only a step may call this. An entry would release references that nobody has counted."""
    return Arrays(
        x[0][s], x[1][s], x[2][s], x[3][s], x[4][s], x[5][s], x[6][s], x[7][s], x[8][s], x[9][s]
    )


@inlined
def uniform(state: Array) -> float:
    """The next number in [0, 1) of Knuth's congruential generator. Each sample seeds its own."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(state[0] >> np.uint64(11)) * 2.0**-53


class Bundle(Record):
    """A bundle's channel, and the effect of its precoder."""

    channel = table("complex", _LINKS, "rows")
    gains = table("real", "aps", "rows")  # the mean of |channel|² over an AP's antennas
    errors = table("complex", "aps", "antennas", "antennas", "users", when="uncertain")
    received = table("complex", "users", "rows")  # of each stream
    leaked = table("real", "users", "users")  # the power that arrives of it through errors
    signal = table("real", "rows")  # power
    disturbance = table("real", "rows")
    rates = table("real", "users")  # its part of the band's
    loads = table("real", "aps")  # each AP's power
    portion = table("real", 1)
    entries = table("real", 1)


class Candidate(Record):
    """A stream on trial, with the fields of its `Bundle` as they would be."""

    values = table("complex", "columns")  # by place in its system
    received = table("complex", "rows")
    leaked = table("real", "users")
    signal = table("real", "rows")
    disturbance = table("real", "rows")
    rates = table("real", "users")
    classes = table("real", "aps")
    powers = table("real", "aps")
    index_bits = table("real", "aps")
    bits = table("real", "aps")  # of the whole packet
    length = table("real", "aps")


class System(Record):
    """One stream's problem, by *place*. The coefficient at place 0 is rounded last."""

    weights = table("real", "rows")
    aims = table("complex", "nodes")  # what its own rows should receive
    loudness = table("real", "aps")  # what an error on an antenna costs, if no other makes up
    order = table("real", "aps")  # the APs that send it
    keys = table("real", "aps")  # by which they are sorted, or ∞ for the others
    members = table("real", "columns")  # each place's antenna, among all APs'
    ridge = table("real", "columns")
    step = table("real", "columns")
    pivots = table("real", "columns")
    # In the space of the rows.
    roots = table("real", "rows")  # of the weights
    links = table("complex", _LINKS, "rows", when="by_rows")
    remaining = table("complex", "rows", "rows", when="by_rows")
    gains = table("complex", "columns", "rows", when="by_rows")
    blocks = table("complex", _LINKS, "antennas", when="by_rows")  # see `systems._factorize_block`
    # In that of the antennas. The factor has the stream's own rows first, and b as a last column.
    gram = table("complex", _LINKS, _LINKS, when="by_antennas")
    factor = table("complex", "factor_rows", "columns", when="by_antennas")
    couplings = table("complex", "factor_rows", "columns", when="by_antennas")  # −level·conj
    # For a round of the shaped model: two tiles of the factor's inverse, and sums over the tiles.
    inverse = table("complex", "columns", 2, 1)
    sums = table("complex", "columns", 3, 1)
    noise = table("complex", "columns")
    means = table("complex", "columns")
    spreads = table("real", "columns")


class Beam(Record):
    """A last axis of 1 is a tile, with a sequence of roundings in each lane."""

    residual = table("complex", "residual", 1)
    offsets = table("complex", "antennas", 1)  # U·p − p, from what is rounded of a branch
    phases = table("complex", 1)
    choices = table("complex", _LINKS, 1)
    parents = table("real", _LINKS, 1)  # the lane that each lane came from


class Work(Record):
    """Everything."""

    bundles = record(Bundle, "bundles")
    candidate = record(Candidate)
    system = record(System)
    beam = record(Beam)
    priority = table("real", "users")
    first_streams = table("real", "users")  # of each stream's user
    rates = table("real", "users")  # each stream's mean over the band
    trial_rates = table("real", "users")
    slopes = table("real", "users")  # of the utility in those
    weights = table("real", "rows")  # WMMSE's, in the bundle at hand
    error_weights = table("real", "users")  # their sums over its subcarriers
    multipliers = table("real", "aps")  # λ
    prices = table("real", "aps")  # the utility that a nat of packet costs
    spare_row = table("complex", "rows")

    nodes = setting(int)  # subcarriers in a bundle
    stride = setting(int)
    streams = setting(int)  # of a user
    objective = setting(int)  # its place in `OBJECTIVES`
    uncertain = setting(bool)
    known_gain = setting(bool)
    by_antennas = setting(bool)


# The search follows a sequence in each lane, so its width must not depend on the processor.
LAYOUT = Layout(Work, (), WIDEST_VECTOR)
open_work = opener(LAYOUT)
