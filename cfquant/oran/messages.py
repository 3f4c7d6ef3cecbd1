"""Control-plane messages of section type 1 that carry weights, from the eCPRI header on.

All fields are big-endian. docs/oran.md lists what each is set to.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cfquant.oran.weights import MOST_BUNDLE_PRBS, MOST_WIDTH

MOST_BEAM = 2**15 - 1
MOST_PRBS = 1024  # a section's start has ten bits
SUBFRAMES = 2560  # after which the counters start again

_ECPRI = struct.Struct(">BBHHBB")  # version, type, size, eAxC, sequence, last fragment
_COMMON = struct.Struct(">BBHBBH")  # direction, frame, subframe and slot, sections, their type
_SECTION = struct.Struct(">IHH")  # id, first block and count; symbols; more to follow and beam
_EXTENSION = struct.Struct(">BHBBB")  # type, words, flags, blocks a bundle, width and method
_VERSION, _CONTROL, _DOWNLINK, _WHOLE_SLOT = 0x10, 2, 0x90, 0xFFFE
_ONE_VECTOR, _BUNDLES = 1, 11  # extension types
_UNCOMPRESSED, _BLOCK_FLOATING_POINT = 0, 1
_HEADERS = _ECPRI.size + _COMMON.size + _SECTION.size


class Section(NamedTuple):
    """One layer's weights on consecutive bundles."""

    layer: int  # the eAxC
    subframe: int  # ten to a frame
    slot: int
    first_prb: int
    prbs: int
    bundle_prbs: int
    width: int
    exponent: np.ndarray  # (bundles,)
    mantissa: np.ndarray  # (bundles, 2·N): I, Q, I, Q, …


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


def build(section: Section, number: int, sequence: int, first_beam: int) -> bytes:
    """A message with this one section, whose bundles get the beam ids from `first_beam` on."""
    count, width = len(section.exponent), section.width
    bits = (section.mantissa[..., None] >> np.arange(width - 1, -1, -1) & 1).reshape(count, -1)
    beams = first_beam + np.arange(count)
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
    """The weights in a message. Any other kind of message has none."""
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
        blocks, _, beam = _SECTION.unpack(_take(message, at, _SECTION.size))
        at, more = at + _SECTION.size, beam >> 15
        while more:
            head = _take(message, at, 4)
            more, kind = head[0] >> 7, head[0] & 127
            words = int.from_bytes(head[1:3]) if kind in (_BUNDLES, 19, 20) else head[1]
            if not words:
                raise ValueError("an extension has the length 0")
            if kind in (_ONE_VECTOR, _BUNDLES):
                weights = _weights(_take(message, at, 4 * words), blocks, antennas)
                yield Section(layer, subframe, slot, *weights)
            at += 4 * words


def _weights(
    extension: bytes, blocks: int, antennas: int
) -> tuple[int, int, int, int, np.ndarray, np.ndarray]:
    """The fields of `Section` from `first_prb` on."""
    first_prb, prbs = blocks >> 8 & 1023, blocks & 255
    if not prbs or blocks >> 19 & 1:
        raise ValueError("sections for all blocks, or for every other one, are not supported")
    if extension[0] & 127 == _BUNDLES:
        _, _, flags, bundle_prbs, method = _EXTENSION.unpack(_take(extension, 0, _EXTENSION.size))
        if flags & 0xBF or not bundle_prbs:
            raise ValueError("disableBFWs, a bundleOffset and bundles of 0 are not supported")
        at, beam_bytes = _EXTENSION.size, 2
    else:
        at, beam_bytes, bundle_prbs, method = 3, 0, prbs, extension[2]
    width, method = method >> 4 or MOST_WIDTH, method & 15
    if method not in (_UNCOMPRESSED, _BLOCK_FLOATING_POINT):
        raise ValueError(f"compression method {method} is not supported")
    count, before = -(-prbs // bundle_prbs), method + beam_bytes
    length = count * (before + vector_length(width, antennas))
    if not 0 <= len(extension) - at - length < 4:
        raise ValueError(
            f"an extension of {len(extension)} bytes does not hold {count} vectors of "
            f"antennas={antennas} weights of {width} bits"
        )
    vectors = np.frombuffer(extension, np.uint8, length, at).reshape(count, -1)
    bits = np.unpackbits(vectors[:, before:], -1, 2 * antennas * width).reshape(count, -1, width)
    values = 2 ** np.arange(width - 1, -1, -1)
    values[0] *= -1  # two's complement
    exponent = (vectors[:, 0] & 15).astype(np.int64) * method
    return first_prb, prbs, bundle_prbs, width, exponent, bits @ values


def _take(message: bytes, first: int, length: int) -> bytes:
    if first + length > len(message):
        raise ValueError("its message is cut short")
    return message[first : first + length]
