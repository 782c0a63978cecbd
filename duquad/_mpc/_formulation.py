"""A controller's QP, whose q and g are linear in the parameters (state, previous input, 1).

The variables are the inputs, the slacks of soft limits and, in the sparse form, the states
x_1..x_N. The objective is half the controller's cost, less the terms that no variable changes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._problem.qp import QP
from .._problem.types import AnyMatrix, Array
from ._model import Model

# Beyond these the dense matrices of the condensed form cost more than the states do as variables.
_CONDENSED_VARIABLES = 1000
_CONDENSED_ENTRIES = 5_000_000
# The condensed Hessian of an unstable plant loses digits with every stage. Half may go.
_CONDENSED_CONDITION = 1e8


@dataclass(frozen=True, eq=False)
class Formulation:
    form: str
    # At zero parameters, the last one too.
    qp: QP
    # (q, g) = parameter_map @ parameters, for a zero reference.
    parameter_map: Array
    # q gains reference_map @ (the inputs' references, the states' references), stage by stage.
    reference_map: AnyMatrix
    # Entry i of a shifted vector is entry shift[i] of the last solution's.
    variable_shift: np.ndarray
    row_shift: np.ndarray


class _Rows(NamedTuple):
    """Rows that every stage has, on the inputs, the slacks, the states and the parameters."""

    blocks: list[AnyMatrix]
    low: Array
    high: Array


def formulate(model: Model, form: str, needs_definite: bool = False) -> Formulation:
    """`needs_definite` says that the method cannot take a semidefinite Hessian."""
    stagewise = _sparse_form(model)
    if form == "auto" and needs_definite and np.linalg.matrix_rank(model.Q) < len(model.Q):
        form = "condensed"
    states = model.horizon * len(model.A)
    kept = stagewise.qp.n - states
    large = kept > _CONDENSED_VARIABLES or kept * stagewise.qp.p > _CONDENSED_ENTRIES
    if form == "sparse" or (form == "auto" and large):
        return stagewise
    with np.errstate(over="ignore", invalid="ignore"):
        condensed = _condensed_form(model, stagewise)
    if form == "auto" and (condensed is None or not _well_conditioned(condensed.qp.Q)):
        return stagewise
    if condensed is None:
        raise ValueError(
            "the condensed form overflows, as the plant is unstable and the horizon long; "
            'use form="sparse"'
        )
    return condensed


def _well_conditioned(hessian: Array) -> bool:
    if hessian.diagonal().min() <= 0.0:
        return False
    scale = hessian.diagonal() ** -0.5
    eigenvalues = np.linalg.eigvalsh(scale[:, None] * hessian * scale)
    return bool(eigenvalues[-1] <= _CONDENSED_CONDITION * eigenvalues[0])


def _shift(widths: list[int], horizon: int) -> np.ndarray:
    """For groups with `widths` entries a stage: each stage takes the next, and the last stays."""
    following = np.minimum(np.arange(1, horizon + 1), horizon - 1)[:, None]
    starts = horizon * np.cumsum([0, *widths[:-1]])
    groups = zip(starts, widths, strict=True)
    return np.concatenate([(at + following * w + np.arange(w)).ravel() for at, w in groups])


def _sparse_form(model: Model) -> Formulation:
    N, (n, m) = model.horizon, model.B.shape
    limited = model.states.limited
    soft, hard = (limited[np.isfinite(model.soft[limited]) == kind] for kind in (True, False))
    widths = [m, soft.size, n]
    every, before, first = sparse.eye_array(N), sparse.eye_array(N, k=-1), sparse.eye_array(N, 1)
    state, previous, one = np.split(np.eye(n + m + 1), [n, n + m])

    def kron(stages: AnyMatrix, block: Array) -> AnyMatrix:
        return sparse.csr_array(sparse.kron(stages, sparse.csr_array(block), format="csr"))

    def rows(low: Array, high: Array, **given: AnyMatrix) -> _Rows:
        sizes = {"u": N * m, "s": N * soft.size, "x": N * n, "parameters": n + m + 1}
        blocks = [given.get(k, sparse.csr_array((N * low.size, size))) for k, size in sizes.items()]
        return _Rows(blocks, low, high)

    def soft_rows(sign: float, limit: Array) -> _Rows:
        # sign * x - slack <= sign * limit
        at = np.flatnonzero(np.isfinite(limit[soft]))
        x, s = kron(every, sign * np.eye(n)[soft[at]]), kron(every, -np.eye(soft.size)[at])
        return rows(np.full(at.size, -np.inf), sign * limit[soft[at]], x=x, s=s)

    rated = model.rates.limited
    groups = [
        rows(model.states.low[hard], model.states.high[hard], x=kron(every, np.eye(n)[hard])),
        soft_rows(1.0, model.states.high),
        soft_rows(-1.0, model.states.low),
        rows(
            model.rates.low[rated],
            model.rates.high[rated],
            u=kron(every - before, np.eye(m)[rated]),
            parameters=kron(first, -previous[rated]),
        ),
        # The dynamics come last, where condensing cuts them off.
        rows(
            np.zeros(n),
            np.zeros(n),
            u=kron(every, -model.B),
            x=kron(every, np.eye(n)) - kron(before, model.A),
            parameters=kron(first, -model.A @ state),
        ),
    ]
    matrix = sparse.block_array([group.blocks for group in groups], format="csr")
    size = N * sum(widths)

    prices = model.soft[soft]
    input_cost = kron(every, model.R)
    state_cost = sparse.block_diag([sparse.csr_array(model.Q)] * (N - 1) + [model.terminal])
    rate_cost = kron((every - before).T @ (every - before), model.rate_penalty)
    slack_cost = kron(every, np.diag(prices))
    qp = QP(
        sparse.block_diag([input_cost + rate_cost, slack_cost, state_cost]),
        np.zeros(size),
        matrix[:, :size],
        lower=np.concatenate([np.tile(group.low, N) for group in groups]),
        upper=np.concatenate([np.tile(group.high, N) for group in groups]),
        lb=np.r_[np.tile(model.inputs.low, N), np.zeros(N * soft.size), np.full(N * n, -np.inf)],
        ub=np.r_[np.tile(model.inputs.high, N), np.full(size - N * m, np.inf)],
    )
    to_q = np.zeros((size, n + m + 1))
    to_q[:m] = -model.rate_penalty @ previous
    to_q[N * m : size - N * n] = np.tile(prices / 2, N)[:, None] * one
    return Formulation(
        "sparse",
        qp,
        np.vstack([to_q, matrix[:, size:].toarray()]),
        -sparse.block_diag([input_cost, slack_cost[:, :0], state_cost], format="csr"),
        _shift(widths, N),
        _shift([group.low.size for group in groups], N),
    )


def _condensed_form(model: Model, stagewise: Formulation) -> Formulation | None:
    """The states eliminated. None if that overflows."""
    N, (n, m), qp = model.horizon, model.B.shape, stagewise.qp
    kept, p = qp.n - N * n, qp.p - N * n
    # The sparse form's variables from the kept ones and the parameters.
    lift = np.zeros((qp.n, kept + n + m + 1))
    lift[:kept, :kept] = np.eye(kept)
    stage = np.eye(n, lift.shape[1], k=kept)
    for k in range(N):
        stage = model.A @ stage
        stage[:, k * m : (k + 1) * m] += model.B
        lift[kept + k * n : kept + (k + 1) * n] = stage
    to_q, to_g = np.split(stagewise.parameter_map[: qp.n + p], [qp.n])
    forced = lift[:, :kept]
    cost, rows = forced.T @ (qp.Q @ lift), qp.G[:p] @ lift
    if not (np.isfinite(2 * cost).all() and np.isfinite(rows).all()):
        return None
    hessian = cost[:, :kept]
    return replace(
        stagewise,
        form="condensed",
        qp=QP(
            (hessian + hessian.T) / 2,
            np.zeros(kept),
            rows[:, :kept],
            lower=qp.lower[:p],
            upper=qp.upper[:p],
            lb=qp.lb[:kept],
            ub=qp.ub[:kept],
        ),
        parameter_map=np.vstack([cost[:, kept:] + forced.T @ to_q, rows[:, kept:] + to_g]),
        reference_map=(stagewise.reference_map.T @ forced).T,
        variable_shift=stagewise.variable_shift[:kept],
        row_shift=stagewise.row_shift[:p],
    )


def qp_at(qp: QP, parameter_map: Array, parameters: Array) -> QP:
    q, g = np.split(parameter_map @ parameters, [qp.n])
    arguments = qp._arguments()
    arguments.update(q=q, g=g)
    return QP(**arguments)
