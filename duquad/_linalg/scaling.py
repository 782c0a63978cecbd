"""Diagonal scaling. The schemes use it as weights; the matrices themselves stay as they are."""

from collections.abc import Generator

import numpy as np

from .. import _kernels
from .._kernels import Instance
from .._problem.types import Array


def equilibrate(
    instance: Instance, counted: Array, rounds: int
) -> Generator[None, None, tuple[Array, Array]]:
    """Ruiz's factors for the rows and columns of G. Rows where `counted` is 0 get the factor 0."""
    rows, variables = counted.copy(), np.ones(instance.n)
    for _ in range(rounds):
        by_row, by_variable = _kernels.weighted_maxima(instance.G, rows, variables)
        rows /= np.sqrt(ones_for_zeros(by_row))
        variables /= np.sqrt(ones_for_zeros(by_variable))
        yield
    return rows, variables


def ones_for_zeros(sizes: Array) -> Array:
    return np.where(sizes > 0.0, sizes, 1.0)
