"""The band codec's encoder: a search over the branches and steps, around the solver's rounding.

Read `encoder` first. `allocation` chooses the steps, `moves` the branches, and `contents` counts.
"""
