"""Algorithm IDFOM on a ConvexProblem."""

import math
from collections.abc import Callable

import numpy as np

from ..._problem.options import Options
from ..._problem.types import Array
from ..._schemes.paper import StoppedIdfom
from ..functions.calls import StallsOnNaN, norm
from ..instance import ConvexInstance
from .inner import BLOCK_STEPS, AdaptiveInner, Inner


class ConvexAscent:
    """Steps 1-3, like the kernel's `PaperAscent`, with L_d = c_g²/σ_f from Lemma 1.

    If the problem gives no c_g, it is raised whenever the iterates contradict it.
    """

    def __init__(self, instance: ConvexInstance, make_inner: Callable[[], Inner]) -> None:
        self._instance, self._functions = instance, instance.functions
        self._make_inner = make_inner
        self.start()

    def start(self) -> None:
        self._inner, self._last = self._make_inner(), self._make_inner()
        self.iterate = self.last_iterate = self._instance.x
        self.multipliers = self._y = self._y0 = self._instance.y
        self._weighted_values = np.zeros(self._instance.p)
        self._values: Array | None = None
        self._c_g = self._functions.problem.c_g or 0.0
        self.optimum_bound = -math.inf

    @property
    def L_d(self) -> float:
        return self._c_g * self._c_g / self._functions.sigma_f or 1.0

    @property
    def inner_iterations(self) -> int:
        return self._inner.total_steps + self._last.total_steps

    def advance(
        self, thetas: Array, weights: Array, delta: float, max_inner: int, iterates: Array | None
    ) -> int:
        inner, done = self._inner, 0
        pause = inner.total_steps + BLOCK_STEPS
        if not inner.running:
            inner.place(self.iterate)
        while done < len(thetas) and inner.total_steps < pause:
            if not inner.minimize(self._y, delta, max_inner):
                break
            if iterates is not None:
                iterates.reshape(len(thetas), -1)[done] = inner.u
            values, solved_at = self._functions.constraints(inner.u), self._y
            if self._functions.problem.c_g is None:
                self._raise_c_g(inner.u, values)
            self.iterate, self._values = inner.u, values
            self._update_multipliers(values, thetas[done], weights[done])
            done += 1
        if done:
            self._bound_optimum(self.iterate, solved_at)
        return done

    def recover(self, delta: float, max_inner: int) -> bool:
        if not self._last.running:
            self._last.place(self.iterate)
        if not self._last.minimize(self.multipliers, delta, max_inner):
            return False
        self.last_iterate = self._last.u
        self._bound_optimum(self.last_iterate, self.multipliers)
        return True

    def _update_multipliers(self, values: Array, theta: float, weight: float) -> None:
        step = 0.5 / self.L_d
        self.multipliers = np.maximum(self._y + step * values, 0.0)
        self._weighted_values += weight * values
        summed = np.maximum(self._y0 + step * self._weighted_values, 0.0)
        self._y = (1 - theta) * self.multipliers + theta * summed

    def _raise_c_g(self, u: Array, values: Array) -> None:
        direction = np.maximum(self._y + values / self.L_d, 0.0) - self._y
        slope = norm(self._functions.pull(u, direction)) / (norm(direction) or 1.0)
        distance = norm(u - self.iterate)
        if self._values is not None and distance > 1e-8 * (1 + norm(u)):
            slope = max(slope, norm(values - self._values) / distance)
        if slope > self._c_g:
            self._c_g = 1.2 * slope

    def _bound_optimum(self, u: Array, y: Array) -> None:
        # f* >= d(y) + σ |u* - u(y)|² / 2, and u* lies beyond a tangent of the violated constraints.
        functions, sigma = self._functions, self._functions.sigma_f
        values = functions.constraints(u)
        lagrangian = functions.objective(u) + float(y @ values)
        bound, _ = functions.dual_bound(u, lagrangian, functions.lagrangian_gradient(u, y))
        excess = np.maximum(values, 0.0)
        distance = float(excess @ excess) / (norm(functions.pull(u, excess)) or math.inf)
        distance = max(distance - math.sqrt(2 * (lagrangian - bound) / sigma), 0.0)
        self.optimum_bound = max(self.optimum_bound, bound + sigma * distance * distance / 2)


class PaperConvex(StallsOnNaN, StoppedIdfom):
    ascent: ConvexAscent

    def __init__(self, instance: ConvexInstance, options: Options, method: str) -> None:
        super().__init__(instance, options, method)
        functions = instance.functions
        self.sigma_f = functions.sigma_f
        self.ascent = ConvexAscent(instance, lambda: AdaptiveInner(functions, 0.0, True))

    def inner_accuracy(self) -> float:
        self.L_d = self.ascent.L_d
        return super().inner_accuracy()

    def gradient_norm(self) -> float:
        x = self.instance.x
        return 0.0 if np.isnan(x[0]) else norm(self.instance.functions.gradient(x))

    def dual_ray(self) -> Array | None:
        # Only multipliers that are not negative keep `ray @ g` convex.
        ray = super().dual_ray()
        return None if ray is None else np.maximum(ray, 0.0)
