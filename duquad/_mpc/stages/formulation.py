"""A controller's problem as stages: the one formulation behind every way to solve or export it.

Stage k sees the window w = (u_(k-1), x_k, u_k, x_(k+1)) and the parameters t = (x_0, its signals).
With e_k = x_k - x_0, and half the controller's cost as the objective, it has

    the dynamics  x_(k+1) = F (x_k, u_k) + drift (forecast, offsets, 1),
    the cost      (u'Ru + Δu'SΔu + e'Qe) / 2 + (u, e)' pull t,  at u_k and e_(k+1),
    the rows      low <= D w + bias signals <= high, of which the first are the inputs.
"""

import copy
from collections.abc import Set
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ..._hot_loops.mpc.condensing import side_by_side
from ..._pickles import pickled
from ..._problem.types import Array
from ..plant.model import Limits, Model, Polytope
from ..plant.staged import staged
from .filter import Filter
from .riccati import stabilising_solution
from .rows import ROW_DATA, Rows, stage_rows
from .steady import Steady, steady
from .terminal import TerminalSet, invariant_set

_PLANT = frozenset({"A", "B", "c", "E"})
_WEIGHTS = frozenset({"C", "Q", "R", "terminal", "rate_penalty"})
_FILTERED = frozenset({"A", "B", "C"})
_NO_RICCATI = (
    "the Riccati equation has no stabilising solution: (A, B) is not stabilisable, or Q gives no "
    "weight to a mode on the unit circle"
)
# What an invariant terminal set is made from.
_KEPT_INVARIANT = _PLANT | _WEIGHTS | ROW_DATA


@pickled()
class Signals(NamedTuple):
    """The columns of the table of what a step is told, which has a row for each stage."""

    reference: slice
    input_reference: slice
    forecast: slice
    offsets: slice
    # The last column holds ones.
    width: int


@pickled()
class Aim(NamedTuple):
    """Which references the user has given."""

    has_reference: bool
    has_input_reference: bool


@pickled()
class Dynamics(NamedTuple):
    F: Array
    drift: Array


@pickled()
class Weights(NamedTuple):
    Q: Array
    R: Array
    S: Array
    # In the place of the last Q.
    terminal: Array


@pickled()
class Pull(NamedTuple):
    stages: Array
    # In the place of the last of them.
    last: Array


@pickled(2)
class Formulation:
    """Never changed once it is made. Its successors share the parts that stay the same."""

    # As the user gave it, and as the stages take it.
    plant: Model
    model: Model
    dynamics: Dynamics
    weights: Weights
    pull: Pull
    # The pull is right for a reference, though none may have been given yet.
    takes_reference: bool
    rows: Rows
    limits: Limits

    def __init__(self, plant: Model, aim: Aim, offset_free: bool, noise: Any) -> None:
        model = staged(plant)
        self.plant, self.model, self.aim = plant, model, aim
        self.filter = Filter(plant, noise) if offset_free else None
        # Whether a step's measurement is not yet the stages' first state.
        self.is_observed = bool(offset_free or plant.longest_delay or plant.hidden)
        ends = list(accumulate([0, model.outputs, model.m, model.disturbances]))
        ends.append(ends[-1] + (model.outputs if offset_free else 0))
        reference, input_reference, forecast, offsets = map(slice, ends, ends[1:])
        self.signals = Signals(reference, input_reference, forecast, offsets, ends[-1] + 1)
        self._steady: Steady | None = None
        # What others derive from it when first needed.
        self.derived: dict[str, Any] = {}
        self.dynamics, self.weights = self._dynamics(), self._weights()
        self.pull = self._first_pull()
        self.terminal_set = self._terminal_set()
        self._take_rows(None, ROW_DATA)

    def changed(self, plant: Model, aim: Aim, names: Set[str]) -> "Formulation":
        """For a plant that differs in the attributes `names`."""
        new = object.__new__(Formulation)
        new.__dict__ = self.__dict__.copy()
        model = plant
        if plant.hidden:
            model = staged(plant)
            names = names if names.isdisjoint(("C", "D")) else names | _FILTERED
        new.plant, new.model, new.aim, new.derived = plant, model, aim, {}
        if self.filter is not None and not names.isdisjoint(_FILTERED):
            new.filter, names = Filter(plant, self.filter.noise), names | _FILTERED
        elif self.filter is not None and not names.isdisjoint(_PLANT):
            new.filter = self.filter.pushed(plant)
        moved, weighed = not _PLANT.isdisjoint(names), not _WEIGHTS.isdisjoint(names)
        if moved:
            new.dynamics = new._dynamics()
            weighed |= isinstance(model.terminal, str) and ("A" in names or "B" in names)
        if weighed:
            new.weights = new._weights()
        if moved or weighed:
            new._steady = None
        if (
            weighed
            or aim != self.aim
            or "price" in names
            or (moved and self._is_steady(self.takes_reference))
        ):
            new.takes_reference = new.has_target or not new._is_steady(True)
            new.pull = new._pull(new.has_target)
        is_reaimed = aim.has_input_reference != self.aim.has_input_reference
        if "terminal_set" in names or (
            isinstance(model.terminal_set, str)
            and (is_reaimed or not _KEPT_INVARIANT.isdisjoint(names))
        ):
            new.terminal_set, names = new._terminal_set(), names | {"terminal_set"}
        if not ROW_DATA.isdisjoint(names):
            new._take_rows(self.rows, names)
        return new

    def without_limits(self) -> "Formulation":
        if "without limits" not in self.derived:
            new, opened = copy.copy(self), np.full(self.limits.low.shape, np.inf)
            new.limits = Limits(-opened, opened)
            self.derived["without limits"] = new
        return self.derived["without limits"]

    def _take_rows(self, old: Rows | None, changed: Set[str]) -> None:
        made = stage_rows(self.model, self._on_output, self.terminal_set, old, changed)
        self.rows, self.limits = made

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"derived": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "aim" in state:
            # The kernels take these only if aligned, which unpickled arrays need not be.
            self._take_rows(None, ROW_DATA)

    @staticmethod
    def _upgraded(state: dict[str, Any], _version: int) -> dict[str, Any]:
        # Commit cb2118d pickled another record under this name, which `MPC` then discards.
        if "aim" not in state:
            return state
        is_observed = state["filter"] is not None
        return state | {"plant": state["model"], "terminal_set": None, "is_observed": is_observed}

    @property
    def _on_output(self) -> Array:
        return np.zeros((self.model.outputs, 0)) if self.filter is None else self.filter.on_output

    @property
    def has_target(self) -> bool:
        """Without a reference or a disturbance to make up for, the plant is steered to zero."""
        return self.aim.has_reference or self.signals.forecast.start < self.signals.offsets.stop

    def _is_steady(self, has_target: bool) -> bool:
        """Whether the pull depends on the steady state."""
        ends_there = self.model.C is not None and isinstance(self.model.terminal, str)
        return has_target and (ends_there or not self.aim.has_input_reference)

    def _dynamics(self) -> Dynamics:
        model = self.model
        drift = model.c[..., None]
        if self.filter is not None:
            on_state = np.eye(model.n, self.plant.n) @ self.filter.on_state
            drift = side_by_side(on_state[None], drift)
        if model.disturbances:
            drift = side_by_side(model.E, drift)
        return Dynamics(side_by_side(model.A, model.B), drift)

    def _weights(self) -> Weights:
        model, C = self.model, self.model.C
        Q = model.Q if C is None else _symmetric(C.swapaxes(1, 2) @ model.Q @ C)
        if model.terminal is None:
            terminal = Q[-1:]
        elif isinstance(model.terminal, str):
            found = stabilising_solution(model.A[-1], model.B[-1], Q[-1], model.R[-1])
            if found is None:
                raise ValueError(f"{_NO_RICCATI}. Give terminal a matrix, or None")
            terminal = found[None]
        else:
            terminal = model.terminal
            terminal = terminal if C is None else _symmetric(C[-1].T @ terminal @ C[-1])
        return Weights(Q, model.R, model.rate_penalty, terminal)

    def _columns(self, part: slice, matrix: Array) -> Array:
        """The map from the parameters that applies `matrix` to the signals from `part` on."""
        n = self.model.n
        found = np.zeros((*matrix.shape[:-1], n + self.signals.width))
        found[..., n + part.start : n + part.start + matrix.shape[-1]] = matrix
        return found

    def _aim(self) -> Array:
        """To what Cx should be."""
        aim = self._columns(self.signals.reference, np.eye(self.model.outputs))
        return aim - self._columns(self.signals.offsets, self._on_output)

    def _steady_maps(self) -> Steady:
        if self._steady is None:
            drift = self._columns(self.signals.forecast, self.dynamics.drift)
            self._steady = steady(self.model, self._aim(), drift)
        return self._steady

    def _terminal_set(self) -> TerminalSet | None:
        given = self.model.terminal_set
        if given is None or isinstance(given, Polytope):
            return given and TerminalSet.of(given)
        model, n, m = self.model, self.model.n, self.model.m
        A, B, R = model.A[-1], model.B[-1], model.R[-1]
        P = stabilising_solution(A, B, self.weights.Q[-1], R)
        if P is None:
            raise ValueError(
                f'terminal_set="invariant" needs a terminal feedback, but {_NO_RICCATI}'
            )
        gain = np.linalg.lstsq(R + B.T @ P @ B, B.T @ P @ A)[0]
        # The feedback is u = aimed @ signals - gain @ x.
        state, aimed = (maps[-1] for maps in self._steady_maps())
        if self.aim.has_input_reference:
            aimed = self._columns(self.signals.input_reference, np.eye(m))
        aimed = (aimed + gain @ (self._aim() if model.C is None else state))[:, n:]
        drift = self._columns(self.signals.forecast, self.dynamics.drift[-1])[:, n:]
        # From (u_(k-1), x_k) and from the signals to (u_k, x_(k+1)).
        closed = np.c_[np.zeros((m + n, m)), np.r_[-gain, A - B @ gain]]
        pushed = np.r_[aimed, B @ aimed + drift]
        return invariant_set(closed, pushed, self._limits_under(closed, pushed))

    def _limits_under(self, closed: Array, pushed: Array) -> TerminalSet:
        """The last stage's limits: on x_N, and on the step that a feedback takes from there."""
        rows, (low, high) = stage_rows(self.model, self._on_output, None, None, ROW_DATA)
        before, after = np.hsplit(rows.D[-1], 2)
        bias = np.zeros((len(after), self.signals.width))
        bias[:, self.signals.offsets] = rows.bias[0]
        # Those on an output that is fed through belong to the step.
        m, fed = self.model.m, self.model.n - self.plant.fed_through.size
        is_now = ~np.c_[before, after[:, :m], after[:, m + fed :]].any(axis=1)
        matrix = np.where(is_now[:, None], after, before + after @ closed)
        bias += np.where(is_now[:, None], 0.0, after @ pushed)
        return TerminalSet(matrix, bias[:, :-1], low[-1] - bias[:, -1], high[-1] - bias[:, -1])

    def _first_pull(self) -> Pull:
        """If it can, one that serves a later reference too, whose first step would be slow."""
        self.takes_reference = self.has_target or not self._is_steady(True)
        if not (self.takes_reference or self.model.is_time_varying or self.model.c.any()):
            maps = self._steady_maps()
            self.takes_reference = not any(each[..., : self.model.n].any() for each in maps)
        return self._pull(self.takes_reference)

    def _pull(self, has_target: bool) -> Pull:
        model, n, C = self.model, self.model.n, self.model.output_matrix
        inputs = self._columns(slice(self.signals.width - 1, None), model.price[..., None] / 2)
        if self.aim.has_input_reference:
            inputs = inputs - self._columns(self.signals.input_reference, model.R)
        elif has_target and model.R.any():
            inputs = inputs - model.R @ self._steady_maps().input
        present = np.eye(n, n + self.signals.width)
        error = C @ present - self._aim()
        states = C.swapaxes(1, 2) @ model.Q @ error
        if model.terminal is None:
            last = states[-1:]
        elif model.C is None or not isinstance(model.terminal, str):
            weight = self.weights.terminal if model.C is None else model.terminal
            last = C[-1].T @ weight @ error[-1]
        else:
            target = self._steady_maps().state[-1] if has_target else 0.0
            last = self.weights.terminal @ (present - target)
        return Pull(_stacked(inputs, states), _stacked(inputs[-1:], last))


def _stacked(first: Array, second: Array) -> Array:
    if len(first) < len(second):
        first = first.repeat(len(second), axis=0)
    elif len(second) < len(first):
        second = second.repeat(len(first), axis=0)
    return np.concatenate((first, second), axis=1)


def _symmetric(stack: Array) -> Array:
    return (stack + stack.swapaxes(1, 2)) / 2
