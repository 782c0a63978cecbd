"""A linear plant under a controller, and what one step can do to a linear function of its state."""

from dataclasses import dataclass

import numpy as np

from ..._problem.types import Array
from ..active_set.law import Law
from ..active_set.loop import CertifiedLoop
from ..regions.pieces import Pieces, unit_rows


@dataclass(frozen=True, eq=False)
class Dynamics:
    """With v = (state, signals, 1), the QP's parameters are `reads @ v`, and the next state is
    `moves @ v + inputs @ u + pushes @ w`, give or take `noise`. The signals, such as a reference,
    and the pushes w are anywhere within ±1, anew at each step.
    """

    reads: Array
    moves: Array
    inputs: Array
    pushes: Array
    noise: Array
    # The C keeps u within these, whatever else it does.
    least: Array
    most: Array

    @property
    def size(self) -> int:
        return len(self.moves)

    @property
    def signals(self) -> int:
        return self.moves.shape[1] - self.size - 1

    def parameters(self, states: Array, signals: Array) -> Array:
        return np.hstack((states, signals)) @ self.reads[:, :-1].T + self.reads[:, -1]

    def following(self, states: Array, signals: Array, inputs: Array) -> Array:
        """Without a push."""
        moved = np.hstack((states, signals)) @ self.moves[:, :-1].T + self.moves[:, -1]
        return moved + inputs @ self.inputs.T

    def pulled_back(self, rows: Array) -> Array:
        """Rows on the parameters, as rows on v."""
        found = rows[:, :-1] @ self.reads
        found[:, -1] += rows[:, -1]
        return found

    def for_all_signals(self, rows: Array) -> Array:
        """Rows on the state that hold where these on v do, whatever the signals."""
        worst = rows[:, -1] + np.abs(rows[:, self.size : -1]).sum(axis=1)
        return np.c_[rows[:, : self.size], worst]

    def scaled(self, low: Array, high: Array) -> "Dynamics":
        """In states for which that box is ±1."""
        centre, radii, size = (low + high) / 2, (high - low) / 2, self.size
        placing = np.eye(self.moves.shape[1])
        placing[:size, :size], placing[:size, -1] = np.diag(radii), centre
        moves = self.moves @ placing
        moves[:, -1] -= centre
        # Far from the origin, this change of coordinates rounds too.
        rounding = 4 * np.finfo(float).eps * np.abs(self.moves) @ np.abs(placing).sum(axis=1)
        moves, inputs, pushes = (
            each / radii[:, None] for each in (moves, self.inputs, self.pushes)
        )
        noise = (self.noise + rounding) / radii
        return Dynamics(self.reads @ placing, moves, inputs, pushes, noise, self.least, self.most)


class Steps:
    """The loop under the certified C, piece by piece, for states within ±1."""

    def __init__(self, dynamics: Dynamics, loop: CertifiedLoop, law: Law) -> None:
        self.dynamics, width = dynamics, dynamics.moves.shape[1]
        # From v to the law's (point, 1).
        radii = np.abs(loop.placing[:-1, :-1]).sum(axis=0)
        moved = dynamics.reads - np.outer(loop.placing[:-1, -1], np.eye(width)[-1])
        point = (loop.placing[:-1, :-1] / np.where(radii > 0.0, radii, 1.0) ** 2).T @ moved
        to_point, count = np.r_[point, np.eye(width)[-1:]], len(law.values)
        whole = np.tile([[-1.0], [1.0]], (count, 1, width - 1))
        pieces = Pieces.of(whole, [law.pieces.rows_of(i) @ to_point for i in range(count)])
        axes = np.eye(width - 1, width)
        ends = pieces.most(np.r_[-axes, axes])[0].reshape(count, 2, -1) * [[-1.0], [1.0]]
        kept = np.flatnonzero((ends[:, 0] <= ends[:, 1]).all(axis=1))
        self._pieces = pieces._replace(boxes=ends).pick(kept)
        self._inputs, self.errors = (law.values @ to_point)[kept], (law.errors + law.clipped)[kept]

    def on_v(self, rows: Array) -> Array:
        """Rows on the state, as unit rows on v."""
        signals = np.zeros((len(rows), self.dynamics.signals))
        return unit_rows(np.c_[rows[:, :-1], signals, rows[:, -1]])

    def after(self, row: Array) -> Array:
        """For each piece, the most that a row on the state can be after a step, as a row on v.
        There are none if the limits of the input are enough to keep it."""
        dynamics, normal = self.dynamics, row[:-1]
        free, by_input = normal @ dynamics.moves, normal @ dynamics.inputs
        free[-1] += (
            row[-1] + np.abs(normal @ dynamics.pushes).sum() + np.abs(normal) @ dynamics.noise
        )
        used = by_input != 0.0
        limited = by_input[used] @ np.where(by_input > 0.0, dynamics.most, dynamics.least)[used]
        if np.abs(free[:-1]).sum() + free[-1] + limited <= 0.0:
            return np.empty((0, free.size))
        found = free + by_input @ self._inputs
        found[:, -1] += self.errors @ np.abs(by_input)
        return found

    def rows_of(self, piece: int) -> Array:
        return self._pieces.rows_of(piece)

    def excess(self, rows: Array, chosen: np.ndarray, common: Array) -> tuple[Array, Array]:
        """Proven bounds of the `chosen` pieces' rows of `after` where the `common` rows on v hold,
        and the points at which they are largest."""
        bounds, points = self._pieces.pick(chosen).most(rows[chosen, None], common, 0.0)
        return bounds[:, 0], points[:, 0]
