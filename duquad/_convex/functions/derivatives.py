"""Compares the user's derivatives with differences of the functions, at points of U only."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._linalg.spectrum import ROUNDING
from ..._problem.types import Array
from ...sets import Box
from .calls import Functions, NotFinite, norm

# A derivative agrees if it is this close to the difference, beyond the difference's own error.
_TOLERANCE = 1e-5
# Relative steps, tried in turn until one agrees: no one step suits every scale.
_STEPS = (1e-5, 1e-7, 1e-3, 1e-10)
# With more variables, they are moved in this many groups, and the worst group is halved.
_GROUPS = 500

# The indices of variables that move together.
_Group = np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class DerivativeReport:
    """True if every derivative agrees with the differences.

    Attributes:
        x: Where they were compared.
        errors: The worst relative error of each derivative, by its argument's name.
        faults: For each that is wrong, a sentence that names the worst entry.
    """

    x: Array
    errors: dict[str, float]
    faults: dict[str, str]

    def __bool__(self) -> bool:
        return not self.faults

    def __repr__(self) -> str:
        return "\n".join(
            self.faults.get(name) or f"{name} agrees with the differences, to {error:.0e}"
            for name, error in self.errors.items()
        )


@dataclass(frozen=True)
class _Claim:
    """That `derivative(v)` is the rate at which `function` changes along v."""

    name: str
    function: Callable[[Array], Array]
    derivative: Callable[[Array], Array]
    # The place of an entry, from its row and variable.
    place: str


@dataclass(frozen=True)
class _Finding:
    error: float = 0.0
    row: int = 0
    claimed: float = 0.0
    observed: float = 0.0


def compare_with_differences(functions: Functions, x: Array | None) -> DerivativeReport:
    rng = np.random.default_rng(0)
    errors, faults = {}, {}
    try:
        x = _seeded_point(functions, rng) if x is None else functions.project(x)
        weights = rng.uniform(0.5, 1.5, functions.n)
        for claim in _claims(functions, x, rng):
            compare = partial(_compare, functions, claim, claim.function(x), x, weights)
            groups = np.array_split(np.arange(x.size), min(x.size, _GROUPS))
            finding, group = _worst(compare, groups)
            while finding.error > _TOLERANCE and group.size > 1:
                halves = _worst(compare, np.array_split(group, 2))
                if halves[0].error <= _TOLERANCE:
                    break
                finding, group = halves
            errors[claim.name] = finding.error
            if finding.error > _TOLERANCE:
                faults[claim.name] = _sentence(functions, claim, finding, group)
    except NotFinite:
        raise ValueError("a function is NaN or infinite at x; check at another point") from None
    return DerivativeReport(x, errors, faults)


def _worst(compare: Callable[..., _Finding], groups: list[_Group]) -> tuple[_Finding, _Group]:
    return max(((compare(group), group) for group in groups), key=lambda pair: pair[0].error)


def _sentence(functions: Functions, claim: _Claim, finding: _Finding, group: _Group) -> str:
    numbers = f"{finding.claimed:.6g}, but the differences give {finding.observed:.6g}"
    place = claim.place.format(row=finding.row, variable=group[0])
    if group.size == 1 and type(functions.set) is Box:
        return f"{claim.name} is wrong: its entry {place} is {numbers}"
    return f"{claim.name} is wrong: along a move in U, mostly of entry {place}, it gives {numbers}"


def _seeded_point(functions: Functions, rng: np.random.Generator) -> Array:
    """Zero hides too many mistakes. A mean of points of U tends to be clear of its boundary."""
    corner = functions.project(np.zeros(functions.n))
    draws = (corner + sign * rng.uniform(0.2, 1.0, functions.n) for sign in (1.0, -1.0, 0.5, 0.0))
    return functions.project(np.mean([functions.project(draw) for draw in draws], axis=0))


def _claims(functions: Functions, x: Array, rng: np.random.Generator) -> Iterator[_Claim]:
    problem, gradient = functions.problem, functions.gradient(x)
    yield _Claim(
        "gradient",
        lambda u: np.array([functions.objective(u)]),
        lambda v: np.array([gradient @ v]),
        "[{variable}]",
    )
    y, entry = rng.uniform(0.5, 1.5, functions.p), "[{row}, {variable}]"
    if problem.jacobian is not None:
        yield _Claim("jacobian", functions.constraints, functions.jacobian(x).copy().dot, entry)
    elif problem.jacobian_product is not None:
        pull = functions.pull(x, y)
        yield _Claim(
            "jacobian_product",
            lambda u: np.array([y @ functions.constraints(u)]),
            lambda v: np.array([pull @ v]),
            "[{variable}]",
        )
    if functions.has_hessian:
        name, H = "hessian_product" if problem.hessian is None else "hessian", functions.hessian(x)
        yield _Claim(name, functions.gradient, H if callable(H) else H.dot, entry)
    if problem.g_hessian is not None:
        H = functions.g_hessian(x, y)
        yield _Claim(
            "g_hessian", lambda u: functions.pull(u, y), H if callable(H) else H.dot, entry
        )


def _compare(
    functions: Functions, claim: _Claim, value: Array, x: Array, weights: Array, group: _Group
) -> _Finding:
    """Along a move of the group's variables. Each row counts at the step that suits it best."""
    direction, best = np.zeros(x.size), np.full((3, value.size), np.inf)
    direction[group] = weights[group] * np.maximum(np.abs(x[group]), 1.0)
    for step in _STEPS:
        moves = (functions.project(x + sign * step * direction) - x for sign in (1.0, -1.0))
        move = max(moves, key=lambda move: round(norm(move) / (step * norm(direction)), 3))
        length = math.copysign(norm(move), move @ direction)
        if abs(length) < 0.01 * step * norm(direction):
            continue
        try:
            # One-sided and of second order: the whole chord is in U.
            near, far = (claim.function(functions.project(x + share * move)) for share in (0.5, 1))
        except NotFinite:
            continue
        observed, claimed = 4 * near - 3 * value - far, claim.derivative(move)
        noise = 100 * ROUNDING * (np.abs(value) + np.abs(far))
        size = np.maximum(np.abs(observed), np.abs(claimed)) + np.abs(far - 2 * near + value)
        errors = np.abs(observed - claimed) / (size + noise / _TOLERANCE + 1e-300)
        # A step that is lost in rounding agrees with anything, and overrules no longer one.
        is_better = (errors < best[0]) & ((noise <= 0.01 * size) | (best[0] == np.inf))
        best = np.where(is_better, [errors, claimed / length, observed / length], best)
        if best[0].max(initial=0.0) <= _TOLERANCE:
            break
    if not best.size or best[0].max() == np.inf:
        return _Finding()
    row = int(best[0].argmax())
    return _Finding(float(best[0, row]), row, float(best[1, row]), float(best[2, row]))
