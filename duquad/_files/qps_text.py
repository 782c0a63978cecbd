"""From the bytes of a QPS file to lines, fields and numbers."""

import codecs
import io
import math
from collections.abc import Iterator
from functools import partial

from .reading import quoted

MAX_LINE = 65_536
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# Fixed format starts its fields in columns 2, 5, 15, 25, 40 and 50. A number may run over.
_FIELDS = [slice(*ends) for ends in ((1, 3), (4, 12), (14, 22), (24, 38), (39, 47), (49, None))]
_GAPS = [slice(*ends) for ends in ((0, 1), (3, 4), (12, 14), (22, 24), (38, 39), (47, 49))]


class LineError(ValueError):
    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")
        self.line = line


def lines(data: bytes) -> Iterator[str]:
    """The lines, each cut after MAX_LINE + 1 characters, whatever the encoding and line ends."""
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), None)
    if encoding is None and data[:4].count(0) == 2:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Names are only compared, so bytes of an unknown code page need to stay distinct, no more.
    errors = "replace" if encoding else "surrogateescape"
    text = io.TextIOWrapper(io.BytesIO(data), encoding or "utf-8-sig", errors)
    return iter(partial(text.readline, MAX_LINE + 1), "")


def fixed_fields(line: str) -> list[str]:
    """The six fields, without those that are blank at the end."""
    line = line.expandtabs()
    for comment_start in (14, 39):
        if line.startswith(" $", comment_start - 1):
            line = line[:comment_start]
    if any(line[gap].strip() for gap in _GAPS):
        raise ValueError(
            "names with spaces make this a fixed-format file, whose fields start in columns "
            "2, 5, 15, 25, 40 and 50, and this line does not keep to them"
        )
    fields = [line[field].strip() for field in _FIELDS]
    while fields and not fields[-1]:
        fields.pop()
    return fields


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
