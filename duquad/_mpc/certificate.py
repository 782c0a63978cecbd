"""One certificate for all the QPs that a controller meets in a region of states."""

import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._certify import Certificate, certify_family, check_active_set, is_active_set
from .._certify.active_set.certificate import ActiveSetCertificate
from .._certify.active_set.worst_case import CertifiedLoop, Effort
from .._certify.first_order.slater import Infeasible
from .._certify.regions import region as _region
from .._certify.regions.domain import Domain
from .._pickles import pickled
from .._problem.qp import QP
from .._problem.result import Result
from .._problem.types import Array
from .._schemes.embedded.parametric import Family
from .._solver.methods import solve
from .forms.family import family_of, held
from .simulation import MPCError

_COLUMNS = {"state": "state", "previous_input": "previous", "reference": "reference"}


@pickled()
@dataclass(frozen=True, eq=False)
class Coverage:
    # A copy of the `MPC`, which keeps the model and the reference that were certified.
    controller: Any
    # What has no range has a region without entries.
    domain: Domain

    def family(self, feedback: bool) -> Family:
        parametric = self.controller._parametric(feedback)
        ranged = (name for name, region in self.domain.regions.items() if region.low.size)
        groups = [held(parametric.columns[_COLUMNS[name]]) for name in ranged]
        return family_of(parametric, groups, feedback)

    @cached_property
    def condensed(self) -> Family:
        return self.family(feedback=False)

    def checked(self, state: Any, previous_input: Any, reference: Any = None) -> Array:
        if state is None:
            raise TypeError("give the state to solve at")
        if previous_input is not None:
            previous_input = self.controller._checked_input(previous_input)
        if reference is not None and not self.domain.regions["reference"].low.size:
            raise ValueError(
                "the certificate has one reference; certify with references=(low, high)"
            )
        state = self.controller._checked_state(state)
        return self.domain.checked(
            dict(zip(_COLUMNS, (state, previous_input, reference), strict=True))
        )

    def first_input(self, result: Result) -> Array:
        if not result.success:
            raise MPCError(result)
        return result.x[: self.controller._model.m].copy()


@pickled(2)
@dataclass(frozen=True, eq=False, repr=False)
class MPCCertificate(Certificate):
    """A `Certificate` whose counts suffice at every state of a region. Made by `MPC.certify`."""

    _coverage: Any = None

    def problem_at(self, state: ArrayLike, previous_input: ArrayLike | None = None) -> QP:
        """The condensed QP at a state. Raises ValueError if the certificate does not cover it."""
        return self._coverage.condensed.at(self._coverage.checked(state, previous_input))

    def solve(
        self,
        state: ArrayLike | None = None,
        previous_input: ArrayLike | None = None,
        **options: Any,
    ) -> Result:
        """Run exactly the certified counts at `state`. The options are `Certificate.solve`'s."""
        parameters = self._coverage.checked(state, previous_input)
        return self._solve(self._coverage.condensed.at(parameters), **options)

    def step(self, state: ArrayLike, previous_input: ArrayLike | None = None) -> Array:
        """The first input of `solve`."""
        return self._coverage.first_input(self.solve(state, previous_input))


@pickled()
class MPCActiveSetCertificate(ActiveSetCertificate):
    """The worst case of a controller's active-set loop over a region. Made by `MPC.certify`.

    Its methods take a state, and a previous input and a reference where those have ranges.
    """

    def __init__(self, coverage: Coverage, eps: float, effort: Effort) -> None:
        self._coverage = coverage
        super().__init__(
            CertifiedLoop(coverage.family(feedback=True), coverage.domain, eps), effort
        )

    def problem_at(
        self, state: Any = None, previous_input: Any = None, reference: Any = None
    ) -> QP:
        """The condensed QP at a state. Raises ValueError if the certificate does not cover it."""
        return self._coverage.condensed.at(self._coverage.checked(state, previous_input, reference))

    def solve(self, state: Any = None, previous_input: Any = None, reference: Any = None) -> Result:
        """Run the certified loop, which is the exported C compiled in, on `problem_at(state)`."""
        return self._solve(self._coverage.checked(state, previous_input, reference))

    def step(self, state: ArrayLike, previous_input: Any = None, reference: Any = None) -> Array:
        """The first input of `solve`. Raises `MPCError` at an infeasible state."""
        return self._coverage.first_input(self.solve(state, previous_input, reference))


def certify_controller(
    controller: Any,
    eps: float,
    states: Any,
    method: str,
    iterate: str,
    dual_radius: float | None,
    effort: Effort,
    *,
    previous_inputs: Any,
    references: Any,
) -> MPCCertificate | MPCActiveSetCertificate:
    regions = {
        "state": _region.region(states, controller._model.n, "states", "state"),
        "previous_input": _previous_region(controller._model, previous_inputs),
        "reference": _region.NOTHING,
    }
    active_set = is_active_set(method, effort, references=references)
    if references is not None:
        size = controller._model.outputs
        regions["reference"] = _region.box(references, size, "references", "output")
    coverage = Coverage(copy.copy(controller), Domain(regions))
    if active_set:
        eps = check_active_set(eps, iterate, dual_radius)
        return MPCActiveSetCertificate(coverage, eps, effort)
    corners = coverage.domain.vertices()
    vertices = [coverage.condensed.at(corner) for corner in corners]
    try:
        family = certify_family(vertices, eps, method, iterate, dual_radius)
    except Infeasible:
        _refuse_infeasible(coverage.domain, corners, vertices)
        raise
    if dual_radius is not None:
        _refuse_infeasible(coverage.domain, corners, vertices)
    # In C a step also forms q and g, and tests the region. One without facets is never exported.
    step = 2 * coverage.condensed.vectors.size
    with suppress(ValueError):
        step += 3 * regions["state"].facets().size
    assumptions = family._assumptions
    assert assumptions.costs is not None
    assumptions = replace(assumptions, costs=assumptions.costs._replace(preparation=step))
    planned = MPCCertificate._planned(vertices[0], assumptions, family.eps, family.method, iterate)
    return replace(planned, _coverage=coverage)


def _previous_region(model: Any, given: Any) -> _region.Region:
    if given is None and model.uses_previous_input:
        given = model.u_min[0], model.u_max[0]
        if not np.isfinite(given).all():
            raise ValueError(
                "the previous input matters to this controller and has no limits; "
                "give previous_inputs=(low, high)"
            )
    checked = (
        _region.NOTHING
        if given is None
        else _region.box(given, model.m, "previous_inputs", "input")
    )
    return checked if model.uses_previous_input else _region.NOTHING


def _refuse_infeasible(domain: Domain, corners: Array, qps: list[QP]) -> None:
    for corner, qp in zip(corners, qps, strict=True):
        if solve(qp).status == "infeasible":
            state, previous, _ = domain.named(corner).values()
            raise ValueError(
                f"no inputs keep the limits from the vertex {state}"
                + (f" after the input {previous}" if previous.size else "")
                + ". Shrink the region, let the state limits give way with soft=, or use "
                'method="active-set", which takes such a region'
            ) from None
