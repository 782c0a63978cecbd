"""What random products tell of a matrix: the sizes of its rows, and whether it is consistent."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._kernels import inner_product
from ..types import Array

Product = Callable[[Array], Array]

# With this many, a mean square is off by a third, and too large by `OVERESTIMATE` once in 1e7 rows.
PROBES, OVERESTIMATE = 16, 4.0
# For the step lengths. With `PROBES`, their noise costs a third more steps.
FINE_PROBES = 48
# A row this small beside the largest, in squares, is what rounding leaves of an empty one.
_EMPTY = 1e-28
# Smoothing moves no estimate by more standard deviations of the noise than this.
_MOST_SMOOTHING = 4.0
# Equilibration halves the logarithm of what is left in each round. It ends within this factor.
_MOST_ROUNDS, _SETTLED = 12, 6.0
# Products in single precision stay below this.
_MISMATCH = 1e-5


def _probe(rng: np.random.Generator, size: int) -> Array:
    """Of variance one. Signs alone would cancel too often in a row of differences."""
    return rng.uniform(-math.sqrt(3.0), math.sqrt(3.0), size)


def unit_vector(size: int, at: int) -> Array:
    vector = np.zeros(size)
    vector[at] = 1.0
    return vector


def mean_squares(multiply: Product, scale: Array, count: int = PROBES) -> tuple[Array, float]:
    """An estimate of A**2 @ scale**2, and the variance of its logarithm."""
    size = scale.size
    if size <= count:
        total = multiply(np.zeros(size)) ** 2
        for unit in np.eye(size):
            total += multiply(scale * unit) ** 2
        return total, 0.0
    rng = np.random.default_rng(0)
    halves = []
    for _ in range(2):
        total = multiply(scale * _probe(rng, size)) ** 2
        for _ in range(count // 2 - 1):
            total += multiply(scale * _probe(rng, size)) ** 2
        halves.append(total)
    first, second = halves
    seen = (first > 0.0) & (second > 0.0)
    noise = float(np.mean(np.log(first[seen] / second[seen]) ** 2)) / 4 if seen.any() else 0.0
    return (first + second) / count, noise


def smoothed(squares: Array, noise: float) -> Array:
    """Drawn towards their mean as far as noise explains their spread.

    The rows of a convolution are all alike, and scaling them by noise would cost steps. This is
    the limited translation of Efron and Morris, on logarithms.
    """
    seen = squares > _EMPTY * squares.max(initial=0.0)
    result = np.where(seen, squares, 0.0)
    if noise and seen.any():
        offsets = np.log(squares[seen])
        offsets -= offsets.mean()
        share = noise / max(float(np.mean(offsets**2)), noise)
        most = _MOST_SMOOTHING * math.sqrt(noise)
        result[seen] *= np.exp(-np.clip(share * offsets, -most, most))
    return result


def weighted_squares(
    multiply: Product,
    multiply_transposed: Product,
    row_weight: Array | None,
    column_weight: Array | None,
    count: int,
) -> tuple[Any, Any]:
    by_row, by_column = (
        None if weight is None else smoothed(*mean_squares(product, np.sqrt(weight), count))
        for product, weight in ((multiply, column_weight), (multiply_transposed, row_weight))
    )
    return by_row, by_column


def equilibrated_diagonal(multiply: Product, squares: Array, noise: float) -> Array:
    """A stand-in for the diagonal of a symmetric Q: scaled by it, Q has rows of length one.

    It starts from Q's `mean_squares`, and follows Bradley and Murray, "Matrix-free approximate
    equilibration".
    """
    diagonal = np.sqrt(smoothed(squares, noise))
    seen = diagonal > 0.0
    lengths = diagonal[seen] / diagonal.max() if seen.any() else np.ones(1)
    for _ in range(_MOST_ROUNDS):
        if lengths.max() <= _SETTLED * lengths.min():
            break
        scale = inverse_root(diagonal)
        squares, noise = mean_squares(multiply, scale)
        lengths = np.sqrt(smoothed(squares * scale * scale, noise)[seen])
        lengths[lengths == 0.0] = 1.0
        diagonal[seen] *= lengths
    return diagonal


def inverse_root(squares: Array) -> Array:
    """Zero stays zero."""
    return np.divide(1.0, np.sqrt(squares), out=np.zeros(squares.size), where=squares > 0.0)


def mismatch(
    multiply: Product, multiply_transposed: Product, row_scale: Array, column_scale: Array
) -> tuple[float, float] | None:
    """u'(Av) and v'(A'u) for random u and v of these scales, if they differ beyond rounding."""
    rng = np.random.default_rng(1)
    for _ in range(2):
        u, v = (scale * _probe(rng, scale.size) for scale in (row_scale, column_scale))
        image, pull = multiply(v), multiply_transposed(u)
        forward, backward = inner_product(u, image), inner_product(v, pull)
        terms = np.linalg.norm(row_scale * image) + np.linalg.norm(column_scale * pull)
        if abs(forward - backward) > _MISMATCH * terms:
            return forward, backward
    return None
