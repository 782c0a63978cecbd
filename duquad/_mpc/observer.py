"""From a measurement to the state at which the stages begin: through the filter of a controller
that is told only its outputs, and through the delay of its inputs."""

from typing import Any, NamedTuple

import numpy as np

from .._hot_loops.mpc.condensing import with_columns
from .._pickles import pickled
from .._problem.types import Array
from .forms.written import overflow
from .plant.staged import acting_inputs, first_stage
from .stages.filter import Filter
from .stages.formulation import Formulation


@pickled()
class Estimate(NamedTuple):
    """What the filter makes of the measurements: the model's state, and an offset per output."""

    state: Array
    offsets: Array


@pickled(2)
class Observer:
    """From a reset on. `start` is the state then, if it is known."""

    def __init__(self, start: Array | None) -> None:
        self._start = start
        # The last step's estimate, with the filter and the disturbance that have acted since.
        self._last: tuple[Array, Filter, Array] | None = None
        # The inputs up to the previous one: one more than the longest delay.
        self._history: Array | None = None

    @staticmethod
    def _upgraded(state: dict[str, Any], _version: int) -> dict[str, Any]:
        return state | {"_history": None}

    @property
    def estimate(self) -> Estimate | None:
        if self._last is None:
            return None
        estimate, used, _ = self._last
        return Estimate(*np.split(estimate.copy(), [-len(used.C)]))

    def observe(
        self,
        formulation: Formulation,
        measured: Array | None,
        previous: Array,
        signals: Array,
        early: Array,
    ) -> tuple[Array | None, Array]:
        """The stages' first state, and the signals with the estimated offsets. Time goes on though
        the sample is missing. `early` has the forecasts for the least delay."""
        plant, present = formulation.plant, formulation.filter
        history, acted, state = previous[None], previous, measured
        if plant.longest_delay:
            if self._history is None:
                self._history = history.repeat(plant.longest_delay + 1, axis=0)
            self._history = history = np.concatenate((self._history[1:], history))
            acted = acting_inputs(plant, history)
        if present is not None:
            if plant.D is not None and measured is not None:
                measured = measured - plant.D[0] @ acted
            forecast = early[0] if len(early) else signals[0, formulation.signals.forecast]
            estimate = self._estimated(present, measured, acted, forecast)
            if estimate is None:
                return None, signals
            state, offsets = estimate[: plant.n], estimate[plant.n :]
            signals = with_columns(
                signals, formulation.signals.offsets.start, offsets.size, offsets
            )
            if signals is None:
                raise overflow()
            self._last = estimate, present, forecast
        if state is not None and (plant.longest_delay or plant.hidden):
            push = 0.0 if present is None else present.on_state @ offsets
            state = first_stage(plant, state, history, early, push)
        return state, signals

    def _estimated(
        self, present: Filter, output: Array | None, acted: Array, forecast: Array
    ) -> Array | None:
        if self._last is None:
            if output is not None:
                return present.first(output, acted, forecast, self._start)
            return None if self._start is None else np.append(self._start, np.zeros(len(present.C)))
        estimate, used, pushed = self._last
        if used is present and output is not None:
            return used.following(estimate, acted, pushed, output)
        prior = used.predicted(estimate, acted, pushed)
        return prior if output is None else present.corrected(prior, output)
