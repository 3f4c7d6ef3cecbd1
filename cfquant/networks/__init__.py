"""The learned methods: `Unrolled`, `GraphNetwork`, and their weight files.

`earlier` only opens the first three generations of `Unrolled`.
"""
