"""Algorithm IDFOM in plain NumPy, and a peer's optimum, for the tests to compare with."""

import numpy as np
from scipy import sparse

from duquad import QP


def idfom(Q, q, G, g, lb, ub, fast, delta, y0):
    """Yields (last iterate, average, x^k) for min u'Qu/2 + q'u, Gu + g <= 0, lb <= u <= ub."""
    sigma, L_f = np.linalg.eigvalsh(Q)[[0, -1]]
    L_d = np.linalg.norm(G, 2) ** 2 / sigma
    beta = (np.sqrt(L_f) - np.sqrt(sigma)) / (np.sqrt(L_f) + np.sqrt(sigma))

    def inner(u, y):
        w, first = u, True
        while True:
            u, before = np.clip(w - (Q @ w + q + G.T @ y) / L_f, lb, ub), u
            w, first = u if first else u + beta * (u - before), False
            gradient = Q @ u + q + G.T @ y
            move = np.clip(u - gradient / sigma, lb, ub) - u
            if -gradient @ move - sigma / 2 * move @ move <= delta:
                return u

    u, y, us, weighted = np.clip(np.zeros(q.size), lb, ub), y0, [], 0.0
    for k in range(10**9):
        u = inner(u, y)
        x = np.maximum(y + (G @ u + g) / (2 * L_d), 0)
        weighted = weighted + (k + 1) / 2 * (G @ u + g)
        theta = 2 / (k + 3) if fast else 0
        y = (1 - theta) * x + theta * np.maximum(y0 + weighted / (2 * L_d), 0)
        us.append(u)
        yield inner(u, x), np.average(us, 0, np.arange(1, k + 2) if fast else None), x


def random_qp(seed, equalities=False, spread=0.0):
    """A small feasible QP of a random shape; rows and variables vary by 10**spread in size."""
    rng = np.random.default_rng(seed)
    n, p = int(rng.integers(1, 9)), int(rng.integers(0, 10))
    M, G = rng.standard_normal((n, n)), rng.standard_normal((p, n))
    Q = M.T @ M / n + rng.uniform(0.2, 1) * np.eye(n)
    if seed % 7 == 0:
        Q = np.diag(Q.diagonal())
    g = rng.standard_normal(p)
    middle = G @ rng.uniform(-0.5, 0.5, n) + g
    lower, upper = middle - rng.uniform(0.1, 1, p), middle + rng.uniform(0.1, 1, p)
    kind = rng.integers(3, size=p)
    lower[kind == 1], upper[kind == 2] = -np.inf, np.inf
    if equalities:
        count = min(p, n // 2)
        lower[:count] = upper[:count] = middle[:count]
    lb, ub = (np.where(rng.random(n) < seed % 3 / 2, side * np.inf, side) for side in (-1.0, 1.0))
    rows, columns = (10 ** rng.uniform(-spread, spread, size) for size in (p, n))
    store = sparse.csr_array if seed % 4 == 0 else np.asarray
    return QP(
        store(columns[:, None] * Q * columns),
        2 * columns * rng.standard_normal(n),
        store(rows[:, None] * G * columns),
        rows * g,
        lower=rows * lower,
        upper=rows * upper,
        lb=lb / columns,
        ub=ub / columns,
        constant=rng.standard_normal(),
    )


def objective(qp, x):
    return x @ (qp.Q @ x) / 2 + qp.q @ x + qp.constant


def violation(qp, x):
    rows = qp.G @ x + qp.g
    return np.linalg.norm(rows - np.clip(rows, qp.lower, qp.upper))


def peer_solution(qp):
    """The optimal value and the rows' multipliers by DAQP, on equilibrated data."""
    import daqp

    Q, G = (A.toarray() if sparse.issparse(A) else A for A in (qp.Q, qp.G))
    columns = Q.diagonal() ** -0.5
    norms = np.linalg.norm(G * columns, axis=1)
    rows = 1 / np.where(norms > 0, norms, 1)
    upper = np.r_[qp.ub / columns, rows * (qp.upper - qp.g)]
    lower = np.r_[qp.lb / columns, rows * (qp.lower - qp.g)]
    x, _, flag, info = daqp.solve(
        np.ascontiguousarray(columns[:, None] * Q * columns),
        columns * qp.q,
        np.ascontiguousarray(rows[:, None] * G * columns),
        upper,
        lower,
        np.where(lower == upper, 5, 0).astype(np.intc),
        primal_tol=1e-12,
    )
    assert flag == 1
    return objective(qp, columns * x), rows * info["lam"][qp.n :]
