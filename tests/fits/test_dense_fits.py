"""Dense fits against certified values, exact arithmetic and SciPy."""

from fractions import Fraction

import numpy as np
import pytest
from nist import REGRESSIONS
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

from duquad import least_squares

FORMS = [np.array, np.asfortranarray, sparse.csr_array, sparse.csc_matrix, aslinearoperator]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", REGRESSIONS)
def test_certified_regressions(name, form):
    A, b, x, digits = REGRESSIONS[name]
    signs = {"lb": np.where(x > 0, 0, -np.inf), "ub": np.where(x < 0, 0, np.inf)}
    for limits in ({}, signs, {"lb": -1e9, "ub": 1e9, "G": np.ones(x.size), "upper": 1e12}):
        result = least_squares(form(A), b, **limits)
        assert result.success and result.x == pytest.approx(x, rel=10.0**-digits, abs=0)


def exact(array):
    return np.vectorize(Fraction, otypes=[object])(array)


def exact_optimum(A, b, G, lower, upper, result):
    """The least objective, proven in rational arithmetic on the limits that `result` holds."""
    n, forces = A.shape[1], np.r_[result.y, result.z]
    held, C, A, b = np.flatnonzero(forces), exact(np.r_[G, np.eye(n)]), exact(A), exact(b)
    ends = exact(np.where(forces > 0, upper, lower)[held])
    zeros = np.zeros((held.size, held.size), int)
    system = np.c_[np.block([[A.T @ A, C[held].T], [C[held], zeros]]), np.r_[A.T @ b, ends]]
    for k in range(len(system)):
        pivot = k + np.flatnonzero(system[k:, k])[0]
        system[[k, pivot]] = system[[pivot, k]]
        row = system[k] / system[k, k]
        system -= np.outer(system[:, k], row)
        system[k] = row
    x, y = np.split(system[:, -1], [n])
    assert ((y * np.sign(forces[held]).astype(int) >= 0) | (lower == upper)[held]).all()
    assert (lower <= C @ x).all() and (C @ x <= upper).all()
    return float(np.sum((A @ x - b) ** 2) / 2)


@pytest.mark.parametrize("condition", [1e2, 1e6, 1e10])
@pytest.mark.parametrize("seed", range(6))
def test_bounds_and_rows_against_exact_arithmetic(seed, condition):
    rng, m, n = np.random.default_rng(seed), 20, 7
    U, V = (np.linalg.qr(rng.standard_normal((rows, n)))[0] for rows in (m, n))
    units = 10 ** rng.uniform(-6, 6, n)
    A, G = U * np.geomspace(1, 1 / condition, n) @ V * units, rng.standard_normal((3, n)) * units
    reach = condition ** rng.choice([0, 0.5, 0.9])
    lower = reach * np.r_[0.1, -1, -np.inf, -rng.random(n) / units]
    upper = reach * np.r_[0.1, 1, 0, np.where(rng.random(n) < 0.5, 1 / units, np.inf)]
    b = rng.standard_normal(m)
    result = least_squares(A, b, G, lower=lower[:3], upper=upper[:3], lb=lower[3:], ub=upper[3:])
    least = exact_optimum(A, b, G, lower, upper, result)
    assert result.success and result.objective == pytest.approx(least, rel=1e-14 * reach)


def test_a_line_against_unix_time():
    t = np.linspace(0, 60, 200)
    b = 20 + t / 6 + 0.1 * np.random.default_rng(0).standard_normal(200)
    slope = np.polyfit(t, b, 1)[0]
    assert least_squares(np.c_[t**0, 1.7e9 + t], b).x[1] == pytest.approx(slope, rel=1e-7)
    assert least_squares(np.c_[t**0, t], 1.7e9 + b, lb=0).x[1] == pytest.approx(slope, rel=1e-7)


def peaks(m, n):
    return np.exp(-((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) ** 2) / 0.002)


@pytest.mark.parametrize("shape", [(1, 1), (50, 10), (20, 50), (700, 130), (150, 150), (60, 400)])
@pytest.mark.parametrize("kind", ["normal", "positive", "peaks"])
def test_nonnegative_fits_against_scipy(kind, shape, instruction_set):
    rng = np.random.default_rng(0)
    A = {"normal": rng.standard_normal(shape), "positive": rng.random(shape)}.get(
        kind, peaks(*shape)
    )
    b = A @ (rng.random(shape[1]) * (rng.random(shape[1]) < 0.2)) + rng.standard_normal(shape[0])
    result, least = least_squares(A, b, lb=0), optimize.nnls(A, b, maxiter=10**5)[1]
    assert result.success and result.x.min() >= 0 >= result.z.max()
    assert np.linalg.norm(A @ result.x - b) == pytest.approx(least, rel=1e-10, abs=1e-11)
    assert A.T @ (A @ result.x - b) + result.z == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("shape, rank", [((30, 8), 5), ((8, 30), 8), ((8, 30), 3), ((90, 120), 40)])
@pytest.mark.parametrize("bound", [None, 1e9])
def test_of_many_solutions_the_one_with_the_shortest_terms(shape, rank, bound):
    rng = np.random.default_rng(1)
    A = 1.0 * rng.integers(-4, 5, (shape[0], rank)) @ rng.integers(1, 9, (rank, shape[1]))
    b, units = rng.standard_normal(shape[0]), 10 ** rng.uniform(-6, 6, shape[1])
    sizes = np.linalg.norm(A, axis=0)
    result = least_squares(A * units, b, ub=bound, x0=rng.random(shape[1]) / units)
    expected = np.linalg.lstsq(A / sizes, b, rcond=1e-10)[0]
    assert result.success and result.x * units * sizes == pytest.approx(expected, abs=1e-8)


def test_a_column_that_is_a_difference_of_two_large_ones():
    rng = np.random.default_rng(2)
    start, duration = 1.7e9 + rng.integers(10**5, size=50), 1.0 * rng.integers(100, size=50)
    b = rng.standard_normal(50)
    result = least_squares(np.c_[np.ones(50), start, start + duration, duration], b)
    least = np.linalg.lstsq(np.c_[np.ones(50), start - 1.7e9, duration], b)[1][0]
    assert result.success and 2 * result.objective == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_units_change_nothing(seed):
    rng, n = np.random.default_rng(seed), 12
    A, b, G = rng.standard_normal((30, n)), rng.standard_normal(30), rng.standard_normal((20, n))
    # The last variable appears in the rows alone.
    A[:, -1], G[:2, -1], lower = 0.0, 0.0, np.r_[0.0, -rng.random(19)]
    upper = np.r_[0.0, rng.random(19) * (rng.random(19) < 0.5)]
    plain = least_squares(A, b, G, lower=lower, upper=upper, lb=-0.1)
    d, e, s = 10 ** rng.uniform(-9, 9, n), 10 ** rng.uniform(-9, 9, 20), 10 ** rng.uniform(-40, 9)
    sides = {"lower": s * e * lower, "upper": s * e * upper, "lb": -0.1 * s / d}
    scaled = least_squares(A * d, s * b, e[:, None] * G * d, **sides)
    assert plain.success and scaled.success and scaled.method == "fit/active-set"
    assert (scaled.x * d / s)[:-1] == pytest.approx(plain.x[:-1], abs=1e-10)


def test_a_monotone_polynomial_under_thousands_of_rows():
    t, grid = np.linspace(0, 1, 200), np.linspace(0, 1, 3000)
    slopes, b = np.c_[0 * grid, np.vander(grid, 9, True) * np.arange(1, 10)], np.tanh(20 * t - 10)
    A = np.vander(t, 10, True)
    rising, flat = (least_squares(A, y, slopes, lower=0) for y in (b, -b))
    assert rising.success and (slopes @ rising.x).min() > -1e-7 and rising.y.max() <= 0
    assert A.T @ (A @ rising.x - b) + rising.y @ slopes == pytest.approx(0, abs=1e-7)
    assert rising.y @ slopes @ rising.x == pytest.approx(0, abs=1e-7)
    assert flat.success and A @ flat.x == pytest.approx(-b.mean(), abs=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_a_conflict_among_the_rows_is_proven(seed):
    rng, n, p = np.random.default_rng(seed), 40, 60
    G, weights = rng.standard_normal((p, n)), rng.random(p) * (rng.random(p) < 0.5)
    upper = G @ rng.random(n) + 1
    G, upper = np.r_[G, [-weights @ G]], np.r_[upper, -weights @ upper - 0.01]
    A = rng.standard_normal((50, n)) + 1e4 * (seed % 2)
    result = least_squares(A, rng.standard_normal(50), G, upper=upper)
    y = result.certificate
    assert result.status == "infeasible" and y.min() >= 0 and y.max() == 1 and y @ upper < -1e-4
    assert y @ G == pytest.approx(0, abs=1e-11)


def test_nothing_to_fit():
    assert least_squares(np.zeros((3, 2)), [1, 2, 2], lb=1).objective == 4.5
    assert least_squares(np.eye(2), 0).success and least_squares(np.zeros((0, 2)), []).success
    assert least_squares(np.eye(2), 0, [1, 1], lower=2).x == pytest.approx([1, 1])


def test_a_wide_fit_under_rows_frees_no_dependent_column():
    free = np.full(4, np.inf)
    limits = {"lb": np.r_[0, 0, 0, -free], "ub": np.r_[0.01, 0.01, 0.01, free]}
    for seed in range(40):
        rng = np.random.default_rng(seed)
        B, b = rng.normal(size=(3, 2)), rng.normal(size=3)
        A = np.c_[rng.normal(size=(3, 3)), B, B @ rng.normal(size=(2, 2))]
        result = least_squares(A, b, [[1, 1, 1, 0, 0, 0, 0]], upper=10, **limits)
        least = optimize.lsq_linear(A[:, :5], b, [v[:5] for v in limits.values()], "bvls").cost
        assert result.success and np.sum((A @ result.x - b) ** 2) / 2 == pytest.approx(least)
    result = least_squares([[-2, 0, 0]], [-4], [[-1, 2, 0]], lower=3, upper=6, ub=[-1, *free[:2]])
    assert result.success and result.objective == pytest.approx(18)


@pytest.mark.parametrize("far", [1e8, 1e17, 1e30])
def test_a_huge_guess_does_not_pass_for_an_exact_fit(far):
    A, b = np.array([[1.0, 1], [2, 2], [3, 3]]), np.array([1.0, 0, 1])
    result = least_squares(A, b, lb=[-far, -np.inf], x0=[-far, far])
    assert result.success and np.sum((A @ result.x - b) ** 2) == pytest.approx(6 / 7)


@pytest.mark.parametrize("ridge", [0, 1])
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_no_readings(form, ridge, capfd):
    result = least_squares(form(np.zeros((0, 3))), [], np.ones((1, 3)), lower=1, ridge=ridge)
    assert result.success and result.x.sum() >= 1 - 1e-9
    assert result.objective == pytest.approx(ridge / 6) and capfd.readouterr() == ("", "")
