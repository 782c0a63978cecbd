"""Race `solve` on smooth convex problems against SLSQP, trust-constr and Clarabel through CVXPY.

Each solver goes down a ladder of tolerances, and is timed at the first that gives an error of 1e-6
(see `Smooth.error`): on one thread, set-up included, the least of several runs. duquad and SLSQP
get first derivatives, and trust-constr Hessian products too where the problem has them. A peer is
cut off at a multiple of the best time so far. The output is the manual's table; in brackets is the
ratio with duquad at its default tolerance.
"""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import optimize
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_limits

from duquad import solve

from .problems.convex import FAMILIES, Smooth, badly_scaled
from .problems.convex_textbook import HOCK_SCHITTKOWSKI
from .solver.isolation import deadline, isolated
from .solver.modelled import clarabel_keywords
from .solver.trials import timed

_ERROR = 1e-6
_LADDER = tuple(10.0**-k for k in range(3, 14))
_SIZES = (10, 50, 1000, 10_000)
# SLSQP's workspace is 70 n² bytes.
_MOST_FOR_SLSQP = 3000
# A peer's run ends at this multiple of the best time, and quick runs are repeated for this long.
_PATIENCE, _REPEAT_SECONDS = 4.0, 0.05
# A run as long as this is not repeated.
_LONG_SECONDS = 2.0


def _duquad(case: Smooth, tolerance: float) -> np.ndarray:
    result = solve(case.problem(), eps=tolerance, eps_rel=tolerance, x0=case.x0, time_limit=60)
    return result.x if result.success else np.full(result.x.size, np.nan)


def _bounds(case: Smooth, **options: Any) -> optimize.Bounds | None:
    is_bounded = np.isfinite(case.lb).any() or np.isfinite(case.ub).any()
    lb, ub = (np.broadcast_to(side, len(case.x0)) for side in (case.lb, case.ub))
    return optimize.Bounds(lb, ub, **options) if is_bounded else None


def _slsqp(case: Smooth) -> Callable[[float], np.ndarray]:
    """Its own form of the rows, which is made outside the timing."""
    rows = []
    if case.g is not None:
        g, jacobian = case.g, case.jacobian
        rows.append(
            {
                "type": "ineq",
                "fun": lambda x: np.negative(g(x)),
                "jac": lambda x: np.negative(jacobian(x)),
            }
        )
    if case.G is not None:
        lower, upper = (np.broadcast_to(side, len(case.G)) for side in (case.lower, case.upper))
        equal = lower == upper
        below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        sides = np.r_[lower[below], -upper[above]]
        for kind, A, b in (
            ("eq", case.G[equal], upper[equal]),
            ("ineq", np.r_[case.G[below], -case.G[above]], sides),
        ):
            if b.size:
                rows.append(
                    {"type": kind, "fun": lambda x, A=A, b=b: A @ x - b, "jac": lambda x, A=A: A}
                )
    given = {
        "jac": case.gradient,
        "bounds": _bounds(case),
        "constraints": rows,
        "options": {"maxiter": 10_000},
    }
    return lambda tolerance: (
        optimize.minimize(case.f, case.x0, method="SLSQP", tol=tolerance, **given).x
    )


def _trust_constr(case: Smooth, tolerance: float) -> np.ndarray:
    n, rows = len(case.x0), []

    def hessian(x: np.ndarray, y: np.ndarray | None = None) -> LinearOperator:
        return LinearOperator((n, n), case.hessian(x, y), dtype=float)

    second = {} if case.hessian is None else {"hess": hessian}
    if case.g is not None:
        rows.append(optimize.NonlinearConstraint(case.g, -np.inf, 0, case.jacobian, **second))
    if case.G is not None:
        rows.append(optimize.LinearConstraint(case.G, case.lower, case.upper))
    bounds = _bounds(
        case,
        keep_feasible=bool(np.all((case.lb < np.array(case.x0)) & (np.array(case.x0) < case.ub))),
    )
    options = {"maxiter": 10_000, "gtol": tolerance, "barrier_tol": tolerance, "xtol": 1e-14}
    options["sparse_jacobian"] = bounds is not None and n > 100
    return optimize.minimize(
        case.f, case.x0, method="trust-constr", jac=case.gradient, bounds=bounds, constraints=rows,
        options=options, **second,
    ).x  # fmt: skip


def _clarabel(case: Smooth, tolerance: float) -> np.ndarray:
    x = cp.Variable(len(case.x0))
    value, curved = case.model(cp, x) if case.model else (case.f(x), [])
    rows = [row <= 0 for row in curved]
    ranges = [(x, case.lb, case.ub)]
    ranges += [] if case.G is None else [(case.G @ x, case.lower, case.upper)]
    for values, *sides in ranges:
        low, high = (np.broadcast_to(side, values.shape) for side in sides)
        equal = low == high
        below, above = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
        rows += [values[equal] == high[equal]] if equal.any() else []
        rows += [values[below] >= low[below]] if below.any() else []
        rows += [values[above] <= high[above]] if above.any() else []
    cp.Problem(cp.Minimize(value), rows).solve(**clarabel_keywords(tolerance))
    return np.full(x.size, np.nan) if x.value is None else x.value


def optimum(case: Smooth) -> float:
    """The published value, or one that a dual bound in NumPy shows to be within 1e-8."""
    if case.optimum is not None:
        return case.optimum
    result = solve(case.problem(), eps=1e-11, eps_rel=1e-11, x0=case.x0, time_limit=60)
    if not case.error(result.x, case.lower_bound(result.x, result.y)) <= 1e-8:
        raise RuntimeError(f"no proven optimum: {result}")
    return case.f(result.x)


class Entry(NamedTuple):
    run: Callable[[float], np.ndarray]
    tolerance: float
    seconds: float


def _qualify(run: Callable, case: Smooth, value: float, limit: float) -> Entry | None:
    """The loosest tolerance that is enough, unless a run takes longer than `limit`."""

    def climb() -> Iterator[tuple[float, float]]:
        for tolerance in _LADDER:
            with deadline(limit):
                seconds, x = timed(lambda tolerance=tolerance: run(tolerance))
            if case.error(x, value) <= _ERROR:
                yield tolerance, seconds
                return

    found, _ = isolated(climb)
    return Entry(run, *found[0]) if found else None


class Row(NamedTuple):
    seconds: float
    calls: int
    peer: str
    # With no peer, the time at which they were cut off.
    peer_seconds: float
    # duquad's time at the default tolerance, or a tighter one if that is needed.
    default_seconds: float

    @property
    def ratio(self) -> float:
        return self.seconds / self.peer_seconds

    def __str__(self) -> str:
        milliseconds, sign = 1e3 * self.seconds, "" if self.peer else "< "
        time = f"{milliseconds:.1f}" if milliseconds < 10 else f"{milliseconds:,.0f}"
        ratios = f"{sign}{self.ratio:.2f} ({self.default_seconds / self.peer_seconds:.2f})"
        return f"{time} | {self.calls} | {self.peer or 'none'} | {ratios}"


def race(case: Smooth, value: float) -> Row:
    ours = _qualify(lambda tolerance: _duquad(case, tolerance), case, value, 60.0)
    if ours is None:
        raise RuntimeError("duquad did not reach the error")
    peers = {"SLSQP": _slsqp(case)} if len(case.x0) <= _MOST_FOR_SLSQP else {}
    peers["Clarabel"] = lambda tolerance: _clarabel(case, tolerance)
    peers["trust-constr"] = lambda tolerance: _trust_constr(case, tolerance)
    entries, limit = {"": ours}, max(_PATIENCE * ours.seconds, 1.0 if ours.seconds > 0.02 else 0.3)
    for name, run in peers.items():
        if (entry := _qualify(run, case, value, limit)) is not None:
            entries[name], limit = entry, min(limit, _PATIENCE * entry.seconds + 0.02)
    default = min(ours.tolerance, _ERROR)
    entries["default"] = Entry(ours.run, default, timed(lambda: ours.run(default))[0])
    least = {name: entry.seconds for name, entry in entries.items()}
    for turn in range(30):
        for name, entry in entries.items():
            if (turn - 1) * least[name] < _REPEAT_SECONDS and least[name] < _LONG_SECONDS:
                least[name] = min(
                    least[name], timed(lambda entry=entry: entry.run(entry.tolerance))[0]
                )
    calls: list[None] = []
    _duquad(replace(case, f=lambda x: (calls.append(None), case.f(x))[1]), ours.tolerance)
    seconds, default_seconds = least.pop(""), least.pop("default")
    peer = min(least, key=least.__getitem__, default="")
    return Row(seconds, len(calls), peer, least.get(peer, limit), default_seconds)


def _textbook() -> None:
    rows = {number: race(case, optimum(case)) for number, case in HOCK_SCHITTKOWSKI.items()}
    for number, row in rows.items():
        print(f"| HS{number} | {len(HOCK_SCHITTKOWSKI[number].x0)} | {row} |", flush=True)
    mean = math.exp(np.mean([math.log(row.ratio) for row in rows.values()]))
    print(f"geometric mean of the ratios: {mean:.2f}")


def main() -> None:
    groups = ["textbook", *FAMILIES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", nargs="+", choices=groups, default=groups)
    parser.add_argument("--sizes", nargs="+", type=int, default=_SIZES)
    arguments = parser.parse_args()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for group in arguments.groups:
            if group == "textbook":
                _textbook()
                continue
            for n in arguments.sizes:
                case = FAMILIES[group](n)
                value = optimum(case)
                plain, scaled = race(case, value), race(badly_scaled(case), value)
                print(f"| {group} | {n:,} | {plain} | {scaled} |", flush=True)


if __name__ == "__main__":
    main()
