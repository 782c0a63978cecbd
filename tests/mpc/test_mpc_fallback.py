"""A controller with a fallback always has an input, and Python and C choose the same."""

import numpy as np
import pytest
from compiled import Compiled, needs_compiler
from numpy.testing import assert_allclose
from scipy import linalg

from duquad import MPC, MPCError

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
LIMITS = {"u_min": -1, "u_max": 1, "x_min": [-10, -0.8], "x_max": [10, 0.8]}


def cart(horizon=4, **keywords):
    return MPC(A, B, [10, 1], 0.1, horizon, **LIMITS | keywords)


def test_missing_samples_use_up_the_plan_and_then_hold_its_end():
    mpc = cart(fallback=True)
    mpc.step([0.05, 0])
    plan = mpc.plan.inputs
    for planned, source in zip([*plan[1:], plan[-1]], ["plan"] * 3 + ["held"], strict=True):
        assert mpc.step([np.nan, 0]) == planned and mpc.fell_back == source
    mpc.step([0.05, 0])
    assert mpc.fell_back is None


def test_an_infeasible_state_gets_the_riccati_feedback():
    P = linalg.solve_discrete_are(A, B, np.diag([10, 1]), 0.1)
    gain, state = np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P @ A), np.array([-0.6, 1.0])
    mpc = cart(fallback=True)
    mpc.step([0, 0])
    assert abs(gain @ state) < 1
    assert_allclose(mpc.step(state), -gain @ state)
    assert mpc.fell_back == "feedback" and mpc.result.status == "infeasible"
    with pytest.raises(MPCError):
        cart().step(state)


def test_a_step_that_runs_out_of_iterations_falls_back():
    mpc = cart(20, fallback=True, method="idfgm", max_outer=1)
    assert mpc.step([3, 0]) == -1 and mpc.fell_back == "feedback"
    assert mpc.result.status == "max_iterations"


def test_a_measurement_of_the_wrong_size_is_still_an_error():
    with pytest.raises(ValueError, match="state"):
        cart(fallback=True).step([np.nan] * 3)


@pytest.mark.parametrize("fallback", [False, True])
def test_the_filter_predicts_through_missing_samples(fallback):
    mpc = MPC(A, B, 10, 0.1, 15, C=[[1, 0]], offset_free=True, u_max=1, fallback=fallback)
    state, force = np.zeros(2), np.zeros(1)
    for k in range(25):
        if not 15 <= k < 20:
            force = mpc.step(state[:1], 5.0)
        elif fallback:
            force = mpc.step(np.nan)
            assert mpc.fell_back == "prediction"
        else:
            with pytest.raises(ValueError, match="measurement"):
                mpc.step(np.nan)
        assert_allclose(mpc.estimate.state, state, atol=1e-9)
        state = A @ state + B @ force


@needs_compiler
@pytest.mark.parametrize(
    ("keywords", "sources"),
    [
        ({"du_min": -0.4, "du_max": 0.4}, {"plan", "feedback", "held"}),
        ({"C": np.eye(2), "offset_free": True, "delay": 1}, {"prediction"}),
    ],
)
def test_the_c_falls_back_as_python_does(tmp_path, keywords, sources):
    mpc, rng, seen = cart(fallback=True, **keywords), np.random.default_rng(0), set()
    compiled, before = Compiled(mpc, tmp_path), 0.0
    for k in range(120):
        state = rng.uniform(-1, 1, 2) * [0.3, 2.0 if k > 60 else 0.3]
        state[0] = np.nan if k % 20 > 13 else state[0]
        force, result = mpc.step(state), compiled.step(state)
        assert_allclose(result.input, force, atol=1e-6)
        assert result.fell_back == mpc.fell_back
        assert (result.status == "solved") == (mpc.fell_back is None)
        assert abs(force) <= 1 and abs(force - before) <= keywords.get("du_max", 2) + 1e-6
        seen, before = seen | {mpc.fell_back}, force
    assert seen >= sources


@needs_compiler
@pytest.mark.parametrize("keywords", [{}, {"C": np.eye(2), "offset_free": True, "delay": 1}])
def test_a_lost_forecast_falls_back_in_python_and_c(tmp_path, keywords):
    mpc, state = cart(fallback=True, E=[[0], [0.1]], **keywords), np.array([0.05, 0])
    compiled = Compiled(mpc, tmp_path)
    for push in [0.1, 0.2, np.nan, np.nan, 0.1, *[np.inf] * 5, 0.3]:
        compiled["forecast"][:] = push
        force, result = mpc.step(state, forecast=[push]), compiled.step(state)
        assert_allclose(result.input, force, atol=1e-6)
        assert result.fell_back == mpc.fell_back
        assert (mpc.fell_back is None) == np.isfinite(push)
        state = A @ state + B @ force


@pytest.mark.parametrize("lost", [{"reference": [np.nan, 0]}, {"previous_input": np.nan}])
def test_a_lost_value_leaves_the_last_known_one(lost):
    mpc = cart(fallback=True)
    first = mpc.step([0, 0], [0.05, 0])
    planned = mpc.plan.inputs[1]
    assert mpc.step([0, 0], **lost) == planned and mpc.fell_back == "plan"
    assert_allclose(mpc.step([0, 0]), first)
    with pytest.raises(ValueError, match=next(iter(lost))):
        mpc.step([0, 0], **dict.fromkeys(lost, [np.nan] * 3))
