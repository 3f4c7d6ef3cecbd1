"""Measurements behind the docs. Run them from the checkout, as in `python -m benchmarks.speed`."""
