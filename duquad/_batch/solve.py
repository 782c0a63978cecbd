"""`solve_batch`: checks the vectors and hands out the chunks."""

import math
from concurrent.futures import Executor, ThreadPoolExecutor
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._problem import inputs as _inputs
from .._problem import limits
from .._problem import options as _options
from .._problem.qp import QP, VECTOR_NAMES
from .remote import Deliver, solve_remotely
from .results import STACKED, BatchResult, empty_batch, fill_in
from .runner import Runner, Vectors, rows_of

_CHUNKS_PER_THREAD = 4
_REMOTE_CHUNKS = 32
# Of a chunk's vectors. Workers wait for larger messages, and Dask warns of them.
_REMOTE_BYTES = 4_000_000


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
    """Solve `qp` once for each row of the vectors given, and return a `BatchResult`.

    Args:
        qp: The `QP` that gives Q, G and every vector that is left out.
        q, lower, upper, g, lb, ub: An instance a row, or one vector for all. Default None.
        method: As in `solve`. Default "auto".
        threads: Threads that share the chunks. Default 1.
        executor: Any `concurrent.futures` executor, to run the chunks on. Default None.
        chunk_size: Instances in a chunk. Default None, which chooses it.
        **options: Those of `solve`. Limits apply to each instance.
    """
    began = perf_counter()
    if not isinstance(qp, QP):
        raise TypeError(f"qp must be a QP, not {type(qp).__name__}")
    vectors = checked_rows(qp, dict(zip(VECTOR_NAMES, (q, g, lower, upper, lb, ub), strict=True)))
    batch = solve_rows(qp, vectors, method, threads, executor, chunk_size, **options)
    batch._limits = {name: rows.copy() for name, rows in vectors.items()}
    batch.solve_time = perf_counter() - began
    return batch


def solve_rows(
    qp: QP,
    vectors: Vectors,
    method: str = "auto",
    threads: int = 1,
    executor: Executor | None = None,
    chunk_size: int | None = None,
    **options: Any,
) -> BatchResult:
    """`solve_batch`, for vectors that are as `checked_rows` returns them."""
    refuse_watching(options)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must have a submit method, and {executor!r} has none")
    threads, count = _options.thread_count(threads), len(next(iter(vectors.values())))
    if chunk_size is None:
        chunks = _REMOTE_CHUNKS if executor else 1 if threads == 1 else threads * _CHUNKS_PER_THREAD
        if executor:
            chunks = max(chunks, sum(array.nbytes for array in vectors.values()) // _REMOTE_BYTES)
        chunk_size = max(1, -(-count // chunks))
    chunk_size = _options.count(chunk_size, "chunk_size")
    parts = [rows_of(vectors, first, chunk_size) for first in range(0, count or 1, chunk_size)]

    if executor is None and len(parts) == 1:
        batch = Runner(qp, method, options).solve(parts[0])
    else:
        batch = empty_batch(count, qp.n, qp.p)

        def deliver(chunk: int, part: BatchResult) -> None:
            fill_in(batch, chunk * chunk_size, part)

        if executor is None:
            _solve_locally(Runner(qp, method, options), parts, threads, deliver)
        else:
            solve_remotely(executor, (qp, method, options), parts, deliver)
    return batch


def refuse_watching(options: dict[str, Any]) -> None:
    for name in ("history", "verbose", "callback"):
        if options.get(name):
            raise ValueError(f"{name} follows one solve, and cannot be used in a batch")


def _solve_locally(runner: Runner, parts: list[Vectors], threads: int, deliver: Deliver) -> None:
    with ThreadPoolExecutor(threads) as pool:
        try:
            # One thread stays in this one, which has the runner's solver.
            for chunk, part in enumerate((pool.map if threads > 1 else map)(runner.solve, parts)):
                deliver(chunk, part)
        finally:
            runner.cancelled.set()


def _refuse_oversize(qp: QP, given: dict[str, Any]) -> None:
    """From the shapes alone: a view, a sparse matrix or a list of one row can stand for a lot."""
    count, width = 0, 2 * qp.n + qp.p + len(STACKED)
    for name, value in given.items():
        if value is not None:
            size = getattr(qp, name).size
            count = max(count, _entries(value) // max(size, 1))
            width += size if name == "q" else 2 * size
    limits.require_memory(8 * count * width, f"the batch of {count:,} instances")


def _entries(value: Any) -> int:
    if isinstance(value, list | tuple | range):
        return len(value) and len(value) * _entries(value[0])
    return math.prod(getattr(value, "shape", ()))


def checked_rows(qp: QP, given: dict[str, Any]) -> Vectors:
    """The vectors that are not None, each contiguous and with a row an instance."""
    _refuse_oversize(qp, given)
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
    for name, array in arrays.items():
        if array.ndim < 2:
            arrays[name] = np.full((count, getattr(qp, name).size), array)
    return arrays
