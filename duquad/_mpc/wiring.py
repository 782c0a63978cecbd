"""What a step in C does round its solve, as matrices: the filter, the delay and the fallback."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._problem.matrices import dense
from .._problem.types import Array
from .._schemes.embedded.parametric import Family
from .plant.staged import acting_inputs, first_stage


def matrix_of(affine: Callable[..., Array], *sizes: int) -> Array:
    """Of an affine function of vectors of these sizes, with a last column for the constant."""
    ends = np.cumsum(sizes)
    units = np.eye(ends[-1] + 1, ends[-1])
    *columns, constant = (affine(*np.split(unit, ends[:-1])) for unit in units)
    return np.c_[np.reshape(columns - constant if columns else [], (-1, constant.size)).T, constant]


class Wiring:
    """The C is told `rows` rows of forecasts, of which the last stays. With none, it keeps the
    controller's own."""

    def __init__(self, controller: Any, rows: int) -> None:
        self.plant, self.filter = controller._model, controller._filter
        self.falls_back, self._forecasts = controller._fallback is not None, controller._forecasts()
        plant = self.plant
        # How many numbers there are of the forecasts that come before the stages, and so on.
        self.told = min(rows, max(plant.least_delay, 1)) * plant.disturbances
        self.present = min(self.told, plant.disturbances)
        self.history = (plant.longest_delay + 1) * plant.m
        self.estimated = plant.n + (plant.outputs if self.filter else 0)

    def forecasts(self, told: Array) -> Array:
        """For the steps of the least delay, or else for the present one."""
        steps = max(self.plant.least_delay, 1)
        if not told.size:
            return self._forecasts[:steps]
        return np.broadcast_to(
            told.reshape(-1, self.plant.disturbances), (steps, self.plant.disturbances)
        )

    def acted(self, history: Array) -> Array:
        return acting_inputs(self.plant, history.reshape(-1, self.plant.m))

    def filtered(
        self, estimate: Array | None, acted: Array, forecast: Array, output: Array
    ) -> Array:
        """Without an `estimate`, the plant is taken to be at rest."""
        if self.plant.D is not None:
            output = output - self.plant.D[0] @ acted
        if estimate is None:
            return self.filter.first(output, acted, self.forecasts(forecast)[0], None)
        return self.filter.following(estimate, acted, self.forecasts(forecast)[0], output)

    def expected(self, estimate: Array, acted: Array, forecast: Array) -> Array:
        """The measurement that would not correct the prediction."""
        output = self.filter.C @ self.filter.predicted(estimate, acted, self.forecasts(forecast)[0])
        return output if self.plant.D is None else output + self.plant.D[0] @ acted

    def start(self, estimate: Array, history: Array, told: Array) -> Array:
        """The stages' first state with its queues, from the state or the filter's estimate."""
        plant, (state, offsets) = self.plant, np.split(estimate, [self.plant.n])
        push = self.filter.on_state @ offsets if self.filter else 0.0
        found = first_stage(plant, state, history.reshape(-1, plant.m), self.forecasts(told), push)
        return found[: found.size - plant.fed_through.size]

    def tables(self) -> dict[str, Array]:
        """By their names in controller.c.in."""
        plant, tables = self.plant, {}
        if self.filter:
            sizes = self.estimated, plant.m, self.present
            tables["FILTER"] = matrix_of(self.filtered, *sizes, plant.outputs)
            at_rest = matrix_of(
                lambda _, *known: self.filtered(None, *known), *sizes, plant.outputs
            )
            tables |= {"FILTER_AT_REST": at_rest, "EXPECTED": matrix_of(self.expected, *sizes)}
        if plant.longest_delay:
            tables["AHEAD"] = matrix_of(self.start, self.estimated, self.history, self.told)
        return tables

    def flops(self, parameters: int) -> int:
        """At most. A step that falls back has done no more before than one that solves."""
        tables = self.tables()
        tables.pop("FILTER_AT_REST", None)
        flops = sum(2 * table.size for table in tables.values())
        return flops + (self.plant.m * (2 * parameters + 4) if self.falls_back else 0)


def unlimited_input(family: Family, inputs: int) -> Array:
    """From (parameters, 1) to the first input without limits. The cost must be definite."""
    qp = family.qp
    moves: Any = np.linalg.solve(dense(qp.Q), -family.vectors[: qp.n])
    if family.lifted:
        moves = (qp.G @ moves + family.vectors[qp.n :])[-family.lifted :]
    return moves[:inputs]
