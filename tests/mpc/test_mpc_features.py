"""Each feature, and random mixtures of them, against an independent model in CVXPY."""

import numpy as np
import pytest
from control_model import random_controller, solved_in_cvxpy
from numpy.testing import assert_allclose, assert_array_equal

from duquad import MPC, MPCError
from profiling.problems import plants

N, INF = 6, np.inf
RNG = np.random.default_rng(0)
A = np.array([[1.0, 0.2, 0.0], [0.0, 1.0, 0.1], [0.0, -0.1, 0.9]])
B = np.array([[0.02, 0.0], [0.2, 0.05], [0.0, 0.3]])
C = np.array([[1.0, 0, 1], [0, 1, 0]])
START = np.array([-3.0, 0.5, 0.2])
BASE = dict(A=A, B=B, Q=np.diag([3.0, 1, 0.5]), R=0.2 * np.eye(2), horizon=N, u_min=-1, u_max=1)
BASE["input_reference"] = 0.0
RAMP = np.linspace(1, 0.5, N)[:, None]
ROWS = np.array([[0, 1.0, 0], [0.1, 0, 1]]), np.array([[0.5, 0.5], [0, -1.0]])
OUTPUTS = {"C": C, "Q": np.diag([2.0, 0.1]), "terminal": None}
FEATURES = {
    "stacked plant": {
        "A": A + 0.05 * RNG.standard_normal((N, 3, 3)),
        "B": B * RAMP[..., None],
        "c": 0.1 * RNG.standard_normal((N, 3)),
    },
    "stacked weights": {
        "Q": BASE["Q"] / RAMP[..., None],
        "R": BASE["R"] * RAMP[..., None],
        "rate_penalty": np.eye(2) * RAMP[..., None],
    },
    "stacked limits": {
        "u_max": RAMP * [1, 0.5],
        "x_max": [9, 0.9, 9] / RAMP,
        "du_min": -RAMP * [0.1, 1],
    },
    "fixed inputs": {"u_min": np.where(RAMP > 0.75, -1, [0.2, -1]), "u_max": [0.2, 1]},
    "constraints": {"constraints": (*ROWS, [-INF, -0.2], RAMP * [1.5, 0.1])},
    "soft constraints": {"constraints": (*ROWS, -0.1, 0.1), "soft_constraints": [3.0, INF]},
    "terminal box": {"terminal_min": [-INF, 0.3, 0], "terminal_max": [INF, 0.3, 0.1]},
    "price": {"price": RNG.standard_normal((N, 2)) * 5},
    "moves": {"moves": 2, "rate_penalty": np.eye(2), "x_max": [9, 0.9, 9]},
    "blocks": {"moves": [1, 2, 3], "u_max": RAMP * [1, 0.5], "du_min": -0.3},
    "outputs": OUTPUTS | {"y_max": [9, 0.8]},
    "soft outputs": OUTPUTS | {"y_max": [9, 0.2], "soft": 5.0, "terminal": np.diag([9.0, 1])},
    "disturbances": {"E": RNG.standard_normal((3, 2)) / 10},
}


def assert_optimal(problem, result):
    """From the QP's own data, so `problem` and `result` must be in the same terms."""
    x, y, z, rows = result.x, result.y, result.z, problem.G @ result.x + problem.g
    scale = 1 + np.abs(problem.q).max() + np.abs(y).max(initial=0)
    assert np.abs(problem.Q @ x + problem.q + problem.G.T @ y + z).max() < 1e-6 * scale
    assert_allclose(rows, rows.clip(problem.lower, problem.upper), atol=1e-6)
    assert_array_equal(x, x.clip(problem.lb, problem.ub))
    assert_allclose(np.where(y > 0, problem.upper, problem.lower)[y != 0], rows[y != 0], atol=1e-6)
    assert result.objective == pytest.approx(x @ (problem.Q @ x / 2 + problem.q), abs=1e-7 * scale)


def assert_plan(mpc, keywords, *told):
    inputs, states, _ = solved_in_cvxpy(keywords, *told)
    assert_allclose(mpc.plan.inputs, inputs, atol=2e-5)
    assert_allclose(mpc.plan.states, states, atol=2e-5)


def test_the_features_matter_at_the_start():
    plain = MPC(**BASE)
    plain.step(START)
    for name, feature in FEATURES.items():
        mpc = MPC(**BASE | feature)
        mpc.step(START, forecast=[1, 1] if "E" in feature else None)
        assert np.abs(mpc.plan.inputs - plain.plan.inputs).max() > 0.01, name


@pytest.mark.parametrize("feature", FEATURES)
def test_feature(feature):
    keywords, previous = BASE | FEATURES[feature], [0.1, -0.1]
    reference = RAMP * [1, 0.2, 0][: keywords["Q"].shape[-1]]
    forecast = RAMP * [1, -2] if "E" in keywords else None
    inputs, states, _ = solved_in_cvxpy(
        keywords, START, previous, reference, 0 if forecast is None else forecast
    )
    for form in ("condensed", "sparse"):
        for options in ({}, {"history": True, "eps": 1e-9, "eps_rel": 1e-9}):
            mpc = MPC(**keywords, form=form, **options)
            mpc.step(START / 2, forecast=forecast)
            assert_array_equal(mpc.step(START, reference, previous), mpc.plan.inputs[0])
            assert (mpc.result.method == "active-set/stagewise") == (not options)
            assert_allclose(mpc.plan.inputs, inputs, atol=2e-5)
            assert_allclose(mpc.plan.states, states, atol=2e-5)
            if not options:
                assert_optimal(mpc.problem, mpc.result)


@pytest.mark.parametrize("seed", range(6))
def test_random_mixtures(seed, instruction_set):
    rng = np.random.default_rng([seed, len(instruction_set)])
    keywords = random_controller(rng)
    mpc, (n, m) = MPC(**keywords, form=["condensed", "sparse"][seed % 2]), keywords["B"].shape[-2:]
    state, previous = rng.standard_normal(n), np.zeros(m)
    reference = rng.standard_normal((mpc.horizon, keywords["Q"].shape[-1]))
    for last in (False, False, True):
        try:
            first = mpc.step(state, reference)
        except MPCError:
            assert solved_in_cvxpy(keywords, state, previous, reference) is None
            return
        assert_optimal(mpc.problem, mpc.result)
        if last:
            assert_plan(mpc, keywords, state, previous, reference)
        state, previous = mpc.plan.states[1], first


@pytest.mark.parametrize("options", [{}, {"method": "idfgm"}])
def test_an_updated_controller_is_a_new_one(options):
    keywords = BASE | {"Q": np.eye(3)}
    mpc = MPC(**keywords, **options)
    updates = [f for name, f in FEATURES.items() if not f.keys() & {"moves", "C", "E"}]
    updates.insert(4, {"u_min": -1.0, "du_min": -INF})
    updates.insert(7, {"soft_constraints": 3.0})
    updates += [{"constraints": (ROWS[0][:1], ROWS[1][:1], 0, 1), "soft_constraints": 2.0}]
    for changes in [*updates, {"constraints": (), "soft": 3.0}, {"A": A, "R": 2.0}]:
        mpc.update(**changes)
        keywords |= changes
        new = MPC(**keywords)
        mpc.step(START, previous_input=0), new.step(START)
        assert_allclose(mpc.plan.inputs, new.plan.inputs, atol=1e-7, err_msg=str(changes.keys()))


def test_an_update_keeps_the_warm_start():
    loop, warm, cold = plants.cart(50), 0, 0
    loop.steps = 15
    mpc, fresh = loop.controller(), loop.controller()
    for k, (state, told, u) in enumerate(loop.run(mpc)):
        fresh.reset()
        assert_allclose(fresh.step(state, **told), u, atol=1e-9)
        warm, cold = warm + mpc.result.outer_iterations, cold + fresh.result.outer_iterations
        for each in (mpc, fresh):
            each.update(B=loop.keywords["B"] * (1 - 1e-3 * k), R=0.1 + 1e-3 * k, u_min=-1 - k)
    assert 3 * warm < cold


@pytest.mark.parametrize("seed", range(6))
def test_a_long_loop_with_previews_and_rare_updates(seed):
    """Between updates the table gains its columns, and then solves the steps."""
    rng = np.random.default_rng([seed, 7])
    keywords = random_controller(rng, 8) | {"soft": 50.0, "soft_constraints": 50.0}
    if "C" in keywords:
        keywords["soft_outputs"] = 50.0
    mpc, n = MPC(**keywords), keywords["B"].shape[-2]
    reference = np.zeros((8, keywords["Q"].shape[-1]))
    for k in range(90):
        if k % 30 == 15:
            name = ("B", "c", "price")[k // 30]
            mpc.update(**{name: 0.9 * getattr(mpc, name) + 0.05})
        if k % 10 == 0:
            reference[rng.integers(8) :, 0] += rng.standard_normal()
        first = mpc.step(0.3 * rng.standard_normal(n), reference)
        assert_array_equal(first, mpc.plan.inputs[0])
        assert_optimal(mpc.problem, mpc.result)


@pytest.mark.parametrize("plant", [plants.bicycle, plants.quadruped])
def test_time_varying_plants_follow_a_peer(plant):
    pytest.importorskip("daqp")
    from profiling.mpc import rivals

    loop = plant()
    loop.steps, peer = 25, rivals.daqp_recondensed(loop, {}, drop_fixed=False)
    for state, told, u in loop.run(loop.controller()):
        assert_allclose(u, peer(state, told), atol=1e-6)


def test_a_cost_of_prices_alone():
    """A heat store: the QP is an LP, and each step starts from the last one's solution."""
    prices = 1 + np.sin(np.arange(40)[:, None] / 3) ** 2
    keywords = dict(A=[[0.9]], B=[[0.5]], Q=[[0]], R=[[0]], horizon=24, terminal=None)
    keywords |= dict(u_min=0, u_max=2, x_min=2, x_max=6)
    mpc, state = MPC(**keywords), np.array([3.0])
    for k in range(6):
        mpc.update(price=prices[k : k + 24])
        now, state = state, 0.9 * state + 0.5 * mpc.step(state)
        assert mpc.result.method == "active-set/stagewise"
    *_, cost = solved_in_cvxpy(keywords | {"price": prices[5:29]}, now)
    assert np.vdot(prices[5:29], mpc.plan.inputs) == pytest.approx(cost, rel=1e-7)
    mpc.update(u_min=-INF, x_min=-INF)
    with pytest.raises(MPCError, match="unbounded"):
        mpc.step(state)
