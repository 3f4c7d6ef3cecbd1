"""What a network sees of a state, and the head that `Unrolled` has unless it is given another."""

import torch
from torch import Tensor, nn

from cfquant.solver.steps import State

#: The last axis of a head's input. Ratios are logarithms, scaled to be of order one.
FEATURES = (
    "scale",  # of a branch: the power that its grid spans, over an even share of its AP's
    "snr",  # its power over its error's
    "load",  # its AP's power over the limit
    "fill",  # its power over its grid's
    "slack",  # its error's power over its grid's
    "peak",  # its fourth moment over a Gaussian's, which tells what a grid would clip
    "share",  # its power over its stream's
    "psi",  # what its error costs, over the mean
    "bits",
    "live",  # from 0 for a branch that is all error, to 1 for one that has none
    "link_snr",  # if its AP gave it all the power
    "user_snr",  # the sum of that over its user's links
    "rate",  # its user's, over the mean
    "user_bits",  # its user's, over an even share of the budget
    "user_branches",  # how many of its user's are live
    "price",  # of its AP's power
    "ap_branches",  # how many of its AP's are live
    "spent",  # all bits, over the budget
    "mean_rate",
    "depth",  # the budget's bits for each live branch
    "first",  # 1 in the first layer, then 1/2, 1/3, ...
    "last",  # the same, counted from the end
    "scale_change",  # of the first three since the layer before, which lets a head extrapolate
    "snr_change",
    "load_change",
)
#: The last axis of its output. Each is log2 of a factor, so zeros change nothing.
OUTPUTS = (
    "score",  # on a branch's ψ, or in the shaped model on its scale
    "loading",  # on its ridge in the paper's next joint update
    "rounding",  # on its ridge in the passes, from the last layer
    "weight",  # on its user's weight, as a mean over the user's live branches
    "spending",  # on the layer's budget, as the mean of that over the users
)
LIVE, LAST = FEATURES.index("live"), FEATURES.index("last")

_TINY = 1e-12


def features(state: State, layer: int, layers: int, before: Tensor | None = None) -> Tensor:
    """(..., L, K, FEATURES) in this layer of so many. `before` is what the last layer got.

    They have no units, and none is a size, so one head serves any problem. A bad sample gets zeros.
    """
    parts = torch.view_as_real(state.precoder).square()
    antennas, streams = parts.shape[-3:-1]
    power, fourth = (_of_branches(each) for each in (parts, parts.square()))
    error, scale, bits, psi = state.distortion, state.scale, state.bits.relu(), state.psi
    rate, budget = state.rate.unsqueeze(-2), state.budget.detach()[..., None, None] / antennas
    if rate.shape[-1] < streams:
        rate = rate.repeat_interleave(streams // rate.shape[-1], -1)
    sent, snr = power + error, state.snr
    live = power / (sent + _TINY)
    user_bits, user_live, mean_rate = bits.sum(-2, True), live.sum(-2, True), rate.mean(-1, True)

    floors = torch.arange(0, -13, -1, dtype=power.dtype, device=power.device).exp2()

    def above(octaves: int, value: Tensor, over: Tensor | None = None, times: float = 1) -> Tensor:
        """A ratio that is kept this many octaves below 1 from 0."""
        if over is None:
            return floors[octaves].add(value, alpha=times)
        return floors[octaves].addcdiv(value, over, value=times)

    spanned, whole = scale + _TINY, budget + _TINY
    ratios = {  # by the octaves in a unit of their logarithm. A GPU takes each group at once.
        0.5: {"spent": above(10, user_bits.sum(-1, True), whole)},
        1: {
            "load": above(4, sent.sum(-1, True)),
            "peak": above(4, fourth, power.square() + _TINY, 2 * antennas / 3),
        },
        2: {
            "scale": above(12, scale, times=streams),
            "snr": above(12, power, error + _TINY),
            "fill": above(8, power, spanned),
            "slack": above(8, error, spanned),
            "bits": above(2, bits),
            "rate": above(4, rate, mean_rate + _TINY),
            "user_bits": above(4, user_bits, whole, streams),
            "price": above(12, state.prices.unsqueeze(-1)),
            "mean_rate": above(6, mean_rate, times=1 / 4),
            "depth": above(4, budget, user_live.sum(-1, True) + 0.1),
        },
        4: {
            "share": above(12, power, power.sum(-2, True) + _TINY),
            "psi": above(12, psi, psi.mean((-2, -1), True) + _TINY),
            "user_branches": above(2, user_live),
            "ap_branches": above(2, live.sum(-1, True)),
        },
        8: {
            "link_snr": above(12, snr, times=2**-8),
            "user_snr": above(12, snr.sum(-2, True), times=2**-12),
        },
    }
    seen = {"live": live}
    for unit, group in ratios.items():
        octaves = torch.stack(torch.broadcast_tensors(*group.values())).log2()
        seen.update(zip(group, (octaves if unit == 1 else octaves / unit).unbind(), strict=True))
    seen["spent"] = seen["spent"].tanh()
    seen["first"], seen["last"] = (budget.new_full((), 1 / x) for x in (1 + layer, layers - layer))
    earlier = (
        [seen[name] for name in FEATURES[:3]] if before is None else before[..., :3].unbind(-1)
    )
    for name, then in zip(FEATURES[:3], earlier, strict=True):
        seen[f"{name}_change"] = seen[name] - then
    # Stacked in front, each is written in one piece.
    stacked = torch.stack(torch.broadcast_tensors(*[seen[name] for name in FEATURES]))
    return stacked.nan_to_num(0.0).movedim(0, -1)


def _of_branches(parts: Tensor) -> Tensor:
    """Sum (..., L, N, K, 2) over the antennas, and over the real and imaginary parts."""
    real, imaginary = parts.sum(-3).unbind(-1)
    return real + imaginary


def mean_by_life(values: Tensor, seen: Tensor, axis: int) -> Tensor:
    """The mean of (..., L, K, C) over the live branches of each user (axis −3) or AP (−2)."""
    weight = seen[..., LIVE, None] + 1e-3
    return (values * weight).sum(axis, True) / weight.sum(axis, True)


def read_out(seen: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """A linear map of the features. With few outputs, a CPU does it far faster this way round."""
    outputs = torch.addmm(bias.unsqueeze(-1), weight, seen.flatten(0, -2).mT)
    return outputs.mT.unflatten(0, seen.shape[:-1])


class GraphHead(nn.Module):
    """From `features` (..., L, K, FEATURES) to (..., L, K, OUTPUTS), which are zeros until trained.

    Each branch is embedded, and then hears the mean of its user's branches and that of its AP's.
    So the order of users and APs does not matter, and neither does their number.
    """

    def __init__(self, width: int = 24) -> None:
        super().__init__()
        self.embed = nn.Linear(len(FEATURES), width)
        self.from_user = nn.Linear(width, width)
        self.from_ap = nn.Linear(width, width, bias=False)
        self.output = nn.Linear(width, len(OUTPUTS), bias=False)
        self.direct = nn.Linear(len(FEATURES), len(OUTPUTS))
        self.closing = nn.Linear(len(FEATURES), len(OUTPUTS))  # the last layer has another job
        for readout in (self.output, self.direct, self.closing):
            for weights in readout.parameters():
                nn.init.zeros_(weights)

    def forward(self, seen: Tensor) -> Tensor:
        """See the class."""
        hidden = self.embed(seen.flatten(0, -2)).relu().unflatten(0, seen.shape[:-1])
        user = self.from_user(mean_by_life(hidden, seen, -3))
        ap = self.from_ap(mean_by_life(hidden, seen, -2))
        direct, closing = (read_out(seen, x.weight, x.bias) for x in (self.direct, self.closing))
        outputs = self.output((hidden + user + ap).relu()) + direct
        return outputs.addcmul(closing, seen[..., :1, :1, LAST, None].detach().floor())
