"""The rate inequalities, and the counts that follow from them. Proofs: docs/guarantees.md.

Here k counts the outer iterations done, so it is the paper's k + 1, and y^0 = 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..._pickles import pickled

# The part of ε given to the outer method. The rest pays for inexact inner solves, whose cost
# grows only with the logarithm.
OUTER_SHARE = 0.95
# What is left of ε covers rounding.
EXACT_SHARE = 0.999


@pickled()
class Bounds(NamedTuple):
    """violation >= the 2-norm violation;  -below <= f(x) - f* <= above;  dual_gap >= f* - d(y)."""

    violation: float
    below: float
    above: float
    dual_gap: float

    @property
    def error(self) -> float:
        """The ε for which the point is ε-optimal."""
        return max(self.violation, self.below, self.above)


@pickled()
@dataclass(frozen=True)
class Rates:
    accelerated: bool
    averaged: bool
    L_d: float
    R_d: float

    def _weight_and_drift(self, k: int, delta: float) -> tuple[float, float]:
        """A and E of the key inequality."""
        if self.accelerated:
            return k * (k + 1.0) / 4, 2 * delta * (k + 2.0) / 3
        return float(k), 2 * delta

    def dual_spread(self, k: int, delta: float) -> float:
        """How far from the optimal multipliers any multipliers of k iterations can be."""
        A, E = self._weight_and_drift(k, delta)
        return math.sqrt(self.R_d * self.R_d + (A * E + 2 * delta * k) / self.L_d)

    def bounds(self, k: int, delta: float) -> Bounds:
        L, R = self.L_d, self.R_d
        A, E = self._weight_and_drift(k, delta)
        # IDGM's last multipliers, unlike their average, may have lost 2δ in every step.
        dual_gap = L * R * R / A + (E if self.accelerated else delta * (k + 1.0))
        if self.averaged:
            violation = 2 * L / A * (R + math.sqrt(R * R + A * E / L))
            return Bounds(violation, R * violation, E, dual_gap)
        violation = math.sqrt(2 * L) * (math.sqrt(dual_gap) + math.sqrt(delta))
        above = delta + (R + self.dual_spread(k, delta)) * violation
        return Bounds(violation, R * violation, above, dual_gap)

    def error(self, k: int, delta: float) -> float:
        return self.bounds(k, delta).error

    def outer_iterations(self, eps: float) -> int:
        return least_count(lambda k: self.error(k, 0.0) <= OUTER_SHARE * eps)

    def largest_delta(self, k: int, eps: float) -> float:
        """0 if no δ is small enough."""
        target = EXACT_SHARE * eps
        halvings = least_count(lambda i: self.error(k, eps * 0.5 ** (i / 64)) <= target, 200_000)
        return eps * 0.5 ** (halvings / 64)


def least_count(suffices: Callable[[int], bool], most: int = 10**100) -> int:
    """The least positive count that suffices, if every larger one does too; else `most`."""
    low, high = 0, 1
    while high < most and not suffices(high):
        low, high = high, min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def inner_iterations(delta: float, L_f: float, sigma_f: float, R_p: float) -> int:
    """Steps that reach δ from a distance R_p: a plain one, then accelerated ones."""
    after_first = (L_f - sigma_f) / 2 * R_p * R_p
    if after_first <= delta:
        return 1
    contraction = -math.log1p(-min(math.sqrt(sigma_f / L_f), 1 - 1e-15))
    return 1 + math.ceil((math.log(after_first) - math.log(delta)) / contraction)
