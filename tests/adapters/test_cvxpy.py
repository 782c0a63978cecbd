import pickle

import numpy as np
import pytest

import duquad
from profiling.problems import families

cp = pytest.importorskip("cvxpy")
models = pytest.importorskip("profiling.problems.models")
DuQuad = duquad.cvxpy.DuQuad
TIGHT = {"eps": 1e-9, "eps_rel": 1e-9}


def variable_attributes(rng):
    x = cp.Variable((3, 4), bounds=[-rng.random((3, 4)), np.inf])
    y, S = cp.Variable(3, nonpos=True), cp.Variable((3, 3), symmetric=True)
    terms = [cp.sum_squares(v - rng.standard_normal(v.shape)) for v in (x, y, S)]
    return cp.Problem(cp.Minimize(sum(terms)), [x[:, :3] + S <= 0.3, cp.sum(x, axis=1) == y])


def assert_agrees_with_clarabel(problem):
    reference = cp.Problem(problem.objective, problem.constraints)
    ours = [np.array(v.value) for v in problem.variables()]
    ours += [np.array(c.dual_value) for c in problem.constraints]
    reference.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    theirs = [v.value for v in problem.variables()] + [c.dual_value for c in problem.constraints]
    assert problem.status == reference.status == cp.OPTIMAL
    assert problem.value == pytest.approx(reference.value, rel=1e-6, abs=1e-6)
    assert problem.solution.opt_val == pytest.approx(reference.value, rel=1e-6, abs=1e-6)
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("model", [*models.ALL, variable_attributes])
def test_models(model):
    problem = model(np.random.default_rng(0))
    problem.solve(solver=DuQuad(), **TIGHT)
    assert_agrees_with_clarabel(problem)
    statistics = problem.solver_stats
    assert statistics.solver_name == "DUQUAD" and statistics.solve_time > 0
    assert statistics.num_iters == statistics.extra_stats.outer_iterations


def test_variable_bounds():
    x = cp.Variable(3, bounds=[np.array([0, -np.inf, 1]), 2])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + np.array([2, 2, -10]) @ x))
    problem.solve(solver=DuQuad())
    np.testing.assert_allclose(x.value, [0, -1, 2], atol=1e-6)
    assert x.value[0] >= 0 and x.value[2] <= 2


@pytest.mark.parametrize("sense", [1, -1])
def test_infeasible_with_a_certificate(sense):
    x = cp.Variable(2)
    constraints = [x[0] + x[1] == 3, x <= 1, x[0] - x[1] <= 50]
    goal = cp.Minimize(cp.sum_squares(x)) if sense == 1 else cp.Maximize(x[0])
    problem = cp.Problem(goal, constraints)
    assert problem.solve(solver=DuQuad()) == sense * np.inf
    assert problem.status == cp.INFEASIBLE and x.value is None
    total, cap, spread = (constraint.dual_value for constraint in constraints)
    np.testing.assert_allclose(total + cap + spread * np.array([1, -1]), 0, atol=1e-9)
    assert min(*cap, spread) >= 0 and 3 * total + cap.sum() + 50 * spread < 0


def test_unbounded():
    x = cp.Variable(2)
    for goal, value in ((cp.Minimize(x[0] ** 2 - x[1]), -np.inf), (cp.Maximize(x[1]), np.inf)):
        problem = cp.Problem(goal, [x[0] <= x[1]])
        assert problem.solve(solver=DuQuad()) == value
        assert problem.status == cp.UNBOUNDED and x.value is None


def test_infinite_and_crossed_bounds():
    x = cp.Variable(2)
    goal = cp.Minimize(cp.sum_squares(x - 2))
    assert cp.Problem(goal, [x <= [1, np.inf]]).solve(solver=DuQuad()) == pytest.approx(1, 1e-5)
    assert cp.Problem(goal, [x <= [1, -np.inf]]).solve(solver=DuQuad()) == np.inf
    low = cp.Parameter(value=0.5)
    y = cp.Variable(bounds=[low, 1])
    problem = cp.Problem(cp.Minimize(y))
    for low.value, value in ((0.5, 0.5), (2, np.inf), (-3, -3)):
        assert problem.solve(solver=DuQuad()) == pytest.approx(value, abs=1e-5)


def test_degenerate_problems():
    x = cp.Variable(2)
    assert cp.Problem(cp.Minimize(4)).solve(solver=DuQuad()) == 4
    assert cp.Problem(cp.Minimize(0), [x >= 1]).solve(solver=DuQuad()) == 0
    assert x.value.min() >= 1 - 1e-5
    lopsided = cp.quad_form(x, np.array([[2.0, 2.0], [0.0, 2.0]]), assume_PSD=True)
    cp.Problem(cp.Minimize(lopsided - 6 * cp.sum(x))).solve(solver=DuQuad())
    np.testing.assert_allclose(x.value, [1, 1], atol=1e-5)


@pytest.fixture
def set_ups(monkeypatch):
    """Grows by one whenever a solver does its set-up."""
    calls, set_up = [], duquad._solver.driver.Solver._set_up

    def counted(solver, problem):
        calls.append(problem)
        set_up(solver, problem)

    monkeypatch.setattr(duquad._solver.driver.Solver, "_set_up", counted)
    return calls


def test_a_new_state_keeps_the_set_up(set_ups):
    problem = models.mpc(None)
    for state in families.masses().random_states(4, seed=1):
        problem.param_dict["state"].value = state
        problem.solve(solver=DuQuad(**TIGHT))
        assert_agrees_with_clarabel(problem)
    assert len(set_ups) == 1


def test_warm_start_saves_iterations():
    problem = models.svm(np.random.default_rng(0))

    def iterations(**options):
        problem.solve(solver=DuQuad(), **options)
        assert problem.status == cp.OPTIMAL
        return problem.solver_stats.num_iters

    cold = iterations()
    assert iterations() <= 1 < cold
    assert iterations(eps=1e-4) <= 1
    assert iterations(warm_start=False) == cold


@pytest.mark.parametrize("ignore_dpp", [False, True])
def test_parameters_in_every_part(ignore_dpp):
    rng = np.random.default_rng(0)
    weight, A, b = cp.Parameter(nonneg=True), cp.Parameter((3, 5)), cp.Parameter(3)
    cost, cap = cp.Parameter(5), cp.Parameter(5)
    x = cp.Variable(5, bounds=[-2, 2])
    goal = cp.Minimize(weight * cp.sum_squares(x) + cost @ x)
    problem = cp.Problem(goal, [A @ x <= b, x <= cap])
    draws = {
        weight: lambda: rng.random() + 0.1,
        A: lambda: rng.standard_normal((3, 5)) * (rng.random((3, 5)) < 0.7),
        b: lambda: rng.random(3),
        cost: lambda: 3 * rng.standard_normal(5),
        cap: lambda: rng.random(5),
    }
    for parameter, draw in draws.items():
        parameter.value = draw()
    for parameter, draw in 2 * list(draws.items()):
        parameter.value = draw()
        problem.solve(solver=DuQuad(), ignore_dpp=ignore_dpp, **TIGHT)
        assert_agrees_with_clarabel(problem)


def test_an_infeasible_solve_does_not_spoil_the_next():
    x, total = cp.Variable(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) == total, x <= 1])
    for total.value, value in ((1.5, 0.75), (4, np.inf), (-3, 3)):
        assert problem.solve(solver=DuQuad()) == pytest.approx(value, 1e-5)
    assert pickle.loads(pickle.dumps(problem)).solve(solver=DuQuad()) == pytest.approx(3, 1e-5)


def test_options(capsys):
    problem = models.lasso(np.random.default_rng(0))
    for limit in ({"max_iter": 1}, {"max_outer": 1}, {"time_limit": 0}, {"callback": bool}):
        with pytest.warns(UserWarning, match="inaccurate"):
            problem.solve(solver=DuQuad(max_outer=500), warm_start=False, **limit)
        assert problem.status == cp.USER_LIMIT and np.isfinite(problem.value)
    problem.solve(solver=DuQuad("falm"), eps_abs=1e-4, use_quad_obj=True)
    assert problem.solver_stats.extra_stats.method.startswith("falm")
    assert not capsys.readouterr().out
    problem.solve(solver=DuQuad(), verbose=True, bibtex=True)
    output = capsys.readouterr().out
    assert "primal res" in output and "Necoara" in output


def test_refusals():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 0])
    with pytest.raises(TypeError, match="did you mean 'time_limit'"):
        problem.solve(solver=DuQuad(), timelimit=1)
    with pytest.raises(TypeError, match="eps_abs is another name for eps"):
        problem.solve(solver=DuQuad(), eps=1, eps_abs=1)
    saddle = cp.quad_form(x, np.array([[1, 2], [2, 1]]), assume_PSD=True)
    for goal, cause in (
        (cp.norm2(x), "cannot solve"),
        (cp.sum(cp.Variable(2, boolean=True)), "mixed-integer"),
        (saddle, "indefinite"),
    ):
        with pytest.raises(cp.SolverError, match=cause):
            cp.Problem(cp.Minimize(goal)).solve(solver=DuQuad())


@pytest.fixture
def registered():
    duquad.cvxpy.register()
    duquad.cvxpy.register()
    yield
    known = cp.reductions.solvers.defines
    del known.SOLVER_MAP_QP["DUQUAD"]
    known.QP_SOLVERS.remove("DUQUAD")
    known.INSTALLED_SOLVERS.remove("DUQUAD")


def test_by_name(registered):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x - 3)), [x <= 2])
    assert cp.installed_solvers().count("DUQUAD") == 1
    assert problem.solve(solver="DUQUAD", **TIGHT) == pytest.approx(1)
    assert problem.solver_stats.extra_stats.success
    problem.solve()
    assert problem.solver_stats.solver_name != "DUQUAD"


def test_skfolio_may_be_imported_first(request):
    optimization = pytest.importorskip("skfolio.optimization")
    request.getfixturevalue("registered")
    returns = np.random.default_rng(0).normal(1e-3, 1e-2, (200, 8))
    ours = optimization.MeanRisk(risk_measure=optimization.convex._base.RiskMeasure.CVAR)
    theirs = ours.fit(returns).weights_
    ours.set_params(solver="DUQUAD", solver_params=TIGHT)
    np.testing.assert_allclose(ours.fit(returns).weights_, theirs, atol=1e-5)
