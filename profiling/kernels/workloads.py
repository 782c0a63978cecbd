"""The solves that the profilers watch. As a program: WORKLOAD SECONDS."""

import sys
from collections.abc import Callable
from time import process_time
from typing import Any, NamedTuple

import duquad

from ..problems import families


class Workload(NamedTuple):
    title: str
    case: Callable[[], families.Case]
    options: dict[str, Any]

    def prepare(self) -> Callable[[float], int]:
        """A function that repeats the cold solve for some CPU seconds and returns the count."""
        case = self.case()

        def repeat(seconds: float) -> int:
            end, solves = process_time() + seconds, 0
            while not solves or process_time() < end:
                result = duquad.solve(case.qp(), **self.options)
                if not result.success:
                    raise RuntimeError(f"{self.title}: {result}")
                solves += 1
            return solves

        return repeat


_PAPER = {"method": "idfgm", "variant": "paper", "eps": 1e-2}
WORKLOADS = {
    "paper": Workload(
        'IDFGM, variant="paper", eps=0.01, dense, n=150, p=225', lambda: families.dense(150), _PAPER
    ),
    "paper-sparse": Workload(
        'IDFGM, variant="paper", eps=0.01, sparse, n=150, p=225',
        lambda: families.sparse(150),
        _PAPER,
    ),
    "tuned": Workload("solve(qp), dense, n=150, p=225", lambda: families.dense(150), {}),
    "tuned-sparse": Workload(
        "solve(qp), sparse, n=2000, p=3000", lambda: families.sparse(2000), {}
    ),
}

if __name__ == "__main__":
    WORKLOADS[sys.argv[1]].prepare()(float(sys.argv[2]))
