"""Why a QP is infeasible or unbounded. The method is described in docs/diagnosis.md."""

import math
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._problem import inputs as _inputs
from .._problem import options as _options
from .._problem.qp import QP
from .._problem.result import Result, Status
from .._problem.types import Array
from .._solver.methods import solve
from .effort import Effort
from .rays import find_conflict, find_runaway
from .relaxation import least_shifts, relaxed
from .report import Diagnosis, Limit
from .stack import Stack

__all__ = ["Diagnosis", "Limit", "diagnose"]

# With no time limit, a linear program that stalls is given up after this many seconds, or this
# many times the problem's own solve. The diagnosis is then coarser, but it comes.
_PATIENCE_SECONDS, _PATIENCE_SOLVES = 30.0, 20.0


def diagnose(
    qp: QP,
    result: Result | None = None,
    *,
    irreducible: bool = False,
    relax: bool = True,
    row_weights: ArrayLike = 1.0,
    bound_weights: ArrayLike = 1.0,
    time_limit: float | None = None,
    **options: Any,
) -> Diagnosis:
    """Return a `Diagnosis`: which limits conflict and how to relax them, or what runs off.

    Args:
        qp: The problem.
        result: Its `Result`. Default None, which solves it first.
        irreducible: Go on until no limit of the conflict can be spared. Default False.
        relax: Find the least relaxation too. Default True.
        row_weights, bound_weights: The price of moving a row's or a variable's bounds by one, as
            a scalar or a vector. inf holds them where they are. Default 1.0.
        time_limit: Seconds for all of it. Default None.
        **options: Those of `solve`, for the problem itself.
    """
    if not isinstance(qp, QP):
        raise TypeError(f"qp must be a QP, not {type(qp).__name__}")
    weights = np.r_[
        _weights(row_weights, qp.p, "row_weights", "row of G"),
        _weights(bound_weights, qp.n, "bound_weights", "variable"),
    ]
    deadline = math.inf
    if time_limit not in (None, math.inf):
        deadline = perf_counter() + _options.number(time_limit, "time_limit", 0.0)
    if result is None:
        result = solve(qp, time_limit=time_limit, **options)
    elif not isinstance(result, Result):
        raise TypeError(f"result must be a Result, not {type(result).__name__}")
    elif (result.x.size, result.y.size) != (qp.n, qp.p):
        raise ValueError(
            f"result has {result.x.size} variables and {result.y.size} rows, so it is not of this "
            f"problem, which has {qp.n} and {qp.p}"
        )
    if result.status not in (Status.infeasible, Status.unbounded):
        return Diagnosis(result.status)
    assert result.certificate is not None
    qp._require_entries("diagnose")

    patience = max(_PATIENCE_SECONDS, _PATIENCE_SOLVES * (result.setup_time + result.solve_time))
    shared = {name: options[name] for name in ("factorize", "threads") if name in options}
    effort = Effort(deadline, patience if time_limit is None else math.inf, **shared)
    stack = Stack(qp, np.nan_to_num(result.x))
    if result.status is Status.unbounded:
        return Diagnosis(result.status, runaway=find_runaway(stack, result.certificate, effort))
    conflict, is_irreducible = find_conflict(stack, result.certificate, irreducible, effort)
    has_time = perf_counter() < deadline
    found = least_shifts(stack, weights, effort) if relax and has_time else None
    if found is None:
        return Diagnosis(result.status, conflict, is_irreducible)
    shifts = found.least
    largest_first = np.argsort(-np.abs(shifts), kind="stable")[: np.count_nonzero(shifts)]
    moves = {stack.limit(at, shifts[at] > 0.0): float(shifts[at]) for at in largest_first}
    return Diagnosis(result.status, conflict, is_irreducible, moves, relaxed(qp, found.safe))


def _weights(given: ArrayLike, size: int, name: str, per: str) -> Array:
    weights = _inputs.as_vector(given, size, name, per)
    if not (weights > 0.0).all():
        at = int((weights > 0.0).argmin())
        raise ValueError(f"{name}[{at}] is {weights[at]:g}; it must be positive, or inf")
    return weights
