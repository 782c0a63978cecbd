"""A certificate for floats holds for the compiled C, and other float code says when it may fail."""

import shutil
import subprocess

import numpy as np
import pytest
import random_controllers
from compiled import Compiled, compile_c, needs_compiler, needs_counter

from duquad import MPC, export_c
from duquad._mpc import robot
from duquad._mpc.closed_loop import _summed_response
from duquad._schemes.embedded.program import SOLVED
from profiling.export import cortex

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


def in_float(mpc, states, eps=0.1):
    return mpc.certify(eps, states, method="active-set", precision="float")


def softened(price):
    limits = {"u_min": -1, "u_max": 1, "x_min": [-5, -2], "x_max": [5, 2], "soft": price}
    return MPC([[1, 1], [0, 1]], [0.5, 1], 1, 1, 5, **limits), ([-8, -4], [8, 4])


@needs_counter
@pytest.mark.parametrize("seed", [2, 7, 9])
def test_the_counted_c_keeps_to_it_along_the_parts_edges(tmp_path, seed):
    mpc, states = random_controllers.controller(seed)
    certificate = in_float(mpc, states)
    compiled = Compiled(certificate, tmp_path, "float", counted=True)
    exact = mpc.certify(1e-8, states, method="active-set")
    for state in random_controllers.probes(certificate, np.random.default_rng(0), 60):
        result, right = compiled.step(state), exact.solve(state)
        assert result.status in ("solved", "infeasible") and result.flops <= certificate.flops
        if right.success:
            off = np.abs(result.input - right.x[: result.input.size])
            assert off.max() <= certificate.input_error


def test_the_robot_at_a_million_states():
    certificate = robot.shipped()
    loop, rng = certificate._loop, np.random.default_rng(0)
    states = rng.uniform(loop.domain.low, loop.domain.high, (4_500_000, 4))
    states = states[loop.domain.cover().holds(states)]
    assert len(states) > 10**6
    statuses, iterations, inputs = loop.solve_each(loop.run(), states, 1)
    assert (statuses == SOLVED).all() and iterations.max() == certificate.outer_iterations
    mpc = robot.controller(eps=1e-10, eps_rel=1e-10)
    for k in np.argsort(-iterations)[:100_000:500]:
        assert abs(inputs[k] - mpc.step(states[k])) <= certificate.input_error


def test_what_floats_cannot_do_is_refused_with_a_remedy(tmp_path):
    cart, box = MPC(A, B, [10, 1], 0.1, 10, u_min=-1, u_max=1), ([-2, -1], [2, 1])
    with pytest.raises(ValueError, match="Supply an eps of") as caught:
        in_float(cart, box, 1e-6)
    eps = float(str(caught.value).split("Supply an eps of ")[1].split()[0])
    certificate = in_float(cart, box, eps)
    assert certificate.input_error <= eps
    with pytest.raises(ValueError, match="for floats"):
        export_c(certificate, tmp_path, precision="double")
    with pytest.raises(ValueError, match="lower the soft prices"):
        in_float(*softened(1e6))


def test_the_trial_warns_of_steps_that_a_float_loses(tmp_path):
    mpc, states = softened(1e5)
    certificate = mpc.certify(1e-6, states, method="active-set")
    with pytest.warns(RuntimeWarning, match="gave no answer"):
        export_c(certificate, tmp_path, precision="float")


@needs_compiler
@pytest.mark.filterwarnings("error")
def test_a_cart_with_rate_limits_reaches_far_set_points(tmp_path):
    limits = {"du_min": -0.2, "du_max": 0.2, "x_min": [-np.inf, -2], "x_max": [np.inf, 2]}
    compiled = Compiled(MPC(A, B, [10, 1], 0.1, 15, u_min=-1, u_max=1, **limits), tmp_path, "float")
    assert "more all gave an answer" in compiled.exported.trial
    for target in range(4, 61, 8):
        compiled.restart()
        compiled["reference_offset"][0], state = target, np.zeros(2)
        for _ in range(150):
            result = compiled.step(state)
            assert result.status == "solved"
            state = A @ state + B @ result.input
        assert state[0] > min(target - 1, 25)


@pytest.mark.skipif(not shutil.which(cortex.CROSS_COMPILER), reason="no ARM cross-compiler")
def test_the_timing_program_finds_the_worst_on_an_emulated_cortex_m4(tmp_path):
    pytest.importorskip("unicorn")
    certificate, mpc = robot.shipped(), robot.controller()
    emulated = cortex.Emulated(certificate, "float", tmp_path, timing=True)
    timed, most = emulated.worst_instructions(), 0
    for state in [certificate.worst_state, *certificate._centres]:
        step = emulated.step(state)
        assert step.status == SOLVED
        assert abs(step.input - mpc.step(state)) <= certificate.input_error
        most = max(most, step.instructions)
    assert timed == pytest.approx(most, rel=0.01)


@needs_compiler
def test_the_timing_program_reaches_the_worst_through_a_filter_and_a_delay(tmp_path):
    mpc = MPC(0.8, 0.5, 1, 0.1, 4, C=[[1]], offset_free=True, delay=2, u_min=-1, u_max=1)
    certificate = mpc.certify(1e-6, (-3, 3), method="active-set", closed_loop=True)
    exported = export_c(certificate, tmp_path, name="c", timing=True)
    # This counter gives a step's iterations for its cycles.
    (tmp_path / "main.c").write_text(
        '#include "c.h"\nstatic c_solver s;\n'
        "static uint32_t counter(void) { return (uint32_t)s.iterations; }\n"
        "int main(void) { return (int)c_worst_cycles(&s, counter, 0); }\n",
        "utf-8",
    )
    compile_c(tmp_path / "main.c", exported[1], exported.timing, "-o", tmp_path / "main")
    assert subprocess.run([tmp_path / "main"]).returncode == certificate.outer_iterations > 3
    compile_c("-c", "-DC_TIMING_MAIN", exported.timing, "-o", tmp_path / "timing.o")
    with pytest.raises(ValueError, match="timing is for a certificate"):
        export_c(mpc, tmp_path, timing=True)


AXIS = np.array([[1, 0.0099], [0, 0.9802]]), np.array([[0.0199], [3.96]])


@needs_compiler
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("terminal_set", [None, "invariant"])
def test_an_axis_far_from_the_origin_finishes_its_moves(tmp_path, terminal_set):
    limits = {"u_min": -10, "u_max": 10, "du_min": -5, "du_max": 5}
    limits |= {"x_min": [0, -200], "x_max": [2e4, 200], "terminal_set": terminal_set}
    mpc = MPC(*AXIS, [1, 1e-3], 0.1, 12, reference=[12000, 0], **limits)
    compiled = Compiled(mpc, tmp_path, "float")
    for way in np.arange(10, 20 if terminal_set else 40, 0.5):
        compiled.restart()
        state = np.array([12000 - way, 0])
        for _ in range(40):
            result = compiled.step(state)
            assert result.status == "solved" and state[1] < 200.05
            state = AXIS[0] @ state + AXIS[1] @ result.input
    compiled.restart()
    assert compiled.step([11990, 230]).status == "infeasible"


@needs_compiler
def test_soft_prices_beyond_a_float_are_named_and_never_infeasible(tmp_path):
    plant, rest = np.array([[0.907, 0.0915], [0.0457, 0.925]]), np.array([3e5, 2.5e5])
    valve = np.array([286, 7.07])
    made = {"c": rest - plant @ rest - 40 * valve, "reference": rest, "u_min": 0, "u_max": 100}
    mpc = MPC(plant, valve, [1e-8, 1e-6], 0.01, 8, x_max=[3.6e5, 1e9], soft=1000, **made)
    with pytest.warns(RuntimeWarning, match="soft prices are up to") as said:
        compiled = Compiled(mpc, tmp_path, "float")
    states = np.random.default_rng(0).uniform([3e5, 2e5], [5e5, 3e5], (50, 2))
    assert all(compiled.step(state).status != "infeasible" for state in states)
    mpc.update(soft=1000 / float(str(said[0].message).split("up to ")[1].split()[0]))
    (tmp_path / "lower").mkdir()
    compiled = Compiled(mpc, tmp_path / "lower", "float")
    for state in states:
        assert compiled.step(state).input == pytest.approx(mpc.step(state), abs=0.1)


@needs_compiler
def test_the_error_holds_against_an_exact_filter(tmp_path):
    made = {"C": [[1, 0]], "offset_free": True, "reference": [12000], "u_min": -10, "u_max": 10}
    mpc, state, last = MPC(*AXIS, 1, 0.1, 4, **made), np.array([12000.0, 0]), np.zeros(1)
    # These starts are narrower than what rounding adds to them.
    starts, push = ([11999.4, -0.4], [12000.6, 0.4]), np.array([0, 0.1])
    asked = {"method": "active-set", "closed_loop": True, "disturbance": (-push, push)}
    certificate = mpc.certify(2, starts, precision="float", **asked)
    compiled = Compiled(certificate, tmp_path, "float")
    said = compiled.exported[0].read_text("utf-8").split("within")[1].split()[0]
    assert certificate.input_error <= float(said) <= 1.1 * certificate.input_error
    for k in range(400):
        measured = state[:1].astype(np.float32).astype(float)
        right, last = mpc.step(measured, previous_input=last), compiled.step(measured).input
        assert abs(last - right) <= certificate.input_error
        state = AXIS[0] @ state + AXIS[1] @ last + push * (-1) ** (k // 50)


def test_a_filters_errors_add_up():
    turn = 0.99 * np.array([[0.6, 0.8], [-0.8, 0.6]])
    right = sum(np.abs(np.linalg.matrix_power(turn, k)[0]) @ [1, 2] for k in range(3000))
    assert right <= _summed_response(np.eye(1, 2), turn, np.array([1.0, 2])) <= 1.1 * right
