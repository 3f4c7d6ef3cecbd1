"""Running methods on many channels, and the statistics and figures of their results.

`registry` lists the methods, `texts` parses their names, and `methods` sets one up. `solving` is
the one evaluator, of every command, the benchmark and training's validation. `runner` runs many
methods, `statistics` counts what they gave, and `comparison` shows it.
"""
