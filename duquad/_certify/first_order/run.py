"""IDFOM with fixed counts, as a problem that the driver can solve."""

from typing import Any

import numpy as np

from ..._convex.functions.calls import StallsOnNaN
from ..._convex.schemes.inner import FixedInner
from ..._convex.schemes.paper import ConvexAscent
from ..._kernels import Measures
from ..._problem.options import Options
from ..._problem.types import Array
from ..._schemes.paper import Idfom, qp_ascent
from .assumptions import Assumptions


class CertifiedProblem:
    def __init__(self, problem: Any, assumptions: Assumptions, dual_spread: float) -> None:
        self.problem, self.assumptions, self.dual_spread = problem, assumptions, dual_spread

    def _instance(self, threads: int) -> Any:
        return self.problem._instance(threads)

    def _scheme(self, instance: Any, options: Options, method: str) -> "FixedRun":
        return FixedRun(instance, options, method, self)

    def __repr__(self) -> str:
        return repr(self.problem)


class FixedRun(StallsOnNaN, Idfom):
    """`max_outer` iterations of `max_inner` steps each, from zero."""

    def __init__(
        self, instance: Any, options: Options, method: str, certified: CertifiedProblem
    ) -> None:
        super().__init__(instance, options, method)
        self.name = method + "/certified"
        self._problem, assumptions = certified.problem, certified.assumptions
        self._scaling = assumptions.scaling
        self._largest_multipliers = assumptions.R_d.value + certified.dual_spread
        self._watched = options.history or options.callback is not None
        # Inner iterations spent only to show the last iterate on the way.
        self._shown = 0
        lipschitz = assumptions.inner_lipschitz(certified.dual_spread)
        if self._scaling is None:
            self.ascent = ConvexAscent(instance, lambda: FixedInner(instance.functions, lipschitz))
        else:
            scaled = self._scaling.apply(self._problem)._instance(options.threads)
            scaled.place(None, None, None)
            self.ascent = qp_ascent(
                scaled, lipschitz, assumptions.sigma_f.value, assumptions.L_d.value
            )

    def inner_accuracy(self) -> float:
        return 0.0

    def advance(self, limit: int) -> int:
        steps = super().advance(limit)
        self.inner = self.ascent.inner_iterations - self._shown
        return steps

    def primal_point(self) -> Array | None:
        if self.averaged or self.steps == self.options.max_outer:
            return super().primal_point()
        if not self._watched:
            return self.ascent.iterate
        before = self.ascent.inner_iterations
        point = super().primal_point()
        self._shown += self.ascent.inner_iterations - before
        return point

    def publish(self, x: Array, y: Array) -> None:
        if self._scaling is not None:
            x = self._scaling.user_point(self._problem, x)
            y = self._scaling.user_multipliers(self._problem, y)
        super().publish(x, y)

    def assess(self) -> tuple[float, Measures]:
        measures = self.measure_against(self.ascent.optimum_bound)
        objective, bound = measures.objective, measures.dual_objective
        if not np.isfinite(objective):
            return np.nan, measures
        # The run's own numbers can refute a constant that the user supplied.
        consistent = (
            max(self.violation(), bound - objective - 1e-14 * abs(bound)) <= self.options.eps
            and np.linalg.norm(self.ascent.multipliers) <= 1.001 * self._largest_multipliers
        )
        return 0.0 if consistent and self.steps == self.options.max_outer else 2.0, measures
