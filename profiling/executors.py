"""A batch on two processes and on two Dask workers, against one thread.

OPENBLAS_NUM_THREADS=1 python -m profiling.executors [--instances COUNT] [--upper BOUND]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from duquad import QP, solve_batch

_VARIABLES, _ROWS, _WORKERS = 600, 300, 2


def main() -> None:
    from distributed import Client, LocalCluster

    parser = argparse.ArgumentParser(prog="python -m profiling.executors", description=__doc__)
    parser.add_argument("--instances", type=int, default=20_000)
    parser.add_argument("--upper", type=float, default=1.0, help="higher makes fewer rows bind")
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    M, G = (rng.standard_normal((rows, _VARIABLES)) for rows in (_VARIABLES, _ROWS))
    qp = QP(M @ M.T / _VARIABLES + np.eye(_VARIABLES), 0, G, upper=options.upper)
    q = rng.standard_normal((options.instances, _VARIABLES))

    alone = solve_batch(qp, q)
    print(f"one thread: {alone.solve_time:.1f} s")
    with ProcessPoolExecutor(_WORKERS, get_context("spawn")) as pool:
        batches = {"processes": solve_batch(qp, q, executor=pool)}
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=_WORKERS, **local) as cluster, Client(cluster) as client:
        batches["Dask workers"] = solve_batch(qp, q, executor=client.get_executor())
    for name, batch in batches.items():
        assert batch.success.all() and np.allclose(batch.objective, alone.objective, rtol=1e-5)
        ratio = batch.solve_time / alone.solve_time
        print(f"{_WORKERS} {name}: {batch.solve_time:.1f} s, ratio {ratio:.2f}")


if __name__ == "__main__":
    main()
