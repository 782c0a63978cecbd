"""Tells the layout of a .mat file, and reads and writes that of the Maros-Meszaros set."""

import io
from collections.abc import Callable, Iterator, Set

import numpy as np
from scipy import sparse

from ..._problem import inputs as _inputs
from ..._problem.qp import QP
from ..._problem.types import AnyMatrix, Array
from ..reading import Reading
from . import mat_container, matlab, named
from .named import Layout, Parts

SIGNATURE = b"MATLAB"
_LAYOUT = Layout(
    "P q r A l u: min x'Px/2 + q'x + r, l <= Ax <= u",
    required=("P", "q", "A", "l", "u"),
    optional=("r", "n", "m", "duquad_dense", *named.OWN_NAMES),
)
_INFINITY = 1e20


def load(data: bytes, reading: Reading) -> QP:
    loose = mat_container.variables(data, reading)
    found = mat_container.holding(loose, has_layout, "problem") or loose
    chosen = _layout(found.keys())
    if chosen is None:
        raise ValueError(
            "it holds no problem; the layouts are P q r A l u, quadprog's H f A b Aeq beq lb ub, "
            "and the DuQuad toolbox's H c A b lb_hat ub_hat lb ub"
        )
    layout, build = chosen
    parts = {name: found[name].array() for name in found if name in layout.wanted}
    layout.check(parts, found.keys() - parts.keys(), reading)
    return build(parts, reading)


def has_layout(names: Set[str]) -> bool:
    return _layout(names, in_part=False) is not None


def _layout(
    names: Set[str], in_part: bool = True
) -> tuple[Layout, Callable[[Parts, Reading], QP]] | None:
    """With `in_part`, also a layout that is only begun, whose check then says what is missing."""
    maros, quadprog = (_LAYOUT, _from_parts), (matlab.QUADPROG, matlab.from_quadprog)
    toolbox = matlab.TOOLBOX, matlab.from_toolbox
    signs = [({"P", "q"}, maros), *(({"H", "c", side}, toolbox) for side in ("lb_hat", "ub_hat"))]
    signs += [({"f", other}, quadprog) for other in ("H", "b", "bineq", "beq")]
    signs += [({"H", "c"}, toolbox)]
    if in_part:
        signs += [({"P"}, maros), ({"q"}, maros), ({"H"}, quadprog)]
    return next((layout for sign, layout in signs if sign <= names), None)


def _from_parts(parts: Parts, reading: Reading) -> QP:
    n, m = named.size_of(parts, "q"), named.size_of(parts, "l")
    reading.require_room(8 * (n + m), "the size of q and l")
    Q = named.matrix(parts, "P", (n, n), "the entries of q")
    A = named.matrix(parts, "A", (m, n), "l and q")
    q = named.finite_vector(parts, "q", n, "variable")
    low, high = (named.vector(parts, name, m, "row of A") for name in "lu")

    p = m - n if _ends_in_identity(A) else m
    G, lower, upper, g = A[:p], low[:p], high[:p], None
    exact = named.exact_rows(parts)
    if exact and all(map(np.array_equal, _plain_bounds(*exact), (lower, upper))):
        lower, upper, g = exact
    else:
        _inputs.require_ordered(low, high, "l", "u")
    if "duquad_dense" in parts:
        were_dense = named.vector(parts, "duquad_dense", 2, "matrix")
        Q, G = (
            reading.densified(M) if was_dense and sparse.issparse(M) else M
            for M, was_dense in zip((Q, G), were_dense, strict=True)
        )
    lb, ub = (low[p:], high[p:]) if p < m else (None, None)
    constant = named.number(parts, "r", 0.0)
    names = named.names(parts, n, p, reading)
    return QP(Q, q, G, g, lower=lower, upper=upper, lb=lb, ub=ub, constant=constant, **names)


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
        **named.own_parts(qp, exact_rows=bool(qp.g.any())),
        # The format has no end mark. With a required part last, a cut cannot go unnoticed.
        "u": np.concatenate([rows[1], box[1]]),
    }
    buffer = io.BytesIO()
    savemat(buffer, parts, do_compression=True, oned_as="column")
    yield buffer.getvalue()
