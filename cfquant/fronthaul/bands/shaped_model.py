"""The shaped model within a number of bits: which branches to send, and at what prices.

docs/shaped.md has the equations. The solver's kernel solves each bundle's middle subcarrier. That
is all that `compress` needs. For a band it is the start for rounds on all of a bundle's rows, in
which the bundles share the price of a nat and the users' mean rates.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from cfquant.backends.operators import shaped
from cfquant.fronthaul.bands.bundles import for_bundles
from cfquant.fronthaul.bands.kernel import model_round
from cfquant.fronthaul.bands.lifelines import lifelines
from cfquant.fronthaul.bands.problem import needed_effort
from cfquant.fronthaul.bands.sharing import LinkLimits
from cfquant.fronthaul.bands.streams import Streams
from cfquant.problem.normalization import normalize
from cfquant.problem.objectives import RATE_OBJECTIVES
from cfquant.problem.options import Inputs
from cfquant.problem.plan import FINISH, ROUNDS, START, Plan
from cfquant.problem.shaped_iterate import Gaussian
from cfquant.quantizer import shaped_tuning as constants
from cfquant.quantizer.shaped_tuning import TINY
from cfquant.support.tensors import abs2, nonzero

# These were tuned on validation draws.
_FIRST_ROUNDS, _FIRST_SURPLUS = 4, 3.0  # on the middle subcarrier; the last is a factor on the bits
_FIRST_PRICE = 0.6  # times the users' shares, over the nats
_SPARE_BRANCHES = (6, 8)  # a stream starts with twice its due of branches, but within these more
_DEAD_SNR = 0.06  # |m|²/tr Σ, under which a branch is given up
_FAVOUR, _FAVOUR_SPAN = 0.85, 1.5  # the power of a user's rate in its priority, and when it ends
_SURPLUS, _SURPLUS_SPAN = 0.55, 0.37  # octaves on the bits, and the share of rounds that have some
_SCALE_STEP, _PRICE_STEP, _COMMON_STEP, _SURCHARGE_STEP = 1.3, 0.9, 0.8, 0.6
_POWER_STEP, _POWER_DAMPING, _LEAST_POWER_PRICE = 2.0, 2.0, 0.4
_FIRST_PRICE_STEP, _PRICE_DAMPING = 0.3, 0.15
_EXCESS_SHARE = 0.7  # see `typical_se`
_SCARCE = 0.9  # T·bits over the users' shares, under which there is less favour
_RENEWAL = 0.5  # see `model_round.Round`
_LEVELLING = 2.0  # see `Slopes.level`
_LN2 = math.log(2)


class Tariff(NamedTuple):
    """What a format's branches cost beside the model's nats, in bits."""

    excess: float  # Γ
    fee: float  # of a branch that is sent
    knee: float  # the |m|²/tr Σ at which a branch counts as half sent
    fee_slope: float  # how many times the fee's slope counts in the update of s
    least: float  # all that a branch takes, at the least
    usual: float  # and what a usual one takes
    header: float = 0.0  # of a link that sends any
    tied: bool = False  # whether all bundles must send the same branches


class Model:
    """Its mean, scales and λ are the `precoder`, `powers` and `shares` of the streams' arrays.

    Args:
        streams: the bands.
        allowed: (S, L, K).
        limits: in bits.
        tariff: the format's.

    Attributes:
        spread: tr Σ, (S, B, L, K).
        price: T, (S,), in nats of the objective.
        shares: the sum (S,) of the users' shares, which is the utility's slope in their log SINRs.
        overspent: nats, (S,), by rounds on bundles.
    """

    def __init__(
        self, streams: Streams, allowed: np.ndarray, limits: LinkLimits, tariff: Tariff
    ) -> None:
        self._streams, self._allowed, self._limits, self._tariff = streams, allowed, limits, tariff
        total, each, aps = limits.total, limits.each, allowed.shape[1]
        self._bits = total * total / (total + tariff.header * aps + TINY) + TINY
        caps = each * each / (np.minimum(each, 1 / TINY) + tariff.header + TINY) + TINY
        self._caps = np.where(each < total[:, None], caps, 1 / TINY)
        self.spread, self.price = np.zeros_like(streams.arrays.powers), np.ones_like(total)
        self.overspent, self.shares = np.zeros_like(total), np.ones_like(total)
        self._kept = np.zeros(self.spread.shape, bool)  # the lifelines, which are never given up

    def solve_middles(self, rounds: int, surplus: float = 1.0) -> None:
        """By the solver, with each bundle's share of `surplus` times the bits."""
        streams, arrays = self._streams, self._streams.arrays
        _, count, aps, antennas, _, users = arrays.channel.shape

        def each(values: np.ndarray) -> torch.Tensor:
            return for_bundles(torch.from_numpy(values), count)

        ones, share = torch.ones_like(streams.entries), surplus / (2 * count)
        errors = torch.from_numpy(arrays.errors)
        inputs = Inputs(streams.middles(), each(self._bits * share), ones, ones)._replace(
            ap_budget=each(self._caps * share),
            priority=each(arrays.priority),
            error_cov=errors.movedim(-1, 2) if errors.numel() else None,
            known_gain=streams.inputs.known_gain,
        )
        plan = Plan(START | ROUNDS | FINISH, rounds, objective=streams.objective, grid="uniform")
        problem = normalize(inputs, plan=plan)._replace(allowed=each(self._allowed))
        parts = shaped.run(problem, Gaussian(), plan)
        found = Gaussian(**{x: y.nan_to_num(TINY) for x, y in parts.items() if x != "objective"})

        arrays.precoder[:], self.spread[:] = found.mean.numpy(), found.spread.numpy()
        arrays.powers[:] = antennas * found.scale.numpy() * self._allowed[:, None]
        arrays.shares[:] = found.power_price[..., 0].numpy() / aps
        heard = abs2(inputs.channel.flatten(-2) @ found.mean.flatten(-3, -2))
        leak = found.disturbance - 1 - heard.sum(-1) + heard.diagonal(dim1=-2, dim2=-1)
        arrays.leaks[:] = leak.clamp(min=0).numpy()[..., None, :] / users
        # The solver's shares add up to K.
        sinr = abs2(found.signal) / found.disturbance
        slopes = each(arrays.priority) * streams.slopes.log_slope((1 + sinr).log2()).exp2()
        self.shares = (slopes * sinr / (1 + sinr)).sum(-1).mean(-1).numpy() + TINY
        self.price = found.nat_price.mean((1, 2)).numpy() * self.shares / (users * count)

    def solve_bundles(self, rounds: np.ndarray | int) -> None:
        """On all rows. Streams with many antennas get fewer rounds, which they need less."""
        streams, arrays = self._streams, self._streams.arrays
        samples, count, aps, antennas, _, users = arrays.channel.shape
        self.solve_middles(_FIRST_ROUNDS, _FIRST_SURPLUS)
        due = self._bits / (count * users * self._tariff.usual)
        most = np.minimum(due + due.clip(*_SPARE_BRANCHES), aps)
        ranks = (-arrays.powers).argsort(2, kind="stable").argsort(2)
        self._kept = self.lifelines(arrays.powers)
        arrays.powers[:] *= (ranks < most[:, None, None, None]) | self._kept
        lasts = np.maximum(np.rint(rounds * needed_effort(most * antennas, users) ** 1.5), 3) - 1

        rate = self._bits / (2 * count * antennas * self._allowed.sum((1, 2)) + 1)
        self.price = _FIRST_PRICE * self.shares / (_LN2 * self._bits + antennas)
        self.price *= np.exp2(-(rate - 1.5).clip(0, 30))
        multipliers, seeds = np.zeros_like(arrays.shares), np.ones((samples, 1), np.uint64)
        terms = model_round.Round(
            np.ones(samples, bool),
            self.price,
            self._tariff.excess,
            _RENEWAL,
            self.spread,
            multipliers,
            seeds,
        )
        run, priority = streams.runner(model_round.run, True), arrays.priority.copy()
        surcharge = np.zeros((samples, aps))
        for done in range(int(lasts.max(initial=0)) + 1):
            run(terms)
            terms.active[:], progress = done < lasts, done / (lasts + 1)
            power = streams.branch_powers()
            self._update_bits(power, surcharge, terms.active, progress)
            self._update_power(power, multipliers, terms.active)
            streams.follow(terms.active, _LEVELLING)
            if streams.slopes.goal.linear:  # favouring strong users finds better branches to keep
                rates = streams.user_rates().repeat_interleave(streams.rows.streams, -1).numpy()
                rates = rates / (rates.mean(-1, keepdims=True) + TINY) + 0.003
                scarcity = np.minimum(self.price * self._bits / (_SCARCE * self.shares), 1)
                exponent = _FAVOUR * scarcity * terms.active * (1 - progress / _FAVOUR_SPAN)
                favour = rates ** exponent[:, None]
                arrays.priority[:] = priority * favour / favour.mean(-1, keepdims=True)

    def typical_se(self) -> torch.Tensor:
        """After `solve_bundles`, a user's (S,) by the objective's measure, within the bits."""
        streams = self._streams
        goal, priority = RATE_OBJECTIVES[streams.objective], streams.slopes.priority
        # After few rounds the price is still too high for the nats that are over.
        excess = torch.from_numpy(_EXCESS_SHARE * self.price * self.overspent / _LN2)
        cost = (excess - goal.merit(streams.user_rates(), priority)) / nonzero(priority.sum(-1))
        return goal.rate(cost).clamp(min=0)

    def snr(self) -> np.ndarray:
        """|m|²/tr Σ of each branch, (S, B, L, K)."""
        return self._streams.branch_powers() / (self.spread + TINY)

    def lifelines(self, worth: np.ndarray) -> np.ndarray:
        """A branch (S, B, L, K) of most `worth` for each user, if the objective must serve all."""
        streams, tariff = self._streams, self._tariff
        if not streams.slopes.goal.serves_all:
            return np.zeros(worth.shape, bool)
        copies = worth.shape[1] if tariff.tied else 1
        slots = (np.minimum(self._limits.each, 1 / TINY) - tariff.header) // (tariff.least * copies)
        chosen = lifelines(worth, slots, streams.rows.streams)
        return chosen.any(1, keepdims=True) | chosen if tariff.tied else chosen

    def _update_bits(
        self, power: np.ndarray, surcharge: np.ndarray, active: np.ndarray, progress: np.ndarray
    ) -> None:
        """s moves toward |m|²/γ, T by the overspent nats, and a capped link's surcharge too."""
        arrays, tariff, spread = self._streams.arrays, self._tariff, self.spread
        antennas, sent = arrays.pivots.shape[-2], arrays.powers > 0
        scale = arrays.powers / antennas + ~sent
        live = power / (power + tariff.knee * spread + TINY)
        pinned = np.maximum(antennas - spread / scale, 1e-9) * sent
        nats = np.log(arrays.pivots * (scale / self.price[:, None, None, None])[..., None, :])
        nats = (nats.sum(-2) + (power + spread) / scale - antennas) * sent
        fee = np.maximum(_LN2 * tariff.fee, _LN2 * tariff.least * tariff.tied - nats)
        used = (nats + fee * live).sum((1, 3))
        self.overspent = used.sum(-1) - _LN2 * self._bits

        surplus = _LN2 * np.exp2(_SURPLUS * np.maximum(1 - progress / _SURPLUS_SPAN, 0))
        reach = pinned.sum((1, 2, 3)) + _PRICE_DAMPING * used.sum(-1).clip(0) + 1
        miss = ((used.sum(-1) - surplus * self._bits) / reach).clip(-1, 1)
        # The first round's nats are those of scales that were made for another channel.
        self.price *= np.exp(np.where(progress, _PRICE_STEP, _FIRST_PRICE_STEP) * active * miss)
        np.maximum(self.price, constants.LEAST_NAT_PRICE**2 * self.shares, out=self.price)
        beyond = np.log(np.maximum(used, TINY) / (surplus[:, None] * self._caps)).clip(-1, 1)
        np.clip(surcharge + _SURCHARGE_STEP * beyond, 0, constants.MOST_SURCHARGE, out=surcharge)

        pinned += tariff.fee_slope * fee * live * (1 - live)
        pinned *= np.exp(surcharge)[:, None, :, None]
        if tariff.tied:
            parts = power, pinned, spread, scale
            power, pinned, spread, scale = (part.mean(1, keepdims=True) for part in parts)
        wanted = antennas * scale * (power / (pinned * scale + TINY)) ** _SCALE_STEP
        wanted = wanted.clip(constants.LEAST_SCALE, constants.MOST_SCALE * antennas)
        alive = sent & ((power > _DEAD_SNR * spread) | self._kept)
        arrays.powers[active] = (wanted * alive)[active]

    def _update_power(self, power: np.ndarray, multipliers: np.ndarray, active: np.ndarray) -> None:
        """All streams are scaled alike toward full power, and each λ follows its AP's load."""
        arrays = self._streams.arrays
        aps, antennas = arrays.pivots.shape[2:4]
        loads = (power + self._tariff.excess * self.spread).sum(-1) + TINY
        prices, going = arrays.shares * aps, active[:, None, None]
        mean = (prices * loads).sum(-1, keepdims=True) / prices.sum(-1, keepdims=True)
        common = np.minimum(mean ** (-_COMMON_STEP * going), 1e3)
        arrays.powers[:] *= common[..., None]
        arrays.leaks[:] *= common[..., None]
        arrays.precoder[:] *= np.sqrt(common)[..., None, None]

        elasticity = (power * self.spread).sum(-1) * multipliers
        elasticity /= self.price[:, None, None] * antennas * loads
        move = np.log(loads * common).clip(-constants.MOST_LOAD_MOVE, constants.MOST_LOAD_MOVE)
        prices *= np.exp(move * _POWER_STEP / (1 + _POWER_DAMPING * elasticity))
        prices = prices.clip(_LEAST_POWER_PRICE, constants.MOST_POWER_PRICE)
        arrays.shares[active] = (prices / np.sqrt(prices.mean(-1, keepdims=True)) / aps)[active]
