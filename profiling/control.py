"""The controller's figures: a step's time beside its rivals', the balancing robot with the paper's
Fig. 5 and its certified work, and the plots of the manual's examples."""

import argparse
import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np

from duquad._extras import import_extra
from duquad._mpc import robot

from .mpc import steps

_DOCS = Path(__file__).parents[1] / "docs"
_SEEDS = range(10)
REGIONS = ([0.2, 0.1, 0.5, 0.5], [0.4, 0.1, 1.5, 1.0], [0.49, 0.1, 3.0, 1.0])


def roughness(loop: Any) -> float:
    """The sum of the squared changes of the input."""
    return float((np.diff(loop.inputs[:, 0], prepend=0.0) ** 2).sum())


def smoothing() -> None:
    print("| Rate penalty | Squared changes, relative to none |\n| ---: | ---: |")

    def over_seeds(penalty: float) -> np.ndarray:
        loops = (robot.closed_loop(200, penalty, seed, **robot.PAPER_SOLVER) for seed in _SEEDS)
        return np.array([roughness(loop) for loop in loops])

    plain = over_seeds(0.0)
    for penalty in (robot.RATE_PENALTY, 1.0, 10.0):
        ratios = over_seeds(penalty) / plain
        print(f"| {penalty:g} | {ratios.min():.3f} to {ratios.max():.3f} |")


def figure_5(path: Path) -> None:
    figure = import_extra("matplotlib.figure", "plot").Figure((9, 3.2), layout="constrained")
    angle, duty = figure.subplots(1, 2)
    for penalty, style in ((0.0, "-"), (robot.RATE_PENALTY, "--")):
        loop = robot.closed_loop(100, penalty, **robot.PAPER_SOLVER)
        angle.plot(loop.states[:, robot.ANGLE], style, label=f"β = {penalty:g}")
        duty.plot(loop.inputs, style, drawstyle="steps-post")
    for ax, label in ((angle, "angle (degrees)"), (duty, "input (duty cycle, %)")):
        ax.set(xlabel="step of 8 ms", ylabel=label)
        ax.grid(alpha=0.3)
    angle.legend()
    figure.savefig(path, dpi=80)


def certified_work() -> None:
    print(
        "\n| States within +- | Outer x inner | Flops | To fit 8 ms |\n| --- | ---: | ---: | ---: |"
    )
    for spread in map(np.array, REGIONS):
        found = robot.controller().certify(1e-2, (-spread, spread))
        assert found.flops is not None
        print(
            f"| {', '.join(f'{end:g}' for end in spread)} | {found.outer_iterations:,} x "
            f"{found.inner_iterations} | {found.flops:,} | "
            f"{found.flops / robot.PERIOD / 1e6:,.1f} Mflop/s |"
        )


def example_plots(folder: Path) -> None:
    """The page's own code draws them."""
    import_extra("matplotlib", "plot").use("Agg")
    page = (_DOCS / "mpc-examples.md").read_text("utf-8")
    with contextlib.chdir(folder):
        exec("".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)), {})


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m profiling.control", description=__doc__)
    parser.add_argument(
        "part", nargs="?", choices=["steps", "robot", "examples"], help="default: all"
    )
    parser.add_argument("--plants", default="", help="a regular expression for the plants to race")
    parser.add_argument("--out", type=Path, default=_DOCS / "figures")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    if arguments.part in (None, "steps"):
        steps.race(arguments.plants)
    if arguments.part in (None, "robot"):
        smoothing()
        certified_work()
        figure_5(arguments.out / "robot.png")
    if arguments.part in (None, "examples"):
        example_plots(arguments.out)


if __name__ == "__main__":
    main()
