"""The rows of a stage: every input, then whatever else has a limit at some stage."""

from collections.abc import Set
from typing import NamedTuple

import numpy as np

from .._problem.types import Array
from . import _checks
from ._model import CHANGEABLE, Limits, Model

KINDS = ("u", "x", "y", "constraints", "du")
_MATRICES = frozenset({"C", "constraints", "soft", "soft_outputs", "soft_constraints"})
ROW_DATA = _MATRICES | {name for name in CHANGEABLE if name.endswith(("_min", "_max"))}


class Rows(NamedTuple):
    D: Array
    bias: Array
    # The price of passing each row's limits; infinite where they are hard.
    prices: Array
    # Each row's kind, and its index within that kind.
    names: tuple[tuple[str, int], ...]
    # Which of all the rows that could have a limit these are.
    picked: list[int]


def stage_rows(
    model: Model, on_output: Array, old: Rows | None, changed: Set[str]
) -> tuple[Rows, Limits]:
    """The rows, which are `old` if those still serve, and their limits at every stage."""
    low, high = _all_limits(model)
    limited = (low > -np.inf) | (high < np.inf)
    limited[0, : model.m] = True
    picked = np.nonzero(limited.any(axis=0))[0]
    limits = Limits(low.take(picked, axis=1), high.take(picked, axis=1))
    if old is not None and changed.isdisjoint(_MATRICES) and old.picked == picked.tolist():
        return old, limits
    return _picked_rows(model, on_output, picked), limits


def _pairs(model: Model) -> tuple[tuple[Array, Array], ...]:
    """The limits of each of KINDS."""
    return (
        (model.u_min, model.u_max),
        (model.x_min, model.x_max),
        (model.y_min, model.y_max),
        model.constraints[2:],
        (model.du_min, model.du_max),
    )


def _all_limits(model: Model) -> tuple[Array, Array]:
    N, n, m, pairs = model.horizon, model.n, model.m, _pairs(model)
    width = sum(low.shape[1] for low, _ in pairs)
    low, high, end = np.empty((N, width)), np.empty((N, width)), 0
    for least, most in pairs:
        start, end = end, end + least.shape[1]
        low[:, start:end], high[:, start:end] = least, most
    last_low, last_high = low[-1:, m : m + n], high[-1:, m : m + n]
    np.maximum(last_low, model.terminal_min, out=last_low)
    np.minimum(last_high, model.terminal_max, out=last_high)
    if (last_low > last_high).any():
        _checks.require_ordered(model.terminal_min, model.x_max[-1:], "terminal_min", "x_max")
        _checks.require_ordered(model.x_min[-1:], model.terminal_max, "x_min", "terminal_max")
    if model.moves.size < N:
        # A block's input has all its limits at the block's first stage.
        least = np.maximum.reduceat(low[:, :m], model.moves)
        most = np.minimum.reduceat(high[:, :m], model.moves)
        if (least > most).any():
            block, i = np.argwhere(least > most)[0]
            raise ValueError(
                f"no value of input {i} keeps u_min and u_max throughout the block of moves "
                f"that starts at stage {model.moves[block]}"
            )
        low[:, :m], high[:, :m] = -np.inf, np.inf
        low[model.moves, :m], high[model.moves, :m] = least, most
    return low, high


def _picked_rows(model: Model, on_output: Array, picked: np.ndarray) -> Rows:
    n, m, (Cx, Cu, *_) = model.n, model.m, model.constraints
    sizes = [low.shape[1] for low, _ in _pairs(model)]
    ends = np.cumsum([0, *sizes]).tolist()
    u, x, y, general, du = map(slice, ends, ends[1:])
    stages = max(len(Cx), len(Cu), 1 if model.C is None else len(model.C))
    D = np.zeros((stages, ends[-1], 2 * (n + m)))
    previous, state, present, following = np.split(D, [m, m + n, 2 * m + n], axis=2)
    present[:, u] = present[:, du] = np.eye(m)
    previous[:, du], following[:, x] = -np.eye(m), np.eye(n)
    state[:, general], present[:, general] = Cx, Cu
    bias, prices = np.zeros((1, ends[-1], on_output.shape[1])), np.full(ends[-1], np.inf)
    prices[x], prices[general] = model.soft, model.soft_constraints[: sizes[3]]
    if model.C is not None:
        following[:, y], bias[:, y], prices[y] = model.C, on_output, _output_prices(model)
    names = [(kind, i) for kind, size in zip(KINDS, sizes, strict=True) for i in range(size)]
    return Rows(
        D.take(picked, axis=1),
        bias.take(picked, axis=1),
        prices[picked],
        tuple(names[i] for i in picked.tolist()),
        picked.tolist(),
    )


def _output_prices(model: Model) -> Array | float:
    if model.soft_outputs is not None:
        return model.soft_outputs
    is_limited = np.isfinite(model.y_min).any() or np.isfinite(model.y_max).any()
    if is_limited and (model.soft != model.soft[0]).any():
        raise ValueError("soft has a price for each state, so give the outputs' as soft_outputs")
    return model.soft[0]
