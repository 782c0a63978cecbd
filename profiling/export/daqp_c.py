"""A controller as DAQP's generated C has it: the solver's sources, a static workspace with the
least-distance form, and bounds that are affine in the parameters.

DAQP's generator is reached from Julia or MATLAB only, so the workspace is written here, with the
arrays that it writes. The rival gets every help: warm starts, its own soft rows, no columns for
parameters that do nothing, and the better of plain and prestabilised condensing.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg

from duquad._export.literals import declarations
from duquad._schemes.embedded.parametric import Family, LeastDistance

_SOURCES = ("daqp.c", "auxiliary.c", "factorization.c")
_GLUE = """
#include "daqp.h"
typedef c_float real;
typedef short place;
#define OPEN DAQP_INF
%s
static real upper[ROWS], lower[ROWS], Mu[ROWS - BOXED + 1], x[N + 1], u[N + 1];
static real lam[ROOM], lam_star[ROOM], L[ROOM * (ROOM + 1) / 2], D[ROOM], xldl[ROOM], zldl[ROOM];
static int sense[ROWS], WS[ROOM];
static DAQPSettings settings = {
    .dual_tol = DAQP_DEFAULT_DUAL_TOL, .zero_tol = DAQP_DEFAULT_ZERO_TOL,
    .pivot_tol = DAQP_DEFAULT_PIVOT_TOL, .progress_tol = DAQP_DEFAULT_PROG_TOL,
    .cycle_tol = DAQP_DEFAULT_CYCLE_TOL, .iter_limit = 1000, .fval_bound = DAQP_INF,
    .sing_tol = DAQP_DEFAULT_SING_TOL, .refactor_tol = DAQP_DEFAULT_REFACTOR_TOL};
static DAQPWorkspace work = {
    .n = N, .m = ROWS, .ms = BOXED, .M = (real *)M, .Rinv = BOXED ? (real *)RINV : 0, .Mu = Mu,
    .dupper = upper, .dlower = lower, .sense = sense, .x = x, .u = u, .lam = lam,
    .lam_star = lam_star, .L = L, .D = D, .xldl = xldl, .zldl = zldl, .WS = WS,
#if SOFT
    .rho_ls = (real *)RHO, .rho_us = (real *)RHO, .w_ls = (real *)W, .w_us = (real *)W,
#endif
    .settings = &settings};
static void start(real eps) {
    settings.primal_tol = eps;
    for (int i = 0; i < ROWS; i++) sense[i] = i >= ROWS - SOFT ? DAQP_SOFT : 0;
    reset_daqp_workspace(&work);
}
static int step(const real *told, real *input) {
    real theta[USED], shift[INPUTS];
    int flag;
    for (int k = 0; k < USED; k++) theta[k] = told[SOURCE[k]];
    for (int i = 0; i < ROWS; i++) {
        real sum = 0;
        for (int k = 0; k < USED; k++) sum += DTH[i * USED + k] * theta[k];
        upper[i] = DU[i] + sum;
        lower[i] = DL[i] + sum;
        if (i < INPUTS) shift[i] = sum;
    }
    work.reuse_ind = 0;
    flag = daqp_ldp(&work);
    if (BOXED) ldp2qp_solution(&work);
    for (int i = 0; i < INPUTS; i++) {
        real value = BOXED ? x[i] : 0;
        for (int j = 0; !BOXED && j < N; j++) value += M[i * N + j] * work.u[j];
        input[i] = SCALE[i] * (value - shift[i]) + OFFSET[i];
    }
    return flag < 0;
}
"""


def build(
    family: Family, inputs: int, precision: str, plain: bool, root: Path
) -> tuple[str, list[Any]]:
    """The C of `start` and `step`, and the compiler's other arguments. `root` is DAQP's csrc."""
    form = LeastDistance(family)
    n, soft = form.n, form.give.size
    # The inputs first and the soft rows last.
    order = np.arange(len(form.M))
    order = np.r_[order[-n:], order[soft:-n], order[:soft]]
    M, (low, high) = form.M[order], (bounds[order] for bounds in form.affine_bounds())
    if plain:
        # The same problem in the coordinates in which the inputs' rows are an upper triangle.
        M = M @ linalg.rq(M[:n])[1].T
    norms = np.linalg.norm(M, axis=1, keepdims=True)
    norms[norms == 0.0] = 1.0
    M, low, high = M / norms, low / norms, high / norms
    used, boxed = np.flatnonzero(high[:, :-1].any(axis=0)), n * plain
    tables = {
        "N": n,
        "ROWS": len(M),
        "BOXED": boxed,
        "SOFT": soft,
        "ROOM": n + soft + 1,
        "USED": used.size,
        "INPUTS": inputs,
        "SOURCE": used,
        "M": M[boxed:].ravel(),
        "RINV": M[:boxed, :boxed][np.triu_indices(boxed)],
        "DTH": high[:, used].ravel(),
        "DU": high[:, -1],
        "DL": low[:, -1],
        "RHO": np.pad(form.give, (len(M) - soft, 0)) / norms[:, 0] ** 2,
        "W": np.pad(form.kink, (len(M) - soft, 0)) * norms[:, 0],
        "SCALE": norms[:inputs, 0],
        "OFFSET": form.offsets[order[:inputs], -1],
    }
    flags = ["-DDAQP_SINGLE_PRECISION"] * (precision == "float") + ["-DDAQP_NO_SOFT_WEIGHTS"] * (
        not soft
    )
    sources = [root.resolve() / "src" / name for name in _SOURCES]
    return _GLUE % declarations(tables, precision), [
        *flags,
        f"-I{root.resolve() / 'include'}",
        *sources,
    ]
