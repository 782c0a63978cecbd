"""Minimises a step's model inside each kind of set U."""

import math
from dataclasses import replace

import numpy as np

from ..._linalg.spectrum import ROUNDING
from ..._problem.types import Array
from ...sets import Ball, Box, Simplex
from ..functions.calls import Functions, norm
from ..functions.sample import stacked
from .model import Model, Step

# A simplex's sum is held by a row this many times stiffer than the objective.
_SUM_STIFFNESS = 1e10
_BALL_STEPS, _BALL_ACCURACY = 40, 1e-6
_SPLITTING_STEPS, _SPLITTING_MEMORY, _SPLITTING_ACCURACY = 300, 20, 1e-3


class Region:
    """All of space. The active set of one step is the first guess of the next."""

    # How many times stiffer than the objective a row's penalty may be. The multipliers are then
    # right to `ROUNDING` times this.
    stiffness = 1e8

    def __init__(self, functions: Functions) -> None:
        self._functions = functions
        self._face: Array | None = None

    def inside(self, x: Array) -> Array:
        """A point that is in U up to rounding, put into it."""
        return x

    def minimize(self, model: Model, x: Array) -> Step:
        return self._relaxed(model)

    def _relaxed(self, model: Model, shift: float = 0.0, push: Array | None = None) -> Step:
        step = model.minimize(model.first_face() if self._face is None else self._face, shift, push)
        self._face = step.face
        return step


class _InBox(Region):
    def __init__(self, functions: Functions, box: Box) -> None:
        super().__init__(functions)
        self._box = box

    def inside(self, x: Array) -> Array:
        return self._box.project(x)

    def minimize(self, model: Model, x: Array) -> Step:
        model.lb, model.ub = self._box.lb - x, self._box.ub - x
        return self._relaxed(model)


class _InSimplex(Region):
    def __init__(self, functions: Functions, simplex: Simplex) -> None:
        super().__init__(functions)
        self._total = simplex.total

    def inside(self, x: Array) -> Array:
        # Unlike a projection, this keeps the digits of tiny entries.
        x = np.maximum(x, 0.0)
        return x * (self._total / x.sum())

    def minimize(self, model: Model, x: Array) -> Step:
        # A constant in the gradient changes nothing on the simplex, but would strain the row.
        step = self._relaxed(
            replace(
                model,
                gradient=model.gradient - model.gradient @ x / self._total,
                J=stacked(model.J, np.ones((1, x.size))),
                values=np.append(model.values, 0.0),
                low=np.append(model.low, 0.0),
                high=np.append(model.high, 0.0),
                weights=np.append(model.weights, _SUM_STIFFNESS / (1.0 / model.B.scale).sum()),
                lb=-x,
            )
        )
        return step._replace(y=step.y[:-1])


class _InBall(Region):
    """Newton's method on the ball's multiplier, as for a trust region."""

    def __init__(self, functions: Functions, ball: Ball) -> None:
        super().__init__(functions)
        self._ball, self._shift = ball, 0.0

    def inside(self, x: Array) -> Array:
        return self._ball.project(x)

    def minimize(self, model: Model, x: Array) -> Step:
        radius, offset = self._ball.radius, x - self._ball.center
        shift, least, most = self._shift, -math.inf, math.inf
        for _ in range(_BALL_STEPS):
            self._shift = shift
            step = self._relaxed(model, shift, shift * offset)
            point = offset + step.d
            length = norm(point)
            miss = length - radius
            if abs(miss) <= _BALL_ACCURACY * norm(step.d) + 4 * ROUNDING * radius:
                break
            if miss < 0.0 and not shift:
                break
            if miss > 0.0:
                least = shift
            else:
                most = shift
            slope = float(step.respond(point) @ point)
            shift = max(shift + length * length / slope * miss / radius, 0.0) if slope > 0 else 0.0
            if not least < shift < most:
                shift = 0.5 * (max(least, 0.0) + most) if most < math.inf else 10 * least + 1e-300
        return step


class _InProjection(Region):
    """Douglas-Rachford splitting of the model and the projection, with Anderson's acceleration."""

    # The splitting ends with an error, which a stiffer penalty would magnify beyond the descent.
    stiffness = 1e3

    def __init__(self, functions: Functions) -> None:
        super().__init__(functions)
        self._normal: Array | None = None

    def inside(self, x: Array) -> Array:
        return self._functions.project(x)

    def minimize(self, model: Model, x: Array) -> Step:
        shift = float(np.exp(np.log(model.B.scale).mean()))
        if self._normal is None:
            step = self._relaxed(model)
            if np.array_equal(self.inside(x + step.d), x + step.d):
                return step
            centre = np.zeros(x.size)
        else:
            centre = -self._normal / shift
        images: list[Array] = []
        residuals: list[Array] = []
        least = math.inf
        for _ in range(_SPLITTING_STEPS):
            model.systems.check_time()
            step = self._relaxed(model, shift, -shift * centre)
            outside = x + (2 * step.d - centre)
            point = self.inside(outside)
            d = point - x
            residual = d - step.d
            size = norm(residual)
            if size > 2 * least and len(images) > 1:
                # The extrapolation failed. A plain step never lengthens the residual.
                centre, least = images[-1], math.inf
                del images[:], residuals[:]
                continue
            least, answer = min(least, size), step._replace(d=d)
            self._normal = shift * (outside - point) if np.any(outside != point) else None
            if size <= 4 * ROUNDING * norm(outside) or (
                size <= _SPLITTING_ACCURACY * norm(d)
                and step.energy(residual) <= _SPLITTING_ACCURACY * step.energy(d)
            ):
                break
            images = [*images[-_SPLITTING_MEMORY:], centre + residual]
            residuals = [*residuals[-_SPLITTING_MEMORY:], residual]
            centre = images[-1]
            if len(images) > 1:
                shares = np.linalg.lstsq(np.diff(residuals, axis=0).T, residual, rcond=1e-10)[0]
                centre = centre - shares @ np.diff(images, axis=0)
        return answer


def region_of(functions: Functions) -> Region:
    U = functions.set
    if type(U) is Box:
        is_open = U.lb.max() == -np.inf and U.ub.min() == np.inf
        return Region(functions) if is_open else _InBox(functions, U)
    if type(U) is Simplex:
        return _InSimplex(functions, U)
    if type(U) is Ball and U.radius:
        return _InBall(functions, U)
    return _InProjection(functions)
