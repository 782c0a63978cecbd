"""duquad with the conventions of qpsolvers: min x'Px/2 + q'x, Gx <= h, Ax = b, lb <= x <= ub."""

import warnings
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._extras import import_extra
from ._problem import foreign as _foreign
from ._problem import inputs as _inputs
from ._problem import split_rows as _split_rows
from ._problem.qp import QP
from ._problem.result import Result
from ._problem.types import AnyMatrix, Array
from ._solver.methods import solve

__all__ = ["register", "solve_problem", "solve_qp"]

_NAME = "duquad"


def register() -> None:
    """Make `solver="duquad"` known to qpsolvers, and return None. A second call changes nothing."""
    solvers = import_extra("qpsolvers.solvers", "qpsolvers")
    solvers.solve_function[_NAME] = solve_problem
    for names in (solvers.available_solvers, solvers.dense_solvers, solvers.sparse_solvers):
        if _NAME not in names:
            names.append(_NAME)


def solve_qp(
    P: AnyMatrix,
    q: ArrayLike,
    G: AnyMatrix = None,
    h: ArrayLike | None = None,
    A: AnyMatrix = None,
    b: ArrayLike | None = None,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    initvals: ArrayLike | None = None,
    verbose: bool = False,
    **options: Any,
) -> Array | None:
    """Return the solution, or None with a warning that says why. It does not need qpsolvers.

    Args:
        P, q: The objective, x'Px/2 + q'x.
        G, h, A, b, lb, ub: Gx <= h, Ax = b and lb <= x <= ub. Default None.
        initvals: A guess. Default None.
        verbose: Print a table as the solve goes. Default False.
        **options: Those of `duquad.solve`.
    """
    result = _solve(_qp(P, q, G, h, A, b, lb, ub), initvals, verbose, options)
    return result.x if result is not None and result.success else None


def solve_problem(
    problem: Any, initvals: ArrayLike | None = None, verbose: bool = False, **options: Any
) -> Any:
    """Return a `qpsolvers.Solution`, with duquad's result in its `extras`.

    Args:
        problem: A `qpsolvers.Problem`.
        initvals: A guess. Default None.
        verbose: Print a table as the solve goes. Default False.
        **options: Those of `duquad.solve`.
    """
    qpsolvers = import_extra("qpsolvers", "qpsolvers")
    solution, began = qpsolvers.Solution(problem, found=False), perf_counter()
    try:
        qp = _qp(*problem.unpack())
        built = perf_counter()
        result = _solve(qp, initvals, verbose, options)
    except TypeError as error:
        raise qpsolvers.ParamError(str(error)) from error
    except ValueError as error:
        raise qpsolvers.ProblemError(str(error)) from error
    solution.build_time, solution.solve_time = built - began, perf_counter() - built
    solution.extras = {"result": result}
    if result is not None and result.success:
        solution.found, solution.x, solution.obj = True, result.x, result.objective
        inequalities = 0 if problem.G is None else problem.G.shape[0]
        solution.z, solution.y = result.y[:inequalities], result.y[inequalities:]
        # The other solvers give empty arrays for constraints that are absent.
        solution.z_box = np.empty(0) if problem.lb is None and problem.ub is None else result.z
    return solution


def _as_given(P: Any, q: Any, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any) -> QP:
    if A is None:
        return QP(P, q, G, upper=h, lb=lb, ub=ub)
    if G is None:
        return QP(P, q, A, lower=b, upper=b, lb=lb, ub=ub)
    if not (type(G) is type(A) is type(h) is np.ndarray and h.shape == G.shape[:1]):
        raise TypeError
    upper = np.concatenate((h, b), dtype=float)
    lower = upper.copy()
    lower[: h.size] = -np.inf
    return QP(P, q, np.concatenate((G, A)), lower=lower, upper=upper, lb=lb, ub=ub)


def _qp(P: Any, q: Any, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any) -> QP | None:
    """None if the bounds contradict each other, which here is infeasibility and no error."""
    if (G is None) == (h is None) and (A is None) == (b is None):
        try:
            return _as_given(P, q, G, h, A, b, lb, ub)
        except (ValueError, TypeError):
            pass  # What follows mends the input, or words the error in the caller's names.
    q = _inputs.as_floats(q, "q")
    if getattr(P, "ndim", 0) == 2 and P.shape != (q.size, q.size):
        raise ValueError(f"P has shape {P.shape}, but q has {q.size} entries")
    rows, lower, upper = _split_rows.joined(G, h, A, b, q.size)
    lb = _inputs.as_vector(-np.inf if lb is None else lb, q.size, "lb", "variable")
    ub = _inputs.as_vector(np.inf if ub is None else ub, q.size, "ub", "variable")
    if _split_rows.contradictory(lower, upper) or _split_rows.contradictory(lb, ub):
        return None
    try:
        return QP(P, q, rows, lower=lower, upper=upper, lb=lb, ub=ub)
    except ValueError as error:
        raise ValueError(_foreign.reworded(error, {"Q": "P"})) from None


def _solve(qp: QP | None, initvals: Any, verbose: bool, options: dict[str, Any]) -> Result | None:
    if qp is None:
        warnings.warn(
            "duquad: infeasible. Some lb exceeds its ub, or h or b is infinite.", stacklevel=3
        )
        return None
    if initvals is not None:
        initvals = _inputs.as_finite_vector(initvals, qp.n, "initvals", "variable")
    if options or verbose:
        options = _foreign.own_options(options) | ({"verbose": verbose} if verbose else {})
    result = solve(qp, x0=initvals, **options)
    if not result.success:
        warnings.warn(f"duquad: {result.status}. {result.message}", stacklevel=3)
    return result
