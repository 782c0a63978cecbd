"""The program of parametric.h: a strictly convex QP whose vectors are affine in parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._linalg.scaling import ones_for_zeros
from ..._pickles import pickled
from ..._problem.matrices import dense
from ..._problem.qp import QP
from ..._problem.types import Array
from .program import Program, Run, require_exportable
from .working_set import (
    THRESHOLDS,
    Limits,
    inverse_root,
    least_eigenvalue,
    loop_tables,
    loop_workspace,
    ragged,
    usual_iterations,
)

BOUND_NAMES = ("lower", "upper", "lb", "ub")
# The C sums this many rows of the parameters' table side by side.
_LANES = 4
# On an unstable plant no inputs at all can cost more than a float holds. Only `objective` shows it.
_FAR = 1e18
# A part of a table that is only rounding.
_NEGLIGIBLE = 1e-13
# Under high soft prices, a refinement in float gains less than a digit.
_FLOAT_REFINEMENTS = 12
# A pivot counts down to this part of a soft row's give, but not below what a float can find.
_GIVE_PART, _FLOAT_PIVOT = 1e-2, 1e-9


@pickled()
@dataclass(frozen=True, eq=False)
class Family:
    """QPs with (q, g) = vectors @ (parameters, 1), and otherwise `qp`."""

    qp: QP
    vectors: Array
    # The last rows of G stand for this many variables, as the inputs do under a feedback.
    lifted: int = 0
    # Where the bounds move too: (lower, upper, lb, ub) gain slopes @ (parameters - anchor).
    slopes: Array | None = None
    anchor: Array | float = 0.0

    @classmethod
    def of(cls, qp: QP) -> "Family":
        """Without parameters."""
        return cls(qp, np.r_[qp.q, qp.g][:, None])

    def bounds_at(self, parameters: Array) -> dict[str, Array]:
        qp = self.qp
        bounds = np.concatenate([getattr(qp, name) for name in BOUND_NAMES])
        if self.slopes is not None:
            bounds += self.slopes @ (parameters - self.anchor)
        lower, upper, lb, ub = np.split(bounds, np.cumsum([qp.p, qp.p, qp.n]))
        # Rounding must not cross bounds that touch.
        return {
            "lower": np.minimum(lower, upper),
            "upper": upper,
            "lb": np.minimum(lb, ub),
            "ub": ub,
        }

    def at(self, parameters: Array) -> QP:
        q, g = np.split(self.vectors @ np.append(parameters, 1.0), [self.qp.n])
        arguments = self.qp._arguments()
        arguments.update(self.bounds_at(parameters), q=q, g=g)
        return QP(**arguments)

    @property
    def is_definite(self) -> bool:
        return least_eigenvalue(dense(self.qp.Q)) >= THRESHOLDS["double"].singular


class Soft(NamedTuple):
    """A variable s >= 0 with a cost of its own, in `value - s <= upper` and perhaps in the same
    row for minus that value."""

    slack: int
    row: int
    mirror: int


def _soft_limits(family: Family, Q: Array, G: Array) -> list[Soft]:
    """Those among the last variables."""
    qp, found = family.qp, list[Soft]()
    to_q, to_g = np.split(family.vectors, [qp.n])
    if family.slopes is not None:
        return found
    for j in range(qp.n - 1, 0, -1):
        rows = np.flatnonzero(G[:, j])
        own_cost = np.count_nonzero(Q[j]) == 1 and not to_q[j, :-1].any() and to_q[j, -1] >= 0.0
        if not (own_cost and (qp.lb[j], qp.ub[j]) == (0.0, np.inf) and 0 < rows.size <= 2):
            break
        if (G[rows, j] != -1.0).any() or G[rows, j + 1 :].any() or (qp.lower[rows] > -np.inf).any():
            break
        both = np.c_[G[rows, :j], to_g[rows]]
        if rows.size == 2 and (both.sum(axis=0).any() or qp.upper[rows].sum() < 0.0):
            break
        found.insert(0, Soft(j, rows[0], rows[1] if rows.size == 2 else -1))
    return found


def _fewest_rows(table: Array) -> Array:
    """A table whose product with any vector is as long as that of `table`."""
    units = ones_for_zeros(np.abs(table).max(axis=0))
    _, sizes, axes = np.linalg.svd(table / units, full_matrices=False)
    return (sizes[:, None] * axes * units)[sizes > _NEGLIGIBLE * sizes[0]]


@pickled()
class LeastDistance:
    """A family as min |move|²/2 with low <= offsets @ (parameters, 1) + M @ move <= high.

    The rows are the soft limits, the hard rows and the variables, in that order.
    """

    def __init__(self, family: Family) -> None:
        self.family, qp = family, family.qp
        Q, G = dense(qp.Q), dense(qp.G)
        soft = np.array(_soft_limits(family, Q, G), int).reshape(-1, 3)
        self.slacks, self.mirrors = soft[:, 0], soft[:, 2]
        self.n, self.p = n, p = qp.n - len(soft), qp.p - family.lifted
        self.rows = np.r_[soft[:, 1], np.setdiff1d(np.arange(p), soft[:, 1:])]
        self.give, self.kink = 1.0 / Q.diagonal()[n:], family.vectors[n : qp.n, -1]
        self.root = inverse_root(Q[:n, :n])
        # From the parameters to the unconstrained minimum, as a move from zero.
        self.pull = -self.root.T @ family.vectors[:n]
        stacked = np.r_[self.rows, p : p + n]
        self.M = np.vstack([G[:, :n] @ self.root, self.root])[stacked]
        self.shifts = np.vstack([family.vectors[qp.n :], np.zeros_like(self.pull)])[stacked]
        self.offsets = self.shifts + self.M @ self.pull

    def fields(self) -> dict[str, Array]:
        """As the C's user sees them, with the lifted rows as variables."""
        qp, p, lifted = self.family.qp, self.p, self.family.lifted
        return {
            "q": np.zeros(qp.n),
            "g": np.zeros(p),
            "lower": qp.lower[:p],
            "upper": qp.upper[:p],
            "lb": np.r_[qp.lower[p:], qp.lb[lifted:]],
            "ub": np.r_[qp.upper[p:], qp.ub[lifted:]],
        }

    def affine_bounds(self) -> tuple[Array, Array]:
        """Of M @ move, with a column for each parameter and one for the constant."""
        fields, slopes = self.fields(), self.family.slopes
        constants = np.concatenate([fields[name] for name in BOUND_NAMES])
        if slopes is None:
            slopes = np.zeros((constants.size, self.offsets.shape[1] - 1))
        constants -= (slopes * self.family.anchor).sum(axis=1)
        ends = np.cumsum([self.p, self.p, self.family.qp.n])
        lower, upper, lb, ub = np.split(np.c_[slopes, constants], ends)
        low, high = np.r_[lower[self.rows], lb[: self.n]], np.r_[upper[self.rows], ub[: self.n]]
        mirrored = np.flatnonzero(self.mirrors >= 0)
        low[mirrored] = -upper[self.mirrors[mirrored]]
        return low - self.offsets, high - self.offsets

    def equalities(self) -> np.ndarray:
        low, high = self.affine_bounds()
        return (low == high).all(axis=1) & (np.arange(len(low)) >= self.give.size)

    def residuals(
        self, parameters: Array, move: Array, x: Array, y: Array, z: Array
    ) -> tuple[float, float, float]:
        """The violation, the stationarity and the gap of the C's answer, on the family's data."""
        qp, lifted = self.family.at(parameters), self.family.lifted
        if lifted:
            x = np.r_[self.root @ (move + self.pull @ np.append(parameters, 1.0)), x[lifted:]]
            y, z = np.r_[y, z[:lifted]], np.r_[np.zeros(lifted), z[lifted:]]
        values, multipliers = np.r_[qp.G @ x + qp.g, x], np.r_[y, z]
        low, high = np.r_[qp.lower, qp.lb], np.r_[qp.upper, qp.ub]
        held = np.where(multipliers > 0.0, high, np.where(multipliers < 0.0, low, values))
        gradient = qp.Q @ x + qp.q + qp.G.T @ y + z
        return (
            float(np.abs(values - np.clip(values, low, high)).max()),
            float(np.abs(gradient).max()),
            float(abs(x @ gradient + multipliers @ (held - values))),
        )

    def conflict(self, run: Run) -> Array:
        """The multipliers of the public rows that prove the last run infeasible."""
        members, weights = run.last_line()
        ray, hard = np.zeros(self.p), (self.give.size <= members) & (members < self.rows.size)
        ray[self.rows[members[hard]]] = weights[hard]
        return ray / (np.abs(ray).max(initial=0.0) or 1.0)

    def _least_pivot(self, usual: float) -> float:
        """A row that depends on soft ones has a pivot of about their give, which is no rounding."""
        squares = (self.M[: self.give.size] ** 2).sum(axis=1)
        softest = (self.give / (squares + self.give)).min(initial=1.0)
        return float(np.clip(_GIVE_PART * softest, _FLOAT_PIVOT, usual))

    def _finest_unit(self) -> float:
        """Limits in small units shrink the absolute tolerance. One of zero has no size, so its row
        takes what it changes by on the way to the nearest other limit, or else to the reference."""
        ends = np.abs([bounds[:, -1] + self.offsets[:, -1] for bounds in self.affine_bounds()])
        ends[ends <= _NEGLIGIBLE * np.abs(self.offsets[:, -1])] = 0.0
        sizes = np.where(ends < np.inf, ends, 0.0).max(axis=0)
        norms = np.linalg.norm(self.M, axis=1)
        moves = np.divide(sizes, norms, out=np.zeros(norms.size), where=norms > 0.0)
        way = moves[moves > 0.0].min() if moves.any() else np.linalg.norm(self.pull[:, -1])
        kin = np.where((sizes == 0.0) & (ends == 0.0).any(axis=0), norms * way, 0.0)
        return float(min(each[each > 0.0].min(initial=1.0) for each in (sizes, kin)))

    def program(self, precision: str, limits: Limits, pulling: int = 0) -> Program:
        """The last `pulling` parameters go through the cost, which is less work for many."""
        size, count = self.offsets.shape[0], self.offsets.shape[1] - 1
        first = count - pulling
        direct = np.c_[self.offsets[:, :first], self.shifts[:, first:count]].T
        sources = np.flatnonzero(direct.any(axis=1))
        pulls = first + np.flatnonzero(self.pull[:, first:count].any(axis=0))
        table = np.c_[direct[sources].T, self.offsets[:, -1]]
        # The variables' rows are a triangle, which gives the move that leads to x = 0.
        origin = linalg.solve_triangular(self.M[-self.n :], table[-self.n :], lower=True)
        origin = np.clip(np.nan_to_num(origin), -_FAR, _FAR)
        if not pulls.size:
            origin = _fewest_rows(origin)
        table = np.r_[table, origin]
        table = np.pad(table, ((0, -len(table) % _LANES), (0, 0)))
        pull, pull_starts = ragged(self.pull[:, pulls].T)
        fields = self.fields()
        tables = loop_tables(self.M, precision, limits) | {
            "P": self.p,
            "SOFT": self.give.size,
            "EQUALITIES": bool(self.equalities().any()),
            "COLD": False,
            "PATIENCE": usual_iterations(size),
            "WIDTH": len(table),
            "ORIGIN": len(origin),
            "LONGEST": np.linalg.norm(self.M[-self.n :], axis=1).max(),
            "DIRECT": sources.size,
            "PULLING": pulls.size,
            "CONSTANT": self.family.qp.constant,
            "FINEST": self._finest_unit(),
            "GIVE": self.give,
            "KINK": self.kink,
            "ROW_OF": self.rows if self.give.size else np.empty(0, int),
            "MIRROR_OF": self.mirrors,
            "SLACK_OF": self.slacks,
            "SOURCE": np.r_[sources, pulls],
            "BASE": table[:, -1],
            "MAP": table.reshape(-1, _LANES, sources.size + 1)[..., :-1].swapaxes(1, 2).ravel(),
            "PULL": pull,
            "PULL_START": pull_starts,
        }
        if precision == "float":
            tables |= {"FORGIVING": True, "REFINEMENTS": _FLOAT_REFINEMENTS}
            tables["DEPENDENT"] = self._least_pivot(THRESHOLDS[precision].dependent)
        require_exportable(int(np.count_nonzero(self.M)) + table.size + pull.size)
        workspace = loop_workspace(size, self.n, self.give.size) | {"offsets": len(table)}
        return Program("parametric", precision, tables, fields, workspace)
