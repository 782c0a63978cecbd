"""The program of checked.h: any convex QP, with an answer that is checked on Q and G."""

import numpy as np

from ..._linalg import kkt
from ..._problem.matrices import dense
from ..._problem.qp import QP, VECTOR_NAMES
from .program import Program, require_exportable
from .working_set import (
    THRESHOLDS,
    Limits,
    inverse_root,
    least_eigenvalue,
    loop_tables,
    loop_workspace,
)

# The C keeps this part of the tolerance, so that a check in other arithmetic agrees.
_MARGIN = 0.9


def checked_program(qp: QP, precision: str, limits: Limits) -> Program:
    require_exportable(qp.n * (qp.n + qp.p))
    units = qp.units
    kkt.require_convex(qp._kernel_Q, units.x)
    Q, G, levels = dense(qp.Q), dense(qp.G), THRESHOLDS[precision]
    least = least_eigenvalue(Q)
    proximal = least < levels.singular
    # A variable with no curvature gets that which its price would have over one of its units.
    diagonal = np.where(Q.diagonal() > 0.0, Q.diagonal(), np.fmax(units.z, np.abs(qp.q)) / units.x)
    root = inverse_root(Q + np.diag(proximal * (levels.proximal - min(least, 0.0)) * diagonal))
    real = np.finfo(np.float32 if precision == "float" else np.float64)
    held = float(real.tiny), float(real.max)
    tables = loop_tables(np.vstack([G @ root, root]), precision, limits, proximal) | {
        "P": qp.p,
        "EQUALITIES": bool((qp.lower == qp.upper).any() or (qp.lb == qp.ub).any()),
        "PROXIMAL": proximal,
        "SINGULAR": least < THRESHOLDS["double"].ray,
        "CONSTANT": qp.constant,
        "MARGIN": _MARGIN,
        "RAY": levels.ray,
        "Q": Q.ravel(),
        "G": G.ravel(),
        "OWN_UNITS": True,
        "UNIT": np.r_[units.rows, units.x].clip(*held),
        "PULL_UNIT": np.r_[units.y, units.z].clip(*held),
        "COST_UNIT": np.clip(units.objective, *held),
    }
    fields = {name: getattr(qp, name) for name in VECTOR_NAMES}
    workspace = loop_workspace(qp.n + qp.p, qp.n, 0) | {"gradient": qp.n}
    return Program("checked", precision, tables, fields, workspace)
