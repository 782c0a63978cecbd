"""Every solver of the race behind one interface, each called in its own native way.

An adapter's constructor and `translate` put the data in the solver's format and are never timed.
`solve` and `step` are timed, so they hold nothing but the solver's own calls. Tolerances are
absolute and relative alike, iteration limits are out of reach, and the rest is default.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..problems.case import Case
from ..problems.families import Vectors
from .check import broken_promises

OURS = "duquad"
_MANY = 10**9


def _closed(case: Case) -> Any:
    """The same problem with every part present."""
    n = case.q.size
    no_rows = sp.csr_array((0, n)) if sp.issparse(case.Q) else np.zeros((0, n))
    G = no_rows if case.G is None else case.G
    p = G.shape[0]
    sides = {"lower": (p, -np.inf), "upper": (p, np.inf), "lb": (n, -np.inf), "ub": (n, np.inf)}
    absent: dict[str, Any] = {
        side: np.full(*fill) for side, fill in sides.items() if getattr(case, side) is None
    }
    return replace(case, G=G, **absent)


def _bounded(full: Any) -> np.ndarray:
    return np.isfinite(full.lb) | np.isfinite(full.ub)


def _with_box_rows(case: Case, vectors: Vectors) -> Vectors:
    """`vectors` for the rows of `_box_as_rows(case)`."""
    full = _closed(case)
    bounded = _bounded(full)
    q, lower, upper = vectors
    return Vectors(q, np.r_[lower, full.lb[bounded]], np.r_[upper, full.ub[bounded]])


def _box_as_rows(case: Case) -> Any:
    """A sparse problem with its bounded variables as further rows."""
    full = _closed(case)
    bounded = _bounded(full)
    G = sp.vstack([full.G, sp.eye_array(bounded.size, format="csr")[bounded]], format="csr")
    _, lower, upper = _with_box_rows(full, Vectors(full.q, full.lower, full.upper))
    return replace(case, G=G, lower=lower, upper=upper, lb=None, ub=None)


def _csc(matrix: Any) -> Any:
    matrix = sp.csc_matrix(matrix)
    matrix.sort_indices()
    return matrix


class Adapter:
    """One solver on one problem at one tolerance."""

    result: Any  # duquad's, of the last `solve`

    def __init__(self, package: Any, case: Case, tolerance: float, **options: Any) -> None:
        self.package, self.tolerance, self.options = package, tolerance, options
        self.load(case)

    def load(self, case: Case) -> None:
        raise NotImplementedError

    def solve(self) -> Any:
        """Set up, solve from cold and return x."""
        raise NotImplementedError

    def start(self) -> None:
        """Get ready for `step`."""
        self.solve()

    def translate(self, vectors: Vectors) -> tuple:
        """The arguments of `step` for these vectors."""
        raise NotImplementedError

    def step(self, *arguments: Any) -> Any:
        """Update the vectors, solve from the previous solution and return x."""
        raise NotImplementedError

    def batch(self, stacked: Vectors, translated: list[tuple]) -> np.ndarray:
        """Set up once and return x for every instance."""
        self.start()
        points, step = np.empty_like(stacked.q), self.step
        for k, arguments in enumerate(translated):
            points[k] = step(*arguments)
        return points

    def false_claims(self) -> list[str]:
        """What the status of the last `solve` says that is untrue. Only duquad is held to it."""
        return []


class _DuQuad(Adapter):
    def load(self, case: Case) -> None:
        self.case = case
        self.options.update(eps=self.tolerance, eps_rel=self.tolerance)

    def _qp(self) -> Any:
        c = self.case
        return self.package.QP(
            c.Q, c.q, c.G, lower=c.lower, upper=c.upper, lb=c.lb, ub=c.ub, constant=c.constant
        )

    def solve(self) -> Any:
        self.result = self.package.solve(self._qp(), **self.options)
        return self.result.x

    def start(self) -> None:
        self.solver = self.package.IDFGM(self._qp(), **self.options)
        self.solver.solve()

    def translate(self, vectors: Vectors) -> tuple:
        return vectors

    def step(self, q: Any, lower: Any, upper: Any) -> Any:
        self.solver.update(q=q, lower=lower, upper=upper)
        return self.solver.solve().x

    def batch(self, stacked: Vectors, translated: list[tuple]) -> np.ndarray:
        return self.package.solve_batch(self._qp(), **stacked._asdict(), **self.options).x

    def false_claims(self) -> list[str]:
        if self.result.status == "solved":
            return broken_promises(self._qp(), self.result, self.tolerance, self.tolerance)
        # Every problem of the race has a solution.
        wrong = self.result.status in ("infeasible", "unbounded")
        return [f"called {self.result.status}"] if wrong else []


class _DAQP(Adapter):
    def load(self, case: Case) -> None:
        self.case = c = _closed(case)
        self.box = slice(None if _bounded(c).any() else 0)
        q, upper, lower = self.translate(Vectors(c.q, c.lower, c.upper))
        sense = np.where(upper == lower, 5, 0).astype(np.intc)
        self.data = (c.Q, q, c.G, upper, lower, sense)
        # Given `sense` again, an update forgets the active set.
        self.sense = sense if self.options.get("forget") else None

    def solve(self) -> Any:
        return self.package.solve(*self.data, primal_tol=self.tolerance, iter_limit=_MANY)[0]

    def start(self) -> None:
        self.solver = self.package.Model()
        self.solver.setup(*(array.copy() for array in self.data))
        self.solver.settings = {"primal_tol": self.tolerance, "iter_limit": _MANY}
        self.solver.solve()

    def translate(self, vectors: Vectors) -> tuple:
        lb, ub = self.case.lb[self.box], self.case.ub[self.box]
        upper, lower = np.concatenate([ub, vectors.upper]), np.concatenate([lb, vectors.lower])
        return vectors.q, np.minimum(upper, 1e30), np.maximum(lower, -1e30)

    def step(self, q: Any, upper: Any, lower: Any) -> Any:
        self.solver.update(f=q, bupper=upper, blower=lower, sense=self.sense)
        return self.solver.solve()[0]


def _equalities_apart(case: Any, convert: Any) -> tuple:
    """Q, q, A, b, C, lower, upper for Ax = b and lower <= Cx <= upper."""
    equal = case.lower == case.upper
    A, C = convert(case.G[equal]), convert(case.G[~equal])
    return convert(case.Q), case.q, A, case.upper[equal], C, case.lower[~equal], case.upper[~equal]


class _PIQP(Adapter):
    def load(self, case: Case) -> None:
        full, is_sparse = _closed(case), sp.issparse(case.Q)
        self.kind = self.package.SparseSolver if is_sparse else self.package.DenseSolver
        if is_sparse:
            full = replace(full, Q=sp.triu(full.Q))
        convert = _csc if is_sparse else np.asfortranarray
        self.data = (*_equalities_apart(full, convert), full.lb, full.ub)

    def solve(self) -> Any:
        self.solver = self.kind()
        s = self.solver.settings
        s.eps_abs = s.eps_rel = s.eps_duality_gap_abs = s.eps_duality_gap_rel = self.tolerance
        s.max_iter, s.num_threads = 10_000, 1
        self.solver.setup(*self.data)
        self.solver.solve()
        return self.solver.result.x

    def translate(self, vectors: Vectors) -> tuple:
        return vectors

    def step(self, q: Any, lower: Any, upper: Any) -> Any:
        self.solver.update(c=q, h_l=lower, h_u=upper)
        self.solver.solve()
        return self.solver.result.x


class _ProxQP(Adapter):
    def load(self, case: Case) -> None:
        is_sparse, proxqp = sp.issparse(case.Q), self.package.proxqp
        full = _box_as_rows(case) if is_sparse else _closed(case)
        self.data = _equalities_apart(full, _csc if is_sparse else np.ascontiguousarray)
        self.kind = proxqp.sparse.QP if is_sparse else proxqp.dense.QP
        self.shape: tuple = (full.q.size, self.data[3].size, self.data[5].size)
        self.case, self.box = case, {}
        if not is_sparse and _bounded(full).any():
            self.shape, self.box = (*self.shape, True), {"l_box": full.lb, "u_box": full.ub}

    def solve(self) -> Any:
        self.solver = self.kind(*self.shape)
        self.solver.settings.eps_abs = self.solver.settings.eps_rel = self.tolerance
        self.solver.init(*self.data, **self.box)
        self.solver.solve()
        return self.solver.results.x

    def start(self) -> None:
        self.solve()
        guess = self.package.proxqp.InitialGuess.WARM_START_WITH_PREVIOUS_RESULT
        self.solver.settings.initial_guess = guess

    def translate(self, vectors: Vectors) -> tuple:
        return _with_box_rows(self.case, vectors) if sp.issparse(self.case.Q) else vectors

    def step(self, q: Any, lower: Any, upper: Any) -> Any:
        self.solver.update(g=q, l=lower, u=upper, **self.box)
        self.solver.solve()
        return self.solver.results.x


class _OSQP(Adapter):
    def load(self, case: Case) -> None:
        self.case, c = case, _box_as_rows(case)
        self.data = (_csc(sp.triu(c.Q)), c.q, _csc(c.G), c.lower, c.upper)
        self.options.update(
            eps_abs=self.tolerance, eps_rel=self.tolerance, max_iter=_MANY, verbose=False
        )

    def solve(self) -> Any:
        # Naming the algebra saves a search for the optional ones on every call.
        self.solver = self.package.OSQP(algebra="builtin")
        self.solver.setup(*self.data, **self.options)
        return self.solver.solve(raise_error=False).x

    def translate(self, vectors: Vectors) -> tuple:
        return _with_box_rows(self.case, vectors)

    def step(self, q: Any, lower: Any, upper: Any) -> Any:
        self.solver.update(q=q, l=lower, u=upper)
        return self.solver.solve(raise_error=False).x


class _QPALM(Adapter):
    def load(self, case: Case) -> None:
        self.case, c = case, _box_as_rows(case)
        self.data = data = self.package.Data(*c.G.shape[::-1])
        data.Q, data.q, data.A = _csc(sp.triu(c.Q)), c.q, _csc(c.G)
        data.bmin, data.bmax = c.lower, c.upper
        self.settings = s = self.package.Settings()
        s.eps_abs, s.eps_rel, s.max_iter, s.verbose = self.tolerance, self.tolerance, _MANY, 0

    def solve(self) -> Any:
        self.solver = self.package.Solver(self.data, self.settings)
        self.solver.solve(asynchronous=False)
        return self.solver.solution.x

    def translate(self, vectors: Vectors) -> tuple:
        return _with_box_rows(self.case, vectors)

    def step(self, q: Any, lower: Any, upper: Any) -> Any:
        solver = self.solver
        solver.update_q(q)
        solver.update_bounds(lower, upper)
        solver.warm_start(solver.solution.x, solver.solution.y)
        solver.solve(asynchronous=False)
        return solver.solution.x


class _Conic(Adapter):
    """Solvers of Ax + s = b, with s zero in the first rows and nonnegative in the others."""

    def load(self, case: Case) -> None:
        self.case, c = case, _box_as_rows(case)
        self.equal = c.lower == c.upper
        self.above = np.isfinite(c.upper) & ~self.equal
        self.below = np.isfinite(c.lower) & ~self.equal
        self.Q = _csc(sp.triu(c.Q))
        self.A = _csc(sp.vstack([c.G[self.equal], c.G[self.above], -c.G[self.below]]))
        self.q, self.b = c.q, self._right_side(c.lower, c.upper)
        self.equalities = int(self.equal.sum())
        self.inequalities = self.b.size - self.equalities

    def _right_side(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return np.r_[upper[self.equal], upper[self.above], -lower[self.below]]

    def translate(self, vectors: Vectors) -> tuple:
        q, lower, upper = _with_box_rows(self.case, vectors)
        return q, self._right_side(lower, upper)


class _Clarabel(_Conic):
    def load(self, case: Case) -> None:
        super().load(case)
        zero, nonnegative = self.package.ZeroConeT, self.package.NonnegativeConeT
        self.cones = [zero(self.equalities), nonnegative(self.inequalities)]
        self.settings = s = self.package.DefaultSettings()
        s.tol_gap_abs = s.tol_gap_rel = s.tol_feas = self.tolerance
        s.max_iter, s.max_threads, s.verbose = 10_000, 1, False

    def solve(self) -> Any:
        data = (self.Q, self.q, self.A, self.b, self.cones)
        self.solver = self.package.DefaultSolver(*data, self.settings)
        return self.solver.solve().x

    def step(self, q: Any, b: Any) -> Any:
        self.solver.update(q=q, b=b)
        return self.solver.solve().x


class _SCS(_Conic):
    def solve(self) -> Any:
        self.solver = self.package.SCS(
            {"P": self.Q, "c": self.q, "A": self.A, "b": self.b},
            {"z": self.equalities, "l": self.inequalities},
            linear_solver="cpu_indirect",
            eps_abs=self.tolerance,
            eps_rel=self.tolerance,
            max_iters=_MANY,
            verbose=False,
        )
        return self.solver.solve()["x"]

    def step(self, q: Any, b: Any) -> Any:
        self.solver.update(b=b, c=q)
        return self.solver.solve(warm_start=True)["x"]


@dataclass(frozen=True, eq=False)
class Entrant:
    """One way to run a solver. A solver's time is that of its best entrant."""

    solver: str
    package: str
    adapter: type[Adapter]
    storage: str  # "dense", "sparse" or "given"
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def label(self) -> str:
        details = [] if self.storage == "given" else [self.storage]
        details += [f"{name}={value}" for name, value in self.options.items()]
        return f"{self.solver} ({', '.join(details)})" if details else self.solver

    def prepare(self, case: Case, tolerance: float) -> Adapter:
        if self.storage != "given":
            case = case.as_dense() if self.storage == "dense" else case.as_sparse()
        return self.adapter(import_module(self.package), case, tolerance, **self.options)


DUQUAD = Entrant(OURS, "duquad", _DuQuad, "given")
DAQP = Entrant("DAQP", "daqp", _DAQP, "dense")
PIQP_DENSE = Entrant("PIQP", "piqp", _PIQP, "dense")
PIQP_SPARSE = replace(PIQP_DENSE, storage="sparse")
CLARABEL = Entrant("Clarabel", "clarabel", _Clarabel, "sparse")
OSQP = Entrant("OSQP", "osqp", _OSQP, "sparse")
# The peers that are usually fast come first, which lets the time cap on the others start low.
ENTRANTS = (
    DUQUAD,
    PIQP_DENSE,
    DAQP,
    CLARABEL,
    PIQP_SPARSE,
    Entrant("ProxQP", "proxsuite", _ProxQP, "dense"),
    Entrant("ProxQP", "proxsuite", _ProxQP, "sparse"),
    OSQP,
    replace(OSQP, options={"polishing": True}),
    Entrant("QPALM", "qpalm", _QPALM, "sparse"),
    Entrant("SCS", "scs", _SCS, "sparse"),
)
SOLVERS = tuple(dict.fromkeys(entrant.solver for entrant in ENTRANTS))
