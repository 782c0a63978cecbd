"""One certificate for all the QPs that a controller meets in a region of states."""

import copy
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .._certify import Certificate, certify_family
from .._certify._slater import Infeasible
from .._problem.qp import QP
from .._problem.result import Result
from .._problem.types import Array
from .._solver.methods import solve
from . import _region
from ._model import Model
from ._parametric import Parametric
from ._region import Region
from ._simulation import MPCError


class Controller(Protocol):
    """What a certificate needs of an `MPC`, which sits above it."""

    @property
    def _model(self) -> Model: ...

    def _checked_state(self, value: Any) -> Array: ...
    def _checked_input(self, value: ArrayLike) -> Array: ...
    def _parametric(self, feedback: bool) -> Parametric: ...


class Coverage(NamedTuple):
    # A copy, which keeps the reference that was certified.
    controller: Controller
    parametric: Parametric
    states: Region
    # None where the previous input does not matter.
    previous_inputs: Region | None

    def qp(self, state: Array, previous_input: Array) -> QP:
        given = np.r_[state, previous_input]
        return self.parametric.at(np.r_[given, self.parametric.parameters[given.size :]])


@dataclass(frozen=True, eq=False, repr=False)
class MPCCertificate(Certificate):
    """A `Certificate` whose counts suffice at every state of a region. Made by `MPC.certify`."""

    _coverage: Any = None

    def problem_at(self, state: ArrayLike, previous_input: ArrayLike | None = None) -> QP:
        """The condensed QP at a state. Raises ValueError if the certificate does not cover it."""
        controller, _, states, previous_inputs = coverage = self._coverage
        state = controller._checked_state(state)
        if not states.contains(state):
            raise ValueError(f"the state {state} is outside the certified region")
        if previous_input is None and previous_inputs is not None:
            raise TypeError("give previous_input, since the controller has a rate penalty or limit")
        previous = controller._checked_input(0.0 if previous_input is None else previous_input)
        if previous_inputs is not None and not previous_inputs.contains(previous):
            raise ValueError(f"the previous input {previous} is outside the certified box")
        return coverage.qp(state, previous)

    def solve(
        self,
        state: ArrayLike | None = None,
        previous_input: ArrayLike | None = None,
        **options: Any,
    ) -> Result:
        """Run exactly the certified counts at `state`. The options are `Certificate.solve`'s."""
        if state is None:
            raise TypeError("give the state to solve at")
        return self._solve(self.problem_at(state, previous_input), **options)

    def step(self, state: ArrayLike, previous_input: ArrayLike | None = None) -> Array:
        """The first input of `solve`."""
        result = self.solve(state, previous_input)
        if not result.success:
            raise MPCError(result)
        return result.x[: self._coverage.controller._model.m].copy()


def certify_controller(
    controller: Controller,
    eps: float,
    states: Any,
    previous_inputs: Any,
    method: str,
    iterate: str,
    dual_radius: float | None,
) -> MPCCertificate:
    model = controller._model
    n, m, inputs = model.n, model.m, (model.u_min[0], model.u_max[0])
    region, previous = _region.state_region(states, n), None
    if previous_inputs is not None or model.uses_previous_input:
        if previous_inputs is None and not np.isfinite(inputs).all():
            raise ValueError(
                "the previous input matters to this controller and has no limits; "
                "give previous_inputs=(low, high)"
            )
        given = inputs if previous_inputs is None else previous_inputs
        checked = _region.box(given, m, "previous_inputs", "input")
        previous = checked if model.uses_previous_input else None
    count = region.vertex_count * (previous.vertex_count if previous else 1)
    if count > _region.MOST_VERTICES:
        raise ValueError(
            f"the region has {count:,} vertices, and each takes several solves; the limit is "
            f"{_region.MOST_VERTICES:,}. Give the vertices of a simpler polytope round it"
        )
    # The sparse form's equalities have no strictly feasible point.
    coverage = Coverage(copy.copy(controller), controller._parametric(False), region, previous)
    before = previous.vertices() if previous else np.zeros((1, m))
    corners = [(state, u) for state in region.vertices() for u in before]
    vertices = [coverage.qp(*corner) for corner in corners]
    try:
        family = certify_family(vertices, eps, method, iterate, dual_radius)
    except Infeasible:
        _refuse_infeasible(corners, vertices, previous is not None)
        raise
    if dual_radius is not None:
        _refuse_infeasible(corners, vertices, previous is not None)
    values = {field.name: getattr(family, field.name) for field in fields(family)}
    return MPCCertificate(**values, _coverage=coverage)


def _refuse_infeasible(corners: list[tuple[Array, Array]], qps: list[QP], both: bool) -> None:
    for (state, previous), qp in zip(corners, qps, strict=True):
        if solve(qp).status == "infeasible":
            raise ValueError(
                f"no inputs keep the limits from the vertex {state}"
                + (f" after the input {previous}" if both else "")
                + ". Shrink the region, or let the state limits give way with soft="
            ) from None
