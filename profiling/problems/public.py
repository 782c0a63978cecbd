"""Where the public problem sets are, and their optimal values. See docs/kernels.md.

`DATA` serves without DUQUAD_DATA. The tests on public files look only there, and skip without it:

    robotics/*.npz, maros_meszaros/*.mat, netlib/*.mat
    optima.csv                  a problem a row: its folder (`set`), `name` and optimal `objective`
    qps/*.QPS                   from QPS_Files of YimingYAN/QP-Test-Problems
    lp/*.lp, no_optimum/*.mps   from check/instances of ERGO-Code/HiGHS
    grids/*.m                   from data of MATPOWER/matpower, and power-grid-lib/pglib-opf
"""

from __future__ import annotations

import csv
import math
import os
import sys
from functools import cache
from pathlib import Path

import scipy.sparse as sp

from .case import Case

_CHECKOUT = Path(__file__).resolve().parents[2]
DATA = _CHECKOUT.parent / "shared" / "data"
_COMPUTED = _CHECKOUT / "build" / "optima.csv"
# By set, its repository under github.com/qpsolvers and the suffix of its files.
_SETS = {
    "robotics": ("mpc_qpbenchmark", ".npz"),
    "maros_meszaros": ("maros_meszaros_qpbenchmark", ".mat"),
}
MISSING = "its problems are missing; set DUQUAD_DATA to a folder with clones of " + " and ".join(
    f"github.com/qpsolvers/{repository}" for repository, _ in _SETS.values()
)


def _root() -> Path:
    return Path(os.environ.get("DUQUAD_DATA") or DATA).expanduser()


def paths(collection: str) -> dict[str, Path]:
    """By name, from a clone or from a folder named after the set."""
    repository, suffix = _SETS.get(collection, (collection, ".mat"))
    folders = _root() / repository / "data", _root() / collection
    return {path.stem: path for folder in folders for path in sorted(folder.glob(f"*{suffix}"))}


def optimum(collection: str, case: Case) -> float:
    """The listed value. A clone has none, so PIQP finds it once; NaN if it cannot."""
    for table in (_root() / "optima.csv", _COMPUTED):
        if (value := _listed(table).get((collection, case.name))) is not None:
            return value
    value = _by_piqp(case)
    print(f"{case.name}: PIQP's optimum is {value:.10g}", file=sys.stderr)
    _COMPUTED.parent.mkdir(exist_ok=True)
    with open(_COMPUTED, "a", newline="") as file:
        heading = [] if file.tell() else [("set", "name", "objective")]
        csv.writer(file).writerows([*heading, (collection, case.name, value)])
    _listed.cache_clear()
    return value


@cache
def _listed(table: Path) -> dict[tuple[str, str], float]:
    if not table.exists():
        return {}
    with open(table, newline="") as file:
        # A row is the set, the name, any further columns and the value. Netlib's have no set.
        rows = [row if len(row) > 2 else ["netlib", *row] for row in csv.reader(file)]
    return {(row[0], row[1]): float(row[-1]) for row in rows if row[-1] != "objective"}


def _by_piqp(case: Case) -> float:
    import piqp

    qp = case.qp()
    G, equal = sp.csr_array(qp.G), qp.lower == qp.upper
    for tolerance in (1e-10, 1e-9, 1e-8):
        solver = piqp.SparseSolver()
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, tolerance)
        solver.setup(
            sp.csc_matrix(qp.Q), qp.q, sp.csc_matrix(G[equal]), qp.upper[equal],
            sp.csc_matrix(G[~equal]), qp.lower[~equal], qp.upper[~equal], qp.lb, qp.ub,
        )  # fmt: skip
        if solver.solve() == piqp.PIQP_SOLVED:
            return float(solver.result.info.primal_obj + qp.constant)
    return math.nan
