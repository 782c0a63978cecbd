"""The state of one solve."""

import math
from typing import NamedTuple

from .._kernels import Measures
from .._problem.result import Status
from .._problem.scheme import Scheme
from .._problem.types import Array, Point
from .monitor import Monitor
from .proofs import Proofs


class BestPoint(NamedTuple):
    error: float
    measures: Measures
    point: Point


class Run:
    """The defaults stand in the class, so that a short solve writes few fields."""

    began: float
    setup_time: float
    deadline = math.inf
    # The solve began with no guess.
    is_cold = False
    scheme: Scheme
    # Of `scheme` in the plan.
    position = 0
    outer = 0
    # Inner iterations of the schemes that have handed over.
    earlier_inner = 0
    # Set when the solve is over.
    status: Status | None = None
    # Of the point that was judged last.
    measures: Measures
    certificate: Array | None = None
    best: BestPoint | None = None
    proofs: Proofs | None = None
    monitor: Monitor | None = None

    @property
    def inner(self) -> int:
        return self.earlier_inner + self.scheme.inner
