"""The ranges of a controller's parameters that a certificate covers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._certify.regions import region as _region
from .._certify.regions.domain import Domain
from .._certify.regions.region import NOTHING, Region
from .._pickles import pickled
from .._problem.result import Result
from .._problem.types import Array
from .._schemes.embedded.parametric import Family
from .forms.family import family_of, held
from .simulation import MPCError
from .wiring import Wiring

# The groups of parameters, in their order, and their names among a `Parametric`'s columns.
GROUPS = {
    "state": "state",
    "previous_input": "previous",
    "reference": "reference",
    "forecast": "disturbance",
    "offsets": "offset",
    "pending": "pending",
}
_HOW_TO_RANGE = {
    "reference": "references=(low, high)",
    "forecast": "forecasts=(low, high)",
    "offsets": "closed_loop=True",
}


@pickled()
@dataclass(frozen=True, eq=False)
class Coverage:
    # A copy of the `MPC`, which keeps the model and the reference that were certified.
    controller: Any
    # What has no range has a region without entries, or none.
    domain: Domain

    def has_range(self, name: str) -> bool:
        return bool(self.domain.regions.get(name, NOTHING).low.size)

    def family(self, feedback: bool) -> Family:
        parametric = self.controller._parametric(feedback)
        ranged = filter(self.has_range, GROUPS)
        return family_of(
            parametric, [held(parametric.columns[GROUPS[k]]) for k in ranged], feedback
        )

    @cached_property
    def condensed(self) -> Family:
        return self.family(feedback=False)

    def wiring(self) -> Wiring:
        return Wiring(self.controller, int(self.has_range("forecast")))

    def checked(self, state: Any, previous_input: Any, **others: Any) -> Array:
        if state is None:
            raise TypeError("give the state to solve at")
        for name, value in others.items():
            if name not in GROUPS:
                raise TypeError(f"unknown keyword {name!r}; they are {', '.join(GROUPS)}")
            if value is not None and name in _HOW_TO_RANGE and not self.has_range(name):
                raise ValueError(
                    f"the certificate has one {name}; certify with {_HOW_TO_RANGE[name]}"
                )
        if previous_input is not None:
            previous_input = self.controller._checked_input(previous_input)
        state = self.controller._checked_state(state)
        return self.domain.checked({"state": state, "previous_input": previous_input} | others)

    def first_input(self, result: Result) -> Array:
        if not result.success:
            raise MPCError(result)
        return result.x[: self.controller._model.m].copy()


def given_regions(
    model: Any, states: Any, previous_inputs: Any, references: Any, forecasts: Any
) -> dict[str, Region]:
    """By the names of GROUPS. The previous input's is that for all the inputs before."""
    regions = dict.fromkeys(GROUPS, NOTHING)
    regions["state"] = _region.region(states, model.n, "states", "state")
    if previous_inputs is not None:
        regions["previous_input"] = _region.box(
            previous_inputs, model.m, "previous_inputs", "input"
        )
    if references is not None:
        regions["reference"] = _region.box(references, model.outputs, "references", "output")
    if forecasts is not None:
        if not model.disturbances:
            raise ValueError("forecasts is given, but the controller was made without E")
        regions["forecast"] = _region.box(forecasts, model.disturbances, "forecasts", "disturbance")
    return regions


def with_past_inputs(model: Any, regions: dict[str, Region]) -> dict[str, Region]:
    """With ranges for those of them that matter; by default the input's limits."""
    past, queued = (
        regions["previous_input"],
        np.repeat(np.arange(model.m), model.delay - model.least_delay),
    )
    if past is NOTHING:
        past = Region(model.u_min[0], model.u_max[0])
    previous = past if model.uses_previous_input else NOTHING
    pending = Region(past.low[queued], past.high[queued])
    if not np.isfinite(np.r_[previous.low, previous.high, pending.low, pending.high]).all():
        raise ValueError(
            "the previous input matters to this controller and has no limits; "
            "give previous_inputs=(low, high)"
        )
    return regions | {"previous_input": previous, "pending": pending}
