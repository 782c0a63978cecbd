"""The methods by name."""

from typing import Any

from .._pickles import pickled
from .._problem import options as _options
from .._problem.protocols import Problem
from .._problem.qp import QP
from .._problem.result import Result
from .driver import Solver
from .first_attempt import first_attempt


@pickled()
class IDGM(Solver):
    """The inexact dual gradient method, for strictly convex problems."""

    _method = "idgm"


@pickled()
class IDFGM(Solver):
    """The inexact dual fast gradient method, for strictly convex problems."""

    _method = "idfgm"


@pickled()
class ALM(Solver):
    """The proximal augmented Lagrangian method, for any convex QP."""

    _method = "alm"


@pickled()
class FALM(Solver):
    """The proximal augmented Lagrangian method with momentum on the multipliers."""

    _method = "falm"


_METHODS = {solver._method: solver for solver in (Solver, IDGM, IDFGM, ALM, FALM)}


def _named(method: str) -> type[Solver]:
    solver = _METHODS.get(method.lower()) if isinstance(method, str) else None
    if solver is None:
        _options.choice(None if method is None else str(method), "method", tuple(_METHODS))
    assert solver is not None
    return solver


def make_solver(problem: Problem, method: str = "auto", **options: Any) -> Solver:
    return _named(method)(problem, **options)


def solve(
    problem: Problem,
    method: str = "auto",
    eps: float = _options.EPS,
    eps_rel: float = _options.EPS,
    *,
    x0: Any = None,
    y0: Any = None,
    **options: Any,
) -> Result:
    """Solve once, and return a `Result`.

    Args:
        problem: A `QP` or a `ConvexProblem`.
        method: "idgm", "idfgm", "alm" or "falm". Default "auto", which chooses from the data.
        eps, eps_rel: The absolute and the relative tolerance. Default 1e-06.
        x0, y0: Guesses of the variables and of the rows' multipliers. Default None.
        **options: Those of `IDFGM`, such as time_limit, max_outer, factorize and verbose.
    """
    is_plain = x0 is None and y0 is None and not options and method == "auto"
    if is_plain and type(problem) is QP and (result := first_attempt(problem, eps, eps_rel)):
        return result
    return _named(method)(problem, eps, eps_rel, **options).solve(x0, y0)
