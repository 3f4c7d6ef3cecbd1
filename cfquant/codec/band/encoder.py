"""The band encoder's passes. It maximizes utility − price·length − Σ λ·power."""

import numpy as np
import torch
from torch import Tensor

from cfquant.codec import costs, model
from cfquant.codec.band import allocation, packets, writing
from cfquant.codec.band.allocation import Limits
from cfquant.codec.band.descent import Descent
from cfquant.codec.band.moves import Grid, round_branches
from cfquant.core.tensors import abs2, per_sample

# These were tuned on validation draws. None is part of the format.
_SETTLING, _POLISHING, _STRICT = 12, 6, 4  # passes
_MOVES = (2, 6)  # for each stream and pass: the most at one bit a real number, falling as 1/bits
_NARROWING = 0.7  # the share of settling in which the bytes fall to their limit
_FIRST_RATE = 4.0  # bits for each real number, from which they fall
_WORTHLESS = 3.0  # a branch's saliency, over the price and its antennas
_LOAD, _POLISHING_GAIN = 0.92, 0.5
_PRICE_GAIN = 4.0  # of the log price, in the share by which a limit is missed
_LEEWAY = 0.1  # the share by which a move may overrun a limit, until they are strict
_MOST_CREDIT = 0.05  # the share of the budget that counts in a trial, if it is unspent
_UNSPENT = 0.01  # the share of the budget that is worth up to three more passes
_MOST_EXTRA_PASSES = 12


class Encoder:
    """The packets of S bands, as they improve.

    Args:
        descent: holds the bands and their precoder.
        budget: (S,) bytes, finite.
        caps: (S, L) bytes, at most the budget.
        thinning: a factor on the bits that a branch must get if it is to be sent.
        ramp: the least.
    """

    def __init__(
        self, descent: Descent, budget: Tensor, caps: Tensor, thinning: float = 1.0, ramp: int = 0
    ) -> None:
        self.descent, self._limits = descent, Limits(8 * budget.numpy(), 8 * caps.numpy())
        samples, _, aps, antennas, streams = descent.precoder.shape
        self._contents = writing.new_contents(*descent.precoder.shape)
        self._allowed = descent.live.numpy() & (self._limits.each > 0)[..., None]
        self._contents.classes[:] = self._allowed[:, None]
        self._index_bits = np.zeros(self._contents.classes.shape)
        self._octaves = (antennas * streams).bit_length()
        # The APs that are heard most are rounded first, so that the others can make up for them.
        self._order = np.argsort(-descent.diagonals().numpy(), kind="stable")
        self._price, self._pivots = np.zeros((samples, aps)), np.ones((samples, aps, antennas))
        self._unforeseen = np.full((samples, aps), costs.FIRST_UNFORESEEN)
        self._branch_bits = thinning * (costs.LEAST_BITS[0] + costs.LEAST_BITS[1] * antennas)
        self._least_ramp = ramp
        self.best_value = np.full(samples, -np.inf)  # of the states so far within the limits
        self.best_packets = [[b""] * aps for _ in range(samples)]
        self._out = writing.room_for(self._contents)

    def settle(self, effort: float) -> None:
        """Find the precoder's shape, the branches, each AP's λ and its steps."""
        passes = max(round(_SETTLING * effort), 4)
        for done in range(passes):
            self.descent.settle_power(_LOAD)
            limits = self._eased(min(done / (_NARROWING * (passes - 1)), 1.0))
            if done:
                self._prune(limits)
            self._choose_steps(limits, priced=done > 0)
            self._run(1, afresh=True)
            self._keep_if_best()
            foreseen = allocation.predicted_bits(self._powers(), self._steps())
            sent = (self._contents.classes > 0).sum((1, 3))
            missed = (8 * self._contents.length - foreseen) / np.maximum(sent, 1)
            self._unforeseen += costs.LEARNING * (missed - self._unforeseen) * (sent > 0)

    def polish(self, effort: float) -> None:
        """Keep the moves that gain, and in the end only those that keep to the limits."""
        descent = self.descent
        rates = self._limits.total[:, None] / (2 * descent.precoder[0].numel())
        moves = torch.from_numpy(np.rint(_MOVES[1] / rates).clip(*_MOVES)).long()
        for _ in range(round(_POLISHING * effort)):
            descent.polish_power(_LOAD, _POLISHING_GAIN, 1.0)
            self._move_prices(0.0)
            self._run(moves)
        for _ in range(round(_STRICT * effort)):
            descent.polish_power((1 + _LOAD) / 2, _POLISHING_GAIN, 1.1)
            self._move_prices(0.1)
            self._run(moves, strict=True)
            self._keep_if_best()
        for extra in range(_MOST_EXTRA_PASSES):
            spare = self._spare()
            over = (spare < 0).any(-1) | (spare[:, -1] > _UNSPENT * self._limits.total) & (
                extra < 3
            )
            if not over.any():
                break
            self._move_prices(0.2 * (extra + 1))
            self._run(moves * torch.from_numpy(over).unsqueeze(-1), strict=True)
            self._keep_if_best()
        while (self._spare() < 0).any():
            self._drop_weakest()
        self._keep_if_best()

    def value(self) -> Tensor:
        """The objective (S,) that can be expected once the limits are met."""
        unspent = np.minimum(self._spare()[:, -1], _MOST_CREDIT * self._limits.total)
        utility = torch.from_numpy(np.log(2) * self._price.min(-1) * unspent)
        return self.descent.value(self.descent.at_full_power()) + self.descent.worth_of(utility)

    def _keep_if_best(self) -> None:
        """Note the packets that fit, if they are the best so far as the APs would radiate them."""
        if (within := (self._spare() >= 0).all(-1)).any():
            excess = per_sample(self.descent.loads()[..., -1].clamp(min=1), 2)
            values = self.descent.value(self.descent.precoder * excess.rsqrt()).numpy()
            for s in np.flatnonzero(within & (values > self.best_value)).tolist():
                self.best_value[s] = values[s]
                self.best_packets[s] = [self._write(s, l) for l in range(self._price.shape[1])]

    def _eased(self, progress: float) -> Limits:
        """Saliency holds only while the other branches stay, so the bytes shrink by degrees."""
        start = 2 * _FIRST_RATE * self.descent.precoder[0, :, 0].numel()
        total, each = (np.maximum(limit, 1) for limit in self._limits)
        return Limits(
            self._limits.total * np.maximum(start * each.shape[1] / total, 1) ** (1 - progress),
            self._limits.each * np.maximum(start / each, 1) ** (1 - progress),
        )

    def _prune(self, limits: Limits) -> None:
        """Drop each stream's weakest branch if it does not pay, and all that do not fit."""
        classes, saliency = self._contents.classes, self.descent.saliency.numpy()
        antennas, sent = self._pivots.shape[-1], classes > 0
        worth = np.where(sent, saliency / (self._price[:, None, :, None] + 1e-100), np.inf)
        weakest = (worth == worth.min(2, keepdims=True)) & (sent.sum(2, keepdims=True) > 1)
        sent &= ~(weakest & (worth < _WORTHLESS * antennas))
        classes *= allocation.affordable(sent, saliency, self._branch_bits, limits)
        self.descent.replace(self.descent.precoder * torch.from_numpy(classes > 0).unsqueeze(-2))

    def _choose_steps(self, limits: Limits, priced: bool) -> None:
        contents, powers, antennas = self._contents, self._powers(), self._pivots.shape[-1]
        sent = contents.classes > 0
        branches = sent.sum((1, 3))
        if priced:
            sums = (self.descent.pivots.numpy() * sent[..., None, :]).sum((1, 4))
            means = sums / np.maximum(branches, 1)[..., None]
            self._pivots = np.where(means > 0, means, self._pivots)
        contents.ramp[:] = np.maximum(
            allocation.choose_ramps(self._pivots, branches), self._least_ramp
        )
        coarser = allocation.coarseness_of(contents.ramp, antennas)
        wanted, price = allocation.choose_exponents(
            powers, self._pivots, coarser, self._unforeseen * branches, limits
        )
        low, high = (
            contents.exponent - 2 * costs.MOST_COARSER,
            contents.exponent + 2 * costs.MOST_FINER,
        )
        wanted = np.where(branches.any(-1, keepdims=True), wanted, contents.exponent)
        contents.exponent[:] = wanted.clip(low, high) if priced else wanted
        # Pivots from before any rounding was heard can ask for more than all the bits are worth.
        highest = costs.MOST_PRICE * self.descent.total_slope().numpy() / antennas
        highest = (highest / np.maximum(branches.sum(-1), 1))[:, None]
        self._price = price * np.minimum(highest / price.min(-1, keepdims=True), 1) * priced
        deviations = np.sqrt(powers / (2 * antennas)) / self._steps()[:, None, :, -1:]
        guesses = np.log2(deviations + 1e-30) - model.FIRST_SCALE / 4 + 1.5
        contents.classes[:] = sent * guesses.clip(1, model.CLASSES - 1).astype(np.int64)

    def _move_prices(self, push: float) -> None:
        """Each price follows whichever is tighter: the budget, or its own link's cap."""
        spare, (total, each) = self._spare(), self._limits
        missed = -spare / np.maximum(np.column_stack([each, total]), 1)
        moves = np.exp((_PRICE_GAIN * missed).clip(-0.3, 0.6) + push * np.sign(missed))
        common = self._price.min(-1, keepdims=True) * moves[:, -1:]
        self._price = np.maximum(common, self._price * moves[:, :-1] * (each < total[:, None]))

    def _drop_weakest(self) -> None:
        """The last resort that guarantees the limits."""
        classes, spare, precoder = self._contents.classes, self._spare(), self.descent.precoder
        for s in np.flatnonzero((spare < 0).any(-1)):
            too_long = spare[s, :-1] < 0
            may = (classes[s] > 0) & (too_long[:, None] | ~too_long.any())
            b, l, k = np.argwhere(may)[np.argmin(self.descent.saliency[s].numpy()[may])]
            classes[s, b, l, k] = precoder[s, b, l, :, k] = 0
            self._write(int(s), int(l))
        self.descent.replace(precoder)

    def _run(self, moves: int | Tensor, **mode: bool) -> None:
        contents, (_, bundles, _, antennas, _) = self._contents, self.descent.precoder.shape
        leeway = 0 if mode.get("strict") else _LEEWAY * np.column_stack(self._limits[::-1])
        spare = np.repeat((self._spare() + leeway)[:, None] / bundles, bundles, 1)
        changing = (self._class_bits(), spare, contents.classes, contents.indices, self._index_bits)
        coarser = allocation.coarseness_of(contents.ramp, antennas)
        fixed = (self._order, self._steps(), coarser, self._allowed, self._price)
        by_bundle = (array.reshape(-1, *array.shape[2:]) for array in changing)
        grid = Grid._make(
            [*map(np.ascontiguousarray, fixed), *by_bundle, costs.costs_for(self._octaves)]
        )
        self.descent.run(round_branches, grid, moves, **mode)
        for s, l in np.ndindex(self._price.shape):
            self._write(s, l)

    def _class_bits(self) -> np.ndarray:
        """The order of the bundles does not change a length, so each counts as the last."""
        classes, block = self._contents.classes, self.descent.precoder[0, :, 0].numel()
        rows = np.minimum(64 * self._contents.length // block, model.DENSITIES - 1)
        uses = (classes[..., None] == np.arange(model.CLASSES)) * packets.CLASS_INCREMENT
        weights = packets.tables(self._octaves).first_classes[rows][:, None, :, None]
        # Only differences between classes matter, so the total is left out.
        return -np.log2(weights + uses.sum(1, keepdims=True) - uses)

    def _write(self, s: int, l: int) -> bytes:
        writing.write_band(self._out, self._contents, s, l, packets.tables(self._octaves))
        return self._out[: self._contents.length[s, l]].tobytes()

    def _spare(self) -> np.ndarray:
        """The bits (S, L + 1) that each packet, and then all together, may still take."""
        bits = 8 * self._contents.length
        return np.column_stack([self._limits.each - bits, self._limits.total - bits.sum(-1)])

    def _steps(self) -> np.ndarray:
        coarser = allocation.coarseness_of(self._contents.ramp, self._pivots.shape[-1])
        return packets.steps_of(self._contents.exponent, coarser)

    def _powers(self) -> np.ndarray:
        return abs2(self.descent.precoder).sum(-2).numpy() * (self._contents.classes > 0)
