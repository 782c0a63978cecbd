"""The user's `LinearOperator` as a G or a Q: checked at set-up, and called from the kernels."""

from typing import Any

import numpy as np

from ..._kernels import Matrix, Operator
from .. import inputs as _inputs
from ..limits import require_memory
from ..types import Array
from . import probing

# The checked vectors and the workspace of a solve, for each row or column.
_BYTES_PER_DIMENSION = 250
# A given diagonal is compared with the true one in this many places, and may be off by this factor.
_SPOT_CHECKS, _DIAGONAL_ERROR = 3, 2.0


class Called(Operator):
    """Anything with `shape`, `matvec` and, unless it is symmetric, `rmatvec`."""

    is_remote = False

    def __init__(self, given: Any, name: str) -> None:
        shape = tuple(getattr(given, "shape", ()))
        if len(shape) != 2:
            raise ValueError(f"{name} has shape {shape}, but must be a matrix")
        require_memory(_BYTES_PER_DIMENSION * max(shape), name)
        super().__init__(*shape)
        self.given, self.name = given, name

    def read_back(self, _: Matrix) -> Any:
        return self.given

    def apply(self, x: Array) -> Array:
        return self._plain(self.given.matvec(x), self.rows, "matvec")

    def apply_transposed(self, y: Array) -> Array:
        return self._plain(self.given.rmatvec(y), self.columns, "rmatvec")

    def _plain(self, image: Any, size: int, method: str) -> Array:
        name = f"the result of {self.name}.{method}"
        image = _inputs.as_floats(image, name)
        if image.size != size:
            raise ValueError(f"{name} has shape {image.shape}, but must have {size} entries")
        return image.reshape(size)

    def finite(self, x: Array) -> Array:
        """`apply` for the set-up. The user's function may overwrite x, and reuse its result."""
        return self._required(self.apply(x.copy()), "matvec")

    def finite_transposed(self, y: Array) -> Array:
        return self._required(self.apply_transposed(y.copy()), "rmatvec")

    def _required(self, image: Array, method: str) -> Array:
        _inputs.require_finite(image, f"{self.name}.{method}(v)")
        return image.copy()


class SomeRows(Operator):
    """What a scheme works on when it leaves rows out. The user's products stay whole."""

    def __init__(self, whole: Any, rows: np.ndarray) -> None:
        super().__init__(rows.size, whole.columns)
        self._whole, self._rows = whole, rows

    def _spread(self, y: Array) -> Array:
        whole = np.zeros(self._whole.rows)
        whole[self._rows] = y
        return whole

    def apply(self, x: Array) -> Array:
        return self._whole.apply(x)[self._rows]

    def apply_transposed(self, y: Array) -> Array:
        return self._whole.apply_transposed(self._spread(y))

    def squares(self, row_weight: Array, _: None) -> tuple[Any, Any]:
        return self._whole.squares(self._spread(row_weight), None)


class CalledRows(Called):
    """A G, or the A of least squares."""

    def __init__(self, given: Any, name: str) -> None:
        super().__init__(given, name)
        try:
            if not hasattr(given, "rmatvec"):
                raise NotImplementedError
            self.finite_transposed(np.ones(self.rows))
        except NotImplementedError as error:
            raise ValueError(f"{name} needs rmatvec, the product with its transpose") from error
        by_row = probing.mean_squares(self.finite, np.ones(self.columns))
        by_column = probing.mean_squares(self.finite_transposed, np.ones(self.rows))
        self.column_squares = probing.smoothed(*by_column)
        self.least_column_squares = by_column[0] / probing.OVERESTIMATE
        # Scaled, so that a fault in a small row or column shows too.
        scales = map(_test_scale, (probing.smoothed(*by_row), self.column_squares))
        if pair := probing.mismatch(self.finite, self.finite_transposed, *scales):
            raise ValueError(
                f"{name}.rmatvec is not the transpose of {name}.matvec: for random u and v, "
                f"u @ matvec(v) = {pair[0]:.9g} but v @ rmatvec(u) = {pair[1]:.9g}"
            )

    def squares(
        self,
        row_weight: Array | None,
        column_weight: Array | None,
        count: int = probing.FINE_PROBES,
    ) -> tuple[Any, Any]:
        """Estimates of A**2 @ column_weight and row_weight @ A**2; None where the weight is."""
        products = self.finite, self.finite_transposed
        return probing.weighted_squares(*products, row_weight, column_weight, count)

    def maxima(self, row_scale: Array, column_scale: Array) -> tuple[Array, Array]:
        """The lengths of the scaled rows and columns, which stand in for their largest entries."""
        by_row, by_column = self.squares(row_scale**2, column_scale**2, probing.PROBES)
        return row_scale * np.sqrt(by_row), column_scale * np.sqrt(by_column)

    def some_rows(self, rows: np.ndarray) -> Operator:
        return SomeRows(self, rows)

    def apply_normal(self, x: Array) -> Array:
        return self.apply_transposed(self.apply(x))


class CalledHessian(Called):
    is_semidefinite = False

    def __init__(self, given: Any, diagonal: Any) -> None:
        super().__init__(given, "Q")
        n, self.has_given_diagonal = self.rows, diagonal is not None
        if n != self.columns or not n:
            raise ValueError(f"Q has shape {(n, self.columns)}, but must be square and not empty")
        if diagonal is not None:
            self.diagonal = _inputs.as_finite_vector(diagonal, n, "Q_diagonal", "variable").copy()
            _inputs.require_nonnegative(self.diagonal, "Q_diagonal")
            least = self.diagonal / _DIAGONAL_ERROR
        elif n <= probing.PROBES:
            columns = np.array([self.finite(unit) for unit in np.eye(n)])
            self.diagonal = least = np.maximum(columns.diagonal(), 0.0)
        else:
            squares, noise = probing.mean_squares(self.finite, np.ones(n))
            self.diagonal = probing.equilibrated_diagonal(self.finite, squares, noise)
            least = np.zeros(n)
        scale = _test_scale(self.diagonal)
        if pair := probing.mismatch(self.finite, self.finite, scale, scale):
            raise ValueError(
                "Q is not symmetric: for random u and v, "
                f"u @ matvec(v) = {pair[0]:.9g} but v @ matvec(u) = {pair[1]:.9g}"
            )
        places = np.random.default_rng(2).integers(n, size=_SPOT_CHECKS)
        places[0] = self.diagonal.argmax()
        for j in places.tolist():
            entry = self.finite(probing.unit_vector(n, j))[j]
            if diagonal is not None:
                _require_near(self.diagonal, j, entry)
            least[j] = max(least[j], entry)
        self.set_least_diagonal(least)

    def apply_transposed(self, y: Array) -> Array:
        return self.apply(y)


def _test_scale(squares: Array) -> Array:
    """Scales that even out a matrix, but not so far that they magnify its rounding."""
    return 1.0 / np.sqrt(np.maximum(squares, 1e-6 * squares.max(initial=0.0) or 1.0))


def _require_near(diagonal: Array, j: int, entry: float) -> None:
    rounding = 1e-12 * diagonal.max()
    if max(entry, diagonal[j]) > _DIAGONAL_ERROR * min(entry, diagonal[j]) + rounding:
        raise ValueError(
            f"Q_diagonal[{j}] is {diagonal[j]:g}, but a product shows that "
            f"Q[{j}, {j}] = {entry:g}; leave Q_diagonal out to have it estimated"
        )
