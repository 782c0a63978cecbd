"""Turns what people pass into plain vectors, or into an error that names the entry at fault."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from .._hot_loops.problem.inputs import INFINITE_BOUND
from . import limits
from .types import Array

# Entries below which the size limits are not worth a look.
_SURELY_SMALL = 100_000


def as_floats(value: Any, name: str) -> Array:
    """A C-ordered float64 array of any shape. It may share memory with `value`."""
    if math.prod(getattr(value, "shape", ())) > _SURELY_SMALL:
        limits.refuse_oversize(value, name, as_dense=True)
    if sparse.issparse(value):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    refuse_other_kinds(array.dtype, name)
    try:
        return np.require(array, np.float64, ("C", "A", "E"))
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def refuse_other_kinds(dtype: np.dtype, name: str) -> None:
    if dtype.kind == "c":
        raise ValueError(f"{name} is complex; it must be real")
    if dtype.kind not in "biufO":
        raise ValueError(f"{name} must hold real numbers, not {dtype}")


def as_vector(value: Any, size: int, name: str, per: str) -> Array:
    """A vector of `size` entries, one `per` something, from a scalar, a row or a column."""
    array = as_floats(value, name)
    if array.ndim == 0:
        return np.full(size, array)
    if array.size != size or (size and max(array.shape) != size):
        raise ValueError(
            f"{name} has shape {array.shape}, but must have {size} entries, one per {per}"
        )
    return array.reshape(size)


def as_finite_vector(value: Any, size: int, name: str, per: str) -> Array:
    vector = as_vector(value, size, name, per)
    require_finite(vector, name)
    return vector


def as_finite_number(value: Any, name: str) -> float:
    array = as_floats(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, not an array of shape {array.shape}")
    require_finite(array.reshape(()), name)
    return float(array.item())


def require_finite(array: Array, name: str) -> None:
    finite = np.isfinite(array)
    if not finite.all():
        index = np.unravel_index(finite.argmin(), array.shape)
        raise not_finite(name, index, array[index])


def require_nonnegative(vector: Array, name: str) -> None:
    if (vector < 0.0).any():
        at = vector.argmin()
        raise ValueError(f"{name}[{at}] = {vector[at]:g} is negative, so the problem is not convex")


def _entry(name: str, index: tuple) -> str:
    return f"{name}[{', '.join(str(i) for i in index)}]" if index else name


def not_finite(name: str, index: tuple, value: Any) -> ValueError:
    return ValueError(
        f"{_entry(name, index)} is {'NaN' if np.isnan(value) else value}; it must be finite"
    )


def require_ordered(low: Array, high: Array, low_name: str, high_name: str) -> None:
    """Bounds may be infinite on their own side, but not NaN or crossed."""
    for bound, name, side in ((low, low_name, 1.0), (high, high_name, -1.0)):
        faulty = ~(side * bound < INFINITE_BOUND)
        if faulty.any():
            index = np.unravel_index(faulty.argmax(), bound.shape)
            cause = (
                f"NaN; use {-side * np.inf} for no bound"
                if np.isnan(bound[index])
                else f"{bound[index]:g}, which nothing can satisfy"
            )
            raise ValueError(f"{_entry(name, index)} is {cause}")
    crossed = low > high
    if crossed.any():
        index = np.unravel_index(crossed.argmax(), crossed.shape)
        raise ValueError(
            f"{_entry(low_name, index)} = {low[index]} is greater than "
            f"{_entry(high_name, index)} = {high[index]}"
        )


def checked_vectors(
    n: int, p: int, given: dict[str, Any], held: dict[str, Array]
) -> list[Array | None]:
    """Convert and check the `given` vectors of a QP. `held` has the values of the others."""
    new = {}
    for name, value in given.items():
        if value is not None:
            size, per = (n, "variable") if name in ("q", "lb", "ub") else (p, "row of G")
            convert = as_finite_vector if name in ("q", "g") else as_vector
            new[name] = convert(value, size, name, per)
    merged = held | new
    require_ordered(merged["lower"], merged["upper"], "lower", "upper")
    require_ordered(merged["lb"], merged["ub"], "lb", "ub")
    return [new.get(name) for name in given]
