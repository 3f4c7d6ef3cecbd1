"""Packets and error feedback, as users call them. None of it has gradients."""

import dataclasses
import math
from typing import Any, Unpack

import torch
from torch import Tensor

from cfquant.fronthaul.bands.problem import Bands, as_problem, check_effort, refuse_bad_samples
from cfquant.fronthaul.codec import model, reading
from cfquant.fronthaul.codec.links import check_block, check_link, nested
from cfquant.problem.antenna_limits import over_scales, shares_of, times_scales, within_limits
from cfquant.problem.arguments import (
    CHANNEL_AXES,
    Array,
    PerSample,
    ap_powers,
    as_complex,
    check_choice,
    each_of,
)
from cfquant.problem.keywords import LinkKeywords, lists_keywords, with_defaults
from cfquant.problem.objectives import SUMS
from cfquant.problem.options import as_option, whole_bits
from cfquant.problem.shaping import STRICT_PASSES
from cfquant.quantizer.grid import Quantizer, as_quantizer, plain_or_own
from cfquant.quantizer.rounding import deviations
from cfquant.record import Design, check_design
from cfquant.solver import steps
from cfquant.solver.bcd import check_passes
from cfquant.solver.descent import updated, with_passes, with_precoder
from cfquant.support.tensors import finite_samples, per_sample

_FEEDBACK_BREADTH = 8
_LEAST_PRIORITY = 1e-9


@lists_keywords
def compress(
    channel: Array,
    budget_bytes: PerSample,
    *,
    objective: str = "sum-rate",
    effort: float = 1.0,
    ap_bytes: PerSample | None = None,
    **given: Unpack[LinkKeywords],
) -> list[Any]:
    """Design a precoder and encode it as one packet for each AP.

    Args:
        channel: H, (..., K, L, N) complex.
        budget_bytes: the most that a sample's packets may add up to, a number or (...).
        power, noise, ap_power, user_noise, priority, mask, error_cov: as for `BCD.forward`.
        known_gain, phase_error: as for `BCD.forward`.
        ap_bytes: the most for each packet, a number or (..., L).
        objective: "sum-rate", "fair" or any other sum over the users.
        effort: a factor on the length of the search.

    Returns:
        Nested lists over the sample axes and then the APs, so `packets[s][l]` is `bytes`. An idle
        AP's packet is empty. Packets cannot hold NaN, so a sample with a bad value is an error.
    """
    # Here, so that an AP that decodes never loads Numba.
    from cfquant.fronthaul.codec import jobs

    effort = check_effort(effort)
    problem = _as_problem(channel, objective, **with_defaults("compress", given, LinkKeywords))
    users, aps, antennas = problem.channel.shape[-3:]
    check_block(antennas, users)
    found = jobs.compress(problem, *problem.byte_limits(budget_bytes, ap_bytes), effort)
    return nested(found, (*problem.samples, aps))


def decompress(
    packet: bytes,
    *,
    antennas: int,
    users: int,
    power: float,
    scheme: str = "codec",
    version: int = 1,
    antenna_power: PerSample | None = None,
    antenna_scale: PerSample | None = None,
) -> Tensor:
    """One AP's block (N, K), complex128 and within its `power`, from its packet alone.

    A packet has no room to say what it is, so both ends must agree on the arguments beforehand:
    `scheme` is "codec" for `compress`, and "fixed" or "matched" for `pack`. A damaged packet gives
    a ValueError, or some other block within the power limit; there is no checksum. With
    `antenna_power`, a number or (N,), the AP scales itself down until that limit holds too. For
    a design with that limit, `power` and `antenna_scale` (N,) are this AP's part of the design's
    `ap_power` and `antenna_scale`.
    """
    antennas, users = check_link(packet, antennas, users, power, version)
    check_choice("scheme", scheme, model.SCHEMES)
    if antenna_power is None and antenna_scale is None:
        block = reading.read_block(bytes(packet), antennas, users, scheme)
        return torch.from_numpy(block * math.sqrt(power))
    points = torch.from_numpy(reading.read_points(bytes(packet), antennas, users, scheme))
    limits, scales = (
        None if value is None else each_of(name, value, points[None], antennas)
        for name, value in (("antenna_power", antenna_power), ("antenna_scale", antenna_scale))
    )
    if limits is not None:
        limits = shares_of(limits, limits.new_tensor(float(power)), scales)
    return times_scales(within_limits(points, limits, scales), scales) * math.sqrt(power)


def pack(design: Design, quantizer: str | None = None) -> list[Any]:
    """A design in the paper's scheme as real packets, nested as `compress` returns them.

    They hold the bit map and the indices, and for "matched" five bits of scale for each branch.
    Decoded, they give what `transmit` gives, but for the rounding of those scales.
    """
    from cfquant.fronthaul.codec.writing import paper_packets

    check_design(design)
    grid = as_quantizer(quantizer or design.quantizer, "pack")
    if grid.text:
        raise ValueError(
            "packets cannot carry a Quantizer's own levels, since APs know only those of "
            '"fixed" and "matched"; count its bits by Btot, and radiate it by transmit'
        )
    values, bits, _, codes, _ = _on_grids(design, grid)
    return nested(paper_packets(values, bits, codes), bits.shape[:-1])


def error_feedback(
    channel: Array,
    design: Design,
    *,
    noise: PerSample | None = None,
    quantizer: str | Quantizer | None = None,
    objective: str = "sum-rate",
    passes: int = 20,
    user_noise: PerSample | None = None,
    priority: Array | None = None,
) -> Design:
    """A design with the same bits, whose rounding errors are steered away from the users.

    This is `steps.round_precoder` for any finished design. The APs need no change: the result goes
    through `transmit` or `pack` like any other design. Its precoder lies on the quantizer's grid,
    and each stream may have turned in phase, which no SINR depends on. Its `gain`, `eta` and
    `objective` are still those of the design given.

    Args:
        channel: H, (..., K, L, N) complex, which is trusted as it is.
        design: any design for this channel.
        noise, user_noise, priority: as for `BCD.forward`.
        quantizer: "fixed", "matched" or a `Quantizer`; by default the design's.
        objective: "sum-rate", "fair" or any other sum over the users.
        passes: the length of the search. Each is two of the step's, at a breadth of 8.
    """
    check_design(design)
    grid = as_quantizer(quantizer or design.quantizer, "error_feedback")
    _, bits, deviation, _, limits = _on_grids(design, grid)
    channel = as_complex("channel", channel, CHANNEL_AXES).detach()
    if channel.movedim(-3, -1).shape != design.precoder.shape:
        raise ValueError(
            f"channel {tuple(channel.shape)} does not fit precoder {tuple(design.precoder.shape)}"
        )
    chosen, device = plain_or_own(grid), channel.device
    levels: dict[str, Any] = {
        "ap_power": limits.to(device),
        "noise": noise,
        "user_noise": user_noise,
    }
    problem = _as_problem(channel, objective, **levels, priority=priority)
    # A user of priority 0 keeps its bits, so its stream must still be rounded.
    weights = problem.priority.view(*problem.samples, -1).clamp(min=_LEAST_PRIORITY)
    with torch.no_grad():
        state = steps.start(
            channel.to(torch.promote_types(channel.dtype, design.precoder.dtype)),
            None,
            **levels,
            objective=objective,
            quantizer=chosen,
            bits=bits.to(device),
            priority=weights,
            antenna_power=design.antenna_power,
        )._paper
        like, scales, real = state.iterate, state.inputs.antenna_scale, state.inputs.ap_power
        assert real is not None  # below `limits` for a design that an earlier release has stored
        start = over_scales(design.precoder.to(like.precoder), scales)
        start = start / per_sample(real.sqrt().to(like.odds), 2)
        if grid.scale == "matched":
            deviation = deviation * per_sample((limits / real.cpu()).sqrt(), 1)
        state = updated(with_precoder(state, start), {"grid_scales": deviation.to(like.odds)})
        state = state.but(plan=state.plan._replace(passed=STRICT_PASSES))
        found = with_passes(state, 2 * check_passes(passes, 1), _FEEDBACK_BREADTH).iterate
    variance = 2 * found.best_grid_scales.square() * per_sample(real, 1)
    points = times_scales(found.best_precoder, scales) * per_sample(real.sqrt(), 2)
    if scales is not None:
        real, scales = real.to(design.power.device), scales.to(design.power.device)
        design = dataclasses.replace(
            design, power=real.amax(-1), ap_power=real, antenna_scale=scales
        )
    return dataclasses.replace(
        design,
        precoder=points.to(design.precoder),
        quantizer=chosen,
        variance=variance.to(design.power) if grid.scale == "matched" else None,
        fractional_bits=None,
        withheld=None,
    )


def _on_grids(
    design: Design, grid: Quantizer
) -> tuple[Tensor, Tensor, Tensor, Tensor | None, Tensor]:
    """The parts (..., L, N, K, 2) in σ, the bits, σ at power 1, its codes, and the APs' limits."""
    aps, antennas, users = design.precoder.shape[-3:]
    check_block(antennas, users)
    power = design.power if design.ap_power is None else None
    limits = _on_cpu(ap_powers(power, design.ap_power, design.precoder, aps))
    bits = design.bits.cpu().long()
    blocks = over_scales(design.precoder.to(torch.complex128), design.antenna_scale)
    blocks = blocks.detach().cpu() / per_sample(limits.sqrt(), 2)
    sound = finite_samples(blocks, 3) & whole_bits(design.bits).flatten(-2).all(-1).cpu()
    refuse_bad_samples(sound, "its design holds NaN, infinity or a bad number of bits")
    variance = None if design.variance is None else _on_cpu(design.variance) / per_sample(limits, 1)
    deviation, codes = deviations(blocks, grid.scale, variance), None
    if grid.scale == "matched":
        codes = (-2 * deviation.log2() - 1).round().clamp(0, model.SCALE_CODES - 1).long()
        deviation = (-(codes.double() + 1) / 2).exp2()
    return (
        torch.view_as_real(blocks / deviation.unsqueeze(-2)),
        bits,
        deviation,
        codes,
        limits,
    )


def _as_problem(channel: Array, objective: str, **options: Any) -> Bands:
    """A channel as a band of one subcarrier."""
    channel = as_complex("channel", channel, CHANNEL_AXES).detach()
    if (errors := options.get("error_cov")) is not None:
        options["error_cov"] = as_option("error_cov", errors, channel).unsqueeze(-5)
    check_choice("objective", objective, SUMS)
    return as_problem(channel.unsqueeze(-4), objective, **options)


def _on_cpu(levels: Tensor) -> Tensor:
    return levels.detach().cpu().double()
