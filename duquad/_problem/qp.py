"""The quadratic program: checked once, then never changed."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import _kernels
from . import inputs as _inputs
from . import matrices, names
from .types import AnyMatrix, Array

VECTOR_NAMES = ("q", "g", "lower", "upper", "lb", "ub")


class QP:
    """min x'Qx/2 + q'x + constant  subject to  lower <= Gx + g <= upper,  lb <= x <= ub.

    Matrices may be dense or sparse, and a scalar stands for a constant vector. The data is copied,
    and the attributes of the same names read it back, with -inf and inf for open bounds.

    Args:
        Q: Symmetric positive semidefinite, with both triangles. None makes the problem an LP.
        q: The linear cost. None stands for zeros.
        G, g: The rows and their offsets. Default None: no rows, and zero offsets.
        lower, upper: Bounds on the rows; equal ones make an equality. Default None: with neither,
            the rows mean Gx + g <= 0, and with one, the other side is open.
        lb, ub: Bounds on the variables. Default None, which is open.
        constant: Added to the objective. Default 0.0.
        variable_names, row_names: Distinct strings, which files and `diagnose` use. Default None.
    """

    __slots__ = ("_G", "_Q", "_constant", "_kernel_G", "_kernel_Q", "_names", "_vectors")

    def __init__(
        self,
        Q: AnyMatrix,
        q: ArrayLike | None,
        G: AnyMatrix = None,
        g: ArrayLike | None = None,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
        constant: float = 0.0,
        variable_names: Iterable[str] | None = None,
        row_names: Iterable[str] | None = None,
    ) -> None:
        # On a small problem the general route would cost as much as the solve.
        small = _kernels.check_small_dense(Q, G, matrices.COMPRESSED_SIZE, matrices.ASYMMETRY)
        # What reads back. A dense matrix may be held as a sparse one, and is made when asked for.
        self._Q = self._G = None
        if small is None:
            Q = _no_cost(q) if Q is None else Q
            self._kernel_Q = _kernels.Matrix(matrices.owned_hessian(Q))
            self._kernel_G = _kernels.Matrix(_owned_rows(G, self._kernel_Q.rows))
            self._Q = self._kernel_Q.array if sparse.issparse(Q) else None
            self._G = self._kernel_G.array if sparse.issparse(G) else None
        else:
            self._kernel_Q, self._kernel_G = small
        n, p = self._kernel_Q.rows, self._kernel_G.rows
        if G is None:
            for name, value in (("g", g), ("lower", lower), ("upper", upper)):
                if value is not None and np.size(value):
                    raise ValueError(f"{name} is given without G; bounds on x are lb and ub")
        vectors = _kernels.pack_vectors(n, p, q, g, lower, upper, lb, ub)
        if vectors is None:
            held = {"lower": np.full(p, -np.inf), "upper": np.full(p, np.inf)}
            held |= {"lb": np.full(n, -np.inf), "ub": np.full(n, np.inf)}
            named = dict(zip(VECTOR_NAMES, (q, g, lower, upper, lb, ub), strict=True))
            vectors = _kernels.pack_vectors(n, p, *_inputs.checked_vectors(n, p, named, held))
            assert vectors is not None
        self._vectors = vectors
        if type(constant) is not float or not math.isfinite(constant):
            constant = _inputs.as_finite_number(constant, "constant")
        self._constant = constant
        self._names: tuple[names.Names | None, names.Names | None] = (None, None)
        if variable_names is not None or row_names is not None:
            self._names = (
                names.checked(variable_names, n, "variable_names", "variable"),
                names.checked(row_names, p, "row_names", "row of G"),
            )

    @property
    def n(self) -> int:
        """The number of variables."""
        return self._kernel_Q.rows

    @property
    def p(self) -> int:
        """The number of rows of G."""
        return self._kernel_G.rows

    @property
    def Q(self) -> AnyMatrix:
        if self._Q is None:
            self._Q = _expanded(self._kernel_Q)
        return self._Q

    @property
    def G(self) -> AnyMatrix:
        if self._G is None:
            self._G = _expanded(self._kernel_G)
        return self._G

    @property
    def constant(self) -> float:
        return self._constant

    @property
    def variable_names(self) -> names.Names | None:
        return self._names[0]

    @property
    def row_names(self) -> names.Names | None:
        return self._names[1]

    @property
    def q(self) -> Array:
        return self._vectors[: self.n]

    @property
    def g(self) -> Array:
        return self._vectors.reshape(3, -1)[0, self.n :]

    @property
    def lower(self) -> Array:
        return self._vectors.reshape(3, -1)[1, : self.p]

    @property
    def lb(self) -> Array:
        return self._vectors.reshape(3, -1)[1, self.p :]

    @property
    def upper(self) -> Array:
        return self._vectors.reshape(3, -1)[2, : self.p]

    @property
    def ub(self) -> Array:
        return self._vectors.reshape(3, -1)[2, self.p :]

    def _arguments(self) -> dict[str, Any]:
        named = [name for name in ("variable_names", "row_names") if getattr(self, name)]
        return {name: getattr(self, name) for name in ("Q", "G", *VECTOR_NAMES, "constant", *named)}

    def _changed(self, changes: dict[str, Any]) -> "QP":
        """A QP with the values that are not None. Rows of another number keep nothing."""
        held, given = self._arguments(), {k: v for k, v in changes.items() if v is not None}
        if "G" in given:
            given["G"] = matrices.owned_matrix(given["G"], "G")
            rows = given["G"].shape[0] if given["G"].shape[1] else 0
            if rows != self.p:
                if rows and not given.keys() & {"lower", "upper"}:
                    raise ValueError(
                        f"G has {rows} rows, where the problem had {self.p}; "
                        "give their bounds, lower or upper, in the same update"
                    )
                held |= dict.fromkeys(("g", "lower", "upper", "row_names"))
        return QP(**held | given)

    def _with_vectors(self, vectors: Array) -> "QP":
        """The same matrices with a copy of a block of vectors that is already checked."""
        other = object.__new__(QP)
        for name in QP.__slots__:
            setattr(other, name, getattr(self, name))
        other._vectors = vectors.copy()
        other._vectors.flags.writeable = False
        return other

    def _instance(self, threads: int) -> _kernels.Instance:
        Q, G = self._kernel_Q, self._kernel_G
        if threads > 1:
            Q, G = _kernels.Matrix(Q.array, threads), _kernels.Matrix(G.array, threads)
        return _kernels.Instance(Q, G, self._vectors, self._constant)

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments()

    def __setstate__(self, state: dict[str, Any]) -> None:
        QP.__init__(self, **state)

    def __repr__(self) -> str:
        equalities = np.count_nonzero(self.lower == self.upper)
        bounded = np.count_nonzero(np.isfinite(self.lb) | np.isfinite(self.ub))
        Q, G = ("sparse" if sparse.issparse(A) else "dense" for A in (self._Q, self._G))
        return (
            f"QP(variables={self.n}, rows={self.p}, equalities={equalities}, "
            f"bounded={bounded}, Q={Q}, G={G})"
        )


def _expanded(matrix: _kernels.Matrix) -> Array:
    array = matrix.array.toarray() if matrix.is_sparse else matrix.array
    array.flags.writeable = False
    return array


def _no_cost(q: ArrayLike | None) -> AnyMatrix:
    if q is None:
        raise ValueError("Q and q are both None, so the number of variables is unknown")
    return sparse.coo_array((_inputs.as_floats(q, "q").size,) * 2)


def _owned_rows(value: AnyMatrix, n: int) -> AnyMatrix:
    if value is not None:
        G = matrices.owned_matrix(value, "G", compress=True)
        if G.shape[1] == n:
            return G
        if G.shape not in ((0, 0), (1, 0)):
            raise ValueError(f"G has shape {G.shape}, but must have {n} columns, one per variable")
    return matrices.owned_matrix(np.empty((0, n)), "G")
