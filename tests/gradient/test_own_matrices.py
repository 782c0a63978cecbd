"""Instances with matrices of their own, as the layer solves them, but with no need of PyTorch."""

import numpy as np
import pytest
import random_qps
from numpy.testing import assert_allclose
from scipy import sparse

from duquad import QP, gradient, solve
from duquad._batch import stack
from duquad._gradient import adjoint
from duquad._gradient.layer import Pass, dense_gradient
from profiling.solver.check import broken_promises

NAMES = ("Q", "q", "G", "g", "lower", "upper", "lb", "ub")


def instances(n, p, count=3, floor=0.1):
    rng = np.random.default_rng([n, p])
    M, room = rng.standard_normal((count, n, n)), rng.random((count, p))
    room[:, : min(p, n // 4)] = 0.0
    return {
        "Q": M @ M.transpose(0, 2, 1) / n + floor * np.eye(n),
        "q": rng.standard_normal((count, n)),
        "G": rng.standard_normal((count, p, n)),
        "g": 0.5 * room,
        "lower": -2.0 * room,
        "upper": room,
        "lb": -rng.random((count, n)),
        "ub": np.ones((count, n)),
    }


def assert_agrees_with_single_solves(data, threads=1, tolerance=1e-7):
    dx = np.random.default_rng(0).standard_normal(data["q"].shape)
    both = Pass(data, True, threads, {})
    found = both.pull_back(dx)
    for index, result in enumerate(both.batch):
        shared = {k for k in "QG" if data[k] is None or data[k].ndim == 2}
        qp = QP(**{k: v if k in shared else v[index] for k, v in data.items()})
        assert result.success and not broken_promises(qp, result, 1e-6, 1e-6)
        expected = gradient(qp, solve(qp, eps=1e-9, eps_rel=1e-9), dx[index])
        for name in NAMES:
            if name not in shared:
                own = dense_gradient(found, name, data[name].shape)[index]
                theirs = getattr(expected, name)
                assert_allclose(
                    own, theirs, 0, tolerance * np.abs(theirs).max(initial=1), err_msg=name
                )
    assert result.objective == pytest.approx(random_qps.peer_objective(qp), rel=1e-6, abs=1e-7)


@pytest.fixture
def kernels_alone(monkeypatch):
    monkeypatch.setattr(stack, "solve", None)
    monkeypatch.setattr(adjoint, "Solutions", None)


@pytest.mark.parametrize(
    ("n", "p"), [(1, 1), (3, 0), (8, 20), (9, 5), (17, 33), (57, 31), (100, 70)]
)
def test_the_kernels_take_every_size(n, p, instruction_set, kernels_alone):
    assert_agrees_with_single_solves(instances(n, p))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shared", "QG")
def test_one_matrix_may_be_shared(shared, form, kernels_alone):
    data = instances(10, 7, count=5)
    assert_agrees_with_single_solves(data | {shared: form(data[shared][0])}, threads=2)


def test_an_ill_conditioned_cost_is_refined(kernels_alone):
    data = instances(30, 20)
    basis = np.linalg.eigh(data["Q"])[1]
    data["Q"] = basis * np.logspace(-7, 0, 30) @ basis.transpose(0, 2, 1)
    assert_agrees_with_single_solves(data, tolerance=1e-6)


def test_what_the_kernels_leave_goes_to_the_solver():
    data = instances(6, 4)
    data["Q"][1, 0] = data["Q"][1, :, 0] = 0.0
    assert_agrees_with_single_solves(data, tolerance=1e-5)
    assert_agrees_with_single_solves(data | {"Q": None}, tolerance=1e-5)


def test_an_unsolved_instance_spoils_no_other():
    data = instances(6, 4)
    data["lower"][1, -1], data["upper"][1, -1] = 100.0, 101.0
    both = Pass(data, True, 1, {})
    assert both.batch.status.tolist() == ["solved", "infeasible", "solved"]
    dQ = dense_gradient(both.pull_back(np.ones((3, 6))), "Q", (3, 6, 6))
    assert dQ[0].any() and not dQ[1].any() and np.isfinite(dQ).all()


@pytest.mark.parametrize(
    ("name", "entry", "value", "message"),
    [
        ("Q", (1, 2), np.nan, r"instance 2: Q\[1, 2\] is NaN"),
        ("Q", (3, 3), np.inf, r"instance 2: Q\[3, 3\] is inf"),
        ("Q", (0, 1), 50.0, "instance 2: Q is indefinite"),
        ("G", (3, 0), np.nan, r"instance 2: G\[3, 0\] is NaN"),
        ("q", (0,), np.nan, r"q\[2, 0\] is NaN"),
        ("lb", (0,), 2.0, r"lb\[2, 0\] = 2.0 is greater"),
    ],
)
def test_bad_data_is_named(name, entry, value, message):
    data = instances(6, 4)
    data[name][2][entry] = value
    with pytest.raises(ValueError, match=message):
        Pass(data, True, 1, {})
