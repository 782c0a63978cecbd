"""The options of `solve` on each method of `least_squares`, and what it refuses."""

import pickle

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

from duquad import least_squares

N = 150
_RNG = np.random.default_rng(0)
BAND = sparse.diags_array([1.0, 2.2, 1.0], offsets=[-1, 0, 1], shape=(N, N)).tocsr()
B = _RNG.standard_normal(N)
RISES = {"G": sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(N - 1, N)), "lower": -0.1}
FITS = {
    "dense": (BAND.toarray(), {}),
    "sparse": (BAND, {}),
    "products": (aslinearoperator(BAND), {"factorize": False}),
    "rows": (BAND, RISES),
    "rows as a QP": (sparse.eye_array(N), RISES),
}


@pytest.fixture(params=FITS)
def fit(request):
    A, own = FITS[request.param]
    return lambda **options: least_squares(A, B, lb=0, **own | options)


def test_history_callback_and_table(fit, capsys):
    seen, quiet = [], fit()
    result = fit(history=True, callback=seen.append, verbose=True)
    assert result.success and result.objective == pytest.approx(quiet.objective, rel=1e-6)
    counts = [row.outer_iterations for row in result.history]
    assert counts == sorted({row.outer_iterations for row in seen})
    assert counts[-1] == result.outer_iterations and quiet.history is None
    assert seen[-1].x == pytest.approx(result.x) and seen[-1].y == pytest.approx(result.y)
    assert seen[-1].objective == pytest.approx(result.objective)
    assert "solved" in capsys.readouterr().out.encode("ascii").decode()
    assert pickle.loads(pickle.dumps(result)).success


def test_limits_leave_a_point_in_the_box(fit):
    for options, status in [
        ({"time_limit": 0}, "time_limit"),
        ({"max_outer": 1}, "max_iterations"),
        ({"callback": lambda progress: True}, "stopped"),
    ]:
        result = fit(**options)
        assert result.status == status and result.outer_iterations <= 1
        assert result.x.min() >= 0 and np.isfinite(result.objective)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ALM", "rho": 10.0},
        {"method": "falm", "iterate": "average"},
        {"method": "idfgm", "max_inner": 500},
        {"threads": 2},
        {"eps": 1e-10, "eps_rel": 1e-10},
        {"eps": 0, "eps_rel": 1e-8},
        {"eps_rel": 0, "eps": 1e-5},
        {"x0": np.full(N, 1e6)},
    ],
    ids=lambda options: " ".join(options),
)
def test_the_answer_stays(fit, options):
    result = fit(**options)
    assert result.success and result.objective == pytest.approx(fit().objective, rel=2e-6)
    assert result.method.startswith(options.get("method", "").lower())


def test_a_guess_saves_steps_and_is_left_alone():
    for A, own in (FITS["dense"], FITS["products"]):
        cold = least_squares(A, B, lb=0, **own)
        guess = cold.x.copy()
        warm = least_squares(A, 1.001 * B, lb=0, x0=guess, **own)
        assert warm.success and warm.inner_iterations < cold.inner_iterations
        assert np.array_equal(guess, cold.x)


@pytest.mark.parametrize("A", [BAND, BAND.toarray(), BAND.toarray().tolist()])
def test_factorize_insists_or_forbids(A):
    least = optimize.nnls(BAND.toarray(), B)[1] ** 2 / 2
    for factorize in (True, False):
        result = least_squares(A, B, lb=0, factorize=factorize)
        assert result.objective == pytest.approx(least, rel=1e-6)
        assert result.method.endswith("products") != factorize


def test_rows_with_offsets_and_a_ridge_against_the_closed_form():
    rng = np.random.default_rng(1)
    A, b, G = rng.standard_normal((40, 9)), rng.standard_normal(40), rng.standard_normal((2, 9))
    system = np.block([[A.T @ A + 2 * np.eye(9), G.T], [G, np.zeros((2, 2))]])
    x, y = np.split(np.linalg.solve(system, np.r_[A.T @ b, 0.5, 0.5]), [9])
    for rows in (G, sparse.csr_array(G), aslinearoperator(G)):
        result = least_squares(A.tolist(), b, rows, 0.5, lower=1, upper=1, ridge=2, y0=[1, 0])
        assert result.x == pytest.approx(x, abs=1e-12) and result.y == pytest.approx(y, abs=1e-11)
        assert result.objective == pytest.approx(np.sum((A @ x - b) ** 2) / 2 + x @ x, rel=1e-12)


def test_bad_input():
    A = np.ones((3, 5))
    holed = A.copy()
    holed[1, 4] = np.nan
    for call, message in [
        (lambda: least_squares(holed, 0), r"A\[1, 4\] is NaN"),
        (lambda: least_squares(holed, 0, factorize=False), r"A\[1, 4\] is NaN"),
        (lambda: least_squares(sparse.csr_array(holed.T), 0), r"A\[4, 1\] is NaN"),
        (lambda: least_squares(A, holed[:, 4].copy()), r"b\[1\] is NaN"),
        (lambda: least_squares(BAND, B * np.inf), r"b\[0\] is inf"),
        (lambda: least_squares(A, [1, 2]), "must have 3 entries, one per row of A"),
        (lambda: least_squares(A, 1e200), "overflows"),
        (lambda: least_squares(A, 1e-200), "underflow"),
        (lambda: least_squares(A * 1e200, 0), "overflow"),
        (lambda: least_squares(A * 1j, 0), "A is complex"),
        (lambda: least_squares(A[0], 0), "must be a matrix"),
        (lambda: least_squares(A[:, :0], 0), "there must be a variable"),
        (lambda: least_squares(A, 0, ridge=-1), "ridge must be"),
        (lambda: least_squares(A, 0, lb=1, ub=0), "greater than"),
        (lambda: least_squares(A, 0, upper=1), "without G"),
        (lambda: least_squares(A, 0, x0=[1, 2]), "x0 has shape"),
        (lambda: least_squares(A, 0, method="qr"), "method must be one of"),
        (lambda: least_squares(A, 0, variant="paper"), "needs the entries"),
        (lambda: least_squares(aslinearoperator(A), 0, factorize=True), "needs the entries of A"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="did you mean 'time_limit'"):
        least_squares(A, 0, timelimit=1)
