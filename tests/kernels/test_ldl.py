"""The sparse factor on its own, against SciPy, on seeded quasi-definite matrices."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from duquad import QP
from duquad._hot_loops.linalg.sparse import LDL, Ordering, assemble_kkt


def scattered(rng, rows, columns, density):
    return sparse.csr_array(
        rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < density)
    )


def path(n):
    return sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def random(rng):
    n, p = rng.integers(1, 150), rng.integers(0, 150)
    M = scattered(rng, n, n, 10 ** rng.uniform(-3, 0))
    return M.T @ M, scattered(rng, p, n, 10 ** rng.uniform(-2.5, 0))


def grid(rng):
    side = rng.integers(5, 40)
    return sparse.kronsum(path(side), path(side)), scattered(rng, 3, side * side, 0.3)


def long_columns(rng):
    """A fit: each row has a residual of its own, and some of a few features."""
    m, n = rng.integers(50, 600), rng.integers(2, 90)
    A = scattered(rng, m, n, rng.choice([0.1, 0.5, 1.0]))
    return sparse.diags_array(rng.random(n + m)), sparse.hstack([A, sparse.eye_array(m)])


def long_rows(rng):
    n = rng.integers(50, 600)
    return path(n), scattered(rng, rng.integers(1, 80), n, rng.choice([0.1, 0.5, 1.0]))


def stages(rng):
    size, count = rng.integers(2, 30), rng.integers(2, 15)
    G = sparse.kron(sparse.eye_array(count, k=-1), rng.standard_normal((size, size)))
    return sparse.eye_array(size * count), G + sparse.eye_array(size * count)


def full_tail(rng):
    """A nearly full block of Q among short columns, in any place."""
    size, rest = rng.integers(40, 150), rng.integers(1, 100)
    block = scattered(rng, size, size, rng.choice([0.4, 1.0]))
    Q = sparse.block_diag([block + block.T + 4 * size * sparse.eye_array(size), path(rest)], "csr")
    order = rng.permutation(size + rest)
    return Q[order][:, order], scattered(rng, rng.integers(0, 60), size + rest, 0.03)


def separate(rng):
    parts = [shape(rng) for shape in (random, long_columns, stages)]
    return [sparse.block_diag(matrices) for matrices in zip(*parts, strict=True)]


def ordered(Q, G):
    qp = QP(sparse.csr_array(Q), None, sparse.csr_array(G))
    triangle = assemble_kkt(qp._kernel_Q, qp._kernel_G)
    ordering = Ordering(*triangle[1:])
    ordering.run(np.inf, 10**15)
    return triangle, ordering


def whole(Q, G, diagonal):
    blocks = [[Q, G.T], [G, None]] if G.shape[0] else [[Q]]
    return sparse.csc_array(sparse.block_array(blocks) + sparse.diags_array(diagonal))


@pytest.mark.parametrize(
    "shape", [random, grid, long_columns, long_rows, stages, full_tail, separate]
)
def test_solves_as_scipy_does(instruction_set, shape):
    for seed in range(40 if shape is random else 8):
        rng = np.random.default_rng(seed)
        Q, G = shape(rng)
        (p, n), (triangle, ordering) = G.shape, ordered(Q, G)
        factor = LDL(*triangle, ordering, n)
        for _ in range(2):
            diagonal = 10 ** rng.uniform(-2, 2, n + p) * np.repeat([1, -1], [n, p])
            assert factor.factorize(diagonal) == 0
        right = rng.standard_normal(n + p)
        expected = splu(whole(Q, G, diagonal)).solve(right)
        assert np.abs(factor.solve(right) - expected).max() < 1e-8 * np.abs(expected).max()


@pytest.mark.parametrize("shape", [grid, long_columns, long_rows, stages])
def test_fill_is_near_superlus_and_the_estimate(shape):
    for seed in range(4):
        Q, G = shape(np.random.default_rng(seed))
        (p, n), (triangle, ordering) = G.shape, ordered(Q, G)
        matrix = whole(Q, G, np.repeat([1.0, -1.0], [n, p]))
        theirs = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).L.nnz
        stored = LDL(*triangle, ordering, n).shape.entries
        assert stored < 2.2 * theirs
        assert 0.4 * stored < ordering.entries + n + p < 2.5 * stored


def test_a_pivot_of_zero_or_the_wrong_sign_is_reported():
    triangle, ordering = ordered(np.ones((2, 2)), np.empty((0, 2)))
    factor = LDL(*triangle, ordering, 2)
    assert [factor.factorize(np.full(2, shift)) for shift in (0.1, 0.0, -0.1)] == [0, 1, 1]


def test_the_ordering_stops_at_its_budget_and_goes_on():
    triangle, finished = ordered(*grid(np.random.default_rng(0)))
    ordering = Ordering(*triangle[1:])
    ordering.run(finished.time / 2, 10**15)
    assert ordering.remaining and ordering.projected_time > finished.time / 2
    with pytest.raises(ValueError, match="not finished"):
        LDL(*triangle, ordering, 1)
    ordering.run(np.inf, 10**15)
    assert (ordering.remaining, ordering.entries) == (0, finished.entries)
