"""A user's own figure of merit: `function(se, design)`, with one value for each sample."""

import dataclasses
from collections.abc import Callable
from typing import Any

from torch import Tensor

from cfquant.problem.arguments import as_tensor
from cfquant.record import Design

Score = Callable[[Tensor, Any], Any]


def scored(who: str, function: Score, se: Tensor, design: Design | None) -> Tensor:
    """The function's checked values (S,), for the users' SE (S, K). `who` names it in errors."""
    if design is not None:  # real in every mode, as it must be to carry a slope in training
        design = dataclasses.replace(design, bits=design.bits.to(se.dtype))
    try:
        result = function(se.clone(), design)
    except Exception as error:  # the user's code may raise anything
        error.add_note(f"This happened in {who}" + ", which got design=None." * (design is None))
        raise
    values = as_tensor(f"the result of {who}", result, se.device)
    if values.shape != se.shape[:-1] or values.is_complex():
        raise ValueError(
            f"{who} must return one real value for each sample, of shape {tuple(se.shape[:-1])}; "
            f"it returned {values.dtype} of shape {tuple(values.shape)}"
        )
    if (~values.isfinite() & se.isfinite().all(-1)).any():
        raise ValueError(f"{who} returned NaN or infinity for a finite SE, which may be 0")
    return values.double()
