"""What can be proven of a QP, or of all convex combinations of some, under each useful scaling."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._linalg import convexity
from .._linalg.spectrum import ROUNDING
from .._problem.qp import QP
from .._problem.types import AnyMatrix, Array
from ..sets import Box
from . import _constants, _slater
from ._assumptions import Assumptions, Constant, Costs, Sizes, given_radius
from ._scaling import Scaling

# An empty row that misses its bound by no more than this is rounding in the data.
_EMPTY_ROW_NOISE = 1e-14


def alternatives(
    vertices: Sequence[QP], dual_radius: float | None, scale: bool
) -> list[Assumptions]:
    _require_one_family(vertices)
    qp = vertices[0]
    binding = np.flatnonzero(np.any([_can_bind(vertex) for vertex in vertices], axis=0))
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


def _same(first: AnyMatrix, second: AnyMatrix) -> bool:
    if first is second or first.shape != second.shape:
        return first is second
    return not (sparse.csr_array(first) != sparse.csr_array(second)).nnz


def _require_one_family(vertices: Sequence[QP]) -> None:
    if not vertices or not all(isinstance(vertex, QP) for vertex in vertices):
        raise TypeError("a family is one or more QPs")
    first = vertices[0]
    for i, qp in enumerate(vertices[1:], 1):
        matrices = _same(qp.Q, first.Q) and _same(qp.G, first.G)
        if not (matrices and (qp.lb == first.lb).all() and (qp.ub == first.ub).all()):
            raise ValueError(f"vertex {i} differs from vertex 0 in Q, G or the box")


def _can_bind(qp: QP) -> np.ndarray:
    """False for a row that is empty, or that holds strictly all over the box."""
    G = sparse.csr_array(qp.G)
    low, high = qp.lower - qp.g, qp.upper - qp.g
    empty = np.diff(G.indptr) == 0
    if (empty & ((low > _EMPTY_ROW_NOISE) | (high < -_EMPTY_ROW_NOISE))).any():
        raise _slater.Infeasible(_slater.INFEASIBLE)

    def reaches(side: float, bound: Array) -> np.ndarray:
        entries = side * G.data
        terms = entries * np.where(entries > 0.0, qp.ub[G.indices], qp.lb[G.indices])
        terms += 2 * (qp.n + 2) * ROUNDING * np.abs(terms)
        largest = np.bincount(np.repeat(np.arange(qp.p), np.diff(G.indptr)), terms, qp.p)
        return np.isfinite(bound) & (largest >= side * bound)

    return ~empty & (reaches(1.0, high) | reaches(-1.0, low))


def _refuse_equalities(vertices: Sequence[QP], rows: np.ndarray) -> None:
    for qp in vertices:
        equal = rows[(qp.lower == qp.upper)[rows]]
        if equal.size:
            raise ValueError(
                f"row {equal[0]} is an equality, so no point satisfies it strictly and the "
                "multipliers have no known bound. Supply dual_radius, a bound on the 2-norm of "
                "the optimal multipliers, or eliminate the equalities"
            )


def _variable_scaling(qp: QP, scale: bool) -> tuple[Array, Constant, Constant]:
    """The columns' factors, 1 or those that give Q a unit diagonal, with σ_f and L_f."""
    try:
        _constants.completed(convexity.require_strictly_convex(qp._kernel_Q))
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
        costs=Costs(qp.n, qp.p, qp._kernel_Q.entries, qp._kernel_G.entries),
        scaling=scaling,
    )
