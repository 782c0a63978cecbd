"""The memory that a controller takes, from the shapes of its arguments and before any copy."""

import math
from typing import Any

from ..._problem.limits import require_memory

# Roughly how many arrays of each kind are alive at once. Caches that fill with use are left out.
_SQUARES, _ROW_MATRICES = 8, 3
# Of a stage's vectors: over its inputs and states, over its rows, and over its signals.
_TRAJECTORIES, _ROW_VECTORS, _SIGNAL_TABLES = 20, 36, 8
# Stacks of this size fit anywhere.
_FEW_DOUBLES = 1 << 23


def require_room(horizon: int, given: dict[str, Any]) -> bool:
    """`given` has `MPC`'s arguments by name. Returns whether stacks would take much more."""
    (*_, n), B, C, E = (_shape(given[name]) or (1,) for name in "ABCE")
    m, d = (shape[-1] if len(shape) > 1 or n == 1 else 1 for shape in (B, E))
    d *= given["E"] is not None
    p = n if given["C"] is None else math.prod(C[-2:]) // max(n, 1)
    constraints = given["constraints"] if isinstance(given["constraints"], tuple | list) else ()
    matrices = [_shape(each) for each in constraints[:2]]
    count = max((shape[-2] for shape in matrices if len(shape) > 1), default=0)
    pair, rows, signals = n + m, n + 2 * m + count + p * (given["C"] is not None), 2 * p + m + d
    square = _SQUARES * pair * (n + signals) + _ROW_MATRICES * p * p
    row_matrix = _ROW_MATRICES * rows * 2 * pair
    stage = pair * (_TRAJECTORIES + 2 * m) + _ROW_VECTORS * rows + _SIGNAL_TABLES * signals
    doubles = horizon * stage
    doubles += square * (horizon if _has_stacks(horizon, given, n, m, p) else 1)
    doubles += row_matrix * (horizon if any(map(_is_stack, (*matrices, C))) else 1)
    sizes = f"{n:,} states, {m:,} inputs, {p:,} outputs, {d:,} disturbances, {count:,} constraints"
    require_memory(8 * doubles, f"a controller with {sizes} and a horizon of {horizon:,}")
    return horizon * (square + row_matrix) > _FEW_DOUBLES


def require_room_for_delays(horizon: int, states: int, inputs: int, longest: int) -> None:
    """`states` are those of the stages, with the queues of the inputs."""
    doubles = _SQUARES * states**2 + _TRAJECTORIES * (horizon * states + longest * inputs)
    require_memory(8 * doubles, f"a controller with a delay of {longest:,} steps")


def _has_stacks(horizon: int, given: dict[str, Any], n: int, m: int, p: int) -> bool:
    if any(_is_stack(_shape(given[name])) for name in ("A", "B", "C", "E", "Q", "R")):
        return True
    # Vectors, and the diagonals of weights.
    sizes = {"c": n, "price": m, "Q": p, "R": m}
    return any(
        shape[:1] == (horizon,) and shape not in ((size,), (size, size))
        for name, size in sizes.items()
        for shape in [_shape(given[name])]
    )


def _is_stack(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and shape[0] > 1


def _shape(value: Any) -> tuple[int, ...]:
    shape: tuple[int, ...] = ()
    # No argument has more axes, and a list may contain itself.
    while isinstance(value, tuple | list) and value and len(shape) < 3:
        shape, value = (*shape, len(value)), value[0]
    return shape + tuple(getattr(value, "shape", ()))
