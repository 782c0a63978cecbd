"""What can be proven of a QP, or of all convex combinations of some, under each useful scaling."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._linalg import convexity
from ..._linalg.background import completed
from ..._problem.qp import QP
from ..._problem.types import AnyMatrix, Array
from ...sets import Box
from . import constants as _constants
from . import slater as _slater
from .assumptions import Assumptions, Constant, Costs, Sizes, given_radius
from .presolve import Settled, settle
from .scaling import Scaling


def alternatives(
    vertices: Sequence[QP], dual_radius: float | None, scale: bool
) -> list[Assumptions]:
    """The constants are those of the free variables, since a run never moves the others."""
    _require_one_family(vertices)
    settled = settle(vertices)
    reduced = [settled.reduced(vertex) for vertex in vertices]
    binding = np.flatnonzero(settled.binding.any(axis=0))
    found = _alternatives(reduced, binding, dual_radius, scale)
    return [_with_fixed(assumptions, settled, vertices[0]) for assumptions in found]


def _with_fixed(assumptions: Assumptions, settled: Settled, qp: QP) -> Assumptions:
    def whole(part: Array, rest: Array) -> Array:
        vector = rest.copy()
        vector[settled.free] = part
        return vector

    assert assumptions.scaling is not None
    columns = whole(assumptions.scaling.columns, np.ones(qp.n))
    scaling = replace(assumptions.scaling, columns=columns, box=(settled.lb, settled.ub))
    scaled = scaling.apply(qp)
    return replace(
        assumptions,
        slater_points=tuple(whole(point, settled.lb) for point in assumptions.slater_points),
        costs=Costs(scaled.n, scaled.p, scaled._kernel_Q.entries, scaled._kernel_G.entries),
        scaling=scaling,
    )


def _alternatives(
    vertices: Sequence[QP], binding: np.ndarray, dual_radius: float | None, scale: bool
) -> list[Assumptions]:
    qp = vertices[0]
    columns, sigma_f, L_f = _variable_scaling(qp, scale)
    if dual_radius is None:
        _refuse_equalities(vertices, binding)
    if not scale:
        whole = Scaling(columns, np.arange(qp.p), np.ones(qp.p))
        L_d = _constants.paper_dual_constant(qp.G, sigma_f.value)
        strict = Scaling(columns, binding, np.ones(binding.size))
        radius = _radius(vertices, strict, sigma_f.value, L_f.value, dual_radius)
        return [_under_scaling(vertices, whole, sigma_f, L_f, L_d, *radius)]

    scalings = [Scaling(columns, binding, np.ones(binding.size))]
    curvature = _constants.DualCurvature(scalings[0].apply(qp), sigma_f.value)
    norms = curvature.row_norms
    # A radius given in the user's units gains nothing from heavier rows.
    if dual_radius is None and binding.size and 1.01 * norms.min() < norms.max():
        weights = norms.max() / np.maximum(norms, 1e-9 * norms.max())
        scalings.append(Scaling(columns, binding, weights))
    found = []
    for scaling in scalings:
        try:
            radius = _radius(vertices, scaling, sigma_f.value, L_f.value, dual_radius)
        except _slater.NoSlaterPoint:
            continue
        L_d = curvature.constant(scaling.rows, scaling.apply(qp).G)
        found.append(_under_scaling(vertices, scaling, sigma_f, L_f, L_d, *radius))
    if not found:
        raise _slater.NoSlaterPoint(_slater.NO_SLATER_POINT)
    return found


def same_matrix(first: AnyMatrix, second: AnyMatrix) -> bool:
    if first is second or first.shape != second.shape:
        return first is second
    return not (sparse.csr_array(first) != sparse.csr_array(second)).nnz


def _require_one_family(vertices: Sequence[QP]) -> None:
    if not vertices or not all(isinstance(vertex, QP) for vertex in vertices):
        raise TypeError("a family is one or more QPs")
    for qp in vertices:
        qp._require_entries("certify")
    first = vertices[0]
    for i, qp in enumerate(vertices[1:], 1):
        matrices = same_matrix(qp.Q, first.Q) and same_matrix(qp.G, first.G)
        if not (matrices and (qp.lb == first.lb).all() and (qp.ub == first.ub).all()):
            raise ValueError(f"vertex {i} differs from vertex 0 in Q, G or the box")


def _refuse_equalities(vertices: Sequence[QP], rows: np.ndarray) -> None:
    for qp in vertices:
        equal = rows[(qp.lower == qp.upper)[rows]]
        if equal.size:
            raise ValueError(
                f"row {equal[0]} is an equality, so no point satisfies it strictly and the "
                "multipliers have no known bound. Supply dual_radius, a bound on the 2-norm of "
                'the optimal multipliers, eliminate the equalities, or use method="active-set"'
            )


def _variable_scaling(qp: QP, scale: bool) -> tuple[Array, Constant, Constant]:
    """The columns' factors, 1 or those that give Q a unit diagonal, with σ_f and L_f."""
    try:
        completed(convexity.require_strictly_convex(qp._kernel_Q))
    except convexity.Semidefinite:
        raise ValueError(
            "a certificate needs a strongly convex objective, but Q is only positive "
            "semidefinite. Add a multiple of the identity to Q"
        ) from None
    options = [(np.ones(qp.n), *_constants.hessian_constants(qp))]
    diagonal = qp.Q.diagonal()
    if scale and diagonal.min() < diagonal.max():
        without_rows = Scaling(diagonal**-0.5, np.arange(0), np.ones(0))
        constants = _constants.hessian_constants(without_rows.apply(qp))
        options.append((without_rows.columns, *constants))
    best = max(options, key=lambda option: option[1].value / option[2].value)
    if best[1].value <= 0.0:
        raise ValueError(
            "a certificate needs a strongly convex objective, and the least eigenvalue of Q could "
            "not be proven positive: Q is nearly singular, or too large to factor and not "
            "diagonally dominant. Add a multiple of the identity to Q"
            + ("" if scale else ", or leave scale=True")
        )
    return best


def _radius(
    vertices: Sequence[QP], scaling: Scaling, sigma_f: float, L_f: float, dual_radius: float | None
) -> tuple[Constant, tuple[Array, ...]]:
    if dual_radius is not None:
        return given_radius(dual_radius), ()
    if not scaling.kept.size:
        return Constant(0.0, "no row can bind"), ()
    family = len(vertices) > 1
    found = []
    for i, qp in enumerate(vertices):
        try:
            slater, enclosed = _slater.qp_slater(scaling.apply(qp), sigma_f, L_f, family)
        except _slater.Infeasible as error:
            error.args = (f"at vertex {i}, {error}",) if family else error.args
            raise
        found.append(slater)
    source = "Slater points at the vertices" if family else "a Slater point and a trial solve"
    points = (scaling.user_point(qp, at.point) for qp, at in zip(vertices, found, strict=True))
    by_slack = Constant(max(at.radius for at in found), source)
    by_enclosure = Constant(enclosed, "a trial solve's multipliers, widened by their proven error")
    return min(by_slack, by_enclosure), tuple(points)


def _under_scaling(
    vertices: Sequence[QP],
    scaling: Scaling,
    sigma_f: Constant,
    L_f: Constant,
    L_d: Constant,
    R_d: Constant,
    slater_points: tuple[Array, ...],
) -> Assumptions:
    norm, qp = np.linalg.norm, scaling.apply(vertices[0])
    box, linear_terms = Box(qp.lb, qp.ub), [scaling.columns * vertex.q for vertex in vertices]
    curved = qp.Q @ box.project(np.zeros(qp.n))
    first_gradient = max(norm(curved + q) for q in linear_terms)
    first_gradient += 1e-9 * (norm(curved) + first_gradient)

    free = max(norm(box.project(_slater.free_minimiser(scaling.apply(v)))) for v in vertices)
    point = free + 2 * R_d.value * math.sqrt(L_d.value / sigma_f.value)
    point = min(point, norm(np.maximum(-qp.lb, qp.ub)))
    G_norm = math.sqrt(L_d.value * L_f.value) if qp.p else 0.0
    gradient = max(map(norm, linear_terms)) + 2 * R_d.value * G_norm
    offset = max(norm(scaling.rows * vertex.g[scaling.kept]) for vertex in vertices)
    return Assumptions(
        sigma_f,
        L_f,
        L_d,
        R_d,
        diameter=box.diameter(qp.n) * (1 + 1e-12),
        first_gradient=float(first_gradient),
        sizes=Sizes(float(point), float(gradient), float(G_norm * point + offset)),
        slater_points=slater_points,
        scaling=scaling,
    )
