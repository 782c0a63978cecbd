"""A controller's closed loop, replayed by the exported C and by DAQP's generated C.

Both get the state, the last input and the reference of each step that Python took, and solve warm.
Each runs at the loosest tolerance at which every input is within the error below of Python's, or
failing that at its most accurate. The two programs are timed in turns, and the least time counts.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from duquad import export_c
from duquad._export.literals import declarations
from duquad._mpc.forms.family import family_of, held, staged

from . import daqp_c
from .cortex import output, program_size

# As parts of the largest input.
_ERRORS = {"double": 1e-6, "float": 1e-3}
_LADDER = [10.0**-k for k in range(2, 11)]
_TURNS = 20
# Prints the least time of a replay, the steps that failed, and then each step's input.
_REPLAY = """
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include "glue.c"
%s
#define STEPS (int)(sizeof TOLD / sizeof *TOLD)
static real inputs[STEPS][%d];
static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}
int main(int count, char **words) {
    double least = 1e9, first = now();
    int failed;
    do {
        start(atof(words[1]));
        double began = now();
        failed = 0;
        for (int k = 0; k < STEPS; k++) failed += step(TOLD[k], inputs[k]) != 0;
        double spent = (now() - began) / STEPS;
        least = spent < least ? spent : least;
    } while (now() - first < atof(words[2]));
    printf("%%.17g %%d", least, failed);
    for (int k = 0; k < STEPS; k++)
        for (size_t i = 0; i < sizeof *inputs / sizeof(real); i++) printf(" %%.17g", inputs[k][i]);
    return 0;
}
"""
_FIRMWARE = """
#include "glue.c"
real told[%d], input[%d];
int main(void) { start(1e-4f); for (;;) step(told, input); }
"""
_OURS = """
#include <string.h>
#include "duquad.h"
typedef duquad_real real;
static duquad_solver solver;
static void start(real eps) {
    duquad_init(&solver);
    solver.eps = solver.eps_rel = eps;
}
static int step(const real *told, real *input) {
    memcpy(solver.previous_input, told + DUQUAD_STATES, sizeof solver.previous_input);
    memcpy(solver.%s, told + DUQUAD_STATES + DUQUAD_INPUTS, sizeof solver.%s);
    return duquad_step(&solver, told, input);
}
"""


class Score(NamedTuple):
    seconds: float
    flash: int
    # The largest difference from Python's inputs; infinite if a step failed at every tolerance.
    error: float


class Entrant:
    def __init__(
        self, folder: Path, glue: str, arguments: list[Any], told: Any, inputs: Any, precision: str
    ) -> None:
        self._folder, self._inputs, width = folder, inputs, inputs.shape[1]
        (folder / "glue.c").write_text(glue, "utf-8")
        (folder / "main.c").write_text(_FIRMWARE % (told.shape[1], width), "utf-8")
        (folder / "replay.c").write_text(
            _REPLAY % (declarations({"TOLD": told}, precision), width), "utf-8"
        )
        self.flash = program_size(folder, "main.c", *arguments).flash
        output("cc", "-O2", "replay.c", *arguments, "-lm", "-o", "replay", folder=folder)
        errors = {eps: self.replay(eps, 0.0)[1] for eps in _LADDER}
        allowed = _ERRORS[precision] * np.abs(inputs).max()
        self.eps = min(_LADDER, key=lambda eps: max(errors[eps], allowed))
        self.error, self.is_accurate = errors[self.eps], errors[self.eps] <= allowed

    def replay(self, eps: float, seconds: float) -> tuple[float, float]:
        printed = output("./replay", str(eps), str(seconds), folder=self._folder)
        least, failed, *inputs = map(float, printed.split())
        return least, np.inf if failed else np.abs(inputs - self._inputs.ravel()).max()


def entrants(loop: Any, precision: str, daqp: Path, folder: Path) -> list[Entrant]:
    """Ours, then DAQP's two forms, for a `Loop` of profiling.problems.plants."""
    states, told, inputs = zip(*loop.run(loop.controller(eps=1e-10, eps_rel=1e-10)), strict=True)
    references, inputs = np.array([each["reference"] for each in told]), np.array(inputs)
    preview, mpc = references.ndim == 3, loop.controller(reference=0.0)
    previous = np.r_[np.zeros_like(inputs[:1]), inputs[:-1]]
    replayed = np.c_[states, previous, references.reshape(len(inputs), -1)], inputs, precision

    export_c(mpc, folder / "ours", precision=precision, preview=preview)
    field = "reference" if preview else "reference_offset"
    found = [Entrant(folder / "ours", _OURS % (field, field), ["duquad.c"], *replayed)]
    parametric = mpc._parametric(True)
    groups = [held(parametric.columns[name]) for name in ("state", "previous")]
    groups.append((staged if preview else held)(parametric.columns["reference"]))
    for plain in (True, False):
        built = daqp_c.build(
            family_of(parametric, groups, True), inputs.shape[1], precision, plain, daqp
        )
        (folder / f"plain-{plain}").mkdir()
        found.append(Entrant(folder / f"plain-{plain}", *built, *replayed))
    return found


def race(found: list[Entrant]) -> tuple[Score, Score]:
    """Our score, and the best time and size of the rival's forms that are accurate."""
    times = np.min(
        [[each.replay(each.eps, 0.008)[0] for each in found] for _ in range(_TURNS)], axis=0
    )
    ours, *rivals = (Score(t, each.flash, each.error) for t, each in zip(times, found, strict=True))
    accurate = [score for score, each in zip(rivals, found[1:], strict=True) if each.is_accurate]
    best = accurate or [min(rivals, key=lambda score: score.error)]
    return ours, min(best)._replace(flash=min(score.flash for score in best))
