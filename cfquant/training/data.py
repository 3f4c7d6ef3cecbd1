"""Channels to train on: fresh draws over a range of problems, or a user's file."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from cfquant.channels.scenario import Scenario
from cfquant.core.arguments import check_count
from cfquant.core.constants import USUAL_BITS
from cfquant.core.limits import check_network
from cfquant.core.powers import parse_power
from cfquant.files.channels import open_channels
from cfquant.files.reading import Reading

_MARGIN = 1.2  # training reaches this far past the budgets that validation uses
_SNR_SPREAD = 15.0  # dB each way, in varied batches


class Batch(NamedTuple):
    """Problems of one size."""

    channel: Tensor  # (S, K, L, N)
    budget: Tensor  # (S,); for validation, the budgets (B,) that every channel is tried at
    power: Tensor  # ()
    noise: Tensor  # () or (S,)
    seed: int  # for whatever else the step draws


class Channels(lightning.LightningDataModule):
    """Each batch depends only on the seed, the step and the rank.

    So ranks and workers never share a draw, and a resumed run goes on where it stopped.

    Args:
        scenario: the network that is drawn, and validated on.
        varied: the share of drawn batches with another size (K 4 to 32, L 4 to 64, N 1 to 8),
            area, and SNR (±15 dB).
        file: channels to use in place of the scenario.
        reading: how to read the file, with the options of `cfquant design`.
        power: for a file, each AP's limit, such as 2W.
        noise: for a file, the noise at each user, such as -92dBm.
        held_out: the share at the file's end that is used for validation only.
        budgets: the Btot values of validation. Training covers their range. The default is 0.5, 1,
            2, 4 and 8 bits a coefficient.
        batch_size: channels a step, on each rank.
        validation_size: the most channels to validate on.
        workers: DataLoader processes.
        seed: of all draws.
    """

    def __init__(
        self,
        scenario: Scenario = Scenario(),  # noqa: B008 (frozen)
        varied: float = 0.4,
        file: str | None = None,
        reading: Reading = Reading(),  # noqa: B008
        power: float | str | None = None,
        noise: float | str | None = None,
        held_out: float = 0.2,
        budgets: list[float] | None = None,
        batch_size: int = 256,
        validation_size: int = 512,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.scenario, self.varied, self.seed = scenario, varied, check_count("seed", seed, 0)
        self.batch_size = check_count("batch_size", batch_size)
        self.workers = check_count("workers", workers, 0)
        check_count("validation_size", validation_size)
        if not (0 <= varied <= 1 and 0 < held_out < 1):
            raise ValueError("varied must be from 0 to 1, and held_out strictly between them")
        if budgets is not None and not (budgets and all(0 < one < math.inf for one in budgets)):
            raise ValueError(f"budgets must be finite and above 0, got {budgets}")

        self.pool: Tensor | None = None
        if file is None:
            if power is not None or noise is not None or reading != Reading():
                raise ValueError("power, noise and reading go with a file, not with a scenario")
            if scenario.pilots is not None:
                raise ValueError("training cannot honour pilots; it designs from the true channel")
            check_network(scenario.users, scenario.aps, scenario.antennas)
            self.power, self.noise = scenario.power, scenario.noise
            self.validation = scenario.draw(validation_size, seed=seed, split="validation")[:, 0]
        else:
            if power is None or noise is None:
                raise ValueError(
                    "a file needs --data.power and --data.noise, such as 2W and -92dBm"
                )
            self.power, self.noise = (parse_power(str(level)).value for level in (power, noise))
            if scenario != Scenario():
                raise ValueError("give a file or a scenario, not both")
            if reading.estimate is not None:
                raise ValueError("training cannot honour an estimate; it designs from the channel")
            with open_channels(Path(os.path.expanduser(file)), reading) as opened:
                channels = opened.whole()
            # A file's neighbours are often alike, so a random split would flatter the result.
            kept = len(channels) - math.ceil(held_out * len(channels))
            if kept < 1:
                raise ValueError(f"{file} has {len(channels)} samples, too few to hold any out")
            stride = math.ceil((len(channels) - kept) / validation_size)
            self.pool, self.validation = channels[:kept], channels[kept::stride]
        self.coefficients = self.validation[0].numel()
        self.budgets = sorted(set(budgets or [bits * self.coefficients for bits in USUAL_BITS]))

    def batch(self, step: int, rank: int) -> Batch:
        """The training batch of this step and rank."""
        random = np.random.default_rng([self.seed, step, rank])
        noise = np.full(self.batch_size, self.noise)
        if self.pool is not None:
            channel = self.pool[random.integers(len(self.pool), size=self.batch_size)]
        else:
            scenario = self.scenario
            if random.random() < self.varied:
                scenario = _vary(scenario, random)
                noise *= 10 ** (random.uniform(-_SNR_SPREAD, _SNR_SPREAD, self.batch_size) / 10)
            setups = math.ceil(self.batch_size / 4)
            drawn = scenario.draw(setups, 4, seed=int(random.integers(2**63)), split="train")
            channel = drawn.flatten(0, 1)[: self.batch_size]
        span = math.log(self.budgets[0] / _MARGIN), math.log(self.budgets[-1] * _MARGIN)
        budget = (
            np.exp(random.uniform(*span, self.batch_size)) * channel[0].numel() / self.coefficients
        )
        levels = (torch.tensor(x, dtype=torch.float64) for x in (budget, self.power, noise))
        return Batch(channel, next(levels), next(levels), next(levels), int(random.integers(2**63)))

    def train_dataloader(self) -> DataLoader[Batch]:
        """Batches from the trainer's current step on."""
        trainer = self.trainer
        assert trainer is not None
        return DataLoader(
            _Batches(self, trainer.global_rank),
            batch_size=None,
            sampler=_Steps(lambda: trainer.global_step),
            num_workers=self.workers,
        )

    def val_dataloader(self) -> DataLoader[Batch]:
        """One batch with this rank's share of the held-out channels, which may be none."""
        assert self.trainer is not None
        share = self.validation[self.trainer.global_rank :: self.trainer.world_size]
        budgets, power, noise = (
            torch.tensor(x, dtype=torch.float64) for x in (self.budgets, self.power, self.noise)
        )
        batches: Any = [Batch(share, budgets, power, noise, 0)]
        return DataLoader(batches, batch_size=None)


@dataclasses.dataclass
class _Batches(Dataset[Batch]):
    source: Channels
    rank: int

    def __getitem__(self, step: int) -> Batch:
        return self.source.batch(step, self.rank)


@dataclasses.dataclass
class _Steps:
    first: Callable[[], int]

    def __len__(self) -> int:
        return 2**31 - 1  # `limit_train_batches` ends an epoch

    def __iter__(self) -> Iterator[int]:
        yield from range(self.first(), 2**63)


def _vary(scenario: Scenario, random: np.random.Generator) -> Scenario:
    while True:
        users, antennas = (
            int(random.choice([4, 8, 12, 16, 24, 32])),
            int(random.choice([1, 2, 2, 3, 4, 4, 6, 8])),
        )
        aps = round(4 * 16 ** random.random())
        if aps * antennas >= users and users * aps * antennas <= 8192:
            side = scenario.side * 2 ** random.uniform(-1, 1)
            return dataclasses.replace(scenario, users=users, aps=aps, antennas=antennas, side=side)
