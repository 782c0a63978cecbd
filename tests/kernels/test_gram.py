"""The exact oracle's inverse and rows, and the choice of a matrix's storage."""

import numpy as np
import pytest
from scipy import sparse

from duquad import IDFGM, QP
from duquad._hot_loops.schemes.exact import Gram


@pytest.mark.parametrize("n", [5, 64, 65, 170, 530])
def test_the_inverse_gives_numpys_condition_and_solution(n, instruction_set):
    rng = np.random.default_rng(n)
    root = rng.standard_normal((n + 3, n)) * 10.0 ** rng.uniform(-4, 4, n)
    Q, x = root.T @ root, rng.standard_normal(n) / np.linalg.norm(root, axis=0)
    qp = QP(Q, -Q @ x)
    condition = Gram(qp._instance(1)).invert()
    assert condition == pytest.approx((Q.diagonal() * np.linalg.inv(Q).diagonal()).max(), 1e-6)
    np.testing.assert_allclose(IDFGM(qp).solve().x, x, rtol=1e-5)


@pytest.mark.parametrize("n", [20, 100])
def test_no_inverse_of_a_singular_or_an_indefinite_matrix(n):
    root = np.random.default_rng(0).standard_normal((n - 1, n))
    for Q in (root.T @ root, root.T @ root - 0.1 * np.eye(n)):
        assert Gram(QP(Q, None)._instance(1)).invert() > 1e13


@pytest.mark.parametrize(("n", "p"), [(20, 90), (90, 40), (90, 200)])
@pytest.mark.parametrize("fill", [0.1, 0.25, 0.6])
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix])
def test_sparse_rows_give_what_dense_ones_do(n, p, fill, form):
    rng = np.random.default_rng(0)
    root, G = rng.standard_normal((2 * n, n)), rng.standard_normal((p, n))
    G *= rng.random((p, n)) < fill
    Q, q, bounds = root.T @ root / n, rng.standard_normal(n), {"upper": 0.3, "lb": -1, "ub": 1}
    qp = QP(form(Q), q, form(G), **bounds)
    assert qp._kernel_G.is_sparse == (fill < 1 / 3)
    assert sparse.issparse(qp.G) and sparse.issparse(qp.Q)
    np.testing.assert_array_equal(qp.G.toarray(), G)
    dense = IDFGM(QP(Q, q, G, **bounds)).solve()
    np.testing.assert_allclose(IDFGM(qp).solve().x, dense.x, atol=1e-8)


def test_a_filled_matrix_is_checked_like_any_other():
    full = sparse.csc_array(np.ones((20, 20)))
    twice = sparse.csr_array((np.ones(400), np.arange(400) // 2 % 20, 20 * np.arange(21)))
    np.testing.assert_array_equal(QP(full, None, twice).G.toarray(), twice.toarray())
    with pytest.raises(ValueError, match="one triangle"):
        QP(sparse.csc_array(np.triu(full.toarray())), None)
    full.data[7] = np.nan
    with pytest.raises(ValueError, match=r"G\[7, 0\]"):
        QP(np.eye(20), None, full)
    full.data[7], full.indices[7] = 1.0, 20
    with pytest.raises(ValueError, match="not a valid sparse matrix"):
        QP(np.eye(20), None, full)
