"""The worst case of the active-set loop on a domain: the analysis, and runs that attain it."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._problem.result import Status
from ..._problem.types import Array
from ..._schemes.embedded.program import INFEASIBLE, SOLVED
from ..._solver.methods import solve
from .effort import Work
from .law import Law, largest_difference, law_of
from .loop import CertifiedLoop
from .outcome import AT_SOLUTION, FLOPS, ILL_CONDITIONED, KIND, POINT, TOO_FINE, Outcome
from .partition import Search, Unfinished, advance, keys_reaching

# A loose bound from merging is worth following all paths if they have no more nodes than this.
# Otherwise so many nodes are spent on each attempt to lower it by one.
_AFFORDABLE_NODES, _EXACT_NODES = 300_000, 60_000
# While rounding comes too near the threshold, that is raised by these factors.
_COARSER = {"double": (2, 5, 10, 30, 100, 1000), "float": (2, 4, 8, 16, 32, 64, 128, 256, 512)}
# In double that starts the analysis again only until so many nodes, some seconds' work, are spent.
# Then the certificate keeps its eps and names its doubtful states.
_RESTART_NODES = 100_000
# The loop is run at so many ends of paths, and at so many random points.
_WITNESSES = 4000
# Runs that end with neither a solution nor a proof, of which the solver in Python judges so many.
_JUDGED = 20
# If none attains the bound, so many of them are moved so many times.
_SHAKEN, _SHAKES = 20, 100
# So many of the paths with the most flops, and of those with the most iterations, are for timing.
_TIMED = 32
# The law that stands for the exact solution has a threshold too, far below this part of a float's.
_INEXACT = 0.01

_TOO_ROUGH = (
    "rounding is too large on this problem for its partition to hold (a run {}), so nothing is "
    "certified. Certify a larger eps or a smaller region, or scale the problem better"
)
_FOR_FLOATS = (
    "Certify a smaller region or a shorter horizon, lower the soft prices, or use "
    'precision="double"'
)


class WorstCase(NamedTuple):
    # In float, with the threshold that the analysis chose.
    loop: CertifiedLoop
    outcome: Outcome
    iterations: int
    flops: int
    regions: int
    # The point with the most iterations that was found, and those iterations.
    worst: Array
    attained: int
    infeasible: Array | None
    doubtful: Array | None
    # These only in float. The gains are the exact answer's on the parameters, a row for each piece
    # and variable.
    law: Law | None = None
    error: float | None = None
    gains: Array | None = None

    @property
    def always_answers(self) -> bool:
        is_sure = self.infeasible is None and self.doubtful is None
        return is_sure and bool((self.outcome.ends[:, KIND] == AT_SOLUTION).all())

    def with_error(self, error: float) -> "WorstCase":
        """Raises unless it is within eps."""
        if error > self.loop.eps:
            raise ValueError(
                f"in float the answer may be off by {error:.2g} here, which is above eps = "
                f"{self.loop.eps:g}. Supply an eps of {1.1 * error:.2g} or more. Or else: "
                f"{_FOR_FLOATS}"
            )
        return self._replace(error=error)

    def warn_of_eps(self, eps: float, stacklevel: int) -> None:
        if self.loop.eps > eps:
            warnings.warn(
                "in parts of this region the multipliers are so large that doubles cannot reach "
                f"eps = {eps:g}, so the certificate is for eps = {self.loop.eps:g}",
                RuntimeWarning,
                stacklevel=stacklevel,
            )

    @property
    def centres(self) -> Array:
        """A point inside each of the longest paths' parts, longest first."""
        return self.loop.parameters_at(self.outcome.ends[:, POINT:])

    @property
    def dearest(self) -> Array:
        """The points at which to time the C."""
        centres = self.centres
        inside = np.flatnonzero(self.loop.domain.cover().holds(centres))
        by_flops = inside[np.argsort(-self.outcome.ends[inside, FLOPS], kind="stable")]
        return np.r_[[self.worst], centres[np.union1d(inside[:_TIMED], by_flops[:_TIMED])]]


def worst_case(loop: CertifiedLoop, shown: int, work: Work) -> WorstCase:
    """In float it bounds the error of the first `shown` variables too."""
    if loop.precision == "float":
        return _in_float(loop, shown, work)
    first = outcome, search = _partition(loop, work, _is_too_fine, _RESTART_NODES)
    spent = search.nodes
    for tried in map(loop.coarser, _COARSER["double"]):
        if not _is_too_fine(outcome) or spent > _RESTART_NODES:
            break
        outcome, search = _partition(tried, work, _is_too_fine)
        if not outcome.doubts:
            return _counted(tried, outcome, search)
        spent += search.nodes
    return _counted(loop, *(_partition(loop, work, None) if first[1].was_given_up else first))


def _is_too_fine(outcome: Outcome) -> bool:
    """Whether a higher threshold may remove all doubt."""
    return outcome.first_doubts.keys() == {TOO_FINE}


def _in_float(loop: CertifiedLoop, shown: int, work: Work) -> WorstCase:
    for tried in map(loop.coarser, _COARSER["float"]):
        outcome, search = _partition(tried, work, lambda outcome: bool(outcome.doubts))
        if not outcome.doubts:
            return _with_error(_counted(tried, outcome, search), shown, work)
        if not _is_too_fine(outcome):
            break
    kind = min(outcome.first_doubts)
    where = loop.parameters_at(outcome.first_doubts[kind][POINT:])
    cause = "are nearly dependent" if kind == ILL_CONDITIONED else "drown in rounding"
    raise ValueError(
        f"floats cannot be certified here: the limits that bind at {where} {cause}. {_FOR_FLOATS}"
    )


def _partition(
    loop: CertifiedLoop,
    work: Work,
    is_lost: Callable[[Outcome], bool] | None,
    stake: float = np.inf,
) -> tuple[Outcome, Search]:
    search = Search(loop.kernel_problem(), work, is_lost, stake)
    outcome = search.run()
    if ILL_CONDITIONED in outcome.first_doubts:
        outcome = _unmerged(outcome, search)
    return outcome, search


def _unmerged(outcome: Outcome, search: Search) -> Outcome:
    """If that is affordable."""
    is_spent = outcome.doubts and search.nodes > _RESTART_NODES
    if outcome.merged and not is_spent and search.plain_nodes <= _AFFORDABLE_NODES:
        with suppress(TimeoutError, Unfinished):
            return advance(search.depth_first(), 2 * _AFFORDABLE_NODES) or outcome
    return outcome


def _lowered(outcome: Outcome, search: Search, witnesses: "_Witnesses") -> int:
    """A merged node lends its parts each other's futures. Follow the longest without merging."""
    iterations = outcome.iterations
    witnesses.try_ends(outcome)
    with suppress(TimeoutError):
        while outcome.merged and not outcome.doubts and witnesses.most < iterations:
            way = search.depth_first(keys_reaching(outcome.edges, iterations))
            exact = advance(way, _EXACT_NODES)
            if exact is None or exact.doubts:
                break
            witnesses.try_ends(exact)
            if exact.iterations >= iterations:
                break
            iterations -= 1
    return iterations


def _counted(loop: CertifiedLoop, outcome: Outcome, search: Search) -> WorstCase:
    witnesses = _Witnesses(loop)
    iterations = _lowered(outcome, search, witnesses)
    if outcome.merged and witnesses.most < iterations:
        exact = _unmerged(outcome, search)
        if not exact.doubts:
            outcome, iterations = exact, min(iterations, exact.iterations)
            witnesses.try_ends(exact)
    witnesses.shake(iterations)
    if witnesses.most > iterations and not outcome.doubts:
        raise Unfinished(_TOO_ROUGH.format(f"took {witnesses.most} iterations, not {iterations}"))
    iterations = max(iterations, witnesses.most)
    first = min(outcome.doubts, default=0)
    doubtful = loop.parameters_at(outcome.doubts[first][POINT:]) if first else None
    # The part in which no row joins is its own mirror image.
    regions = 2 * outcome.regions - 1 if search.is_symmetric else outcome.regions
    flops = outcome.flops_within(iterations)
    found = witnesses.worst, witnesses.most, witnesses.infeasible, doubtful
    return WorstCase(loop, outcome, iterations, flops, regions, *found)


def _with_error(found: WorstCase, shown: int, work: Work) -> WorstCase:
    loop, exact = found.loop, found.loop.exact()
    law = law_of(loop, found.outcome, shown, work)
    reference = Search(exact.kernel_problem(), work).run()
    if reference.doubts:
        raise Unfinished(_TOO_ROUGH.format("in double, for the exact input, is in doubt"))
    exact_law = law_of(exact, reference, shown, work)
    error = (1 + _INEXACT) * largest_difference(law, exact_law, work)
    points = np.r_[found.centres, loop.domain.samples(np.random.default_rng(1), _WITNESSES)]
    points = points[loop.domain.cover().holds(points)]
    rough, fine = (each.solve_each(each.run(), points, shown) for each in (loop, exact))
    both = (rough.statuses == SOLVED) & (fine.statuses == SOLVED)
    seen = np.abs(rough.x - fine.x)[both].max(initial=0.0)
    if seen > error:
        raise Unfinished(_TOO_ROUGH.format(f"was off by {seen:.2g}, not {error:.2g}"))
    slopes = exact_law.values[..., :-1].reshape(-1, loop.placing.shape[1] - 1)
    gains = slopes @ np.linalg.pinv(loop.placing[:-1, :-1], 0.0)
    return found._replace(law=law, gains=gains).with_error(error)


class _Witnesses:
    """Runs of the loop itself. The feasible parameters are a convex set, so the vertices decide
    whether the whole region is feasible."""

    def __init__(self, loop: CertifiedLoop) -> None:
        self._loop, self._run, self._inside = loop, loop.run(), loop.domain.cover(0.0)
        self.most, self.worst = 0, loop.domain.low
        self.infeasible: Array | None = None
        self._judged = 0
        self._try(loop.domain.vertices())
        self._try(loop.domain.samples(np.random.default_rng(0), _WITNESSES))

    def _try_beyond(self, points: Array) -> None:
        """The C covers a margin too, and a state just past its limit may take a longer path."""
        cover, placing = self._loop.domain.cover(0.9), self._loop.placing[:-1]
        points = np.clip(points @ placing[:, :-1].T + placing[:, -1], cover.least, cover.most)
        self._count(points[cover.holds(points)])

    def _count(self, points: Array) -> np.ndarray:
        """Returns the statuses."""
        statuses, iterations, _ = self._loop.solve_each(self._run, points)
        if iterations.max(initial=0) > self.most:
            self.most, self.worst = int(iterations.max()), points[iterations.argmax()]
        return statuses

    def _try(self, points: Array) -> None:
        points = points[self._inside.holds(points)]
        statuses = self._count(points)
        lost = points[(statuses != SOLVED) & (statuses != INFEASIBLE)][: _JUDGED - self._judged]
        self._judged += len(lost)
        for point in lost:
            # Nearly parallel rows can leave the loop without a proof, but not without a solution.
            if solve(self._loop.form.family.at(point)).status is not Status.infeasible:
                raise Unfinished(_TOO_ROUGH.format(f"failed at {point}"))
        if self.infeasible is None:
            self.infeasible = next(iter([*points[statuses == INFEASIBLE][:1], *lost]), None)

    def shake(self, iterations: int) -> None:
        """Where two steps tie, rounding picks the path, and a point nearby may take the longer."""
        rng = np.random.default_rng(0)
        for size in np.geomspace(1e-13, 1e-1, _SHAKES):
            if self.most < iterations:
                points = self._longest + size * rng.standard_normal(self._longest.shape)
                self._try(self._loop.parameters_at(points))

    def try_ends(self, outcome: Outcome) -> None:
        ends, self._longest = outcome.ends, outcome.ends[:_SHAKEN, POINT:]
        tried = (np.arange(len(ends)) < _WITNESSES) | (ends[:, KIND] != AT_SOLUTION)
        self._try(
            self._loop.parameters_at(np.vstack([ends[tried], *outcome.doubts.values()])[:, POINT:])
        )
        self._try_beyond(ends[:_WITNESSES, POINT:])
