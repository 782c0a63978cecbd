"""A polytope that holds a cloud of states, and that the loop provably never leaves.

It starts as a box. A facet is proven if, on every piece of the controller's law, a linear program
shows that no step from the polytope crosses it. Where one may, the state from which it does is cut
off, and the new facet must be proven in turn. For a linear loop that is the method of Gilbert and
Tan. A state that cannot be cut off, as it lies in the cloud's hull, shows that the cloud is too
small: its trajectory joins the cloud, and the facets that are then too near it go.
"""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._problem.types import Array
from ..active_set.effort import Work
from ..regions.pieces import most_within, unit_rows
from .cloud import Cloud, Controller, nearest_pair
from .dynamics import Steps

_MOST_FACETS, _MOST_CUTS = 4000, 40_000
# A cut goes this part of the way from the states that it cuts off to the cloud.
_DEPTH = 0.02
# A facet's own preimage serves as the cut if it keeps this part of its distance from the cloud.
_PREIMAGE_ROOM = 0.5
# A state is in the cloud's hull if it is nearer than this, in the box ±1.
_TOUCHING = 1e-5
# A facet goes when the cloud has grown through all but this part of its distance.
_CROWDED = 0.25
# After it has left through a facet, a trajectory is followed for so many steps.
_AFTERMATH = 50


class Undecided(RuntimeError):
    pass


class Outgrown(Exception):
    """The cloud has come too near the first facets, or has grown too often."""


@dataclass(eq=False)
class _Facet:
    row: Array
    # Its distance from the cloud when it was made.
    room: float
    # The facet that it is to protect; None for the first ones.
    parent: "_Facet | None"


class Proof:
    """States are those of `steps`, and `first` are rows on them that the polytope must keep."""

    def __init__(
        self, steps: Steps, controller: Controller, cloud: Cloud, first: Array, work: Work
    ) -> None:
        self._steps, self._controller, self._cloud, self._work = steps, controller, cloud, work
        self._shape = cloud.shape()
        self._first = [self._facet(row, None) for row in unit_rows(first)]
        self._facets, self._cuts = list(self._first), 0
        self._waiting = deque(self._facets)
        self._rows = steps.on_v(unit_rows(first))

    def _facet(self, row: Array, parent: _Facet | None) -> _Facet:
        return _Facet(row, -float(self._cloud.most(row)), parent)

    def run(self, overshoot: float, growths: int) -> Array:
        """The polytope's rows. Those of the box ±1 must be among the first.

        The cloud may grow so many times, each time by that part more than it must.
        """
        self._overshoot, self._growths, self._is_whole = overshoot, growths, True
        while True:
            while self._waiting:
                self._secure(self._waiting.popleft())
            if self._is_whole:
                return np.array([facet.row for facet in self._facets])
            # A proof may have rested on a facet that has gone.
            self._is_whole, self._waiting = True, deque(self._facets)

    def _keep(self, facets: list[_Facet]) -> None:
        self._facets = facets
        self._rows = self._steps.on_v(np.array([facet.row for facet in facets]))

    def _secure(self, facet: _Facet) -> None:
        if facet not in self._facets:
            return
        self._work.attend(f"{len(self._facets):,} facets, {len(self._waiting):,} to prove")
        place = self._facets.index(facet)
        others = np.delete(self._rows, place, axis=0)
        if facet.parent and most_within(others, self._rows[place : place + 1], 0.0)[0][0] <= 0.0:
            del self._facets[place]
            self._rows = others
            return
        after = self._steps.after(facet.row)
        pieces = np.arange(len(after))
        while pieces.size:
            bounds, points = self._steps.excess(after, pieces, self._rows)
            worst, is_open = int(bounds.argmax()), ~(bounds <= 0.0)
            if not is_open.any():
                return
            if not self._cut_off(points[worst], pieces[worst], after[pieces[worst]], facet):
                if facet in self._facets:
                    self._waiting.append(facet)
                return
            pieces = pieces[is_open]

    def _cut_off(self, point: Array, piece: int, crossing: Array, facet: _Facet) -> bool:
        """`crossing` is the row on v that is positive at `point` of that piece. False if the cloud
        has grown instead."""
        self._cuts += 1
        if self._cuts > _MOST_CUTS or len(self._facets) > _MOST_FACETS:
            raise Undecided(f"a polytope of {len(self._facets):,} facets is still left by the loop")
        size, cloud = self._steps.dynamics.size, self._cloud
        at_signals = crossing[size:] @ np.append(point[size:], 1.0)
        (row,) = unit_rows(np.append(crossing[:size], at_signals)[None])
        is_near = -cloud.most(row) < _PREIMAGE_ROOM * facet.room
        # With other signals, the same piece may cross from other states.
        if is_near or crossing[size:-1].any():
            crossers = np.r_[self._rows, self._steps.rows_of(piece), -unit_rows(crossing[None])]
            between, nearest, signals = self._between(crossers, point)
            if not -cloud.most(between) > _TOUCHING or self._crosses(nearest, signals, facet):
                self._grow(nearest, signals, facet)
                return False
            if is_near or cloud.most(between) < cloud.most(row):
                row = between
        row[-1] -= _DEPTH * cloud.most(row)
        self._facets.append(self._facet(row, facet))
        self._waiting.append(self._facets[-1])
        self._rows = np.r_[self._rows, self._steps.on_v(row[None])]
        return True

    def _between(self, crossers: Array, point: Array) -> tuple[Array, Array, Array]:
        """The row that cuts off all of a polytope on v and is furthest from the cloud; the state of
        the cloud's hull that is nearest to it; and the signals there. `point` is in it."""
        size, shape = self._steps.dynamics.size, self._shape

        def lowest(direction: Array) -> tuple[Any, Array]:
            function = np.zeros((1, point.size + 1))
            function[0, :size] = -direction
            (bound,), (found,) = most_within(crossers, function)
            return (-bound, found) if bound > -np.inf else (direction @ point[:size], point)

        def rounded(found: Array) -> Array:
            return np.concatenate((shape @ found[:size], found[size:]))

        near, far = nearest_pair(
            self._cloud.points @ shape.T,
            lambda gap: rounded(lowest(gap @ shape)[1]),
            rounded(point),
        )
        normal = (far[:size] - near) @ shape
        normal /= np.abs(normal).sum() or 1.0
        nearest = np.linalg.solve(shape, near).astype(float)
        return np.append(normal, -lowest(normal)[0]), nearest, far[size:]

    def _step(self, state: Array, signals: Array, towards: Array) -> Array:
        """As far as the pushes and the C's errors can take it in that direction."""
        dynamics = self._steps.dynamics
        inputs = self._controller(dynamics.parameters(state[None], signals[None]))
        if np.isnan(inputs).any():
            raise Outgrown
        inputs += self._steps.errors.max(axis=0) * np.sign(towards @ dynamics.inputs)
        state = dynamics.following(
            state[None], signals[None], inputs.clip(dynamics.least, dynamics.most)
        )[0]
        return (
            state
            + dynamics.pushes @ np.sign(towards @ dynamics.pushes)
            + dynamics.noise * np.sign(towards)
        )

    def _crosses(self, state: Array, signals: Array, facet: _Facet) -> bool:
        following = self._step(state, signals, facet.row[:-1])
        return bool(facet.row @ np.append(following, 1.0) > -_CROWDED * facet.room)

    def _grow(self, state: Array, signals: Array, facet: _Facet) -> None:
        """Follow the trajectory through each facet that the last was to protect, and beyond."""
        middle = self._cloud.points.mean(axis=0)
        dynamics, visited = self._steps.dynamics, [state + self._overshoot * (state - middle)]
        link: _Facet | None = facet
        left = _AFTERMATH
        try:
            while left and np.abs(visited[-1]).max() < 2.0:
                if link is not None:
                    towards, link = link.row[:-1], link.parent
                else:
                    left -= 1
                visited.append(self._step(visited[-1], signals, towards))
        finally:
            self._cloud.add(np.array(visited[1:]).reshape(-1, dynamics.size))
        rows = np.array([each.row for each in self._facets])
        rooms = -Cloud(np.array(visited[1:])).most(rows)
        is_kept = rooms > _CROWDED * np.array([each.room for each in self._facets])
        is_kept[self._facets.index(facet)] = False
        self._growths -= 1
        if self._growths < 0 or any(
            not kept and each.parent is None
            for each, kept in zip(self._facets, is_kept, strict=True)
        ):
            raise Outgrown
        self._keep([each for each, kept in zip(self._facets, is_kept, strict=True) if kept])
        self._is_whole = False
