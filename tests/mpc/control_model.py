"""A control problem written out in CVXPY, from `MPC`'s keywords and none of its code."""

import numpy as np
import pytest
from scipy import linalg


def solved_in_cvxpy(keywords, state, previous=0.0, reference=0.0, forecast=0.0):
    """Inputs, states and cost; None if infeasible. Weights are full matrices, and u_r is given."""
    cp = pytest.importorskip("cvxpy")
    N, (n, m) = keywords["horizon"], np.shape(keywords["B"])[-2:]

    def staged(value, *shape):
        return np.broadcast_to(value, (N, *shape))

    def each(stack, rows):
        """Stage k's matrix times row k, as rows."""
        return cp.reshape(linalg.block_diag(*stack) @ cp.vec(rows, "C"), (N, -1), "C")

    def squares(weights, rows):
        values, vectors = np.linalg.eigh(weights)
        return cp.sum_squares(each(np.sqrt(values.clip(0))[..., None] * vectors.mT, rows))

    def limit(rows, low, high, price=np.inf):
        nonlocal cost
        low, high, price = (np.broadcast_to(v, rows.shape) for v in (low, high, price))
        soft, slack = np.isfinite(price), cp.Variable(rows.shape, nonneg=True)
        cost += cp.sum(cp.multiply(np.where(soft, price, 1), slack + cp.square(slack)))
        for sign, bound in ((1, high), (-1, low)):
            at = np.isfinite(bound)
            if at.any():
                rules.append((sign * rows - cp.multiply(soft, slack))[at] <= sign * bound[at])

    def pair(kind):
        return keywords.get(f"{kind}_min", -np.inf), keywords.get(f"{kind}_max", np.inf)

    C, E = keywords.get("C", np.eye(n)), keywords.get("E", np.zeros((n, 1)))
    p, d = np.shape(C)[-2], np.shape(E)[-1]
    A, B, C = staged(keywords["A"], n, n), staged(keywords["B"], n, m), staged(C, p, n)
    Q, R = staged(keywords["Q"], p, p).copy(), staged(keywords["R"], m, m)
    terminal = keywords.get("terminal", "riccati")
    if isinstance(terminal, str):
        Q[-1] = linalg.solve_discrete_are(A[-1], B[-1], Q[-1], R[-1])
    elif terminal is not None:
        Q[-1] = terminal
    u, x = cp.Variable((N, m)), cp.Variable((N + 1, n))
    change = np.diff(np.eye(N + 1), axis=0) @ cp.vstack([np.broadcast_to(previous, (1, m)), u])
    pushes = (
        staged(keywords.get("c", 0.0), n)
        + (staged(E, n, d) @ staged(forecast, d)[..., None])[..., 0]
    )
    rules = [x[0] == state, x[1:] == each(A, x[:-1]) + each(B, u) + pushes]
    y = each(C, x[1:])
    cost = squares(Q, y - staged(reference, p))
    cost += squares(R, u - staged(keywords.get("input_reference", 0.0), m))
    cost += squares(staged(keywords.get("rate_penalty", 0.0), m, m), change)
    cost += cp.sum(cp.multiply(staged(keywords.get("price", 0.0), m), u))
    (low, high), soft = (
        (staged(side, n).astype(float) for side in pair("x")),
        keywords.get("soft", np.inf),
    )
    low[-1], high[-1] = (
        np.maximum(low[-1], pair("terminal")[0]),
        np.minimum(high[-1], pair("terminal")[1]),
    )
    limit(u, *pair("u"))
    limit(change, *pair("du"))
    limit(x[1:], low, high, soft)
    if "C" in keywords:
        limit(y, *pair("y"), keywords.get("soft_outputs", np.max(soft)))
    if "constraints" in keywords:
        Cx, Cu, low, high = keywords["constraints"]
        count = np.shape(Cx)[-2]
        rows = each(staged(Cx, count, n), x[:-1]) + each(staged(Cu, count, m), u)
        limit(rows, low, high, keywords.get("soft_constraints", np.inf))
    moves = keywords.get("moves", N)
    free = range(moves) if np.isscalar(moves) else np.cumsum([0, *moves[:-1]])
    rules += [change[k] == 0 for k in range(N) if k not in free]
    problem = cp.Problem(cp.Minimize(cost), rules)
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return None if "infeasible" in problem.status else (u.value, x.value, problem.value)


def random_controller(rng, horizon=None):
    """Keywords with a random choice of features, each fixed or different at every stage."""
    N, n, m = horizon or rng.integers(1, 13), rng.integers(1, 6), rng.integers(1, 4)

    def often(chance=0.5):
        return rng.random() < chance

    def drawn(*shape):
        fixed = rng.standard_normal(shape)
        return fixed + 0.2 * rng.standard_normal((N, *shape)) if often(0.4) else fixed

    def weight(size, least):
        root = drawn(size, rng.integers(1, size + 1))
        return root @ root.mT + least * np.eye(size)

    def band(size, width):
        low, high = (side * width * (0.3 + np.abs(drawn(size))) for side in (-1, 1))
        low[..., rng.random(size) < 0.3], high[..., rng.random(size) < 0.3] = -np.inf, np.inf
        return low, high

    A = drawn(n, n)
    A *= rng.uniform(0.6, 1.2) / np.linalg.norm(A, 2, axis=(-2, -1)).mean()
    found = dict(A=A, B=drawn(n, m), horizon=N, R=weight(m, 0.05), input_reference=0.2 * drawn(m))
    p = n
    if often():
        p = rng.integers(1, 4)
        found["C"] = drawn(p, n)
        if often():
            found["y_min"], found["y_max"] = band(p, 1.5)
            found["soft_outputs"] = np.where(
                rng.random(p) < 0.7, 10 ** rng.uniform(-1, 3, p), np.inf
            )
    found["Q"] = weight(p, 0.0)
    found["terminal"] = None if often() else np.diag(rng.random(p))
    for name, value in (
        ("c", 0.1 * drawn(n)),
        ("E", 0.2 * drawn(n, 2)),
        ("price", drawn(m)),
        ("rate_penalty", weight(m, 0.0)),
        ("soft", np.full(n, 10 ** rng.uniform(-1, 4))),
    ):
        if often():
            found[name] = value
    for kind, size, width, chance in (("u", m, 0.6, 0.8), ("du", m, 0.4, 0.4), ("x", n, 1.5, 0.6)):
        if often(chance):
            found[f"{kind}_min"], found[f"{kind}_max"] = band(size, width)
    if often(0.25):
        found["terminal_min"], found["terminal_max"] = np.full((2, n), 0.3 * often()) * [[-1], [1]]
    if often(0.4):
        count = rng.integers(1, 4)
        found["constraints"] = 0.3 * drawn(count, n), drawn(count, m), *band(count, 1.0)
        if often():
            found["soft_constraints"] = 10 ** rng.uniform(-1, 3, count)
    if often(0.3):
        cuts = np.flatnonzero(rng.random(N - 1) < 0.4) + 1
        found["moves"] = rng.integers(1, N + 1) if often() else list(np.diff([0, *cuts, N]))
    elif "u_min" in found and often(0.3):
        pinned = rng.random((N, m)) < 0.3
        found["u_min"], found["u_max"] = (
            np.where(pinned, 0.1, found[s]) for s in ("u_min", "u_max")
        )
    return found
