"""The band encoder's rounds. It maximizes utility − price·length − Σ λ·power.

It first *settles* the APs' steps, and rounds every stream afresh each time. It then *polishes*
with the steps fixed, and keeps the moves that gain. The result is the best state within the limits.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.fronthaul.bands.problem import Bands
from cfquant.fronthaul.bands.sharing import LinkLimits
from cfquant.fronthaul.codec import costs
from cfquant.fronthaul.codec.band import allocation
from cfquant.fronthaul.codec.band.contents import new_contents, write
from cfquant.fronthaul.codec.band.rounds import Rounds
from cfquant.problem.antenna_limits import overload
from cfquant.support.tensors import abs2

# These were tuned on validation draws. None is part of the format.
_SETTLING, _NARROWING = 12, 0.7  # rounds; and the share of them in which the bytes fall
_FIRST_RATE = 4.0  # bits for each real number, from which they fall
_SLACK = 16  # bits of each link's cap that settling leaves to the moves
_WORTHLESS = 3.0  # a branch's worth, over the price and its antennas
_STRICT_FROM = 0.65  # the share of polishing after which the limits are hard
_PRICE_GAIN, _PUSH = (
    2.0,
    0.07,
)  # of the log price: in the share by which a limit is missed; and then
_LEEWAY = 0.1  # the share by which a move may overrun the budget until then
_MOST_CREDIT = 0.05  # the share of the budget that counts in a trial, if it is unspent
_MOST_EXTRA_ROUNDS = 30


class Attempt(NamedTuple):
    """How an encoder goes about its samples."""

    bundle: int
    polishing: int  # rounds
    precise: bool  # whether it works in double precision
    thinning: float = 1.0  # a factor on the bits that a branch must get if it is to be sent
    ramp: int = 0  # the least


class BandEncoder(Rounds):
    """The packets of S bands as they improve, within finite `limits` in bytes."""

    def __init__(self, problem: Bands, limits: LinkLimits, attempt: Attempt) -> None:
        super().__init__(problem, attempt.bundle, attempt.precise, limits.each > 0)
        samples, _, aps, antennas, _ = self.precoder.shape
        self._attempt, self._bytes = attempt, np.c_[limits.each, limits.total]
        self._best, self.best_value = new_contents(*self.precoder.shape), np.full(samples, -np.inf)
        self._price, self._error_costs = np.zeros((samples, aps)), np.ones((samples, aps, antennas))
        self._unforeseen = np.full((samples, aps), costs.FIRST_UNFORESEEN)

    def settle(self, effort: float) -> None:
        """Find the precoder's shape, the branches, each AP's λ and its steps."""
        rounds, contents = max(round(_SETTLING * min(effort, 4)), 4), self.contents
        # Were every link to fill its cap now, one with few branches would take so fine a step
        # that it could never add another.
        each = 8 * self._bytes[:, :-1]
        usable = np.maximum(each - _SLACK, each / 2).sum(-1)
        bits = LinkLimits(np.minimum(8 * self._bytes[:, -1], usable), each)
        start = 2 * _FIRST_RATE * self.precoder[0, :, 0].numel()
        for done in range(rounds):
            self.settle_power()
            limits = bits.eased(start, min(done / (_NARROWING * (rounds - 1)), 1.0))
            if done:
                self._prune(limits)
            self._choose_steps(limits, priced=done > 0)
            error_costs = self.run(self._price, self._bytes, np.ones(len(self._bytes), bool), True)
            self._error_costs = np.where(error_costs > 0, error_costs, self._error_costs)
            sent = (contents.classes > 0).sum((1, 3))
            missed = 8 * contents.length - allocation.predicted_bits(self._powers(), self.steps())
            change = missed / np.maximum(sent, 1) - self._unforeseen
            written = 8 * contents.length < costs.IMPOSSIBLE  # no other length says anything
            self._unforeseen += costs.LEARNING * change * (written & (sent > 0))
            if self._attempt.polishing:
                self._keep_if_best()

    def polish(self) -> None:
        """Keep the moves that gain, and in the end only those that keep to the limits."""
        rounds, active = self._attempt.polishing, np.ones(len(self._bytes), bool)
        for done in range(rounds + _MOST_EXTRA_ROUNDS):
            extra, spare = max(done - rounds + 1, 0), self._spare()
            if extra:  # a sample that is done stays so, and no result depends on the others
                unspent = (spare[:, -1] > 0.01 * extra * self._bytes[:, -1]) & (extra < 6)
                if not (active := active & ((spare < 0).any(-1) | unspent)).any():
                    break
            strict = done + 0.5 > _STRICT_FROM * rounds
            self.polish_power(strict)
            self._move_prices(_PUSH * strict * (1 + extra))
            limits = self._bytes.copy()
            limits[:, -1] *= 1 if strict else 1 + _LEEWAY
            self.run(self._price, limits, active, False, strict)
            if strict and (extra or (rounds - 1 - done) % 4 == 0):
                self._keep_if_best()
        if (self._spare() < 0).any():
            self._drop_weakest()
            self._keep_if_best()

    def expected_value(self) -> Tensor:
        """The objective (S,) that can be expected once the limits are met."""
        unspent = 8 * np.minimum(self._spare()[:, -1], _MOST_CREDIT * self._bytes[:, -1])
        rate = torch.from_numpy(self._price.min(-1) * unspent / self.precoder.shape[1])
        rates = self.rates(self.at_full_power(self.state.iterate.precoder))
        return self.slopes.value(rates) + rate * self.slopes.scale(rates)

    def packets(self, s: int) -> list[bytes]:
        """Those of a sample's best state."""
        found, out = [], np.zeros(self._best.length[s].max() + 16, np.uint8)
        for l, length in enumerate(self._best.length[s]):
            if length:
                write(out, self._best, s, l, self.costs.tables)
            found.append(out[:length].tobytes())
        return found

    def _keep_if_best(self) -> None:
        """Note the packets that fit, if they are the best so far as the APs would radiate them."""
        if (within := (self._spare() >= 0).all(-1)).any():
            precoder = self.state.iterate.precoder
            values = self.value(precoder * overload(precoder, None).rsqrt()).numpy()
            better = within & (values > self.best_value)
            self.best_value[better] = values[better]
            for kept, present in zip(self._best, self.contents, strict=True):
                kept[better] = present[better]

    def _prune(self, limits: LinkLimits) -> None:
        """Drop each stream's weakest branch if it does not pay, and all that do not fit."""
        sent, antennas = self.contents.classes > 0, self.precoder.shape[-2]
        prized = self.slopes.with_lifelines(
            *map(torch.from_numpy, (self.search.worth, sent))
        ).numpy()
        worth = np.where(sent, prized / (self._price[:, None, :, None] + 1e-100), np.inf)
        weakest = (worth == worth.min(2, keepdims=True)) & (sent.sum(2, keepdims=True) > 1)
        sent &= ~(weakest & (worth < _WORTHLESS * antennas))
        each = self._attempt.thinning * (costs.LEAST_BITS[0] + costs.LEAST_BITS[1] * antennas)
        self.keep_only(allocation.affordable(sent, prized, each, limits))

    def _choose_steps(self, limits: LinkLimits, priced: bool) -> None:
        contents, tables = self.contents, self.costs.tables
        branches = (contents.classes > 0).sum((1, 3))
        ramps = allocation.choose_ramps(self._error_costs, branches, tables)
        contents.ramp[:] = np.maximum(ramps, self._attempt.ramp)
        wanted, price = allocation.choose_exponents(
            self._powers(),
            self._error_costs,
            contents.ramp,
            self._unforeseen * branches,
            limits,
            tables,
        )
        change = (wanted - contents.exponent) * branches.any(-1, keepdims=True)
        held = change.clip(-2 * costs.MOST_COARSER, 2 * costs.MOST_FINER)
        contents.exponent[:] += held if priced else change
        # Pivots from before any rounding was heard can ask for more than all the bits are worth.
        coefficients = self._error_costs.shape[-1] * np.maximum(branches.sum(-1), 1)
        highest = (costs.MOST_PRICE * self.total_slope / coefficients)[:, None]
        self._price = price * np.minimum(highest / price.min(-1, keepdims=True), 1) * priced

    def _move_prices(self, push: float) -> None:
        """Each price follows whichever is tighter: the budget, or its own link's cap."""
        missed = -self._spare() / np.maximum(self._bytes, 1)
        factors = np.exp((_PRICE_GAIN * missed).clip(-0.3, 0.3) + push * np.sign(missed))
        common = self._price.min(-1, keepdims=True) * factors[:, -1:]
        capped = self._bytes[:, :-1] < self._bytes[:, -1:]
        self._price = np.maximum(common, self._price * factors[:, :-1] * capped)

    def _drop_weakest(self) -> None:
        """The last resort that guarantees the limits."""
        while (over := self._spare() < 0).any():
            sent = self.contents.classes > 0
            for s in np.flatnonzero(over.any(-1)):
                may = sent[s] & (over[s, :-1, None] | ~over[s, :-1].any())
                b, l, k = np.argwhere(may)[np.argmin(self.search.worth[s][may])]
                sent[s, b, l, k] = self.search.precoder[s, b, l, :, k] = 0
            self.keep_only(sent)

    def _spare(self) -> np.ndarray:
        """The bytes (S, L + 1) that each packet, and then all together, may still take."""
        return self._bytes - np.c_[self.contents.length, self.contents.length.sum(-1)]

    def _powers(self) -> np.ndarray:
        return abs2(self.state.iterate.precoder).sum(-2).numpy() * (self.contents.classes > 0)
