"""The phase that each measurement of a series adds to all of a user's links.

A receiver's oscillator runs free, so that phase may drift steadily or jump. It changes no SE, but
a filter over time takes it for fading. So three accounts of each user are fitted by their
likelihood under Jakes's model: no phases, a frequency offset, and a free phase for each step. A
richer one is taken only where it explains clearly more than chance would.

A long series is judged by its overlapping windows. The numbers were tuned on validation draws.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.channels.jakes import Spectra
from cfquant.support.tensors import abs2, diagonal_of, nonzero, per_sample

_WINDOW = 12  # steps
_SHIFTS = 32  # the first of Jakes's candidates. Faster fading is all but white.
_RATIOS = (-28.0, 4.0, 17)  # of noise to fading: the lowest and highest octave, and how many
_ROUNDS = 6
_BLOCK = 2 * _WINDOW  # steps that `_solved` eliminates at once
_DAMPING = 0.02  # which holds the phases that the data say nothing of
_EXACT = 1e-9  # of the power: a change below this is rounding
_WEAK = 0.4  # of the mean power: a series below this is likely to be mostly noise
# Gains in log-likelihood. Chance gives some for the choice among starts and models, and for each
# free phase from half a unit in a strong series to over one in noise. Proof is what lies beyond.
_FOR_CHOICES, _LEAST_CHANCE, _MOST_CHANCE, _PROOF = 2.0, 0.5, 1.3, 5.0


class Phases(NamedTuple):
    """Of each user."""

    turns: Tensor  # (..., T), of magnitude 1: factors that give all measurements the last's phase
    pace: Tensor  # (...): the radians that a frequency offset adds in a step, or 0


def receiver_phases(series: Tensor, powers: Tensor) -> Phases:
    """For each user's M series (..., K, T, M), which have these mean powers (..., K, M)."""
    usual = nonzero(powers.mean(-1, keepdim=True))
    shares = powers / usual
    # Weak series are mostly noise, but a few strong ones must not outvote all others.
    weights = shares / (shares + _WEAK).square() / usual
    moments = (series * weights.unsqueeze(-2)) @ series.mH
    steps = series.shape[-2]
    windows, times = _Windows.of(steps, series), torch.arange(steps, device=series.device)

    # Neighbours are most alike. For fast users their correlation is negative, or vanishes, and
    # then that of next neighbours is negative.
    near, far = (diagonal_of(moments[..., :-gap, gap:]) for gap in (1, 2))
    moments = moments.gather(-1, windows.columns.expand(*moments.shape[:-1], -1))
    chain = torch.nn.functional.pad(_angle(near).cumsum(-1), (1, 0))
    paces = torch.stack([_angle(near.sum(-1)), _angle(-far.sum(-1)) / 2]).unsqueeze(-1)
    # A frequency offset looks the same in every window, so their mean serves for it.
    ramp = times[: windows.width].to(chain)
    ramps, single = torch.cat([paces, paces + torch.pi]) * ramp, _Windows.of(len(ramp), series)
    steady, of_steady = single.refined(windows.mean(moments), ramps, ramp)
    steady = steady[..., 1:2] * times
    starts = torch.stack([chain, chain + torch.pi * times, steady])
    free, of_free = windows.refined(moments, starts)

    votes = (weights * powers).detach()
    # `independent` is itself uncertain, so it is held to twice what the weights allow.
    count = 2 * votes.sum(-1).square() / nonzero(votes.square().sum(-1))
    count = count.minimum(windows.independent(windows.turned(moments, free))) * (
        steps / windows.width
    )
    of_none = windows.fit(moments).surprise
    is_steady = _is_shown(count * (of_none - of_steady), 1)
    is_free = _is_shown(count * (of_steady.where(is_steady, of_none) - of_free), steps - 1)
    angles = free.where(is_free.unsqueeze(-1), steady * is_steady.unsqueeze(-1))
    pace = _angle(_unit(-steady[..., 1])) * (is_steady & ~is_free)
    return Phases(_unit(angles - angles[..., -1:]), pace)


def subcarrier_turns(links: Tensor) -> Tensor:
    """Factors (..., K, F, T) that undo each measurement's timing, in bands (..., K, L, F, T, N).

    A timing offset gives each subcarrier another phase. Where that makes up clearly more of a
    user's change than fading would, each subcarrier is turned to its last measurement's phase.
    """
    powers = abs2(links).mean((-3, -2, -1))
    weights = 1 / nonzero(powers + powers.mean(-1, keepdim=True))
    links = links * per_sample(weights.sqrt(), 3)
    near = (links[..., :-1, :] * links[..., 1:, :].conj()).sum((-4, -1))
    energy = abs2(links.detach()).sum((-4, -3, -1))
    most = nonzero(energy[..., :-1] * energy[..., 1:])
    together, apart = (
        (1 - abs2(one) / most).clamp(min=0).mean(-1) + _EXACT
        for one in (near.detach().sum(-2), near.detach().abs().sum(-2))
    )
    # By chance, a phase explains under one part of the change, of as many as fade independently.
    rows = links.detach().flatten(-3, -2)
    count = energy.sum(-1).square() / nonzero(abs2(rows.mH @ rows).sum((-3, -2, -1)))
    parts = count * (together / apart).log()
    is_shown = (parts > 1.5) | ((parts.mean(-1, keepdim=True) > 0.9) & (parts > 0.5))
    angles = torch.nn.functional.pad(_angle(near).cumsum(-1), (1, 0))
    return _unit((angles - angles[..., -1:]) * per_sample(is_shown, 2))


def _is_shown(evidence: Tensor, freedom: int) -> Tensor:
    """Which users (..., K) have phases, by the log-likelihood that `freedom` numbers gain.

    A user needs less proof if the others have phases too.
    """
    evidence = evidence - _FOR_CHOICES
    excess = evidence - _MOST_CHANCE * freedom
    together = excess.sum(-1, keepdim=True) > _PROOF
    return (excess > _PROOF) | (together & (evidence > _LEAST_CHANCE * freedom))


class _Fit(NamedTuple):
    """The likeliest covariance of a window."""

    surprise: Tensor  # (...): minus the log-likelihood of one series
    scale: Tensor  # (...)
    values: Tensor  # (..., W): the eigenvalues over `scale`, with the noise
    vectors: Tensor  # (..., W, W)


class _Windows(NamedTuple):
    """All runs of W steps, and their models.

    Methods take the moments of series as a *strip* (..., T, B): for each step, those with the B
    steps around it, which are all that share a window with it. So their cost is linear in T.
    """

    columns: Tensor  # (T, B): those steps
    places: Tensor  # (windows, W·W), in the flattened strip
    values: Tensor  # (shifts, ratios, W)
    vectors: Tensor  # (shifts, W, W)
    width: int

    @staticmethod
    def of(steps: int, like: Tensor) -> "_Windows":
        width = min(steps, _WINDOW)
        _, values, vectors = Spectra.of(width, like)
        times, breadth = torch.arange(steps, device=like.device), min(steps, 2 * width - 1)
        first = (times - (width - 1)).clamp(0, steps - breadth)
        rows, within = (breadth * times - first).unfold(0, width, 1), times.unfold(0, width, 1)
        ratios = torch.linspace(*_RATIOS, dtype=values.dtype, device=like.device).exp2()
        return _Windows(
            first.unsqueeze(-1) + times[:breadth],
            (rows.unsqueeze(-1) + within.unsqueeze(-2)).flatten(1),
            values[:_SHIFTS, None] + ratios[:, None],
            vectors[:_SHIFTS],
            width,
        )

    def turned(self, moments: Tensor, angles: Tensor) -> Tensor:
        """Those of the series with these phases (..., T) added."""
        turns = _unit(angles)
        return moments * turns.unsqueeze(-1) * turns.conj()[..., self.columns]

    def mean(self, moments: Tensor) -> Tensor:
        """(..., W, W), over the windows."""
        return moments.flatten(-2)[..., self.places].mean(-2).unflatten(-1, (self.width, -1))

    def fit(self, moments: Tensor) -> _Fit:
        """The best shift and noise on a grid, each with its best scale."""
        mean = self.mean(moments.detach().real).flatten(-2)
        pairs = (self.vectors.unsqueeze(-2) * self.vectors.unsqueeze(-3)).flatten(1, 2)
        powers = torch.einsum("...p,cpw->...cw", mean, pairs).clamp(min=0)
        scales = torch.einsum("...cw,crw->...cr", powers, 1 / (self.width * self.values))
        scales = scales.flatten(-2).clamp(min=1e-300)
        surprise, best = (self.width * scales.log() + self.values.log().sum(-1).flatten()).min(-1)
        return _Fit(
            surprise,
            scales.gather(-1, best.unsqueeze(-1)).squeeze(-1),
            self.values.flatten(0, 1)[best],
            self.vectors[best // self.values.shape[1]],
        )

    def refined(
        self, moments: Tensor, starts: Tensor, ramp: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The likeliest angles (..., T) and their surprise, from several `starts` (S, ..., T).

        They move freely, or all together along a `ramp` (T,), by Fisher's scoring.
        """
        # All at once would take too much memory for a long series.
        groups = starts.split(1 if len(self.places) > _WINDOW else len(starts))
        found = [self._descended(moments, group, ramp) for group in groups]
        surprise, best = torch.cat([one for _, one in found]).min(0, keepdim=True)
        angles = torch.cat([one for one, _ in found])
        return angles.take_along_dim(best.unsqueeze(-1), 0)[0], surprise[0]

    def _descended(
        self, moments: Tensor, angles: Tensor, ramp: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        for _ in range(_ROUNDS):
            turned = self.turned(moments, angles)
            _, scale, values, vectors = self.fit(turned)
            inverse = (vectors / values.unsqueeze(-2)) @ vectors.mT
            curvature = inverse * ((vectors * values.unsqueeze(-2)) @ vectors.mT)
            curvature = curvature - (1 - _DAMPING) * torch.diag_embed(torch.ones_like(values))
            slope = (self._summed(inverse) * turned.imag).sum(-1) / per_sample(scale, 1)
            strip = self._summed(curvature)
            if ramp is None:
                system = strip.new_zeros(*slope.shape, slope.shape[-1])
                system.scatter_(-1, self.columns.expand_as(strip), strip)
                angles = angles + _solved(system, slope.unsqueeze(-1)).squeeze(-1).atan()
            else:
                along = (strip * ramp[self.columns]).sum(-1) @ ramp
                angles = angles + (slope @ ramp / along).atan().unsqueeze(-1) * ramp
        return angles, self.fit(self.turned(moments, angles)).surprise

    def independent(self, moments: Tensor) -> Tensor:
        """How many independent series (...) would scatter around the model as these do.

        That is fewer than there are where antennas are correlated, or the fading is not Jakes's.
        """
        _, scale, values, vectors = self.fit(moments)
        whitening = (vectors * (per_sample(scale, 1) * values).rsqrt().unsqueeze(-2)).to(moments)
        each = moments.detach().flatten(-2)[..., self.places].unflatten(-1, (self.width, -1))
        white = whitening.mT.unsqueeze(-3) @ each @ whitening.unsqueeze(-3)
        scatter = abs2(white).sum((-2, -1)).mean(-1) - self.width
        return max(self.width**2 - self.width - 2, 1) / scatter.clamp(min=1e-9)

    def _summed(self, one: Tensor) -> Tensor:
        """The strip of a window's matrix (..., W, W), added up in the places of all windows."""
        whole, each = one.new_zeros(*one.shape[:-2], self.columns.numel()), one.flatten(-2)
        whole = whole.index_add(-1, self.places.flatten(), each.tile(len(self.places)))
        return whole.unflatten(-1, self.columns.shape)


def _solved(system: Tensor, wanted: Tensor) -> Tensor:
    """For a definite system (..., T, T) that is zero outside the windows, block after block."""
    block, own, earlier = system[..., :_BLOCK, :_BLOCK], wanted[..., :_BLOCK, :], []
    for first in range(_BLOCK, system.shape[-1], _BLOCK):
        here = slice(first, first + _BLOCK)
        ties = system[..., here, first - _BLOCK : first]
        earlier.append(torch.linalg.solve_ex(block, torch.cat([own, ties.mT], -1)).result)
        spilt = ties @ earlier[-1]
        block, own = system[..., here, here] - spilt[..., 1:], wanted[..., here, :] - spilt[..., :1]
    found = [torch.linalg.solve_ex(block, own).result]
    for solved in reversed(earlier):
        found.append(solved[..., :1] - solved[..., 1:] @ found[-1])
    return torch.cat(found[::-1], -2)


def _unit(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())


def _angle(values: Tensor) -> Tensor:
    """With a finite gradient at 0."""
    return values.where(values != 0, 1).angle()
