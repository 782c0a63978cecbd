"""The numeric variables of a level 5 MAT-file.

`scipy.io.loadmat` trusts the sizes and type codes in a file, so that one changed byte can end the
process. This reader checks each, and leaves variables that nobody asked for packed.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator

import numpy as np

from .._problem.types import AnyMatrix
from .arrays import Parts, compressed
from .reading import Reading

_HEADER_SIZE = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_SPARSE_CLASS, _NUMERIC_CLASSES, _OPAQUE_CLASS = 5, range(6, 16), 17
_COMPLEX_FLAG = 0x800
# Enough for the flags, dimensions and name of a variable.
_PREVIEW = 1024
_DAMAGED = "the MAT-file is truncated or damaged"

Element = tuple[int, memoryview]


def variables(data: bytes, wanted: Collection[str], reading: Reading) -> tuple[Parts, set[str]]:
    """The `wanted` variables that are there, and the names of the others."""
    order = _BYTE_ORDERS.get(data[_HEADER_SIZE - 4 : _HEADER_SIZE])
    if order is None:
        if data.startswith(b"MATLAB 5") and len(data) < _HEADER_SIZE:
            raise ValueError(_DAMAGED)
        found = "a MAT-file of version 7.3" if data.startswith(b"MATLAB 7.3") else "no MAT-file"
        raise ValueError(f"this is {found}; versions 5 to 7 are read, as from save('-v7', ...)")
    parts: Parts = {}
    unread = set()
    try:
        for kind, body in _elements(memoryview(data)[_HEADER_SIZE:], order):
            size, start = _preview(kind, body, order)
            name = _describe(_elements(start, order), order)[2]
            if name in parts:
                raise ValueError(f"it holds two variables named {name}")
            if name in wanted:
                reading.require_room(size, name)
                whole = _inflated(body, size) if kind == _COMPRESSED else body
                before = reading.claimed
                parts[name] = _value(_elements(whole, order), order, reading)
                reading.claimed = max(reading.claimed, before + size)
            elif name:
                unread.add(name)
    except (struct.error, zlib.error, StopIteration):
        raise ValueError(_DAMAGED) from None
    return parts, unread


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:
            # Up to four bytes share eight with their tag.
            kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start = at + 8
            at = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(at, len(data)):
            raise ValueError(_DAMAGED)
        yield kind, data[start : start + size]


def _preview(kind: int, body: memoryview, order: str) -> tuple[int, memoryview]:
    """A variable's unpacked size, and at least its beginning."""
    size = len(body)
    if kind == _COMPRESSED:
        start = zlib.decompressobj().decompress(body, _PREVIEW)
        (kind, size), body = struct.unpack_from(order + "II", start), memoryview(start)[8:]
    if kind != _MATRIX:
        raise ValueError(_DAMAGED)
    return size, body


def _inflated(body: memoryview, size: int) -> memoryview:
    inflater = zlib.decompressobj()
    whole = inflater.decompress(body, size + 16)
    # The checksum is compared only at the end of the stream.
    if not inflater.eof:
        raise ValueError(_DAMAGED)
    return memoryview(whole)[8:]


def _numbers(element: Element, order: str, kinds: str = "iuf") -> np.ndarray:
    code = _NUMBER_TYPES.get(element[0])
    if code is None or code[0] not in kinds or len(element[1]) % int(code[1]):
        raise ValueError(_DAMAGED)
    return np.frombuffer(element[1], order + code)


def _describe(fields: Iterator[Element], order: str) -> tuple[int, tuple[int, ...], str]:
    """Flags, shape and name."""
    (flags,) = struct.unpack_from(order + "I", next(fields)[1])
    sizes = () if flags & 0xFF == _OPAQUE_CLASS else _numbers(next(fields), order, "iu")[:64]
    return flags, tuple(map(int, sizes)), bytes(next(fields)[1][:64]).decode("latin-1")


def _value(fields: Iterator[Element], order: str, reading: Reading) -> AnyMatrix:
    flags, shape, name = _describe(fields, order)
    is_sparse = flags & 0xFF == _SPARSE_CLASS
    if not is_sparse and flags & 0xFF not in _NUMERIC_CLASSES:
        raise ValueError(f"{name} must be a numeric array, not text, a cell, a struct or an object")
    if flags & _COMPLEX_FLAG:
        raise ValueError(f"{name} is complex; it must be real")
    if len(shape) != 2 or min(shape) < 0:
        raise ValueError(f"{name} has shape {shape}, but must be a vector or a matrix")
    if is_sparse:
        indices, starts, values = [_numbers(next(fields), order) for _ in range(3)]
        # The dimensions count too, since a sparse vector is made dense.
        reading.claim(8 * (indices.size + values.size + sum(shape)), name)
        return compressed(name, values, indices, starts, (shape[1], shape[0])).T
    values = _numbers(next(fields), order)
    if values.size != math.prod(shape):
        raise ValueError(f"{name} is damaged: it has shape {shape} but {values.size} entries")
    reading.claim(8 * values.size, name)
    return values.reshape(shape, order="F")
