"""A model of the Lagrangian's Hessian, and how it is learned from changes of the gradient."""

import math

import numpy as np
from scipy.linalg import lapack

from .. import _kernels
from .._problem.types import AnyMatrix, Array

# Up to this many variables the model is formed as a dense matrix.
DENSE_VARIABLES = 100
# Multiply-adds that the pairs may cost in a step, and the limits on their number.
_MEMORY_WORK, _FEWEST_PAIRS, _MOST_PAIRS = 1e6, 8, 100
# The weight that the diagonal's sums keep at each new pair.
_FORGETTING = 0.8
# A step that meets less than `_FLAT` of the model's curvature is on a plane, and the model
# there shrinks by `_FLATTENING`, so that the next step is longer.
_FLAT, _FLATTENING = 1e-10, 0.1
# What rounding may have taken from the diagonal of a dense model, and is added back.
_CANCELLATION = 1e-14


class Curvature:
    """diag(diagonal) + matrix + factors' diag(signs) factors, which is positive definite."""

    def __init__(
        self, diagonal: Array, matrix: AnyMatrix = None, factors: Array | None = None
    ) -> None:
        self.diagonal, self.matrix, self.factors = diagonal, matrix, factors
        # The size of each variable's curvature.
        self.scale = diagonal if matrix is None else diagonal + np.abs(matrix.diagonal())
        if factors is not None:
            self.signs = np.repeat((1.0, -1.0), len(factors) // 2)

    def plus(self, diagonal: Array, matrix: AnyMatrix) -> "Curvature":
        if self.matrix is not None:
            matrix = self.matrix if matrix is None else matrix + self.matrix
        return Curvature(self.diagonal + diagonal, matrix, self.factors)

    def multiply(self, v: Array) -> Array:
        product = self.diagonal * v
        if self.matrix is not None:
            product += self.matrix @ v
        if self.factors is not None:
            product += (self.signs * (self.factors @ v)) @ self.factors
        return product


class Diagonal:
    """Each variable's curvature: the ratio of the root mean squares of its changes and steps.

    It follows the variables' units, so they do not matter.
    """

    def __init__(self, n: int, guess: float) -> None:
        self.entries, self._squares = np.full(n, guess), np.zeros((2, n))

    def learn(self, step: Array, change: Array, expected: float = 1.0) -> None:
        """From a pair with a product of one. The more was `expected`, the staler are the sums."""
        kept = _FORGETTING / max(expected, 1.0)
        _kernels.learn_diagonal(self.entries, self._squares, step, change, kept, _FLATTENING)


class QuasiNewton:
    """Limited-memory BFGS over a `Diagonal`.

    For a sum of terms in one variable each, the last secants alone are the better model. They stand
    in for the whole from when they predict a change better, until one is negative.
    """

    def __init__(self, n: int, guess: float) -> None:
        self.diagonal = Diagonal(n, guess)
        self._capacity = min(max(int(math.sqrt(_MEMORY_WORK / n)), _FEWEST_PAIRS), _MOST_PAIRS)
        # Pairs, oldest first, each scaled to a product of one.
        self._steps = self._changes = np.empty((0, n))
        self._secants: Array | None = None
        self._is_separable = False

    def curvature(self, floor: Array) -> Curvature:
        """The model, with a diagonal of at least `floor`."""
        if self._is_separable and self._secants is not None:
            return Curvature(np.maximum(self._secants, floor, out=self._secants).copy())
        diagonal = np.maximum(self.diagonal.entries, floor, out=self.diagonal.entries).copy()
        if diagonal.size <= DENSE_VARIABLES:
            matrix = _kernels.dense_bfgs(diagonal, self._steps, self._changes)
            return Curvature(_CANCELLATION * diagonal, matrix)
        while len(self._steps):
            # The compact form of Byrd, Nocedal and Schnabel, with its middle matrix factored.
            steps, changes = self._steps, self._changes
            scaled, earlier = steps * diagonal, np.tril(steps @ changes.T, -1)
            factor, failed = lapack.dpotrf(scaled @ steps.T + earlier @ earlier.T, 1, 1, 1)
            if not failed:
                scaled += earlier @ changes
                losses = lapack.dtrtri(factor, 1)[0] @ scaled
                return Curvature(diagonal, None, np.concatenate((changes, losses)))
            older = (len(steps) + 1) // 2
            self._steps, self._changes = steps[older:], changes[older:]
        return Curvature(diagonal)

    def learn(self, step: Array, change: Array, predicted: Array) -> None:
        """Take in the gradient's `change` over `step`, for which the model `predicted` another."""
        product, expected = float(step.dot(change)), float(step.dot(predicted))
        if not product > _FLAT * expected:
            change, product = _FLATTENING * predicted, _FLATTENING * expected
        if not 1e-290 < product < math.inf:
            return
        secants = self.diagonal.entries.copy() if self._secants is None else self._secants
        did_better = _kernels.learn_secants(secants, step, change, predicted, _FLATTENING)
        if did_better is None:
            self._secants, self._is_separable = None, False
        else:
            self._is_separable |= did_better and self._secants is not None
            self._secants = secants
        root = product**-0.5
        step, change = root * step, root * change
        self.diagonal.learn(step, change, expected / product)
        first = max(len(self._steps) + 1 - self._capacity, 0)
        self._steps = np.concatenate((self._steps[first:], step[None]))
        self._changes = np.concatenate((self._changes[first:], change[None]))
