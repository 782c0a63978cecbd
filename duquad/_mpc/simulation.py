"""A closed loop, and what it leaves behind: its trajectory, or the error that ended it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._extras import import_extra
from .._pickles import pickled
from .._problem import options as _options
from .._problem.limits import require_memory
from .._problem.result import Result, Status
from .._problem.types import Array
from .plant import checks
from .plant.model import Model
from .stages.conflict import Conflict


@pickled()
@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """`inputs[k]` takes `states[k]` to `states[k + 1]`, and `results[k]` is the solve behind it."""

    states: Array
    inputs: Array
    results: list[Result]
    dt: float | None
    _model: Model

    @property
    def time(self) -> Array:
        """The time of each state, in steps if the controller has no `dt`."""
        return np.arange(len(self.states), dtype=np.float64) * (self.dt or 1.0)

    @property
    def outputs(self) -> Array:
        """Cx for each state."""
        return self.states @ self._model.output_matrix[0].T

    def plot(self, axes: Any = None) -> Any:
        """Draw each output (without C, each state) and each input on axes of its own, with the
        first stage's limits dotted. Returns the axes."""
        model = self._model
        n, m = model.outputs, model.m
        if axes is None:
            _, axes = import_extra("matplotlib.pyplot", "plot").subplots(
                n + m, sharex=True, figsize=(7, 0.6 + 1.2 * (n + m)), layout="constrained"
            )
        axes = np.ravel(axes)
        if axes.size != n + m:
            raise ValueError(f"there are {axes.size} axes; {n + m} are needed, one per curve")
        held = np.vstack([self.inputs, self.inputs[-1:]])
        band = (model.x_min, model.x_max) if model.C is None else (model.y_min, model.y_max)
        kinds = (
            (model.tracked, self.outputs, band, "default", axes[:n]),
            ("input", held, model.inputs, "steps-post", axes[n:]),
        )
        for name, values, (low, high), style, group in kinds:
            for i, ax in enumerate(group):
                ax.plot(self.time[: len(values)], values[:, i], drawstyle=style)
                # A limit far from the curve would flatten it.
                bottom, top = ax.get_ylim()
                for limit in (low[0, i], high[0, i]):
                    if 2 * bottom - top <= limit <= 2 * top - bottom:
                        ax.axhline(limit, color="black", linestyle=":", linewidth=1)
                ax.set_ylabel(f"{name} {i}")
                ax.grid(alpha=0.3)
        axes[-1].set_xlabel("time" if self.dt else "step")
        return axes

    def __repr__(self) -> str:
        return f"Trajectory(steps={len(self.inputs)}, last state={self.states[-1]})"


@pickled()
class MPCError(RuntimeError):
    """A step has no input to give.

    Attributes:
        result: The `Result` of its solve.
        trajectory: From `simulate`, the loop up to that step. Default None.
    """

    _conflict: Conflict | None = None
    _is_unstable = False

    def __init__(self, result: Result, trajectory: Trajectory | None = None) -> None:
        super().__init__(result, trajectory)
        self.result, self.trajectory = result, trajectory

    def __str__(self) -> str:
        step = "the step" if self.trajectory is None else f"step {len(self.trajectory.inputs)}"
        if self.result.status is Status.unbounded:
            return f"{step} is unbounded: give the inputs that have a price a limit or a weight"
        if self.result.status is Status.infeasible:
            cause = "no inputs keep the limits" if self._conflict is None else self._conflict.text
            return f"{step} is infeasible: {cause}"
        if self.result.status is Status.numerical_error and self._is_unstable:
            return (
                f"{step} ended with the status numerical_error. The plant is unstable, and where "
                "its inputs cannot bring it back, the planned states outgrow the digits of a "
                "float. Widen the limits on the inputs, or shorten the horizon"
            )
        return f"{step} ended with the status {self.result.status}. {self.result.message}"


class Scenario(NamedTuple):
    """The arguments of `MPC.simulate` with these names."""

    disturbance: Any
    reference: Any
    forecast: Any
    preview: bool
    plant: Any


def close_loop(
    controller: Any, state: Any, steps: int, scenario: Scenario, previous_input: Any
) -> Trajectory:
    model, steps, plant = controller._model, _options.count(steps, "steps"), scenario.plant
    _options.choice(scenario.preview, "preview", (True, False))
    require_memory(8 * steps * (model.n + model.m * model.horizon), f"a loop of {steps:,} steps")
    states, inputs = np.empty((steps + 1, model.n)), np.empty((steps, model.m))
    states[0] = controller._checked_state(state)
    pushes = 0.0 if scenario.disturbance is None else scenario.disturbance
    pushes = checks.series(pushes, steps, model.n, "disturbance", "state", "step")
    ahead = model.horizon if scenario.preview else 0
    targets = _told(scenario.reference, steps, ahead, model.outputs, "reference", model.tracked)
    if scenario.forecast is not None and not model.disturbances:
        raise ValueError("forecast is given, but the controller was made without E")
    forecasts = _told(
        scenario.forecast, steps, ahead, model.disturbances, "forecast", "column of E"
    )
    if plant is not None and not callable(plant):
        raise TypeError(f"plant must be a function of the state and the input, not {plant!r}")
    controller.reset(previous_input)
    results: list[Result] = []
    columns = controller._solving.formulation.signals.forecast
    try:
        for k in range(steps):
            seen = states[k] if controller._filter is None else model.C[0] @ states[k]
            inputs[k] = controller.step(seen, targets[k], forecast=forecasts[k])
            results.append(controller.result)
            if plant is None:
                following = model.A[0] @ states[k] + model.B[0] @ inputs[k] + model.c[0]
                following += model.E[0] @ controller._signals[0, columns]
            else:
                moved = plant(states[k].copy(), inputs[k].copy())
                following = controller._checked_state(moved, "plant(state, input)")
            states[k + 1] = following + pushes[k]
    except MPCError as error:
        error.trajectory = Trajectory(states[: k + 1], inputs[:k], results, controller.dt, model)
        error.args = error.result, error.trajectory
        raise
    return Trajectory(states, inputs, results, controller.dt, model)


def _told(value: Any, steps: int, ahead: int, size: int, name: str, per: str) -> Any:
    """What each step is told: nothing, its own row, or the `ahead` rows from there on."""
    if value is None:
        return [None] * steps
    array = checks.finite(value, name)
    has_rows = array.ndim == 2 or (array.ndim == 1 and size == 1)
    length = max(steps, len(array)) if ahead and has_rows and array.size > size else steps
    rows = checks.series(array, length, size, name, per, "step")
    if not ahead:
        return rows
    rows = np.r_[rows, rows[-1:].repeat(ahead, axis=0)]
    return [rows[k : k + ahead] for k in range(steps)]
