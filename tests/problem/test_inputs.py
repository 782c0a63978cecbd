"""The input that people really bring gets the right answer, or an error that names the cause."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from duquad import ALM, FALM, IDFGM, IDGM, QP, solve
from profiling.solver.check import broken_promises

# min x1² + x1 x2 + x2² - 8 x1 - 7 x2 with x1 + x2 <= 3 active.
Q, q = np.array([[2.0, 1.0], [1.0, 2.0]]), np.array([-8.0, -7.0])
G, UPPER = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([3.0, 4.0])
SOLUTION = [2.0, 1.0]
ROUTES = [(IDFGM, "auto"), (IDFGM, False), (IDGM, False), (ALM, "auto"), (FALM, False)]
every_route = pytest.mark.parametrize(("method", "factorize"), ROUTES)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def solved(qp, method=IDFGM, factorize="auto", eps=1e-9):
    result = method(qp, eps, eps, factorize=factorize).solve()
    assert result.success
    assert not broken_promises(qp, result, eps, eps)
    return result


DENSE_FORMS = {
    "list": lambda a: a.tolist(),
    "integer": lambda a: a.astype(np.int8),
    "float32": lambda a: a.astype(np.float32),
    "big-endian": lambda a: a.astype(">f8"),
    "object": lambda a: a.astype(object),
    "read-only": read_only,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "fortran": np.asfortranarray,
    "matrix": lambda a: np.atleast_2d(a).view(np.matrix),
    "column": lambda a: a[:, None] if a.ndim == 1 else a,
    "pandas": lambda a: pd.Series(a) if a.ndim == 1 else pd.DataFrame(a),
    "sparse vectors": lambda a: sparse.csr_matrix(a),
}


@pytest.mark.parametrize("form", DENSE_FORMS.values(), ids=DENSE_FORMS)
def test_array_forms(form):
    qp = QP(form(Q), form(q), form(G), upper=form(UPPER))
    assert_allclose(solved(qp).x, SOLUTION, atol=1e-8)
    solver = IDFGM(QP(Q, -q, G, upper=2 * UPPER))
    solver.update(q=form(q), upper=form(UPPER))
    assert_allclose(solver.solve().x, SOLUTION, atol=1e-8)


@pytest.mark.parametrize("name", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
@pytest.mark.parametrize("kind", ["matrix", "array"])
def test_sparse_formats_stay_sparse(name, kind):
    form = getattr(sparse, f"{name}_{kind}")
    qp = QP(form(Q.astype(int)), q, form(G), upper=UPPER)
    assert sparse.issparse(qp.Q) and sparse.issparse(qp.G)
    assert_allclose(solved(qp).x, SOLUTION, atol=1e-8)
    assert_allclose(solved(QP(Q, q, form(G), upper=UPPER), ALM).x, SOLUTION, atol=1e-7)


def test_untidy_sparse_indices_and_the_callers_data():
    messy = sparse.csr_array(([1.0, 0.25, 0.75, 0.0, 1.0], [1, 0, 0, 0, 1], [0, 3, 5]))
    messy.indices, messy.indptr = messy.indices.astype(np.int64), messy.indptr.astype(np.int64)
    before, hessian = copy.deepcopy(messy), Q + np.array([[0, 1e-15], [0, 0]])
    qp = QP(hessian, q, messy, upper=UPPER)
    assert_allclose(solved(qp).x, SOLUTION, atol=1e-8)
    for part in ("data", "indices", "indptr"):
        assert_array_equal(getattr(messy, part), getattr(before, part))
    assert hessian[0, 1] != hessian[1, 0] and qp.Q[0, 1] == qp.Q[1, 0]
    hessian[:], messy.data[:] = 0.0, 0.0
    assert_allclose(solved(qp).x, SOLUTION, atol=1e-8)


def test_duplicates_in_small_integers_do_not_overflow():
    doubled = sparse.coo_array((np.array([100, 100], np.int8), ([0, 0], [0, 0])))
    assert QP(doubled, [1.0]).Q[0, 0] == 200.0


def test_data_reads_back_and_cannot_be_changed():
    qp = QP(Q, q, G, [1, 2], upper=[1e20, 3], lb=-1e30, ub=5, constant=2)
    assert_array_equal(qp.g, [1, 2])
    assert_array_equal([qp.lower, qp.lb], np.full((2, 2), -np.inf))
    assert_array_equal([qp.upper, qp.ub], [[np.inf, 3], [5, 5]])
    assert (qp.n, qp.p, qp.constant) == (2, 2, 2.0)
    assert_array_equal(QP(Q, q, G).upper, [0, 0])
    assert_array_equal(QP(Q, q, G, lower=0).upper, [np.inf, np.inf])
    mostly_zero = QP(np.eye(200), 1.0, np.eye(200)[::-1])
    assert_array_equal(mostly_zero.G, np.eye(200)[::-1])
    for array in (qp.Q, qp.q, qp.G, qp.ub, mostly_zero.Q, pickle.loads(pickle.dumps(qp)).q):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1.0


SHAPES = {
    "no rows, no box": ({}, [3, 2]),
    "box only": ({"lb": 0, "ub": 1}, [1, 1]),
    "one row as a vector": ({"G": [1, 1], "g": -3}, SOLUTION),
    "empty G": ({"G": [], "upper": []}, [3, 2]),
    "only equalities": ({"G": [1, 1], "lower": 3, "upper": 3}, SOLUTION),
    "fixed variable": ({"lb": [0, -9], "ub": [0, 9]}, [0, 3.5]),
    "duplicate rows": ({"G": [[1, 1]] * 3, "upper": 3}, SOLUTION),
    "dependent equalities": ({"G": [[1, 1], [2, 2]], "lower": [3, 6], "upper": [3, 6]}, SOLUTION),
    "opposite rows": ({"G": [[1, 1], [-1, -1]], "upper": [3, -3]}, SOLUTION),
    "one feasible point": ({"G": [1, 1], "upper": 0, "lb": 0}, [0, 0]),
    "huge bounds": ({"G": G, "lower": -1e20, "upper": [3, 1e30], "ub": 1e20}, SOLUTION),
    "loose bounds": ({"G": G, "lower": -1e12, "upper": [3, 1e15], "ub": 1e18}, SOLUTION),
    "zero row at rounding": ({"G": [[1, 1], [0, 0]], "upper": [3, -3e-17]}, SOLUTION),
    "one-entry rows": ({"G": [[2, 0], [0, -4], [1, 0]], "upper": [2, -16, 5]}, [1, 4]),
    "rows near 1e6": ({"G": 1e6 * G, "upper": 1e6 * UPPER}, SOLUTION),
}


@every_route
@pytest.mark.parametrize(("rows", "expected"), SHAPES.values(), ids=SHAPES)
def test_shapes(rows, expected, method, factorize):
    assert_allclose(solved(QP(Q, q, **rows), method, factorize).x, expected, atol=1e-6)


@every_route
def test_zero_row_that_cannot_hold(method, factorize):
    result = method(QP(Q, q, [[1, 1], [0, 0]], upper=[3, -1]), factorize=factorize).solve()
    assert result.status == "infeasible"
    assert_allclose(result.certificate, [0, 1])


@every_route
def test_weights_far_apart(method, factorize):
    weights = np.logspace(-7, 9, 5)
    qp = QP(np.diag(weights), -weights, np.ones(5), upper=4.5, lb=0, ub=2)
    assert_allclose(solved(qp, method, factorize).x[3:], 1, atol=1e-4)


def test_tiny_objective():
    assert_allclose(solved(QP(1e-12 * Q, 1e-12 * q, G, upper=UPPER)).x, SOLUTION, atol=1e-8)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("factorize", ["auto", False])
def test_definiteness(form, factorize):
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]

    def with_least(eigenvalue):
        return QP(form(rotation * [eigenvalue, 1, 2, 3, 4, 5] @ rotation.T), 1.0, lb=-1, ub=1)

    for singular in (with_least(0.0), with_least(-1e-15), QP(form(np.diag([1, -1e-17])), 1, lb=0)):
        assert solve(singular, factorize=factorize).success
        for method in (IDGM, IDFGM):
            with pytest.raises(ValueError, match=r"semidefinite.*solve\(qp\)"):
                method(singular, factorize=factorize)
    for method in ("auto", "idfgm", "alm"):
        with pytest.raises(ValueError, match="indefinite"):
            solve(with_least(-1e-3), method, factorize=factorize)


def test_linear_program():
    result = solve(QP(None, [-1, -2], [1, 1], upper=1, lb=0))
    assert result.objective == pytest.approx(-2, abs=1e-5)


NAN_AT_1_0 = np.array([[1.0, 0.0], [np.nan, 1.0]])
REFUSED = [
    ({"q": [1, np.nan]}, r"q\[1\] is NaN"),
    ({"g": [np.inf, 0]}, r"g\[0\] is inf"),
    ({"Q": NAN_AT_1_0}, r"Q\[1, 0\] is NaN"),
    ({"G": NAN_AT_1_0}, r"G\[1, 0\] is NaN"),
    ({"G": sparse.csc_array(NAN_AT_1_0)}, r"G\[1, 0\] is NaN"),
    ({"upper": [np.nan, 1]}, r"upper\[0\] is NaN"),
    ({"lb": [0, np.inf]}, r"lb\[1\] is inf"),
    ({"constant": np.nan}, "constant is NaN"),
    ({"q": [1, 2, 3]}, r"q has shape \(3,\), but must have 2 entries"),
    ({"upper": np.ones((2, 2))}, "upper has shape"),
    ({"G": np.ones((2, 3))}, "G has shape .* 2 columns"),
    ({"Q": np.ones((2, 3))}, "Q has shape .* square"),
    ({"Q": np.ones((2, 2, 2))}, "Q has shape"),
    ({"Q": [[1, 2], [3]]}, "Q is not a rectangular"),
    ({"lower": [0, 5]}, r"lower\[1\] = 5.0 is greater than upper\[1\] = 4.0"),
    ({"lb": 1, "ub": [2, 0]}, r"lb\[1\] = 1.0 is greater than ub\[1\]"),
    ({"q": q + 0j}, "q is complex"),
    ({"G": sparse.csr_array(G + 1j)}, "G is complex"),
    ({"q": ["a", "b"]}, "q must hold real numbers"),
    ({"q": np.ma.array(q, mask=[0, 1])}, "q has masked entries"),
    ({"Q": np.diag([1.0, -1.0])}, r"indefinite: Q\[1, 1\]"),
    ({"Q": np.triu(Q)}, r"Q\[0, 1\] = 1.0 but Q\[1, 0\] = 0.0; it holds one triangle"),
    ({"Q": sparse.tril(Q)}, "one triangle"),
    ({"Q": [[2, 1], [0.5, 2]]}, "Q is not symmetric"),
    ({"G": sparse.coo_array((10**10, 2))}, "G is too large"),
    ({"Q": np.broadcast_to(0.0, (10**5, 10**5))}, "Q is too large"),
]


@pytest.mark.parametrize(("change", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_refused_data_and_update(change, message):
    data = {"Q": Q, "q": q, "G": G, "upper": UPPER}
    with pytest.raises(ValueError, match=message):
        QP(**data | change)
    solver = IDFGM(QP(**data))
    with pytest.raises(ValueError, match=message):
        solver.update(**{"q": -q, "constant": 1.0} | change)
    result = solver.solve()
    assert_allclose(result.x, SOLUTION, atol=1e-8)
    assert result.objective == pytest.approx(-16)


def test_damaged_sparse_structure():
    for part, value in (("indices", [0, 7, 1]), ("indptr", [0, 99, 3])):
        damaged = sparse.csr_array(G)
        getattr(damaged, part)[:] = value
        with pytest.raises(ValueError, match="G is not a valid sparse matrix"):
            QP(Q, q, damaged)


def test_row_bounds_without_rows():
    with pytest.raises(ValueError, match="upper is given without G; bounds on x are lb and ub"):
        QP(Q, q, upper=1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_outter": 5}, TypeError, "did you mean 'max_outer'"),
        ({"eps": -1.0}, ValueError, "eps must be"),
        ({"eps": np.nan}, ValueError, "eps must be"),
        ({"eps": 0, "eps_rel": 0}, ValueError, "eps is 0"),
        ({"eps": "small"}, TypeError, "eps must be a number"),
        ({"max_outer": 0}, ValueError, "max_outer must be at least 1"),
        ({"max_inner": 2.5}, TypeError, "max_inner must be a whole number"),
        ({"iterate": "mean"}, ValueError, "'last', 'average'"),
        ({"variant": "fast"}, ValueError, "'tuned', 'paper'"),
        ({"factorize": "yes"}, ValueError, "factorize must be"),
        ({"method": "simplex"}, ValueError, "method must be"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"callback": 3}, TypeError, "callback"),
        ({"threads": 0}, ValueError, "threads"),
        ({"eps": 10**400}, ValueError, "eps is too large"),
        ({"method": "idfgm", "rho": 1}, ValueError, "rho"),
        ({"method": "alm", "variant": "paper"}, ValueError, "IDGM and IDFGM"),
        ({"f_star": 0}, ValueError, "f_star"),
        ({"x0": [1, 2, 3]}, ValueError, "x0 has shape"),
        ({"y0": [np.nan, 0]}, ValueError, r"y0\[0\] is NaN"),
    ],
)
def test_refused_options(options, error, message):
    with pytest.raises(error, match=message):
        solve(QP(Q, q, G), **options)


def test_a_problem_is_required():
    with pytest.raises(TypeError, match="must be a QP"):
        IDFGM(Q)
