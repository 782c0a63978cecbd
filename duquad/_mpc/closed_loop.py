"""A controller and its plant as one linear system round the QP, for the proofs of `_certify`.

The *whole* state is the plant's, the filter's estimate and the past inputs, as they are when a
step solves. The proofs need less: the QP's parameters, and the filter's error. That is the loop's
*state*, and it does not grow with a delay.
"""

import itertools
from typing import Any

import numpy as np

from .._certify.closed_loop.dynamics import Dynamics
from .._certify.regions.domain import Domain
from .._certify.regions.pieces import most_within, unit_rows
from .._certify.regions.region import Region
from .._problem.limits import require_memory
from .._problem.types import Array
from .coverage import Coverage
from .wiring import matrix_of

_SIGNALS = "reference", "forecast"
# Within a delay the reach is attained, so it is rounded outwards by this part.
_REACH_ROUNDING = 1e-12
# A filter's errors are summed until this part of them is left, and the rest is bounded in one go.
_FORGOTTEN, _STEPS_AT_ONCE = 0.1, 64


def _placing(regions: list[Region]) -> Array:
    """From (point, 1), for points within ±1, to the regions' entries."""
    low, high = (
        np.concatenate([getattr(each, end) for each in regions]) for end in ("low", "high")
    )
    return np.c_[np.diag((high - low) / 2)[:, low < high], (low + high) / 2]


def _summed_response(rows: Array, kept: Array, added: Array) -> Array:
    """The most of rows @ e at any time, where e goes to kept @ e, give or take `added`."""
    power, spread, found = np.eye(added.size), np.zeros(added.size), np.zeros(len(rows))
    while np.abs(np.linalg.eigvals(np.abs(power))).max() > _FORGOTTEN:
        for _ in range(_STEPS_AT_ONCE):
            found, spread = found + np.abs(rows @ power) @ added, spread + np.abs(power) @ added
            power = power @ kept
    return found + np.abs(rows @ power) @ np.linalg.solve(np.eye(added.size) - abs(power), spread)


class ClosedLoop:
    """`coverage` says which groups are parameters, and has the ranges of the signals."""

    def __init__(self, coverage: Coverage, pushes: Region, precision: str) -> None:
        self.coverage, self.wiring = coverage, coverage.wiring()
        wiring, plant, regions = self.wiring, self.wiring.plant, coverage.domain.regions
        self._unit = float(np.finfo(np.float32 if precision == "float" else float).eps)
        self._signals = _placing([regions[name] for name in _SIGNALS if name in regions])
        self._references, self._pushes = regions["reference"].low.size, _placing([pushes])
        self._sizes = plant.n, wiring.estimated if wiring.filter else 0, wiring.history
        whole, signals = sum(self._sizes), self._signals.shape[1] - 1
        require_memory(8 * 8 * whole**2, "this closed loop")

        reads = matrix_of(self._parameters, whole, signals)
        moved = matrix_of(self._following, whole, signals, plant.m, self._pushes.shape[1] - 1)
        self._moves, self._inputs, self._pushed, constant = np.hsplit(
            moved, np.cumsum([whole + signals, plant.m, self._pushes.shape[1] - 1])
        )
        self._moves = np.c_[self._moves, constant]
        self._from_estimate = reads[:, plant.n : plant.n + self._sizes[1]]
        # The state has each parameter that is no signal, once, and then the filter's error.
        names = np.repeat(list(regions), [region.low.size for region in regions.values()])
        own = np.flatnonzero(~np.isin(names, _SIGNALS))
        is_copy = [names[i] == "pending" and (reads[:i] == reads[i]).all(axis=1).any() for i in own]
        own = own[~np.array(is_copy)]
        errors = np.eye(plant.n, whole) - np.eye(plant.n, whole, plant.n)
        self._reduce = np.r_[reads[own, :whole], errors[: plant.n if wiring.filter else 0]]
        self.names = [f"{names[i]}[{(names[:i] == names[i]).sum()}]" for i in own]
        self.names += [f"error[{i}]" for i in range(len(self._reduce) - own.size)]
        self._reads = np.c_[np.zeros((len(reads), len(self._reduce))), reads[:, whole:]]
        for i in np.flatnonzero(~np.isin(names, _SIGNALS)):
            same = [i] if i in own else own[(reads[own] == reads[i]).all(axis=1)][-1:]
            self._reads[i, np.searchsorted(own, same)] = 1.0

        least, most = (
            limit[0, : plant.m] for limit in coverage.controller._solving.formulation.limits
        )
        self._least, self._most = (
            least - self._unit * np.abs(least),
            most + self._unit * np.abs(most),
        )
        past = np.isin(names[own], ("previous_input", "pending"))
        inputs = (self._reduce[: own.size].argmax(axis=1) - whole) % plant.m
        self.limits: tuple[Array, ...] = tuple(
            np.append(
                np.where(past, limit[inputs], side), np.full(len(self._reduce) - own.size, side)
            )
            for limit, side in ((self._least, -np.inf), (self._most, np.inf))
        )

    def _split(self, whole: Array) -> list[Array]:
        return np.split(whole, np.cumsum(self._sizes[:-1]))

    def signals(self, point: Array) -> list[Array]:
        """The reference and the forecast. Each is empty unless it has a range."""
        return np.split(
            point @ self._signals[:, :-1].T + self._signals[:, -1], [self._references], -1
        )

    def disturbance(self, point: Array) -> Array:
        return point @ self._pushes[:, :-1].T + self._pushes[:, -1]

    def _parameters(self, whole: Array, signals: Array) -> Array:
        (state, estimate, history), (reference, forecast) = (
            self._split(whole),
            self.signals(signals),
        )
        n, m = self.wiring.plant.n, self.wiring.plant.m
        start = self.wiring.start(estimate if estimate.size else state, history, forecast)
        groups = {"state": start[:n], "previous_input": history[-m:], "reference": reference}
        groups |= {"forecast": forecast, "offsets": estimate[n:], "pending": start[n:]}
        return np.concatenate([v for name, v in groups.items() if self.coverage.has_range(name)])

    def _measured(self, state: Array, acted: Array) -> Array:
        plant = self.wiring.plant
        return plant.C[0] @ state + (0.0 if plant.D is None else plant.D[0] @ acted)

    def _following(self, whole: Array, signals: Array, given: Array, push: Array) -> Array:
        (state, estimate, history), (_, forecast) = self._split(whole), self.signals(signals)
        wiring, plant = self.wiring, self.wiring.plant
        history = np.append(history[plant.m :], given)
        acting = wiring.acted(history)
        state = plant.A[0] @ state + plant.B[0] @ acting + plant.c[0] + self.disturbance(push)
        state += plant.E[0] @ wiring.forecasts(forecast)[0]
        if wiring.filter:
            estimate = wiring.filtered(estimate, acting, forecast, self._measured(state, acting))
        return np.concatenate([state, estimate, history])

    def begin(self, states: Region, previous: Region) -> None:
        """At each vertex of the start states, the input before them and the first forecast."""
        signals, wiring = self._signals.shape[1] - 1, self.wiring
        is_forecast = np.count_nonzero(self._signals[self._references :, :-1], axis=0)
        choices = [(-1.0, 1.0) if each and wiring.filter else (np.nan,) for each in is_forecast]
        self.beginnings = Domain({"state": states, "previous_input": previous}).vertices()
        cases = list(itertools.product(self.beginnings, itertools.product(*choices)))
        wholes = []
        for beginning, first in cases:
            state, before = np.split(beginning, [wiring.plant.n])
            estimate = np.empty(0)
            if wiring.filter:
                _, forecast = self.signals(np.nan_to_num(first))
                estimate = wiring.filtered(None, before, forecast, self._measured(state, before))
            wholes.append(np.concatenate([state, estimate, np.resize(before, wiring.history)]))
        self._wholes, self.beginnings = np.array(wholes), np.array([each for each, _ in cases])
        firsts = np.reshape([first for _, first in cases], (len(cases), signals))
        self.starts = np.c_[self._wholes @ self._reduce.T, firsts]

    def states_at(self, parameters: Array) -> Array:
        """Rows of the state and the signals that come nearest to those of the parameters."""
        return np.linalg.lstsq(self._reads[:, :-1], (parameters - self._reads[:, -1]).T)[0].T

    def _of_state(self, rows: Array) -> Array:
        """Rows on the whole state that depend only on the loop's state, as rows on that."""
        units = np.abs(self._reduce).max(axis=1, keepdims=True)
        units[units == 0.0] = 1.0
        found = np.linalg.lstsq((self._reduce / units).T, rows.T)[0].T / units.T
        found[np.abs(found * units.T) < 1e-14 * np.abs(rows).max(axis=1, keepdims=True)] = 0.0
        if np.abs(found @ self._reduce - rows).max() > 1e-9 * np.abs(rows).max():
            raise RuntimeError("the loop is too ill conditioned to be certified; scale its states")
        return found

    def dynamics(self, box: tuple[Array, Array] | None = None) -> Dynamics:
        """With the noise of the C's rounding while the state is within the box."""
        reduce, whole = self._reduce, sum(self._sizes)
        moves = reduce @ self._moves
        moves = np.c_[self._of_state(moves[:, :whole]), moves[:, whole:]]
        noise = np.zeros(len(reduce))
        if box is not None:
            read, filtered = self._rounding(*box)
            noise = read + np.abs(moves[:, : len(reduce)]) @ read + np.abs(reduce) @ filtered
        matrices = self._reads, moves, reduce @ self._inputs, reduce @ self._pushed
        return Dynamics(*matrices, noise, self._least, self._most)

    def _rounding(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Twice what the C can add to the loop's state as it reads it, and to the whole state as
        it filters."""
        wiring, plant, tables = self.wiring, self.wiring.plant, self.wiring.tables()
        largest, n = np.maximum(-low, high), plant.n
        state = np.abs(self.reach(np.empty((0, low.size + 1)), low, high)).max(axis=0)
        known = state
        if wiring.filter:
            offsets = largest[[name.startswith("offsets") for name in self.names]]
            known = np.append(state + largest[-n:], offsets)
        inputs = self._largest_inputs(largest)
        told = np.abs(self._signals[self._references :]).sum(axis=1)

        def rounding(table: Array, *sizes: Array) -> Array:
            terms = np.abs(table) @ np.concatenate([*sizes, [1.0]])
            return (table.shape[1] + 4) * self._unit * terms

        read, filtered = np.zeros(low.size), np.zeros(sum(self._sizes))
        read[:n] = self._unit * state
        if plant.longest_delay:
            read[:n] = rounding(tables["AHEAD"], known, np.resize(inputs, wiring.history), told)[:n]
        if wiring.filter:
            outputs = np.abs(plant.C[0]) @ state + (
                0.0 if plant.D is None else np.abs(plant.D[0]) @ inputs
            )
            gains = np.maximum(np.abs(tables["FILTER"]), np.abs(tables["FILTER_AT_REST"]))
            filtered[n : n + known.size] = rounding(gains, known, inputs, told, outputs)
        return read, filtered

    def drift(self, gains: Array, low: Array, high: Array) -> float:
        """What the rounding of the C's filter and prediction can do to an input, while the state is
        within the box. Between two estimates the input's gain is a mean of the rows of `gains`."""
        n, (read, filtered) = self.wiring.plant.n, self._rounding(low, high)
        errors = np.zeros(len(gains))
        if self.wiring.plant.longest_delay:
            errors += np.abs(gains[:, :n]) @ read[:n] / 2
        if self.wiring.filter:
            size = self.wiring.estimated
            kept, added = self.wiring.tables()["FILTER"][:, :size], filtered[n : n + size] / 2
            errors += _summed_response(gains @ self._from_estimate, kept, added)
        return float(errors.max(initial=0.0))

    def _largest_inputs(self, largest: Array) -> Array:
        """Their limits; or what could take a state from the box and keep it there, if that is less
        and says something of each input."""
        dynamics = self.dynamics()
        moved = largest + np.abs(dynamics.moves) @ np.append(largest, np.ones(dynamics.signals + 1))
        moved += np.abs(dynamics.pushes).sum(axis=1)
        kept = np.abs(np.linalg.pinv(dynamics.inputs)) @ moved
        limits = np.maximum(-self._least, self._most)
        before = np.abs(self._wholes[:, -limits.size :]).max(axis=0)
        if np.linalg.matrix_rank(dynamics.inputs) == limits.size:
            limits = np.minimum(limits, kept)
        return np.maximum(np.where(limits < np.inf, limits, kept), before)

    def reach(self, rows: Array, low: Array, high: Array) -> Array:
        """The least and the most of the plant's state at any time, if the loop's state keeps to
        the box and the rows. That says where the plant will be when the delay is over."""
        n, whole = self.wiring.plant.n, sum(self._sizes)
        drives = np.c_[self._moves[:, whole:-1], self._pushed]
        ahead, drift, spread, ends = np.eye(n, whole), np.zeros(n), np.zeros(n), []
        for step in range(self.wiring.plant.least_delay + 1):
            if step:
                drift, spread = (
                    drift + ahead @ self._moves[:, -1],
                    spread + np.abs(ahead @ drives).sum(axis=1),
                )
                ahead = ahead @ self._moves[:, :whole]
            early = self._wholes @ ahead.T + drift
            ends += [early.min(axis=0) - spread, early.max(axis=0) + spread]
        centre, radii = (low + high) / 2, (high - low) / 2
        later = self._of_state(ahead)
        functions = np.c_[later * radii, later @ centre + drift]
        scaled = unit_rows(np.c_[rows[:, :-1] * radii, rows @ np.append(centre, 1.0)])
        most, minus_least = most_within(scaled, np.r_[functions, -functions])[0].reshape(2, n)
        ends += [-minus_least - spread, most + spread]
        found = np.array([np.min(ends, axis=0), np.max(ends, axis=0)])
        return found + [[-_REACH_ROUNDING], [_REACH_ROUNDING]] * np.abs(found).max(axis=0)

    def scenario(self, start: int, signals: Array, pushes: Array) -> dict[str, Any]:
        """Keywords for `MPC.simulate`."""
        state, previous = np.split(self.beginnings[start], [self.wiring.plant.n])
        found: dict[str, Any] = {"state": state, "steps": len(signals), "previous_input": previous}
        found |= dict(zip(_SIGNALS, self.signals(signals), strict=True))
        found["disturbance"] = self.disturbance(pushes)
        return {name: value for name, value in found.items() if np.size(value)}
