"""Where the stages' inputs, slacks and rows lie in the QP that `mpc.problem` shows.

Its variables are the moves, the slacks of soft limits and, in the sparse form, x_1..x_N. Its rows
are the hard limits, the soft upper and lower ones, those on the input's change, those of the
terminal set and, in the sparse form, the dynamics. Each of these groups goes stage by stage.
"""

from typing import NamedTuple

import numpy as np

from ..._problem.types import Array
from .formulation import Formulation


class Limit(NamedTuple):
    """What a row or a bound limits. A soft lower limit's row has its `sign` reversed."""

    kind: str
    stage: int
    index: int  # type: ignore[assignment]
    sign: int = 1
    soft: bool = False
    # The sides, as (lower, upper), on which it is the terminal state's limit that counts.
    terminal: tuple[bool, bool] = (False, False)

    def name(self, upper: bool) -> str:
        """In the user's words. `upper` says which of the row's bounds is meant."""
        upper = upper == (self.sign > 0)
        if self.kind == "constraints":
            return f"{'high' if upper else 'low'}[{self.index}] of constraints"
        if self.kind == "terminal_set":
            return "terminal_set"
        kind = "terminal" if self.terminal[upper] else self.kind
        return f"{kind}_{'max' if upper else 'min'}[{self.index}]"


class Layout(NamedTuple):
    """Indices into the rows of all stages, one stage after the other."""

    # For each variable of the moves, and for each slack.
    moves: np.ndarray
    slacks: np.ndarray
    # For each row: its source, -1 if that is negated, and its slack or -1.
    rows: np.ndarray
    signs: np.ndarray
    row_slacks: np.ndarray
    # The rows that each group has in a stage.
    widths: list[int]
    # After the groups come so many rows that only the last stage has.
    ending: int


def layout(formulation: Formulation) -> Layout:
    if "layout" not in formulation.derived:
        formulation.derived["layout"] = _laid_out(formulation)
    return formulation.derived["layout"]


def _laid_out(formulation: Formulation) -> Layout:
    model, rows, (low, high) = formulation.model, formulation.rows, formulation.limits
    source = np.arange(low.size).reshape(low.shape)
    kinds, soft = np.array([kind for kind, _ in rows.names]), np.isfinite(rows.prices)
    slack = np.full(low.shape, -1)
    slack[:, soft] = np.arange(model.horizon * soft.sum()).reshape(model.horizon, -1)
    groups = [
        ~soft & ~np.isin(kinds, ("u", "du", "terminal_set")),
        soft & np.isfinite(high).any(axis=0),
        soft & np.isfinite(low).any(axis=0),
        kinds == "du",
    ]
    widths = [int(group.sum()) for group in groups]
    ending = source[-1, kinds == "terminal_set"]
    return Layout(
        source[model.moves, : model.m].ravel(),
        source[:, soft].ravel(),
        np.concatenate([source[:, group].ravel() for group in groups] + [ending]),
        np.repeat([1, 1, -1, 1, 1], [*(model.horizon * np.array(widths)), ending.size]),
        np.concatenate([slack[:, group].ravel() for group in groups] + [slack.flat[ending]]),
        widths,
        ending.size,
    )


def row_bounds(formulation: Formulation) -> tuple[Array, Array]:
    """Of the rows that every form has."""
    places = layout(formulation)
    low, high = (limit.ravel()[places.rows] for limit in formulation.limits)
    return np.where(places.row_slacks >= 0, -np.inf, low), np.where(places.signs > 0, high, -low)


def variable_bounds(formulation: Formulation, size: int) -> tuple[Array, Array]:
    """Of `size` variables that start with the moves and the slacks."""
    places, lb, ub = layout(formulation), np.full(size, -np.inf), np.full(size, np.inf)
    moves = places.moves.size
    lb[:moves], ub[:moves] = (limit.ravel()[places.moves] for limit in formulation.limits)
    lb[moves : moves + places.slacks.size] = 0.0
    return lb, ub


def slack_prices(formulation: Formulation) -> Array:
    prices = formulation.rows.prices
    return prices[layout(formulation).slacks % prices.size]


def named_limits(formulation: Formulation, form: str) -> list[Limit | None]:
    """For each row and then each variable of the QP in that form; None where it has no limit."""
    model, rows, places = formulation.model, formulation.rows, layout(formulation)

    def named(source: int, sign: int = 1) -> Limit:
        stage, row = divmod(source, len(rows.names))
        (kind, i), terminal = rows.names[row], (False, False)
        if kind == "x" and stage == model.horizon - 1:
            terminal = (
                bool(model.terminal_min[0, i] > model.x_min[-1, i]),
                bool(model.terminal_max[0, i] < model.x_max[-1, i]),
            )
        return Limit(kind, stage, i, sign, bool(rows.prices[row] < np.inf), terminal)

    limits = list(map(named, places.rows.tolist(), places.signs.tolist()))
    moves, slacks = list(map(named, places.moves.tolist())), [None] * places.slacks.size
    if form == "feedback":
        return [*limits, *moves, *[None] * len(moves), *slacks]
    states = [None] * (0 if form == "condensed" else model.horizon * model.n)
    return [*limits, *states, *moves, *slacks, *states]
