"""The black-box rival: a graph network over the AP–user links that outputs precoder and bits."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cfquant.networks import weight_files
from cfquant.networks.loading import load_weights
from cfquant.problem import arguments
from cfquant.problem.arguments import Array, PerSample, check_choice, check_count
from cfquant.problem.constants import QUANTIZERS
from cfquant.record import Design
from cfquant.support.tensors import abs2, finite_samples, only_valid, positive

_HEADS = 4
_FEATURES, _OUTPUTS = 19, 7  # of a link
_MOST_OUTPUT = 14.0  # outputs are logarithms, and nothing overflows within this
_MOST_ENTRIES = 2**20  # of the users' systems that are held at once
_MOST_ORDER = 256  # of those systems; at that a design takes seconds
_TINY = 1e-20


class GraphNetwork(nn.Module):
    """A network that is called like `BCD`, and runs none of its iterations.

    Each AP–user link is a node. Attention layers pass messages between the links of an AP and
    between those of a user, so one set of weights serves any K, L and N, in any order. The nodes
    start from the channel's gains and its regularized pseudo-inverse.

    A block of layers outputs each link's bits and regularization, and each user's weight and power.
    The precoder is the pseudo-inverse with those weights, since nulls 40 dB deep are beyond what a
    layer can output number by number. The next block sees what that precoder achieves.

    Each user has a pseudo-inverse of its own, so time grows as K·min(K, L·N)³. Channels with more
    than 256 users and also more than 256 antennas in all are refused.

    Args:
        width: of a node's state, a multiple of 4.
        blocks: how often a precoder is output. The last one counts.
        layers: attention layers in each block.
        quantizer: "fixed" or "matched": the one that the weights are for.
    """

    def __init__(
        self, width: int = 32, blocks: int = 3, layers: int = 2, *, quantizer: str = "matched"
    ) -> None:
        super().__init__()
        if check_count("width", width) % _HEADS:
            raise ValueError(f"width must be a multiple of {_HEADS}, got {width}")
        self.width, self.quantizer = width, check_choice("quantizer", quantizer, QUANTIZERS)
        depth = check_count("layers", layers)
        self.blocks = nn.ModuleList(
            _Block(width, depth) for _ in range(check_count("blocks", blocks))
        )

    @classmethod
    def pretrained(cls, quantizer: str = "matched") -> "GraphNetwork":
        """The released network for the "matched" or the "fixed" quantizer, in `.eval()` mode.

        It was trained for the sum SE. Each has a card in `checkpoints/`.
        """
        with torch.random.fork_rng([]):  # the first weights are thrown away
            network = cls(quantizer=quantizer)
        load_weights(network, str(weight_files.released(f"graph-{quantizer}")))
        return network.eval()

    def forward(
        self,
        channel: Array,
        budget: PerSample,
        *,
        power: PerSample | None = None,
        noise: PerSample | None = None,
        ap_power: PerSample | None = None,
        user_noise: PerSample | None = None,
        ap_budget: PerSample | None = None,
        mask: Array | None = None,
    ) -> Design:
        """As `BCD.forward`, for a channel (..., K, L, N) that is taken to be exact.

        In `.eval()` mode the precoder is made for the whole bits. In training it is made for the
        fractional ones, so that `expected_se` has a slope in them.
        """
        channel = arguments.as_complex("channel", channel, arguments.CHANNEL_AXES)
        users, aps, antennas = channel.shape[-3:]
        if min(users, aps * antennas) > _MOST_ORDER:
            raise ValueError(
                f"a GraphNetwork takes at most {_MOST_ORDER} users or at most {_MOST_ORDER} "
                f"antennas in all, got {users} and {aps * antennas}; BCD and Unrolled take more"
            )
        if budget is None:
            raise ValueError("a GraphNetwork needs a budget")
        limits: dict[str, Any] = {"power": power, "ap_power": ap_power}
        limits.update(ap_budget=ap_budget, mask=mask)
        powers = arguments.ap_powers(power, ap_power, channel, aps)
        floors = arguments.user_noises(noise, user_noise, channel, users)
        # A bad sample is designed for as an empty one, lest it spoil the weights' gradient.
        valid = finite_samples(channel, 3) & positive(powers).all(-1) & positive(floors).all(-1)
        amplitude = only_valid(valid, powers, 1.0).sqrt()[..., None, None]
        scale = amplitude / only_valid(valid, floors, 1.0).sqrt()[..., None, :, None]
        links = only_valid(valid, channel, 0.0).movedim(-3, -2) * scale
        graph = _Graph.of(links.to(torch.complex128))
        blank = torch.zeros_like(channel).movedim(-3, -1)

        like = next(self.parameters())
        outputs = graph.gains.new_zeros(*graph.gains.shape, _OUTPUTS, dtype=like.dtype)
        state: Tensor | float = 0.0
        for block in (*self.blocks, None):
            shares = nn.functional.softplus(2 * outputs[..., 0])
            spread = Design.from_precoder(blank, shares, budget=budget, **limits)
            whole = block is None and not self.training
            bits: Any = spread.bits if whole else spread.fractional_bits
            valid = valid & finite_samples(spread.eta, 2)  # which shows a bad budget, cap or mask
            beams = _beams(graph, outputs.double(), only_valid(valid, bits.double(), 0.0), whole)
            if block is not None:
                state, change = block(state, _features(graph, beams).to(like.dtype))
                outputs = (outputs + change).clamp(-_MOST_OUTPUT, _MOST_OUTPUT)
        precoder = only_valid(valid, (beams.precoder.mT * amplitude).to(channel.dtype), math.nan)
        return Design.from_precoder(precoder, bits, budget=None, quantizer=self.quantizer, **limits)


class _Graph(NamedTuple):
    """The channel at power = noise = 1."""

    links: Tensor  # (..., L, K, N)
    gains: Tensor  # (..., L, K)
    # (..., L, 2·K·K): each AP's links times their conjugates, as real numbers. None if there are
    # more users than antennas, since the systems over the antennas are then the smaller ones.
    grams: Tensor | None

    @staticmethod
    def of(links: Tensor) -> "_Graph":
        links, (aps, users, antennas) = links.contiguous(), links.shape[-3:]
        is_crowded = users > aps * antennas
        grams = None if is_crowded else torch.view_as_real(links @ links.mH).flatten(-3)
        return _Graph(links, abs2(links).sum(-1), grams)


class _Beams(NamedTuple):
    """A block's precoder at power 1. All but the first are (..., L, K), or broadcast to that."""

    precoder: Tensor  # (..., L, K, N)
    bits: Tensor
    sent: Tensor  # the chance that a branch is
    odds: Tensor  # a sent branch's error over its power
    powers: Tensor
    wanted: Tensor  # the power that a branch would have if it were sent without error
    weights: Tensor  # the users'


def _beams(graph: _Graph, outputs: Tensor, bits: Tensor, whole: bool) -> _Beams:
    """Column k of D_k·Gᴴ·(G·D_k·Gᴴ + W⁻¹)⁻¹ for each user. The outputs set diagonal D_k and W."""
    aps, _, antennas = graph.links.shape[-3:]
    _, ridge, leak, weight, level, back_off, tilt = outputs.unbind(-1)
    weights = weight.mean(-2, keepdim=True).softmax(-1)
    sent, odds = bits.clamp(max=1), 2.3 * 4 ** -bits.clamp(min=1)
    ridge = (ridge + tilt.mean(-1, keepdim=True)).exp() / aps
    leak = leak.exp() * (graph.gains * weights).sum(-1, keepdim=True) / antennas
    openness = 1 / (sent * ridge + (1 + odds - sent) * leak + 1e-9 * ridge)
    directions = _directions(graph, sent * openness, weights)
    sizes = abs2(directions).sum(-1)
    openness = openness * sent if whole else openness
    powers = sizes * openness.square()
    shares = level.mean(-2, keepdim=True).softmax(-1)
    scale = shares / ((powers * (sent + 1e-3)).sum(-2, keepdim=True) + _TINY)
    # One factor for all APs, since scaling a single one would fill the nulls.
    load = (powers * scale * (1 + odds * sent)).sum(-1, keepdim=True).amax(-2, keepdim=True)
    scale = scale * (back_off.mean((-2, -1), keepdim=True) + 3).sigmoid() / (load + _TINY)
    precoder = directions * (openness * scale.sqrt()).unsqueeze(-1)
    wanted = sizes * scale / (ridge + 0.1 * leak).square()
    return _Beams(precoder, bits, sent, odds, powers * scale, wanted, weights)


def _directions(graph: _Graph, openness: Tensor, weights: Tensor) -> Tensor:
    """(..., L, K, N): for each user, column k of Gᴴ·(G·D_k·Gᴴ + W⁻¹)⁻¹."""
    links, (aps, users, antennas) = graph.links, graph.links.shape[-3:]
    order = min(users, aps * antennas)
    group, found = max(_MOST_ENTRIES // max(weights[..., 0].numel() * order**2, 1), 1), []
    if graph.grams is None:  # the same as column k of (Gᴴ·W·G·D_k + I)⁻¹·Gᴴ·W
        rows = links.movedim(-2, -3).flatten(-2)
        targets = rows.conj() * weights.mT
        gram, each = (targets.mT @ rows).unsqueeze(-3), openness.mT.repeat_interleave(antennas, -1)
        for own, target in zip(each.split(group, -2), targets.split(group, -2), strict=True):
            found.append(_solved(gram * own.unsqueeze(-2), 1.0, target))
        return torch.cat(found, -2).unflatten(-1, (aps, antennas)).movedim(-2, -3)
    unit = torch.eye(users, dtype=links.dtype, device=links.device)
    for own, target in zip(openness.mT.split(group, -2), unit.split(group), strict=True):
        systems = torch.view_as_complex((own @ graph.grams).unflatten(-1, (users, users, 2)))
        found.append(_solved(systems, 1 / weights, target))
    return torch.cat(found, -2).unsqueeze(-3) @ links.conj()


def _solved(systems: Tensor, added: Tensor | float, targets: Tensor) -> Tensor:
    """With a diagonal `added`, and a little more, which keeps the systems regular."""
    diagonal = systems.diagonal(dim1=-2, dim2=-1).real.detach()
    systems = systems + torch.diag_embed(added + 1e-13 * diagonal)
    targets = targets.expand(systems.shape[:-1]).unsqueeze(-1)
    return torch.linalg.solve_ex(systems, targets).result.squeeze(-1)


def _features(graph: _Graph, beams: _Beams) -> Tensor:
    """(..., L, K, features): logarithms of the channel's gains, and of what the beams achieve."""
    aps, users, antennas = graph.links.shape[-3:]
    gains, powers = graph.gains, beams.powers * beams.sent
    errors = (powers * (1 + beams.odds - beams.sent)).sum(-1, keepdim=True)
    mean = (beams.precoder * beams.sent.unsqueeze(-1)).detach().movedim(-2, -3).flatten(-2)
    heard = abs2(graph.links.movedim(-2, -3).flatten(-2) @ mean.mT)
    signal = heard.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    leakage = (heard.sum(-1).unsqueeze(-2) - signal).clamp(min=0)
    floor = 1 + leakage + (gains * errors).sum(-2, keepdim=True) / antennas
    harm = (gains / floor).sum(-1, keepdim=True) / antennas
    spent = beams.bits.sum((-2, -1), keepdim=True)
    ratios = (
        gains * 1e-3,
        gains / (gains.sum(-2, keepdim=True) + _TINY) * aps,
        gains / (gains.sum(-1, keepdim=True) + _TINY) * users,
        powers / (powers.sum(-2, keepdim=True) + _TINY) * aps,
        powers.sum(-1, keepdim=True),
        powers.sum(-2, keepdim=True) * users / aps,
        beams.wanted * harm,
        beams.wanted / (beams.wanted.sum(-2, keepdim=True) + _TINY) * aps,
        beams.powers * beams.odds * harm * aps,
        signal / floor * 1e-2,
        floor,
        leakage / floor * 10,
        beams.weights * users * floor / floor.log().mean(-1, keepdim=True).exp(),
        (spent / (aps * users)) ** 3,
        *(torch.full_like(spent, size**2) for size in (users / 16, aps / 16, antennas / 4)),
    )
    logs = [(ratio + 1e-5).log() / 3 for ratio in ratios]
    return torch.stack(torch.broadcast_tensors(*logs, beams.bits / 3, beams.sent), -1).detach()


class _Attention(nn.Module):
    """Each link hears a weighted mean of its AP's links, and one of its user's."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.own, self.scores = nn.Linear(width, width), nn.Linear(width, 2 * _HEADS)
        self.from_ap = nn.Linear(_HEADS * width, width, bias=False)
        self.from_user = nn.Linear(_HEADS * width, width, bias=False)
        self.out = nn.Linear(width, width)

    def forward(self, state: Tensor) -> Tensor:
        """From and to (..., L, K, width)."""
        nodes = self.norm(state)
        at_ap, at_user = self.scores(nodes).chunk(2, -1)
        ap = at_ap.mT.softmax(-1) @ nodes
        user = at_user.movedim(-3, -1).softmax(-1) @ nodes.transpose(-3, -2)
        ap, user = self.from_ap(ap.flatten(-2)), self.from_user(user.flatten(-2))
        hidden = self.own(nodes) + ap.unsqueeze(-2) + user.unsqueeze(-3)
        return state + self.out(nn.functional.silu(hidden))


class _Block(nn.Module):
    """From the links' state and features to a new state, and a change of the outputs."""

    def __init__(self, width: int, layers: int) -> None:
        super().__init__()
        self.embedding = nn.Linear(_FEATURES, width)
        self.layers = nn.Sequential(*(_Attention(width) for _ in range(layers)))
        self.head = nn.Linear(width, _OUTPUTS)
        nn.init.zeros_(self.head.weight)  # untrained, it is a regularized zero forcing
        nn.init.zeros_(self.head.bias)

    def forward(self, state: Tensor | float, features: Tensor) -> tuple[Tensor, Tensor]:
        state = self.layers(state + self.embedding(features))
        return state, self.head(state)
