"""ALM and FALM with the accelerated projected gradient as the inner solver.

An outer iteration is a proximal step of length `reach` on the saddle point, in a norm that
weighs x against y by `balance`: the penalty is balance * reach, the proximal weight
balance / reach.
"""

import math
from collections.abc import Iterator

import numpy as np

from . import _convexity, _kernels, _scaling
from ._kernels import Instance
from ._options import Options
from ._products import ProductScheme, pass_work
from ._saddle import Saddle
from ._scheme import Unsuitable
from ._types import Array, Measures

# A factorization that costs no more than these passes over the data, and this, is used at once.
_CHEAP_FACTOR_PASSES = 60
_CHEAP_FACTOR_WORK = 500_000
T = dict(acc=0.3, reach0=3.0, up=1.5, stall=0.7, maxreach=1000.0, keep=0, ruiz=8, cost=1, smooth=0.5, down=1.0, fast=0.2, epoch=0.36, suff=0.2, l2=1, bal=0.0, cap=1.0)


class AugmentedProducts(ProductScheme):
    def __init__(self, instance: Instance, options: Options, method: str, rival: Saddle | None) -> None:
        super().__init__(instance, options, rival)
        self.name = method + "/products"
        self._accelerated = method == "falm"

    def prepare(self) -> Iterator[None]:
        instance = self.instance
        cheap = _CHEAP_FACTOR_PASSES * pass_work(instance) + _CHEAP_FACTOR_WORK
        if self.rival is not None and (yield from self.rival.costs_at_most(cheap)):
            raise Unsuitable("a factorization is cheap")
        yield from _convexity.require_convex(instance.Q)
        yield from super().prepare()
        folded = self.folded
        rows, variables = yield from _scaling.equilibrate(instance, folded.kept, T["ruiz"], T["cost"])
        row_weight = rows**2
        if T["l2"]:
            norms = _kernels.weighted_squares(instance.G, rows, variables**2)[0]
            row_weight = folded.kept / _scaling.ones_for_zeros(norms)
        self._variable_weight = variables**-2
        if self.options.rho is not None:
            row_weight = folded.kept
        self._row_weight = row_weight
        self._row_norm = folded.kept / _scaling.ones_for_zeros(row_weight)
        yield
        self._curvature = np.maximum(instance.Q.array.diagonal(), 0.0)
        self._row_curvature = _kernels.weighted_squares(instance.G, row_weight, variables)[1]
        self._kernel = _kernels.AugmentedDescent(
            instance, self.transposed, row_weight, self._variable_weight
        )
        self._balance = 0.0

    def begin(self, warm: bool) -> None:
        if not (warm and self._balance):
            self._balance = self._first_balance()
        self._reach = T["reach0"]
        self._kernel.start(self.folded.lb, self.folded.ub)
        self._set_weights()
        self._momentum, self._steps_inside = 1.0, 0
        self._residual = self._epoch_residual = math.inf
        self._epoch_start, self._epoch_point = 0, self.instance.point()[:2]

    def _first_balance(self) -> float:
        instance, p = self.instance, self.instance.p
        cost = _norm(instance.q, 1.0 / self._variable_weight)
        ends = np.abs([instance.low[:p], instance.high[:p]])
        bounds = _norm(np.where(ends < np.inf, ends, 0.0).max(axis=0), self._row_weight)
        return cost / bounds if cost > 1e-10 and bounds > 1e-10 else 1.0

    def _set_weights(self) -> None:
        if self.options.rho is not None:
            self._reach = max(self.options.rho / self._balance, 1.0)
            self._balance = self.options.rho / self._reach
        self._kernel.set_weights(
            self._balance * self._reach, self._balance / self._reach,
            self._curvature, self._row_curvature,
        )  # fmt: skip

    def iterate(self, limit: int) -> int:
        cap = min(self.options.max_inner, 100 + int(T["cap"] * self.inner))
        left = max(cap - self._steps_inside, 1)
        steps, reached, primal_move, dual_move = self._kernel.minimize(
            min(self.block, left), T["acc"]
        )
        self.inner += steps
        self._steps_inside += steps
        if not reached and steps < left:
            return 0
        self._steps_inside = 0
        following = 0.5 + math.sqrt(0.25 + self._momentum**2)
        beta = (self._momentum - 1.0) / following if self._accelerated else 0.0
        progress = self._kernel.step_multipliers(beta, T["keep"] or not reached)
        self._momentum = following if progress >= 0.0 else 1.0
        self._adapt(reached, primal_move, dual_move)
        return 1

    def _adapt(self, reached: bool, primal_move: float, dual_move: float) -> None:
        balance, reach = self._balance, self._reach
        residual = math.sqrt(balance * primal_move**2 + dual_move**2 / balance) / reach
        if not reached:
            self._reach = max(reach / T["up"], 1.0)
        elif residual > T["stall"] * self._residual:
            self._reach = min(T["up"] * reach, T["maxreach"])
        elif residual < T["fast"] * self._residual:
            self._reach = max(reach / T["down"], 1.0)
        self._residual = residual
        if (
            residual < T["suff"] * self._epoch_residual
            or self.inner - self._epoch_start >= T["epoch"] * self.inner
        ):
            x, y, _ = self.instance.point()
            moved_x = _norm(x - self._epoch_point[0], self._variable_weight)
            moved_y = _norm(y - self._epoch_point[1], self._row_norm)
            if 0.0 < moved_x < math.inf and 0.0 < moved_y < math.inf:
                self._balance *= min(max(moved_y / moved_x / balance, 1e-4), 1e4) ** T["smooth"]
            self._epoch_start, self._epoch_point = self.inner, (x, y)
            self._residual = self._epoch_residual = (
                math.sqrt(self._balance * primal_move**2 + (dual_move * self._balance / balance) ** 2 / self._balance) / reach
            )
        if (self._balance, self._reach) != (balance, reach):
            self._set_weights()


def _norm(vector: Array, weight: Array) -> float:
    return math.sqrt((vector * vector) @ weight)
