"""Each rule of the presolve, with its postsolve, on problems whose solution is planted."""

import numpy as np
import pytest
from scipy import sparse

from duquad import ALM, QP, solve
from profiling.solver.check import broken_promises

CORE, ROWS, EXTRA = 8, 6, 4
INF = np.inf
BARRIER = {"method": "alm", "factorize": True}


class Planted:
    """A dense core that no rule touches. q is chosen last, to make x, y and z optimal."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.G, self.x = rng.uniform(0.5, 2, (ROWS, CORE)), rng.standard_normal(CORE)
        self.G *= rng.choice([-1, 1], self.G.shape)
        self.curvature, self.z = rng.uniform(0.5, 2, CORE), np.zeros(CORE)
        self.y = rng.standard_normal(ROWS) * (np.arange(ROWS) < ROWS // 2)
        self.lower, self.upper = self.around(self.G @ self.x, self.y)
        self.lb, self.ub = np.full(CORE, -INF), np.full(CORE, INF)

    @staticmethod
    def around(value, multiplier):
        return value - (multiplier >= 0), value + (multiplier <= 0)

    def signed(self):
        return self.rng.uniform(0.5, 2) * self.rng.choice([-1, 1])

    def add_variable(self, column, below, above, z=0.0, curvature=0.0):
        """Its rows' bounds move with it. Returns its index."""
        value, column = self.signed(), np.r_[column, np.zeros(len(self.G) - len(column))]
        self.G = np.c_[self.G, column]
        self.lower, self.upper = self.lower + column * value, self.upper + column * value
        added = {"x": value, "z": z, "curvature": curvature}
        for name, entry in (added | {"lb": value - below, "ub": value + above}).items():
            setattr(self, name, np.append(getattr(self, name), entry))
        return self.x.size - 1

    def add_row(self, entries, below, above, y=0.0):
        row = np.zeros(self.x.size)
        row[list(entries)] = list(entries.values())
        self.G, self.y = np.vstack([self.G, row]), np.append(self.y, y)
        self.lower = np.append(self.lower, row @ self.x - below)
        self.upper = np.append(self.upper, row @ self.x + above)

    def held(self):
        """How far below and above its bounds are, and a multiplier that goes with them."""
        multiplier = self.signed() * self.rng.integers(2)
        return float(multiplier >= 0), float(multiplier <= 0), multiplier

    def qp(self):
        q = -(self.curvature * self.x + self.G.T @ self.y + self.z)
        bounds = {name: getattr(self, name) for name in ("lower", "upper", "lb", "ub")}
        return QP(sparse.diags_array(self.curvature), q, sparse.csr_array(self.G), **bounds)


def fixed_variable(m, k):
    m.add_variable(m.rng.standard_normal(ROWS), 0, 0, m.signed(), curvature=k % 2)


def empty_row(m, k):
    m.add_row({}, 1, k % 2)


def singleton_row(m, k):
    m.add_row({k: m.signed()}, *m.held())


def redundant_row(m, k):
    m.lb[[k, k + 1]], m.ub[[k, k + 1]] = m.x[[k, k + 1]] - 1, m.x[[k, k + 1]] + 1
    m.add_row({k: m.signed(), k + 1: m.signed()}, 5, 5)


def forcing_row(m, k):
    side = m.rng.choice([-1, 1])
    pair = [m.add_variable(m.rng.standard_normal(ROWS), 0, 1, curvature=k % 2) for _ in range(2)]
    m.add_row(dict.fromkeys(pair, side), INF if side > 0 else 0, 0 if side > 0 else INF, side)


def parallel_row(m, k):
    m.add_row(dict(enumerate(m.signed() * m.G[-1 - k % 2])), *m.held())


def doubleton_equality(m, k):
    other = m.add_variable(m.rng.standard_normal(ROWS), *m.held(), curvature=k % 2)
    m.add_row({k: m.signed(), other: m.signed()}, 0, 0, m.signed())


def singleton_column(m, k):
    sides = (INF, INF, 0.0) if k % 2 else m.held()
    entries = dict(enumerate(m.rng.standard_normal(CORE))) | {m.add_variable([], *sides): 1.5}
    m.add_row(entries, 0, 0, m.signed())


def dominated_column(m, k):
    variable = m.add_variable([], 0, INF, z=-1.0)
    for _ in range(2):
        m.add_row(dict(enumerate(m.rng.standard_normal(CORE))) | {variable: 1.0}, INF, 1)


RULES = [
    fixed_variable,
    empty_row,
    singleton_row,
    redundant_row,
    forcing_row,
    parallel_row,
    doubleton_equality,
    singleton_column,
    dominated_column,
]


def planted(rules, seed):
    model = Planted(seed)
    for k in range(EXTRA):
        for rule in rules:
            rule(model, k)
    return model


def inner_size(solver):
    return solver._plan.inner.n + solver._plan.inner.p


@pytest.mark.parametrize("factorize", [True, False])
@pytest.mark.parametrize("rules", [*([rule] for rule in RULES), RULES], ids=lambda r: r[0].__name__)
def test_a_rule_removes_and_restores(rules, factorize):
    for seed in range(8 if factorize else 2):
        model = planted(rules, seed)
        # It makes the presolve worth running, whatever the rule.
        fixed_variable(model, 0), fixed_variable(model, 1)
        solver = ALM(qp := model.qp(), 1e-8, 1e-8, factorize=factorize)
        result = solver.solve()
        assert result.success and not broken_promises(qp, result, 1e-8, 1e-8), seed
        assert inner_size(solver) <= qp.n + qp.p - 2 - EXTRA * len(rules), seed
        np.testing.assert_allclose(result.x[:CORE], model.x[:CORE], atol=1e-3)


def test_the_option_turns_it_off():
    qp = planted(RULES, 0).qp()
    solver = ALM(qp, factorize=True, presolve=False)
    result = solver.solve()
    assert inner_size(solver) == qp.n + qp.p
    assert result.objective == pytest.approx(solve(qp, **BARRIER).objective, rel=1e-5)


@pytest.mark.parametrize("rule", RULES)
def test_a_proof_of_infeasibility_is_restored(rule):
    for seed in range(5):
        model = planted([rule, fixed_variable], seed)
        weights = model.rng.random(len(model.G)) * np.isfinite(model.upper)
        limit = weights @ np.where(weights > 0, model.upper, 0) - weights @ model.G @ model.x
        model.add_row(dict(enumerate(weights @ model.G)), -limit - 1, INF)
        result = solve(qp := model.qp(), **BARRIER)
        assert result.status == "infeasible", seed
        y = result.certificate
        pull = qp.G.T @ y
        pull[np.abs(pull) < 1e-9] = 0
        least = pull[pull > 0] @ qp.lb[pull > 0] + pull[pull < 0] @ qp.ub[pull < 0]
        assert least > y[y > 0] @ qp.upper[y > 0] + y[y < 0] @ qp.lower[y < 0]


def test_a_conflict_that_the_rules_find_needs_no_step():
    qp = QP(None, [1, 1, 1], [[1, 1, 0], [2, 0, 0]], lower=[5, 0], upper=[9, 2], lb=0, ub=3)
    result = solve(qp, **BARRIER)
    assert (result.status, result.inner_iterations) == ("infeasible", 0)


def test_a_ray_is_restored():
    G = np.array([[1.0, -2, 0, 0], [0, 1, -1, 1], [1, 1, 1, 0]])
    bounds = {"lower": [0, 0, 1], "upper": [0, 0, INF], "lb": 0, "ub": [INF, INF, INF, 0]}
    result = solve(QP(None, [-1, 0, 1, 0], G, **bounds), **BARRIER)
    assert result.status == "unbounded"
    np.testing.assert_allclose(result.certificate, [1, 0.5, 0.5, 0], atol=1e-9)


@pytest.mark.parametrize("factorize", [True, False])
def test_updates_that_change_what_is_removed(factorize):
    model = planted(RULES, 1)
    solver = ALM(model.qp(), factorize=factorize)
    assert solver.solve().success
    fixed = np.flatnonzero(model.lb == model.ub)
    for step in range(8):
        qp = model.qp()
        ub = qp.ub.copy()
        ub[fixed[: step % 3]] += 1
        solver.update(q=qp.q + 0.1 * step * (qp.Q @ np.ones(qp.n)), ub=ub)
        result, now = solver.solve(), solver.problem
        assert result.success and not broken_promises(now, result, 1e-6, 1e-6)
        assert result.objective == pytest.approx(solve(now, presolve=False).objective, rel=1e-4)


@pytest.mark.parametrize("rule", RULES)
def test_a_guess_reaches_the_presolved_problem(rule):
    qp = planted([rule, fixed_variable], 2).qp()
    cold = solve(qp, factorize=False, eps=1e-9, eps_rel=1e-9)
    warm = solve(qp, factorize=False, x0=cold.x, y0=cold.y)
    assert warm.success and warm.inner_iterations == 0
