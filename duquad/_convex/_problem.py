"""Problem (1) of the paper."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from .._problem import inputs as _inputs
from .._problem import options as _options
from .._problem.options import Options
from .._problem.scheme import Scheme
from .._problem.types import Array
from ..sets import Box, SimpleSet
from ._functions import Functions, NotFinite
from ._instance import ConvexInstance
from ._paper import PaperConvex
from ._tuned import TunedConvex


@dataclass(frozen=True, eq=False, repr=False)
class ConvexProblem:
    """min f(x)  subject to  g(x) <= 0,  x in U. The functions are called only at points of U.

    Args:
        f, gradient: The objective, which is strongly convex on U, and its gradient.
        g: The constraints' values, each convex. Default None.
        jacobian: Their Jacobian, dense or sparse. Default None.
        sigma_f: The modulus of f's strong convexity.
        n: The number of variables. Default None, if U fixes it.
        U: A set from `duquad.sets`, or a function that projects on a closed convex set.
            Default None, which is all of space.
        jacobian_product: `jacobian(x).T @ y` from x and y, in place of `jacobian`. Default None.
        L_f, L_g: Lipschitz constants on U of the gradients of f and of each constraint (0 if it is
            linear). Only `certify` needs them. Default None.
        c_g: A bound on the Jacobian's norm on U, for `certify`. Default None.
    """

    f: Callable[[Array], Any]
    gradient: Callable[[Array], Any]
    g: Callable[[Array], Any] | None = None
    jacobian: Callable[[Array], Any] | None = None
    _: KW_ONLY
    sigma_f: float
    n: int = None  # type: ignore[assignment]
    U: SimpleSet | Callable[[Array], Any] | None = None
    jacobian_product: Callable[[Array, Array], Any] | None = None
    L_f: float | None = None
    L_g: Any = None
    c_g: float | None = None
    p: int = field(init=False, default=0)

    def __post_init__(self) -> None:
        self._check_functions()
        self._store("n", self._variables())
        self._store("sigma_f", _options.positive(self.sigma_f, "sigma_f"))
        if self.L_f is not None:
            self._store("L_f", _options.positive(self.L_f, "L_f"))
            if self.L_f < self.sigma_f:
                raise ValueError(f"L_f = {self.L_f:g} is less than sigma_f = {self.sigma_f:g}")
        if self.c_g is not None:
            self._store("c_g", _options.positive(self.c_g, "c_g"))
        if self.g is not None:
            try:
                start = Functions(self).project(np.zeros(self.n))
            except NotFinite:
                raise ValueError("the projection of zero on U is NaN or infinite") from None
            self._store("p", _inputs.as_floats(self.g(start), "g(x)").size)
        if self.L_g is not None:
            L_g = _inputs.as_finite_vector(self.L_g, self.p, "L_g", "constraint").copy()
            if (L_g < 0.0).any():
                raise ValueError(f"L_g[{L_g.argmin()}] = {L_g.min():g} is negative")
            self._store("L_g", L_g)

    def _store(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_functions(self) -> None:
        for name in ("f", "gradient", "g", "jacobian", "jacobian_product"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name in ("f", "gradient")):
                raise TypeError(f"{name} must be a function, not {type(function).__name__}")
        derivatives = (self.jacobian is not None) + (self.jacobian_product is not None)
        if self.g is None and derivatives:
            raise ValueError("a Jacobian is given without g")
        if self.g is not None and derivatives != 1:
            raise ValueError("g needs exactly one of jacobian and jacobian_product")
        if self.U is None:
            self._store("U", Box())
        if isinstance(self.U, type) or not (isinstance(self.U, SimpleSet) or callable(self.U)):
            raise TypeError(f"U must be a set such as Ball(1.0), or a projection, not {self.U!r}")

    def _variables(self) -> int:
        size = self.U.size if isinstance(self.U, SimpleSet) else None
        if self.n is None and size is None:
            raise ValueError("give n, the number of variables; U does not fix it")
        n = _options.count(size if self.n is None else self.n, "n")
        if size not in (None, n):
            raise ValueError(f"n is {n}, but U has {size} variables")
        return n

    def _instance(self, threads: int) -> ConvexInstance:
        return ConvexInstance(Functions(self))

    def _scheme(self, instance: ConvexInstance, options: Options, method: str) -> Scheme:
        if method in ("alm", "falm"):
            raise ValueError(f"{method.upper()} solves only QPs; use IDFGM or IDGM")
        if options.rho is not None or options.factorize is True:
            raise ValueError("rho and factorize=True apply only to QPs; leave them out")
        scheme = PaperConvex if options.variant == "paper" else TunedConvex
        return scheme(instance, options, "idgm" if method == "idgm" else "idfgm")

    def __repr__(self) -> str:
        U = repr(self.U) if isinstance(self.U, SimpleSet) else "a projection"
        return (
            f"ConvexProblem(variables={self.n}, constraints={self.p}, U={U}, "
            f"sigma_f={self.sigma_f:g})"
        )
