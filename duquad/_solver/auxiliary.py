"""Strictly convex problems whose solutions tell whether another has one."""

import numpy as np
from scipy import sparse

from .._hot_loops.problem.inputs import zero_matrix
from .._kernels import Matrix
from .._problem.matrices import frozen
from .._problem.qp import QP
from .._problem.types import AnyMatrix, Array


def _norm_in(units: Array) -> AnyMatrix:
    return frozen(sparse.diags_array(units**-2.0, format="csr"))


def any_point(qp: QP) -> QP:
    return qp._with_cost(zero_matrix(qp.n, qp.n))


def nearest_point(qp: QP) -> QP:
    """It is infeasible exactly if `qp` is."""
    return qp._with_cost(Matrix(_norm_in(qp.units.x)))


def steepest_ray(qp: QP, units: Array) -> QP:
    """The projection of -q on the directions that neither Q nor a bound resists.

    If that is not zero, the objective falls along it without end.
    """

    def of_cone(bound: Array) -> Array:
        return np.where(np.isfinite(bound), 0.0, bound)

    level, slope = np.zeros(qp.n), qp.q / np.abs(qp.q).max()
    return QP(
        _norm_in(units),
        slope / np.abs(slope * units).max(),
        sparse.vstack([sparse.csr_array(qp.G), sparse.csr_array(qp.Q)], format="csr"),
        lower=np.r_[of_cone(qp.lower), level],
        upper=np.r_[of_cone(qp.upper), level],
        lb=of_cone(qp.lb),
        ub=of_cone(qp.ub),
    )
