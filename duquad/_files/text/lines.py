"""Between the bytes of a text file and its lines and numbers."""

import codecs
import io
import math
from collections.abc import Iterator
from functools import partial
from itertools import islice, pairwise

from scipy import sparse

from ..._problem.types import AnyMatrix
from ..reading import quoted

MAX_LINE = 65_536
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# Lines that are searched for the first word.
_PREAMBLE = 200
_LINES_PER_CHUNK = 10_000


class LineError(ValueError):
    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")
        self.line = line


def lines(data: bytes, whole: bool = False) -> Iterator[str]:
    """Whatever the encoding and line ends. Unless `whole`, cut after MAX_LINE + 1 characters."""
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), None)
    if encoding is None and data[:4].count(0) == 2:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Bytes of an unknown code page stay distinct, and none of them passes for a space.
    errors = "replace" if encoding else "surrogateescape"
    text = io.TextIOWrapper(io.BytesIO(data), encoding or "utf-8-sig", errors)
    return iter(partial(text.readline, -1 if whole else MAX_LINE + 1), "")


def first_line(data: bytes, comment: str | None = None) -> str:
    """The first that is neither blank nor a `comment`, stripped. It tells the formats apart."""
    stripped = map(str.strip, islice(lines(data), _PREAMBLE))
    return next((line for line in stripped if line and line[0] != comment), "")


def encoded(lines: Iterator[str]) -> Iterator[bytes]:
    while chunk := list(islice(lines, _LINES_PER_CHUNK)):
        yield "\n".join([*chunk, ""]).encode("ascii")


def rows(matrix: AnyMatrix) -> Iterator[list[tuple[int, float]]]:
    """The columns and values of each row's entries."""
    matrix = sparse.csr_array(matrix)
    for start, end in pairwise(matrix.indptr):
        columns, values = matrix.indices[start:end].tolist(), matrix.data[start:end].tolist()
        yield list(zip(columns, values, strict=True))


def number(text: str) -> float:
    """A real number or an infinity. Fortran's 1D3 is one; Python's 1_000 and nan are not."""
    try:
        value = float(text)
    except ValueError:
        try:
            value = float(text.upper().replace("D", "E"))
        except ValueError:
            value = math.nan
    if math.isnan(value) or "_" in text:
        hint = "; write a decimal point and no thousands separator" if "," in text else ""
        raise ValueError(f"{quoted(text)} is not a number{hint}")
    return value


def finite_number(text: str) -> float:
    value = number(text)
    if math.isinf(value):
        raise ValueError(f"the coefficient {quoted(text)} is not finite")
    return value
