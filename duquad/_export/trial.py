"""Runs the C that is about to be written, in its precision, against the solver in Python."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._problem.result import Status
from .._problem.types import Array
from .._schemes.embedded.parametric import LeastDistance
from .._schemes.embedded.program import SOLVED, Program, Run
from .._schemes.embedded.working_set import Limits, usual_iterations
from .._solver.methods import solve
from .designs import Design

# A controller is tried along so many directions from its resting state, at these multiples of the
# distance at which it first meets a limit.
_DIRECTIONS, _STRETCHES = 6, (0.5, 1.5, 3.0)
_REGION_POINTS = 16
# Then the C runs alone: at so many centres and random points of a certificate's region, or in
# closed loops from these multiples of that distance. A loop that grows so much has run away.
_MANY, _LOOP_STRETCHES, _LOOP_STEPS, _RUNAWAY = 4000, tuple(np.geomspace(3, 1000, 8)), 40, 100.0
_LOOP_EPS = 1e-6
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
    # Further solves by the C alone: how many, how many gave no answer, and the first of those.
    steps: int = 0
    lost: int = 0
    where: Array | None = None

    @property
    def share(self) -> float:
        return self.error / (self.size or 1.0)

    def __str__(self) -> str:
        if not self.compared + self.failed:
            return "Not tried against Python, which found no solution or had too little time."
        found = [f"{self.failed} gave no answer"] if self.failed else []
        if self.compared:
            error = f"off by at most {self.error:.1e}, at a size of {self.size:.3g}"
            found.insert(0, f"the {self.quantity} was {error}")
        words = f"Tried against Python in {self.compared + self.failed} solves: {'; '.join(found)}."
        if self.lost:
            where = np.array2string(self.where, precision=4)  # type: ignore[arg-type]
            return f"{words} Of {self.steps:,} more, {self.lost:,} gave no answer, as at {where}."
        return f"{words} {self.steps:,} more all gave an answer." if self.steps else words


def trial(design: Design, source: Any) -> Trial:
    program, family = design.program, design.family
    flops = source.flops if program.front == "fixed_counts" else 1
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
        if program.front != "parametric":
            run["q"][:], run["g"][:] = qp.q, qp.g
        if family.slopes is not None:
            for name, bounds in family.bounds_at(parameters).items():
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
    seen = Trial(compared, failed, float(error), quantity, float(size))
    if program.front != "parametric" or family.vectors.shape[1] == 1:
        return seen
    steps, lost = (
        _in_closed_loops(design, program) if design.domain is None else _over_region(source, run)
    )
    return seen._replace(steps=steps, lost=len(lost), where=next(iter(lost), None))


def _over_region(certificate: Any, run: Run) -> tuple[int, list[Array]]:
    """How many points of the region have a solution, and those at which `run` finds none."""
    loop = certificate._loop
    points = np.r_[
        certificate._centres[:_MANY], loop.domain.samples(np.random.default_rng(0), _MANY)
    ]
    points = points[loop.domain.cover(0.0).holds(points)]
    points = points[certificate._solve_each(points).statuses == SOLVED]
    return len(points), list(points[loop.solve_each(run, points).statuses != SOLVED])


def _in_closed_loops(design: Design, program: Program) -> tuple[int, list[Array]]:
    """The steps of the loops that doubles hold, and the states at which `program` has no input."""
    assert design.stepped is not None
    (moves, inputs), states = design.stepped, design.sizes["states"]
    exact = LeastDistance(design.family).program("double", Limits(_LOOP_EPS, _LOOP_EPS, None))
    values, steps = _rows(design)[0], 0
    lost: list[Array] = []

    def loop(run: Run, start: Array) -> tuple[Array, Array]:
        """The parameters and the statuses. A step without an input holds the last."""
        points, last = [np.append(start, 1.0)], np.zeros(inputs.shape[1])
        statuses: list[str] = []
        limit = _RUNAWAY * np.abs(values @ points[0]).max()
        while len(statuses) < _LOOP_STEPS and np.abs(values @ points[-1]).max() <= limit:
            statuses.append(run.solve(points[-1][:-1]))
            last = run["x"][: last.size].astype(float) if statuses[-1] == "solved" else last
            points.append(np.append(moves @ points[-1] + inputs @ last, 1.0))
        return np.array(points)[:-1, :states], np.array(statuses)

    runs = Run(exact), Run(program)
    for start in _far_points(design, _LOOP_STRETCHES):
        _, statuses = loop(runs[0], start)
        if len(statuses) == _LOOP_STEPS and (statuses == "solved").all():
            points, statuses = loop(runs[1], start)
            steps, lost = steps + len(statuses), lost + list(points[statuses != "solved"])
    return steps, lost


def _points(design: Design) -> Iterator[Array]:
    if design.domain is not None and design.domain.low.size:
        yield from design.domain.samples(np.random.default_rng(0), _REGION_POINTS)
        return
    yield design.first_parameters
    if design.sizes:
        yield from _far_points(design, _STRETCHES)


def _far_points(design: Design, stretches: tuple[float, ...]) -> Iterator[Array]:
    rng, states, start = np.random.default_rng(0), design.sizes["states"], design.first_parameters
    values, low, high = _rows(design)
    slopes = values[:, :states]
    # At rest the unconstrained inputs are least, which finds a reference far from the origin.
    rest = start.copy()
    if design.family.lifted:
        inputs = values[-design.family.lifted :]
        rest[:states] -= np.linalg.lstsq(inputs[:, :states], inputs @ np.append(start, 1.0))[0]
    now, sizes = values @ np.append(rest, 1.0), np.abs(slopes).max(axis=0, initial=0.0)
    for k in range(_DIRECTIONS):
        direction = rng.standard_normal(states) / np.where(sizes > 0.0, sizes, np.inf)
        if stretches is _LOOP_STRETCHES and k < min(states, _DIRECTIONS // 2):
            # As after a new set point, when only one state is far off.
            direction[np.arange(states) != k] = 0.0
        rates = slopes @ direction
        with np.errstate(divide="ignore", invalid="ignore"):
            reaches = (np.where(rates > 0.0, high, low) - now) / rates
        reaches = reaches[np.isfinite(reaches) & (reaches > 0.0)]
        for stretch in stretches:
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
