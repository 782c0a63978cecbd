"""Seeded small controllers with a region of states, and points at which to try a certificate."""

import numpy as np

from duquad import MPC
from duquad._schemes.embedded.program import STATUSES


def controller(seed, longest=6):
    """Odd seeds have small integers, so rows repeat, vanish and tie."""
    rng = np.random.default_rng(seed)
    n, m, horizon = rng.integers(2, 4), rng.integers(1, 3), int(rng.integers(2, longest))
    if seed % 2:
        A = np.eye(n) + np.triu(rng.integers(-1, 2, (n, n)), 1)
        B = rng.integers(-1, 2, (n, m)).astype(float)
        B[-1, 0] = 1
        Q, R, u, x, spread = 1.0, 1.0, np.ones(m), rng.integers(1, 4, n), rng.integers(1, 4, n)
    else:
        A, B = rng.standard_normal((n, n)), rng.standard_normal((n, m))
        A *= rng.uniform(0.7, 1.3) / np.abs(np.linalg.eigvals(A)).max()
        Q, R = 10 ** rng.uniform(-1, 2, n), 10 ** rng.uniform(-2, 1, m)
        u, x, spread = rng.uniform(0.3, 2, m), rng.uniform(1, 4, n), rng.uniform(0.5, 3, n)
    x = np.where(rng.random(n) < 0.7, x, np.inf)
    keywords = {"u_min": -u, "u_max": u, "x_min": -x if rng.random() < 0.7 else None, "x_max": x}
    extra = [
        {},
        {"soft": float(rng.choice([1, 10, 1000]))},
        {"du_min": -u / 2, "du_max": u / 2} if n + m < 5 else {"moves": 2},
        {"terminal_min": [0] + [-np.inf] * (n - 1), "terminal_max": [0] + [np.inf] * (n - 1)},
        {"soft": [5] + [np.inf] * (n - 1), "reference": rng.integers(-1, 2, n)},
        {"constraints": (np.ones((1, n)), np.ones((1, m)), -2, 2)},
    ][seed // 2 % 6]
    return MPC(A, B, Q, R, horizon, terminal=None, **keywords | extra), (-spread, spread)


def counted(certificate, point):
    (status,), (iterations,), _ = certificate._solve_each(point[None])
    return STATUSES[status], iterations


def probes(certificate, rng, count):
    """Centres of regions, random points, points of a grid, and pairs that straddle a facet."""
    domain, centres = certificate._loop.domain, certificate._centres
    points = [*centres[:count], *rng.permutation(centres)[:count], *domain.vertices()]
    points += list(rng.uniform(domain.low, domain.high, (count, domain.low.size)))
    points += [
        np.clip(np.round(2 * point) / 2, domain.low, domain.high) for point in points[-count:]
    ]
    for near, far in zip(centres[: count // 4], points[::-1], strict=False):
        inside = counted(certificate, near)
        for _ in range(52):
            middle = (near + far) / 2
            near, far = (middle, far) if counted(certificate, middle) == inside else (near, middle)
        points += [near, far]
    return points
