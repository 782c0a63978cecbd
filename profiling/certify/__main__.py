"""Active-set certificates of some controllers, in CPU time on one thread, and the robot's slice."""

import argparse
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np

from duquad import MPC
from duquad._mpc import robot

from ..problems import plants

_EPS = 1e-6
_FIGURE = Path(__file__).parents[2] / "docs" / "figures" / "worst-case.png"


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


PLANTS = {"robot": _robot, "cart": _cart, "cartpole": _cartpole, "afti16": _afti16}
_USUAL = ["robot:10", "cart:10", "afti16:10", "robot:20", "cart:20", "cartpole:20", "afti16:20"]


def certified(case: str) -> Any:
    name, horizon = case.split(":")
    mpc, spread = PLANTS[name](int(horizon))
    return mpc.certify(_EPS, (-np.array(spread), np.array(spread)), method="active-set")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m profiling.certify", description=__doc__)
    parser.add_argument("cases", nargs="*", default=_USUAL, help=f"as robot:30, of {list(PLANTS)}")
    parser.add_argument("--figure", action="store_true", help=f"draw {_FIGURE.name} instead")
    options = parser.parse_args()
    if options.figure:
        ax = certified("robot:10").plot(axes=(2, 0))
        ax.set(xlabel="angle (degrees)", ylabel="position")
        return ax.figure.savefig(_FIGURE, dpi=100)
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
