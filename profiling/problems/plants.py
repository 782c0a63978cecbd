"""Published and invented plants, each with a closed loop to run on it.

Only numbers come from the sources that the docstrings name. The loops are ours.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, signal

from duquad import MPC
from duquad._mpc import robot as _robot

INF = np.inf


@dataclass
class Loop:
    """`keywords` are those of `MPC`. `told(k)` gives step k its reference, and maybe a forecast."""

    keywords: dict[str, Any]
    start: np.ndarray
    steps: int
    told: Callable[[int], dict[str, np.ndarray]]
    # Where the plant is not the model: (k, state, input) -> next state, and (k, state) -> output.
    move: Callable[..., np.ndarray] | None = None
    measure: Callable[..., np.ndarray] | None = None

    def controller(self, **more: Any) -> MPC:
        return MPC(**self.keywords | more)

    def run(self, mpc: MPC) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]]:
        """Yields each step's measurement, what it was told, and its input."""
        A, B, state = self.keywords["A"], self.keywords["B"], self.start
        for k in range(self.steps):
            seen = state if self.measure is None else self.measure(k, state)
            told = self.told(k)
            u = mpc.step(seen, **told)
            yield seen, told, u
            state = A @ state + B @ u if self.move is None else self.move(k, state, u)


def _keywords(A: Any, B: Any, Q: Any, R: Any, horizon: int, **more: Any) -> dict[str, Any]:
    A, B = np.array(A, float), np.array(B, float)
    return dict(A=A, B=B, Q=Q, R=R, horizon=horizon, input_reference=0.0, **more)


def _set_points(changes: dict[int, Any]) -> Callable[[int], dict[str, np.ndarray]]:
    points = {step: np.array(point, float) for step, point in changes.items()}
    return lambda k: {"reference": points[max(step for step in points if step <= k)]}


def sampled(A: Any, B: Any, dt: float) -> tuple[np.ndarray, np.ndarray]:
    system = np.array(A, float), np.array(B, float), np.eye(len(A)), np.zeros(np.shape(B))
    return signal.cont2discrete(system, dt)[:2]


def quadcopter(horizon: int) -> Loop:
    """The MPC example in OSQP's manual: angles, position, and their rates."""
    tilt = np.zeros((6, 6))
    tilt[3, 0], tilt[4, 1] = 1, -1
    step, keep = np.repeat([0.1, 0.0992], 3), np.repeat([1, 0.9846], 3)
    A = np.block(
        [
            [np.eye(6) + 0.0488 * tilt, np.diag(step) + 0.0016 * tilt],
            [0.9734 * tilt, np.diag(keep) + 0.0488 * tilt],
        ]
    )
    mixer = np.array([[0, -1, 0, 1], [-1, 0, 1, 0], [-1, 1, -1, 1], [1, 1, 1, 1]])[
        [0, 1, 2, 0, 1, 3]
    ]
    B = np.r_[
        np.diag([0.0726, 0.0726, 0.0152, 0.0006, -0.0006, 0.0106]) @ mixer,
        np.diag([1.4512, 1.4512, 0.3049, 0.0236, -0.0236, 0.2107]) @ mixer,
    ]
    x_min, x_max = np.full(12, -INF), np.full(12, INF)
    x_min[:2], x_max[:2], x_min[5] = -np.pi / 6, np.pi / 6, -1
    hover, weights = 10.5916, np.repeat([0, 10, 0, 5], [2, 4, 3, 3])
    limits = dict(u_min=9.6 - hover, u_max=13 - hover, x_min=x_min, x_max=x_max)
    poses = {0: [1, 0, 0, 0], 15: [0, 4, -3, 2], 60: [-1, -2, 2, -0.9]}
    told = _set_points({k: np.pad(pose, (2, 6)) for k, pose in poses.items()})
    return Loop(
        _keywords(A, B, weights, 0.1, horizon, terminal=None, **limits), np.zeros(12), 105, told
    )


def afti16(horizon: int) -> Loop:
    """The unstable aircraft of Kapasouris, Athans and Stein (1990), pitching by 10° and back."""
    A, B = sampled(
        [
            [-0.0151, -60.5651, 0, -32.174],
            [-0.0001, -1.3411, 0.9929, 0],
            [0.00018, 43.2541, -0.86939, 0],
            [0, 0, 1, 0],
        ],
        [[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0, 0]],
        0.05,
    )
    most = np.array([INF, 0.5, INF, 100])
    more = dict(u_min=-25, u_max=25, x_min=-most, x_max=most, soft=1e4, rate_penalty=0.1)
    told = _set_points({0: [0, 0, 0, 10], 60: [0, 0, 0, 0]})
    keywords = _keywords(A, B, [0, 10, 0, 10], 0, horizon, terminal=None, **more)
    return Loop(keywords, np.zeros(4), 120, told)


def crazyflie(horizon: int = 9) -> Loop:
    """TinyMPC's quadrotor at 20 Hz, flying a figure of eight in gusts, with a preview."""
    A = np.eye(12) + np.diag(np.repeat([0.05, 0.025], 3), 6)
    lean = np.array([[0.024525, 0.0002044], [0.981, 0.0122625]])
    A[np.ix_([0, 6], [4, 10])], A[np.ix_([1, 7], [3, 9])] = lean, -lean
    rates = [
        [-0.0565520, 0.0621869, 0.0567283, -0.0623632],
        [0.0562756, 0.0619735, -0.0563386, -0.0619105],
        [0.2102143, 0.2102143, 0.2102143, 0.2102143],
        [-13.7677303, -15.1617018, 13.7831318, 15.1463003],
        [-13.8353509, 15.2139209, 13.8784751, -15.2570451],
        [0.9873856, -0.3611820, -1.3921880, 0.7659845],
    ]
    B = np.r_[np.diag([1, 1, 2, 1, 1, 1]) @ rates / 80, rates]
    weights = [100, 100, 100, 4, 4, 400, 4, 4, 4, 2.0408163, 2.0408163, 4]
    angle, path = 0.1 * np.arange(292 + horizon), np.zeros((292 + horizon, 12))
    path[:, :3] = np.c_[2 * np.sin(angle), np.sin(2 * angle), np.ones(angle.size)]
    path[:, 6:8] = 4 * np.c_[np.cos(angle), np.cos(2 * angle)]
    gusts = 0.01 * np.random.default_rng(0).standard_normal((291, 12))
    return Loop(
        _keywords(A, B, weights, 4, horizon, u_min=-0.5, u_max=0.5, x_min=-5, x_max=5),
        path[0],
        291,
        lambda k: {"reference": path[k + 1 :][:horizon]},
        lambda k, x, u: A @ x + B @ u + gusts[k],
    )


def cartpole(horizon: int = 9) -> Loop:
    """TinyMPC's, with a limit on the force."""
    A = [[1, 0.01, 0, 0], [0, 1, 0.039, 0], [0, 0, 1.002, 0.01], [0, 0, 0.458, 1.002]]
    B = [[0], [0.02], [0], [0.067]]
    keywords = _keywords(A, B, [10, 1, 10, 1], 1, horizon, u_min=-0.8, u_max=0.8)
    return Loop(keywords, np.array([0.5, 0, 0, 0]), 390, _set_points({0: [1, 0, 0, 0]}))


def robot() -> Loop:
    """The balancing robot of `duquad._mpc.robot`, tilted now and then."""
    A, B, most, tilts = _robot.A, _robot.B, _robot.STATE_LIMITS, _robot.disturbance(400)
    limits = dict(u_min=-_robot.INPUT_LIMIT, u_max=_robot.INPUT_LIMIT, x_min=-most, x_max=most)
    keywords = _keywords(A, B, _robot.Q.diagonal(), _robot.R, _robot.HORIZON, **limits)
    told = _set_points({0: np.zeros(4)})
    return Loop(keywords, _robot.INITIAL_STATE, 400, told, lambda k, x, u: A @ x + B @ u + tilts[k])


def cart(horizon: int) -> Loop:
    """The manual's, sent so far that its speed limit binds at most stages of the horizon."""
    limits = dict(u_min=-1, u_max=1, x_max=[INF, 0.8])
    keywords = _keywords([[1, 0.1], [0, 1]], [[0.005], [0.1]], [10, 1], 0.1, horizon, **limits)
    return Loop(keywords, np.zeros(2), horizon, _set_points({0: [0.06 * horizon, 0]}))


def masses(count: int, actuators: int, horizon: int) -> Loop:
    """A row of masses on springs, shaken at random, with forces on a few of them."""
    springs, rng = linalg.toeplitz(np.pad([-2.0, 1], (0, count - 2))), np.random.default_rng(0)
    pushed = count + np.linspace(0, count - 1, actuators).astype(int)
    rates = np.r_[np.eye(count, 2 * count, count), np.c_[springs, 0.02 * springs]]
    A, B = sampled(rates, np.eye(2 * count)[:, pushed], 0.5)
    shakes = np.pad(rng.uniform(-0.15, 0.15, (80, count)), ((0, 0), (count, 0)))
    return Loop(
        _keywords(A, B, 1, 1, horizon, u_min=-0.5, u_max=0.5, terminal=None),
        np.pad(rng.uniform(-1, 1, count), (0, count)),
        80,
        _set_points({0: np.zeros(2 * count)}),
        lambda k, x, u: A @ x + B @ u + shakes[k],
    )


def process(states: int, horizon: int, moves: int) -> Loop:
    """A random stable plant with three inputs and outputs, as identification gives one."""
    rng = np.random.default_rng(1)
    A, B, C = (rng.standard_normal(shape) for shape in ((states,) * 2, (states, 3), (3, states)))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    limits = dict(u_min=-0.5, u_max=0.5, du_min=-0.1, du_max=0.1)
    more = dict(C=C / states**0.5, terminal=None, rate_penalty=1, moves=moves, **limits)
    told = _set_points({0: np.ones(3), 40: -np.ones(3)})
    return Loop(_keywords(A, B, 1, 0.01, horizon, **more), np.zeros(states), 80, told)


def wood_berry() -> tuple[np.ndarray, ...]:
    """A, B, E and C of Wood and Berry's distillation column (1973), sampled each minute.

    Reflux, steam and the feed each pass through a delay line into a lag for each composition.
    """
    gains = np.array([[12.8, 6.6], [-18.9, -19.4], [3.8, 4.9]])
    poles = np.exp(-1 / np.array([[16.7, 10.9], [21.0, 14.4], [14.9, 13.2]]))
    parts = []
    for gain, pole, delays in zip(gains, poles, ([1, 7], [3, 3], [8, 3]), strict=True):
        line = max(delays)
        A = linalg.block_diag(np.eye(line, k=-1), np.diag(pole))
        A[[line, line + 1], np.subtract(delays, 1)] = gain * (1 - pole)
        parts.append((A, np.eye(line + 2, 1), np.eye(2, line + 2, line)))
    A, B, C = zip(*parts, strict=True)
    inputs = linalg.block_diag(*B)
    return linalg.block_diag(*A), inputs[:, :2], inputs[:, 2:], np.hstack(C)


def column(horizon: int = 60, moves: int | None = 10) -> Loop:
    """The column with gains 15% above the model's, a step in the feed, and then a sensor's bias."""
    A, B, E, C = wood_berry()
    limits = dict(u_min=-0.5, u_max=0.5, du_min=-0.05, du_max=0.05, y_max=[1.02, INF], soft=1e3)
    more = dict(C=C, E=E, terminal=None, rate_penalty=1, moves=moves, offset_free=True)
    feed, aims = 0.34 * (np.arange(240)[:, None] >= 80), _set_points({0: [1, 0], 40: [1, 0.5]})
    return Loop(
        _keywords(A, B, 1, 0, horizon, **limits, **more),
        np.zeros(len(A)),
        240,
        lambda k: aims(k) | {"forecast": feed[k]},
        lambda k, x, u: A @ x + B @ u + E @ feed[k],
        lambda k, x: 1.15 * C @ x + [0, 0.3 * (k >= 140)],
    )


@dataclass
class Varying:
    """A plant whose model changes at every step. `ahead(k, state, last plan)` gives the arguments
    of `MPC.update` and the reference, and `move(k, state, input)` the next state."""

    keywords: dict[str, Any]
    start: np.ndarray
    steps: int
    ahead: Callable[..., tuple[dict[str, np.ndarray], np.ndarray]]
    move: Callable[..., np.ndarray]

    def controller(self, **more: Any) -> MPC:
        return MPC(**self.keywords | more)

    def run(self, mpc: MPC) -> Iterator[tuple[np.ndarray, dict[str, Any], np.ndarray]]:
        state, plan = self.start, np.zeros((mpc.horizon, self.keywords["B"].shape[1]))
        for k in range(self.steps):
            changes, reference = self.ahead(k, state, plan)
            mpc.update(**changes)
            u = mpc.step(state, reference)
            yield state, changes | {"reference": reference}, u
            state, plan = self.move(k, state, u), mpc.plan.inputs


def bicycle(horizon: int = 5) -> Varying:
    """A kinematic car on a slalom, with the weights and limits of PythonRobotics' speed and
    steering example. The state is x, y, speed and heading; the input acceleration and steering."""
    dt, wheelbase, speed = 0.2, 2.5, 10 / 3.6
    heading = 1.2 * np.sin(speed * dt * np.arange(200 + horizon) / 5)
    track = np.cumsum(speed * dt * np.exp(1j * heading))
    track -= track[0]
    course = np.c_[track.real, track.imag, np.full(heading.size, speed), heading]

    def move(_: int, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        turn = x[2] * np.tan(u[1]) / wheelbase
        return x + dt * np.array([x[2] * np.cos(x[3]), x[2] * np.sin(x[3]), u[0], turn])

    def ahead(k: int, x: np.ndarray, plan: np.ndarray) -> Any:
        A, B = np.tile(np.eye(4), (horizon, 1, 1)), np.zeros((horizon, 4, 2))
        c = np.empty((horizon, 4))
        for i in range(horizon):
            u, along = plan[min(i + 1, horizon - 1)], np.array([np.cos(x[3]), np.sin(x[3])])
            A[i, :2, 2], A[i, :2, 3] = dt * along, dt * x[2] * along[::-1] * [-1, 1]
            A[i, 3, 2] = dt * np.tan(u[1]) / wheelbase
            B[i, 2, 0], B[i, 3, 1] = dt, dt * x[2] / (wheelbase * np.cos(u[1]) ** 2)
            following = move(k, x, u)
            c[i], x = following - A[i] @ x - B[i] @ u, following
        return {"A": A, "B": B, "c": c}, course[k + 1 :][:horizon]

    most, turn = np.array([1, np.pi / 4]), np.array([INF, np.pi / 6 * dt])
    limits = dict(u_min=-most, u_max=most, du_min=-turn, du_max=turn)
    limits |= dict(x_min=[-INF, -INF, -20 / 3.6, -INF], x_max=[INF, INF, 55 / 3.6, INF])
    more = dict(terminal=None, rate_penalty=[0.01, 1], **limits)
    keywords = _keywords(np.eye(4), np.zeros((4, 2)), [1, 1, 0.5, 0.5], 0.01, horizon, **more)
    return Varying(keywords, np.array([0.0, -1, 0, 0]), 150, ahead, move)


def quadruped(horizon: int = 10) -> Varying:
    """The convex MPC of Di Carlo et al. (2018), with the figures of MIT's Cheetah-Software,
    trotting along an arc and being pushed. The inputs are the forces on four feet."""
    dt, mass, inertia, friction = 0.03, 9.0, np.array([0.07, 0.26, 0.242]), 0.4
    hips = np.array([[x, y, 0] for x in (0.19, -0.19) for y in (-0.11, 0.11)])
    pushes = 0.5 * np.random.default_rng(0).standard_normal((100, 2))
    pushes[np.arange(100) % 20 != 19] = 0

    def model(x: np.ndarray) -> tuple[np.ndarray, ...]:
        yaw = linalg.expm(x[2] * np.cross(np.eye(3), [0, 0, 1]))
        rates = linalg.block_diag(yaw.T, np.eye(3))
        arms = hips @ yaw.T - [0, 0, x[5]]
        torques = np.hstack([np.cross(np.eye(3), arm) for arm in arms])
        forced = np.r_[yaw / inertia @ yaw.T @ torques, np.tile(np.eye(3) / mass, 4)]
        held = np.r_[dt**2 / 2 * rates, dt * np.eye(6)]
        A = np.eye(12) + np.pad(dt * rates, ((0, 6), (6, 0)))
        return A, held @ forced, -9.8 * held[:, 5], yaw[:, 0]

    def move(k: int, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        A, B, c, _ = model(x)
        return A @ x + B @ u + c + np.pad(pushes[k], (9, 1))

    def ahead(k: int, x: np.ndarray, _: np.ndarray) -> Any:
        (A, B, c, forward), reference = model(x), np.zeros((horizon, 12))
        reference[:, 5], reference[:, 8:] = 0.29, [0.5, *forward]
        reference[:, 2:5] = x[2:5] + dt * np.cumsum(reference[:, 8:11], axis=0)
        u_max, in_step = np.full((horizon, 12), INF), (k + np.arange(horizon)[:, None]) % 10 < 5
        u_max[:, 2::3] = 120.0 * (in_step == [True, False, False, True])
        return {"A": A, "B": B, "c": c, "u_max": u_max}, reference

    pyramid = np.c_[np.kron(np.eye(2), [[1], [-1]]), np.full(4, friction)]
    more = dict(u_min=[-INF, -INF, 0] * 4, constraints=(None, np.kron(np.eye(4), pyramid), 0, None))
    weights = [0.25, 0.25, 10, 2, 2, 50, 0, 0, 0.3, 0.2, 0.2, 0.1]
    start = 0.29 * np.eye(12)[5]
    keywords = _keywords(*model(start)[:2], weights, 4e-5, horizon, terminal=None, **more)
    return Varying(keywords, start, 100, ahead, move)
