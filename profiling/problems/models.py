"""Common CVXPY models with random data. Their dimensions are multiples of `size`."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy import sparse

from . import families


def portfolio(rng: Generator, size: int = 1) -> cp.Problem:
    n, k = 60 * size, 6 * size
    x, exposure = cp.Variable(n), cp.Variable(k)
    F = sparse.csr_array(rng.random((n, k)) * (rng.random((n, k)) < 0.5))
    risk = cp.sum_squares(exposure) + cp.sum_squares(cp.multiply(0.1 + rng.random(n), x))
    constraints = [exposure == F.T @ x, cp.sum(x) == 1, x >= 0, x <= 0.17]
    return cp.Problem(cp.Maximize(rng.standard_normal(n) @ x - risk + 3), constraints)


def markowitz(rng: Generator, size: int = 1) -> cp.Problem:
    n = 40 * size
    x, returns = cp.Variable(n, nonneg=True), 0.01 * rng.standard_normal((3 * n, n)) + 0.001
    risk = cp.quad_form(x, np.cov(returns.T), assume_PSD=True)
    target = np.quantile(returns.mean(0), 0.8)
    return cp.Problem(cp.Minimize(1e4 * risk), [cp.sum(x) == 1, returns.mean(0) @ x >= target])


def _regression(rng: Generator, m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    A = rng.standard_normal((m, n))
    return A, A @ (rng.standard_normal(n) * (rng.random(n) < 0.2)) + rng.standard_t(2, m)


def lasso(rng: Generator, size: int = 1) -> cp.Problem:
    A, b = _regression(rng, 30 * size, 50 * size)
    x = cp.Variable(50 * size)
    weight = 0.2 * np.abs(A.T @ b).max()
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + weight * cp.norm1(x)))


def svm(rng: Generator, size: int = 1) -> cp.Problem:
    A, b = _regression(rng, 80 * size, 10 * size)
    w, offset = cp.Variable(10 * size), cp.Variable()
    hinge = cp.pos(1 - cp.multiply(np.sign(b), A @ w + offset))
    return cp.Problem(cp.Minimize(cp.sum_squares(w) + cp.sum(hinge)))


def huber(rng: Generator, size: int = 1) -> cp.Problem:
    A, b = _regression(rng, 80 * size, 10 * size)
    x = cp.Variable(10 * size)
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(A @ x - b))))


def mpc(rng: Generator, size: int = 1) -> cp.Problem:
    plant, horizon = families.masses(), 10 * size
    x, u = cp.Variable((12, horizon + 1), name="states"), cp.Variable((3, horizon))
    state = cp.Parameter(12, name="state", value=plant.random_states(1)[0])
    constraints = [x[:, 0] == state, x[:, 1:] == plant.A @ x[:, :-1] + plant.B @ u]
    constraints += [cp.abs(u) <= 0.5, x[:6] <= 4, x[:6] >= -4]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), constraints)


def linear_program(rng: Generator, size: int = 1) -> cp.Problem:
    A, x = rng.random((15 * size, 25 * size)), cp.Variable(25 * size, bounds=[0, 1])
    return cp.Problem(cp.Maximize(rng.random(25 * size) @ x), [A @ x <= 3 * size])


ALL = (portfolio, markowitz, lasso, svm, huber, mpc, linear_program)
