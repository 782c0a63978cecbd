"""The assumptions of a ConvexProblem: the user's constants, and R_d from a Slater point."""

import math
from dataclasses import replace

import numpy as np

from ..._convex import ConvexProblem
from ..._convex.functions.calls import Functions, NotFinite, norm
from ..._convex.trial import TrialProblem
from ..._linalg.spectrum import ROUNDING
from ..._problem.result import Result, Status
from ..._solver.methods import solve
from . import slater
from .assumptions import Assumptions, Constant, Sizes, given_radius

_NEEDED = {
    "sigma_f": "the modulus of f's strong convexity on U",
    "L_f": "the Lipschitz constant of the gradient of f on U",
    "c_g": "a bound on the Jacobian's norm on U",
    "L_g": "the Lipschitz constants of the constraints' gradients, 0 for a linear one",
}
_TRIAL_OUTER = 500
# How accurate the user's functions are taken to be, relative to the size of their terms.
_EVALUATION_ERROR = 1000 * ROUNDING


def assumptions(problem: ConvexProblem, dual_radius: float | None) -> Assumptions:
    if getattr(problem, "G", None) is not None:
        raise ValueError("a certificate covers rows g(x) <= 0 only; write G's rows into g")
    needed = _NEEDED if problem.p else ["sigma_f", "L_f"]
    missing = [f"{name} ({_NEEDED[name]})" for name in needed if getattr(problem, name) is None]
    if missing:
        raise ValueError(
            "backtracking only estimates constants, and a certificate needs bounds. "
            f"Give the ConvexProblem {' and '.join(missing)}"
        )
    try:
        return _derived(problem, dual_radius)
    except NotFinite:
        raise ValueError("a function of the problem returned NaN or infinity inside U") from None


def _derived(problem: ConvexProblem, dual_radius: float | None) -> Assumptions:
    assert problem.L_f is not None
    functions, c_g = Functions(problem), problem.c_g or 0.0
    sigma = functions.sigma_f
    start = functions.project(np.zeros(problem.n))
    first_gradient, diameter = norm(functions.gradient(start)), functions.set.diameter(problem.n)
    points = []
    if dual_radius is not None:
        R_d = given_radius(dual_radius)
    elif problem.p:
        found = _best_slater(problem, functions)
        R_d = Constant(found.radius, "a Slater point and a trial solve")
        points.append(found.point)
    else:
        R_d = Constant(0.0, "there are no constraints")
    L_d = Constant(c_g * c_g / sigma, "c_g^2/sigma_f (Lemma 1)")
    pull = 2 * R_d.value * c_g
    point = norm(start) + min(diameter, (first_gradient + pull) / sigma)
    return Assumptions(
        Constant(sigma, "given"),
        Constant(problem.L_f, "given"),
        L_d if L_d.value else Constant(1.0, "any value will do"),
        R_d,
        diameter=diameter,
        first_gradient=first_gradient * (1 + 1e-9),
        sizes=Sizes(point, first_gradient + pull, c_g * point),
        slater_points=tuple(points),
        L_g=norm(problem.L_g) if problem.p else 0.0,
    )


def _best_slater(problem: ConvexProblem, functions: Functions) -> slater.Slater:
    def solved(margin: float, guess: Result | None) -> Result:
        assert problem.g is not None
        g = problem.g
        tightened = replace(problem, g=lambda x: np.add(g(x), margin)) if margin else problem
        x0, y0 = (None, None) if guess is None else (guess.x, guess.y)
        eps = min(1e-3 * margin or 1.0, 1e-7)
        trial = TrialProblem(tightened)
        return solve(trial, eps=eps, eps_rel=1e-9, max_outer=_TRIAL_OUTER, x0=x0, y0=y0)

    trial = solved(0.0, None)
    if trial.status is Status.infeasible:
        raise slater.Infeasible(slater.INFEASIBLE)
    if not math.isfinite(trial.gap):
        raise NotFinite
    x, y, c_g = trial.x, trial.y, problem.c_g or 0.0
    values, gradient = functions.constraints(x), functions.lagrangian_gradient(x, y)
    floor, _ = functions.dual_bound(x, trial.objective + float(y @ values), gradient)
    slope = norm(functions.gradient(x)) + c_g * norm(y)
    reach = c_g * (norm(x) + slope / (problem.L_f or functions.sigma_f))
    floor -= _EVALUATION_ERROR * (
        abs(floor) + slope * (norm(x) + norm(gradient) / functions.sigma_f)
    )

    def judged(x: np.ndarray) -> slater.Slater | None:
        objective = functions.objective(x)
        slack = -float(functions.constraints(x).max()) - _EVALUATION_ERROR * c_g * norm(x)
        return slater.slater(x, objective - floor + _EVALUATION_ERROR * abs(objective), slack)

    inside, first_margin = judged(x), 1e-3 * reach or 1e-3
    if inside is not None and inside.slack >= first_margin:
        return inside
    return slater.best_slater(lambda margin: judged(solved(margin, trial).x), first_margin)
