"""One of the C solvers in _hot_loops/embedded with its data, to be written out or run here."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._hot_loops.embedded.hosted import run_embedded
from ..._pickles import pickled
from ..._problem.types import Array

# By C name. A bool or an int becomes a macro, an integer array `place`s, and all else `real`s.
Tables = dict[str, Any]
Front = Literal["checked", "parametric", "fixed_counts"]

_FRONTS = ("checked", "parametric", "fixed_counts")
# In the order of the C's enumeration.
STATUSES = (
    "solved",
    "max_iterations",
    "infeasible",
    "numerical_error",
    "invalid_input",
    "not_covered",
    "completed",
    "unbounded",
)
SOLVED, INFEASIBLE = STATUSES.index("solved"), STATUSES.index("infeasible")
# The entries of hosted.h's `progress`.
_PROGRESS = _MEMBERS, _HEADING, _UNFINISHED = range(3)
# The C holds the GIL, so a long batch is cut into calls of this many solves.
_BATCH = 4096
# What a `long` holds on every target.
MAX_COUNT = 2**31 - 1
# Matrices in C are dense or triangular, but for those of a first-order certificate.
_MAX_ENTRIES = 2_000_000


@pickled()
@dataclass(frozen=True, eq=False)
class Program:
    front: Front
    precision: str
    tables: Tables
    # The first values of the solver's fields q, g, lower, upper, lb and ub.
    fields: dict[str, Array]
    # The length of each array of `real`s in the workspace.
    workspace: dict[str, int]


def require_exportable(entries: int) -> None:
    if entries > _MAX_ENTRIES:
        raise ValueError(
            f"the problem is too large to export: its matrices take {entries:,} numbers, "
            f"above {_MAX_ENTRIES:,}"
        )


def rounded(array: Any, precision: str, name: str) -> np.ndarray:
    """A new array of that precision."""
    array = np.asarray(array)
    with np.errstate(over="ignore", under="ignore"):
        result = array.astype(np.float32 if precision == "float" else np.float64, order="C")
    lost = np.isnan(array) | (np.isfinite(array) & ~np.isfinite(result))
    if lost.any():
        raise ValueError(
            f"the exported {name} holds {array[lost][0]:g}, which a {precision} cannot; "
            "scale the problem" + (', or use precision="double"' if precision == "float" else "")
        )
    return result


class Runs(NamedTuple):
    """Of several solves: indices into STATUSES, and the first entries of each x."""

    statuses: np.ndarray
    iterations: np.ndarray
    x: Array


@pickled()
class Run:
    """A program's solver in the extension. `run["x"]` is that field, to read or to write."""

    def __init__(self, program: Program) -> None:
        self._program, n, p = program, program.fields["q"].size, program.fields["g"].size
        lengths = program.workspace | {"x": n, "y": p, "z": n, "objective": 1}
        given = program.tables | program.fields | {k: np.zeros(v) for k, v in lengths.items()}
        self._arrays = {name: self._converted(value, name) for name, value in given.items()}
        self._arrays["members"] = np.zeros(n + p + 1, np.intc)
        self._arrays["side"], self._arrays["crossed"] = np.zeros((2, n + p), np.int8)
        self._arrays["progress"] = np.zeros(len(_PROGRESS), np.intc)

    def _converted(self, value: Any, name: str) -> np.ndarray:
        if np.asarray(value).dtype.kind in "bi":
            return np.array(value, np.intc, order="C")
        return rounded(value, self._program.precision, name)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[name]

    @property
    def iterations(self) -> int:
        return int(self._arrays["iterations"][-1])

    def last_line(self) -> tuple[np.ndarray, np.ndarray]:
        """After a cold start that was "infeasible": the members in conflict, and weights."""
        count = self._arrays["progress"][_MEMBERS]
        return self._arrays["members"][:count], self._arrays["change"][:count]

    def solve(self, parameters: Array | None = None) -> str:
        """Returns the status. The parametric front takes all its parameters."""
        given = np.empty(0) if parameters is None else parameters
        return STATUSES[self._solve_batch(given[None], 0).statuses[0]]

    def solve_each(self, parameters: Array, shown: int = 0) -> Runs:
        """One solve after the other, for each row."""
        starts = range(0, max(len(parameters), 1), _BATCH)
        batches = [self._solve_batch(parameters[k : k + _BATCH], shown) for k in starts]
        statuses, iterations, x = map(np.concatenate, zip(*batches, strict=True))
        return Runs(statuses, iterations, x.astype(float))

    def _solve_batch(self, parameters: Array, shown: int) -> Runs:
        program, arrays, (count, size) = self._program, self._arrays, parameters.shape
        arrays["parameters"] = rounded(parameters, program.precision, "parameters")
        shown = min(shown, arrays["x"].size)
        statuses, iterations = np.empty((2, count), np.intc)
        found = Runs(statuses, iterations, np.empty((count, shown), arrays["x"].dtype))
        arrays["statuses"], arrays["iterations"], arrays["shown"] = found
        sizes = np.array([[count], [size], [shown]], np.intc)
        arrays["RUNS"], arrays["PARAMETERS"], arrays["SHOWN"] = sizes
        run_embedded(program.precision == "float", _FRONTS.index(program.front), arrays)
        return found
