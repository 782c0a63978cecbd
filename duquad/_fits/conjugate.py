"""Preconditioned conjugate gradients, and what they tell of the least eigenvalue."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .._kernels import inner_product
from .._problem.types import Array

Product = Callable[[Array], Array]


class ConjugateGradients:
    """Minimises gradient'd + d'Hd/2. Where the preconditioner gives zeros, d stays zero."""

    def __init__(self, multiply: Product, precondition: Product, gradient: Array) -> None:
        self._multiply, self._precondition = multiply, precondition
        self.d, self.gradient = np.zeros(gradient.size), gradient.copy()
        self._first, self._direction = gradient, precondition(gradient)
        # The gradient's squared length, in the preconditioner's metric.
        self.error = abs(inner_product(gradient, self._direction))
        # How far the model has fallen: in all, and in the last step.
        self.fall = self.last_fall = 0.0
        self._lengths: list[float] = []
        self._ratios: list[float] = []

    @property
    def steps(self) -> int:
        return len(self._lengths)

    def step(self) -> bool:
        """False if rounding allows none."""
        if not self.error > 0.0:
            return False
        image = self._multiply(self._direction)
        curvature = inner_product(self._direction, image)
        if not curvature > 0.0:
            return False
        length, before = self.error / curvature, self.error
        self.d -= length * self._direction
        self.gradient -= length * image
        self.last_fall = 0.5 * length * before
        self.fall += self.last_fall
        response = self._precondition(self.gradient)
        self.error = abs(inner_product(self.gradient, response))
        self._direction *= self.error / before
        self._direction += response
        self._lengths.append(length)
        self._ratios.append(self.error / before)
        return True

    def energy(self) -> float:
        """d'Hd/2. Unlike `fall`, it does not rely on the directions having stayed conjugate."""
        return 0.5 * inner_product(self.d, self.gradient - self._first)

    def least_eigenvalue(self) -> float:
        """Of the preconditioned H, from above: the least Ritz value of Lanczos's matrix."""
        if not self._lengths:
            return 1.0
        diagonal, ratios = 1.0 / np.array(self._lengths), np.array(self._ratios[:-1])
        beside = np.sqrt(ratios) * diagonal[:-1]
        diagonal[1:] += ratios * diagonal[:-1]
        return float(eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0), False)[0])
