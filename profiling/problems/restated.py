"""A sparse model in other units, or with large numbers in place of its open bounds."""

import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .case import Case, canonical

# By name: how many units there are among the variables and among the rows, and their decades.
_WAYS = {"one unit": (1, 8.0), "three units": (3, 8.0), "a unit each": (sys.maxsize, 5.0)}


def _in_units(case: Case, columns: np.ndarray, rows: np.ndarray, cost: float) -> Case:
    right = sp.diags_array(columns)
    Q = cost * right @ case.Q @ right
    return replace(
        case,
        Q=canonical((Q + Q.T) / 2),
        q=cost * columns * case.q,
        G=canonical(sp.diags_array(rows) @ case.G @ right),
        lower=rows * case.lower,
        upper=rows * case.upper,
        lb=case.lb / columns,
        ub=case.ub / columns,
    )


def restatements(case: Case, seed: int) -> Iterator[tuple[str, Case, np.ndarray]]:
    """Each with its name, and the factors that turn its solution into that of `case`."""
    rng, (p, n) = np.random.default_rng(seed), case.G.shape

    def drawn(size: int, kinds: int, decades: float) -> np.ndarray:
        kinds = min(kinds, size)
        return 10 ** rng.uniform(-decades, decades, kinds)[np.arange(size) * kinds // max(size, 1)]

    for name, way in _WAYS.items():
        columns = drawn(n, *way)
        yield name, _in_units(case, columns, drawn(p, *way), drawn(1, *way)[0]), columns
    far = 10 ** rng.uniform(8, 12)
    closed = {name: getattr(case, name).clip(-far, far) for name in ("lower", "upper", "lb", "ub")}
    yield "loose bounds", replace(case, **closed), np.ones(n)
