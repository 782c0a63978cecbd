"""Terminal sets keep a feasible controller feasible."""

import numpy as np
import pytest
from compiled import Compiled, needs_compiler
from numpy.testing import assert_allclose
from scipy import linalg

from duquad import MPC, MPCError

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


def cart(horizon, **keywords):
    return MPC(A, B, [10, 1], 0.1, horizon, u_min=-1, u_max=1, x_max=[0.2, np.inf], **keywords)


def is_feasible(mpc, state):
    try:
        mpc.step(state)
    except MPCError:
        return False
    return True


@pytest.mark.parametrize("target", [0.0, 0.15])
def test_the_set_is_where_the_riccati_feedback_keeps_the_limits(target):
    P = linalg.solve_discrete_are(A, B, np.diag([10, 1]), 0.1)
    gain = np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P @ A)
    # With no input to choose, a step is feasible just if the next state is in the set.
    mpc = cart(2, terminal_set="invariant")
    mpc.update(u_min=[[0], [-1]], u_max=[[0], [1]])
    mpc.track([target, 0])
    states = np.random.default_rng(0).uniform([-0.6, -1], [0.25, 1], (200, 2))
    # From x_2 on, for each of some inputs u_1.
    x = (states @ A.T @ A.T)[:, None] + np.linspace(-1, 1, 401)[:, None] * B.T
    kept = np.repeat((states @ A[0] <= 0.2)[:, None], 401, axis=1)
    for _ in range(60):
        u = ([target, 0] - x) @ gain.T
        kept &= (x[..., 0] <= 0.2) & (np.abs(u[..., 0]) <= 1)
        x = x @ A.T + u @ B.T
    assert 20 < kept.any(axis=1).sum() < 180
    assert [is_feasible(mpc, state) for state in states] == list(kept.any(axis=1))


@pytest.mark.parametrize("keywords", [{}, {"du_min": -0.5, "du_max": 0.5}, {"delay": 2}])
def test_a_feasible_controller_stays_feasible(keywords):
    with pytest.raises(MPCError, match=r"step \d"):
        cart(5, **keywords).simulate([-4, 0], 60)
    mpc, loops = cart(12, terminal_set="invariant", **keywords), 0
    for start in np.random.default_rng(1).uniform([-1.5, -1], [0.2, 1.5], (30, 2)):
        mpc.reset()
        if is_feasible(mpc, start):
            loops += 1
            assert np.abs(mpc.simulate(start, 40).states[-1]).max() < 1e-2
    assert loops > 5


def test_a_polytope_of_the_users_holds_the_last_state():
    mpc = cart(10, terminal=None, terminal_set=([[1, 1]], -0.01, 0.01))
    mpc.step([-0.1, -0.5])
    assert mpc.plan.states[-1].sum() == pytest.approx(0.01)
    mpc.update(terminal_set=())
    mpc.step([-0.1, -0.5])
    assert abs(mpc.plan.states[-1].sum()) > 0.015


@needs_compiler
def test_the_set_moves_with_the_reference_in_c(tmp_path):
    mpc = cart(8, terminal_set="invariant")
    compiled, statuses = Compiled(mpc, tmp_path), set()
    for *state, target in np.random.default_rng(0).uniform(-0.7, 0.19, (60, 3)):
        compiled["reference_offset"][0] = target
        mpc.track([target, 0])
        result = compiled.step(state)
        statuses.add(result.status)
        assert (result.status == "solved") == is_feasible(mpc, state)
        if result.status == "solved":
            assert_allclose(result.input, mpc.step(state), atol=1e-5)
    assert statuses == {"solved", "infeasible"}


@needs_compiler
def test_a_new_limit_in_c_keeps_the_terminal_limits(tmp_path):
    ends = {"terminal": None, "terminal_min": 0, "terminal_max": 0}
    mpc = MPC(A, B, 1, 10, 15, x_min=[-5, -2], x_max=[5, 2], **ends)
    compiled = Compiled(mpc, tmp_path)
    assert compiled.limit("x", 0, -1, -4, 4) and not compiled.limit("x", 0, -1, 1, 4)
    assert_allclose(compiled.step([0.3, 0]).input, mpc.step([0.3, 0]), atol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"terminal_set": "largest"}, "must be"),
        ({"terminal_set": ([[1, 2, 3, 4]], 1)}, "2 columns"),
        ({"terminal_set": "invariant", "moves": 2}, "with moves"),
        ({"terminal_set": "invariant", "x_min": [-1, 0.1]}, "no steady state"),
    ],
)
def test_bad_sets_are_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        cart(5, **keywords)


@pytest.mark.parametrize("wall", [0.0, 100.0])
@pytest.mark.parametrize("far", [1e4, 1e9, 1e15])
def test_a_loose_limit_takes_nothing_from_the_tight_side(wall, far):
    made = {"u_min": -1, "u_max": 1, "x_min": [wall, -np.inf], "reference": [wall + 0.5, 0]}
    loose, none = (
        MPC(A, B, [10, 1], 0.1, 25, x_max=[top, np.inf], terminal_set="invariant", **made)
        for top in (far, np.inf)
    )
    found, right = (each.simulate([wall + 2, -1], 40).states for each in (loose, none))
    assert_allclose(found, right, atol=1e-4)
