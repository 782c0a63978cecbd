"""Looks for a proof that a stuck solve has no feasible point."""

import math

import numpy as np

from ..._hot_loops.problem.inputs import INFINITE_BOUND
from ..._problem.matrices import identity
from ..._problem.options import Options
from ..._problem.qp import QP
from ..._problem.types import Array
from ..._solver.methods import solve
from ...sets import Box
from ..functions.sample import Sample

# The search comes on top of the solve, so it must stay short.
_MOST_STEPS = 2000


def conflict_of_tangents(sample: Sample, options: Options, seconds: float) -> Array | None:
    """Multipliers that show G's rows, g's tangents at `sample` and a box to have no common point.

    A solve's own multipliers are seldom exact enough for a proof, but a QP's certificate is.
    """
    rows, J, n = sample.rows, sample.jacobian, sample.x.size
    p, U = rows.functions.p, rows.functions.set
    tangents = (J @ sample.x - sample.values)[:p]
    if seconds <= 0.0 or not np.all(tangents > -INFINITE_BOUND):
        return None
    box, upper = U if type(U) is Box else Box(), np.concatenate((tangents, rows.high[p:]))
    nearest = QP(identity(n), np.zeros(n), J, lower=rows.low, upper=upper, lb=box.lb, ub=box.ub)
    return solve(
        nearest,
        max_outer=_MOST_STEPS,
        time_limit=None if seconds == math.inf else seconds,
        factorize="auto" if options.factorize else False,
    ).certificate
