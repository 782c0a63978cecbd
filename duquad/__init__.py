"""Convex QPs, and smooth convex problems, by inexact dual first-order methods."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

try:
    _kernels = importlib.import_module("duquad._kernels")
except ModuleNotFoundError as error:
    if error.name != "duquad._kernels":
        raise
    raise ImportError(
        "duquad's compiled kernels are not built. In the checkout, run: pip install -e ."
    ) from None

from ._problem import threads as _threads
from ._problem.qp import QP
from ._problem.result import Progress, Result, Status
from ._solver.methods import ALM, FALM, IDFGM, IDGM, solve

if TYPE_CHECKING:
    from ._batch.solve import BatchResult, solve_batch
    from ._certify import Certificate, certify
    from ._convex import ConvexProblem
    from ._diagnosis import Diagnosis, diagnose
    from ._export import export_c
    from ._files import read, write
    from ._gradient import gradient
    from ._mpc import MPC, MPCError
    from ._plot import plot_convergence
    from ._problem.operators.low_rank import LowRank
    from ._solver.least_squares import least_squares

__version__ = "0.1.0"
__all__ = [
    "ALM",
    "FALM",
    "IDFGM",
    "IDGM",
    "MPC",
    "QP",
    "BatchResult",
    "Certificate",
    "ConvexProblem",
    "Diagnosis",
    "LowRank",
    "MPCError",
    "Progress",
    "Result",
    "Status",
    "certify",
    "diagnose",
    "export_c",
    "gradient",
    "least_squares",
    "plot_convergence",
    "read",
    "solve",
    "solve_batch",
    "write",
]

# What sits above the solver is imported on first use.
_HOMES = {
    "BatchResult": "_batch",
    "solve_batch": "_batch",
    "Certificate": "_certify",
    "certify": "_certify",
    "ConvexProblem": "_convex",
    "Diagnosis": "_diagnosis",
    "diagnose": "_diagnosis",
    "export_c": "_export",
    "read": "_files",
    "write": "_files",
    "gradient": "_gradient",
    "MPC": "_mpc",
    "MPCError": "_mpc",
    "plot_convergence": "_plot",
    "LowRank": "_problem.operators.low_rank",
    "least_squares": "_solver.least_squares",
}
_SUBMODULES = ("compat", "cvxpy", "network", "power", "qpsolvers", "scipy", "sets", "torch")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# Pickles of version 0.1.0 name their classes' modules as they were then.
for _old, _new in (
    ("_result", "_problem.result"),
    ("_solvers", "_solver.methods"),
    ("_driver", "_solver.driver"),
):
    sys.modules[f"{__name__}.{_old}"] = sys.modules[f"{__name__}.{_new}"]

_threads.connect()
if os.environ.get("DUQUAD_KERNELS"):
    _kernels.use_instruction_set(os.environ["DUQUAD_KERNELS"])
