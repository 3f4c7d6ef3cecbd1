"""The encoder of both kinds of packet. It maximizes utility − price·length − Σ λ·power.

The shaped model *plans* the branches and their powers. A few sweeps then *settle* the APs' steps,
and round every stream afresh. The rest *polish*: the steps are fixed, and a stream is replaced only
if that gains at its real cost in bytes. The result is the best state within the limits.
"""

import itertools
from typing import NamedTuple

import numpy as np

from cfquant.fronthaul.bands.lifelines import lifelines
from cfquant.fronthaul.bands.problem import Bands
from cfquant.fronthaul.bands.shaped_model import Model, Tariff
from cfquant.fronthaul.bands.sharing import LinkLimits
from cfquant.fronthaul.bands.streams import Streams
from cfquant.fronthaul.codec import allocation, costs, model
from cfquant.fronthaul.codec.links import nested
from cfquant.fronthaul.codec.search import sweeps
from cfquant.fronthaul.codec.search.contents import Contents, write
from cfquant.fronthaul.codec.search.moves import Terms

# These were tuned on validation draws. None is part of the format.
_ROUNDS, _BUNDLE_ROUNDS = 16, 14  # of the model; the last at one bit for each real number
_EXCESS, _FEE, _KNEE, _FEE_SLOPE, _HEADER = 1.45, 3.0, 0.9, 0.2, 9.0  # see `Tariff`
_SILENT_BITS = 0.25  # of a branch that is not sent
_LEAST_SNR = 0.5  # |m|²/tr Σ, from which a branch is sent
_MOST_SETTLING, _CLOSE = 4, 0.025  # sweeps, and the share of the bits missed at which they end
_SWEEPS_A_SETTLING = 3  # of polishing, for each further one that a sample gets in any case
_RESERVE = 0.015  # the share of the bits that they leave, for each bit of a number past four
_SLACK = 16  # bits of each link's cap that they leave to the moves
_TRUST = 0.25  # the weight of the model's price beside that of the steps, in the logarithm
_UNFORESEEN = (
    2.3  # the bits that a branch takes beyond the prediction, at two bits a number or more
)
_HALF_LEARNT = 45.0  # the number of branches at which a sweep corrects half of that
_MOST_FINER, _MOST_COARSER = 6, 12  # the quarter octaves that a step may move in a sweep
_MOST_PRICE = 3.0  # times the users' shares, over the coefficients that are sent
_IDLE_PIVOT = 0.06  # of an AP's loudness
_SETTLING_STEP, _POLISHING_STEP = (
    0.45,
    0.6,
)  # of λ in the load; the last over the root of the sweeps
_CALLS, _FOLLOWED_CALLS = 5, 20  # into which polishing is cut; the last if anything must follow it
_STRICT_FROM = 0.6  # the share of those after which the limits are hard
_LEVELLING = 2.0  # see `Slopes.level`
_MOST_EXTRA, _MOST_FILLING = 12, 5  # sweeps for a sample that is over its limits, or far under
_ROWS_PAY = 3  # from this many antennas for each row, or that many times more with errors


class Attempt(NamedTuple):
    """How the encoder goes about each of S samples."""

    sweeps: np.ndarray  # of polishing
    surplus: np.ndarray  # a factor on the bits that the model plans for
    ramp: np.ndarray  # the least


def planned(
    streams: Streams, allowed: np.ndarray, limits: LinkLimits, rounds: np.ndarray | int, band: bool
) -> Model:
    """The shaped model for the codec's grid, within `limits` in bytes."""
    _, bundles, _, antennas, users = streams.arrays.precoder.shape
    header = _HEADER + _SILENT_BITS * bundles * users
    least, usual = costs.least_bits(antennas), costs.usual_bits(antennas)
    tariff = Tariff(_EXCESS, _FEE, _KNEE, _FEE_SLOPE, least, usual, header)
    plan = Model(streams, allowed, LinkLimits(8 * limits.total, 8 * limits.each), tariff)
    if band:
        plan.solve_bundles(rounds)
    else:
        plan.solve_middles(int(rounds))
    return plan


class Encoder(Streams):
    """The packets of S samples within finite `limits` in bytes. Band packets have a `bundle`.

    Attributes:
        best_value: the objective (S,) of the `packets`.
    """

    def __init__(self, problem: Bands, limits: LinkLimits, bundle: int | None) -> None:
        super().__init__(problem, bundle or 1)
        samples, bundles, aps, antennas, nodes, users = self.arrays.channel.shape
        each, branches = (samples, aps), (samples, bundles, aps, users)
        self._limits, self._band = limits, bundle is not None
        self._costs = costs.costs_for((antennas * users).bit_length(), self._band)
        exponent, ramp, classes = (np.zeros(shape, np.int32) for shape in (each, each, branches))
        length = np.zeros(each, np.int64)
        self._contents = Contents(exponent, ramp, classes, np.zeros(branches), length)
        self._terms = Terms(
            allowed=problem.live_branches().numpy() & (limits.each > 0)[..., None],
            limits=np.c_[limits.each, limits.total],
            steps=np.ones((*each, antennas)),
            coarser=np.zeros((*each, antennas), np.int64),
            levels=np.zeros((samples, aps + 1)),
            pushes=np.zeros((samples, aps + 1)),
            loudness=np.zeros(each),
            insistent=np.full((samples, 1), self.slopes.goal.serves_all),
            random=np.ones((samples, 1), np.uint64),
        )
        self._best = Contents._make(part.copy() for part in self._contents)
        self._best_precoder = self.arrays.precoder.copy()
        self.best_value = np.full(samples, -np.inf)
        most = _ROWS_PAY ** (1 + (self.arrays.errors.size > 0)) * nodes * max(users, 8)
        self._run = self.runner(sweeps.run, aps * antennas <= most)

    def encode(self, attempt: Attempt, effort: float) -> np.ndarray:
        """Plan, settle and polish. Returns the share (S,) of the planned rates that is reached."""
        plan = self._plan(attempt, effort)
        promised = self.arrays.rates.sum(-1)
        self._settle(attempt, plan)
        self._polish(attempt.sweeps)
        self._drop_weakest()
        return self.arrays.rates.sum(-1) / (promised + 1e-100)

    def packets(self) -> list[list[bytes]]:
        """Those of each sample's best state."""
        best, tables, antennas = self._best, self._costs.tables, self._terms.steps.shape[-1]
        steps = model.steps_of(best.exponent, best.ramp, antennas, tables)[:, None, :, None]
        points = np.ascontiguousarray(self._best_precoder.swapaxes(-1, -2))[..., None].view(float)
        out = np.zeros(best.length.sum() + 16, np.uint8)
        write(out, best, np.rint(points / steps[..., None]).astype(np.int32), tables)
        whole, ends = out.tobytes(), itertools.pairwise([0, *best.length.cumsum().tolist()])
        return nested([whole[first:last] for first, last in ends], best.length.shape)

    def _plan(self, attempt: Attempt, effort: float) -> Model:
        """Take the model's branches, as many as get enough bits, and find their pivots."""
        arrays, limits, surplus = self.arrays, self._limits, attempt.surplus
        rounds: np.ndarray | int = max(round(_ROUNDS * min(effort, 2)), 8)
        if self._band:  # with few bits they gain more, and cost less
            rate = 4 * limits.total / arrays.precoder[0].size
            rounds = min(effort, 4) * (_BUNDLE_ROUNDS / np.sqrt(rate)).clip(9, 20)
        plan = planned(
            self,
            self._terms.allowed,
            LinkLimits(limits.total * surplus, limits.each * surplus[:, None]),
            rounds,
            self._band,
        )
        snr = plan.snr()
        top = snr.max((1, 2, 3), keepdims=True)
        worth = snr + top * plan.lifelines(snr)
        thinning = np.where(attempt.ramp, np.sqrt(1 + attempt.ramp), surplus)
        each = costs.usual_bits(arrays.precoder.shape[-2]) / thinning
        sent = (worth > _LEAST_SNR) | ((worth >= top) & (snr > 0))
        sent = allocation.affordable(
            sent, worth, worth > top, each, LinkLimits(8 * limits.total, 8 * limits.each)
        )
        # The others stay in the mean until their stream is rounded, which makes up for them.
        arrays.powers[:] = (self.branch_powers() + plan.spread) * sent
        self._terms.levels[:, -1] = plan.price
        self._terms.insistent[attempt.ramp > 0] = True
        self._sweep(sweeps.PROBE, 1, 0.0)
        return plan

    def _settle(self, attempt: Attempt, plan: Model) -> None:
        """Round afresh on new steps, until the packets come close to the bytes."""
        arrays, contents, terms = self.arrays, self._contents, self._terms
        # Were every link to fill its cap now, one with few branches would take so fine a step
        # that it could never add another.
        each = 8 * self._limits.each
        usable = np.maximum(each - _SLACK, each / 2).sum(-1)
        total = np.minimum(8 * self._limits.total, usable)
        # With many bits a few less cost little, but a few too many would cost a whole branch.
        rate = total / (2 * arrays.precoder[0].size)
        bits = LinkLimits(total * (1 - _RESERVE * (rate - 4).clip(0, 5)), each)
        unforeseen = np.ones_like(each) * _UNFORESEEN * np.minimum(rate / 2, 1)[:, None]
        active = np.ones(len(each), bool)
        for done in range(1, _MOST_SETTLING + 1):
            price = self._choose_steps(active, attempt.ramp, unforeseen, bits)
            # With few branches, the price that suits the steps can be far from any that holds.
            least, count = price.min(-1), (arrays.powers > 0).sum((1, 2, 3))
            highest = _MOST_PRICE * plan.shares / (arrays.precoder.shape[-2] * count + 1)
            price *= np.minimum((plan.price / least) ** _TRUST, highest / least)[:, None]
            terms.levels[active] = np.c_[price, price.min(-1)][active]
            self._sweep(sweeps.AFRESH, np.where(active, 1, -1), _SETTLING_STEP)
            arrays.leaks[:], arrays.powers[:] = 0, self.branch_powers()
            self._keep_if_best()
            missed = np.abs(8 * contents.length.sum(-1) / bits.total - 1)
            active &= (missed > _CLOSE) | (_SWEEPS_A_SETTLING * done < attempt.sweeps)
            sent = contents.classes > 0
            if not (active := active & sent.any((1, 2, 3))).any():
                break
            rest = 8 * contents.length - allocation.side_bits(sent)
            rest -= allocation.predicted_bits(arrays.powers, terms.steps)
            branches = sent.sum((1, 3))
            evidence = (branches.sum(-1) * np.maximum(rate / 2, 1) ** 2)[:, None]
            learning = evidence / (evidence + _HALF_LEARNT)
            unforeseen += learning * (rest / np.maximum(branches, 1) - unforeseen) * (branches > 0)

    def _choose_steps(
        self, active: np.ndarray, least_ramp: np.ndarray, unforeseen: np.ndarray, bits: LinkLimits
    ) -> np.ndarray:
        """Set the headers of some samples (S,) from the bits. Returns their prices (S, L)."""
        arrays, contents, terms = self.arrays, self._contents, self._terms
        tables = self._costs.tables
        sent, antennas = arrays.powers > 0, terms.steps.shape[-1]
        branches = sent.sum((1, 3))
        pivots = np.einsum(
            "sblnk,sblk->sln", arrays.pivots, sent / np.maximum(branches, 1)[:, None, :, None]
        )
        pivots += (_IDLE_PIVOT * terms.loudness * (branches == 0) + 1e-100)[..., None]
        ramp = np.maximum(allocation.choose_ramps(pivots, branches, tables), least_ramp[:, None])
        rest = allocation.side_bits(sent) + unforeseen * branches
        exponent, price = allocation.choose_exponents(
            arrays.powers, pivots, ramp, rest, bits, tables
        )
        # Pivots follow the steps, so a long move could throw both far off.
        finer, coarser = _MOST_FINER // tables.quarters, _MOST_COARSER // tables.quarters
        held = exponent.clip(contents.exponent - coarser, contents.exponent + finer)
        held = np.where(contents.length > 0, held, exponent)
        price *= np.exp2((exponent - held) * (tables.quarters / 2))
        contents.ramp[active], contents.exponent[active] = ramp[active], held[active]
        terms.steps[:] = model.steps_of(contents.exponent, contents.ramp, antennas, tables)
        terms.coarser[:] = model.coarseness_of(contents.ramp, antennas)
        return price

    def _polish(self, count: np.ndarray) -> None:
        """Keep the moves that gain, and in the end only those that keep to the limits."""
        calls, step = (
            _CALLS if self.is_steady else _FOLLOWED_CALLS,
            _POLISHING_STEP / np.sqrt(count),
        )
        for call in range(calls):
            due, strict = (
                count * (call + 1) // calls - count * call // calls,
                call >= _STRICT_FROM * calls,
            )
            self.follow(due > 0, _LEVELLING * (1 - call / calls))
            self._sweep(
                sweeps.STRICT if strict else sweeps.POLISH,
                np.where(due, due, -1),
                step / (1 + strict),
            )
            self._keep_if_best()
        for extra in range(1, _MOST_EXTRA):
            spare = self._spare()
            unspent = (spare[:, -1] > 0.01 * extra * self._limits.total) & (extra <= _MOST_FILLING)
            if not (active := (spare < 0).any(-1) | unspent).any():
                break
            self._sweep(sweeps.STRICT, np.where(active, 1, -1), step / 2, 1.0 + extra)
            self._keep_if_best()

    def _drop_weakest(self) -> None:
        """The last resort that guarantees the limits."""
        arrays, contents = self.arrays, self._contents
        while (over := self._spare() < 0).any():
            sent, worth = contents.classes > 0, self.branch_powers() * arrays.pivots.mean(-2)
            if self.slopes.goal.serves_all:
                kept = lifelines(worth, np.full(over[:, 1:].shape, np.inf), self.rows.streams)
                worth += kept * worth.max((1, 2, 3), keepdims=True)
            for s in np.flatnonzero(over.any(-1)):
                may = sent[s] & (over[s, :-1, None] | ~over[s, :-1].any())
                b, l, k = np.argwhere(may)[np.argmin(worth[s][may])]
                contents.classes[s, b, l, k] = contents.index_bits[s, b, l, k] = 0
                arrays.precoder[s, b, l, :, k] = 0
            self._sweep(sweeps.STRICT, np.where(over.any(-1), 0, -1), 0.0)
            self._keep_if_best()

    def _sweep(
        self, stage: int, count: np.ndarray | int, step: np.ndarray | float, urgency: float = 1.0
    ) -> None:
        """See `sweeps.Orders`."""
        samples = len(self.best_value)
        orders = sweeps.Orders(stage, np.full(samples, count), np.full(samples, step), urgency)
        if (orders.sweeps >= 0).any():
            self._run(self._terms, self._contents, self._costs, orders)

    def _keep_if_best(self) -> None:
        """Note the packets that fit, if they are the best so far as the APs would radiate them."""
        values = self.slopes.value(self.user_rates()).numpy()
        better = (self._spare() >= 0).all(-1) & (values > self.best_value)
        kept = self.best_value, self._best_precoder, *self._best
        for old, new in zip(kept, (values, self.arrays.precoder, *self._contents), strict=True):
            old[better] = new[better]

    def _spare(self) -> np.ndarray:
        """The bytes (S, L + 1) that each packet, and then all together, may still take."""
        return self._terms.limits - np.c_[self._contents.length, self._contents.length.sum(-1)]
