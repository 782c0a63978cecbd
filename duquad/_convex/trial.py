"""The trial solves from which a certificate takes its Slater point and its bound on the optimum."""

from .._linalg.spectrum import ROUNDING
from .._problem.options import Options
from .._problem.scheme import Scheme
from .._problem.types import Array
from .functions.calls import StallsOnNaN, norm
from .instance import ConvexInstance
from .problem import ConvexProblem
from .schemes.dual import INNER_SHARE, DualAscent
from .schemes.inner import AdaptiveInner

_IDLE_STEPS = 20


class TrialProblem:
    """Solved on Nesterov's inner method and judged by norms, whatever the tuned variant does.

    A certificate's counts depend on the trial's bits, and must not move with a heuristic.
    """

    def __init__(self, problem: ConvexProblem) -> None:
        self._problem = problem

    def _instance(self, threads: int) -> ConvexInstance:
        return self._problem._instance(threads)

    def _scheme(self, instance: ConvexInstance, options: Options, method: str) -> Scheme:
        return _Trial(instance, options)


class _NesterovDual(Scheme):
    name = "idfgm/gradient"
    instance: ConvexInstance

    def start(self, warm: bool) -> None:
        instance, functions = self.instance, self.instance.functions
        self._inner = AdaptiveInner(functions, INNER_SHARE, trusts_constants=False)
        self._ascent = DualAscent(instance.rows, instance.y, 1 / functions.sigma_f, True)
        self._idle = 0

    def advance(self, limit: int) -> int:
        inner, ascent, functions = self._inner, self._ascent, self.instance.functions
        if not inner.total_steps:
            inner.place(self.instance.x)
        done = inner.minimize(ascent.target, 0.0, self.options.max_inner)
        self.inner, self.has_point = inner.total_steps, False
        if not done:
            return 0
        if ascent.take(functions.constraints(inner.u), lambda: functions.row_norms(inner.u)):
            still = norm(ascent.move) <= 4 * ROUNDING * norm(ascent.y) and inner.exhausted
            self._idle = self._idle + 1 if still else 0
            self.instance.place(inner.u, ascent.y, None)
            self.has_point = True
        self.stalled = self._idle > _IDLE_STEPS or ascent.has_run_away
        return int(self.has_point)

    def dual_ray(self) -> Array | None:
        return self._ascent.ray(self.stalled)


class _Trial(StallsOnNaN, _NesterovDual):
    pass
