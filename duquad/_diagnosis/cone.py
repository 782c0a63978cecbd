"""From a ray w with Mw = 0 and cost'w < 0 to one with fewer entries, by linear algebra alone.

The rays that keep w's signs form a cone. On an edge of it, the columns of M in use have a null
space of one dimension, so none of them can be spared. Among proofs of infeasibility those are the
irreducible ones (Gleeson and Ryan, "Identifying minimally infeasible subsystems of inequalities").

All steps find factors for the entries of w, so they do not depend on the units of rows or columns.
"""

from collections.abc import Callable
from time import perf_counter

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._problem.types import AnyMatrix, Array

# Singular values below this count as zero: far above rounding, and below any solver's tolerance.
_RANK_TOLERANCE = 1e-11
# What a ray may leave of each row's terms, and the least part of its cost's terms that must remain.
ROUNDING = 1e-12
# A factor this small is a zero, blurred by the conditioning.
_NEGLIGIBLE = 1e-8
# A random vector keeps a length near one in the null space, and far less than this outside.
_NULL_LENGTH = 1e-4
# Null vectors taken from one factorization. Each removes an entry or more.
_BLOCK = 48
_PROJECTIONS = 12


class Cone:
    """`cost` holds for rays with the signs of the one that is given to the methods."""

    def __init__(self, matrix: AnyMatrix, cost: Array) -> None:
        self._matrix, self._cost = sparse.csc_array(matrix), cost

    def exact(self, ray: Array) -> Array | None:
        """A ray on some of the same entries that holds up to rounding, or None."""
        ray = ray.copy()
        for _ in range(_PROJECTIONS):
            used = np.flatnonzero(ray)
            if not used.size:
                break
            factors = self._projector(ray, used)(np.ones(used.size))
            ray[used] *= np.where(factors > _NEGLIGIBLE, factors, 0.0)
            if factors.min() > 0.5:
                return ray if self._holds(ray) else None
        return None

    def thinned(self, ray: Array, rounds: float, deadline: float) -> tuple[Array, bool]:
        """An exact ray made thinner, and whether it has reached an edge."""
        random = np.random.default_rng(0)
        while True:
            used = np.flatnonzero(ray)
            trials = random.standard_normal((used.size, min(_BLOCK, used.size + 2)))
            basis, lengths, _ = np.linalg.svd(self._projector(ray, used)(trials), False)
            basis = basis[:, lengths > _NULL_LENGTH]
            if basis.shape[1] <= 1:
                return ray, True
            if rounds <= 0 or perf_counter() > deadline:
                return ray, False
            thinner = ray.copy()
            thinner[used] *= _walk(basis, self._cost[used] * ray[used])
            found = self.exact(thinner)
            if found is None:
                return ray, False
            ray, rounds = found, rounds - 1

    def _holds(self, ray: Array) -> bool:
        size = np.abs(ray)
        return bool(
            (np.abs(self._matrix @ ray) <= ROUNDING * (abs(self._matrix) @ size)).all()
            and self._cost @ ray < -ROUNDING * (np.abs(self._cost) @ size)
        )

    def _projector(self, ray: Array, used: np.ndarray) -> Callable[[Array], Array]:
        """Onto the factors for the `used` entries that keep Mw at zero."""
        terms = sparse.csr_array(self._matrix[:, used] @ sparse.diags_array(ray[used]))
        sizes = abs(terms) @ np.ones(used.size)
        rows = np.flatnonzero(sizes)
        terms = sparse.diags_array(1.0 / sizes[rows]) @ terms[rows]
        damping = np.repeat([_RANK_TOLERANCE, -_RANK_TOLERANCE], [used.size, rows.size])
        system = sparse.block_array([[None, terms.T], [terms, None]]) + sparse.diags_array(damping)
        factor = splu(sparse.csc_array(system))

        def project(vectors: Array) -> Array:
            # Each pass multiplies the part with singular value s by t^2 / (s^2 + t^2).
            for _ in range(3):
                padded = np.concatenate([vectors, np.zeros((rows.size, *vectors.shape[1:]))])
                vectors = _RANK_TOLERANCE * factor.solve(padded)[: used.size]
            return vectors

        return project


def _walk(basis: Array, cost: Array) -> Array:
    """From factors of one, along null vectors that keep their sum, each until a factor is zero."""
    factors = np.ones(len(basis))
    directions = np.linalg.svd(basis - basis.mean(axis=0), False)[0][:, : basis.shape[1] - 1]
    while directions.shape[1]:
        # The steepest way down, so that the ray only gains as a proof.
        slopes = cost @ directions
        step = -(directions @ slopes) if slopes.any() else directions[:, 0]
        falling = np.flatnonzero(step < -_NEGLIGIBLE * np.abs(step).max())
        if not falling.size:
            break
        lengths = factors[falling] / -step[falling]
        leaving = falling[lengths.argmin()]
        factors = np.maximum(factors + lengths.min() * step, 0.0)
        # A reflection leaves that entry to the first direction alone, which is then dropped.
        mirror = directions[leaving].copy()
        mirror[0] += np.copysign(np.linalg.norm(mirror), mirror[0])
        directions = directions - np.outer(directions @ mirror, 2.0 * mirror / (mirror @ mirror))
        directions = directions[:, 1:]
        factors[leaving] = directions[leaving] = 0.0
    return np.where(factors > _NEGLIGIBLE, factors, 0.0)
