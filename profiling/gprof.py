"""Profile the kernels with gprof, beside Fig. 3 of Necoara, Patrascu and Nedić.

Builds a copy of the extensions with -pg, repeats each cold solve for some seconds and prints a
Markdown table for it. Needs Linux with glibc, GCC, gprof and the `profiling` extra.
"""

import argparse
import json
import platform
import re
import shutil
import sys
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from .kernels import scratch
from .kernels.symbols import readable
from .kernels.workloads import WORKLOADS

# A `cdef` function stays a function, under its own symbol. -fno-inline would also stop the
# `cdef inline` helpers and the vector loops from being inlined, and so profile other code.
_FLAGS = (
    "-pg",
    "-fno-inline-functions",
    "-fno-inline-functions-called-once",
    "-fno-inline-small-functions",
    "-fno-partial-inlining",
    "-fno-ipa-cp",
    "-fno-ipa-cp-clone",
    "-fno-ipa-icf",
    "-fno-ipa-sra",
    "-fno-optimize-sibling-calls",
    "-fno-reorder-blocks-and-partition",
)
_FLAT_ROW = re.compile(r" *[\d.]+ +[\d.]+ +([\d.]+) +(?:(\d+) +[\d.]+ +[\d.]+ +)?(\S+)")
_PRODUCT = re.compile(r"(dense_|csr_|transposed_|\b)product|add_rows|multiply_rows|transposed_part")
_LEAST_SHARE = 0.01
# Samples and calls in the paper's Fig. 3, at 100 samples a second.
_FIGURE_3 = {
    "mtx_vec_mul": (142, 26_590),
    "vector_scalar_mul": (3, 26_215),
    "vector_add": (2, 26_464),
    "vector_mul": (2, 26_718),
    "vector_sub": (2, 26_960),
    "vector_copy": (1, 27_464),
    "vector_min": (1, 12_860),
    "fgm.c": (1, 0),
}


@dataclass
class Cost:
    seconds: float = 0.0
    calls: int = 0


def parse(flat_profile: str) -> dict[str, Cost]:
    """Own time and calls by readable name, from the output of `gprof --flat-profile`."""
    costs: dict[str, Cost] = defaultdict(Cost)
    for line in flat_profile.splitlines():
        if row := _FLAT_ROW.fullmatch(line):
            cost = costs[readable(row[3])]
            cost.seconds += float(row[1])
            # A def function is a wrapper and a body, and a call passes through both.
            cost.calls = max(cost.calls, int(row[2] or 0))
    return costs


def table(costs: dict[str, Cost], solves: int) -> str:
    total = sum(cost.seconds for cost in costs.values())
    lines = ["| Function | Calls a solve | Time a call | Share |", "| --- | ---: | ---: | ---: |"]
    rest = 0.0
    for name, cost in sorted(costs.items(), key=lambda item: -item[1].seconds):
        if cost.seconds < _LEAST_SHARE * total:
            rest += cost.seconds
            continue
        calls = f"{cost.calls / solves:,.0f}" if cost.calls else ""
        each = f"{1e6 * cost.seconds / cost.calls:,.2f} µs" if cost.calls else ""
        lines.append(f"| `{name}` | {calls} | {each} | {cost.seconds / total:.1%} |")
    products = sum(cost.seconds for name, cost in costs.items() if _PRODUCT.search(name))
    lines.append(f"| others, each below {_LEAST_SHARE:.0%} | | | {rest / total:.1%} |")
    lines.append(f"| **matrix-vector products in all** | | | **{products / total:.1%}** |")
    return "\n".join(lines)


def _figure_3() -> str:
    costs = {name: Cost(samples / 100, calls) for name, (samples, calls) in _FIGURE_3.items()}
    rows = table(costs, 1).splitlines()[:-1]
    return "The paper's Fig. 3, where `mtx_vec_mul` is the product:\n\n" + "\n".join(rows)


def profile(name: str, seconds: float, folder: Path) -> str:
    command = [sys.executable, "-m", "profiling.kernels.gmon", name, str(seconds)]
    run = json.loads(scratch.output_of(command, folder, PYTHONPATH=str(folder)))
    costs: dict[str, Cost] = {}
    reports = []
    for library, record in run["records"].items():
        module = Path(library).name.partition(".")[0]
        gprof = ["gprof", "--brief", library, record]
        flat = scratch.output_of([*gprof, "--flat-profile"], folder, LC_ALL="C")
        costs |= {f"{module}: {function}": cost for function, cost in parse(flat).items()}
        graph = ["--graph"] if any(cost.calls for cost in parse(flat).values()) else []
        report = scratch.output_of([*gprof, "--flat-profile", *graph], folder, LC_ALL="C")
        reports.append(f"{library}\n\n{report}")
    (folder / f"{name}.txt").write_text("\n".join(reports), encoding="utf-8")
    seen = sum(cost.seconds for cost in costs.values())
    if not seen or not any(cost.calls for cost in costs.values()):
        sys.exit(f"gprof saw no kernel run in {name!r}; give it more --seconds")
    summary = (
        f"{run['solves']} solves took {run['seconds']:.2f} s of CPU time, after "
        f"{run['start_up']:.2f} s of start-up. gprof saw {seen:.2f} s, "
        f"**{seen / run['seconds']:.0%}** of the solves;\n"
        "the rest is Python, NumPy, BLAS, libc and the counting of calls."
    )
    parts = [f"### {WORKLOADS[name].title}", summary, table(costs, run["solves"])]
    return "\n\n".join([*parts, _figure_3()] if name == "paper" else parts)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m profiling.gprof", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--seconds", type=float, default=5.0, help="for each workload")
    parser.add_argument("--output", type=Path, default=scratch.ROOT / "build" / "gprof")
    arguments = parser.parse_args()
    if platform.libc_ver()[0] != "glibc":
        sys.exit("This needs Linux with glibc, whose C library holds gprof's runtime.")
    if not shutil.which("gprof"):
        sys.exit("gprof is not installed; Debian has it in the package binutils.")
    folder = arguments.output.resolve()
    scratch.copy_sources(folder)
    scratch.build(folder, _FLAGS)
    for name in arguments.only:
        print(profile(name, arguments.seconds, folder), end="\n\n", flush=True)
    print(f"gprof's own reports, with call graphs, are {folder / '*.txt'}", file=sys.stderr)


if __name__ == "__main__":
    main()
