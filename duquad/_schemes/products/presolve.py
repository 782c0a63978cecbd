"""Presolve: singleton rows become bounds and empty rows drop out. Postsolve maps y back."""

import numpy as np

from ..._kernels import Instance
from ..._problem.types import Array


class Presolve:
    """`lb` and `ub` are the tightened box."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        G = instance.G.array if instance.G.operator is None else None
        if G is None:
            # Every row of an operator stays a row.
            entries = np.full(instance.p, 2)
            self._rows = self._columns = np.empty(0, int)
            self._coefficients = np.empty(0)
        elif instance.G.is_sparse:
            entries = np.diff(G.indptr)
            self._rows = np.flatnonzero(entries == 1)
            at = G.indptr[self._rows]
            self._columns, self._coefficients = G.indices[at], G.data[at]
        else:
            entries = np.count_nonzero(G, axis=1)
            self._rows = np.flatnonzero(entries == 1)
            self._columns = np.abs(G[self._rows]).argmax(axis=1)
            self._coefficients = G[self._rows, self._columns]
        self._empty = np.flatnonzero(entries == 0)
        self._remains = entries > 1
        # With no singleton row, views of the instance's own box serve, and save memory.
        self.lb, self.ub = instance.low[instance.p :], instance.high[instance.p :]
        if self._rows.size:
            self.lb, self.ub = self.lb.copy(), self.ub.copy()

    def kept(self) -> Array:
        """1 for each row that remains a row, and 0 for the others."""
        return self._remains.astype(float)

    def tighten(self) -> Array | None:
        """Take the instance's current bounds. Returns row multipliers for the worst conflict."""
        instance, rows, columns = self._instance, self._rows, self._columns
        low, high, p = instance.low, instance.high, instance.p
        self.lb[:], self.ub[:] = low[p:], high[p:]
        ends = low[rows] / self._coefficients, high[rows] / self._coefficients
        floors, ceilings = np.minimum(*ends), np.maximum(*ends)
        np.maximum.at(self.lb, columns, floors)
        np.minimum.at(self.ub, columns, ceilings)
        self._floor_rows = self._tightest(floors, self.lb, low[p:])
        self._ceiling_rows = self._tightest(ceilings, self.ub, high[p:])
        conflict = self._conflict()
        # A crossing that is only rounding leaves a fixed variable inside the QP's own box.
        crossed = np.flatnonzero(self.lb > self.ub)
        middle = 0.5 * (self.lb[crossed] + self.ub[crossed])
        self.lb[crossed] = self.ub[crossed] = np.clip(middle, low[p + crossed], high[p + crossed])
        return conflict

    def _tightest(self, ends: Array, tightened: Array, own: Array) -> np.ndarray:
        """For each variable whose bound comes from a row, one such row's place in `_rows`."""
        columns = self._columns
        places = np.flatnonzero((ends == tightened[columns]) & (ends != own[columns]))
        return places[np.unique(columns[places], return_index=True)[1]]

    def _conflict(self) -> Array | None:
        low, high = self._instance.low[self._empty], self._instance.high[self._empty]
        empty_excess, crossing = np.maximum(low, -high), self.lb - self.ub
        if max(empty_excess.max(initial=0.0), crossing.max()) <= 0.0:
            return None
        ray = np.zeros(self._instance.p)
        if empty_excess.max(initial=0.0) > crossing.max():
            worst = empty_excess.argmax()
            ray[self._empty[worst]] = 1.0 if high[worst] < 0.0 else -1.0
            return ray
        for places, sign in ((self._floor_rows, -1.0), (self._ceiling_rows, 1.0)):
            place = places[self._columns[places] == crossing.argmax()]
            ray[self._rows[place]] = sign / self._coefficients[place]
        return ray

    def restore_multipliers(self) -> None:
        """Give each singleton row that holds its variable the multiplier of that bound."""
        if not (self._floor_rows.size or self._ceiling_rows.size):
            return
        instance = self._instance
        x, y = instance.x, instance.y
        y[self._rows] = 0.0
        pull = -(instance.Q.multiply(x) + instance.q + instance.G.multiply_transposed(y))
        for places, bound, part in (
            (self._floor_rows, self.lb, np.minimum),
            (self._ceiling_rows, self.ub, np.maximum),
        ):
            columns = self._columns[places]
            held = part(pull[columns], 0.0) * (x[columns] == bound[columns])
            y[self._rows[places]] += held / self._coefficients[places]

    def complete_ray(self, ray: Array) -> Array:
        """Let the singleton rows take up what they can of a ray over the kept ones."""
        if self._rows.size:
            ray[self._rows] = 0.0
            pull = -self._instance.G.multiply_transposed(ray)
            for places, part in ((self._floor_rows, np.minimum), (self._ceiling_rows, np.maximum)):
                held = part(pull[self._columns[places]], 0.0)
                ray[self._rows[places]] += held / self._coefficients[places]
        return ray
