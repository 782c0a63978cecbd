"""Why a QP ended in `numerical_error`, as far as its best point shows."""

import numpy as np

from .._hot_loops.problem.judge import own_units, passes_in_own_units
from .._kernels import Instance
from .._problem.options import Options
from .._problem.result import ROUNDED_AWAY

# A residual this small beside its terms is their rounding.
_ROUNDING = 1e-13


@np.errstate(all="ignore")
def refuse_negative_curvature(instance: Instance) -> None:
    """A Q that the set-up took as semidefinite but for rounding may still lead a solve astray."""
    Q, x = instance.Q, instance.x
    curvature, terms = x @ Q.multiply(x), np.abs(x) @ Q.magnitudes(x)
    if curvature < -_ROUNDING * terms:
        raise ValueError(
            f"Q is slightly indefinite, so the problem is not convex: x'Qx is {curvature:.3g} at "
            "the point reached. If rounding made it so, store Q with more digits, or set its "
            "negative eigenvalues to zero"
        )


@np.errstate(all="ignore")
def likely_cause(instance: Instance, options: Options) -> str:
    """For the instance's point."""
    if passes_in_own_units(instance, options.eps, options.eps_rel) and options.eps_rel:
        return ROUNDED_AWAY
    Q, G, p, x, y = instance.Q, instance.G, instance.p, instance.x, instance.y
    values, multipliers, _ = own_units(instance)
    excess = np.maximum(instance.values - instance.high, instance.low - instance.values)[:p]
    row_terms = G.magnitudes(x) + values[:p]
    residual = np.abs(Q.multiply(x) + instance.q + G.multiply_transposed(y) + instance.z)
    terms = Q.magnitudes(x) + np.abs(instance.q) + np.abs(instance.z) + multipliers[p:]
    if G.operator is None:
        terms += abs(G.array).T @ np.abs(y)
    row_errors, errors = excess / row_terms, residual / terms
    row_error, error = row_errors.max(initial=0.0), errors.max()
    if not np.isfinite(row_error + error + terms.sum()):
        return "A value overflowed: the solution is beyond the range of a double."
    if max(row_error, error) <= max(_ROUNDING, options.eps_rel):
        largest = max(row_terms.max(initial=0.0), terms.max())
        return (
            f"Rounding in terms as large as {largest:.0e} is likely to be above the tolerance. "
            "Loosen eps and eps_rel."
        )
    if row_error > error:
        return (
            f"Row {row_errors.argmax()} stays violated by {row_error:.0e} of its terms. The rows "
            "are likely to be nearly dependent, or to leave hardly any feasible point."
        )
    return (
        f"Variable {errors.argmax()} stays off its optimum by {error:.0e} of its terms. "
        "The problem is likely to be nearly unbounded, or its costs to differ too much in size."
    )
