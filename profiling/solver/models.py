"""The groups on whole families of models: against the peers, against hindsight, and at scale."""

import math
import sys
import tracemalloc
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import scipy.sparse as sp

from ..problems import assorted, everyday
from ..problems.case import Case
from ..problems.everyday import Family
from . import trials
from .contest import contest
from .findings import Findings, Row, Time
from .peers import DUQUAD, PIQP_DENSE, PIQP_SPARSE, Entrant
from .solves import add_mean, against_fastest, entrants_for, with_optimum

_MEAN, _WORST, _HINDSIGHT = 0.45, 1.2, 1.3
# Only the fastest peer's time matters here, so the others are cut off early.
_SHORTEST_CAP = 0.05
_GROWN = (everyday.isotonic, everyday.battery, assorted.trend)


def _cases(sizes: Mapping[Family, tuple[int, int]]) -> Iterator[Case]:
    for family, both in sizes.items():
        for size in both:
            case = everyday.case(family, size)
            print(f"  {case.name}", file=sys.stderr)
            yield with_optimum(case, PIQP_SPARSE if sp.issparse(case.Q) else PIQP_DENSE)


def race(name: str, sizes: Mapping[Family, tuple[int, int]], solvers: Collection[str]) -> Findings:
    findings, ratios = Findings(), {}
    for case in _cases(sizes):
        outcomes = contest(trials.cold(case), entrants_for(case, solvers), 0.5, _SHORTEST_CAP)
        ratios[case.name] = against_fastest(findings, case.name, outcomes, target=_WORST)
    add_mean(findings, name, list(ratios.values()), _MEAN)
    if speedups := {work: 1 / ratio for work, ratio in ratios.items() if ratio < math.inf}:
        findings.speedups[name] = speedups
    return findings


def _one_scheme(name: str) -> Entrant:
    """duquad with a plan of one stage."""
    from duquad._schemes.products.augmented import AugmentedProducts
    from duquad._solver import plan

    stage = {
        "exact": partial(plan._exact_scheme, takes_singular=True),
        "products": lambda of: AugmentedProducts(of.inner, of.options, "alm", None),
        "barrier": plan._barrier,
    }[name]

    class Forced(DUQUAD.adapter):
        def solve(self) -> Any:
            usual, plan._ALL = plan._ALL, (stage,)
            try:
                return super().solve()
            finally:
                plan._ALL = usual

    # Any option keeps `solve` from its first attempt, which needs no plan.
    return replace(DUQUAD, solver=name, adapter=Forced, options={"presolve": True})


def hindsight() -> Findings:
    from duquad._problem import costs

    findings, ratios = Findings(), []
    schemes = [_one_scheme(name) for name in ("barrier", "products", "exact")]
    for case in _cases(everyday.SIZES):
        qp = case.qp()
        fits = qp.n + qp.p <= costs._EXACT_SIZE
        outcomes = contest(trials.cold(case), [DUQUAD, *schemes[: 2 + fits]], 0.3, _SHORTEST_CAP)
        ratios.append(max(against_fastest(findings, f"{case.name}, by hindsight", outcomes), 1.0))
    add_mean(findings, "the default over the best scheme", ratios, _HINDSIGHT)
    return findings


def _cost(case: Case) -> tuple[float, float, int]:
    """Seconds, peak bytes and factorizations of a default solve."""
    import duquad

    seconds, result = trials.timed(lambda: duquad.solve(case.qp()))
    if not result.success:
        raise RuntimeError(f"{case.name} ended with {result.status}")
    tracemalloc.start()
    duquad.solve(case.qp(), max_outer=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak, result.inner_iterations


def growth() -> Findings:
    """Each of these families has data in proportion to its size."""
    findings = Findings()
    for family in _GROWN:
        size = (everyday.SIZES | assorted.SIZES)[family][1]
        before, after = (_cost(everyday.case(family, factor * size)) for factor in (1, 10))
        shown = ([Time(t), f"{m / 1e6:.0f} MB", steps] for t, m, steps in (after, before))
        for what, *figures, old, new in zip(
            ("time", "memory", "factorizations"), *shown, before, after, strict=True
        ):
            work, (ours, smaller) = f"{family.__name__} {10 * size}, {what}", map(str, figures)
            findings.rows.append(Row(work, ours, "a tenth the size", smaller, f"{new / old:.3g}×"))
    return findings
