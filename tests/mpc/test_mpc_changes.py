"""What `update` and the attributes refuse, and that a refusal leaves the controller as it was."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from duquad import MPC, MPCError

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
STATE = np.array([-5.0, 0])


def cart(**more):
    return MPC(**{"A": A, "B": B, "Q": 1, "R": 1, "horizon": 10, "u_min": -1, "u_max": 1} | more)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.ones((3, 3))}, "A has shape"),
        ({"A": np.tile(A, (9, 1, 1))}, "a stack must have 10"),
        ({"B": np.full((10, 2, 1), np.nan)}, r"B\[0, 0, 0\] is NaN"),
        ({"B": np.zeros((2, 1))}, "no stabilising solution"),
        ({"c": np.zeros((9, 2))}, "a row per stage"),
        ({"Q": np.r_[np.ones(9), -1]}, r"Q\[9\] must be positive semidefinite"),
        ({"u_min": np.linspace(-2, 0.6, 10)}, r"u_min\[9, 0\] = 0.6 is greater"),
        ({"x_max": np.array([1, np.nan])}, r"x_max\[1\] is NaN"),
        ({"x_max": 1, "terminal_min": 2}, r"terminal_min\[0\] = 2.0 is greater than x_max"),
        ({"y_max": 1}, "without C"),
        ({"E": [1, 1]}, "made without E"),
        ({"constraints": ([1, 0], 1)}, "Cx, Cu, low, high"),
        ({"constraints": ([1, 0], [[1], [1]], 0, 1)}, "Cu has shape"),
        ({"constraints": ([1, 0], None, 1, 0)}, r"low\[0\] = 1.0 is greater"),
        ({"horizon": 5}, "make a new controller"),
        ({"reference": 1}, "track"),
        ({"umin": 0}, "did you mean 'u_min'"),
    ],
)
def test_a_refused_update_changes_nothing(changes, message):
    mpc = cart()
    expected = mpc.step(STATE)
    with pytest.raises((ValueError, TypeError), match=message):
        mpc.update(**{"u_max": 0.5, "R": 9} | changes)
    assert mpc.plan is not None and mpc.u_max == 1
    assert_array_equal(mpc.step(STATE), expected)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"umax": 1}, "did you mean 'u_max'"),
        ({"moves": 11}, "only 10 stages"),
        ({"moves": [4, 7]}, "11 stages in all"),
        ({"moves": [4, 0]}, r"moves\[1\]"),
        ({"moves": 1, "u_min": np.r_[0.5, -np.ones(9)], "u_max": np.r_[1, np.zeros(9)]}, "block"),
        ({"C": [1, 0, 0]}, "C has shape"),
        ({"C": [1, 0], "y_max": 1, "soft": [1, 2]}, "soft_outputs"),
        ({"offset_free": True}, "needs C"),
        ({"offset_free": True, "C": [0, 1]}, "every integrator"),
        ({"noise": (1, 1, 1)}, "offset_free=True"),
        ({"input_reference": "steady"}, '"auto"'),
    ],
)
def test_refused_keywords(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cart(**keywords)


def test_attributes_work_or_raise():
    mpc = cart()
    mpc.u_max = 0.1
    assert mpc.step(STATE) == mpc.u_max == 0.1
    mpc.reference = [-9, 0]
    assert mpc.step(STATE) == -1
    with pytest.raises(ValueError, match="read-only"):
        mpc.u_max[0] = 2
    for name in ("horizon", "moves", "eps"):
        with pytest.raises(AttributeError):
            setattr(mpc, name, 3)


def test_no_array_is_shared_with_the_user():
    plant, limit, state, reference = np.tile(A, (10, 1, 1)), np.ones(1), STATE / 9, np.zeros(2)
    mpc = cart(A=plant, u_max=limit, rate_penalty=1)
    twin = cart(rate_penalty=1)
    first, _ = mpc.step(state, reference), twin.step(state)
    for array in (plant, limit, state, reference, first, mpc.plan.inputs):
        array[:] = 0.01
    assert_allclose(mpc.problem.q, twin.problem.q)
    assert_allclose(mpc.step(STATE / 9), twin.step(STATE / 9))


def test_the_last_step_outlasts_an_update():
    mpc, twin = cart(), cart()
    mpc.step(STATE), twin.step(STATE)
    mpc.update(B=2 * B, x_max=3)
    mpc.track([1, 0])
    for each in (mpc, pickle.loads(pickle.dumps(mpc))):
        assert_array_equal(each.plan.states, twin.plan.states)
        assert_array_equal(each.problem.q, twin.problem.q)
        assert each.result.objective == twin.result.objective


def test_an_error_keeps_its_step():
    mpc = cart(terminal_min=[0, -np.inf])
    with pytest.raises(MPCError) as caught:
        mpc.step(STATE)
    mpc.step([0, 0])
    message = str(pickle.loads(pickle.dumps(caught.value)))
    assert "terminal_min[0] at stage 10; u_max[0] at stages 0 to 9" in message


def test_a_held_input_cannot_keep_a_least_change():
    mpc = cart(moves=3)
    expected = mpc.step(STATE)
    mpc.update(du_min=np.r_[np.full(9, -9), 0.1])
    with pytest.raises(MPCError, match=r"du_min\[0\] at stage 9, with inputs held as moves says"):
        mpc.step(STATE)
    mpc.update(du_min=-9)
    assert_allclose(mpc.step(STATE), expected)


def test_a_time_limit_gives_the_input_so_far():
    mpc = cart(horizon=300, x_max=[np.inf, 0.2], time_limit=0.0, accept_unfinished=True)
    assert abs(mpc.step(STATE)) <= 1 and mpc.result.status == "time_limit"


def test_what_the_release_pickled():
    """Version 0.1.0 wrote the controller after one step, with the input of its next step."""
    data = (Path(__file__).parents[1] / "data" / "v0.1.0" / "controller.pickle").read_bytes()
    mpc, expected, loop = pickle.loads(data)
    assert_allclose(mpc.step([0.5, 0.2]), expected)
    assert (mpc.form, mpc.dt) == ("condensed", 0.1) and loop.outputs.shape == (4, 2)


def test_new_prices_keep_the_general_solvers_set_up():
    """A battery, nearly all of whose limits bind, so that its steps are handed over."""
    prices = np.random.default_rng(0).uniform(0.05, 0.3, 210)
    plant = {"A": [[1.0]], "B": [[0.9, -1 / 0.9]], "Q": 0, "R": 1e-6, "terminal": [[0.0]]}
    plant |= {"horizon": 200, "u_min": 0, "u_max": 1, "x_min": 0, "x_max": 4}
    mpc, solvers = MPC(**plant), set()
    for k in range(4):
        price = np.c_[prices[k : k + 200], -prices[k : k + 200]]
        mpc.update(price=price)
        mpc.step([2.0])
        solvers.add(mpc._solving._general._solver)
        fresh = MPC(**plant, price=price, method="alm")
        fresh.step([2.0])
        cost, least = ((each.plan.inputs * price).sum() for each in (mpc, fresh))
        assert cost == pytest.approx(least, rel=1e-5)
    assert len(solvers) == 1
