"""duquad as a CVXPY solver: `problem.solve(solver=DuQuad())`, or by name after `register()`."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._extras import import_extra
from ._hot_loops.problem.inputs import checked_matrix
from ._problem import foreign as _foreign
from ._problem import split_rows as _split_rows
from ._problem.qp import QP
from ._problem.result import Result, Status
from ._problem.types import AnyMatrix, Array
from ._solver.driver import Solver
from ._solver.methods import make_solver

__all__ = ["DuQuad", "register"]

_cvxpy = import_extra("cvxpy", "cvxpy")
_keys = _cvxpy.settings
_solutions = _cvxpy.reductions.solution
_utilities = _cvxpy.reductions.solvers.utilities
_QpSolver: Any = _cvxpy.reductions.solvers.qp_solvers.qp_solver.QpSolver

_STATUSES = {
    Status.solved: _keys.OPTIMAL,
    Status.max_iterations: _keys.USER_LIMIT,
    Status.time_limit: _keys.USER_LIMIT,
    Status.stopped: _keys.USER_LIMIT,
    Status.infeasible: _keys.INFEASIBLE,
    Status.unbounded: _keys.UNBOUNDED,
}
_ROW_KEYS = (_keys.A, _keys.F)
# CVXPY reads these from the keywords of `solve`, and hands them on all the same.
_CVXPY_OPTIONS = ("use_quad_obj",)
_CITATION = """@misc{necoara_patrascu_nedic,
  author = {Necoara, Ion and Patrascu, Andrei and Nedi{\\'c}, Angelia},
  title = {Complexity certifications of first order inexact Lagrangian methods
           for general convex programming},
}"""


@dataclass
class _Kept:
    """What a `cvxpy.Problem` remembers from one solve to the next."""

    solver: Solver
    options: dict[str, Any]
    data: dict[str, Any]
    result: Result | None = None


class DuQuad(_QpSolver):
    """Pass one as `problem.solve(solver=DuQuad())`.

    Args:
        method: As in `duquad.solve`. CVXPY keeps that keyword for itself. Default "auto".
        **options: Those of `duquad.solve`. Keywords of `problem.solve` override them.
    """

    # Bounds arrive as rows, which the solver folds into its box. For a solver that takes them
    # directly, CVXPY 1.9 also infers bounds of its own, which are wrong for a hinge loss.
    BOUNDED_VARIABLES = False

    def __init__(self, method: str = "auto", **options: Any) -> None:
        super().__init__()
        self._options = {"method": method, **_foreign.own_options(options)}

    def __eq__(self, other: object) -> bool:
        # CVXPY compiles again, and drops the warm start, unless the solver equals the last one.
        return type(other) is type(self) and other._options == self._options

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "DUQUAD"

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def cite(self, data: dict[str, Any]) -> str:
        return _CITATION

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> Result | None:
        """None stands for a constraint such as x <= -inf, which needs no solve."""
        options = {"verbose": verbose} | self._options | _foreign.own_options(solver_opts or {})
        for name in _CVXPY_OPTIONS:
            options.pop(name, None)
        vectors = _vectors(data)
        if _split_rows.contradictory(vectors["lower"], vectors["upper"]):
            return None
        cache = {} if solver_cache is None else solver_cache
        # Taken out, so that an interruption cannot leave a solver that disagrees with its data.
        last = cache.pop(self.name(), None)
        try:
            solver, guess = _prepared(last if warm_start else None, data, vectors, options)
            kept = cache[self.name()] = _Kept(solver, options, data)
            kept.result = solver.solve(*guess)
        except ValueError as error:
            raise _cvxpy.SolverError(f"duquad: {error}") from error
        if kept.result._modelled_status not in _STATUSES:
            raise _cvxpy.SolverError(f"duquad: {kept.result.message}")
        return kept.result

    def invert(self, result: Result | None, inverse_data: Any) -> Any:
        if result is None:
            return _solutions.failure_solution(_keys.INFEASIBLE)
        status = _STATUSES[result._modelled_status]
        statistics = {
            _keys.SETUP_TIME: result.setup_time,
            _keys.SOLVE_TIME: result.solve_time,
            _keys.NUM_ITERS: result.outer_iterations,
            _keys.EXTRA_STATS: result,
        }
        if status in _keys.SOLUTION_PRESENT:
            value = result.objective + inverse_data[_keys.OFFSET]
            primal = {inverse_data[self.VAR_ID]: result.x.copy()}
            duals = self._duals(result.y, inverse_data)
            return _solutions.Solution(status, value, primal, duals, statistics)
        failure = _solutions.failure_solution(status, statistics)
        if result.status is Status.infeasible and result.certificate is not None:
            failure.dual_vars = self._duals(result.certificate, inverse_data)
        return failure

    def _duals(self, y: Array, inverse_data: Any) -> dict[int, Any]:
        """CVXPY's multipliers of Ax = b and Fx <= g have the signs of duquad's."""
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        return _utilities.get_dual_values(y.copy(), _utilities.extract_dual_value, constraints)


def register() -> None:
    """Make `solver="DUQUAD"` known to CVXPY, and return None. A second call changes nothing."""
    known, solver = _cvxpy.reductions.solvers.defines, DuQuad()
    known.SOLVER_MAP_QP.setdefault(solver.name(), solver)
    # skfolio copies the list when it is imported.
    copied = getattr(sys.modules.get("skfolio.optimization.convex._base"), "INSTALLED_SOLVERS", [])
    for names in (known.QP_SOLVERS, known.INSTALLED_SOLVERS, copied):
        if solver.name() not in names:
            names.append(solver.name())


def _vectors(data: dict[str, Any]) -> dict[str, Array]:
    b, g = data[_keys.B], data[_keys.G]
    return {
        "q": data[_keys.Q],
        "lower": np.concatenate([b, np.full(g.size, -np.inf)]),
        "upper": np.concatenate([b, g]),
    }


def _prepared(
    last: _Kept | None, data: dict[str, Any], vectors: dict[str, Any], options: dict[str, Any]
) -> tuple[Solver, tuple[Array, ...]]:
    """A solver for `data`, and the guess to give it, with as much reused as can be."""
    if last is not None and any(last.data[key].shape != data[key].shape for key in _ROW_KEYS):
        last = None
    if last is not None and last.options == options:
        same_Q, *same_rows = (_same(last.data[key], data[key]) for key in (_keys.P, *_ROW_KEYS))
        Q, G = None if same_Q else _hessian(data), None if all(same_rows) else _rows(data)
        last.solver.update(Q=Q, G=G, **vectors)
        return last.solver, ()
    solver = make_solver(QP(_hessian(data), G=_rows(data), **vectors), **options)
    result = None if last is None else last.result
    return solver, (result.x, result.y) if result is not None and result.success else ()


def _same(old: AnyMatrix, new: AnyMatrix) -> bool:
    parts = ("data", "indices", "indptr")
    return all(np.array_equal(getattr(old, part), getattr(new, part)) for part in parts)


def _hessian(data: dict[str, Any]) -> AnyMatrix:
    # With assume_PSD, CVXPY lets an asymmetric matrix through; x'Px sees its symmetric part.
    P = data[_keys.P]
    return P if checked_matrix(P, True) else 0.5 * (P + P.T)


def _rows(data: dict[str, Any]) -> AnyMatrix:
    return _split_rows.stacked(*(data[key] for key in _ROW_KEYS))
