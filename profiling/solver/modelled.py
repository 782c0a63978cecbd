"""The group in which solvers race through CVXPY's `problem.solve`."""

import warnings
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..problems import families
from .contest import REFERENCE_TOLERANCE, contest
from .findings import Findings
from .peers import CLARABEL, DUQUAD, OSQP, PIQP_SPARSE, Entrant
from .solves import add_mean, against_fastest
from .trials import Run, Sample, Trial, timed

_ENTRANTS = (DUQUAD, PIQP_SPARSE, CLARABEL, OSQP)
_SIZES = (1, 10)
_WARM_STEPS = 30


def clarabel_keywords(tolerance: float) -> dict[str, Any]:
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
    return {"solver": "CLARABEL", "max_threads": 1, **tolerances}


def _keywords(entrant: Entrant, tolerance: float) -> dict[str, Any]:
    from duquad.cvxpy import DuQuad

    if entrant is CLARABEL:
        return clarabel_keywords(tolerance)
    keywords: dict[str, Any] = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iter": 10**9}
    if entrant is PIQP_SPARSE:
        keywords |= {"eps_duality_gap_abs": tolerance, "eps_duality_gap_rel": tolerance}
    return keywords | {"solver": DuQuad() if entrant is DUQUAD else entrant.solver}


def error(problem: Any, optimum: float) -> float:
    """Of the variables' present values, in the model's own terms."""
    if any(variable.value is None for variable in problem.variables()):
        return np.inf
    size = max(np.abs(variable.value).max() for variable in problem.variables())
    limits = [*problem.constraints, *(c for v in problem.variables() for c in v.domain)]
    violation = max((np.max(limit.violation()) for limit in limits), default=0.0)
    return float(
        max(abs(problem.objective.value - optimum) / (1 + abs(optimum)), violation / (1 + size))
    )


def trial(model: Any, steps: Sequence[dict[str, np.ndarray]] = ({},)) -> Trial:
    """A step holds parameters. Of several steps, the first is not timed and the rest are warm."""

    def solve(problem: Any, step: dict[str, np.ndarray], **keywords: Any) -> float:
        for name, value in step.items():
            problem.param_dict[name].value = value
        with warnings.catch_warnings(action="ignore"):
            return timed(partial(problem.solve, **keywords))[0]

    optima = []
    for step in steps:
        solve(model, step, warm_start=False, **clarabel_keywords(REFERENCE_TOLERANCE))
        optima.append(model.value)

    def prepare(entrant: Entrant, tolerance: float) -> Run:
        # A problem remembers its compiled form for one solver only.
        problem = type(model)(model.objective, model.constraints)
        keywords = _keywords(entrant, tolerance)
        with warnings.catch_warnings(action="ignore"):
            problem.get_problem_data(keywords["solver"])

        def run() -> Sample:
            seconds, errors = [], []
            for step, optimum in zip(steps, optima, strict=True):
                seconds.append(solve(problem, step, warm_start=bool(seconds), **keywords))
                errors.append(error(problem, optimum))
            return Sample(np.array(seconds[1:] or seconds), max(errors))

        return run

    return prepare


def _closed_loop(problem: Any) -> list[dict[str, np.ndarray]]:
    """The states of the masses under this controller, kicked at every step."""
    plant, rng = families.masses(), np.random.default_rng(0)
    state, steps = plant.initial_state, []
    for _ in range(_WARM_STEPS + 1):
        steps.append({"state": state})
        problem.param_dict["state"].value = state
        problem.solve(**clarabel_keywords(REFERENCE_TOLERANCE))
        state = problem.var_dict["states"].value[:, 1] + plant.kick * rng.uniform(-1, 1, state.size)
    return steps


def run(solvers: Collection[str]) -> Findings:
    from ..problems import models

    findings, ratios = Findings(), []
    entrants = [entrant for entrant in _ENTRANTS if entrant.solver in solvers]
    for size in _SIZES:
        for model in models.ALL:
            problem = model(np.random.default_rng(0), size)
            work = f"CVXPY {model.__name__}, size {size}"
            outcomes = contest(trial(problem), entrants, budget=1.0)
            ratios.append(against_fastest(findings, work, outcomes))
            if model is models.mpc:
                outcomes = contest(trial(problem, _closed_loop(problem)), entrants, budget=2.0)
                work += ", mean warm step"
                ratios.append(against_fastest(findings, work, outcomes, _WARM_STEPS))
    add_mean(findings, "CVXPY", ratios, 0.9)
    return findings
