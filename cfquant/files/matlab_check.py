"""A walk over the tags of a MATLAB v5 to v7 file, before SciPy loads it.

SciPy trusts those tags. A damaged type crashes the process, and it allocates what is declared.
"""

import math
import struct
import zlib
from typing import BinaryIO

from cfquant.files.lazy_array import MOST_NESTING, MOST_VARIABLES, check_fits_memory

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CONTAINER_CLASSES, _SPARSE, _OPAQUE = {1, 2, 3, 16, 17}, 5, 17
_COMPLEX = 0x800
_PIECE = 2**20


class _Stream:
    """One top-level element's bytes, inflated if need be, a piece at a time."""

    def __init__(self, file: BinaryIO, length: int, compressed: bool, order: str) -> None:
        self._file, self._left, self.order, self.matrices = file, length, order, 0
        self._inflater = zlib.decompressobj() if compressed else None
        self._piece, self._at, self.words = b"", 0, struct.Struct(f"{order}II").unpack

    def read(self, count: int, keep: bool = True) -> bytes:
        if self._at + count <= len(self._piece):  # as nearly all of a nested file's many tags do
            self._at += count
            return self._piece[self._at - count : self._at] if keep else b""
        kept = b""
        while count:
            if self._at == len(self._piece):
                self._refill()
            taken = min(count, len(self._piece) - self._at)
            kept += self._piece[self._at : self._at + taken] if keep else b""
            self._at, count = self._at + taken, count - taken
        return kept

    def _refill(self) -> None:
        raw = self._inflater.unconsumed_tail if self._inflater else b""
        raw = raw or self._fetch()
        self._piece, self._at = self._inflater.decompress(raw, _PIECE) if self._inflater else raw, 0
        if not (raw or self._piece):
            raise EOFError("an element ends early")

    def _fetch(self) -> bytes:
        raw = self._file.read(min(self._left, _PIECE))
        self._left -= len(raw)
        return raw


def check_tags(file: BinaryIO) -> dict[str, str]:
    """Raise if the file is damaged or declares too much. Version 4 has no tags, and passes.

    Returns:
        The class of each variable that is an object, whose name SciPy loses.
    """
    objects: dict[str, str] = {}
    order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
    while order and len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(f"{order}II", tag)
        end = file.tell() + length
        stream = _Stream(file, length, kind == _COMPRESSED, order)
        if kind == _COMPRESSED:
            kind, length = struct.unpack(f"{order}II", stream.read(8))
        if kind != _MATRIX:
            raise TypeError(f"an element has type {kind}")
        objects |= _check_matrix(stream, length, 0)
        file.seek(end)
    file.seek(0)
    return objects


def _check_matrix(stream: _Stream, left: int, depth: int) -> dict[str, str]:
    stream.matrices += 1
    if depth > MOST_NESTING or stream.matrices > MOST_VARIABLES:
        raise ValueError(
            f"it has over {MOST_VARIABLES:,} arrays or {MOST_NESTING} levels of nesting"
        )
    flags = parts = 0
    words = []  # of an object: its name, "MCOS" and its class
    while left >= 8:
        tag = stream.read(8)
        kind, length = stream.words(tag)
        data, padded = b"", -(-length // 8) * 8
        if kind >> 16:  # up to four bytes sit in the tag itself
            kind, data, padded = kind & 0xFFFF, tag[4 : 4 + (kind >> 16)], 0
        left -= 8 + padded
        if kind == _MATRIX and flags & 0xFF in _CONTAINER_CLASSES:
            _check_matrix(stream, padded, depth + 1)
            continue
        if kind not in _PLAIN_TYPES:
            raise TypeError(f"an element has type {kind}")
        if padded:
            data = stream.read(padded + min(left, 0), parts < 4 and padded < 1024)[:length]
        if parts == 0:
            flags = struct.unpack_from(f"{stream.order}I", data)[0]
        elif flags & 0xFF == _OPAQUE:
            words.append(data.decode(errors="replace"))
        elif parts == 1 and flags & 0xFF != _SPARSE:
            shape = struct.unpack(f"{stream.order}{len(data) // 4}I", data)
            check_fits_memory("an array", shape, 16 if flags & _COMPLEX else 8)
            if flags & 0xFF in _CONTAINER_CLASSES and math.prod(shape) > MOST_VARIABLES:
                raise ValueError(f"a cell or struct declares {math.prod(shape):,} elements")
        parts += 1
    needed = 4 + bool(flags & _COMPLEX) + 2 * (flags & 0xFF == _SPARSE)
    if parts and flags & 0xFF not in _CONTAINER_CLASSES and parts < needed:
        raise EOFError("an array lacks its data")
    return {words[0]: words[-1]} if words else {}
