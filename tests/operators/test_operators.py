"""Q and G as the user's operators, against the stored form and its test for `solved`."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import duquad
from duquad import ALM, QP, solve
from profiling.problems import families
from profiling.solver.check import broken_promises

WHICH = ["Q", "G", "QG"]


def problem(seed=0, n=60, p=40, spread=0.0):
    """With equalities, ranges, free variables, and units that differ by 10**spread."""
    rng = np.random.default_rng(seed)
    M = sparse.random_array((n, n), density=4 / n, rng=rng, data_sampler=rng.standard_normal)
    G = sparse.random_array((p, n), density=0.15, rng=rng, data_sampler=rng.standard_normal)
    units, rows = (10.0 ** rng.uniform(-spread, spread, size) for size in (n, p))
    x = rng.uniform(-1, 1, n)
    width = rng.choice([0.0, 0.5, np.inf], p)
    Q = (M.T @ M + 0.1 * sparse.eye_array(n)).toarray()
    return {
        "Q": units[:, None] * Q * units,
        "q": 3 * units * rng.standard_normal(n),
        "G": rows[:, None] * G.toarray() * units,
        "lower": rows * (G @ x - width),
        "upper": rows * (G @ x + np.minimum(width, 0.2)),
        "lb": np.where(rng.random(n) < 0.5, -1, -np.inf) / units,
        "ub": 1 / units,
    }


def implicit(data, which="QG"):
    return QP(**data | {name: aslinearoperator(data[name]) for name in which})


def assert_solves(data, result, eps=1e-6):
    stored = QP(**data)
    assert result.status == "solved"
    # Products give only estimates of the units, and other ones for each kind of problem.
    estimates = zip(*(implicit(data, which).units for which in WHICH), strict=True)
    units = type(stored.units)(*(np.max(each, axis=0) for each in estimates))
    assert not broken_promises(stored, result, eps, eps, units)
    assert result.objective == pytest.approx(solve(stored).objective, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize("method", ["auto", "falm", "idfgm"])
def test_solved_keeps_its_promise_on_the_entries(which, method):
    data = problem()
    assert_solves(data, solve(implicit(data, which), method))


@pytest.mark.parametrize(("n", "p", "spread"), [(5, 2, 0.0), (60, 20, 1.0), (100, 1, 2.0)])
def test_sizes_and_units(n, p, spread):
    data = problem(1, n, p, spread)
    assert_solves(data, solve(implicit(data)))


@pytest.mark.parametrize("scale", [1e-7, 1e5])
def test_small_and_large_data(scale):
    data = problem(2)
    data |= {name: scale * data[name] for name in ("Q", "q", "G", "lower", "upper")}
    assert_solves(data, solve(implicit(data)))


@pytest.mark.parametrize("options", [{"iterate": "average"}, {"rho": 3.0}, {"threads": 2}])
def test_options(options):
    data = problem(3, 30, 10)
    assert_solves(data, solve(implicit(data), **options))


def test_the_dual_method_runs_on_operators():
    data = problem(3, 30, 10)
    result = solve(implicit(data), "idfgm", factorize=False)
    assert result.method == "idfgm/products"
    assert_solves(data, result)


def test_steps_against_the_stored_form():
    case = families.sparse(2000)
    data = {name: getattr(case, name) for name in ("Q", "q", "G", "upper", "lb", "ub")}
    result = solve(implicit(data))
    assert result.success and not broken_promises(case.qp(), result, 1e-6, 1e-6)
    assert result.inner_iterations <= 2 * solve(case.qp(), factorize=False).inner_iterations


def test_a_given_diagonal_saves_probing_and_is_checked():
    data, calls = problem(spread=1.0), []
    Q = LinearOperator((60, 60), lambda x: calls.append(1) or data["Q"] @ x, dtype=float)
    diagonal = data["Q"].diagonal()
    qp = QP(**data | {"Q": Q}, Q_diagonal=diagonal)
    assert len(calls) < 10 and qp.Q is Q and "Q=operator" in repr(qp)
    assert_solves(data, solve(qp))
    with pytest.raises(ValueError, match=r"Q_diagonal\[\d+\] is .* but a product shows"):
        QP(Q, 0, Q_diagonal=10 * diagonal)
    with pytest.raises(ValueError, match="negative"):
        QP(Q, 0, Q_diagonal=-diagonal)
    with pytest.raises(ValueError, match="only for a Q that is an operator"):
        QP(data["Q"], 0, Q_diagonal=diagonal)


def test_a_product_may_overwrite_its_argument_and_reuse_its_result():
    data = problem()

    def careless(matrix):
        out = np.empty(len(matrix))

        def multiply(x):
            np.dot(matrix, x, out=out)
            x[:] = np.nan
            return out

        return multiply

    Q = LinearOperator((60, 60), careless(data["Q"]), dtype=float)
    G = LinearOperator((40, 60), careless(data["G"]), careless(data["G"].T), dtype=float)
    assert_solves(data, solve(QP(**data | {"Q": Q, "G": G})))


def test_faults_are_caught_at_set_up():
    data = problem(n=300)
    Q, G = data["Q"], data["G"]
    wrong_Q, wrong_G = Q.copy(), G.copy()
    wrong_Q[0, -1] += 0.05
    wrong_G[-1, -1] += 0.05
    for arguments, message in [
        ((aslinearoperator(wrong_Q), 0), "Q is not symmetric"),
        ((aslinearoperator(G), 0), "must be square"),
        ((LinearOperator(Q.shape, lambda x: Q @ x + 1), 0), "Q is not symmetric"),
        ((aslinearoperator(Q * np.nan), 0), r"Q.matvec\(v\)\[0\] is NaN"),
        ((aslinearoperator(Q * 1j), 0), "complex"),
        ((Q, 0, LinearOperator(G.shape, G.dot, wrong_G.T.dot)), "not the transpose"),
        ((Q, 0, LinearOperator(G.shape, G.dot)), "G needs rmatvec"),
        ((Q, 0, aslinearoperator(G.T)), "must have 300 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            QP(*arguments)
    with pytest.raises(ValueError, match="indefinite"):
        solve(QP(aslinearoperator(Q - np.eye(300)), 1))


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("method", ["alm", "idfgm"])
def test_an_exception_arrives_unchanged_from_any_product(kind, method):
    data, error, left = problem(4, 8, 3), kind("mine"), [np.inf]

    def failing(matrix):
        def multiply(x):
            left[0] -= 1
            if left[0] == 0:
                raise error
            assert left[0] > 0, "called again after its exception"
            return matrix @ x

        return multiply

    Q = LinearOperator((8, 8), failing(data["Q"]), dtype=float)
    G = LinearOperator((3, 8), failing(data["G"]), failing(data["G"].T), dtype=float)

    def run():
        return solve(QP(**data | {"Q": Q, "G": G}), method, 1e-3, 1e-3, factorize=False)

    left[0] = 10**9
    run()
    total = 10**9 - left[0]
    for left[0] in {*range(1, total, total // 25), *range(total - 14, total + 1)}:
        with pytest.raises(kind) as caught:
            run()
        assert caught.value is error and caught.traceback[-1].name == "multiply"
    left[0] = np.inf
    solver = ALM(QP(**data | {"Q": Q, "G": G}))
    left[0] = 30
    with pytest.raises(kind):
        solver.solve()
    left[0] = np.inf
    assert_solves(data, solver.solve())


def test_a_product_that_turns_to_nan_is_named():
    data, poison = problem(), [1.0]
    Q = LinearOperator((60, 60), lambda x: poison[0] * data["Q"] @ x)
    solver = ALM(QP(**data | {"Q": Q}))
    poison[0] = np.nan
    with pytest.raises(ValueError, match="a product with Q is not finite"):
        solver.solve()


def test_update_pickle_batch_and_threads():
    data, other = problem(5, 30, 10), problem(6, 30, 12)
    solver = ALM(implicit(data))
    solver.solve()
    assert solver.solve().inner_iterations == 0
    for change in ({"q": -data["q"]}, {"Q": other["Q"]}):
        data |= change
        solver.update(**change)
        assert_solves(data, solver.solve())
    solver.update(G=aslinearoperator(other["G"]), lower=None, upper=np.abs(other["upper"]))
    data |= {"G": other["G"], "lower": None, "upper": np.abs(other["upper"])}
    assert_solves(data, pickle.loads(pickle.dumps(solver)).solve())
    costs = np.outer([1.0, 2.0, -1.0], data["q"])
    expected = duquad.solve_batch(QP(**data), costs).objective
    with ThreadPoolExecutor(2) as pool:
        for where in ({"threads": 2}, {"executor": pool}):
            batch = duquad.solve_batch(implicit(data), costs, **where)
            assert batch.success.all() and batch.objective == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("which", WHICH)
def test_proofs(which):
    data = problem(7, 30, 10)
    G = np.vstack([data["G"], data["G"][:3].sum(axis=0)])
    bounds = {"lower": np.r_[np.full(10, -np.inf), 4.0], "upper": np.r_[np.ones(10), np.inf]}
    result = solve(implicit(data | bounds | {"G": G, "lb": None, "ub": None}, which))
    assert result.status == "infeasible"
    y = result.certificate
    assert np.abs(y @ G).max() < 1e-10 and y[:10].min() >= 0 and y[:10].sum() + 4 * y[10] < 0

    rng = np.random.default_rng(0)
    M, G, q = rng.standard_normal((10, 30)), rng.standard_normal((5, 30)), rng.standard_normal(30)
    result = solve(implicit({"Q": M.T @ M, "q": q, "G": G, "upper": 1}, which))
    assert result.status == "unbounded"
    d = result.certificate
    assert np.abs(M @ d).max() < 1e-9 and q @ d < 0 and (G @ d).max() < 1e-9


@pytest.mark.parametrize("which", ["Q", "G"])
def test_what_needs_entries_says_so(which, tmp_path):
    data = problem(8, 6, 3)
    qp = implicit(data, which)
    conflict = implicit(data | {"G": np.ones((3, 6)), "lower": 7, "upper": None}, which)
    for use in (
        lambda: solve(qp, factorize=True),
        lambda: solve(qp, "idfgm", variant="paper"),
        lambda: duquad.write(qp, tmp_path / "a.qps"),
        lambda: duquad.export_c(qp, tmp_path / "c"),
        lambda: duquad.certify(qp, 1e-2),
        lambda: duquad.certify(qp, 1e-2, method="active-set"),
        lambda: duquad.diagnose(conflict),
    ):
        with pytest.raises(ValueError, match=f"needs the entries of {which}"):
            use()
    assert not list(tmp_path.iterdir())
