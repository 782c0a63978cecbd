"""Seeded controllers with all that a closed loop can have, and their exported C on a plant that is
simulated here, with none of duquad's code."""

import collections

import numpy as np

from duquad import MPC

FEATURES = ("soft", "hard", "rate", "references", "forecasts", "offset_free", "delay", "D")


def random_loop(seed):
    """The keywords of an `MPC`, and those of its `certify`. Half of the plants are unstable."""
    rng = np.random.default_rng(seed)
    has = {name for name in FEATURES if rng.random() < 0.25} | {FEATURES[seed % len(FEATURES)]}
    n, m = rng.integers(1, 3 if len(has) > 2 else 4), 1 + (rng.random() < 0.25)
    A, B = np.eye(n) + 0.3 * rng.standard_normal((n, n)), 0.4 * rng.standard_normal((n, m))
    A *= rng.uniform(0.8, 1.15) / np.abs(np.linalg.eigvals(A)).max()
    most, spread = rng.uniform(0.5, 2, m), rng.uniform(0.2, 1, n)
    made = dict(A=A, B=B, Q=10 ** rng.uniform(-1, 1), R=10 ** rng.uniform(-1, 0.5))
    made |= dict(horizon=int(rng.integers(2, 6)), u_min=-most, u_max=most * rng.choice([1, 0.7]))
    asked, outputs = {"states": (-spread, spread * rng.choice([1, 0.5]))}, n
    if rng.random() < 0.7:
        asked["disturbance"] = -rng.uniform(0, 0.03, n), rng.uniform(0, 0.03, n)
    if has & {"soft", "hard"}:
        made |= dict(x_max=spread * rng.uniform(0.7, 1.5, n) * (1 if "soft" in has else 1.5))
        made |= dict(soft=rng.choice([1.0, 30.0])) if "soft" in has else {}
    if "rate" in has:
        made |= dict(du_min=-0.7 * most, du_max=0.7 * most, rate_penalty=rng.choice([0, 0.5]))
    if has & {"offset_free", "D"}:
        made, outputs = made | dict(C=rng.standard_normal((1, n))), 1
        made |= dict(offset_free=True) if "offset_free" in has else {}
        made |= dict(D=0.3 * rng.standard_normal((1, m))) if "D" in has else {}
    if "delay" in has:
        made["delay"] = rng.integers(1, 4) + rng.integers(0, 2, m)
    if "references" in has:
        ends = np.eye(outputs)[0] * rng.uniform(0.1, 0.4)
        asked["references"] = -ends, ends / 2
    if "forecasts" in has:
        made["E"], asked["forecasts"] = 0.2 * rng.standard_normal((n, 1)), (-0.2, 0.3)
    made |= dict(c=0.01 * rng.standard_normal(n)) if rng.random() < 0.3 else {}
    return made, asked


def certified(made, asked, precision, **more):
    eps = 0.05 if precision == "float" else 1e-6
    more |= dict(method="active-set", closed_loop=True, precision=precision)
    return MPC(**made).certify(eps, **asked, **more)


def _extreme(rng, ends, size):
    low, high = (np.broadcast_to(end, size) for end in ends)
    return np.where(rng.random(size) < 0.5, low, high)


def trajectory(compiled, made, asked, rng, steps):
    """Yields each state and the C's result there. It starts at a corner, and the disturbances and
    references jump between their extremes."""
    A, B = np.atleast_2d(made["A"]), np.reshape(made["B"], (len(np.atleast_2d(made["A"])), -1))
    (n, m), rate = B.shape, rng.choice([0.0, 0.01, 0.05, 0.2, 1.0])
    state = _extreme(rng, asked["states"], n).astype(float)
    compiled.restart()
    delays = np.broadcast_to(made.get("delay", 0), m)
    lines = [
        collections.deque([u] * d) for u, d in zip(compiled["previous_input"], delays, strict=True)
    ]
    acted, push, forecast = compiled["previous_input"].astype(float), np.zeros(n), None
    for k in range(steps):
        if k == 0 or rng.random() < rate:
            push = _extreme(rng, asked.get("disturbance", (0.0, 0.0)), n)
        if "references" in asked and (k == 0 or rng.random() < rate):
            compiled["reference"][:] = _extreme(
                rng, asked["references"], compiled["reference"].size
            )
        if "forecasts" in asked and (k == 0 or rng.random() < rate):
            compiled["forecast"][:] = forecast = _extreme(
                rng, asked["forecasts"], np.shape(made["E"])[1]
            )
        seen = state
        if made.get("offset_free"):
            seen = made["C"] @ state + (made["D"] @ acted if "D" in made else 0.0)
        result = compiled.step(seen)
        yield state, result
        for line, u in zip(lines, result.input, strict=True):
            line.append(float(u))
        acted = np.array([line.popleft() for line in lines])
        state = A @ state + B @ acted + made.get("c", 0.0) + push
        state = state if forecast is None else state + made["E"] @ forecast


def assert_kept(certificate, compiled, made, asked, loops, steps):
    """Returns how near the loops came to the edge of `reach`, as a part of its half width."""
    rng, (low, high), nearest = np.random.default_rng(0), certificate.reach, 0.0
    for _ in range(loops):
        for state, result in trajectory(compiled, made, asked, rng, steps):
            assert result.status == "solved" and result.iterations <= certificate.outer_iterations
            assert result.flops <= certificate.flops
            nearest = max(nearest, np.abs((2 * state - low - high) / (high - low)).max())
            assert nearest <= 1.0
    return nearest
