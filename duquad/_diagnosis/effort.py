"""The linear programs of a diagnosis, and the time that they may take."""

import math
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from .._problem.qp import QP
from .._problem.result import Result
from .._problem.types import Array
from .._solver.methods import solve

# The answers' zeros must stand out from their smallest entries.
ACCURACY = 1e-9


@dataclass(frozen=True)
class Effort:
    deadline: float
    seconds_each: float = math.inf
    factorize: Any = "auto"
    threads: int = 1

    def solve(self, lp: QP) -> Result:
        left = max(min(self.deadline - perf_counter(), self.seconds_each), 0.0)
        settings = {"time_limit": left, "factorize": self.factorize, "threads": self.threads}
        return solve(lp, eps=ACCURACY, eps_rel=ACCURACY, **settings)


def tie_breakers(count: int) -> Array:
    """Factors near one. With equal weights a solver spreads its answer over all that tie."""
    # Multiples of the golden ratio keep further apart than random numbers.
    return 1.0 + 0.02 * (np.arange(count) * (1.0 + math.sqrt(5.0)) / 2.0 % 1.0)
