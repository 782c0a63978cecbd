"""Certificates keep their promise, against a peer's optimum, and refuse what they cannot prove."""

import ast
import itertools
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from paper_reference import objective, peer_solution, random_qp, violation
from scipy import sparse

import duquad
from duquad import QP, certify, solve
from duquad._certify import certify_family
from duquad._certify.first_order import constants as _constants
from duquad._certify.first_order import rates as _rates
from duquad._certify.first_order.enclosure import enclosed_radius
from profiling.problems import families

PAIRS = list(itertools.product(["idgm", "idfgm"], ["last", "average"]))
# Its dual function is almost flat, so the multiplier has to travel all the way.
ONE_VARIABLE = QP([[1.0]], [-1.0], [[1.0]], lb=-10, ub=0.0008)


def affordable(qp, method, iterate, outer):
    """As accurate a certificate as about `outer` iterations buy, so that each is a real test."""
    loose = certify(qp, 1e3, method, iterate)
    eps = max(loose._rates.error(outer, 0.0), 1e-6)
    return loose._planned(qp, loose._assumptions, eps, method, iterate)


def assert_keeps_promise(certificate, qp, result):
    assert result.success
    assert result.outer_iterations == certificate.outer_iterations
    assert result.inner_iterations == certificate.projections
    assert (qp.lb <= result.x).all() and (result.x <= qp.ub).all()
    assert abs(objective(qp, result.x) - peer_solution(qp)[0]) <= certificate.eps
    assert violation(qp, result.x) <= certificate.eps


def dual_value(qp, y):
    inner = QP(qp.Q, qp.q + qp.G.T @ y, lb=qp.lb, ub=qp.ub, constant=qp.constant)
    bound = np.where(y > 0, qp.upper, np.where(y < 0, qp.lower, 0))
    return peer_solution(inner)[0] + y @ (qp.g - bound)


@pytest.mark.parametrize("pair", range(4))
def test_certified_runs_are_eps_optimal(pair):
    for seed in range(75 * pair, 75 * pair + 20):
        qp = random_qp(seed, spread=[0, 0, 1, 3, 0][seed % 5])
        certificate = affordable(qp, *PAIRS[pair], 400)
        assert_keeps_promise(certificate, qp, certificate.solve())
        scaling = certificate._assumptions.scaling
        multipliers = peer_solution(qp)[1][scaling.kept] / scaling.rows
        assert np.linalg.norm(multipliers) <= certificate.constants["R_d"].value + 1e-12


@pytest.mark.parametrize("method, iterate", PAIRS)
def test_the_bounds_hold_at_every_k(method, iterate):
    # The exact radius leaves the bounds no slack to hide in.
    for qp in [ONE_VARIABLE, *(random_qp(seed, equalities=seed % 2) for seed in range(1, 10))]:
        f_star, y_star = peer_solution(qp)
        radius = np.linalg.norm(y_star) * (1 + 1e-9)
        eps = certify(qp, 1e3, method, iterate, radius).best_eps(100)
        certificate, seen = certify(qp, max(eps, 1e-7), method, iterate, radius), []
        assert_keeps_promise(certificate, qp, certificate.solve(callback=seen.append))
        assert len(seen) == certificate.outer_iterations
        for k, progress in enumerate(seen, 1):
            bounds = certificate.bounds(k)
            error = objective(qp, progress.x) - f_star
            assert -bounds.below - 1e-12 <= error <= bounds.above + 1e-12
            assert violation(qp, progress.x) <= bounds.violation
            assert f_star - dual_value(qp, progress.y) <= bounds.dual_gap + 1e-12


@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("averaged", [False, True])
@pytest.mark.parametrize("delta", [1e-2, 1e-5])
@pytest.mark.parametrize("pattern", [[1], [-1], [1, -1], [1] * 9 + [-1] * 9])
def test_the_bounds_hold_when_every_inner_solve_errs_by_delta(
    accelerated, averaged, delta, pattern
):
    # min u²/2 - u subject to u <= 0: u(y) = 1 - y, f* = 0 and L_d = R_d = 1.
    rates, errors = _rates.Rates(accelerated, averaged, 1.0, 1.0), itertools.cycle(pattern)
    y = total = weights = 0.0
    for k, sign in zip(range(300), errors, strict=False):
        error = sign * np.sqrt(2 * delta)
        u, weight = 1 - y + error, (k + 1) / 2 if accelerated else 1
        x, total, weights = max(y + u / 2, 0), total + weight * u, weights + weight
        theta = 2 / (k + 3) * accelerated
        y = (1 - theta) * x + theta * max(total / 2, 0)
        point, bounds = total / weights if averaged else 1 - x + error, rates.bounds(k + 1, delta)
        assert point <= bounds.violation and (1 - x) ** 2 / 2 <= bounds.dual_gap
        assert -bounds.below <= point**2 / 2 - point <= bounds.above


def test_theorem_1_as_printed_fails_where_the_derived_bound_is_tight():
    result = solve(ONE_VARIABLE, variant="paper", eps=1e-14, delta=1e-30, max_outer=101)
    gap = -dual_value(ONE_VARIABLE, result.y)
    assert gap == pytest.approx(3.82e-4, rel=2e-3) and gap > 1 / 100**2
    assert gap <= _rates.Rates(True, False, 1.0, 1.0).bounds(101, 0.0).dual_gap <= 1.02 * gap


@pytest.mark.parametrize("method, iterate", PAIRS)
def test_the_one_variable_example(method, iterate):
    certificate = affordable(ONE_VARIABLE, method, iterate, 20_000)
    assert 1 <= certificate.constants["R_d"].value <= 1.05
    assert_keeps_promise(certificate, ONE_VARIABLE, certificate.solve())


def test_the_inner_count_reaches_delta_under_a_steep_gradient():
    # (8) ignores the box: here the start is 1e6 above the optimum, at a distance below 3.
    for seed in range(20):
        case = families.dense(6, seed)
        qp = QP(case.Q, case.q + np.eye(6)[0] * 1e6, lb=-1, ub=1)
        certificate = certify(qp, 1e-4)
        assert certificate.outer_iterations == 1
        excess = objective(qp, certificate.solve().x) - peer_solution(qp)[0]
        assert excess <= certificate.delta


def test_scale_false_certifies_the_paper_variant():
    qp = families.dense(10).qp()
    plain = certify(qp, 0.05, scale=False)
    sigma_f = np.linalg.eigvalsh(qp.Q)[0]
    assert plain.constants["L_d"].value == pytest.approx(np.linalg.norm(qp.G, 2) ** 2 / sigma_f)
    assert certify(qp, 0.05).outer_iterations < plain.outer_iterations
    options = dict(delta=1e-24, eps=1e-14, max_outer=plain.outer_iterations, iterate="average")
    np.testing.assert_allclose(plain.solve().x, solve(qp, variant="paper", **options).x, atol=1e-5)


@pytest.mark.parametrize("copies, order", [(1, 2), (2, 1)])
def test_the_radius_is_nearly_the_2_norm_or_with_dependent_rows_the_1_norm(copies, order):
    case = families.dense(30)
    G, upper = np.vstack([case.G] * copies), np.tile(case.upper, copies)
    certificate = certify(QP(case.Q, case.q, G, upper=upper, lb=-1, ub=1), 1e-2, scale=False)
    assert (G @ certificate.slater_point < upper).all()
    assert np.abs(certificate.slater_point).max() <= 1
    exact = np.linalg.norm(peer_solution(case.qp())[1], order)
    assert 1 <= certificate.constants["R_d"].value / exact <= 1.02


@pytest.mark.parametrize("noise", [1e-8, 1e-5, 1e-3, 1e-1])
def test_the_enclosure_holds_around_a_poor_trial_solution(noise):
    rng = np.random.default_rng(0)
    for seed in range(15):
        qp = families.dense(8, seed).qp()
        exact = solve(qp, eps=1e-11, eps_rel=0)
        x = np.clip(exact.x + noise * rng.standard_normal(8), -1, 1)
        y, excess = (1 - 5 * noise) * exact.y, (x - exact.x) @ qp.Q @ (x - exact.x) / 2
        radius = enclosed_radius(qp, x, y, excess, *np.linalg.eigvalsh(qp.Q)[[0, -1]])
        assert radius >= np.linalg.norm(peer_solution(qp)[1])
        assert noise > 1e-5 or radius <= 1.01 * np.linalg.norm(exact.y)


@pytest.mark.parametrize("method, iterate", PAIRS)
def test_best_eps_is_the_edge_of_each_budget(method, iterate):
    qp = families.dense(8).qp()
    for name, budget in {"outer_iterations": 500, "projections": 10**5, "flops": 10**8}.items():
        eps = certify(qp, 1.0, method, iterate).best_eps(**{name: budget})
        fits, exceeds = (certify(qp, e, method, iterate) for e in (eps, 0.9999 * eps))
        assert getattr(fits, name) <= budget < getattr(exceeds, name)
    assert fits.best_eps(flops=10) == np.inf


def test_the_printed_forms():
    printed = {pair: certify(ONE_VARIABLE, 0.125, *pair, 1.0).printed for pair in PAIRS}
    assert printed["idgm", "average"][:2] == pytest.approx((0.125 / 3, 64), rel=0.02)
    assert printed["idfgm", "average"][:2] == pytest.approx((0.125**1.5 / 8, 16), rel=0.07)
    assert printed["idgm", "last"][:2] == pytest.approx((0.5 / 48**2, 121 * 48**2), rel=1e-3)
    assert printed["idfgm", "last"][:2] == pytest.approx((0.5 / 11 / 48**3, 11 * 48), rel=3e-3)
    assert "no guarantee" in str(certify(ONE_VARIABLE, 0.1))


def test_one_certificate_covers_a_family():
    robot = families.robot()
    spread = np.array([0.49, 0.1, 3.0, 1.0])
    states = spread * np.array(list(itertools.product([-1, 1], repeat=4)))
    certificate = certify_family([robot.case(state).qp() for state in states], 5.0)
    rng = np.random.default_rng(0)
    for state in [*states[:2], *(spread * rng.uniform(-1, 1, (2, 4)))]:
        qp = robot.case(state).qp()
        assert_keeps_promise(certificate, qp, certificate._solve(qp))


def test_a_family_bounds_the_multipliers_between_its_vertices():
    cases = [families.dense(6, seed) for seed in range(4)]
    Q, G, rng = cases[0].Q, cases[0].G, np.random.default_rng(0)
    qs, uppers = 3 * np.array([case.q for case in cases]), rng.uniform(0.1, 1, (4, 9))

    def member(weights):
        return QP(Q, weights @ qs, G, upper=weights @ uppers)

    certificate = certify_family([member(unit) for unit in np.eye(4)], 1e-2, scale=False)
    for weights in rng.dirichlet(np.full(4, 0.3), 50):
        assert peer_solution(member(weights))[1].sum() <= certificate.constants["R_d"].value
    assert_keeps_promise(certificate, member(weights), certificate._solve(member(weights)))
    with pytest.raises(ValueError, match="vertex 1 differs"):
        certify_family([cases[0].qp(), cases[1].qp()], 1.0)


@pytest.mark.parametrize("dominant", [True, False])
def test_large_sparse_constants_are_bounds(dominant, monkeypatch):
    monkeypatch.setattr(_constants, "_DENSE_SIZE", 10)
    qp = families.sparse(120).qp()
    qp = QP(qp.Q + 20 * dominant * sparse.eye_array(120), qp.q, qp.G, upper=qp.upper)
    constants = {k: c.value for k, c in certify(qp, 1.0, scale=False).constants.items()}
    least, largest = np.linalg.eigvalsh(qp.Q.toarray())[[0, -1]]
    assert 0.85 * least <= constants["sigma_f"] <= least <= largest <= constants["L_f"]
    assert 1 <= constants["L_d"] * least / np.linalg.norm(qp.G.toarray(), 2) ** 2 <= 3


def test_a_row_that_barely_holds_without_a_multiplier_gives_a_small_radius():
    qp = QP(np.eye(2), [-100, 0], [[1, 0]], upper=100 + 1e-11)
    assert certify(qp, 1e-2).constants["R_d"].value < 1e-3


@pytest.mark.parametrize("weight", [1e-9, 1.0, 1e6])
@pytest.mark.parametrize("row", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("pull, share", [([1, 0], 0.5), ([1, 1], 1.0)])
def test_a_slater_point_is_found_at_any_scale(weight, row, pull, share):
    qp = QP(weight * np.eye(2), -weight * np.array(pull), [[row, row]])
    radius = certify(qp, 1.0).constants["R_d"].value
    assert 1 <= radius / (share * weight / row) <= 1.02


def test_empty_and_idle_rows_need_no_slack():
    qp = QP(np.eye(2), [-2, -2], [[0, 0], [1, 0], [1, 1]], upper=[-3e-17, 1e6, 1], lb=-3, ub=3)
    certificate = certify(qp, 1e-4)
    assert certificate.solve().y == pytest.approx([0, 0, 1.5], abs=1e-3)
    assert certify(qp, 1e-4, scale=False).solve().x == pytest.approx([0.5, 0.5], abs=1e-4)


@pytest.mark.parametrize(
    "qp, words",
    [
        (QP(np.eye(2), [1, 1], [[1, 0], [1, 1]], lower=[0, 1], upper=1), "row 1 is an equality"),
        (QP(np.eye(2), [1, 1], [[1, 1], [-1, -1]]), "Slater.*Supply dual_radius"),
        (QP(np.eye(2), [1, 1], [[1, 1]], upper=-3, lb=-1), "infeasible"),
        (QP(np.eye(2), [1, 1], [[0, 0]], upper=-1), "infeasible"),
        (QP(np.ones((2, 2)), [1, 1], lb=0), "strongly convex"),
        (QP([[1, 2], [2, 1]], [1, 1], lb=0), "indefinite"),
    ],
)
def test_a_failed_assumption_is_named(qp, words):
    with pytest.raises(ValueError, match=words):
        certify(qp, 1e-2)


def test_a_delta_below_rounding_is_refused_with_an_eps_that_works():
    qp = families.dense(8).qp()
    with pytest.raises(ValueError, match="doubles can resolve") as refusal:
        certify(qp, 1e-10, iterate="last")
    assert certify(qp, float(re.search(r"eps of (\S+)", str(refusal.value))[1]), iterate="last")
    with pytest.raises(ValueError, match="Supply a dual_radius below"):
        certify(qp, 1e-2, dual_radius=1e300)


@pytest.mark.parametrize(
    "arguments",
    [{"eps": 0}, {"eps": np.nan}, {"method": "alm"}, {"iterate": "best"}, {"dual_radius": -1}],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        certify(ONE_VARIABLE, **{"eps": 0.1} | arguments)


def test_a_radius_that_the_run_refutes_is_not_solved():
    assert not certify(QP([[1.0]], [-100.0], [[1.0]]), 1e-3, dual_radius=0.01).solve().success


def test_a_time_limit_ends_an_endless_run():
    certificate = certify(families.dense(8).qp(), 1e-3, "idgm", "last")
    result = certificate.solve(time_limit=0.01)
    assert result.status == "time_limit" and result.outer_iterations > 0


def test_certificates_pickle():
    certificate = certify(families.dense(8).qp(), 1e-2)
    copy = pickle.loads(pickle.dumps(certificate))
    assert str(copy) == str(certificate)
    assert (pickle.loads(pickle.dumps(copy.solve())).x == certificate.solve().x).all()


def test_what_is_printed_or_raised_is_ascii():
    release = Path(__file__).parents[1] / "data" / "v0.1.0-4fca434" / "certificates.pickle"
    assert all(str(v["certificate"]).isascii() for v in pickle.loads(release.read_bytes()).values())
    package = Path(duquad.__file__).parent
    for path in (
        p for part in ("_certify", "_mpc", "_export") for p in package.glob(f"{part}/**/*.py")
    ):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = (n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings)
        # A single sign is a key of the table that translates released pickles.
        assert all(t.isascii() for t in texts if isinstance(t, str) and len(t) > 1), path
