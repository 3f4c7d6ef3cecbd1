"""A grid of your own: powers of two, which an AP can apply by shifts alone."""

import numpy as np

import cfquant

# For b bits: ±1.2σ·2^(b/2 − 1), and each next level half as large. At most four bits.
magnitudes = [1.2 * 2 ** (b / 2 - 1) / 2.0 ** np.arange(2 ** (b - 1)) for b in range(1, 5)]
shifts = cfquant.Quantizer([np.sort([*each, *-each]) for each in magnitudes], scale="matched")
uniform = cfquant.Quantizer.uniform("matched")

scenario = cfquant.Scenario()
methods = {
    "shifts": cfquant.BCD(quantizer=shifts),
    "shifts, shaped": cfquant.BCD(quantizer=shifts, passes=8),
    "uniform, shaped": cfquant.BCD(quantizer=uniform, passes=8),
}
channel = scenario.draw(100, seed=0)[:, 0]
result = cfquant.compare(methods, channel, [1024], power=scenario.power, noise=scenario.noise)
print(result)
