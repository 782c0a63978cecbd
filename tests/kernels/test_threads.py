"""Work that is shared among threads: the same answers as one thread, and the same bits each time.

The kernels take any number of threads, also more than there are processors.
"""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu
from test_ldl import ordered, path, scattered, whole

from duquad import QP, solve
from duquad._hot_loops.linalg.sparse import LDL
from duquad._kernels import Matrix
from duquad._problem import options
from duquad._problem.matrices import owned_matrix


def spread(rng, rows, columns, density):
    return sparse.random_array(
        (rows, columns), density=density, rng=rng, data_sampler=rng.standard_normal, format="csr"
    )


def grid(rng):
    return sparse.kronsum(path(70), path(70)), spread(rng, 3, 4900, 0.1)


def scenarios(rng):
    """Many small subtrees under a small top."""
    own = sparse.kron(sparse.eye_array(150), scattered(rng, 20, 30, 0.3))
    return sparse.eye_array(4525), sparse.hstack([spread(rng, 3000, 25, 0.1), own])


def totals(rng):
    """Light columns, all of which update the top."""
    return sparse.eye_array(6000), spread(rng, 30, 6000, 0.25)


def features(rng):
    """Diagonal blocks whose parent is at the top."""
    return sparse.eye_array(60), scattered(rng, 2500, 60, 0.9)


def full(rng):
    """Nearly all of it is the top, which a few light columns update."""
    block = rng.standard_normal((500, 500))
    return sparse.csr_array(block @ block.T), spread(rng, 100, 500, 0.004)


def separate(rng):
    """No top at all."""
    Q = sparse.kron(sparse.eye_array(60), sparse.kronsum(path(12), path(12)))
    return Q, sparse.csr_array((0, Q.shape[0]))


@pytest.mark.parametrize("shape", [grid, scenarios, totals, features, full, separate])
def test_a_shared_factor_solves_as_scipy_does(shape):
    rng = np.random.default_rng(0)
    Q, G = shape(rng)
    (p, n), (triangle, ordering) = G.shape, ordered(Q, G)
    diagonal = 10 ** rng.uniform(-1, 1, n + p) * np.repeat([1, -1], [n, p])
    right = rng.standard_normal(n + p)
    expected = splu(whole(Q, G, diagonal), "MMD_AT_PLUS_A", 0.0).solve(right)
    for threads in (2, 3, 8):
        factor = LDL(*triangle, ordering, n, threads)
        assert 1 < factor.shape.parts <= threads
        solutions = []
        for _ in range(3):
            assert factor.factorize(diagonal) == 0
            solutions.append(factor.solve(right))
        assert np.abs(solutions[0] - expected).max() < 1e-8 * np.abs(expected).max()
        assert (solutions[0] == solutions[1:]).all()
        assert factor.factorize(-1e9 * diagonal) == n + p


def test_a_small_factor_and_a_chain_stay_on_one_thread():
    for Q in (sparse.kronsum(path(20), path(20)), path(50_000)):
        triangle, ordering = ordered(Q, sparse.csr_array((0, Q.shape[0])))
        assert LDL(*triangle, ordering, Q.shape[0], 2).shape.parts == 1


def test_a_cancelled_factor_returns_and_works_again():
    Q, G = full(np.random.default_rng(0))
    (p, n), (triangle, ordering) = G.shape, ordered(Q, G)
    factor, diagonal = LDL(*triangle, ordering, n, 2), np.repeat([1.0, -1.0], [n, p])
    factor.is_cancelled = True
    factor.factorize(diagonal)
    factor.is_cancelled = False
    assert factor.factorize(diagonal) == 0
    assert np.allclose(whole(Q, G, diagonal) @ factor.solve(diagonal), diagonal)


@pytest.mark.parametrize("threads", [2, 5])
def test_shared_products(threads):
    rng = np.random.default_rng(0)
    uneven = sparse.vstack([spread(rng, 3, 9001, 0.9), spread(rng, 20_001, 9001, 5e-4)], "csr")
    for array in (uneven, sparse.csr_array(uneven.T), rng.standard_normal((701, 603))):
        matrix = Matrix(owned_matrix(array, "A"), threads)
        x, y = rng.standard_normal(matrix.columns), rng.standard_normal(matrix.rows)
        assert np.allclose(matrix.multiply(x), array @ x)
        assert np.allclose(matrix.multiply_transposed(y), y @ array)


@pytest.mark.parametrize(
    ("method", "factorize", "scheme"),
    [("alm", True, "barrier"), ("alm", False, "products"), ("idfgm", False, "products")],
)
def test_shared_steps_reach_the_same_point(monkeypatch, method, factorize, scheme):
    monkeypatch.setattr(options, "_processors", lambda: 3)
    rng = np.random.default_rng(0)
    n, p = 9003, 4001
    G = sparse.diags_array(rng.standard_normal((3, p)), offsets=[0, 1, p], shape=(p, n))
    middle, kind = G @ rng.uniform(-0.5, 0.5, n), np.arange(p) % 4
    lower = np.choose(kind, [middle, -np.inf, middle - 0.1, middle - 0.1])
    upper = np.choose(kind, [middle, middle + 0.1, np.inf, middle + 0.1])
    Q = path(n) + 2 * sparse.eye_array(n)
    qp = QP(Q, 3 * rng.standard_normal(n), G, lower=lower, upper=upper, lb=-1, ub=1)
    one, three, again = (
        solve(qp, method, factorize=factorize, max_outer=5, threads=threads)
        for threads in (1, 3, 3)
    )
    assert three.method == f"{method}/{scheme}" and three.inner_iterations == one.inner_iterations
    assert np.abs(three.x - one.x).max() < 1e-6 and np.abs(three.y - one.y).max() < 1e-4
    assert (three.x == again.x).all() and (three.y == again.y).all()
