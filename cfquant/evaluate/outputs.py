"""The kinds of output that a method may return, and how each comes to be radiated."""

import dataclasses
import functools
import itertools
import zlib
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.evaluate.limits import Limits
from cfquant.files.packet_files import BAND_SCHEME, Agreement
from cfquant.fronthaul.codec.api import _on_grids, decompress, pack
from cfquant.fronthaul.codec.packet_lists import Packets, link_bytes
from cfquant.fronthaul.oran.weights import Weights
from cfquant.problem.arguments import PRECODER_AXES, as_complex, as_real
from cfquant.quantizer.distortion import eta_of_odds, odds_of_bits
from cfquant.quantizer.grid import Quantizer, as_quantizer
from cfquant.record import Design
from cfquant.record.transmission import Grid, transmit
from cfquant.support.tensors import real_dtype


class Coded(NamedTuple):
    """Packets, and what their decoder must know."""

    packets: Packets
    scheme: str
    real_power: Tensor | None = None  # (..., L), if the grids follow that and not the stated one
    antenna_scale: Tensor | None = None  # (..., L, N)


class OnStatedGrid(NamedTuple):
    """A stored pair whose grid follows the power as it was stated, whatever its antennas allow."""

    precoder: Tensor
    bits: Tensor


Made = Design | Coded | Weights | Tensor
AnyQuantizer = str | Quantizer | Grid


class Unable(ValueError):
    """The method cannot solve this problem, though it may solve others. The message says why."""


def other_quantizer(own: AnyQuantizer, asked: AnyQuantizer) -> Unable:
    """The refusal to judge, by one quantizer, what was made for another."""
    return Unable(
        f"it is for the {scheme_of(own)} quantizer alone, and cannot be judged by "
        f"{scheme_of(asked)}"
    )


class Sent(NamedTuple):
    """An output as the APs get it. For bands, a design has the sample axes (S, B)."""

    radiated: Tensor  # decoded from the packets, if there are any
    limits: Limits  # for its bundles
    scheme: str = ""  # the quantizer, the format, or "" if nothing is quantized
    design: Design | None = None  # None for the formats, and for an unquantized precoder
    packets: Packets | None = None  # by sample, or by sample and then bundle
    weights: Weights | None = None
    link_bytes: Tensor | None = None  # (S, L): each AP's, for the whole sample


def as_output(
    made: Any, budget: Any, limits: Limits, quantizer: str | Quantizer, raw: bool = True
) -> Made:
    """Whatever a method has returned, as one of the four kinds.

    A pair of a precoder and whole bits is taken as it is, on this `quantizer`. If `raw` outputs
    are welcome, a pair with fractional bits or a slope goes through `Design.from_precoder`. Its
    samples with whole bits still keep them, so that none depends on the others or on the mode.
    A triple also has the variances (..., L, K) that a "matched" scale is to keep.
    """
    if isinstance(made, Design | Coded | Weights):
        return made
    if isinstance(made, tuple) and len(made) == 3:
        if made[2] is not None and as_quantizer(quantizer).scale != "matched":
            raise other_quantizer("matched", quantizer)
        design = as_output(made[:2], budget, limits, quantizer, raw)
        assert isinstance(design, Design)
        if made[2] is None:  # as `Design.variance` is where no scales were chosen
            return design
        variance = as_real("its variances", made[2]).to(limits.device)
        limits.check_shape("variances", variance, tuple(design.bits.shape))
        return dataclasses.replace(design, variance=variance.where(design.bits > 0, 0))
    is_pair = isinstance(made, tuple) and len(made) == 2
    if not (is_pair or isinstance(made, Tensor | np.ndarray)):
        raise ValueError(
            f"it returned a {type(made).__name__}, where a Design, a pair (precoder, bits), "
            "a triple (precoder, bits, variance) or an unquantized precoder is expected"
        )
    precoder = as_complex("its precoder", made[0] if is_pair else made, PRECODER_AXES)
    limits.check_shape("a precoder", precoder := precoder.to(limits.device), limits.shape)
    if not is_pair:
        return precoder
    bits = as_real("its bits", made[1]).to(limits.device)
    limits.check_shape("bits", bits, (*limits.shape[:-2], limits.shape[-1]))
    if raw and (bits.requires_grad or not bits.equal(bits.long())):
        if isinstance(budget, Tensor) and budget.ndim == 1 and bits.ndim == 4:
            budget = budget.unsqueeze(-1)
        if budget is not None:
            budget = as_real("budget", budget, bits.device).double()
            spent = precoder.shape[-2] * bits.detach().clamp(min=0).sum((-2, -1))
            budget = budget.minimum(spent).where((bits % 1 == 0).flatten(-2).all(-1), budget)
        return Design.from_precoder(
            precoder, bits, budget=budget, quantizer=quantizer, **limits.on_links
        )
    unknown, levels = torch.zeros_like(precoder.real[..., 0, 0, :]), as_quantizer(quantizer).text
    is_real = limits.antenna_power is not None and not isinstance(made, OnStatedGrid)
    power = limits.real_power if is_real else limits.power
    return Design(
        precoder=precoder,
        bits=bits,
        eta=eta_of_odds(odds_of_bits(bits, real_dtype(precoder), levels)),
        power=power.amax(-1),
        quantizer=quantizer,
        ap_power=power if is_real or "ap_power" in limits.keywords else None,
        antenna_power=limits.antenna_power,
        antenna_scale=limits.antenna_scale if is_real else None,
        gain=unknown,
        objective=unknown[..., :0],
    )


@functools.singledispatch
def send(made: Any, limits: Limits, function: Grid | None = None) -> Sent:
    """What is radiated for an output. A `function` takes the place of a design's quantizer."""
    return Sent(made, limits)  # a precoder with no bits


@send.register
def _design(made: Design, limits: Limits, function: Grid | None = None) -> Sent:
    return Sent(transmit(made, function), limits, scheme_of(function or made.quantizer), made)


@send.register
def _weights(made: Weights, limits: Limits, function: Grid | None = None) -> Sent:
    limits, radiated = Limits(limits.chunk, made.bundle), made.radiated.to(limits.chunk.channel)
    limits.check_shape("a precoder", radiated, limits.shape)
    return Sent(radiated, limits, "oran", weights=made, link_bytes=made.link_bytes)


@send.register
def _packets(made: Coded, limits: Limits, function: Grid | None = None) -> Sent:
    packets, scheme = made.packets, made.scheme
    if scheme == BAND_SCHEME:  # each subcarrier may have a precoder of its own
        limits = Limits(limits.chunk, 1)
    agreed = Agreement(scheme, limits.shape[-2], limits.shape[-1], limits.shape[1])
    powers = limits.power[:, 0] if scheme == BAND_SCHEME else limits.power.flatten(0, -2)
    if limits.antenna_power is None:
        blocks = [agreed.decoded([x], own) for x, own in zip(packets, powers.cpu(), strict=True)]
    else:
        blocks = _within_antenna_power(made, limits, limits.antenna_power)
    radiated = torch.cat(blocks).reshape(limits.shape).to(limits.chunk.channel)
    return Sent(radiated, limits, scheme, packets=packets, link_bytes=lengths(packets, limits))


def _within_antenna_power(made: Coded, limits: Limits, antenna_power: Tensor) -> list[Tensor]:
    """Each packet's block, from APs that know their antennas' limits and scales."""
    *aps, antennas, users = limits.shape
    powers = limits.power if made.real_power is None else made.real_power
    scales = torch.ones(()) if made.antenna_scale is None else made.antenna_scale
    each = (x.detach().cpu().expand(*aps, antennas).flatten(0, -2) for x in (antenna_power, scales))
    read = functools.partial(decompress, antennas=antennas, users=users, scheme=made.scheme)
    return [
        read(packet, power=power, antenna_power=most, antenna_scale=scale)
        for packet, power, most, scale in zip(
            itertools.chain(*made.packets),
            powers.expand(aps).flatten().tolist(),
            *each,
            strict=True,
        )
    ]


def packed(design: Design, limits: Limits, function: Grid | None = None) -> Coded:
    """A design in the paper's packets, which can carry no grid of a user's."""
    grid: Any = function or design.quantizer
    power = design.power.unsqueeze(-1) if design.ap_power is None else design.ap_power
    return Coded(in_rows(pack(design, grid), limits), scheme_of(grid), power, design.antenna_scale)


def with_packed_scales(design: Design) -> Design:
    """The design with the scales that its packets carry, which are rounded to their codes."""
    if (grid := as_quantizer(design.quantizer)).scale != "matched":
        return design
    _, _, deviation, _, powers = _on_grids(design, grid)
    variance = 2 * deviation.square() * powers.unsqueeze(-1)
    return dataclasses.replace(design, variance=variance.to(design.precoder.device))


def in_rows(nested: list[Any], limits: Limits) -> Packets:
    """The packets of one precoder after another, also where each sample has several."""
    return list(itertools.chain.from_iterable(nested)) if len(limits.shape) == 5 else nested


def lengths(packets: Packets, limits: Limits) -> Tensor:
    """Each AP's bytes (S, L) for a whole sample."""
    return link_bytes(packets).unflatten(0, (limits.shape[0], -1)).sum(1)


def scheme_of(quantizer: AnyQuantizer) -> str:
    """A name for tables, which tells any two grids apart."""
    if callable(quantizer):
        return f"function {getattr(quantizer, '__name__', type(quantizer).__name__)}"
    grid = as_quantizer(quantizer)
    return f"grid {zlib.crc32(grid.text.encode()):08x}, {grid.scale}" if grid.text else grid.scale
