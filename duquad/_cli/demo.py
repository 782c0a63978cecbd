"""The two experiments of the paper and the robot's worst case, in a few seconds."""

from argparse import Namespace
from itertools import product
from typing import Any

import numpy as np

from .._problem.qp import QP
from .._solver.methods import solve

_VARIABLES, _ROWS = 150, 225
_PAPER_EPS = 1e-2
_ROBOT_STEPS = 200
# Seconds below which a solve is repeated, and the second run shown.
_BRIEF = 0.1
_WAYS: dict[str, dict[str, Any]] = {
    "the default": {},
    "ALM with a factorization": {"method": "alm", "factorize": True},
    "IDFGM on products alone": {"method": "idfgm", "factorize": False},
    "IDGM on products alone": {"method": "idgm", "factorize": False},
} | {
    f"the paper's {method}, {iterate}, eps {_PAPER_EPS:g}": {
        "method": method, "iterate": iterate, "variant": "paper", "eps": _PAPER_EPS,
        "max_outer": 10**6,
    }
    for method, iterate in product(("IDFGM", "IDGM"), ("last", "average"))
}  # fmt: skip


def demo(_options: Namespace) -> int:
    succeeded = _random_qp()
    _robot_loop()
    _robot_certificate()
    return 0 if succeeded else 1


def _random_qp() -> bool:
    rng, n = np.random.default_rng(0), _VARIABLES
    M, G = rng.standard_normal((n, n)), rng.standard_normal((_ROWS, n)) / np.sqrt(n)
    upper = G @ rng.uniform(-0.5, 0.5, n) + rng.uniform(0.01, 1.0, _ROWS)
    qp = QP(M.T @ M / n + 2 * np.eye(n), rng.standard_normal(n), G, upper=upper, lb=-1, ub=1)
    print(f"A random QP with {qp.n} variables, {qp.p} rows and a box\n")
    print(
        f"{'asked for':<40}{'scheme':<16}{'status':<8}"
        f"{'objective':>11}{'outer':>8}{'inner':>8}{'time':>11}"
    )
    results = []
    for label, options in _WAYS.items():
        result = solve(qp, **options)
        # The first run of a scheme also loads its code.
        if result.solve_time < _BRIEF:
            result = solve(qp, **options)
        results.append(result)
        print(
            f"{label:<40}{result.method:<16}{result.status:<8}"
            f"{result.objective:11.6f}{result.outer_iterations:8d}{result.inner_iterations:8d}"
            f"{1e3 * (result.setup_time + result.solve_time):8.1f} ms",
            flush=True,
        )
    return all(result.success for result in results)


def _robot_loop() -> None:
    from .._mpc import robot

    print(
        f"\nThe balancing robot: {_ROBOT_STEPS} steps of {1e3 * robot.PERIOD:g} ms, "
        f"tilted after every {robot.TILT_PERIOD}\n"
    )
    print(
        f"{'solver':<24}{'rate penalty':>13}{'largest tilt':>14}{'first inputs':>27}{'a solve':>13}"
    )
    solvers = {"tuned": {}, f"paper's IDGM, eps {_PAPER_EPS:g}": robot.PAPER_SOLVER}
    for (name, options), penalty in product(solvers.items(), (0.0, robot.RATE_PENALTY)):
        loop = robot.closed_loop(_ROBOT_STEPS, penalty, **options)
        tilt = np.abs(loop.states[:, robot.ANGLE]).max()
        inputs = "".join(f"{value:9.4f}" for value in loop.inputs[:3, 0])
        seconds = np.median([result.solve_time for result in loop.results])
        print(f"{name:<24}{penalty:13g}{tilt:10.2f} deg{inputs}{1e6 * seconds:10.1f} us")


def _robot_certificate() -> None:
    from .._mpc import robot

    print(f"\nThe robot's worst case, proven for every state within +-{robot.REGION}\n")
    print(robot.controller().certify(1e-6, (-robot.REGION, robot.REGION), method="active-set"))
