"""SciPy's three kinds of constraint, as the convex rows and the linear rows of a ConvexProblem."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..._problem import inputs as _inputs
from ..._problem.types import AnyMatrix, Array
from ...sets import Box
from .calls import Counted, Estimated
from .differences import Differences
from .sample import stacked

# A second difference above this part of a function's terms is a bend, not rounding.
_BEND = 1e-9
# Chords of these relative lengths are looked at. Only a linear function is safe far from x0.
NEAR, _FAR = 0.01, 1.0
# A true bend is up to 16 times larger over a chord than over its eighths, rounding at most twice.
_PIECES, _GROWTH = 8, 2.5
# The sign that a function's bends must have. A concave one's is -CONVEX.
CONVEX, _LINEAR, _ANY_SHAPE = 1.0, 0.0, np.nan


def wrong_bends(
    function: Callable[[Array], Array], signs: Array | float, x: Array, box: Box, length: float
) -> Iterator[int]:
    """The entries that bend against their signs along seeded chords from x."""
    rng, value = np.random.default_rng(0), function(x.copy())
    move = length * np.where(x, np.abs(x), 1.0) * rng.uniform(-1.0, 1.0, x.size)
    if length >= _FAR:
        move += np.sign(move)
    for end in (box.project(x + move), box.project(x - move)):
        with np.errstate(all="ignore"):
            middle, far = function(0.5 * (x + end)), function(end.copy())
            bend = value + far - 2 * middle
            terms = np.abs(value) + np.abs(far) + np.abs(far - value) / length
            is_wrong = (np.abs(bend) > _BEND * terms) & (signs * bend <= 0.0)
            if is_wrong.any():
                # Terms that cancel within the function leave more rounding than its value shows.
                points = (box.project(point) for point in np.linspace(x, end, _PIECES + 1))
                small = np.diff([function(point) for point in points], 2, axis=0)
                is_wrong &= np.abs(bend) > _GROWTH * np.abs(small).max(0)
        yield from map(int, np.flatnonzero(is_wrong))


class Constraint:
    """low <= function(x) <= high. Its rows with two sides must be linear."""

    def __init__(self, given: Any, name: str, x0: Array, box: Box) -> None:
        self.name, self._box = name, box
        self.hessian: Callable | None = None
        self._is_linear = isinstance(given, LinearConstraint)
        self._args: tuple = ()
        self._fun: Any
        self._jac: Any
        if self._is_linear:
            A = sparse.csr_array(given.A) if sparse.issparse(given.A) else np.asarray(given.A)
            if A.shape[1] != x0.size:
                raise ValueError(f"{name} has {A.shape[1]} columns, but x0 has {x0.size} entries")
            self._fun, self._jac, low, high = A.dot, lambda x: A, given.lb, given.ub
        elif isinstance(given, NonlinearConstraint):
            self._fun, self._jac, low, high = given.fun, given.jac, given.lb, given.ub
            self.hessian = given.hess if callable(given.hess) else None
        elif isinstance(given, dict):
            kind = str(given.get("type")).lower()
            if kind not in ("eq", "ineq") or not callable(given.get("fun")):
                raise ValueError(f'{name} needs a "type", "eq" or "ineq", and a function as "fun"')
            self._fun, self._jac, self._args = given["fun"], given.get("jac"), given.get("args", ())
            low, high = 0.0, 0.0 if kind == "eq" else np.inf
        else:
            raise TypeError(
                f"{name} must be a LinearConstraint, a NonlinearConstraint or a dictionary, "
                f"not {type(given).__name__}"
            )
        self.differences = None if callable(self._jac) else Differences(self.values, box)
        values = self.values(x0.copy())
        if np.isnan(values).any():
            raise ValueError(f"{name} is NaN at x0; start where it is defined")
        self.size = values.size
        self.low = _inputs.as_vector(np.squeeze(low), self.size, f"{name}.lb", "row")
        self.high = _inputs.as_vector(np.squeeze(high), self.size, f"{name}.ub", "row")
        _inputs.require_ordered(self.low, self.high, f"{name}.lb", f"{name}.ub")
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        self.linear = np.flatnonzero(has_low & has_high | self._is_linear)
        self.curved = np.flatnonzero((has_low != has_high) & (not self._is_linear))
        # A curved row is g = signs * function - limits <= 0.
        self._signs = np.where(has_high, 1.0, -1.0)[self.curved]
        self._limits = np.where(has_high, self.high, -self.low)[self.curved]
        if not self._is_linear:
            self._refuse_bends(x0)
        if self.linear.size:
            self._linearize(x0)

    def values(self, x: Array) -> Array:
        return _inputs.as_floats(self._fun(x, *self._args), self.name).ravel()

    def _jacobian(self, x: Array) -> AnyMatrix:
        if self.differences is not None:
            return self.differences.at(x).jacobian
        given = self._jac(x, *self._args)
        name = f"the Jacobian of {self.name}"
        J = (
            sparse.csr_array(given)
            if sparse.issparse(given)
            else np.atleast_2d(_inputs.as_floats(given, name))
        )
        if J.shape != (self.size, x.size):
            raise ValueError(f"{name} has shape {J.shape}, but must have {(self.size, x.size)}")
        return J

    def _refuse_bends(self, x0: Array) -> None:
        signs = np.full(self.size, _ANY_SHAPE)
        signs[self.linear], signs[self.curved] = _LINEAR, self._signs
        is_all_linear = self.linear.size and not self.curved.size
        lengths = (NEAR, _FAR) if is_all_linear else (NEAR,)
        for length in lengths:
            for row in wrong_bends(self.values, signs, x0, self._box, length):
                if signs[row] == _LINEAR:
                    raise self._not_linear(row)
                raise self.not_convex(int(np.searchsorted(self.curved, row)))

    def _not_linear(self, row: int) -> ValueError:
        kind = (
            "a nonlinear equality"
            if self.low[row] == self.high[row]
            else "nonlinear and bounded on both sides"
        )
        return ValueError(f"row {row} of {self.name} is {kind}, so the problem is not convex")

    def not_convex(self, curved_row: int) -> ValueError:
        side, shape = ("above", "convex") if self._signs[curved_row] > 0 else ("below", "concave")
        return ValueError(
            f"row {self.curved[curved_row]} of {self.name} is bounded {side} but is not {shape}, "
            "so the problem is not convex; or else its Jacobian is wrong"
        )

    def _linearize(self, x0: Array) -> None:
        if callable(self._jac) or self.curved.size:
            self.G = self._jacobian(x0.copy())[self.linear]
        else:
            self.G = self._chords(x0)[self.linear]
        self._offset = np.zeros(self.linear.size)
        if not self._is_linear:
            self._offset = self.values(x0.copy())[self.linear] - self.G @ x0
        self.lower, self.upper = (
            side[self.linear] - self._offset for side in (self.low, self.high)
        )

    def _chords(self, x0: Array) -> Array:
        """A linear function's matrix. Long chords have no error but rounding."""
        size, value = np.maximum(np.abs(x0), 1.0), self.values(x0.copy())
        up, down = self._box.project(x0 + size), self._box.project(x0 - size)
        columns = []
        for j, end in enumerate(np.where(up - x0 >= x0 - down, up, down)):
            point = x0.copy()
            point[j] = end
            columns.append((self.values(point) - value) / (end - x0[j] or 1.0))
        return np.array(columns).T

    def confirm_linear(self, x0: Array, x: Array) -> None:
        """At the answer, which may lie beyond the chords that were looked at."""
        if self._is_linear or not self.linear.size:
            return
        miss = np.abs(self.values(x.copy())[self.linear] - self.G @ x - self._offset)
        terms = abs(self.G) @ (np.abs(x) + np.abs(x0)) + np.abs(self._offset)
        if (bent := self.linear[miss > 100 * _BEND * terms]).size:
            raise ValueError(f"{self._not_linear(bent[0])}; or else its Jacobian is wrong")

    def g(self, x: Array) -> Array:
        return self._signs * self.values(x)[self.curved] - self._limits

    def g_jacobian(self, x: Array) -> AnyMatrix:
        J = self._jacobian(x)[self.curved]
        return (
            self._signs[:, None] * J
            if type(J) is np.ndarray
            else sparse.diags_array(self._signs) @ J
        )

    def g_errors(self, x: Array) -> AnyMatrix:
        if self.differences is None:
            return sparse.csr_array((self.curved.size, x.size))
        return self.differences.at(x).errors[self.curved]

    def g_noise(self, x: Array) -> Array:
        if self.differences is None:
            return np.zeros(self.curved.size)
        return self.differences.at(x).noise[self.curved]

    def multipliers(self, curved: Array, linear: Array | float) -> Array:
        """Of its own rows, positive at an upper bound."""
        v = np.zeros(self.size)
        v[self.curved], v[self.linear] = self._signs * curved, linear
        return v


class Constraints:
    """All of them, in order."""

    def __init__(self, given: Any, x0: Array, box: Box) -> None:
        if given is None or isinstance(given, dict | LinearConstraint | NonlinearConstraint):
            given = [] if given is None else [given]
        self.parts = [
            Constraint(each, f"constraints[{i}]", x0, box) for i, each in enumerate(given)
        ]
        self._curved = [part for part in self.parts if part.curved.size]

    def arguments(self, has_hessian: bool) -> dict[str, Any]:
        """For `ConvexProblem`."""
        curved, linear = self._curved, [part for part in self.parts if part.linear.size]
        arguments: dict[str, Any] = {}
        if curved:
            arguments["g"] = Counted(
                lambda x: np.concatenate([part.g(x.copy()) for part in curved]),
                sum(part.curved.size for part in curved),
            )
            arguments["jacobian"] = lambda x: reduce(
                stacked, [part.g_jacobian(x.copy()) for part in curved]
            )
            if any(part.differences for part in curved):
                arguments["jacobian"] = Estimated(
                    arguments["jacobian"],
                    lambda x: reduce(stacked, [part.g_errors(x) for part in curved]),
                    lambda x: np.concatenate([part.g_noise(x) for part in curved]),
                )
            if has_hessian and all(part.hessian for part in curved):
                arguments["g_hessian"] = partial(_g_hessian, curved)
        if linear:
            arguments["G"] = reduce(stacked, [part.G for part in linear])
            arguments["lower"] = np.concatenate([part.lower for part in linear])
            arguments["upper"] = np.concatenate([part.upper for part in linear])
        return arguments

    def not_convex(self, row: int) -> ValueError:
        """Names a row of g as its user knows it."""
        for part in self._curved:
            if row < part.curved.size:
                break
            row -= part.curved.size
        return part.not_convex(row)

    def multipliers(self, y: Array) -> list[Array]:
        parts = self.parts
        sizes = [part.curved.size for part in parts] + [part.linear.size for part in parts]
        blocks = np.split(y, np.cumsum(sizes, dtype=int))
        return [part.multipliers(blocks[i], blocks[len(parts) + i]) for i, part in enumerate(parts)]


def _g_hessian(parts: list[Any], x: Array, y: Array) -> Any:
    blocks = np.split(y, np.cumsum([part.curved.size for part in parts]))
    terms = [
        part.hessian(x.copy(), part.multipliers(v, 0.0))
        for part, v in zip(parts, blocks, strict=False)
    ]
    terms = [np.asarray(term) if isinstance(term, list) else term for term in terms]
    if any(isinstance(term, LinearOperator) for term in terms):
        terms = [aslinearoperator(term) for term in terms]
    return reduce(add, terms)
