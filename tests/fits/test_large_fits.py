"""Sparse fits and operators, against closed forms and the dense method."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import aslinearoperator

from duquad import least_squares
from duquad._hot_loops.fits.fits import sparse_squares
from duquad._kernels import Matrix
from duquad._problem.matrices import owned_matrix


def differences(n, order=1):
    D = sparse.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def readings(n):
    return np.sin(np.linspace(0, 6, n)) + 0.3 * np.random.default_rng(0).standard_normal(n)


def objective(A, x, b):
    return np.sum((A @ x - b) ** 2) / 2


def assert_as_good_as_dense(A, b, method, options=None, **limits):
    result = least_squares(A, b, **limits, **options or {})
    A = A @ np.eye(A.shape[1])
    # A little in every entry keeps A from being taken for sparse.
    expected = least_squares(A + 1e-200, b, **limits)
    assert (result.status, expected.method) == ("solved", "fit/active-set")
    assert result.method.endswith(method)
    assert result.objective == pytest.approx(expected.objective, rel=1.1e-6)
    assert result.gap >= result.objective - expected.objective * (1 + 1e-9)


@pytest.mark.parametrize("unit, offset", [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e5)])
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_array.toarray])
def test_isotonic_regression(form, unit, offset):
    n = 600
    y, A = unit * readings(n), form(sparse.eye_array(n, format="csr"))
    result = least_squares(A, y + offset, form(differences(n)), lower=0)
    assert result.success
    least = objective(A, optimize.isotonic_regression(y).x, y)
    assert objective(A, result.x - offset, y) == pytest.approx(least, rel=1.1e-6)


@pytest.mark.parametrize("stiffness", [10, 1e5, 1e8])
@pytest.mark.parametrize("lb", [None, 0])
def test_a_smoother_however_stiff(stiffness, lb):
    n = 300
    A = sparse.vstack([sparse.eye_array(n), stiffness * differences(n, 2)])
    assert_as_good_as_dense(A, np.r_[readings(n), np.zeros(n - 2)], "factor", lb=lb)


def test_a_monotone_spline_with_a_long_row():
    n, t = 150, np.linspace(0, 1, 900)
    B = BSpline.design_matrix(t, np.r_[0, 0, 0, np.linspace(0, 1, n - 2), 1, 1, 1], 3)
    assert_as_good_as_dense(B, readings(900), "factor", G=differences(n), lower=0, lb=-0.1)
    A = sparse.vstack([sparse.eye_array(400), np.ones((1, 400))])
    assert_as_good_as_dense(A, np.r_[readings(400), 50], "factor", lb=0)
    assert_as_good_as_dense(A, np.r_[readings(400), 50], "", G=differences(400), lower=-0.1)


def test_levels_beside_an_intercept_and_unix_time():
    rng, m = np.random.default_rng(0), 2000
    levels = sparse.csr_array((np.ones(m), (np.arange(m), rng.integers(200, size=m))))
    t = rng.random((m, 1))
    b = 10 * t[:, 0] + rng.standard_normal(m)
    result = least_squares(sparse.hstack([levels, t**0, 1.7e9 + 100 * t]), b)
    least = np.linalg.lstsq(np.c_[levels.toarray(), t], b)[1][0] / 2
    assert result.success and result.objective == pytest.approx(least, rel=1.1e-6)


def graded(condition, m=300, n=120):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((rows, n)))[0] for rows in (m, n))
    A = U * np.geomspace(1, 1 / condition, n) @ V * 10 ** rng.uniform(-4, 4, n)
    return A, U @ np.geomspace(1, 1 / condition, n) + 1e-4 * rng.random(m)


@pytest.mark.parametrize("limits", [{}, {"lb": 0}, {"lb": -1e12, "ub": 1e12}])
def test_an_operator_goes_on_until_its_estimate_is_met(limits):
    A, b = graded(1e3)
    assert_as_good_as_dense(aslinearoperator(A), b, "products", {"factorize": False}, **limits)
    A, b = graded(1e8)
    assert_as_good_as_dense(aslinearoperator(A), b, "active-set", **limits)


def test_products_under_rows_and_a_ridge():
    rng = np.random.default_rng(1)
    A, b = rng.standard_normal((600, 410)), rng.standard_normal(600)
    rows = {"G": rng.standard_normal((30, 410)), "lower": -0.1, "upper": 0.1, "lb": -0.05}
    assert_as_good_as_dense(aslinearoperator(A), b, "products", ridge=3, **rows)
    assert_as_good_as_dense(A, b, "products", {"factorize": False}, **rows)


def test_a_wide_fit_with_a_ridge_works_on_its_rows():
    rng = np.random.default_rng(2)
    A, b = rng.standard_normal((20, 5000)), rng.standard_normal(20)
    result = least_squares(A, b, ridge=0.1)
    x = A.T @ np.linalg.solve(A @ A.T + 0.1 * np.eye(20), b)
    assert result.method == "alm/low-rank" and result.x == pytest.approx(x, abs=1e-8)


@pytest.mark.parametrize("factorize", ["auto", False])
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_an_exact_fit(unit, factorize):
    rng, n = np.random.default_rng(3), 400
    A = sparse.diags_array([1.0, 3.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    x = unit * rng.random(n) * (rng.random(n) < 0.5)
    result = least_squares(A, A @ x, lb=0, factorize=factorize)
    assert result.success and result.x == pytest.approx(x, abs=1e-10 * unit)


@pytest.mark.parametrize("options", [{}, {"factorize": False}])
def test_sparse_rows_in_conflict(options):
    n = 200
    lb, ub = np.r_[1, np.full(n - 1, -np.inf)], np.r_[np.full(n - 1, np.inf), 0]
    G = differences(n)
    result = least_squares(sparse.eye_array(n), readings(n), G, lower=0, lb=lb, ub=ub, **options)
    assert result.status == "infeasible" and result.certificate == pytest.approx(-1)


@pytest.mark.parametrize("shape", [(300, 400), (40, 12), (0, 3)])
@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_the_squares_of_a_sparse_matrix(shape, ridge):
    rng = np.random.default_rng(0)
    A = rng.standard_normal(shape) * (rng.random(shape) < 3 / shape[1])
    parts = sparse_squares(Matrix(owned_matrix(sparse.csr_array(A), "A")), ridge)
    H = sparse.csr_array(parts, shape=(shape[1],) * 2)
    assert H.has_canonical_format and H.data.all() and not (H != H.T).nnz
    np.testing.assert_allclose(H.toarray(), A.T @ A + ridge * np.eye(shape[1]), atol=1e-13)


@pytest.mark.parametrize("far", [1e6, 1e12])
@pytest.mark.parametrize("seed", range(8))
def test_a_far_guess_under_rows(seed, far):
    rng = np.random.default_rng(seed)
    A, G = sparse.csr_array(rng.normal(size=(12, 6))), rng.normal(size=(3, 6))
    options = {"factorize": False, "x0": far * rng.normal(size=6), "max_outer": 2000}
    assert_as_good_as_dense(A, rng.normal(size=12), "products", options, G=G, lower=1, upper=2)


@pytest.mark.parametrize("offset, limit", [(1e5, 100), (5.4e6, 1000)])
def test_a_bound_that_an_offset_drives_a_variable_to(offset, limit):
    t, ub = np.linspace(0, 1, 30), np.array([np.inf, limit, limit, limit])
    A, b = np.vander(t, 4, True), offset + np.sin(4 * t)
    result = least_squares(A, b, lb=-ub, ub=ub, factorize=False)
    least = np.linalg.lstsq(A, b - offset)[1][0] / 2
    assert result.success and result.objective == pytest.approx(least, rel=1e-5)


def test_an_operator_with_one_flat_direction():
    rng = np.random.default_rng(2)
    u, others = rng.random(600), rng.normal(size=(600, 120))
    A, b = np.c_[np.ones(600), u, u**2, u**3, others], np.sin(4 * u) + 0.01 * rng.normal(size=600)
    least = np.linalg.lstsq(A, b)[1][0] / 2
    A[:, 1] = 1.7e9 + 3600 * u
    result = least_squares(aslinearoperator(A), b + 5.4e6)
    assert result.success and result.objective == pytest.approx(least, rel=1e-5)
