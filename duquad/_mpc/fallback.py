"""The input of a step that has no solution. _export/controller.c.in follows the same rules."""

from typing import Any

import numpy as np

from .._pickles import pickled
from .._problem.qp import QP
from .._problem.types import Array
from .._solver.methods import make_solver
from .plant import checks
from .stages.formulation import Formulation
from .stages.stagewise import Stagewise


def has_gaps(value: Any) -> bool:
    """Whether these are numbers, of which some are NaN or infinite."""
    try:
        return value is not None and not np.isfinite(np.asarray(value, float)).all()
    except (TypeError, ValueError):
        return False


def filled(value: Any, known: Array, name: str, per: str) -> Array:
    """Rows like `known`, which gives the entries that `value` lacks."""
    is_given = np.isfinite(np.asarray(value, float))
    rows, given = (
        checks.series(each, len(known), known.shape[1], name, per)
        for each in (np.where(is_given, np.asarray(value, float), 0.0), 1.0 * is_given)
    )
    return np.where(given, rows, known)


@pickled()
class Fallback:
    """From a reset on."""

    def __init__(self) -> None:
        # What is left of the last plan's inputs.
        self.plan: Array = np.empty(0)
        self._unlimited: Stagewise | None = None

    def input(
        self,
        formulation: Formulation,
        state: Array | None,
        previous: Array,
        signals: Array,
        is_infeasible: bool,
    ) -> tuple[Array, str]:
        """With its source. An infeasible state shows that the plant has left the last plan."""
        if len(self.plan) and not is_infeasible:
            found, source, self.plan = self.plan[0], "plan", self.plan[1:]
        else:
            self.plan = self.plan[:0]
            fed_back = (
                None if state is None else self._feedback(formulation, state, previous, signals)
            )
            found, source = (previous, "held") if fed_back is None else (fed_back, "feedback")
        model, (low, high) = formulation.model, formulation.limits
        found = np.clip(found, previous + model.du_min[0], previous + model.du_max[0])
        return np.clip(found, low[0, : model.m], high[0, : model.m]), source

    def _feedback(
        self, formulation: Formulation, state: Array, previous: Array, signals: Array
    ) -> Array | None:
        """The first input without any limits, unless the cost is flat."""
        unlimited = formulation.without_limits()
        if self._unlimited is None:
            self._unlimited = Stagewise(
                unlimited, make_solver(QP(np.eye(1), None), "auto")._options
            )
        found = self._unlimited.solve(unlimited, state, previous, signals)
        return None if self._unlimited.is_flat else found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_unlimited": None}
