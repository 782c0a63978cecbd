"""Input delays and feedthrough, against the problem written out over the plant's own equations."""

import numpy as np
import pytest
from compiled import Compiled, needs_compiler
from numpy.testing import assert_allclose
from scipy import optimize, signal

from duquad import MPC


def lagged(seed):
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(shape) for shape in ((3, 3), (3, 2), (2, 3)))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    D = rng.standard_normal((2, 2)) * [[seed % 2], [seed % 4 == 3]]
    delay = [[2, 2], [0, 0], [0, 2], [3, 1]][seed % 4]
    limits = {"u_min": -0.5, "u_max": 0.5, "input_reference": 0, "terminal": None}
    return dict(A=A, B=B, Q=1, R=0.1, horizon=5, C=C, D=D, delay=delay, **limits)


def best_input(made, state, past, reference):
    """`past` has the earlier inputs, the latest last."""
    A, B, C, D, delay, N = (made[name] for name in ("A", "B", "C", "D", "delay", "horizon"))

    def residuals(moves):
        inputs, x, found = np.r_[past, moves.reshape(N, 2)], state, []
        for k in range(min(delay) + N):
            acting = inputs[len(past) + k - np.array(delay), [0, 1]]
            now, x = C @ x + D @ acting, A @ x + B @ acting
            found.append(np.where(D.any(axis=1), now, C @ x) - reference)
        return np.r_[np.ravel(found), np.sqrt(0.1) * moves]

    free = residuals(np.zeros(2 * N))
    matrix = np.transpose([residuals(unit) - free for unit in np.eye(2 * N)])
    return optimize.lsq_linear(matrix, -free, (-0.5, 0.5), "bvls", tol=1e-14).x[:2]


@pytest.mark.parametrize("seed", range(8))
def test_each_input_of_a_loop_is_the_best(seed):
    made, reference = lagged(seed), np.array([1.0, -0.5])
    loop = MPC(**made).simulate([2, -1, 1], 8, reference=reference, previous_input=0.1)
    inputs = np.r_[np.full((3, 2), 0.1), loop.inputs]
    for k, state in enumerate(loop.states[:-1]):
        best = best_input(made, state, inputs[: 3 + k], reference)
        assert_allclose(loop.inputs[k], best, atol=1e-6)
        acting = inputs[3 + k - np.array(made["delay"]), [0, 1]]
        assert_allclose(loop.states[k + 1], made["A"] @ state + made["B"] @ acting)
        assert_allclose(loop.outputs[k], made["C"] @ state + made["D"] @ acting)


@needs_compiler
@pytest.mark.parametrize(("seed", "offset_free"), [(0, False), (1, True), (3, False), (3, True)])
def test_the_c_gives_the_same_inputs(tmp_path, seed, offset_free):
    mpc = MPC(**lagged(seed), offset_free=offset_free, reference=[1, 0], y_max=1.2, soft=10)
    compiled = Compiled(mpc, tmp_path)
    for seen in np.random.default_rng(0).standard_normal((12, 2 if offset_free else 3)):
        assert_allclose(compiled.step(seen).input, mpc.step(seen), atol=1e-5)


def test_a_system_with_feedthrough_and_a_delay_is_held_without_offset():
    system = signal.StateSpace([[-1.0]], [[1.0]], [[1.0]], [[0.3]])
    mpc = MPC.from_system(system, 1, 1, 10, dt=0.5, outputs=True, delay=2, offset_free=True)
    loop = mpc.simulate([0], 100, reference=2, disturbance=0.1)
    assert_allclose(loop.states[-1] + 0.3 * loop.inputs[-1], 2, atol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"delay": -1}, "whole number"),
        ({"delay": 1.5}, "whole number"),
        ({"delay": [1, 2]}, "delay"),
        ({"D": [[1]]}, "without C"),
        ({"C": [[1]], "D": [[1, 2]]}, "a column per input"),
    ],
)
def test_bad_lags_are_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        MPC([[0.5]], [[1]], 1, 1, 3, **keywords)
