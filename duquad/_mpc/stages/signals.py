"""The table of a step's references and forecasts. A table is never changed in place."""

from typing import Any

import numpy as np

from ..._hot_loops.mpc.condensing import with_columns
from ..._problem.types import Array
from ..plant import checks
from .formulation import Formulation

_WITHOUT_E = "forecast is given, but the controller was made without E"


def blank(formulation: Formulation) -> Array:
    table = np.zeros((formulation.model.horizon, formulation.signals.width))
    table[:, -1] = 1.0
    return table


def told(formulation: Formulation, table: Array, name: str, value: Any) -> Array:
    """The table with new values for the signal of that name."""
    part = getattr(formulation.signals, name)
    size = part.stop - part.start
    changed = with_columns(table, part.start, size, value)
    if changed is None:
        if not size:
            raise ValueError(_WITHOUT_E)
        per = {"reference": formulation.model.tracked, "forecast": "disturbance"}
        rows = checks.series(value, len(table), size, name, per.get(name, "input"))
        changed = with_columns(table, part.start, size, rows)
    return changed


def told_forecast(formulation: Formulation, table: Array, value: Any) -> tuple[Array, Array]:
    """With a delay: the rows for the steps before the first stage, and the new table."""
    plant = formulation.plant
    if not plant.disturbances:
        raise ValueError(_WITHOUT_E)
    steps, size = plant.least_delay + plant.horizon, plant.disturbances
    rows = checks.series(value, steps, size, "forecast", "disturbance", "step of delay and stage")
    return rows[: plant.least_delay], told(
        formulation, table, "forecast", rows[plant.least_delay :]
    )


def is_given(input_reference: Any) -> bool:
    if isinstance(input_reference, str) and input_reference != "auto":
        raise ValueError(f'input_reference must be inputs or "auto", not {input_reference!r}')
    return not (input_reference is None or isinstance(input_reference, str))
