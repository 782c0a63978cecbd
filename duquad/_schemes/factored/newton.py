"""ALM and FALM with semismooth Newton steps as the inner solver."""

from collections.abc import Iterator

from ..._hot_loops.schemes.factored import NewtonDescent, NewtonOutcome
from ..._kernels import Instance
from ..._linalg.kkt import KKTSystem
from ..._problem import costs
from ..._problem.options import Options
from ..momentum import Momentum
from .base import FactoredScheme, Iterations

# The penalty and the proximal weight, relative to the objective in the scaled variables.
_COLD_WEIGHTS, _WARM_WEIGHTS, _LAST_WEIGHTS = (1e2, 1e-4), (1e4, 1e-6), (1e8, 1e-10)
_WEIGHT_FACTOR = 10.0
# The penalty grows unless an outer iteration leaves less than this of the violation.
_FAST_FALL = 0.02
# The inner residual allowed, as a part of the outer step.
_ACCURACY = 0.1
# Outer iterations at the last proximal weight after which only rounding is left.
_IDLE_ITERATIONS = 30
# After a failure the first attempt is left out of 1, 2, 4, ... solves, up to this many.
_LONGEST_REST = 16


class AugmentedNewton(FactoredScheme):
    """Gives up after `patience` Newton steps."""

    kernel: NewtonDescent
    forgets_multipliers = False

    def __init__(
        self,
        instance: Instance,
        options: Options,
        kkt: KKTSystem,
        method: str,
        patience: float,
    ) -> None:
        super().__init__(instance, options, kkt)
        self.name = method + "/newton"
        self._accelerated = method == "falm"
        self._patience = patience

    def prepare(self) -> Iterator[None]:
        yield from self.kkt.prepare()
        self.kernel = NewtonDescent(self.instance, self.kkt.kernel)

    def iterations(self, warm: bool) -> Iterations:
        kernel, run, fixed = self.kernel, self.kkt.run, self.options.rho
        if warm:
            yield 0
        yield from run(kernel.start, not self.forgets_multipliers)
        rho, mu = _WARM_WEIGHTS if warm and not self.forgets_multipliers else _COLD_WEIGHTS
        cost, momentum = kernel.cost_size(), Momentum()
        violation, beta, idle = 0.0, 0.0, 0
        while self.inner < self._patience and idle < _IDLE_ITERATIONS:
            kernel.begin(rho * cost, fixed or 0.0, mu * cost, beta)
            last = min(self.inner + self.options.max_inner, self._patience)
            outcome = NewtonOutcome.GOING.value
            while outcome == NewtonOutcome.GOING and self.inner < last:
                yield None
                self.inner += 1
                outcome = yield from run(kernel.step, _ACCURACY)
            if outcome == NewtonOutcome.BROKEN:
                return
            before, (violation, overshot) = violation, kernel.end()
            kernel.publish()
            self.has_rays = True
            yield 1
            if overshot:
                momentum.restart()
            if outcome == NewtonOutcome.REACHED:
                idle += fixed is None and mu == _LAST_WEIGHTS[1]
                mu = max(mu / _WEIGHT_FACTOR, _LAST_WEIGHTS[1])
                if violation > _FAST_FALL * before and rho < _LAST_WEIGHTS[0]:
                    rho *= _WEIGHT_FACTOR
                    if fixed is None:
                        momentum.restart()
            beta = momentum.advance() if self._accelerated else 0.0


class FirstNewton(AugmentedNewton):
    """Goes before the barrier, and wins if few bounds have changed sides since the last solve.

    Nothing shows that in advance, so it goes by how the solves before have fared.
    """

    def __init__(self, instance: Instance, options: Options, kkt: KKTSystem, method: str) -> None:
        super().__init__(instance, options, kkt, method, costs.FIRST_NEWTON_STEPS)
        self._rest = self._rest_left = 0

    def iterations(self, warm: bool) -> Iterations:
        if self._rest_left:
            self._rest_left, self._patience = self._rest_left - 1, 0
            return super().iterations(warm)
        self._patience = min(
            costs.FIRST_NEWTON_STEPS, costs.NEWTON_STEPS_PER_BARRIER_STEP * self.kkt.barrier_steps
        )
        longer_rest, self._rest = min(2 * self._rest or 1, _LONGEST_REST), 0
        return self._attempt(warm, longer_rest)

    def _attempt(self, warm: bool, rest_after_stall: int) -> Iterations:
        yield from super().iterations(warm)
        self._rest = self._rest_left = rest_after_stall
