"""Active-set certificates of some controllers, in CPU time on one thread, and their figures."""

import argparse
from functools import partial
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
from scipy import signal

from duquad import MPC
from duquad._mpc import robot

from ..problems import plants

_EPS = 1e-6
_FIGURES = Path(__file__).parents[2] / "docs" / "figures"


def _robot(horizon: int) -> tuple[MPC, Any]:
    limits = {"u_min": -robot.INPUT_LIMIT, "u_max": robot.INPUT_LIMIT}
    limits |= {"x_min": -robot.STATE_LIMITS, "x_max": robot.STATE_LIMITS}
    return MPC(robot.A, robot.B, robot.Q, robot.R, horizon, **limits), robot.REGION


def _cart(horizon: int) -> tuple[MPC, Any]:
    limits = {"u_min": -1, "u_max": 1, "x_min": [-10, -0.8], "x_max": [10, 0.8]}
    return MPC([[1, 0.1], [0, 1]], [0.005, 0.1], [10, 1], 0.1, horizon, **limits), [5, 0.8]


def _cartpole(horizon: int) -> tuple[MPC, Any]:
    return plants.cartpole(horizon).controller(), [1, 1, 0.2, 1]


def _afti16(horizon: int) -> tuple[MPC, Any]:
    """With hard limits, and the weight on the input in place of its change."""
    return plants.afti16(horizon).controller(soft=None, R=0.1, rate_penalty=0), [10, 0.4, 3, 10]


def _masses(count: int, forces: int, horizon: int) -> tuple[MPC, Any]:
    """A chain on springs between two walls, with forces at its ends."""
    ones = np.eye(count)
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * ones
    A, every = np.block([[0 * ones, ones], [springs, -0.05 * ones]]), np.eye(2 * count)
    A, B, *_ = signal.cont2discrete((A, every[:, [count, -1][:forces]], every, 0), 0.5)
    return MPC(A, B, 1, 1, horizon, u_min=-0.5, u_max=0.5), np.ones(2 * count)


PLANTS = {"robot": _robot, "cart": _cart, "cartpole": _cartpole, "afti16": _afti16}
PLANTS |= {"two-masses": partial(_masses, 2, 1), "three-masses": partial(_masses, 3, 2)}
_USUAL = ["robot:10", "cart:10", "afti16:10", "robot:20", "cart:20", "cartpole:20", "afti16:20"]


def certified(case: str) -> Any:
    name, horizon = case.split(":")
    mpc, spread = PLANTS[name](int(horizon))
    return mpc.certify(_EPS, (-np.array(spread), np.array(spread)), method="active-set")


def closed_loops() -> None:
    limits = {"u_min": -1, "u_max": 1}
    cart = MPC([[1, 0.1], [0, 1]], [0.005, 0.1], [10, 1], 0.1, 10, **limits)
    lagging = [[1, 0.1, 0], [0, 1, 0.1], [0, 0, 0.8]], [0, 0, 0.2], [10, 1, 0.1], 0.1, 10
    cases = {
        "cart": (cart, [2, 0.5], [0, 0.01]),
        "cart with a lag": (MPC(*lagging, **limits), [1, 0.3, 0.2], [0.002] * 3),
        "robot": (robot.controller(), robot.STARTS, robot.PUSHES),
    }
    print("| Case | Precision | Iterations | Flops | Facets | Input's error | Seconds |")
    print("| --- | --- |" + " ---: |" * 5)
    for name, (mpc, starts, pushes) in cases.items():
        boxes = [(-np.array(each), np.array(each)) for each in (starts, pushes)]
        for precision, eps in (("double", _EPS), ("float", 1e-2)):
            began = process_time()
            found = mpc.certify(
                eps, boxes[0], method="active-set", closed_loop=True, disturbance=boxes[1],
                precision=precision,
            )  # fmt: skip
            error = "" if found.input_error is None else f"{found.input_error:.2g}"
            print(
                f"| {name} | {precision} | {found.outer_iterations} | {found.flops:,} "
                f"| {len(found.region[1])} | {error} | {process_time() - began:.2f} |",
                flush=True,
            )


def figures() -> None:
    ax = certified("robot:10").plot(axes=(2, 0))
    ax.set(xlabel="angle (degrees)", ylabel="position")
    ax.figure.savefig(_FIGURES / "worst-case.png", dpi=100)
    ax = robot.shipped().plot_loop(axes=(2, 3))
    ax.set(xlabel="angle (degrees)", ylabel="its speed")
    ax.figure.savefig(_FIGURES / "closed-loop.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m profiling.certify", description=__doc__)
    parser.add_argument("cases", nargs="*", default=_USUAL, help=f"as robot:30, of {list(PLANTS)}")
    parser.add_argument("--figure", action="store_true", help="draw the figures instead")
    parser.add_argument("--closed-loop", action="store_true", help="certify closed loops instead")
    options = parser.parse_args()
    if options.figure:
        return figures()
    if options.closed_loop:
        return closed_loops()
    print("| Case | Iterations | Flops | Regions | Merged | Attained | Seconds |")
    print("| --- | ---: | ---: | ---: | --- | --- | ---: |")
    for case in options.cases:
        began, found = process_time(), certified(case)
        print(
            f"| {case} | {found.outer_iterations} | {found.flops:,} | {found.regions:,} "
            f"| {found.merged} | {found.attained} | {process_time() - began:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
