"""ALM and FALM with semismooth Newton steps as the inner solver."""

import math
from collections.abc import Generator

import numpy as np

from . import _kernels
from ._factored import FactoredScheme
from ._kernels import Instance
from ._options import Options
from ._saddle import Saddle
from ._types import Array

T = dict(rho0=1e2, mu0=1e-4, up=10.0, rhomax=1e8, mumin=1e-10, acc=0.1, fast=0.02, warm=1e4)


class AugmentedNewton(FactoredScheme):
    """Gives up after `patience` Newton steps, or sooner if they are being cut short."""

    def __init__(
        self, instance: Instance, options: Options, saddle: Saddle, method: str, patience: float
    ) -> None:
        super().__init__(instance, options, saddle)
        self.name = method + "/newton"
        self._accelerated = method == "falm"
        self._patience = patience

    def iterations(self, warm: bool) -> Generator[bool | None, None, None]:
        instance, fixed = self.instance, self.options.rho
        x, multipliers = instance.x.copy(), instance.multipliers.copy()
        ahead, momentum = multipliers, 1.0
        cost = self.cost_size()
        rho, mu, violation = T["warm"] if warm else T["rho0"], T["mu0"], math.inf
        self._factored: tuple[Array, Array] | None = None
        while self.inner < self._patience:
            penalty = rho * cost * self.row_weight
            if fixed is not None:
                penalty[: instance.p] = fixed
            proximal = mu * cost * self.variable_weight
            centre, last = x, multipliers
            x, multipliers, reached = yield from self._minimize(x, ahead, penalty, proximal)
            if x is None:
                return
            change = multipliers - ahead
            self.moves = x - centre, change
            self.publish(x, multipliers)
            yield True
            before, violation = violation, np.abs(change / penalty * self.row_weight**0.5).max()
            following = 0.5 + math.sqrt(0.25 + momentum**2)
            beta, momentum = (momentum - 1.0) / following, following
            if (change / penalty) @ (multipliers - last) < 0.0:
                beta, momentum = 0.0, 1.0
            if reached:
                mu = max(mu / T["up"], T["mumin"])
                if (violation > T["fast"] * before or before == math.inf) and rho < T["rhomax"]:
                    rho *= T["up"]
                    if fixed is None:
                        beta, momentum = 0.0, 1.0
            ahead = multipliers + beta * (multipliers - last) if self._accelerated else multipliers
            self._idle = 0

    def _minimize(self, x, ahead, penalty, proximal):
        instance, p = self.instance, self.instance.p
        centre = x
        values = self.values(x)
        # The multipliers' steps against each bound; they are updated, not recomputed, because a
        # large penalty magnifies the rounding in the values.
        above = ahead + penalty * (values - self.high)
        below = ahead + penalty * (values - self.low)
        smooth = instance.Q.multiply(x) + self.q
        exact = False
        for step in range(self.options.max_inner + 1):
            multipliers = np.maximum(above, 0.0) + np.minimum(below, 0.0)
            if exact:
                return x, multipliers, True
            gradient = smooth + self.pull(multipliers)
            if step:
                outer_step = ((multipliers - ahead) ** 2 / penalty).sum()
                outer_step += proximal @ (x - centre) ** 2
                if (gradient * gradient / proximal).sum() <= T["acc"] ** 2 * outer_step:
                    return x, multipliers, True
            if step == self.options.max_inner or self.inner >= self._patience:
                break
            stiffness = penalty * ((multipliers != 0.0) | (above == below))
            if not (yield from self.factorize(proximal, stiffness)):
                return None, None, False
            dx, dy, error = self.saddle.solve(-gradient, np.zeros(p), 1e-10)
            slope = gradient @ dx
            if not error < 1.0:
                return None, None, False
            if not slope < 0.0:
                return x, multipliers, True
            change = self.values(dx)
            # On the active rows the solve gives the change without cancellation.
            np.copyto(change[:p], dy * self.softness, where=stiffness[:p] > 0.0)
            bend = instance.Q.multiply(dx) + proximal * dx
            length, switched = _kernels.exact_line_search(
                above, below, change, penalty, slope, dx @ bend
            )
            x, smooth = x + length * dx, smooth + length * bend
            change *= length * penalty
            above, below = above + change, below + change
            exact = not switched
            yield None
        return x, multipliers, False
