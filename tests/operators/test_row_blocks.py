"""Dask arrays on a cluster of two processes on loopback, which these tests start."""

import os
import pickle

import numpy as np
import pytest
from scipy import sparse

from duquad import QP, least_squares, solve
from duquad._problem.operators.row_blocks import RowBlocks
from profiling.solver.check import broken_promises

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def trips(monkeypatch):
    jobs, begin = [], RowBlocks.begin

    def counted(self, job, *vectors):
        jobs.append(job.__name__)
        return begin(self, job, *vectors)

    monkeypatch.setattr(RowBlocks, "begin", counted)
    return jobs


def normal(rows, columns, blocks=4):
    return da.random.default_rng(0).standard_normal((rows, columns), chunks=(rows // blocks, -1))


def test_a_fit_leaves_the_matrix_on_the_workers(client, trips, monkeypatch):
    fetched, gather = [], client.gather

    def weighed(*arguments, **options):
        found = gather(*arguments, **options)
        fetched.append(len(pickle.dumps(found)))
        return found

    monkeypatch.setattr(client, "gather", weighed)
    A, b = normal(4000, 200), np.random.default_rng(1).standard_normal(4000)
    result = least_squares(A, b, lb=0)
    assert result.success
    assert len(trips) <= 1.2 * result.inner_iterations + 15
    assert sum(fetched) < A.nbytes / 10
    assert result.x == pytest.approx(least_squares(A.compute(), b, lb=0).x, abs=1e-6)
    assert sum(fetched) > A.nbytes


def test_rows_take_one_round_trip_a_step(client, trips):
    G, q = normal(400, 30), np.random.default_rng(1).standard_normal(30)
    result = solve(QP(np.eye(30), q, G, upper=6.0), eps=1e-3, eps_rel=1e-3)
    stored = QP(np.eye(30), q, G.compute(), upper=6.0)
    assert result.success and not broken_promises(stored, result, 1e-3, 1e-3)
    assert np.count_nonzero(result.y) > 3
    # The rest are steps that backtrack, a trip for each outer iteration, and the set-up.
    assert trips.count("step") <= 1.2 * result.inner_iterations + 5
    assert trips.count("products") == result.outer_iterations
    assert trips.count("transposed_product") < 0.25 * result.inner_iterations + 12


def test_other_chunks_and_kinds_of_block(client):
    rng = np.random.default_rng(2)
    A, b = rng.integers(-3, 4, (300, 6)), rng.standard_normal(300)
    expected = least_squares(A, b, lb=0).x
    tiles = da.from_array(A, chunks=(110, 4))
    for blocks in (
        tiles.rechunk({1: -1}).map_blocks(np.asfortranarray),
        tiles.rechunk({1: -1}).map_blocks(sparse.coo_matrix),
    ):
        assert least_squares(blocks, b, lb=0, eps=1e-4).x == pytest.approx(expected, abs=1e-4)


def test_bad_blocks(client):
    A = np.ones((9, 2))
    A[7, 1] = np.inf
    blocks = da.from_array(A, chunks=(3, 2))
    with pytest.raises(ValueError, match=r"G\[7, 1\] is inf"):
        QP(np.eye(2), 0, blocks)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        least_squares(blocks[blocks[:, 0] > 0], 0)
    with pytest.raises(ZeroDivisionError):
        least_squares(blocks.map_blocks(lambda block: 1 // 0, meta=A), 0)


def test_a_killed_worker_costs_time_and_not_the_answer(client):
    A, b = normal(2000, 100), np.random.default_rng(1).standard_normal(2000)
    killed = []

    def kill(progress):
        if progress.outer_iterations == 1:
            holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], 9)

    result = least_squares(A, b, lb=0, callback=kill)
    assert killed and result.success and result.outer_iterations > 1
    assert result.x == pytest.approx(least_squares(A.compute(), b, lb=0).x, abs=1e-6)
