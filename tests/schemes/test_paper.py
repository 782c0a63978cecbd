"""variant="paper" against a transcription of Algorithm IDFOM and against a peer."""

import itertools
import pickle

import numpy as np
import pytest
from paper_reference import idfom, objective, peer_solution, random_qp, violation
from scipy import sparse

from duquad import IDFGM, IDGM, QP, solve
from duquad._linalg import spectrum
from duquad._schemes import paper
from profiling.problems import families

PAIRS = list(itertools.product(["idgm", "idfgm"], ["last", "average"]))


def finish(generator):
    try:
        while True:
            next(generator)
    except StopIteration as end:
        return end.value


def assert_eps_optimal(qp, result, eps):
    assert result.success
    assert (qp.lb <= result.x).all() and (result.x <= qp.ub).all()
    assert abs(objective(qp, result.x) - peer_solution(qp)[0]) <= eps
    assert violation(qp, result.x) <= eps


@pytest.mark.parametrize("method, iterate", PAIRS)
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("delta, warm", [(1e-2, False), (1e-9, False), (1e-5, True)])
def test_every_iterate_matches_the_transcription(method, iterate, store, delta, warm):
    case = families.dense(13, seed=3)
    qp = QP(store(case.Q), case.q, store(case.G), -case.upper, lb=case.lb, ub=case.ub)
    y0 = np.linspace(0, 1, qp.p) * warm
    options = dict(variant="paper", iterate=iterate, delta=delta, eps=1e-13, max_outer=70, y0=y0)
    seen = []
    solve(qp, method, callback=seen.append, **options)
    expected = idfom(case.Q, case.q, case.G, qp.g, -1, 1, method == "idfgm", delta, y0)
    assert len(seen) == 70
    for progress, (last, average, y) in zip(seen, expected, strict=False):
        np.testing.assert_allclose(progress.x, last if iterate == "last" else average, atol=1e-9)
        np.testing.assert_allclose(progress.y, y, atol=1e-9)
    in_blocks = solve(qp, method, **options)
    assert (in_blocks.status, in_blocks.outer_iterations) == ("max_iterations", 70)
    np.testing.assert_allclose(in_blocks.x, seen[-1].x, atol=1e-13)


@pytest.mark.parametrize("method, iterate", PAIRS)
def test_pausing_inside_an_inner_solve_changes_nothing(method, iterate, monkeypatch):
    qp = families.dense(10).qp()
    options = dict(variant="paper", iterate=iterate, max_outer=30)
    whole = solve(qp, method, **options)
    monkeypatch.setattr(paper, "BLOCK_WORK", 1)
    paused = solve(qp, method, **options)
    assert paused.outer_iterations == 30
    np.testing.assert_allclose(paused.x, whole.x, atol=1e-9)


@pytest.mark.parametrize("method, iterate", PAIRS)
def test_solved_means_definition_1_on_every_shape(method, iterate):
    for seed in range(40):
        qp = random_qp(seed, equalities=seed % 2)
        result = solve(qp, method, variant="paper", iterate=iterate, eps=1e-2, max_outer=10**6)
        assert_eps_optimal(qp, result, 1e-2)


def test_a_small_row_with_a_large_multiplier_is_not_taken_for_satisfied():
    qp = QP(np.eye(2), [-1, 0], [[1e-3, 0], [0, 1]], upper=[0, 1])
    assert_eps_optimal(qp, solve(qp, variant="paper", eps=1e-2), 1e-2)


def test_f_star_stops_at_the_first_eps_optimal_iterate():
    qp, seen = families.dense(20).qp(), []
    f_star = peer_solution(qp)[0]
    result = solve(qp, variant="paper", eps=1e-2, f_star=f_star, callback=seen.append)
    errors = [max(abs(objective(qp, p.x) - f_star), violation(qp, p.x)) for p in seen]
    assert result.success and errors[-1] <= 1e-2 < min(errors[:-1])


def test_update_and_warm_start():
    qp = families.dense(20).qp()
    solver = IDFGM(qp, eps=1e-5, variant="paper")
    cold = solver.solve()
    assert solver.solve().outer_iterations < cold.outer_iterations / 4
    upper = np.where(cold.y == cold.y.max(), np.inf, qp.upper)
    for change in ({"q": qp.q + 0.01}, {"upper": upper, "ub": 0.9}, {"Q": 2 * qp.Q}):
        solver.update(**change)
        assert_eps_optimal(solver.problem, solver.solve(), 1e-5)
    assert pickle.loads(pickle.dumps(solver)).solve().success


def test_a_delta_below_rounding_costs_no_endless_inner_solves():
    result = solve(families.dense(20).qp(), variant="paper", delta=1e-200, max_outer=50)
    assert result.inner_iterations < 100 * 400


def test_large_constants_are_close_and_safe_without_eigendecomposition(monkeypatch):
    qp = families.sparse(700).qp()
    least, largest = np.linalg.eigvalsh(qp.Q.toarray())[[0, -1]]
    norm = np.linalg.eigvalsh((qp.G.T @ qp.G).toarray())[-1]
    monkeypatch.delattr(np.linalg, "eigvalsh")
    sigma_f, L_f = finish(spectrum.hessian_range(qp._kernel_Q))
    assert 0.89 * least <= sigma_f <= least and largest <= L_f <= 1.02 * largest
    assert norm <= finish(spectrum.squared_norm(qp._kernel_G)) <= 1.02 * norm
    result = solve(qp, variant="paper", iterate="average", eps=0.1)
    assert result.success and violation(qp, result.x) <= 0.1


def test_weights_of_very_different_sizes_are_not_taken_for_singular():
    Q = np.array([[1e-8, 0.5], [0.5, 1e9]])
    sigma_f, _ = finish(spectrum.hessian_range(QP(Q, None)._kernel_Q))
    assert 0.5e-8 < sigma_f <= 1e-8 - 0.25e-9


@pytest.mark.parametrize("method", [IDGM, IDFGM])
def test_q_must_be_definite(method):
    with pytest.raises(ValueError, match="semidefinite"):
        method(QP(np.ones((2, 2)), [1, 0]), variant="paper")
    with pytest.raises(ValueError, match="indefinite"):
        method(QP([[1, 2], [2, 1]], [1, 0]), variant="paper")


@pytest.mark.parametrize("method, iterate", PAIRS)
@pytest.mark.parametrize("box", [None, 1.0])
def test_infeasible_problems_are_reported(method, iterate, box):
    case = families.dense(8)
    G, upper = np.vstack([case.G, -case.G[:2].sum(0)]), np.r_[case.upper, -case.upper[:2].sum() - 1]
    qp = QP(case.Q, case.q, G, upper=upper, lb=box and -box, ub=box)
    assert solve(qp, method, variant="paper", iterate=iterate).status == "infeasible"


def test_empty_rows():
    rows = dict(Q=np.eye(2), q=[1, 1], G=np.zeros((1, 2)))
    assert solve(QP(**rows, upper=-3e-17), variant="paper").objective == pytest.approx(-1)
    assert solve(QP(**rows, upper=-1), variant="paper").status == "infeasible"
