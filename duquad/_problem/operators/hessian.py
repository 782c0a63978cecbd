"""Any operator as the Q of a QP."""

from types import SimpleNamespace
from typing import Any

from ..._kernels import Matrix
from . import kinds
from .called import CalledHessian
from .low_rank import LowRank


def held_hessian(Q: Any, diagonal: Any) -> Matrix:
    if isinstance(Q, LowRank):
        return Q._matrix
    if hasattr(Q, "matvec"):
        return kinds.held(CalledHessian(Q, diagonal))
    blocks = kinds.rows_operator(Q, "Q")
    operator = CalledHessian(SimpleNamespace(shape=Q.shape, matvec=blocks.apply), diagonal)
    operator.given = Q
    return kinds.held(operator)
