"""The record that every method returns."""

import dataclasses
import json
from typing import Any

from torch import Tensor
from torch.utils import _pytree


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    """A precoder and its bits, for K users, L APs and N antennas an AP.

    Attributes:
        precoder: (..., L, N, K) complex, before quantization, in √(unit of power).
        gain: (..., K), the last iteration's receive gains β, in 1/√(unit of power).
        eta: (..., L, K), the distortion that the design assumes; c_q where there are no bits.
        bits: (..., L, K) int64, bits for each real dimension, 0 to 12.
        objective: (..., iterations), what the design minimizes, after each iteration.
        power: (...), each AP's power limit; with `ap_power`, the highest of them.
        quantizer: "fixed" or "matched"; what `transmit` uses unless told otherwise.
        ap_power: (..., L), if the APs have limits of their own.
        variance: (..., L, K), if the "matched" quantizer is to keep these variances in place of
            the branches' mean squares, as after `error_feedback`. In the unit of power.

    A sample with bad input has NaN in the first three and in `objective`, and no bits.
    """

    precoder: Tensor
    gain: Tensor
    eta: Tensor
    bits: Tensor
    objective: Tensor
    power: Tensor
    quantizer: str = "fixed"
    ap_power: Tensor | None = None
    variance: Tensor | None = None


def _flatten(design: Design) -> tuple[list[Tensor], list[str]]:
    names = [name for name in _TENSORS if getattr(design, name) is not None]
    return [getattr(design, name) for name in names], [design.quantizer, *names]


def _flatten_with_keys(design: Design) -> tuple[list[tuple[Any, Tensor]], list[str]]:
    tensors, names = _flatten(design)
    return list(zip(map(_pytree.GetAttrKey, names[1:]), tensors, strict=True)), names


_TENSORS = tuple(field.name for field in dataclasses.fields(Design) if field.name != "quantizer")

# Lets `vmap`, `torch.export` and DistributedDataParallel find the tensors in a returned record.
_pytree.register_pytree_node(
    Design,
    _flatten,
    lambda tensors, names: Design(**dict(zip(names[1:], tensors, strict=True)), quantizer=names[0]),
    flatten_with_keys_fn=_flatten_with_keys,
    serialized_type_name="cfquant.Design",
    to_dumpable_context=json.dumps,
    from_dumpable_context=json.loads,
)
