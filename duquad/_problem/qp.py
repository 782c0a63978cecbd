"""The quadratic program: checked once, then never changed."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._hot_loops.problem.inputs import checked_matrix, pack_vectors, zero_matrix
from .._hot_loops.problem.judge import own_units
from .._kernels import Instance, Matrix
from .._pickles import pickled
from . import inputs as _inputs
from . import matrices, names
from .matrices import LEAST_DIAGONAL, NEGATIVE_ROUNDING
from .operators import kinds
from .types import AnyMatrix, Array

VECTOR_NAMES = ("q", "g", "lower", "upper", "lb", "ub")


@pickled()
class Units(NamedTuple):
    """A QP's own units, in which `solved` is judged. Each is a power of two.

    Attributes:
        x, rows: Those of the variables, and of the rows' values.
        y, z: Those of the multipliers of the rows and of the box.
        objective: That of the objective.
    """

    x: Array
    rows: Array
    y: Array
    z: Array
    objective: float

    @classmethod
    def _of(cls, instance: Instance) -> "Units":
        (values, multipliers, objective), p = own_units(instance), instance.p
        return cls(values[p:], values[:p], multipliers[:p], multipliers[p:], objective)


@pickled()
class QP:
    """min x'Qx/2 + q'x + constant  subject to  lower <= Gx + g <= upper,  lb <= x <= ub.

    Matrices may be dense or sparse, and a scalar stands for a constant vector. The data is copied,
    and the attributes of the same names read it back, with -inf and inf for open bounds.
    A matrix that is too large to store may be a `LinearOperator`, a `LowRank` or a Dask array of
    row blocks. Such an operator is not copied, and must not change.

    Args:
        Q: Symmetric positive semidefinite, with both triangles. None makes the problem an LP.
        q: The linear cost. None stands for zeros.
        G, g: The rows and their offsets. Default None: no rows, and zero offsets.
        lower, upper: Bounds on the rows; equal ones make an equality. Default None: with neither,
            the rows mean Gx + g <= 0, and with one, the other side is open.
        lb, ub: Bounds on the variables. Default None, which is open.
        constant: Added to the objective. Default 0.0.
        variable_names, row_names: Distinct strings, which files and `diagnose` use. Default None.
        Q_diagonal: The diagonal of a Q that is an operator, for scaling. Default None, which
            estimates it from products.
    """

    __slots__ = ("_G", "_Q", "_constant", "_kernel_G", "_kernel_Q", "_names", "_units", "_vectors")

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
        Q_diagonal: ArrayLike | None = None,
    ) -> None:
        if Q_diagonal is not None and not kinds.is_operator(Q):
            raise ValueError("Q_diagonal is only for a Q that is an operator")
        plain_Q = checked_matrix(Q, True)
        self._kernel_Q = hessian = plain_Q or _hessian(Q, q, Q_diagonal)
        n, rows = hessian.rows, checked_matrix(G, False)
        if rows is None or rows.columns != n:
            rows = _rows(G, n)
        self._kernel_G, p = rows, rows.rows
        # What reads back, made when it is asked for.
        self._Q = self._G = None
        self._units: Units | None = None
        if G is None and not (g is lower is upper is None):
            for name, value in (("g", g), ("lower", lower), ("upper", upper)):
                if value is not None and np.size(value):
                    raise ValueError(f"{name} is given without G; bounds on x are lb and ub")
        vectors = pack_vectors(n, p, q, g, lower, upper, lb, ub)
        if vectors is None:
            held = {"lower": np.full(p, -np.inf), "upper": np.full(p, np.inf)}
            held |= {"lb": np.full(n, -np.inf), "ub": np.full(n, np.inf)}
            named = dict(zip(VECTOR_NAMES, (q, g, lower, upper, lb, ub), strict=True))
            vectors = pack_vectors(n, p, *_inputs.checked_vectors(n, p, named, held))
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
        if plain_Q is None and Q is not None and hessian.operator is None:
            self._refuse_negative_diagonal()

    def _refuse_negative_diagonal(self) -> None:
        diagonal = self._kernel_Q.diagonal()
        if diagonal.min() < 0.0:
            own = diagonal * self.units.x**2
            if own.min() < -NEGATIVE_ROUNDING * LEAST_DIAGONAL * own.max():
                at = own.argmin()
                raise ValueError(
                    f"Q is indefinite: Q[{at}, {at}] = {diagonal[at]:g} is negative, "
                    "so the problem is not convex"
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
            self._Q = _as_given(self._kernel_Q)
        return self._Q

    @property
    def G(self) -> AnyMatrix:
        if self._G is None:
            self._G = _as_given(self._kernel_G)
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

    @property
    def units(self) -> Units:
        """The problem's own units. They move with those in which it is given."""
        if self._units is None:
            self._units = Units._of(self._instance(1))
        return self._units

    def _arguments(self) -> dict[str, Any]:
        named = [name for name in ("variable_names", "row_names") if getattr(self, name)]
        held = {name: getattr(self, name) for name in ("Q", "G", *VECTOR_NAMES, "constant", *named)}
        if (operator := self._kernel_Q.operator) is not None and operator.has_given_diagonal:
            held["Q_diagonal"] = operator.diagonal
        return held

    def _require_entries(self, what: str) -> None:
        for name, matrix in (("Q", self._kernel_Q), ("G", self._kernel_G)):
            if matrix.operator is not None:
                raise ValueError(
                    f"{what} needs the entries of {name}, which is given as an operator; "
                    "pass a dense or sparse matrix"
                )

    def _changed(self, changes: dict[str, Any]) -> "QP":
        """A QP with the values that are not None. Rows of another number keep nothing."""
        held, given = self._arguments(), {k: v for k, v in changes.items() if v is not None}
        # An operator that stays is not probed again.
        held.pop("Q_diagonal", None)
        for name, matrix in (("Q", self._kernel_Q), ("G", self._kernel_G)):
            if matrix.operator is not None:
                held[name] = matrix
        if "G" in given:
            if not kinds.is_operator(given["G"]):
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
        other._vectors, other._units = vectors.copy(), None
        other._vectors.flags.writeable = False
        return other

    def _with_cost(self, Q: Matrix) -> "QP":
        """The same constraints with the objective x'Qx/2."""
        vectors = self._vectors.copy()
        vectors[: self.n] = 0.0
        other = self._with_vectors(vectors)
        other._kernel_Q, other._Q, other._constant = Q, None, 0.0
        return other

    def _as_in(self, instance: Instance) -> "QP":
        """With the data that a solver's instance of it holds now."""
        other = self._with_vectors(instance.vectors)
        if instance.Q is not self._kernel_Q:
            other._kernel_Q, other._Q = instance.Q.with_threads(1), None
        if instance.G is not self._kernel_G:
            other._kernel_G, other._G = instance.G.with_threads(1), None
        other._constant = instance.constant
        if instance.units_version == instance.version:
            other._units = Units._of(instance)
        return other

    def _instance(self, threads: int) -> Instance:
        Q, G = self._kernel_Q, self._kernel_G
        if threads > 1:
            Q, G = Q.with_threads(threads), G.with_threads(threads)
        if G.operator is None:
            return Instance(Q, G, self._vectors, self._constant)
        from .operators.scaled import proportions

        demands = np.abs(np.clip(self.g, self.lower, self.upper) - self.g)
        return Instance(Q, G, self._vectors, self._constant, proportions(Q, G, self.q, demands))

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments()

    def __setstate__(self, state: dict[str, Any]) -> None:
        QP.__init__(self, **state)

    def __repr__(self) -> str:
        equalities = np.count_nonzero(self.lower == self.upper)
        bounded = np.count_nonzero(np.isfinite(self.lb) | np.isfinite(self.ub))
        Q, G = (
            "operator" if A.operator else "dense" if A.was_dense else "sparse"
            for A in (self._kernel_Q, self._kernel_G)
        )
        return (
            f"QP(variables={self.n}, rows={self.p}, equalities={equalities}, "
            f"bounded={bounded}, Q={Q}, G={G})"
        )


def _as_given(matrix: Matrix) -> AnyMatrix:
    if matrix.operator is not None:
        return matrix.operator.read_back(matrix)
    if not matrix.was_dense:
        if matrix.is_sparse:
            return matrix.array
        return matrices.frozen(sparse.csr_array(matrix.array))
    array = matrix.array.toarray() if matrix.is_sparse else matrix.array
    array.flags.writeable = False
    return array


def _held(checked: AnyMatrix, given: AnyMatrix) -> Matrix:
    matrix = Matrix(checked)
    matrix.was_dense = not sparse.issparse(given)
    return matrix


def _hessian(Q: AnyMatrix, q: ArrayLike | None, diagonal: ArrayLike | None) -> Matrix:
    if isinstance(Q, Matrix):
        return Q
    if kinds.is_operator(Q):
        # It brings in SciPy's operators, which take a while to import.
        from .operators.hessian import held_hessian

        return held_hessian(Q, diagonal)
    if Q is not None:
        return _held(matrices.owned_hessian(Q), Q)
    if q is None:
        raise ValueError("Q and q are both None, so the number of variables is unknown")
    n = _inputs.as_floats(q, "q").size
    if not n:
        raise ValueError("q is empty, but there must be a variable")
    return zero_matrix(n, n)


def _rows(value: AnyMatrix, n: int) -> Matrix:
    if isinstance(value, Matrix):
        held, shape = value, (value.rows, value.columns)
    elif kinds.is_operator(value):
        held = kinds.held_rows(value)
        shape = held.rows, held.columns
    elif value is not None:
        G = matrices.owned_matrix(value, "G", compress=True)
        held, shape = _held(G, value), G.shape
    if value is None or shape in ((0, 0), (1, 0)):
        return zero_matrix(0, n)
    if shape[1] != n:
        raise ValueError(f"G has shape {shape}, but must have {n} columns, one per variable")
    return held
