"""The formats for a whole band, called as `compare` calls any method.

`bundle` is that of the problem, and `own_bundle` one that the method was named with.
"""

import functools
from typing import Any

from torch import Tensor

from cfquant.fronthaul import oran
from cfquant.fronthaul.codec.band import compress_band


def practice(
    band: Tensor,
    *,
    width: int,
    per_prb: int,
    own_bundle: int | None,
    bundle: int | None = None,
    **problem: Any,
) -> oran.Weights:
    """The yardstick keeps its bundles of two blocks, whatever the other methods use."""
    size = own_bundle or 2 * per_prb
    return oran.practice(band, bundle=size, width=width, per_prb=per_prb, **problem)


def searched(
    band: Tensor,
    budget_bytes: float | None = None,
    *,
    width: int | None,
    objective: str,
    own_bundle: int | None,
    bundle: int | None = None,
    **problem: Any,
) -> oran.Weights:
    """Our design, with the rounding errors steered away from the users."""
    problem |= {"bundle": own_bundle or bundle, "width": width, "objective": objective}
    return oran.design(band, budget_bytes=budget_bytes, **problem)


rounded = functools.partial(searched, rounding="nearest")


def band_codec(
    band: Tensor, budget_bytes: float, *, objective: str, bundle: int | None = None, **problem: Any
) -> list[Any]:
    """Its encoder chooses the bundles, whatever the other methods use."""
    return compress_band(band, budget_bytes, objective=objective, **problem)
