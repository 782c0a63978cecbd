"""Problem (1) of the paper."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._hot_loops.problem.inputs import INFINITE_BOUND
from .._pickles import pickled
from .._problem import inputs as _inputs
from .._problem import matrices
from .._problem import options as _options
from .._problem.options import Options
from .._problem.scheme import Scheme
from .._problem.types import Array
from ..sets import Box, SimpleSet
from .functions.calls import Counted, Functions, NotFinite
from .functions.definition import Definition
from .functions.derivatives import DerivativeReport, compare_with_differences
from .instance import ConvexInstance
from .schemes.augmented import AugmentedConvex
from .schemes.dual import TunedDual
from .schemes.paper import PaperConvex

_FUNCTIONS = (
    "f", "gradient", "g", "jacobian", "jacobian_product", "hessian", "hessian_product", "g_hessian",
)  # fmt: skip


@pickled()
@dataclass(frozen=True, eq=False, repr=False)
class ConvexProblem(Definition):
    """min f(x)  subject to  g(x) <= 0,  lower <= Gx <= upper,  x in U.

    The functions are called only at points of U. A result's `y` has g's rows first, then G's.

    Args:
        f, gradient: The objective, which is smooth and convex on U, and its gradient.
        g: The constraints' values, each convex. Default None.
        jacobian: Their Jacobian, dense or sparse. Default None.
        sigma_f: The modulus of f's strong convexity. With it the gap is a proven bound; IDGM, IDFGM
            and `certify` need it. Default None.
        n: The number of variables. Default None, if U or G fixes it.
        U: A set from `duquad.sets`, or a function that projects on a closed convex set.
            Default None, which is all of space.
        jacobian_product: `jacobian(x).T @ y` from x and y, in place of `jacobian`. Default None.
        G: Linear rows, dense or sparse. Default None.
        lower, upper: Their bounds; equal ones make an equality. Default None: with neither, the
            rows mean Gx <= 0, and with one, the other side is open.
        hessian: f's Hessian at x: dense, sparse or a `LinearOperator`. Default None, and the
            curvature is learned from the gradients.
        hessian_product: `hessian(x) @ v` from x and v, in place of `hessian`. Default None.
        g_hessian: The Hessian of `y @ g(x)` from x and y, beside f's. Default None, and it is
            learned.
        L_f, L_g: Lipschitz constants on U of the gradients of f and of each constraint (0 if it is
            linear). Only `certify` needs them. Default None.
        c_g: A bound on the Jacobian's norm on U, for `certify`. Default None.
    """

    def __post_init__(self) -> None:
        self._check_functions()
        self._store("n", self._variables())
        if self.sigma_f is not None:
            self._store("sigma_f", _options.positive(self.sigma_f, "sigma_f"))
        if self.L_f is not None:
            self._store("L_f", _options.positive(self.L_f, "L_f"))
            if self.L_f < (self.sigma_f or 0.0):
                raise ValueError(f"L_f = {self.L_f:g} is less than sigma_f = {self.sigma_f:g}")
        if self.c_g is not None:
            self._store("c_g", _options.positive(self.c_g, "c_g"))
        linear_rows = self._take_linear_rows()
        if self.g is not None:
            self._store("p", self._count_rows(self.g))
        if self.L_g is not None:
            L_g = _inputs.as_finite_vector(self.L_g, self.p, "L_g", "constraint").copy()
            if (L_g < 0.0).any():
                raise ValueError(f"L_g[{L_g.argmin()}] = {L_g.min():g} is negative")
            self._store("L_g", L_g)
        self._store("p", self.p + linear_rows)

    def check_derivatives(self, x: ArrayLike | None = None) -> DerivativeReport:
        """Compare every derivative that was given with differences of the function's values.

        Returns a report, which is true if all agree and prints the worst entry of each.

        Args:
            x: Where to compare, after projection on U. Default None, which is a seeded point of U.
        """
        point = None if x is None else _inputs.as_finite_vector(x, self.n, "x", "variable")
        return compare_with_differences(Functions(self), point)

    def _store(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _count_rows(self, g: Callable[[Array], Any]) -> int:
        if isinstance(g, Counted):
            return g.rows
        try:
            start = Functions(self).project(np.zeros(self.n))
        except NotFinite:
            raise ValueError("the projection of zero on U is NaN or infinite") from None
        # Only the shape matters, and a logarithm has its pole here.
        with np.errstate(all="ignore"):
            return _inputs.as_floats(g(start), "g(x)").size

    def _check_functions(self) -> None:
        for name in _FUNCTIONS:
            function = getattr(self, name)
            if not callable(function) and (function is not None or name in ("f", "gradient")):
                raise TypeError(f"{name} must be a function, not {type(function).__name__}")
        if self.g is None:
            if self.jacobian is not None or self.jacobian_product is not None:
                raise ValueError("a Jacobian is given without g")
        elif (self.jacobian is None) == (self.jacobian_product is None):
            raise ValueError("g needs exactly one of jacobian and jacobian_product")
        if self.hessian is not None and self.hessian_product is not None:
            raise ValueError("give hessian or hessian_product, not both")
        if self.g_hessian is not None and (self.g is None or not self._has_hessian):
            raise ValueError("g_hessian needs g, and one of hessian and hessian_product")
        if self.U is None:
            self._store("U", Box())
        if isinstance(self.U, type) or not (isinstance(self.U, SimpleSet) or callable(self.U)):
            raise TypeError(f"U must be a set such as Ball(1.0), or a projection, not {self.U!r}")

    def _variables(self) -> int:
        size = self.U.size if isinstance(self.U, SimpleSet) else None
        if self.n is None and size is None:
            if self.G is None:
                raise ValueError("give n, the number of variables; neither U nor G fixes it")
            return _options.count(matrices.owned_matrix(self.G, "G").shape[1], "n")
        n = _options.count(size if self.n is None else self.n, "n")
        if size not in (None, n):
            raise ValueError(f"n is {n}, but U has {size} variables")
        return n

    def _take_linear_rows(self) -> int:
        if self.G is None:
            if self.lower is not None or self.upper is not None:
                raise ValueError("lower or upper is given without G; bounds on x are U=Box(lb, ub)")
            return 0
        G = matrices.owned_matrix(self.G, "G", compress=True)
        rows = G.shape[0]
        if G.shape[1] != self.n:
            raise ValueError(
                f"G has shape {G.shape}, but must have {self.n} columns, one per variable"
            )
        lower = -np.inf if self.lower is None else self.lower
        upper = (0.0 if self.lower is None else np.inf) if self.upper is None else self.upper
        lower = _inputs.as_vector(lower, rows, "lower", "row of G")
        upper = _inputs.as_vector(upper, rows, "upper", "row of G")
        _inputs.require_ordered(lower, upper, "lower", "upper")
        self._store("G", G)
        self._store("lower", np.where(lower > -INFINITE_BOUND, lower, -np.inf))
        self._store("upper", np.where(upper < INFINITE_BOUND, upper, np.inf))
        return rows

    def _instance(self, threads: int) -> ConvexInstance:
        return ConvexInstance(Functions(self))

    def _scheme(self, instance: ConvexInstance, options: Options, method: str) -> Scheme:
        is_paper = options.variant == "paper"
        if not is_paper and method in ("auto", "alm", "falm"):
            return AugmentedConvex(instance, options, "falm" if method == "falm" else "alm")
        method = "idgm" if method == "idgm" else "idfgm"
        if self.sigma_f is None:
            raise ValueError(
                f"{method.upper()} needs a strongly convex f, and its sigma_f. Give it, or use the "
                "tuned ALM or FALM, for which f need only be convex"
            )
        if options.factorize is True:
            raise ValueError(f"{method.upper()} does not factorize a ConvexProblem's rows")
        if not is_paper:
            return TunedDual(instance, options, method)
        if self.G is not None:
            raise ValueError('variant="paper" takes rows g(x) <= 0 only; write G\'s rows into g')
        return PaperConvex(instance, options, method)

    def __repr__(self) -> str:
        U = repr(self.U) if isinstance(self.U, SimpleSet) else "a projection"
        sigma_f = "" if self.sigma_f is None else f", sigma_f={self.sigma_f:g}"
        return f"ConvexProblem(variables={self.n}, constraints={self.p}, U={U}{sigma_f})"
