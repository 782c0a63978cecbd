"""The active-set loop as it is certified, for the C and for the analysis."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._pickles import pickled
from ..._problem.types import Array
from ..._schemes.embedded.parametric import Family, LeastDistance
from ..._schemes.embedded.program import SOLVED, Program, Run, Runs
from ..._schemes.embedded.working_set import (
    THRESHOLDS,
    Limits,
    row_lengths,
    row_norms,
    usual_iterations,
)
from ..regions.domain import Domain

_MOST_PARAMETERS = 12
_UNIT_ROUNDING = {"double": 2.0**-53, "float": 2.0**-24}
# A member may miss its bound by this many units of rounding, times the multipliers' size.
_ROUNDINGS = 8
# The C factors MM', and beyond this condition of it keeps too few digits to be predicted.
_TRUSTED_CONDITION = {"double": 1e10, "float": 1e5}
# Members that move by less than this part along a line cannot block it.
_LINE_NOISE = {"double": THRESHOLDS["double"].noise, "float": 1e-4}
# Nor can a soft row that has crossed its kink cross back, if it moves by less than this part.
_REBOUND = {"double": 1e-4, "float": 3e-2}
# In double, the distance at which a row joins is at least this part of the move's size, and this
# many times the rounding of the bounds.
_FINEST, _CLEARANCE = 2.0**-40, 16
# The analysis covers this part more than the region, and twice its margin.
_WIDENING = 1e-9


def require_definite(family: Family) -> None:
    if not family.is_definite:
        raise ValueError(
            "a certificate needs a strongly convex objective, but Q is singular or nearly so. "
            "Add a multiple of the identity to Q"
        )


@pickled(2)
class CertifiedLoop:
    """From a cold start, with one threshold for all rows.

    In double the threshold is fixed, and follows from `eps`. In float it is a multiple of the
    rounding, and grows with the multipliers as that does.
    """

    def __init__(self, family: Family, domain: Domain, eps: float, precision: str) -> None:
        require_definite(family)
        self.form, self.eps, self.precision = LeastDistance(family), eps, precision
        self.domain = domain = domain.widened(precision)
        varying = np.flatnonzero(domain.low < domain.high)
        if varying.size > _MOST_PARAMETERS:
            raise ValueError(
                f"the region has {varying.size} dimensions, and the limit is {_MOST_PARAMETERS}. "
                "Fix some of them, with equal ends"
            )
        # (parameters, 1) = placing @ (point, 1), for points within ±1, of one dimension or more.
        self.placing = np.zeros((domain.low.size + 1, max(varying.size, 1) + 1))
        self.placing[:, -1] = np.append(domain.low / 2 + domain.high / 2, 1.0)
        least, most, *_ = domain.cover(2.0)
        radii = (0.5 + _WIDENING) * (most - least)
        self.placing[varying, np.arange(varying.size)] = radii[varying]
        self.norms, self.rebound = row_norms(self.form.M), _REBOUND[precision]
        if precision == "double":
            self._resolve(eps)
        else:
            self.row_eps, self.spread = 0.0, _ROUNDINGS * _UNIT_ROUNDING[precision]
            self.threshold = self._variables_blur() + self.spread * self._size

    @staticmethod
    def _upgraded(state: dict[str, Any], _version: int) -> dict[str, Any]:
        return state | {"precision": "double", "spread": 0.0, "rebound": 0.0}

    @property
    def _size(self) -> float:
        """Of the move to the variables' unconstrained minimum."""
        sizes = np.abs(self.form.offsets @ self.placing).sum(axis=1) / self.norms
        return float(sizes[-self.form.n :].max()) or 1.0

    def _variables_blur(self) -> float:
        return float((self.blur() / self.norms)[-self.form.n :].max())

    def _resolve(self, eps: float) -> None:
        # The members share half of eps in the 2-norm, and the other rows three quarters of it.
        self.row_eps, self.spread = eps / (2 * math.sqrt(self.norms.size)), 0.0
        # A problem in small units takes eps as relative.
        self.threshold = min(
            0.75 * eps / float(np.linalg.norm(self.norms)), self.row_eps * self._size
        )
        by_size, by_origin = _FINEST * self._size, _CLEARANCE * self._variables_blur()
        if self.threshold < max(by_size, by_origin):
            raise ValueError(
                f"eps = {eps:g} is below what doubles can resolve over this region. Supply an eps "
                f"of {1.1 * eps * max(by_size, by_origin) / self.threshold:.2g} or more"
                + (", or measure from an origin near the region" if by_origin > by_size else "")
            )

    def coarser(self, times: float) -> "CertifiedLoop":
        """With a threshold that is so many times higher. In double, so is `eps`."""
        loop = copy.copy(self)
        loop.threshold, loop.spread = times * self.threshold, times * self.spread
        if self.precision == "double" and times != 1:
            loop.eps, loop.row_eps = float(f"{times * self.eps:.12g}"), times * self.row_eps
        return loop

    def exact(self) -> "CertifiedLoop":
        """For a float loop: the one in double, on the same points, with a far finer threshold."""
        loop = copy.copy(self)
        loop.precision, loop.spread, loop.threshold = "double", 0.0, 1e-4 * self.threshold
        loop.rebound = _REBOUND["double"]
        loop.row_eps = loop.threshold * float(self.norms.max())
        return loop

    def blur(self) -> Array:
        """For each row, the rounding of the sums that give its bounds, here and in C. Far from
        the origin their terms cancel, and it is large beside the bounds."""
        largest = np.maximum(np.abs(self.domain.low), np.abs(self.domain.high))
        slopes = np.abs(self.form.affine_bounds()).max(axis=0)[:, :-1]
        terms = np.abs(self.form.offsets) @ np.append(largest, 1.0) + slopes @ largest
        unit = _UNIT_ROUNDING[self.precision] + _UNIT_ROUNDING["double"]
        return (largest.size + 3) * unit * terms

    @property
    def longest(self) -> int:
        return usual_iterations(len(self.form.M))

    def program(self, precision: str, iterations: int) -> Program:
        """A float cannot resolve a double's threshold, so there it keeps the tolerance's tests."""
        usual = max(self.eps, THRESHOLDS[precision].eps)
        program = self.form.program(precision, Limits(usual, usual, iterations))
        changes: dict[str, Any] = {"COLD": True}
        if precision == self.precision:
            changes |= {"PREDICTABLE": True, "THRESHOLD": self.threshold, "EPS": self.row_eps}
            changes |= {"SPREADING": self.spread > 0.0, "SPREAD": self.spread}
            changes |= {"SELF_CORRECTING": False, "SLACK": 0.0, "FINEST": 1.0, "RELATIVE": 0.0}
            changes |= {"FORGIVING": False, "NOISE": _LINE_NOISE[precision]}
            changes |= {
                "REBOUNDS": bool(self.rebound and self.form.give.size),
                "REBOUND": self.rebound,
            }
            if program.tables["EQUALITIES"]:
                changes["EQUAL"] = self.form.equalities().astype(int)
        return replace(program, tables=program.tables | changes)

    def run(self, iterations: int | None = None) -> Run:
        return Run(self.program(self.precision, iterations or self.longest))

    def solve_each(self, run: Run, parameters: Array, shown: int = 0) -> Runs:
        family = self.form.family
        if family.slopes is None or not len(parameters):
            return run.solve_each(parameters, shown)
        found = []
        for point in parameters:
            for name, bounds in family.bounds_at(point).items():
                run[name][:] = bounds
            found.append(run.solve_each(point[None], shown))
        return Runs(*map(np.concatenate, zip(*found, strict=True)))

    def inputs(self, run: Run, count: int, parameters: Array) -> Array:
        """The first `count` variables for each row of parameters; NaN where there is no answer."""
        statuses, _, x = self.solve_each(run, parameters, count)
        return np.where((statuses == SOLVED)[:, None], x, np.nan)

    def parameters_at(self, points: Array) -> Array:
        parameters = points @ self.placing[:-1, :-1].T + self.placing[:-1, -1]
        return np.clip(parameters, self.domain.low, self.domain.high)

    def kernel_problem(self) -> dict[str, Any]:
        form, levels, cover = self.form, THRESHOLDS[self.precision], self.domain.cover(2.0)
        tables, facets = self.program(self.precision, 1).tables, cover.facets
        cuts = facets[:, :-1] @ self.placing[: cover.corner.size]
        cuts[:, -1] += facets[:, -1] - facets[:, :-1] @ cover.corner - _WIDENING
        slopes = form.family.slopes
        # What the C does outside the loop: the region's test, the offsets, the bounds and the cost.
        flops = 3 * facets[:, :-1].size + 2 * tables["WIDTH"] * tables["DIRECT"]
        flops += 3 * len(form.M) + 2 + 2 * tables["ORIGIN"]
        flops += 0 if slopes is None else 3 * slopes.size
        low, high = (self.placed(bounds) for bounds in form.affine_bounds())
        is_mirrored = np.array_equal(low[:, :-1], high[:, :-1]) and (low == -high)[:, -1].all()
        return {
            "n": form.n,
            "d": self.placing.shape[1] - 1,
            "M": form.M.ravel(),
            "lengths": row_lengths(form.M).astype(np.intc),
            "norms": self.norms,
            "give": form.give.copy(),
            "kink": form.kink.copy(),
            "low": low.ravel(),
            "high": high.ravel(),
            "blur": self.blur(),
            "equal": form.equalities().astype(np.intc),
            "is_symmetric": is_mirrored and not (cuts.size or tables["EQUALITIES"]),
            "threshold": self.threshold,
            "spread": self.spread,
            "tolerance": self.row_eps,
            "dependent": tables["DEPENDENT"],
            "cancelled": levels.cancelled,
            "noise": 0.0 if self.spread else levels.noise,
            "rebound": self.rebound,
            "line_noise": tables["NOISE"],
            "rounding": _ROUNDINGS * _UNIT_ROUNDING[self.precision],
            "proof": levels.proof,
            "trusted": _TRUSTED_CONDITION[self.precision],
            "longest": self.longest,
            "cuts": cuts.ravel(),
            "flops": int(flops),
        }

    def placed(self, functions: Array) -> Array:
        """Affine functions of the parameters, as functions of the point. Their constants may be
        infinite."""
        placed = functions[:, :-1] @ self.placing[:-1]
        placed[:, -1] += functions[:, -1]
        return placed
