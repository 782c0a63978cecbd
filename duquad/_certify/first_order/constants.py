"""Proven bounds on σ_f, L_f and L_d of a QP. Nothing here rests on a random start."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._linalg import spectrum
from ..._linalg.background import completed
from ..._linalg.spectrum import ROUNDING
from ..._problem import matrices
from ..._problem.qp import QP
from ..._problem.types import AnyMatrix, Array
from .assumptions import Constant

_DENSE_SIZE = 2500
_DENSE_ENTRIES = 50_000_000


def hessian_constants(qp: QP) -> tuple[Constant, Constant]:
    """σ_f and L_f. If the first is not positive, no proof was found."""
    Q = qp._kernel_Q.array
    if qp._kernel_Q.is_diagonal():
        diagonal, source = Q.diagonal(), "the diagonal of Q"
        return Constant(float(diagonal.min()), source), Constant(float(diagonal.max()), source)
    if qp.n <= _DENSE_SIZE or not sparse.issparse(Q):
        least, largest = spectrum.eigenvalue_range(matrices.dense(Q))
        source = "the eigenvalues of Q, widened by their rounding error"
        return Constant(least, source), Constant(largest, source)
    sizes = abs(Q)
    largest = _perron_bound(sizes, None)
    sums = sizes @ np.ones(qp.n)
    circles = float((2 * Q.diagonal() - sums * (1 + 2 * qp.n * ROUNDING)).min())
    return (
        max(Constant(circles, "Gershgorin's circles"), _factored_bound(qp)),
        Constant(largest, "the Collatz-Wielandt bound on |Q|"),
    )


def _factored_bound(qp: QP) -> Constant:
    """An estimate of σ_f, proven by factoring Q - σI within its band."""
    Q, failure = qp._kernel_Q.array, Constant(0.0, "")
    order = reverse_cuthill_mckee(Q.copy(), symmetric_mode=True)
    lower = sparse.tril(Q[order][:, order], format="coo")
    width = int((lower.row - lower.col).max()) + 1
    if width * qp.n > _DENSE_ENTRIES:
        return failure
    try:
        shift = 0.999 * completed(spectrum.hessian_range(qp._kernel_Q))[0]
        band = np.zeros((width, qp.n), order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        band[0] -= shift
        linalg.cholesky_banded(band, overwrite_ab=True, lower=True)
    except (ValueError, linalg.LinAlgError):
        return failure
    error = 4 * (width + 2) ** 2 * ROUNDING * float(Q.diagonal().max())
    return Constant(shift - error, "a Cholesky factor of Q - sigma_f I")


def _perron_bound(first: AnyMatrix, second: AnyMatrix) -> float:
    """At least the spectral radius of `second @ first`, whose entries are not negative."""
    vector, bound = np.ones(first.shape[1]), np.inf
    for _ in range(30):
        image = first @ vector if second is None else second @ (first @ vector)
        bound = min(bound, float((image / vector).max()))
        vector = np.maximum(image / (image.max() or 1.0), 1e-30)
    return bound * (1 + 4 * max(first.shape) * ROUNDING)


def paper_dual_constant(G: AnyMatrix, sigma_f: float) -> Constant:
    if not G.shape[0] or not abs(G).max():
        return Constant(1.0, "no row can bind, so any value will do")
    if min(G.shape) <= _DENSE_SIZE or not sparse.issparse(G):
        return Constant(spectrum.dense_squared_norm(G) / sigma_f, "||G||^2/sigma_f")
    sizes = abs(G)
    bound = _perron_bound(sizes, sizes.T)
    return Constant(bound / sigma_f, "||G||^2/sigma_f, with the Collatz-Wielandt bound on |G|")


class DualCurvature:
    """G Q⁻¹ G' of a QP, for any weights of its rows. Its norm is the least valid L_d."""

    def __init__(self, qp: QP, sigma_f: float) -> None:
        self._sigma_f = sigma_f
        # The computed factor is exact for a Q that differs by this share of σ_f.
        self._error = 8 * (qp.n + 1) * ROUNDING * float(qp.Q.diagonal().sum()) / sigma_f
        self._root = None
        small = qp.n <= _DENSE_SIZE and 0 < qp.n * qp.p <= _DENSE_ENTRIES
        if small and self._error < 0.1:
            factor = linalg.cholesky(matrices.dense(qp.Q), lower=True)
            self._root = linalg.solve_triangular(factor, matrices.dense(qp.G).T, lower=True).T
        self.row_norms = spectrum.row_norms(qp.G if self._root is None else self._root)

    def constant(self, weights: Array, weighted_G: AnyMatrix) -> Constant:
        plain = paper_dual_constant(weighted_G, self._sigma_f)
        if self._root is None:
            return plain
        norm = spectrum.dense_squared_norm(weights[:, None] * self._root) / (1 - 2 * self._error)
        return min(plain, Constant(norm, "||G Q^-1 G'||, widened by its rounding error"))
