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
from .plant.staged import acting_inputs
from .stages.conflict import Conflict


@pickled(2)
@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """`inputs[k]` is given at `states[k]`, `results[k]` is the solve behind it, and `fell_back[k]`
    the controller's `fell_back` then."""

    states: Array
    inputs: Array
    results: list[Result]
    dt: float | None
    _model: Model
    fell_back: list[str | None]
    # The input that acts from each state on, after any delay. At the last it is held.
    _acting: Array

    @staticmethod
    def _upgraded(state: dict[str, Any], _version: int) -> dict[str, Any]:
        acting = np.zeros((len(state["states"]), state["inputs"].shape[1]))
        return state | {"fell_back": [None] * len(state["inputs"]), "_acting": acting}

    @property
    def time(self) -> Array:
        """The time of each state, in steps if the controller has no `dt`."""
        return np.arange(len(self.states), dtype=np.float64) * (self.dt or 1.0)

    @property
    def outputs(self) -> Array:
        """Cx + Du for each state."""
        C, D = self._model.output_matrix, self._model.D
        return self.states @ C[0].T + (0.0 if D is None else self._acting @ D[0].T)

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
    """A step has no input to give, or `certify` has found a closed loop that fails. Then `scenario`
    has the keywords with which `simulate` runs that loop again.

    Attributes:
        result: The `Result` of its solve.
        trajectory: From `simulate`, the loop up to that step. Default None.
    """

    _conflict: Conflict | None = None
    _is_unstable = False
    # What `certify` says of a loop that fails.
    _preface = ""
    scenario: dict[str, Any] | None = None

    def __init__(self, result: Result, trajectory: Trajectory | None = None) -> None:
        super().__init__(result, trajectory)
        self.result, self.trajectory = result, trajectory

    def __str__(self) -> str:
        return self._preface if self.result.success else self._preface + self._cause()

    def _cause(self) -> str:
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
    states = np.empty((steps + 1, model.n))
    states[0] = controller._checked_state(state)
    pushes = 0.0 if scenario.disturbance is None else scenario.disturbance
    pushes = checks.series(pushes, steps, model.n, "disturbance", "state", "step")
    ahead = model.least_delay + model.horizon if scenario.preview else 0
    targets = _told(scenario.reference, steps, ahead, model.outputs, "reference", model.tracked)
    if ahead and scenario.reference is not None:
        targets = [rows[model.least_delay :] for rows in targets]
    if scenario.forecast is not None and not model.disturbances:
        raise ValueError("forecast is given, but the controller was made without E")
    forecasts = _told(
        scenario.forecast, steps, ahead, model.disturbances, "forecast", "column of E"
    )
    if plant is not None and not callable(plant):
        raise TypeError(f"plant must be a function of the state and the input, not {plant!r}")
    controller.reset(previous_input)
    # The inputs, after those that fill the delay.
    filled = model.longest_delay + 1
    history = np.tile(controller._previous, (filled + steps, 1))
    acting = np.empty((steps + 1, model.m))
    results: list[Result] = []
    fell_back: list[str | None] = []

    def so_far() -> Trajectory:
        k = len(results)
        acting[k] = acting_inputs(model, history[: filled + k])
        inputs = history[filled : filled + k]
        return Trajectory(
            states[: k + 1], inputs, results, controller.dt, model, fell_back, acting[: k + 1]
        )

    try:
        for k in range(steps):
            seen = states[k]
            if controller._filter is not None:
                seen = model.C[0] @ seen
                if model.D is not None:
                    seen += model.D[0] @ acting_inputs(model, history[: filled + k])
            history[filled + k] = controller.step(seen, targets[k], forecast=forecasts[k])
            acting[k] = acting_inputs(model, history[: filled + k + 1])
            results.append(controller.result)
            fell_back.append(controller.fell_back)
            if plant is None:
                following = model.A[0] @ states[k] + model.B[0] @ acting[k] + model.c[0]
                following += model.E[0] @ controller._forecasts()[0]
            else:
                moved = plant(states[k].copy(), acting[k].copy())
                following = controller._checked_state(moved, "plant(state, input)")
            states[k + 1] = following + pushes[k]
    except MPCError as error:
        error.trajectory = so_far()
        error.args = error.result, error.trajectory
        raise
    return so_far()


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
