"""A result or a batch, with an instance a row. The rows and the box are stacked, as A = (G; I)."""

from functools import cached_property
from typing import Any

import numpy as np

from .._batch.results import BatchResult
from .._kernels import Matrix
from .._problem.qp import QP, Units
from .._problem.result import Result
from .._problem.types import Array

# Of a sum's terms. Far above rounding, and far below what another problem's solution would show.
_MISMATCH = 1e-7


class Solutions:
    """Instances that are unsolved are zero, unless the result `is_trusted`."""

    def __init__(self, qp: QP, result: Result | BatchResult, is_trusted: bool = False) -> None:
        self.qp, self.solved = qp, np.atleast_1d(result.success) | is_trusted
        self.x = np.where(self.solved[:, None], result.x, 0.0)
        multipliers = np.concatenate([result.y, result.z], axis=-1)
        self.multipliers = np.where(self.solved[:, None], multipliers, 0.0)
        self.iterations = np.atleast_1d(result.outer_iterations)
        self._vectors = result._limits if isinstance(result, BatchResult) else {}
        self.low = self.stacked(self._vector("lower"), self._vector("lb"))
        self.high = self.stacked(self._vector("upper"), self._vector("ub"))
        self.values = self.stacked(products(qp._kernel_G, self.x) + self._vector("g"), self.x)
        self.Qx = products(qp._kernel_Q, self.x)
        # A'(y, z), which the limits exert together.
        y, z = self.multipliers[:, : qp.p], self.multipliers[:, qp.p :]
        pull = products(qp._kernel_G, y, is_transposed=True)
        self.force = pull + z
        # Those of each variable's balance, of which `residual` is the sum.
        self.terms = np.abs(z) + _sizes(qp._kernel_Q, np.abs(self.x), self.Qx)
        self.terms += np.abs(pull) if qp._kernel_G.operator else np.abs(y) @ self._abs_G
        # A result may come with the QP from before an update of q. It then tells its own q.
        residual = self.Qx + self._vector("q") + self.force
        allowed = 2.0 * np.atleast_1d(result.dual_residual)[:, None] + _MISMATCH * self.terms
        fits = (np.abs(residual) <= allowed).all(axis=1, keepdims=True)
        self.residual = np.where(fits, residual, 0.0)
        self._q = np.where(fits, self._vector("q"), -self.Qx - self.force)
        self.terms += np.abs(self._q)

    def _vector(self, name: str) -> Array:
        return self._vectors[name] if name in self._vectors else getattr(self.qp, name)

    def stacked(self, rows: Array, box: Array) -> Array:
        both = np.empty(self.multipliers.shape)
        both[:, : self.qp.p], both[:, self.qp.p :] = rows, box
        return both

    @cached_property
    def _abs_G(self) -> Any:
        return abs(self.qp._kernel_G.array)

    def G_sizes(self, rows: Array) -> Array:
        """|G| times each row; for an operator, a lower bound."""
        G = self.qp._kernel_G
        return _sizes(G, rows, 0.0) if G.operator else rows @ self._abs_G.T

    @cached_property
    def distance(self) -> Array:
        """From the bound that each multiplier belongs to, or else from the nearer one."""
        below, above = self.values - self.low, self.high - self.values
        is_upper = (self.multipliers > 0.0) | (self.multipliers == 0.0) & (above < below)
        return np.where(is_upper, above, below)

    @cached_property
    def units(self) -> Units:
        """A batch takes those of its first solved instance."""
        is_own = self._vectors and self.solved.any()
        return (self.problem(int(self.solved.argmax())) if is_own else self.qp).units

    def problem(self, index: int) -> QP:
        g = np.broadcast_to(self._vector("g"), (len(self.x), self.qp.p))[index]
        return self.qp._with_vectors(np.r_[self._q[index], g, self.low[index], self.high[index]])

    def step_problem(self, index: int, x: Array) -> QP:
        """In the step from x, so that no offset is in its units."""
        qp = self.problem(index)
        values = np.r_[qp._kernel_G.multiply(x) + qp.g, x]
        low, high = self.low[index] - values, self.high[index] - values
        step = qp._with_vectors(np.r_[qp._kernel_Q.multiply(x) + qp.q, np.zeros(qp.p), low, high])
        step._constant = 0.0
        return step


def _sizes(matrix: Matrix, rows: Array, image: Array | float) -> Array:
    """|matrix| times each row. For an operator it is a lower bound, of which `image` is one."""
    if matrix.operator is None:
        return rows @ abs(matrix.array).T
    bounds = np.array([matrix.magnitudes(row) for row in rows]).reshape(len(rows), matrix.rows)
    return np.maximum(bounds, np.abs(image))


def products(matrix: Matrix, rows: Array, is_transposed: bool = False) -> Array:
    """Of the matrix, or its transpose, with each row."""
    if matrix.operator is None:
        return rows @ (matrix.array if is_transposed else matrix.array.T)
    multiply = matrix.multiply_transposed if is_transposed else matrix.multiply
    size = matrix.columns if is_transposed else matrix.rows
    return np.array([multiply(row.copy()) for row in rows]).reshape(len(rows), size)


def require_own_solutions(solutions: Solutions, result: Result | BatchResult) -> None:
    """Refuse the results of other matrices or bounds, which would give a wrong gradient in silence.

    With r the dual residual, the objective is x'r - x'Qx/2 - x'A'(y, z), and the gap is
    x'r + |(y, z)|'slack. Neither needs q.
    """
    x, weights, constant = solutions.x, np.abs(solutions.multipliers), solutions.qp.constant
    objective = constant - (x * (0.5 * solutions.Qx + solutions.force)).sum(axis=1)
    gap = np.abs((weights * np.where(weights, solutions.distance, 0.0)).sum(axis=1))
    diagonal = solutions.qp._kernel_Q.diagonal()
    terms = (diagonal * x * x + np.abs(x * solutions.force)).sum(axis=1) + abs(constant)
    terms += (weights * np.abs(solutions.values)).sum(axis=1)
    with np.errstate(invalid="ignore"):
        allowed = 2.0 * (result.gap + result.dual_residual * np.abs(x).sum(axis=1))
        error = np.maximum(np.abs(objective - result.objective), gap)
    if (solutions.solved & ~(error <= allowed + _MISMATCH * (1.0 + terms))).any():
        raise ValueError(
            "result is not the solution of this qp. After solver.update, pass solver.problem; "
            "for an instance of a batch, pass the whole BatchResult and index the gradient"
        )
