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


def proportions(Q: Matrix, G: Matrix) -> Array:
    """The units of the stacked rows up to a factor, as far as products with G can tell."""
    diagonal, rows = Q.diagonal(), np.ones(G.rows)
    is_curved = diagonal.min() > 0.0
    variables = diagonal**-0.5 if is_curved else np.ones(G.columns)
    for _ in range(_MOST_ROUNDS):
        by_row, by_variable = G.operator.maxima(rows, variables)
        lengths = _ones_for_zeros(by_row) / rows
        if is_curved or (_is_even(by_row) and _is_even(by_variable)):
            break
        rows /= np.sqrt(_ones_for_zeros(by_row))
        variables /= np.sqrt(_ones_for_zeros(by_variable))
    return np.concatenate((lengths, variables))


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
