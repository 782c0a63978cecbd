"""The wrapping of a controller: its signals, filter, delay and fallback, and its limits' names."""

from typing import Any

import numpy as np

from .._mpc import MPC
from .._mpc.coverage import GROUPS, Coverage
from .._mpc.forms.family import family_of, held, staged
from .._mpc.forms.parametric import Parametric
from .._mpc.wiring import Wiring, unlimited_input
from .._schemes.embedded.checked import checked_program
from .._schemes.embedded.parametric import LeastDistance
from .._schemes.embedded.working_set import Limits
from .designs import Design, Signal

# In the order of the header's enumeration.
_KINDS = ("u", "du", "x", "y", "constraints")
_PREVIOUS = "A step stores its input here. Overwrite it if the plant got another."
# Where the C finds each group of parameters.
_SOURCES = {
    "state": "state",
    "previous_input": "s->previous_input",
    "reference": "s->reference",
    "forecast": "s->forecast",
    "offsets": "s->estimate + STATES",
    "pending": "state + STATES",
}


def of_controller(mpc: MPC, precision: str, limits: Limits, preview: bool) -> Design:
    """Under a feedback the QP is well conditioned. A singular cost takes proximal steps instead."""
    model = mpc._model
    for feedback in (True, False):
        parametric = mpc._parametric(feedback)
        columns, now = parametric.columns, parametric.parameters
        groups = {
            _SOURCES[name]: held(columns[GROUPS[name]])
            for name in ("state", "pending", "offsets", "previous_input")
        }
        groups["s->reference_offset"] = held(columns["reference"], replaces=False)
        groups[f"s->forecast + {model.least_delay}"] = staged(columns["disturbance"])
        if preview:
            groups["s->reference"] = staged(columns["reference"])
        groups = {source: group for source, group in groups.items() if group.places.size}
        family = family_of(parametric, list(groups.values()), feedback)
        first = np.concatenate([now[g.places[0]] * g.replaces for g in groups.values()])
        if not feedback:
            program = checked_program(family.at(first), precision, limits)
        elif family.is_definite:
            pulling = columns["reference"].size if preview else 0
            program = LeastDistance(family).program(precision, limits, pulling)
            break

    design = Design(program, family)
    design.gathered = [(name, group.places.shape[1]) for name, group in groups.items()]
    design.first_parameters = first
    design.tables["LIMITED"] = _limited(parametric.limits, program.fields["g"].size + family.qp.n)
    is_ended = model.limits_last_state
    design.tables |= {
        "TERMINAL": is_ended,
        "TERMINAL_LOW": model.terminal_min[0, : model.n if is_ended else 0],
    }
    design.tables["TERMINAL_HIGH"] = model.terminal_max[0, : model.n if is_ended else 0]
    design.signals["previous_input"] = Signal(_PREVIOUS, now[columns["previous"]])
    design.signals["reference_offset"] = Signal(
        "Added to the reference at every stage.", np.zeros(model.outputs)
    )
    if preview:
        design.signals["reference"] = Signal("For each of y_1..y_N.", now[columns["reference"]])
    if model.disturbances:
        design.signals["forecast"] = Signal(
            "The measured disturbances, from now on.", mpc._forecasts()
        )
    _wire(design, Wiring(mpc, len(mpc._forecasts())), parametric)
    design.stepped = _stepped(parametric, list(groups.values()), mpc)
    return design


def _stepped(parametric: Parametric, groups: list[Any], mpc: MPC) -> tuple[Any, Any]:
    """The parameters after a step of the model, from (parameters, 1) and from the input."""
    formulation, columns = mpc._solving.formulation, parametric.columns
    model, places = formulation.model, np.concatenate([group.places[0] for group in groups])
    states = columns["state"].size + columns["pending"].size
    moves, inputs = np.eye(places.size, places.size + 1), np.zeros((places.size, model.m))
    moves[:states, :states], inputs[:states] = model.A[0, :states, :states], model.B[0, :states]
    moves[:states, -1] = (model.c[0] + model.E[0] @ mpc._forecasts()[-model.horizon])[:states]
    previous = np.isin(places, columns["previous"])
    moves[previous], inputs[previous] = 0.0, np.eye(model.m)
    return moves, inputs


def add_certified_controller(design: Design, coverage: Coverage) -> None:
    mpc, regions = coverage.controller, coverage.domain.regions
    if mpc._filter is not None and not coverage.has_range("offsets"):
        raise ValueError(
            "this certificate holds the filter's offsets fixed, so its C would not be offset-free. "
            "Certify with closed_loop=True, or export the controller itself"
        )
    model, parametric = mpc._model, mpc._parametric(bool(design.family.lifted))
    design.gathered = [(_SOURCES[name], r.low.size) for name, r in regions.items() if r.low.size]
    previous = np.clip(0.0, model.u_min[0], model.u_max[0])
    if design.previous_inputs is not None or coverage.has_range("previous_input"):
        region = design.previous_inputs or regions["previous_input"]
        previous = np.clip(previous, region.low, region.high)
    design.signals["previous_input"] = Signal(_PREVIOUS, previous)
    for name in filter(coverage.has_range, ("reference", "forecast")):
        present = parametric.parameters[parametric.columns[GROUPS[name]][0]]
        start = np.clip(present, regions[name].low, regions[name].high)
        design.signals[name] = Signal("The same for all stages.", start)
    _wire(design, coverage.wiring(), parametric)


def _limited(limits: list[Any], count: int) -> np.ndarray:
    """Under a feedback the inputs are the last rows, which is where the C's variables begin."""
    table = np.full((count, 4), -1)
    for row, limit in zip(table, limits, strict=False):
        if limit is not None and limit.kind in _KINDS:
            bounds = limit.sign if limit.soft else 0
            row[:] = _KINDS.index(limit.kind), limit.index, limit.stage, bounds
    return table.ravel()


def _wire(design: Design, wiring: Wiring, parametric: Parametric) -> None:
    plant, workspace = wiring.plant, design.program.workspace
    design.sizes = {
        "states": plant.n,
        "inputs": plant.m,
        "outputs": plant.outputs,
        "horizon": plant.horizon,
        "delay": plant.least_delay,
        "disturbances": wiring.present,
        "filters": int(wiring.filter is not None),
        "falls_back": int(wiring.falls_back),
    }
    design.tables |= {name: table.ravel() for name, table in wiring.tables().items()}
    design.tables["HISTORY"] = wiring.history if plant.longest_delay else 0
    if plant.longest_delay:
        design.tables |= {"TOLD": wiring.told, "PENDING": parametric.columns["pending"].size}
        workspace["history"] = wiring.history
        design.counters.append("has_history")
    if wiring.filter:
        comment = "The state and the offsets at the last step."
        design.signals["estimate"] = Signal(comment, np.zeros(wiring.estimated))
        comment = "While this is 0, a step takes the plant to be at rest."
        design.signals["has_estimate"] = Signal(comment, 0)
        if plant.longest_delay:
            design.tables["ACTED"] = wiring.acted(np.arange(wiring.history))
        if wiring.present:
            workspace["acted"] = wiring.present
    if wiring.falls_back:
        _add_fallback(design, plant, parametric)


def _add_fallback(design: Design, plant: Any, parametric: Parametric) -> None:
    rows, has_feedback = np.full(plant.m, -1), design.family.is_definite
    for row, limit in enumerate(parametric.limits):
        if limit is not None and (limit.kind, limit.stage) == ("du", 0):
            rows[limit.index] = row
    feedback = unlimited_input(design.family, plant.m) if has_feedback else np.empty(0)
    design.tables |= {"HAS_FEEDBACK": has_feedback, "FEEDBACK": feedback.ravel(), "RATE_ROW": rows}
    design.tables["MOVE_OF"] = np.searchsorted(plant.moves, np.arange(plant.horizon), "right") - 1
    design.program.workspace["plan"] = plant.moves.size * plant.m
    design.counters.append("planned")
    design.signals["fell_back"] = Signal(
        "Where the last step's input came from: see the enumeration.", 0
    )
