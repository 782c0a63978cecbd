"""The controller against the same control problem, written out in CVXPY."""

import copy
import pickle

import numpy as np
import pytest
import random_qps
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal

from duquad import MPC, MPCError
from duquad._mpc import robot
from profiling import control
from profiling.mpc import rivals
from profiling.problems import plants

A = np.array([[1.0, 0.2, 0.0], [0.0, 1.0, 0.1], [0.0, -0.1, 0.9]])
B = np.array([[0.02, 0.0], [0.2, 0.05], [0.0, 0.3]])
Q, R, N = np.diag([3.0, 1.0, 0.5]), np.diag([0.2, 0.4]), 8
START = np.array([-3.0, 0.5, 0.2])
LIMITS = {"u_min": -1, "u_max": [1, 0.6], "x_max": [9, 0.9, np.inf], "x_min": [-9, -0.9, -0.5]}


def written_out(state, previous, reference=0.0, terminal="riccati", rate_penalty=0.0, **given):
    cp = pytest.importorskip("cvxpy")
    u, x = cp.Variable((N, 2)), cp.Variable((N + 1, 3))
    if terminal is None:
        terminal = Q
    elif isinstance(terminal, str):
        terminal = linalg.solve_discrete_are(A, B, Q, R)
    aims = np.broadcast_to(reference, (N, 3))
    holding = np.linalg.lstsq(B, (np.eye(3) - A) @ aims.T)[0].T
    cost, constraints = 0, [x[0] == state]
    for k in range(N):
        change = u[k] - (u[k - 1] if k else previous)
        cost += cp.quad_form(x[k + 1] - aims[k], terminal if k == N - 1 else Q)
        cost += cp.quad_form(u[k] - holding[k], R) + rate_penalty * cp.sum_squares(change)
        constraints.append(x[k + 1] == A @ x[k] + B @ u[k])
        slack = 0.0
        if "soft" in given:
            slack = cp.Variable(3, nonneg=True)
            cost += given["soft"] * (cp.sum(slack) + cp.sum_squares(slack))
        for name, value, room in (("u", u[k], 0), ("du", change, 0), ("x", x[k + 1], slack)):
            constraints.append(value >= np.maximum(given.get(f"{name}_min", -1e4), -1e4) - room)
            constraints.append(value <= np.minimum(given.get(f"{name}_max", 1e4), 1e4) + room)
    cp.Problem(cp.Minimize(cost), constraints).solve(
        "CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10
    )
    return u.value, x.value


FEATURES = {
    "no limits": {},
    "limits": LIMITS,
    "no terminal": LIMITS | {"terminal": None},
    "terminal matrix": LIMITS | {"terminal": np.diag([30.0, 0.0, 2.0])},
    "rates": LIMITS | {"rate_penalty": 0.7, "du_min": -0.3, "du_max": [0.3, 0.2]},
    "soft": LIMITS | {"x_max": [9, 0.1, np.inf], "soft": 20.0},
    "reference": LIMITS | {"reference": [1.0, 0.2, 0.0]},
    "moving reference": LIMITS | {"reference": np.linspace([-3, 0.5, 0], [-2, 0.5, 0], N)},
}


@pytest.mark.parametrize("feature", FEATURES)
def test_plans(feature):
    controllers = {
        form: MPC(A, B, Q, R, N, form=form, eps=1e-9, eps_rel=1e-9, **FEATURES[feature])
        for form in ("condensed", "sparse")
    }
    state, previous = START, np.zeros(2)
    for _ in range(3):
        inputs, states = written_out(state, previous, **FEATURES[feature])
        for form, mpc in controllers.items():
            previous = mpc.step(state)
            assert mpc.result.success and mpc.form == form
            assert_array_equal(previous, mpc.plan.inputs[0])
            assert_allclose(mpc.plan.inputs, inputs, atol=2e-5)
            assert_allclose(mpc.plan.states, states, atol=2e-5)
        state = A @ state + B @ previous


@pytest.mark.parametrize("factorize", ["auto", False])
@pytest.mark.parametrize("method", ["idgm", "idfgm", "alm", "falm"])
def test_any_method_closes_the_same_loop(method, factorize):
    expected = MPC(A, B, Q, R, N, **LIMITS).simulate(START, 25)
    mpc = MPC(A, B, Q, R, N, **LIMITS, method=method, factorize=factorize, eps=1e-8, eps_rel=1e-8)
    loop = mpc.simulate(START, 25)
    assert loop.results[0].method.startswith(method)
    assert_allclose(loop.inputs, expected.inputs, atol=1e-4)


def test_the_shifted_start_saves_work():
    mpc = MPC(A, B, Q, R, 30, **LIMITS)
    loop = mpc.simulate([-8, 0, 0], 20)
    cold = 0
    for state in loop.states[1:-1]:
        mpc.reset()
        mpc.step(state)
        cold += mpc.result.outer_iterations
    assert 2 * sum(result.outer_iterations for result in loop.results[1:]) < cold


def test_the_form_follows_size_and_conditioning():
    assert MPC(A, B, Q, R, 20).form == "condensed"
    long, unstable = MPC(A, B, Q, R, 600, **LIMITS), MPC([[1.6]], [1], 1, 1, 60, u_max=5)
    assert long.form == unstable.form == "sparse"
    assert_allclose(long.step(START), MPC(A, B, Q, R, 100, **LIMITS).step(START), atol=1e-3)
    cost = linalg.solve_discrete_are([[1.6]], [[1]], [[1]], [[1]])[0, 0]
    assert unstable.step([1.0]) == pytest.approx(-1.6 * cost / (1 + cost), abs=1e-4)


@pytest.mark.parametrize("form", ["condensed", "sparse"])
def test_an_infeasible_step_is_plain_and_the_next_works(form):
    mpc = MPC(A, B, Q, R, N, **LIMITS, rate_penalty=1, form=form)
    first = mpc.step(START)
    with pytest.raises(MPCError, match="infeasible") as caught:
        mpc.step([0, 5, 0])
    assert caught.value.result is mpc.result and mpc.result.status == "infeasible"
    assert mpc.plan is None
    expected = written_out(START, first, rate_penalty=1, **LIMITS)[0][0]
    assert_allclose(mpc.step(START), expected, atol=1e-3)


def test_an_unfinished_step_gives_an_input_only_on_request():
    with pytest.raises(MPCError, match="max_iterations"):
        MPC(A, B, Q, R, N, **LIMITS, max_outer=1).step(START)
    mpc = MPC(A, B, Q, R, N, **LIMITS, max_outer=1, accept_unfinished=True)
    assert np.abs(mpc.step(START)).max() <= 1 and mpc.result.status == "max_iterations"


def test_state_space_objects():
    ct = pytest.importorskip("control")
    plant = [[0, 1], [-2, -0.1]], [[0], [1]], [[1, 0]], [[0]]
    held_A, held_B, *_ = signal.cont2discrete(tuple(map(np.array, plant)), 0.1, "zoh")
    expected = MPC(held_A, held_B, 1, 1, 5).step([1, 0])
    for system, dt in (
        (signal.StateSpace(*plant), 0.1),
        (signal.StateSpace(*plant).to_discrete(0.1), None),
        (ct.ss(*plant), 0.1),
        (ct.ss(*plant).sample(0.1), None),
    ):
        mpc = MPC.from_system(system, 1, 1, 5, dt=dt)
        assert mpc.dt == 0.1
        assert_allclose(mpc.step([1, 0]), expected)
    with pytest.raises(ValueError, match="give dt"):
        MPC.from_system(ct.ss(*plant), 1, 1, 5)


def test_simulation_and_its_plot():
    figures = pytest.importorskip("matplotlib.figure")
    mpc = MPC(A, B, Q, R, N, **LIMITS, dt=0.2)
    loop = mpc.simulate(START, 80, reference=[2, 0, 0], plant=lambda x, u: A @ x + 0.9 * B @ u)
    assert_allclose(loop.states[-1], [2, 0, 0], atol=1e-3)
    axes = loop.plot(figures.Figure().subplots(5))
    assert_array_equal(axes[1].lines[0].get_xydata(), np.c_[0.2 * np.arange(81), loop.states[:, 1]])


def test_copies_go_their_own_way():
    mpc = MPC(A, B, Q, R, N, **LIMITS, rate_penalty=1, reference=[1, 0, 0])
    mpc.step(START)
    twins = pickle.loads(pickle.dumps(mpc)), copy.deepcopy(mpc)
    expected = mpc.step(START / 2)
    for twin in twins:
        assert_allclose(twin.step(START / 2), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B": np.ones((2, 2))}, "B has shape"),
        ({"Q": np.diag([1, -1, 1])}, "Q must be positive semidefinite"),
        ({"R": [[1, 2], [0, 1]]}, "R is not symmetric"),
        ({"horizon": 0}, "horizon"),
        ({"u_min": 2, "u_max": 1}, r"u_min\[0\] = 2.0 is greater"),
        ({"x_max": [1, 2]}, "x_max has shape"),
        ({"terminal": "lqr"}, "terminal must be"),
        ({"B": np.zeros((3, 2))}, "no stabilising solution"),
        ({"soft": -1}, "soft"),
        ({"epsilon": 1}, "unknown option"),
    ],
)
def test_refused_controllers(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MPC(**{"A": A, "B": B, "Q": Q, "R": R, "horizon": N} | change)


@pytest.mark.parametrize(
    ("state", "message"),
    [(np.array([0, np.nan, 0]), r"state\[1\] is NaN"), ([1, 2], "shape"), (1.0, "one number")],
)
def test_refused_states(state, message):
    mpc = MPC(A, B, Q, R, N)
    expected = mpc.step(START)
    with pytest.raises(ValueError, match=message):
        mpc.step(state)
    assert mpc.plan is None
    assert_array_equal(mpc.step(START), expected)


def test_the_robot_follows_a_peer():
    pytest.importorskip("daqp")
    told, state, inputs = {"reference": np.zeros(4)}, robot.INITIAL_STATE, []
    peer = rivals.daqp_condensed(plants.robot(), told, prestabilised=False)
    for push in robot.disturbance(200):
        inputs.append(peer(state, told))
        state = robot.A @ state + robot.B @ inputs[-1] + push
    assert_allclose(inputs[:3], [[12], [11.1135], [10.0806]], atol=5e-5)
    assert_allclose(robot.closed_loop().inputs, inputs, atol=1e-8)
    assert_allclose(robot.closed_loop(**robot.PAPER_SOLVER).inputs, inputs, atol=0.1)


def test_the_penalty_smooths_the_robots_input():
    plain, penalized = (robot.closed_loop(100, beta, **robot.PAPER_SOLVER) for beta in (0, 0.1))
    assert control.roughness(penalized) < 0.97 * control.roughness(plain)


def test_without_a_terminal_cost_the_robot_drifts_into_its_limit():
    with pytest.raises(MPCError, match="step 100 is infeasible") as caught:
        robot.controller(terminal=None).simulate(robot.INITIAL_STATE, 200)
    assert abs(caught.value.trajectory.states[-1, 0]) > 0.4


def assert_within(certificate, state, previous=None):
    qp, result = certificate.problem_at(state, previous), certificate.solve(state, previous)
    rows = qp.G @ result.x + qp.g
    assert result.success and result.outer_iterations == certificate.outer_iterations
    assert np.linalg.norm(rows - np.clip(rows, qp.lower, qp.upper)) <= certificate.eps
    assert abs(result.objective - random_qps.peer_objective(qp)) <= certificate.eps
    return result


@pytest.mark.parametrize("rate_penalty", [0.0, 0.5])
@pytest.mark.parametrize("shape", ["box", "polytope"])
def test_one_certificate_for_a_region(shape, rate_penalty):
    rng, spread = np.random.default_rng(0), np.array([3.0, 0.8, 0.4])
    mpc = MPC(A, B, Q, R, 4, **LIMITS, rate_penalty=rate_penalty)
    vertices = rng.choice([-1, 1], (6, 3)) * spread * rng.uniform(0.8, 1, (6, 3))
    certificate = mpc.certify(0.05, (-spread, spread) if shape == "box" else vertices)
    states = [*vertices, *rng.dirichlet(np.full(6, 0.3), 8) @ vertices]
    results = [assert_within(certificate, state, rng.uniform(-1, 0.6, 2)) for state in states]
    assert any(result.y.any() for result in results)
    with pytest.raises(ValueError, match="outside the certified region"):
        certificate.step(1.1 * spread if shape == "box" else 0.999 * spread, [0, 0])


def test_the_robots_certificate():
    spread = np.array(control.REGIONS[1])
    certificate = robot.controller().certify(1e-2, (-spread, spread))
    for state in np.random.default_rng(0).uniform(-spread, spread, (20, 4)):
        assert_within(certificate, state)
    with pytest.raises(ValueError, match="no inputs keep the limits from the vertex"):
        robot.controller().certify(1e-2, (-2 * spread, 2 * spread))
