"""The order of the methods on a fit that is sparse, or known by its products."""

import math

import numpy as np
from scipy import sparse

from .._hot_loops.problem.inputs import INFINITE_BOUND
from .._problem.qp import QP
from .._problem.result import Status
from .._problem.types import Array
from .dense import solve_dense
from .interior import solve_inside
from .normal import Normal
from .position import Position
from .problem import Fit
from .projected import solve_in_box
from .run import Run
from .steps import Steps

# Products get this many steps before a factor is looked at.
_FIRST_PRODUCTS = 100
# The factorizations in a solve, and the BLAS's multiply-adds in the time of a sparse one.
_FACTORIZATIONS, _BLAS_SPEEDUP = 20, 10
# Each solve as a QP goes on from the last, in the units of what that has left.
_QP_SOLVES = 2
# A QP's objective has rounding of this part of its first value. Ending there costs no solve.
_CANCELLATION = 1e-13
# On an operator, each gives way to the dense method after this many steps for each column.
_STEPS_PER_COLUMN = 2


def solve_large(fit: Fit, run: Run, x: Array, y: Array, may_be_dense: bool, is_guess: bool) -> None:
    """Each method hands over to the next unless the run is over."""
    options = run.options
    normal = Normal.of(fit) if options.factorize and not fit.is_low_rank else None
    at = Position(fit, run, x, y, 0.0 if normal is None else normal.least_curvature())
    steps = Steps(at)
    run.enter("products", at.iterate(at.objective))
    if not at.objective:
        run.conclude(*at.judge())
    is_named = run.method != "auto" or options.rho is not None
    # Under rows the QP's solver is as quick, unless the bound will need a factor of its own.
    if normal is not None and not (is_named or (fit.p and steps.has_floor)):
        if options.factorize is True:
            steps.use_factor(normal)
        elif normal.is_promising():
            steps.use_factor(normal, normal.cheap_work)
    has_tried_inside = steps.factored is not None
    if has_tried_inside:
        solve_inside(steps)
        if run.status is None:
            at.place(x.clip(at.lb, at.ub))
    if fit.p or is_named or has_tried_inside or (options.factorize and fit.is_low_rank):
        # The dense method would read an operator's columns in one product each.
        is_limited = may_be_dense and fit.stored is None and not is_named
        most = _STEPS_PER_COLUMN * fit.n if is_limited else math.inf
        solves = 0
        while run.status is None and solves < _QP_SOLVES:
            blur = _blur(at)
            _solve_as_qp(steps, normal, is_guess, most)
            solves += not at.rounding**2 < at.objective < blur
    if not fit.p and steps.factored is None and run.status is None:
        _use_products(steps, normal, may_be_dense)
    if run.status is None and steps.factored is not None and not has_tried_inside:
        solve_inside(steps)
    if run.status is None and may_be_dense:
        before = run.latest
        solve_dense(fit, run, at.x.copy(), np.zeros(fit.p))
        if not run.latest.objective < math.inf:
            run.latest = before
    elif run.status is None and steps.factored is None:
        solve_inside(steps)


def _use_products(steps: Steps, normal: Normal | None, may_be_dense: bool) -> None:
    """Until a factor would have cost less than they have."""
    fit, run = steps.at.fit, steps.at.run
    entries = fit.Q._matrix.entries
    dense_steps = fit.n if fit.stored is None else fit.m * fit.n**2 / (_BLAS_SPEEDUP * entries)
    if normal is not None or may_be_dense:
        steps.patience = run.inner + _FIRST_PRODUCTS
    while solve_in_box(steps):
        is_dense_due = may_be_dense and run.inner >= dense_steps
        if steps.use_factor(normal, run.inner * entries / _FACTORIZATIONS) or is_dense_due:
            break
        steps.patience *= 2
    else:
        if run.status is None:
            steps.use_factor(normal)
    steps.patience = math.inf


def _solve_as_qp(steps: Steps, normal: Normal | None, is_guess: bool, most: float) -> None:
    """The QP's solver finds the point, or a conflict. But its test does not decide."""
    at, fit, run = steps.at, steps.at.fit, steps.at.run
    n, p, origin = fit.n, fit.p, at.x
    qp = _step_problem(at, normal)
    y0 = np.append(at.multipliers[:p], np.zeros(qp.p - p)) if is_guess else None
    result = run.solve_aside(qp, origin, y0, most, _blur(at))
    step = result.x[:n]
    x = np.where(step == qp.lb[:n], at.lb, np.where(step == qp.ub[:n], at.ub, origin + step))
    at.place(x.clip(at.lb, at.ub, out=x))
    at.multipliers = np.concatenate((result.y[:p], result.z[:n]))
    run.latest, is_solved = at.judge()
    if result.status is Status.infeasible:
        assert result.certificate is not None
        ray = result.certificate[:p]
        run.status, run.certificate = result.status, ray / np.abs(ray).max()
        return
    is_stopped = result.status is Status.stopped
    if not (is_solved or is_stopped or run.is_late()):
        spent = run.inner * (fit.Q._matrix.entries + fit.G.entries)
        steps.use_factor(normal, spent if result.method.endswith("products") else math.inf)
        steps.bound_by_multipliers()
        run.latest, is_solved = at.judge()
    run.conclude(run.latest, is_solved, is_stopped)


def _blur(at: Position) -> float:
    """Added to the QP's objective, it keeps the gap's tolerance above the rounding."""
    return at.objective * min(_CANCELLATION / at.tolerance, 0.5)


def _step_problem(at: Position, normal: Normal | None) -> QP:
    """In the step from the present point, so that the QP's units are those of what is left."""
    fit = at.fit
    low = np.minimum(fit.low - at.values, 0.5 * INFINITE_BOUND)
    high = np.maximum(fit.high - at.values, -0.5 * INFINITE_BOUND)
    Q, q, G = fit.Q if normal is None else normal.squares, at.gradient, fit.G
    (lower, lb), (upper, ub) = np.split(low, [fit.p]), np.split(high, [fit.p])
    if normal is not None and (long := normal.long_rows) is not None:
        # The values of the long rows become variables.
        count = long.shape[0]
        identity, free = sparse.eye_array(count), np.full(count, np.inf)
        Q = sparse.block_diag((sparse.csr_array(normal.squares.array), identity), format="csr")
        G = sparse.block_array([[sparse.csr_array(fit.G.array), None], [long, -identity]])
        q, lower, upper = (np.append(vector, np.zeros(count)) for vector in (q, lower, upper))
        lb, ub = np.append(lb, -free), np.append(ub, free)
    return QP(Q, q, G, lower=lower, upper=upper, lb=lb, ub=ub, constant=at.objective + _blur(at))
