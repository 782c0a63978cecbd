"""Convex QPs, and smooth convex problems, by inexact dual first-order methods."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"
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

try:
    from ._hot_loops.base.runtime import use_instruction_set as _use_instruction_set
except ModuleNotFoundError as error:
    if error.name != "duquad._hot_loops.base.runtime":
        raise
    raise ImportError(
        "duquad's compiled kernels are not built. In the checkout, run: pip install -e ."
    ) from None

from ._pickles import FormerModules as _FormerModules
from ._pickles import record as _record  # noqa: F401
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
    from ._fits.least_squares import least_squares
    from ._gradient import gradient
    from ._mpc import MPC, MPCError
    from ._plot import plot_convergence
    from ._problem.operators.low_rank import LowRank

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
    "least_squares": "_fits.least_squares",
}
_SUBMODULES = (
    "compat",
    "cvxpy",
    "linopy",
    "network",
    "power",
    "qpsolvers",
    "scipy",
    "sets",
    "torch",
)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


sys.meta_path.append(_FormerModules())
_threads.connect()
if os.environ.get("DUQUAD_KERNELS"):
    _use_instruction_set(os.environ["DUQUAD_KERNELS"])
