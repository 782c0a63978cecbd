"""R_d from a strictly feasible point ū: ‖y*‖₁ <= (f(ū) - f*) / (the least slack at ū).

Solves only propose points. Every number in the bound is recomputed from the data.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import cg

from ..._linalg.spectrum import ROUNDING
from ..._problem.qp import QP
from ..._problem.result import Status
from ..._problem.types import Array
from ..._solver.driver import Solver
from ...sets import Box
from .enclosure import enclosed_radius

_TRIAL_OUTER = 20_000
_TRIAL_ACCURACY = 1e-8
NO_SLATER_POINT = (
    "no point was found that satisfies every constraint strictly (Slater's condition), so the "
    "multipliers have no known bound. Supply dual_radius, a bound on the 2-norm of the optimal "
    'multipliers, widen the constraints, or for a QP use method="active-set"'
)
INFEASIBLE = "the problem is infeasible, so no amount of work solves it"


class NoSlaterPoint(ValueError):
    pass


class Infeasible(ValueError):
    pass


class Slater(NamedTuple):
    radius: float
    slack: float
    point: Array


def slater(point: Array, excess: float, slack: float) -> Slater | None:
    """`excess` is at least f(point) - f*."""
    if not (slack > 0.0 and math.isfinite(excess)):
        return None
    return Slater(max(excess, 0.0) / slack * (1 + 1e-12), slack, point)


def best_slater(attempt: Callable[[float], Slater | None], margin: float) -> Slater:
    """Search for the margin, by which `attempt` tightens all constraints, with the least bound.

    The tightened problem's optimum is the best point with that slack. Its value is convex in
    the margin, so the bound has one valley.
    """
    for _ in range(14):
        best = attempt(margin)
        if best is not None:
            break
        margin /= 8
    else:
        raise NoSlaterPoint(NO_SLATER_POINT)
    for factor in (0.25, 4.0, 0.5, 2.0):
        for _ in range(30):
            other = attempt(factor * best.slack)
            if other is None or not other.radius < 0.99 * best.radius:
                break
            best = other
    return best


def free_minimiser(qp: QP) -> Array:
    """Roughly -Q⁻¹q."""
    return cg(qp.Q, -qp.q, rtol=1e-12, maxiter=min(10 * qp.n, 2000))[0]


class _Values:
    """A QP's functions, rounded to the safe side. The QP has g = 0, and its constant is ignored."""

    def __init__(self, qp: QP, sigma_f: float) -> None:
        self._qp, self._sigma_f = qp, sigma_f
        self._Q_sizes, self._G_sizes = abs(qp.Q), abs(qp.G)
        self._rounding = 2 * (qp.n + qp.p + 4) * ROUNDING

    def _objective(self, x: Array) -> tuple[float, float]:
        qp, size = self._qp, np.abs(x)
        error = self._rounding * (size @ (self._Q_sizes @ size + np.abs(qp.q)))
        return float(x @ (qp.Q @ x / 2 + qp.q)), float(error)

    def objective_above(self, x: Array) -> float:
        return sum(self._objective(x))

    def slack_below(self, x: Array) -> float:
        qp = self._qp
        rows = qp.G @ x
        slack = np.minimum(qp.upper - rows, rows - qp.lower)
        return float((slack - self._rounding * (self._G_sizes @ np.abs(x))).min())

    def dual_below(self, x: Array, y: Array, box: Box) -> float:
        """At most the least Lagrangian over `box`, from its quadratic model at any x."""
        qp, sigma = self._qp, self._sigma_f
        gradient = qp.Q @ x + qp.q + qp.G.T @ y
        move = box.project(x - gradient / sigma) - x
        support = np.where(y > 0.0, qp.upper, np.where(y < 0.0, qp.lower, 0.0))
        objective, error = self._objective(x)
        value = objective + y @ (qp.G @ x - support) + move @ (gradient + sigma / 2 * move)
        pull = self._G_sizes.T @ np.abs(y)
        noise = self._rounding * (self._Q_sizes @ np.abs(x) + np.abs(qp.q) + pull)
        error += noise @ (np.abs(x) + np.abs(move) + noise / sigma)
        return float(value - error - self._rounding * (np.abs(y) @ np.abs(support)))


def qp_slater(qp: QP, sigma_f: float, L_f: float, for_family: bool) -> tuple[Slater, float]:
    """The best point for a QP with g = 0, and a second bound on ‖y*‖₂, which may be infinite.

    A trial solve bounds f* from below. In a family the least value of f over all of space does,
    since only the excess over that is jointly convex in the point and q.
    """
    values, free = _Values(qp, sigma_f), free_minimiser(qp)
    violations = np.maximum(np.maximum(qp.lower, -qp.upper), 0.0)
    size = float(max(np.abs(free).max(), violations.max(), np.abs(np.clip(0, qp.lb, qp.ub)).max()))
    eps = _TRIAL_ACCURACY * min(size, size * size, 1.0) or _TRIAL_ACCURACY
    solver = Solver(qp, max(eps, 1e-14), _TRIAL_ACCURACY, max_outer=_TRIAL_OUTER)
    trial = solver.solve()
    if trial.status is Status.infeasible:
        raise Infeasible(INFEASIBLE)
    floor = values.dual_below(free, np.zeros(qp.p), Box())
    if not for_family:
        floor = max(floor, values.dual_below(trial.x, trial.y, Box(qp.lb, qp.ub)))

    def judged(x: Array) -> Slater | None:
        return slater(x, values.objective_above(x) - floor, values.slack_below(x))

    def attempt(margin: float) -> Slater | None:
        lower, upper = qp.lower + margin, qp.upper - margin
        if margin > 1e15 or (lower > upper).any():
            return None
        solver.update(lower=lower, upper=upper)
        return judged(solver.solve().x)

    extent = np.maximum(np.abs(trial.x), np.abs(np.clip(free, qp.lb, qp.ub)))
    reach = float((abs(qp.G) @ extent).max()) or float(abs(qp.G).max()) * (size or 1.0)
    margin = min(0.003 * reach, 0.4 * float((qp.upper - qp.lower).min()))
    best = judged(trial.x)
    if for_family or best is None or best.slack < margin:
        best = best_slater(attempt, margin)
    # This is at least the Lagrangian at the trial point and y*, less f*.
    penalty = best.radius * max(-values.slack_below(trial.x), 0.0)
    excess = values.objective_above(trial.x) + penalty - floor
    if for_family or not math.isfinite(excess):
        return best, math.inf
    return best, enclosed_radius(qp, trial.x, trial.y, excess, sigma_f, L_f)
