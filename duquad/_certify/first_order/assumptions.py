"""All that a certificate rests on and that does not depend on ε."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..._linalg.spectrum import ROUNDING
from ..._pickles import pickled
from ..._problem.types import Array
from .scaling import Scaling


@pickled()
class Constant(NamedTuple):
    value: float
    source: str


def given_radius(dual_radius: float) -> Constant:
    return Constant(dual_radius, "given as dual_radius")


@pickled()
class Sizes(NamedTuple):
    """Rough norms near the solution. They place the level of rounding, and enter no bound."""

    point: float
    gradient: float
    rows: float


@pickled()
class Costs(NamedTuple):
    """The dimensions and stored entries of a QP."""

    n: int
    p: int
    Q_entries: int
    G_entries: int
    # Whatever comes before the solve, such as a controller's q and g.
    preparation: int = 0

    def flops(self, outer: int, inner: int, accelerated: bool, averaged: bool) -> int:
        """At least the arithmetic of embedded/fixed_counts.h, from its start to its answer."""
        n, p = self.n, self.p
        with_Q, with_G = 2 * self.Q_entries + n, 2 * self.G_entries + p
        inner_solve = 2 * self.G_entries + inner * (with_Q + 9 * n)
        dual_step = with_G + (15 if accelerated else 7) * p + 5
        primal_point = (6 * n + 2) * outer if averaged else inner_solve
        ends = 2 * (with_Q + with_G) + 10 * n + 12 * p + 8
        return self.preparation + ends + outer * (inner_solve + dual_step) + primal_point


@pickled()
@dataclass(frozen=True, eq=False)
class Assumptions:
    """For a QP these describe the scaled problem, whose violation is never below the user's."""

    sigma_f: Constant
    L_f: Constant
    L_d: Constant
    R_d: Constant
    diameter: float
    # At least the norm of ∇f where the run starts: at the point of U nearest to zero.
    first_gradient: float
    sizes: Sizes
    # In the user's variables, one for each vertex.
    slater_points: tuple[Array, ...]
    # The 2-norm of the Lipschitz constants of the constraints' gradients.
    L_g: float = 0.0
    costs: Costs | None = None
    scaling: Scaling | None = None

    def inner_lipschitz(self, dual_spread: float) -> float:
        return self.L_f.value + self.L_g * (self.R_d.value + dual_spread)

    def primal_radius(self, dual_spread: float, delta: float) -> Constant:
        """How far from its solution an inner solve can start."""
        sigma = self.sigma_f.value
        moved = math.sqrt(2 * delta / sigma) + 2 * dual_spread * math.sqrt(self.L_d.value / sigma)
        radius = max(self.first_gradient / sigma, moved)
        if self.diameter <= radius:
            return Constant(self.diameter, "the diameter of U")
        return Constant(radius, "how far the multipliers can move the inner solution")

    def least_delta(self) -> float:
        """What rounding in the inner gradient leaves, as the kernel's inner stop reckons it."""
        sigma, L = self.sigma_f.value, self.inner_lipschitz(self.R_d.value)
        noise = 8 * ROUNDING * (L * self.sizes.point + self.sizes.gradient)
        return max(noise * noise * math.sqrt(L / sigma) / sigma, 1e-300)

    def least_eps(self) -> float:
        """A thousand times what rounding the point, or a step of the multipliers, changes.

        The run's sums are compensated or stay small, so these errors do not add up over its steps.
        """
        R, sizes = self.R_d.value, self.sizes
        rows = sizes.rows + self.L_d.value * R
        return 1000 * ROUNDING * max(sizes.gradient * sizes.point, rows * max(R, 1.0))
