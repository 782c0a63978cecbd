"""Time large solves on several threads against one, and estimate what eight cores would give.

The estimate is Amdahl's law, with the serial share that the measured ratio implies. That share
also holds all the time lost to waiting and to memory. Run it on an idle machine.
"""

import argparse
from collections.abc import Callable
from time import perf_counter

import duquad

from .problems import assorted, everyday, families
from .problems.case import Case

_MODELS: dict[str, Callable[[], Case]] = {
    "sparse": lambda: families.sparse(50_000),
    "denoising": lambda: everyday.case(assorted.denoising, 170),
    "obstacle": lambda: everyday.case(assorted.obstacle, 220),
    "dispatch": lambda: everyday.case(assorted.dispatch, 1500),
    "transport": lambda: everyday.case(assorted.transport, 250),
    "svm": lambda: everyday.case(everyday.svm, 200),
    "kernel": lambda: everyday.case(everyday.kernel, 1200),
    "isotonic": lambda: everyday.case(everyday.isotonic, 100_000),
}
_CORES = 8


def race(case: Case, threads: int, turns: int) -> tuple[str, float, float]:
    """The method, and the least seconds on one thread and on several, set-up included."""
    times: dict[int, list[float]] = {1: [], threads: []}
    for _ in range(turns):
        for count, taken in times.items():
            began = perf_counter()
            result = duquad.solve(case.qp(), eps=1e-6, threads=count)
            taken.append(perf_counter() - began)
            if not result.success:
                raise RuntimeError(f"{case.name} on {count} threads: {result.status}")
    return result.method, min(times[1]), min(times[threads])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m profiling.threads", description=__doc__)
    parser.add_argument("models", nargs="*", metavar="model", help=", ".join(_MODELS))
    parser.add_argument("--threads", type=int, default=2, help="at most the idle cores")
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    if options.threads < 2 or set(options.models) - set(_MODELS):
        parser.error(f"take two threads or more, and models among {', '.join(_MODELS)}")
    print(f"| Model | Method | One thread | Ratio | Serial share | {_CORES} cores, estimated |")
    print("| --- | --- | ---: | ---: | ---: | ---: |")
    for name in options.models or _MODELS:
        case = _MODELS[name]()
        method, one, several = race(case, options.threads, options.turns)
        perfect = 1 / options.threads
        serial = min(max((several / one - perfect) / (1 - perfect), 0.0), 1.0)
        print(
            f"| {case.name} | `{method}` | {one:.2f} s | {several / one:.2f} | {serial:.0%} "
            f"| {serial + (1 - serial) / _CORES:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
