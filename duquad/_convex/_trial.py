"""The trial solves from which a certificate takes its Slater point and its bound on the optimum."""

from .._problem.options import Options
from .._problem.scheme import Scheme
from ._instance import ConvexInstance
from ._problem import ConvexProblem
from ._tuned import TunedConvex


class TrialProblem:
    """Solved on Nesterov's inner method and judged by norms, whatever the tuned variant does.

    A certificate's counts depend on the trial's bits, and must not move with a heuristic.
    """

    def __init__(self, problem: ConvexProblem) -> None:
        self._problem = problem

    def _instance(self, threads: int) -> ConvexInstance:
        return self._problem._instance(threads)

    def _scheme(self, instance: ConvexInstance, options: Options, method: str) -> Scheme:
        return TunedConvex(instance, options, "idfgm")
