"""The groups too large for any peer: time in SciPy's products, memory and iterations."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ..problems import families
from .contest import WANTED_ERROR, in_turns
from .findings import Findings, Row, Time, compare, verdict
from .peers import DUQUAD
from .products import checked_solve
from .trials import timed

_PATIENT = replace(DUQUAD, options={"time_limit": 900.0})


def passes(n: int) -> Findings:
    case: Any = families.sparse(n)
    adapter = _PATIENT.prepare(case, WANTED_ERROR)
    transposed = case.G.T

    def one_pass() -> float:
        return timed(lambda: (case.Q @ case.q, case.G @ case.q, transposed @ case.upper))[0]

    samples = in_turns(
        {
            "ours": lambda: checked_solve(adapter),
            "pass": lambda: Time(min(one_pass() for _ in range(30))),
        },
        budget=0.0,
    )
    ours = next((time for time in samples["ours"] if time.failure), min(samples["ours"]))
    row = compare(case.name, ours, "one SciPy pass", min(samples["pass"]), 2000)
    return Findings([row], raw={case.name: samples | _iterations(adapter.result)})


def _iterations(result: Any) -> dict[str, Any]:
    return {"outer": result.outer_iterations, "inner": result.inner_iterations}


def _peak_bytes() -> int:
    # Not getrusage, whose peak a new process inherits from its parent.
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _measure(n: int) -> dict[str, Any]:
    case: Any = families.sparse(n)
    adapter = _PATIENT.prepare(case, WANTED_ERROR)
    arrays = [case.q, case.upper, case.lb, case.ub]
    arrays += [part for M in (case.Q, case.G) for part in (M.data, M.indices, M.indptr)]
    with threadpool_limits(1):
        seconds, _ = timed(adapter.solve)
    peak = _peak_bytes()  # before the check, which copies the problem
    return _iterations(adapter.result) | {
        "seconds": seconds,
        "status": "; ".join(adapter.false_claims()) or str(adapter.result.status),
        "peak_bytes": peak,
        "data_bytes": sum(array.nbytes for array in arrays),
    }


def growth(n: int) -> Findings:
    """Solve sparse n/10 and sparse n, each in a fresh process."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        small, large = pool.map(_measure, (n // 10, n))
    work, solved = f"sparse {n}", large["status"] == "solved"

    def ratio_row(what: str, ours: float, against: str, theirs: float, target: float) -> Row:
        ratio = f"{ours / theirs:.3g}×" if theirs else ""
        met = verdict(solved and ours <= target * theirs)
        return Row(
            f"{work}, {what}", f"{ours:,.0f}", against, f"{theirs:,.0f}", ratio, f"≤ {target}×", met
        )

    outcome = f"{large['status']} in {Time(large['seconds'])}"
    rows = [
        Row(work, outcome, target="solved", verdict=verdict(solved)),
        ratio_row("peak MB", large["peak_bytes"] / 1e6, "the data", large["data_bytes"] / 1e6, 6),
        *(
            ratio_row(f"{kind} iterations", large[kind], f"sparse {n // 10}", small[kind], 2)
            for kind in ("outer", "inner")
        ),
    ]
    return Findings(rows, raw={f"sparse {n // 10}": small, work: large})
