"""The balancing robot: a step's time beside DAQP's, the paper's Fig. 5, and its certified work.

The race replays the states of one closed loop of 400 steps, 30 times and in turns; each step has
its least time. DAQP's side forms all its vectors with one NumPy product, then updates and solves.
"""

import argparse
import gc
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from duquad._extras import import_extra
from duquad._mpc import robot

from .problems import families

_REPLAYS = 30
_SEEDS = range(10)
REGIONS = ([0.2, 0.1, 0.5, 0.5], [0.4, 0.1, 1.5, 1.0], [0.49, 0.1, 3.0, 1.0])


def daqp_controller() -> Callable[[np.ndarray], np.ndarray]:
    import daqp

    plant = families.robot()

    def vectors(state: np.ndarray) -> np.ndarray:
        case = plant.case(state)
        return np.r_[case.q, case.ub, case.upper, case.lb, case.lower]

    case, origin = plant.case(), vectors(np.zeros(4))
    linear = np.transpose([vectors(unit) - origin for unit in np.eye(4)])
    model = daqp.Model()
    model.setup(case.Q, origin[:10], case.G, origin[10:40], origin[40:], np.zeros(30, np.intc))

    def step(state: np.ndarray) -> np.ndarray:
        v = linear @ state + origin
        model.update(f=v[:10], bupper=v[10:40], blower=v[40:])
        return model.solve()[0][:1]

    return step


def step_race() -> None:
    loop = robot.closed_loop(400)
    steps = {"duquad": robot.controller().step, "DAQP": daqp_controller()}
    least = {name: np.full(len(loop.inputs), np.inf) for name in steps}
    gc.disable()
    for _ in range(_REPLAYS):
        for name, step in steps.items():
            inputs = []
            for k, state in enumerate(loop.states[:-1]):
                began = perf_counter()
                first = step(state)
                least[name][k] = min(perf_counter() - began, least[name][k])
                inputs.append(first[0])
            np.testing.assert_allclose(inputs, loop.inputs[:, 0], atol=1e-6)
    gc.enable()
    ours, theirs = (1e6 * times.mean() for times in least.values())
    print(f"A step: {ours:.1f} µs, DAQP {theirs:.1f} µs, ratio {ours / theirs:.2f} (target 1.0)\n")


def roughness(loop: Any) -> float:
    """The sum of the squared changes of the input."""
    return float((np.diff(loop.inputs[:, 0], prepend=0.0) ** 2).sum())


def smoothing() -> None:
    print("| β | Σ(Δu)², relative to β = 0 |\n| ---: | ---: |")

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
        "\n| States within ± | Outer × inner | Flops | To fit 8 ms |\n| --- | ---: | ---: | ---: |"
    )
    for spread in map(np.array, REGIONS):
        found = robot.controller().certify(1e-2, (-spread, spread))
        assert found.flops is not None
        print(
            f"| {', '.join(f'{end:g}' for end in spread)} | {found.outer_iterations:,} × "
            f"{found.inner_iterations} | {found.flops:,} | "
            f"{found.flops / robot.PERIOD / 1e6:,.1f} Mflop/s |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m profiling.control", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs" / "figures")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    step_race()
    smoothing()
    certified_work()
    figure_5(folder / "robot.png")


if __name__ == "__main__":
    main()
