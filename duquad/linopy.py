"""duquad for linopy's models and PyPSA's networks: `duquad.linopy.solve(model)`."""

import functools
import inspect
from typing import Any

import numpy as np

from ._extras import import_extra
from ._problem import foreign as _foreign
from ._problem import split_rows as _split_rows
from ._problem.qp import QP
from ._problem.result import Status
from ._problem.types import Array
from ._solver.methods import solve as _solve

__all__ = ["register", "solve"]

_NAME = "duquad"
# linopy would call a solve that meets a limit "ok", and PyPSA would then take its point.
_OUTCOMES = {
    Status.solved: ("ok", "optimal"),
    Status.max_iterations: ("warning", "iteration_limit"),
    Status.time_limit: ("warning", "time_limit"),
    Status.stopped: ("aborted", "user_interrupt"),
    Status.infeasible: ("warning", "infeasible"),
    Status.unbounded: ("warning", "unbounded"),
    Status.numerical_error: ("error", "internal_solver_error"),
}


def solve(model: Any, **options: Any) -> tuple[str, str]:
    """Solve a model or a network, and put the solution and the prices into it.

    Args:
        model: A `linopy.Model`, or a `pypsa.Network`, whose model is then built afresh.
        **options: Those of `duquad.solve`, `method` among them.

    Returns:
        linopy's status and termination condition. Only ("ok", "optimal") comes with a solution.
    """
    linopy = import_extra("linopy", "linopy")
    if isinstance(model, linopy.Model):
        return _solve_model(model, _foreign.own_options(options))
    if not hasattr(getattr(model, "optimize", None), "create_model"):
        raise TypeError(
            f"model must be a linopy.Model or a pypsa.Network, not {type(model).__name__}"
        )
    outcome = solve(model.optimize.create_model(), **options)
    if outcome[0] == "ok":
        model.optimize.assign_solution()
        model.optimize.assign_duals()
        model.optimize.post_processing()
    return outcome


def register() -> None:
    """Make `solver_name="duquad"` work in linopy and PyPSA, and return None.

    A second call changes nothing.
    """
    # linopy's solvers are a closed enumeration, so the name is caught on its way in.
    Model = import_extra("linopy", "linopy").Model
    usual = Model.solve
    if getattr(usual, "knows_duquad", False):
        return
    signature = inspect.signature(usual)

    @functools.wraps(usual)
    def solve_by_name(model: Any, *arguments: Any, **keywords: Any) -> tuple[str, str]:
        given = signature.bind(model, *arguments, **keywords).arguments
        if str(given.get("solver_name")).lower() != _NAME or given.get("mock_solve"):
            return usual(model, *arguments, **keywords)
        if given.get("remote") is not None:
            raise ValueError("duquad solves in this process, and takes no `remote`")
        options = dict(given.get("solver_options", {}))
        if "log_to_console" in options:
            options.setdefault("verbose", options.pop("log_to_console"))
        return solve(model, **options)

    vars(solve_by_name)["knows_duquad"] = True
    Model.solve = solve_by_name


def _solve_model(model: Any, options: dict[str, Any]) -> tuple[str, str]:
    constants = import_extra("linopy.constants", "linopy")
    _require_continuous(model)
    if model.objective.expression.empty:
        raise ValueError("the model has no objective; for a feasible point, add 0 * x as one")
    matrices = model.matrices
    sign = -1.0 if model.objective.sense == "max" else 1.0
    status, solution = Status.infeasible, constants.Solution()
    if (qp := _problem(matrices, sign)) is not None:
        result = _solve(qp, **options)
        status = result._modelled_status
        if status is Status.solved:
            solution = constants.Solution(
                _by_label(result.x, matrices.vlabels, model.variables),
                # linopy's dual is the objective's change for a unit more on the right-hand side.
                _by_label(0.0 - sign * result.y, matrices.clabels, model.constraints),
                sign * result.objective,
            )
    model.solver = None
    model.reset_solution()
    outcome = constants.Status.process(*_OUTCOMES[status])
    return model.assign_result(constants.Result(outcome, solution, solver_name=_NAME))


def _require_continuous(model: Any) -> None:
    discrete = {
        "binary variables": model.binaries,
        "integer variables": model.integers,
        "semi-continuous variables": model.semi_continuous,
        "special ordered sets": model.variables.sos,
        "indicator constraints": model.indicator_constraints,
    }
    for kind, members in discrete.items():
        if names := list(members):
            raise ValueError(
                f"the model has {kind}, such as {names[0]!r}, but duquad solves only "
                "continuous problems"
            )


def _problem(matrices: Any, sign: float) -> QP | None:
    """None if a pair of bounds leaves no number, which needs no solve."""
    lower = np.where(matrices.sense == "<", -np.inf, matrices.b)
    upper = np.where(matrices.sense == ">", np.inf, matrices.b)
    lb, ub = matrices.lb, matrices.ub
    if _split_rows.contradictory(lower, upper) or _split_rows.contradictory(lb, ub):
        return None
    Q = None if matrices.Q is None else sign * matrices.Q
    return QP(Q, sign * matrices.c, matrices.A, lower=lower, upper=upper, lb=lb, ub=ub)


def _by_label(values: Array, labels: np.ndarray, members: Any) -> Array:
    """Masked entries have labels too, and no value."""
    spread = np.full(max((member.range[1] for _, member in members.items()), default=0), np.nan)
    spread[labels] = values
    return spread
