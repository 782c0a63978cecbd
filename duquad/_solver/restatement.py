"""A QP as the schemes get it: in its own units, without far bounds, and presolved."""

import math

import numpy as np

from .._hot_loops.problem.inputs import held_matrix
from .._hot_loops.problem.judge import count_fits, judge, own_units
from .._hot_loops.problem.low_rank import LowRankOperator
from .._hot_loops.problem.presolve import Reduction, nearest_far_bound, reducible_share, unevenness
from .._kernels import Instance, Matrix, Measures
from .._problem import costs
from .._problem.options import Options
from .._problem.types import Array, Csr

# The Q of the one fixed variable that stands in where presolve has left none.
_PLACEHOLDER = np.ones(1), np.zeros(1, np.intc), np.arange(2, dtype=np.intc)
# The rows' far bounds take a product to check, so that is done at one point in so many.
_FAR_ROW_SPACING = 16


class Restatement:
    """The schemes work on `inner`. That is `given` itself, where a copy would not pay."""

    _reduction: Reduction | None = None
    # Multipliers of the inner rows that may prove them infeasible.
    conflict: Array | None = None
    is_presolved = False
    nearest_dropped = math.inf
    # A bound that was left out does matter.
    is_refuted = False
    # An update has changed the units so much that the last solution is no guess.
    has_other_size = False
    _judged = 0

    def __init__(
        self, given: Instance, options: Options, is_allowed: bool, presolves: bool, far: float
    ) -> None:
        """Bounds that are more than `far` of their own units away are left out."""
        self.given = self.inner = given
        self._version, self._far = given.version, far
        # A penalty or an accuracy that the user has fixed is in the user's units.
        self._is_allowed = is_allowed and options.rho is None and options.delta is None
        if not self._is_allowed:
            return
        values, multipliers, _ = own_units(given)
        self._fits, self._units = given.fits, (values, multipliers)
        self.nearest_dropped = nearest_far_bound(given, far)
        is_even = self._is_even(values, multipliers)
        if presolves and given.G.operator is None:
            # The survey cannot see what the rules would find once the far bounds are gone.
            is_opened = self.drops_bounds and not given.has_operator
            self.is_presolved = is_opened or reducible_share(given) >= costs.WORTH_PRESOLVING
        if is_even and (given.has_operator or not self.is_presolved):
            self._units = (np.ones(values.size),) * 2
        if is_even and not (self.is_presolved or self.drops_bounds):
            return
        self._reduction = reduction = self._reduced()
        self.conflict = reduction.conflict()
        Q, G = given.Q, given.G
        if self.is_presolved or not is_even:
            Q, G = self._matrices(reduction, is_even)
        self.inner = Instance.restated(Q, G, reduction.vectors())

    @property
    def drops_bounds(self) -> bool:
        return self.nearest_dropped < math.inf

    @property
    def is_copy(self) -> bool:
        return self._reduction is not None

    def _is_even(self, values: Array, multipliers: Array) -> bool:
        if isinstance(self.given.Q.operator, LowRankOperator):
            # Its scheme minds only their ratios, and a copy of the factor is dear.
            values, multipliers = values / values[-1], multipliers / multipliers[-1]
        elif self.given.G.operator is not None:
            # Products tell too little of its entries for the schemes' own scaling to make up much.
            variables = values[self.given.p :]
            if variables.max() > 2**costs.EVEN_OPERATOR_BITS * variables.min():
                return False
        mean, most, objective = unevenness(values, multipliers)
        Q = self.given.Q
        limits = costs.EVEN_BITS if Q.is_sparse or Q.operator else costs.DENSE_EVEN_BITS
        return mean <= limits[0] and most <= limits[1] and objective <= limits[2]

    def _reduced(self) -> Reduction:
        return Reduction(self.given, *self._units, self.is_presolved, self._far)

    def _stored_entries(self, reduction: Reduction) -> tuple[Csr | None, Csr | None]:
        Q, G = self.given.Q, self.given.G
        hessian = None if Q.operator else reduction.hessian() if reduction.n else _PLACEHOLDER
        return hessian, None if G.operator else reduction.rows()

    def _matrices(self, reduction: Reduction, is_even: bool) -> list[Matrix]:
        given, (values, multipliers), p = self.given, self._units, self.given.p
        self._entries, matrices = self._stored_entries(reduction), []
        for matrix, entries, units in zip(
            (given.Q, given.G), self._entries, (multipliers[p:], values[:p]), strict=True
        ):
            if entries is None:
                from .._problem.operators.scaled import scaled

                matrices.append(matrix if is_even else scaled(matrix, 1.0 / units, values[p:]))
            else:
                matrices.append(held_matrix(entries, max(reduction.n, 1), matrix.threads))
        return matrices

    def follow_update(self) -> bool:
        """Take the given instance's new vectors. False if they call for other inner matrices."""
        given = self.given
        if self._version == given.version or not self._is_allowed:
            return True
        if count_fits(given) != self._fits:
            values, multipliers, _ = own_units(given)
            if not self._is_even(values / self._units[0], multipliers / self._units[1]):
                self.has_other_size = True
                return False
        self.nearest_dropped = nearest_far_bound(given, self._far)
        if self._reduction is not None:
            reduction = self._reduced()
            if self.is_presolved and not self._is_same(reduction):
                return False
            self.inner.load(reduction.vectors())
            self._reduction, self.conflict = reduction, reduction.conflict()
        elif self.drops_bounds:
            return False
        self._version, self._fits = given.version, given.fits
        return True

    def _is_same(self, reduction: Reduction) -> bool:
        pairs = zip(self._entries, self._stored_entries(reduction), strict=True)
        return all(old is None or all(map(np.array_equal, old, new or ())) for old, new in pairs)

    def take_point(self) -> None:
        """Start the inner instance from the given one's point."""
        if self._reduction is not None:
            self._reduction.take_point(self.inner)

    def judge(self, keep_z: bool, eps: float, eps_rel: float) -> Measures:
        """The inner point's errors. It becomes the given instance's, and passes only there."""
        if (reduction := self._reduction) is None:
            return judge(self.given, keep_z, eps, eps_rel)
        measures = inner = judge(self.inner, keep_z, eps, eps_rel or eps)
        reduction.give_point(self.inner)
        self._judged += 1
        is_near = inner.worst_error <= 1.0
        if is_near:
            measures = judge(self.given, True, eps, eps_rel)
            measures.combine(inner)
        if self.drops_bounds:
            if is_near or not self._judged % _FAR_ROW_SPACING:
                self.given.measure(True)
                reduction.check_far_rows()
            self.is_refuted = reduction.is_past_far_bound and not measures.worst_error <= 1.0
        return measures

    def given_dual_ray(self, y: Array) -> Array:
        assert self._reduction is not None
        multipliers = np.concatenate((y, -self.inner.G.multiply_transposed(y)))
        return self._reduction.given_ray(np.zeros(self.inner.n), multipliers)[1]

    def given_primal_ray(self, direction: Array) -> Array:
        assert self._reduction is not None
        return self._reduction.given_ray(direction, np.zeros(self.inner.p + self.inner.n))[0]
