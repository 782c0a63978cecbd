"""The Maros-Meszaros group: how many problems each solver gets right in two seconds."""

import sys
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import inf
from statistics import median
from typing import Any

from ..problems import families
from ..problems.case import Case
from .contest import LADDER, WANTED_ERROR
from .findings import Findings, Row, verdict
from .isolation import CUT_OFF, deadline, isolated
from .linear_peers import PDLP, has_diagonal_cost
from .peers import DUQUAD, OURS, Entrant
from .solves import entrants_for
from .trials import error, timed

TIME_LIMIT = 2.0
USUAL_SOLVERS = (OURS, "PIQP", "OSQP", "SCS", "PDLP")
_PRODUCTS_ONLY = f"{OURS} factorize=False"
_TARGETS = (
    (OURS, 1e-6, 88, ("PIQP", "OSQP")),
    (_PRODUCTS_ONLY, 1e-3, 66, ("SCS",)),
    (_PRODUCTS_ONLY, 1e-6, 72, ("SCS",)),
)
_PROBLEMS = 91  # the targets count these

Attempt = dict[str, Any]


def _climb(case: Case, entrant: Entrant) -> Iterator[Attempt]:
    # duquad stops itself, and is given time to say what it claims; a late answer never counts.
    cap = TIME_LIMIT * (2 if entrant.solver == OURS else 1)
    for tolerance in LADDER:
        adapter = entrant.prepare(case, tolerance)
        with deadline(cap):
            seconds, x = timed(adapter.solve)
        attempt: Attempt = {"tolerance": tolerance, "error": error(case, x)}
        if entrant.solver == OURS:
            attempt["status"] = str(adapter.result.status)
        attempt["false_claims"] = adapter.false_claims()
        if seconds < 0.05:  # a first run in a new process is slowed by page faults
            with deadline(cap):
                seconds = min(timed(adapter.solve)[0] for _ in range(2))
        yield attempt | {"seconds": seconds}
        if attempt["error"] <= WANTED_ERROR or seconds > TIME_LIMIT:
            return


def _entrants(case: Case, solvers: Collection[str]) -> dict[str, Entrant]:
    """One entrant a solver: its sparse back end if it has one, with default settings."""
    chosen: dict[str, Entrant] = {}
    for entrant in entrants_for(case, solvers):
        if not entrant.options and (entrant.solver not in chosen or entrant.storage == "sparse"):
            chosen[entrant.solver] = entrant
    if PDLP.solver in solvers and has_diagonal_cost(case):
        chosen[PDLP.solver] = PDLP
    if OURS in chosen:
        chosen[OURS] = replace(DUQUAD, options={"time_limit": TIME_LIMIT})
        chosen[_PRODUCTS_ONLY] = replace(
            DUQUAD, options={"time_limit": TIME_LIMIT, "factorize": False}
        )
    return chosen


def _seconds(attempts: list[Attempt], wanted: float) -> float:
    good = (a["seconds"] for a in attempts if a["error"] <= wanted and a["seconds"] <= TIME_LIMIT)
    return next(good, inf)


def run(names: Sequence[str], solvers: Collection[str]) -> Findings:
    findings = Findings()
    for name in names:
        case, progress = families.maros_meszaros(name), []
        for label, entrant in _entrants(case, solvers).items():
            attempts, failure = isolated(partial(_climb, case, entrant))
            findings.raw.setdefault(label, {})[name] = attempts
            if failure and (failure != CUT_OFF or entrant.solver == OURS):
                findings.notes.append(f"{name}, {label}: {failure}")
            progress.append(f"{label} {_seconds(attempts, WANTED_ERROR):.3g}")
        print(f"  {name}: {', '.join(progress)}", file=sys.stderr)
    _summarize(findings, names)
    return findings


def _summarize(findings: Findings, names: Sequence[str]) -> None:
    counts = {}
    for label, attempts in findings.raw.items():
        for wanted in (1e-3, WANTED_ERROR):
            seconds = {name: _seconds(attempts.get(name, []), wanted) for name in names}
            failed = [name for name in names if seconds[name] == inf]
            counts[label, wanted] = count = len(names) - len(failed)
            note = f"{label} reaches error {wanted:.0e} on {count} of {len(names)}"
            findings.notes.append(note + (f"; not on {', '.join(failed)}" if failed else ""))
        findings.profile[label] = list(seconds.values())
    if PDLP.solver in findings.raw and _PRODUCTS_ONLY in findings.raw:
        taken, ours = findings.raw[PDLP.solver], findings.raw[_PRODUCTS_ONLY]
        count = sum(_seconds(ours[name], WANTED_ERROR) < inf for name in taken)
        findings.notes.append(f"of the {len(taken)} that PDLP takes, {_PRODUCTS_ONLY} does {count}")

    for label, wanted, target, peers in _TARGETS:
        ran = [peer for peer in peers if (peer, wanted) in counts]
        ours = counts.get((label, wanted))
        findings.rows.append(
            Row(
                f"Maros-Meszaros{label.removeprefix(OURS)}, error {wanted:.0e}",
                "not run" if ours is None else f"{ours} of {len(names)}",
                ", ".join(ran),
                ", ".join(str(counts[peer, wanted]) for peer in ran),
                target=f"≥ {target} of {_PROBLEMS}",
                verdict="" if ours is None or len(names) < _PROBLEMS else verdict(ours >= target),
            )
        )
    if OURS in findings.raw:
        _count_false_claims(findings)
        findings.notes += _median_ratios(findings.profile)


def _median_ratios(profile: dict[str, list[float]]) -> Iterator[str]:
    for label, theirs in profile.items():
        pairs = zip(profile[OURS], theirs, strict=True)
        ratios = [ours / other for ours, other in pairs if ours + other < inf]
        if ratios and not label.startswith(OURS):
            yield (
                f"of the {len(ratios)} that both solve, {OURS} is quicker than {label} on "
                f"{sum(ratio < 1 for ratio in ratios)}; the median ratio is {median(ratios):.2g}"
            )


def _count_false_claims(findings: Findings) -> None:
    answers = [
        (f"{name}, {label} at {attempt['tolerance']:.0e}", attempt)
        for label in (OURS, _PRODUCTS_ONLY)
        for name, attempts in findings.raw[label].items()
        for attempt in attempts
    ]
    untrue = [(where, attempt) for where, attempt in answers if attempt["false_claims"]]
    findings.notes += [f"{where}: {'; '.join(a['false_claims'])}" for where, a in untrue]
    broken = sum(attempt["status"] == "solved" for _, attempt in untrue)
    for what, count in (
        ("`solved` that fails the recomputed test", broken),
        ("wrong `infeasible` or `unbounded`", len(untrue) - broken),
    ):
        ours = f"{count} of {len(answers)} answers"
        findings.rows.append(
            Row(f"Maros-Meszaros, {what}", ours, target="0", verdict=verdict(count == 0))
        )
