"""Between the bytes of a text file and its lines."""

import codecs
import re
from collections.abc import Iterator
from itertools import islice, pairwise

from scipy import sparse

from ..._problem.types import AnyMatrix

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# Bytes that are searched for the first word.
_PREAMBLE = 1 << 16
_LINES_PER_CHUNK = 10_000


def decoded(data: bytes) -> str:
    """Whatever the encoding, and with a line feed for any line end."""
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), None)
    if encoding is None and data[:4].count(0) == 2:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding:
        text = data.decode(encoding, "replace")
    else:
        # Bytes of an unknown code page stay distinct, and none of them passes for a space.
        text = data.removeprefix(codecs.BOM_UTF8).decode("utf-8", "surrogateescape")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def first_line(data: bytes, comment: str = "") -> str:
    """The first that is neither blank nor a `comment`, stripped. It tells the formats apart."""
    found = re.search(rf"(?m)^[^\S\n]*+([^\s{comment}].*)", decoded(data[:_PREAMBLE]))
    return found[1].rstrip() if found else ""


def encoded(lines: Iterator[str]) -> Iterator[bytes]:
    while chunk := list(islice(lines, _LINES_PER_CHUNK)):
        yield "\n".join([*chunk, ""]).encode("ascii")


def rows(matrix: AnyMatrix) -> Iterator[list[tuple[int, float]]]:
    """The columns and values of each row's entries."""
    matrix = sparse.csr_array(matrix)
    for start, end in pairwise(matrix.indptr):
        columns, values = matrix.indices[start:end].tolist(), matrix.data[start:end].tolist()
        yield list(zip(columns, values, strict=True))
