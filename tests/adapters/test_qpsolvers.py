import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from duquad.qpsolvers import register, solve_problem, solve_qp

qpsolvers = pytest.importorskip("qpsolvers")
P, q = np.array([[2.0, 0.0], [0.0, 2.0]]), np.array([-2.0, -4.0])


@pytest.fixture(autouse=True)
def registered():
    register()


def random_parts(stored):
    rng = np.random.default_rng(0)
    M, G, A = (rng.standard_normal((rows, 8)) for rows in (10, 6, 2))
    return {"P": stored(M.T @ M), "q": 20 * rng.standard_normal(8)}, [
        {"G": stored(G), "h": rng.random(6)},
        {"A": stored(A), "b": 0.1 * rng.random(2)},
        {"lb": -rng.random(8)},
        {"ub": rng.random(8)},
    ]


@pytest.mark.filterwarnings("ignore:.*(sparse|csc_matrix)")
@pytest.mark.parametrize("stored", [np.array, sparse.csc_matrix])
def test_every_choice_of_constraints(stored):
    objective, optional = random_parts(stored)
    for chosen in itertools.product([False, True], repeat=4):
        parts = dict(objective)
        for part in itertools.compress(optional, chosen):
            parts |= part
        problem = qpsolvers.Problem(**parts)
        ours = qpsolvers.solve_problem(problem, "duquad", eps_abs=1e-8, eps_rel=0)
        assert ours.found and ours.is_optimal(1e-7) and ours.extras["result"].success
        theirs = qpsolvers.solve_problem(problem, "piqp", eps_abs=1e-10, eps_rel=0)
        for name, present in zip(
            ("x", "z", "y", "z_box"), (True, *chosen[:2], any(chosen[2:])), strict=True
        ):
            expected = getattr(theirs, name) if present else np.empty(0)
            np.testing.assert_allclose(getattr(ours, name), expected, atol=1e-5, strict=True)
        assert ours.obj == pytest.approx(ours.x @ parts["P"] @ ours.x / 2 + parts["q"] @ ours.x)
        np.testing.assert_allclose(solve_qp(**parts), theirs.x, atol=1e-4)


def test_register_twice_and_least_squares():
    register()
    for names in (qpsolvers.available_solvers, qpsolvers.dense_solvers, qpsolvers.sparse_solvers):
        assert names.count("duquad") == 1
    for R in (np.eye(2), sparse.csc_matrix(np.eye(2))):
        x = qpsolvers.solve_ls(R, np.array([1.0, -1.0]), lb=np.zeros(2), solver="duquad")
        np.testing.assert_allclose(x, [1, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("parts", "x"),
    [
        ({"G": np.array([1.0, 1.0]), "h": np.array([1.0])}, [0, 1]),
        ({"A": np.array([1.0, 1.0]), "b": np.array([[5.0]])}, [2, 3]),
        ({"G": np.eye(2), "h": np.array([np.inf, 1.0])}, [1, 1]),
        ({"G": np.empty((0, 2)), "h": np.empty(0), "lb": np.array([-np.inf, 3.0])}, [1, 3]),
        ({"G": sparse.eye_array(2), "h": np.ones(2), "A": np.eye(2)[:1], "b": np.zeros(1)}, [0, 1]),
        ({"P": np.zeros((2, 2)), "ub": np.array([3.0, 4.0])}, [3, 4]),
        ({"initvals": np.array([9.0, 9.0]), "method": "alm", "max_iter": 500}, [1, 2]),
    ],
)
def test_edge_cases(parts, x):
    parts = {"P": P, "q": q} | parts
    np.testing.assert_allclose(solve_qp(**parts), x, atol=1e-5)
    np.testing.assert_allclose(qpsolvers.solve_qp(**parts, solver="duquad"), x, atol=1e-5)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"G": np.ones((1, 2)), "h": -np.ones(1), "lb": np.zeros(2)}, "infeasible"),
        ({"lb": np.ones(2), "ub": np.zeros(2)}, "infeasible"),
        ({"G": np.ones((1, 2)), "h": np.array([-np.inf])}, "infeasible"),
        ({"P": np.diag([1.0, 0.0])}, "unbounded"),
    ],
)
def test_no_solution_is_none(parts, cause):
    parts = {"P": P, "q": q} | parts
    with pytest.warns(UserWarning, match=cause):
        assert solve_qp(**parts) is None
    with pytest.warns(UserWarning, match=cause):
        solution = solve_problem(qpsolvers.Problem(**parts))
    assert solution.found is False and solution.x is None and not solution.is_optimal(1.0)


def test_a_limit_is_no_solution():
    objective, optional = random_parts(np.array)
    with pytest.warns(UserWarning, match="max_iterations"):
        assert solve_qp(**objective, **optional[0], max_iter=1, factorize=False) is None


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"G": P}, "G is given without h"),
        ({"b": q}, "b is given without A"),
        ({"A": np.ones((1, 3)), "b": np.ones(1)}, "A has shape"),
        ({"G": P, "h": np.ones(3)}, "h has shape"),
        ({"G": P, "h": q, "A": P, "b": np.array([0, np.nan])}, r"b\[1\] is NaN"),
        ({"P": np.eye(3)}, "P has shape"),
        ({"P": np.array([[1.0, 1.0], [0.0, 1.0]])}, r"P is not symmetric: P\[0, 1\]"),
    ],
)
def test_errors_name_the_argument(parts, cause):
    parts = {"P": P, "q": q} | parts
    with pytest.raises(ValueError, match=cause):
        solve_qp(**parts)
    with pytest.raises(qpsolvers.ProblemError, match=cause):
        solve_problem(qpsolvers.Problem(**parts))


def test_a_misspelt_option():
    with pytest.raises(qpsolvers.ParamError, match="did you mean 'time_limit'"):
        qpsolvers.solve_qp(P, q, solver="duquad", timelimit=1)


def test_without_the_extras():
    script = """
import sys
sys.modules["qpsolvers"] = sys.modules["cvxpy"] = None
import duquad
print(duquad.qpsolvers.solve_qp([[2]], [-2]).round(4))
for use in (duquad.qpsolvers.register, lambda: duquad.cvxpy):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    root = Path(__file__).parents[2]
    lines = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True).split("\n")
    assert lines[0] == "[1.]" and "'qpsolvers' extra" in lines[1] and "'cvxpy' extra" in lines[2]


def test_whole_numbers_in_both_kinds_of_row():
    G, h, A, b = map(np.array, ([[1, 0]], [0], [[0, 1]], [3]))
    np.testing.assert_allclose(solve_qp(P, q, G, h, A, b), [0, 3], atol=1e-9)
