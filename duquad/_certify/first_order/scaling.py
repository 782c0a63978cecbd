"""The QP that a certified run iterates on, and the way back to the user's."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._pickles import pickled
from ..._problem.qp import QP
from ..._problem.types import AnyMatrix, Array


def scaled_matrix(matrix: AnyMatrix, rows: Array, columns: Array) -> AnyMatrix:
    if not sparse.issparse(matrix):
        return rows[:, None] * columns * matrix
    result = matrix.copy()
    result.data = np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices] * matrix.data
    return result


@pickled()
@dataclass(frozen=True, eq=False)
class Scaling:
    """x = columns * u, and row kept[i] is multiplied by rows[i].

    No entry of `rows` is below 1, and the rows left out hold all over the box. So a point that
    is ε-optimal for the scaled QP is ε-optimal for the user's.
    """

    columns: Array
    kept: np.ndarray
    rows: Array
    # Replaces the QP's box, where rows force variables onto their bounds.
    box: tuple[Array, Array] | None = None

    def apply(self, qp: QP) -> QP:
        """The scaled QP, with g moved into the bounds."""
        columns, kept, rows = self.columns, self.kept, self.rows
        lb, ub = self.box or (qp.lb, qp.ub)
        return QP(
            scaled_matrix(qp.Q, columns, columns),
            columns * qp.q,
            scaled_matrix(qp.G[kept], rows, columns),
            lower=rows * (qp.lower - qp.g)[kept],
            upper=rows * (qp.upper - qp.g)[kept],
            lb=lb / columns,
            ub=ub / columns,
            constant=qp.constant,
        )

    def user_point(self, qp: QP, u: Array) -> Array:
        x = np.clip(self.columns * u, qp.lb, qp.ub)
        # Rounding must not take a variable off its bound.
        x = np.where(u == qp.lb / self.columns, qp.lb, x)
        return np.where(u == qp.ub / self.columns, qp.ub, x)

    def user_multipliers(self, qp: QP, y: Array) -> Array:
        multipliers = np.zeros(qp.p)
        multipliers[self.kept] = self.rows * y
        return multipliers
