"""The rows of a stage: every input, then whatever else has a limit at some stage."""

from collections.abc import Set
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..._hot_loops.mpc.condensing import gather_limits
from ..._pickles import pickled
from ..._problem.types import Array
from ..plant import checks
from ..plant.model import CHANGEABLE, Limits, Model
from .terminal import TerminalSet

KINDS = ("u", "x", "y", "constraints", "du", "terminal_set")
_MATRICES = frozenset(
    {"C", "constraints", "soft", "soft_outputs", "soft_constraints", "terminal_set"}
)
ROW_DATA = _MATRICES | {name for name in CHANGEABLE if name.endswith(("_min", "_max"))}


@pickled()
class Rows(NamedTuple):
    D: Array
    # On as many of the last signals before the one.
    bias: Array
    # The price of passing each row's limits; infinite where they are hard.
    prices: Array
    # Each row's kind, and its index within that kind.
    names: tuple[tuple[str, int], ...]
    # Which of all the rows that could have a limit these are.
    picked: list[int]


def stage_rows(
    model: Model, on_output: Array, ending: TerminalSet | None, old: Rows | None, changed: Set[str]
) -> tuple[Rows, Limits]:
    """The rows, which are `old` if those still serve, and their limits at every stage."""
    pairs = [
        _input_limits(model),
        _state_limits(model),
        (model.y_min, model.y_max),
        model.constraints[2:],
        (model.du_min, model.du_max),
    ]
    if ending is not None and len(ending.rows):
        pairs.append(
            (_at_last_stage(model, ending.low, -np.inf), _at_last_stage(model, ending.high, np.inf))
        )
    low, high, picked = gather_limits(pairs, model.horizon)
    if old is None or old.picked != picked or not _MATRICES.isdisjoint(changed):
        old = _picked_rows(model, on_output, ending, picked)
    return old, Limits(low, high)


def _at_last_stage(model: Model, limits: Array, elsewhere: float) -> Array:
    stack = np.full((model.horizon, limits.size), elsewhere)
    stack[-1] = limits
    return stack


def _input_limits(model: Model) -> tuple[Array, Array]:
    """A block's input has all its limits at the block's first stage."""
    if model.moves.size == model.horizon:
        return model.u_min, model.u_max
    shape = model.horizon, model.m
    least = np.maximum.reduceat(np.broadcast_to(model.u_min, shape), model.moves)
    most = np.minimum.reduceat(np.broadcast_to(model.u_max, shape), model.moves)
    if (least > most).any():
        block, i = np.argwhere(least > most)[0]
        raise ValueError(
            f"no value of input {i} keeps u_min and u_max throughout the block of moves "
            f"that starts at stage {model.moves[block]}"
        )
    low, high = np.full(shape, -np.inf), np.full(shape, np.inf)
    low[model.moves], high[model.moves] = least, most
    return low, high


def _state_limits(model: Model) -> tuple[Array, Array]:
    """The last state has the tighter of its two limits."""
    if not model.limits_last_state:
        return model.x_min, model.x_max
    checks.require_ordered(model.terminal_min, model.x_max[-1:], "terminal_min", "x_max")
    checks.require_ordered(model.x_min[-1:], model.terminal_max, "x_min", "terminal_max")
    low, high = np.empty((2, model.horizon, model.n))
    low[:], high[:] = model.x_min, model.x_max
    low[-1] = np.maximum(low[-1], model.terminal_min)
    high[-1] = np.minimum(high[-1], model.terminal_max)
    return low, high


def _picked_rows(
    model: Model, on_output: Array, ending: TerminalSet | None, picked: list[int]
) -> Rows:
    n, m, (Cx, Cu, *_) = model.n, model.m, model.constraints
    if ending is None:
        ending = TerminalSet(np.empty((0, m + n)), *np.empty((3, 0, 0)))
    sizes = m, n, model.y_min.shape[1], Cx.shape[1], m, len(ending.rows)
    ends = list(accumulate(sizes, initial=0))
    u, x, y, general, du, last = map(slice, ends, ends[1:])
    stages = max(len(Cx), len(Cu), 1 if model.C is None else len(model.C))
    D = np.zeros((stages, ends[-1], 2 * (n + m)))
    previous, state = D[..., :m], D[..., m : m + n]
    present, following = D[..., m + n : -n], D[..., -n:]
    present[:, u] = present[:, du] = identity = np.eye(m)
    previous[:, du], following[:, x] = -identity, np.eye(n)
    state[:, general], present[:, general] = Cx, Cu
    D[:, last, m + n :] = ending.rows
    # The offsets are the last signals.
    offsets, width = on_output.shape[1], max(on_output.shape[1], ending.bias.shape[1])
    bias, prices = np.zeros((1, ends[-1], width)), np.full(ends[-1], np.inf)
    bias[:, last, : ending.bias.shape[1]] = ending.bias
    prices[x], prices[general] = model.soft, model.soft_constraints[: sizes[3]]
    if model.C is not None:
        following[:, y], prices[y] = model.C, _output_prices(model)
        bias[:, y, width - offsets :] = on_output
    names = [(kind, i) for kind, size in zip(KINDS, sizes, strict=True) for i in range(size)]
    return Rows(
        D.take(picked, axis=1),
        bias.take(picked, axis=1),
        prices[picked],
        tuple(names[i] for i in picked),
        picked,
    )


def _output_prices(model: Model) -> Array | float:
    if model.soft_outputs is not None:
        return model.soft_outputs
    is_limited = np.isfinite(model.y_min).any() or np.isfinite(model.y_max).any()
    if is_limited and (model.soft != model.soft[0]).any():
        raise ValueError("soft has a price for each state, so give the outputs' as soft_outputs")
    return model.soft[0]
