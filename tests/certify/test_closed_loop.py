"""What a certificate says of the closed loop holds for the compiled C on a simulated plant."""

import pickle

import closed_loops
import numpy as np
import pytest
from compiled import Compiled, needs_compiler, needs_counter
from scipy import spatial

from duquad import MPC, MPCError, export_c

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
STARTS = [-2, -0.5], [2, 0.5]


def cart(horizon=10, **keywords):
    return MPC(A, B, [10, 1], 0.1, horizon, u_min=-1, u_max=1, **keywords)


def active_set(mpc, states, **keywords):
    return mpc.certify(1e-6, states, method="active-set", **keywords)


@pytest.mark.parametrize("method", ["active-set", "idfgm"])
def test_a_box_that_the_loop_leaves_says_so(tmp_path, method):
    certificate = cart(5).certify(1e-3, ([-5, -1], [5, 1]), method=method)
    state = certificate.leaving_state
    assert certificate.invariant is False and (np.abs(state) <= [5, 1]).all()
    assert (np.abs(A @ state + B @ cart(5).step(state)) > [5, 1]).any()
    header, _ = export_c(certificate, tmp_path)
    assert "leaves the region" in str(certificate)
    assert "Invariant? no" in header.read_text("utf-8")


def test_an_invariant_box_is_proven_up_to_the_disturbance_that_it_can_take():
    # At x = 1 the input is at its limit, and the next state is 0.9 plus the disturbance.
    mpc = MPC([[1.2]], [[1]], 1, 0.1, 4, u_min=-0.3, u_max=0.3)
    held, left = (active_set(mpc, ([-1], [1]), disturbance=(0, w)) for w in (0.099, 0.101))
    assert held.invariant and held.leaving_state is None
    assert left.invariant is False and left.leaving_state == pytest.approx(1, abs=1e-3)


def test_no_step_from_the_edge_of_the_region_leaves_it():
    pushes = np.array([[0, -0.01], [0, 0.02]])
    found = active_set(cart(), STARTS, closed_loop=True, disturbance=tuple(pushes))
    certificate, mpc = pickle.loads(pickle.dumps(found)), cart(eps=1e-10, eps_rel=1e-10)
    H, h = certificate.region
    corners = spatial.HalfspaceIntersection(np.c_[H, -h], np.zeros(2)).intersections
    ends = corners[spatial.ConvexHull(corners).simplices]
    edge = np.vstack([t * ends[:, 0] + (1 - t) * ends[:, 1] for t in np.linspace(0, 1, 9)])
    following = np.array([A @ state + B @ mpc.step(state) for state in edge])
    assert ((following[:, None] + pushes) @ H.T <= h).all()
    assert certificate.invariant and (np.array(STARTS) @ H.T <= h).all()
    assert (np.abs(corners) <= certificate.reach[1].max() + 1e-9).all()


@needs_counter
@pytest.mark.parametrize(
    ("seed", "precision"),
    [(2, "double"), (66, "double"), (3, "float"), (10, "float"), (30, "float")],
)
def test_long_loops_of_the_counted_c_keep_to_the_certificate(tmp_path, seed, precision):
    made, asked = closed_loops.random_loop(seed)
    certificate = closed_loops.certified(made, asked, precision)
    compiled = Compiled(certificate, tmp_path, precision, counted=True)
    assert closed_loops.assert_kept(certificate, compiled, made, asked, 6, 150) > 0.3


def test_a_loop_that_meets_an_infeasible_state_is_shown():
    mpc = cart(5, x_max=[0.2, np.inf])
    with pytest.raises(MPCError, match="no region holds the closed loop") as caught:
        active_set(mpc, ([-4, 0], [0, 0]), closed_loop=True)
    assert caught.value.trajectory.states[0] == pytest.approx([-4, 0])
    with pytest.raises(MPCError, match=f"step {len(caught.value.trajectory.inputs)}"):
        mpc.simulate(**caught.value.scenario)


def test_a_loop_that_runs_away_is_shown():
    mpc = MPC([[1.2]], [[1]], 1, 0.1, 4, u_min=-0.3, u_max=0.3)
    with pytest.raises(MPCError, match="still growing") as caught:
        active_set(mpc, ([-1], [1]), closed_loop=True, disturbance=(0, 0.11))
    assert caught.value.trajectory.states[-1] > 1e3


def test_the_plot_has_the_region_and_trajectories():
    pytest.importorskip("matplotlib").use("Agg")
    certificate = active_set(cart(4), STARTS, closed_loop=True)
    ax = certificate.plot_loop()
    assert len(ax.patches) == 2 and len(ax.lines) > 4
    with pytest.raises(ValueError, match="axes must be"):
        certificate.plot_loop((0, 2))


@needs_compiler
@pytest.mark.parametrize(("precision", "eps"), [("double", 1e-6), ("float", 1e-2)])
def test_a_loop_that_rides_the_edge_of_its_region_is_covered(tmp_path, precision, eps):
    box = [-5, -0.8], [5, 0.8]
    mpc = cart(5, x_min=[-np.inf, -0.8], x_max=[np.inf, 0.8])
    certificate = mpc.certify(eps, box, method="active-set", precision=precision)
    compiled = Compiled(certificate, tmp_path, precision)
    for position in np.linspace(-4, 4, 9):
        state = np.array([position, 0])
        for _ in range(40):
            result = compiled.step(state)
            assert result.status == "solved"
            state = A @ state + B @ result.input
    assert compiled.step([0, 0.85]).status == "not_covered"


@needs_compiler
def test_certified_c_starts_at_the_controllers_reference(tmp_path):
    mpc = cart(5, reference=[2, 0])
    certificate = active_set(mpc, ([-5, -3], [5, 3]), references=([-3, 0], [3, 0]))
    assert Compiled(certificate, tmp_path).step([1.95, 0]).input == pytest.approx(
        mpc.step([1.95, 0])
    )


@pytest.mark.parametrize(
    "keywords", [{"closed_loop": True}, {"disturbance": (0, 1)}, {"precision": "float"}]
)
def test_the_first_order_methods_refuse_what_they_cannot_prove(keywords):
    with pytest.raises(ValueError, match="active-set"):
        cart().certify(1e-3, STARTS, **keywords)


@pytest.mark.parametrize(("precision", "eps"), [("double", 1e-6), ("float", 1e-2)])
def test_a_limit_that_is_never_near_counts_as_none(precision, eps):
    loose, none = (
        MPC(A, B, [10, 1], 0.1, 4, u_min=-1, u_max=top).certify(
            eps, ([-0.5, -0.2], [0.5, 0.2]), method="active-set", closed_loop=True,
            precision=precision,
        )
        for top in (1e9, np.inf)
    )  # fmt: skip
    assert loose.input_error == pytest.approx(none.input_error)
    np.testing.assert_allclose(loose.reach, none.reach)


def test_with_a_delay_the_verdict_is_of_the_predicted_state():
    mpc = MPC(0.9, 1, 1, 0.01, 3, u_min=-1, u_max=1, delay=5)
    certificate = active_set(mpc, (-0.1, 0.1), disturbance=(-0.1, 0.1))
    assert "yes: the state predicted over the delay" in str(certificate)
