"""The proximal method of multipliers with its kinks smoothed by a barrier.

Semismooth Newton steps cross the bounds a few at a time, which takes hundreds of factorizations on
a cold, nearly linear problem. Here every bound gets a positive slack, and one Newton step, with
Mehrotra's predictor and corrector, is taken for each value of the barrier's weight.
"""

from collections.abc import Generator

import numpy as np

from ._factored import FactoredScheme
from ._kernels import Instance, longest_step
from ._options import Options
from ._saddle import Saddle
from ._types import Array

T = dict(reg0=1e-6, floor=1e-12, dfloor=1e-12, acc=1e-10, tau=0.995, cost=1, its=200, same=0, far=1e9, dreg0=1e-6, gond=0, bad=1e-3, show=0)


class Barrier(FactoredScheme):
    """Each finite bound is a side: sign * (value - bound) + slack = 0, with a multiplier `dual`.

    The equalities come first among the sides; their slack is zero and their multiplier free.
    """

    def __init__(self, instance: Instance, options: Options, saddle: Saddle, method: str) -> None:
        super().__init__(instance, options, saddle)
        self.name = method + "/barrier"

    def start(self, warm: bool) -> None:
        super().start(False)

    def _list_sides(self) -> None:
        low, high = self.low, self.high
        equal = low == high
        groups = equal, (high < np.inf) & ~equal, (low > -np.inf) & ~equal
        rows = [np.flatnonzero(group) for group in groups]
        self._equalities = rows[0].size
        self._row = np.concatenate(rows)
        self._sign = np.repeat((1.0, 1.0, -1.0), [part.size for part in rows])
        self._bound = np.concatenate((high[rows[0]], high[rows[1]], low[rows[2]]))

    def _by_row(self, by_side: Array) -> Array:
        return np.bincount(self._row, by_side, self.low.size).astype(float, copy=False)

    def _factorize(self, proximal: Array, weight: Array) -> Generator[None, None, bool]:
        self._weight = weight
        return (yield from self.factorize(proximal, self._by_row(weight)))

    def _direction(self, stationarity: Array, excess: Array) -> tuple[Array, Array, float]:
        """dx and the change of `dual`, which is weight * (sign * A dx + excess)."""
        p, sign, weight = self.instance.p, self._sign, self._weight
        force = self._by_row(sign * weight * excess)
        dx, dy, error = self.saddle.solve(
            -stationarity - force[p:], -force[:p] * self.softness, T["acc"]
        )
        change = np.concatenate(((dy - force[:p]) * self.softness, dx))
        return dx, weight * (sign * change[self._row] + excess), error

    def iterations(self, warm: bool) -> Generator[bool | None, None, None]:
        self._list_sides()
        instance, row, sign, bound = self.instance, self._row, self._sign, self._bound
        ne = self._equalities
        count = max(row.size - ne, 1)
        cost = self.cost_size() if T["cost"] else 1.0
        scale = np.sqrt(self.row_weight[row])
        unit_weight, unit_proximal = cost * scale**2, cost * self.variable_weight
        primal_reg, dual_reg = T["reg0"], T["dreg0"]
        floor, dual_floor = T["floor"], T["dfloor"]

        # The start: least squares on all the bounds, then shifted inside them.
        weight = unit_weight.copy()
        weight[:ne] /= 1e-4
        far = np.abs(bound * scale) > T["far"]
        far[:ne] = False
        weight[far] *= 1e-30
        if not (yield from self._factorize(1e-6 * unit_proximal, weight)):
            return
        x, dual, _ = self._direction(self.q, -sign * bound)
        slack = (-sign * (self.values(x)[row] - bound))[ne:]
        if slack.size:
            near = ~far[ne:]
            s, z = slack * scale[ne:], dual[ne:] / (cost * scale[ne:])
            s += max(-1.5 * s.min(), 0.0) + 1e-4
            z += max(-1.5 * z.min(), 0.0) + 1e-4
            product = s[near] @ z[near] if near.any() else 1.0
            s, z = s + 0.5 * product / max(z[near].sum(), 1e-4), z + 0.5 * product / max(s[near].sum(), 1e-4)
            z = np.where(near, z, product / count / s)
            slack, dual[ne:] = s / scale[ne:], z * cost * scale[ne:]
        multipliers = self._by_row(sign * dual)

        for _ in range(T["its"]):
            pressure = dual[ne:]
            stationarity = instance.Q.multiply(x) + self.q + self.pull(multipliers)
            residual = sign * (self.values(x)[row] - bound)
            mu = slack @ pressure / count
            give = slack / pressure
            for _ in range(8):
                softness = dual_reg / unit_weight
                softness[ne:] += give
                if (yield from self._factorize(primal_reg * unit_proximal, 1.0 / softness)):
                    dx, change, error = self._direction(stationarity, residual)
                    if error < T["bad"]:
                        break
                primal_reg, dual_reg = 100 * primal_reg, 100 * dual_reg
                floor, dual_floor = min(10 * floor, primal_reg), min(10 * dual_floor, dual_reg)
            else:
                return
            primal_step = dual_step = 1.0
            if slack.size:
                slack_change = -slack - give * change[ne:]
                primal_step = min(longest_step(slack, slack_change), 1.0)
                dual_step = min(longest_step(pressure, change[ne:]), 1.0)
                predicted = (slack + primal_step * slack_change) @ (pressure + dual_step * change[ne:])
                target = mu * min(max(predicted / count / mu, 0.0), 1.0) ** 3
                correction = (target - slack_change * change[ne:]) / pressure
                residual[ne:] += correction
                dx, change, error = self._direction(stationarity, residual)
                slack_change = correction - slack - give * change[ne:]
                primal_step = min(T["tau"] * longest_step(slack, slack_change), 1.0)
                dual_step = min(T["tau"] * longest_step(pressure, change[ne:]), 1.0)
                if T["same"]:
                    primal_step = dual_step = min(primal_step, dual_step)
                slack = slack + primal_step * slack_change
            x, dual = x + primal_step * dx, dual + dual_step * change
            last, multipliers = multipliers, self._by_row(sign * dual)
            self.moves = dx, multipliers - last
            self.publish(x, multipliers)
            if T["show"]:
                print(f"   mu {mu:.1e} steps {primal_step:.2f} {dual_step:.2f} reg {primal_reg:.0e} {dual_reg:.0e} err {error:.0e}")
            yield True
            primal_reg, dual_reg = max(0.2 * primal_reg, floor), max(0.2 * dual_reg, dual_floor)
