"""Which grid a design is judged on. One that is rounded already is never rounded on another."""

import dataclasses
import math
import warnings

import torch
from torch import Tensor

from cfquant.evaluate.limits import blocks_on_grid
from cfquant.evaluate.outputs import AnyQuantizer, other_quantizer
from cfquant.problem.antenna_limits import over_scales
from cfquant.problem.constants import QUANTIZERS
from cfquant.quantizer.codebooks import codebooks
from cfquant.quantizer.grid import Quantizer, as_quantizer, plain_or_own
from cfquant.quantizer.rounding import deviations, nearest_outputs
from cfquant.record import Design
from cfquant.support.tensors import abs2, nonzero

_CLOSE = 2e-6  # to a level, over the branch's largest value; single precision stays within it
_CHANCE_BITS = 18  # a value is that close to one of 2^b levels with the chance 2^(b − 18)
_CERTAIN_BITS = 30  # a sample with that chance or less lies on a grid by intent
_CANDIDATES_AT_ONCE = 2**21


def settled(design: Design, asked: AnyQuantizer, is_named: bool, is_record: bool) -> Design:
    """An outsider's design, ready to be radiated by the quantizer that is `asked` for.

    Only if `is_named` has the method itself named the design's quantizer. Unless it came as a
    record, which would hold them, a precoder whose values all lie on the levels of "matched" keeps
    the scales that they show. Raises `Unable` if the design is rounded already, on another grid.
    """
    is_other = is_named and design.quantizer != asked
    if not is_other and (is_record or design.variance is not None):
        return design
    if is_other and (design.variance is not None or _is_on_its_grid(design)):
        raise other_quantizer(design.quantizer, asked)
    if is_other and any(isinstance(one, Quantizer) for one in (asked, design.quantizer)):
        warnings.warn(
            f"a method chose its bits for {design.quantizer!r}, and is rounded by {asked!r}; "
            "give that method the grid too",
            stacklevel=1,
        )
    found = _on_any_grid(design, asked) if design.fractional_bits is None else None
    if found is not None and found.quantizer != asked:
        raise other_quantizer(found.quantizer, asked)
    if callable(asked):
        return design
    return found or dataclasses.replace(design, quantizer=asked)


def _on_any_grid(design: Design, asked: AnyQuantizer) -> Design | None:
    """The design with the quantizer, and any scales, that its values show."""
    levels = as_quantizer(asked).text if not callable(asked) else ""
    for text in dict.fromkeys((levels, "")):
        fixed, matched = (plain_or_own(f"{x}:{text}".rstrip(":")) for x in QUANTIZERS)
        if asked == fixed and _is_on_its_grid(own := dataclasses.replace(design, quantizer=fixed)):
            return own
        variance, fits = _shown_variance(design, text)
        if fits.any() and _is_on_fixed_levels(design, text)[fits].all():
            return dataclasses.replace(design, quantizer=fixed)
        # Values of one size, as from a sign function, fit some scale whoever made them.
        sizes = torch.view_as_real(design.precoder.resolve_conj()).abs()
        varied = sizes.amax((-3, -1)) > (1 + 8 * _CLOSE) * sizes.amin((-3, -1))
        if (fits & ((varied & (design.bits > 0)).flatten(-2).any(-1) | (asked == matched))).any():
            return dataclasses.replace(design, quantizer=matched, variance=variance)
    return None


def _is_on_its_grid(design: Design) -> bool:
    """Whether its own quantizer leaves some sample as it is, and by no accident."""
    return bool((blocks_on_grid(design).all(-1) & _is_telling(design)).any())


def _is_on_fixed_levels(design: Design, levels: str) -> Tensor:
    """(...): whether a sample's values are those of the "fixed" scale, with no AP's factor."""
    blocks = _without_silence(_at_unit_power(design)[0], design.antenna_scale)
    parts = torch.view_as_real(blocks / deviations(blocks, "fixed").unsqueeze(-2))
    nearest, _ = nearest_outputs(parts, design.bits.long()[..., None, :, None], levels)
    close = ((nearest - parts).abs() <= _CLOSE * parts.abs().amax((-3, -1), keepdim=True)).all(-1)
    return (close.all(-2) | ~_live(design)).flatten(-2).all(-1)


def _at_unit_power(design: Design) -> tuple[Tensor, Tensor]:
    """The precoder over √power and its antennas' scales, and that power (..., L or 1, 1)."""
    power = design.power[..., None] if design.ap_power is None else design.ap_power
    power = power.double()[..., None]
    blocks = design.precoder.detach().resolve_conj().to(torch.complex128)
    return over_scales(blocks, design.antenna_scale) / nonzero(power).sqrt()[..., None], power


def _without_silence(blocks: Tensor, scales: Tensor | None) -> Tensor:
    """A silent antenna sends 0, which is no level, so it repeats its AP's strongest one."""
    if scales is None:
        return blocks
    scales = scales.unsqueeze(-1).expand(blocks.shape)
    return blocks.where(scales > 0, blocks.gather(-2, scales.argmax(-2, keepdim=True)))


def _is_telling(design: Design) -> Tensor:
    """(...): whether a sample has too many values to fit a grid by chance, whatever its scales."""
    free, bits = 2 * (design.precoder != 0).sum(-2) - 1, design.bits.double()
    surprise = (free * (_CHANCE_BITS - bits) - bits).clamp(min=0)
    return (surprise * _live(design)).sum((-2, -1)) >= _CERTAIN_BITS


def _live(design: Design) -> Tensor:
    return (design.bits > 0) & (design.precoder != 0).any(-2)


def _shown_variance(design: Design, levels: str) -> tuple[Tensor, Tensor]:
    """The variances (..., L, K), and (...) whether a sample's values show them.

    In other samples they are the mean squares, which "matched" takes by default.
    """
    blocks, power = _at_unit_power(design)
    parts = torch.view_as_real(_without_silence(blocks, design.antenna_scale))
    parts = parts.movedim(-3, -2).flatten(-2)
    live, bits = _live(design), design.bits.long()
    deviation = torch.zeros_like(parts[..., 0])
    # One branch of each sample first, which rules out nearly all that are not rounded.
    fits, first = _is_telling(design), live.flatten(-2).cumsum(-1).view_as(live) == 1
    for tried in (live & first, live & ~first):
        for width, book in enumerate(codebooks(levels), start=1):
            if (chosen := tried & (bits == width) & fits[..., None, None]).any():
                outputs = torch.tensor(book.outputs, dtype=parts.dtype, device=parts.device)
                pieces = parts[chosen].split(max(_CANDIDATES_AT_ONCE // len(outputs), 1))
                deviation[chosen] = torch.cat([_fitting_scales(one, outputs) for one in pieces])
        fits = fits & ((deviation > 0) | ~tried).flatten(-2).all(-1)
    shown = (2 * deviation.square()).where(fits[..., None, None], abs2(blocks).mean(-2))
    return power * shown, fits


def _fitting_scales(parts: Tensor, outputs: Tensor) -> Tensor:
    """For branches (n, 2·N) at power 1, a σ (n,) that puts all parts on `outputs`, or else 0."""
    largest = parts.gather(-1, parts.abs().argmax(-1, keepdim=True))
    candidates = largest / outputs
    branch, level = ((candidates > 0) & candidates.isfinite()).nonzero(as_tuple=True)
    sigma, middles = candidates[branch, level], (outputs[1:] + outputs[:-1]) / 2
    for part in parts.unbind(-1):
        nearest = outputs[torch.searchsorted(middles, part[branch] / sigma)]
        close = (nearest * sigma - part[branch]).abs() <= _CLOSE * largest[branch, 0].abs()
        branch, sigma = branch[close], sigma[close]
    # Where several fit, packets can carry only the one that is a power of √2.
    miss = (2 * sigma.log2() - (2 * sigma.log2()).round()).abs()
    least = torch.full_like(parts[:, 0], math.inf).scatter_reduce(0, branch, miss, "amin")
    best = sigma * (miss == least[branch])
    return torch.zeros_like(least).scatter_reduce(0, branch, best, "amax")
