"""One cold solve of a small QP by the active-set method, with none of a solver's machinery.

Making a `Solver` takes several times as long as such a solve. Whatever this attempt does not
solve, a `Solver` then takes from the start.
"""

from functools import lru_cache
from time import perf_counter

from .._hot_loops.problem.judge import judge
from .._hot_loops.schemes.exact import ActiveSet, Gram, Outcome
from .._kernels import Instance
from .._linalg.convexity import SINGULAR
from .._problem.costs import ATTEMPTED_ROWS, ATTEMPTED_VARIABLES, exact_suits_singular, most_repairs
from .._problem.qp import QP
from .._problem.result import Result, Status
from .._problem.scheme import with_margin
from .._schemes.exact import invert_with_shift, overlooked_violation

_OPTIMAL, _SOLVED = int(Outcome.OPTIMAL), Status.solved


@lru_cache(maxsize=64)
def _tolerances(eps: float, eps_rel: float) -> tuple[float, float, float]:
    return *with_margin(eps, eps_rel), overlooked_violation(eps)


def first_attempt(qp: QP, eps: float, eps_rel: float) -> Result | None:
    began = perf_counter()
    Q, G = qp._kernel_Q, qp._kernel_G
    n, p = Q.rows, G.rows
    if n > ATTEMPTED_VARIABLES or p > ATTEMPTED_ROWS or Q.operator or G.operator:
        return None
    # Unusual tolerances are for the solver's checks.
    if not (type(eps) is type(eps_rel) is float and 0.0 < eps < 1.0 and 0.0 <= eps_rel < 1.0):
        return None
    eps, eps_rel, slack = _tolerances(eps, eps_rel)
    instance = Instance(Q, G, qp._vectors, qp._constant)
    gram = Gram(instance)
    is_definite = gram.invert() * SINGULAR <= 1.0
    if not (is_definite or (exact_suits_singular(instance) and invert_with_shift(gram, instance))):
        return None
    active_set = ActiveSet(gram, instance, slack)
    started = perf_counter()
    outcome, steps = active_set.resume(most_repairs(n + p), True, n + p)
    if outcome != _OPTIMAL or not (is_definite or active_set.correct(False) == _OPTIMAL):
        return None
    measures = judge(instance, False, eps, eps_rel)
    if not measures.worst_error <= 1.0:
        return None
    x, y, z = instance.point()
    return Result(
        x, y, z, measures.objective, _SOLVED, measures.violation, measures.stationarity,
        measures.gap, steps, 0, started - began, perf_counter() - started,
        "idfgm/exact" if is_definite else "alm/exact",
    )  # fmt: skip
