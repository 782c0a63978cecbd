"""What the C templates need, computed from a QP, a controller or a certificate."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._certify import Certificate
from .._linalg import kkt
from .._linalg.scaling import ones_for_zeros
from .._mpc import MPC
from .._problem.matrices import dense
from .._problem.qp import QP
from .literals import Data

# Every matrix is written out dense.
MAX_ENTRIES = 2_000_000
_MAX_COUNT = 2**31 - 1


class Thresholds(NamedTuple):
    eps: float
    # The part of the tolerance by which a row may be violated without joining the set.
    slack: float
    # A row whose pivot is this small a part of its diagonal depends on the set.
    dependent: float
    # Parts of a dependency that are rounding, and how exact a proof of infeasibility must be.
    noise: float
    proof: float
    # Below this eigenvalue of the scaled Q, it is shifted by `proximal` times its diagonal.
    singular: float
    proximal: float


THRESHOLDS = {
    "double": Thresholds(1e-6, 1e-3, 1e-12, 1e-11, 1e-9, 1e-10, 1e-5),
    "float": Thresholds(1e-4, 0.1, 1e-5, 1e-5, 1e-4, 1e-5, 1e-2),
}


def bounds(qp: QP) -> Data:
    if qp.n * (qp.n + qp.p) > MAX_ENTRIES:
        raise ValueError(
            f"the problem is too large to export: its matrices are written out dense, and "
            f"variables * (variables + rows) is {qp.n * (qp.n + qp.p):,}, above {MAX_ENTRIES:,}"
        )
    return {"CONSTANT": qp.constant, "LOWER": qp.lower, "UPPER": qp.upper, "LB": qp.lb, "UB": qp.ub}


def to_tolerance(
    qp: QP, precision: str, eps: float, eps_rel: float, max_iterations: int | None
) -> Data:
    kkt.require_convex(qp._kernel_Q)
    Q, G, levels = dense(qp.Q), dense(qp.G), THRESHOLDS[precision]
    typical = Q.diagonal().max() or np.abs(qp.q).max() or 1.0
    diagonal = np.where(Q.diagonal() > 0.0, Q.diagonal(), typical)
    scale = diagonal**-0.5
    least = np.linalg.eigvalsh(scale[:, None] * Q * scale)[0]
    proximal = bool(least < levels.singular)
    shift = proximal * (levels.proximal - min(least, 0.0)) * diagonal
    factor = linalg.cholesky(Q + np.diag(shift), lower=True)
    M = linalg.solve_triangular(factor, np.vstack([G, np.eye(qp.n)]).T, lower=True).T
    norms = np.linalg.norm(M, axis=1)
    if max_iterations is None:
        max_iterations = (10_000 if proximal else 100) + 10 * (qp.n + qp.p)
    return {
        "PROXIMAL": proximal,
        "REFINEMENTS": 3,
        "LIMIT": min(max_iterations, _MAX_COUNT),
        "EPS": eps,
        "RELATIVE": eps_rel,
        "MARGIN": 0.9,
        "ROUNDING": 4 * float(np.finfo(np.float32 if precision == "float" else float).eps),
        "SLACK": levels.slack,
        "DEPENDENT": levels.dependent,
        # A smaller pivot has lost too many digits to cancellation, and is found again.
        "CANCELLED": math.sqrt(levels.dependent),
        "NOISE": levels.noise,
        "PROOF": levels.proof,
        "Q": Q,
        "G": G,
        "M": M,
        "WEIGHT": 1.0 / ones_for_zeros(norms),
    }


def to_counts(certificate: Certificate, qp: QP, precision: str) -> Data:
    outer, assumptions = certificate.outer_iterations, certificate._assumptions
    if max(outer, certificate.inner_iterations) > _MAX_COUNT:
        raise ValueError(
            f"the certificate has {outer:,} outer iterations of {certificate.inner_iterations:,} "
            "steps, more than a 32-bit counter holds; certify a larger eps"
        )
    scaling = assumptions.scaling
    assert scaling is not None
    scaled = scaling.apply(qp)
    root = math.sqrt(assumptions.L_f.value / assumptions.sigma_f.value)
    spread = certificate._rates.dual_spread(outer, certificate.delta)
    return {
        "OUTER": int(outer),
        "INNER": int(certificate.inner_iterations),
        "ACCELERATED": certificate.method == "idfgm",
        "AVERAGED": certificate.iterate == "average",
        "PROVEN": precision == "double",
        "KEEP": scaling.kept.size,
        "EPS": certificate.eps,
        "RADIUS": min(1.001 * (assumptions.R_d.value + spread), 1e30),
        "PRIMAL": 1.0 / assumptions.L_f.value,
        "MOMENTUM": (root - 1.0) / (root + 1.0),
        "DUAL": 0.5 / assumptions.L_d.value,
        "Q": dense(scaled.Q),
        "G": dense(scaled.G),
        "COLUMN": scaling.columns,
        "ROW": scaling.rows,
        "KEPT": scaling.kept.astype(int),
    }


def tracking(controller: MPC) -> Data:
    parametric = controller._parametric(False)
    pulls = parametric.vectors[: parametric.qp.n, parametric.columns["reference"]].sum(axis=1)
    return _parameters(parametric) | {"TRACKING": pulls}


def region(coverage: Any) -> Data:
    states, previous = coverage.states, coverage.previous_inputs
    anything = np.full(coverage.controller._model.m, np.inf)
    facets = states.facets()
    return _parameters(coverage.parametric) | {
        "LEAST": np.r_[states.low, previous.low if previous else -anything],
        "MOST": np.r_[states.high, previous.high if previous else anything],
        "CORNER": states.low,
        "FACETS": len(facets),
        "FACET": facets,
    }


def _parameters(parametric: Any) -> Data:
    vectors, parameters, one = parametric.vectors, parametric.parameters, parametric.columns["one"]
    return {
        "MAP": np.c_[vectors[:, :one], vectors[:, one:] @ parameters[one:]],
        "PREVIOUS": parameters[parametric.columns["previous"]],
    }
