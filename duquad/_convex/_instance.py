"""A ConvexProblem's current point and its measures, as the driver asks for them."""

import math

import numpy as np

from .._kernels import Measures
from .._problem.types import Array, Point
from ._functions import Functions, NotFinite


def _largest(*vectors: Array) -> float:
    return float(np.abs(np.concatenate(vectors)).max())


class ConvexInstance:
    def __init__(self, functions: Functions) -> None:
        self.functions = functions
        self.n, self.p = functions.n, functions.p
        self.low, self.high = np.full(self.p, -np.inf), np.zeros(self.p)
        # g(x) at the last `measure`.
        self.values = np.zeros(self.p)
        self.place(None, None, None)

    def place(self, x: Array | None, y: Array | None, z: Array | None) -> None:
        """Set the point; None stands for zeros. z always follows from x and y."""
        try:
            self.x = self.functions.project(np.zeros(self.n) if x is None else x)
        except NotFinite:
            self.x = np.full(self.n, np.nan)
        self.y = np.zeros(self.p) if y is None else np.maximum(y, 0.0)
        self.z = np.zeros(self.n)

    def point(self) -> Point:
        return self.x.copy(), self.y.copy(), self.z.copy()

    def measure(self, keep_z: bool = False) -> Measures:
        try:
            return self._measure()
        except NotFinite:
            return Measures()

    def _measure(self) -> Measures:
        functions, x, y = self.functions, self.x, self.y
        if np.isnan(x[0]):
            raise NotFinite
        objective, self.values = functions.objective(x), functions.constraints(x)
        gradient, pull = functions.gradient(x), functions.pull(x, y)
        total = gradient + pull
        bound, lowest = functions.dual_bound(x, objective + float(y @ self.values), total)
        # What the projection removed is normal to U.
        self.z = functions.sigma_f * (x - total / functions.sigma_f - lowest)
        return Measures(
            objective=objective,
            dual_objective=bound,
            violation=float(self.values.max(initial=0.0)),
            stationarity=_largest(total + self.z),
            gap=abs(objective - bound),
            primal_scale=_largest(x),
            dual_scale=_largest(gradient, pull + self.z),
            gap_scale=max(abs(objective), abs(bound)),
        )

    def measure_dual_ray(self, ray: Array, rounding: float) -> tuple[float, ...]:
        """As the kernel's: negative if the tangent of `ray @ g` at x is positive all over U."""
        functions, x = self.functions, self.x
        try:
            values, pull = functions.constraints(x), functions.pull(x, ray)
            support = functions.set.support(-pull)
        except NotFinite:
            support = math.inf
        if not support < math.inf:
            return 0.0, 0.0, 0.0, 0.0
        terms = abs(support) + np.abs(pull) @ np.abs(x) + ray @ np.abs(values)
        return float(support + pull @ x - ray @ values), float(terms), 0.0, 0.0
