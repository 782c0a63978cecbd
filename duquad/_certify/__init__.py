"""How much work is enough, known before the solve. docs/guarantees.md has the proofs."""

from collections.abc import Sequence
from typing import Any, Literal

from .._convex import ConvexProblem
from .._problem import options as _options
from .._problem.qp import QP
from . import _general, _quadratic
from ._certificate import Certificate
from ._rates import Rates

__all__ = ["Certificate", "certify", "certify_family"]


def certify(
    problem: QP | ConvexProblem,
    eps: float,
    method: Literal["idfgm", "idgm"] = "idfgm",
    iterate: Literal["average", "last"] = "average",
    dual_radius: float | None = None,
    *,
    scale: bool = True,
) -> Certificate:
    """Iteration counts after which |f(x) - f*| and the violation's 2-norm are at most `eps`.

    `dual_radius` is your bound on the 2-norm of some optimal multipliers of the rows; without
    it, a strictly feasible point is found and gives one. `scale=False` certifies the paper's
    method on a QP as it is given. An assumption that fails raises a ValueError that names it.
    """
    if not isinstance(problem, QP | ConvexProblem):
        raise TypeError(f"problem must be a QP or a ConvexProblem, not {type(problem).__name__}")
    return certify_family([problem], eps, method, iterate, dual_radius, scale=scale)


def certify_family(
    vertices: Sequence[Any],
    eps: float,
    method: str = "idfgm",
    iterate: str = "average",
    dual_radius: float | None = None,
    *,
    scale: bool = True,
) -> Certificate:
    """One certificate for every convex combination of QPs that share Q, G and the box.

    Its `problem` is the first vertex; `_solve(qp)` runs any other member.
    """
    eps = _options.positive(eps, "eps")
    method = method.lower() if isinstance(method, str) else method
    _options.choice(method, "method", ("idfgm", "idgm"))
    _options.choice(iterate, "iterate", ("average", "last"))
    _options.choice(scale, "scale", (True, False))
    if dual_radius is not None:
        dual_radius = _options.number(dual_radius, "dual_radius", least=0.0)
    if len(vertices) == 1 and isinstance(vertices[0], ConvexProblem):
        footings = [_general.footing(vertices[0], dual_radius)]
    else:
        footings = _quadratic.footings(vertices, dual_radius, scale)
    kind = method == "idfgm", iterate == "average"
    # Without inner error all bounds fall alike with k, so one k ranks the scalings for any eps.
    best = min(footings, key=lambda f: Rates(*kind, f.L_d.value, f.R_d.value).error(1, 0.0))
    return Certificate._planned(vertices[0], best, eps, method, iterate)
