"""The model of the augmented Lagrangian around a point, and its minimiser in a box.

    gradient'd + d'Bd/2 + sum(weights * distance(values + Jd, [low, high])²)/2,   lb <= d <= ub

The rows' penalty is in the model exactly, so it may be as stiff as rounding allows.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._hot_loops.convex.steps import AT_LOWER, AT_UPPER, FREE, FaceSearch
from ..._problem import matrices
from ..._problem.types import AnyMatrix, Array
from .curvature import DENSE_VARIABLES, Curvature
from .interior import interior_point
from .systems import HELD, Solve, Systems

# Guesses of the active set before the interior-point method takes over, and after it.
_GUESSES, _POLISHES = 12, 3
# A small dense model goes on guessing for as many multiply-adds as that method would take.
_DENSE_WORK, _MOST_DENSE_GUESSES = 5_000_000, 500


class Step(NamedTuple):
    d: Array
    y: Array
    # For each row and then each variable: AT_LOWER, FREE or AT_UPPER.
    face: Array
    model: "Model"
    shift: float

    def respond(self, force: Array) -> Array:
        """How d changes on its face when `force` is taken from the gradient."""
        rows = self.model.values.size
        response = self.model.solver(self.face, self.shift)(force, np.zeros(rows))[0]
        return np.where(self.face[rows:] == FREE, response, 0.0)

    def energy(self, d: Array) -> float:
        """The squared length of d in the model's norm on this face."""
        model = self.model
        rates = np.where(self.face[: model.values.size] == FREE, 0.0, model.J @ d)
        return float(d @ model.B.multiply(d) + rates @ (model.weights * rates))


@dataclass(slots=True)
class Model:
    systems: Systems
    B: Curvature
    gradient: Array
    J: AnyMatrix
    values: Array
    low: Array
    high: Array
    weights: Array
    lb: Array
    ub: Array
    # The last system that was factorized, by its face and shift.
    _factored: tuple[tuple[bytes, float], Solve] | None = None

    def with_curvature(self, B: Curvature) -> "Model":
        return replace(self, B=B, _factored=None)

    def first_face(self) -> Array:
        above, below = (self.values > self.high) | (self.low == self.high), self.values < self.low
        rising, falling = self.gradient < 0.0, self.gradient > 0.0
        at_upper = np.concatenate((above, rising & (self.ub == 0.0)))
        at_lower = np.concatenate((below, falling & (self.lb == 0.0)))
        return np.where(at_upper, AT_UPPER, np.where(at_lower, AT_LOWER, FREE))

    def solver(self, face: Array, shift: float) -> Solve:
        key, rows = (face.tobytes(), shift), self.values.size
        if self._factored is None or self._factored[0] != key:
            shifts = np.where(face[rows:] == FREE, shift, HELD)
            weights = np.where(face[:rows] == FREE, 0.0, self.weights)
            self._factored = key, self.systems.factorize(self.B, shifts, self.J, weights)
        return self._factored[1]

    def minimize(self, face: Array, shift: float = 0.0, push: Array | None = None) -> Step:
        """From a guess of the face, with `shift * d'd/2 + push'd` added."""
        gradient = self.gradient if push is None else self.gradient + push
        m, n = self.J.shape
        if n <= DENSE_VARIABLES and type(self.J) is np.ndarray:
            search, B = FaceSearch(face, self.low, self.high, self.lb, self.ub), self.B
            tries = min(_GUESSES + _DENSE_WORK // (n * n * (n + m)), _MOST_DENSE_GUESSES)
            matrix = np.zeros((n, n)) if B.matrix is None else matrices.dense(B.matrix)
            found = search.solve_dense(
                matrix, B.diagonal + shift, gradient, self.J, self.values, self.weights, tries
            )
            step = None if found is None else Step(*found, search.face, self, shift)
        else:
            step = self._guess_faces(face, gradient, shift, _GUESSES)
        if step is None:
            self._factored = None
            d, y, face = interior_point(self, gradient, shift)
            step = self._guess_faces(face, gradient, shift, _POLISHES)
            step = step or Step(d, y, face, self, shift)
        return step

    def _guess_faces(self, face: Array, gradient: Array, shift: float, tries: int) -> Step | None:
        """The primal-dual active-set method: quick from a good guess, but it may cycle."""
        search, rows = FaceSearch(face, self.low, self.high, self.lb, self.ub), self.values.size
        face, fewest, setbacks = search.face, face.size + 1, 0
        for _ in range(tries):
            corner, top = search.corner(), -gradient
            bottom = np.where(face[:rows] == AT_UPPER, self.high, self.low) - self.values
            bottom = np.where(face[:rows] == FREE, 0.0, bottom)
            if np.count_nonzero(corner):
                top, bottom = top - self.B.multiply(corner), bottom - self.J @ corner
            # Stiff springs hold the variables, and give in the direction of their multipliers.
            give, y = self.solver(face, shift)(top, bottom)
            d = np.where(face[rows:] == FREE, give, corner)
            faults = search.exchange(d, give, self.values + self.J @ d, y)
            if not faults:
                return Step(d, y, face, self, shift)
            if faults >= fewest:
                setbacks += 1
            fewest = min(faults, fewest)
            if setbacks > _POLISHES:
                break
        return None
