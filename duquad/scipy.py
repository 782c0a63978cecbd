"""A method for `scipy.optimize.minimize`: pass `method=duquad.scipy.minimize`."""

import inspect
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import fields
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from ._convex import ConvexProblem
from ._convex.functions.calls import Estimated, NotConvex
from ._convex.functions.differences import Differences
from ._convex.functions.scipy_rows import CONVEX, NEAR, Constraints, wrong_bends
from ._convex.schemes.tuned import points_inside
from ._problem import inputs as _inputs
from ._problem.options import Options
from ._problem.result import Progress, Status
from ._problem.types import Array
from ._solver.methods import solve
from .sets import Box

__all__ = ["minimize"]

_SOLVE_OPTIONS = {"method", "y0", *(field.name for field in fields(Options))}
# As in SciPy's own methods, 0 is success, 1 the iteration limit and 99 the callback's stop.
_CODES = {
    Status.solved: 0,
    Status.max_iterations: 1,
    Status.infeasible: 2,
    Status.unbounded: 3,
    Status.numerical_error: 4,
    Status.time_limit: 5,
    Status.stopped: 99,
}


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    sigma_f: float | None = None,
    **options: Any,
) -> OptimizeResult:
    """Solve a smooth convex problem in SciPy's form. One that is visibly not convex is refused.

    Returns an `OptimizeResult`. Beside SciPy's usual fields it has `v`, the multipliers of each
    constraint and then of the bounds, and `problem`, the `ConvexProblem` that was solved.

    Args:
        fun, x0: The objective, and where to start.
        args: Passed to fun, jac, hess and hessp after their own arguments. Default ().
        jac: The gradient, or True if fun returns it too. Default None, which takes differences.
        hess, hessp: The Hessian, or its product with a vector. Default None.
        bounds: A `Bounds`, or a pair for each variable. Default None.
        constraints: Each a `LinearConstraint`, a `NonlinearConstraint` or a dictionary. Default ().
        callback: Called after each outer iteration with x, or with an `OptimizeResult` if its
            parameter is named intermediate_result. StopIteration ends the solve. Default None.
        tol: Both eps and eps_rel. Default None, which is 1e-6.
        maxiter: The most outer iterations. Default None.
        disp: Print a table as the solve goes. Default False.
        sigma_f: As in `ConvexProblem`. Default None.
        **options: Those of `solve`, such as method and time_limit. Others get a warning.
    """
    start = _inputs.as_floats(x0, "x0").ravel()
    _inputs.require_finite(start, "x0")
    box = _box(bounds, start.size)
    start = box.project(start)
    objective = _Objective(fun, jac, args if isinstance(args, tuple) else (args,))
    nearby = chain([start], points_inside(box.project, start))
    if all(np.isnan(objective.values(x.copy())[0]) for x in nearby):
        raise ValueError("fun is NaN at x0; start where it is defined")
    if next(wrong_bends(objective.values, CONVEX, start, box, NEAR), None) is not None:
        raise ValueError("fun bends downwards near x0, so the problem is not convex")
    rows = Constraints(constraints, start, box)
    gradient: Any = objective.gradient
    if not (callable(jac) or jac is True):
        at = Differences(objective.values, box).at
        gradient = Estimated(
            lambda x: at(x).jacobian[0].copy(), lambda x: at(x).errors[0], lambda x: at(x).noise[0]
        )
    second: dict[str, Any] = {}
    if callable(hess):
        second["hessian"] = objective.counted(hess, "nhev")
    elif callable(hessp):
        second["hessian_product"] = objective.counted(hessp, "nhev")
    problem = ConvexProblem(
        objective.value, gradient, n=start.size, U=box, sigma_f=sigma_f,
        **second, **rows.arguments(bool(second)),
    )  # fmt: skip
    try:
        result = solve(problem, x0=start, **_solve_options(options, tol, maxiter, disp, callback))
    except NotConvex as error:
        if error.row is None:
            raise
        raise rows.not_convex(error.row) from None
    for part in rows.parts:
        part.confirm_linear(start, result.x)
    return OptimizeResult(
        x=result.x,
        fun=result.objective,
        jac=gradient(result.x.copy()),
        success=result.success,
        status=_CODES[result.status],
        message=result.message,
        nit=result.outer_iterations,
        maxcv=result.primal_residual,
        v=rows.multipliers(result.y) + ([] if bounds is None else [result.z]),
        problem=problem,
        **{name: objective.calls[name] for name in ("nfev", "njev", "nhev")},
    )


class _Objective:
    """Counts the calls, and supplies a gradient that was given in either way."""

    def __init__(self, fun: Callable[..., Any], jac: Any, args: tuple) -> None:
        self.calls: Counter[str] = Counter()
        self._args, self._is_paired = args, jac is True
        self._fun = self.counted(fun, "nfev")
        self._jac = self.counted(jac, "njev") if callable(jac) else None
        # The last point at which the gradient was found, and the gradient.
        self._last: tuple[Array, Any] | None = None

    def counted(self, function: Callable[..., Any], name: str) -> Callable[..., Any]:
        calls, args = self.calls, self._args

        def call(*own: Array) -> Any:
            calls[name] += 1
            return function(*own, *args)

        return call

    def value(self, x: Array) -> Any:
        if not self._is_paired:
            return self._fun(x)
        value, gradient = self._fun(x.copy())
        self._last = x, np.array(gradient)
        return value

    def values(self, x: Array) -> Array:
        value = self.value(x)
        if value is None or np.size(value) != 1:
            raise ValueError(f"fun must return one number, not {value!r}")
        return _inputs.as_floats(value, "fun(x)").ravel()

    def gradient(self, x: Array) -> Any:
        if self._last is None or not np.array_equal(x, self._last[0]):
            if self._jac is None:
                self.value(x)
            else:
                self._last = x, np.array(self._jac(x.copy()))
        assert self._last is not None
        return self._last[1]


def _box(bounds: Any, n: int) -> Box:
    if bounds is None:
        return Box()
    if isinstance(bounds, Bounds):
        lb, ub = np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    else:
        pairs = [tuple(pair) for pair in bounds]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError("bounds must be a Bounds, or a pair (min, max) for each variable")
        lb = np.squeeze([-np.inf if low is None else np.squeeze(low) for low, _ in pairs])
        ub = np.squeeze([np.inf if high is None else np.squeeze(high) for _, high in pairs])
    return Box(*(_inputs.as_vector(side, n, "bounds", "variable") for side in (lb, ub)))


def _solve_options(
    options: dict[str, Any], tol: float | None, maxiter: int | None, disp: bool, callback: Any
) -> dict[str, Any]:
    unknown = sorted(options.keys() - _SOLVE_OPTIONS)
    if unknown:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4
        )
    named: dict[str, Any] = {
        "eps": tol,
        "eps_rel": tol,
        "max_outer": maxiter,
        "verbose": bool(disp),
    }
    named["callback"] = None if callback is None else _observer(callback)
    named = {name: value for name, value in named.items() if value is not None}
    return named | {name: value for name, value in options.items() if name not in unknown}


def _observer(callback: Callable[..., Any]) -> Callable[[Progress], bool]:
    try:
        takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        takes_result = False

    def observe(progress: Progress) -> bool:
        try:
            if takes_result:
                state = OptimizeResult(
                    x=progress.x, fun=progress.objective, nit=progress.outer_iterations
                )
                callback(intermediate_result=state)
            else:
                callback(progress.x)
        except StopIteration:
            return True
        return False

    return observe
