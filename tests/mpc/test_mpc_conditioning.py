"""What must not change the input: the origin, the units, the form and the horizon's length."""

import gc

import numpy as np
import pytest
from control_model import solved_in_cvxpy
from numpy.testing import assert_allclose

from duquad import MPC, MPCError
from profiling.problems import plants

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.0], [0.1]])
NORTHING = 5.4e6
WAYS = [
    {"form": form} | options
    for form in ("condensed", "sparse")
    for options in ({}, {"history": True})
]


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_the_origin(way):
    plans = []
    for shift in (0.0, NORTHING):
        mpc = MPC(A, B, 1, 0.1, 60, u_min=-4, u_max=2, x_max=[shift + 20, np.inf], **way)
        assert mpc.step([shift, 10], [shift + 20, 0]) == pytest.approx(2, abs=1e-4)
        plans.append(np.c_[mpc.plan.inputs, mpc.plan.states[1:] - [shift, 0]])
    assert_allclose(*plans, atol=1e-5)


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_a_cart_that_cannot_brake_in_time(way):
    wall = [NORTHING + 12, np.inf]
    mpc = MPC(A, B, 1, 0.1, 30, u_min=-4, u_max=2, x_max=wall, terminal=None, **way)
    named = r"no inputs keep x_max\[0\] at stage \d+; u_min\[0\] at stages 0 to \d+\."
    with pytest.raises(MPCError, match=named) as caught:
        mpc.step([NORTHING, 10], [wall[0], 0])
    assert caught.value.result.certificate.size == mpc.problem.p


@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("scaled", ["cost", "input", "state"])
def test_the_units(scaled, factor):
    def inputs(cost=1.0, input=1.0, state=1.0):
        weights = cost * np.array([10, 1]) / state**2, 0.1 * cost / input**2
        limits = dict(u_min=-input, u_max=input, x_max=[np.inf, 0.8 * state])
        mpc = MPC(A, B * state / input, *weights, 30, **limits)
        return mpc.simulate([0, 0], 45, reference=[3 * state, 0]).inputs / input

    assert_allclose(inputs(**{scaled: factor}), inputs(), atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"method": "idfgm"}])
def test_condensing_an_unstable_plant(options):
    loop = plants.afti16(60)
    loop.steps, mpc = 4, loop.controller(form="condensed", **options)
    steps = list(loop.run(mpc))
    full = {"Q": np.diag(loop.keywords["Q"]), "rate_penalty": 0.1 * np.eye(2)}
    (state, told, _), previous = steps[-1], steps[-2][2]
    inputs, *_ = solved_in_cvxpy(loop.keywords | full, state, previous, told["reference"])
    # Clarabel is less exact later on, where a limit only just binds.
    assert_allclose(mpc.plan.inputs[:10], inputs[:10], atol=1e-4)
    assert_allclose(mpc.result.x[:120], mpc.plan.inputs.ravel())
    with pytest.raises(ValueError, match="ill-conditioned"):
        mpc.certify(0.1, (np.zeros(4), np.zeros(4)))


def test_states_of_very_different_sizes_in_turn():
    """Each is too far from the one before for the table's digits."""
    mpc = MPC(A, B, 1, 0.1, 20, u_min=-4, u_max=2)
    mpc.step([1, -1], [0, 0])
    expected = mpc.plan.inputs
    for shift in (2.0**40, 2.0**40 + 1, 0, 2.0**20, -(2.0**40), 0):
        mpc.step([shift + 1, -1], [shift, 0])
        assert_allclose(mpc.plan.inputs, expected, atol=1e-12 + 1e-14 * abs(shift))


@pytest.mark.parametrize("way", [{}, {"method": "alm", "form": "sparse"}], ids=str)
def test_a_plant_beyond_recovery_is_not_called_infeasible(way):
    assert MPC([[1.5]], [[1]], 1, 1, 20, u_min=-1, u_max=1, **way).step([5]) == pytest.approx(-1)
    mpc = MPC([[1.5]], [[1]], 1, 1, 100, u_min=-1, u_max=1, du_min=-0.5, **way)
    with pytest.raises(MPCError, match=r"numerical_error\. The plant is unstable"):
        mpc.step([5])
    with pytest.raises(MPCError, match=r"keep du_min\[0\] at stage 0; u_max\[0\] at stage 0"):
        mpc.step([0], previous_input=2)


def test_a_crowded_step_is_handed_over_and_taken_back():
    mpc = MPC(A, B, [10, 1], 0.1, 700, u_min=-1, u_max=1, x_max=[np.inf, 0.8])
    methods = [r.method for r in mpc.simulate([0, 0], 3, reference=[35, 0]).results[::2]]
    assert methods[0] != methods[1] == "active-set/stagewise"
    assert_allclose(mpc.plan.states[10:400, 1], 0.8, atol=1e-6)
    assert_allclose(mpc.plan.states[-1], [35, 0], atol=1e-6)


@pytest.mark.parametrize("way", [{}, {"method": "alm", "form": "sparse"}], ids=str)
def test_nothing_is_left_for_the_cycle_collector(way):
    def use():
        mpc = MPC(A, B, 1, 1, 10, u_min=-1, u_max=1, x_max=[9, 1], **way)
        mpc.update(u_max=2)
        assert mpc.simulate([1, 0], 2).results and mpc.problem
        try:
            mpc.simulate([1, 9], 2)
        except MPCError:
            return
        pytest.fail("the step was feasible")

    use()
    gc.collect()
    gc.disable()
    try:
        use()
        assert gc.collect() == 0
    finally:
        gc.enable()


@pytest.mark.parametrize(
    "change",
    [
        {"horizon": 10**12},
        {"A": np.broadcast_to(0.0, (10**6, 10**6))},
        {"Q": np.broadcast_to(1.0, (10**12, 2, 2))},
        {"C": np.broadcast_to(1.0, (10**7, 2))},
        {"E": np.broadcast_to(1.0, (2, 10**6)), "horizon": 10**6},
        {"constraints": (np.broadcast_to(1.0, (10**6, 2)), None, 0, 1), "horizon": 10**6},
    ],
    ids=lambda change: next(iter(change)),
)
def test_sizes_are_refused_before_any_copy(change):
    with pytest.raises(ValueError, match="too large"):
        MPC(**{"A": A, "B": B, "Q": 1, "R": 1, "horizon": 5} | change)


def test_an_update_is_refused_for_its_size_too():
    mpc = MPC(A, B, 1, 1, 20_000)
    with pytest.raises(ValueError, match="too large"):
        mpc.update(constraints=(np.broadcast_to(1.0, (10**7, 2)), None, 0, 1))
    assert mpc.step([1, 0]) < 0
