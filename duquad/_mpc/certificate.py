"""One certificate for all the QPs that a controller meets in a region of states."""

import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._certify import Certificate, certify_family, check_active_set, is_active_set
from .._certify.active_set.certificate import ActiveSetCertificate, words
from .._certify.active_set.effort import Effort, working
from .._certify.active_set.loop import CertifiedLoop
from .._certify.active_set.worst_case import WorstCase, worst_case
from .._certify.first_order.slater import Infeasible
from .._certify.regions import region as _region
from .._certify.regions.domain import Domain
from .._certify.regions.region import NOTHING, Region
from .._pickles import pickled
from .._problem import options as _options
from .._problem.qp import QP
from .._problem.result import Result
from .._problem.types import Array
from .._solver.methods import solve
from . import invariance as _invariance
from . import loop_plot
from .coverage import Coverage, given_regions, with_past_inputs
from .invariance import Invariance

# A first-order certificate's own runs look for a leaving state while they take no more flops.
_TRIAL_FLOPS = 3e8


class _OfLoop:
    """What both kinds of certificate say of the closed loop."""

    _coverage: Any
    _invariance: Invariance

    @property
    def invariant(self) -> bool | None:
        """Whether the state provably stays in the region; None if that was not decided. With a
        delay that is the predicted state, from which disturbances can take the plant further."""
        return self._invariance.invariant

    @property
    def leaving_case(self) -> dict[str, Array] | None:
        """As keywords for `step`: where one step leaves the region, or has no input."""
        point = self._invariance.leaving
        named = {} if point is None else self._coverage.domain.named(point)
        return {name: value for name, value in named.items() if value.size} or None

    @property
    def leaving_state(self) -> Array | None:
        """The state of `leaving_case`."""
        return self.leaving_case and self.leaving_case["state"]  # type: ignore[return-value]

    def _verdict(self) -> str:
        facts = self._invariance
        low, high = facts.pushes.low, facts.pushes.high
        pushed = f" under disturbances {_box(low, high)}" if low.any() or high.any() else ""
        if facts.starts is not None and facts.reach is not None:
            starts = _box(facts.starts[0].low, facts.starts[0].high)
            shape = "states" if facts.starts[0].points is None else "polytope"
            return f"yes: from the {shape} {starts} the plant stays {_box(*facts.reach)}{pushed}"
        if facts.invariant:
            if self._coverage.controller._model.least_delay:
                return (
                    f"yes: the state predicted over the delay stays in the region{pushed}; "
                    "closed_loop=True bounds the plant's own"
                )
            return f"yes: the loop stays in the region{pushed}"
        advice = 'method="active-set" with closed_loop=True looks for a region that holds it'
        if self.leaving_case is None:
            return f"not decided: the loop may leave the region; {advice}"
        return f"no: the loop leaves the region from {words(self.leaving_case)}{pushed}; {advice}"


def _box(low: Array, high: Array) -> str:
    least, most = (", ".join(f"{entry + 0.0:.6g}" for entry in end) for end in (low, high))
    return f"between ({least}) and ({most})"


def _no_pushes(controller: Any) -> Region:
    return Region(*np.zeros((2, controller._model.n)))


@pickled(2)
@dataclass(frozen=True, eq=False, repr=False)
class MPCCertificate(_OfLoop, Certificate):
    """A `Certificate` whose counts suffice at every state of a region. Made by `MPC.certify`.

    It may find a `leaving_state`, but never proves that it is `invariant`.
    """

    _coverage: Any = None

    @cached_property
    def _invariance(self) -> Invariance:  # type: ignore[override]
        coverage, pushes = self._coverage, _no_pushes(self._coverage.controller)
        leaving = partial(_invariance.leaving_point, coverage, coverage.domain, pushes)

        def inputs(solved: Any, points: Array) -> Array:
            return np.array(
                [solved(coverage.condensed.at(p)).x[: coverage.controller._model.m] for p in points]
            )

        point = None
        # A polytope may have too many facets to list.
        with suppress(ValueError):
            point = leaving(partial(inputs, solve), coverage.domain.vertices())
        if point is not None and (self.flops or 0) <= _TRIAL_FLOPS:
            point = leaving(partial(inputs, self._solve), point[None])
        return Invariance(None if point is None else False, point, pushes)

    def problem_at(
        self, state: ArrayLike, previous_input: ArrayLike | None = None, **others: Any
    ) -> QP:
        """The condensed QP at a state. Raises ValueError if the certificate does not cover it."""
        return self._coverage.condensed.at(self._coverage.checked(state, previous_input, **others))

    def solve(
        self,
        state: ArrayLike | None = None,
        previous_input: ArrayLike | None = None,
        *,
        pending: ArrayLike | None = None,
        **options: Any,
    ) -> Result:
        """Run exactly the certified counts at `state`. The options are `Certificate.solve`'s."""
        return self._solve(self.problem_at(state, previous_input, pending=pending), **options)  # type: ignore[arg-type]

    def step(
        self, state: ArrayLike, previous_input: ArrayLike | None = None, **others: Any
    ) -> Array:
        """The first input of `solve`."""
        return self._coverage.first_input(self.solve(state, previous_input, **others))

    def __str__(self) -> str:
        return f"{super().__str__()}\n{'invariant':<18}{self._verdict()}"


@pickled(2)
class MPCActiveSetCertificate(_OfLoop, ActiveSetCertificate):
    """The worst case of a controller's active-set loop over a region. Made by `MPC.certify`.

    Its methods take a state, and whatever else has a range: `previous_input`, `reference`,
    `forecast`, a filter's `offsets`, and the `pending` inputs of the longer delays. With a filter
    the state is its estimate, and with a delay that is predicted to when the input acts.
    """

    def __init__(self, coverage: Coverage, found: WorstCase, invariance: Invariance) -> None:
        super().__init__(found)
        self._coverage = Coverage(coverage.controller, found.loop.domain)
        self._invariance = invariance
        self.flops += coverage.wiring().flops(coverage.domain.low.size)

    @cached_property
    def _invariance(self) -> Invariance:  # type: ignore[override]
        """Of a released certificate, whose pieces are not known."""
        domain, pushes = self._loop.domain, _no_pushes(self._coverage.controller)
        controller = partial(
            self._loop.inputs, self._loop.run(), self._coverage.controller._model.m
        )
        point = _invariance.leaving_point(
            self._coverage, domain, pushes, controller, domain.vertices()
        )
        return Invariance(None if point is None else False, point, pushes)

    @property
    def reach(self) -> tuple[Array, Array] | None:
        """With `closed_loop`, the box (low, high) that the plant's state provably never leaves."""
        reach = self._invariance.reach
        return None if reach is None else (reach[0].copy(), reach[1].copy())

    @property
    def region(self) -> tuple[Array, Array] | None:
        """With `closed_loop`, (H, h) of the polytope H z <= h that the loop provably never leaves.

        z is the state, and then those of the previous input, the offsets, the pending inputs and
        the error of the filter's state that the controller has.
        """
        rows = self._invariance.rows
        return None if rows is None else (rows[:, :-1].copy(), -rows[:, -1])

    def problem_at(  # type: ignore[override]
        self, state: Any = None, previous_input: Any = None, reference: Any = None, **others: Any
    ) -> QP:
        """The condensed QP at a state. Raises ValueError if the certificate does not cover it."""
        point = self._coverage.checked(state, previous_input, reference=reference, **others)
        return self._coverage.condensed.at(point)

    def solve(  # type: ignore[override]
        self, state: Any = None, previous_input: Any = None, reference: Any = None, **others: Any
    ) -> Result:
        """Run the certified loop, which is the exported C compiled in, on `problem_at(state)`."""
        return self._solve(
            self._coverage.checked(state, previous_input, reference=reference, **others)
        )

    def step(
        self, state: ArrayLike, previous_input: Any = None, reference: Any = None, **others: Any
    ) -> Array:
        """The first input of `solve`. Raises `MPCError` at an infeasible state."""
        return self._coverage.first_input(self.solve(state, previous_input, reference, **others))

    def plot_loop(self, axes: tuple[int, int] = (0, 1), ax: Any = None) -> Any:
        """Draw the region with some closed-loop trajectories, and return the Matplotlib axes.

        Args:
            axes: The two entries of the state on which all is projected. Default (0, 1).
            ax: The axes to draw on. Default None, which makes a figure.
        """
        return loop_plot.draw(self._coverage, self._loop, self._invariance, axes, ax)

    def __str__(self) -> str:
        return f"{super().__str__()}\n{'invariant':<18}{self._verdict()}"


class Request(NamedTuple):
    """The arguments of `MPC.certify` with these names."""

    eps: float
    states: Any
    previous_inputs: Any
    references: Any
    forecasts: Any
    disturbance: Any
    closed_loop: bool
    precision: str
    method: str
    iterate: str
    dual_radius: float | None


def certify_controller(
    controller: Any, asked: Request, effort: Effort
) -> MPCCertificate | MPCActiveSetCertificate:
    controller, model = copy.copy(controller), controller._model
    _options.choice(asked.closed_loop, "closed_loop", (True, False))
    regions = given_regions(
        model, asked.states, asked.previous_inputs, asked.references, asked.forecasts
    )
    others = {name: getattr(asked, name) for name in ("references", "forecasts", "disturbance")}
    if not is_active_set(
        asked.method, effort, asked.precision, **others, closed_loop=asked.closed_loop or None
    ):
        return _first_order(Coverage(controller, Domain(with_past_inputs(model, regions))), asked)
    eps, pushes = (
        check_active_set(asked.eps, asked.iterate, asked.dual_radius),
        _no_pushes(controller),
    )
    if asked.disturbance is not None:
        pushes = _region.box(asked.disturbance, model.n, "disturbance", "state")
    with working(effort) as work:
        if asked.closed_loop:
            if regions["previous_input"] is NOTHING:
                regions["previous_input"] = Region(
                    *[np.clip(0.0, model.u_min[0], model.u_max[0])] * 2
                )
            if controller._filter is not None:
                regions["offsets"] = Region(*np.zeros((2, model.outputs)))
            coverage = Coverage(controller, Domain(with_past_inputs(model, regions)))
            starts = regions["state"], regions["previous_input"]
            found, facts = _invariance.from_starts(
                coverage, starts, pushes, eps, asked.precision, work
            )
        else:
            coverage = Coverage(controller, Domain(with_past_inputs(model, regions)))
            domain = _invariance.with_tolerance(coverage, eps, asked.precision)
            loop = CertifiedLoop(coverage.family(feedback=True), domain, eps, asked.precision)
            found = worst_case(loop, model.m, work)
            certified = partial(found.loop.inputs, found.loop.run(found.iterations), model.m)
            facts = _invariance.of_region(coverage, pushes, certified, found, work)
    found.warn_of_eps(eps, stacklevel=4)
    return MPCActiveSetCertificate(coverage, found, facts)


def _first_order(coverage: Coverage, asked: Request) -> MPCCertificate:
    corners = coverage.domain.vertices()
    vertices = [coverage.condensed.at(corner) for corner in corners]
    try:
        family = certify_family(vertices, asked.eps, asked.method, asked.iterate, asked.dual_radius)
    except Infeasible:
        _refuse_infeasible(coverage.domain, corners, vertices)
        raise
    if asked.dual_radius is not None:
        _refuse_infeasible(coverage.domain, corners, vertices)
    # In C a step also forms q and g, and tests the region. One without facets is never exported.
    step = 2 * coverage.condensed.vectors.size + coverage.wiring().flops(corners.shape[1])
    with suppress(ValueError):
        step += 3 * coverage.domain.first.facets().size
    assumptions = family._assumptions
    assert assumptions.costs is not None
    assumptions = replace(assumptions, costs=assumptions.costs._replace(preparation=step))
    planned = MPCCertificate._planned(
        vertices[0], assumptions, family.eps, family.method, asked.iterate
    )
    return replace(planned, _coverage=coverage)


def _refuse_infeasible(domain: Domain, corners: Array, qps: list[QP]) -> None:
    for corner, qp in zip(corners, qps, strict=True):
        if solve(qp).status == "infeasible":
            state, previous, *_ = domain.named(corner).values()
            raise ValueError(
                f"no inputs keep the limits from the vertex {state}"
                + (f" after the input {previous}" if previous.size else "")
                + ". Shrink the region, let the state limits give way with soft=, or use "
                'method="active-set", which takes such a region'
            ) from None
