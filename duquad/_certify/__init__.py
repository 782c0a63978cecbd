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
    """Return a `Certificate`: counts after which |f(x) - f*| and the violation are at most `eps`.

    An assumption that fails raises a ValueError that names it.

    Args:
        problem: A strictly convex `QP`, or a `ConvexProblem` with its constants.
        eps: The accuracy. The violation is taken in the 2-norm.
        method: "idfgm" or "idgm". Default "idfgm".
        iterate: "average" or "last". Default "average", which needs by far the least work.
        dual_radius: Your bound on the 2-norm of some optimal multipliers of the rows.
            Default None: a strictly feasible point is found, and gives one.
        scale: False certifies the paper's method on a QP as it is given. Default True.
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
        alternatives = [_general.assumptions(vertices[0], dual_radius)]
    else:
        alternatives = _quadratic.alternatives(vertices, dual_radius, scale)
    kind = method == "idfgm", iterate == "average"
    # Without inner error all bounds fall alike with k, so one k ranks the scalings for any eps.
    best = min(alternatives, key=lambda f: Rates(*kind, f.L_d.value, f.R_d.value).error(1, 0.0))
    return Certificate._planned(vertices[0], best, eps, method, iterate)
