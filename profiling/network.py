"""Time network utility maximisation against Clarabel through CVXPY.

The network is a ring of routers with as many random chords, each a link in both directions.
Flows join random pairs of routers by a shortest path. Each solver goes down a ladder of
tolerances and is timed, from the matrix to the rates on one thread, at the first that gives
max(|f − f*|/(1 + |f*|), violation/(1 + largest load)) ≤ 1e-3.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path
from threadpoolctl import threadpool_limits

from duquad.network import maximize_utility

from .solver.modelled import clarabel_keywords
from .solver.trials import timed

_ERROR = 1e-3
_TARGET = 0.1
_LADDER = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


class Traffic(NamedTuple):
    routing: Any
    capacities: np.ndarray
    weights: np.ndarray


def traffic(flows: int, routers: int = 500, seed: int = 0) -> Traffic:
    rng = np.random.default_rng(seed)
    ring = np.arange(routers)
    ends = np.r_[ring, ring], np.r_[np.roll(ring, 1), rng.integers(routers, size=routers)]
    joined = np.zeros((routers, routers), dtype=bool)
    joined[ends] = joined[ends[::-1]] = ends[0] != ends[1]
    link_between = np.cumsum(joined).reshape(joined.shape) - 1
    _, previous = shortest_path(joined, unweighted=True, return_predecessors=True)

    flow, source = np.arange(flows), rng.integers(routers, size=flows)
    at, hops = (source + rng.integers(1, routers, size=flows)) % routers, []
    while flow.size:
        before = previous[source, at]
        hops.append([link_between[before, at], flow])
        going = before != source
        flow, source, at = flow[going], source[going], before[going]
    entries, links = np.hstack(hops), joined.sum()
    routing = sp.csr_array((np.ones(entries.shape[1]), tuple(entries)), shape=(links, flows))
    return Traffic(routing, rng.uniform(100, 1000, links), rng.uniform(0.5, 2, flows))


def _optimum(data: Traffic) -> float:
    """The utility of rates that fit, shown in NumPy to be within 1e-8 of the dual bound."""
    routing, capacities, weights = data
    answer = maximize_utility(*data, eps=1e-10, eps_rel=1e-10)
    rates = answer.rates / max((routing @ answer.rates / capacities).max(), 1.0)
    utility, prices = weights @ np.log(rates), np.maximum(answer.prices, 0.0)
    bound = weights @ (np.log(weights / (prices @ routing)) - 1) + prices @ capacities
    if not bound - utility <= 1e-8 * (1 + abs(utility)):
        raise RuntimeError(f"the optimum is only known to lie in [{utility}, {bound}]")
    return float(utility)


def _error(data: Traffic, optimum: float, rates: np.ndarray | None) -> float:
    if rates is None or not (rates > 0).all():
        return np.inf
    load = data.routing @ rates
    violation = (load - data.capacities).max() / (1 + load.max())
    return max(abs(data.weights @ np.log(rates) - optimum) / (1 + abs(optimum)), violation)


def _duquad(data: Traffic, tolerance: float) -> np.ndarray:
    return maximize_utility(*data, eps=tolerance, eps_rel=tolerance).rates


def _clarabel(cp: Any, data: Traffic, tolerance: float) -> np.ndarray | None:
    rates = cp.Variable(data.weights.size)
    problem = cp.Problem(
        cp.Maximize(data.weights @ cp.log(rates)), [data.routing @ rates <= data.capacities]
    )
    try:
        with np.errstate(invalid="ignore"):
            problem.solve(**clarabel_keywords(tolerance))
    except cp.SolverError:
        return None
    return rates.value


def _climb(
    name: str, solve: Callable[[float], Any], error: Callable[[Any], float]
) -> tuple[float, bool]:
    """The time at the first tolerance that is enough, else the quickest try's, and which it is."""
    quickest = np.inf
    for tolerance in _LADDER:
        seconds, rates = timed(partial(solve, tolerance))
        print(f"| {name} | {tolerance:g} | {error(rates):.1e} | {seconds:.3g} s |", flush=True)
        if error(rates) <= _ERROR:
            return seconds, True
        quickest = min(seconds, quickest)
        # A solver that breaks down short of one tolerance does so short of a tighter one too.
        if rates is None:
            break
    return quickest, False


def main() -> None:
    import cvxpy

    parser = argparse.ArgumentParser(prog="python -m profiling.network", description=__doc__)
    parser.add_argument("--flows", type=int, default=100_000)
    data = traffic(parser.parse_args().flows)
    links, flows = data.routing.shape
    print(f"{flows:,} flows, {links:,} links, {data.routing.nnz / flows:.1f} links a route\n")
    print("| Solver | Tolerance | Error | Time |\n| --- | ---: | ---: | ---: |")
    with threadpool_limits(1):
        error = partial(_error, data, _optimum(data))
        ours, solved = _climb("duquad", partial(_duquad, data), error)
        theirs, reached = _climb("Clarabel through CVXPY", partial(_clarabel, cvxpy, data), error)
    if not solved:
        sys.exit(f"duquad did not reach an error of {_ERROR:g}.")
    against = "" if reached else " to Clarabel's quickest try, which fell short"
    print(f"\nRatio {ours / theirs:.2g}{against}; the target is at most {_TARGET}.")


if __name__ == "__main__":
    main()
