"""The figures of large problems: operators, low-rank factors, least squares and Dask.

OPENBLAS_NUM_THREADS=1 python -m profiling.operators GROUP [GROUP ...]
"""

import argparse
import multiprocessing
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import LinearOperator

from duquad import QP, LowRank, least_squares, solve

from .problems import families
from .solver import peers
from .solver.check import broken_promises
from .solver.isolation import deadline, isolated
from .solver.trials import timed

ROOT = Path(__file__).parents[1]
_WANTED_ERROR = 1e-6
_TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


def steps(_: argparse.Namespace) -> None:
    """The sparse 20,000 problem, stored and as operators."""
    case: Any = families.sparse(20_000)
    calls = [0]

    def counted(matrix: Any) -> LinearOperator:
        def multiply(by: Any, x: np.ndarray) -> np.ndarray:
            calls[0] += 1
            return by @ x

        products = (partial(multiply, by) for by in (matrix, matrix.T.tocsr()))
        return LinearOperator(matrix.shape, *products, dtype=float)

    for name, Q, G, diagonal in (
        ("stored", case.Q, case.G, None),
        ("Q an operator", counted(case.Q), case.G, None),
        ("G an operator", case.Q, counted(case.G), None),
        ("both", counted(case.Q), counted(case.G), None),
        ("both, with Q_diagonal", counted(case.Q), counted(case.G), case.Q.diagonal()),
    ):
        calls[0], began = 0, perf_counter()
        result = solve(
            QP(Q, case.q, G, upper=case.upper, lb=case.lb, ub=case.ub, Q_diagonal=diagonal)
        )
        seconds = perf_counter() - began
        assert result.success and not broken_promises(case.qp(), result, 1e-6, 1e-6)
        print(f"{name}: {result.inner_iterations} steps, {calls[0]} calls, {seconds:.2f} s")


def _assets(n: int = 100_000, k: int = 100) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Loadings, specific risks and returns, as in the portfolio of Stellato et al., "OSQP"."""
    rng = np.random.default_rng(0)
    F = rng.standard_normal((n, k))
    for rows in np.array_split(F, 100):
        rows *= rng.random(rows.shape) < 0.5
    return F, rng.random(n) * k**0.5, rng.standard_normal(n)


def _invest(F: np.ndarray, d: np.ndarray, returns: np.ndarray, eps: float = 1e-6) -> np.ndarray:
    qp = QP(LowRank(F, d), -returns, np.ones(d.size), lower=1, upper=1, lb=0)
    return solve(qp, eps=eps, eps_rel=eps).x


def _loosest(run: Callable[[float], Any], error: Callable[[Any], float], cap: float) -> str:
    """The time at the loosest tolerance that gives the wanted error."""

    def attempts() -> Iterator[tuple[float, float, float]]:
        for tolerance in _TOLERANCES:
            call = run(tolerance)
            with deadline(cap):
                seconds, x = timed(call)
            yield tolerance, seconds, (found := error(np.asarray(x)))
            if found <= _WANTED_ERROR:
                return

    tried, failure = isolated(attempts)
    last = "tolerance {:g}: {:.2f} s, error {:.1e}".format(*tried[-1]) if tried else "no answer"
    return f"{failure} at {cap:g} s; before that, {last}" if failure else last


def portfolio(options: argparse.Namespace) -> None:
    """100,000 assets and 100 factors, against the peers on the lifted form."""
    F, d, returns = _assets()
    returns *= options.returns
    n, k = F.shape

    def objective(x: np.ndarray) -> float:
        return (d @ x**2 + np.sum((x @ F) ** 2)) / 2 - returns @ x

    best = objective(_invest(F, d, returns, 1e-10))

    def error(x: np.ndarray) -> float:
        x = x[:n]
        violation = max(abs(x.sum() - 1), -x.min()) / 2
        return max(abs(objective(x) - best) / (1 + abs(best)), violation)

    print("duquad:", _loosest(lambda eps: partial(_invest, F, d, returns, eps), error, options.cap))
    G = sp.block_array([[np.ones((1, n)), None], [sp.csr_array(F.T), -sp.eye_array(k)]])
    levels = np.r_[1.0, np.zeros(k)]
    lifted = families.Case(
        "portfolio", sp.diags_array(np.r_[d, np.ones(k)]), np.r_[-returns, np.zeros(k)],
        G, levels, levels, np.r_[np.zeros(n), np.full(k, -np.inf)],
    ).as_sparse()  # fmt: skip
    for entrant in peers.ENTRANTS:
        if entrant.storage == "sparse" and entrant.solver in (options.peers or peers.SOLVERS):
            found = _loosest(
                lambda eps, e=entrant: e.prepare(lifted, eps).solve, error, options.cap
            )
            print(f"{entrant.label}: {found}", flush=True)


def _readings(m: int = 1_000_000, n: int = 100_000, per_row: int = 10) -> tuple[Any, np.ndarray]:
    """Noisy readings of a point, a third of whose entries lie outside [0, 1]."""
    rng = np.random.default_rng(0)
    columns = rng.integers(n, size=m * per_row, dtype=np.int32)
    starts = np.arange(0, m * per_row + 1, per_row, dtype=np.int32)
    A = sp.csr_array((rng.standard_normal(m * per_row), columns, starts), shape=(m, n))
    A.sum_duplicates()
    return A, A @ rng.uniform(-0.25, 1.25, n) + 0.1 * rng.standard_normal(m)


def _fit(A: Any, b: np.ndarray, eps: float = 1e-6) -> np.ndarray:
    return least_squares(A, b, lb=0, ub=1, eps=eps, eps_rel=eps).x


def fit(options: argparse.Namespace) -> None:
    """A bounded sparse fit with a million rows, against SciPy's lsq_linear."""
    A, b = _readings()
    best = np.sum((A @ _fit(A, b, 1e-10) - b) ** 2) / 2

    def error(x: np.ndarray) -> float:
        return abs(np.sum((A @ x - b) ** 2) / 2 - best) / (1 + best)

    print("duquad:", _loosest(lambda eps: partial(_fit, A, b, eps), error, options.cap))
    for inner in ("auto", None):

        def scipy_fit(tolerance: float, inner: Any = inner) -> Callable[[], np.ndarray]:
            return lambda: lsq_linear(A, b, (0, 1), tol=tolerance, lsmr_tol=inner).x

        print(f"lsq_linear, lsmr_tol={inner}:", _loosest(scipy_fit, error, options.cap), flush=True)


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _peak(make: Callable[[], tuple], run: Callable[..., Any]) -> tuple[int, int]:
    before, data = _resident("VmRSS"), make()
    run(*data)
    parts = [(M.data, M.indices, M.indptr) if sp.issparse(M) else (M,) for M in data]
    return _resident("VmHWM") - before, sum(part.nbytes for group in parts for part in group)


def memory(_: argparse.Namespace) -> None:
    """The peak of a fresh process, above the interpreter's own and with the user's data."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name, make, run in (("portfolio", _assets, _invest), ("fit", _readings, _fit)):
            peak, data = pool.submit(_peak, make, run).result()
            print(f"{name}: {peak / 1e6:.0f} MB for {data / 1e6:.0f} MB, {peak / data:.2f}×")


def deblurring(_: argparse.Namespace) -> None:
    """Runs the manual's example at its full size, and draws its picture."""
    import matplotlib.pyplot as plt

    page = (ROOT / "docs" / "fits.md").read_text("utf-8")
    code = next(block for block in re.findall(r"```python\n(.*?)```", page, re.S) if "fft" in block)
    found: dict[str, Any] = {}
    seconds, _ = timed(lambda: exec(re.sub(r"(?m)^size = .*", "size = 512", code), found))
    print(f"{found['result']}, {seconds:.1f} s in all")
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.8), layout="constrained")
    for axis, name in zip(axes, ("sharp", "blurred", "restored"), strict=True):
        axis.imshow(found[name], cmap="gray", vmin=0, vmax=1)
        off = np.linalg.norm(found[name] - found["sharp"]) / np.linalg.norm(found["sharp"])
        axis.set_title(f"{name}, {off:.0%} off" if off else name)
        axis.set_axis_off()
    figure.savefig(ROOT / "docs" / "figures" / "deblurring.png", dpi=100)


def cluster(options: argparse.Namespace) -> None:
    """Dask row blocks on worker processes of this machine, against the same solve in one."""
    import dask.array as da
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=options.workers, memory_limit=0, **local) as workers,
        Client(workers),
    ):
        for rows in options.rows:
            shape, chunks = (rows, 2000), (-(-rows // 8), -1)
            blocks = da.random.default_rng(0).uniform(-1, 1, shape, chunks=chunks).persist()
            # Block by block: Dask would first copy them all to one worker.
            matrix = np.vstack([block.compute() for block in blocks.blocks.ravel()])
            _on_and_off_the_cluster(blocks, matrix)


def _on_and_off_the_cluster(blocks: Any, matrix: np.ndarray) -> None:
    from duquad._problem.operators.row_blocks import RowBlocks

    rng, (m, n) = np.random.default_rng(1), matrix.shape
    b, q, trips, begin = rng.standard_normal(m), rng.standard_normal(n), [], RowBlocks.begin

    def counted(self: RowBlocks, job: Any, shared: Any, by_row: Any) -> Callable[[], Any]:
        result = begin(self, job, shared, by_row)

        def gathered() -> Any:
            by_rows, by_columns = result()
            each = sum(np.size(v) for v in (shared, by_columns) if v is not None)
            once = sum(np.size(v) for v in (by_row, by_rows) if v is not None)
            trips.append(8 * (len(self._groups) * each + once))
            return by_rows, by_columns

        return gathered

    product = min(timed(lambda: matrix @ q)[0] for _ in range(3))
    print(f"{m} × {n}, {matrix.nbytes / 1e6:.0f} MB, NumPy's product {1e3 * product:.1f} ms")
    RowBlocks.begin = counted
    for name, run in (
        ("A", lambda A: least_squares(A, b, lb=0, factorize=False)),
        ("G", lambda G: solve(QP(sp.eye_array(n), q, G, upper=70.0), factorize=False)),
    ):
        trips.clear()
        (here, expected), (there, result) = (timed(partial(run, M)) for M in (matrix, blocks))
        assert result.success and np.isclose(result.objective, expected.objective, rtol=1e-5)
        print(
            f"  {name}: local {here:.2f} s, cluster {there:.2f} s, ratio {there / here:.2f}; "
            f"{result.inner_iterations} steps, {len(trips)} trips of "
            f"{1e3 * there / len(trips):.0f} ms and {np.mean(trips) / 1e3:.0f} kB",
            flush=True,
        )
    RowBlocks.begin = begin


def main() -> None:
    groups = {
        group.__name__: group for group in (steps, portfolio, fit, memory, deblurring, cluster)
    }
    parser = argparse.ArgumentParser(prog="python -m profiling.operators", description=__doc__)
    parser.add_argument("groups", nargs="+", choices=groups)
    parser.add_argument("--cap", type=float, default=60.0, help="seconds for one solve")
    parser.add_argument("--peers", nargs="+", choices=peers.SOLVERS, help="default: all")
    parser.add_argument("--returns", type=float, default=1.0, help="lower holds more assets")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--rows", type=int, nargs="+", default=[4000, 20_000, 64_000])
    options = parser.parse_args()
    for name in options.groups:
        groups[name](options)


if __name__ == "__main__":
    main()
