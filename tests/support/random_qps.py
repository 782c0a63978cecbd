"""Seeded QPs of every shape, whose outcome is known by construction, and a peer's optimum."""

import numpy as np
from scipy import sparse

from duquad import QP


def _sparsified(rng, matrix, density):
    return matrix * (rng.random(matrix.shape) < density)


def _bounds(rng, centre, slack, kinds):
    """Bounds around `centre`: 0 free, 1 upper, 2 lower, 3 both, 4 equal."""
    kind = rng.choice(kinds, centre.size)
    below, above = slack * rng.random((2, centre.size)) * (kind != 4)
    lower = np.where(kind >= 2, centre - below, -np.inf)
    return lower, np.where((kind == 1) | (kind >= 3), centre + above, np.inf)


def solvable(seed, definite=True, spread=0.0, size=25):
    """The arguments of a feasible, bounded QP, scaled by up to 10**spread either way."""
    rng = np.random.default_rng(seed)
    n, p = int(rng.integers(1, size)), int(rng.integers(0, 2 * size) * (rng.random() < 0.9))
    density = rng.choice([0.15, 0.5, 1.0])
    M = _sparsified(rng, rng.standard_normal((n if definite else rng.integers(0, n), n)), density)
    Q = M.T @ M / n + definite * rng.choice([1e-2, 1.0]) * np.eye(n)
    G = _sparsified(rng, rng.standard_normal((p, n)), density)
    if p > 2 and rng.random() < 0.3:
        G[0], G[1] = -2 * G[2], G[2] + G[-1]
    x, g = rng.standard_normal(n), rng.standard_normal(p) * rng.integers(2)
    row_kinds = [[1], [1, 2, 3], [4, 1, 1, 3, 0], [4]][rng.choice(4, p=[0.3, 0.3, 0.3, 0.1])]
    # Now and then every bound passes through the one feasible point.
    lower, upper = _bounds(rng, G @ x + g, rng.choice([1.0, 1.0, 1.0, 0.0]), row_kinds)
    lb, ub = _bounds(rng, x, 2.0, [[0], [3], [0, 1, 2, 3, 3, 4]][rng.integers(3)])

    def multipliers(low, high):
        draw = rng.standard_normal(low.size)
        return draw * np.isfinite(np.where(draw > 0, high, low))

    # A point of the dual's domain keeps the problem bounded.
    q = -Q @ (3 * rng.standard_normal(n)) - G.T @ multipliers(lower, upper) - multipliers(lb, ub)
    d, e, c = (10.0 ** rng.uniform(-spread, spread, k) for k in (n, p, 1))
    form = [np.asarray, sparse.csr_array]
    return {
        "Q": form[rng.integers(2)](c * Q * d * d[:, None]),
        "q": c * q * d,
        "G": form[rng.integers(2)](G * d * e[:, None]),
        "g": g * e,
        "lower": lower * e,
        "upper": upper * e,
        "lb": lb / d,
        "ub": ub / d,
        "constant": float(rng.standard_normal()),
    }


def infeasible(seed, gap=0.1, **kind):
    """A solvable QP with a further row, which contradicts a combination of its bounds."""
    data, rng = solvable(seed, **kind), np.random.default_rng([seed, 1])
    G = sparse.csr_array(data["G"]).toarray()
    n = G.shape[1]
    spare = rng.standard_normal(n)
    A = np.vstack([G, np.eye(n), spare])
    low = np.concatenate([data["lower"] - data["g"], data["lb"], [-np.inf]])
    high = np.concatenate([data["upper"] - data["g"], data["ub"], [1.0]])
    weight = rng.standard_normal(len(A)) * (rng.random(len(A)) < rng.choice([0.1, 1.0]))
    weight[-1] = 1.0
    end = np.where(weight > 0, high, low)
    weight, end = weight * np.isfinite(end), np.where(np.isfinite(end), end, 0.0)
    weight /= np.maximum(np.abs(A).max(axis=1), 1e-3)
    rows = np.vstack([G, spare, weight @ A])
    return data | {
        "G": sparse.csr_array(rows) if sparse.issparse(data["G"]) else rows,
        "g": np.append(data["g"], [0.0, 0.0]),
        "lower": np.append(data["lower"], [-np.inf, weight @ end + gap * np.abs(weight).sum()]),
        "upper": np.append(data["upper"], [1.0, np.inf]),
    }


def unbounded(seed, size=25):
    rng = np.random.default_rng(seed)
    n, p = int(rng.integers(2, size)), int(rng.integers(0, size))
    ray = rng.standard_normal(n) * (rng.random(n) < rng.choice([0.3, 1.0]))
    ray[0] = 1.0
    flat = np.eye(n) - np.outer(ray, ray) / (ray @ ray)
    M = rng.standard_normal((rng.integers(0, n), n)) @ flat
    G = rng.standard_normal((p, n))
    level = rng.random(p) < 0.3
    G[level] = G[level] @ flat
    x = rng.standard_normal(n)
    if not ray[1:].any():
        M[:, 0], G[level, 0] = 0.0, 0.0
    rising, falling = (G @ ray > 0) & ~level, (G @ ray < 0) & ~level
    return {
        "Q": M.T @ M,
        "q": flat @ rng.standard_normal(n) - ray,
        "G": G,
        "lower": np.where(falling, -np.inf, G @ x - rng.random(p)),
        "upper": np.where(rising, np.inf, G @ x + rng.random(p)),
        "lb": np.where(ray < 0, -np.inf, x - 1),
        "ub": np.where(ray > 0, np.inf, x + 1),
    }


def peer_objective(qp: QP):
    """Clarabel's optimum, or None where it is not sure of it."""
    import clarabel

    A = sparse.vstack([sparse.csr_array(qp.G), sparse.eye_array(qp.n)], format="csr")
    low, high = np.append(qp.lower - qp.g, qp.lb), np.append(qp.upper - qp.g, qp.ub)
    equal = low == high
    above, below = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.triu(sparse.coo_array(qp.Q))),
        np.array(qp.q),
        sparse.csc_matrix(sparse.vstack([A[equal], A[above], -A[below]])),
        np.concatenate([high[equal], high[above], -low[below]]),
        [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())],
        settings,
    ).solve()
    return solution.obj_val + qp.constant if str(solution.status) == "Solved" else None


def tiny_integer(seed):
    """Small whole numbers bring ties and a singular Q. Any status may be the right one."""
    rng = np.random.default_rng(seed)
    n, p = rng.integers(2, 9), rng.integers(1, 8)
    F, G = rng.integers(-2, 3, (rng.integers(0, n), n)), rng.integers(-3, 4, (p, n))
    upper = rng.integers(-1, 6, p).astype(float)
    if p > 2 and rng.random() < 0.3:
        G[-1], upper[-1] = -G[0] - G[1], -upper[0] - upper[1] - rng.integers(-1, 2)
    lower = np.where(rng.random(p) < rng.choice([0, 0.3]), upper - rng.integers(0, 2, p), -np.inf)
    lb = np.where(rng.random(n) < rng.choice([0, 0.5]), rng.integers(-1, 1, n), -np.inf)
    q = rng.integers(-3, 4, n)
    return {
        "Q": 1.0 * F.T @ F,
        "q": 1.0 * q,
        "G": 1.0 * G,
        "lower": lower,
        "upper": upper,
        "lb": lb,
    }


def status_by_lps(qp):
    """From two LPs: one for a feasible point, and one for a direction of endless descent."""
    import highspy

    def least(cost, rows, lower, upper, lb, ub):
        solver, rows = highspy.Highs(), sparse.csr_array(rows)
        solver.silent()
        solver.setOptionValue("presolve", "off")
        solver.addCols(qp.n, cost, lb, ub, 0, [], [], [])
        solver.addRows(len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)
        solver.run()
        solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return solver.getObjectiveValue() if solved else None

    def cone(bound, reach):
        return np.where(np.isfinite(bound), 0.0, np.sign(bound) * reach)

    if least(np.zeros(qp.n), qp.G, qp.lower - qp.g, qp.upper - qp.g, qp.lb, qp.ub) is None:
        return "infeasible"
    sides = (np.r_[np.zeros(qp.n), cone(side, 1e9)] for side in (qp.lower, qp.upper))
    slope = least(qp.q, np.vstack([qp.Q, qp.G]), *sides, cone(qp.lb, 1), cone(qp.ub, 1))
    return "unbounded" if slope < -1e-7 else "solved"
