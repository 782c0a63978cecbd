"""Strictly convex problems whose solutions tell whether another has one."""

import numpy as np
from scipy import sparse

from .._problem.matrices import identity
from .._problem.qp import QP
from .._problem.types import Array


def nearest_point(qp: QP) -> QP:
    """It is infeasible exactly if `qp` is."""
    return qp._with_cost(identity(qp.n))


def steepest_ray(qp: QP) -> QP:
    """The projection of -q on the directions that neither Q nor a bound resists.

    If that is not zero, the objective falls along it without end.
    """

    def of_cone(bound: Array) -> Array:
        return np.where(np.isfinite(bound), 0.0, bound)

    level = np.zeros(qp.n)
    return QP(
        sparse.eye_array(qp.n, format="csr"),
        qp.q / np.abs(qp.q).max(),
        sparse.vstack([sparse.csr_array(qp.G), sparse.csr_array(qp.Q)], format="csr"),
        lower=np.r_[of_cone(qp.lower), level],
        upper=np.r_[of_cone(qp.upper), level],
        lb=of_cone(qp.lb),
        ub=of_cone(qp.ub),
    )
