"""Numbers as C declarations. Reals are hexadecimal, which a compiler must read exactly."""

import re
import textwrap
from typing import Any

import numpy as np

from .._schemes.embedded.program import Tables, rounded


def declarations(data: Tables, precision: str) -> str:
    return "\n".join(_declaration(name, value, precision) for name, value in data.items())


def _declaration(name: str, value: Any, precision: str) -> str:
    if isinstance(value, int):
        return f"#define {name} {value:d}"
    array = np.asarray(value)
    # C has no empty arrays.
    if not array.size:
        array = np.zeros([max(length, 1) for length in array.shape], array.dtype)
    kind = "place" if array.dtype.kind == "i" else "real"
    if kind == "real":
        array = rounded(array, precision, name)
    shape = "".join(f"[{length}]" for length in array.shape)
    if array.ndim == 0:
        body = _literal(array.flat[0])
    elif array.ndim == 1:
        body = f"{{\n{_listed(array, '', '')}\n}}"
    else:
        body = "{\n" + "\n".join(_listed(row, "{", "},") for row in array) + "\n}"
    return f"static const {kind} {name}{shape} = {body};"


def _listed(row: np.ndarray, opening: str, closing: str) -> str:
    text = opening + ", ".join(map(_literal, row)) + closing
    return textwrap.fill(
        text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )


def _literal(number: np.generic) -> str:
    if isinstance(number, np.integer):
        return str(number)
    value = float(number.item())
    if np.isinf(value):
        return "OPEN" if value > 0 else "-OPEN"
    if value == 0.0:
        return "0"
    return re.sub(r"\.?0*p", "p", value.hex()) + ("f" if isinstance(number, np.float32) else "")
