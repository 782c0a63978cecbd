"""What a closed loop leaves behind: its trajectory, or the error that ended it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._extras import import_extra
from .._problem.result import Result, Status
from .._problem.types import Array
from ._model import Model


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

    def plot(self, axes: Any = None) -> Any:
        """Draw each state and each input on axes of its own, limits dotted. Returns the axes."""
        n, m = self._model.B.shape
        if axes is None:
            _, axes = import_extra("matplotlib.pyplot", "plot").subplots(
                n + m, sharex=True, figsize=(7, 0.6 + 1.2 * (n + m)), layout="constrained"
            )
        axes = np.ravel(axes)
        if axes.size != n + m:
            raise ValueError(f"there are {axes.size} axes; {n + m} are needed, one per curve")
        held = np.vstack([self.inputs, self.inputs[-1:]])
        kinds = (
            ("state", self.states, self._model.states, "default", axes[:n]),
            ("input", held, self._model.inputs, "steps-post", axes[n:]),
        )
        for name, values, limits, style, group in kinds:
            for i, ax in enumerate(group):
                ax.plot(self.time[: len(values)], values[:, i], drawstyle=style)
                # A limit far from the curve would flatten it.
                bottom, top = ax.get_ylim()
                for limit in (limits.low[i], limits.high[i]):
                    if 2 * bottom - top <= limit <= 2 * top - bottom:
                        ax.axhline(limit, color="black", linestyle=":", linewidth=1)
                ax.set_ylabel(f"{name} {i}")
                ax.grid(alpha=0.3)
        axes[-1].set_xlabel("time" if self.dt else "step")
        return axes

    def __repr__(self) -> str:
        return f"Trajectory(steps={len(self.inputs)}, last state={self.states[-1]})"


class MPCError(RuntimeError):
    """A step has no input to give.

    Attributes:
        result: The `Result` of its solve.
        trajectory: From `simulate`, the loop up to that step. Default None.
    """

    def __init__(self, result: Result, trajectory: Trajectory | None = None) -> None:
        super().__init__(result, trajectory)
        self.result, self.trajectory = result, trajectory

    def __str__(self) -> str:
        step = "the step" if self.trajectory is None else f"step {len(self.trajectory.inputs)}"
        if self.result.status is Status.infeasible:
            return (
                f"{step} is infeasible: from this state no inputs keep all the limits over the "
                "horizon. Widen a limit, or let the state limits give way with soft="
            )
        return f"{step} ended with the status {self.result.status}. {self.result.message}"
