"""The .mat layout of the Maros-Meszaros set: min x'Px/2 + q'x + r, l <= Ax <= u."""

import io
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._problem import inputs as _inputs
from .._problem.qp import QP
from .._problem.types import AnyMatrix, Array
from . import arrays, mat_container
from .reading import Reading

SIGNATURE = b"MATLAB"
_LAYOUT = "P q r A l u: min x'Px/2 + q'x + r, l <= Ax <= u"
_NAMES = ("P", "q", "r", "A", "l", "u", "n", "m", "duquad_dense", *arrays.OWN_NAMES)
_INFINITY = 1e20


def load(data: bytes, reading: Reading) -> QP:
    parts, unread = mat_container.variables(data, _NAMES, reading)
    arrays.check_names(parts, unread, ("P", "q", "A", "l", "u"), _LAYOUT, reading)
    n, m = arrays.size_of(parts, "q"), arrays.size_of(parts, "l")
    reading.require_room(8 * (n + m), "the size of q and l")
    Q = arrays.matrix(parts, "P", (n, n), "the entries of q")
    A = arrays.matrix(parts, "A", (m, n), "l and q")
    q = arrays.finite_vector(parts, "q", n, "variable")
    low, high = (arrays.vector(parts, name, m, "row of A") for name in "lu")

    p = m - n if _ends_in_identity(A) else m
    G, lower, upper, g = A[:p], low[:p], high[:p], None
    exact = arrays.exact_rows(parts)
    if exact and all(map(np.array_equal, _plain_bounds(*exact), (lower, upper))):
        lower, upper, g = exact
    else:
        _inputs.require_ordered(low, high, "l", "u")
    if "duquad_dense" in parts:
        were_dense = arrays.vector(parts, "duquad_dense", 2, "matrix")
        Q, G = (
            reading.densified(M) if was_dense and sparse.issparse(M) else M
            for M, was_dense in zip((Q, G), were_dense, strict=True)
        )
    lb, ub = (low[p:], high[p:]) if p < m else (None, None)
    constant = arrays.number(parts, "r", 0.0)
    return QP(Q, q, G, g, lower=lower, upper=upper, lb=lb, ub=ub, constant=constant)


def _ends_in_identity(A: AnyMatrix) -> bool:
    m, n = A.shape
    if m < n:
        return False
    last = sparse.csr_array(A[m - n :])
    return last.nnz == n and bool((last.diagonal() == 1.0).all())


def _plain_bounds(lower: Array, upper: Array, g: Array | float = 0.0) -> list[Array]:
    return [np.clip(bound - g, -_INFINITY, _INFINITY) for bound in (lower, upper)]


def dump(qp: QP) -> Iterator[bytes]:
    from scipy.io import savemat

    rows, box = _plain_bounds(qp.lower, qp.upper, qp.g), _plain_bounds(qp.lb, qp.ub)
    parts = {
        "P": sparse.csc_array(qp.Q),
        "q": qp.q,
        "r": qp.constant,
        "A": sparse.vstack([sparse.csr_array(qp.G), sparse.eye_array(qp.n)], format="csc"),
        "l": np.concatenate([rows[0], box[0]]),
        "n": float(qp.n),
        "m": float(qp.p + qp.n),
        "duquad_dense": np.array([not sparse.issparse(M) for M in (qp.Q, qp.G)], dtype=float),
        **arrays.own_parts(qp, exact_rows=bool(qp.g.any())),
        # The format has no end mark. With a required part last, a cut cannot go unnoticed.
        "u": np.concatenate([rows[1], box[1]]),
    }
    buffer = io.BytesIO()
    savemat(buffer, parts, do_compression=True, oned_as="column")
    yield buffer.getvalue()
