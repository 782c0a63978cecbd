"""The stages condensed into one dense QP, whose q and g are linear in a vector of parameters.

Besides the slacks, the form "condensed" has the moves as its variables. The form "feedback" has v,
where u = v - K (previous input, x - x_0), and the input limits as its last rows.

The objective is half the controller's cost, less the terms that no variable changes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._problem.limits import require_memory
from ..._problem.matrices import dense
from ..._problem.qp import QP
from ..._problem.types import AnyMatrix, Array
from ..stages.formulation import Formulation
from ..stages.layout import layout, row_bounds, slack_prices, variable_bounds
from ..stages.stagewise import feedback

# Beyond these the dense matrices of the condensed form cost more than the states do as variables.
_CONDENSED_VARIABLES = 1000
_CONDENSED_ENTRIES = 5_000_000
# The condensed Hessian of an unstable plant loses digits with every stage. Half may go.
CONDENSED_CONDITION = 1e8
# The dense arrays of a form's size that are alive at once while it is made.
_DENSE_COPIES = 4

# Values, with their rows and columns.
Entries = tuple[Array, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Written:
    # With zeros for q and g.
    qp: QP
    # (q, g) = vectors @ parameters
    vectors: AnyMatrix
    # (u_(-1), x_0, u_0, ..., x_N) = lift @ variables + base @ parameters
    lift: AnyMatrix
    base: AnyMatrix

    def vectors_at(self, parameters: Array) -> Array:
        return self.vectors @ parameters

    def at(self, parameters: Array) -> QP:
        with np.errstate(over="ignore", invalid="ignore"):
            return with_vectors(self.qp, self.vectors_at(parameters))

    def trajectory(self, x: Array, parameters: Array) -> Array:
        return self.lift @ x + self.base @ parameters


def with_vectors(qp: QP, q_and_g: Array) -> QP:
    if not np.isfinite(q_and_g).all():
        raise overflow()
    vectors = np.array(qp._vectors)
    vectors[: q_and_g.size] = q_and_g
    return qp._with_vectors(vectors)


class Overflow(ValueError):
    pass


def overflow() -> Overflow:
    return Overflow("the state or the reference is so large that it overflows")


def parameters_of(state: Array, previous: Array, signals: Array) -> Array:
    return np.concatenate((state, previous, signals[0, -1:], signals[:, :-1].ravel()))


def parameter_columns(formulation: Formulation) -> np.ndarray:
    """For each stage, where the state and its signals lie in the parameters."""
    N, n, m = formulation.model.horizon, formulation.model.n, formulation.model.m
    signals = n + m + 1 + np.arange(N * (formulation.signals.width - 1)).reshape(N, -1)
    return np.c_[np.tile(np.arange(n), (N, 1)), signals, np.full(N, n + m)]


def is_large(formulation: Formulation) -> bool:
    places, model = layout(formulation), formulation.model
    variables = places.moves.size + places.slacks.size
    rows = places.rows.size + model.horizon * model.n
    return variables > _CONDENSED_VARIABLES or variables * rows > _CONDENSED_ENTRIES


def condensed_condition(formulation: Formulation) -> float:
    """An estimate for the condensed Hessian: the horizon times the ratio of a move's curvature
    without feedback to that with it."""
    model, (Q, R, S, terminal) = formulation.model, formulation.weights
    gains = feedback(formulation)
    if gains is None:
        return np.inf
    N, value = model.horizon, terminal[0]
    A, Q = (np.broadcast_to(stack, (N, *stack.shape[1:])) for stack in (model.A, Q))
    with np.errstate(all="ignore"):
        for k in range(N - 1, 0, -1):
            value = A[k].T @ value @ A[k] + Q[k - 1]
        curvature = R[0] + S[0] + model.B[0].T @ value @ model.B[0]
        ratio = (curvature.diagonal() * gains[0, :, -model.m :].diagonal()).max()
    return N * ratio if np.isfinite(ratio) else np.inf


def written(formulation: Formulation, form: str) -> Written:
    if form not in formulation.derived:
        with np.errstate(over="ignore", invalid="ignore"):
            formulation.derived[form] = _Writer(formulation).write(form)
    return formulation.derived[form]


class _Writer:
    """The stages' matrices over the whole trajectory and all the parameters."""

    def __init__(self, formulation: Formulation) -> None:
        model = formulation.model
        N, n, m = model.horizon, model.n, model.m
        self.formulation, self.model, self.places = formulation, model, layout(formulation)
        self.columns = parameter_columns(formulation)
        self.length, self.count = (N + 1) * (n + m), int(self.columns.max()) + 1
        self.window = (n + m) * np.arange(N)[:, None] + np.arange(2 * (n + m))
        self.inputs, self.states = self.window[:, n + m : -n], self.window[:, -n:]
        self.shape = self.length, self.count
        # The previous input and x_0 in their places; and x_0 in the place of every state.
        self.start = _ones(np.arange(n + m), np.r_[n : n + m, :n], self.shape)
        self.origin = _ones(
            np.r_[m : n + m, self.states.ravel()], np.tile(np.arange(n), N + 1), self.shape
        )
        drift = formulation.dynamics.drift
        self.drift = _scattered(drift, self.states, self.columns[:, -drift.shape[2] :], self.shape)

    def write(self, form: str) -> Written:
        formulation, places = self.formulation, self.places
        lift, base = self._condense(form == "feedback")
        size, slacks = lift.shape[1], places.moves.size + np.arange(places.slacks.size)
        prices = slack_prices(formulation)
        hessian, pull = self._cost()
        Q = lift.T @ (hessian @ lift) + sparse.csr_array((prices, (slacks, slacks)), (size, size))
        ones = np.full(slacks.size, self.columns[0, -1])
        to_q = lift.T @ (hessian @ (base - self.origin) + pull)
        to_q = to_q + sparse.csr_array((prices / 2, (slacks, ones)), (size, self.count))

        rows, offsets, lower, upper = self._rows(form)
        soft = np.flatnonzero(places.row_slacks >= 0)
        G = rows @ lift - _ones(soft, slacks[places.row_slacks[soft]], (lower.size, size))
        to_g = rows @ base + offsets
        lb, ub = variable_bounds(formulation, size)
        if form == "feedback":
            lb[: places.moves.size], ub[: places.moves.size] = -np.inf, np.inf
        vectors = np.vstack([dense(to_q), dense(to_g)])
        if not all(np.isfinite(part).all() for part in (2 * Q, G, vectors)):
            raise ValueError(
                "the condensed form overflows, as the plant is unstable and the horizon long; "
                'use form="sparse"'
            )
        qp = QP((Q + Q.T) / 2, np.zeros(size), G, lower=lower, upper=upper, lb=lb, ub=ub)
        return Written(qp, vectors, lift, base)

    def _cost(self) -> tuple[AnyMatrix, AnyMatrix]:
        (Q, R, S, terminal), pull = self.formulation.weights, self.formulation.pull
        inputs, states, square = self.inputs, self.states, (self.length, self.length)
        both = np.c_[self.window[:, : self.model.m], inputs]
        hessian = (
            _scattered(R, inputs, inputs, square)
            + _scattered(np.block([[S, -S], [-S, S]]), both, both, square)
            + _scattered(Q, states[:-1], states[:-1], square)
            + _scattered(terminal, states[-1:], states[-1:], square)
        )
        own, columns = np.c_[inputs, states], self.columns
        linear = _scattered(pull.stages, own[:-1], columns[:-1], self.shape)
        return hessian, linear + _scattered(pull.last, own[-1:], columns[-1:], self.shape)

    def _rows(self, form: str) -> tuple[AnyMatrix, AnyMatrix, Array, Array]:
        """Over the trajectory and over the parameters, with their bounds."""
        formulation, places, (low, high) = self.formulation, self.places, self.formulation.limits
        source, signs, (lower, upper) = places.rows, places.signs, row_bounds(formulation)
        if form == "feedback":
            source, signs = np.r_[source, places.moves], np.r_[signs, np.ones(places.moves.size)]
            lower = np.r_[lower, low.flat[places.moves]]
            upper = np.r_[upper, high.flat[places.moves]]
        pick = sparse.csr_array((signs, (np.arange(source.size), source)), (source.size, low.size))
        every, (D, bias, *_) = np.arange(low.size).reshape(low.shape), formulation.rows
        offset_columns = self.columns[:, -1 - bias.shape[2] : -1]
        rows = pick @ _scattered(D, every, self.window, (low.size, self.length))
        offsets = pick @ _scattered(bias, every, offset_columns, (low.size, self.count))
        return rows, offsets, lower, upper

    def _condense(self, with_feedback: bool) -> tuple[Array, AnyMatrix]:
        model, F, places = self.model, self.formulation.dynamics.F, self.places
        n, m, size = model.n, model.m, places.moves.size + places.slacks.size
        tall = self.length + self.count + places.rows.size + size
        doubles = _DENSE_COPIES * size * tall + (places.rows.size + size) * self.count
        require_memory(8 * doubles, f"the condensed form of {size:,} variables")
        gains = feedback(self.formulation) if with_feedback else np.zeros((model.horizon, m, n + m))
        if gains is None:
            raise ValueError("no feedback keeps the cost finite: (A, B) is not stabilisable")
        # Only the parameters that move the plant need dense columns.
        pushes = self.start + self.drift
        used = np.unique(pushes.indices)
        both = np.c_[np.zeros((self.length, size)), pushes[:, used].toarray()]
        origin, move = both[: n + m].copy(), 0
        origin[:m] = 0.0
        for k in range(model.horizon):
            window = both[k * (n + m) : (k + 2) * (n + m)]
            if move < model.moves.size and k == model.moves[move]:
                if with_feedback:
                    window[n + m : -n] = gains[k, :, : n + m] @ (origin - window[: n + m])
                window[n + m : -n, move * m : (move + 1) * m] += np.eye(m)
                move += 1
            else:
                window[n + m : -n] = window[:m]
            window[-n:] += F[k % len(F)] @ window[m:-n]
        spread = _ones(np.arange(used.size), used, (used.size, self.count))
        return np.ascontiguousarray(both[:, :size]), sparse.csr_array(both[:, size:]) @ spread


def _ones(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> AnyMatrix:
    return sparse.csr_array((np.ones(rows.size), (rows, columns)), shape)


def entries(stack: Array, rows: np.ndarray, columns: np.ndarray) -> Entries:
    """Of the stages' matrices, each at its own `rows` and `columns`."""
    i, j = np.nonzero(stack.any(axis=0))
    values = np.empty((len(rows), i.size))
    values[:] = stack[: len(rows), i, j]
    return values.ravel(), rows[:, i].ravel(), columns[:, j].ravel()


def _scattered(
    stack: Array, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> AnyMatrix:
    values, *places = entries(stack, rows, columns)
    return sparse.csr_array((values, tuple(places)), shape)
