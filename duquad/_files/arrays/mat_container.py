"""The variables of a level 5 MAT-file.

`scipy.io.loadmat` trusts the sizes and type codes in a file, so that one changed byte can end the
process. This reader checks each, and leaves variables that nobody asked for packed.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager
from itertools import islice

import numpy as np

from ..._hot_loops.files.text import quoted
from ..._problem.types import AnyMatrix
from ..reading import Reading
from .named import compressed

_HEADER_SIZE = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}
_BYTE_TYPE, _MATRIX, _COMPRESSED = 2, 14, 15
_STRUCT_CLASS, _CHAR_CLASS, _SPARSE_CLASS, _OPAQUE_CLASS = 2, 4, 5, 17
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
# Enough for the flags, dimensions and name of a variable.
_PREVIEW = 1024
_DAMAGED = "the MAT-file is truncated or damaged"

Element = tuple[int, memoryview]


class Variable:
    """Its heading is read at once, and its content when it is asked for."""

    def __init__(self, element: Element, order: str, reading: Reading, name: str = "") -> None:
        self._element, self._order, self._reading = element, order, reading
        self._size, start = _preview(*element, order)
        # A struct's empty field may have no heading.
        heading = _describe(_elements(start, order), order) if self._size else (0, (0, 0), "")
        self._flags, self.shape, self.name = *heading[:2], name or heading[2]
        self._class = self._flags & 0xFF

    @property
    def is_struct(self) -> bool:
        return self._class == _STRUCT_CLASS and self.shape == (1, 1)

    @contextmanager
    def _content(self) -> Iterator[Iterator[Element]]:
        """What follows the heading."""
        reading, (kind, body) = self._reading, self._element
        reading.require_room(self._size, self.name)
        before = reading.claimed
        with _as_damage():
            whole = _inflated(body, self._size) if kind == _COMPRESSED else body
            fields = _elements(whole, self._order)
            _describe(fields, self._order)
            yield fields
        # What was unpacked counts, unless the arrays made from it have counted for more.
        if kind == _COMPRESSED:
            reading.claimed = max(reading.claimed, before + self._size)

    def array(self) -> AnyMatrix:
        name, shape = self.name, self.shape
        if 0 in shape and self._class != _SPARSE_CLASS:
            return np.empty((0, 0))
        if self._class != _SPARSE_CLASS and self._class not in _NUMERIC_CLASSES:
            raise ValueError(
                f"{name} must be a numeric array, not text, a cell, a struct or an object"
            )
        if self._flags & _COMPLEX_FLAG:
            raise ValueError(f"{name} is complex; it must be real")
        if len(shape) != 2 or min(shape) < 0:
            raise ValueError(f"{name} has shape {shape}, but must be a vector or a matrix")
        with self._content() as fields:
            elements = list(islice(fields, 3))
            # Octave gives a sparse logical matrix the class of a dense one.
            if self._class == _SPARSE_CLASS or (self._flags & _LOGICAL_FLAG and len(elements) == 3):
                return self._sparse(iter(elements))
            values = _numbers(next(iter(elements)), self._order)
            if values.size != math.prod(shape):
                raise ValueError(
                    f"{name} is damaged: it has shape {shape} but {values.size} entries"
                )
            self._reading.claim(8 * values.size, name)
            return values.reshape(shape, order="F")

    def _sparse(self, fields: Iterator[Element]) -> AnyMatrix:
        indices, starts = [_numbers(next(fields), self._order) for _ in range(2)]
        kind, stored = next(fields)
        # MATLAB stores a logical entry in one byte, and labels it a double.
        if self._flags & _LOGICAL_FLAG and starts.size and len(stored) < 8 * int(starts[-1]):
            kind = _BYTE_TYPE
        values = _numbers((kind, stored), self._order)
        # The dimensions count too, since a sparse vector is made dense.
        self._reading.claim(8 * (indices.size + values.size + sum(self.shape)), self.name)
        return compressed(self.name, values, indices, starts, (self.shape[1], self.shape[0])).T

    def text(self) -> str | None:
        """The ASCII letters of a character array, in whichever encoding; None for other arrays."""
        if self._class != _CHAR_CLASS or 0 in self.shape:
            return None
        with self._content() as fields:
            return bytes(next(fields)[1]).replace(b"\0", b"").decode("ascii", "replace")

    def fields(self) -> dict[str, "Variable"]:
        with self._content() as fields:
            (width,) = struct.unpack(self._order + "i", next(fields)[1])
            packed = bytes(next(fields)[1])
            if packed and (width <= 0 or len(packed) % width):
                raise ValueError(_DAMAGED)
            found = []
            for at in range(0, len(packed), max(width, 1)):
                name = packed[at : at + width].split(b"\0")[0].decode("latin-1")
                found.append(Variable(next(fields), self._order, self._reading, name))
            return _by_name(found)


def variables(data: bytes, reading: Reading) -> dict[str, Variable]:
    order = _BYTE_ORDERS.get(data[_HEADER_SIZE - 4 : _HEADER_SIZE])
    if order is None:
        if data.startswith(b"MATLAB 5") and len(data) < _HEADER_SIZE:
            raise ValueError(_DAMAGED)
        found = "a MAT-file of version 7.3" if data.startswith(b"MATLAB 7.3") else "no MAT-file"
        raise ValueError(f"this is {found}; versions 5 to 7 are read, as from save('-v7', ...)")
    with _as_damage():
        elements = _elements(memoryview(data)[_HEADER_SIZE:], order)
        return _by_name([Variable(element, order, reading) for element in elements])


def holding(
    loose: dict[str, Variable], suits: Callable[[Set[str]], bool], usual_name: str
) -> dict[str, Variable]:
    """The variables, or else the fields of a struct, whose names suit. Empty if none do."""
    if usual_name in loose and loose[usual_name].is_struct:
        fields = loose[usual_name].fields()
        # A whole workspace may hold the struct beside the variables that it was made from.
        if suits(fields.keys()):
            return fields
    if suits(loose.keys()):
        return loose
    structs = {name: each.fields() for name, each in loose.items() if each.is_struct}
    found = [name for name, fields in structs.items() if suits(fields.keys())]
    if len(found) > 1:
        raise ValueError(
            f"both {quoted(found[0])} and {quoted(found[1])} could be meant; "
            f"save one of them, or name it {usual_name}"
        )
    return structs[found[0]] if found else {}


def _by_name(listed: list[Variable]) -> dict[str, Variable]:
    found = {}
    for variable in listed:
        if variable.name in found:
            raise ValueError(f"it holds two variables named {quoted(variable.name)}")
        # The one with no name holds the objects' data.
        if variable.name:
            found[variable.name] = variable
    return found


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except (struct.error, zlib.error, StopIteration):
        raise ValueError(_DAMAGED) from None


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
