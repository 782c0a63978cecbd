"""The stages written out as one QP that keeps the states as variables, after the moves and slacks.

The form "sparse" has x_1..x_N, and "shifted" has x_k - x_0. A step that is handed over after an
update waits for this, so each matrix is made from its entries at once.
"""

import copy

import numpy as np
from scipy import sparse

from ..._problem.limits import require_memory
from ..._problem.qp import QP
from ..._problem.types import AnyMatrix, Array
from ..stages.formulation import Formulation
from ..stages.layout import layout, row_bounds, slack_prices, variable_bounds
from . import written

# For an entry of Q or G, with its indices and the copies that are alive while the QP is made.
_ENTRY_BYTES = 80


class SparseForm:
    """`qp` has zeros for q and g. The objective is as in `Written`."""

    def __init__(self, formulation: Formulation, is_shifted: bool) -> None:
        model, places = formulation.model, layout(formulation)
        N, n, m = model.horizon, model.n, model.m
        # Not the formulation itself, which holds this.
        self._model, self._places, self._is_shifted = model, places, is_shifted
        self._dynamics, self._weights = formulation.dynamics, formulation.weights
        self._pull, self._rows = formulation.pull, formulation.rows
        self._columns = written.parameter_columns(formulation)
        self._prices = slack_prices(formulation)
        self._first_state = places.moves.size + places.slacks.size
        stacks = self._dynamics.F, self._rows.D, *self._weights
        entries = N * sum(int(stack.any(axis=0).sum()) for stack in stacks)
        require_memory(_ENTRY_BYTES * entries, f"the sparse form of {entries:,} entries")
        # The variable at each place of a trajectory; -1 for the previous input and x_0.
        self._variables = np.full((N + 1, m + n), -1)
        block = np.searchsorted(model.moves, np.arange(N), side="right") - 1
        self._variables[1:, :m] = m * block[:, None] + np.arange(m)
        self._variables[1:, m:] = self._first_state + np.arange(N * n).reshape(N, n)
        lower, upper = (np.append(side, np.zeros(N * n)) for side in row_bounds(formulation))
        lb, ub = variable_bounds(formulation, self._first_state + N * n)
        self.qp = QP(
            self._hessian(), np.zeros(lb.size), self._row_matrix(),
            lower=lower, upper=upper, lb=lb, ub=ub,
        )  # fmt: skip

    def with_pull(self, formulation: Formulation) -> "SparseForm":
        """For a formulation with the same matrices and limits."""
        other = copy.copy(self)
        other._model, other._pull = formulation.model, formulation.pull
        return other

    def _hessian(self) -> AnyMatrix:
        (Q, R, S, terminal), m, moves = self._weights, self._model.m, self._model.moves
        inputs, states = self._variables[1:, :m], self._variables[1:, m:]
        before, after, S = self._variables[moves, :m], inputs[moves], S[moves % len(S)]
        slacks = np.arange(self._places.moves.size, self._first_state)
        parts = [(self._prices, slacks, slacks)]
        for weight, at in ((R, inputs), (Q, states[:-1]), (terminal, states[-1:])):
            parts.append(written.entries(weight, at, at))
        if S.any():
            parts += [written.entries(S, at, at) for at in (before, after)]
            parts += [written.entries(-S, before, after), written.entries(-S, after, before)]
        return _matrix(parts, (self._first_state + states.size,) * 2)

    def _row_matrix(self) -> AnyMatrix:
        places, N, m, n = self._places, self._model.horizon, self._model.m, self._model.n
        windows, p = _windows(self._variables), places.rows.size
        *groups, ending = np.split(np.arange(p), N * np.cumsum(places.widths))
        at_end = self._rows.D[-1:, places.rows[ending] % len(self._rows.names)]
        rows = np.hstack([group.reshape(N, -1) for group in groups])
        limited = self._rows.D[:, places.rows[rows[0]]] * places.signs[rows[0], None]
        soft, dynamics = np.flatnonzero(places.row_slacks >= 0), p + np.arange(N * n)
        parts = [
            written.entries(limited, rows, windows),
            written.entries(at_end, ending[None], windows[-1:]),
            (-np.ones(soft.size), soft, places.moves.size + places.row_slacks[soft]),
            written.entries(-self._dynamics.F, dynamics.reshape(N, n), windows[:, m:-n]),
            (np.ones(N * n), dynamics, windows[:, -n:].ravel()),
        ]
        return _matrix(parts, (p + N * n, self._first_state + N * n))

    def vectors_at(self, parameters: Array) -> Array:
        """q and g."""
        model, places, (Q, _, S, terminal) = self._model, self._places, self._weights
        (F, drift), (D, bias, *_), n, m = self._dynamics, self._rows, model.n, model.m
        told, windows = parameters[self._columns], _windows(self._base(parameters))
        slopes = _each(self._pull.stages, told)
        slopes[-1] = self._pull.last[0] @ told[-1]
        slopes[0, :m] -= S[0] @ windows[0, :m]
        if not self._is_shifted:
            slopes[:-1, m:] -= Q[: model.horizon - 1] @ parameters[:n]
            slopes[-1, m:] -= terminal[0] @ parameters[:n]
        values = _each(D, windows) + _each(bias, told[:, -1 - bias.shape[2] : -1])
        moved = windows[:, -n:] - _each(F, windows[:, m:-n])
        return np.concatenate(
            [
                np.add.reduceat(slopes[:, :m], model.moves).ravel(),
                self._prices / 2,
                slopes[:, m:].ravel(),
                places.signs * values.ravel()[places.rows],
                (moved - _each(drift, told[:, -drift.shape[2] :])).ravel(),
            ]
        )

    def at(self, parameters: Array) -> QP:
        with np.errstate(over="ignore", invalid="ignore"):
            return written.with_vectors(self.qp, self.vectors_at(parameters))

    def _base(self, parameters: Array) -> Array:
        """The trajectory where the variables are zero, with a row (u_(k-1), x_k) for each k."""
        n, m, base = self._model.n, self._model.m, np.zeros(self._variables.shape)
        base[0, :m] = parameters[n : n + m]
        base[: None if self._is_shifted else 1, m:] = parameters[:n]
        return base

    def trajectory(self, x: Array, parameters: Array) -> Array:
        found = self._base(parameters)
        found[1:] += x[self._variables[1:]]
        return found

    def completed(self, x: Array, g: Array) -> Array:
        """The moves and slacks `x`, followed by the states that they lead to."""
        F, m, n = self._dynamics.F, self._model.m, self._model.n
        states = _each(F[:, :, n:], x[self._variables[1:, :m]])
        states -= g[-states.size :].reshape(states.shape)
        for k in range(1, len(states)):
            states[k] += F[k % len(F), :, :n] @ states[k - 1]
        return np.append(x, states)


def in_form(formulation: Formulation, form: str) -> SparseForm | written.Written:
    """The QP in any of the four forms."""
    is_dense = form in ("condensed", "feedback")
    return written.written(formulation, form) if is_dense else sparse_form(formulation, form)


def sparse_form(formulation: Formulation, form: str) -> SparseForm:
    if form not in formulation.derived:
        formulation.derived[form] = SparseForm(formulation, form == "shifted")
    return formulation.derived[form]


def _windows(trajectory: np.ndarray) -> np.ndarray:
    return np.concatenate((trajectory[:-1], trajectory[1:]), axis=1)


def _each(stack: Array, rows: Array) -> Array:
    """Each stage's matrix times its row."""
    return rows @ stack[0].T if len(stack) == 1 else (stack @ rows[..., None])[..., 0]


def _matrix(parts: list[written.Entries], shape: tuple[int, ...]) -> AnyMatrix:
    """The sum of the entries, less those at the index -1."""
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    kept = (rows >= 0) & (columns >= 0) & (values != 0.0)
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape)
