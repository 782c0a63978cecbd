"""The C, and a controller's own steps, give the same answer in any units."""

import numpy as np
import pytest
import random_qps
from compiled import Compiled, Hosted, needs_compiler
from numpy.testing import assert_allclose
from restated import assert_optimal, dense, drawn_units, problems, restated

from duquad import MPC, QP, MPCError
from duquad._export import controllers
from duquad._schemes.embedded.program import Run
from duquad._schemes.embedded.working_set import THRESHOLDS, Limits
from profiling.solver.check import broken_promises


def test_the_optimum_stays():
    for data, optimum, units in problems(72):
        qp = QP(**restated(data, *units))
        result = Hosted(qp).solve()
        assert result.status == "solved" and not broken_promises(qp, result, 1e-6, 1e-6)
        assert_optimal(data, units[0] * result.x, optimum)


@needs_compiler
def test_a_compiled_float_in_bytes(tmp_path):
    qp = QP(None, [0.02e-9, 0.05e-9], [[1, 1]], lower=3e9, lb=0, ub=[1e9, np.inf])
    result = Compiled(qp, tmp_path, "float").solve()
    assert result.status == "solved"
    assert_allclose(result.x, [1e9, 2e9], rtol=1e-4)


@pytest.mark.parametrize("precision", ["double", "float"])
def test_the_proofs_stay(precision):
    for seed in range(48):
        for status in ("infeasible", "unbounded"):
            data = dense(getattr(random_qps, status)(seed))
            qp = QP(**restated(data, *drawn_units(data, seed)))
            assert Hosted(qp, precision).solve().status == status, seed


def controller(seed, x_unit, u_unit, cost):
    """With the states and the inputs times those units."""
    rng, n, m = np.random.default_rng(seed), x_unit.size, u_unit.size
    A, B = rng.standard_normal((n, n)), rng.standard_normal((n, m))
    A *= rng.uniform(0.7, 1.15) / np.abs(np.linalg.eigvals(A)).max()
    u, x, first = u_unit * rng.uniform(0.2, 1, m), x_unit * rng.uniform(1, 3, n), np.arange(n) == 0
    made = {"Q": cost / x_unit**2, "R": cost / u_unit**2, "u_min": -u, "u_max": u}
    made |= [
        {"u_min": 0, "u_max": None},
        {"x_min": -x, "x_max": x},
        {"du_min": -u / 2, "du_max": u / 2, "x_min": np.where(first, 0, -np.inf)},
        {"Q": 0, "R": 0, "terminal": None, "price": cost * rng.standard_normal(m) / u, "x_max": x},
    ][seed // 2 % 4]
    plant = x_unit[:, None] * A / x_unit, x_unit[:, None] * B / u_unit
    return MPC(*plant, horizon=5, reference=x / 5, input_reference=0, **made)


def in_python(mpc, state):
    mpc.reset()
    try:
        return "solved", mpc.step(state)
    except MPCError as error:
        return error.result.status, None


def in_c(mpc, state, precision):
    limits = Limits(THRESHOLDS[precision].eps, THRESHOLDS[precision].eps, None)
    design = controllers.of_controller(mpc, precision, limits, False)
    run, parameters = Run(design.program), np.r_[state, design.first_parameters[state.size :]]
    qp = design.family.at(parameters)
    if design.program.front == "checked":
        run["q"][:], run["g"][:] = qp.q, qp.g
    return run.solve(parameters), run["x"][:2]


@pytest.mark.parametrize("seed", range(32))
def test_a_controllers_input_stays(seed):
    rng = np.random.default_rng([seed, 1])
    decades = rng.uniform(-5, 5, 5) if seed % 2 else np.full(5, rng.choice([-8, -6, 8]))
    x_unit, u_unit = np.split(10.0**decades, [3])
    plain = controller(seed, np.ones(3), np.ones(2), 1.0)
    other = controller(seed, x_unit, u_unit, 10 ** rng.uniform(-8, 8))
    for state in rng.standard_normal((2, 3)):
        status, right = in_python(plain, state)
        for (found, first), error in (
            (in_python(other, x_unit * state), 1e-5),
            (in_c(other, x_unit * state, "double"), 1e-5),
            (in_c(other, x_unit * state, "float"), 1e-2),
        ):
            # A float may find no proof of a conflict, in any units.
            unproven = (error, status, found) == (1e-2, "infeasible", "numerical_error")
            assert found == status or unproven
            if right is not None:
                assert_allclose(first / u_unit, right, atol=error)
