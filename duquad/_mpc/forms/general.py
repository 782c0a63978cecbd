"""Solves a step as one written-out QP, by the general solver. It serves a named method or option,
and the steps that the stagewise method leaves to it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._problem.result import Result, Status
from ..._problem.types import Array
from ..._solver.methods import make_solver
from ..stages.conflict import Conflict, is_runaway
from ..stages.formulation import Formulation
from ..stages.layout import layout
from . import written
from .sparse import SparseForm, in_form, sparse_form


class General:
    """For one formulation at a time. It keeps the last solution until the next `solve`."""

    def __init__(
        self, formulation: Formulation, form: str, method: str, options: dict[str, Any]
    ) -> None:
        self.formulation = formulation
        # Each form is solved in variables that neither the origin nor an unstable plant spoils.
        if form == "sparse":
            self._form = "shifted"
        elif written.condensed_condition(formulation) <= written.CONDENSED_CONDITION:
            self._form = "condensed"
        else:
            self._form = "feedback"
        self._written = in_form(formulation, self._form)
        self._solver = make_solver(self._written.qp, method, **options)
        model, places = formulation.model, layout(formulation)
        N, moves = model.horizon, (model.m, model.moves.size)
        variables, rows = [moves, (places.slacks.size // N, N)], [(w, N) for w in places.widths]
        rows.append((places.ending, 1))
        if self._form == "shifted":
            variables, rows = [*variables, (model.n, N)], [*rows, (model.n, N)]
        self._variable_shift = _shift(variables)
        self._row_shift = _shift([*rows, moves] if self._form == "feedback" else rows)
        self._last: Result | None = None
        # An interior point makes no use of a warm start, and trying one first takes longer.
        self._starts_cold = False

    def forget(self) -> None:
        self._solver._forget()
        self._last, self._starts_cold = None, False

    def takes(self, formulation: Formulation) -> bool:
        """Go on with that one, if it differs in its prices alone. The set-up then stays."""
        old, parts = self.formulation, ("dynamics", "weights", "rows", "limits")
        is_same = all(getattr(old, name) is getattr(formulation, name) for name in parts)
        if not (is_same and isinstance(self._written, SparseForm)):
            return False
        self.formulation, self._written = formulation, self._written.with_pull(formulation)
        formulation.derived |= {"layout": layout(old), self._form: self._written}
        return True

    def follow(self, other: "General") -> None:
        """Start where another has ended, if its QP has the same size."""
        last, qp = other._last, self._written.qp
        self._starts_cold = other._starts_cold
        if last is not None and last.success and (last.x.size, last.y.size) == (qp.n, qp.p):
            self._solver._take_guess(last.x, last.y)
            self._last = last

    def solve(self, state: Array, previous: Array, signals: Array) -> Array:
        """The first input, with `status` set."""
        solver, last, size = self._solver, self._last, self._written.qp.n
        parameters = written.parameters_of(state, previous, signals)
        with np.errstate(over="ignore", invalid="ignore"):
            vectors = self._written.vectors_at(parameters)
        try:
            solver.update(q=vectors[:size], g=vectors[size:])
        except ValueError:
            raise written.overflow() from None
        if self._starts_cold:
            solver._forget()
        elif last is not None:
            variables = self._variable_shift
            solver._move_start(last.x[variables], last.y[self._row_shift], last.z[variables])
        self._last = None
        # A huge state ends in a status, which says more than NumPy's warnings.
        with np.errstate(over="ignore", invalid="ignore"):
            result = solver.solve()
        if last is not None and last.success and result.success:
            self._starts_cold = result.method.endswith("/barrier")
        if result.status is Status.infeasible and is_runaway(self.formulation, result, previous):
            result = replace(result, status=Status.numerical_error, certificate=None)
        self._last, self._parameters, self.status = result, parameters, result.status
        return self.plan()[0][0] if self._form == "feedback" else result.x[: previous.size].copy()

    def plan(self) -> tuple[Array, Array]:
        assert self._last is not None
        model = self.formulation.model
        trajectory = self._written.trajectory(self._last.x, self._parameters)
        inputs, states = np.split(trajectory.reshape(model.horizon + 1, -1), [model.m], axis=1)
        low, high = (limit[:, : model.m] for limit in self.formulation.limits)
        moves = np.clip(inputs[1:], low, high)[model.moves]
        return moves.repeat(np.diff(model.moves, append=model.horizon), axis=0), states.copy()

    def multipliers(self) -> Array:
        """Of every stage's rows, one after the other."""
        assert self._last is not None
        places, y, z = layout(self.formulation), self._last.y, self._last.z
        found, p = np.zeros(self.formulation.limits.low.size), places.rows.size
        np.add.at(found, places.rows, places.signs * y[:p])
        found[places.moves] = y[p:] if self._form == "feedback" else z[: places.moves.size]
        return found

    def conflict(self) -> Conflict:
        assert self._last is not None
        return Conflict(
            self.formulation, self._form, self._written.at(self._parameters), self._last
        )

    def result(self, form: str) -> Result:
        """In the terms of the QP in that form."""
        result = self._last
        assert result is not None
        if self._form == form:
            return result
        (inputs, states), places = self.plan(), layout(self.formulation)
        x, y, z, certificate = result.x.copy(), result.y, result.z.copy(), result.certificate
        moves, p = places.moves.size, places.rows.size
        if self._form == "shifted":
            x[-states[1:].size :] = states[1:].ravel()
        else:
            x[:moves] = inputs[self.formulation.model.moves].ravel()
            z[:moves] = y[p:]
        if form == "condensed":
            size = moves + places.slacks.size
            x, y, z = x[:size], y[:p], z[:size]
        if certificate is not None:
            certificate = self._certificate(certificate, x.size, y.size)
        with np.errstate(over="ignore", invalid="ignore"):
            objective = self._objective(x[: moves + places.slacks.size], states, form)
        return replace(result, x=x, y=y, z=z, objective=objective, certificate=certificate)

    def _objective(self, condensed: Array, states: Array, form: str) -> float:
        """The cost of the plan, less that where the variables of the form are zero."""
        shifted = sparse_form(self.formulation, "shifted")
        q, g = np.split(shifted.vectors_at(self._parameters), [shifted.qp.n])
        point = np.append(condensed, states[1:] - states[0])
        if form == "sparse":
            zero = np.append(0.0 * condensed, np.tile(-states[0], len(states) - 1))
        else:
            zero = shifted.completed(0.0 * condensed, g)
            if self.status is not Status.solved:
                point = shifted.completed(condensed, g)
        return float((point - zero) @ (shifted.qp.Q @ (point + zero) / 2 + q))

    def _certificate(self, ray: Array, n: int, p: int) -> Array:
        """For the QP with `n` variables and `p` rows."""
        if self.status == "infeasible":
            ray = ray[:p]
        elif self._form == "feedback":
            model = self.formulation.model
            moves = self._written.trajectory(ray, 0.0 * self._parameters)
            moves = moves.reshape(-1, model.n + model.m)[model.moves + 1]
            ray = np.r_[moves[:, : model.m].ravel(), ray[model.moves.size * model.m :]]
        else:
            ray = ray[:n]
        return ray / np.abs(ray).max()


def _shift(groups: list[tuple[int, int]]) -> np.ndarray:
    """For groups of (entries a stage, stages): each stage takes the next, and the last stays."""
    indices, start = [], 0
    for width, stages in groups:
        following = np.minimum(np.arange(1, stages + 1), stages - 1)[:, None]
        indices.append((start + following * width + np.arange(width)).ravel())
        start += width * stages
    return np.concatenate(indices)
