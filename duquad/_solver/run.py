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

    def is_beaten(self, error: float, measures: Measures) -> bool:
        """A point that passes the norms is the better, though its entries may have more error."""
        return (measures.is_entrywise, -error) > (self.measures.is_entrywise, -self.error)


class Run:
    __slots__ = (
        "began", "best", "certificate", "deadline", "earlier_inner", "is_cold", "is_questioned",
        "measures", "monitor", "outer", "position", "proofs", "scheme", "setup_time", "status",
    )  # fmt: skip
    scheme: Scheme
    # Of the point that was judged last.
    measures: Measures

    def __init__(self) -> None:
        self.began = self.setup_time = 0.0
        self.deadline = math.inf
        # The solve began with no guess.
        self.is_cold = False
        # The auxiliary problems have been solved.
        self.is_questioned = False
        # Of `scheme` in the plan.
        self.position = 0
        # The second counts the inner iterations of the schemes that have handed over.
        self.outer = self.earlier_inner = 0
        # Set when the solve is over.
        self.status: Status | None = None
        self.certificate: Array | None = None
        self.best: BestPoint | None = None
        # By the id of the instance that they are about.
        self.proofs: dict[int, Proofs] | None = None
        self.monitor: Monitor | None = None

    @property
    def inner(self) -> int:
        return self.earlier_inner + self.scheme.inner
