"""The .mat layouts of MATLAB's solvers: quadprog's, and the DuQuad toolbox's."""

import numpy as np
from scipy import sparse

from ..._problem import inputs as _inputs
from ..._problem import split_rows
from ..._problem.matrices import ASYMMETRY
from ..._problem.qp import QP
from ..._problem.types import AnyMatrix, Array
from ..reading import Reading
from . import named
from .named import Layout, Parts

QUADPROG = Layout(
    "H f A b Aeq beq lb ub: min x'Hx/2 + f'x, Ax <= b, Aeq x = beq, lb <= x <= ub",
    required=("f",),
    optional=("H", "A", "b", "Aineq", "bineq", "Aeq", "beq", "lb", "ub", "intcon"),
    irrelevant=("x0", "solver", "options"),
)
TOOLBOX = Layout(
    "H c A b lb_hat ub_hat lb ub: min z'Hz/2 + c'z, lb_hat <= Az - b <= ub_hat, lb <= z <= ub",
    required=("H", "c"),
    optional=("A", "b", "lb_hat", "ub_hat", "lb", "ub"),
    irrelevant=("z0", "opt"),
)


def from_quadprog(parts: Parts, reading: Reading) -> QP:
    Q, q = _objective(parts, "f", reading)
    if named.size_of(parts, "intcon"):
        reading.allow_integers("intcon lists integer variables")
    names = [pair for pair in (("A", "b"), ("Aineq", "bineq")) if parts.keys() & pair]
    if len(names) > 1:
        raise ValueError("it holds both A or b, and Aineq or bineq; keep the pair that is meant")
    G, h = named.constraint(parts, *(names or [("A", "b")])[0], "f", q.size)
    A, b = named.constraint(parts, "Aeq", "beq", "f", q.size)
    _inputs.require_finite(b, "beq")
    rows, lower, upper = split_rows.stacked(G, A), np.r_[np.full(h.size, -np.inf), b], np.r_[h, b]
    lb, ub = named.box(parts, q.size)
    return QP(Q, q, rows, lower=lower, upper=upper, lb=lb, ub=ub)


def from_toolbox(parts: Parts, reading: Reading) -> QP:
    Q, q = _objective(parts, "c", reading)
    p = parts["A"].shape[0] if named.size_of(parts, "A") else 0
    G = named.matrix(parts, "A", (p, q.size), "the entries of c")
    b, lower, upper = (
        named.vector(parts, name, p, "row of A") if named.size_of(parts, name) else np.full(p, fill)
        for name, fill in (("b", 0.0), ("lb_hat", -np.inf), ("ub_hat", np.inf))
    )
    if p and not (named.size_of(parts, "lb_hat") or named.size_of(parts, "ub_hat")):
        raise ValueError(
            "without lb_hat and ub_hat, A constrains nothing; for Az <= b, add ub_hat of zeros "
            "or rename c to f"
        )
    _inputs.require_finite(b, "b")
    _inputs.require_ordered(lower, upper, "lb_hat", "ub_hat")
    lb, ub = named.box(parts, q.size)
    return QP(Q, q, G, 0.0 - b, lower=lower, upper=upper, lb=lb, ub=ub)


def _objective(parts: Parts, cost: str, reading: Reading) -> tuple[AnyMatrix, Array]:
    """An empty part is absent, as in MATLAB."""
    has_hessian, n = named.size_of(parts, "H") > 0, named.size_of(parts, cost)
    if not (n or has_hessian):
        raise ValueError(f"H and {cost} are both empty")
    reading.require_room(8 * n, f"the size of {cost}")
    q = named.finite_vector(parts, cost, n, "variable") if n else np.zeros(parts["H"].shape[0])
    if not has_hessian:
        return None, q
    H = named.matrix(parts, "H", (q.size, q.size), f"the entries of {cost}")
    difference = H - H.T
    if difference.nnz if sparse.issparse(H) else difference.any():
        if abs(difference).max() > ASYMMETRY * abs(H).max():
            reading.remarks.append("H is not symmetric; as in quadprog, (H + H')/2 is used")
        H = 0.5 * H + 0.5 * H.T
    return H, q
