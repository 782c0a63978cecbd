"""The fields of a `ConvexProblem`, which itself sits above its schemes."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from ..._problem.types import AnyMatrix, Array
from ...sets import SimpleSet


@dataclass(frozen=True, eq=False, repr=False)
class Definition:
    f: Callable[[Array], Any]
    gradient: Callable[[Array], Any]
    g: Callable[[Array], Any] | None = None
    jacobian: Callable[[Array], Any] | None = None
    _: KW_ONLY
    sigma_f: float | None = None
    n: int = None  # type: ignore[assignment]
    U: SimpleSet | Callable[[Array], Any] | None = None
    jacobian_product: Callable[[Array, Array], Any] | None = None
    G: AnyMatrix = None
    lower: Any = None
    upper: Any = None
    hessian: Callable[[Array], Any] | None = None
    hessian_product: Callable[[Array, Array], Any] | None = None
    g_hessian: Callable[[Array, Array], Any] | None = None
    L_f: float | None = None
    L_g: Any = None
    c_g: float | None = None
    p: int = field(init=False, default=0)

    @property
    def _has_hessian(self) -> bool:
        return self.hessian is not None or self.hessian_product is not None
