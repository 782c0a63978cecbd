"""The groups in which whole solves race: cold, warm and batched."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, replace
from statistics import geometric_mean
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..problems import families
from ..problems.case import Case
from ..problems.families import CondensedMPC, Vectors
from . import trials
from .contest import INACCURATE, REFERENCE_TOLERANCE, Outcome, contest
from .findings import NOT_RUN, Findings, Row, Time, compare, verdict
from .isolation import CUT_OFF
from .peers import CLARABEL, DAQP, DUQUAD, ENTRANTS, OURS, PIQP_DENSE, PIQP_SPARSE, Entrant

_FASTEST = "fastest peer"
_MOST_DENSE_ENTRIES = 2e7


def _suits(entrant: Entrant, case: Case) -> bool:
    """False for dense back ends on huge problems, and for second, sparse ones on big full ones."""
    n, p = case.q.size, 0 if case.G is None else case.G.shape[0]
    if entrant.storage == "dense":
        return n * (n + p) <= _MOST_DENSE_ENTRIES
    has_dense = any(e.solver == entrant.solver and e.storage == "dense" for e in ENTRANTS)
    return not (has_dense and n > 200 and not sp.issparse(case.Q))


def entrants_for(case: Case, solvers: Collection[str]) -> list[Entrant]:
    entrants = [e for e in ENTRANTS if e.solver in solvers and _suits(e, case)]
    if sp.issparse(case.Q):  # the likely winners set the time cap
        entrants.sort(key=lambda entrant: entrant.storage == "dense")
    return entrants


def with_optimum(case: Case, reference: Entrant) -> Case:
    x = reference.prepare(case, REFERENCE_TOLERANCE).solve()
    return replace(case, optimum=float(trials.objective(case, np.asarray(x))))


def _best(
    outcomes: dict[Entrant, Outcome], statistic: Callable[[np.ndarray], float] = np.sum
) -> dict[str, Time]:
    """Each solver's best entrant. A finished one goes before the lower bound of a cut-off one."""
    times: dict[str, list[Time]] = {}
    for entrant, found in outcomes.items():
        time = Time(float(statistic(found.seconds)), found.failure)
        times.setdefault(entrant.solver, []).append(time)
    return {solver: min(options, key=_rank) for solver, options in times.items()}


def _rank(time: Time) -> tuple[bool, float]:
    return bool(time.failure), time.seconds


def _fastest(times: dict[str, Time], but: Collection[str] = ()) -> str:
    peers = [solver for solver in times if solver != OURS and solver not in but]
    return min(peers, key=lambda solver: _rank(times[solver]), default=_FASTEST)


def _rows(
    work: str, times: dict[str, Time], targets: Sequence[tuple[str, float | None]]
) -> list[Row]:
    rows = []
    for against, target in targets:
        peer = _fastest(times) if against == _FASTEST else against
        label = peer if peer == against else f"{peer} (fastest)"
        rows.append(
            compare(work, times.get(OURS, NOT_RUN), label, times.get(peer, NOT_RUN), target)
        )
    return rows


def _record(findings: Findings, work: str, outcomes: dict[Entrant, Outcome]) -> None:
    findings.raw[work] = {entrant.label: asdict(found) for entrant, found in outcomes.items()}
    for entrant, found in outcomes.items():
        if found.failure not in ("", CUT_OFF, INACCURATE):
            findings.notes.append(f"{work}, {entrant.label}: {found.failure}")


def against_fastest(
    findings: Findings,
    work: str,
    outcomes: dict[Entrant, Outcome],
    steps: int = 1,
    target: float | None = None,
) -> float:
    """Add a row for the mean time of a step. Returns its ratio, or NaN if there is none."""
    _record(findings, work, outcomes)
    times = _best(outcomes, lambda seconds: seconds.sum() / steps)
    findings.rows += _rows(work, times, [(_FASTEST, target)])
    findings.notes.append(f"{work}: {', '.join(f'{who} {time}' for who, time in times.items())}")
    ours, theirs = times.get(OURS, NOT_RUN), times.get(_fastest(times), NOT_RUN)
    return math.nan if ours == NOT_RUN or theirs.failure else ours.seconds / theirs.seconds


def add_mean(findings: Findings, work: str, ratios: Sequence[float], target: float | None) -> None:
    if known := [ratio for ratio in ratios if not math.isnan(ratio)]:
        mean = math.exp(np.mean(np.log(known)))
        row = Row(f"{work}, geometric mean of {len(known)}", "", ratio=f"{mean:.3g}×")
        if target:
            row = row._replace(target=f"≤ {target:g}×", verdict=verdict(mean <= target))
        findings.rows.append(row)


def loop(plant: CondensedMPC, steps: int, solvers: Collection[str]) -> Findings:
    cases, findings = plant.closed_loop(steps + 1), Findings()
    outcomes = contest(trials.warm(cases), entrants_for(cases[0], solvers), budget=4.0)
    _record(findings, f"{plant.name} loop", outcomes)
    for found in outcomes.values():
        if found.failure:  # the cap was on the whole loop
            found.seconds = found.seconds / steps
    for name, statistic, targets in (
        ("mean", np.mean, [("DAQP", 1.0), ("OSQP", 0.2)]),
        ("worst", np.max, [("DAQP", 1.5)]),
    ):
        work = f"{plant.name}, {name} warm step"
        findings.times[work] = _best(outcomes, statistic)
        findings.rows += _rows(work, findings.times[work], targets)
    return findings


def robotics(family: str, solvers: Collection[str]) -> Findings:
    findings, each = Findings(), []
    for name in families.robotics_names():
        if name.startswith(family):
            case = families.robotics(name)
            outcomes = contest(trials.cold(case), entrants_for(case, solvers), budget=0.2)
            _record(findings, name, outcomes)
            each.append(_best(outcomes))
    times = {}
    for solver in each[0]:
        own = [problem[solver] for problem in each]
        failure = max(own, key=_rank).failure
        times[solver] = Time(geometric_mean(time.seconds for time in own), failure)
    work = f"{family}, geometric mean"
    findings.times[work] = times
    runner_up = _fastest(times, but=["DAQP"])
    targets = {"DAQP": 1.2, runner_up: 1.0, "OSQP": 1.0}
    findings.rows = _rows(work, times, list(targets.items()))
    return findings


def random_family(
    family: Callable[[int], Case], n: int, target: float, solvers: Collection[str]
) -> Findings:
    case, findings = family(n), Findings()
    case = with_optimum(case, CLARABEL if sp.issparse(case.Q) else PIQP_DENSE)
    outcomes = contest(trials.cold(case), entrants_for(case, solvers), budget=2.0)
    _record(findings, case.name, outcomes)
    findings.times[case.name] = times = _best(outcomes)
    findings.rows = _rows(case.name, times, [(_FASTEST, target), ("OSQP", 1.0)])
    return findings


def quadruped(solvers: Collection[str]) -> Findings:
    case, findings = families.robotics("QUADCMPC4").as_sparse(), Findings()
    from_dense, entrants = replace(DUQUAD, storage="dense"), entrants_for(case, solvers)
    if OURS in solvers:
        entrants.insert(0, from_dense)
    outcomes = contest(trials.cold(case), entrants, budget=2.0)
    _record(findings, case.name, outcomes)
    times = {entrant: Time(found.total, found.failure) for entrant, found in outcomes.items()}
    theirs = times.get(PIQP_SPARSE, NOT_RUN)
    for storage, entrant in (("sparse", DUQUAD), ("dense", from_dense)):
        work = f"{case.name}, {storage} arrays"
        findings.rows.append(compare(work, times.get(entrant, NOT_RUN), "PIQP sparse", theirs, 1.0))
    outcomes.pop(from_dense, None)
    findings.times[case.name] = _best(outcomes)
    return findings


def _instances(plant: CondensedMPC, count: int) -> list[Case]:
    cases: list[Any] = [plant.case(state) for state in plant.random_states(count)]
    reference = DAQP.prepare(cases[0], REFERENCE_TOLERANCE)
    reference.start()
    points = (reference.step(*reference.translate(Vectors(c.q, c.lower, c.upper))) for c in cases)
    return [replace(c, optimum=trials.objective(c, x)) for c, x in zip(cases, points, strict=True)]


def batches(count: int, solvers: Collection[str]) -> Findings:
    findings = Findings()
    # Between unrelated states, DAQP may do better without its warm start.
    entrants = [DUQUAD, DAQP, replace(DAQP, options={"forget": True})]
    entrants = [entrant for entrant in entrants if entrant.solver in solvers]
    for plant, throughput in ((families.robot(), 5), (families.masses(), 2)):
        cases = _instances(plant, count)
        work = f"{plant.name}, batch of {count:,}"
        outcomes = contest(trials.batch(cases), entrants, budget=1.0)
        _record(findings, work, outcomes)
        findings.times[work] = _best(outcomes)
        findings.rows += _rows(work, findings.times[work], [("DAQP", 1 / throughput)])
    return findings
