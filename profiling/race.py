"""Race duquad against DAQP, PIQP, ProxQP, OSQP, Clarabel, QPALM, SCS (indirect), HiGHS and PDLP.

Prints Markdown tables, and saves them in the output folder with the plots and, as GROUP.json,
the raw numbers. Needs Linux and the `profiling` extra. Run nothing else meanwhile.

Error. The error of a point is the larger of |f − f*|/(1 + |f*|) and
violation/(1 + max(|Gx|, |x|)). Every answer of every solver is checked, and a time counts only
at error 1e-6 or less. f* is the stored optimum of a public problem, and otherwise a peer's
at tolerance 1e-10 or less: PIQP's (dense and everyday), Clarabel's (sparse) or DAQP's (MPC plants).

Tolerance. Every solver goes down one ladder, 1e-3, 1e-4, ..., 1e-10, and is timed at the first
tolerance that gives that error: for each problem, or for a loop or a batch as a whole. If
1e-3 is already enough, 1e-2 and 1e-1 are tried too (except on Maros-Meszaros).

Calls. Each solver gets the same rows and bounds through its native interface, already in its
format, on one thread. Set-up counts, for duquad with QP(...) and its checks. A peer has the
time of its best back end (dense or sparse; OSQP with or without polishing).

Time. The solvers run in turns, at least twice each, with the garbage collector off, and the least
time stands. A warm loop replays one recorded closed loop: the first problem is not timed, each
later step (update and solve) has its least time over the replays, and the mean and the worst
are taken over the steps. A peer's run is cut off past both 1.5 s and 1.5 times the fastest
peer so far, and shown as "> cap". On the families of models, 0.05 s stands for the 1.5 s.

Loops. Each step changes the matrices too, but for the house. duquad updates and solves; DAQP starts
afresh, or for the house updates its vectors if that is quicker.

Netlib. The peers are PIQP and HiGHS, by its simplex method or its barrier without crossover.

Units. Each small model is restated in four ways, twice, and solved once at tolerance 1e-6, for at
most 1 s. An answer is right if its error on the model as it was is 1e-4 or less.

Hindsight. The default against each scheme on its own: the exact oracle, products and the barrier.

Proofs. The time to `infeasible` or `unbounded` against Clarabel's, both with default settings.

CVXPY. The time is that of `problem.solve` on a model that is compiled already, against PIQP,
Clarabel and OSQP. The error is taken on the model's own objective and constraints, and f* is
Clarabel's.

Products. Dense ones are n by n, looped in C on both sides; out of cache means above 4 MiB. CSR
ones are called from Python on both sides, against the better of SciPy's CSR and CSC.

Huge problems have no known optimum: they are solved at tolerance 1e-6, and `solved` is
recomputed in NumPy. A SciPy pass is Qx, Gx and G'y. Peak memory is that of a whole fresh
process, the interpreter and the data included.

Maros-Meszaros. A problem counts if some tolerance of the ladder gives the error within 2 s.
Peers use their sparse back end with default settings; unless --solvers says otherwise they
are PIQP, OSQP, SCS and, where Q is diagonal, PDLP. Each status that duquad returns on the way is
recomputed in NumPy.
"""

import argparse
import platform
import sys
from collections.abc import Callable, Collection, Sequence
from contextlib import redirect_stdout
from fnmatch import fnmatchcase
from importlib import import_module
from importlib.metadata import version
from io import StringIO
from pathlib import Path
from time import perf_counter

from threadpoolctl import threadpool_limits

from .problems import assorted, everyday, families, public
from .solver import (
    maros,
    modelled,
    models,
    netlib,
    products,
    proofs,
    report,
    scale,
    small,
    solves,
    units,
)
from .solver.findings import Findings
from .solver.linear_peers import HIGHS, PDLP
from .solver.peers import ENTRANTS, OURS

_ENTRANTS = (*ENTRANTS, HIGHS, PDLP)
SOLVERS = tuple(dict.fromkeys(entrant.solver for entrant in _ENTRANTS))

_GROUPS: dict[str, Callable[[Collection[str]], Findings]] = {
    "everyday": lambda who: models.race("everyday", everyday.SIZES, who),
    "assorted": lambda who: models.race("assorted", assorted.SIZES, who),
    "netlib": netlib.run,
    "units": units.run,
    "hindsight": lambda _: models.hindsight(),
    "growth": lambda _: models.growth(),
    "loops": small.loops,
    "tiny": small.tiny,
    "proofs": lambda _: proofs.run(),
    "robot": lambda who: solves.loop(families.robot(), 400, who),
    "masses": lambda who: solves.loop(families.masses(), 200, who),
    "lipmwalk": lambda who: solves.robotics("LIPMWALK", who),
    "whlipbal": lambda who: solves.robotics("WHLIPBAL", who),
    "quadruped": solves.quadruped,
    "dense150": lambda who: solves.random_family(families.dense, 150, 0.7, who),
    "dense500": lambda who: solves.random_family(families.dense, 500, 0.4, who),
    "dense1500": lambda who: solves.random_family(families.dense, 1500, 0.4, who),
    "sparse2000": lambda who: solves.random_family(families.sparse, 2000, 0.05, who),
    "batch": lambda who: solves.batches(10_000, who),
    "cvxpy": modelled.run,
    "dense-product": lambda _: products.dense([16, 32, 64, 150, 300, 500, 1000, 1500]),
    "csr-product": lambda _: products.csr([2000, 20_000, 100_000]),
    "threads": lambda _: products.threads(1500, 20_000),
    "sparse100k": lambda _: scale.passes(100_000),
    "sparse1m": lambda _: scale.growth(1_000_000),
}
_ALL = (*_GROUPS, "maros")
_LONG = (
    "everyday", "assorted", "netlib", "units", "hindsight", "growth", "sparse100k", "sparse1m",
    "maros",
)  # fmt: skip
_ONLY_OURS = (
    "hindsight", "growth", "proofs", "dense-product", "csr-product", "threads", "sparse100k",
    "sparse1m",
)  # fmt: skip
_PUBLIC = dict.fromkeys(("lipmwalk", "whlipbal", "quadruped"), "robotics")
_PUBLIC |= {"maros": "maros_meszaros", "netlib": "netlib"}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m profiling.race",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "groups",
        nargs="*",
        metavar="GROUP",
        help=f"any of {', '.join(_ALL)}, or all (default: all but {', '.join(_LONG)})",
    )
    parser.add_argument("--solvers", help=f"who runs, from {','.join(SOLVERS)}")
    parser.add_argument(
        "--problems", default="*", help="Maros-Meszaros problems, such as 'HS*,QAFIRO'"
    )
    parser.add_argument(
        "--default-threads",
        action="store_true",
        help="leave the BLAS's thread pools as the environment has them",
    )
    parser.add_argument("--output", type=Path, default=Path("build/race"), help="%(default)s")
    parser.add_argument(
        "--saved", action="store_true", help="run nothing: report the groups in the output folder"
    )
    return parser


def _choose(parser: argparse.ArgumentParser, asked: list[str], known: Sequence[str]) -> list[str]:
    by_lower_case = {name.lower(): name for name in known}
    for name in asked:
        if name.lower() not in by_lower_case:
            parser.error(f"{name!r} is not one of {', '.join(known)}")
    return [by_lower_case[name.lower()] for name in asked]


def _import_solvers(parser: argparse.ArgumentParser, solvers: Collection[str]) -> dict[str, str]:
    """Returns the peers' versions. Thread limits reach only libraries already loaded."""
    versions = {}
    for entrant in _ENTRANTS:
        if entrant.solver in solvers:
            try:
                import_module(entrant.package)
            except ImportError as error:
                parser.error(f"{error}; install the `profiling` extra, or see --solvers")
            if entrant.solver != OURS:
                versions[entrant.solver] = version(entrant.package)
    return versions


def _run(parser: argparse.ArgumentParser, options: argparse.Namespace, groups: list[str]) -> None:
    solvers = _choose(parser, options.solvers.split(","), SOLVERS) if options.solvers else SOLVERS
    patterns = options.problems.upper().split(",")
    problems = [
        name
        for name in families.maros_meszaros_names()
        if any(fnmatchcase(name, pattern) for pattern in patterns)
    ]
    if "maros" in groups and families.maros_meszaros_names() and not problems:
        parser.error(f"no Maros-Meszaros problem matches {options.problems!r}")
    setting = {"platform": platform.platform(), "versions": _import_solvers(parser, solvers)}
    options.output.mkdir(parents=True, exist_ok=True)
    for group in list(groups):
        if group in _PUBLIC and not public.paths(_PUBLIC[group]):
            print(f"{group}: skipped, as {public.MISSING}", file=sys.stderr)
            groups.remove(group)
        elif group in _ONLY_OURS and OURS not in solvers:
            print(f"{group}: skipped, as it is about {OURS} alone", file=sys.stderr)
            groups.remove(group)
        else:
            start = perf_counter()
            limit = None if options.default_threads else 1
            # Some peers print even when told not to.
            with threadpool_limits(limit), redirect_stdout(StringIO()):
                if group == "maros":
                    found = maros.run(problems, solvers if options.solvers else maros.USUAL_SOLVERS)
                else:
                    found = _GROUPS[group](solvers)
            found.raw["setting"] = setting
            found.save(options.output / f"{group}.json")
            print(f"{group}: {perf_counter() - start:.0f} s", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    groups = _choose(parser, options.groups, [*_ALL, "all"])
    if "all" in groups or (options.saved and not groups):
        groups = list(_ALL)
    groups = groups or [group for group in _ALL if group not in _LONG]
    if not options.saved:
        _run(parser, options, groups)
    paths = [options.output / f"{group}.json" for group in groups]
    findings = [Findings.load(path) for path in paths if path.exists()]
    if not findings:
        parser.error(f"nothing to report in {options.output}")
    text = report.markdown(findings)
    print(text, end="")
    (options.output / "race.md").write_text(text, encoding="utf-8")
    report.plot(findings, options.output)


if __name__ == "__main__":
    main()
