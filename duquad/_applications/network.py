"""Network utility maximisation as a problem that the driver can solve."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._hot_loops.applications.network import NetworkAscent, NetworkInstance
from .._hot_loops.problem.inputs import INFINITE_BOUND
from .._kernels import Matrix, Measures
from .._problem import inputs as _inputs
from .._problem import matrices
from .._problem.costs import BLOCK_WORK
from .._problem.options import Options
from .._problem.scheme import Scheme
from .._problem.types import AnyMatrix, Array

# No rate can exceed its narrowest link. The inner problem needs a bound too, and one that is
# never active at the solution takes no share of the prices.
_HEADROOM = 2.0
_SHORTEST_BLOCK = 8
_SCALING_PERIOD = 4
# Residuals that stay this small for so many blocks are rounding, which no step removes.
_ROUNDING_LEVEL = 1e-12
_IDLE_BLOCKS = 10


class Network:
    """min -weights @ log(x)  subject to  routing @ x <= capacities,  min_rate <= x <= max_rate."""

    def __init__(
        self,
        routing: AnyMatrix,
        capacities: ArrayLike,
        weights: ArrayLike,
        min_rate: ArrayLike,
        max_rate: ArrayLike,
    ) -> None:
        self.links = _checked_routing(routing)
        self.routes = matrices.frozen(self.links.T.tocsr())
        p, n = self.links.shape
        self.capacities = _limits(capacities, p, "capacities", "link (row of routing)")
        self.weights = _inputs.as_finite_vector(weights, n, "weights", "flow")
        _require(self.weights > 0.0, self.weights, "weights", "positive")
        self.lb = _inputs.as_finite_vector(min_rate, n, "min_rate", "flow")
        _require(self.lb >= 0.0, self.lb, "min_rate", "at least 0")
        ub = _limits(max_rate, n, "max_rate", "flow")
        _inputs.require_ordered(self.lb, ub, "min_rate", "max_rate")
        self.ub = np.minimum(ub, _HEADROOM * self._bottlenecks())
        self._require_solution()

    def _bottlenecks(self) -> Array:
        routes = self.routes
        alone = np.append(self.capacities[routes.indices] / routes.data, np.inf)
        narrowest = np.minimum.reduceat(alone, routes.indptr[:-1])
        return np.where(np.diff(routes.indptr) > 0, narrowest, np.inf)

    def _require_solution(self) -> None:
        least_load = self.links @ self.lb
        for link in np.flatnonzero(least_load >= self.capacities)[:1]:
            raise ValueError(
                f"min_rate alone puts a load of {least_load[link]:g} on link {link}; "
                f"that must be less than its capacity, {self.capacities[link]:g}"
            )
        for flow in np.flatnonzero(self.ub == np.inf)[:1]:
            raise ValueError(
                f"flow {flow} (column {flow} of routing) uses no link of finite capacity, so its "
                "rate is unbounded; give it a route or a max_rate"
            )

    def _instance(self, threads: int) -> NetworkInstance:
        # The first prices: each flow pays its weight in equal parts to the links of its route.
        hops = np.diff(self.routes.indptr)
        parts = np.repeat(self.weights / np.maximum(hops, 1), hops)
        prices = np.bincount(self.routes.indices, parts, self.capacities.size) / self.capacities
        vectors = (self.capacities, self.weights, self.lb, self.ub, prices)
        links, routes = Matrix(self.links, threads), Matrix(self.routes, threads)
        return NetworkInstance(links, routes, *map(np.ascontiguousarray, vectors))

    def _scheme(self, instance: NetworkInstance, options: Options, method: str) -> Scheme:
        if method in ("alm", "falm"):
            raise ValueError(f'{method.upper()} solves only QPs; use "idfgm" or "idgm"')
        if options.variant == "paper" or options.factorize is True or options.rho or options.delta:
            raise ValueError(
                'variant="paper", factorize=True, rho and delta do not apply to a network, '
                "whose inner step is exact; leave them out"
            )
        squares = instance.links
        if (self.links.data != 1.0).any():
            squares = Matrix(matrices.frozen(self.links.power(2)), options.threads)
        return _Pricing(instance, options, squares, "idgm" if method == "idgm" else "idfgm")

    def __repr__(self) -> str:
        return f"Network(flows={self.weights.size}, links={self.capacities.size})"


class _Pricing(Scheme):
    def __init__(self, instance: Any, options: Options, squares: Matrix, method: str) -> None:
        super().__init__(instance, options)
        self.name = method + "/closed-form"
        self._ascent = NetworkAscent(instance, squares, method == "idfgm")
        step_work = 2 * squares.entries + 8 * (instance.n + instance.p)
        self._longest_block = max(BLOCK_WORK // step_work, 1)

    def start(self, warm: bool) -> None:
        self._ascent.start()
        self._steps = self._idle = 0
        self._may_be_solved = warm

    def advance(self, limit: int) -> int:
        steps = min(limit, max(self._steps // 4, _SHORTEST_BLOCK), self._longest_block)
        if self._may_be_solved:
            steps, self._may_be_solved = 0, False
        self._ascent.advance(steps, _SCALING_PERIOD)
        self._steps += steps
        self.inner = self._ascent.inner_iterations
        return steps

    def assess(self) -> tuple[float, Measures]:
        error, measures = super().assess()
        self._idle += measures.stationarity < _ROUNDING_LEVEL
        self.stalled = self._idle > _IDLE_BLOCKS
        return error, measures


def _checked_routing(routing: AnyMatrix) -> AnyMatrix:
    matrix = matrices.frozen(sparse.csr_array(matrices.owned_matrix(routing, "routing")))
    if not all(matrix.shape):
        raise ValueError(f"routing has shape {matrix.shape}, but needs a link and a flow")
    for at in np.flatnonzero(matrix.data < 0.0)[:1]:
        link = np.searchsorted(matrix.indptr, at, side="right") - 1
        raise ValueError(
            f"routing[{link}, {matrix.indices[at]}] is {matrix.data[at]:g}; it must be at least 0"
        )
    return matrix


def _limits(value: ArrayLike, size: int, name: str, per: str) -> Array:
    vector = _inputs.as_vector(value, size, name, per)
    _require(vector > 0.0, vector, name, "positive, or inf for no limit")
    return np.where(vector < INFINITE_BOUND, vector, np.inf)


def _require(valid: Any, vector: Array, name: str, rule: str) -> None:
    if not valid.all():
        at = valid.argmin()
        raise ValueError(f"{name}[{at}] is {vector[at]:g}; it must be {rule}")
