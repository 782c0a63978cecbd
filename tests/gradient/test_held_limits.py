"""At the default tolerance, `gradient` agrees with closed forms, or warns of a kink."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from duquad import QP, gradient, solve, solve_batch
from duquad._gradient.layer import Pass

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SCHEMES = [{}, {"method": "alm", "factorize": True}, {"factorize": False}]


@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize("price", [10, 1e6, 1e8])
def test_a_large_price_on_soft_constraints(price, options):
    n = 300
    target, eye = np.random.default_rng(0).uniform(0, 2, n), sparse.eye_array(n)
    qp = QP(
        sparse.block_diag([eye, 0 * eye]), np.r_[-target, np.full(n, price)],
        sparse.hstack([eye, -eye]), upper=1, lb=np.repeat([-np.inf, 0], n),
    )  # fmt: skip
    grad = gradient(qp, solve(qp, **options), np.repeat([1, 0], n), **options)
    assert_allclose(grad.q[:n], -1.0 * (target < 1), atol=1e-4)
    assert_allclose(grad.upper, target > 1, atol=1e-4)


@pytest.mark.parametrize("options", SCHEMES)
@pytest.mark.parametrize("seed", range(3))
def test_small_multipliers_and_slacks_in_any_units(seed, options):
    rng, n, p = np.random.default_rng(seed), 30, 20
    M, G, (x, dx) = (rng.standard_normal((rows, n)) for rows in (40, p, 2))
    Q, A, held = M.T @ M / n, np.vstack([G, np.eye(n)]), rng.permutation(n + p) < 15
    margins = 10 ** rng.uniform(-5, 0, n + p)
    high, q = A @ x + ~held * margins, -Q @ x - (held * margins) @ A
    K = np.block([[Q, A[held].T], [A[held], np.zeros((15, 15))]])
    u = np.linalg.solve(K, np.r_[dx, np.zeros(15)])[:n]
    d, e = 10 ** rng.uniform(-2, 2, n), 10 ** rng.uniform(-2, 2, p)
    qp = QP(Q * np.outer(d, d), d * q, G * np.outer(e, d), upper=high[:p] * e, ub=high[p:] / d)
    assert_allclose(gradient(qp, solve(qp, **options), dx * d, **options).q * d, -u, atol=1e-4)


def test_an_l1_ball_in_split_variables():
    rng, n = np.random.default_rng(43), 100
    L, (p, dx) = rng.standard_normal((n, n)), rng.standard_normal((2, n))
    H = L @ L.T + np.eye(n)
    qp = QP(np.block([[H, -H], [-H, H]]), np.r_[-p, p], np.ones(2 * n), upper=1, lb=0, ub=1)
    v = np.subtract(*solve(qp, eps=1e-12, eps_rel=1e-12).x.reshape(2, n))
    on, expected = abs(v) > 1e-9, np.zeros(n)
    K = np.block([[H[on][:, on], np.sign(v[on, None])], [np.sign(v[on]), 0]])
    expected[on] = np.linalg.solve(K, np.r_[dx[on], 0])[:-1]
    dq = gradient(qp, solve(qp), np.r_[dx, -dx]).q
    assert_allclose(dq[n:] - dq[:n], expected, atol=1e-6)


@pytest.mark.parametrize("options", SCHEMES)
def test_a_kink_warns_if_the_loss_feels_it(options):
    qp = QP(np.eye(3), [-1, -1, -4], [[1, 1, 0]], upper=2, ub=3)
    result = solve(qp, **options)
    with pytest.warns(RuntimeWarning, match="row 0 is reached") as caught:
        gradient(qp, result, [1, 0, 0], **options)
    assert caught[0].filename == __file__
    assert_allclose(gradient(qp, result, [0, 0, 1], **options).ub, [0, 0, 1], atol=1e-6)
    batch = solve_batch(qp, upper=[[1], [2], [3]], **options)
    with pytest.warns(RuntimeWarning, match="row 0 of instance 1 is"):
        grad = gradient(qp, batch, [1, 0, 0], **options)
    assert_allclose(grad.upper[::2, 0], [0.5, 0], atol=1e-6)


def test_a_result_may_come_with_the_qp_of_another_q():
    data = {"Q": np.eye(2), "G": [[1, 1]], "upper": 2}
    result = solve(QP(q=[-1, -1.0001], **data), **SCHEMES[1])
    assert_allclose(gradient(QP(q=0, **data), result, [1, 0]).upper, 0.5, atol=1e-6)


@pytest.mark.parametrize("Q", [np.eye(2), np.tile(np.eye(2), (3, 1, 1))], ids=["shared", "own"])
@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_the_layer_follows(Q, unit):
    def backward(q):
        data = dict.fromkeys(["G", "g", "lower", "upper", "ub"])
        data |= {"Q": Q, "q": unit * np.array(q), "lb": np.zeros(2)}
        return Pass(data, True, 1, {}).pull_back(np.ones((3, 2))).vector("q")

    assert_allclose(backward([[-1, 1], [-1, -1e-5], [1e-5, 1]]), [[-1, 0], [-1, -1], [0, 0]])
    with pytest.warns(RuntimeWarning, match="variable 1 of instance 2"):
        backward([[-1, 1], [-1, -1], [-1, 0]])


@pytest.mark.parametrize("offset", [1e3, 1e6])
def test_an_offset_does_not_change_what_is_held(offset):
    n, rng = 400, np.random.default_rng(0)
    v, dx = 0.1 * rng.normal(size=n) + np.linspace(0, 1, n), rng.normal(size=n)
    falls = sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(n - 1, n))
    qp = QP(sparse.eye_array(n), -v - offset, falls, upper=0)
    blocks = np.split(dx, optimize.isotonic_regression(v).blocks[1:-1])
    expected = np.concatenate([np.full(block.size, -block.mean()) for block in blocks])
    assert_allclose(gradient(qp, solve(qp), dx).q, expected, atol=1e-6)


@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize("power", [10, 14, 17, 20, 24, 30])
def test_nearly_parallel_rows_are_both_held_or_warned_of(power, offset):
    G, x = np.array([[1, 1, 0], [1, 1 + 2.0**-power, 0]]), offset + np.array([1.0, 2, 3])
    qp = QP(np.eye(3), -x - G.sum(0), G, upper=G @ x)
    try:
        assert_allclose(gradient(qp, solve(qp), [1, 0, 0]).q, 0, atol=1e-4)
    except RuntimeWarning as warning:
        assert power > 14 and "one side only" in str(warning)
