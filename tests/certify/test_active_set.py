"""The worst case of the active-set loop holds for the C that is shipped, whose work is counted."""

import _thread
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import random_controllers
import random_qps
from compiled import Compiled, needs_counter
from numpy.testing import assert_allclose

from duquad import MPC, QP, MPCError, certify
from duquad._certify.active_set import partition as _partition
from duquad._certify.active_set import slice as _slice
from duquad._mpc import robot
from profiling.certify.__main__ import certified
from profiling.solver.check import broken_promises

ROBOT = -robot.REGION, robot.REGION


def cart(horizon, **keywords):
    limits = {"u_min": -1, "u_max": 1, "x_min": [-10, -0.8], "x_max": [10, 0.8]}
    return MPC([[1, 0.1], [0, 1]], [0.005, 0.1], [10, 1], 0.1, horizon, **limits | keywords)


def active_set(mpc, states, **keywords):
    return mpc.certify(1e-6, states, method="active-set", **keywords)


def cases(certificate, count):
    for point in random_controllers.probes(certificate, np.random.default_rng(0), count):
        named = certificate._loop.domain.named(point)
        yield {name: value for name, value in named.items() if value.size}


def most_counted(certificate, folder, count=40):
    """The most flops of the compiled C, which must agree with the certificate's own run."""
    compiled, most = Compiled(certificate, folder, counted=True), 0
    for case in [certificate.worst_case, *cases(certificate, count)]:
        for name in case.keys() - {"state"}:
            compiled[name][:] = case[name]
        result = compiled.step(case["state"]) if "state" in case else compiled.solve()
        assert result.status in ("solved", "infeasible")
        assert result.flops <= certificate.flops
        most = max(most, result.flops)
    return most


@pytest.mark.parametrize("seed", range(30))
def test_no_run_is_longer_and_the_answers_are_a_peers(seed):
    certificate = active_set(*random_controllers.controller(seed))
    unlimited = pickle.loads(pickle.dumps(certificate))
    unlimited.outer_iterations = 1000
    for k, case in enumerate(cases(certificate, 12)):
        status, iterations = random_controllers.counted(
            unlimited, np.concatenate(list(case.values()))
        )
        assert iterations <= certificate.outer_iterations
        assert status == "solved" or (status == "infeasible" and not certificate.feasible)
        if k % 16 == 0:
            result, qp = certificate.solve(**case), certificate.problem_at(**case)
            best = random_qps.peer_objective(qp)
            if result.success:
                assert not broken_promises(qp, result, 1e-6, 1e-6)
                assert best is None or result.objective == pytest.approx(best, 1e-5, 1e-5)
            else:
                assert best is None
    worst = certificate.solve(**certificate.worst_case)
    assert certificate.attained == (worst.outer_iterations == certificate.outer_iterations)


@needs_counter
@pytest.mark.parametrize("seed", [4, 7])
def test_the_flops_bound_the_counted_c_within_a_quarter(tmp_path, seed):
    certificate = active_set(*random_controllers.controller(seed))
    assert certificate.flops <= 1.25 * most_counted(certificate, tmp_path)


@needs_counter
def test_the_robot(tmp_path):
    certificate = active_set(robot.controller(), ROBOT)
    assert certificate.feasible and certificate.infeasible_state is None
    assert certificate.doubtful_state is None
    assert certificate.solve(certificate.worst_state).outer_iterations == 13
    assert certificate.outer_iterations == 13 and "attained at state" in str(certificate)
    assert certificate.flops <= min(21_000, 1.25 * most_counted(certificate, tmp_path))
    state = certificate.worst_state
    assert_allclose(certificate.step(state), robot.controller().step(state), atol=1e-5)
    with pytest.raises(ValueError, match="outside the certified region"):
        certificate.step(1.01 * robot.REGION)


@pytest.mark.parametrize("seed", [9, 10, 15, 27])
def test_merging_keeps_the_bounds(seed, monkeypatch):
    exact = active_set(*random_controllers.controller(seed))
    monkeypatch.setattr(_partition, "_WIDEST", 1)
    merged = active_set(*random_controllers.controller(seed))
    assert merged.merged and not exact.merged and merged.regions < exact.regions
    assert merged.outer_iterations == exact.outer_iterations and merged.flops >= 0.95 * exact.flops


@needs_counter
def test_ill_conditioned_sets_are_named_and_paid_for(tmp_path):
    # Holding this output makes the other state grow by 20 a stage, though no pivot is small.
    most = np.array([0.1, np.inf])
    mpc = MPC([[0.5, 1], [0, 0.5]], [1, 20], 1, 1, 5, x_min=-most, x_max=most)
    certificate = mpc.certify(1e-2, (-np.ones(2), np.ones(2)), method="active-set")
    assert certificate.doubtful_state is not None and "nearly dependent" in str(certificate)
    assert certificate.flops > 2 * most_counted(certificate, tmp_path)


def test_far_from_the_origin_rounding_is_allowed_for():
    def at(origin, eps):
        mpc = cart(5, x_min=[origin - 3, -0.8], x_max=[origin + 3, 0.8], reference=[origin, 0])
        return mpc.certify(eps, ([origin - 2, -0.8], [origin + 2, 0.8]), method="active-set")

    with pytest.raises(ValueError, match="measure from an origin near the region"):
        at(5.4e6, 1e-6)
    near, far = at(0, 1e-3), at(5.4e6, 1e-3)
    assert far.outer_iterations == near.outer_iterations
    assert_allclose(far.step([5.4e6 + 0.01, 0.1]), near.step([0.01, 0.1]), atol=1e-6)


def test_a_larger_eps_outweighs_the_rounding_of_a_high_price():
    mpc, states = cart(8, soft=1e6), ([-5, -1.2], [5, 1.2])
    certificate = mpc.certify(1e-3, states, method="active-set")
    assert certificate.attained and certificate.doubtful_state is None


def test_an_infeasible_state_is_shown():
    certificate = active_set(cart(5), ([-5, -1.2], [5, 1.2]))
    assert not certificate.feasible and abs(certificate.infeasible_state[1]) > 0.9
    assert certificate.solve(certificate.infeasible_state).certificate.any()
    with pytest.raises(MPCError):
        certificate.step(certificate.infeasible_state)
    assert active_set(cart(5, soft=100), ([-5, -1.2], [5, 1.2])).feasible


@needs_counter
def test_a_polytope_with_ranges_of_the_reference_and_the_previous_input(tmp_path):
    mpc, corners = cart(3, rate_penalty=0.5), np.array([[-2, 0], [0, 0.7], [1, -0.7]])
    certificate = active_set(mpc, corners, references=([-1, 0], [1, 0]))
    case = {"state": [-0.5, 0.2], "previous_input": [0.3], "reference": [-0.4, 0]}
    assert_allclose(certificate.step(**case), mpc.step(**case), atol=1e-6)
    compiled = Compiled(certificate, tmp_path, counted=True)
    for name in ("previous_input", "reference"):
        compiled[name][:] = certificate.worst_case[name]
    worst = compiled.step(certificate.worst_state)
    assert worst.iterations == certificate.outer_iterations and worst.flops <= certificate.flops
    assert compiled.step([-2, 0.7]).status == "not_covered"
    with pytest.raises(TypeError, match="give reference"):
        certificate.step([0, 0], [0])


def moving_qp(t):
    """An equality, a bound and a row that move, and two rows that leave no interior."""
    G = [[1, 1, 1], [1, -1, 0], [0, 1, -1], [0, -1, 1]]
    lower, upper = [t[0], -np.inf, -np.inf, -np.inf], [t[0], 0.5 + t[1], 0, 0]
    return QP(np.diag([1, 2, 3]), [t[1], -1, t[0]], G, lower=lower, upper=upper, lb=-1, ub=2 + t[1])


@needs_counter
def test_any_qp_that_is_affine_in_parameters(tmp_path):
    certificate = certify(moving_qp, 1e-6, "active-set", parameters=([-2, -1], [3, 1]))
    assert certificate.attained and most_counted(certificate, tmp_path)
    for point in np.random.default_rng(0).uniform([-2, -1], [3, 1], (10, 2)):
        result = certificate.solve(point)
        assert not broken_promises(moving_qp(point), result, 1e-6, 1e-6)
        assert max(result.primal_residual, result.dual_residual, result.gap) < 1e-9
    single = certify(moving_qp([1, 0]), 1e-6, "active-set")
    assert single.solve().outer_iterations == single.outer_iterations


def test_threads_and_executors_give_the_same_certificate(monkeypatch, capsys):
    monkeypatch.setattr(_partition, "_CHUNK_NODES", 8)
    alone = str(active_set(robot.controller(), ROBOT, verbose=True))
    assert "parts open" in capsys.readouterr().out
    assert str(active_set(robot.controller(), ROBOT, threads=2)) == alone
    with ThreadPoolExecutor(2) as pool:
        assert str(active_set(robot.controller(), ROBOT, executor=pool)) == alone


@pytest.mark.parametrize("threads", [1, 2])
def test_an_unfinished_analysis_claims_nothing(threads):
    huge = -30 * robot.REGION, 30 * robot.REGION
    with pytest.raises(TimeoutError, match="nothing is certified"):
        active_set(robot.controller(), huge, time_limit=0.05, threads=threads)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.05, _thread.interrupt_main).start()
        active_set(robot.controller(), huge, threads=threads)


def test_the_slice_shows_the_iterations(monkeypatch):
    monkeypatch.setattr(_slice, "_PIXELS", 20)
    pytest.importorskip("matplotlib").use("Agg")
    certificate = active_set(cart(3), ([-5, -1], [5, 1]))
    counts = certificate.plot().collections[0].get_array()
    assert 1 == counts.min() < counts.max() <= certificate.outer_iterations
    with pytest.raises(ValueError, match="axes must be two"):
        certificate.plot(axes=(0, 0))


@pytest.mark.parametrize(
    ("problem", "keywords", "words"),
    [
        (lambda t: QP([[1]], t**2), {"parameters": (0, 1)}, r"q\[0\] is not affine"),
        (lambda t: QP([1 + t], [1]), {"parameters": (0, 1)}, "Q and G must not depend"),
        (lambda t: QP([[1]], t), {"parameters": (0, 1), "eps": 1e-15}, "Supply an eps"),
        (lambda t: QP([[1]], t), {}, "together with parameters"),
        (QP(np.ones((2, 2)), None), {}, "strongly convex"),
        (QP([[1]], [1]), {"dual_radius": 1}, "do not apply"),
        (QP([[1]], [1]), {"method": "idgm", "threads": 2}, "threads is for"),
    ],
)
def test_refusals(problem, keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        certify(problem, **{"eps": 1e-6, "method": "active-set"} | keywords)


@pytest.mark.filterwarnings("ignore:in parts of this region")
@pytest.mark.parametrize(("pole", "horizon"), [(2, 12), (2, 14), (1.5, 24), (1.3, 35)])
def test_an_unstable_plant_has_the_answers_that_are_promised(pole, horizon):
    far = 2 / (pole - 1)
    certificate = active_set(MPC(pole, 1, 1, 1, horizon, u_min=-1, u_max=1), (-far, far))
    assert certificate.feasible and certificate.doubtful_state is None
    assert not certificate._solve_each(np.linspace(-far, far, 2001)[:, None]).statuses.any()


def test_a_soft_price_of_a_million():
    limits = {"u_min": -1, "u_max": 1, "x_min": [-5, -2], "x_max": [5, 2], "soft": 1e6}
    mpc = MPC([[1, 1], [0, 1]], [0.5, 1], 1, 1, 5, **limits)
    with pytest.warns(RuntimeWarning, match="the certificate is for eps"):
        certificate = active_set(mpc, ([-8, -4], [8, 4]))
    for case in cases(certificate, 12):
        assert_allclose(certificate.step(**case), mpc.step(**case), atol=1e-4)


def test_a_long_analysis_keeps_its_eps_and_names_its_doubt(monkeypatch):
    monkeypatch.setattr("duquad._certify.active_set.worst_case._RESTART_NODES", 0)
    limits = {"u_min": -1, "u_max": 1, "x_min": [-5, -2], "x_max": [5, 2], "soft": 1e6}
    certificate = active_set(MPC([[1, 1], [0, 1]], [0.5, 1], 1, 1, 5, **limits), ([-8, -4], [8, 4]))
    assert certificate.eps == 1e-6 and certificate.doubtful_state is not None


def test_parts_that_are_left_in_doubt_keep_the_bound_on_flops(monkeypatch):
    limits = {"u_min": -1, "u_max": 1, "x_min": [-5, -2], "x_max": [5, 2], "soft": 1e6}
    asked = MPC([[1, 1], [0, 1]], [0.5, 1], 1, 1, 5, **limits), ([-8, -4], [8, 4])
    monkeypatch.setattr("duquad._certify.active_set.worst_case._RESTART_NODES", 0)
    whole = active_set(*asked)
    monkeypatch.setattr("duquad._certify.active_set.partition._WIDEST", 0)
    monkeypatch.setattr("duquad._certify.active_set.partition._STALE_COUNTS", 0)
    cut = active_set(*asked)
    assert cut.doubtful_state is not None and cut.regions < whole.regions
    assert cut.outer_iterations >= whole.solve(whole.worst_state).outer_iterations
    assert cut.flops >= whole.flops


def test_merging_loses_no_proof():
    certificate = certified("two-masses:10")
    assert certificate.outer_iterations == 12 and certificate.attained


def test_a_path_that_only_the_regions_margin_has_is_found():
    certificate = active_set(cart(14), ([-5, -0.8], [5, 0.8]))
    assert certificate.attained and certificate.feasible
    worst = certificate.solve(certificate.worst_state)
    assert worst.outer_iterations == certificate.outer_iterations
