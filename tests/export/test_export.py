import re
import shutil
import subprocess

import numpy as np
import pytest
import random_qps
from compiled import Compiled, Hosted, compile_c, needs_compiler
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from duquad import MPC, QP, certify, export_c
from duquad._mpc import robot
from profiling.export import cortex
from profiling.problems import families
from profiling.solver.check import broken_promises

pytestmark = needs_compiler
PAIRS = [(method, iterate) for method in ("idfgm", "idgm") for iterate in ("average", "last")]
SPREAD = np.array([0.2, 0.1, 0.8, 0.5])
SMALL = QP([[2, 0.5], [0.5, 1]], [-3, -2], [[1, 1], [1, -1]], upper=[1, 5], lb=-2, ub=0.8)

ROBOT_LOOP = """
#include <stdio.h>
#include "robot.h"
int main(void) {
    robot_solver solver;
    double read[4];
    robot_init(&solver);
    while (scanf("%lf %lf %lf %lf", read, read + 1, read + 2, read + 3) == 4) {
        robot_real state[4], input[1] = {99};
        for (int i = 0; i < 4; i++) state[i] = (robot_real)read[i];
        int status = robot_step(&solver, state, input);
        printf("%d %.17g\\n", status, (double)input[0]);
    }
    return 0;
}
"""


@pytest.mark.parametrize(
    ("precision", "tolerance", "rate_penalty"), [("double", 1e-8, 0.1), ("float", 2e-2, 0.0)]
)
def test_robot_loop_under_the_sanitizers(tmp_path, precision, tolerance, rate_penalty):
    loop = robot.closed_loop(200, rate_penalty)
    _, body = export_c(robot.controller(rate_penalty), tmp_path, name="robot", precision=precision)
    (tmp_path / "main.c").write_text(ROBOT_LOOP, "utf-8")
    # The address sanitizer reserves terabytes, which a limit on the address space forbids.
    resource = pytest.importorskip("resource")
    is_limited = resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
    kinds = "undefined" if is_limited else "address,undefined"
    sanitizers = [f"-fsanitize={kinds}", "-fno-sanitize-recover=all"]
    compile_c(*sanitizers, "-o", tmp_path / "loop", tmp_path / "main.c", body)
    # An infeasible state and a NaN, in the middle, must spoil nothing.
    states = np.insert(loop.states[:-1], 50, [[0, 0, 40, 0], [np.nan, 0, 0, 0]], axis=0)
    text = "\n".join(" ".join(map(str, state)) for state in states)
    run = subprocess.run(
        [tmp_path / "loop"],
        input=text,
        capture_output=True,
        text=True,
        env={"ASAN_OPTIONS": "detect_leaks=0"},
    )
    assert not run.returncode and not run.stderr, run.stderr
    printed = np.array(run.stdout.split(), dtype=float).reshape(-1, 2)
    assert printed[50:52].tolist() == [[2, 99], [4, 99]]
    statuses, inputs = np.delete(printed, [50, 51], axis=0).T
    assert not statuses.any()
    assert_allclose(inputs, loop.inputs[:, 0], atol=tolerance)


@pytest.mark.skipif(not shutil.which(cortex.CROSS_COMPILER), reason="no ARM cross-compiler")
@pytest.mark.parametrize(("precision", "certified"), [("double", False), ("float", True)])
def test_the_robot_fits_a_cortex_m4(tmp_path, precision, certified):
    mpc = robot.controller()
    source = mpc.certify(1e-2, (-SPREAD, SPREAD)) if certified else mpc
    flash, ram = cortex.footprint(source, precision, tmp_path)
    assert 3000 < flash <= 16 * 1024 and 500 < ram <= 4 * 1024


def test_no_heap_and_no_library_but_libm(tmp_path):
    _, body = export_c(robot.controller(), tmp_path)
    compile_c("-c", "-fno-stack-protector", "-o", tmp_path / "solver.o", body)
    listing = subprocess.check_output(["nm", "-u", tmp_path / "solver.o"], text=True)
    needed = {line.split()[-1].lstrip("_") for line in listing.splitlines()}
    assert needed <= {"sqrt", "fabs", "memcpy", "memset", "GLOBAL_OFFSET_TABLE_"}


@pytest.mark.parametrize("seed", range(24))
def test_random_problems_and_updates(tmp_path, seed):
    data, rng = random_qps.solvable(seed, definite=seed % 3), np.random.default_rng(seed)
    qp = QP(**data)
    compiled = Compiled(qp, tmp_path, eps=1e-8, eps_rel=1e-8) if seed < 3 else Hosted(qp, eps=1e-8)
    for name in ("q", "g", "lower", "upper", "lb", "ub"):
        assert_array_equal(compiled[name], getattr(qp, name))
    shift = rng.standard_normal(qp.p)
    for change in (
        {},
        {"q": qp.q + qp.Q @ rng.standard_normal(qp.n)},
        {"g": qp.g + shift, "lower": qp.lower + shift, "upper": qp.upper + shift},
        {"lower": -np.inf, "ub": np.inf} if seed % 3 else {},
    ):
        for name, vector in change.items():
            compiled[name][:] = data[name] = vector
        result, now = compiled.solve(), QP(**data)
        assert result.status == "solved" and not broken_promises(now, result, 1e-8, 1e-8)
        assert result.objective == pytest.approx(random_qps.peer_objective(now), 1e-5, 1e-5)
    assert compiled.solve().iterations == 1


# The later seeds have ill-conditioned sets, whose first ray is no proof.
@pytest.mark.parametrize("seed", [0, 1, 2, 6, 16, 22, 26])
@pytest.mark.parametrize(("precision", "definite"), [("double", 1), ("double", 0), ("float", 1)])
def test_infeasible(seed, precision, definite):
    qp = QP(**random_qps.infeasible(seed, definite=definite))
    assert Hosted(qp, precision).solve().status == "infeasible"


def test_statuses(tmp_path):
    compiled = Compiled(SMALL, tmp_path, max_iterations=1)
    assert [compiled.solve().status for _ in range(3)][::2] == ["max_iterations", "solved"]
    for name, value in (("q", np.inf), ("g", np.nan), ("lb", 1.0), ("upper", np.nan)):
        kept, compiled[name][0] = compiled[name][0], value
        assert compiled.solve().status == "invalid_input"
        compiled[name][0] = kept
    assert_allclose(compiled.solve().x, [0.75, 0.25])


def test_unbounded(tmp_path):
    assert Compiled(QP(None, [1.0], ub=0), tmp_path).solve().status == "unbounded"


def test_data_is_written_without_loss(tmp_path):
    q = np.array([0.1, -1 / 3, 5e-324, 1e300, np.pi * 1e-30, 1 + 2**-52])
    assert_array_equal(Compiled(QP(np.eye(6), q), tmp_path / "double")["q"], q)
    single = Compiled(QP(np.eye(3), q[:3]), tmp_path / "float", "float")
    assert_array_equal(single["q"], q[:3].astype(np.float32))
    with pytest.raises(ValueError, match=r"1e\+300, which a float cannot"):
        export_c(QP(np.eye(6), q), tmp_path, precision="float")


def test_a_controller_with_every_feature(tmp_path):
    limits = {"u_max": 1, "u_min": -1, "du_max": 0.4, "du_min": -0.4, "x_max": [9, 0.5]}
    A, B = np.array([[1, 0.2], [0, 1]]), np.array([0.02, 0.2])
    mpc = MPC(A, B, [1, 0], 0.1, 8, **limits, rate_penalty=0.2, soft=50, form="sparse")
    mpc.track([1, 0])
    compiled, state = Compiled(mpc, tmp_path, eps=1e-9, eps_rel=1e-9), np.array([-1, 0.8])
    for k in range(30):
        compiled["reference_offset"][0] = offset = 2.0 * (k > 15)
        result, expected = compiled.step(state), mpc.step(state, [1 + offset, 0])
        assert result.status == "solved"
        assert_allclose(result.input, expected, atol=1e-4)
        state = A @ state + B * expected


@pytest.mark.parametrize(("method", "iterate"), PAIRS)
def test_certified_counts_are_pythons(tmp_path, method, iterate):
    certificate = certify(SMALL, 0.05, method, iterate)
    compiled, expected = Compiled(certificate, tmp_path), certificate.solve()
    result = compiled.solve()
    assert (result.status, result.iterations) == ("solved", certificate.outer_iterations)
    for name in ("x", "y", "z", "objective"):
        assert_allclose(getattr(result, name), getattr(expected, name), atol=1e-9)
    compiled["q"][0] += 1
    assert compiled.solve().status == "not_covered"


@pytest.mark.parametrize(("precision", "status"), [("double", "solved"), ("float", "completed")])
def test_a_certified_controller_knows_its_region(tmp_path, precision, status):
    mpc = MPC([[1, 0.2], [0, 1]], [0.02, 0.2], 1, 1, 4, u_min=-1, u_max=1, x_max=[9, 0.6])
    certificate = mpc.certify(0.01, [[-4, 0], [0, 0.5], [1, -0.5]])
    compiled = Compiled(certificate, tmp_path, precision)
    for state in ([-1, 0.3], [-3.5, 0.0], [0.5, -0.2]):
        result = compiled.step(state)
        assert result.status == status
        assert_allclose(result.input, certificate.step(state), atol=1e-3)
    for state in ([-4, 0.4], [5, 0]):
        result = compiled.step(state)
        assert result.status == "not_covered" and np.isnan(result.input).all()


def test_two_solvers_in_one_program(tmp_path):
    sources = [export_c(SMALL, tmp_path, name=name)[1] for name in ("first", "solve")]
    main = '#include "first.h"\n#include "solve.h"\nfirst_solver a; solve_solver b;\n'
    main += "int main(void) { first_init(&a); solve_init(&b);\n"
    main += "return (int)first_solve(&a) + (int)solve_solve(&b); }\n"
    (tmp_path / "main.c").write_text(main, "utf-8")
    compile_c("-O1", "-Wshadow", "-o", tmp_path / "both", tmp_path / "main.c", *sources)
    assert not subprocess.run([tmp_path / "both"]).returncode


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (SMALL, {"name": "a*/ int x; /*"}, "C identifier"),
        (SMALL, {"name": "../up"}, "C identifier"),
        (SMALL, {"name": "math"}, "the C library"),
        (SMALL, {"precision": "half"}, "precision"),
        (SMALL, {"eps": -1}, "eps"),
        (certify(SMALL, 0.1), {"eps": 1e-3}, "certificate fixes"),
        (QP([[1, 2], [2, 1]], [0, 0]), {}, "indefinite"),
        (QP(sparse.eye_array(5000), None), {}, "too large"),
        (families.dense(3), {}, "takes a QP"),
    ],
)
def test_refusals_write_nothing(tmp_path, source, options, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        export_c(source, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_a_certificate_without_its_filter_is_refused(tmp_path):
    mpc = MPC(0.9, 1, 1, 1, 3, C=[[1]], u_min=-1, u_max=1, offset_free=True)
    with pytest.raises(ValueError, match="would not be offset-free"):
        export_c(mpc.certify(1e-6, (-1, 1), method="active-set"), tmp_path)


def test_only_its_own_files_are_replaced(tmp_path):
    assert export_c(SMALL, tmp_path) == export_c(SMALL, str(tmp_path))
    (tmp_path / "main.c").write_text("mine", "utf-8")
    with pytest.raises(FileExistsError, match="not written by export_c"):
        export_c(SMALL, tmp_path, name="main")
    assert (tmp_path / "main.c").read_text("utf-8") == "mine" and not (tmp_path / "main.h").exists()
