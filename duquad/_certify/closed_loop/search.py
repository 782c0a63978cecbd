"""From start states to a certified region that holds every trajectory."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ..._problem.types import Array
from ..._schemes.embedded.parametric import Family, LeastDistance
from ..._schemes.embedded.program import SOLVED, Run
from ..._schemes.embedded.working_set import Limits
from ..active_set.effort import Work
from ..active_set.law import Law, law_of
from ..active_set.loop import CertifiedLoop, require_definite
from ..active_set.outcome import AT_DEAD_END, KIND, POINT
from ..active_set.worst_case import WorstCase, worst_case
from ..regions.domain import Domain
from ..regions.pieces import most_within, unit_rows
from .cloud import Cloud, nearest_pair, simulated
from .dynamics import Dynamics, Steps
from .invariant import Outgrown, Proof, Undecided

# For each attempt: the part of its width by which the box reaches beyond the cloud, and how often
# the cloud may grow. More room makes a proof far shorter, and the certified region larger.
_ATTEMPTS = (
    (0.04, 10),
    (0.08, 10),
    (0.08, 10),
    (0.12, 20),
    (0.12, 20),
    (0.2, 40),
    (0.2, 40),
    (0.3, 200),
)
# No entry's range is narrower than this part of what the others can add to it in a step.
_NARROWEST = 1e-2
# An input's limits count as none if they are this many times what takes a state across the cloud.
_LOOSE = 1e3
# After so many attempts in float, the cloud gains the trajectories that rounding can drive.
_QUIET_ATTEMPTS = 2
# An input's range ends this part of its width beyond its limit.
_PAST_LIMIT = 1e-5
# The C's region is probed for infeasible states at so many vertices, and has at most so many cuts.
_PROBES, _MOST_CUTS = 200, 200
# A cut for the sake of a smaller partition must take off this part of the box's width.
_WORTHWHILE = 0.15
# A cloud that is nearer than this to infeasible states touches them.
_TOUCHING = 1e-5
_EXACT_EPS = 1e-8


class Plant(Protocol):
    """What the search needs of a controller and its plant."""

    # Rows of a state and its first signals, as `simulated` takes them.
    starts: Array
    # The entries of the state that are past inputs have those inputs' limits.
    limits: tuple[Array, ...]

    def dynamics(self, box: tuple[Array, Array] | None = None) -> Dynamics:
        """With the noise of the C's rounding while the state is within the box."""

    def loop(self, low: Array, high: Array, cuts: Array, points: Array) -> CertifiedLoop:
        """For the `Domain` with these."""


class Exact:
    """The controller itself, as the C in double with a fine tolerance."""

    def __init__(self, family: Family, inputs: int) -> None:
        require_definite(family)
        self._form, self._inputs = LeastDistance(family), inputs
        program = self._form.program("double", Limits(_EXACT_EPS, _EXACT_EPS, None))
        self._run = Run(replace(program, tables=program.tables | {"COLD": True}))

    @property
    def gain(self) -> Array:
        """On the parameters, where no limit binds."""
        return self._form.offsets[-self._form.n :][: self._inputs, :-1]

    def __call__(self, parameters: Array) -> Array:
        statuses, _, x = self._run.solve_each(parameters, self._inputs)
        return np.where((statuses == SOLVED)[:, None], x, np.nan)

    def conflict(self, parameters: Array) -> Array | None:
        """A row that is positive at these parameters, and at no feasible ones."""
        if self._run.solve(parameters) != "infeasible":
            return None
        (members, weights), (low, high) = self._run.last_line(), self._form.affine_bounds()
        is_upper = self._run["side"][members, None] > 0
        return -weights @ np.where(is_upper, high[members], low[members])


class Proven(NamedTuple):
    found: WorstCase
    # The region: rows on the state, which are at most zero, and a box round it.
    rows: Array
    low: Array
    high: Array


def invariant_region(plant: Plant, controller: Exact, cloud: Cloud, work: Work) -> Proven:
    for attempt, (room, growths) in enumerate(_ATTEMPTS, 1):
        low, high = _box(plant, cloud, room)
        centre, radii = (low + high) / 2, (high - low) / 2
        dynamics = plant.dynamics((low, high)).scaled(low, high)
        inner = Cloud((cloud.points - centre) / radii)
        inner.add((plant.starts[:, : low.size] - centre) / radii)
        found = _certified(plant, _Outline(dynamics, controller, inner, room), work)
        law = found.law or law_of(found.loop, found.outcome, dynamics.inputs.shape[1], work)
        covered = dynamics.pulled_back(_facets(found.loop.domain))
        axes = np.eye(low.size)
        first = np.r_[
            np.c_[np.r_[axes, -axes], np.full(2 * low.size, -1.0)],
            dynamics.for_all_signals(covered),
        ]
        try:
            rows = Proof(Steps(dynamics, found.loop, law), controller, inner, first, work).run(
                room / 2, growths
            )
        except Outgrown:
            cloud = Cloud(centre + radii * inner.points)
            if attempt == _QUIET_ATTEMPTS and found.loop.precision == "float":
                cloud.add(_shaken(plant, plant.dynamics((low, high)), controller, law, work))
            continue
        starts = Cloud((plant.starts[:, : low.size] - centre) / radii)
        if (starts.most(rows) + np.abs(rows[:, :-1]) @ dynamics.noise > 0.0).any():
            raise Undecided("the start states are too near the region's edge for the C's rounding")
        ends = most_within(rows, np.c_[np.r_[axes, -axes], np.zeros(2 * low.size)])[0].reshape(
            2, -1
        )
        normals = rows[:, :-1] / radii
        return Proven(
            found,
            np.c_[normals, rows[:, -1] - normals @ centre],
            centre - radii * ends[1],
            centre + radii * ends[0],
        )
    raise Undecided("each convex region that was tried led to a larger one")


def _shaken(plant: Plant, dynamics: Dynamics, controller: Exact, law: Law, work: Work) -> Array:
    """A cloud with the C's errors among the pushes. Far from the origin they may be the larger."""
    errors = (law.errors + law.clipped).max(axis=0)
    pushes = np.c_[dynamics.pushes, np.diag(dynamics.noise), dynamics.inputs * errors]
    cloud = simulated(
        replace(dynamics, pushes=pushes), controller, controller.gain, plant.starts, work
    )
    return cloud.points if isinstance(cloud, Cloud) else np.empty((0, dynamics.size))


def _facets(domain: Domain) -> Array:
    """The cuts, as rows on the parameters."""
    assert domain.cuts is not None
    return np.c_[domain.cuts[:, :-1], domain.cuts[:, -1] - domain.cuts[:, :-1] @ domain.low]


def _box(plant: Plant, cloud: Cloud, room: float) -> tuple[Array, Array]:
    dynamics, points = plant.dynamics(), cloud.points
    low, high = points.min(axis=0), points.max(axis=0)
    widths, coupling = (
        np.maximum(high - low, 1e-4 * np.maximum(-low, high)),
        np.abs(dynamics.moves[:, : low.size]),
    )
    spans = np.nan_to_num(dynamics.most - dynamics.least, posinf=0.0)
    needed = np.abs(np.linalg.pinv(dynamics.inputs)) @ (widths + coupling @ widths)
    spans[(spans > _LOOSE * needed) & (needed > 0.0)] = 0.0
    for _ in range(2):
        widths = np.maximum(
            widths, _NARROWEST * (coupling @ widths + np.abs(dynamics.inputs) @ spans)
        )
    widths = np.where(widths > 0.0, widths, _NARROWEST * (widths.max() or 1.0))
    extra = np.maximum(room * widths, (widths - (high - low)) / 2)
    least, most = plant.limits
    low = np.minimum(low, np.maximum(low - extra, least)) - _PAST_LIMIT * widths
    return low, np.maximum(high, np.minimum(high + extra, most)) + _PAST_LIMIT * widths


class _Outline:
    """The set that the C tests: the parameters of a box of states, less a few cuts."""

    def __init__(self, dynamics: Dynamics, controller: Exact, cloud: Cloud, room: float) -> None:
        self._dynamics, self._controller = dynamics, controller
        self._cloud, self._room, self._rng = cloud, room, np.random.default_rng(0)
        self._centre, self._radii = (
            dynamics.reads[:, -1],
            np.abs(dynamics.reads[:, :-1]).sum(axis=1),
        )
        self.low, self.high = self._centre - self._radii, self._centre + self._radii
        # On the parameters, scaled to ±1.
        self._cuts = np.empty((0, self.low.size + 1))
        signs = self._rng.choice([-1.0, 1.0], (len(cloud.points), dynamics.signals))
        self.points = dynamics.parameters(cloud.points, signs).clip(self.low, self.high)

    @property
    def cuts(self) -> Array:
        """As a `Domain` takes them."""
        normals = self._cuts[:, :-1] / np.where(self._radii > 0.0, self._radii, np.inf)
        return np.c_[normals, self._cuts[:, -1] - normals @ self._radii]

    def _over_cloud(self, row: Array) -> float:
        """Of a row on the scaled parameters."""
        normal = row[:-1] / np.where(self._radii > 0.0, self._radii, np.inf)
        on_v = self._dynamics.pulled_back(np.append(normal, row[-1] - normal @ self._centre)[None])
        return float(self._cloud.most(self._dynamics.for_all_signals(on_v))[0])

    def _cut(self, row: Array, distance: float) -> None:
        """At that distance from the cloud."""
        if len(self._cuts) == _MOST_CUTS:
            raise Undecided("the loop comes too near states from which no inputs keep the limits")
        self._cuts = np.r_[
            self._cuts, [np.append(row[:-1], row[-1] - self._over_cloud(row) - distance)]
        ]

    def _vertices(self) -> Array:
        slopes = np.c_[self._rng.standard_normal((_PROBES, self.low.size)), np.zeros(_PROBES)]
        return most_within(self._cuts, slopes)[1].clip(-1.0, 1.0)

    def trim(self) -> None:
        """Cut off the corners that are far from the cloud, where the paths are many and long."""
        size, varying = (
            self._dynamics.size,
            np.abs(self._dynamics.reads[:, : self._dynamics.size]).any(axis=1),
        )
        scale = np.where(varying, self._radii, np.inf)
        inside = (self.points - self._centre) / scale
        for _ in range(4 * size if varying.sum() > 2 else 0):
            corners = np.unique(self._vertices() * varying, axis=0)
            apart = ((corners[:, None] - inside) ** 2).sum(axis=2).min(axis=1)
            corner = corners[apart.argmax()]
            normal = corner - nearest_pair(inside, lambda _: corner, corner)[0]  # noqa: B023
            row = unit_rows(np.append(normal, -normal @ corner)[None])[0]
            if -self._over_cloud(row) < 2 * (_WORTHWHILE + self._room):
                return
            self._cut(row, 2 * self._room)

    def exclude(self, parameters: Array) -> bool:
        """Cut off those that are infeasible. Returns whether any were."""
        scaled = (parameters - self._centre) / np.where(self._radii > 0.0, self._radii, np.inf)
        before = len(self._cuts)
        for point, place in zip(parameters, scaled, strict=True):
            if (self._cuts[before:] @ np.append(place, 1.0) > 0.0).any():
                continue
            found = self._controller.conflict(point)
            if found is None:
                continue
            row = unit_rows(
                np.append(found[:-1] * self._radii, found @ np.append(self._centre, 1.0))[None]
            )[0]
            gap = -self._over_cloud(row)
            if gap < _TOUCHING:
                raise Undecided(
                    "the loop comes to the very edge of the states from which inputs keep the "
                    "limits, where rounding decides"
                )
            self._cut(row, min(gap / 2, 2 * self._room))
        return len(self._cuts) > before

    def probe(self) -> bool:
        parameters = self._centre + self._radii * self._vertices()
        return self.exclude(parameters[np.isnan(self._controller(parameters)).any(axis=1)])


def _certified(plant: Plant, outline: _Outline, work: Work) -> WorstCase:
    """On a set in which the C always has an answer."""
    outline.trim()
    while True:
        while outline.probe():
            work.attend("cutting off infeasible states")
        loop = plant.loop(outline.low, outline.high, outline.cuts, outline.points)
        found = worst_case(loop, plant.dynamics().inputs.shape[1], work)
        ends = found.outcome.ends
        dead = found.loop.parameters_at(ends[ends[:, KIND] == AT_DEAD_END, POINT:])
        if outline.exclude(dead):
            continue
        if len(dead) or found.doubtful is not None or found.infeasible is not None:
            where = next(
                each for each in (*dead[:1], found.doubtful, found.infeasible) if each is not None
            )
            raise Undecided(f"rounding may cost the C its answer at {where}")
        return found
