"""The family behind a function from parameters to a QP, found by calling it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._problem.qp import QP, VECTOR_NAMES
from .._problem.types import Array
from .._schemes.embedded.parametric import BOUND_NAMES, Family
from .first_order.quadratic import same_matrix
from .regions.domain import Domain
from .regions.region import Region

# A vector may differ from the fitted one by this part of its terms.
_AFFINE = 1e-11
_RANDOM_PROBES = 8


def affine_family(function: Callable[[Array], Any], domain: Domain) -> Family:
    """The function is called only inside the region: at its vertices, and at a few mixtures."""
    region, vertices = domain.first, domain.vertices()
    mixtures = np.random.default_rng(0).dirichlet(np.full(len(vertices), 0.5), _RANDOM_PROBES)
    points = np.r_[vertices, np.clip(mixtures @ vertices, region.low, region.high)]
    qps = [function(point.copy()) for point in points]
    for qp in qps:
        if not isinstance(qp, QP):
            raise TypeError(f"the function must return a QP, not {type(qp).__name__}")
        qp._require_entries("certify")
        if not (same_matrix(qp.Q, qps[0].Q) and same_matrix(qp.G, qps[0].G)):
            raise ValueError("Q and G must not depend on the parameters")
    fits = {
        name: _fitted(points, np.array([getattr(qp, name) for qp in qps]), region, name)
        for name in VECTOR_NAMES
    }
    slopes = np.vstack([fits[name][:, :-1] for name in BOUND_NAMES])
    # The bounds at zero parameters may be crossed, so the family measures them from a vertex.
    return Family(
        qps[0],
        np.vstack([fits["q"], fits["g"]]),
        slopes=slopes if slopes.any() else None,
        anchor=points[0],
    )


def _fitted(points: Array, values: Array, region: Region, name: str) -> Array:
    """A row of slopes and a constant for each entry. Equal entries get equal rows."""
    moving = (values != values[0]).any(axis=0)
    if not np.isfinite(values[:, moving]).all():
        raise ValueError(f"{name} is infinite at some parameters but not at all")
    widths = np.where(region.low < region.high, region.high - region.low, 1.0)
    solver = np.linalg.pinv((points - points[0]) / widths, rcond=1e-9) / widths[:, None]
    slopes = np.zeros((values.shape[1], points.shape[1]))
    for i in np.flatnonzero(moving):
        change = values[:, i] - values[0, i]
        slopes[i] = solver @ change
        terms = np.abs(values[:, i]).max() + np.abs(points).max(axis=0) @ np.abs(slopes[i])
        if np.abs((points - points[0]) @ slopes[i] - change).max() > _AFFINE * terms:
            raise ValueError(f"{name}[{i}] is not affine in the parameters")
    return np.c_[slopes, values[0] - slopes @ points[0]]
