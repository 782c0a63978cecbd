"""The balancing robot of section 5.2 of Necoara, Patrascu and Nedić, "Complexity certifications
of first order inexact Lagrangian methods for general convex programming".

The state is the position, its speed, the body's angle in degrees and its speed. The input is the
duty cycle of the motors in percent.
"""

from typing import Any

import numpy as np

from .._problem.types import Array
from . import MPC, Trajectory

A = np.array(
    [
        [1, 0.0054, -2e-4, 1e-4],
        [0, 0.4717, -0.0465, 0.0211],
        [0, 0.03, 1.0049, 0.0068],
        [0, 6.0742, 1.0721, 0.7633],
    ]
)
B = np.array([[0.0002], [0.0448], [-0.0025], [-0.5147]])
Q = np.diag([1.0, 1.0, 600.0, 1.0])
R = 2.0
HORIZON = 10
PERIOD = 0.008
INPUT_LIMIT = 12.0
STATE_LIMITS = np.array([0.5, np.inf, 15.0, np.inf])
INITIAL_STATE = np.array([0.0, 0.0, 0.5, -0.35])
ANGLE = 2
# The states within ± this are feasible, and limits on both the input and the state can bind there.
REGION = np.array([0.49, 0.1, 3.0, 1.0])
# It is switched on within ± this, and each step adds up to ± that to its state.
STARTS, PUSHES = np.array([0.05, 0.02, 0.5, 0.3]), np.array([0.0, 0.0, 0.0, 0.001])
# β of the paper's "MPC penalized".
RATE_PENALTY = 0.1
# The solver behind the paper's Fig. 5.
PAPER_SOLVER: dict[str, Any] = {
    "method": "idgm",
    "variant": "paper",
    "iterate": "last",
    "eps": 1e-2,
}
# The paper gives the period of its disturbances, but not their size.
TILT_PERIOD = 20
TILT = 0.4


def controller(rate_penalty: float = 0.0, **keywords: Any) -> MPC:
    """The paper's controller, with the Riccati terminal cost that keeps the robot from drifting."""
    settings: dict[str, Any] = {"u_min": -INPUT_LIMIT, "u_max": INPUT_LIMIT, "dt": PERIOD}
    settings |= {"x_min": -STATE_LIMITS, "x_max": STATE_LIMITS, **keywords}
    return MPC(A, B, Q, R, HORIZON, rate_penalty=rate_penalty, **settings)


def shipped() -> Any:
    """The certificate of docs/firmware.md."""
    return controller(fallback=True).certify(
        1e-3, (-STARTS, STARTS), method="active-set", closed_loop=True,
        disturbance=(-PUSHES, PUSHES), precision="float",
    )  # fmt: skip


def disturbance(steps: int, seed: int = 0) -> Array:
    """A row per step: a uniform tilt within ±TILT after every TILT_PERIOD steps."""
    pushes = np.zeros((steps, len(A)))
    tilts = np.random.default_rng(seed).uniform(-TILT, TILT, steps // TILT_PERIOD)
    pushes[TILT_PERIOD - 1 :: TILT_PERIOD, ANGLE] = tilts
    return pushes


def closed_loop(
    steps: int = 200, rate_penalty: float = 0.0, seed: int = 0, **keywords: Any
) -> Trajectory:
    """The disturbed loop from the paper's initial state. Pass **PAPER_SOLVER for its solver."""
    mpc = controller(rate_penalty, **keywords)
    return mpc.simulate(INITIAL_STATE, steps, disturbance=disturbance(steps, seed))
