"""Random streams that depend only on a seed, a split, a setup's number and a purpose."""

import enum

import numpy as np

from cfquant.problem.arguments import check_choice, check_count

# Each split has its own streams, so no choice of seeds makes two of them overlap.
SPLITS = ("test", "validation", "train")


class Purpose(enum.IntEnum):
    """New purposes go at the end, so that earlier draws stay as they are."""

    AP_PLACES, USER_PLACES, FADING, SHADOWING, PHASES, PILOT_NOISE, GROUPS = range(7)
    PATHS, DELAYS, AGEING, HEADINGS = range(7, 11)
    DRIFT, SERIES, SERIES_NOISE = range(11, 14)


def stream(seed: int, split: str, setup: int, purpose: Purpose) -> np.random.Generator:
    """The generator for these four."""
    key = (SPLITS.index(check_choice("split", split, SPLITS)), setup, int(purpose))
    return np.random.default_rng(
        np.random.SeedSequence(check_count("seed", seed, 0), spawn_key=key)
    )
