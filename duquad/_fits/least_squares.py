"""`least_squares`, and the order in which its methods are tried."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._hot_loops.problem.inputs import INFINITE_BOUND
from .._problem import inputs as _inputs
from .._problem.qp import QP
from .._problem.result import Result, Status
from .._problem.types import AnyMatrix, Array
from .dense import fits_in_memory, solve_dense
from .newton import Newton
from .normal import Sparse
from .problem import Fit
from .run import Run

# A sparse fit is made dense at once if its factor then takes no more multiply-adds than this, and
# an operator if it has no more columns than this.
_SMALL_WORK, _FEW_COLUMNS = 2e6, 100
# With a ridge, every column of a wide A is in use. The QP's low-rank scheme works on its rows.
_WIDE, _MANY_COLUMNS = 2, 500
# Products get this many steps before a factor is looked at. It may cost this part of their work.
_FIRST_PRODUCTS = 100
# Newton's steps after each solve as a QP, and the number of those solves.
_POLISHING_STEPS, _QP_SOLVES = 10, 3


def least_squares(
    A: AnyMatrix,
    b: ArrayLike,
    G: AnyMatrix = None,
    g: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    ridge: float = 0.0,
    **options: Any,
) -> Result:
    """Minimise |Ax - b|^2/2 + ridge |x|^2/2 under the constraints of a `QP`; return a `Result`.

    `solved` means that the objective is within eps_rel of the least one, whatever the units.

    Args:
        A: Dense, sparse, a `LinearOperator` or a Dask array of row blocks.
        b: An entry for each row of A.
        G, g, lower, upper, lb, ub: As in `QP`. Default None.
        ridge: The weight of |x|^2. Default 0.0.
        **options: Those of `solve`, such as eps, eps_rel, x0, time_limit and threads.
    """
    x0, y0 = options.pop("x0", None), options.pop("y0", None)
    run = Run(options)
    has_rows = not (G is None and g is None and lower is None and upper is None)
    rows = {"G": G, "g": g, "lower": lower, "upper": upper} if has_rows else {}
    fit = Fit(A, b, ridge, rows, lb, ub)
    x, y = _guess(x0, fit.n, "x0", "variable"), _guess(y0, fit.p, "y0", "constraint")
    factorize = run.options.factorize
    if factorize is True and (fit.stored is None or fit.G.operator is not None):
        name = "A" if fit.stored is None else "G"
        raise ValueError(
            f"factorize=True needs the entries of {name}, which is given as an operator; "
            "pass a dense or sparse matrix"
        )
    run.start(fit)
    may_be_dense = factorize and fits_in_memory(fit)
    if may_be_dense and _is_quickest_dense(fit):
        solve_dense(fit, run, x, y)
        may_be_dense = False
    if run.status is None:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            _solve_large(fit, run, x, y, may_be_dense, x0 is not None or y0 is not None)
    return run.result()


def _guess(given: Any, size: int, name: str, per: str) -> Array:
    return np.zeros(size) if given is None else _inputs.as_finite_vector(given, size, name, per) + 0


def _is_quickest_dense(fit: Fit) -> bool:
    m, n = fit.m, fit.n
    if fit.p and fit.G.operator is not None and n > _FEW_COLUMNS:
        return False
    if fit.dense is not None:
        return not (fit.ridge and n > max(_WIDE * m, _MANY_COLUMNS))
    return n <= _FEW_COLUMNS if fit.stored is None else (m + n + fit.p) * n * n <= _SMALL_WORK


def _solve_large(
    fit: Fit, run: Run, x: Array, y: Array, may_be_dense: bool, is_guess: bool
) -> None:
    options = run.options
    system = Sparse.of(fit) if options.factorize else None
    newton = Newton(fit, run, x, y, 0.0 if system is None else system.least_curvature())
    run.enter("products", newton.judge()[0])
    is_chosen = run.method != "auto" or options.rho is not None or options.factorize is True
    products = None if fit.p else newton.projected_steps()
    if products is not None and not is_chosen and not (system and system.is_narrow()):
        _use_products(fit, run, products, system, may_be_dense)
        is_chosen = system is not None and run.status is None and system.is_affordable(run)
    elif not fit.p:
        is_chosen = True
    if fit.p or is_chosen:
        for _ in range(_QP_SOLVES):
            if run.status is None:
                _solve_as_qp(fit, run, newton, system, is_guess)
            if run.status is None and (fit.p or newton.system is not None):
                run.enter("products" if newton.system is None else "factor", run.latest)
                steps = newton.augmented_steps()
                _exhaust(islice(steps, _POLISHING_STEPS))
            if may_be_dense or not (fit.p or newton.system is not None):
                break
    if run.status is None and may_be_dense:
        solve_dense(fit, run, newton.x.copy(), np.zeros(fit.p))
    if run.status is None:
        is_plain = not fit.p and newton.system is None
        run.enter("products" if newton.system is None else "factor", run.latest)
        _exhaust(newton.projected_steps() if is_plain else islice(newton.augmented_steps(), 1000))


def _exhaust(steps: Iterator[None]) -> None:
    for _ in steps:
        pass


def _use_products(
    fit: Fit, run: Run, steps: Iterator[None], system: Sparse | None, may_be_dense: bool
) -> None:
    """Until a factor would have cost less than they have."""
    entries = fit.m * fit.n if fit.stored is None else fit.Q._matrix.entries
    dense_steps = fit.n if fit.stored is None else fit.m * fit.n**2 / (10 * entries)
    for _ in steps:
        if run.inner < _FIRST_PRODUCTS or run.status is not None:
            continue
        if may_be_dense and run.inner >= dense_steps:
            return
        if system is not None and system.is_affordable(run, run.inner * entries / 20):
            return


def _solve_as_qp(fit: Fit, run: Run, newton: Newton, system: Sparse | None, is_guess: bool) -> None:
    """In the step from the present point, so that the QP's units are those of what is left."""
    n, p, origin = fit.n, fit.p, newton.x
    low, high = fit.low - newton.values, fit.high - newton.values
    low, high = np.minimum(low, 0.5 * INFINITE_BOUND), np.maximum(high, -0.5 * INFINITE_BOUND)
    Q, q, G = fit.Q if system is None else system.squares, newton.gradient, fit.G
    lower, upper, lb, ub = low[:p], high[:p], low[p:], high[p:]
    if system is not None and (long := system.long_rows) is not None:
        # The values of the long rows become variables.
        count = long.shape[0]
        Q = sparse.block_diag((sparse.csr_array(Q.array), sparse.eye_array(count)), format="csr")
        G = sparse.block_array([[sparse.csr_array(G.array), None], [long, -sparse.eye_array(count)]])
        q, lower, upper = (np.append(vector, np.zeros(count)) for vector in (q, lower, upper))
        lb, ub = np.append(lb, np.full(count, -np.inf)), np.append(ub, np.full(count, np.inf))
    qp = QP(Q, q, G, lower=lower, upper=upper, lb=lb, ub=ub, constant=newton.objective)
    y0 = np.append(newton.y, np.zeros(qp.p - p)) if is_guess else None
    changes = {"factorize": "auto"} if system is None and run.options.factorize else {}
    result = run.solve_aside(qp, origin, y0, **changes)
    if result.status is Status.infeasible:
        assert result.certificate is not None
        ray = result.certificate[:p]
        run.status, run.certificate = result.status, ray / np.abs(ray).max()
    elif result.status is Status.stopped:
        run.status = result.status
    step = result.x[:n]
    x = np.where(step == lb[:n], fit.low[p:], np.where(step == ub[:n], fit.high[p:], origin + step))
    newton.pending = system
    measured, is_solved = newton.adopt(x, np.concatenate((result.y[:p], result.z[:n])))
    if run.status is None:
        run.conclude(measured, is_solved)
    run.latest = measured
