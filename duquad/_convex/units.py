"""A ConvexProblem's own units at a point, from how the Lagrangian's gradient changes nearby.

They depend on the point alone, so the way there cannot loosen the test for `solved`.
"""

import math

import numpy as np

from .._hot_loops.convex.steps import max_norm
from .._problem.types import Array
from ..sets import Box
from .functions.calls import NotFinite
from .functions.sample import Sample

# A probe moves each variable by this part of itself.
_SHARE = 1e-3
# A solution at the origin has no length of its own, so none is shorter than this.
_LEAST_LENGTH = 1e-9
# The objective's unit is its value, but no less than this part of its terms.
_LEAST_VALUE = 1e-3
# A variable near zero counts as having this part of the objective, or of the longest variable.
_SMALL_PART = 1e-3


class Units:
    """Of the objective, and of each entry of its gradient and of x."""

    def __init__(self, sample: Sample, y: Array, terms: Array, probes: bool) -> None:
        """`terms` are those of the Lagrangian's gradient. With no probe, the units are smaller."""
        self._sample, self._y, size = sample, y, np.abs(sample.x)
        self._longest = max(max_norm(size), _LEAST_LENGTH)
        lengths = size if self._longest > _LEAST_LENGTH else np.full(size.size, _LEAST_LENGTH)
        change, energy = self._probe(_SHARE * lengths) if probes else (np.zeros(size.size), 0.0)
        self.curvature = change / _SHARE
        whole = energy / _SHARE**2 + float(terms @ lengths)
        self.objective = min(max(abs(sample.objective), _LEAST_VALUE * whole), whole)
        self.slopes = terms + self.curvature * self._shrinking(energy / _SHARE**2, 1.0)
        own = np.fmin(self.objective / self.slopes, self._longest)
        self.lengths = np.maximum(size, _SMALL_PART * np.where(self.slopes, own, self._longest))

    def holds_at(self, x: Array) -> bool:
        return bool((np.abs(x - self._sample.x) <= _SHARE * self.lengths).all())

    def extend_to(self, wanted: Array) -> None:
        """A variable near zero shows its slopes only in a longer move, of a small energy."""
        reach = np.minimum(_SMALL_PART * self.objective / wanted, max(self._longest, 1.0))
        reach = np.where((wanted > self.slopes) & (reach > np.abs(self._sample.x)), reach, 0.0)
        if reach.any():
            change, energy = self._probe(reach)
            self.slopes = np.maximum(self.slopes, change * self._shrinking(energy, _SMALL_PART))

    def _shrinking(self, energy: float, part: float) -> float:
        """To a move whose energy is this part of the objective's unit, as on a parabola."""
        return math.sqrt(min(part * self.objective / energy, 1.0)) if energy else 1.0

    def _probe(self, lengths: Array) -> tuple[Array, float]:
        """How far each entry of the gradient changes, and the product of that with the move."""
        try:
            move, change = response(self._sample, self._y, lengths)
        except NotFinite:
            return np.zeros(lengths.size), 0.0
        return np.abs(change), abs(float(change @ move))


def response(sample: Sample, y: Array, lengths: Array) -> tuple[Array, Array]:
    """A move in U of about these lengths, and the change of the Lagrangian's gradient."""
    x, functions = sample.x, sample.rows.functions
    wave = np.sin(1.0 + np.arange(x.size) ** 2)
    move = lengths * (wave + np.copysign(1.5, wave))
    ahead = functions.project(x + move)
    if type(functions.set) is Box:
        behind = functions.project(x - move)
        ahead = np.where(np.abs(ahead - x) >= 0.5 * np.abs(behind - x), ahead, behind)
    # Halfway keeps clear of U's boundary, where a gradient may be infinite.
    near = Sample(sample.rows, functions.project(0.5 * (x + ahead)))
    return near.x - x, near.gradient - sample.gradient + near.pull(y) - sample.pull(y)
