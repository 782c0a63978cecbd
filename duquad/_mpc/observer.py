"""The estimate of a controller that is told its outputs and not its state."""

from typing import NamedTuple

import numpy as np

from .._hot_loops.mpc.condensing import with_columns
from .._pickles import pickled
from .._problem.types import Array
from .forms.written import overflow
from .stages.filter import Filter
from .stages.formulation import Formulation


@pickled()
class Estimate(NamedTuple):
    """What the filter makes of the measurements: the model's state, and an offset per output."""

    state: Array
    offsets: Array


@pickled()
class Observer:
    """From a reset on. `start` is the state then, if it is known."""

    def __init__(self, start: Array | None) -> None:
        self._start = start
        # The last step's estimate, with the filter and the disturbance that have acted since.
        self._last: tuple[Array, Filter, Array] | None = None

    @property
    def estimate(self) -> Estimate | None:
        if self._last is None:
            return None
        estimate, used, _ = self._last
        return Estimate(*np.split(estimate.copy(), [-len(used.C)]))

    def observe(
        self, formulation: Formulation, output: Array, previous: Array, signals: Array
    ) -> tuple[Array, Array]:
        """The estimated state, and the signals with the estimated offsets."""
        present, columns, n = formulation.filter, formulation.signals, formulation.model.n
        assert present is not None
        forecast = signals[0, columns.forecast]
        if self._last is None:
            estimate = present.first(output, previous, forecast, self._start)
        else:
            estimate, used, acted = self._last
            if used is present:
                estimate = used.following(estimate, previous, acted, output)
            else:
                estimate = present.corrected(used.predicted(estimate, previous, acted), output)
        signals = with_columns(signals, columns.offsets.start, output.size, estimate[n:])
        if signals is None:
            raise overflow()
        self._last = estimate, present, forecast
        return estimate[:n], signals
