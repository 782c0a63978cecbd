"""Exported C, compiled strictly and called through ctypes."""

import ctypes
import re
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

from duquad import export_c
from duquad._schemes.embedded.checked import checked_program
from duquad._schemes.embedded.program import Run
from duquad._schemes.embedded.working_set import THRESHOLDS, Limits

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
STATUSES = [
    "solved",
    "max_iterations",
    "infeasible",
    "numerical_error",
    "invalid_input",
    "not_covered",
    "completed",
    "unbounded",
]
FALLBACKS = [None, "prediction", "plan", "feedback", "held"]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

needs_counter = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")

_SHIM = """
#include "duquad.h"
duquad_solver instance;
#define VECTOR(v, size) \\
    void *at_##v(void) { return instance.v; } int size_##v(void) { return size; }
#define SIGNAL(v) VECTOR(v, sizeof instance.v / sizeof(duquad_real))
VECTOR(q, DUQUAD_VARIABLES) VECTOR(lb, DUQUAD_VARIABLES) VECTOR(ub, DUQUAD_VARIABLES)
VECTOR(g, DUQUAD_ROWS) VECTOR(lower, DUQUAD_ROWS) VECTOR(upper, DUQUAD_ROWS)
VECTOR(x, DUQUAD_VARIABLES) VECTOR(y, DUQUAD_ROWS) VECTOR(z, DUQUAD_VARIABLES)
int inputs(void) { return DUQUAD_INPUTS; }
long iterations(void) { return instance.iterations; }
int fell_back(void) {
#if DUQUAD_FALLS_BACK
    return instance.fell_back;
#endif
    return 0;
}
double objective(void) { return (double)instance.objective; }
"""
_SIGNALS = r"\b(previous_input|reference_offset|reference|forecast|estimate|parameters)\["
# As C++, with a number that counts its arithmetic in the place of a real.
_COUNTING = """
#include <math.h>
#include <string.h>
long operations;
struct counted {
    NUMBER value;
    counted() = default;
    constexpr counted(double value) : value((NUMBER)value) {}
    explicit operator double() const { return value; }
    constexpr counted operator-() const { return -value; }
};
#define ARITHMETIC(op) \\
    static counted operator op(counted a, counted b) { return operations++, a.value op b.value; } \\
    static void operator op##=(counted &a, counted b) { a = a op b; }
#define RELATION(op) static bool operator op(counted a, counted b) { return a.value op b.value; }
ARITHMETIC(+) ARITHMETIC(-) ARITHMETIC(*) ARITHMETIC(/)
RELATION(<) RELATION(>) RELATION(<=) RELATION(>=) RELATION(==) RELATION(!=)
static counted fabs(counted a) { return fabs(a.value); }
static counted sqrt(counted a) { return operations++, sqrt(a.value); }
static counted fabsf(counted a) { return fabs(a); }
static counted sqrtf(counted a) { return sqrt(a); }
extern "C" {
#include "duquad.c"
#include "shim.c"
}
"""


def compile_c(*arguments):
    done = subprocess.run(["cc", *STRICT, *arguments, "-lm"], capture_output=True, text=True)
    assert not done.returncode, done.stderr


class Hosted:
    """As `Compiled` for a QP, on the copy of that C in the extension, which saves compiling."""

    def __init__(self, qp, precision="double", eps=None):
        eps = eps or THRESHOLDS[precision].eps
        self._run = Run(checked_program(qp, precision, Limits(eps, eps, None)))

    def __getitem__(self, name):
        return self._run[name]

    def solve(self):
        return SimpleNamespace(
            status=self._run.solve(),
            **{name: self[name].astype(float) for name in "xyz"},
            objective=self["objective"][0],
            iterations=self._run.iterations,
        )


class Compiled:
    """`compiled["q"]` is a view of that field of the C solver. With `counted`, results have the
    `flops` that the C really did."""

    def __init__(self, source, folder, precision="double", counted=False, flags=(), **options):
        header, body = self.exported = export_c(source, folder, precision=precision, **options)
        signals = "".join(
            f"SIGNAL({name})\n" for name in re.findall(_SIGNALS, header.read_text("utf-8"))
        )
        (folder / "shim.c").write_text(_SHIM + signals, "utf-8")
        shared = "-shared", "-fPIC", "-o", folder / "lib.so"
        if counted:
            header.write_text(
                header.read_text("utf-8").replace(f"typedef {precision}", "typedef counted"),
                "utf-8",
            )
            (folder / "counting.cpp").write_text(_COUNTING, "utf-8")
            subprocess.run(
                ["c++", "-w", f"-DNUMBER={precision}", *shared, folder / "counting.cpp"], check=True
            )
        else:
            compile_c(*flags, *shared, body, folder / "shim.c")
        self.library = library = ctypes.CDLL(str(folder / "lib.so"))
        self._operations = (
            ctypes.c_long.in_dll(library, "operations") if counted else ctypes.c_long()
        )
        self.real = ctypes.c_float if precision == "float" else ctypes.c_double
        self.solver = ctypes.byref(ctypes.c_char.in_dll(library, "instance"))
        library.objective.restype, library.iterations.restype = ctypes.c_double, ctypes.c_long
        self.restart()

    def restart(self):
        self.library.duquad_init(self.solver)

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
        return self._result(status, input=first, fell_back=FALLBACKS[self.library.fell_back()])

    def limit(self, kind, entry, stage, low, high):
        kind = ["u", "du", "x", "y", "constraints"].index(kind)
        return self.library.duquad_limit(
            self.solver, kind, entry, stage, self.real(low), self.real(high)
        )

    def _result(self, status, **more):
        flops, self._operations.value = self._operations.value, 0
        return SimpleNamespace(
            flops=flops,
            **{name: self[name].astype(float) for name in "xyz"},
            **more,
            status=STATUSES[status],
            objective=self.library.objective(),
            iterations=self.library.iterations(),
        )
