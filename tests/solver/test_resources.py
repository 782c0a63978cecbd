"""Memory, forks and threads."""

import gc
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import threadpoolctl

from duquad import MPC, QP, solve
from duquad._hot_loops.base.runtime import BlasThreads
from profiling.problems import families

ROUTES = {
    "idfgm/exact": {},
    "idfgm/products": {"method": "idfgm", "factorize": False},
    "alm/products": {"method": "alm", "factorize": False},
    "alm/barrier": {"method": "alm", "factorize": True},
    "falm/newton": {"method": "falm", "factorize": True, "rho": 30.0},
    "idfgm/paper": {"method": "idfgm", "variant": "paper"},
}
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs fork and ulimit")


def kept_bytes(work):
    """What ten more runs leave behind with the collector off, as a part of one run's peak."""
    work()
    gc.disable()
    tracemalloc.start()
    try:
        work()
        before, peak = tracemalloc.get_traced_memory()
        for _ in range(10):
            work()
        return (tracemalloc.get_traced_memory()[0] - before) / peak
    finally:
        tracemalloc.stop()
        gc.enable()


@pytest.mark.parametrize("ending", [{"eps": 1e-2, "max_outer": 30}, {"max_outer": 1}])
@pytest.mark.parametrize("iterate", ["last", "average"])
@pytest.mark.parametrize("route", ROUTES)
def test_memory_stays_level_without_the_collector(route, iterate, ending):
    qp = families.dense(80).qp()
    assert kept_bytes(lambda: solve(qp, iterate=iterate, **ROUTES[route], **ending)) < 0.5


def test_a_proof_leaves_no_memory_behind():
    case = families.sparse(300)
    qp = QP(None, case.q, case.G, upper=case.upper - 5, lb=-1, ub=1)
    assert solve(qp).status == "infeasible"
    assert kept_bytes(lambda: solve(qp)) < 0.5


@pytest.mark.parametrize("form", ["auto", "condensed", "sparse"])
def test_controllers_leave_no_memory_behind(form):
    def work():
        model = [[1, 0.1], [0, 1]], [[0], [0.1]], np.eye(2), np.eye(1)
        MPC(*model, 60, u_min=-1, u_max=1, form=form).step([3, 0])

    assert kept_bytes(work) < 0.5


def run_script(text):
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    command = [sys.executable, "-c", text]
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=120, check=True
    ).stdout


@on_linux
def test_threads_in_a_forked_child():
    assert "solved solved" in run_script("""
import os, signal, duquad
from profiling.problems import families
qp = families.dense(340).qp()
def status(): return duquad.solve(qp, eps=1e-2, factorize=False, threads=2).status
first = status()
if not os.fork():
    signal.alarm(100)
    print(first, status(), flush=True)
    os._exit(0)
os.wait()""")


@on_linux
def test_ulimit_counts_before_any_copy():
    printed = run_script("""
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
if resource.getrlimit(resource.RLIMIT_AS)[0] != 4 << 30:
    sys.exit(print("ignored"))
import numpy as np, duquad
try:
    duquad.QP(np.broadcast_to(1.0, (30_000, 30_000)), None)
except ValueError as error:
    print(error)""")
    if "ignored" in printed:
        pytest.skip("qemu-user ignores limits on memory")
    assert "ulimit allows" in printed


def test_one_thread_means_one_and_the_users_setting_comes_back():
    def counts():
        pools = threadpoolctl.threadpool_info()
        return [pool["num_threads"] for pool in pools if pool["user_api"] == "blas"]

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        with BlasThreads(1):
            assert 1 in counts()
        assert solve(families.dense(150).qp()).success and counts() == before
