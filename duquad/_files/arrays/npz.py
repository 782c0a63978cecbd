"""The .npz layout of qpsolvers: min x'Px/2 + q'x + r, Gx <= h, Ax = b, lb <= x <= ub."""

import io
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..._problem import inputs as _inputs
from ..._problem import split_rows
from ..._problem.qp import QP
from ..._problem.types import AnyMatrix, Array
from ..reading import Reading
from . import named, npz_container
from .named import Layout, Parts

SIGNATURE = b"PK\x03\x04"
_CSR_FIELDS = ("data", "indices", "indptr")
_LAYOUT = Layout(
    "P q G h A b lb ub: min x'Px/2 + q'x, Gx <= h, Ax = b, lb <= x <= ub",
    required=("q", "P"),
    optional=(
        *("r", "G", "h", "A", "b", "lb", "ub"),
        *(f"{name}_{field}" for name in "PGA" for field in _CSR_FIELDS),
        *named.OWN_NAMES,
    ),
)


def load(data: bytes, reading: Reading) -> QP:
    parts, unread = npz_container.members(data, _LAYOUT.wanted, reading)
    n = named.size_of(parts, "q")
    for name in "PGA":
        _join_sparse(parts, name, n)
    _LAYOUT.check(parts, unread, reading)
    Q = named.matrix(parts, "P", (n, n), "the entries of q")
    q = named.finite_vector(parts, "q", n, "variable")
    (G, h), (A, b) = (named.constraint(parts, *pair, "q", n) for pair in (("G", "h"), ("A", "b")))
    lb, ub = named.box(parts, n)
    exact = named.exact_rows(parts)
    rows = _rows_as_written(G, h, A, b, *exact) if exact else None
    if exact and rows is not None:
        lower, upper, g = exact
        names = named.names(parts, n, g.size, reading)
    else:
        # The rows are in another order now.
        names = named.names(parts, n, None, reading)
        (rows, lower, upper), g = split_rows.joined(G, h, A, b, n), None
    constant = named.number(parts, "r", 0.0)
    return QP(Q, q, rows, g, lower=lower, upper=upper, lb=lb, ub=ub, constant=constant, **names)


def _join_sparse(parts: Parts, name: str, n: int) -> None:
    fields = [parts.get(f"{name}_{field}") for field in _CSR_FIELDS]
    present = [field for field in fields if field is not None]
    if not present:
        return
    if len(present) < len(fields) or name in parts:
        raise ValueError(
            f"{name} must be one array, or all of {name}_data, {name}_indices and {name}_indptr"
        )
    values, indices, starts = present
    parts[name] = named.compressed(name, values, indices, starts, (starts.size - 1, n))


def _split(lower: Array, upper: Array, g: Array) -> tuple[np.ndarray, Array, Array, np.ndarray]:
    """For each row of the file's G its source, its sign and h; and the sources of the rows of A."""
    equal, has_lower = lower == upper, lower > -np.inf
    # A free row goes with the upper sides.
    above = np.flatnonzero(~equal & ((upper < np.inf) | ~has_lower))
    below = np.flatnonzero(~equal & has_lower)
    signs = np.repeat([1.0, -1.0], [above.size, below.size])
    h = np.concatenate([(upper - g)[above], (g - lower)[below]])
    return np.concatenate([above, below]), signs, h, np.flatnonzero(equal)


def _signed_rows(matrix: AnyMatrix, chosen: np.ndarray, signs: Array) -> AnyMatrix:
    rows = matrix[chosen]
    if sparse.issparse(rows):
        rows.data = rows.data * np.repeat(signs, np.diff(rows.indptr))
        return rows
    return rows * signs[:, None]


def _rows_as_written(
    G: AnyMatrix, h: Array, A: AnyMatrix, b: Array, lower: Array, upper: Array, g: Array
) -> AnyMatrix:
    """The rows that `dump` split into G and A; None if the file has been changed since."""
    _inputs.require_ordered(lower, upper, "duquad_lower", "duquad_upper")
    sources, signs, plain_h, equalities = _split(lower, upper, g)
    if not (np.array_equal(h, plain_h) and np.array_equal(b, (upper - g)[equalities])):
        return None
    _, first = np.unique(np.concatenate([sources, equalities]), return_index=True)
    all_signs = np.concatenate([signs, np.ones(b.size)])
    rows = _signed_rows(split_rows.stacked(G, A), first, all_signs[first])
    changed = sparse.csr_array(_signed_rows(rows, sources, signs)) != sparse.csr_array(G)
    return None if changed.nnz else rows


def dump(qp: QP) -> Iterator[bytes]:
    sources, signs, h, equalities = _split(qp.lower, qp.upper, qp.g)
    parts = {"q": qp.q, "r": qp.constant, "h": h, "b": (qp.upper - qp.g)[equalities]}
    parts |= {"lb": qp.lb, "ub": qp.ub, **named.own_parts(qp, exact_rows=True)}
    matrices = {"P": qp.Q, "G": _signed_rows(qp.G, sources, signs), "A": qp.G[equalities]}
    for name, matrix in matrices.items():
        if sparse.issparse(matrix):
            parts |= {f"{name}_{field}": getattr(matrix, field) for field in _CSR_FIELDS}
        else:
            parts[name] = matrix
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **parts)
    yield buffer.getvalue()
