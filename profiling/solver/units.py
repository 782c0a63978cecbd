"""The group on restated models: how many answers stay right in other units."""

import sys
from collections import Counter
from collections.abc import Collection, Iterator
from functools import partial

import numpy as np

from ..problems import assorted, everyday
from ..problems.case import Case
from ..problems.restated import restatements
from . import trials
from .findings import Findings, Row, verdict
from .isolation import deadline, isolated
from .peers import CLARABEL, DUQUAD, OSQP, OURS, PIQP_SPARSE, Entrant, _closed
from .solves import with_optimum

_TOLERANCE, _RIGHT, _SECONDS, _SEEDS = 1e-6, 1e-4, 1.0, 2


def _outcome(entrant: Entrant, case: Case, other: Case, factors: np.ndarray) -> Iterator[str]:
    adapter = entrant.prepare(other, _TOLERANCE)
    with deadline(_SECONDS):
        x = adapter.solve()
    if trials.error(case, factors * np.asarray(x, dtype=float)) <= _RIGHT:
        yield "right"
    elif entrant.solver == OURS and adapter.result.success:
        yield "wrong"


def run(solvers: Collection[str]) -> Findings:
    findings = Findings()
    entrants = [e for e in (DUQUAD, PIQP_SPARSE, CLARABEL, OSQP) if e.solver in solvers]
    counts: dict[str, Counter[str]] = {entrant.solver: Counter() for entrant in entrants}
    for family, (size, _) in (everyday.SIZES | assorted.SIZES).items():
        case = with_optimum(_closed(everyday.case(family, size).as_sparse()), PIQP_SPARSE)
        print(f"  {case.name}", file=sys.stderr)
        for seed in range(size, size + _SEEDS):
            for way, other, factors in restatements(case, seed):
                for entrant in entrants:
                    found, _ = isolated(partial(_outcome, entrant, case, other, factors))
                    counts[entrant.solver].update(["all", *found])
                    if entrant.solver == OURS and found != ["right"]:
                        findings.notes.append(f"{case.name}, {way}, seed {seed}: {found}")
    findings.raw["counts"] = {solver: dict(count) for solver, count in counts.items()}
    for solver, count in counts.items():
        findings.rows.append(
            Row(f"restated, {solver}", f"{count['right']} of {count['all']} right")
        )
    if OURS in counts:
        wrong = counts[OURS]["wrong"]
        row = Row(
            "restated, `solved` and wrong", str(wrong), target="0", verdict=verdict(not wrong)
        )
        findings.rows.append(row)
    return findings
