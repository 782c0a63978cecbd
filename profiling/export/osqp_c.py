"""A step of the exported robot beside one of OSQP's generated C.

Both programs replay the states of one closed loop, form their vectors from the state and solve
warm, in double. Each runs at the loosest tolerance that gives an error of 1e-6 at every step, and
OSQP with the best of several intervals between its termination checks.
"""

import tempfile
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from duquad import export_c
from duquad._export.literals import declarations
from duquad._mpc import robot

from ..problems import families
from ..solver.trials import error
from .cortex import output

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
        (folder / "replay.c").write_text(_REPLAY % (preamble + step, len(states)), "utf-8")
        output("cc", "-O2", "-I.", "replay.c", *sources, "-lm", "-o", "replay", folder=folder)
        times = [np.inf]
        for interval in intervals:
            for eps in _LADDER:
                printed = output("./replay", str(eps), str(interval), folder=folder)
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
        f"A step takes {1e6 * ours:.2f} us, and OSQP's {1e6 * theirs:.2f} us: "
        f"a ratio of {ours / theirs:.2f}."
    )
