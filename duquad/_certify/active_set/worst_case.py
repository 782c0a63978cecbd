"""The worst case of the active-set loop on a domain: the analysis, and runs that attain it."""

import math
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ..._pickles import pickled
from ..._problem import options as _options
from ..._problem.result import Status
from ..._problem.types import Array
from ..._schemes.embedded.parametric import Family, LeastDistance
from ..._schemes.embedded.program import Program, Run
from ..._schemes.embedded.working_set import (
    THRESHOLDS,
    Limits,
    row_lengths,
    row_norms,
    usual_iterations,
)
from ..._solver.methods import solve
from ..regions.domain import Domain
from .partition import AT_SOLUTION, KIND, POINT, Outcome, Search, Unfinished, keys_reaching

_MOST_PARAMETERS = 12
# How far rounding may move a comparison, as a part of its terms: 256 units in the last place.
_ROUNDING = 2.0**-44
# The C factors MM', and beyond this condition of it keeps too few digits to be predicted.
_TRUSTED_CONDITION = 1e10
# The distance at which a row joins must be this many times the rounding, or a row that has just
# left may seem violated.
_CLEARANCE = 16
# The analysis covers this part more than the region, which takes in `Region.contains`'s margin.
_WIDENING = 1e-9
# Ends of paths at which the loop is run, and nodes that may be spent to undo the loss from merging.
_WITNESSES, _EXACT_NODES = 500, 60_000
# Runs that end with neither a solution nor a proof, of which the solver in Python judges so many.
_JUDGED = 20
# If none attains the bound, so many of them are moved so many times.
_SHAKEN, _SHAKES = 20, 100


class Effort(NamedTuple):
    """What the analysis may use, as given to `certify`."""

    time_limit: float | None = None
    threads: int = 1
    executor: Executor | None = None
    verbose: bool = False


class WorstCase(NamedTuple):
    iterations: int
    flops: int
    regions: int
    merged: bool
    # A point inside each of the longest paths' regions, longest first.
    centres: Array
    # The point with the most iterations that was found, and those iterations.
    worst: Array
    attained: int
    infeasible: Array | None
    doubtful: Array | None


@pickled()
class CertifiedLoop:
    """The loop as it is certified: from a cold start, with one threshold for all rows."""

    def __init__(self, family: Family, domain: Domain, eps: float) -> None:
        if not family.is_definite:
            raise ValueError(
                "a certificate needs a strongly convex objective, but Q is singular or nearly so. "
                "Add a multiple of the identity to Q"
            )
        self.form, self.domain, self.eps = LeastDistance(family), domain, eps
        varying = np.flatnonzero(domain.low < domain.high)
        if varying.size > _MOST_PARAMETERS:
            raise ValueError(
                f"the region has {varying.size} dimensions, and the limit is {_MOST_PARAMETERS}. "
                "Fix some of them, with equal ends"
            )
        # (parameters, 1) = placing @ (point, 1), for points within ±1, of one dimension or more.
        self.placing = np.zeros((domain.low.size + 1, max(varying.size, 1) + 1))
        self.placing[:, -1] = np.append(domain.low / 2 + domain.high / 2, 1.0)
        radii = (0.5 + _WIDENING) * (domain.high - domain.low)
        self.placing[varying, np.arange(varying.size)] = radii[varying]
        self.norms = row_norms(self.form.M)
        # Each row gets an equal share of the 2-norm, and half of that is kept back.
        self.row_eps = eps / (2 * math.sqrt(self.norms.size))
        self.blur, variables = self._blur(), slice(-self.form.n, None)
        sizes = np.abs(self.form.offsets @ self.placing).sum(axis=1) / self.norms
        size = float(sizes[variables].max()) or 1.0
        # A problem in small units takes eps as relative.
        self.threshold = self.row_eps * min(1.0 / self.norms.max(), size)
        blur = float((self.blur / self.norms)[variables].max())
        least = _CLEARANCE * max(_ROUNDING * size, blur)
        if self.threshold < least:
            raise ValueError(
                f"eps = {eps:g} is below what doubles can resolve over this region. Supply an eps "
                f"of {1.1 * eps * least / self.threshold:.2g} or more"
                + ", or measure from an origin near the region"
                * (blur > _ROUNDING * size)
            )

    def _blur(self) -> Array:
        """For each row, the rounding of the sums that give its bounds, here and in C. Far from
        the origin their terms cancel, and it is large beside the bounds."""
        largest = np.maximum(np.abs(self.domain.low), np.abs(self.domain.high))
        slopes = np.abs(self.form.affine_bounds()).max(axis=0)[:, :-1]
        terms = np.abs(self.form.offsets) @ np.append(largest, 1.0) + slopes @ largest
        return (largest.size + 2) * np.finfo(float).eps * terms

    def program(self, precision: str, iterations: int) -> Program:
        """A float cannot resolve the threshold, so it keeps the tolerance's tests."""
        usual = max(self.eps, THRESHOLDS[precision].eps)
        program = self.form.program(precision, Limits(usual, usual, iterations))
        changes: dict[str, Any] = {"COLD": True}
        if precision == "double":
            changes |= {"PREDICTABLE": True, "THRESHOLD": self.threshold, "EPS": self.row_eps}
            changes |= {"SLACK": 0.0, "FINEST": 1.0, "RELATIVE": 0.0}
            if program.tables["EQUALITIES"]:
                changes["EQUAL"] = self.form.equalities().astype(int)
        return replace(program, tables=program.tables | changes)

    def solve(self, run: Run, parameters: Array) -> str:
        if self.form.family.slopes is not None:
            for name, bounds in self.form.family.bounds_at(parameters).items():
                run[name][:] = bounds
        return run.solve(parameters)

    def parameters_at(self, points: Array) -> Array:
        parameters = points @ self.placing[:-1, :-1].T + self.placing[:-1, -1]
        return np.clip(parameters, self.domain.low, self.domain.high)

    def kernel_problem(self) -> dict[str, Any]:
        form, levels, first = self.form, THRESHOLDS["double"], self.domain.first
        tables, facets = self.program("double", 1).tables, first.facets()
        cuts = facets[:, :-1] @ self.placing[: first.low.size]
        cuts[:, -1] += facets[:, -1] - facets[:, :-1] @ first.low - _WIDENING
        slopes = form.family.slopes
        # What the C does outside the loop: the region's test, the offsets, the bounds and the cost.
        flops = (
            3 * facets[:, :-1].size + 2 * tables["WIDTH"] * tables["DIRECT"] + 3 * len(form.M) + 2
        )
        flops += 2 * tables["ORIGIN"]
        flops += 0 if slopes is None else 3 * slopes.size
        low, high = (self._placed(bounds) for bounds in form.affine_bounds())
        return {
            "n": form.n,
            "d": self.placing.shape[1] - 1,
            "M": form.M.ravel(),
            "lengths": row_lengths(form.M).astype(np.intc),
            "norms": self.norms,
            "give": form.give.copy(),
            "kink": form.kink.copy(),
            "low": low.ravel(),
            "high": high.ravel(),
            "blur": self.blur,
            "equal": form.equalities().astype(np.intc),
            "threshold": self.threshold,
            "dependent": levels.dependent,
            "cancelled": levels.cancelled,
            "noise": levels.noise,
            "rounding": _ROUNDING,
            "proof": levels.proof,
            "trusted": _TRUSTED_CONDITION,
            "longest": usual_iterations(len(form.M)),
            "cuts": cuts.ravel(),
            "flops": int(flops),
        }

    def _placed(self, bounds: Array) -> Array:
        placed = bounds[:, :-1] @ self.placing[:-1]
        placed[:, -1] += bounds[:, -1]
        return placed


def worst_case(loop: CertifiedLoop, effort: Effort) -> WorstCase:
    limit = math.inf if effort.time_limit in (None, math.inf) else effort.time_limit
    limit = limit if limit == math.inf else _options.number(limit, "time_limit", 0.0)
    deadline, threads = perf_counter() + limit, _options.thread_count(effort.threads)
    _options.choice(effort.verbose, "verbose", (True, False))
    pool, problem = effort.executor, loop.kernel_problem()
    if pool is not None and not callable(getattr(pool, "submit", None)):
        raise TypeError(f"executor must have a submit method, and {pool!r} has none")
    witnesses = _Witnesses(loop, problem["longest"])
    with ExitStack() as stack:
        if pool is None and threads > 1:
            pool = stack.enter_context(ThreadPoolExecutor(threads))
        search = Search(problem, pool, deadline, effort.verbose)
        outcome = search.run()
        assert outcome is not None
        iterations = outcome.iterations
        witnesses.try_ends(outcome)
        # A merged node lends its parts each other's futures. Follow the longest without merging.
        with suppress(TimeoutError):
            while outcome.merged and witnesses.most < iterations:
                exact = search.run(keys_reaching(outcome.edges, iterations), _EXACT_NODES)
                if exact is None:
                    break
                witnesses.try_ends(exact)
                if exact.iterations >= iterations:
                    break
                iterations -= 1
    witnesses.shake(iterations)
    if witnesses.most > iterations:
        raise Unfinished(_TOO_ROUGH.format(f"took {witnesses.most} iterations, not {iterations}"))
    centres = loop.parameters_at(outcome.ends[:, POINT:])
    counts = iterations, outcome.flops_within(iterations), outcome.regions, outcome.merged
    first = min(outcome.doubts, default=0)
    doubtful = loop.parameters_at(outcome.doubts[first][POINT:]) if first else None
    found = witnesses.worst, witnesses.most, witnesses.infeasible, doubtful
    return WorstCase(*counts, centres, *found)


_TOO_ROUGH = (
    "rounding is too large on this problem for its partition to hold (a run {}), so nothing is "
    "certified. Certify a larger eps or a smaller region, or scale the problem better"
)


class _Witnesses:
    """Runs of the loop itself. The feasible parameters are a convex set, so the vertices decide
    whether the whole region is feasible."""

    def __init__(self, loop: CertifiedLoop, longest: int) -> None:
        self._loop, self._run = loop, Run(loop.program("double", longest))
        self.most, self.worst = 0, loop.domain.low
        self.infeasible: Array | None = None
        self._judged = 0
        for vertex in loop.domain.vertices():
            self._try(vertex)

    def _try(self, parameters: Array) -> None:
        status, first = self._loop.solve(self._run, parameters), self._loop.domain.first
        is_longer = self._run.iterations > self.most
        is_new = self.infeasible is None if status == "infeasible" else self._judged < _JUDGED
        is_new &= status != "solved"
        if not ((is_longer or is_new) and first.contains(parameters[: first.low.size])):
            return
        if is_longer:
            self.most, self.worst = self._run.iterations, parameters
        if is_new and status != "infeasible":
            # Nearly parallel rows can leave the loop without a proof, but not without a solution.
            self._judged += 1
            if solve(self._loop.form.family.at(parameters)).status is not Status.infeasible:
                raise Unfinished(_TOO_ROUGH.format(f"failed at {parameters}"))
        if is_new and self.infeasible is None:
            self.infeasible = parameters

    def shake(self, iterations: int) -> None:
        """Where two steps tie, rounding picks the path, and a point nearby may take the longer."""
        rng = np.random.default_rng(0)
        for size in np.geomspace(1e-13, 1e-1, _SHAKES):
            if self.most < iterations:
                points = self._longest + size * rng.standard_normal(self._longest.shape)
                for parameters in self._loop.parameters_at(points):
                    self._try(parameters)

    def try_ends(self, outcome: Outcome) -> None:
        ends, self._longest = outcome.ends, outcome.ends[:_SHAKEN, POINT:]
        tried = (np.arange(len(ends)) < _WITNESSES) | (ends[:, KIND] != AT_SOLUTION)
        points = np.vstack([ends[tried], *outcome.doubts.values()])[:, POINT:]
        for parameters in self._loop.parameters_at(points):
            self._try(parameters)
