"""Simple sets U for `ConvexProblem`: closed, convex and cheap to project on."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ._hot_loops.problem.inputs import INFINITE_BOUND
from ._problem import inputs as _inputs
from ._problem import options as _options
from ._problem.types import Array

__all__ = ["Ball", "Box", "SimpleSet", "Simplex"]


class SimpleSet:
    """Subclasses define `project`. The other methods are optional."""

    # The number of variables, if the set fixes it.
    size: int | None = None

    def project(self, x: Array) -> Array:
        """Return the point of the set that is nearest in the 2-norm.

        Args:
            x: Any point.
        """
        raise NotImplementedError

    def support(self, direction: Array) -> float:
        """Return at least the largest `direction @ x` in the set, for proofs of infeasibility.

        Args:
            direction: Any vector.
        """
        return math.inf

    def diameter(self, n: int) -> float:
        """Return at least the largest distance within the set, for certificates.

        Args:
            n: The number of variables.
        """
        return math.inf


def _size(*arrays: Array) -> int | None:
    return max((array.size for array in arrays if array.ndim), default=None)


class Box(SimpleSet):
    """lb <= x <= ub.

    Args:
        lb, ub: A scalar bounds every variable, and infinity is open. Default None, which is open.
    """

    def __init__(self, lb: ArrayLike | None = None, ub: ArrayLike | None = None) -> None:
        low = _inputs.as_floats(-np.inf if lb is None else lb, "lb")
        high = _inputs.as_floats(np.inf if ub is None else ub, "ub")
        self.size = _size(low, high)
        if self.size is not None:
            low = _inputs.as_vector(low, self.size, "lb", "variable")
            high = _inputs.as_vector(high, self.size, "ub", "variable")
        _inputs.require_ordered(low, high, "lb", "ub")
        self.lb = np.where(low > -INFINITE_BOUND, low, -np.inf)
        self.ub = np.where(high < INFINITE_BOUND, high, np.inf)

    def project(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lb), self.ub)

    def support(self, direction: Array) -> float:
        corner = np.where(direction > 0.0, self.ub, np.where(direction < 0.0, self.lb, 0.0))
        return float(direction @ corner)

    def diameter(self, n: int) -> float:
        return float(np.linalg.norm(np.broadcast_to(self.ub - self.lb, n)))

    def __repr__(self) -> str:
        lb, ub = (np.array2string(side, threshold=4, edgeitems=2) for side in (self.lb, self.ub))
        return f"Box({lb}, {ub})"


class Ball(SimpleSet):
    """norm(x - center) <= radius, in the 2-norm.

    Args:
        radius: Default 1.0.
        center: A vector, or one number for every variable. Default 0.0.
    """

    def __init__(self, radius: float = 1.0, center: ArrayLike = 0.0) -> None:
        self.radius = _options.number(radius, "radius", least=0.0)
        point = _inputs.as_floats(center, "center")
        _inputs.require_finite(point, "center")
        self.size = _size(point)
        if self.size is not None:
            point = _inputs.as_vector(point, self.size, "center", "variable")
        self.center = point.copy()

    def project(self, x: Array) -> Array:
        offset = x - self.center
        distance = math.sqrt(offset @ offset)
        return x if distance <= self.radius else self.center + self.radius / distance * offset

    def support(self, direction: Array) -> float:
        return float((direction * self.center).sum() + self.radius * np.linalg.norm(direction))

    def diameter(self, n: int) -> float:
        return 2 * self.radius

    def __repr__(self) -> str:
        center = np.array2string(self.center, threshold=4, edgeitems=2)
        return f"Ball({self.radius:g}, {center})"


class Simplex(SimpleSet):
    """x >= 0 and sum(x) = total.

    Args:
        total: A positive number. Default 1.0.
    """

    def __init__(self, total: float = 1.0) -> None:
        self.total = _options.positive(total, "total")

    def project(self, x: Array) -> Array:
        # The shift changes nothing, but keeps a far point's size out of the sums.
        shifted = x - x.max()
        levels = (np.cumsum(np.sort(shifted)[::-1]) - self.total) / np.arange(1, x.size + 1)
        return np.maximum(shifted - levels.max(), 0.0)

    def support(self, direction: Array) -> float:
        return self.total * float(direction.max())

    def diameter(self, n: int) -> float:
        return math.sqrt(2) * self.total

    def __repr__(self) -> str:
        return f"Simplex({self.total:g})"
