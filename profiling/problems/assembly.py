"""State a QP by named groups of variables and rows."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from .case import Case


def scattered(rng: Generator, rows: int, columns: int, fill: float) -> sp.csr_array:
    """Normal entries at random places."""
    places = rng.choice(rows * columns, round(fill * rows * columns), replace=False)
    entries = rng.standard_normal(places.size), np.divmod(places, columns)
    return sp.csr_array(entries, shape=(rows, columns))


def differences(n: int) -> sp.csr_array:
    return sp.csr_array(sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n))


def _matrix(value: Any, size: int) -> sp.csr_array:
    """A number or a vector stands for a diagonal."""
    if np.ndim(value) == 2 or sp.issparse(value):
        return sp.csr_array(value)
    return sp.csr_array(sp.diags_array(np.full(size, value, dtype=float)))


class Model:
    def __init__(self, is_dense: bool = False) -> None:
        self._is_dense = is_dense
        self._weights: list[sp.csr_array] = []
        self._blocks: list[dict[int, sp.csr_array]] = []
        self._vectors: dict[str, list[np.ndarray]] = {}

    def _extend(self, size: int, **vectors: Any) -> None:
        for name, value in vectors.items():
            self._vectors.setdefault(name, []).append(np.full(size, value, dtype=float))

    def variables(
        self, size: int, weight: Any = 0, cost: Any = 0, lb: Any = -np.inf, ub: Any = np.inf
    ) -> int:
        """Add x with the objective x'(weight)x/2 + cost'x. Returns its key for `rows`."""
        self._weights.append(_matrix(weight, size))
        self._extend(size, q=cost, lb=lb, ub=ub)
        return len(self._weights) - 1

    def rows(self, terms: dict[int, Any], lower: Any = -np.inf, upper: Any = np.inf) -> Self:
        """Bound a sum of matrices times groups of variables."""
        block = {key: _matrix(A, self._weights[key].shape[0]) for key, A in terms.items()}
        self._blocks.append(block)
        self._extend(next(iter(block.values())).shape[0], lower=lower, upper=upper)
        return self

    def equalities(self, terms: dict[int, Any], value: Any) -> Self:
        return self.rows(terms, value, value)

    def case(self, name: str) -> Case:
        vectors: dict[str, Any] = {k: np.concatenate(v) for k, v in self._vectors.items()}
        # A first block of no rows tells SciPy each group's width.
        grid = [[weight[:0] for weight in self._weights]]
        grid += [[block.get(key) for key in range(len(self._weights))] for block in self._blocks]
        Q, G = sp.block_diag(self._weights, format="csr"), sp.block_array(grid, format="csr")
        Q.eliminate_zeros()
        G.eliminate_zeros()
        case = Case(name, Q, G=G if self._blocks else None, **vectors)
        return case.as_dense() if self._is_dense else case.as_sparse()
