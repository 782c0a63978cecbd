"""Runs the C that is about to be written, in its precision, against the solver in Python."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._problem.result import Status
from .._problem.types import Array
from .._schemes.embedded.parametric import LeastDistance
from .._schemes.embedded.program import Run
from .._schemes.embedded.working_set import usual_iterations
from .._solver.methods import solve
from .designs import Design

# A controller is tried along so many directions from its resting state, at these multiples of the
# distance at which it first meets a limit.
_DIRECTIONS, _STRETCHES = 6, (0.5, 1.5, 3.0)
_REGION_POINTS = 16
# Python's tolerance and patience.
_EPS, _SECONDS = 1e-9, 2.0
# Fixed counts are tried at as many points as this many flops pay for.
_FLOPS = 3e8


class Trial(NamedTuple):
    # The solves that both finished, and those that only Python did.
    compared: int
    failed: int
    # The largest difference, in what, and the largest size of that in Python.
    error: float
    quantity: str
    size: float

    @property
    def share(self) -> float:
        return self.error / (self.size or 1.0)

    def __str__(self) -> str:
        if not self.compared + self.failed:
            return "Not tried against Python, which found no solution or had too little time."
        found = [f"{self.failed} gave no answer"] * bool(self.failed)
        if self.compared:
            error = f"off by at most {self.error:.1e}, at a size of {self.size:.3g}"
            found.insert(0, f"the {self.quantity} was {error}")
        return f"Tried against Python in {self.compared + self.failed} solves: {'; '.join(found)}."


def trial(design: Design, flops: int = 1) -> Trial:
    """`flops` are those of one run with fixed counts."""
    program, family = design.program, design.family
    proximal = bool(program.tables.get("PROXIMAL"))
    if design.domain is None:
        # A small limit spreads one solve over many calls, and is no fault of the precision.
        limit = max(program.tables["LIMIT"], usual_iterations(program.tables["SIZE"], proximal))
        program = replace(program, tables=program.tables | {"LIMIT": limit})
    # A first-order certificate promises the objective, and a singular Q may have many solutions.
    by_objective = program.front == "fixed_counts" or proximal
    inputs, run = design.sizes.get("inputs"), Run(program)
    compared, failed, error, size = 0, 0, 0.0, 0.0
    for parameters in list(_points(design))[: int(_FLOPS // flops)]:
        qp = family.at(parameters)
        expected = solve(qp, eps=_EPS, eps_rel=_EPS, time_limit=_SECONDS)
        if expected.status is Status.time_limit:
            break
        if not expected.success:
            continue
        for name in ("q", "g") if program.front != "parametric" else ():
            run[name][:] = getattr(qp, name)
        for name, bounds in (
            family.bounds_at(parameters).items() if family.slopes is not None else ()
        ):
            run[name][:] = bounds
        if run.solve(parameters) != "solved":
            failed += 1
            continue
        x = run["x"].astype(float)
        if by_objective:
            off = abs(x @ (qp.Q @ x / 2 + qp.q) + qp.constant - expected.objective)
            terms = np.abs(expected.x) @ (abs(qp.Q) @ np.abs(expected.x) + np.abs(qp.q))
        else:
            right = (qp.G @ expected.x + qp.g)[-family.lifted :] if family.lifted else expected.x
            off, terms = np.abs(x[:inputs] - right[:inputs]).max(), np.abs(right).max()
        compared, error, size = compared + 1, max(error, off), max(size, terms)
    quantity = "objective" if by_objective else "input" if inputs else "solution"
    return Trial(compared, failed, float(error), quantity, float(size))


def _points(design: Design) -> Iterator[Array]:
    rng, states = np.random.default_rng(0), design.sizes.get("states")
    if design.domain is not None and design.domain.low.size:
        vertices = design.domain.vertices()
        yield from (
            rng.dirichlet(np.full(len(vertices), 2 / len(vertices)), _REGION_POINTS) @ vertices
        )
        return
    start = design.first_parameters
    yield start
    if not states:
        return
    values, low, high = _rows(design)
    slopes = values[:, :states]
    # At rest the unconstrained inputs are least, which finds a reference far from the origin.
    rest = start.copy()
    if design.family.lifted:
        inputs = values[-design.family.lifted :]
        rest[:states] -= np.linalg.lstsq(inputs[:, :states], inputs @ np.append(start, 1.0))[0]
    now, sizes = values @ np.append(rest, 1.0), np.abs(slopes).max(axis=0, initial=0.0)
    for _ in range(_DIRECTIONS):
        direction = rng.standard_normal(states) / np.where(sizes > 0.0, sizes, np.inf)
        rates = slopes @ direction
        with np.errstate(divide="ignore", invalid="ignore"):
            reaches = (np.where(rates > 0.0, high, low) - now) / rates
        reaches = reaches[np.isfinite(reaches) & (reaches > 0.0)]
        for stretch in _STRETCHES:
            point = rest.copy()
            point[:states] += stretch * (reaches.min() if reaches.size else 1.0) * direction
            yield point


def _rows(design: Design) -> tuple[Array, Array, Array]:
    """The limited values by the parameters, without constraints, and their limits."""
    family = design.family
    if not family.lifted:
        return family.vectors[family.qp.n :], family.qp.lower, family.qp.upper
    form = LeastDistance(family)
    low, high = (bounds[:, -1] + form.offsets[:, -1] for bounds in form.affine_bounds())
    return form.offsets, low, high
