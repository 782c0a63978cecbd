"""`least_squares`: it checks the input, and takes the dense method where that is quickest."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._problem import inputs as _inputs
from .._problem.result import Result
from .._problem.types import AnyMatrix, Array
from .dense import fits_in_memory, solve_dense
from .large import solve_large
from .problem import Fit
from .run import Run

# A sparse fit is made dense at once if its factor then takes no more multiply-adds than this, and
# an operator if it has no more columns than this. Under rows, products take far more steps.
_SMALL_WORK, _FEW_COLUMNS, _FEW_UNDER_ROWS = 1e6, 100, 400
# A row of G costs the dense method as much as this many of A.
_ROW_COST = 10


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
    may_be_dense = bool(factorize) and fits_in_memory(fit)
    if may_be_dense and _is_quickest_dense(fit):
        solve_dense(fit, run, x.copy(), y.copy())
        may_be_dense = False
    if run.status is None:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            solve_large(fit, run, x, y, may_be_dense, x0 is not None or y0 is not None)
    return run.result()


def _guess(given: Any, size: int, name: str, per: str) -> Array:
    if given is None:
        return np.zeros(size)
    return _inputs.as_finite_vector(given, size, name, per).copy()


def _is_quickest_dense(fit: Fit) -> bool:
    m, n = fit.m, fit.n
    if fit.p and fit.G.operator is not None and n > _FEW_COLUMNS:
        return False
    if fit.dense is not None:
        return not fit.is_low_rank
    if fit.stored is None:
        return n <= (_FEW_UNDER_ROWS if fit.p else _FEW_COLUMNS)
    return (m + n + _ROW_COST * fit.p) * n * n <= _SMALL_WORK
