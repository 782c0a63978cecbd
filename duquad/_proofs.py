"""Checks, on the user's data, that a ray proves a QP infeasible or unbounded.

A ray is accepted only if it is exact for matrices whose entries differ from the user's by
`_ROUNDING` of their size. Iterates seldom get that far, so a promising ray is projected first.
"""

import numpy as np
from scipy import sparse

from ._kernels import Instance
from ._scheme import BLOCK_WORK
from ._types import AnyMatrix, Array

_ROUNDING = 1e-12
# What is left beyond rounding must not matter for any point of this size.
_RADIUS = 1e14
# A ray with a larger relative residual is not worth projecting.
_PROMISING = 1e-2
# Entries below these parts of the largest are tried as zeros, in turn.
_NOISE_LEVELS = (1e-4, 1e-9, 1e-15)


def proof_of_infeasibility(instance: Instance, ray: Array, eps: float) -> Array | None:
    """Multipliers y with max(y'(Gx + g) - support(y)) > 0 all over the box, or None."""
    total, terms, reach, excess, relative = instance.measure_dual_ray(ray, _ROUNDING)
    if _separates(ray, total, terms, reach, excess, eps):
        return ray / np.abs(ray).max()
    if total == np.inf:
        p = instance.p
        open_side = np.where(ray > 0.0, instance.high[:p], -instance.low[:p]) == np.inf
        ray = np.where(open_side, 0.0, ray)
        total, terms, reach, excess, relative = instance.measure_dual_ray(ray, _ROUNDING)
    if not (reach < -total and relative < _PROMISING):
        return None
    row_size = _row_sizes(instance.G.array)
    for noise in _NOISE_LEVELS:
        candidate = _project_dual_ray(instance, _without_noise(ray, row_size, noise), row_size)
        if _separates(candidate, *instance.measure_dual_ray(candidate, _ROUNDING)[:4], eps):
            return candidate / np.abs(candidate).max()
    return None


def _separates(
    ray: Array, total: float, terms: float, reach: float, excess: float, eps: float
) -> bool:
    margin = -total - _ROUNDING * terms - 1e3 * reach - _RADIUS * excess
    # A conflict far inside the tolerance is rounding in the bounds, not infeasibility.
    return bool(margin > 0.0 and margin > 0.1 * min(eps, 1e-9) * np.abs(ray).sum())


def _project_dual_ray(instance: Instance, ray: Array, row_size: Array) -> Array:
    low, high, p = instance.low, instance.high, instance.p
    exposed = np.zeros(instance.n, dtype=bool)
    for _ in range(4):
        pull = -instance.G.multiply_transposed(ray)
        newly = (np.where(pull > 0.0, high[p:], -low[p:]) == np.inf) & ~exposed
        exposed |= newly
        rows = np.flatnonzero(ray)
        if not (exposed.any() and rows.size):
            break
        block = instance.G.array[rows][:, np.flatnonzero(exposed)]
        ray[rows] = _nearest_null_vector(block.T, ray[rows])
        ray = _without_noise(ray, row_size, _NOISE_LEVELS[-1])
        flipped = (np.where(ray > 0.0, high[:p], -low[:p]) == np.inf) & (ray != 0.0)
        ray[flipped] = 0.0
        if not (newly.any() or flipped.any()):
            break
    return ray


def proof_of_descent(instance: Instance, ray: Array) -> Array | None:
    """A direction d with Qd = 0 and q'd < 0 that no bound ever stops, or None."""
    p = instance.p
    low, high = instance.low, instance.high
    ray = np.where(np.where(ray > 0.0, high[p:], -low[p:]) == np.inf, ray, 0.0)
    if not instance.q @ ray < 0.0:
        return None
    # Cheap and scale-free: the bounds and the curvature must not stop the descent soon.
    descent = -(instance.q @ ray)
    push = _push(instance, ray)
    if not (
        ray @ instance.Q.multiply(ray) < 1e-3 * descent and np.abs(instance.y) @ push < 0.1 * descent
    ):
        return None
    matrices = instance.Q.array, instance.G.array
    Q_size, G_size = (abs(matrix) for matrix in matrices)
    if push.max(initial=0.0) > _PROMISING * (G_size @ np.abs(ray)).max(initial=0.0):
        return None
    for noise in _NOISE_LEVELS:
        candidate = _project_primal_ray(instance, _without_noise(ray, 1.0, noise))
        size = np.abs(candidate)
        if (
            instance.q @ candidate < -1e-9 * (np.abs(instance.q) @ size)
            and instance.q @ candidate < -1e-2 * descent
            and (np.abs(instance.Q.multiply(candidate)) <= _ROUNDING * (Q_size @ size)).all()
            and (_push(instance, candidate) <= _ROUNDING * (G_size @ size)).all()
        ):
            return candidate / size.max()
    return None


def _push(instance: Instance, direction: Array) -> Array:
    """How fast each row moves towards a finite bound."""
    change, p = instance.G.multiply(direction), instance.p
    bounded = np.where(change > 0.0, instance.high[:p], -instance.low[:p]) < np.inf
    return np.abs(change) * bounded


def _project_primal_ray(instance: Instance, ray: Array) -> Array:
    low, high, p = instance.low, instance.high, instance.p
    held = np.isfinite(low[:p]) & np.isfinite(high[:p])
    for _ in range(4):
        newly = (_push(instance, ray) > 0.0) & ~held
        held |= newly
        moving = np.flatnonzero(ray)
        if not moving.size:
            break
        parts = instance.Q.array, instance.G.array[np.flatnonzero(held)]
        block = sparse.vstack([sparse.csr_array(part[:, moving]) for part in parts], format="csr")
        ray[moving] = _nearest_null_vector(block, ray[moving])
        ray = _without_noise(ray, 1.0, _NOISE_LEVELS[-1])
        flipped = (np.where(ray > 0.0, high[p:], -low[p:]) < np.inf) & (ray != 0.0)
        ray[flipped] = 0.0
        if not (newly.any() or flipped.any()):
            break
    return ray


def _row_sizes(matrix: AnyMatrix) -> Array:
    sizes = abs(matrix) @ np.ones(matrix.shape[1])
    return np.where(sizes > 0.0, sizes, 1.0)


def _without_noise(ray: Array, scale: Array | float, noise: float) -> Array:
    size = np.abs(ray) * scale
    return np.where(size > noise * size.max(), ray, 0.0)


def _nearest_null_vector(matrix: AnyMatrix, vector: Array) -> Array:
    """The null vector whose entries differ least, relatively, from `vector`'s; products only."""
    from scipy.sparse.linalg import lsqr

    scaled = sparse.csr_array(matrix) @ sparse.diags_array(vector)
    scaled = sparse.diags_array(1.0 / _row_sizes(scaled)) @ scaled
    steps = min(20 + 4 * min(scaled.shape), max(10, 2 * BLOCK_WORK // (scaled.nnz + 30_000)))
    factor = np.ones(vector.size)
    for _ in range(2):
        factor -= lsqr(scaled, scaled @ factor, atol=1e-15, btol=1e-10, conlim=0, iter_lim=steps)[0]
    return vector * np.where(np.abs(factor) > 1e-9, factor, 0.0)
