"""Arithmetic on the values of a MATLAB file, with MATLAB's rules for shapes and indices."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._problem.types import Array
from ..reading import Reading

CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
CONSTANTS |= {"true": 1.0, "false": 0.0}
FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
COMPARISONS = {"==": np.equal, "~=": np.not_equal, "<": np.less, "<=": np.less_equal}
COMPARISONS |= {">": np.greater, ">=": np.greater_equal}


def matrix(value: Any) -> Array:
    if not isinstance(value, np.ndarray):
        raise ValueError("only numbers can be computed with, not text, cells or structs")
    return value


def real(result: Array, *operands: Array) -> Array:
    """Where NumPy finds no real number, MATLAB goes on with a complex one."""
    if np.isnan(result).any() and not any(np.isnan(each).any() for each in operands):
        raise ValueError("the result is not a real number")
    return result


def combined(symbol: str, left: Array, right: Array, reading: Reading) -> Array:
    scalars = left.size == 1, right.size == 1
    if not {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(symbol, True):
        raise ValueError(f"{symbol} of matrices is not followed, only .{symbol} or a scalar")
    try:
        shape = np.broadcast_shapes(left.shape, right.shape)
    except ValueError:
        raise ValueError(f"the shapes {left.shape} and {right.shape} do not agree") from None
    reading.claim(8 * math.prod(shape), "the arithmetic")
    return real(_OPERATORS[symbol[-1]](left, right), left, right)


def logical(value: Array) -> Array:
    if np.isnan(value).any():
        raise ValueError("NaN is neither true nor false")
    return value


def compared(symbol: str, left: Array, right: Array) -> Array:
    if left.size != 1 and right.size != 1:
        raise ValueError("a matrix is compared only with a scalar")
    return COMPARISONS[symbol](left, right).astype(float)


def progression(ends: list[Array], reading: Reading) -> Array:
    """first:last or first:step:last."""
    if len(ends) > 3 or not all(end.size == 1 and end.item().is_integer() for end in ends):
        raise ValueError("a range must be made of two or three whole numbers")
    first, *step, last = (int(end.item()) for end in ends)
    stride = step[0] if step else 1
    count = max((last - first) // stride + 1, 0) if stride else 0
    reading.claim(8 * count, "the range")
    return first + float(stride) * np.arange(count)[None]


def stacked(blocks: list[Array], axis: int, reading: Reading) -> Array:
    blocks = [block for block in blocks if block.size]
    if len(blocks) < 2:
        return blocks[0] if blocks else np.empty((0, 0))
    if len({block.shape[1 - axis] for block in blocks}) > 1:
        raise ValueError("the parts of this row differ in height")
    reading.claim(8 * sum(block.size for block in blocks), "the matrix")
    return np.concatenate(blocks, axis)


def positions(index: Array | None, size: int) -> np.ndarray:
    """From 0. None stands for a colon."""
    if index is None:
        return np.arange(size)
    index = index.ravel(order="F")
    outside = ~((index >= 1) & (index <= size) & (index % 1 == 0))
    if outside.any():
        raise ValueError(f"the index {index[outside][0]:g} is not a whole number from 1 to {size}")
    return index.astype(np.intp) - 1


def assigned(table: Array, places: list[np.ndarray], value: Array, reading: Reading) -> Array:
    """A copy, since a name keeps its value when another's is changed."""
    shape = tuple(place.size for place in places)
    if value.size != 1:
        if [size for size in value.shape if size != 1] != [size for size in shape if size != 1]:
            raise ValueError(f"a value of shape {value.shape} does not fit a part of shape {shape}")
        value = value.reshape(shape)
    reading.require_room(table.nbytes + 8 * math.prod(shape), "the assignment")
    changed = table.copy()
    changed[np.ix_(*places)] = value
    return changed
