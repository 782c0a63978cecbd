import pickle

import numpy as np
import pytest
import random_qps
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import isotonic_regression
from scipy.sparse.linalg import aslinearoperator

from duquad import IDFGM, QP, LowRank, gradient, solve, solve_batch

FIELDS = ("Q", "q", "G", "g", "lower", "upper", "lb", "ub")
TIGHT = {"eps": 1e-10, "eps_rel": 1e-10}
SCHEMES = {
    "auto": {},
    "barrier": {"method": "alm", "factorize": True},
    "products": {"factorize": False},
}


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def regular(seed, rank=12, n=12, p=9):
    """A QP built around a unique solution, with every kind of limit, none on the verge."""
    rng = np.random.default_rng(seed)
    M, x, g = rng.standard_normal((rank, n)), rng.standard_normal(n), rng.standard_normal(p)
    G = rng.standard_normal((p, n)) * (rng.random((p, n)) < 0.7)
    side = np.zeros(p + n)
    held = rng.permutation(p + n)[: max(n // 2, n - rank)]
    side[held] = rng.choice([-1.0, 1.0], held.size)
    values, room = np.r_[G @ x + g, x], 0.5 + rng.random((2, p + n))
    room[rng.random(room.shape) < 0.3] = np.inf
    room[:, held[:2]] = 0.0
    low, high = values - np.where(side < 0, 0, room[0]), values + np.where(side > 0, 0, room[1])
    multipliers = side * (0.5 + rng.random(p + n))
    Q = M.T @ M / n + (rank == n) * 0.1 * np.eye(n)
    q = -Q @ x - G.T @ multipliers[:p] - multipliers[p:]
    return dict(zip(FIELDS, (Q, q, G, g, low[:p], high[:p], low[p:], high[p:]), strict=True))


def changes(data, rng):
    """For each part of the data, a direction that keeps Q's rank and the equalities."""
    turn = rng.standard_normal(data["Q"].shape)
    yield {"Q": turn @ data["Q"] + data["Q"] @ turn.T}
    for name in ("q", "G", "g"):
        yield {name: rng.standard_normal(data[name].shape)}
    for low, high in (("lower", "upper"), ("lb", "ub")):
        down, up = rng.standard_normal((2, data[low].size))
        yield {low: down, high: np.where(data[low] == data[high], down, up)}


def difference(data, change, dx, step=1e-5):
    ahead, behind = (
        solve(QP(**data | {k: data[k] + by * change[k] for k in change}), **TIGHT).x
        for by in (step, -step)
    )
    return dx @ (ahead - behind) / (2 * step)


@pytest.mark.parametrize("rank", [12, 5, 0])
@pytest.mark.parametrize("seed", range(4))
def test_every_field_agrees_with_differences(seed, rank):
    data, rng = regular(seed, rank), np.random.default_rng([seed, 1])
    qp, dx = QP(**data), rng.standard_normal(12)
    found = [gradient(qp, solve(qp, **o, **TIGHT), dx, **o, **TIGHT) for o in SCHEMES.values()]
    for change in changes(data, rng):
        expected = difference(data, change, dx)
        for grad in found:
            slope = sum(np.sum(getattr(grad, name) * change[name]) for name in change)
            assert slope == pytest.approx(expected, rel=1e-4, abs=1e-4), list(change)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("cost", "spread"), [(1e8, 0), (1e-5, 0), (1, 1.5)])
@pytest.mark.parametrize("rank", [12, 0])
def test_units_do_not_matter(rank, cost, spread, scheme):
    data, rng = regular(1, rank), np.random.default_rng(2)
    dx, d, e = rng.standard_normal(12), *(10 ** rng.uniform(-spread, spread, k) for k in (12, 9))
    units = cost * np.outer(d, d), cost * d, np.outer(e, d), e, e, e, 1 / d, 1 / d
    scaled = QP(**{name: data[name] * unit for name, unit in zip(FIELDS, units, strict=True)})
    found = gradient(scaled, solve(scaled, **SCHEMES[scheme]), dx * d, **SCHEMES[scheme])
    expected = gradient(QP(**data), solve(QP(**data), **TIGHT), dx)
    for name, unit in zip(FIELDS, units, strict=True):
        assert_allclose(
            getattr(found, name) * unit, getattr(expected, name), 2e-3, 2e-3, err_msg=name
        )


def test_a_large_sparse_gradient_keeps_the_pattern():
    n, rng = 3000, np.random.default_rng(0)
    G = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    target, dx = np.linspace(0, 300, n) + rng.standard_normal(n), rng.standard_normal(n)
    qp = QP(sparse.eye_array(n), -target, G)
    result = solve(qp, **TIGHT)
    grad = gradient(qp, result, dx)
    # An isotonic fit is the mean of the targets over each level stretch.
    stretch = np.r_[0, np.cumsum(np.diff(isotonic_regression(target).x) > 1e-6)]
    u = (np.bincount(stretch, dx) / np.bincount(stretch))[stretch]
    assert_allclose(grad.q, -u, atol=1e-5)
    assert "Q" not in vars(grad)
    assert grad.Q.nnz == n and grad.G.nnz == qp.G.nnz
    assert_allclose(grad.Q.diagonal(), -u * result.x, atol=5e-3)


def test_sparse_data_gives_the_dense_gradient_on_its_entries():
    data, q = regular(0), np.random.default_rng(1).standard_normal((5, 12))
    qps = QP(**data), QP(**data | {name: sparse.coo_array(data[name]) for name in "QG"})
    full, thin = (gradient(qp, solve_batch(qp, q), q) for qp in qps)
    assert_array_equal(full.Q, full.Q.T)
    for name in "QG":
        assert sparse.issparse(getattr(thin, name))
        assert_allclose(
            getattr(thin, name).toarray(), getattr(full, name) * (data[name] != 0), 0, 1e-9
        )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_batch_agrees_with_its_instances(scheme):
    data, rng = regular(2), np.random.default_rng(3)
    shift, dx = 0.3 * rng.standard_normal((6, 9)), rng.standard_normal((6, 12))
    rows = {
        "q": data["q"] + dx[::-1],
        "lower": data["lower"] + shift,
        "upper": data["upper"] + shift,
    }
    singles = [QP(**data | {name: v[i] for name, v in rows.items()}) for i in range(6)]
    expected = [gradient(qp, solve(qp), one) for qp, one in zip(singles, dx, strict=True)]
    batch = pickle.loads(pickle.dumps(solve_batch(QP(**data), **rows, **SCHEMES[scheme], **TIGHT)))
    grad = gradient(QP(**data), batch, dx, threads=2)
    for name in FIELDS:
        each = np.array([getattr(one, name) for one in expected])
        assert_allclose(
            getattr(grad, name), each.sum(axis=0) if name in ("Q", "G") else each, 0, 1e-6
        )
        assert_allclose(getattr(grad[4], name), each[4], 0, 1e-6)


def test_operators_give_the_gradient_in_the_vectors():
    data, dx = regular(3), np.arange(12.0)
    expected = of(QP(**data), dx)
    found = of(QP(**data | {name: aslinearoperator(data[name]) for name in "QG"}), dx, **TIGHT)
    for name in set(FIELDS) - {"Q", "G"}:
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-6)
    with pytest.raises(ValueError, match="G is an operator"):
        _ = found.G
    assert_allclose(of(QP(LowRank(np.ones((2, 1))), [-1, -1]), [1, 0]).q, -0.25, atol=1e-5)


def test_a_batch_remembers_its_bounds():
    qp, lower, upper = QP(np.eye(1), 0, [[1]]), np.array([[0.0], [-1.0]]), np.array([[0.0], [1.0]])
    batch = solve_batch(qp, lower=lower, upper=upper)
    lower[:] = upper[:] = 7.0
    assert_allclose(gradient(qp, batch, 1.0).q, [[0], [-1]], atol=1e-12)


def test_an_empty_batch():
    qp = QP(sparse.eye_array(2), 0, [[1, 1]])
    grad = gradient(qp, solve_batch(qp, np.zeros((0, 2))), 1.0)
    assert grad.q.shape == (0, 2) and not grad.Q.sum() and grad.G.shape == (1, 2)


def test_unsolved_instances_are_an_error_or_masked():
    qp = QP(np.eye(2), [-3, -2], [[1, 1]], upper=1, lb=0)
    batch = solve_batch(qp, upper=[[2.0], [-1.0], [3.0]])
    dx = np.array([[1, 0], [np.nan, np.nan], [0, 1]])
    with pytest.raises(ValueError, match="instance 1 has the status infeasible"):
        gradient(qp, batch, dx)
    grad = gradient(qp, batch, dx, unsolved="mask")
    assert grad.upper.mask[:, 0].tolist() == [False, True, False] and "masked=1" in repr(grad)
    assert np.isnan(np.asarray(grad.q)[1]).all() and grad.upper.sum() == pytest.approx(1.0)
    assert_allclose(grad.G, grad[0].G + grad[2].G)
    with pytest.raises(ValueError, match="instance 1 is unsolved"):
        grad[1]
    with pytest.raises(ValueError, match="status is infeasible"):
        gradient(qp, batch[1], [1, 0], unsolved="mask")


def of(qp, dx, **options):
    return gradient(qp, solve(qp, **options), dx, **options)


def test_a_limit_with_no_multiplier_counts_as_slack():
    with pytest.warns(RuntimeWarning, match="the bound on variable 0"):
        grad = of(QP(np.eye(1), 0, lb=0), [1])
    assert (grad.q, grad.lb, grad.ub) == (-1, 0, 0)


def test_an_equality_gives_its_gradient_to_the_side_that_pushes():
    for q, shares in ((-5, (0, 1)), (5, (1, 0)), (-1, (0.5, 0.5))):
        grad = of(QP(np.eye(1), q, [[1]], lower=1, upper=1), [1])
        assert_allclose([grad.lower[0], grad.upper[0], grad.q[0]], [*shares, 0], atol=1e-12)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_dependent_rows_share_their_gradient(scheme):
    qp = QP(np.eye(2), [-3, -2], [[1, 1], [2, 2], [1, 1]], upper=[1, 2, 1])
    grad = of(qp, [1, 0], **SCHEMES[scheme])
    assert_allclose(grad.q, [-0.5, 0.5], atol=1e-5)
    assert grad.upper @ [1, 2, 1] == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_part_of_dx_along_which_x_may_slide_is_dropped(scheme):
    qp = QP(np.ones((2, 2)), [-1, -1])
    assert_allclose(of(qp, [1, 0], **SCHEMES[scheme]).q, -np.linalg.pinv(qp.Q) @ [1, 0], atol=1e-5)
    grad = of(QP(None, [-1, -1], [[1, 1]], upper=1), [3, 1], **SCHEMES[scheme])
    assert_allclose([*grad.q, *grad.upper], [0, 0, 2], atol=1e-5)


@pytest.mark.filterwarnings("ignore:the gradient may hold on one side")
def test_degenerate_problems_have_finite_gradients():
    solved = 0
    for seed in range(120):
        qp = QP(**random_qps.tiny_integer(seed))
        if (result := solve(qp)).success:
            grad, solved = gradient(qp, result, np.arange(qp.n)), solved + 1
            assert max(np.abs(dense(getattr(grad, name))).max() for name in FIELDS) < 1e7, seed
    assert solved > 30


def test_the_result_of_another_problem_is_refused():
    qp = QP(np.eye(2), [-3, -2], [[1, 1]], upper=1)
    for change in ({"upper": 2}, {"Q": 2 * np.eye(2)}, {"G": [[1, 2]]}):
        solver = IDFGM(qp)
        solver.update(**change)
        with pytest.raises(ValueError, match="not the solution of this qp"):
            gradient(qp, solver.solve(), [1, 0])
        assert gradient(solver.problem, solver.solve(), [1, 0]).upper > 0


def test_bad_input():
    qp = QP(np.eye(2), [1, 1])
    result, batch = solve(qp), solve_batch(qp, np.ones((3, 2)))
    for arguments, error, message in (
        ((qp, result, [1, 2, 3]), ValueError, "dx has shape"),
        ((qp, result, [1, np.nan]), ValueError, r"dx\[1\] is NaN"),
        ((qp, batch, np.ones((2, 2))), ValueError, r"but x has \(3, 2\)"),
        ((qp, batch, [np.inf, 1]), ValueError, "must be finite"),
        ((QP(np.eye(3), 0), result, 1), ValueError, "result has 2 variables"),
        ((qp, result.x, 1), TypeError, "must be a Result"),
        ((result, qp, 1), TypeError, "must be a QP"),
    ):
        with pytest.raises(error, match=message):
            gradient(*arguments)
    with pytest.raises(ValueError, match="unsolved must be one of"):
        gradient(qp, batch, 1, unsolved="zero")
    with pytest.raises(TypeError, match="only the gradient of a batch"):
        gradient(qp, result, 1)[0]


def test_a_linear_system_that_is_cut_short_is_an_error():
    qp = QP(**regular(0))
    with pytest.raises(RuntimeError, match="gradient ended as max_iterations"):
        gradient(qp, solve(qp), 1.0, factorize=False, max_outer=1, max_inner=1)
