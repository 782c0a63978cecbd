"""What a batch gives back."""

from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np
from scipy import sparse

from .._pickles import pickled
from .._problem.result import Result, Status
from .._problem.types import Array


@pickled()
@dataclass(eq=False, repr=False)
class BatchResult:
    """The fields of `Result`, stacked with an instance a row. `batch[i]` is one `Result`.

    Attributes:
        x, y, z, objective, status, primal_residual, dual_residual, gap: As in `Result`.
        outer_iterations, inner_iterations, method, certificate: As in `Result`.
        solve_time: Seconds for the whole batch. Default 0.0.
    """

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
    # No field: the vectors that differed from the QP's, which `gradient` needs.
    _limits = cast(dict[str, Array], {})

    @property
    def success(self) -> np.ndarray:
        return self.status == Status.solved

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: int) -> Result:
        parts = {name: _own(getattr(self, name)[index]) for name in STACKED}
        return Result(**parts, setup_time=0.0, solve_time=self.solve_time / len(self))

    def __repr__(self) -> str:
        counts = ((status, np.count_nonzero(self.status == status)) for status in Status)
        outcome = "".join(f", {status}={count}" for status, count in counts if count)
        return f"BatchResult(instances={len(self)}{outcome}, time={1e3 * self.solve_time:.3g} ms)"


STACKED = [field.name for field in fields(BatchResult) if field.name != "solve_time"]


def empty_batch(count: int, n: int, p: int) -> BatchResult:
    widths = {"x": (n,), "y": (p,), "z": (n,)}
    kinds: dict[str, type] = dict.fromkeys(("status", "method", "certificate"), object)
    kinds |= dict.fromkeys(("outer_iterations", "inner_iterations"), int)
    arrays: dict[str, Any] = {
        name: np.zeros((count, *widths.get(name, ())), kinds.get(name, float)) for name in STACKED
    }
    return BatchResult(**arrays)


def fill_in(batch: BatchResult, first: int, part: BatchResult) -> None:
    """Copy `part`, whose arrays may be sparse, into rows that are still zero."""
    for name in STACKED:
        source, rows = getattr(part, name), getattr(batch, name)[first : first + len(part)]
        if sparse.issparse(source):
            rows[source.row, source.col] = source.data
        else:
            rows[:] = source


def _own(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    return value.item() if isinstance(value, np.generic) else value
