"""Judging methods: their registry, the one evaluator, statistics, figures and the benchmark.

`registry` lists the methods, `method_texts` parses their names, and `methods` sets one up.
`solving` is the one evaluator, of every command, the benchmark and training's validation. `runner`
runs many methods, `statistics` counts what they gave, and `comparison` shows it.
"""
