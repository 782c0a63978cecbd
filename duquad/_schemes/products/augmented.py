"""ALM and FALM with the accelerated projected gradient as the inner solver.

An outer iteration is a proximal step on the saddle point. Its step size and primal weight are those
of PDLP (Applegate et al., "Practical large-scale linear programming using primal-dual hybrid
gradient"): the penalty is primal_weight * step_size, the proximal weight primal_weight / step_size.
"""

import math
from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from ..._kernels import AugmentedDescent, Instance, Measures
from ..._linalg import convexity, scaling
from ..._problem import costs
from ..._problem.options import Options
from ..._problem.scheme import Unsuitable
from ..._problem.types import Array
from ..momentum import Momentum
from .base import Fallback, ProductScheme, mirrored, some_rows
from .row_penalties import RowPenalties
from .screening import Screen

_SCALING_ROUNDS = 4
# No variable's scaled curvature is more than this many times the median.
_CURVATURE_SPREAD = 30.0
# A longer step means fewer outer iterations and harder inner ones. It grows when an outer
# iteration leaves more than `_STALL` of the residual.
_FIRST_STEP, _MAX_STEP, _STEP_FACTOR, _STALL = 3.0, 1000.0, 1.5, 0.95
# The primal weight is revised when the residual has fallen by this, or after this part of the run.
_EPOCH_FALL, _EPOCH_SHARE = 0.2, 0.15
# It changes by at most this, or it would run away when only one of x and y still moves.
_WEIGHT_FACTOR = 2.0
# It also falls while the stationarity residual, in tolerances, is this far behind the rest.
_LAG = 5.0
# Warm solves begin within this factor of where the cold one ended, or their drifts would add up.
_WEIGHT_DRIFT = 10.0
# With no rows, Q's diagonal gives the scale, and the proximal term only paces the checks.
_BOX_WEIGHT = 0.03


class AugmentedProducts(ProductScheme):
    _first_step, _epoch_share, _weight_factor = _FIRST_STEP, _EPOCH_SHARE, _WEIGHT_FACTOR

    def __init__(
        self, instance: Instance, options: Options, method: str, fallback: Fallback | None
    ) -> None:
        super().__init__(instance, options, fallback)
        self.name = method + "/products"
        self._accelerated = method == "falm"
        self._primal_weight = self._settled_weight = 0.0
        self._is_remote = instance.G.operator is not None and instance.G.operator.is_remote

    def prepare(self) -> Iterator[None]:
        instance = self.instance
        cheap = costs.cheap_factorization(instance)
        if self.fallback is not None and (yield from self.fallback.costs_at_most(cheap)):
            raise Unsuitable("a factorization is cheap")
        yield from convexity.require_convex(instance.Q, units=convexity.variable_units(instance))
        kept = np.ones(instance.p)
        self._curvature = np.maximum(instance.Q.diagonal(), 0.0)
        self._is_box_only = not instance.G.entries and self._curvature.any()
        if self._is_box_only:
            variables, self._rows = (
                scaling.typical_for_zeros(self._curvature) ** -0.5,
                RowPenalties(kept),
            )
        elif self.options.rho is None:
            variables = _tempered((yield from self._column_scales()), self._curvature)
            lengths = scaling.row_squares(instance.G, variables**2)
            self._rows = RowPenalties(kept / scaling.ones_for_zeros(lengths))
        else:
            variables, self._rows = np.ones(instance.n), RowPenalties(kept)
        self._variable_weight = 1.0 / variables**2
        yield from self._build(self._all_rows())

    def _column_scales(self) -> Generator[None, None, Array]:
        rows = np.ones(self.instance.p)
        return (yield from scaling.equilibrate(self.instance, rows, _SCALING_ROUNDS))[1]

    def _all_rows(self) -> np.ndarray:
        return np.arange(self.instance.p, dtype=np.intc)

    def _build(self, rows: np.ndarray) -> Iterator[None]:
        """A kernel that works on these rows."""
        # The old one's memory is wanted for the new.
        self.__dict__.pop("_kernel", None)
        self._is_whole, self._weights_changed = False, True
        G, weight = self.instance.G, self._rows.weight[rows]
        if rows.size < G.rows:
            G = some_rows(G, rows)
        yield
        transposed = yield from mirrored(G)
        yield
        remote_step = partial(G.operator.step, self.instance.Q) if self._is_remote else None
        self._kernel = AugmentedDescent(
            self.instance, G, transposed, rows, weight, self._variable_weight, remote_step
        )
        self._is_whole = rows.size == self.instance.p

    def _work_on(self, rows: np.ndarray | None) -> Iterator[None]:
        """Start the kernel from the instance's point, on other rows if any are given."""
        if rows is not None:
            yield from self._build(rows)
        if self._weights_changed:
            weight = self._rows.weight[self._kernel.rows]
            self._kernel.reweigh(weight)
            self._row_curvature = scaling.column_squares(self._kernel.G, weight)
            self._weights_changed = False
            yield
        self._kernel.start()
        self._set_weights()
        self._momentum = Momentum()

    def begin(self, warm: bool) -> None:
        self._weights_changed |= self._rows.restore()
        if warm and self._primal_weight:
            settled = self._settled_weight = self._settled_weight or self._primal_weight
            least, most = settled / _WEIGHT_DRIFT, settled * _WEIGHT_DRIFT
            self._primal_weight = min(max(self._primal_weight, least), most)
        else:
            self._primal_weight, self._settled_weight = self._first_primal_weight(), 0.0
        self._step_size = self._first_step
        # The inner residual allowed, as a part of the outer step. Momentum needs more care.
        self._accuracy = 0.3 if self._accelerated else 1.0
        self.pending = self._work_on(None if self._is_whole else self._all_rows())
        self._screen = Screen(self.instance, self._rows.weight)
        self._steps_inside, self._rows_checked = 0, True
        self._residual = self._epoch_residual = math.inf
        self._epoch_start, self._epoch_point = 0, (self.instance.x.copy(), self.instance.y.copy())

    def _first_primal_weight(self) -> float:
        if self._is_box_only:
            return _BOX_WEIGHT
        instance, p = self.instance, self.instance.p
        cost = _trimmed_norm(instance.q, 1.0 / self._variable_weight)
        ends = np.abs([instance.low[:p], instance.high[:p]])
        bounds = _trimmed_norm(np.where(ends < np.inf, ends, 0.0).max(axis=0), self._rows.weight)
        return cost / bounds if cost > 1e-10 and bounds > 1e-10 else 1.0

    def _set_weights(self) -> None:
        if self.options.rho is not None:
            self._step_size = min(max(self.options.rho / self._primal_weight, 1.0), _MAX_STEP)
            self._primal_weight = self.options.rho / self._step_size
        rho, mu = self._primal_weight * self._step_size, self._primal_weight / self._step_size
        self._kernel.set_weights(rho, mu, self._curvature, self._row_curvature)

    def iterate(self, limit: int) -> int:
        if not self._rows_checked:
            self._rows_checked = True
            rows = self._screen.revise(self.inner)
            if rows is not None:
                self.pending = self._work_on(rows)
                return 0
        # No inner solve may take much of the run: the point is judged only between them.
        cap = min(self.options.max_inner, 100 + int(self._epoch_share * self.inner))
        left = max(cap - self._steps_inside, 1)
        steps, reached, primal_move, dual_move = self._kernel.minimize(
            min(self.block, left), self._accuracy
        )
        self.inner += steps
        self._steps_inside += steps
        if not reached and steps < left:
            return 0
        self._steps_inside, self._rows_checked = 0, False
        beta = self._momentum.advance() if self._accelerated else 0.0
        if self._kernel.step_multipliers(beta) < 0.0:
            self._momentum.restart()
        self._adapt(reached, primal_move, dual_move)
        if self._is_remote:
            self._fetch_outer_products()
        return 1

    def _fetch_outer_products(self) -> None:
        """One round trip serves the judge and the start of the next inner solve."""
        instance = self.instance
        multipliers = np.zeros((2, instance.p))
        multipliers[0] = instance.y
        multipliers[1, self._kernel.rows] = self._kernel.estimate_ahead()
        Gx, pulls = instance.G.operator.products(instance.x.copy(), multipliers)
        self._kernel.take_outer_products(Gx, *pulls)

    def assess(self) -> tuple[float, Measures]:
        error, measures = super().assess()
        violation, stationarity, gap = (
            measures.primal_error,
            measures.dual_error,
            measures.gap_error,
        )
        if self.inner and self.options.rho is None and stationarity > _LAG * max(violation, gap):
            self._primal_weight, self._residual = (
                max(self._primal_weight / self._weight_factor, 1e-30),
                math.inf,
            )
            self._set_weights()
        return error, measures

    def _adapt(self, reached: bool, primal_move: float, dual_move: float) -> None:
        primal_weight, step_size = self._primal_weight, self._step_size

        def residual() -> float:
            weighed = math.hypot(primal_move, dual_move / primal_weight)
            return math.sqrt(self._primal_weight) * weighed / step_size

        before, self._residual = self._residual, residual()
        if not reached:
            self._step_size = max(step_size / _STEP_FACTOR, 1.0)
        elif self._residual > _STALL * before:
            self._step_size = min(_STEP_FACTOR * step_size, _MAX_STEP)
        if (
            self._residual < _EPOCH_FALL * self._epoch_residual
            or self.inner - self._epoch_start >= self._epoch_share * self.inner
        ):
            # An inner solve that was cut short says nothing for a lower penalty.
            self._update_primal_weight(1.0 / self._weight_factor if reached else 1.0)
            self._residual = self._epoch_residual = residual()
        if (self._primal_weight, self._step_size) != (primal_weight, step_size):
            self._set_weights()

    def _update_primal_weight(self, least: float) -> None:
        """Move halfway, on a log scale, to the ratio of the distances that y and x have gone."""
        x, y = self._epoch_point
        # In place: on a huge problem this is where memory peaks.
        x -= self.instance.x
        y -= self.instance.y
        if self.options.rho is None and self._rows.raise_outliers(y):
            self._weights_changed, self.pending = True, self._work_on(None)
        moved_x, moved_y = _norm(x, self._variable_weight), _norm(y, self._rows.norm)
        # With no row active, the primal weight matters only once the step can grow no further.
        telling = moved_y > 0.0 or self._step_size == _MAX_STEP
        if telling and 0.0 < moved_x < math.inf and moved_y < math.inf:
            change = min(
                max(math.sqrt(moved_y / moved_x / self._primal_weight), least), self._weight_factor
            )
            self._primal_weight = min(max(change * self._primal_weight, 1e-40), 1e40)
        self._epoch_start, x[:], y[:] = self.inner, self.instance.x, self.instance.y


class RescaledProducts(AugmentedProducts):
    """For a problem that has proved hard. On easy ones this scaling and this haste cost steps."""

    _first_step, _epoch_share = 2 * _FIRST_STEP, _EPOCH_SHARE / 2
    _weight_factor = 1.5 * _WEIGHT_FACTOR

    def _column_scales(self) -> Generator[None, None, Array]:
        return scaling.geometric(self.instance.G)


def _tempered(scales: Array, curvature: Array) -> Array:
    """A nearly empty column gets a huge scale. Where its variable has curvature, that limits it."""
    scaled = curvature * scales * scales
    curved = scaled[scaled > 0.0]
    if not curved.size:
        return scales
    most = _CURVATURE_SPREAD * np.median(curved)
    return scales * np.sqrt(most / np.maximum(scaled, most))


@np.errstate(over="ignore")
def _trimmed_norm(vector: Array, weight: Array) -> float:
    """Without the largest thousandth of the terms: a nearly empty column has a huge one."""
    terms = vector * vector * weight
    terms = terms[terms > 0.0]
    kept = terms.size - terms.size // 1000
    if kept < terms.size:
        terms.partition(kept)
    return math.sqrt(terms[:kept].sum())


def _norm(vector: Array, weight: Array) -> float:
    return math.sqrt(np.einsum("i,i,i", vector, vector, weight))
