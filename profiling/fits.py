"""Race `least_squares` against SciPy's nnls and lsq_linear, and against the same fit as a QP.

OPENBLAS_NUM_THREADS=1 python -m profiling.fits GROUP [GROUP ...]

A ratio is duquad's time over the quickest peer's: the median over short alternating turns, with the
checks of the input included and all at their default tolerances. duquad's residual must be as small
as every peer's.
"""

import argparse
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import BSpline
from scipy.optimize import lsq_linear, nnls

from duquad import QP, least_squares, solve

from .solver.trials import timed

_TURNS, _TURN_SECONDS, _RACE_SECONDS = 11, 0.003, 0.7
# A peer that takes this many times as long as another is not timed again.
_HOPELESS = 5
_KINDS = ("normal", "positive", "peaks")


def _least_time(call: Callable[[], Any]) -> float:
    least, began = np.inf, perf_counter()
    while (start := perf_counter()) - began < _TURN_SECONDS:
        call()
        least = min(least, perf_counter() - start)
    return least


def _race(A: Any, b: np.ndarray, limits: dict[str, Any], *peers: Callable[[], np.ndarray]) -> str:
    ours = partial(least_squares, A, b, **limits)
    result, trials = ours(), [(*timed(peer), peer) for peer in peers]
    least = min(np.linalg.norm(A @ x - b) for _, x, _ in trials)
    quickest = min(seconds for seconds, _, _ in trials)
    peers = tuple(peer for seconds, _, peer in trials if seconds <= _HOPELESS * quickest)
    assert result.success
    assert np.linalg.norm(A @ result.x - b) <= (1 + 1e-6) * least + 1e-12 * np.linalg.norm(b)
    ratios, began = [], perf_counter()
    while len(ratios) < 3 or (len(ratios) < _TURNS and perf_counter() - began < _RACE_SECONDS):
        ratios.append(_least_time(ours) / min(map(_least_time, peers)))
    return f"{statistics.median(ratios):.2f}"


def _dense(kind: str, m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    noise = rng.standard_normal(m)
    if kind == "normal":
        return rng.standard_normal((m, n)), noise
    if kind == "positive":
        A = rng.random((m, n))
        return A, A @ (rng.random(n) * (rng.random(n) < 0.4)) + 0.05 * noise
    A = np.exp(-((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) ** 2) / 0.002)
    return A, A @ (rng.random(n) * (rng.random(n) < 10 / n)) + 0.01 * noise


def _against_nnls(A: np.ndarray, b: np.ndarray) -> str:
    return _race(A, b, {"lb": 0}, lambda: nnls(A, b, maxiter=10**6)[0])


def nonnegative() -> Iterator[list[str]]:
    for m, n in ((50, 10), (1000, 100), (10_000, 100), (2000, 400), (1000, 1000), (300, 1500)):
        yield [f"{m:,} x {n:,}", *(_against_nnls(*_dense(kind, m, n)) for kind in _KINDS)]


def _against_lsq_linear(A: np.ndarray, b: np.ndarray, lb: float, ub: float) -> str:
    def peer(method: str) -> np.ndarray:
        return lsq_linear(A, b, (lb, ub), method).x

    return _race(A, b, {"lb": lb, "ub": ub}, partial(peer, "bvls"), partial(peer, "trf"))


def bounded() -> Iterator[list[str]]:
    """In [0, 0.5], and then within 1,000 of zero."""
    for m, n in ((40, 20), (10_000, 20), (1000, 100), (1000, 300), (100, 200)):
        fits, boxes = [_dense(kind, m, n) for kind in _KINDS], ((0, 0.5), (-1e3, 1e3))
        yield [f"{m:,} x {n:,}", *(_against_lsq_linear(*f, *box) for box in boxes for f in fits)]


def _banded(n: int) -> dict[str, tuple[Any, np.ndarray, dict[str, Any]]]:
    rng, identity = np.random.default_rng(0), sp.eye_array(n, format="csr")
    t = np.linspace(0, 1, 5 * n)
    y = np.sin(6 * t) + 0.3 * rng.standard_normal(t.size)
    rises = identity[1:] - identity[:-1]
    bends, monotone = rises[1:] - rises[:-1], {"G": rises, "lower": 0}
    spline = BSpline.design_matrix(t, np.r_[0, 0, 0, np.linspace(0, 1, n - 2), 1, 1, 1], 3)
    taps = np.arange(-12, 13)
    blur = sp.diags_array(np.exp(-(taps**2) / 18), offsets=taps, shape=(n, n), format="csr")
    spikes = blur @ (rng.random(n) * (rng.random(n) < 0.03)) + 0.01 * rng.standard_normal(n)
    smoother = sp.vstack([identity, 30 * bends], format="csr")
    return {
        "isotonic": (identity, y[::5], monotone),
        "convex": (identity, y[::5], {"G": bends, "lower": 0}),
        "nonnegative smoother": (smoother, np.r_[y[::5], np.zeros(n - 2)], {"lb": 0}),
        "nonnegative spline": (spline, y, {"lb": 0}),
        "monotone spline": (spline, y, monotone),
        "deconvolution": (blur, spikes, {"lb": 0}),
    }


def _against_qp(A: Any, b: np.ndarray, limits: dict[str, Any]) -> str:
    return _race(A, b, limits, lambda: solve(QP(A.T @ A, -A.T @ b, constant=b @ b / 2, **limits)).x)


def banded() -> Iterator[list[str]]:
    sizes = [_banded(n) for n in (200, 1000, 5000, 30_000)]
    for name in sizes[0]:
        yield [name, *(_against_qp(*fits[name]) for fits in sizes)]


def main() -> None:
    groups = {group.__name__: group for group in (nonnegative, bounded, banded)}
    parser = argparse.ArgumentParser(prog="python -m profiling.fits", description=__doc__)
    parser.add_argument("groups", nargs="+", choices=groups)
    for name in parser.parse_args().groups:
        for row in groups[name]():
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
