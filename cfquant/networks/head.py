"""What a network sees of a state, and the head that `Unrolled` has unless it is given another."""

import torch
from torch import Tensor, nn

from cfquant.solver.steps import State

# The last axis of a head's input. Ratios are logarithms, scaled to be of order one.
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
# The last axis of its output. Each is log2 of a factor, so zeros change nothing.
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
    error, scale, bits, psi = state.distortion, state.scale, state.bits.clamp(min=0), state.psi
    rate = state.rate.unsqueeze(-2)
    rate = rate.repeat_interleave(streams // rate.shape[-1], -1)
    live, budget = (
        power / (power + error + _TINY),
        state.budget.detach()[..., None, None] / antennas,
    )
    user_bits, user_live, mean_rate = bits.sum(-2, True), live.sum(-2, True), rate.mean(-1, True)
    moving = [
        _log(scale * streams, floor=2**-12, unit=2),
        _log(power, error, floor=2**-12, unit=2),
        _log((power + error).sum(-1, True)),
    ]
    others = [
        _log(power, scale, floor=2**-8, unit=2),
        _log(error, scale, floor=2**-8, unit=2),
        _log(fourth * (2 * antennas / 3), power.square()),
        _log(power, power.sum(-2, True), floor=2**-12, unit=4),
        _log(psi, psi.mean((-2, -1), True), floor=2**-12, unit=4),
        _log(bits, floor=0.25, unit=2),
        live,
        _log(rate, mean_rate, unit=2),
        _log(user_bits * streams, budget, unit=2),
        _log(user_live, floor=0.25, unit=4),
        _log(state.prices.unsqueeze(-1), floor=2**-12, unit=2),
        _log(live.sum(-1, True), floor=0.25, unit=4),
        _log(user_bits.sum(-1, True), budget, floor=2**-10, unit=0.5).tanh(),
        _log(mean_rate / 4, floor=2**-6, unit=2),
        _log(budget, user_live.sum(-1, True) + 0.1, unit=2),
        torch.full_like(budget, 1 / (1 + layer)),
        torch.full_like(budget, 1 / (layers - layer)),
    ]
    earlier = moving if before is None else before[..., :3].unbind(-1)
    changes = [now - then for now, then in zip(moving, earlier, strict=True)]
    # Stacked in front, each is written in one piece.
    stacked = torch.stack(torch.broadcast_tensors(*moving, *others, *changes))
    return stacked.nan_to_num(0.0).movedim(0, -1)


def _of_branches(parts: Tensor) -> Tensor:
    """Sum (..., L, N, K, 2) over the antennas, and over the real and imaginary parts."""
    real, imaginary = parts.sum(-3).unbind(-1)
    return real + imaginary


def _log(
    value: Tensor, over: Tensor | None = None, floor: float = 2**-4, unit: float = 1
) -> Tensor:
    """log2 of a ratio that is kept from 0 by `floor`, in steps of `unit` octaves."""
    octaves = ((value if over is None else value / (over + _TINY)) + floor).log2()
    return octaves if unit == 1 else octaves / unit


def mean_by_life(values: Tensor, seen: Tensor, axis: int) -> Tensor:
    """The mean of (..., L, K, C) over the live branches of each user (axis −3) or AP (−2)."""
    weight = seen[..., LIVE, None] + 1e-3
    return (values * (weight / weight.sum(axis, True))).sum(axis, True)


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
        hidden = self.embed(seen).relu()
        user = self.from_user(mean_by_life(hidden, seen, -3))
        ap = self.from_ap(mean_by_life(hidden, seen, -2))
        outputs = self.output((hidden + user + ap).relu()) + self.direct(seen)
        return outputs.addcmul(self.closing(seen), seen[..., :1, :1, LAST, None].floor())
