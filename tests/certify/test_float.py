"""A certificate for floats holds for the compiled C, and other float code says when it may fail."""

import shutil
import subprocess

import numpy as np
import pytest
import random_controllers
from compiled import Compiled, compile_c, needs_compiler, needs_counter

from duquad import MPC, export_c
from duquad._mpc import robot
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
