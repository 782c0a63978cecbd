"""Exported C: the robot's size and its run on an emulated Cortex-M4, and races with generated C."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from duquad._mpc import robot

from .export import osqp_c, race
from .export.cortex import CROSS_COMPILER, Emulated, footprint
from .problems import families, plants

_PRECISIONS = ("double", "float")
# An STM32F4's clock, and a cautious mean for the cycles that an instruction takes there.
_HERTZ, _CYCLES = 168e6, 2
_EMULATED_STATES, _FIRMWARE_STATES = 40, 1000


def _robot_loop() -> Any:
    limits = {"u_min": -robot.INPUT_LIMIT, "u_max": robot.INPUT_LIMIT}
    limits |= {"x_min": -robot.STATE_LIMITS, "x_max": robot.STATE_LIMITS}
    keywords = dict(A=robot.A, B=robot.B, Q=robot.Q, R=robot.R, horizon=robot.HORIZON, **limits)
    tilts = robot.disturbance(400)
    return plants.Loop(
        keywords,
        robot.INITIAL_STATE,
        len(tilts),
        lambda _: {"reference": np.zeros(4)},
        lambda k, x, u: robot.A @ x + robot.B @ u + tilts[k],
    )


def _cart_loop() -> Any:
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    limits = {"u_min": -1, "u_max": 1, "x_min": [-10, -0.8], "x_max": [10, 0.8]}
    targets = np.repeat([[3.0, 0.0], [-2.0, 0.0], [-1.5, 0.0]], [70, 90, 40], axis=0)
    keywords = dict(A=A, B=B, Q=[10, 1], R=0.1, horizon=20, **limits)
    return plants.Loop(keywords, np.zeros(2), len(targets), lambda k: {"reference": targets[k]})


LOOPS = {
    "robot, N = 10": _robot_loop,
    "cart, N = 20": _cart_loop,
    "cartpole, N = 9": plants.cartpole,
    "quadcopter, N = 10": lambda: plants.quadcopter(10),
    "Crazyflie with a preview, N = 9": plants.crazyflie,
    "AFTI-16, N = 10": lambda: plants.afti16(10),
    "AFTI-16, N = 25": lambda: plants.afti16(25),
}


def _certified_robot() -> Any:
    return robot.controller().certify(1e-6, (-robot.REGION, robot.REGION), method="active-set")


def sizes(folder: Path) -> None:
    spread = families.robot().state_spread
    sources = {
        "tolerance": robot.controller(),
        "active-set certificate": _certified_robot(),
        "first-order certificate": robot.controller().certify(1e-2, (-spread, spread)),
    }
    print("| Source | Precision | Flash (bytes) | RAM (bytes) |\n| --- | --- | ---: | ---: |")
    for name, source in sources.items():
        for precision in _PRECISIONS:
            flash, ram = footprint(source, precision, folder / name / precision)
            print(f"| {name} | {precision} | {flash:,} | {ram:,} |")


def emulation(folder: Path) -> None:
    certificate, mpc = _certified_robot(), robot.controller(eps=1e-10, eps_rel=1e-10)
    states = robot.REGION * np.random.default_rng(0).uniform(-1, 1, (_EMULATED_STATES, 4))
    states = np.r_[[certificate.worst_state], certificate._centres[:_EMULATED_STATES], states]
    print("| Precision | Iterations | Instructions | Time | Of the period | Most seen | Error |")
    print("| --- |" + " ---: |" * 6)
    for precision in _PRECISIONS:
        emulated = Emulated(certificate, precision, folder / precision)
        worst, *_ = steps = [emulated.step(state) for state in states]
        assert {step.status for step in steps} == {6 if precision == "float" else 0}
        error = max(
            abs(step.input - mpc.step(x)).max() for step, x in zip(steps, states, strict=True)
        )
        seconds = worst.instructions * _CYCLES / _HERTZ
        print(
            f"| {precision} | {worst.iterations} | {worst.instructions:,} | {1e3 * seconds:.2g} ms "
            f"| {seconds / robot.PERIOD:.0%} | {max(step.instructions for step in steps):,} "
            f"| {error:.0e} |"
        )


def firmware(folder: Path) -> None:
    certificate = robot.shipped()
    flash, ram = footprint(certificate, "float", folder / "size")
    emulated = Emulated(certificate, "float", folder / "timed", timing=True)
    timed, domain = emulated.worst_instructions(), certificate._loop.domain
    states = np.r_[certificate._centres, domain.samples(np.random.default_rng(0), _FIRMWARE_STATES)]
    most = max(emulated.step(state).instructions for state in states)
    print("| Flash (bytes) | RAM (bytes) | Timed instructions | Time | Most seen elsewhere |")
    print("|" + " ---: |" * 5)
    print(
        f"| {flash:,} | {ram:,} | {timed:,} | {1e3 * timed * _CYCLES / _HERTZ:.2g} ms | {most:,} |"
    )


def races(folder: Path, daqp: Path, only: str) -> None:
    print(
        "| Loop | Precision | Step (us) | DAQP | Ratio | Flash (kB) | DAQP | Ratio | Error | DAQP |"
    )
    print("| --- | --- |" + " ---: |" * 8)
    for name in (name for name in LOOPS if only in name):
        for precision in _PRECISIONS:
            ours, rival = race.race(
                race.entrants(LOOPS[name](), precision, daqp, folder / name / precision)
            )
            print(
                f"| {name} | {precision} | {1e6 * ours.seconds:.2f} | {1e6 * rival.seconds:.2f} "
                f"| {ours.seconds / rival.seconds:.2f} | {ours.flash / 1e3:.1f} "
                f"| {rival.flash / 1e3:.1f} "
                f"| {ours.flash / rival.flash:.2f} | {ours.error:.0e} | {rival.error:.0e} |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m profiling.embedded", description=__doc__)
    parser.add_argument("--daqp", type=Path, help="race with DAQP: csrc in its source distribution")
    parser.add_argument("--only", default="", help="race only the loops whose names hold this")
    options = parser.parse_args()
    if not shutil.which(CROSS_COMPILER):
        sys.exit("Install Debian's gcc-arm-none-eabi and libnewlib-arm-none-eabi.")
    with tempfile.TemporaryDirectory() as name:
        if options.daqp:
            return races(Path(name), options.daqp, options.only)
        for table in (sizes, emulation, firmware):
            table(Path(name))
            print()
    print(osqp_c.race())


if __name__ == "__main__":
    main()
