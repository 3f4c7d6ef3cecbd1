"""Capture files in the classic pcap format, and the Ethernet frames in them."""

import itertools
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from cfquant.support.atomic import atomic

MOST_PAYLOAD = 65_000  # so that eCPRI's size field and the snapshot length hold it

_MAGIC, _MAGIC_NANOSECONDS, _MAGIC_PCAPNG = 0xA1B2C3D4, 0xA1B23C4D, 0x0A0D0D0A
_ETHERNET, _LEAST_FRAME, _MOST_FRAME = 1, 60, 2**18
_ECPRI, _VLAN = b"\xae\xfe", (b"\x81\x00", b"\x88\xa8")


class Frame(NamedTuple):
    """An Ethernet frame that carries eCPRI."""

    microseconds: int
    destination: bytes
    source: bytes
    message: bytes


def write_frames(path: Path, frames: Iterable[Frame]) -> None:
    """The file appears whole or not at all."""
    with atomic(path) as draft, draft.open("wb") as file:
        file.write(struct.pack("<IHHiIII", _MAGIC, 2, 4, 0, 0, 65535, _ETHERNET))
        for time, destination, source, message in frames:
            frame = (destination + source + _ECPRI + message).ljust(_LEAST_FRAME, b"\0")
            file.write(struct.pack("<IIII", *divmod(time, 10**6), len(frame), len(frame)) + frame)


def read_frames(path: Path) -> Iterator[tuple[int, Frame]]:
    """The eCPRI frames, each with its number among all frames, from 1 as in Wireshark."""
    with path.open("rb") as file:
        order, ticks = _byte_order(file.read(24))
        for number in itertools.count(1):
            if not (record := file.read(16)):
                return
            seconds, fraction, length, _ = struct.unpack(f"{order}IIII", record.ljust(16, b"\xff"))
            if len(record) < 16 or length > _MOST_FRAME or len(frame := file.read(length)) < length:
                raise ValueError(f"frame {number} is cut short, or its length is damaged")
            at = 12
            while frame[at : at + 2] in _VLAN:
                at += 4
            if frame[at : at + 2] == _ECPRI:
                time = seconds * 10**6 + fraction // ticks
                yield number, Frame(time, frame[:6], frame[6:12], frame[at + 2 :])


def _byte_order(header: bytes) -> tuple[str, int]:
    """As `struct` spells it, and the ticks in a microsecond."""
    for order in "<>" * (len(header) == 24):
        magic, *_, link = struct.unpack(f"{order}IHHiIII", header)
        if magic == _MAGIC_PCAPNG:
            raise ValueError("it is pcapng; convert it with `editcap -F pcap`")
        if magic in (_MAGIC, _MAGIC_NANOSECONDS):
            if link & 0xFFFF != _ETHERNET:
                raise ValueError(f"its link type is {link & 0xFFFF}, not Ethernet")
            return order, 1 if magic == _MAGIC else 1000
    raise ValueError("it is not a pcap file")
