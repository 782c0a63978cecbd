"""What a solve gives back."""

from dataclasses import dataclass
from enum import StrEnum

from .._pickles import pickled
from .types import Array


@pickled()
class Status(StrEnum):
    """How a solve ended. A status equals its name as a string; `Result.message` explains it."""

    solved = "solved"
    max_iterations = "max_iterations"
    time_limit = "time_limit"
    stopped = "stopped"
    infeasible = "infeasible"
    unbounded = "unbounded"
    numerical_error = "numerical_error"


MESSAGES = {
    Status.solved: "The point meets the tolerances.",
    Status.max_iterations: (
        "The iteration limit came first. Raise max_outer, or loosen eps and eps_rel."
    ),
    Status.time_limit: "The time limit came first. Raise time_limit, or loosen eps and eps_rel.",
    Status.stopped: "The callback asked to stop.",
    Status.infeasible: (
        "No point satisfies the constraints. The rows where `certificate` is not zero "
        "conflict with each other or with the box; relax one of them. "
        "diagnose(qp, result) names them."
    ),
    Status.unbounded: (
        "The objective falls without end along `certificate`. Bound the variables "
        "where it is not zero, or give them a weight in Q. diagnose(qp, result) names them."
    ),
    Status.numerical_error: (
        "A value became NaN or infinite, or rounding left no way forward. "
        "Check the data and its scale, or loosen eps and eps_rel."
    ),
}
ROUNDED_AWAY = (
    "Rounding in the units given is above the tolerance, though the point is a solution in the "
    "problem's own units. Loosen eps and eps_rel, or state the problem in units nearer to qp.units."
)
# The inner solvers of a `ConvexProblem`, and the statuses in which a wrong derivative ends.
_ON_FUNCTIONS = ("/quasi-newton", "/hessian")
_STALLS = (Status.numerical_error, Status.max_iterations, Status.time_limit)
_CHECK_DERIVATIVES = (
    " The problem may have no feasible point or no minimum."
    " A wrong derivative also stalls a solve: try problem.check_derivatives()."
)


@pickled()
@dataclass(slots=True, eq=False)
class Progress:
    """The state after an outer iteration.

    Attributes:
        outer_iterations, inner_iterations, time: The work and the seconds so far.
        objective, primal_residual, dual_residual, gap: As in `Result`.
        x, y: The point, in a callback. Default None, as in `history`.
    """

    outer_iterations: int
    inner_iterations: int
    time: float
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float
    x: Array | None = None
    y: Array | None = None


class _Explained:
    """The likely cause of a `numerical_error` is no field: users unpack and compare those."""

    __slots__ = ("_cause",)
    _cause: str

    def _explain(self, cause: str) -> None:
        self._cause = cause


@pickled()
@dataclass(slots=True, eq=False, repr=False)
class Result(_Explained):
    """What a solve gives back: the solution, or else the best point so far.

    Attributes:
        x, objective: The point, always inside the box, and its value.
        y, z: Multipliers of the rows and the box, positive at an upper bound, with
            Qx + q + G'y + z = 0.
        status: A `Status`. `success` says whether it is solved, and `message` what to try.
        primal_residual, dual_residual, gap: On the user's data, in the max norm.
        outer_iterations, inner_iterations: The work done.
        setup_time, solve_time: In seconds.
        method: The scheme that gave the point, such as "idfgm/exact".
        history: A `Progress` for each outer iteration, if asked for. Default None.
        certificate: The ray that proves the problem infeasible (row multipliers) or unbounded
            (a direction), with largest entry 1. Default None.
    """

    x: Array
    y: Array
    z: Array
    objective: float
    status: Status
    primal_residual: float
    dual_residual: float
    gap: float
    outer_iterations: int
    inner_iterations: int
    setup_time: float
    solve_time: float
    method: str
    history: list[Progress] | None = None
    certificate: Array | None = None

    @property
    def success(self) -> bool:
        return self.status is Status.solved

    @property
    def _modelled_status(self) -> Status:
        """For a modelling tool, whose helper variables are in units that its user never chose."""
        return Status.solved if self.message == ROUNDED_AWAY else self.status

    @property
    def message(self) -> str:
        if self.status is Status.numerical_error and hasattr(self, "_cause"):
            return self._cause
        suspect = self.status in _STALLS and self.method.endswith(_ON_FUNCTIONS)
        return MESSAGES[self.status] + (_CHECK_DERIVATIVES if suspect else "")

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status}, objective={self.objective:.9g}, "
            f"primal_residual={self.primal_residual:.1e}, dual_residual={self.dual_residual:.1e}, "
            f"gap={self.gap:.1e}, outer_iterations={self.outer_iterations}, "
            f"inner_iterations={self.inner_iterations}, method={self.method!r}, "
            f"time={1e3 * (self.setup_time + self.solve_time):.3g} ms)"
        )
