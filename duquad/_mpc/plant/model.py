"""The plant, the weights and the limits of a controller, checked. Each array is a stack."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from ..._hot_loops.mpc.condensing import finite_array
from ..._pickles import pickled
from ..._problem import options as _options
from ..._problem.types import Array
from . import checks
from .sizes import require_room, require_room_for_delays

# What each kind of limit has an entry for.
_LIMITS = {
    "u": "input", "du": "input", "x": "state", "terminal": "state", "y": "output",
}  # fmt: skip
_PAIRS = {
    f"{kind}_{side}": (f"{kind}_min", f"{kind}_max") for kind in _LIMITS for side in ("min", "max")
}
# The matrices that give the sizes.
_SIZING = "A", "B", "E", "C", "D"
# What `Model.changed` takes. The rest fixes sizes.
CHANGEABLE = (
    "A", "B", "c", "E", "C", "D", "Q", "R", "terminal", "rate_penalty", "price",
    *_PAIRS,
    "terminal_set", "constraints", "soft", "soft_outputs", "soft_constraints",
)  # fmt: skip


@pickled()
class Limits(NamedTuple):
    low: Array
    high: Array


@pickled()
class Constraints(NamedTuple):
    Cx: Array
    Cu: Array
    low: Array
    high: Array


@pickled()
class Polytope(NamedTuple):
    """low <= states @ x_N + inputs @ u_(N-1) <= high"""

    states: Array
    inputs: Array
    low: Array
    high: Array


@pickled(2)
class Model:
    """Never changed once it is made. Its attributes have the names of `MPC`'s arguments."""

    A: Array
    B: Array
    c: Array
    E: Array
    # None where the outputs are the states.
    C: Array | None
    D: Array | None
    # The outputs in whose rows D is not zero.
    fed_through: np.ndarray
    # In steps, for each input.
    delay: np.ndarray
    # How many entries the stages' state has beside the plant's.
    hidden: int
    Q: Array
    R: Array
    # "riccati", None for the last Q, or a weight.
    terminal: Any
    rate_penalty: Array
    price: Array
    u_min: Array
    u_max: Array
    du_min: Array
    du_max: Array
    x_min: Array
    x_max: Array
    y_min: Array
    y_max: Array
    terminal_min: Array
    terminal_max: Array
    limits_last_state = False
    # "invariant", a `Polytope` or None.
    terminal_set: Any
    constraints: Constraints
    # The price of passing each limit; infinite where it is hard.
    soft: Array
    # None where it follows `soft`.
    soft_outputs: Array | None
    soft_constraints: Array

    def __init__(self, horizon: Any, moves: Any, delay: Any, given: dict[str, Any]) -> None:
        """`given` has a value for each name in CHANGEABLE."""
        self.horizon = N = _options.count(horizon, "horizon")
        if hasattr(given["A"], "dt"):
            raise TypeError(
                "A is a system, not a matrix; use MPC.from_system(system, Q, R, horizon)"
            )
        self._is_large = require_room(N, given)
        A, B = plant(given["A"], given["B"], N)
        self.n, self.m = n, m = B.shape[1:]
        self.moves = checks.block_starts(moves, N)
        E, C = np.zeros((1, n, 0)), None
        if given["E"] is not None:
            meaning = f"have {n} rows, one per state, and a column per disturbance"
            E = checks.matrix_stack(given["E"], N, n, None, "E", meaning)
        if given["C"] is not None:
            meaning = f"have {n} columns, one per state, and a row per output"
            C = checks.matrix_stack(given["C"], N, None, n, "C", meaning)
            if not C.size:
                raise ValueError(f"C has no rows, but must {meaning}")
        self.A, self.B, self.E, self.C = A, B, E, C
        self._take_lags(given["D"], delay)
        self.disturbances, self.outputs = E.shape[2], n if C is None else C.shape[1]
        # What the weights and the reference have an entry for.
        self.tracked = "state" if C is None else "output"
        # An array of this shape, or of one stage's, needs only to be finite.
        self._full_shapes = {"A": (N, n, n), "B": (N, n, m), "c": (N, n), "price": (N, m)}
        self._take({name: given[name] for name in CHANGEABLE if name not in _SIZING})

    def _take_lags(self, D: Any, delay: Any) -> None:
        self.D, self.fed_through = None, np.arange(0)
        if D is not None:
            if self.C is None:
                raise ValueError("D is given without C; the outputs are y = Cx + Du")
            rows, meaning = self.C.shape[1], "have a row per output and a column per input"
            self.D = checks.matrix_stack(D, self.horizon, rows, self.m, "D", meaning)
            self.fed_through = np.flatnonzero(self.D.any(axis=(0, 2)))
        self.delay = checks.delays(delay, self.m)
        self.least_delay, self.longest_delay = int(self.delay.min()), int(self.delay.max())
        self.hidden = self.fed_through.size + int((self.delay - self.least_delay).sum())
        if self.longest_delay:
            require_room_for_delays(self.horizon, self.n + self.hidden, self.m, self.longest_delay)

    def changed(self, changes: dict[str, Any]) -> "Model":
        """A copy with new values for some of CHANGEABLE."""
        model = object.__new__(Model)
        model.__dict__ = self.__dict__.copy()
        if self._is_large or ("constraints" in changes and self._gains_rows(changes)):
            model._is_large = require_room(self.horizon, self.__dict__ | changes)
        model._take(changes)
        return model

    def _gains_rows(self, changes: dict[str, Any]) -> bool:
        """False if the new constraints are plainly no more than the old."""
        new, (Cx, Cu, *_) = changes["constraints"], self.constraints
        return type(new) is not tuple or any(
            each is not None and getattr(each, "size", math.inf) > old.size
            for each, old in zip(new, (Cx, Cu), strict=False)
        )

    def _take(self, changes: dict[str, Any]) -> None:
        held, shapes, limits = self.__dict__, self._full_shapes, []
        for name, value in changes.items():
            if name in _PAIRS:
                held[name] = self._limit(name, value)
                limits.append(name)
                continue
            array = finite_array(value, checks.QUICK_ENTRIES) if name in shapes else None
            if array is None:
                array = self._checked(name, value)
            elif array.shape != shapes[name]:
                is_single = array.shape == shapes[name][1:]
                array = array[None] if is_single else self._checked(name, value)
            held[name] = array
        if "constraints" in changes and "soft_constraints" not in changes:
            self.soft_constraints = self._prices_for_new_rows()
        for name in limits:
            low, high = _PAIRS[name]
            checks.require_ordered(held[low], held[high], low, high)
            self.limits_last_state |= low == "terminal_min" and changes[name] is not None

    def _checked(self, name: str, value: Any) -> Any:
        N, n, m = self.horizon, self.n, self.m
        if name in _SIZING:
            old = getattr(self, name)
            if old is None or not old.size:
                raise ValueError(f"the controller was made without {name}; make a new one")
            _, rows, columns = old.shape
            stack = checks.matrix_stack(value, N, rows, columns, name, "keep its size")
            if name == "D" and np.delete(stack, self.fed_through, axis=1).any():
                raise ValueError("D has an entry in a row that was zero; make a new controller")
            return stack
        if name in ("c", "price"):
            size, per = (n, "state") if name == "c" else (m, "input")
            if value is None:
                return np.zeros((1, size))
            return checks.vectors(checks.finite(value, name), N, size, name, per)
        if name == "Q":
            return checks.weight(value, N, self.outputs, name, self.tracked)
        if name in ("R", "rate_penalty"):
            return checks.weight(value, N, m, name, "input")
        if name == "terminal":
            return self._terminal(value)
        if name == "terminal_set":
            return self._terminal_set(value)
        if name == "constraints":
            return self._constraints(value)
        if name == "soft":
            return checks.soft_prices(value, n, name, "state")
        if name == "soft_outputs":
            return self._output_prices(value)
        rows = self.constraints.low.shape[1]
        if value is not None and not rows:
            # One price may wait for the constraints of a later update.
            return checks.soft_prices(value, 1, name, "constraint")
        return checks.soft_prices(value, rows, name, "constraint")

    def _limit(self, name: str, value: Any) -> Array:
        kind, per = name[:-4], _LIMITS[name[:-4]]
        size = self.m if per == "input" else self.n
        if per == "output":
            size = 0 if self.C is None else self.outputs
        if value is not None and not size:
            raise ValueError(f"{name} is given without C; limits on the states are x_min and x_max")
        stages = 1 if kind == "terminal" else self.horizon
        return checks.limit(value, stages, size, name, per, 1.0 if name[-3:] == "max" else -1.0)

    def _terminal(self, value: Any) -> Any:
        if isinstance(value, str) and value != "riccati":
            raise ValueError(f'terminal must be "riccati", a matrix or None, not {value!r}')
        if value is None or isinstance(value, str):
            return value
        return checks.weight(value, 1, self.outputs, "terminal", self.tracked)

    def _terminal_set(self, value: Any) -> Any:
        n, m = self.n, self.m
        if value is None or (isinstance(value, tuple | list) and not value):
            return None
        if isinstance(value, str) and value == "invariant":
            if self.moves.size < self.horizon:
                raise ValueError(
                    'with moves, a plan cannot be shifted by a stage, so terminal_set="invariant" '
                    "would not keep the controller feasible; leave out one of the two"
                )
            return value
        if not isinstance(value, tuple | list) or len(value) not in (2, 3):
            raise ValueError('terminal_set must be "invariant", (H, high) or (H, low, high)')
        H, low, high = value if len(value) == 3 else (value[0], None, value[1])
        H = checks.finite(H, "terminal_set's H")
        H = H.reshape(-1, 1) if n == 1 and H.ndim < 2 else np.atleast_2d(H)
        if H.ndim > 2 or H.shape[1] not in (n, n + m):
            raise ValueError(
                f"terminal_set's H has shape {H.shape}, but must have {n} columns, one per state, "
                f"or {n + m} with those of the last input"
            )
        low = checks.limit(low, 1, len(H), "terminal_set's low", "row of H", -1.0)
        high = checks.limit(high, 1, len(H), "terminal_set's high", "row of H", 1.0)
        checks.require_ordered(low, high, "terminal_set's low", "high")
        H = np.pad(H, ((0, 0), (0, n + m - H.shape[1])))
        return Polytope(H[:, :n], H[:, n:], low[0], high[0])

    def _output_prices(self, value: Any) -> Any:
        if value is None:
            return None
        if self.C is None:
            raise ValueError("soft_outputs is given without C; the states' price is soft")
        return checks.soft_prices(value, self.outputs, "soft_outputs", "output")

    def _constraints(self, value: Any) -> Constraints:
        N, n, m = self.horizon, self.n, self.m
        if value is None or (isinstance(value, tuple | list) and not value):
            return Constraints(np.zeros((1, 0, n)), np.zeros((1, 0, m)), *np.zeros((2, 1, 0)))
        if not isinstance(value, tuple | list) or len(value) != 4:
            raise TypeError(
                "constraints must be (Cx, Cu, low, high); None stands for a missing one"
            )
        Cx, Cu, low, high = value
        if Cx is None and Cu is None:
            raise ValueError("constraints has neither Cx nor Cu")
        if Cx is not None:
            Cx = checks.matrix_stack(Cx, N, None, n, "Cx", f"have {n} columns, one per state")
        rows = None if Cx is None else Cx.shape[1]
        if Cu is not None:
            meaning = f"have {m} columns, one per input" + ("" if Cx is None else ", and Cx's rows")
            Cu = checks.matrix_stack(Cu, N, rows, m, "Cu", meaning)
        rows = Cu.shape[1] if rows is None else rows
        low = checks.limit(low, N, rows, "low", "constraint", -1.0)
        high = checks.limit(high, N, rows, "high", "constraint", 1.0)
        checks.require_ordered(low, high, "low", "high")
        return Constraints(
            np.zeros((1, rows, n)) if Cx is None else Cx,
            np.zeros((1, rows, m)) if Cu is None else Cu,
            low,
            high,
        )

    def _prices_for_new_rows(self) -> Array:
        prices, rows = self.soft_constraints, self.constraints.low.shape[1]
        if prices.size == rows:
            return prices
        if (prices != prices[:1]).any():
            raise ValueError(
                f"constraints now has {rows} rows, and soft_constraints {prices.size} different "
                "prices; give both together"
            )
        return np.full(max(rows, 1), prices[0] if prices.size else np.inf)

    @property
    def inputs(self) -> Limits:
        return Limits(*np.broadcast_arrays(self.u_min, self.u_max))

    @property
    def uses_previous_input(self) -> bool:
        limited = np.isfinite(self.du_min[0]) | np.isfinite(self.du_max[0])
        return bool(self.rate_penalty[0].any() or limited.any())

    @property
    def is_time_varying(self) -> bool:
        """Whether the plant differs from stage to stage."""
        return any(len(part) > 1 for part in (self.A, self.B, self.c, self.E, self.output_matrix))

    @property
    def output_matrix(self) -> Array:
        return np.eye(self.n)[None] if self.C is None else self.C

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays that came through a network buffer may be unaligned.
        vars(self).update(copy.deepcopy(state))

    @staticmethod
    def _upgraded(state: dict[str, Any], _version: int) -> dict[str, Any]:
        if "moves" in state:
            model = object.__new__(Model)
            vars(model).update(state, terminal_set=None)
            model._take_lags(None, 0)
            return vars(model)
        # As commit cb2118d pickled it.
        for kind, name in (("u", "inputs"), ("x", "states"), ("du", "rates")):
            state[f"{kind}_min"], state[f"{kind}_max"] = state[name]
        return vars(
            Model(state["horizon"], None, 0, {name: state.get(name) for name in CHANGEABLE})
        )


def plant(A: Any, B: Any, horizon: int) -> tuple[Array, Array]:
    square = "be square and not empty"
    stack = checks.matrix_stack(A, horizon, None, None, "A", square)
    n = stack.shape[1]
    if stack.shape[2] != n or not n:
        raise ValueError(f"A has shape {np.shape(A)}, but must {square}")
    meaning = f"have {n} rows, one per state, and a column per input"
    columns = checks.matrix_stack(B, horizon, n, None, "B", meaning)
    if not columns.size:
        raise ValueError(f"B has shape {np.shape(B)}, but must {meaning}")
    return stack, columns
