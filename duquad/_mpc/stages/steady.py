"""The state and the input that hold the plant at its reference, or come nearest to it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._pickles import pickled
from ..._problem.types import Array
from ..plant.model import Model

# Singular values below this part of their matrix's size are rounding.
_RANK = 1e-12
# A mode that takes more steps to settle than this, and than the horizon, is not waited for.
_SETTLING_STEPS = 100


@pickled()
class Steady(NamedTuple):
    """Stacks of maps from a stage's parameters."""

    state: Array
    input: Array


def steady(model: Model, aim: Array, drift: Array) -> Steady:
    """`aim` and `drift` map the parameters, which start with the present state, to what Cx
    should be and to what is added to the next state.

    The weights fix a part of the state. The rest, and the input, are found by least squares.
    """
    n, A, B = model.n, model.A, model.B
    weighted = _weighted(model)
    if model.C is None:
        state, free = weighted @ aim, np.eye(n) - weighted
    else:
        seen = weighted @ model.C
        inverse = _inverse(seen, model.C)
        state, free = inverse @ weighted @ aim, np.eye(n) - inverse @ seen
    leak = np.eye(n) - A
    needed = leak @ state - drift
    if np.abs(free).max() < _RANK:
        return Steady(state, _inverse(B, B) @ needed)
    free_leak = leak @ free
    settling = _inverse(free_leak, 1.0 + np.abs(A))
    # An unweighted integrator need not stand still.
    excused = np.concatenate([free_leak, free - settling @ free_leak], axis=2)
    rest = np.eye(n) - excused @ _inverse(excused, 1.0 + np.abs(A))
    holding = _inverse(rest @ B, B) @ rest
    # How far the free states go, in the end, for a constant push.
    response = settling @ (np.eye(n) - B @ holding)
    state = state - response @ needed
    if len(response) == 1:
        distance = np.eye(n, aim.shape[-1]) - state
        push = _slow_inverse(response[0], max(model.horizon, _SETTLING_STEPS)) @ distance
        state, needed = state + response @ push, needed - push
    return Steady(state, holding @ needed)


def _weighted(model: Model) -> Array:
    """The projectors on the outputs that have a weight."""
    weights = model.Q + model.terminal if isinstance(model.terminal, np.ndarray) else model.Q
    diagonals = np.diagonal(weights, axis1=1, axis2=2)
    if np.count_nonzero(weights) == np.count_nonzero(diagonals):
        return (diagonals > 0.0)[:, None] * np.eye(model.outputs)
    return weights @ _inverse(weights, weights)


def _inverse(stack: Array, size: Array) -> Array:
    """Pseudoinverses, where rounding is judged by the largest entry of `size`."""
    left, values, right = np.linalg.svd(stack, full_matrices=False)
    kept = values > _RANK * np.abs(size).max(axis=(1, 2))[:, None]
    scaled = left / np.where(kept, values, np.inf)[:, None]
    return (scaled @ right).swapaxes(1, 2)


def _slow_inverse(response: Array, steps: int) -> Array:
    """The inverse of `response` on the stable modes that need more than `steps` to settle.

    Its eigenvalues are those times. Such a mode is taken where it is now: the input that would
    hold it where it ends up, as an aircraft's speed does after minutes, is of no use yet.
    """
    if np.abs(response).sum(axis=1).max() <= steps:
        return np.zeros_like(response)
    times, left, right = linalg.eig(response, left=True)
    slow = times.real > steps
    left, right = left[:, slow].conj().T, right[:, slow]
    return (right @ np.linalg.pinv(left @ response @ right) @ left).real
