"""Everyday models with random data, each at a small and a large size.

The first seven follow the problem classes of Stellato, Banjac, Goulart, Bemporad and Boyd, "OSQP:
an operator splitting solver for quadratic programs".
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.random import Generator

from .assembly import Model, differences, scattered
from .case import Case

_FILL = 0.15
_SAMPLES_PER_FEATURE = 100


def _gram(rng: Generator, n: int) -> sp.csr_array:
    root = scattered(rng, n, n, _FILL)
    return root @ root.T + 0.01 * sp.eye_array(n)


def random(rng: Generator, n: int) -> Model:
    """Ten inequalities a variable."""
    model, G = Model(), scattered(rng, 10 * n, n, _FILL)
    x = model.variables(n, weight=_gram(rng, n), cost=rng.standard_normal(n))
    return model.rows({x: G}, upper=G @ rng.standard_normal(n) + rng.random(10 * n))


def equality(rng: Generator, n: int) -> Model:
    model, G = Model(), scattered(rng, n // 2, n, _FILL)
    x = model.variables(n, weight=_gram(rng, n), cost=rng.standard_normal(n))
    return model.equalities({x: G}, G @ rng.standard_normal(n))


def portfolio(rng: Generator, factors: int) -> Model:
    model, n = Model(), 100 * factors
    own_risk = 2 * np.sqrt(factors) * rng.random(n)
    x = model.variables(n, weight=own_risk, cost=rng.standard_normal(n), lb=0)
    exposure = model.variables(factors, weight=2)
    model.equalities({x: np.ones((1, n))}, 1)
    return model.equalities({x: scattered(rng, factors, n, 0.5), exposure: -1}, 0)


def lasso(rng: Generator, n: int) -> Model:
    model, A = Model(), scattered(rng, _SAMPLES_PER_FEATURE * n, n, _FILL)
    truth = rng.standard_normal(n) * rng.integers(2, size=n) / np.sqrt(n)
    b = A @ truth + rng.standard_normal(A.shape[0])
    x, residual = model.variables(n), model.variables(b.size, weight=2)
    size = model.variables(n, cost=0.2 * np.abs(b @ A).max())
    model.equalities({x: A, residual: -1}, b)
    return model.rows({x: 1, size: -1}, upper=0).rows({x: 1, size: 1}, lower=0)


def huber(rng: Generator, n: int) -> Model:
    model, m = Model(), _SAMPLES_PER_FEATURE * n
    A = scattered(rng, m, n, _FILL)
    noise = np.where(rng.random(m) < 0.05, rng.uniform(0, 10, m), rng.normal(0, 0.5, m))
    x, near = model.variables(n), model.variables(m, weight=1)
    above, below = (model.variables(m, cost=1, lb=0) for _ in range(2))
    b = A @ rng.normal(0, n**-0.5, n) + noise
    return model.equalities({x: A, near: -1, above: -1, below: 1}, b)


def svm(rng: Generator, n: int) -> Model:
    """Each row holds a sample times its label."""
    model, m = Model(), _SAMPLES_PER_FEATURE * n
    signed = scattered(rng, m, n, _FILL)
    signed.data = signed.data / np.sqrt(n) + 1 / n
    x, hinge = model.variables(n, weight=1), model.variables(m, cost=0.5, lb=0)
    return model.rows({x: signed, hinge: -1}, upper=-1)


def control(rng: Generator, states: int, horizon: int = 10) -> Model:
    """MPC of a dense random plant, with the states as variables."""
    model, inputs = Model(), states // 2
    A = np.eye(states) + rng.normal(0, 0.1, (states, states))
    A /= 1.01 * np.abs(np.linalg.eigvals(A)).max()
    B, R = rng.standard_normal((states, inputs)), 0.1 * np.eye(inputs)
    W = np.diag(np.where(rng.random(states) < 0.3, 0, rng.uniform(0, 10, states)))
    P = scipy.linalg.solve_discrete_are(A, B, W, R)
    weight = sp.block_diag([sp.kron(sp.eye_array(horizon - 1), W), P / 2 + P.T / 2])
    x_max, u_max = (np.tile(rng.uniform(*r), horizon) for r in ((1, 2, states), (0, 0.1, inputs)))
    x = model.variables(x_max.size, weight=weight, lb=-x_max, ub=x_max)
    u = model.variables(u_max.size, weight=0.1, lb=-u_max, ub=u_max)
    start = np.zeros(x_max.size)
    start[:states] = A @ (x_max[:states] * rng.uniform(-0.4, 0.4, states))
    advance = sp.eye_array(x_max.size) - sp.kron(sp.eye_array(horizon, k=-1), A)
    return model.equalities({x: advance, u: -sp.kron(sp.eye_array(horizon), B)}, start)


def isotonic(rng: Generator, n: int) -> Model:
    model, samples = Model(), rng.normal(np.linspace(0, 1, n) ** 2, 0.1)
    return model.rows({model.variables(n, weight=1, cost=-samples): differences(n)}, lower=0)


def battery(rng: Generator, hours: int) -> Model:
    model, price = Model(), rng.normal(50 + 20 * np.sin(np.pi / 12 * np.arange(hours)), 10)
    charge, discharge = (model.variables(hours, 2, sign * price, 0, 1) for sign in (1, -1))
    level = model.variables(hours, lb=0, ub=4)
    gain = sp.eye_array(hours) - sp.eye_array(hours, k=-1)
    return model.equalities(
        {level: gain, charge: -0.95, discharge: 1 / 0.95}, 2.0 * (np.arange(hours) == 0)
    )


def kernel(rng: Generator, m: int) -> Model:
    """The dual of an SVM with a Gaussian kernel."""
    model, label = Model(is_dense=True), np.where(np.arange(m) < m // 2, 1.0, -1.0)
    points = rng.normal(0.5 * label, size=(5, m)).T
    squares = (points**2).sum(axis=1)
    K = np.exp(0.4 * points @ points.T - 0.2 * np.add.outer(squares, squares))
    dual = model.variables(m, weight=np.outer(label, label) * K, cost=-1, lb=0, ub=10)
    return model.equalities({dual: label[None]}, 0)


def markowitz(rng: Generator, n: int) -> Model:
    """The covariance of half as many days as assets is singular."""
    model, market = Model(is_dense=True), rng.standard_normal((n // 2, 1))
    returns = 0.01 * rng.normal(market, size=(n // 2, n))
    risk, gain = 252 * np.cov(returns, rowvar=False), 5 * returns.mean(axis=0)
    x = model.variables(n, weight=risk, cost=-gain, lb=0, ub=0.05)
    return model.equalities({x: np.ones((1, n))}, 1)


Family = Callable[[Generator, int], Model]
SIZES: dict[Family, tuple[int, int]] = {
    random: (30, 200),
    equality: (50, 500),
    portfolio: (5, 40),
    lasso: (10, 80),
    huber: (10, 60),
    svm: (10, 80),
    control: (10, 60),
    isotonic: (1000, 50_000),
    battery: (48, 8760),
    kernel: (200, 1200),
    markowitz: (100, 800),
}


def case(family: Family, size: int) -> Case:
    return family(np.random.default_rng(size), size).case(f"{family.__name__} {size}")
