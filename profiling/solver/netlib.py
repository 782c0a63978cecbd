"""The group on netlib's linear programs, against HiGHS and PIQP."""

import sys
from collections.abc import Collection

from ..problems import families, public
from . import trials
from .contest import contest
from .findings import Findings
from .linear_peers import HIGHS, HIGHS_BARRIER
from .peers import DUQUAD, PIQP_SPARSE
from .solves import add_mean, against_fastest

_MEAN, _WORST = 0.6, 3.0
_SHORTEST_CAP = 0.05


def run(solvers: Collection[str]) -> Findings:
    findings, ratios = Findings(), []
    entrants = [e for e in (DUQUAD, PIQP_SPARSE, HIGHS, HIGHS_BARRIER) if e.solver in solvers]
    for name in public.paths("netlib"):
        print(f"  {name}", file=sys.stderr)
        outcomes = contest(trials.cold(families.netlib(name)), entrants, 0.1, _SHORTEST_CAP)
        ratios.append(against_fastest(findings, name, outcomes, target=_WORST))
    add_mean(findings, "netlib", ratios, _MEAN)
    return findings
