"""Running methods on many channels, and the statistics and figures of their results.

`registry` lists the methods, `methods` sets one up, `solving` runs and checks one, `runner` runs
them all, `statistics` counts what they gave, and `comparison` shows it. Every command and the
training's validation go this one way.
"""
