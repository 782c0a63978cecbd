"""Solves a step on its stages, by the dual active-set method with Riccati sweeps for an oracle."""

import math
from time import perf_counter

import numpy as np

from ..._hot_loops.mpc.condensing import Riccati, Stages, StageStep
from ..._hot_loops.schemes.exact import Outcome
from ..._problem.costs import BLOCK_WORK
from ..._problem.options import Options
from ..._problem.result import Result, Status
from ..._problem.types import Array
from .formulation import Formulation
from .layout import layout, slack_prices
from .rows import Rows

_UNFINISHED, _OPTIMAL = int(Outcome.UNFINISHED), int(Outcome.OPTIMAL)
_SOLVED = Status.solved
# Under a time limit the clock is read after this many multiply-adds: some tens of microseconds.
_TIMED_WORK = 100_000
_REFINEMENTS = 3
# A cost that is flat in some direction gets proximal steps, with a weight this part of an input's
# curvature, or of the slope of its price over its range. Smaller weights need fewer steps, and
# lose more digits in each.
_CURVATURE_PART, _SLOPE_PART = 1e-7, 1e-4
_PROXIMAL_STEPS = 60
# New prices keep the factor until they call for weights this many times larger or smaller.
_RIDGE_DRIFT = 10.0
# Each row may join and leave the working set several times before that is taken for cycling.
_STEPS_PER_ROW, _LEAST_STEPS = 6, 200
# The work grows with the cube of the working set, and a sparse factor's only with the horizon. A
# step goes to the general solver after the multiply-adds that take as long as that would: for
# writing the QP out, and for each entry of a stage's square.
_WRITING_WORK, _ENTRY_WORK = 4_000_000, 800
# Factoring its working set pays off over the next steps, up to this many times that work.
_SEEDING = 20
# What a new controller may spend to make its first steps quick: some tenths of a second.
_PREPARING_WORK = 2_000_000_000
_IDLE = 1e-7
# After failing at steps in a row that the general solver solved, it sits out 1, 3, 7... up to this.
_LONGEST_REST = 15


class Stagewise:
    """The kernels' workspaces. They keep the last solution until the next `solve`."""

    _stages: Stages
    _step: StageStep
    # The weights of the factor's proximal term; None unless the cost is flat in some direction.
    _ridge: Array | None
    # Of a step that it left to the general solver.
    _has_tried: bool

    def __init__(self, formulation: Formulation, options: Options) -> None:
        began = perf_counter()
        self._options = options
        self._block = BLOCK_WORK if options.time_limit is None else _TIMED_WORK
        self._rest = self._next_rest = 0
        self._riccati = _new_riccati(formulation)
        self._load(formulation, None)
        if self._is_factored:
            self._step.prepare(_PREPARING_WORK)
        self._first_setup = perf_counter() - began

    def _load(self, new: Formulation, old: Formulation | None) -> None:
        """Hand over the parts that differ."""
        riccati, stale = self._riccati, old is None
        if old is None or (new.rows is not old.rows and _shape(new.rows) != _shape(old.rows)):
            self._make_room(new, old)
            old = None
        stages = self._stages
        if old is None or new.dynamics is not old.dynamics:
            stages.set_drift(new.dynamics.drift)
            if old is None or new.model.A is not old.model.A or new.model.B is not old.model.B:
                riccati.set_dynamics(new.dynamics.F)
                stale = True
        if old is None or new.weights is not old.weights:
            riccati.set_weights(*new.weights)
            stale = True
        if old is None or new.pull is not old.pull:
            stages.set_pull(*new.pull)
        if old is None or new.limits is not old.limits:
            stale |= stages.set_limits(*new.limits)
        other_rows = old is None or new.rows is not old.rows
        if other_rows:
            stages.set_rows(*new.rows[:3])
        if not stale and self._ridge is not None:
            ratios = _proximal_weights(new) / self._ridge
            stale = max(ratios.max(), 1.0 / ratios.min()) > _RIDGE_DRIFT
        if stale:
            self._ridge = None if riccati.factor(None) else _proximal_weights(new)
            self._is_factored = self._ridge is None or riccati.factor(self._ridge)
        if stale or other_rows:
            self._step.forget_rows()
        elif old is None or new.dynamics is not old.dynamics or new.pull is not old.pull:
            self._step.forget_table()
        self._formulation = new

    def _make_room(self, new: Formulation, old: Formulation | None) -> None:
        signals, names, options = new.signals, new.rows.names, self._options
        guess = np.zeros((new.model.horizon, len(names)))
        if old is not None:
            last = self._step.all_multipliers().reshape(len(guess), -1)
            for name, column in zip(old.rows.names, last.T, strict=True):
                if name in names:
                    guess[:, names.index(name)] = column
        drifting, offsets = new.dynamics.drift.shape[2], new.rows.bias.shape[2]
        self._stages = Stages(self._riccati, len(names), signals.width, drifting, offsets)
        # Where the input is held, its own rows say nothing. Nor does the terminal set early on.
        is_live = np.empty(guess.shape)
        is_live[:], is_live[new.model.moves] = [kind not in ("u", "du") for kind, _ in names], 1.0
        is_live[:-1, [kind == "terminal_set" for kind, _ in names]] = 0.0
        self._step = StageStep(self._stages, is_live.ravel(), options.eps, options.eps_rel)
        self._step.place(guess.ravel())
        self._budget = min(options.max_outer, _LEAST_STEPS + _STEPS_PER_ROW * guess.size)
        width = new.model.n + new.model.m + len(names)
        self._most_work = _WRITING_WORK + _ENTRY_WORK * len(guess) * width**2

    @property
    def is_flat(self) -> bool:
        return self._ridge is not None

    def forget(self) -> None:
        self._step.place(None)
        self._rest = self._next_rest = 0

    def follow(self, multipliers: Array) -> None:
        """After the general solver's step: start the next from its working set, if worth it."""
        if self._has_tried:
            self._rest = self._next_rest
            self._next_rest = min(2 * self._rest + 1, _LONGEST_REST)
        # An interior point's multipliers are small, not zero.
        multipliers[np.abs(multipliers) < _IDLE * np.abs(multipliers).max()] = 0.0
        if int(np.count_nonzero(multipliers)) ** 3 > _SEEDING * self._most_work:
            self._rest = max(self._rest, 1)
        self._step.place(multipliers)

    def solve(
        self, formulation: Formulation, state: Array, previous: Array, signals: Array
    ) -> Array | None:
        """The first input, with `status` set. None leaves the step to the general solver, which
        can prove it infeasible or unbounded."""
        self._began = perf_counter()
        self._setup_time, self._first_setup = self._first_setup, 0.0
        if formulation is not self._formulation:
            self._load(formulation, self._formulation)
        if self._rest or not self._is_factored:
            self._rest, self._has_tried = max(self._rest - 1, 0), False
            return None
        step = self._step
        outcome = step.start(state, previous, signals, self._budget, self._block)
        error = step.judge() if outcome == _OPTIMAL else math.inf
        status = _SOLVED if error <= 1.0 else self._go_on(outcome, error)
        if status is None:
            step.place(None)
            self._has_tried = True
            return None
        self.status, self._ended, self._next_rest = status, perf_counter(), 0
        return step.first_input()

    def _go_on(self, outcome: int, error: float) -> Status | None:
        step, options = self._step, self._options
        deadline = math.inf if options.time_limit is None else self._began + options.time_limit
        rounds = _REFINEMENTS if self._ridge is None else _PROXIMAL_STEPS
        while not error <= 1.0:
            if outcome == _OPTIMAL:
                rounds -= 1
            if outcome not in (_OPTIMAL, _UNFINISHED) or rounds < 0 or math.isnan(error):
                return None
            if step.steps >= options.max_outer or perf_counter() >= deadline:
                error = step.judge()
                if error <= 1.0 or not error < math.inf:
                    return _SOLVED if error <= 1.0 else None
                is_late = step.steps < options.max_outer
                return Status.time_limit if is_late else Status.max_iterations
            if step.steps >= self._budget or step.work > self._most_work:
                return None
            if outcome == _OPTIMAL:
                step.refine()
            outcome = step.advance(self._budget, step.work + self._block)
            error = step.judge() if outcome == _OPTIMAL else math.inf
        return _SOLVED

    def plan(self) -> tuple[Array, Array]:
        self._step.complete()
        return self._step.inputs(), self._stages.states()

    def result(self, form: str) -> Result:
        """In the terms of the QP in that form."""
        formulation, step = self._formulation, self._step
        step.complete()
        places, multipliers = layout(formulation), step.all_multipliers()
        x = [step.inputs()[formulation.model.moves].ravel()]
        y, z = [places.signs * multipliers[places.rows]], [multipliers[places.moves]]
        objective = self._stages.objective(form == "condensed")
        if places.slacks.size:
            prices = slack_prices(formulation)
            excess = np.abs(multipliers[places.slacks]) - prices / 2
            slacks = np.maximum(excess, 0.0) / prices
            x.append(slacks)
            z.append(np.minimum(excess, 0.0))
            y[0][(places.row_slacks >= 0) & (y[0] < 0.0)] = 0.0
            objective += float(prices @ (slacks + slacks**2)) / 2
        if form == "sparse":
            x.append(self._stages.states()[1:].ravel())
            y.append(-self._stages.costates())
            z.append(np.zeros(x[-1].size))
        return Result(
            np.concatenate(x), np.concatenate(y), np.concatenate(z), objective, self.status,
            step.violation, step.stationarity, step.gap, step.steps, 0,
            self._setup_time, self._ended - self._began, "active-set/stagewise",
        )  # fmt: skip


def feedback(formulation: Formulation) -> Array | None:
    """For each stage, K beside the inverse of the Hessian's block. None if the cost overflows."""
    riccati = _new_riccati(formulation)
    riccati.set_dynamics(formulation.dynamics.F)
    riccati.set_weights(*formulation.weights)
    if riccati.factor(None) or riccati.factor(_proximal_weights(formulation)):
        return riccati.feedback()
    return None


def _shape(rows: Rows) -> tuple[object, ...]:
    return rows.names, rows.bias.shape


def _new_riccati(formulation: Formulation) -> Riccati:
    model = formulation.model
    held = np.ones(model.horizon)
    held[model.moves] = 0.0
    return Riccati(model.n, model.m, held)


def _proximal_weights(formulation: Formulation) -> Array:
    model, (Q, R, S, terminal) = formulation.model, formulation.weights
    heaviest = max(Q.max(), terminal.max()) * (model.B**2).sum(axis=1).max(axis=0)
    curvature = heaviest + R.max(axis=0).diagonal() + S.max(axis=0).diagonal()
    spans = model.u_max - model.u_min
    span = np.where(spans < np.inf, spans, 0.0).max(axis=0)
    slope = np.abs(model.price).max(axis=0) / np.where(span > 0.0, span, 1.0)
    weights = _CURVATURE_PART * curvature + _SLOPE_PART * slope
    return np.where(weights > 0.0, weights, weights.max() or 1.0)
