"""Diagonal scaling. The schemes use it as weights; the matrices themselves stay as they are."""

from collections.abc import Generator

import numpy as np
from scipy import sparse

from .._kernels import Instance, Matrix, weighted_maxima, weighted_squares
from .._problem.types import Array

# More rounds of either kind gained nothing on netlib's and Maros and Mészáros's problems.
_GEOMETRIC_ROUNDS, _SQUARE_ROUNDS = 4, 2


def equilibrate(
    instance: Instance, counted: Array, rounds: int
) -> Generator[None, None, tuple[Array, Array]]:
    """Ruiz's factors for the rows and columns of G. Rows where `counted` is 0 get the factor 0."""
    G, rows, variables = instance.G, counted.copy(), np.ones(instance.n)
    for _ in range(rounds):
        if G.operator is None:
            by_row, by_variable = weighted_maxima(G, rows, variables)
        else:
            by_row, by_variable = G.operator.maxima(rows, variables)
        rows /= np.sqrt(ones_for_zeros(by_row))
        variables /= np.sqrt(ones_for_zeros(by_variable))
        yield
    return rows, variables


def geometric(G: Matrix) -> Generator[None, None, Array]:
    """Factors for the columns of a stored G, by Curtis and Reid's fit and then in the 2-norm.

    Unlike Ruiz's, they mind the small entries too, and do not depend on how G was scaled before.
    """
    entries = sparse.coo_array(G.array)
    (rows, columns), logs = entries.coords, np.log(ones_for_zeros(np.abs(entries.data)))

    def means(places: np.ndarray, values: Array, size: int) -> Array:
        return np.bincount(places, values, size) / np.maximum(np.bincount(places, None, size), 1)

    by_column = np.zeros(G.columns)
    for _ in range(_GEOMETRIC_ROUNDS):
        by_row = means(rows, logs - by_column[columns], G.rows)
        by_column = means(columns, logs - by_row[rows], G.columns)
        yield
    weight = np.exp(-2.0 * by_column)
    for _ in range(_SQUARE_ROUNDS):
        weight = 1.0 / ones_for_zeros(
            column_squares(G, 1.0 / ones_for_zeros(row_squares(G, weight)))
        )
    return np.sqrt(weight)


def row_squares(G: Matrix, column_weight: Array) -> Array:
    """G**2 @ column_weight; for an operator, an estimate."""
    if G.operator is not None:
        return G.operator.squares(None, column_weight)[0]
    return weighted_squares(G, np.zeros(G.rows), column_weight)[0]


def column_squares(G: Matrix, row_weight: Array) -> Array:
    """row_weight @ G**2; for an operator, an estimate."""
    if G.operator is not None:
        return G.operator.squares(row_weight, None)[1]
    return weighted_squares(G, row_weight, np.zeros(G.columns))[1]


def typical_for_zeros(sizes: Array) -> Array:
    return np.where(sizes > 0.0, sizes, np.median(sizes[sizes > 0.0]) if sizes.any() else 1.0)


def ones_for_zeros(sizes: Array) -> Array:
    return np.where(sizes > 0.0, sizes, 1.0)
