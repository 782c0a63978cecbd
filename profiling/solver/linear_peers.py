"""The peers for linear programs: HiGHS, and OR-Tools' PDLP, which also takes a diagonal Q."""

from importlib import import_module
from typing import Any

import scipy.sparse as sp

from ..problems.case import Case
from .peers import Adapter, Entrant, _closed, _csc


class _HiGHS(Adapter):
    def load(self, case: Case) -> None:
        c, self.model = _closed(case), self.package.HighsLp()
        model, G = self.model, _csc(c.G)
        model.num_row_, model.num_col_ = G.shape
        model.col_cost_, model.col_lower_, model.col_upper_ = c.q, c.lb, c.ub
        model.row_lower_, model.row_upper_ = c.lower, c.upper
        matrix = model.a_matrix_
        matrix.start_, matrix.index_, matrix.value_ = G.indptr, G.indices, G.data
        kinds = ("primal_feasibility", "dual_feasibility", "ipm_optimality")
        self.settings = {f"{kind}_tolerance": self.tolerance for kind in kinds} | self.options

    def solve(self) -> Any:
        solver = self.package.Highs()
        for name, value in ({"output_flag": False, "threads": 1} | self.settings).items():
            solver.setOptionValue(name, value)
        solver.passModel(self.model)
        solver.run()
        return solver.getSolution().col_value


class _PDLP(Adapter):
    def load(self, case: Case) -> None:
        c, self.pdlp = _closed(case), import_module("ortools.pdlp.python.pdlp")
        self.model = model = self.pdlp.QuadraticProgram()
        model.resize_and_initialize(*c.G.shape[::-1])
        model.objective_vector, model.constraint_matrix = c.q, _csc(c.G)
        model.constraint_lower_bounds, model.constraint_upper_bounds = c.lower, c.upper
        model.variable_lower_bounds, model.variable_upper_bounds = c.lb, c.ub
        if c.Q.nnz:
            model.set_objective_matrix_diagonal(c.Q.diagonal())
        self.settings = import_module("ortools.pdlp.solvers_pb2").PrimalDualHybridGradientParams()
        criteria = self.settings.termination_criteria.simple_optimality_criteria
        criteria.eps_optimal_absolute = criteria.eps_optimal_relative = self.tolerance

    def solve(self) -> Any:
        return self.pdlp.primal_dual_hybrid_gradient(self.model, self.settings).primal_solution


def has_diagonal_cost(case: Case) -> bool:
    return not sp.triu(case.Q, 1).count_nonzero()


HIGHS = Entrant("HiGHS", "highspy", _HiGHS, "sparse")
HIGHS_BARRIER = Entrant(
    "HiGHS", "highspy", _HiGHS, "sparse", {"solver": "ipm", "run_crossover": "off"}
)
PDLP = Entrant("PDLP", "ortools", _PDLP, "sparse")
