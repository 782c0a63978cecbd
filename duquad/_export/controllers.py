"""The wrapping of a controller: its signals, its filter and the names of its limits."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._mpc import MPC
from .._mpc.forms.family import family_of, held, staged
from .._problem.types import Array
from .._schemes.embedded.checked import checked_program
from .._schemes.embedded.parametric import LeastDistance
from .._schemes.embedded.working_set import Limits
from .designs import Design, Signal

# In the order of the header's enumeration.
_KINDS = ("u", "du", "x", "y", "constraints")
_PREVIOUS = "A step stores its input here. Overwrite it if the plant got another."


def of_controller(mpc: MPC, precision: str, limits: Limits, preview: bool) -> Design:
    """Under a feedback the QP is well conditioned. A singular cost takes proximal steps instead."""
    model, observer = mpc._model, mpc._filter
    for feedback in (True, False):
        parametric = mpc._parametric(feedback)
        columns, now = parametric.columns, parametric.parameters
        groups = {"s->estimate" if observer else "state": held(columns["state"])}
        if observer:
            groups["s->estimate + STATES"] = held(columns["offset"])
        groups["s->previous_input"] = held(columns["previous"])
        groups["s->reference_offset"] = held(columns["reference"], replaces=False)
        if columns["disturbance"].size:
            groups["s->forecast"] = staged(columns["disturbance"])
        if preview:
            groups["s->reference"] = staged(columns["reference"])
        family = family_of(parametric, list(groups.values()), feedback)
        if not feedback:
            program = checked_program(family.qp, precision, limits)
        elif family.is_definite:
            program = LeastDistance(family).program(
                precision, limits, preview * columns["reference"].size
            )
            break

    design = Design(program, family, sizes=_sizes(model, columns["disturbance"].shape[1], observer))
    design.gathered = [(name, group.places.shape[1]) for name, group in groups.items()]
    design.first_parameters = np.concatenate(
        [now[g.places[0]] * g.replaces for g in groups.values()]
    )
    design.tables["LIMITED"] = _limited(parametric.limits, program.fields["g"].size + family.qp.n)
    design.signals["previous_input"] = Signal(_PREVIOUS, now[columns["previous"]])
    design.signals["reference_offset"] = Signal(
        "Added to the reference at every stage.", np.zeros(model.outputs)
    )
    if preview:
        design.signals["reference"] = Signal("For each of y_1..y_N.", now[columns["reference"]])
    if columns["disturbance"].size:
        design.signals["forecast"] = Signal(
            "The measured disturbances, from now on.", now[columns["disturbance"]]
        )
    if observer:
        _add_filter(design, observer)
    return design


def add_certified_controller(design: Design, coverage: Any) -> None:
    if coverage.controller._filter is not None:
        raise ValueError(
            "a certificate holds the filter's offsets fixed, so its C would not be offset-free. "
            "Export the controller itself, or certify one without offset_free"
        )
    model, regions = coverage.controller._model, coverage.domain.regions
    design.sizes = _sizes(model, 0, None)
    sources = {"state": "state", "previous_input": "s->previous_input", "reference": "s->reference"}
    design.gathered = [(sources[name], r.low.size) for name, r in regions.items() if r.low.size]
    previous, reference = np.clip(0.0, model.u_min[0], model.u_max[0]), regions["reference"]
    design.signals["previous_input"] = Signal(_PREVIOUS, previous)
    if reference.low.size:
        start = np.clip(0.0, reference.low, reference.high)
        design.signals["reference"] = Signal("The same for all stages.", start)


def _sizes(model: Any, disturbances: int, observer: Any) -> dict[str, int]:
    sizes = {"states": model.n, "inputs": model.m, "outputs": model.outputs}
    return sizes | {
        "horizon": model.horizon,
        "disturbances": disturbances,
        "filters": int(bool(observer)),
    }


def _limited(limits: list[Any], count: int) -> np.ndarray:
    """Under a feedback the inputs are the last rows, which is where the C's variables begin."""
    table = np.full((count, 4), -1)
    for row, limit in zip(table, limits, strict=False):
        if limit is not None:
            row[:] = _KINDS.index(limit.kind), limit.index, limit.stage, limit.sign * limit.soft
    return table.ravel()


def _add_filter(design: Design, observer: Any) -> None:
    sizes = design.sizes
    estimated = sizes["states"] + sizes["outputs"]
    ends = np.cumsum([estimated, sizes["inputs"], sizes["disturbances"], sizes["outputs"]])

    def matrix(affine: Callable[..., Array]) -> Array:
        """By rows, on (estimate, input, disturbances, outputs, 1)."""
        *columns, constant = (
            affine(*np.split(unit, ends[:-1])) for unit in np.eye(ends[-1] + 1, ends[-1])
        )
        return np.c_[np.transpose(columns - constant), constant].ravel()

    design.tables["FILTER"] = matrix(observer.following)
    design.tables["FILTER_AT_REST"] = matrix(lambda _, u, d, y: observer.first(y, u, d, None))
    design.signals["estimate"] = Signal(
        "The state and the offsets at the last step.", np.zeros(estimated)
    )
    design.signals["has_estimate"] = Signal(
        "While this is 0, a step takes the plant to be at rest.", 0
    )
    if sizes["disturbances"]:
        design.program.workspace["acted"] = sizes["disturbances"]
