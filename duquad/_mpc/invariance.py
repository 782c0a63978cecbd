"""Whether a certified controller keeps its plant in the region, and a region in which it does."""

import copy
from typing import Any, NamedTuple

import numpy as np

from .._certify.active_set.effort import Work
from .._certify.active_set.law import law_of
from .._certify.active_set.loop import CertifiedLoop
from .._certify.active_set.worst_case import WorstCase
from .._certify.closed_loop.cloud import Controller, Failure, simulated
from .._certify.closed_loop.dynamics import Steps
from .._certify.closed_loop.invariant import Undecided
from .._certify.closed_loop.search import Exact, invariant_region
from .._certify.regions.domain import Domain
from .._certify.regions.pieces import unit_rows
from .._certify.regions.region import Region
from .._pickles import pickled
from .._problem.types import Array
from .closed_loop import ClosedLoop
from .coverage import Coverage
from .simulation import MPCError

# States from which a step is tried, beside the vertices.
_SAMPLES = 2000


@pickled()
class Invariance(NamedTuple):
    # None if it could not be decided.
    invariant: bool | None
    # Parameters from which one step leaves the region, or has no input.
    leaving: Array | None
    pushes: Region
    # Of a closed-loop certificate: its start states and the inputs before them, the rows that the
    # loop's state keeps, and the box that the plant's state keeps to.
    starts: tuple[Region, Region] | None = None
    rows: Array | None = None
    reach: Array | None = None


def with_tolerance(coverage: Coverage, eps: float, precision: str) -> Domain:
    """A loop that rides a limit may pass it by what an error of `eps` in the input does to the
    next state. Where such a limit may be the region's edge, that is covered too."""
    domain, plant, states = coverage.domain, coverage.controller._model, coverage.domain.first
    passed = 2 * eps * np.abs(plant.B[0]).sum(axis=1)
    is_ridden = np.abs([plant.x_min[0] - states.low, plant.x_max[0] - states.high]).min(0) <= passed
    is_ridden |= plant.constraints.Cx.any(axis=(0, 1)) | (states.points is not None)
    if plant.C is not None:
        is_ridden |= plant.C[0, np.isfinite(plant.y_min[0]) | np.isfinite(plant.y_max[0])].any(
            axis=0
        )
    return domain.widened(precision, np.pad(passed * is_ridden, (0, domain.low.size - plant.n)))


def loop_on_region(coverage: Coverage, pushes: Region, precision: str) -> ClosedLoop:
    closed, model = ClosedLoop(coverage, pushes, precision), coverage.controller._model
    rest = np.clip(0.0, model.u_min[0], model.u_max[0])
    closed.begin(Region(*[coverage.domain.first.vertices()[0]] * 2), Region(rest, rest))
    return closed


def leaving_point(
    coverage: Coverage, domain: Domain, pushes: Region, controller: Controller, points: Array
) -> Array | None:
    """Of these parameters, those whose next state is furthest outside; or else some that have no
    input. None if there are neither, or the controller has a filter."""
    if coverage.controller._filter is not None:
        return None
    closed = loop_on_region(coverage, pushes, "double")
    dynamics = closed.dynamics()
    points = points[domain.cover(0.0).holds(points)] if domain.margin is not None else points
    found = closed.states_at(points)
    # A queue may repeat the previous input.
    is_real = np.isclose(found @ dynamics.reads[:, :-1].T + dynamics.reads[:, -1], points).all(
        axis=1
    )
    points, found = points[is_real], found[is_real]
    inputs = controller(points)
    following = dynamics.following(found[:, : dynamics.size], found[:, dynamics.size :], inputs)
    rows = dynamics.for_all_signals(dynamics.pulled_back(domain.rows()))
    excess = (
        following @ rows[:, :-1].T
        + rows[:, -1]
        + np.abs(rows[:, :-1] @ dynamics.pushes).sum(axis=1)
    )
    excess = np.where(np.isnan(inputs).any(axis=1), np.finfo(float).tiny, excess.max(axis=1))
    return points[excess.argmax()] if excess.max(initial=0.0) > 0.0 else None


def of_region(
    coverage: Coverage, pushes: Region, controller: Controller, found: WorstCase, work: Work
) -> Invariance:
    """`controller` is the certified C."""
    loop, domain = found.loop, found.loop.domain
    tried = [domain.vertices(), domain.samples(np.random.default_rng(0), _SAMPLES)]
    tried += [found.infeasible[None]] if found.infeasible is not None else []
    leaving = leaving_point(coverage, domain, pushes, controller, np.vstack(tried))
    if leaving is not None:
        return Invariance(False, leaving, pushes)
    if coverage.controller._filter is not None or not found.always_answers:
        return Invariance(None, None, pushes)

    closed, rows = loop_on_region(coverage, pushes, loop.precision), domain.rows()
    reads, size = closed.dynamics().reads, closed.dynamics().size
    own, (least, most, *_) = reads[:, :size].argmax(axis=0), domain.cover()
    centre = (least + most)[own] / 2 - reads[own, -1]
    radii = (most - least)[own] / 2 + np.abs(reads[own, size:-1]).sum(axis=1)
    box = centre - np.where(radii > 0.0, radii, 1.0), centre + np.where(radii > 0.0, radii, 1.0)
    dynamics = closed.dynamics(box).scaled(*box)
    law = found.law or law_of(loop, found.outcome, dynamics.inputs.shape[1], work)
    steps, inside, suspects = Steps(dynamics, loop, law), unit_rows(dynamics.pulled_back(rows)), []
    for row in dynamics.for_all_signals(inside[inside[:, :size].any(axis=1)]):
        work.attend("whether the loop stays in the region")
        after = steps.after(row)
        bounds, points = steps.excess(after, np.arange(len(after)), inside)
        suspects += list(points[~(bounds <= 0.0)])
    if not suspects:
        return Invariance(True, None, pushes)
    points = dynamics.parameters(*np.hsplit(np.array(suspects), [size]))
    middle = domain.vertices().mean(axis=0)
    points = np.vstack([middle + part * (points - middle) for part in (1.0, 1 - 1e-6, 1 - 1e-2)])
    leaving = leaving_point(
        coverage, domain, pushes, controller, points.clip(domain.low, domain.high)
    )
    return Invariance(None if leaving is None else False, leaving, pushes)


class _Search(ClosedLoop):
    """The `Plant` of `invariant_region`."""

    def __init__(self, coverage: Coverage, pushes: Region, eps: float, precision: str) -> None:
        super().__init__(coverage, pushes, precision)
        self.family, self._eps, self._precision = coverage.family(feedback=True), eps, precision

    def loop(self, low: Array, high: Array, cuts: Array, points: Array) -> CertifiedLoop:
        given = self.coverage.domain
        ends = zip(given.named(low).items(), given.named(high).values(), strict=True)
        regions = {name: Region(least, most) for (name, least), most in ends}
        # The signals keep their ends to the last digit.
        regions |= {name: given.regions[name] for name in ("reference", "forecast")}
        domain = Domain(regions, cuts=cuts, points=points)
        return CertifiedLoop(self.family, domain, self._eps, self._precision)


def from_starts(
    coverage: Coverage,
    starts: tuple[Region, Region],
    pushes: Region,
    eps: float,
    precision: str,
    work: Work,
) -> tuple[WorstCase, Invariance]:
    """`coverage` has the ranges of the signals, and says which other groups there are."""
    search = _Search(coverage, pushes, eps, precision)
    search.begin(*starts)
    exact = Exact(search.family, coverage.controller._model.m)
    try:
        cloud = simulated(search.dynamics(), exact, exact.gain, search.starts, work)
        if isinstance(cloud, Failure):
            raise _replayed(coverage.controller, search.scenario(*cloud[:3]), cloud.runs_away)
        proven = invariant_region(search, exact, cloud, work)
    except Undecided as error:
        raise RuntimeError(
            f"could not decide whether the closed loop stays in a region: {error}. No trajectory "
            "that fails was found, and nothing is certified. Let the state limits give way with "
            "soft=, or narrow the start states, the disturbance or the references"
        ) from None
    reach = search.reach(proven.rows, proven.low, proven.high)
    found = proven.found
    if found.error is not None and found.gains is not None:
        found = found.with_error(found.error + search.drift(found.gains, proven.low, proven.high))
    return found, Invariance(True, None, pushes, starts, proven.rows, reach)


def _replayed(controller: Any, scenario: dict[str, Any], runs_away: bool) -> Exception:
    """The failure as the controller itself meets it."""
    controller = copy.copy(controller)
    controller._fallback = None
    try:
        trajectory = controller.simulate(**scenario)
    except MPCError as failed:
        error, cause = failed, "has no input: "
    else:
        if not runs_away:
            return Undecided("a trajectory comes to the very edge of the feasible states")
        error = MPCError(trajectory.results[-1], trajectory)
        cause = (
            f"is still growing after {len(trajectory.inputs):,} steps, at {trajectory.states[-1]}"
        )
    error.scenario = scenario
    error._preface = (
        "no region holds the closed loop. The trajectory that `simulate(**error.scenario)` gives "
        f"from {scenario['state']} {cause}"
    )
    return error
