"""The proximal method of multipliers with its kinks smoothed by a barrier.

Semismooth Newton steps cross the bounds a few at a time, which takes hundreds of factorizations on
a cold, nearly linear problem. Here every bound gets a positive slack, and one Newton step, with
Mehrotra's predictor and corrector, is taken for each value of the barrier's weight.
"""

import math
from collections.abc import Generator

import numpy as np

from ..._kernels import BarrierSides, Instance
from ..._linalg.kkt import INACTIVE, KKTSystem
from ..._problem.options import Options
from ..._problem.types import Array
from .base import FactoredScheme, Iterations

# The proximal weight and the inverse penalty, in the scaled and balanced variables.
_FIRST_REGULARIZATION = 1e-7
_LEAST_REGULARIZATION = 1e-13
_SOLVE_ACCURACY = 1e-6
# A solve with a larger relative residual means that the factor has broken down.
_BREAKDOWN = 1e-3
_TO_THE_BOUNDARY = 0.995
_MAX_STEPS = 200
# A scaled bound beyond this would drag the starting point out with it.
_FAR = 1e9


class Barrier(FactoredScheme):
    def __init__(self, instance: Instance, options: Options, kkt: KKTSystem, method: str) -> None:
        super().__init__(instance, options, kkt)
        self.name = method + "/barrier"

    def start(self, warm: bool) -> None:
        # A point on its bounds is no help to a method that keeps inside them.
        super().start(False)

    def iterations(self, warm: bool) -> Iterations:
        primal_weight = self.cost_size()
        sides = yield from self._starting_point(primal_weight)
        if sides is None:
            return
        inequalities = sides.count - sides.equalities
        regularization = _FIRST_REGULARIZATION
        spent_steps = 0
        for step in range(_MAX_STEPS):
            product = sides.linearize()
            while True:
                diagonals = sides.diagonals(
                    regularization * primal_weight, regularization / primal_weight, INACTIVE
                )
                if (yield from self.factorize(*diagonals)):
                    right = sides.right_side(0.0, False)
                    solution, error = self.kkt.solve(right, _SOLVE_ACCURACY)
                    if error < _BREAKDOWN:
                        break
                regularization *= 30.0
                if not regularization < 1.0:
                    return
            primal, dual, predicted = sides.expand(solution)
            if inequalities:
                target = product / inequalities * min(predicted / (product or 1.0), 1.0) ** 3
                yield False
                solution, _ = self.kkt.solve(sides.right_side(target, True), _SOLVE_ACCURACY)
                primal, dual, _ = sides.expand(solution)
            dx, dy, primal_move, dual_move = sides.step(
                min(_TO_THE_BOUNDARY * primal, 1.0), min(_TO_THE_BOUNDARY * dual, 1.0)
            )
            # The first directions only undo the starting point.
            self.moves = (dx, dy) if step > 2 else None
            self.kkt.barrier_steps = self.inner
            yield True
            # Whichever side has further to go is held back less.
            if 0.0 < primal_move < math.inf and 0.0 < dual_move < math.inf:
                primal_weight = min(
                    max(math.sqrt(primal_weight * dual_move / primal_move), 1e-100), 1e100
                )
            regularization = max(0.2 * regularization, _LEAST_REGULARIZATION)
            # With the barrier gone and the point still unsolved, Newton's method does better.
            spent_steps += product < 1e-8 * self.eps
            if spent_steps > 5:
                return

    def _starting_point(self, cost: float) -> Generator[bool | None, None, BarrierSides | None]:
        """Least squares on all the bounds, then shifted inside them."""
        instance, low, high = self.instance, self.low, self.high
        equal = low == high
        groups = equal, (high < np.inf) & ~equal, (low > -np.inf) & ~equal
        rows = [np.flatnonzero(group) for group in groups]
        row, equalities = np.concatenate(rows), rows[0].size
        sign = np.repeat((1.0, 1.0, -1.0), [part.size for part in rows])
        bound = np.concatenate((high[rows[0]], high[rows[1]], low[rows[2]]))
        scale = np.sqrt(self.row_weight[row])
        far = np.abs(bound * scale) > _FAR
        far[:equalities] = False
        weight = np.where(far, 0.0, cost * scale**2)
        weight[:equalities] *= 1e4

        def by_row(by_side: Array) -> Array:
            return np.bincount(row, by_side, low.size).astype(float, copy=False)

        shift, softness = self.diagonals(1e-6 * cost * self.variable_weight, by_row(weight))
        if not (yield from self.factorize(shift, softness)):
            return None
        force, p = by_row(weight * bound), instance.p
        right = np.concatenate((force[p:] - self.q, force[:p] * softness))
        x = self.kkt.solve(right, _SOLVE_ACCURACY)[0][: instance.n]
        slack = sign * (bound - self.values(x)[row])
        dual = -weight * slack
        slack[:equalities] = 0.0
        if row.size > equalities:
            inner = slice(equalities, None)
            s, z = _inside(
                slack[inner] * scale[inner], dual[inner] / (cost * scale[inner]), ~far[inner]
            )
            slack[inner], dual[inner] = s / scale[inner], z * cost * scale[inner]
        sides = BarrierSides(
            instance, row.astype(np.int32), sign, bound, equalities, self.row_weight
        )
        sides.place(x, slack, dual)
        return sides


def _inside(slack: Array, dual: Array, near: np.ndarray) -> tuple[Array, Array]:
    """Mehrotra's shifts, which make both positive and their products alike."""
    slack = slack + (max(-1.5 * slack.min(), 0.0) + 1e-4)
    dual = dual + (max(-1.5 * dual.min(), 0.0) + 1e-4)
    if not near.any():
        return slack, 1.0 / slack
    product = slack[near] @ dual[near]
    slack, dual = slack + 0.5 * product / dual[near].sum(), dual + 0.5 * product / slack[near].sum()
    return slack, np.where(near, dual, product / near.sum() / slack)
