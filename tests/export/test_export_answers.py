"""SOLVED in C means right, and controllers take their signals at run time."""

import shutil
import warnings

import numpy as np
import pytest
import random_qps
from compiled import Compiled, Hosted, needs_compiler
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import linprog

from duquad import MPC, QP, export_c
from duquad._export import controllers
from duquad._mpc import robot
from duquad._schemes.embedded.program import Run
from duquad._schemes.embedded.working_set import Limits
from profiling.export import cortex
from profiling.problems import plants
from profiling.solver.check import broken_promises

A, B = np.array([[1, 0.2], [0, 0.9]]), np.array([[0.02], [0.2]])


def hosted(qp):
    return Hosted(qp).solve()


def test_a_large_variable_hides_no_conflict():
    qp = QP(np.eye(3), [-1e7, 0, 0], [[0, 1, 1]] * 2, lower=[2, -np.inf], upper=[np.inf, 1], lb=0)
    assert hosted(qp).status == "infeasible"


@pytest.mark.parametrize("unit", [1e-10, 1.0, 1e6])
def test_the_objectives_unit_changes_nothing(unit):
    for seed in range(20):
        data = random_qps.solvable(seed, definite=seed % 2, size=10) | {"constant": 0.0}
        qp = QP(**data | {"Q": unit * data["Q"], "q": unit * data["q"]})
        result, best = hosted(qp), random_qps.peer_objective(QP(**data))
        assert result.status == "solved" and not broken_promises(qp, result, 1e-6, 1e-6)
        value = result.x @ (data["Q"] @ result.x / 2 + data["q"])
        assert best is None or value == pytest.approx(best, 1e-4, 1e-4)


def test_tiny_singular_qps_get_their_status():
    for seed in [*range(30), 458, 715, 831]:
        rng = np.random.default_rng(seed)
        n = rng.integers(2, 9)
        F, p = rng.integers(-2, 3, (rng.integers(0, n), n)), rng.integers(1, 7)
        G, h, q = rng.integers(-3, 4, (p, n)), rng.integers(-2, 6, p), rng.integers(-3, 4, n)
        if seed % 3 == 0 and p > 2:
            G[-1], h[-1] = -G[0] - G[1], -h[0] - h[1] - rng.integers(0, 2)
        falls = linprog(q, G, 0 * h, F.T @ F, 0 * q, bounds=(-1, 1)).fun < -1e-7
        right = "unbounded" if falls else "solved"
        right = "infeasible" if linprog(0 * q, G, h, bounds=(None, None)).status == 2 else right
        assert hosted(QP(F.T @ F, q, G, upper=h)).status == right, seed
        beside_a_huge = QP(block_diag(F.T @ F, 1), np.r_[q, -1e7], np.c_[G, 0 * h], upper=h)
        assert hosted(beside_a_huge).status == right, seed


@needs_compiler
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("horizon", "form"), [(25, "auto"), (40, "sparse")])
def test_an_unstable_plant_in_float(tmp_path, horizon, form):
    if horizon == 40:
        # The trial rightly finds a loop that this float loses, at a speed of 800,000.
        warnings.filterwarnings("ignore", r".*more, \d+ gave no answer, as at \[ *-?[\d.]+e\+05")
    loop = plants.afti16(horizon)
    compiled = Compiled(loop.controller(form=form), tmp_path, "float")
    assert compiled.exported.error < 0.05 and compiled["x"].size == 4 * horizon
    assert "Tried against Python" in compiled.exported[0].read_text("utf-8")
    for state, told, right in loop.run(loop.controller()):
        compiled["reference_offset"][:] = told["reference"]
        assert_allclose(compiled.step(state).input, right, atol=1e-2)
        compiled["previous_input"][:] = right


def test_huge_multipliers_leave_no_trace_in_the_next_float_step():
    mpc = plants.afti16(10).controller()
    run = Run(controllers.of_controller(mpc, "float", Limits(1e-4, 1e-4, None), False).program)
    for state in ([4e4, -2.4, 138, 1.5], [-3580, 0.1, 5.8, 0.3]):
        assert run.solve(np.r_[state, np.zeros(6)]) == "solved"
    assert_allclose(run["x"][:2], mpc.step(state), atol=1e-3)


def test_a_precision_that_is_wrong_is_refused(tmp_path):
    far = 5.4e6
    mpc = MPC(A, B, [10, 1], 0.1, 5, u_min=-1, u_max=1, x_max=[far + 1, 9], reference=[far, 0])
    with pytest.raises(ValueError, match=r"float is not accurate enough.*input was off by"):
        export_c(mpc, tmp_path, precision="float")
    assert not list(tmp_path.iterdir())
    assert export_c(mpc, tmp_path).error < 1e-6


@needs_compiler
def test_a_preview_a_forecast_limits_and_the_filter(tmp_path):
    keywords = {"C": [[1, 0]], "E": [[0], [0.1]], "u_min": -1, "u_max": 1, "y_max": 3, "y_min": -3}
    mpc = MPC(A, B, 1, 0.1, 6, **keywords, soft_outputs=50, offset_free=True, moves=[1, 2, 3])
    compiled, state = Compiled(mpc, tmp_path, preview=True), np.array([0.5, 0.0])
    for k in range(40):
        if k == 10:
            assert compiled.limit("u", 0, -1, -0.3, 0.4) and compiled.limit("y", 0, -1, -0.5, 0.6)
            mpc.update(u_min=-0.3, u_max=0.4, y_min=-0.5, y_max=0.6)
        ahead = (k + np.arange(6.0))[:, None]
        told = {"reference": np.sin(ahead / 5), "forecast": np.cos(ahead / 3)}
        for name, value in told.items():
            compiled[name][:] = value.ravel()
        if k == 5:
            assert compiled.step([np.nan]).status == "invalid_input"
            with pytest.raises(ValueError, match="measurement"):
                mpc.step([np.nan], **told)
        right = mpc.step(state[:1], **told)
        assert_allclose(compiled.step(state[:1]).input, right, atol=1e-5)
        state = A @ state + 1.2 * B @ right + [0, 0.1 * told["forecast"][0, 0]]
    assert not compiled.limit("du", 0, -1, -1, 1) and not compiled.limit("u", 0, -1, 1, -1)


@needs_compiler
def test_a_controller_that_has_only_prices(tmp_path):
    prices = np.array([[3.0], [1], [2], [5]])
    mpc = MPC(0.9, 1, 0, 0, 4, terminal=None, price=prices, u_min=0, u_max=2, x_min=1)
    compiled = Compiled(mpc, tmp_path)
    for state in ([0.5], [1.0], [3.0]):
        assert_allclose(compiled.step(state).input, mpc.step(state), atol=1e-5)


@pytest.mark.skipif(not shutil.which(cortex.CROSS_COMPILER), reason="no ARM cross-compiler")
@pytest.mark.parametrize(
    ("precision", "status", "error"), [("double", 0, 1e-6), ("float", 6, 2e-2)]
)
def test_the_certified_robot_on_an_emulated_cortex_m4(tmp_path, precision, status, error):
    pytest.importorskip("unicorn")
    mpc = robot.controller(eps=1e-10, eps_rel=1e-10)
    certificate = mpc.certify(1e-6, (-robot.REGION, robot.REGION), method="active-set")
    emulated = cortex.Emulated(certificate, precision, tmp_path)
    for state in (robot.INITIAL_STATE, certificate.worst_state):
        step = emulated.step(state)
        assert step.status == status and step.iterations <= certificate.outer_iterations
        assert_allclose(step.input, mpc.step(state), atol=error)
    # At two cycles an instruction and 168 MHz.
    assert certificate.flops < step.instructions < robot.PERIOD * 84e6
