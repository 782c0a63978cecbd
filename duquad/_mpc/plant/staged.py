"""A plant with delays or feedthrough, as one with neither, which is what the stages take.

The least delay is not in the stages: they begin when the input takes effect, at a predicted state.
Their state has the plant's, then a queue for each input that takes longer, oldest first, and then
the last value of each output that the input feeds through to.
"""

import copy

import numpy as np

from ..._problem.types import Array
from .model import Constraints, Model, Polytope


def staged(plant: Model) -> Model:
    """The plant itself, if its state is enough."""
    if not plant.hidden:
        return plant
    model, n, m, fed = copy.copy(plant), plant.n, plant.m, plant.fed_through
    model.n = size = n + plant.hidden
    model.D, model.hidden, queued = None, 0, size - fed.size

    def widened(stack: Array, value: float = 0.0) -> Array:
        return np.pad(stack, [(0, 0)] * (stack.ndim - 1) + [(0, size - n)], constant_values=value)

    # These act on (state, input).
    every, surplus = np.eye(size + m), plant.delay - plant.delay.min()
    heads = n + np.cumsum(surplus) - surplus
    acting = every[np.where(surplus > 0, heads, size + np.arange(m))]
    sources = np.arange(n + 1, queued + 1)
    sources[(heads + surplus - 1 - n)[surplus > 0]] = size + np.flatnonzero(surplus)
    C, D = plant.output_matrix, np.zeros((1, plant.outputs, m)) if plant.D is None else plant.D
    parts = [plant.A @ every[:n] + plant.B @ acting, every[sources][None]]
    if fed.size:
        parts.append((C @ every[:n] + D @ acting)[:, fed])
    stages = max(map(len, parts))
    F = np.concatenate([np.broadcast_to(p, (stages, *p.shape[1:])) for p in parts], axis=1)
    model.A, model.B = (np.ascontiguousarray(each) for each in np.split(F, [size], axis=2))
    model.c, model.E = widened(plant.c), widened(plant.E.swapaxes(1, 2)).swapaxes(1, 2)
    model.C = widened(C)
    model.C[:, fed] = np.eye(size)[queued:]

    model.x_min, model.x_max = widened(plant.x_min, -np.inf), widened(plant.x_max, np.inf)
    model.terminal_min = widened(plant.terminal_min, -np.inf)
    model.terminal_max = widened(plant.terminal_max, np.inf)
    model.soft = widened(plant.soft, plant.soft[0])
    if plant.C is None:
        model.y_min, model.y_max = np.full((1, n), -np.inf), np.full((1, n), np.inf)
    model.constraints = Constraints(widened(plant.constraints.Cx), *plant.constraints[1:])
    if isinstance(plant.terminal_set, Polytope):
        model.terminal_set = plant.terminal_set._replace(states=widened(plant.terminal_set.states))
    return model


def acting_inputs(plant: Model, history: Array, ahead: int = 0) -> Array:
    """What acts on the plant in the interval `ahead` steps after that in which the last row of
    `history` was given."""
    return history[len(history) - 1 - plant.delay + ahead, np.arange(plant.m)]


def first_stage(
    plant: Model, state: Array, history: Array, forecasts: Array, push: Array | float
) -> Array:
    """The stages' first state. `history` ends with the previous input, `forecasts` has a row for
    each step of the least delay, and `push` is added to each next state."""
    A, B, E, c, least = plant.A[0], plant.B[0], plant.E[0], plant.c[0], plant.least_delay
    for k in range(least):
        state = A @ state + B @ acting_inputs(plant, history, k + 1) + E @ forecasts[k] + c + push
    queues = [history[len(history) - delay + least :, j] for j, delay in enumerate(plant.delay)]
    return np.concatenate([state, *queues, np.zeros(plant.fed_through.size)])
