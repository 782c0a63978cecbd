"""A controller as one dense parametric QP, for exported code and certificates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._problem.matrices import dense
from ..._problem.types import Array
from ..stages.formulation import Aim, Formulation
from ..stages.layout import Limit, layout, named_limits
from . import written

_SIGNALS = "reference", "input_reference", "disturbance", "offset"


@dataclass(frozen=True, eq=False)
class Parametric(written.Written):
    # u_0..u_(N-1) = inputs @ (variables, parameters)
    inputs: Array
    # At a zero state, with the present signals; and the indices of each kind among them.
    parameters: Array
    columns: dict[str, Any]
    # For each row, then each variable.
    limits: list[Limit | None]
    slacks: slice
    # The first stage of each block.
    moves: np.ndarray


def dense_form(formulation: Formulation, signals: Array, feedback: bool) -> Parametric:
    """In the form "feedback", or else "condensed"."""
    model, form = formulation.model, "feedback" if feedback else "condensed"
    N, n, m = model.horizon, model.n, model.m
    if not feedback:
        condition = written.condensed_condition(formulation)
        if condition > written.CONDENSED_CONDITION:
            raise ValueError(
                f"the condensed QP is too ill-conditioned (about {condition:.0e}), as the plant "
                "is unstable or the horizon long; shorten the horizon"
            )
    found, stages = written.written(formulation, form), written.parameter_columns(formulation)
    vectors, parts = found.vectors, formulation.signals
    # What was fed through before the first stage does not matter.
    plant, queued = formulation.plant, n - formulation.plant.fed_through.size
    columns: dict[str, Any] = {"state": np.arange(plant.n), "pending": np.arange(plant.n, queued)}
    columns |= {"previous": np.arange(n, n + m), "one": n + m}
    for name, part in zip(_SIGNALS, parts[:-1], strict=True):
        columns[name] = stages[:, n:][:, part]
    if not formulation.takes_reference:
        # A reference that comes later brings the input that holds it.
        aimed = formulation.changed(
            formulation.plant, Aim(True, formulation.aim.has_input_reference), set()
        )
        vectors, reference = vectors.copy(), columns["reference"]
        vectors[:, reference] = written.written(aimed, form).vectors[:, reference]
    inputs = ((n + m) * np.arange(1, N + 1)[:, None] + np.arange(m)).ravel()
    previous = np.clip(0.0, model.u_min[0], model.u_max[0])
    return Parametric(
        found.qp,
        vectors,
        found.lift,
        found.base,
        np.c_[found.lift[inputs], dense(found.base[inputs])],
        written.parameters_of(np.zeros(n), previous, signals),
        columns,
        named_limits(formulation, form),
        slice(layout(formulation).moves.size, found.qp.n),
        model.moves,
    )
