"""A steady-state Kalman filter for the state and for offsets that explain the model's error.

The offsets are integrating disturbances, one for each output, as in Muske and Badgwell,
"Disturbance modeling for offset-free linear model predictive control".
"""

import copy
from typing import Any

import numpy as np

from ..._linalg.scaling import ones_for_zeros
from ..._pickles import pickled
from ..._problem.types import Array
from ..plant import checks
from ..plant.model import Model
from .riccati import stabilising_solution

# The model's states are trusted, and an offset may drift in a step as far as a measurement errs.
_NOISE = (1e-6, 1.0, 1.0)
# A plant with a pole this near the unit circle needs an offset that acts on its state.
_MARGINAL = 1e-6


@pickled()
class Filter:
    """Its matrices act on the estimate, which is the state followed by the offsets."""

    def __init__(self, model: Model, noise: Any) -> None:
        if model.C is None:
            raise ValueError("offset_free needs C; give np.eye(n) if every state is measured")
        if any(each is not None and len(each) > 1 for each in (model.A, model.B, model.C, model.D)):
            raise ValueError("offset_free needs one A, B, C and D for all stages, not a stack")
        (A,), (B,), (C,), n, p = model.A, model.B, model.C, model.n, model.outputs
        self.noise = _covariances(_NOISE if noise is None else noise, n, p)
        self.on_state, self.on_output = _offsets(A, B, C)
        self.A = np.block([[A, self.on_state], [np.zeros((p, n)), np.eye(p)]])
        self.C = np.c_[C, self.on_output]
        process = np.zeros((n + p, n + p))
        process[:n, :n], process[n:, n:], measurement = self.noise
        covariance = stabilising_solution(self.A.T, self.C.T, process, measurement)
        if covariance is None:
            raise ValueError(
                "no filter is stable: an unstable mode does not show in the outputs, or noise "
                "leaves out a mode on the unit circle"
            )
        innovation = self.C @ covariance @ self.C.T + measurement
        self.gain = np.linalg.solve(innovation, self.C @ covariance).T
        # From (Bu + Ed + c, y) to the estimate of a plant at rest.
        self.start = np.linalg.inv(np.r_[np.c_[np.eye(n) - A, -self.on_state], self.C])
        self._take_pushes(model)

    def pushed(self, model: Model) -> "Filter":
        """For a model that differs only in E and c, which leave the gain as it is."""
        new = copy.copy(self)
        new._take_pushes(model)
        return new

    def _take_pushes(self, model: Model) -> None:
        padded = np.eye(len(self.A), model.n)
        self.B, self.E, self.c = padded @ model.B[0], padded @ model.E[0], padded @ model.c[0]
        self._moved = moved = np.concatenate((self.A, self.B, self.E, self.c[:, None]), axis=1)
        self._advance = np.concatenate((moved - self.gain @ (self.C @ moved), self.gain), axis=1)

    def first(self, output: Array, previous: Array, forecast: Array, state: Array | None) -> Array:
        """The estimate from the first measurement, and the state if that is known."""
        if state is not None:
            return self.corrected(np.r_[state, np.zeros(output.size)], output)
        push = self.B @ previous + self.E @ forecast + self.c
        return self.start @ np.r_[push[: -output.size], output]

    def predicted(self, estimate: Array, previous: Array, forecast: Array) -> Array:
        """The estimate a step later. `previous` and `forecast` acted in between."""
        return self._moved.dot(np.concatenate((estimate, previous, forecast, _ONE)))

    def corrected(self, prior: Array, output: Array) -> Array:
        return prior + self.gain @ (output - self.C @ prior)

    def following(self, estimate: Array, previous: Array, forecast: Array, output: Array) -> Array:
        """`predicted` and `corrected` in one product."""
        return self._advance.dot(np.concatenate((estimate, previous, forecast, _ONE, output)))


_ONE = np.ones(1)


def _covariances(noise: Any, n: int, p: int) -> tuple[Array, Array, Array]:
    if not isinstance(noise, tuple | list) or len(noise) != 3:
        raise TypeError("noise must be three covariances: (states, offsets, measurements)")
    return (
        checks.weight(noise[0], 1, n, "noise[0]", "state")[0],
        checks.weight(noise[1], 1, p, "noise[1]", "output")[0],
        checks.weight(noise[2], 1, p, "noise[2]", "output")[0],
    )


def _offsets(A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """How the offsets enter the state and the output.

    A stable plant has them on its outputs. Otherwise they go on the inputs first: on an output
    they could not be told from an integrator's state, and would be slow to tell from a slow one.
    """
    n, p = len(A), len(C)
    on_outputs = np.eye(n + p, p, -n)
    if np.abs(np.linalg.eigvals(A)).max() < 1.0 - _MARGINAL:
        return on_outputs[:n], on_outputs[n:]
    # Ranks are judged with the units of the states and outputs taken out.
    sizes = np.r_[np.abs(A) + np.eye(n), np.abs(C)]
    rows = ones_for_zeros(sizes.max(axis=1))[:, None]
    columns = np.r_[A - np.eye(n), C] / rows / (sizes / rows).max(axis=0)
    if np.linalg.matrix_rank(columns) < n:
        raise ValueError("offset_free needs every integrator of A to show in the outputs")
    candidates, chosen = np.c_[np.eye(n + p, n) @ B, on_outputs, np.eye(n + p, n)], []
    for i, candidate in enumerate((candidates / rows).T):
        wider = np.c_[columns, candidate / (np.abs(candidate).max() or 1.0)]
        if np.linalg.matrix_rank(wider) == wider.shape[1]:
            columns = wider
            chosen.append(i)
    return candidates[:n, chosen], candidates[n:, chosen]
