import multiprocessing
import os
import pickle
import signal
import tracemalloc
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import random_qps
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from duquad import QP, Status, solve, solve_batch
from duquad._batch import worker
from duquad._batch.runner import Runner
from duquad._problem import limits
from profiling.problems import families
from profiling.solver.check import broken_promises

MASSES = families.masses()


def scenarios(count):
    states = MASSES.random_states(count)
    states[1] = 9.0
    rows = [MASSES.vectors(state) for state in states]
    return dict(zip(("q", "lower", "upper"), map(np.array, zip(*rows, strict=True)), strict=True))


def instance(qp, vectors, index):
    return QP(**qp._arguments() | {name: array[index] for name, array in vectors.items()})


def test_each_instance_is_solved_or_refused_on_its_own():
    qp, vectors = MASSES.case().qp(), scenarios(150)
    batch = solve_batch(qp, **vectors)
    assert (len(batch), batch.x.shape, batch.y.shape) == (150, (150, qp.n), (150, qp.p))
    assert batch.status[1] is Status.infeasible and batch[1].certificate.shape == (qp.p,)
    assert batch.success.sum() > 140 and "infeasible=" in repr(batch)
    for index in np.flatnonzero(batch.success):
        assert not broken_promises(instance(qp, vectors, index), batch[index], 1e-6, 1e-6)
    for index in (0, 77, 149):
        expected = random_qps.peer_objective(instance(qp, vectors, index))
        assert batch.objective[index] == pytest.approx(expected, rel=1e-6)
    assert_array_equal(pickle.loads(pickle.dumps(batch)).status, batch.status)


@pytest.mark.parametrize("options", [{}, {"factorize": False}, {"method": "alm"}, {"threads": 2}])
@pytest.mark.parametrize("seed", range(8))
def test_every_vector_can_vary(seed, options):
    qp, rng = QP(**random_qps.solvable(seed, size=12)), np.random.default_rng(seed)
    shift, slack = rng.standard_normal((9, qp.p)), rng.random((9, qp.n))
    vectors = {
        "g": qp.g + shift,
        "lower": np.maximum(qp.lower + shift, -1e20),
        "upper": qp.upper + shift,
        "lb": qp.lb - slack,
        "ub": qp.ub + slack,
    }
    if seed % 2:
        vectors["q"] = rng.standard_normal((9, qp.n))
    batch = solve_batch(qp, **vectors, **options)
    for index, result in enumerate(batch):
        assert result.success
        assert not broken_promises(instance(qp, vectors, index), result, 1e-6, 1e-6)


def test_a_single_vector_serves_all_and_a_batch_may_be_empty():
    qp = QP(np.eye(2), [0, 0])
    assert_allclose(solve_batch(qp, q=[[-3, 1], [2, -2]], ub=1).x, [[1, -1], [-2, 1]])
    assert solve_batch(qp, q=np.empty((0, 2))).x.shape == (0, 2)
    linear = solve_batch(QP(None, [1], lb=0), q=[1, -1, 2])
    assert list(linear.status) == ["solved", "unbounded", "solved"]


def test_limits_apply_to_each_instance():
    qp, vectors = MASSES.case().qp(), scenarios(4)
    batch = solve_batch(qp, **vectors, max_outer=2)
    assert (
        batch.status[0] == solve(instance(qp, vectors, 0), max_outer=2).status == "max_iterations"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "at least one"),
        ({"q": np.ones((3, 5))}, "q has shape .* 2 columns"),
        ({"q": np.ones((3, 2)), "ub": np.ones((4, 2))}, "q has 3, ub has 4"),
        ({"q": [[0, 0], [0, np.nan]]}, r"q\[1, 1\] is NaN"),
        ({"ub": [[1, 1], [1, -2]]}, r"lb\[1, 1\] = -1.0 is greater than ub\[1, 1\]"),
        ({"q": np.ones((3, 2)), "history": True}, "history"),
        ({"q": np.ones((3, 2)), "chunk_size": 0}, "chunk_size"),
    ],
)
def test_refused_batches(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve_batch(QP(np.eye(2), [0, 0], lb=-1), **arguments)


@pytest.mark.parametrize(
    "vectors",
    [
        {"q": np.broadcast_to(np.float32(1), (10**9, 1000))},
        {"q": sparse.coo_array((10**9, 1000))},
        {"q": [range(1000)] * 10**6},
        {"upper": np.broadcast_to(1.0, 10**8), "lb": np.zeros(1000)},
    ],
    ids=["view", "sparse", "list", "results"],
)
def test_an_oversized_batch_is_refused_before_any_copy(vectors, monkeypatch):
    monkeypatch.setattr(limits, "_memory_limits", lambda: [(2**32, "the container")])
    qp = QP(sparse.eye_array(1000), 0, np.ones((1, 1000)))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"batch .*too large"):
            solve_batch(qp, **vectors)
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


def assert_same(batch, expected):
    assert_array_equal(batch.status, expected.status)
    for name in "xyz":
        found, wanted = (getattr(each, name)[batch.success] for each in (batch, expected))
        assert_allclose(found, wanted, atol=1e-9)


def test_threads_and_executors_agree():
    qp, vectors = MASSES.case().qp(), scenarios(70)
    expected = solve_batch(qp, **vectors)
    for threads in (2, 10**30):
        assert_same(solve_batch(qp, **vectors, threads=threads), expected)
    with ThreadPoolExecutor(2) as pool:
        assert_same(solve_batch(qp, **vectors, executor=pool, chunk_size=9), expected)


class Workers:
    """Runs each task at once, with the memory of the worker that `choose` names."""

    def __init__(self, monkeypatch, choose):
        self.monkeypatch, self.choose, self.set_ups = monkeypatch, choose, {}
        self.tasks = self.copies = 0

    def submit(self, task, *arguments):
        own = self.set_ups.setdefault(self.choose(self.tasks), worker._SetUps())
        self.tasks += 1
        self.copies += len(pickle.dumps(arguments)) > 100_000
        with self.monkeypatch.context() as patch:
            patch.setattr(worker, "_set_ups", own)
            future = Future()
            future.set_result(task(*arguments))
        own.stop_timer()
        return future


@pytest.mark.parametrize(
    ("choose", "copies"),
    [
        (lambda task: 0, 1),
        (lambda task: min(task, 1), 2),
        (lambda task: task > 20, 2),
        (lambda task: task, 32),
    ],
    ids=["one worker", "a second worker", "a late one", "a new worker every time"],
)
def test_the_matrices_go_to_each_worker_once(monkeypatch, choose, copies):
    rng, set_ups = np.random.default_rng(0), []
    qp, q = QP(np.eye(20), 0, rng.standard_normal((2000, 20)), upper=90), rng.random((32, 20))
    monkeypatch.setattr(
        worker, "Runner", lambda *job: set_ups.append(job) or Runner(qp, "auto", {})
    )
    workers = Workers(monkeypatch, choose)
    assert_allclose(solve_batch(qp, q, executor=workers).x, -q, atol=1e-4)
    assert workers.copies == len(set_ups) == copies


def test_an_executors_threads_keep_nothing_and_faults_are_raised():
    with ThreadPoolExecutor(2) as pool:
        solve_batch(QP([[1]], [0]), q=[1, 2], executor=pool)
        with pytest.raises(TypeError, match="unknown option"):
            solve_batch(QP([[1]], [0]), q=[1, 2], executor=pool, epz=1)
    assert not worker._set_ups.runners


def test_a_broken_pool_loses_nothing():
    qp, vectors = MASSES.case().qp(), scenarios(20)
    context = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, context, os._exit, (1,)) as pool,
        pytest.warns(RuntimeWarning, match="solved in this process"),
    ):
        batch = solve_batch(qp, **vectors, executor=pool, chunk_size=5)
    assert_same(batch, solve_batch(qp, **vectors))


@pytest.mark.filterwarnings("error:the executor lost")
def test_dask_with_a_worker_killed_midway():
    distributed = pytest.importorskip("distributed")
    qp, vectors = MASSES.case().qp(), scenarios(1200)
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, executor, futures = min(client.run(os.getpid).values()), client.get_executor(), []

        class KillsAWorker:
            def submit(self, *arguments):
                futures.append(executor.submit(*arguments))
                if len(futures) == 20:
                    futures[0].result()
                    os.kill(victim, signal.SIGKILL)
                return futures[-1]

        batch = solve_batch(qp, **vectors, executor=KillsAWorker(), chunk_size=30)
        assert victim not in client.run(os.getpid, on_error="ignore").values()
    assert len(futures) == 40 and all(future.exception() is None for future in futures)
    assert_same(batch, solve_batch(qp, **vectors))
