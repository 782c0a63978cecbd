"""The table of a step's references and forecasts. A table is never changed in place."""

from typing import Any

import numpy as np

from ..._hot_loops.mpc.condensing import with_columns
from ..._problem.types import Array
from ..plant import checks
from .formulation import Formulation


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
            raise ValueError("forecast is given, but the controller was made without E")
        per = {"reference": formulation.model.tracked, "forecast": "disturbance"}
        rows = checks.series(value, len(table), size, name, per.get(name, "input"))
        changed = with_columns(table, part.start, size, rows)
    return changed


def is_given(input_reference: Any) -> bool:
    if isinstance(input_reference, str) and input_reference != "auto":
        raise ValueError(f'input_reference must be inputs or "auto", not {input_reference!r}')
    return not (input_reference is None or isinstance(input_reference, str))
