"""Smooth convex problems of any size, as functions and as CVXPY models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, xlogy

from duquad import ConvexProblem
from duquad.sets import Box

# Data matrices are dense up to this many variables, and beyond it have this many entries a row.
_DENSE_VARIABLES, _ROW_ENTRIES = 1000, 10
_RIDGE = 1e-3


@dataclass(frozen=True)
class Smooth:
    """min f(x)  subject to  g(x) <= 0,  lower <= Gx <= upper,  lb <= x <= ub."""

    x0: Any
    f: Callable
    gradient: Callable
    g: Callable | None = None
    jacobian: Callable | None = None
    G: Any = None
    lower: Any = -np.inf
    upper: Any = np.inf
    lb: Any = -np.inf
    ub: Any = np.inf
    # (cvxpy, variable) to f and the list of g's rows. Without it, f and g take the variable.
    model: Callable | None = None
    # (x, y) to the function that multiplies by the Hessian of f, or with y of y @ g.
    hessian: Callable | None = None
    # Each variable's part in f's strong convexity, and the optimal value if it is published.
    sigma: Any = 0.0
    optimum: float | None = None
    # The same problem in units of one, and the factors that take x there.
    plain: tuple["Smooth", np.ndarray] | None = None

    def problem(self, **more: Any) -> ConvexProblem:
        rows = {} if self.G is None else {"G": self.G, "lower": self.lower, "upper": self.upper}
        parts = self.f, self.gradient, self.g, self.jacobian
        return ConvexProblem(*parts, n=len(self.x0), U=Box(self.lb, self.ub), **rows, **more)

    def error(self, x: np.ndarray, optimum: float) -> float:
        """The larger of the relative error in f and the relative violation, in units of one."""
        if self.plain is not None:
            return self.plain[0].error(self.plain[1] * x, optimum)
        inside = np.clip(x, self.lb, self.ub)
        rows = (
            np.zeros(0)
            if self.G is None
            else np.asarray(self.G @ x if sp.issparse(self.G) else np.dot(self.G, x))
        )
        curved = [] if self.g is None else self.g(inside)
        excess = np.r_[np.abs(x - inside), rows - self.upper, self.lower - rows, curved].max()
        misses = (
            abs(self.f(inside) - optimum) / (1 + abs(optimum)),
            excess / (1 + np.abs(np.r_[x, rows]).max()),
        )
        return float(np.nan_to_num(np.max(misses), nan=np.inf))

    def lower_bound(self, x: np.ndarray, y: np.ndarray) -> float:
        """On the optimal value, from any multipliers of the right signs, by convexity alone."""
        curved = np.zeros(0) if self.g is None else self.g(x)
        y, linear = np.split(y, [curved.size])
        value, slope = self.f(x) + y @ curved, self.gradient(x)
        if curved.size:
            slope = slope + y @ self.jacobian(x)
        if linear.size:
            bounds = np.where(linear > 0, self.upper, np.where(linear < 0, self.lower, 0.0))
            value, slope = value + linear @ (self.G @ x - bounds), slope + linear @ self.G
        move = np.clip(-slope / (self.sigma + 1e-200), self.lb - x, self.ub - x)
        return float(value + move @ (slope + self.sigma * move / 2))


def _data(rng: np.random.Generator, rows: int, n: int) -> Any:
    """Rows of about unit length whose columns share a common factor."""
    if n <= _DENSE_VARIABLES:
        return (rng.standard_normal((rows, n)) + 0.5 * rng.standard_normal((rows, 1))) / n**0.5
    where = np.repeat(np.arange(rows), _ROW_ENTRIES), rng.integers(n, size=rows * _ROW_ENTRIES)
    entries = rng.standard_normal((rows, _ROW_ENTRIES)) + 0.5 * rng.standard_normal((rows, 1))
    return sp.csr_array((entries.ravel() / _ROW_ENTRIES**0.5, where), shape=(rows, n))


def logistic(n: int, seed: int = 0) -> Smooth:
    """A ridge fit to 2n + 200 labels, with six linear inequalities."""
    rng, m = np.random.default_rng(seed), 2 * n + 200
    X, truth = _data(rng, m, n), 3 * rng.standard_normal(n)
    Z = sp.diags_array(-np.sign(X @ truth + rng.logistic(size=m))) @ X
    G, ridge = rng.standard_normal((6, n)) / n**0.5, _RIDGE * m / n

    def hessian(w: np.ndarray, y: None) -> Callable:
        share = expit(Z @ w)
        return lambda v: Z.T @ (share * (1 - share) * (Z @ v)) + ridge * v

    return Smooth(
        np.zeros(n),
        lambda w: np.logaddexp(0, Z @ w).sum() + ridge / 2 * (w @ w),
        lambda w: Z.T @ expit(Z @ w) + ridge * w,
        G=G,
        upper=np.full(6, 0.01),
        model=lambda cp, w: (cp.sum(cp.logistic(Z @ w)) + ridge / 2 * cp.sum_squares(w), []),
        hessian=hessian,
        sigma=ridge,
    )


def poisson(n: int, seed: int = 0) -> Smooth:
    """A ridge fit to 2n + 200 counts, with weights that are not negative and have a given sum."""
    rng, m = np.random.default_rng(seed), 2 * n + 200
    X, truth = _data(rng, m, n), np.maximum(rng.standard_normal(n), 0) / (1 + n**0.5 / 4)
    counts, ridge = rng.poisson(np.exp(1 + X @ truth)), _RIDGE * m / n
    pull = X.T @ counts

    def hessian(w: np.ndarray, y: None) -> Callable:
        means = np.exp(1 + X @ w)
        return lambda v: X.T @ (means * (X @ v)) + ridge * v

    return Smooth(
        np.zeros(n),
        lambda w: np.exp(1 + X @ w).sum() - pull @ w + ridge / 2 * (w @ w),
        lambda w: X.T @ np.exp(1 + X @ w) - pull + ridge * w,
        G=np.ones((1, n)),
        lower=2 * truth.sum(),
        upper=2 * truth.sum(),
        lb=0.0,
        model=lambda cp, w: (
            cp.sum(cp.exp(1 + X @ w)) - pull @ w + ridge / 2 * cp.sum_squares(w),
            [],
        ),
        hessian=hessian,
        sigma=ridge,
    )


def entropy(n: int, seed: int = 0) -> Smooth:
    """The distribution of most entropy with up to 20 moments, half of them bounded above only."""
    rng, moments = np.random.default_rng(seed), min(n // 3, 20)
    G = np.vstack([np.ones(n), rng.standard_normal((moments, n))])
    weights = np.exp(1.5 * rng.standard_normal(moments) @ G[1:] / moments**0.5)
    upper = G @ weights / weights.sum()
    return Smooth(
        np.full(n, 1 / n),
        lambda x: xlogy(x, x).sum(),
        lambda x: 1 + np.log(x),
        G=G,
        lower=np.where(np.arange(moments + 1) <= moments // 2, upper, -np.inf),
        upper=upper,
        lb=1e-15,
        model=lambda cp, x: (-cp.sum(cp.entr(x)), []),
        hessian=lambda x, y: lambda v: v / np.maximum(x, 1e-15),
        # No entry of a feasible point exceeds one.
        sigma=1.0,
    )


def _soft_maximum(values: np.ndarray) -> tuple[float, np.ndarray]:
    top = values.max()
    shares = np.exp(values - top)
    return top + np.log(shares.sum()), shares / shares.sum()


def log_sum_exp(n: int, seed: int = 0) -> Smooth:
    """A geometric program in convex form, with three such rows, in a box: not strongly convex."""
    rng = np.random.default_rng(seed)
    A = [3 * _data(rng, rows, n) for rows in (2 * n, n // 2, n // 2, n // 2)]
    b = [rng.standard_normal(part.shape[0]) for part in A]
    b[1:] = [part - _soft_maximum(part)[0] - 0.1 for part in b[1:]]

    def hessian(x: np.ndarray, y: np.ndarray | None) -> Callable:
        weights = {0: 1.0} if y is None else dict(enumerate(y, 1))
        shares = {i: _soft_maximum(A[i] @ x + b[i])[1] for i in weights}

        def term(i: int, v: np.ndarray) -> np.ndarray:
            rates = A[i] @ v
            return weights[i] * (A[i].T @ (shares[i] * (rates - shares[i] @ rates)))

        return lambda v: sum(term(i, v) for i in weights)

    def model(cp: Any, x: Any) -> tuple:
        first, *others = (cp.log_sum_exp(A[i] @ x + b[i]) for i in range(4))
        return first, others

    return Smooth(
        np.zeros(n),
        lambda x: _soft_maximum(A[0] @ x + b[0])[0],
        lambda x: A[0].T @ _soft_maximum(A[0] @ x + b[0])[1],
        lambda x: np.array([_soft_maximum(A[i] @ x + b[i])[0] for i in (1, 2, 3)]),
        lambda x: np.array([A[i].T @ _soft_maximum(A[i] @ x + b[i])[1] for i in (1, 2, 3)]),
        lb=-1.0,
        ub=1.0,
        model=model,
        hessian=hessian,
    )


def qcqp(n: int, seed: int = 0) -> Smooth:
    """Ridge least squares inside five ellipsoidal cylinders."""
    rng, ridge = np.random.default_rng(seed), 0.01
    M, target = _data(rng, n, n), 2 * rng.standard_normal(n)
    k = max(n // 5, 2)
    A, b = _data(rng, 5 * k, n), 0.5 * rng.standard_normal(5 * k)
    blocks = [(A[i * k : (i + 1) * k], b[i * k : (i + 1) * k]) for i in range(5)]
    limits = 1.5 * (b.reshape(5, k) ** 2).mean(1)

    def hessian(x: np.ndarray, y: np.ndarray | None) -> Callable:
        if y is None:
            return lambda v: M.T @ (M @ v) + ridge * v
        return lambda v: A.T @ (np.repeat(2 * y / k, k) * (A @ v))

    def model(cp: Any, x: Any) -> tuple:
        rows = [cp.sum_squares(part @ x - side) / k for part, side in blocks]
        value = cp.sum_squares(M @ x - target) + ridge * cp.sum_squares(x)
        return value / 2, [row - limit for row, limit in zip(rows, limits, strict=True)]

    return Smooth(
        np.zeros(n),
        lambda x: (((M @ x - target) ** 2).sum() + ridge * (x @ x)) / 2,
        lambda x: M.T @ (M @ x - target) + ridge * x,
        lambda x: ((A @ x - b).reshape(5, k) ** 2).mean(1) - limits,
        lambda x: np.array([2 / k * (part.T @ (part @ x - side)) for part, side in blocks]),
        model=model,
        hessian=hessian,
        sigma=ridge,
    )


def badly_scaled(case: Smooth, seed: int = 0, decades: float = 3.0) -> Smooth:
    """The same problem, with the units of its variables and rows spread over so many decades."""
    rng, x0 = np.random.default_rng(seed), np.asarray(case.x0, dtype=float)

    def units(count: int) -> np.ndarray:
        return rng.permutation(np.logspace(-decades / 2, decades / 2, count))

    s, changes = units(x0.size), {}
    r = units(0 if case.g is None else len(case.g(x0)))
    if case.g is not None:
        changes["g"] = lambda u: r * case.g(s * u)
        changes["jacobian"] = lambda u: r[:, None] * case.jacobian(s * u) * s
    if case.G is not None:
        t = units(len(case.G))
        changes |= {"G": t[:, None] * case.G * s, "lower": t * case.lower, "upper": t * case.upper}

    def hessian(u: np.ndarray, y: np.ndarray | None) -> Callable:
        multiply = case.hessian(s * u, None if y is None else r * y)
        return lambda v: s * multiply(s * v)

    def model(cp: Any, u: Any) -> tuple:
        value, rows = case.model(cp, cp.multiply(s, u))
        return value, [factor * row for factor, row in zip(r, rows, strict=True)]

    return replace(
        case,
        x0=x0 / s,
        f=lambda u: case.f(s * u),
        gradient=lambda u: s * case.gradient(s * u),
        lb=case.lb / s,
        ub=case.ub / s,
        model=model,
        hessian=hessian,
        sigma=case.sigma * s * s,
        plain=(case, s),
        **changes,
    )


FAMILIES = {
    "logistic": logistic,
    "Poisson": poisson,
    "entropy": entropy,
    "log-sum-exp": log_sum_exp,
    "QCQP": qcqp,
}
