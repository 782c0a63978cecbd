"""A model of the Lagrangian's Hessian, and how it is learned from changes of the gradient."""

import math

import numpy as np
from scipy.linalg import blas, lapack

from ..._hot_loops.convex.steps import (
    dense_bfgs,
    keep_pair,
    learn_diagonal,
    learn_secants,
    pooled_diagonal,
)
from ..._problem import matrices
from ..._problem.types import AnyMatrix, Array

# Up to this many variables the model is formed as a dense matrix.
DENSE_VARIABLES = 100
# Multiply-adds that the pairs may cost in a step, and the limits on their number.
_MEMORY_WORK, _FEWEST_PAIRS, _MOST_PAIRS = 1e6, 8, 100
# The weight that the diagonal's sums keep at each new pair.
_FORGETTING = 0.8
# The variance that so few pairs give the logarithms of equal entries. The model leaves it out, as
# James and Stein's estimator would, so that variables in the same units pay nothing for it.
_DIAGONAL_NOISE = 0.5
# A step that meets less than `_FLAT` of the model's curvature is on a plane, and the model
# there shrinks by `_FLATTENING`, so that the next step is longer.
_FLAT, _FLATTENING = 1e-10, 0.1
# What rounding may have taken from the diagonal of a dense model, and is added back.
_CANCELLATION = 1e-14
# No BLAS takes threads for the products of a matrix this small.
_SERIAL_ENTRIES = 2000


def row_products(A: AnyMatrix, B: AnyMatrix = None) -> Array:
    """AB', or AA', as a dense matrix. Unlike NumPy's BLAS, SciPy's can be held to `threads`."""
    other = A if B is None else B
    if type(A) is not np.ndarray or type(other) is not np.ndarray or A.size <= _SERIAL_ENTRIES:
        return matrices.dense(A @ other.T)
    left, is_turned = (A, False) if A.flags.f_contiguous else (A.T, True)
    if B is None:
        upper = blas.dsyrk(1.0, left, trans=is_turned)
        return upper + np.triu(upper, 1).T
    return blas.dgemm(1.0, left, B.T, trans_a=is_turned)


class LowRank:
    """What BFGS pairs add to a diagonal D: -W' inverse(middle) W, with the rows Ds and y in W.

    It is the compact form of Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices
    and their use in limited memory methods".
    """

    def __init__(self, diagonal: Array, pairs: Array, births: np.ndarray) -> None:
        self._diagonal, self.root = diagonal, np.sqrt(diagonal)
        # W over the root of D, whose one product with itself holds all that is needed.
        self.rows = (pairs * np.append(self.root, 1.0 / self.root)).reshape(-1, diagonal.size)
        self._gram = gram = row_products(self.rows)
        earlier = np.where(births[:, None] > births, gram[::2, 1::2], 0.0)
        self.middle = middle = -np.eye(len(gram))
        middle[::2, ::2], middle[::2, 1::2], middle[1::2, ::2] = gram[::2, ::2], earlier, earlier.T
        self._factor, failed = lapack.dpotrf(gram[::2, ::2] + row_products(earlier), 1, 0)
        self._earlier, self.is_sound = earlier, not failed

    def multiply(self, v: Array) -> Array:
        shares = self.rows @ (self.root * v)
        shares[::2] = lapack.dpotrs(self._factor, shares[::2] + self._earlier @ shares[1::2], 1)[0]
        shares[1::2] = shares[::2] @ self._earlier - shares[1::2]
        return self.root * (-shares @ self.rows)

    def gram(self, diagonal: Array) -> Array:
        """W diag(1 / diagonal) W'."""
        if np.array_equal(diagonal, self._diagonal):
            return self._gram
        scaled = self.rows * np.sqrt(self._diagonal / diagonal)
        return row_products(scaled)


class Curvature:
    """diag(diagonal) + matrix + low_rank, which is positive definite."""

    def __init__(
        self, diagonal: Array, matrix: AnyMatrix = None, low_rank: LowRank | None = None
    ) -> None:
        self.diagonal, self.matrix, self.low_rank = diagonal, matrix, low_rank
        # The size of each variable's curvature.
        self.scale = diagonal if matrix is None else diagonal + np.abs(matrix.diagonal())

    def plus(self, diagonal: Array, matrix: AnyMatrix) -> "Curvature":
        if self.matrix is not None:
            matrix = self.matrix if matrix is None else matrix + self.matrix
        return Curvature(self.diagonal + diagonal, matrix, self.low_rank)

    def multiply(self, v: Array) -> Array:
        product = self.diagonal * v
        if self.matrix is not None:
            product += self.matrix.dot(v)
        if self.low_rank is not None:
            product += self.low_rank.multiply(v)
        return product


class Diagonal:
    """Each variable's curvature: the ratio of the root mean squares of its changes and steps.

    It follows the variables' units, so they do not matter.
    """

    def __init__(self, n: int, guess: float) -> None:
        self.entries, self._squares = np.full(n, guess), np.zeros((2, n))

    def learn(self, step: Array, change: Array, product: float, expected: float = 0.0) -> None:
        """From a pair and its product. The more was `expected`, the staler are the sums."""
        kept = _FORGETTING * product / max(expected, product)
        learn_diagonal(self.entries, self._squares, step, change, 1.0 / product, kept, _FLATTENING)


class QuasiNewton:
    """Limited-memory BFGS over a `Diagonal`.

    For a sum of terms in one variable each, the last secants alone are the better model. They stand
    in for the whole from when they predict a change better, until one is negative.
    """

    def __init__(self, n: int, guess: float) -> None:
        self.diagonal = Diagonal(n, guess)
        capacity = min(max(int(math.sqrt(_MEMORY_WORK / n)), _FEWEST_PAIRS), _MOST_PAIRS)
        # A ring of steps and changes, each pair scaled to a product of one, and how many came.
        self._pairs, self._count = np.empty((capacity, 2 * n)), 0
        self._secants: Array | None = None
        self._is_separable = False

    def curvature(self, floor: Array) -> Curvature:
        """The model, with a diagonal of at least `floor`."""
        if self._is_separable and self._secants is not None:
            return Curvature(np.maximum(self._secants, floor, out=self._secants).copy())
        diagonal = pooled_diagonal(self.diagonal.entries, floor, _DIAGONAL_NOISE)
        if diagonal.size <= DENSE_VARIABLES:
            matrix = dense_bfgs(diagonal, self._pairs, self._count)
            return Curvature(_CANCELLATION * diagonal, matrix)
        count = min(self._count, len(self._pairs))
        while count:
            births = (np.arange(count) - self._count) % count
            low_rank = LowRank(diagonal, self._pairs[:count], births)
            if low_rank.is_sound:
                return Curvature(diagonal, None, low_rank)
            # Rounding has made the steps dependent. The newer half stays.
            newer = self._pairs[np.argsort(births)[(count + 1) // 2 :]]
            self._count = count = len(newer)
            self._pairs[:count] = newer
        return Curvature(diagonal)

    def learn(self, step: Array, change: Array, predicted: Array) -> None:
        """Take in the gradient's `change` over `step`, for which the model `predicted` another."""
        product, expected = float(step.dot(change)), float(step.dot(predicted))
        if not product > _FLAT * expected:
            change, product = _FLATTENING * predicted, _FLATTENING * expected
        if not 1e-290 < product < math.inf:
            return
        secants = self.diagonal.entries.copy() if self._secants is None else self._secants
        did_better = learn_secants(secants, step, change, predicted, _FLATTENING)
        if did_better is None:
            self._secants, self._is_separable = None, False
        else:
            self._is_separable |= did_better and self._secants is not None
            self._secants = secants
        keep_pair(self._pairs, self._count, step, change, product)
        self._count += 1
        self.diagonal.learn(step, change, product, expected)
