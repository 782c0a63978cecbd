"""Seeded QPs, and other units for them."""

import numpy as np
import pytest
import random_qps
from scipy import sparse

from duquad import QP

SEEDS = 24


def dense(data):
    return data | {name: sparse.csr_array(data[name]).toarray() for name in "QG"}


def drawn_units(data, seed):
    """In turn: one unit for all variables, one for each, and one for each of three groups."""
    rng, n, p = np.random.default_rng([seed, 2]), data["q"].size, len(data["lower"])
    groups, decades = [(1, 8), (n + p, 5), (3, 7)][seed % 3]
    draws = [10 ** rng.uniform(-decades, decades, groups) for _ in range(2)]
    return rng.choice(draws[0], n), rng.choice(draws[1], p), 10 ** rng.uniform(-decades, decades)


def restated(data, column, row, cost):
    """With x = column * u, each row times `row`, and the objective times `cost`."""
    return {
        "Q": cost * data["Q"] * np.outer(column, column),
        "q": cost * column * data["q"],
        "G": row[:, None] * data["G"] * column,
        **{name: row * data[name] for name in ("g", "lower", "upper") if name in data},
        **{name: data[name] / column for name in ("lb", "ub")},
    }


def problems(count=SEEDS):
    """Each with its optimum, less the constant, and other units."""
    for seed in range(count):
        data = dense(random_qps.solvable(seed, definite=seed % 2, size=12)) | {"constant": 0.0}
        if (optimum := random_qps.peer_objective(QP(**data))) is not None:
            yield data, optimum, drawn_units(data, seed)


def assert_optimal(data, x, optimum):
    rows = data["G"] @ x + data["g"]
    assert np.abs(rows - np.clip(rows, data["lower"], data["upper"])).max(initial=0) < 1e-4
    assert x @ data["Q"] @ x / 2 + data["q"] @ x == pytest.approx(optimum, rel=1e-4, abs=1e-4)
