import pickle

import numpy as np
import pytest
from conflicts import assert_irreducible, can_be_met, least_total, place
from file_samples import DATA, needs_public_data
from scipy import sparse

from duquad import QP, diagnose, read, solve

inf = np.inf
PLAN = QP(
    np.eye(3),
    [0, 0, 0],
    [[1, 1, 0], [0, 1, 1], [2, 0, 0]],
    [0, 0, 1],
    lower=[10, -inf, -inf],
    upper=[inf, 50, 7],
    lb=0,
    ub=[inf, 5, inf],
    variable_names=["coal", "gas", "wind"],
    row_names=["demand", "grid", "smoke\x1b[2J"],
)


def crowded(seed):
    """More rows than a point can meet, with equalities, and in odd units for odd seeds."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 12)
    G = rng.standard_normal((4 * n, n)) * (rng.random((4 * n, n)) < rng.choice([0.4, 1]))
    upper = rng.standard_normal(4 * n).round(1) - 0.3
    lower = np.where(rng.random(4 * n) < 0.3, upper - rng.choice([0, 1], 4 * n), -inf)
    rows, columns = (10 ** (seed % 2 * rng.uniform(-2, 2, size)) for size in G.shape)
    lb, ub = (np.where(rng.random(n) < 0.5, side, side * inf) / columns for side in (-1, 1))
    G = (G.round() if seed % 3 == 0 else G) * rows[:, None] * columns
    Q = np.eye(n) if seed % 5 < 3 else None
    return QP(Q, np.zeros(n), G, lower=lower * rows, upper=upper * rows, lb=lb, ub=ub)


def assert_explained(qp):
    found = diagnose(qp, irreducible=True)
    assert found.status == "infeasible" and found.irreducible
    assert_irreducible(qp, found.conflict)
    assert sum(map(abs, found.relaxation.values())) == pytest.approx(least_total(qp), rel=2e-6)
    assert least_total(found.relaxed) < 1e-7


def test_names_sides_and_amounts():
    found = diagnose(PLAN)
    assert found.conflict == (
        ("row", 0, "demand", "lower", 10),
        ("row", 2, "smoke\x1b[2J", "upper", 7),
        ("variable", 1, "gas", "upper", 5),
    )
    ((limit, shift),) = diagnose(PLAN, row_weights=[inf, 1, 1]).relaxation.items()
    assert (limit.name, shift) == ("gas", pytest.approx(2))
    assert len(found.relaxation) == 1 and solve(found.relaxed).success
    assert found.relaxed.row_names == PLAN.row_names
    assert "row demand >= 10" in str(found) and "\x1b" not in str(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_limits_that_may_not_move():
    held = diagnose(PLAN, row_weights=inf, bound_weights=[1, inf, 1])
    assert held.relaxation is held.relaxed is None and len(held.conflict) == 3
    assert diagnose(PLAN, relax=False).relaxation is None
    weights = np.random.default_rng(0).uniform(0.1, 10, (qp := crowded(4)).p + qp.n)
    found = diagnose(qp, row_weights=weights[: qp.p], bound_weights=weights[qp.p :])
    total = sum(weights[place(qp, limit)] * abs(by) for limit, by in found.relaxation.items())
    assert total == pytest.approx(least_total(qp, weights), rel=2e-6)


@pytest.mark.parametrize("seed", range(12))
def test_conflicts_are_irreducible_and_relaxations_least(seed):
    assert_explained(crowded(seed))


def test_one_of_many_equal_conflicts_is_named_and_all_are_relaxed():
    n = 300
    pairs = sparse.kron(sparse.eye_array(n // 2), [[1, 1]])
    found = diagnose(QP(None, np.ones(n), pairs, lower=3, lb=0, ub=1))
    assert len(found.conflict) == 3 and len(found.relaxation) == n // 2


def test_two_rows_that_cross_are_found_among_deeper_conflicts():
    qp = crowded(4)
    G = np.vstack([qp.G, 3 * (row := np.arange(qp.n) + 0.1), -row])
    sides = {"lower": [*qp.lower, 150.003, -50], "upper": [*qp.upper, inf, inf]}
    found = diagnose(QP(None, qp.q, G, lb=qp.lb, ub=qp.ub, **sides), relax=False)
    assert [limit.position for limit in found.conflict] == [qp.p, qp.p + 1]


def test_rows_repeated_up_to_rounding_are_no_conflict():
    G, sides = [[1, 0, 0], [3, 0, 0], [0, 1, 1]], [1e3 + 0.1, 3e3 + 0.3 + 1e-10, 3]
    found = diagnose(QP(np.eye(3), 0, G, lower=sides, upper=sides, ub=[inf, 1, 1]))
    assert [limit[:2] for limit in found.conflict] == [("row", 2), ("variable", 1), ("variable", 2)]


def test_far_from_the_origin():
    qp = QP(np.eye(2), 0, [[1, -1]], lower=1, lb=[5e6, 5e6 + 0.5], ub=[5e6 + 1, 5e6 + 3])
    assert_explained(qp)


def test_with_no_time_the_solvers_proof_is_still_a_conflict():
    qp = crowded(4)
    found = diagnose(qp, solve(qp), irreducible=True, time_limit=0)
    assert found.relaxation is None and not can_be_met(qp, found.conflict)


def test_only_the_variables_that_must_run_off_are_named():
    # d and e can go along for free, and c is held by Q.
    qp = QP(
        np.diag([0, 0, 1, 0, 0]),
        [-1, 0, -1, 0, 0],
        [[1, 2, 0, 0, 0], [0, 0, 1, 1, -1]],
        lower=[1, -inf],
        upper=[1, 4],
        lb=[0, -inf, 0, 0, 0],
        variable_names=list("abcde"),
    )
    found = diagnose(qp)
    assert found.runaway == pytest.approx({"a": 1, "b": -0.5}) and "variable b  -0.5" in str(found)
    assert diagnose(QP(None, [0, 1], ub=0)).runaway == {1: -1}


def test_a_solvable_problem_has_nothing_to_explain():
    found = diagnose(QP([[1]], [1]))
    assert (found.status, found.conflict, found.runaway) == ("solved", (), None)
    assert str(found) == solve(QP([[1]], [1])).message


def test_mistakes():
    with pytest.raises(ValueError, match="not of this problem"):
        diagnose(PLAN, solve(QP([[1]], [1])))
    with pytest.raises(ValueError, match=r"row_weights\[1\] is 0"):
        diagnose(PLAN, row_weights=[1, 0, 1])
    with pytest.raises(TypeError, match="must be a QP"):
        diagnose(solve(PLAN))


@needs_public_data
def test_netlib():
    assert_explained(read(DATA / "no_optimum" / "forest6.mps"))
