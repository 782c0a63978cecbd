"""Solves a chunk of a batch in this process."""

from functools import partial
from threading import Event, local
from typing import Any

import numpy as np

from .. import _kernels
from .._problem.qp import QP, VECTOR_NAMES
from .._problem.result import Status
from .._problem.types import Array
from .._schemes.exact import ExactDual
from .._solver.driver import Solver
from .._solver.methods import make_solver
from .results import STACKED, BatchResult

# By name, with a row for each instance.
Vectors = dict[str, Array]

# Multiply-adds between two returns to Python, counting one pass over the matrices an instance.
_SLICE_WORK = 5_000_000


def rows_of(vectors: Vectors, first: int, count: int) -> Vectors:
    return {name: array[first : first + count] for name, array in vectors.items()}


class Runner:
    """One set-up, shared by the threads. What the batched kernel leaves goes to a solver."""

    def __init__(self, qp: QP, method: str, options: dict[str, Any]) -> None:
        self._qp = qp
        self._new_solver = partial(make_solver, qp, method, **options)
        self._own = local()
        self.cancelled = Event()
        exact = self._solver()._plan.exact
        is_plain = exact and not exact.gram.is_shifted and exact.options.iterate == "last"
        self._exact = exact if is_plain else None
        if self._exact is not None:
            self._exact.complete_oracle()

    def _solver(self) -> Solver:
        if not hasattr(self._own, "solver"):
            self._own.solver = self._new_solver()
        return self._own.solver

    def solve(self, vectors: Vectors) -> BatchResult:
        count, n, p = len(next(iter(vectors.values()))), self._qp.n, self._qp.p
        batch = BatchResult(
            np.empty((count, n)), np.empty((count, p)), np.empty((count, n)), np.empty(count),
            _filled(count, Status.solved), np.empty(count), np.empty(count), np.empty(count),
            np.zeros(count, int), np.zeros(count, int),
            _filled(count, self._exact and self._exact.name), _filled(count, None),
        )  # fmt: skip
        left = (
            np.arange(count)
            if self._exact is None
            else self._solve_together(self._exact, vectors, batch)
        )
        for index in left:
            if self.cancelled.is_set():
                break
            solver = self._solver()
            row: dict[str, Any] = {name: array[index] for name, array in vectors.items()}
            solver.update(**row)
            result = solver.solve()
            for name in STACKED:
                getattr(batch, name)[index] = getattr(result, name)
        return batch

    def _solve_together(self, exact: ExactDual, vectors: Vectors, batch: BatchResult) -> np.ndarray:
        """Fill in the batch. Returns the instances that are not solved yet."""
        count, n, p = len(batch), self._qp.n, self._qp.p
        kernel = _kernels.BatchActiveSet(
            exact.gram, self._qp._instance(1), exact.slack, (exact.eps, exact.eps_rel)
        )
        verdicts, steps = np.zeros((count, 5)), np.zeros(count)
        outputs = batch.x, batch.y, batch.z, verdicts, steps
        # An instance that needs more than this is better off with gradient steps first.
        budget, crowd = min(exact.options.max_outer, 40 + 2 * n), 100 + n // 4
        size = max(1, _SLICE_WORK // (n * (n + p)))
        for first in range(0, count, size):
            if self.cancelled.is_set():
                break
            part = rows_of(vectors, first, size)
            inputs = [part.get(name) for name in VECTOR_NAMES]
            kernel.run(inputs, [out[first : first + size] for out in outputs], budget, crowd)
        objective, violation, stationarity, gap, error = verdicts.T
        batch.objective[:], batch.outer_iterations[:], batch.gap[:] = objective, steps, gap
        batch.primal_residual[:], batch.dual_residual[:] = violation, stationarity
        return np.flatnonzero(~(error <= _kernels.CLEARLY_SOLVED))


def _filled(count: int, value: object) -> np.ndarray:
    # np.full would turn a Status into a plain string.
    array = np.empty(count, dtype=object)
    array.fill(value)
    return array
