"""Where each value sits in one layer's learned tweaks. Zeros give the exact algorithm.

Released weights rely on this layout and on the numbers below it.
"""

STEP_TWEAKS = ("gain", "weighting", "loading", "relaxation", "clipping", "reach", "spending")
GAIN, WEIGHTING, LOADING, RELAXATION, CLIPPING, REACH, SPENDING = range(len(STEP_TWEAKS))
FEATURES, HIDDEN = 6, 8  # of the bit-allocation head
DIRECT = len(STEP_TWEAKS)  # (FEATURES,)
BIAS = DIRECT + FEATURES  # (HIDDEN,)
OUTPUT = BIAS + HIDDEN  # (HIDDEN,)
MIXING = OUTPUT + HIDDEN  # (HIDDEN, FEATURES)
TWEAKS = MIXING + HIDDEN * FEATURES
FEATURE_FLOOR = 2.0**-16  # added under each logarithm
MOST_BOOST = 24.0  # how many octaves a head may move ψ
REACH_AT_ZERO, REACH_A_BIT = 0.7, 0.51  # a line through the quantizers' outermost outputs, in σ

# A layer with a graph head uses the places behind the step tweaks in this way.
GRAPH_FEATURES, GRAPH_HIDDEN = 12, 16
OUTPUT_OCTAVES = (4.0, 2.0, 2.0, 0.5)  # of one unit of output: on ψ, Λ, a user's weight and its β
OUTPUTS = len(OUTPUT_OCTAVES)
MOST_OUTPUT = 4.0
PRICING, DAMPING = DIRECT, DIRECT + 1
GRAPH_BIAS = DAMPING + 1  # (GRAPH_HIDDEN,)
OFFSET = GRAPH_BIAS + GRAPH_HIDDEN  # (OUTPUTS,)
GRAPH_DIRECT = OFFSET + OUTPUTS  # (OUTPUTS, GRAPH_FEATURES), up to TWEAKS

# Its weights that all samples share: three of (GRAPH_HIDDEN, GRAPH_FEATURES), and one of
# (OUTPUTS, GRAPH_HIDDEN).
OWN, OVER_APS, OVER_USERS, READOUT = (part * GRAPH_HIDDEN * GRAPH_FEATURES for part in range(4))
HEAD = READOUT + OUTPUTS * GRAPH_HIDDEN

# The third generation's values go on behind the tweaks: its head's readout follows the problem too.
OWN_READOUT = TWEAKS  # (OUTPUTS, GRAPH_HIDDEN)
OWN_VALUES = OWN_READOUT + OUTPUTS * GRAPH_HIDDEN
