"""Many QPs that share Q and G."""

import warnings
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, fields
from functools import partial
from threading import Event, local
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _inputs, _kernels, _options
from ._driver import Solver
from ._exact import ExactDual
from ._problem import QP, VECTOR_NAMES
from ._result import Result, Status
from ._scheme import CLEARLY_SOLVED
from ._solvers import make_solver
from ._types import Array

# By name, with a row for each instance.
Vectors = dict[str, Array]

# Multiply-adds between two returns to Python, counting one pass over the matrices an instance.
_SLICE_WORK = 5_000_000
_CHUNKS_PER_THREAD = 4
_REMOTE_CHUNKS = 32


@dataclass(eq=False, repr=False)
class BatchResult:
    """The fields of `Result`, stacked with an instance a row. `batch[i]` is one `Result`."""

    x: Array
    y: Array
    z: Array
    objective: Array
    status: np.ndarray
    primal_residual: Array
    dual_residual: Array
    gap: Array
    outer_iterations: np.ndarray
    inner_iterations: np.ndarray
    method: np.ndarray
    certificate: np.ndarray
    solve_time: float = 0.0

    @property
    def success(self) -> np.ndarray:
        return self.status == Status.solved

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: int) -> Result:
        parts = {name: _own(getattr(self, name)[index]) for name in _STACKED}
        return Result(**parts, setup_time=0.0, solve_time=self.solve_time / len(self))

    def __repr__(self) -> str:
        counts = ((status, np.count_nonzero(self.status == status)) for status in Status)
        outcome = "".join(f", {status}={count}" for status, count in counts if count)
        return f"BatchResult(instances={len(self)}{outcome}, time={1e3 * self.solve_time:.3g} ms)"


_STACKED = [field.name for field in fields(BatchResult) if field.name != "solve_time"]


def _own(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    return value.item() if isinstance(value, np.generic) else value


def solve_batch(
    qp: QP,
    q: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    *,
    g: ArrayLike | None = None,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    method: str = "auto",
    threads: int = 1,
    executor: Executor | None = None,
    chunk_size: int | None = None,
    **options: Any,
) -> BatchResult:
    """Solve `qp` once for each row of the vectors given. A single vector serves every instance.

    The chunks run on `threads` threads, or on any `concurrent.futures` executor. The options are
    those of `solve`, and the limits among them apply to each instance.
    """
    began = perf_counter()
    if not isinstance(qp, QP):
        raise TypeError(f"qp must be a QP, not {type(qp).__name__}")
    for name in ("history", "verbose", "callback"):
        if options.get(name):
            raise ValueError(f"{name} follows one solve, and cannot be used in a batch")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must have a submit method, and {executor!r} has none")
    threads = _options.thread_count(threads)
    vectors, count = _checked(
        qp, dict(zip(VECTOR_NAMES, (q, g, lower, upper, lb, ub), strict=True))
    )
    if chunk_size is None:
        chunks = _REMOTE_CHUNKS if executor else 1 if threads == 1 else threads * _CHUNKS_PER_THREAD
        chunk_size = max(1, -(-count // chunks))
    chunk_size = _options.count(chunk_size, "chunk_size")
    parts = [_rows(vectors, first, chunk_size) for first in range(0, count or 1, chunk_size)]

    runner = _Runner(qp, method, options)
    if executor is not None:
        results = _solve_remotely(
            executor, partial(_solve_chunk, qp, method, options), parts, runner
        )
    elif threads > 1:
        with ThreadPoolExecutor(threads) as pool:
            try:
                results = list(pool.map(runner.solve, parts))
            finally:
                runner.cancelled.set()
    else:
        results = [runner.solve(part) for part in parts]
    batch = results[0]
    if len(results) > 1:
        stacked: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in results]) for name in _STACKED
        }
        batch = BatchResult(**stacked)
    batch.solve_time = perf_counter() - began
    return batch


def _checked(qp: QP, given: dict[str, Any]) -> tuple[Vectors, int]:
    arrays = {}
    for name, value in given.items():
        if value is not None:
            size = getattr(qp, name).size
            array = _inputs.as_floats(value, name)
            if array.ndim == 1 and size == 1 < array.size:
                array = array[:, None]
            if array.ndim > 2 or array.shape[-1:] not in ((), (size,)):
                raise ValueError(
                    f"{name} has shape {array.shape}, but must have {size} columns "
                    "and a row for each instance"
                )
            if name in ("q", "g"):
                _inputs.require_finite(array, name)
            arrays[name] = array
    counts = {name: len(array) for name, array in arrays.items() if array.ndim == 2}
    if not counts:
        raise ValueError(
            "give at least one of q, g, lower, upper, lb and ub with a row an instance"
        )
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"the numbers of instances differ: {listed}")
    for low, high in (("lower", "upper"), ("lb", "ub")):
        if low in arrays or high in arrays:
            sides = (arrays.get(name, getattr(qp, name)) for name in (low, high))
            floor, ceiling = np.broadcast_arrays(*sides)
            _inputs.require_ordered(floor, ceiling, low, high)
    count = max(counts.values())
    return {
        name: np.ascontiguousarray(np.broadcast_to(array, (count, getattr(qp, name).size)))
        for name, array in arrays.items()
    }, count


def _rows(vectors: Vectors, first: int, count: int) -> Vectors:
    return {name: array[first : first + count] for name, array in vectors.items()}


def _solve_chunk(qp: QP, method: str, options: dict[str, Any], vectors: Vectors) -> BatchResult:
    # Arrays that came through a network buffer may be unaligned.
    aligned = {name: _inputs.as_floats(array, name) for name, array in vectors.items()}
    return _Runner(qp, method, options).solve(aligned)


def _solve_remotely(
    executor: Executor, task: Any, parts: list[Vectors], runner: "_Runner"
) -> list[BatchResult]:
    futures: list[Any] = []
    failures: list[Exception] = []
    results = []
    try:
        for part in parts:
            try:
                futures.append(executor.submit(task, part))
            except Exception as error:
                failures.append(error)
                futures.append(None)
        for part, future in zip(parts, futures, strict=True):
            try:
                result = None if future is None else future.result()
            except Exception as error:
                failures.append(error)
                result = None
            results.append(runner.solve(part) if result is None else result)
    except BaseException:
        for future in filter(None, futures):
            future.cancel()
        raise
    if failures:
        warnings.warn(
            f"the executor lost {len(failures)} of {len(parts)} chunks ({failures[0]!r}); "
            "they were solved in this process",
            RuntimeWarning,
            stacklevel=3,
        )
    return results


class _Runner:
    """One set-up, shared by the threads. What the batched finish leaves goes to a solver."""

    def __init__(self, qp: QP, method: str, options: dict[str, Any]) -> None:
        self._qp = qp
        self._new_solver = partial(make_solver, qp, method, **options)
        self._own = local()
        self.cancelled = Event()
        schemes = self._solver()._plan.schemes
        self._exact = schemes[0] if schemes and isinstance(schemes[0], ExactDual) else None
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
            np.arange(count) if self._exact is None else self._finish(self._exact, vectors, batch)
        )
        for index in left:
            if self.cancelled.is_set():
                break
            solver = self._solver()
            row: dict[str, Any] = {name: array[index] for name, array in vectors.items()}
            solver.update(**row)
            result = solver.solve()
            for name in _STACKED:
                getattr(batch, name)[index] = getattr(result, name)
        return batch

    def _finish(self, exact: ExactDual, vectors: Vectors, batch: BatchResult) -> np.ndarray:
        """Fill in the batch. Returns the instances that are not solved yet."""
        count, n, p = len(batch), self._qp.n, self._qp.p
        kernel = _kernels.BatchFinish(exact.gram, self._qp._instance(1), exact.slack)
        measures, steps = np.zeros((count, 8)), np.zeros(count)
        outputs = batch.x, batch.y, batch.z, measures, steps
        # An instance that needs more than this is better off with gradient steps first.
        budget, crowd = min(exact.options.max_outer, 40 + 2 * n), 100 + n // 4
        size = max(1, _SLICE_WORK // (n * (n + p)))
        for first in range(0, count, size):
            if self.cancelled.is_set():
                break
            part = _rows(vectors, first, size)
            inputs = [part.get(name) for name in VECTOR_NAMES]
            kernel.run(inputs, [out[first : first + size] for out in outputs], budget, crowd)
        objective, _, *residuals = measures.T[:5]
        batch.objective[:], batch.outer_iterations[:] = objective, steps
        batch.primal_residual[:], batch.dual_residual[:], batch.gap[:] = residuals
        met = measures[:, 2:5] <= CLEARLY_SOLVED * (exact.eps + exact.eps_rel * measures[:, 5:])
        return np.flatnonzero(~(met.all(axis=1) & np.isfinite(batch.gap)))


def _filled(count: int, value: object) -> np.ndarray:
    # np.full would turn a Status into a plain string.
    array = np.empty(count, dtype=object)
    array.fill(value)
    return array
