"""How a record of tensors describes itself, so that other code need not list its fields."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar, cast, get_type_hints

import torch
from torch import Tensor

from cfquant.support.tensors import real_dtype

Record = TypeVar("Record")


class Field(NamedTuple):
    """One tensor of a record.

    Attributes:
        axes: the names of the axes behind the sample axes.
        kind: "complex" and "real" have the channel's precision. A "level" is real and in double
            precision. "bits" are whole numbers, and a "mask" is true or false.
        sound: which entries are good, for an input. One that is not spoils its sample.
        differentiable: whether gradients pass.
    """

    axes: tuple[str, ...]
    kind: Literal["complex", "real", "level", "bits", "mask"] = "real"
    sound: Callable[[Tensor], Tensor] | None = torch.isfinite
    differentiable: bool = True

    def shape(self, sizes: dict[str, int]) -> tuple[int, ...]:
        """Without the sample axes."""
        return tuple([sizes[axis] for axis in self.axes])

    def dtype(self, pair: torch.dtype) -> torch.dtype:
        """For a channel of the complex dtype `pair`."""
        if self.kind == "complex":
            return pair
        if self.kind == "real":
            return real_dtype(pair)
        if self.kind == "level":
            return torch.float64
        return torch.int64 if self.kind == "bits" else torch.bool


def fields_of(record: Any) -> dict[str, Field]:
    """The table of a named tuple whose fields are `Annotated` with a `Field`."""
    hints = get_type_hints(record, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


def traceable(record: Record) -> Record:
    """Give a named tuple a `_replace` that `torch.compile` can follow in PyTorch 2.7 too."""
    names, make = cast(Any, record)._fields, cast(Any, record)

    def replace(self: Any, **changes: Any) -> Any:
        return make(**{**dict(zip(names, self, strict=True)), **changes})

    make._replace = replace
    return record


def present(record: Any) -> dict[str, Tensor]:
    """The tensors of a named tuple that are not None."""
    pairs = zip(type(record)._fields, record, strict=True)
    return {name: tensor for name, tensor in pairs if tensor is not None}
