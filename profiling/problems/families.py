"""The benchmark problems: seeded random families, two MPC plants and the public sets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp

from . import public
from .case import Case, Matrix, canonical

DATA = public.DATA


def _random_case(name: str, Q: Matrix, G: Matrix, rng: np.random.Generator) -> Case:
    p, n = G.shape
    q = rng.standard_normal(n)
    upper = G @ rng.uniform(-0.5, 0.5, n) + rng.uniform(0.01, 1.0, p)
    return Case(name, Q, q, G, upper=upper, lb=np.full(n, -1.0), ub=np.full(n, 1.0))


def dense(n: int, seed: int = 0) -> Case:
    """Q = M'M/n + 0.1 I with M normal, 1.5 n normal rows with a strict interior, and a box ±1."""
    rng = np.random.default_rng(seed)
    M = rng.standard_normal((n, n))
    G = rng.standard_normal((3 * n // 2, n)) / np.sqrt(n)
    return _random_case(f"dense {n}", M.T @ M / n + 0.1 * np.eye(n), G, rng)


def sparse(n: int, seed: int = 0) -> Case:
    """Like `dense`, with 3 entries a row in M (Q = M'M/3 + 0.1 I) and 5 a row in G."""
    rng = np.random.default_rng(seed)

    def scattered(rows: int, per_row: int) -> Matrix:
        count = rows * per_row
        columns = rng.integers(n, size=count, dtype=np.int32)
        starts = np.arange(0, count + 1, per_row, dtype=np.int32)
        return canonical(
            sp.csr_array((rng.standard_normal(count), columns, starts), shape=(rows, n))
        )

    M = scattered(n, 3)
    Q = canonical(M.T @ M / 3 + 0.1 * sp.eye_array(n, format="csr"))
    return _random_case(f"sparse {n}", Q, scattered(3 * n // 2, 5), rng)


def robotics_names() -> list[str]:
    return list(public.paths("robotics"))


def maros_meszaros_names() -> list[str]:
    return list(public.paths("maros_meszaros"))


def robotics(name: str) -> Case:
    """A problem of qpsolvers/mpc_qpbenchmark as dense arrays, its equalities last."""
    parts = {}
    with np.load(public.paths("robotics")[name], allow_pickle=False) as file:
        for key in file.files:
            try:
                parts[key] = np.ascontiguousarray(file[key], dtype=np.float64)
            except ValueError:  # an absent part is a pickled None
                continue
    G, lower, upper = parts["G"], None, parts["h"]
    if "A" in parts:
        G = np.vstack([G, parts["A"]])
        lower = np.concatenate([np.full(upper.size, -np.inf), parts["b"]])
        upper = np.concatenate([upper, parts["b"]])
    case = Case(name, parts["P"], parts["q"], G, lower, upper, parts.get("lb"), parts.get("ub"))
    return replace(case, optimum=public.optimum("robotics", case))


def maros_meszaros(name: str) -> Case:
    return _from_mat("maros_meszaros", name)


def netlib(name: str) -> Case:
    return _from_mat("netlib", name)


def _from_mat(collection: str, name: str) -> Case:
    file = scipy.io.loadmat(public.paths(collection)[name])
    q, low, high, constant = (file[key].astype(np.float64).ravel() for key in "qlur")
    # Infinity is stored as 1e20, give or take rounding.
    low[low < -9e19], high[high > 9e19] = -np.inf, np.inf
    p = low.size - q.size
    G, lower, upper = (
        (canonical(canonical(file["A"])[:p]), low[:p], high[:p]) if p else (None, None, None)
    )
    case = Case(
        name, canonical(file["P"]), q, G, lower, upper, low[p:], high[p:], float(constant[0])
    )
    return replace(case, optimum=public.optimum(collection, case))


class Vectors(NamedTuple):
    """What the state changes in an MPC problem; stacked, it holds one instance a row."""

    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class CondensedMPC:
    """MPC of state⁺ = A state + B u with the states eliminated: x is the sequence of inputs."""

    name: str
    A: np.ndarray
    B: np.ndarray
    state_weight: np.ndarray
    input_weight: np.ndarray
    terminal_weight: np.ndarray
    horizon: int
    input_limit: float
    state_limits: np.ndarray  # of the absolute value, infinite for a free state
    initial_state: np.ndarray
    state_spread: np.ndarray  # `random_states` are uniform within ± this
    kick: np.ndarray  # disturbances are uniform within ± this
    kick_period: int

    @cached_property
    def _condensed(self) -> tuple[np.ndarray, ...]:
        """Q, G, the maps from the state to q and to the rows' free response, the rows' limits."""
        N, (states, inputs) = self.horizon, self.B.shape
        powers = [np.linalg.matrix_power(self.A, k) for k in range(N + 1)]
        zero = np.zeros((states, inputs))
        free = np.vstack(powers[1:])
        forced = np.block(
            [[powers[i - j] @ self.B if j <= i else zero for j in range(N)] for i in range(N)]
        )
        weights = scipy.linalg.block_diag(*[self.state_weight] * (N - 1), self.terminal_weight)
        Q = forced.T @ weights @ forced + np.kron(np.eye(N), self.input_weight)
        limits = np.tile(self.state_limits, N)
        rows = np.isfinite(limits)
        return (Q + Q.T) / 2, forced[rows], forced.T @ weights @ free, free[rows], limits[rows]

    def vectors(self, state: np.ndarray) -> Vectors:
        """q, lower and upper for one state, or stacked for an array with one state a row."""
        _, _, to_q, to_rows, limits = self._condensed
        response = state @ to_rows.T
        return Vectors(state @ to_q.T, -limits - response, limits - response)

    def case(self, state: np.ndarray | None = None) -> Case:
        """The problem at `state`, by default the initial one."""
        Q, G, *_ = self._condensed
        q, lower, upper = self.vectors(self.initial_state if state is None else state)
        box = np.full(q.size, self.input_limit)
        return Case(self.name, Q, q, G, lower, upper, -box, box)

    def random_states(self, count: int, seed: int = 0) -> np.ndarray:
        uniform = np.random.default_rng(seed).uniform(-1, 1, (count, self.state_spread.size))
        return uniform * self.state_spread

    def closed_loop(self, steps: int, seed: int = 0) -> list[Case]:
        """Each step's problem and optimum in a disturbed loop, with DAQP as the controller."""
        import daqp

        rng = np.random.default_rng(seed)
        state, cases = self.initial_state, []
        for step in range(1, steps + 1):
            case = self.case(state)
            upper, lower = np.r_[case.ub, case.upper], np.r_[case.lb, case.lower]
            sense = np.zeros(upper.size, dtype=np.intc)
            x, _, flag, _ = daqp.solve(
                case.Q, case.q, case.G, upper, lower, sense, primal_tol=1e-11
            )
            if flag != 1:
                raise RuntimeError(f"step {step} of the {self.name} loop has no solution")
            cases.append(replace(case, optimum=float(x @ case.Q @ x / 2 + case.q @ x)))
            state = self.A @ state + self.B @ x[: self.B.shape[1]]
            if step % self.kick_period == 0:
                state = state + self.kick * rng.uniform(-1, 1, state.size)
        return cases


def robot() -> CondensedMPC:
    """The balancing robot of section 5.2 of Necoara, Patrascu and Nedić, horizon 10.

    The terminal cost is Riccati's, since without it the robot drifts into its position limit.
    """
    from duquad._mpc import robot as _robot

    plant = _robot.A, _robot.B, _robot.Q, np.array([[_robot.R]])
    return CondensedMPC(
        "robot",
        *plant,
        terminal_weight=scipy.linalg.solve_discrete_are(*plant),
        horizon=_robot.HORIZON,
        input_limit=_robot.INPUT_LIMIT,
        state_limits=_robot.STATE_LIMITS,
        initial_state=_robot.INITIAL_STATE,
        state_spread=np.array([0.2, 0.1, 0.5, 0.5]),
        kick=_robot.TILT * np.eye(4)[_robot.ANGLE],
        kick_period=_robot.TILT_PERIOD,
    )


def masses(seed: int = 0) -> CondensedMPC:
    """Six unit masses and springs between two walls, an actuator within each pair, horizon 30."""
    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    continuous = np.zeros((15, 15))  # positions, velocities, inputs
    continuous[:6, 6:12] = np.eye(6)
    continuous[6:12, :6] = springs
    continuous[6:12, 12:] = np.kron(np.eye(3), [[1.0], [-1.0]])
    held = scipy.linalg.expm(0.5 * continuous)
    positions = np.random.default_rng(seed).uniform(-1.5, 1.5, 6)
    return CondensedMPC(
        "masses",
        held[:12, :12],
        held[:12, 12:],
        state_weight=np.eye(12),
        input_weight=np.eye(3),
        terminal_weight=np.eye(12),
        horizon=30,
        input_limit=0.5,
        state_limits=np.repeat([4.0, np.inf], 6),
        initial_state=np.r_[positions, np.zeros(6)],
        state_spread=np.repeat([1.5, 0.4], 6),
        kick=np.repeat([0.0, 0.4], 6),
        kick_period=1,
    )
