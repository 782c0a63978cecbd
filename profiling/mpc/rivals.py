"""The controllers that one would otherwise write: NumPy for the vectors, and DAQP or PIQP.

Each function takes a loop and its first step's arguments, and returns `step(seen, told) -> input`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..problems.plants import Loop, Varying

Step = Callable[[np.ndarray, dict[str, np.ndarray]], np.ndarray]
_FAR = 1e30


def _weight(value: Any, size: int) -> np.ndarray:
    return np.diag(np.broadcast_to(value, size).astype(float))


def _limits(keywords: dict[str, Any], kind: str, size: int) -> tuple[np.ndarray, ...]:
    """The entries that have a limit, and their lower and upper ones."""
    low = np.broadcast_to(keywords.get(f"{kind}_min", -np.inf), size)
    high = np.broadcast_to(keywords.get(f"{kind}_max", np.inf), size)
    at = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    return at, low[at], high[at]


class _Uncondensed:
    """A fixed plant's QP over (u_k, slacks, x_(k+1)) for each stage, with vectors linear in
    (x_0, previous input, forecast, offsets, reference, 1). The dynamics are the last rows."""

    def __init__(self, loop: Loop, told: dict[str, np.ndarray]) -> None:
        given = loop.keywords
        A, B, N = given["A"], given["B"], given["horizon"]
        n, m = B.shape
        C, E = given.get("C", np.eye(n)), given.get("E", np.zeros((n, 0)))
        p, self.filter = len(C), loop.controller()._filter
        Q, R = _weight(given["Q"], p), _weight(given["R"], m)
        S = _weight(given.get("rate_penalty", 0), m)
        last = Q if "terminal" in given else linalg.solve_discrete_are(A, B, Q, R)
        sizes = [n, m, E.shape[1], p * (self.filter is not None), told["reference"].size, 1]
        state, previous, forecast, offsets, reference, one = np.split(
            np.eye(sum(sizes)), np.cumsum(sizes[:-1])
        )
        offsets = offsets if offsets.size else np.zeros((p, one.size))
        limited, low, high = _limits(given, "y" if "C" in given else "x", p)
        price = given.get("soft", 0)
        slacks = limited.size if price else 0
        width, every, first = m + slacks + n, sparse.eye_array(N), np.eye(N, 1)
        u, s, x = np.split(np.eye(width), [m, m + slacks])
        before, each = sparse.eye_array(N, k=-1), np.ones((N, 1))
        change, moved = sparse.kron(every - before, u, "csr"), np.kron(first, -previous)
        outputs = sparse.kron(every, C @ x, "csr")
        error = np.kron(each, offsets) - np.tile(reference, (N * p // len(reference), 1))
        weights, rates = sparse.block_diag([Q] * (N - 1) + [last]), sparse.kron(every, S)
        self.Q = outputs.T @ weights @ outputs + change.T @ rates @ change
        self.Q += sparse.kron(every, u.T @ R @ u + price * s.T @ s)
        self.q = outputs.T @ (weights @ error) + change.T @ (rates @ moved)
        self.q += np.kron(each, price / 2 * s.sum(axis=0)[:, None] * one)
        rows, bias, far = C[limited] @ x, offsets[limited], np.full(limited.size, np.inf)
        groups = [(rows, bias, low, high)]
        if price:
            groups = [(rows - s, bias, -far, high), (rows + s, bias, low, far)]
        groups = [
            (sparse.kron(every, G[at]), np.kron(each, g[at]), least[at], most[at])
            for G, g, least, most in groups
            for at in [np.isfinite(least) | np.isfinite(most)]
        ]
        rated, *bounds = _limits(given, "du", m)
        at = (m * np.arange(N)[:, None] + rated).ravel()
        self.moves = given.get("moves") or N
        groups.append((change[at], moved[at], *bounds))
        self.G = sparse.vstack([group[0] for group in groups], "csr")
        self.g = np.vstack([group[1] for group in groups])
        self.low, self.high = (np.hstack([np.tile(g[i], N) for g in groups]) for i in (2, 3))
        dynamics = sparse.kron(every, x - B @ u) - sparse.kron(before, A @ x)
        self.equalities = sparse.vstack([dynamics, change[m * self.moves :]], "csc")
        pushes = np.kron(first, A @ state) + np.kron(each, E @ forecast)
        self.b = np.r_[pushes, 0 * moved[m * self.moves :]]
        self.lb = np.r_[np.full(m, given["u_min"]), np.zeros(slacks), np.full(n, -np.inf)]
        self.ub = np.r_[np.full(m, given["u_max"]), np.full(slacks + n, np.inf)]
        self.A, self.B, self.N, self.pushes, self.state = A, B, N, E @ forecast, state
        self.cost = C.T @ Q @ C, R + S
        self.parameters = one[0].copy()
        self.parts = np.split(self.parameters, np.cumsum(sizes[:-1]))
        self.estimate: np.ndarray | None = None

    def tell(self, seen: np.ndarray, told: dict[str, np.ndarray]) -> np.ndarray:
        state, previous, forecast, offsets, reference, _ = self.parts
        if self.filter is None:
            state[:] = seen
        else:
            if self.estimate is None:
                self.estimate = self.filter.first(seen, previous, told["forecast"], None)
            else:
                self.estimate = self.filter.following(self.estimate, previous, forecast, seen)
            state[:], offsets[:] = self.estimate[: state.size], self.estimate[state.size :]
            forecast[:] = told["forecast"]
        reference[:] = told["reference"].ravel()
        return self.parameters


def daqp_condensed(loop: Loop, told: dict[str, np.ndarray], prestabilised: bool) -> Step:
    """All vectors come from one product. DAQP keeps its factors and its working set."""
    import daqp

    qp = _Uncondensed(loop, told)
    (n, m), N, width = qp.B.shape, qp.N, qp.lb.size
    slacks, K = width - n - m, np.zeros((m, n))
    if prestabilised:
        # A little weight on every state gives the Riccati equation a solution.
        P = linalg.solve_discrete_are(qp.A, qp.B, qp.cost[0] + 1e-9 * np.eye(n), qp.cost[1])
        K = np.linalg.solve(qp.cost[1] + qp.B.T @ P @ qp.B, qp.B.T @ P @ qp.A)
    size = qp.moves * m + N * slacks
    lift = np.zeros((N, width, size + qp.parameters.size))
    x = np.c_[np.zeros((n, size)), qp.state]
    for k in range(N):
        if k < qp.moves:
            u = np.eye(m, x.shape[1], k * m) - K @ x
        x = qp.A @ x + qp.B @ u + np.c_[np.zeros((n, size)), qp.pushes]
        lift[k] = np.r_[u, np.eye(slacks, x.shape[1], qp.moves * m + k * slacks), x]
    inputs, lift = lift[: qp.moves, :m].reshape(qp.moves * m, -1), lift.reshape(N * width, -1)
    cost = lift[:, :size].T @ (qp.Q @ lift)
    rows = qp.G @ lift + np.c_[np.zeros((len(qp.g), size)), qp.g]
    used = np.abs(rows).sum(axis=1) > 0
    rows, low, high = rows[used], qp.low[used], qp.high[used]
    least, most = np.tile(qp.lb[:m], qp.moves), np.tile(qp.ub[:m], qp.moves)
    if prestabilised:
        rows, low, high = np.r_[inputs, rows], np.r_[least, low], np.r_[most, high]
        least, most = np.full(least.size, -np.inf), np.full(most.size, np.inf)
    least, most = np.r_[least, np.zeros(N * slacks)], np.r_[most, np.full(N * slacks, np.inf)]
    boxed = size if slacks or not prestabilised else 0
    offsets = np.r_[np.zeros((boxed, qp.parameters.size)), -rows[:, size:]]
    sides = []
    for bounds in (np.r_[most[:boxed], high], np.r_[least[:boxed], low]):
        sides.append(offsets + np.outer(np.clip(bounds, -_FAR, _FAR), qp.parameters))
    vectors = np.vstack([cost[:, size:] + lift[:, :size].T @ qp.q, *sides, inputs[:m, size:]])
    values = vectors @ qp.parameters
    f, upper, lower, feedback = np.split(values, np.cumsum([size, len(offsets), len(offsets)]))
    model, hessian = daqp.Model(), (cost[:, :size] + cost[:, :size].T) / 2
    sense = np.zeros(len(offsets), np.intc)
    model.setup(hessian, f, np.ascontiguousarray(rows[:, :size]), upper, lower, sense)

    def step(seen: np.ndarray, told: dict[str, np.ndarray]) -> np.ndarray:
        vectors.dot(qp.tell(seen, told), out=values)
        model.update(f=f, bupper=upper, blower=lower)
        qp.parts[1][:] = first = model.solve()[0][:m] + feedback
        return first

    return step


def piqp_sparse(loop: Loop, told: dict[str, np.ndarray], multistage: bool) -> Step:
    import piqp

    qp, solver = _Uncondensed(loop, told), piqp.SparseSolver()
    if multistage:
        solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-6
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-7
    matrices = [sparse.csc_matrix(matrix) for matrix in (qp.Q, qp.equalities, qp.G)]
    for matrix in matrices:
        matrix.eliminate_zeros()
        matrix.sort_indices()
    Q, equalities, G = matrices
    bounds = np.tile(qp.lb, qp.N), np.tile(qp.ub, qp.N)
    solver.setup(Q, qp.q[:, -1], equalities, qp.b[:, -1], G, qp.low, qp.high, *bounds)

    def step(seen: np.ndarray, told: dict[str, np.ndarray]) -> np.ndarray:
        parameters = qp.tell(seen, told)
        g = qp.g @ parameters
        solver.update(c=qp.q @ parameters, b=qp.b @ parameters, h_l=qp.low - g, h_u=qp.high - g)
        solver.solve()
        qp.parts[1][:] = first = solver.result.x[: qp.B.shape[1]].copy()
        return first

    return step


def daqp_recondensed(loop: Varying, _: dict[str, np.ndarray], drop_fixed: bool) -> Step:
    """Condenses in NumPy at each step. `drop_fixed` leaves out the feet that are in the air."""
    import daqp

    given = loop.keywords
    N, (n, m) = given["horizon"], given["B"].shape
    weights = np.tile(given["Q"], N).astype(float)
    change = np.eye(N * m) - np.eye(N * m, k=-m)
    S = _weight(given.get("rate_penalty", 0), m)
    constant = given["R"] * np.eye(N * m) + change.T @ np.kron(np.eye(N), S) @ change
    limited, low, high = _limits(given, "x", n)
    limited = (n * np.arange(N)[:, None] + limited).ravel()
    rated, slowest, fastest = _limits(given, "du", m)
    Cu = given["constraints"][1] if "constraints" in given else np.zeros((0, m))
    rows = np.r_[change[(m * np.arange(N)[:, None] + rated).ravel()], np.kron(np.eye(N), Cu)]
    rows, lifts = np.r_[np.zeros((limited.size, N * m)), rows], np.zeros((N + 1, n, N * m + 1))
    cones, size = np.zeros(N * len(Cu)), N * m
    lower = np.r_[np.tile(given["u_min"], N), np.tile(low, N), np.tile(slowest, N), cones]
    upper = np.r_[np.tile(given.get("u_max", np.zeros(m)), N), np.tile(high, N)]
    upper = np.r_[upper, np.tile(fastest, N), cones + np.inf]
    lower, upper, previous = np.maximum(lower, -_FAR), np.minimum(upper, _FAR), np.zeros(m)
    shift = np.zeros(lower.size)
    on_states, on_rates = np.split(shift[size:], [limited.size, limited.size + rated.size])[:2]

    def step(seen: np.ndarray, told: dict[str, np.ndarray]) -> np.ndarray:
        A, B, c = told["A"], told["B"], told["c"]
        lifts[0, :, -1] = seen
        for k in range(N):
            np.dot(A[k] if A.ndim > 2 else A, lifts[k], out=lifts[k + 1])
            lifts[k + 1, :, k * m : (k + 1) * m] = B[k] if B.ndim > 2 else B
            lifts[k + 1, :, -1] += c[k] if c.ndim > 1 else c
        lift = lifts[1:].reshape(N * n, -1)
        rows[: limited.size], on_states[:] = lift[limited, :-1], lift[limited, -1]
        on_rates[:] = -previous[rated]
        if "u_max" in told:
            np.minimum(told["u_max"].ravel(), _FAR, out=upper[:size])
        forced, fixed, G, most, least = lift[:, :-1], constant, rows, upper - shift, lower - shift
        if drop_fixed:
            standing = upper[2:size:3] > 0
            kept, cone = standing.repeat(3), standing.repeat(4)
            forced, fixed, G = forced[:, kept], constant[kept][:, kept], rows[cone][:, kept]
            both = np.concatenate([kept, cone])
            most, least = most[both], least[both]
        weighted = forced.T * weights
        f = weighted @ (lift[:, -1] - told["reference"].ravel())
        f[:m] -= S @ previous
        x = daqp.solve(weighted @ forced + fixed, f, np.ascontiguousarray(G), most, least)[0]
        if drop_fixed:
            previous[:], previous[kept[:m]] = 0.0, x[: kept[:m].sum()]
        else:
            previous[:] = x[:m]
        return previous.copy()

    return step
