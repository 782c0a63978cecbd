"""Exported C, compiled strictly and called through ctypes."""

import ctypes
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

from duquad import export_c

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
STATUSES = [
    "solved",
    "max_iterations",
    "infeasible",
    "numerical_error",
    "invalid_input",
    "not_covered",
    "completed",
]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

_SHIM = """
#include "duquad.h"
duquad_solver solver;
#define VECTOR(v, size) \\
    duquad_real *at_##v(void) { return solver.v; } int size_##v(void) { return size; }
VECTOR(q, DUQUAD_VARIABLES) VECTOR(lb, DUQUAD_VARIABLES) VECTOR(ub, DUQUAD_VARIABLES)
VECTOR(g, DUQUAD_ROWS) VECTOR(lower, DUQUAD_ROWS) VECTOR(upper, DUQUAD_ROWS)
VECTOR(x, DUQUAD_VARIABLES) VECTOR(y, DUQUAD_ROWS) VECTOR(z, DUQUAD_VARIABLES)
#if DUQUAD_STATES && !DUQUAD_CERTIFIED
VECTOR(reference_offset, DUQUAD_STATES)
#endif
int inputs(void) { return DUQUAD_INPUTS; }
long iterations(void) { return solver.iterations; }
double objective(void) { return solver.objective; }
"""


def compile_c(*arguments):
    done = subprocess.run(["cc", *STRICT, *arguments, "-lm"], capture_output=True, text=True)
    assert not done.returncode, done.stderr


class Compiled:
    """`compiled["q"]` is a view of that field of the C solver."""

    def __init__(self, source, folder, precision="double", **options):
        _, body = export_c(source, folder, precision=precision, **options)
        (folder / "shim.c").write_text(_SHIM)
        compile_c("-shared", "-fPIC", "-o", folder / "lib.so", body, folder / "shim.c")
        self.library = library = ctypes.CDLL(str(folder / "lib.so"))
        self.real = ctypes.c_float if precision == "float" else ctypes.c_double
        self.solver = ctypes.byref(ctypes.c_char.in_dll(library, "solver"))
        library.objective.restype, library.iterations.restype = ctypes.c_double, ctypes.c_long
        library.duquad_init(self.solver)

    def __getitem__(self, name):
        address = getattr(self.library, f"at_{name}")
        address.restype = ctypes.POINTER(self.real)
        size = getattr(self.library, f"size_{name}")()
        return np.ctypeslib.as_array(address(), (max(size, 1),))[:size]

    def solve(self):
        return self._result(self.library.duquad_solve(self.solver))

    def step(self, state):
        """The result, with the `input`, which is NaN if the step left it alone."""
        state = np.array(state, self.real)
        first = np.full(self.library.inputs(), np.nan, self.real)
        status = self.library.duquad_step(self.solver, state.ctypes, first.ctypes)
        return self._result(status, input=first)

    def _result(self, status, **more):
        return SimpleNamespace(
            **{name: self[name].astype(float) for name in "xyz"},
            **more,
            status=STATUSES[status],
            objective=self.library.objective(),
            iterations=self.library.iterations(),
        )
