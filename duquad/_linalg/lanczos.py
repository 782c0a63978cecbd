"""Lanczos's recurrence, for a symmetric matrix that is known by its products."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .._kernels import inner_product
from .._problem.types import Array

# A coupling this small beside the diagonal is rounding.
_INVARIANT = 1e-14


class Lanczos:
    """Starts from a fixed random vector. Iterating takes a step at a time, and counts them."""

    def __init__(self, multiply: Callable[[Array], Array], size: int) -> None:
        self._multiply, self._size = multiply, size
        self._diagonal: list[float] = []
        self._couplings = [0.0]
        # The steps have found all the eigenvalues that the start has a part in.
        self.is_exhausted = False

    def __iter__(self) -> Iterator[int]:
        vector = np.random.default_rng(0).standard_normal(self._size)
        vector /= math.sqrt(inner_product(vector, vector))
        previous, largest = np.zeros(self._size), 0.0
        while not self.is_exhausted:
            image = self._multiply(vector)
            image -= self._couplings[-1] * previous
            weight = inner_product(image, vector)
            image -= weight * vector
            coupling = math.sqrt(inner_product(image, image))
            if math.isnan(coupling):
                raise ValueError("a product with Q is not finite")
            self._diagonal.append(weight)
            self._couplings.append(coupling)
            largest = max(largest, abs(weight))
            self.is_exhausted = coupling <= _INVARIANT * largest
            yield len(self._diagonal)
            previous, vector = vector, image / (coupling or 1.0)

    def ritz_range(self) -> tuple[float, float]:
        """The least and the largest estimate of an eigenvalue. Both lie inside the spectrum."""
        tridiagonal = np.array(self._diagonal), np.array(self._couplings[1:-1])
        least, largest = (
            float(eigvalsh_tridiagonal(*tridiagonal, "i", (at, at))[0])
            for at in (0, len(self._diagonal) - 1)
        )
        return least, largest
