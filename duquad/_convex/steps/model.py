"""The model of the augmented Lagrangian around a point, and its minimiser in a box.

    gradient'd + d'Bd/2 + sum(weights * distance(values + Jd, [low, high])²)/2,   lb <= d <= ub

The rows' penalty is in the model exactly, so it may be as stiff as rounding allows.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._hot_loops.convex.steps import FaceSearch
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
    # For each row and then each variable: 1 at its upper bound, -1 at its lower one, 0 between.
    face: Array
    model: "Model"
    shift: float

    def respond(self, force: Array) -> Array:
        """How d changes on its face when `force` is taken from the gradient."""
        rows = self.model.values.size
        response = self.model.solver(self.face, self.shift)(force, np.zeros(rows))[0]
        return np.where(self.face[rows:], 0.0, response)

    def energy(self, d: Array) -> float:
        """The squared length of d in the model's norm on this face."""
        model = self.model
        rates = (model.J @ d) * self.face[: model.values.size]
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
        rows = 1.0 * ((self.values > self.high) | (self.low == self.high))
        rows -= (self.values < self.low) & (self.low != self.high)
        variables = 1.0 * ((self.ub == 0.0) & (self.gradient < 0.0))
        return np.concatenate((rows, variables - ((self.lb == 0.0) & (self.gradient > 0.0))))

    def solver(self, face: Array, shift: float) -> Solve:
        key, rows = (face.tobytes(), shift), self.values.size
        if self._factored is None or self._factored[0] != key:
            shifts, weights = shift + HELD * np.abs(face[rows:]), self.weights * np.abs(face[:rows])
            self._factored = key, self.systems.factorize(self.B, shifts, self.J, weights)
        return self._factored[1]

    def minimize(self, face: Array, shift: float = 0.0, push: Array | None = None) -> Step:
        """From a guess of the face, with `shift * d'd/2 + push'd` added."""
        gradient = self.gradient if push is None else self.gradient + push
        (m, n), step = self.J.shape, None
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
            bottom = np.where(face[:rows] > 0.0, self.high, self.low) - self.values
            bottom = np.where(face[:rows], bottom, 0.0)
            if np.count_nonzero(corner):
                top, bottom = top - self.B.multiply(corner), bottom - self.J @ corner
            # Stiff springs hold the variables, and give in the direction of their multipliers.
            give, y = self.solver(face, shift)(top, bottom)
            d = np.where(face[rows:], corner, give)
            faults = search.exchange(d, give, self.values + self.J @ d, y)
            if not faults:
                return Step(d, y, face, self, shift)
            setbacks, fewest = setbacks + (faults >= fewest), min(faults, fewest)
            if setbacks > _POLISHES:
                break
        return None
