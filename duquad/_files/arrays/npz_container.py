"""The numeric arrays of an .npz archive.

`numpy.load` allocates whatever a header claims, and cannot tell a pickled None from any other
pickle without running it.
"""

import io
import math
import pickletools
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.lib import format

from ..._hot_loops.files.text import quoted
from ..reading import Reading
from .named import Parts

# How the pickle of an object array ends when the list of its items is [None].
_NONE_ENDING = ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]
_NONE_MAX_SIZE = 1000


def members(data: bytes, wanted: Collection[str], reading: Reading) -> tuple[Parts, set[str]]:
    """The `wanted` arrays that are there and not None, and the names of the others."""
    with _blaming("this is no .npz archive, or a truncated or damaged one"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    parts: Parts = {}
    unread = set()
    for member in archive.infolist():
        name = member.filename.removesuffix(".npy")
        # A damaged directory can swallow the entries that follow as a comment, or rename one.
        with _blaming(f"the archive is damaged at {quoted(name)}"):
            stream = archive.open(member)
            if b"PK\x01\x02" in member.comment + member.extra:
                raise zipfile.BadZipFile("its directory entry runs into the next")
        if name not in wanted:
            unread.add(name)
            continue
        # The other methods of zipfile unpack without a bound.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is compressed by a method that NumPy does not use")
        reading.claim(member.file_size, name)
        with _blaming(f"the archive is damaged at {name}"):
            stored = stream.read(member.file_size)
        array = _array(name, stored, reading)
        if array is not None:
            parts[name] = array
    return parts, unread


@contextmanager
def _blaming(cause: str) -> Iterator[None]:
    """On damaged input, zipfile and NumPy's header parser raise a dozen kinds of exception."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise ValueError(f"{cause} ({quoted(str(error))})") from None


def _array(name: str, stored: bytes, reading: Reading) -> np.ndarray | None:
    stream = io.BytesIO(stored)
    with _blaming(f"{name} has a damaged header"):
        is_first_version = format.read_magic(stream) == (1, 0)
        parse = format.read_array_header_1_0 if is_first_version else format.read_array_header_2_0
        shape, by_columns, dtype = parse(stream)
    payload = memoryview(stored)[stream.tell() :]
    if dtype.hasobject:
        if shape == () and _is_pickled_none(payload):
            return None
        raise ValueError(
            f"{name} is a pickled object, such as a sparse matrix, and pickles are never loaded; "
            "save it as a numeric array, or with duquad.write"
        )
    if dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {quoted(str(dtype))}")
    count = math.prod(shape)
    if min(shape, default=0) < 0 or count * dtype.itemsize != len(payload):
        raise ValueError(f"{name} is damaged: it has shape {shape} but {len(payload):,} bytes")
    # Narrow numbers grow when they are made doubles.
    reading.claim(max(8 * count - len(payload), 0), name)
    return np.frombuffer(payload, dtype).reshape(shape, order="F" if by_columns else "C")


def _is_pickled_none(payload: memoryview) -> bool:
    """Told from the list of opcodes, none of which is run."""
    if len(payload) > _NONE_MAX_SIZE:
        return False
    with _blaming("the archive holds a damaged pickle"):
        opcodes = [opcode.name for opcode, _, _ in pickletools.genops(bytes(payload))]
    opcodes = [name for name in opcodes if name not in ("BINPUT", "MEMOIZE")]
    return opcodes[-len(_NONE_ENDING) :] == _NONE_ENDING
