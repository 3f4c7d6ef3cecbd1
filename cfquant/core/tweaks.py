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
