"""The exported robot controller: its size on a Cortex-M4, and its step beside OSQP's generated C.

Sizes are those of a whole program, linked with newlib-nano, less those of an empty one. RAM adds
the deepest stack, bounded by the sum of all the solver's frames. In the race both programs replay
the states of one closed loop, form their vectors from the state and solve warm, in double. Each
runs at the loosest tolerance that gives an error of 1e-6 at every step, and OSQP with the best of
several intervals between its termination checks.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from duquad import export_c
from duquad._export.literals import declarations
from duquad._mpc import robot

from .problems import families
from .solver.trials import error

CROSS_COMPILER = "arm-none-eabi-gcc"
_CORTEX_M4 = (
    "-std=c99 -Wall -Wextra -Werror -pedantic -Os -mcpu=cortex-m4 -mthumb -mfloat-abi=hard "
    "-mfpu=fpv4-sp-d16 -ffunction-sections -fdata-sections -Wl,--gc-sections -fstack-usage "
    "--specs=nano.specs --specs=nosys.specs"
)
_FIRMWARE = """
#include "duquad.h"
static duquad_solver solver;
duquad_real state[DUQUAD_STATES], input[DUQUAD_INPUTS];
int main(void) { duquad_init(&solver); for (;;) duquad_step(&solver, state, input); }
"""
_ERROR, _STEPS = 1e-6, 400
_LADDER = [10.0**-k for k in range(1, 11)]
_CHECK_INTERVALS = (1, 2, 5, 10, 25)
# Prints the least time of a replay, then each step's solution.
_REPLAY = """
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
%s
static double points[%d][10];
static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}
int main(int count, char **words) {
    const int steps = sizeof STATE / sizeof *STATE;
    double least = 1e9, first = now();
    start(atof(words[1]), atoi(words[2]));
    do {
        step(STATE[0]);
        double began = now();
        for (int k = 1; k < steps; k++) memcpy(points[k], step(STATE[k]), sizeof *points);
        double spent = (now() - began) / (steps - 1);
        least = spent < least ? spent : least;
    } while (now() - first < 0.3);
    printf("%%.17g", least);
    for (int k = 10; k < 10 * steps; k++) printf(" %%.17g", points[k / 10][k %% 10]);
    return 0;
}
"""
_OUR_STEP = """
#include "duquad.h"
static duquad_solver solver;
static void start(double eps, int unused) {
    duquad_init(&solver);
    solver.eps = solver.eps_rel = eps;
}
static const double *step(const double *state) {
    double input[1];
    duquad_step(&solver, state, input);
    return solver.x;
}
"""
_OSQP_STEP = """
#include "osqp.h"
#include "workspace.h"
static void start(double eps, int interval) {
    solver.settings->eps_abs = solver.settings->eps_rel = eps;
    solver.settings->check_termination = interval;
}
static const double *step(const double *s) {
    double v[70];
    for (int i = 0; i < 70; i++) {
        const double *a = MAP[i];
        v[i] = a[0] * s[0] + a[1] * s[1] + a[2] * s[2] + a[3] * s[3] + a[4];
    }
    osqp_update_data_vec(&solver, v, v + 10, v + 40);
    osqp_solve(&solver);
    return solver.solution->x;
}
"""


class Footprint(NamedTuple):
    flash: int
    ram: int


def _output(*command: Any, folder: Path) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stderr}")
    return done.stdout


def footprint(source: Any, precision: str, folder: Path) -> Footprint:
    export_c(source, folder, precision=precision)
    (folder / "main.c").write_text(_FIRMWARE)
    (folder / "empty.c").write_text("int main(void) { for (;;); }\n")

    def sections(*sources: str) -> np.ndarray:
        _output(CROSS_COMPILER, *_CORTEX_M4.split(), *sources, "-lm", "-o", "a.elf", folder=folder)
        listing = _output("arm-none-eabi-size", "a.elf", folder=folder)
        return np.array(listing.splitlines()[1].split()[:3], dtype=int)

    text, data, bss = sections("main.c", "duquad.c") - sections("empty.c")
    frames = (line for path in folder.glob("*.su") for line in path.read_text().splitlines())
    stack = sum(int(line.split("\t")[1]) for line in frames)
    return Footprint(int(text + data), int(data + bss + stack))


def _build_ours(folder: Path) -> tuple[str, list[Any]]:
    export_c(robot.controller(), folder)
    return _OUR_STEP, ["duquad.c"]


def _build_osqp(folder: Path) -> tuple[str, list[Any]]:
    import osqp

    plant = families.robot()

    def vectors(state: np.ndarray) -> np.ndarray:
        case = plant.case(state)
        return np.r_[case.q, case.lower, case.lb, case.upper, case.ub]

    case, origin = plant.case(), vectors(np.zeros(4))
    q, low, high = np.split(vectors(plant.initial_state), [10, 40])
    rows = sp.csc_matrix(np.vstack([case.G, np.eye(10)]))
    solver = osqp.OSQP()
    solver.setup(sp.csc_matrix(np.triu(case.Q)), q, rows, low, high, verbose=False, max_iter=10**5)
    # The generated code keeps the penalty that this solve adapts.
    solver.solve(raise_error=True)
    with redirect_stdout(StringIO()):
        solver.codegen(str(folder), parameters="vectors", force_rewrite=True, extension_name=None)
    table = np.transpose([*(vectors(unit) - origin for unit in np.eye(4)), origin])
    includes = ["-Iinc/public", "-Iinc/private"]
    sources = ["workspace.c", *folder.glob("src/*.c")]
    return declarations({"MAP": table}, "double") + _OSQP_STEP, includes + sources


def _step_time(build: Any, intervals: Any, states: np.ndarray, cases: list[Any]) -> float:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        step, sources = build(folder)
        preamble = "typedef double real;\n" + declarations({"STATE": states}, "double") + "\n"
        (folder / "replay.c").write_text(_REPLAY % (preamble + step, len(states)))
        _output("cc", "-O2", "-I.", "replay.c", *sources, "-lm", "-o", "replay", folder=folder)
        times = [np.inf]
        for interval in intervals:
            for eps in _LADDER:
                printed = _output("./replay", str(eps), str(interval), folder=folder)
                numbers = np.array(printed.split(), dtype=float)
                if max(map(error, cases[1:], numbers[1:].reshape(-1, 10))) <= _ERROR:
                    times.append(numbers[0])
                    break
        return min(times)


def race() -> str:
    plant = families.robot()
    cases = plant.closed_loop(_STEPS)
    # q is linear in the state, and fixes it.
    to_q = plant.vectors(np.eye(4)).q
    states = np.linalg.lstsq(to_q.T, np.transpose([case.q for case in cases]))[0].T
    ours = _step_time(_build_ours, [1], states, cases)
    theirs = _step_time(_build_osqp, _CHECK_INTERVALS, states, cases)
    return (
        f"A step takes {1e6 * ours:.2f} µs, and OSQP's {1e6 * theirs:.2f} µs: "
        f"a ratio of {ours / theirs:.2f}, with a target of at most 0.5."
    )


def main() -> None:
    argparse.ArgumentParser(prog="python -m profiling.embedded", description=__doc__).parse_args()
    if not shutil.which(CROSS_COMPILER):
        sys.exit("Install Debian's gcc-arm-none-eabi and libnewlib-arm-none-eabi.")
    controller, spread = robot.controller(), families.robot().state_spread
    sources = {"tolerance": controller, "certified": controller.certify(1e-2, (-spread, spread))}
    print("| Stop | Precision | Flash (bytes) | RAM (bytes) |\n| --- | --- | ---: | ---: |")
    for stop, source in sources.items():
        for precision in ("double", "float"):
            with tempfile.TemporaryDirectory() as folder:
                flash, ram = footprint(source, precision, Path(folder))
            print(f"| {stop} | {precision} | {flash:,} | {ram:,} |")
    print("\n" + race())


if __name__ == "__main__":
    main()
