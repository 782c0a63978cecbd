"""The program of checked.h: any convex QP, with an answer that is checked on Q and G."""

import numpy as np

from ..._linalg import kkt
from ..._linalg.scaling import ones_for_zeros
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
    kkt.require_convex(qp._kernel_Q)
    Q, G, levels = dense(qp.Q), dense(qp.G), THRESHOLDS[precision]
    least = least_eigenvalue(Q)
    proximal = least < levels.singular
    typical = Q.diagonal().max() or np.abs(qp.q).max() or 1.0
    diagonal = np.where(Q.diagonal() > 0.0, Q.diagonal(), typical)
    root = inverse_root(Q + np.diag(proximal * (levels.proximal - min(least, 0.0)) * diagonal))
    row_units = np.minimum(ones_for_zeros(np.abs(G).max(axis=1)), 1.0)
    tables = loop_tables(np.vstack([G @ root, root]), precision, limits, proximal) | {
        "P": qp.p,
        "EQUALITIES": bool((qp.lower == qp.upper).any() or (qp.lb == qp.ub).any()),
        "PROXIMAL": proximal,
        "SINGULAR": least < THRESHOLDS["double"].ray,
        "CONSTANT": qp.constant,
        "MARGIN": _MARGIN,
        "RAY": levels.ray,
        "FINEST": row_units.min(initial=1.0),
        "Q": Q.ravel(),
        "G": G.ravel(),
        "Q_SIZE": np.abs(Q).max(axis=0),
        "G_SIZE": np.abs(G).max(axis=0, initial=0.0),
        "ROW_UNIT": row_units,
    }
    fields = {name: getattr(qp, name) for name in VECTOR_NAMES}
    workspace = loop_workspace(qp.n + qp.p, qp.n, 0) | {"gradient": qp.n}
    return Program("checked", precision, tables, fields, workspace)
