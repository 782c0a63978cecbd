"""`variant="paper"`: the schedules, averages and stopping test of Algorithm IDFOM."""

import math
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from .._kernels import Instance, Measures, PaperAscent
from .._linalg import spectrum
from .._problem.costs import BLOCK_WORK
from .._problem.options import Options
from .._problem.scheme import Scheme
from .._problem.types import Array
from . import printed

# A block's iterates are kept for averaging: at most this many numbers.
_KEPT_ENTRIES = 200_000
_LONGEST_BLOCK = 20_000
_FIRST_RAY = 8


class Ascent(Protocol):
    """Steps 1-3 on some kind of problem. See `PaperAscent`."""

    @property
    def inner_iterations(self) -> int: ...
    @property
    def optimum_bound(self) -> float: ...
    @property
    def multipliers(self) -> Array: ...
    @property
    def iterate(self) -> Array: ...
    @property
    def last_iterate(self) -> Array: ...
    def start(self) -> None: ...
    def advance(
        self, thetas: Array, weights: Array, delta: float, max_inner: int, iterates: Array | None
    ) -> int: ...
    def recover(self, delta: float, max_inner: int) -> bool: ...


def qp_ascent(instance: Instance, L_f: float, sigma_f: float, L_d: float) -> Ascent:
    norms = spectrum.row_norms(instance.G.array)
    inverse_norms = np.divide(1.0, norms, out=np.zeros(instance.p), where=norms > 0.0)
    # At worst every inner iteration is an outer one too.
    work = instance.Q.entries + 2 * instance.G.entries + 20 * (instance.n + instance.p) + 100
    budget = max(1, BLOCK_WORK // work)
    return PaperAscent(instance, L_f, sigma_f, L_d, inverse_norms, budget)


class Idfom(Scheme):
    """Runs an `Ascent` block by block. Subclasses choose δ and say when a point is good enough."""

    keeps_best = False
    ascent: Ascent

    def __init__(self, instance: Any, options: Options, method: str) -> None:
        super().__init__(instance, options)
        self.name = method + "/paper"
        self.accelerated = method == "idfgm"
        self.averaged = options.iterate == "average"
        self._longest = min(_LONGEST_BLOCK, max(1, _KEPT_ENTRIES // instance.n))
        self._iterates = np.empty(self._longest * instance.n) if self.averaged else None

    def inner_accuracy(self) -> float:
        """δ until the next checkpoint. With 0, each inner solve takes `max_inner` steps."""
        raise NotImplementedError

    def start(self, warm: bool) -> None:
        self.ascent.start()
        self.steps = self._checkpoint = self._unreported = 0
        self._average, self._lost = np.zeros((2, self.instance.n))

    def advance(self, limit: int) -> int:
        self._unreported = self._unreported or self._ascend(limit)
        x = self.primal_point() if self._unreported else None
        self.inner, self.has_point = self.ascent.inner_iterations, x is not None
        if x is None:
            return 0
        self.publish(x, self.ascent.multipliers)
        steps, self._unreported = self._unreported, 0
        return steps

    def _ascend(self, limit: int) -> int:
        # δ changes at fixed moments, so that watching a run does not change its iterates.
        if self.steps == self._checkpoint:
            self._checkpoint += 1 + self.steps // 8
            self.delta = self.inner_accuracy()
        count, n = min(limit, self._checkpoint - self.steps, self._longest), self.instance.n
        k = self.steps + np.arange(count, dtype=float)
        thetas = 2 / (k + 3) if self.accelerated else np.zeros(count)
        weights = (k + 1) / 2 if self.accelerated else np.ones(count)
        iterates = None if self._iterates is None else self._iterates[: count * n]
        done = self.ascent.advance(thetas, weights, self.delta, self.options.max_inner, iterates)
        self.steps += done
        if done and iterates is not None:
            total = self.steps * (self.steps + 1) / 4 if self.accelerated else self.steps
            # In this form a variable that stays on a bound stays exactly on it.
            block = iterates[: done * n].reshape(done, n)
            if done == self.steps:
                self._average[:] = block[0]
            term = weights[:done] @ (block - self._average) / total + self._lost
            # Late terms are far below the average's last digit, so what a sum drops is kept.
            before, self._average = self._average, self._average + term
            self._lost = term - (self._average - before)
        return done

    def primal_point(self) -> Array | None:
        """The average (11) or the last iterate; None while its inner solve is under way."""
        if self.averaged:
            return self._average
        done = self.ascent.recover(self.delta, self.options.max_inner)
        return self.ascent.last_iterate if done else None

    def publish(self, x: Array, y: Array) -> None:
        self.instance.place(x, y, None)

    def measure_against(self, optimum: float) -> Measures:
        """The instance's measures, with `optimum` as the dual objective."""
        measures: Measures = self.instance.measure()
        measures.dual_objective, measures.gap = optimum, abs(measures.objective - optimum)
        return measures

    def violation(self) -> float:
        """The 2-norm of the rows' violation at the point that was last measured."""
        instance, p = self.instance, self.instance.p
        values = instance.values[:p]
        excess = np.maximum(np.maximum(values - instance.high[:p], instance.low[:p] - values), 0.0)
        return math.sqrt(excess @ excess)


class StoppedIdfom(Idfom):
    """IDFOM with the δ of Theorems 2-4, until Definition 1 holds."""

    sigma_f: float
    L_d: float

    def gradient_norm(self) -> float:
        """The norm of ∇f at the instance's point."""
        raise NotImplementedError

    def start(self, warm: bool) -> None:
        # An update may have moved the box, or opened a side that has a multiplier.
        self.instance.place(*self.instance.point())
        super().start(warm)
        self._radius = 1.0
        self._ray_origin, self._next_ray = self.ascent.multipliers.copy(), _FIRST_RAY

    def inner_accuracy(self) -> float:
        if self.options.delta is not None:
            return self.options.delta
        # R_d is a running estimate; it and L_d are at least 1, as in (12).
        self._radius = max(self._radius, float(np.linalg.norm(self.ascent.multipliers)))
        L_d, alpha = max(self.L_d, 1.0), 1.0
        if self.accelerated and not self.averaged:
            c_g = math.sqrt(L_d * self.sigma_f)
            alpha = printed.alpha(True, self.gradient_norm(), c_g, self._radius)
        eps = min(self.options.eps, 1e30)
        delta = printed.delta(self.accelerated, self.averaged, eps, L_d, self._radius, alpha)
        return delta if delta > 1e-300 else 1e-300

    def assess(self) -> tuple[float, Measures]:
        f_star = self.options.f_star
        measures = self.measure_against(self.ascent.optimum_bound if f_star is None else f_star)
        gap, violation = measures.gap, self.violation()
        if f_star is not None:
            return max(gap, violation) / self.options.eps, measures
        shortfall = float(np.linalg.norm(self.ascent.multipliers)) * violation
        return max(gap, violation, shortfall) / self.eps, measures

    def dual_ray(self) -> Array | None:
        if self.steps < self._next_ray:
            return None
        multipliers = self.ascent.multipliers.copy()
        ray, self._ray_origin = multipliers - self._ray_origin, multipliers
        self._next_ray = 3 * self.steps // 2
        return ray if ray.any() else None


class PaperDual(StoppedIdfom):
    """The paper's solver for a QP."""

    def prepare(self) -> Iterator[None]:
        instance = self.instance
        self.sigma_f, L_f = yield from spectrum.hessian_range(instance.Q)
        squared_norm = yield from spectrum.squared_norm(instance.G)
        # Without rows, or with empty ones, any step will do.
        self.L_d = squared_norm / self.sigma_f or 1.0
        self.ascent = qp_ascent(instance, L_f, self.sigma_f, self.L_d)

    def gradient_norm(self) -> float:
        return float(np.linalg.norm(self.instance.Q.multiply(self.instance.x) + self.instance.q))
