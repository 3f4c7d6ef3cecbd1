"""Weights to and from a capture of control-plane messages. Nothing is ever sent."""

import collections
import math
import os
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from cfquant.core.arguments import PerSample, check_count, each_of
from cfquant.oran import messages, pcap
from cfquant.oran.messages import MOST_BEAM, MOST_PRBS, SUBFRAMES, Section
from cfquant.oran.weights import FULL_SCALE, PER_PRB, Weights, check_grid, integers_of

# The addresses are placeholders. A radio's ends in its number, and the sender's in L and K, so that
# radios and layers that are sent nothing keep their places.
_ADDRESS, _PREFIX = struct.Struct(">2sHH"), b"\x02\xcf"
_MOST_ENTRIES, _MOST_SPARSITY = 2**28, 1024  # mantissas in all, and for each one in the capture

Place = tuple[int, ...]  # a sample, a radio and a layer


def write_pcap(
    weights: Weights, path: str | os.PathLike[str], *, mtu: int = 1500, first_beam: int = 1
) -> None:
    """Write the messages that would carry these weights: section type 1 with extension 11.

    Each radio has its own Ethernet address, and layer k is eAxC k. The samples follow one another
    a millisecond apart. A layer that a radio does not carry gets no message.

    Args:
        weights: of at most 1024 resource blocks.
        path: the file, which appears whole or not at all.
        mtu: the most bytes of a message, from its eCPRI header on. A layer that needs more is
            split between bundles into complete messages.
        first_beam: each radio's first beam id. It takes one for each layer and bundle.
    """
    mantissa, exponent, width = integers_of(weights)
    _, bundles, aps, _, layers, _ = mantissa.shape
    prbs, bundle_prbs = (
        -(-weights.subcarriers // weights.per_prb),
        weights.bundle // weights.per_prb,
    )
    for name, size, most in (
        ("mtu", check_count("mtu", mtu), pcap.MOST_PAYLOAD),
        ("the number of resource blocks", prbs, MOST_PRBS),
        ("the number of radios", aps, 2**16 - 1),
        (
            "the last beam id",
            check_count("first_beam", first_beam) + layers * bundles - 1,
            MOST_BEAM,
        ),
    ):
        if size > most:
            raise ValueError(f"{name} is {size:,}, but a capture allows at most {most:,}")

    def frames() -> Iterator[pcap.Frame]:
        sent: collections.Counter[tuple[int, int]] = collections.Counter()
        for s, l, k in np.argwhere(width).tolist():
            bits, vectors = int(width[s, l, k]), mantissa[s, :, l, :, k].reshape(bundles, -1)
            most = messages.bundles_in(mtu, bits, vectors.shape[1] // 2, bundle_prbs)
            addresses = _ADDRESS.pack(_PREFIX, 0, l), _ADDRESS.pack(_PREFIX, aps, layers)
            for number, b in enumerate(range(0, bundles, most)):
                blocks = b * bundle_prbs, min(most * bundle_prbs, prbs - b * bundle_prbs)
                integers = exponent[s, b : b + most, l, k], vectors[b : b + most]
                section = Section(k, s, 0, *blocks, bundle_prbs, bits, *integers)
                message = messages.build(section, number, sent[l, k], first_beam + k * bundles + b)
                sent[l, k] += 1
                yield pcap.Frame(1000 * s, *addresses, message)

    pcap.write_frames(Path(path), frames())


def read_pcap(
    path: str | os.PathLike[str],
    *,
    antennas: int,
    power: PerSample = 1.0,
    per_prb: int = PER_PRB,
    full_scale: int = FULL_SCALE,
) -> Weights:
    """The downlink weights in a capture, with one sample axis over its slots.

    It reads extensions 1 and 11, in block floating point or uncompressed, and passes over all
    other traffic. In a capture from elsewhere, the slots, addresses and eAxCs that occur are
    numbered in rising order. A damaged capture gives a ValueError, or other integers, since a
    capture has no checksum.

    Args:
        path: a classic pcap file.
        antennas: of a radio. Like the other arguments, this is not on the wire.
        power: each radio's limit, a number or (L,). Only `Weights.radiated` depends on it.
        per_prb, full_scale: as for `design`.
    """
    check_count("antennas", antennas)
    check_grid(None, per_prb, full_scale)
    try:
        mantissa, exponent, width, prbs, bundle_prbs = _assemble(*_collect(Path(path), antennas))
    except ValueError as error:
        raise ValueError(f"cannot read weights from {path}: {error}") from None
    integers = torch.from_numpy(mantissa)
    return Weights(
        mantissa=integers,
        exponent=torch.from_numpy(exponent),
        width=torch.from_numpy(width),
        power=each_of("power", power, integers[:, 0, ..., 0], width.shape[1]),
        bundle=bundle_prbs * per_prb,
        subcarriers=prbs * per_prb,
        per_prb=per_prb,
        full_scale=full_scale,
    )


def _collect(path: Path, antennas: int) -> tuple[list[Section], list[Place], Place]:
    """The sections, where each belongs, and the numbers of samples, radios and layers."""
    sections, keys, sources, now = [], [], set(), None
    for number, frame in pcap.read_frames(path):
        try:
            found = list(messages.parse(frame.message, antennas))
        except ValueError as error:
            raise ValueError(f"frame {number}: {error}") from None
        for section in found:  # the counters wrap, so take the time nearest to the last
            last = section.subframe if now is None else now
            now = last + (section.subframe - last + SUBFRAMES // 2) % SUBFRAMES - SUBFRAMES // 2
            keys.append((64 * now + section.slot, int.from_bytes(frame.destination), section.layer))
            sources.add(frame.source)
        sections += found
    if not sections:
        raise ValueError("it holds no downlink beamforming weights")

    places = np.array(keys)
    if any(source.startswith(_PREFIX) for source in sources):
        places[:, 0] //= 64
        places[:, 1] -= int.from_bytes(_ADDRESS.pack(_PREFIX, 0, 0))
        sizes = (int(places[:, 0].max()) + 1, *_ADDRESS.unpack(min(sources))[1:])
        if len(sources) > 1 or (places < 0).any() or (places >= sizes).any():
            raise ValueError("an address, an eAxC or a frame number is damaged")
    else:
        places = np.column_stack([np.unique(key, return_inverse=True)[1] for key in places.T])
        sizes = tuple((places.max(0) + 1).tolist())
    return sections, places.tolist(), sizes


def _assemble(
    sections: list[Section], places: list[Place], sizes: Place
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int, int]:
    """The integers of `Weights`, the band's resource blocks, and those of a bundle."""
    prbs = max(one.first_prb + one.prbs for one in sections)
    edges = (
        (one.first_prb, one.bundle_prbs, (one.first_prb + one.prbs) % prbs) for one in sections
    )
    bundle = math.gcd(*(math.gcd(*three) for three in edges))
    samples, aps, layers = sizes
    shape = (samples, -(-prbs // bundle), aps, sections[0].mantissa.shape[1] // 2, layers, 2)
    given = sum(one.mantissa.size for one in sections)
    if math.prod(shape) > min(max(_MOST_SPARSITY * given, 2**22), _MOST_ENTRIES):
        raise ValueError(f"its {given:,} mantissas would fill an array of shape {shape}")

    mantissa, width = np.zeros(shape, np.int64), np.zeros(sizes, np.int64)
    exponent = np.zeros((*shape[:3], layers), np.int64)
    filled = np.zeros(exponent.shape, bool)
    for one, (s, l, k) in zip(sections, places, strict=True):
        vectors = np.arange(0, one.prbs, bundle) // one.bundle_prbs
        span = slice(one.first_prb // bundle, one.first_prb // bundle + len(vectors))
        if filled[s, span, l, k].any() or width[s, l, k] not in (0, one.width):
            raise ValueError(f"{_name(s, l, k)} has two widths, or two vectors for one block")
        mantissa[s, span, l, :, k] = one.mantissa[vectors].reshape(len(vectors), -1, 2)
        exponent[s, span, l, k], width[s, l, k] = one.exponent[vectors], one.width
        filled[s, span, l, k] = True
    for place in np.argwhere(filled.any(1) != filled.all(1))[:1]:
        raise ValueError(f"{_name(*place)} lacks weights for some of the {prbs} resource blocks")
    return mantissa, exponent, width, prbs, bundle


def _name(sample: int, radio: int, layer: int) -> str:
    return f"layer {layer} of radio {radio} in slot {sample}"
