"""The paper's constants, and the names of the choices that go beyond it."""

import math

C_Q = math.pi * math.sqrt(3) / 2  # η ≈ C_Q · 4^−b for a Gaussian Lloyd–Max quantizer
MAX_BITS = 12
ETA_MAX = 0.3634  # one bit's distortion; a branch that would be coarser gets no bits
ETA_MIN = C_Q * 4.0**-MAX_BITS

# The η step solves (1 − η)² / η = ratio, with ratio = ψ · level and level = 2·ln 2 / (ν·N).
RATIO_LIVE = (1 - ETA_MAX) ** 2 / ETA_MAX  # below this a branch drops out
RATIO_CAPPED = (1 - ETA_MIN) ** 2 / ETA_MIN  # above this it has MAX_BITS
ENTRY_BITS = math.log(C_Q / ETA_MAX, 4)  # what a live branch costs at least, about 1.45

# A soft gate is sigmoid(z), where z is the octaves of ψ above the drop-out, over the softness.
GATE_SHUT = -20.0  # at this z and below, the branch is dropped for good
GATE_TOP = math.log2(RATIO_CAPPED / RATIO_LIVE)  # the octaves at 12 bits, where they stop
GATE_FLOOR = 1e-3  # the least gate that a branch's distortion is divided by
MOST_SCORE = 40.0  # how many octaves a caller may move ψ

# After a joint update, an AP's price moves by its load over the mean load, to this power.
PRICE_STEP = 0.7
MOST_PRICE_MOVE = 10.0  # that ratio is held within this factor of 1
LEAST_PRICE = 1e-4  # of the mean
# At a low SINR the weights of "fair" and the prices drive each other into a swing. So after the
# rounds that bring the prices close, they move by this power.
BOLD_ROUNDS, CALM_PRICE_STEP = 5, 0.25
MOST_LOADING = 20.0  # how many octaves a caller may move Λ

# "max-min" takes these shares of a user's lead, in octaves, from its weight and its power.
BALANCE_WEIGHT, BALANCE_POWER = 0.5, 0.5
LEAD_GROWTH = 0.6  # for each bit/s/Hz: the higher a rate, the less an octave of power moves it
MOST_LEAD, MOST_CUT = 16.0, 4.0  # for the power and the weight: a weight that outruns it overshoots
# The start is balanced too, or the first allocation would drop the weak users' branches. Unless
# some user's disturbance is within this factor of the noise, its rates say too little for that.
FIRST_BALANCES, QUIET = 4, 2.0
LEAST_SHARE = 0.1  # of the users' mean: the floor under a user's weight; see `reference.balance`
LEAST_BALANCED_PRICE = 0.1  # in place of LEAST_PRICE, from which a price would come back too late
# A sweep raises a signal by about 1/SINR, so the first ones aim this many octaves higher.
HASTE, HASTE_DECAY, HASTY_SWEEPS = 0.3, 0.92, 128
# With "fixed", between these bits a coefficient, ψ counts this share of that quantizer's variance.
FINE_BITS, AMPLE_BITS, FINE_SHARE = 3.0, 7.0, 0.4

# What a branch is worth to the rates; see `reference.one_bit`. Its power counts at this many times
# λ, less this share of an even one: with one bit, "fixed" would radiate far more than a faint one.
POWER_WORTH, FAINT_POWER = 2.0, 0.25
FAINT_MATCHED_POWER = 0.12  # for "max-min" on other scales, since it alone tells them apart
CROWDED_PRICE = 12.0  # λ gains this times D, times the share of users that outnumber the antennas
ANTENNAS_A_BRANCH = 8  # with more for each live branch, a stream's best is worth more than its ψ
FEWEST_LIVE = 1 / 16  # what no live branch counts as
WORTH_OCTAVES, WORTH_HALVINGS = 24.0, 12  # the search for the level

MODELS = ("paper", "shaped")
UPDATES = ("sweep", "joint")
QUANTIZERS = ("fixed", "matched")
USUAL_BITS = (0.5, 1, 2, 4, 8)  # a coefficient; at the paper's size, Btot = 512 to 8192
RATE_FLOOR = 0.01  # bit/s/Hz, added to a rate before "fair" takes its logarithm
