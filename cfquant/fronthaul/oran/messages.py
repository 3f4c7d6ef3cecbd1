"""Control-plane messages of section type 1 that carry weights, from the eCPRI header on.

All fields are big-endian. docs/oran.md lists what each is set to.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cfquant.fronthaul.oran.weights import MOST_BUNDLE_PRBS, MOST_WIDTH

MOST_BEAM = 2**15 - 1
MOST_PRBS = 1024  # a section's start has ten bits
SUBFRAMES = 2560  # after which the counters start again

_ECPRI = struct.Struct(">BBHHBB")  # version, type, size, eAxC, sequence, last fragment
_COMMON = struct.Struct(">BBHBBH")  # direction, frame, subframe and slot, sections, their type
_SECTION = struct.Struct(">IHH")  # id, first block and count; symbols; more to follow and beam
_EXTENSION = struct.Struct(">BHBBB")  # type, words, flags, blocks a bundle, width and method
_VERSION, _CONTROL, _DOWNLINK, _WHOLE_SLOT = 0x10, 2, 0x90, 0xFFFE
_ONE_VECTOR, _BUNDLES = 1, 11  # extension types
_IDS_ONLY, _OFFSET = 0x80, 0x3F  # disableBFWs and bundleOffset, among extension 11's flags
_EVERY_OTHER = 1 << 19  # rb, in a section's first word
_UNCOMPRESSED, _BLOCK_FLOATING_POINT = 0, 1
_HEADERS = _ECPRI.size + _COMMON.size + _SECTION.size


class Section(NamedTuple):
    """One layer's weights on consecutive bundles, or only the ids of beams that the radio has."""

    layer: int  # the eAxC
    subframe: int  # ten to a frame
    slot: int
    first_prb: int
    prbs: int  # 0 for all of the band
    bundle_prbs: int  # likewise
    beams: np.ndarray  # (bundles,)
    width: int = 0  # 0 if there are only ids
    exponent: np.ndarray = np.empty(0)  # (bundles,)
    mantissa: np.ndarray = np.empty(0)  # (bundles, 2·N): I, Q, I, Q, …


def vector_length(width: int, antennas: int) -> int:
    """The bytes of one vector's mantissas."""
    return (2 * antennas * width + 7) // 8


def bundles_in(mtu: int, width: int, antennas: int, bundle_prbs: int) -> int:
    """How many bundles one message of at most `mtu` bytes can hold."""
    room, each = (mtu - _HEADERS) // 4 * 4 - _EXTENSION.size, 3 + vector_length(width, antennas)
    if room < each:
        least = _HEADERS + (_EXTENSION.size + each + 3) // 4 * 4
        raise ValueError(
            f"mtu is {mtu} bytes, but one vector of {antennas} weights of {width} bits "
            f"needs a message of {least}"
        )
    return min(room // each, MOST_BUNDLE_PRBS // bundle_prbs)


def build(section: Section, number: int, sequence: int) -> bytes:
    """A message with this one section."""
    count, width, beams = len(section.beams), section.width, section.beams
    bits = (section.mantissa[..., None] >> np.arange(width - 1, -1, -1) & 1).reshape(count, -1)
    vectors = np.column_stack([section.exponent, beams >> 8, beams & 255, np.packbits(bits, -1)])
    words = (_EXTENSION.size + vectors.size + 3) // 4
    method = width % MOST_WIDTH << 4 | _BLOCK_FLOATING_POINT
    extension = _EXTENSION.pack(_BUNDLES, words, 0, section.bundle_prbs, method)
    extension = (extension + vectors.astype(np.uint8).tobytes()).ljust(4 * words, b"\0")
    frame, subframe = divmod(section.subframe % SUBFRAMES, 10)
    size = _HEADERS - 4 + len(extension)
    return b"".join(
        [
            _ECPRI.pack(_VERSION, _CONTROL, size, section.layer, sequence % 256, 0x80),
            _COMMON.pack(_DOWNLINK, frame, subframe << 12 | section.slot << 6, 1, 1, 0),
            _SECTION.pack(
                number << 20 | section.first_prb << 8 | section.prbs, _WHOLE_SLOT, 0xFFFF
            ),
            extension,
        ]
    )


def parse(message: bytes, antennas: int) -> Iterator[Section]:
    """The sections of a message that have weights or name beams. Other messages have none."""
    version, kind, size, layer, _, _ = _ECPRI.unpack(_take(message, 0, _ECPRI.size))
    if version & 0xF0 != _VERSION:
        raise ValueError(f"its eCPRI version is {version >> 4}, not 1")
    if kind != _CONTROL:
        return
    message = _take(message, 0, 4 + size)
    direction, frame, time, count, kind, _ = _COMMON.unpack(_take(message, 8, _COMMON.size))
    if kind != 1 or not direction >> 7:
        return
    at, subframe, slot = _ECPRI.size + _COMMON.size, 10 * frame + (time >> 12), time >> 6 & 63
    for _ in range(count):
        blocks, symbols, beam = _SECTION.unpack(_take(message, at, _SECTION.size))
        at, more, prbs = at + _SECTION.size, beam >> 15, blocks & 255
        beams = np.array([beam & MOST_BEAM])
        bare, found = Section(layer, subframe, slot, blocks >> 8 & 1023, prbs, prbs, beams), []
        while more:
            head = _take(message, at, 4)
            more, kind = head[0] >> 7, head[0] & 127
            words = int.from_bytes(head[1:3]) if kind in (_BUNDLES, 19, 20) else head[1]
            if not words:
                raise ValueError("an extension has the length 0")
            if kind in (_ONE_VECTOR, _BUNDLES):
                found.append(_extended(bare, _take(message, at, 4 * words), antennas))
            at += 4 * words
        if found and blocks & _EVERY_OTHER:
            raise ValueError("sections for every other block are not supported")
        # A beam for only some subcarriers is that of a reference signal.
        is_whole = symbols >> 4 == _WHOLE_SLOT >> 4 and not blocks & _EVERY_OTHER
        yield from found or [bare] * bool(is_whole and beams[0])


def _extended(section: Section, extension: bytes, antennas: int) -> Section:
    """The section with what its extension 1 or 11 holds."""
    if extension[0] & 127 == _ONE_VECTOR:
        return _with_vectors(section, extension[2:], antennas, has_ids=False)
    _, _, flags, bundle_prbs, _ = _EXTENSION.unpack(_take(extension, 0, _EXTENSION.size))
    if flags & _OFFSET or not bundle_prbs:
        raise ValueError("a bundleOffset and bundles of 0 are not supported")
    section, body = section._replace(bundle_prbs=bundle_prbs), extension[_EXTENSION.size - 1 :]
    if not flags & _IDS_ONLY:
        return _with_vectors(section, body, antennas, has_ids=True)
    beams = np.frombuffer(body, ">u2", len(body) // 2) & MOST_BEAM
    count = -(-section.prbs // bundle_prbs) or max(1, len(beams) - (not beams[-1]))  # 0 pads
    if count > len(beams):
        raise ValueError(f"an extension has {len(beams)} beam ids for {count} bundles")
    return section._replace(beams=beams[:count])


def _with_vectors(section: Section, body: bytes, antennas: int, has_ids: bool) -> Section:
    """`body` starts at the byte for width and method."""
    width, method, body = body[0] >> 4 or MOST_WIDTH, body[0] & 15, body[1:]
    if method not in (_UNCOMPRESSED, _BLOCK_FLOATING_POINT):
        raise ValueError(f"compression method {method} is not supported")
    before, used = method + 2 * has_ids, 2 * antennas * width
    each = before + vector_length(width, antennas)
    count = (-(-section.prbs // section.bundle_prbs) or len(body) // each) if has_ids else 1
    misfit = f"an extension does not hold vectors of antennas={antennas} weights of {width} bits"
    if not count or not 0 <= len(body) - count * each < 4:
        raise ValueError(f"{misfit}: it has {len(body)} bytes for them, and one takes {each}")
    vectors = np.frombuffer(body, np.uint8, count * each).reshape(count, -1)
    bits, heads = np.unpackbits(vectors[:, before:], -1), vectors[:, :before].astype(np.int64)
    exponent = heads[:, :method].sum(1)
    # A length in whole words can fit several numbers of antennas. The zeros then tell.
    if any(body[count * each :]) or bits[:, used:].any() or (exponent > 15).any():
        raise ValueError(f"{misfit}: their padding or reserved bits would not be zero")
    values = 2 ** np.arange(width - 1, -1, -1)
    values[0] *= -1  # two's complement
    return section._replace(
        beams=(heads[:, -2] << 8 | heads[:, -1]) & MOST_BEAM if has_ids else section.beams,
        width=width,
        exponent=exponent,
        mantissa=bits[:, :used].reshape(count, -1, width) @ values,
    )


def _take(message: bytes, first: int, length: int) -> bytes:
    if first + length > len(message):
        raise ValueError("its message is cut short")
    return message[first : first + length]
