import inspect
import io
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from duquad.compat import duquad
from profiling.problems import families

H, c, A, b = [[11, 4], [4, 22]], [3, 4], [[1, 1], [2, 1]], [2, 3]
EXAMPLE = (H, c, A, b, [-2, -2], [2, 2], [-1, -2], [0.5, 2])
TOOLBOX_OPT = {"maxiter_outer": 1000, "maxiter_inner": 100, "eps_ds": 1e-3, "eps_pf": 0.05}
TOOLBOX_OPT |= {"eps_inner": 1e-6, "rho": 1}


@pytest.mark.parametrize(("opt", "error"), [({}, 1e-4), (TOOLBOX_OPT, 2e-2)])
@pytest.mark.parametrize("algorithm", range(1, 9))
def test_the_toolbox_example(algorithm, opt, error):
    z, f, flag, output, upper, lower = duquad(*EXAMPLE, [0.5, -0.5], opt | {"algorithm": algorithm})
    assert flag == 1 and output.algorithm == output["algorithm"] == algorithm
    assert_allclose([*z, f], [0.5, 0, 2.875], atol=error)
    assert_allclose([*upper, *lower], [0, 0, 0, 6], atol=10 * error)
    assert len(output.ds_vector) == len(output.pf_vector) == output.iterations > 0
    assert output.ds_vector[-1] <= error and output.pf_vector[-1] <= error
    assert output.time > 0 and output.iterations_inner_tot >= 0


@pytest.mark.parametrize("algorithm", range(1, 9))
def test_multipliers_satisfy_the_optimality_conditions(algorithm):
    case = families.dense(12)
    shift, high = np.linspace(-0.1, 0.1, 18), np.full(18, 0.2)
    opt = {"algorithm": algorithm, "eps_ds": 1e-5, "eps_pf": 1e-6}
    z, _, flag, output, upper, lower = duquad(case.Q, case.q, case.G, shift, -high, high, opt=opt)
    rows = case.G @ z - shift
    assert flag == 1 and abs(rows).max() <= 0.2 + 1e-6
    assert len(output.pf_vector) == output.iterations
    assert upper.max() > 0.1 and lower.max() > 0.1 and min(*upper, *lower) >= 0
    assert_allclose(case.Q @ z + case.q + case.G.T @ (upper - lower), 0, atol=1e-6)
    assert_allclose([upper @ (high - rows), lower @ (high + rows)], 0, atol=1e-4)


@pytest.mark.parametrize("empty", [None, [], (), [[]], np.empty((0, 0)), np.array([])])
def test_empty_arguments_are_absent(empty):
    free = np.linalg.solve(H, np.negative(c))
    z, _, flag, output, upper, lower = duquad(H, c, *[empty] * 8)
    assert_allclose(z, free, atol=1e-6)
    assert (flag, output.algorithm, upper.size, lower.size) == (1, 3, 0, 0)
    assert_allclose(duquad(H, c, A, b, empty, [2, 2])[0], free, atol=1e-6)
    assert_allclose(duquad(H, c, A, empty, [0, 1], empty, empty, [0.5, 2])[0], [0.5, 0], atol=1e-5)
    with pytest.warns(UserWarning, match="A constrains nothing"):
        assert_allclose(duquad(H, c, A, [-9, -9], empty, empty)[0], free, atol=1e-6)


def test_arguments_from_a_mat_file():
    names, buffer = list(inspect.signature(duquad).parameters), io.BytesIO()
    values = (*EXAMPLE, [], {"algorithm": 7.0, "maxiter_outer": 500.0, "rho": []})
    scipy.io.savemat(buffer, dict(zip(names, values, strict=True)), oned_as="column")
    for how in ({}, {"simplify_cells": True}, {"struct_as_record": False, "squeeze_me": True}):
        loaded = scipy.io.loadmat(buffer, **how)
        z, _, flag, output, _, _ = duquad(*(loaded[name] for name in names))
        assert (flag, output.algorithm) == (1, 7)
        assert_allclose(z, [0.5, 0], atol=1e-5)


def test_exit_flags():
    case = families.dense(40)
    opt = SimpleNamespace(maxiter_outer=2, algorithm=1)
    _, _, flag, output, _, _ = duquad(case.Q, case.q, case.G, case.upper, [], 0, opt=opt)
    assert (flag, output.iterations) == (2, 2) and "maxiter_outer" in output.message
    _, _, flag, output, _, _ = duquad(H, c, A, b, [9, 9], [], [-1, -1], [1, 1])
    assert (flag, output.status) == (-1, "infeasible")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"H": [[1, 1], [0, 1]]}, "H is not symmetric"),
        ({"c": [1, 2, 3]}, "c has shape"),
        ({"b": [1, 2, 3]}, "b has shape .* row of A"),
        ({"lb_hat": [3, 3]}, r"lb_hat\[0\] = 3.0 is greater than ub_hat\[0\]"),
        ({"z0": [np.nan, 0]}, r"z0\[0\] is NaN"),
        ({"opt": {"algorithm": 9}}, "opt.algorithm must be one of 1, "),
        ({"opt": {"maxiter": 9}}, "must be one of .*'maxiter_outer'"),
        ({"opt": {"maxiter_outer": 0}}, "maxiter_outer must be at least 1"),
        ({"opt": {"eps_pf": -1}}, "opt.eps_pf must be positive"),
    ],
)
def test_errors_use_the_toolbox_names(changes, cause):
    with pytest.raises(ValueError, match=cause):
        duquad(**{"H": H, "c": c, "A": A, "b": b, "ub_hat": [2, 2]} | changes)
