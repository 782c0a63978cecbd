"""Diagonal scaling. The schemes use it as weights; the matrices themselves stay as they are."""

from collections.abc import Generator

import numpy as np

from .._kernels import Instance, Matrix, weighted_maxima, weighted_squares
from .._problem.types import Array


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
