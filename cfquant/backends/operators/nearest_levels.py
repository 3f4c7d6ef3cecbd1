"""Rounding as an operator, so that tracers neither follow nor fake the quantizer's tables."""

from typing import Any

import torch
from torch import Tensor

from cfquant.quantizer.rounding import nearest_outputs
from cfquant.support.dispatch import in_front


# Exported programs hold this name.
@torch.library.custom_op("cfquant::_round_to_levels", mutates_args=())
def round_to_levels(values: Tensor, bits: Tensor, levels: str = "") -> tuple[Tensor, Tensor]:
    """See `nearest_outputs`."""
    return nearest_outputs(values, bits, levels)


@round_to_levels.register_fake
def _shapes(values: Tensor, bits: Tensor, levels: str = "") -> tuple[Tensor, Tensor]:
    return values.new_empty(values.shape), values.new_empty(values.shape, dtype=torch.bool)


@round_to_levels.register_vmap
def _vmap(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> Any:
    moved = (in_front(*pair, info.batch_size) for pair in zip(arguments[:2], axes, strict=False))
    return round_to_levels(*moved, *arguments[2:]), (0, 0)
