"""Recorded loops whose matrices change at every step, an LP that is solved again, and tiny QPs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.spatial.transform import Rotation

import duquad

from . import plants
from .case import Case

INF = np.inf


def _solved(case: Case, record: list[Case]) -> np.ndarray:
    """The race checks these optima, as the peers must reach them too."""
    result = duquad.solve(case.qp(), eps=1e-10, eps_rel=1e-10)
    record.append(replace(case, optimum=result.objective))
    return result.x


def arm(joints: int, steps: int = 100) -> list[Case]:
    """Differential inverse kinematics of a chain whose tip circles, partly out of reach, while its
    last four joints keep above a table."""
    angles, record, link = np.resize([0.3, 0.5], joints), [], np.array([0, 0, 1 / joints])
    for k in range(steps):
        turn, places, axes = np.eye(3), [np.zeros(3)], []
        for joint, angle in enumerate(angles):
            axes.append(turn[:, 2 - joint % 2])
            turn = Rotation.from_rotvec(angle * axes[-1]).as_matrix() @ turn
            places.append(places[-1] + turn @ link)
        at = np.array(places)
        last = range(joints - 3, joints + 1)
        moves = [np.cross(axes, at[i] - at[:-1]).T * (np.arange(joints) < i) for i in last]
        J = np.r_[moves[-1], 0.3 * np.transpose(axes)]
        miss = np.array([0.6 + 0.4 * np.cos(k / 15), 0.4 * np.sin(k / 15), 0.3]) - at[-1]
        speed, clearance = np.full(joints, 0.025), 0.1 * (0.35 - at[-4:, 2])
        problem = J.T @ J + 1e-6 * np.eye(joints), -miss @ moves[-1], np.array(moves)[:, 2].copy()
        case = Case("arm", *problem, clearance, np.full(4, INF), -speed, speed)
        angles = angles + _solved(case, record)
    return record


def _responses(A: np.ndarray, B: np.ndarray, c: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Each stage's state, as a matrix that multiplies (inputs, 1)."""
    N, n, m = B.shape
    stages = [np.c_[np.zeros((n, N * m)), start]]
    for k in range(N):
        stages.append(A[k] @ stages[-1] + np.c_[B[k] @ np.eye(m, N * m, k * m), c[k]])
    return np.array(stages[1:])


def condensed(plant: plants.Varying, steps: int = 60) -> list[Case]:
    given, record, state = plant.keywords, [], plant.start
    N, (n, m) = given["horizon"], given["B"].shape
    plan, changes = np.zeros((N, m)), np.eye(N * m) - np.eye(N * m, k=-m)

    def each(name: str, size: int, default: float) -> np.ndarray:
        return np.broadcast_to(told.get(name, given.get(name, default)), (N, size)).ravel()

    for k in range(steps):
        told, reference = plant.ahead(k, state, plan)
        shapes = {"A": (N, n, n), "B": (N, n, m), "c": (N, n)}
        model = (np.broadcast_to(told[name], shape) for name, shape in shapes.items())
        states = _responses(*model, state).reshape(N * n, -1)
        rates = np.c_[changes, np.pad(-plan[0], (0, N * m - m))]
        terms = np.r_[states, rates, np.eye(N * m, N * m + 1)]
        terms[: N * n, -1] -= reference.ravel()
        weight = np.r_[each("Q", n, 0), each("rate_penalty", m, 0), each("R", m, 0)]
        cost = terms.T * weight @ terms
        cones = np.kron(np.eye(N), given.get("constraints", (0, np.zeros((0, m))))[1])
        rows = np.r_[states, rates, np.pad(cones, ((0, 0), (0, 1)))]
        low = np.r_[each("x_min", n, -INF), each("du_min", m, -INF), np.zeros(len(cones))]
        high = np.r_[each("x_max", n, INF), each("du_max", m, INF), np.full(len(cones), INF)]
        used = np.isfinite(low) | np.isfinite(high)
        case = Case(
            "condensed", cost[:-1, :-1].copy(), cost[-1, :-1].copy(), rows[used, :-1].copy(),
            (low - rows[:, -1])[used], (high - rows[:, -1])[used],
            each("u_min", m, -INF) + 0.0, each("u_max", m, INF) + 0.0,
        )  # fmt: skip
        plan = _solved(case, record).reshape(N, m)
        state = plant.move(k, state, plan[0])
    return record


def house(N: int = 96, steps: int = 48) -> list[Case]:
    """The cheapest heat for a day in quarter hours, with a soft comfort band. The room, its walls
    and its heater have the values of Bacher and Madsen (2011), in degrees above the outside."""
    room_walls, room_heater, walls_outside = 1 / 0.897, 1 / 0.146, 1 / 4.38
    flows = np.zeros((4, 4))
    flows[0, 1:3] = flows[1:3, 0] = room_walls, room_heater
    flows -= np.diag(flows.sum(axis=1) + np.array([0, walls_outside, 0, 0]))
    flows[2, 3] = 1
    held = linalg.expm(flows / np.array([[0.0928], [3.32], [0.889], [1]]) / 4)
    A, B, state, record = held[:3, :3], held[:3, 3:], np.array([14.0, 11, 14]), []
    model = np.tile(A, (N, 1, 1)), np.tile(B, (N, 1, 1)), np.zeros((N, 3))
    heating, Q = _responses(*model, state)[:, 0, :-1], np.zeros((2 * N, 2 * N))
    G = np.block([[heating, np.eye(N)], [heating, -np.eye(N)]])
    prices = np.random.default_rng(0).uniform(0.05, 0.3, (steps + N) // 4 + 1).repeat(4)
    for k in range(steps):
        hour, free = (k + np.arange(N)) / 4 % 24, _responses(*model, state)[:, 0, -1]
        least = np.where((hour >= 7) & (hour < 22), 16.0, 12.0)
        case = Case(
            "house", Q, np.r_[prices[k : k + N], np.full(N, 10.0)], G,
            np.r_[least - free, np.full(N, -INF)], np.r_[np.full(N, INF), 19 - free],
            np.zeros(2 * N), np.repeat([5.1, INF], N),
        )  # fmt: skip
        state = A @ state + B[:, 0] * _solved(case, record)[0]
    return record


def tiny(n: int, rank: int) -> Case:
    """A box and 1.5 n rows. Q has that rank."""
    rng, record = np.random.default_rng(n + rank), []
    root, G = rng.standard_normal((rank, n)), rng.standard_normal((3 * n // 2, n))
    bounds = np.full(len(G), -INF), rng.random(len(G)), np.full(n, -1.0), np.ones(n)
    name = f"{f'rank {rank}' if rank else 'LP'}, {n} variables"
    _solved(Case(name, root.T @ root, rng.standard_normal(n), G, *bounds), record)
    return record[0]


LOOPS: dict[str, Callable[[], list[Case]]] = {
    "arm": lambda: arm(7),
    "long arm": lambda: arm(28),
    "car": lambda: condensed(plants.bicycle(5)),
    "car, long horizon": lambda: condensed(plants.bicycle(20)),
    "quadruped": lambda: condensed(plants.quadruped(10)),
    "house": house,
}
