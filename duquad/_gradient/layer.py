"""A layer's two passes, on arrays that are shared or have a leading dimension of instances."""

from typing import Any

import numpy as np
from scipy import sparse

from .._batch.solve import checked_rows, solve_batch
from .._batch.stack import Stack, is_stacked, solve_stack, symmetric_part
from .._problem.qp import QP, VECTOR_NAMES
from .._problem.types import Array
from .adjoint import pull_back, pull_back_stack, warn_of_doubts
from .fields import Adjoint
from .solutions import Solutions

_MATRICES = ("Q", "G")


class Pass:
    """Solves the instances, and keeps what their gradient needs.

    `data` has a QP's arguments by name, as float64 arrays, sparse matrices or None.
    """

    def __init__(
        self, data: dict[str, Any], is_differentiated: bool, threads: int, options: dict[str, Any]
    ) -> None:
        self._threads, self._options = threads, options
        n, p = _sizes(data)
        count = _count(data)
        self.is_batch = count is not None
        # A leading dimension of one serves all instances.
        data = {k: v[0] if _is_batched(k, v) and len(v) == 1 else v for k, v in data.items()}
        rows = {name: data[name] for name in VECTOR_NAMES if _is_batched(name, data[name])}
        # Left out, the rows' bounds would mean Gx + g <= 0.
        stand_ins = {"lower": np.full(p, -np.inf), "upper": np.full(p, np.inf)}
        shared: dict[str, Any] = {
            k: stand_ins.get(k) if k in rows else data[k] for k in VECTOR_NAMES
        }
        if shared["q"] is None:
            shared["q"] = np.zeros(n)
        if "q" not in rows:
            rows["q"] = np.full((1 if count is None else count, n), shared["q"])
        Q, G = data["Q"], np.zeros((0, n)) if data["G"] is None else data["G"]
        self._problem: Stack | QP
        if is_stacked(Q) or is_stacked(G):
            vectors = QP(None, G=sparse.csr_array((p, n)), **shared)
            self._problem = Stack(Q, G, vectors, checked_rows(vectors, rows))
            self.batch = solve_stack(self._problem, is_differentiated, threads, options)
        else:
            self._problem = QP(symmetric_part(Q), G=G, **shared)
            self.batch = solve_batch(self._problem, **rows, threads=threads, **options)

    def pull_back(self, dx: Array) -> Adjoint:
        """An instance whose `dx` is not finite gets NaN, as in any other layer."""
        is_finite: Any = np.isfinite(dx).all(axis=1, keepdims=True)
        dx = np.where(is_finite, dx, 0.0)
        if isinstance(self._problem, Stack):
            found = pull_back_stack(self._problem, self.batch, dx, self._threads, self._options)
        else:
            options = self._options | {"threads": self._threads}
            found = pull_back(Solutions(self._problem, self.batch), dx, options)
        adjoint, is_doubtful = found
        warn_of_doubts(is_doubtful, self.batch.y.shape[1], self.is_batch, stacklevel=2)
        spoilt = adjoint.solved & ~is_finite[:, 0]
        adjoint.u[spoilt], adjoint.w[spoilt] = np.nan, np.nan
        return adjoint


def dense_gradient(adjoint: Adjoint, name: str, shape: tuple[int, ...]) -> Array:
    """In an argument of this shape. What is shared gets the sum over the instances."""
    if name in _MATRICES:
        is_own = len(shape) == 3 and shape[0] != 1
        return adjoint.matrices(name) if is_own else adjoint.matrix(name).reshape(shape)
    rows = adjoint.vector(name)
    return (
        rows
        if rows.shape == shape
        else np.array(rows.sum(axis=0 if shape else None)).reshape(shape)
    )


def _is_batched(name: str, value: Any) -> bool:
    return value is not None and value.ndim == (3 if name in _MATRICES else 2)


def _sizes(data: dict[str, Any]) -> tuple[int, int]:
    shapes = {name: value.shape for name, value in data.items() if value is not None}
    n = (shapes.get("Q") or shapes.get("q") or (0,))[-1]
    if not n:
        raise ValueError("neither Q nor q has a column, so the number of variables is unknown")
    p = shapes["G"][-2] if len(shapes.get("G", ())) > 1 else 0
    expected = {"Q": (n, n), "G": (p, n), "q": (n,), "lb": (n,), "ub": (n,)}
    for name, shape in shapes.items():
        own = expected.get(name, (p,))
        if name not in expected and "G" not in shapes:
            raise ValueError(f"{name} is given without G; bounds on x are lb and ub")
        if own not in (shape, shape[1:]) and (shape or name in _MATRICES):
            listed = f"rows, {n}" if name == "G" else ", ".join(map(str, own))
            raise ValueError(
                f"{name} has shape {shape}, but must have [{listed}] or [instances, {listed}]"
            )
    return n, p


def _count(data: dict[str, Any]) -> int | None:
    counts = {name: value.shape[0] for name, value in data.items() if _is_batched(name, value)}
    several = set(counts.values()) - {1}
    if len(several) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"the numbers of instances differ: {listed}")
    return several.pop() if several else 1 if counts else None
