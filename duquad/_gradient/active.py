"""Which limits hold a solution: each one's multiplier against its slack, both in their own units.

An inexact point leaves a trace of the one that should be zero. Where that could be mistaken for
the other, the instance is solved again, more tightly, in the step from that point.
"""

from typing import Any, NamedTuple

import numpy as np

from .._problem.types import Array
from .._solver.methods import solve
from .solutions import Solutions, products

# The tolerances of the tight solves. The second is only for limits that the first leaves in doubt.
_TIGHT = (1e-10, 1e-13)
# A limit is clear if the larger of its multiplier and its slack is this many times the root of the
# errors, which is what both are near at a kink.
_CLEAR = 100.0
# After a tight solve, it is settled at this many times the root of their product, and this many
# times the residual.
_OVER_TRACE, _OVER_RESIDUAL = 10.0, 1e3
# A tight solve gets this many outer iterations, and this many for each that the first took.
_LEAST_OUTER, _OUTER_GROWTH = 5000, 10
# A limit matters if the gradient feels it by this part of the loss's slope.
FELT = 1e-5
# No error counts as less than this.
_ROUNDING = 1e-14
# A smaller part of its terms may be the rounding of the data.
_OVER_ROUNDING = 1e-12
# Of an exact solution, a limit is looked at if its multiplier and its slack are both this small.
_VERGE = 1e-9


class Standing(NamedTuple):
    """Of each limit, with an instance a row."""

    held: np.ndarray
    is_clear: np.ndarray
    is_settled: np.ndarray
    # Its multiplier or its slack is more than the rounding in the data.
    is_resolvable: np.ndarray
    # The largest relative residual of each instance.
    error: Array
    # What a multiplier and a slack were multiplied by.
    scales: tuple[Array, Array]


def settle(solutions: Solutions, options: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The limits that are held, and those that stay in doubt. It may improve the points."""
    held, is_clear, is_settled, is_resolvable, errors, (shares, reaches) = _standing(solutions)
    may_gain = is_resolvable | (errors > _TIGHT[-1])[:, None]
    for index in np.flatnonzero((~is_clear & may_gain).any(axis=1)).tolist():
        x, y = solutions.x[index], solutions.multipliers[index]
        # It counts as settled only once a tight solve has confirmed it.
        is_settled[index] = is_clear[index]
        for tolerance in _TIGHT:
            own = tighter(options, tolerance, int(solutions.iterations[index]))
            qp = solutions.step_problem(index, x)
            result = solve(qp, x0=np.zeros(qp.n), y0=y[: qp.p], **own)
            if not np.isfinite(result.gap):
                break
            tight = Solutions(qp, result, is_trusted=True)
            found = _standing(tight, (shares[index], reaches[index]))
            if result.success or found.error[0] <= errors[index]:
                held[index], is_settled[index] = found.held[0], found.is_settled[0]
                x[:], y[:], errors[index] = x + tight.x[0], tight.multipliers[0], found.error[0]
            if is_settled[index].all() or not result.success:
                break
    return held, ~is_settled


def _standing(solutions: Solutions, data_scales: tuple[Array, Array] | None = None) -> Standing:
    """A step problem has the rounding of the data that it came from, and so needs their scales."""
    units = solutions.units
    terms = solutions.terms + units.z
    sizes = np.abs(solutions.x) + units.x
    # A multiplier counts by the share that it has in the balance of its variables.
    shares = solutions.stacked(solutions.G_sizes(1.0 / terms), 1.0 / terms)
    pressure = np.abs(solutions.multipliers) * shares
    lengths = solutions.stacked(solutions.G_sizes(np.abs(solutions.x)) + units.rows, sizes)
    distance = solutions.distance / lengths
    room = np.maximum(distance, 0.0)
    residual = np.maximum((np.abs(solutions.residual) / terms).max(axis=1), -distance.min(axis=1))
    is_equality = solutions.low == solutions.high
    traces = pressure * np.where(is_equality | (pressure == 0.0), 0.0, room)
    larger, least = np.maximum(pressure, room), residual[:, None] + _ROUNDING
    larger[is_equality | ~solutions.solved[:, None]] = np.inf
    scales = shares, 1.0 / lengths
    share, reach = data_scales or scales
    in_data = np.maximum(np.abs(solutions.multipliers) * share, solutions.distance * reach)
    is_resolvable = (in_data > _OVER_ROUNDING) | np.isinf(larger)
    return Standing(
        (is_equality | (pressure > room)) & solutions.solved[:, None],
        larger > _CLEAR * np.sqrt(traces + least),
        is_resolvable & (larger > _OVER_TRACE * np.sqrt(traces) + _OVER_RESIDUAL * least),
        is_resolvable,
        residual + traces.max(axis=1),
        scales,
    )


def _moves(solutions: Solutions, u: Array) -> Array:
    units = solutions.units
    return solutions.stacked(products(solutions.qp._kernel_G, u) / units.rows, u / units.x)


def passed_over(solutions: Solutions, held: np.ndarray, u: Array, w: Array) -> np.ndarray:
    """The held limits that u moves unopposed, because they nearly depend on the others."""
    if not (is_idle := held & (w == 0.0)).any():
        return is_idle
    moves = np.abs(_moves(solutions, u))
    return is_idle & (moves > _OVER_ROUNDING * moves.max(axis=1, keepdims=True))


def tighter(options: dict[str, Any], tolerance: float = _TIGHT[-1], outer: int = 0) -> dict:
    """The options of a tight solve, after one that took so many outer iterations."""
    most = _LEAST_OUTER + _OUTER_GROWTH * outer
    return {"max_outer": most} | options | {"eps": tolerance, "eps_rel": tolerance}


def felt(solutions: Solutions, dx: Array, u: Array, w: Array) -> np.ndarray:
    """The limits that the adjoint system presses on or moves: there the two sides differ."""
    units = solutions.units
    effect = np.abs(_moves(solutions, u)) + np.abs(w) / np.r_[units.y, units.z]
    return effect > FELT * np.abs(dx / units.z).max(axis=1, keepdims=True)


def faint_moves(solutions: Solutions, held: np.ndarray, u: Array) -> Array:
    """The moves of the limits, where they are more than the error of u."""
    moves = _moves(solutions, u)
    error = np.abs(moves * held).max(axis=1) + _ROUNDING * np.abs(moves).max(axis=1)
    return np.where(np.abs(moves) > _CLEAR * error[:, None], moves, 0.0)


def may_be_on_a_verge(
    G: Array, x: Array, multipliers: Array, vectors: dict[str, Array]
) -> np.ndarray:
    """For each exact solution, with a dense G of its own or one for all. A quick test by norms."""
    p = G.shape[-2]
    norms = np.sqrt(np.einsum("...ij,...ij->...i", G, G))
    length = np.linalg.norm(x, axis=1, keepdims=True)
    forces = np.abs(multipliers)
    forces[:, :p] *= norms
    least = _VERGE * (forces.max(axis=1) + np.abs(vectors["q"]).max(axis=1))[:, None]
    is_near = np.zeros(len(x), bool)
    for values, low, high, force, size in (
        ((G @ x[:, :, None])[:, :, 0] + vectors["g"], "lower", "upper", forces[:, :p], norms),
        (x, "lb", "ub", forces[:, p:], 1.0),
    ):
        distance = np.minimum(values - vectors[low], vectors[high] - values)
        is_weak = (distance <= _VERGE * size * length) & (force <= least)
        is_near |= (is_weak & (vectors[low] < vectors[high])).any(axis=1)
    return is_near
