"""The arithmetic of the shaped model's PyTorch text, in both precisions."""

import math
from typing import Any, TypeVar

import torch
from torch import Tensor

from cfquant.quantizer.shaped_tuning import TINY
from cfquant.support.tensors import real_dtype

Record = TypeVar("Record")

_TINY_IN_SINGLE = 1e-15  # the slope of a ratio holds one over its square


def padded(values: Tensor, times: float = 1) -> Tensor:
    """Values `times` a number, plus a tiny one, to go under a logarithm, a root or a bar."""
    return values + _tiny(values) if times == 1 else linear(values, times, _tiny(values))


def floored(values: Tensor) -> Tensor:
    """No less than that tiny number."""
    return bounded(values, _tiny(values), math.inf)


def within(factors: Tensor, most: float) -> Tensor:
    """Factors whose logarithm is held to ± `most`."""
    return bounded(factors, math.exp(-most), math.exp(most))


def linear(values: Tensor, slope: float, offset: float) -> Tensor:
    """slope·values + offset in one operator, since a GPU pays for each."""
    return torch.rsub(values, offset, alpha=-slope)


def bounded(values: Tensor, low: float, high: float) -> Tensor:
    """As `clamp`, whose backward pass takes five operators for this one's one."""
    return torch.nn.functional.hardtanh(values, low, high)


def in_precision(record: Record, dtype: torch.dtype) -> Record:
    """A named tuple in the precision of a complex dtype. Limits on bits stay exact."""
    held: Any = record

    def cast(name: str, part: Any) -> Any:
        if not isinstance(part, Tensor) or name in ("most_bits", "most_ap_bits"):
            return part
        if part.is_complex():
            return part.to(dtype)
        return part.to(real_dtype(dtype)) if part.is_floating_point() else part

    return type(held)(*[cast(*pair) for pair in zip(held._fields, held, strict=True)])


def _tiny(values: Tensor) -> float:
    return _TINY_IN_SINGLE if values.dtype in (torch.float32, torch.complex64) else TINY
