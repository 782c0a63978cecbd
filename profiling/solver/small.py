"""The groups against DAQP on small problems: loops that change their matrices, and tiny LPs."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from ..problems import sequences
from ..problems.case import Case
from ..problems.families import Vectors
from . import trials
from .contest import contest
from .findings import Findings
from .peers import DAQP, DUQUAD, Entrant
from .solves import against_fastest

_DAQP_WARM = replace(DAQP, options={"forget": False})
_TINY = ((2, 0), (5, 0), (15, 0), (40, 0), (2, 1), (5, 2), (15, 7), (40, 20))


def _updating(cases: list[Case], names: tuple[str, ...], tolerance: float) -> list[Any]:
    import duquad

    solver = duquad.ALM(cases[0].qp(), tolerance, tolerance)
    solver.solve()

    def step(changes: dict[str, np.ndarray]) -> np.ndarray:
        solver.update(**changes)
        return solver.solve().x

    return [partial(step, {name: getattr(case, name) for name in names}) for case in cases[1:]]


def changing(cases: list[Case]) -> trials.Trial:
    """The first problem is set up and solved untimed; each later one is a timed step."""
    parts = ("Q", "G", *Vectors._fields, "lb", "ub")
    names = tuple(
        name
        for name in parts
        if not all(np.array_equal(getattr(c, name), getattr(cases[0], name)) for c in cases)
    )

    def prepare(entrant: Entrant, tolerance: float) -> trials.Run:
        if entrant is _DAQP_WARM:
            return trials.warm(cases)(entrant, tolerance)
        afresh = [entrant.prepare(case, tolerance).solve for case in cases[1:]]

        def run() -> trials.Sample:
            seconds, points = [], []
            for step in _updating(cases, names, tolerance) if entrant is DUQUAD else afresh:
                start = perf_counter()
                points.append(step())
                seconds.append(perf_counter() - start)
            return trials.Sample(np.array(seconds), max(map(trials.error, cases[1:], points)))

        return run

    return prepare


def race_loop(findings: Findings, name: str, cases: list[Case], solvers: Collection[str]) -> None:
    is_fixed = all(
        np.array_equal(c.G, cases[0].G) and np.array_equal(c.Q, cases[0].Q) for c in cases
    )
    entrants = [e for e in (DUQUAD, DAQP, _DAQP_WARM)[: 2 + is_fixed] if e.solver in solvers]
    n, outcomes = cases[0].q.size, contest(changing(cases), entrants, budget=1.0)
    work = f"{name}, {n} variables, mean step"
    against_fastest(findings, work, outcomes, len(cases) - 1, 1.3 if n <= 10 else 1.0)


def loops(solvers: Collection[str]) -> Findings:
    findings = Findings()
    for name, record in sequences.LOOPS.items():
        race_loop(findings, name, record(), solvers)
    return findings


def tiny(solvers: Collection[str]) -> Findings:
    findings, entrants = Findings(), [e for e in (DUQUAD, DAQP) if e.solver in solvers]
    for n, rank in _TINY:
        case = sequences.tiny(n, rank)
        outcomes = contest(trials.cold(case), entrants, budget=0.2)
        against_fastest(findings, case.name, outcomes, target=1.7)
    return findings
