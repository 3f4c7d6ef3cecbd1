"""Weights to and from a capture of control-plane messages. Nothing is ever sent."""

import collections
import os
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from cfquant.fronthaul.oran import messages, pcap
from cfquant.fronthaul.oran.assembly import Place, Sent, assemble, recalled
from cfquant.fronthaul.oran.messages import MOST_BEAM, MOST_PRBS, SUBFRAMES, Section
from cfquant.fronthaul.oran.weights import FULL_SCALE, PER_PRB, Weights, check_grid, integers_of
from cfquant.problem.arguments import PerSample, check_count, each_of

# The addresses are placeholders. A radio's ends in its number, and the sender's in L and K, so that
# radios and layers that are sent nothing keep their places.
_ADDRESS, _PREFIX = struct.Struct(">2sHH"), b"\x02\xcf"
_XRAN_BUNDLES, _XRAN_WIDTHS = 64, (8, 9, 10, 12)  # its arrays' length, and its fast code's widths
MTU, FIRST_BEAM = 1500, 1


def write_pcap(
    weights: Weights,
    path: str | os.PathLike[str],
    *,
    mtu: int = MTU,
    first_beam: int = FIRST_BEAM,
    section_bundles: int = _XRAN_BUNDLES,
) -> None:
    """Write the messages that would carry these weights: section type 1 with extension 11.

    Each radio has its own Ethernet address, and layer k is eAxC k. The samples follow one another
    a millisecond apart. A layer that a radio does not carry gets no message. It warns of
    widths that xran's fast code lacks.

    Args:
        weights: of at most 1024 resource blocks.
        path: the file, which appears whole or not at all.
        mtu: the most bytes of a message, from its eCPRI header on. A layer that needs more is
            split between bundles into complete messages.
        first_beam: each radio's first beam id. It takes one for each layer and bundle.
        section_bundles: the most bundles of a message. xran has room for 64, and does not check.
    """
    mantissa, exponent, width = integers_of(weights)
    _, bundles, aps, antennas, layers, _ = mantissa.shape
    prbs = -(-weights.subcarriers // weights.per_prb)
    bundle_prbs = weights.bundle // weights.per_prb
    check_capture(mantissa.shape[1:-1], prbs, int(width.max(initial=0)), mtu, first_beam)
    check_count("section_bundles", section_bundles)

    def frames() -> Iterator[pcap.Frame]:
        sent: collections.Counter[tuple[int, int]] = collections.Counter()
        for s, l, k in np.argwhere(width).tolist():
            bits, vectors = int(width[s, l, k]), mantissa[s, :, l, :, k].reshape(bundles, -1)
            most = min(messages.bundles_in(mtu, bits, antennas, bundle_prbs), section_bundles)
            beams = first_beam + k * bundles + np.arange(bundles)
            addresses = _ADDRESS.pack(_PREFIX, 0, l), _ADDRESS.pack(_PREFIX, aps, layers)
            for number, b in enumerate(range(0, bundles, most)):
                blocks = b * bundle_prbs, min(most * bundle_prbs, prbs - b * bundle_prbs)
                integers = exponent[s, b : b + most, l, k], vectors[b : b + most]
                section = Section(
                    k, s, 0, *blocks, bundle_prbs, beams[b : b + most], bits, *integers
                )
                message = messages.build(section, number, sent[l, k])
                sent[l, k] += 1
                yield pcap.Frame(1000 * s, *addresses, message)

    pcap.write_frames(Path(path), frames())
    if lacking := sorted(set(np.unique(width).tolist()) - {0, *_XRAN_WIDTHS}):
        warnings.warn(
            f"{path} has weights of {', '.join(map(str, lacking))} bits. That is legal, but xran's "
            f"fast code knows only the widths {', '.join(map(str, _XRAN_WIDTHS))}",
            stacklevel=2,
        )


def check_capture(
    shape: tuple[int, ...], prbs: int, width: int, mtu: int = MTU, first_beam: int = FIRST_BEAM
) -> None:
    """Refuse weights (B, L, N, K) of up to this width, if no capture could carry them."""
    bundles, aps, antennas, layers = shape
    last_beam = check_count("first_beam", first_beam) + layers * bundles - 1
    for name, size, most in (
        ("mtu", check_count("mtu", mtu), pcap.MOST_PAYLOAD),
        ("the number of resource blocks", prbs, MOST_PRBS),
        ("the number of radios", aps, 2**16 - 1),
        (f"from the first beam id {first_beam}, the last beam id", last_beam, MOST_BEAM),
    ):
        if size > most:
            raise ValueError(f"{name} is {size:,}, but a capture allows at most {most:,}")
    messages.bundles_in(mtu, width, antennas, 1)


def read_pcap(
    path: str | os.PathLike[str],
    *,
    antennas: int,
    power: PerSample = 1.0,
    per_prb: int = PER_PRB,
    full_scale: int = FULL_SCALE,
) -> Weights:
    """The downlink weights in a capture, with one sample axis over its slots.

    It reads extensions 1 and 11, in block floating point or uncompressed, and sections that name
    a beam that was sent before. It passes over all other traffic. In a capture from elsewhere, the
    slots, addresses and eAxCs that occur are numbered in rising order. If its sections only say
    "all blocks", the last bundle is taken to be whole. A damaged capture gives a ValueError, or
    other integers, since a capture has no checksum.

    Args:
        path: a classic pcap file.
        antennas: of a radio. Like the other arguments, this is not on the wire.
        power: each radio's limit, a number or (L,). Only `Weights.radiated` depends on it.
        per_prb, full_scale: as for `design`.
    """
    check_count("antennas", antennas)
    check_grid(None, per_prb, full_scale)
    per_prb, full_scale = int(per_prb), int(full_scale)
    try:
        sent, sources = _collect(Path(path), antennas)
        sent, unknown = recalled(sent)
        mantissa, exponent, width, prbs, bundle_prbs = assemble(*_numbered(sent, sources))
    except ValueError as error:
        raise ValueError(f"cannot read weights from {path}: {error}") from None
    if unknown:
        warnings.warn(
            f"{len(unknown)} sections of {path} name beams whose weights it does not hold, the "
            f"first in frame {unknown[0].frame}. Their layers are left out of those slots",
            stacklevel=2,
        )
    if mantissa.any() and not mantissa[:, :, :, -1].any():
        warnings.warn(
            f"the last of antennas={antennas} is zero throughout {path}, so it may be padding, "
            "and the radios may have fewer",
            stacklevel=2,
        )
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


def _collect(path: Path, antennas: int) -> tuple[list[Sent], dict[int, bytes]]:
    """The sections by their time, address and eAxC, and the sender of each frame."""
    sent, sources, now = [], {}, None
    for number, frame in pcap.read_frames(path):
        try:
            found = list(messages.parse(frame.message, antennas))
        except ValueError as error:
            raise ValueError(f"frame {number}: {error}") from None
        for section in found:  # the counters wrap, so take the time nearest to the last
            last = section.subframe if now is None else now
            now = last + (section.subframe - last + SUBFRAMES // 2) % SUBFRAMES - SUBFRAMES // 2
            place = 64 * now + section.slot, int.from_bytes(frame.destination), section.layer
            sent.append(Sent(place, number, section))
            sources[number] = frame.source
    return sent, sources


def _numbered(sent: list[Sent], senders: dict[int, bytes]) -> tuple[list[Sent], Place]:
    """The sections with their places in `Weights`, and its samples, radios and layers."""
    if not sent:
        raise ValueError("it holds no downlink beamforming weights")
    places, sources = np.array([one.place for one in sent]), {senders[one.frame] for one in sent}
    if any(source.startswith(_PREFIX) for source in sources):
        places[:, 0] //= 64
        places[:, 1] -= int.from_bytes(_ADDRESS.pack(_PREFIX, 0, 0))
        sizes = (int(places[:, 0].max()) + 1, *_ADDRESS.unpack(min(sources))[1:])
        if len(sources) > 1 or (places < 0).any() or (places >= sizes).any():
            raise ValueError("an address, an eAxC or a frame number is damaged")
    else:
        places = np.column_stack([np.unique(key, return_inverse=True)[1] for key in places.T])
        sizes = tuple((places.max(0) + 1).tolist())
    return [one._replace(place=at) for one, at in zip(sent, places.tolist(), strict=True)], sizes
