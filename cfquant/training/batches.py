"""What a step is given, and the loaders that bring it."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from cfquant.evaluate.methods import parameters_of
from cfquant.evaluate.problems import Chunk, varies


class Batch(NamedTuple):
    """Problems of one size."""

    channel: Tensor  # (S, K, L, N), or bands (S, F, K, L, N): the true one
    budget: Tensor  # (S,); for validation, the budgets (B,) that every channel is tried at
    power: Tensor  # ()
    noise: Tensor  # () or (S,)
    seed: int  # for whatever else the step draws
    estimate: Tensor | None = None  # of the channel, to design from
    options: dict[str, Any] | None = None  # further keywords of `BCD.forward`
    weight: float = 1.0  # on its loss
    floor: float = 1.0  # bit/s/Hz under the log of a sum SE, so that no dead channel dominates

    @property
    def seen(self) -> Tensor:
        """The channel that a network is given."""
        return self.channel if self.estimate is None else self.estimate

    @property
    def keywords(self) -> dict[str, Any]:
        """All that a network may be given."""
        return {"power": self.power, "noise": self.noise, **(self.options or {})}

    def given_to(self, call: Callable[..., Any]) -> dict[str, Any]:
        """The keywords for a network. Only one that names a `history` gets that."""
        hidden = {"history"} - set(parameters_of(call))
        return {name: value for name, value in self.keywords.items() if name not in hidden}

    def chunk(self) -> Chunk:
        """The problems without their budgets."""
        return Chunk(self.channel, self.seen, self.keywords, np.arange(len(self.channel)))

    def split(self, size: int) -> Iterator["Batch"]:
        """Parts of a training batch, of at most this size."""
        for first in range(0, len(self.channel), size):
            rows = slice(first, first + size)
            own = {name: x[rows] if varies(name, x) else x for name, x in self.keywords.items()}
            levels = own.pop("power"), own.pop("noise")
            parts = self.channel[rows], self.budget[rows], *levels, self.seed, self.seen[rows], own
            yield Batch(*parts, self.weight, self.floor)


def endless(
    batch: Callable[[int], Batch], first: Callable[[], int], workers: int
) -> DataLoader[Batch]:
    """The batch of each number, from the one that `first` names when an epoch begins."""
    steps = _Steps(first, 2**31 - 1)  # `limit_train_batches` ends an epoch
    return DataLoader(_Batches(batch), batch_size=None, sampler=steps, num_workers=workers)


def single(batch: Batch) -> DataLoader[Batch]:
    """A loader that gives every rank this one batch."""
    batches: Any = [batch]
    return DataLoader(batches, batch_size=None, sampler=_Steps(int, 1))


@dataclasses.dataclass
class _Batches(Dataset[Batch]):
    batch: Callable[[int], Batch]

    def __getitem__(self, number: int) -> Batch:
        return self.batch(number)


@dataclasses.dataclass
class _Steps(DistributedSampler[int]):
    """Lightning shares out the indices of any other sampler, but here the ranks draw apart."""

    first: Callable[[], int]
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        first = self.first()
        yield from range(first, first + self.count)
