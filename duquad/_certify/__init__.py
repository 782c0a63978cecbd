"""How much work is enough, known before the solve. docs/guarantees.md has the proofs."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

from .._convex import ConvexProblem
from .._problem import options as _options
from .._problem.qp import QP
from .._problem.types import Array
from .._schemes.embedded.parametric import Family
from . import affine as _affine
from .active_set.certificate import ActiveSetCertificate
from .active_set.effort import Effort, working
from .active_set.loop import CertifiedLoop
from .active_set.worst_case import worst_case
from .first_order import general as _general
from .first_order import quadratic as _quadratic
from .first_order.certificate import Certificate
from .first_order.rates import Rates
from .regions.domain import Domain
from .regions.region import parameter_region

__all__ = ["Certificate", "certify", "certify_family"]


def certify(
    problem: QP | ConvexProblem | Callable[[Array], QP],
    eps: float,
    method: Literal["idfgm", "idgm", "active-set"] = "idfgm",
    iterate: Literal["average", "last"] = "average",
    dual_radius: float | None = None,
    *,
    scale: bool = True,
    parameters: Any = None,
    precision: Literal["double", "float"] = "double",
    time_limit: float | None = None,
    threads: int = 1,
    executor: Executor | None = None,
    verbose: bool = False,
) -> Any:
    """Return a `Certificate`: counts after which |f(x) - f*| and the violation are at most `eps`.

    With "active-set" it bounds the `outer_iterations` and `flops` of the loop that `export_c`
    writes, over a whole region of parameters; `help` on that certificate says more. An assumption
    that fails raises a ValueError that names it.

    Args:
        problem: A strictly convex `QP`, or a `ConvexProblem` with its constants. With `parameters`,
            a function from them to a QP whose vectors are affine in them.
        eps: The accuracy. The violation is taken in the 2-norm. "active-set" gives the exact
            solution for bounds that are moved by at most that.
        method: "idfgm", "idgm" or "active-set". Default "idfgm".
        iterate: "average" or "last". Default "average", which needs by far the least work.
        dual_radius: Your bound on the 2-norm of some optimal multipliers of the rows.
            Default None: a strictly feasible point is found, and gives one.
        scale: False certifies the paper's method on a QP as it is given. Default True.
        parameters: For "active-set", a box `(low, high)` or a polytope's vertices. Default None.
        precision: For "active-set", that of the C. In "float", `eps` is the largest error of a
            variable that you accept. Default "double".
        time_limit: Seconds after which "active-set" raises TimeoutError. Default None.
        threads: Threads that share the analysis of "active-set". Default 1.
        executor: Any `concurrent.futures` executor, to share it instead. Default None.
        verbose: Print its progress. Default False.
    """
    effort = Effort(time_limit, threads, executor, verbose)
    if not is_active_set(method, effort, precision, parameters=parameters):
        if not isinstance(problem, QP | ConvexProblem):
            raise TypeError(
                f"problem must be a QP or a ConvexProblem, not {type(problem).__name__}"
            )
        return certify_family([problem], eps, method, iterate, dual_radius, scale=scale)
    eps = check_active_set(eps, iterate, dual_radius, scale)
    if isinstance(problem, QP) and parameters is None:
        problem._require_entries("certify")
        domain, family = Domain.of_nothing(), Family.of(problem)
    elif callable(problem) and parameters is not None:
        domain = Domain({"parameters": parameter_region(parameters)})
        family = _affine.affine_family(problem, domain)
    else:
        raise TypeError(
            'method="active-set" takes a QP, or a function that gives one together with '
            "parameters=(low, high)"
        )
    loop = CertifiedLoop(family, domain, eps, precision)
    with working(effort) as work:
        found = worst_case(loop, loop.form.n, work)
    found.warn_of_eps(eps, stacklevel=3)
    return ActiveSetCertificate(found)


def is_active_set(method: Any, effort: Effort, precision: Any, **others: Any) -> bool:
    """If it is not, the arguments that only that method takes must have been left out."""
    method = method.lower() if isinstance(method, str) else method
    _options.choice(method, "method", ("idfgm", "idgm", "active-set"))
    _options.choice(precision, "precision", ("double", "float"))
    given = [name for name, value in others.items() if value is not None]
    given += [
        name for name, usual in Effort._field_defaults.items() if getattr(effort, name) != usual
    ]
    if precision != "double":
        given.append("precision")
    if given and method != "active-set":
        raise ValueError(f'{given[0]} is for method="active-set" only')
    return method == "active-set"


def check_active_set(eps: float, iterate: str, dual_radius: Any, scale: bool = True) -> float:
    if iterate != "average" or dual_radius is not None or scale is not True:
        raise ValueError('iterate, dual_radius and scale do not apply to method="active-set"')
    return _options.positive(eps, "eps")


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
