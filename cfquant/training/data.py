"""Channels to train on: fresh draws over a range of problems, or a user's file."""

import copy
import dataclasses
import functools
import math
import os
import warnings
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from cfquant.channels.clusters import user_centric_mask
from cfquant.channels.oscillators import drifted
from cfquant.channels.samples import Samples, draw_samples, from_series
from cfquant.channels.scenario import Scenario
from cfquant.evaluate.problems import checked_counts, chunk_size
from cfquant.files import side_arrays
from cfquant.files.api import read_channels
from cfquant.files.reading import Reading
from cfquant.problem.arguments import as_tensor, check_count
from cfquant.problem.constants import MAX_BITS, USUAL_BITS
from cfquant.problem.powers import parse_power
from cfquant.problem.size_limits import check_band, check_network
from cfquant.problem.utility import Utility
from cfquant.support.fields import present
from cfquant.training import batches, variation
from cfquant.training.batches import Batch

_MARGIN = 1.2  # training reaches this far past the budgets that validation uses
_LOW_FLOOR = 0.01  # bit/s/Hz, so that problems with a low SE count as much as the others


class Channels(lightning.LightningDataModule):
    """Each batch depends only on the seed, its number in the run and the rank.

    So ranks and workers never share a draw, and a resumed run goes on where it stopped.

    Args:
        scenario: the network that is drawn, and validated on. If it has pilots, networks design
            from estimates and their `error_cov`, and are judged on the true channel. Its
            `phase_error` is drawn for the true channel, also that of a file.
        varied: the share of drawn batches with another size (K 4 to 32, L 4 to 64, N 1 to 8),
            area, and SNR (±15 dB). The size stays if a mask or caps are given for each AP.
        file: channels to use in place of the scenario.
        reading: how to read the file, with the options of `cfquant design`. Networks design
            from its `estimate`, if it names one.
        power: for a file, each AP's limit, such as 2W.
        noise: for a file, the noise at each user, such as -92dBm.
        held_out: the share at the file's end that is used for validation only.
        budgets: the Btot values of validation. Training covers their range. The default is 0.5, 1,
            2, 4 and 8 bits a coefficient.
        batch_size: channels a step, on each rank. Evolution wants 64 or more, or more `pairs`.
        validation_size: the most channels to validate on.
        workers: DataLoader processes.
        seed: of the training draws and the nudges. The validation set is always the same.
        ap_budget: a cap on N·Σ bits for each AP's link: one number, or (L,).
        mask: (L, K), not 0 where an AP may serve a user; or FILE or FILE:NAME that holds it.
        cluster: lets only this many APs serve each user: its strongest, of those the mask allows.
        bundle: the subcarriers that share a precoder. A drawn sample is then one such bundle, and
            a file's is a band. Budgets are each bundle's.
        streams: for each user. A user's antennas are the scenario's `user_antennas`, or the
            reading's.
        wide: beside `varied`, the share of drawn batches from anywhere: K, L and N from 1 to 64,
            0.2 to 10 bits a coefficient, and SNRs from −15 to 90 dB.
        wide_weight: a factor on the loss of those, whose gradients are several times noisier.
        estimated: the share of drawn batches, of any kind, that get pilots of their own.
        history: how many past measurements come with each channel. They are the scenario's `lag`
            apart, or steps of a file's axis `time`. Networks design from `predict`'s estimate and
            `error_cov`, and one whose `forward` names `history` gets that too.
        optioned: the share of drawn batches that get one or two options of `BCD` at random: caps,
            masks, priorities, bundles, phase errors, estimates, users' antennas, or a high SNR.
        known_gain: as for `BCD`, where there are estimates or phase errors. The SE that is climbed
            and reported always takes users to know their gain.
        diverse: the share of drawn batches from networks of every kind, for weights that must serve
            anywhere: cell-free ones, one station, APs with one antenna, and more users than
            antennas. They have up to 32 users, 0.22 to 8.5 bits a coefficient, and SNRs within
            30 dB of the scenario's or anywhere from −15 to 90 dB. A larger network gets a smaller
            batch, so that steps take about as long. `varied` and `wide` are shares of the rest.
        max_rate: as for `BCD.forward`, in bit/s/Hz. With any of these three, the network must be of
            the shaped model, and is trained and chosen by the utility that they state.
        min_rate: likewise.
        bit_price: likewise, in bit/s/Hz for a unit of Btot.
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
        batch_size: int = 16,
        validation_size: int = 512,
        workers: int = 0,
        seed: int = 0,
        *,
        ap_budget: float | list[float] | None = None,
        mask: Any = None,
        cluster: int | None = None,
        bundle: int | None = None,
        streams: int | None = None,
        wide: float = 0.0,
        wide_weight: float = 1.0,
        estimated: float = 0.0,
        history: int | None = None,
        optioned: float = 0.0,
        known_gain: bool = True,
        diverse: float = 0.0,
        max_rate: float | None = None,
        min_rate: float | None = None,
        bit_price: float | None = None,
    ) -> None:
        super().__init__()
        self.scenario, self.varied, self.seed = scenario, varied, check_count("seed", seed, 0)
        self.batch_size = check_count("batch_size", batch_size)
        self.workers = check_count("workers", workers, 0)
        check_count("validation_size", validation_size)
        if not (0 <= varied <= 1 and 0 < held_out < 1):
            raise ValueError("varied must be from 0 to 1, and held_out strictly between them")
        if not (0 <= wide <= 1 - varied and 0 <= estimated <= 1):
            raise ValueError("wide must be from 0 to 1 − varied, and estimated from 0 to 1")
        if not 0 < wide_weight < math.inf:
            raise ValueError(f"wide_weight must be finite and above 0, got {wide_weight}")
        self.wide, self.wide_weight, self.estimated = wide, wide_weight, estimated
        if budgets is not None and not (budgets and all(0 < one < math.inf for one in budgets)):
            raise ValueError(f"budgets must be finite and above 0, got {budgets}")

        self.bundle = None if bundle is None else check_count("bundle", bundle)
        if not 0 <= optioned <= 1:
            raise ValueError(f"optioned is a share, from 0 to 1, got {optioned}")
        if optioned and any(
            x is not None for x in (file, history, ap_budget, mask, cluster, bundle)
        ):
            raise ValueError("optioned draws options of its own, for a scenario that has none")
        if not 0 <= diverse <= 1:
            raise ValueError(f"diverse is a share, from 0 to 1, got {diverse}")
        if diverse and (file is not None or mask is not None or np.ndim(ap_budget or 0)):
            raise ValueError(
                "diverse draws other sizes, so it takes no file, mask or cap for each AP"
            )
        self.optioned, self.known_gain = optioned, known_gain
        self.diverse, self._is_diverse = diverse, False
        self.utility = present(Utility(max_rate, min_rate, bit_price))
        self.history = None if history is None else check_count("history", history)
        if history and estimated:
            raise ValueError("estimated draws pilots that users share, which a history cannot have")
        self.pool: Samples | None = None
        if file is None:
            if power is not None or noise is not None or reading != Reading():
                raise ValueError("power, noise and reading go with a file, not with a scenario")
            check_network(*scenario.shape)
            check_band(bundle or 1, *scenario.shape)
            self.power, self.noise = scenario.power, scenario.noise
            self._held_out = self._drawn(scenario, validation_size, 1, 0, "validation")
        else:
            if power is None or noise is None:
                raise ValueError(
                    "a file needs --data.power and --data.noise, such as 2W and -92dBm"
                )
            self.power, self.noise = (parse_power(str(level)).value for level in (power, noise))
            if scenario != Scenario(phase_error=scenario.phase_error):
                raise ValueError("give a file or a scenario, not both")
            self.pool, self._held_out = _from_file(
                file, reading, bool(bundle), history, held_out, validation_size
            )
        self.validation = self._held_out["channel"]
        rows, aps, _ = self.validation.shape[-3:]
        self._user_antennas = reading.user_antennas or scenario.user_antennas
        self.counts = checked_counts(self.validation.shape, bundle, self._user_antennas, streams)
        self.coefficients = self._coefficients(self.validation)
        self.budgets = sorted(set(budgets or [bits * self.coefficients for bits in USUAL_BITS]))
        if self.budgets[-1] <= MAX_BITS < self.coefficients / 8:
            warnings.warn(
                f"budgets are totals: one bit a coefficient is {self.coefficients} here",
                stacklevel=2,
            )
        self.ap_budget = None if ap_budget is None else _caps(ap_budget, aps)
        self.mask = None if mask is None else _mask(mask, aps, rows // self._user_antennas)
        self.cluster = None if cluster is None else check_count("cluster", cluster)

    def batch(self, number: int, rank: int) -> Batch:
        """The training batch of this number and rank."""
        random = np.random.default_rng([self.seed, number, rank])
        is_diverse = bool(self.diverse) and random.random() < self.diverse
        has_options = bool(self.optioned) and random.random() < self.optioned
        source = self._elsewhere(random, has_options) if is_diverse else self
        return source._with_options(random) if has_options else source._usual(random)

    def _elsewhere(self, random: np.random.Generator, has_options: bool) -> "Channels":
        own = copy.copy(self)
        own.scenario, own._is_diverse = variation.diverse(self.scenario, random, has_options), True
        share = variation.work(*self.scenario.shape) / variation.work(*own.scenario.shape)
        own.batch_size = max(round(self.batch_size * min(share, 3)), 1)
        return own

    def _with_options(self, random: np.random.Generator) -> Batch:
        drawn, own = variation.with_options(self.scenario, random), copy.copy(self)
        own.scenario, own.bundle, own.cluster = drawn.scenario, drawn.bundle, drawn.cluster
        own._user_antennas, own.wide, own.estimated = drawn.scenario.user_antennas, 0.0, 0.0
        shape = (drawn.bundle or 1, *drawn.scenario.shape)
        own.counts = checked_counts(shape, drawn.bundle, own._user_antennas, drawn.streams)
        own.noise = self.noise / 10 ** (drawn.boost / 10)
        if drawn.known_gain is not None:
            own.known_gain = drawn.known_gain or drawn.scenario.phase_error > 0
        own.batch_size = math.ceil(self.batch_size / drawn.cost)
        batch, more = own._usual(random), dict[str, Any]()
        count, (rows, aps, _) = len(batch.channel), batch.channel.shape[-3:]
        if drawn.cap:
            more["ap_budget"] = (drawn.cap * batch.budget / aps).unsqueeze(-1).expand(-1, aps)
        if drawn.unequal:
            priority = torch.tensor(4 ** random.random((count, rows // own._user_antennas)))
            total = priority.mean if self.utility else priority.sum  # or a price would mean more
            more["priority"] = priority / total(-1, keepdim=True)
        return batch._replace(options=(batch.options or {}) | more, weight=drawn.cost**-0.5)

    def _usual(self, random: np.random.Generator) -> Batch:
        noise, weight = np.full(self.batch_size, self.noise), 1.0
        span = math.log(self.budgets[0] / _MARGIN), math.log(self.budgets[-1] * _MARGIN)
        bits = None  # a coefficient, if the budgets are not those of the validation
        if self.pool is not None:
            rows: Any = random.integers(len(self.pool["channel"]), size=self.batch_size)
            samples = _rows(self.pool, rows)
        elif self._is_diverse:
            samples = self._training_draw(self.scenario, self.batch_size, random)
            noise = variation.diverse_noises(samples["channel"], self.power, self.noise, random)
            bits = variation.DIVERSE_BITS
        elif (kind := random.random()) < 1 - self.wide:
            scenario = self.scenario
            if kind < self.varied:
                scenario = self._sized(variation.nearby(scenario, random))
                spread = variation.SNR_SPREAD
                noise *= 10 ** (random.uniform(-spread, spread, self.batch_size) / 10)
            samples = self._training_draw(scenario, self.batch_size, random)
        else:
            scenario = self._sized(variation.anywhere(self.scenario, random))
            # A larger network gets a smaller batch, so that all steps take about as long.
            count = self.batch_size * math.prod(self.scenario.shape) // math.prod(scenario.shape)
            samples = self._training_draw(scenario, min(max(count, 4), self.batch_size), random)
            noise = variation.wide_noises(samples["channel"], self.power, random)
            bits, weight = variation.WIDE_BITS, self.wide_weight
        if bits:
            span = math.log(bits[0] * self.coefficients), math.log(bits[1] * self.coefficients)
        size = self._coefficients(samples["channel"])
        budget = np.exp(random.uniform(*span, len(noise))) * size / self.coefficients
        batch = self._batch(samples, budget, noise, int(random.integers(2**63)))
        return batch._replace(weight=weight, floor=_LOW_FLOOR if self.diverse else batch.floor)

    def train_dataloader(self) -> DataLoader[Batch]:
        """Batches from the trainer's next one on, or without a trainer from the first."""
        trainer, alone = self.trainer, copy.copy(self)
        alone.trainer = None  # a spawned worker is sent a pickle, which a trainer does not allow
        batch = functools.partial(alone.batch, rank=trainer.global_rank if trainer else 0)

        def first() -> int:  # not the step, which may accumulate several batches
            counts: Any = trainer and trainer.fit_loop.epoch_loop.batch_progress.total
            return counts.processed if counts else 0

        return batches.endless(batch, first, self.workers)

    def val_dataloader(self) -> DataLoader[Batch]:
        """One batch with all held-out channels, of which each rank then solves its share."""
        samples = self._held_out | {"channel": self.validation}
        return batches.single(self._batch(samples, self.budgets, self.noise, 0))

    def _sized(self, other: Scenario) -> Scenario:
        """A mask or caps for each AP hold for one size alone."""
        sized = any(x is not None and x.ndim for x in (self.mask, self.ap_budget))
        return dataclasses.replace(self.scenario, side=other.side) if sized else other

    def _training_draw(
        self, scenario: Scenario, count: int, random: np.random.Generator
    ) -> Samples:
        if self.estimated and random.random() < self.estimated:
            scenario = variation.with_pilots(scenario, random)
        seed, each = int(random.integers(2**63)), 1 if self.diverse else 4
        drawn = self._drawn(scenario, math.ceil(count / each), each, seed, "train")
        return _rows(drawn, slice(count))

    def _drawn(self, scenario: Scenario, setups: int, each: int, seed: int, split: str) -> Samples:
        return draw_samples(
            scenario, setups, each, self.bundle, self.history, seed=seed, split=split
        )

    def _coefficients(self, channel: Tensor) -> int:
        """Of one precoder."""
        return math.prod(channel.shape[-3:]) // self._user_antennas * self.counts.get("streams", 1)

    def _batch(self, samples: Samples, budget: Any, noise: Any, seed: int) -> Batch:
        options: dict[str, Any] = {**samples, **self.counts, **self.utility}
        channel, estimate = options.pop("channel"), options.pop("estimate", None)
        if self.ap_budget is not None:  # a link of another size keeps its bits a coefficient
            link, usual = (x.shape[-3] * x.shape[-1] for x in (channel, self.validation))
            options["ap_budget"] = self.ap_budget * (link / usual)
        if self.mask is not None:
            options["mask"] = self.mask
        if self.cluster is not None:
            known = channel if estimate is None else estimate
            gains = known.abs().double().square().sum(-1)
            gains = gains.sum(1) if self.bundle else gains
            gains = gains.unflatten(1, (-1, self._user_antennas)).sum(2)
            options["mask"] = user_centric_mask(gains, self.cluster, mask=self.mask)
        if degrees := self.scenario.phase_error:
            estimate, options["phase_error"] = channel if estimate is None else estimate, degrees
            split = "train" if seed else "validation"
            channel = drifted(channel, degrees, range(len(channel)), seed, split)
        if self.history or (not self.known_gain and options.keys() & {"error_cov", "phase_error"}):
            options["known_gain"] = self.known_gain
        levels = (torch.tensor(x, dtype=torch.float64) for x in (budget, self.power, noise))
        return Batch(channel, next(levels), next(levels), next(levels), seed, estimate, options)


def _from_file(
    file: str, reading: Reading, bands: bool, history: int | None, held_out: float, most: int
) -> tuple[Samples, Samples]:
    """Those to train on, and those held out."""
    data = read_channels(
        file, bands=bands, series=history + 1 if history else False, **vars(reading)
    )
    samples = {"channel": data.channel}
    if history:
        size = chunk_size(data.channel.shape[2:])
        measured = data.channel if data.estimate is None else data.estimate
        parts = list(map(from_series, data.channel.split(size), measured.split(size)))
        samples = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    elif data.estimate is not None:
        samples["estimate"] = data.estimate
    # A file's neighbours are often alike, so a random split would flatter the result.
    count = len(samples["channel"])
    if (kept := count - math.ceil(held_out * count)) < 1:
        raise ValueError(f"{file} has {count} samples, too few to hold any out")
    stride = math.ceil((count - kept) / most)
    return _rows(samples, slice(kept)), _rows(samples, slice(kept, None, stride))


def _rows(samples: Samples, rows: Any) -> Samples:
    return {name: values[rows] for name, values in samples.items()}


def _caps(ap_budget: object, aps: int) -> Tensor:
    caps = as_tensor("ap_budget", ap_budget).double()
    if caps.shape not in ((), (aps,)) or not (caps >= 0).all():
        raise ValueError(f"ap_budget must be one number of at least 0, or {aps}; got {ap_budget}")
    return caps


def _mask(mask: object, aps: int, users: int) -> Tensor:
    if isinstance(mask, str | os.PathLike):
        with side_arrays.find("mask", os.fspath(mask), None) as array:
            mask = array.whole()
    allowed = as_tensor("mask", mask)
    if allowed.shape != (aps, users) or not allowed.isfinite().all():
        raise ValueError(
            f"mask must be finite, with shape (APs, users) = {(aps, users)}; "
            f"got shape {tuple(allowed.shape)}"
        )
    return allowed != 0
