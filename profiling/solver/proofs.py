"""The group in which problems with no optimum race against Clarabel."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..problems import assorted, everyday, families
from ..problems.case import Case
from .contest import in_turns
from .findings import Findings, Time, compare
from .peers import CLARABEL, DUQUAD
from .trials import timed

_TARGET = 3.0
# Each one's default.
_TOLERANCES = {DUQUAD: 1e-6, CLARABEL: 1e-8}
_CLARABEL_STATUS = {"infeasible": "PrimalInfeasible", "unbounded": "DualInfeasible"}


def _as_case(name: str, qp: Any) -> Case:
    return Case(name, qp.Q, qp.q, qp.G, qp.lower - qp.g, qp.upper - qp.g, qp.lb, qp.ub)


def _problems() -> Iterator[Case]:
    import duquad
    from duquad._applications.power.case import Grid
    from duquad._applications.power.model import Model
    from duquad.power import read_case

    for size in (6, 80):
        case = everyday.case(assorted.transport, size)
        is_supply = np.isinf(case.lower)
        upper = np.where(is_supply, 0.7, 1) * case.upper
        yield replace(case, name=f"{case.name}, short of supply", upper=upper)
    case = everyday.case(assorted.dispatch, 20)
    yield replace(case, name=f"{case.name}, short of capacity", ub=0.75 * case.ub)
    case = everyday.case(assorted.pursuit, 100)
    yield replace(case, name=f"{case.name}, with a reward", q=case.q - 2.5 * (case.q.cumsum() == 1))
    for path in sorted(families.DATA.glob("no_optimum/*.mps")):
        yield _as_case(path.stem, duquad.read(path))
    for path in sorted(families.DATA.glob("grids/*__sad.m")):
        yield _as_case(path.stem, Model(Grid(read_case(path))).qp)


def run() -> Findings:
    findings = Findings()
    for case in _problems():
        adapters = {who: who.prepare(case, tolerance) for who, tolerance in _TOLERANCES.items()}
        samples = in_turns({who: partial(timed, a.solve) for who, a in adapters.items()}, 0.3)
        ours, theirs = (Time(min(seconds for seconds, _ in samples[who])) for who in adapters)
        status, other = adapters[DUQUAD].result.status, adapters[CLARABEL].solver.solve().status
        if _CLARABEL_STATUS.get(status) != str(other):
            findings.notes.append(f"{case.name}: duquad says {status}, and Clarabel {other}")
        findings.rows.append(compare(f"{case.name}: {status}", ours, "Clarabel", theirs, _TARGET))
    return findings
