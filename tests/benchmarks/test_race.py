"""The benchmark's problems, checks and bookkeeping. Nothing here depends on a speed."""

import os
import sys
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from profiling.problems import assorted, everyday, families, sequences
from profiling.problems.restated import restatements
from profiling.solver import contest, maros, modelled, small, solves, trials
from profiling.solver.check import broken_promises
from profiling.solver.findings import Findings, Time, compare
from profiling.solver.isolation import CUT_OFF, deadline, isolated
from profiling.solver.linear_peers import HIGHS, HIGHS_BARRIER, PDLP
from profiling.solver.peers import DAQP, DUQUAD, ENTRANTS, PIQP_DENSE, PIQP_SPARSE

needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="the race runs on Linux")
needs_data = pytest.mark.skipif(not families.DATA.exists(), reason="needs the public problem sets")
every_entrant = pytest.mark.parametrize("entrant", ENTRANTS, ids=lambda entrant: entrant.label)

# Enough to show a wrong translation. ProxQP's sparse back end gets no closer than 1e-5.
RIGHT = 1e-4

# min |x|²/2 − (3, 3, −3, 0)'x + 1: an upper row, a bound, a lower row and an equality are active.
CORNER = families.Case(
    "corner",
    Q=np.eye(4),
    q=np.array([-3.0, -3.0, 3.0, 0.0]),
    G=np.array([[2.0, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]),
    lower=np.array([-np.inf, -1, 2]),
    upper=np.array([2, np.inf, 2]),
    lb=np.array([-np.inf, -5, -np.inf, -np.inf]),
    ub=np.array([np.inf, 2, np.inf, np.inf]),
    constant=1.0,
    optimum=-6.0,
)
SOLUTION = {"x": [1.0, 2, -1, 2], "y": [1.0, -2, -2], "z": [0.0, 1, 0, 0]}


def promises(**changes):
    qp = SimpleNamespace(**vars(CORNER), g=np.zeros(3), units=CORNER.qp().units)
    result = SimpleNamespace(**{k: np.array(v) for k, v in (SOLUTION | changes).items()})
    return "; ".join(broken_promises(qp, result, 1e-6, 1e-6))


def test_a_solution_keeps_the_promise():
    assert promises() == ""


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"x": [1.001, 2, -1, 2]}, "violation"),
        ({"x": [1, 2 + 1e-12, -1, 2]}, "outside the box"),
        ({"x": [np.nan, 2, -1, 2]}, "not finite"),
        ({"y": [-1.0, -2, -2]}, "sign"),
        ({"z": [0, 1.001, 0, 0]}, "stationarity"),
        ({"x": [0.0, 2, -1, 2], "y": [1.5, -2, -2]}, "gap"),
    ],
)
def test_each_broken_promise_is_named(changes, complaint):
    assert complaint in promises(**changes)


def test_error_sees_the_objective_and_the_violation():
    assert trials.error(CORNER, SOLUTION["x"]) == 0
    assert trials.error(CORNER, [0, 2, -1, 2]) == pytest.approx(2.5 / 7)
    assert trials.error(CORNER, [1, 2, -1, -2]) == pytest.approx(4 / 3)
    assert trials.error(CORNER, None) == np.inf


def test_robot_starts_with_its_known_inputs():
    x = PIQP_DENSE.prepare(families.robot().case(), 1e-10).solve()
    assert x[:3] == pytest.approx([12, 11.1135, 10.0806], abs=1e-4)


@every_entrant
def test_cold_solves_are_right_and_repeatable(entrant):
    pytest.importorskip(entrant.package)
    run = trials.cold(CORNER)(entrant, 1e-9)
    first = run().error
    assert first <= RIGHT
    assert run().error == first


@pytest.mark.parametrize("entrant", [HIGHS, HIGHS_BARRIER, PDLP], ids=lambda entrant: entrant.label)
def test_the_peers_for_lps_are_right(entrant):
    pytest.importorskip(entrant.package)
    linear = replace(CORNER, Q=0 * CORNER.Q, optimum=-11.0)
    assert trials.cold(linear)(entrant, 1e-9)().error <= RIGHT


def test_a_restated_model_has_the_same_solution():
    for way, other, factors in restatements(CORNER.as_sparse(), 0):
        assert trials.error(CORNER, factors * DUQUAD.prepare(other, 1e-8).solve()) <= RIGHT, way


@every_entrant
def test_warm_steps_follow_the_vectors(entrant):
    pytest.importorskip(entrant.package)
    # The tight limit makes rows active, so that a bound left stale would show.
    plant = replace(families.masses(), horizon=4, state_limits=np.repeat([1.3, np.inf], 6))
    cases = [plant.case(state) for state in plant.random_states(6)]
    cases = [replace(c, lower=np.minimum(c.lower, 0), upper=np.maximum(c.upper, 0)) for c in cases]
    optima = [trials.objective(c, PIQP_DENSE.prepare(c, 1e-11).solve()) for c in cases]
    cases = [replace(case, optimum=f) for case, f in zip(cases, optima, strict=True)]
    sample = trials.warm(cases)(entrant, 1e-9)()
    assert sample.seconds.shape == (5,)
    assert sample.error <= RIGHT


def test_recorded_optima_agree_with_another_solver():
    assert trials.batch(families.masses().closed_loop(5))(PIQP_DENSE, 1e-10)().error <= 1e-8


@needs_data
def test_public_problems_have_their_stored_optima():
    cases = [families.maros_meszaros(name) for name in ("HS21", "HS118", "QAFIRO", "GENHS28")]
    cases += [families.robotics(name) for name in ("LIPMWALK0", "WHLIPBAL0", "QUADCMPC4")]
    for case in cases:
        assert trials.cold(case)(PIQP_SPARSE, 1e-10)().error <= 1e-7, case.name


def hang():
    with deadline(0.01):
        time.sleep(60)


@needs_fork
@pytest.mark.parametrize(
    ("mishap", "reason"),
    [(hang, CUT_OFF), (lambda: os._exit(3), "exit code 3"), (lambda: 1 / 0, "ZeroDivisionError")],
)
def test_isolation_keeps_what_came_before_a_mishap(mishap, reason):
    def produce():
        yield 1
        yield mishap()

    items, failure = isolated(produce)
    assert items == [1]
    assert reason in failure


@needs_fork
@pytest.mark.parametrize(("factor", "loosest"), [(5, 1e-7), (5e-5, 1e-2)])
def test_only_accurate_answers_count_at_the_loosest_tolerance(factor, loosest):
    def trial(entrant, tolerance):
        error = factor * tolerance if entrant is DAQP else 1.0
        return lambda: trials.Sample(np.array([1e-3]), error)

    outcomes = contest.contest(trial, [DAQP, PIQP_DENSE], budget=0)
    assert (outcomes[DAQP].tolerance, outcomes[DAQP].failure) == (loosest, "")
    assert (outcomes[PIQP_DENSE].total, outcomes[PIQP_DENSE].failure) == (np.inf, "inaccurate")


@pytest.mark.parametrize(
    ("ours", "theirs", "ratio", "verdict"),
    [
        (Time(1), Time(2), "0.5×", "met"),
        (Time(2), Time(2), "1×", "**missed**"),
        (Time(1), Time(4, CUT_OFF), "< 0.25×", "met"),
        (Time(3), Time(4, CUT_OFF), "< 0.75×", "unknown"),
        (Time(np.inf, "inaccurate"), Time(2), "", "**missed**"),
    ],
)
def test_verdicts(ours, theirs, ratio, verdict):
    row = compare("work", ours, "peer", theirs, 0.5)
    assert (row.ratio, row.verdict) == (ratio, verdict)


@needs_fork
@needs_data
def test_maros_meszaros_counts():
    found = maros.run(["HS21", "QAFIRO"], ["PIQP"])
    assert "PIQP reaches error 1e-06 on 2 of 2" in found.notes


def test_median_ratios_leave_failures_out():
    (note,) = maros._median_ratios({"duquad": [1, 6, 3, np.inf, 1], "PIQP": [2, 2, 1.5, 1, np.inf]})
    assert note.startswith("of the 3 that") and note.endswith("on 1; the median ratio is 2")


def test_a_cvxpy_model_is_judged_in_its_own_terms():
    cp = pytest.importorskip("cvxpy")
    x, cap = cp.Variable(2, nonneg=True), cp.Parameter(name="cap")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [cp.sum(x) <= cap])
    sample = modelled.trial(problem, [{"cap": cap} for cap in (1.0, 3.0, 2.0)])(DUQUAD, 1e-9)()
    assert sample.seconds.shape == (2,) and sample.error <= 1e-8
    for x.value, error in (([1, 1], 0), ([0, 1], 3 / 3), ([2, 1], 1 / 3), (None, np.inf)):
        assert modelled.error(problem, optimum=2.0) == pytest.approx(error)


@needs_fork
def test_command_prints_and_saves(tmp_path, capsys):
    pytest.importorskip("threadpoolctl")
    from profiling.race import main

    main(["robot", "--solvers", "daqp", "--output", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "| robot, worst warm step | not run | DAQP |" in printed
    assert len(Findings.load(tmp_path / "robot.json").rows) == 3
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")
    main(["--saved", "--output", str(tmp_path)])
    assert capsys.readouterr().out == printed


@pytest.mark.parametrize("family", everyday.SIZES | assorted.SIZES, ids=lambda f: f.__name__)
def test_small_models_have_a_peers_optimum(family):
    case = everyday.case(family, (everyday.SIZES | assorted.SIZES)[family][0])
    assert trials.cold(solves.with_optimum(case, PIQP_SPARSE))(DUQUAD, 1e-8)().error <= 1e-6


@pytest.mark.parametrize("entrant", [DUQUAD, DAQP], ids=lambda entrant: entrant.label)
def test_changing_matrices_reach_the_recorded_optima(entrant):
    for cases in (sequences.arm(7, steps=6), sequences.house(12, steps=4)):
        assert small.changing(cases)(entrant, 1e-9)().error <= 1e-6
