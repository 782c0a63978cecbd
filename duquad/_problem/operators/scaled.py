"""An operator in other units."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._hot_loops.problem.low_rank import LowRankOperator
from ..._kernels import Matrix, Operator
from ..types import Array
from . import probing
from .called import SomeRows

# Rounds of Ruiz's method, each of which halves the logarithm of what is left, at most.
_MOST_ROUNDS = 8
# Lengths this close are as even as probes can tell.
_SETTLED = 8.0


def proportions(Q: Matrix, G: Matrix, q: Array, demands: Array) -> Array:
    """The units of the stacked rows up to a factor, as far as products with G can tell."""
    diagonal, rows = Q.diagonal(), np.ones(G.rows)
    is_curved = diagonal.min() > 0.0
    variables = diagonal**-0.5 if is_curved else np.ones(G.columns)
    for done in range(_MOST_ROUNDS):
        by_row, by_variable = G.operator.maxima(rows, variables)
        lengths = _ones_for_zeros(by_row) / rows
        if is_curved or (_is_even(by_row) and _is_even(by_variable)):
            break
        if not done and (seeded := _from_data(G, diagonal, np.abs(q), demands)):
            rows, variables = seeded
            continue
        rows /= np.sqrt(_ones_for_zeros(by_row))
        variables /= np.sqrt(_ones_for_zeros(by_variable))
    return np.concatenate((lengths, variables))


def _from_data(
    G: Matrix, diagonal: Array, prices: Array, demands: Array
) -> tuple[Array, Array] | None:
    """A start that moves with the units given, as where Ruiz's method ends depends on its start.

    The commonest kind of data gives its rows or variables their scales, and they the others.
    """
    curved, priced, demanded = map(np.count_nonzero, (diagonal > 0.0, prices, demands))
    rows, variables = np.zeros(G.rows), np.zeros(G.columns)
    if not curved + priced + demanded:
        return None
    if 2 * curved >= max(priced, demanded):
        variables = _reciprocals(np.sqrt(np.maximum(diagonal, 0.0)))
    elif priced > demanded:
        variables = _reciprocals(prices)
    else:
        rows = _reciprocals(demands)
    for _ in range(_MOST_ROUNDS):
        by_row, by_variable = G.operator.squares(rows**2, variables**2)
        known = np.count_nonzero(rows) + np.count_nonzero(variables)
        rows = np.where(rows, rows, _reciprocals(np.sqrt(by_row)))
        variables = np.where(variables, variables, _reciprocals(np.sqrt(by_variable)))
        if np.count_nonzero(rows) + np.count_nonzero(variables) in (known, G.rows + G.columns):
            break
    return _ones_for_zeros(rows), _ones_for_zeros(variables)


def _reciprocals(sizes: Array) -> Array:
    return (sizes > 0.0) / _ones_for_zeros(sizes)


def _ones_for_zeros(lengths: Array) -> Array:
    return np.where(lengths > 0.0, lengths, 1.0)


def _is_even(lengths: Array) -> bool:
    return lengths.max(initial=0.0) <= _SETTLED * lengths[lengths > 0.0].min(initial=np.inf)


def scaled(matrix: Matrix, left: Array, right: Array) -> Matrix:
    """diag(left) @ A @ diag(right). If A is a Q, they are multiples of each other."""
    operator = matrix.operator
    if isinstance(operator, LowRankOperator):
        from .low_rank import LowRank

        factor: Any = sparse.diags_array(np.sqrt(left * right)) @ matrix.operator.factor
        result = LowRank(factor, left * right * operator.shift)._matrix
    else:
        result = Matrix.of_operator(_Scaled(operator, left, right), matrix.entries)
    return result.with_threads(matrix.threads)


class _Scaled(Operator):
    is_remote = False

    def __init__(self, given: Any, left: Array, right: Array) -> None:
        super().__init__(given.rows, given.columns)
        self._given, self._left, self._right = given, left, right
        if hasattr(given, "diagonal"):
            self.diagonal, self.is_semidefinite = (
                left * right * given.diagonal,
                given.is_semidefinite,
            )
            self.set_least_diagonal(np.zeros(self.rows))

    def apply(self, x: Array) -> Array:
        return self._left * self._given.apply(self._right * x)

    def apply_transposed(self, y: Array) -> Array:
        return self._right * self._given.apply_transposed(self._left * y)

    def squares(self, row_weight: Array | None, column_weight: Array | None) -> tuple[Any, Any]:
        """Probed afresh: in the given units, a small row cannot be told from an empty one."""
        return probing.weighted_squares(
            self.apply, self.apply_transposed, row_weight, column_weight, probing.FINE_PROBES
        )

    def maxima(self, row_scale: Array, column_scale: Array) -> tuple[Array, Array]:
        return self._given.maxima(row_scale * self._left, column_scale * self._right)

    def some_rows(self, rows: np.ndarray) -> Operator:
        return SomeRows(self, rows)
