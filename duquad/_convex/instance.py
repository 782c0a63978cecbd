"""A ConvexProblem's current point and its measures, as the driver asks for them."""

import math

import numpy as np

from .._kernels import Measures
from .._problem.types import Array, Point
from .functions.calls import Functions, NotFinite
from .functions.sample import Rows, Sample
from .judge import Judge


def _largest(*vectors: Array) -> float:
    return float(np.abs(np.concatenate(vectors)).max())


class ConvexInstance:
    # The tuned schemes set one. The paper's measures follow from sigma_f alone.
    judge: Judge | None = None

    def __init__(self, functions: Functions) -> None:
        self.functions, self.rows = functions, Rows(functions)
        self.low, self.high = self.rows.low, self.rows.high
        self.n, self.p = functions.n, self.low.size
        # g(x) at the last of the paper's measures.
        self.values = np.zeros(self.p)
        self.place(None, None, None)

    @property
    def x(self) -> Array:
        return self.sample.x

    def place(self, x: Array | None, y: Array | None, z: Array | None) -> None:
        """Set the point; None stands for zeros. z always follows from x and y."""
        try:
            x = self.functions.project(np.zeros(self.n) if x is None else x)
        except NotFinite:
            x = np.full(self.n, np.nan)
        self.sample = Sample(self.rows, x)
        self.y = np.zeros(self.p) if y is None else self.rows.signed(y)
        self.z = np.zeros(self.n)

    def point(self) -> Point:
        return self.x.copy(), self.y.copy(), self.z.copy()

    def measure(self, keep_z: bool = False) -> Measures:
        if math.isnan(self.x[0]):
            return Measures()
        try:
            if self.judge is None:
                return self._measure()
            measures, self.z = self.judge.measure(self.sample, self.y)
            return measures
        except NotFinite:
            return Measures()

    def _measure(self) -> Measures:
        functions, x, y = self.functions, self.x, self.y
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
        """As the kernel's: negative if the tangent of `ray @ rows` at x is too high all over U."""
        sample, rows = self.sample, self.rows
        try:
            values, pull = sample.values - rows.bounds_under(ray), sample.pull(ray)
            support = self.functions.set.support(-pull)
            if self.judge is not None and rows.is_explicit and not support < math.inf:
                # As for a QP, the proof may be exact only for a Jacobian within rounding.
                pull = np.where(
                    np.abs(pull) > rounding * (np.abs(ray) @ abs(sample.jacobian)), pull, 0.0
                )
                support = self.functions.set.support(-pull)
        except NotFinite:
            support = math.inf
        if not support < math.inf:
            return 0.0, 0.0, 0.0, 0.0
        terms = abs(support) + np.abs(pull) @ np.abs(self.x) + np.abs(ray) @ np.abs(values)
        return float(support + pull @ self.x - ray @ values), float(terms), 0.0, 0.0
