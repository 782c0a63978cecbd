"""Pulls the gradient of a loss in x back to a QP's data."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._batch.results import BatchResult
from .._problem import inputs as _inputs
from .._problem import options as _options
from .._problem.qp import QP
from .._problem.result import Result
from .adjoint import pull_back, warn_of_doubts
from .fields import Gradient
from .solutions import Solutions, require_own_solutions

__all__ = ["gradient"]


def gradient(
    qp: QP,
    result: Result | BatchResult,
    dx: ArrayLike,
    *,
    unsolved: Literal["raise", "mask"] = "raise",
    **options: Any,
) -> Gradient:
    """From the gradient `dx` of a loss in the solution x, return its gradient in the data.

    The answer has the fields Q, q, G, g, lower, upper, lb and ub, each computed when it is first
    read. Q and G are sparse where the data is. For a batch, the vectors have a row for each
    instance, Q and G are summed over the instances, and `[i]` gives one instance's gradient.
    A `RuntimeWarning` says if x has a kink, so that the gradient holds on one side only.

    Args:
        qp: The `QP` that was solved. After `solver.update`, that is `solver.problem`.
        result: Its `Result`, or a `BatchResult` of `solve_batch`.
        dx: A vector. For a batch, an instance a row, or one vector for all.
        unsolved: With "mask", a batch's unsolved instances are masked in the vectors and left out
            of Q and G. Default "raise", which makes them a `ValueError`.
        **options: Those of `solve_batch`, for the solves that give the gradient.
    """
    if not isinstance(qp, QP):
        raise TypeError(f"qp must be a QP, not {type(qp).__name__}")
    if not isinstance(result, Result | BatchResult):
        raise TypeError(f"result must be a Result or a BatchResult, not {type(result).__name__}")
    _options.choice(unsolved, "unsolved", ("raise", "mask"))
    sizes = result.x.shape[-1], result.y.shape[-1]
    if sizes != (qp.n, qp.p):
        raise ValueError(
            f"result has {sizes[0]} variables and {sizes[1]} rows, but qp has {qp.n} and {qp.p}"
        )
    if isinstance(result, Result):
        if not result.success:
            raise ValueError(f"the status is {result.status}, and only a solution has a gradient")
        dx = _inputs.as_finite_vector(dx, qp.n, "dx", "variable")[None]
    else:
        if unsolved == "raise" and not result.success.all():
            raise ValueError(describe_unsolved(result))
        dx = _checked_rows(dx, result)
    solutions = Solutions(qp, result)
    require_own_solutions(solutions, result)
    adjoint, is_doubtful = pull_back(solutions, dx, options)
    is_batch = isinstance(result, BatchResult)
    warn_of_doubts(is_doubtful, qp.p, is_batch, stacklevel=2)
    return Gradient(qp, adjoint, is_batch, unsolved == "mask")


def describe_unsolved(batch: BatchResult) -> str:
    failed = np.flatnonzero(~batch.success)
    return (
        f"instance {failed[0]} has the status {batch.status[failed[0]]}, and only a solution has a "
        f'gradient ({failed.size} of {len(batch)} are unsolved). unsolved="mask" leaves them out'
    )


def _checked_rows(value: ArrayLike, batch: BatchResult) -> np.ndarray:
    dx = _inputs.as_floats(value, "dx")
    if dx.shape not in ((), batch.x.shape[1:], batch.x.shape):
        raise ValueError(f"dx has shape {dx.shape}, but x has {batch.x.shape}")
    dx = np.where(batch.success[:, None], dx, np.zeros(batch.x.shape))
    _inputs.require_finite(dx, "dx")
    return dx
