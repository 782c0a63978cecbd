"""Turns a controller's arguments into stacks: arrays whose first axis has one entry, which holds
at every stage, or an entry for each stage."""

from typing import Any

import numpy as np

from ..._hot_loops.mpc.condensing import are_ordered, finite_array, limit_array
from ..._problem import inputs as _inputs
from ..._problem import matrices
from ..._problem import options as _options
from ..._problem.types import Array

# Larger arrays go the long way, past the size limits.
QUICK_ENTRIES = 100_000
_SHORT_LIST = 100
# A weight may have an eigenvalue this small a part of its largest entry below zero.
_ROUNDING = 1e-12


def finite(value: Any, name: str) -> Array:
    """A copy."""
    array = finite_array(value, QUICK_ENTRIES)
    if array is None:
        floats = _floats(value, name)
        array = finite_array(floats, floats.size)
        if array is None:
            _inputs.require_finite(floats, name)
    assert array is not None
    return array


def _floats(value: Any, name: str) -> Array:
    """Numbers and short lists of them, the usual arguments, need none of the general checks."""
    if type(value) is list and len(value) < _SHORT_LIST:
        is_plain = all(type(entry) is float or _is_small_integer(entry) for entry in value)
    else:
        is_plain = type(value) is float or _is_small_integer(value)
    return np.array(value, float) if is_plain else _inputs.as_floats(value, name)


def _is_small_integer(value: Any) -> bool:
    return type(value) is int and value.bit_length() < 64


def point(value: Any, size: int, name: str, per: str) -> Array:
    """A copy of one vector."""
    array = finite(value, name) if type(value) is list else finite_array(value, size)
    if array is None or array.shape != (size,):
        array = _inputs.as_finite_vector(value, size, name, per).copy()
    return array


def measurement(value: Any, size: int, name: str, per: str) -> Array:
    """A `point` for which one number cannot stand."""
    array = finite_array(value, size)
    if array is not None and array.shape == (size,):
        return array
    if np.isscalar(value) and size > 1:
        raise ValueError(f"{name} is one number, but must have {size} entries")
    return point(value, size, name, per)


def is_missing(value: Any, size: int) -> bool:
    """Whether a measurement has the right size, but a NaN or an infinity in it."""
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        return False
    return array.size in (1, size) and not np.isfinite(array).all()


def delays(value: Any, inputs: int) -> np.ndarray:
    steps = _inputs.as_finite_vector(0 if value is None else value, inputs, "delay", "input")
    if (
        isinstance(value, bool)
        or not (steps.min() >= 0 and steps.max() < 2**31)
        or (steps % 1).any()
    ):
        raise ValueError(f"delay must be a whole number of steps, or one per input, not {value!r}")
    return steps.astype(int)


def vectors(
    array: Array, length: int, size: int, name: str, per: str, rows: str = "stage"
) -> Array:
    """From `length` rows of `size` entries, one such row, or a number."""
    if array.shape == (length, size):
        return array
    if size == 1 and array.shape == (length,):
        return array[:, None]
    if array.ndim and array.size != size:
        raise ValueError(
            f"{name} has shape {array.shape}, but must have {size} entries, one per {per}, "
            f"or shape {(length, size)}, a row per {rows}"
        )
    if not array.ndim:
        return array.repeat(size)[None]
    return (array if array.shape == (size,) else _inputs.as_vector(array, size, name, per))[None]


def series(value: Any, length: int, size: int, name: str, per: str, rows: str = "stage") -> Array:
    """`length` finite rows, from that many or from one that holds throughout."""
    stack = vectors(finite(value, name), length, size, name, per, rows)
    return stack if len(stack) == length else stack.repeat(length, axis=0)


def matrix_stack(
    value: Any, horizon: int, rows: int | None, columns: int | None, name: str, meaning: str
) -> Array:
    """None stands for any number of rows or columns. A vector is a row or a column, as fits."""
    array = finite(value, name)
    if array.shape == (horizon, rows, columns):
        return array
    if array.shape == (rows, columns):
        return array[None]
    stack = array if array.ndim > 2 else array[None]
    if array.ndim < 2:
        is_column = rows is not None and array.size == rows and columns in (None, 1)
        stack = array.reshape((1, -1, 1) if is_column else (1, 1, -1))
    if (
        stack.ndim > 3
        or rows not in (None, stack.shape[1])
        or columns not in (None, stack.shape[2])
    ):
        raise ValueError(f"{name} has shape {array.shape}, but must {meaning}")
    if len(stack) not in (1, horizon):
        raise ValueError(
            f"{name} has shape {array.shape}, but a stack must have {horizon}, one per stage"
        )
    return stack


def weight(value: Any, horizon: int, size: int, name: str, per: str) -> Array:
    """Positive semidefinite matrices from themselves, their diagonals or numbers."""
    array = finite(value, name)
    if array.shape in ((size, size), (1, size, size), (horizon, size, size)):
        return _semidefinite(array, name).reshape(-1, size, size)
    if array.shape == (horizon,) and horizon != size:
        diagonals = array[:, None]
    elif array.shape == (horizon, size) and (horizon > 1 or size == 1):
        diagonals = array
    elif array.ndim < 2:
        diagonals = vectors(array, 1, size, name, per)
    else:
        raise ValueError(
            f"{name} has shape {array.shape}, but must be {size} by {size}, one row per {per}"
            + (f", or a stack of {horizon} weights" if horizon > 1 else "")
        )
    if diagonals.min() < 0.0:
        _semidefinite(diagonals[:, None] * np.eye(size), name)
    return diagonals[:, None] * np.eye(size)


def _semidefinite(array: Array, name: str) -> Array:
    mirrored = array.swapaxes(-1, -2)
    largest = np.abs(array).max(axis=(-1, -2), keepdims=True)
    excess = np.abs(array - mirrored) - matrices.ASYMMETRY * largest
    if excess.max() > 0.0:
        *stage, i, j = map(int, np.unravel_index(excess.argmax(), array.shape))
        raise ValueError(
            f"{name} is not symmetric: {name}{[*stage, i, j]} = {array[*stage, i, j]} "
            f"but {name}{[*stage, j, i]} = {array[*stage, j, i]}"
        )
    array = (array + mirrored) / 2
    least = np.linalg.eigvalsh(array)[..., 0].ravel()
    faulty = least < -_ROUNDING * largest.ravel()
    if faulty.any():
        at = faulty.argmax()
        raise ValueError(
            f"{name}{f'[{at}]' if least.size > 1 else ''} must be positive semidefinite, "
            f"but has the eigenvalue {least[at]:g}"
        )
    return array


def limit(value: Any, horizon: int, size: int, name: str, per: str, side: float) -> Array:
    """`side` is 1 for an upper limit and -1 for a lower one. None is no limit."""
    if value is None:
        return np.full((1, size), side * np.inf)
    array = limit_array(value, side, QUICK_ENTRIES)
    if array is None:
        array = _floats(value, name)
        array = limit_array(array, side, array.size)
    return vectors(array, horizon, size, name, per)


def require_ordered(low: Array, high: Array, low_name: str, high_name: str) -> None:
    if not are_ordered(low, high):
        low, high = np.broadcast_arrays(low, high)
        at = 0 if len(low) == 1 else ...
        _inputs.require_ordered(low[at], high[at], low_name, high_name)


def soft_prices(value: Any, size: int, name: str, per: str) -> Array:
    if isinstance(value, bool):
        raise TypeError(f"{name} is the price of passing a limit, such as 1e4, not {value}")
    if value is None:
        return np.full(size, np.inf)
    prices = _inputs.as_vector(value, size, name, per).copy()
    if not (prices > 0.0).all():
        at = (prices > 0.0).argmin()
        raise ValueError(f"{name}[{at}] is {prices[at]:g}; it must be positive, or inf for hard")
    return prices


def block_starts(moves: Any, horizon: int) -> np.ndarray:
    """The stages at which the input may change."""
    if moves is None:
        return np.arange(horizon)
    if not np.iterable(moves):
        count = _options.count(moves, "moves")
        if count > horizon:
            raise ValueError(f"moves is {count}, but the horizon has only {horizon} stages")
        return np.arange(count)
    lengths = [_options.count(length, f"moves[{i}]") for i, length in enumerate(moves)]
    if not 0 < sum(lengths) <= horizon:
        raise ValueError(
            f"the blocks of moves have {sum(lengths)} stages in all, but the horizon has {horizon}"
        )
    return np.cumsum([0, *lengths[:-1]])
