"""From the sections of a capture to one vector for each slot, radio, layer and bundle."""

import collections
import math
from typing import NamedTuple

import numpy as np

from cfquant.fronthaul.oran.messages import Section

_MOST_ENTRIES, _MOST_SPARSITY = 2**28, 1024  # mantissas in all, and for each one in the capture

Place = tuple[int, ...]  # a slot, a radio and a layer


class Sent(NamedTuple):
    """A section, and where it was found."""

    place: Place
    frame: int
    section: Section


def recalled(sent: list[Sent]) -> tuple[list[Sent], list[Sent]]:
    """The sections with weights, and those that name beams whose weights are not in the capture.

    A radio keeps each vector under its beam id, so a later section may give the ids alone.
    """
    own = {one.place for one in sent if one.section.width}
    if all(one.section.width for one in sent):
        return sent, []
    # By radio and by radio and layer, since some stacks reuse one id for every layer.
    kept: dict[Place, dict[int, tuple[Section, int]]] = collections.defaultdict(dict)
    found, unknown = [], []
    for one in sorted(sent, key=lambda one: (one.place[0], not one.section.width)):
        section, radio, layer = one.section, one.place[1:2], one.place[1:]
        beams = section.beams.tolist()
        if section.width:
            vectors = {beam: (section, at) for at, beam in enumerate(beams) if beam}
            kept[radio] |= vectors
            kept[layer] |= vectors
            found.append(one)
            continue
        known = collections.ChainMap(kept[layer], {} if one.place in own else kept[radio])
        if not all(beam in known for beam in beams):
            unknown.append(one)
            continue
        sources = [known[beam] for beam in beams]
        if len({source.width for source, _ in sources}) > 1:
            raise ValueError(f"frame {one.frame} names beams of several widths for one layer")
        section = section._replace(
            width=sources[0][0].width,
            exponent=np.array([source.exponent[at] for source, at in sources]),
            mantissa=np.array([source.mantissa[at] for source, at in sources]),
        )
        found.append(one._replace(section=section))
    served = {one.place for one in found}
    return found, [one for one in unknown if one.place not in served]


def assemble(sent: list[Sent], sizes: Place) -> tuple[np.ndarray, np.ndarray, np.ndarray, int, int]:
    """The integers of `Weights`, the band's resource blocks, and those of a bundle."""
    prbs = _band([one.section for one in sent])
    sections = [_bounded(one.section, prbs) for one in sent]
    edges = [(one.first_prb + end) % prbs for one in sections for end in (0, one.prbs)]
    bundle = math.gcd(*edges, *(one.section.bundle_prbs for one in sent)) or prbs
    samples, aps, layers = sizes
    shape = (samples, -(-prbs // bundle), aps, sections[0].mantissa.shape[1] // 2, layers, 2)
    given = sum(one.mantissa.size for one in sections)
    if math.prod(shape) > min(max(_MOST_SPARSITY * given, 2**22), _MOST_ENTRIES):
        raise ValueError(f"its {given:,} mantissas would fill an array of shape {shape}")

    mantissa, width = np.zeros(shape, np.int64), np.zeros(sizes, np.int64)
    exponent = np.zeros((*shape[:3], layers), np.int64)
    frames = np.zeros_like(exponent)  # that gave each vector, from 1
    for ((s, l, k), frame, _), one in zip(sent, sections, strict=True):
        vectors = np.arange(0, one.prbs, bundle) // one.bundle_prbs
        span = slice(one.first_prb // bundle, one.first_prb // bundle + len(vectors))
        if width[s, l, k] not in (0, one.width):
            raise ValueError(
                f"frame {frame}: {_name(s, l, k)} has two widths, {width[s, l, k]} and {one.width}"
            )
        parts, earlier = one.mantissa[vectors].reshape(len(vectors), -1, 2), frames[s, span, l, k]
        differ = (mantissa[s, span, l, :, k] != parts).any((1, 2))
        differ |= exponent[s, span, l, k] != one.exponent[vectors]
        for at in np.flatnonzero(differ & (earlier > 0))[:1]:
            raise ValueError(
                f"frames {earlier[at]} and {frame} give {_name(s, l, k)} two vectors that differ "
                f"for block {one.first_prb + at * bundle}, but only one can be held for all "
                "symbols of a slot; filter the capture to one run of symbols"
            )
        mantissa[s, span, l, :, k], frames[s, span, l, k] = parts, frame
        exponent[s, span, l, k], width[s, l, k] = one.exponent[vectors], one.width
    for place in np.argwhere(frames.any(1) != frames.all(1))[:1]:
        raise ValueError(f"{_name(*place)} lacks weights for some of the {prbs} resource blocks")
    return mantissa, exponent, width, prbs, bundle


def _band(sections: list[Section]) -> int:
    """The resource blocks. A section for all of them tells their number only to within a bundle."""
    stated = max(one.first_prb + (one.prbs or 1) for one in sections)
    unbounded = [one for one in sections if not one.prbs and one.bundle_prbs]
    if any(_end(one) - one.bundle_prbs >= stated for one in unbounded):
        return max(stated, min(map(_end, unbounded)))
    return stated


def _bounded(section: Section, prbs: int) -> Section:
    """With its counts of blocks spelled out, in a band of `prbs`."""
    if section.prbs:
        return section
    if not section.bundle_prbs:
        rest = prbs - section.first_prb
        return section._replace(prbs=rest, bundle_prbs=rest)
    if _end(section) - section.bundle_prbs >= prbs:
        raise ValueError("its sections for all blocks disagree on how many there are")
    return section._replace(prbs=min(_end(section), prbs) - section.first_prb)


def _end(section: Section) -> int:
    return section.first_prb + len(section.beams) * section.bundle_prbs


def _name(sample: int, radio: int, layer: int) -> str:
    return f"layer {layer} of radio {radio} in slot {sample}"
