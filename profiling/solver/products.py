"""The groups that time duquad's matrix-vector products, and its second thread."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..problems import families
from .contest import WANTED_ERROR, in_turns
from .findings import Findings, Time, compare
from .peers import DUQUAD, Adapter
from .trials import timed

_CACHE_BYTES = 4 * 2**20
_ENTRIES_PER_SAMPLE = 2_000_000
_SECONDS_PER_RACE = 0.3

# Does a number of products and returns the last.
Product = Callable[[int], np.ndarray]


def _race(products: dict[str, Product], expected: np.ndarray, entries: int) -> dict[str, Time]:
    repeats = max(2, _ENTRIES_PER_SAMPLE // entries)
    allowed = 1e-12 * np.abs(expected).max()

    def sample(product: Product) -> Time:
        seconds, result = timed(partial(product, repeats))
        is_right = np.abs(result - expected).max() <= allowed
        return Time(seconds / repeats) if is_right else Time(np.inf, "wrong")

    return _least({name: partial(sample, p) for name, p in products.items()}, _SECONDS_PER_RACE)


def _least(runs: dict[str, Callable[[], Time]], budget: float) -> dict[str, Time]:
    """The least time of each, unless one of its runs failed."""
    return {
        name: max(times) if any(time.failure for time in times) else min(times)
        for name, times in in_turns(runs, budget).items()
    }


def _looped_in_c(kernel: Any, x: np.ndarray, out: np.ndarray) -> Product:
    def product(repeats: int) -> np.ndarray:
        out.fill(np.nan)
        kernel(x, out, repeats)
        return out

    return product


def _kernel_calls(kernel: Any, x: np.ndarray, size: int, repeats: int) -> np.ndarray:
    for _ in range(repeats):
        out = np.empty(size)  # as SciPy has to
        kernel(x, out)
    return out


def _scipy_calls(matrix: Any, x: np.ndarray, repeats: int) -> np.ndarray:
    for _ in range(repeats):
        out = matrix @ x
    return out


def _add(
    findings: Findings, work: str, ours: Time, against: str, theirs: Time, target: float | None
) -> None:
    findings.rows.append(compare(work, ours, against, theirs, target))
    findings.raw[work] = {"duquad": ours, against: theirs}


def dense(sizes: Sequence[int]) -> Findings:
    from duquad._kernels import Matrix, blas_multiply

    findings, rng = Findings(), np.random.default_rng(0)
    for n in sizes:
        A, x, out = rng.standard_normal((n, n)), rng.standard_normal(n), np.empty(n)
        kernels = {"ours": Matrix(A).multiply, "blas": partial(blas_multiply, A)}
        times = _race({k: _looped_in_c(f, x, out) for k, f in kernels.items()}, A @ x, A.size)
        target = 1.1 if A.nbytes > _CACHE_BYTES else 1.0
        _add(findings, f"dense product {n}", times["ours"], "OpenBLAS dgemv", times["blas"], target)
    return findings


def csr(sizes: Sequence[int]) -> Findings:
    """Each side may store G' as it likes; ours is the form that the iterations use."""
    from duquad._kernels import Matrix
    from duquad._schemes.products.base import transposed

    findings, rng = Findings(), np.random.default_rng(0)
    for n in sizes:
        case: Any = families.sparse(n)
        for name, kernel, A in (
            ("Qx", Matrix(case.Q).multiply, case.Q),
            ("Gx", Matrix(case.G).multiply, case.G),
            ("G'y", transposed(Matrix(case.G)).multiply, case.G.T),
        ):
            x = rng.standard_normal(A.shape[1])
            products: dict[str, Product] = {
                "ours": partial(_kernel_calls, kernel, x, A.shape[0]),
                "csr": partial(_scipy_calls, A.tocsr(), x),
                "csc": partial(_scipy_calls, A.tocsc(), x),
            }
            times = _race(products, A @ x, A.nnz)
            theirs = min(times["csr"], times["csc"])
            _add(findings, f"CSR product {name}, sparse {n}", times["ours"], "SciPy", theirs, 0.8)
    return findings


def checked_solve(adapter: Adapter) -> Time:
    """The time of a duquad solve that has no known optimum, checked by its promise instead."""
    seconds, _ = timed(adapter.solve)
    status = str(adapter.result.status)
    faults = adapter.false_claims() or ([] if status == "solved" else [status])
    return Time(np.inf, "; ".join(faults)) if faults else Time(seconds)


def threads(dense_size: int, sparse_size: int) -> Findings:
    from duquad._kernels import Matrix

    findings = Findings()

    def add(work: str, times: dict[str, Time]) -> None:
        _add(findings, f"{work}, threads=2", times["2"], "threads=1", times["1"], None)

    for case in families.dense(dense_size), families.sparse(sparse_size):
        G: Any = case.G
        out = np.empty(G.shape[0])
        products = {
            str(count): _looped_in_c(Matrix(G, threads=count).multiply, case.q, out)
            for count in (1, 2)
        }
        add(f"product Gx, {case.name}", _race(products, G @ case.q, G.size))
        adapters = {
            str(count): replace(DUQUAD, options={"threads": count}).prepare(case, WANTED_ERROR)
            for count in (1, 2)
        }
        add(case.name, _least({k: partial(checked_solve, a) for k, a in adapters.items()}, 2.0))
    return findings
