"""References, the input that holds them, outputs and the filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal

from duquad import MPC
from duquad._mpc.stages.riccati import stabilising_solution
from profiling.problems import plants

CART = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
# A spring behind a lagging actuator: holding its position takes a force.
SPRING = plants.sampled([[0, 1, 0], [-2, -0.5, 1], [0, 0, -4]], [[0], [0], [4]], 0.1)


def test_a_new_reference_keeps_the_input_reference():
    mpc = MPC([[0.9]], [[0.1]], 1, 1, 5, terminal=None)
    holding = mpc.step([0.0], [1.0])
    mpc.track([1.0], input_reference=[0.0])
    given = mpc.step([0.0])
    mpc.track([2.0])
    assert mpc.step([0.0], [1.0]) == given == mpc.simulate([0.0], 1, reference=1.0).inputs[0]
    mpc.track(None, "auto")
    assert mpc.step([0.0]) == pytest.approx(holding) and abs(holding - given) > 0.1


def test_unweighted_states_of_a_reference_do_not_matter():
    mpc = MPC(*SPRING, [1, 0, 0], 0.1, 30, terminal=None)
    loop, other = (mpc.simulate(np.zeros(3), 200, reference=[1, 0, f]) for f in (0, 7))
    assert_array_equal(loop.inputs, other.inputs)
    assert_allclose(loop.states[-1], [1, 0, 2], atol=1e-3)


def test_an_unweighted_position_may_run_on():
    loop = MPC(*CART, [0, 1], 1, 20, terminal=None).simulate([0, 0], 200, reference=[0, 2])
    assert loop.states[-1, 1] == pytest.approx(2, abs=1e-4)


def test_a_slow_hidden_mode_is_not_waited_for():
    """The aircraft's speed would take minutes to settle at the new pitch."""
    mpc = plants.afti16(10).controller(R=0.01, input_reference="auto")
    loop = mpc.simulate(np.zeros(4), 60, reference=[0, 0, 0, 10])
    assert_allclose(loop.states[-1, [1, 3]], [0, 10], atol=2e-3)


@pytest.mark.parametrize("terminal", ["riccati", None])
def test_outputs_are_held_against_measured_disturbances(terminal):
    mpc = MPC(*SPRING, 1, 0.1, 30, C=[1, 0, 0], E=[0, 0.1, 0], c=[0, 0.02, 0], terminal=terminal)
    loop = mpc.simulate(np.zeros(3), 250, reference=1.5, forecast=2.0)
    assert loop.outputs[-1] == pytest.approx(1.5, abs=1e-4)


def test_a_preview_is_each_steps_window():
    path = np.c_[np.repeat([0.0, 1], 12), np.zeros(24)]
    mpc, state = MPC(*CART, [10, 1], 0.1, 8), np.zeros(2)
    loop, blind = (
        mpc.simulate(state, 20, reference=path[: 20 + 4 * p], preview=p) for p in (True, False)
    )
    assert loop.inputs[8] > 0.1 and not blind.inputs[:12].any()
    for k, u in enumerate(loop.inputs):
        window = path[np.minimum(np.arange(k, k + 8), 23)]
        assert_allclose(mpc.step(loop.states[k], window), u, atol=1e-12)


def test_the_column_with_wrong_gains_has_no_offset():
    loop = plants.column()
    outputs = np.array([y for y, *_ in loop.run(loop.controller())])
    assert_allclose(outputs[-1], [1, 0.5], atol=1e-3)


@pytest.mark.parametrize("growth", [1.0, 1.02])
def test_an_integrating_or_unstable_plant_has_no_offset(growth):
    A, B = growth * CART[0], CART[1]
    mpc = MPC(A, B, 10, 0.1, 20, C=[1, 0], offset_free=True, u_min=-3, u_max=3)
    loop = mpc.simulate([1, 0], 300, reference=2, plant=lambda x, u: A @ x + B @ (1.15 * u - 0.5))
    assert loop.outputs[-1] == pytest.approx(2, abs=1e-5)


def test_the_filter_predicts_with_the_model_that_acted():
    (A, B), state, rng = SPRING, np.zeros(3), np.random.default_rng(0)
    mpc = MPC(A, B, 1, 1, 5, C=[1, 0, 0], offset_free=True, reference=1)
    mpc.reset(state=state)
    for k, c in enumerate(rng.standard_normal((6, 3))):
        gain = 1 + k // 3
        mpc.update(c=c, B=gain * B if k == 3 else None)
        u = mpc.step(state[0])
        assert_allclose(np.concatenate(mpc.estimate), [*state, 0], atol=1e-12)
        state = A @ state + gain * B @ u + c


def test_the_filter_takes_states_in_any_units():
    units = np.array([1e6, 1e-6])
    A, B = units[:, None] * CART[0] / units, units[:, None] * CART[1]
    mpc = MPC(A, B, 1, 1, 20, C=[1e-6, 0], offset_free=True)
    assert mpc.simulate([0, 0], 300, reference=1).outputs[-1] == pytest.approx(1)


def test_the_filter_is_kalmans():
    (A, B), C, E = SPRING, np.array([[1.0, 0, 0]]), np.array([[0], [0.1], [0]])
    noise, rng = ([0.1, 0.2, 0.3], 0.5, 2.0), np.random.default_rng(0)
    mpc = MPC(A, B, 1, 1, 5, C=C, E=E, offset_free=True, noise=noise)
    F, H = linalg.block_diag(A, 1), np.c_[C, 1]
    P = linalg.solve_discrete_are(F.T, H.T, np.diag([*noise[0], noise[1]]), noise[2])
    mpc.reset(state=[1, 2, 3])
    prior, applied = np.array([1, 2, 3, 0.0]), None
    for y, d, got in rng.standard_normal((5, 3, 1)):
        mpc.step(y, forecast=d, previous_input=applied)
        estimate, applied = prior + P @ H.T @ np.linalg.solve(H @ P @ H.T + 2, y - H @ prior), got
        assert_allclose(np.concatenate(mpc.estimate), estimate, atol=1e-9)
        prior = F @ estimate + np.r_[B @ applied + E @ d, 0]


def test_the_outputs_of_a_system():
    system = signal.StateSpace(*CART, [[1, 0]], [[0]], dt=0.1)
    expected = MPC(*CART, [1, 0], 1, 5, terminal=None).step([0, 0], [1, 0])
    mpc = MPC.from_system(system, 1, 1, 5, outputs=True, terminal=None)
    assert_allclose(mpc.step([0, 0], 1), expected)
    system = signal.StateSpace(*CART, [[1, 0]], [[0.5]], dt=1)
    assert MPC.from_system(system, 1, 1, 5, outputs=True).D == 0.5


def test_an_unspecified_timebase_is_not_called_continuous():
    system = pytest.importorskip("control").ss(*CART, np.eye(2), 0, None)
    with pytest.raises(ValueError, match="unspecified"):
        MPC.from_system(system, 1, 1, 5, dt=0.1)


def test_the_riccati_equation_is_scipys():
    rng = np.random.default_rng(0)
    for n, m, least in [(1, 1, 1), (4, 2, 1e-9), (4, 2, 0), (12, 3, 1), (6, 1, 1e4)]:
        A, B, root = (
            rng.standard_normal((n, n)) / 2,
            rng.standard_normal((n, m)),
            rng.random((n, n)),
        )
        data = A, B, root @ root.T, least * np.eye(m)
        expected = linalg.solve_discrete_are(*data)
        assert_allclose(stabilising_solution(*data), expected, atol=1e-8 * expected.max())
