"""The kernels against NumPy, with every instruction set that this processor has."""

import itertools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from duquad import IDFGM, QP, solve
from duquad._hot_loops.base.runtime import use_instruction_set
from duquad._hot_loops.problem.inputs import checked_matrix
from duquad._hot_loops.schemes.factored import exact_line_search
from duquad._kernels import AugmentedDescent, InexactAscent, Matrix
from duquad._problem import matrices
from duquad._schemes.products import base
from profiling.problems import families
from profiling.solver.check import broken_promises

AWKWARD = [1, 2, 3, 4, 5, 7, 8, 9, 13, 17, 47, 48, 49, 67, 131]


def csr(array):
    return matrices.owned_matrix(sparse.csr_array(array), "A")


def assert_multiplies_like(matrix, array, rng):
    rows, columns = array.shape
    x, y = rng.standard_normal(columns), rng.standard_normal(rows) * (rng.random(rows) < 0.7)
    # Guards on both sides show a write past either end.
    out, back = np.full(rows + 16, 7.0), np.full(columns + 16, 7.0)
    matrix.multiply(x, out[8 : 8 + rows])
    matrix.multiply_transposed(y, back[8 : 8 + columns])
    assert_allclose(out, np.pad(array @ x, 8, constant_values=7.0), atol=1e-11)
    assert_allclose(back, np.pad(y @ array, 8, constant_values=7.0), atol=1e-11)


def test_products_at_awkward_sizes(instruction_set):
    rng = np.random.default_rng(0)
    for shape in itertools.product([0, *AWKWARD], AWKWARD):
        array = rng.standard_normal(shape)
        assert_multiplies_like(Matrix(array), array, rng)
        array *= rng.random(shape) < rng.random((shape[0], 1)) ** 2
        assert_multiplies_like(Matrix(csr(array)), array, rng)
        assert_multiplies_like(base.transposed(Matrix(csr(array))), array.T, rng)


@pytest.mark.parametrize("threads", [2, 3])
def test_threaded_products(threads):
    rng = np.random.default_rng(1)
    array = rng.standard_normal((2503, 131)) * (rng.random((2503, 131)) < 0.7)
    assert_multiplies_like(Matrix(array, threads), array, rng)
    assert_multiplies_like(Matrix(csr(array), threads), array, rng)


def test_a_vector_of_the_wrong_size_is_refused():
    with pytest.raises(ValueError, match="3 entries"):
        Matrix(np.ones((2, 3))).multiply(np.ones(2))
    with pytest.raises(ValueError, match="this processor"):
        use_instruction_set("vax")


@pytest.mark.parametrize("n", [1, 3, 9, 67])
@pytest.mark.parametrize("accelerated", [False, True])
def test_inner_gradient_and_dual_step_follow_numpy(instruction_set, n, accelerated):
    qp = families.dense(n).qp()
    Q, G, metric, condition = qp.Q, qp.G, np.full(n, 6.0), 60.0
    instance, weight = qp._instance(1), np.full(qp.p, 1e-3)
    kernel = InexactAscent(instance, None, weight, metric, condition, accelerated)
    kernel.start()
    kernel.advance(1, 100, 5, 0.0, 0.0)
    x = old = np.zeros(n)
    beta = (np.sqrt(condition) - 1) / (np.sqrt(condition) + 1)
    for _ in range(5):
        w = x + beta * (x - old)
        old, x = x, np.clip(w - (Q @ w + qp.q) / metric, qp.lb, qp.ub)
    assert_allclose(instance.x, x, atol=1e-13)
    lipschitz = 2 * 0.99
    assert_allclose(instance.y, weight * np.maximum(G @ x - qp.upper, 0) / lipschitz, atol=1e-13)


@pytest.mark.parametrize("n", [1, 3, 9, 67])
def test_augmented_descent_minimises_its_function(instruction_set, n):
    qp, rho, mu = families.dense(n).qp(), 3.0, 0.5
    instance, rows = qp._instance(1), np.arange(qp.p, dtype=np.int32)
    kernel = AugmentedDescent(instance, instance.G, None, rows, np.ones(qp.p), np.ones(n))
    kernel.start()
    kernel.set_weights(rho, mu, qp.Q.diagonal().copy(), (qp.G**2).sum(axis=0))
    kernel.minimize(2000, 1e-12)
    kernel.step_multipliers(0.0)
    x = instance.x
    assert_allclose(instance.y, rho * np.maximum(qp.G @ x - qp.upper, 0), atol=1e-12)
    gradient = qp.Q @ x + qp.q + qp.G.T @ instance.y + mu * x
    assert_allclose(np.clip(x - gradient, qp.lb, qp.ub), x, atol=1e-9)


@pytest.mark.parametrize("n", [5, 49, 70])
@pytest.mark.parametrize(
    ("method", "factorize"), [("idfgm", "auto"), ("idfgm", False), ("alm", False)]
)
def test_every_instruction_set_solves(instruction_set, n, method, factorize):
    qp = families.dense(n).qp()
    result = solve(qp, method, factorize=factorize)
    assert result.success
    assert not broken_promises(qp, result, 1e-6, 1e-6)


def test_iterating_allocates_nothing():
    qp = families.dense(60).qp()
    instance = qp._instance(1)
    kernel = InexactAscent(instance, None, np.ones(qp.p), np.full(60, 6.0), 60.0, True)
    kernel.start()
    tracemalloc.start()
    _, inner, _ = kernel.advance(200, 10_000, 10, 0.0, 0.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert inner == 2000
    assert peak < 8 * 60


def test_line_search_finds_the_minimum():
    rng = np.random.default_rng(2)
    for _ in range(50):
        above, change, penalty = rng.standard_normal(40), rng.standard_normal(40), rng.random(40)
        below = above + rng.random(40) * (rng.random(40) < 0.8)
        t, _ = exact_line_search(above, below, change, penalty, -5.0, 0.1)
        start, end = (
            np.maximum(above + s * penalty * change, 0)
            + np.minimum(below + s * penalty * change, 0)
            for s in (0.0, t)
        )
        assert -5.0 + 0.1 * t + change @ (end - start) == pytest.approx(0.0, abs=1e-5)


@pytest.mark.parametrize("n", [1, 2, 3, 7, 8, 9, 17, 33, 64, 65])
def test_the_inverse_of_q(instruction_set, n):
    rng = np.random.default_rng(n)
    M, q, scale = rng.standard_normal((n, n)), rng.standard_normal(n), np.logspace(-3, 3, n)
    Q = M.T @ M + np.eye(n)
    result = IDFGM(QP(scale[:, None] * Q * scale, scale * q)).solve()
    assert (result.method, result.outer_iterations) == ("idfgm/exact", 1)
    assert_allclose(scale * result.x, -np.linalg.solve(Q, q), atol=1e-12)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_matrix_too_large_to_slice(threads):
    rng = np.random.default_rng(0)
    starts = np.r_[0, np.cumsum(rng.integers(0, 22, 200_003))]
    entries = rng.standard_normal(starts[-1]), rng.integers(5000, size=starts[-1]), starts
    array = matrices.frozen_csr(*entries, (200_003, 5000))
    x = rng.standard_normal(5000)
    assert array.nnz > 2_000_000
    assert_allclose(Matrix(array, threads).multiply(x), array @ x, atol=1e-12)


def test_indices_count_by_their_width_and_not_their_c_type():
    matrix = sparse.eye_array(40, format="csr")
    for kind in (np.intc, np.long, np.longlong):
        matrix.indices, matrix.indptr = matrix.indices.astype(kind), matrix.indptr.astype(kind)
        assert np.array_equal(checked_matrix(matrix, True).diagonal(), np.ones(40))
