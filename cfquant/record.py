"""The record that every method returns."""

import dataclasses
import json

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
        objective: (..., iterations), what the design minimizes (the sum MSE) after each iteration.
        power: (...), each AP's power limit.
        quantizer: "fixed" or "matched"; what `transmit` uses unless told otherwise.

    A sample with bad input has NaN in the first three and in `objective`, and no bits.
    """

    precoder: Tensor
    gain: Tensor
    eta: Tensor
    bits: Tensor
    objective: Tensor
    power: Tensor
    quantizer: str = "fixed"


_TENSORS = tuple(field.name for field in dataclasses.fields(Design) if field.name != "quantizer")

# Lets `vmap`, `torch.export` and DistributedDataParallel find the tensors in a returned record.
_pytree.register_pytree_node(
    Design,
    lambda design: ([getattr(design, name) for name in _TENSORS], [design.quantizer, *_TENSORS]),
    lambda tensors, names: Design(**dict(zip(names[1:], tensors, strict=True)), quantizer=names[0]),
    flatten_with_keys_fn=lambda design: (
        [(_pytree.GetAttrKey(name), getattr(design, name)) for name in _TENSORS],
        [design.quantizer, *_TENSORS],
    ),
    serialized_type_name="cfquant.Design",
    to_dumpable_context=json.dumps,
    from_dumpable_context=json.loads,
)
