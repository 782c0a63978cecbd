"""Constrained least squares as a QP whose Q = A'A is never formed."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import Instance, inner_product
from .._problem import inputs as _inputs
from .._problem import options as _options
from .._problem.operators.low_rank import LowRank
from .._problem.qp import QP
from .._problem.result import Result
from .._problem.types import AnyMatrix
from .._solver.methods import solve

# The gap is a difference of sums of the size of ‖b‖², and is not known below this part of them.
_GAP_ROUNDING = 1e-13


class _Fit(QP):
    """In a near-perfect fit the objective is no scale for the gap: it cancels to nothing."""

    __slots__ = ()

    def _instance(self, threads: int) -> Instance:
        instance = super()._instance(threads)
        instance.least_gap = _GAP_ROUNDING * 2.0 * self.constant
        return instance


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
    """Minimise ‖Ax - b‖²/2 + ridge ‖x‖²/2 under the constraints of a `QP`, and return a `Result`.

    Args:
        A: Dense, sparse, a `LinearOperator` or a Dask array of row blocks. A'A is never formed.
        b: An entry for each row of A.
        G, g, lower, upper, lb, ub: As in `QP`. Default None.
        ridge: The weight of ‖x‖². Default 0.0.
        **options: Those of `solve`, such as eps, eps_rel, x0, time_limit and threads.
    """
    ridge = _options.number(ridge, "ridge", 0.0)
    Q = LowRank._of_rows(A, ridge)
    operator = Q._matrix.operator
    b = _inputs.as_finite_vector(b, operator.rank, "b", "row of A")
    q, constant = -operator.factor_times(b), 0.5 * inner_product(b, b)
    if not (np.isfinite(constant) and np.isfinite(q).all()):
        raise ValueError("A and b are so large that A'b or b'b overflows; scale them")
    fit = _Fit(Q, q, G, g, lower=lower, upper=upper, lb=lb, ub=ub, constant=constant)
    result = solve(fit, **options)
    # The QP's own objective has lost the digits that the constant cancels.
    misfit = operator.times_factor(result.x)
    misfit -= b
    result.objective = 0.5 * (
        inner_product(misfit, misfit) + ridge * inner_product(result.x, result.x)
    )
    return result
