"""Moves a ray onto a null space, changing each entry as little as it can relative to its size."""

from typing import Protocol

import numpy as np
from scipy import sparse

from .._hot_loops.linalg.sparse import INACTIVE
from .._kernels import Instance, Matrix, weighted_squares
from .._problem.costs import BLOCK_WORK
from .._problem.operators.probing import Product
from .._problem.types import AnyMatrix, Array
from .background import completed
from .kkt import KKTSystem
from .scaling import column_squares, ones_for_zeros

# The regularisation of a scaled equation, just above rounding: a narrow conflict is nearly
# singular. The rounds refine the projection.
_SOFT, _ROUNDS = 1e-14, 4
# An entry that shrinks to this part of itself is zero.
_VANISHED = 1e-9
# LSQR's steps on an operator, whose cost is unknown: about those of a solve.
_OPERATOR_STEPS = 200


class Projection(Protocol):
    def of_multipliers(self, y: Array, columns: np.ndarray) -> Array:
        """With G'y = 0 in the `columns` that are true."""

    def of_direction(self, d: Array, rows: np.ndarray) -> Array:
        """With Qd = 0, and Gd = 0 in the `rows` that are true."""


class FactoredProjection:
    """Both are KKT systems, whose diagonals leave out what takes no part.

    An entry of G'y or Gd that must keep its sign changes little relative to its size too.
    """

    def __init__(self, instance: Instance, kkt: KKTSystem) -> None:
        self._Q, self._G, self._kkt = instance.Q, instance.G, kkt
        is_one_sided = np.isfinite(instance.low) != np.isfinite(instance.high)
        self._signed_rows, self._signed_columns = np.split(is_one_sided, [instance.p])

    def of_multipliers(self, y: Array, columns: np.ndarray) -> Array:
        G = self._G
        y = first = y / np.abs(y).max()
        squares = y * y
        terms = weighted_squares(G, squares, np.ones(G.columns))[1]
        shift = _softness(terms, G.multiply_transposed(y), columns, self._signed_columns)
        self._factorize(shift, 1.0 / np.maximum(squares, 1.0 / INACTIVE), 0.0)
        right = np.zeros(G.columns + G.rows)
        for _ in range(_ROUNDS):
            np.multiply(G.multiply_transposed(y), columns, out=right[: G.columns])
            y = y - self._kkt.kernel.ldl.solve(right)[G.columns :]
        return _kept(y, first)

    def of_direction(self, d: Array, rows: np.ndarray) -> Array:
        Q, G = self._Q, self._G
        d = first = d / np.abs(d).max()
        squares = d * d
        terms = weighted_squares(G, np.ones(G.rows), squares)[0]
        softness = _softness(terms, G.multiply(d), rows, self._signed_rows)
        # Q is semidefinite, so a large multiple of d'Qd serves for the equations Qd = 0.
        weight = 1.0 / (_SOFT * (Q.diagonal() * squares).max() or 1.0)
        self._factorize(1.0 / np.maximum(squares, 1.0 / INACTIVE), softness, weight)
        for _ in range(_ROUNDS):
            right = np.concatenate((weight * Q.multiply(d), rows * G.multiply(d)))
            d = d - self._kkt.kernel.ldl.solve(right)[: G.columns]
        return _kept(d, first)

    def _factorize(self, shift: Array, softness: Array, cost_weight: float) -> None:
        completed(self._kkt.run(self._kkt.kernel.factorize, shift, softness, cost_weight))


def _softness(terms: Array, values: Array, is_zero: np.ndarray, is_signed: np.ndarray) -> Array:
    softness = _SOFT * terms + np.where(is_zero, 0.0, values * values)
    return np.where((is_zero | is_signed) & (terms > 0.0), softness, INACTIVE)


def _kept(projected: Array, first: Array) -> Array:
    is_kept = (np.abs(projected) > _VANISHED * np.abs(first)) & (first != 0.0)
    return np.where(is_kept & np.isfinite(projected), projected, 0.0)


def iterative_projection(Q: Matrix, G: Matrix) -> Projection:
    is_stored = Q.operator is None and G.operator is None
    return IterativeProjection(Q, G) if is_stored else OperatorProjection(Q, G)


class IterativeProjection:
    """By LSQR, on the rows and columns that take part."""

    def __init__(self, Q: Matrix, G: Matrix) -> None:
        self._Q, self._G = Q.array, G.array

    def of_multipliers(self, y: Array, columns: np.ndarray) -> Array:
        rows = np.flatnonzero(y)
        y[rows] = _nearest_null_vector(self._G[rows][:, np.flatnonzero(columns)].T, y[rows])
        return y

    def of_direction(self, d: Array, rows: np.ndarray) -> Array:
        moving, parts = np.flatnonzero(d), (self._Q, self._G[np.flatnonzero(rows)])
        block = sparse.vstack([sparse.csr_array(part[:, moving]) for part in parts])
        d[moving] = _nearest_null_vector(block, d[moving])
        return d


class OperatorProjection:
    """By LSQR, where Q or G has no entries to pick from."""

    def __init__(self, Q: Matrix, G: Matrix) -> None:
        self._Q, self._G = Q, G

    def of_multipliers(self, y: Array, columns: np.ndarray) -> Array:
        G = self._G
        weight = columns / np.sqrt(ones_for_zeros(column_squares(G, y * y)))
        return y * _null_factors(
            lambda factor: weight * G.multiply_transposed(y * factor),
            lambda residual: y * G.multiply(weight * residual),
            (G.columns, G.rows),
        )

    def of_direction(self, d: Array, rows: np.ndarray) -> Array:
        Q, G, n = self._Q, self._G, d.size
        weight = np.r_[np.ones(n), rows] / ones_for_zeros(np.r_[Q.magnitudes(d), G.magnitudes(d)])

        def transposed(residual: Array) -> Array:
            residual = weight * residual
            return d * (Q.multiply(residual[:n]) + G.multiply_transposed(residual[n:]))

        return d * _null_factors(
            lambda factor: weight * np.r_[Q.multiply(d * factor), G.multiply(d * factor)],
            transposed,
            (weight.size, n),
        )


def _null_factors(multiply: Product, multiply_transposed: Product, shape: tuple[int, int]) -> Array:
    from scipy.sparse.linalg import LinearOperator

    scaled = LinearOperator(shape, multiply, multiply_transposed, dtype=float)
    return _nearest_to_ones(scaled, _OPERATOR_STEPS)


def _nearest_null_vector(matrix: AnyMatrix, vector: Array) -> Array:
    scaled = sparse.csr_array(matrix) @ sparse.diags_array(vector)
    scaled = sparse.diags_array(1.0 / ones_for_zeros(abs(scaled) @ np.ones(vector.size))) @ scaled
    return vector * _nearest_to_ones(scaled, max(10, BLOCK_WORK // (scaled.nnz + 30_000)))


def _nearest_to_ones(scaled: AnyMatrix, most_steps: int) -> Array:
    """The null vector that is nearest to ones."""
    from scipy.sparse.linalg import lsqr

    factor, steps = np.ones(scaled.shape[1]), min(20 + 4 * min(scaled.shape), most_steps)
    for _ in range(2):
        factor -= lsqr(scaled, scaled @ factor, atol=1e-15, btol=1e-10, conlim=0, iter_lim=steps)[0]
    return np.where(np.abs(factor) > _VANISHED, factor, 0.0)
