import json
import os
import subprocess
import sys

import numpy as np
import pytest

import duquad
from duquad import QP
from duquad._cli import main

PROBLEMS = {
    "good.qps": QP([[2, 0], [0, 2]], [-2, -4], [[1, 1]], upper=1, lb=-5, ub=5, constant=1),
    "infeasible.qps": QP([[1]], [0], [[1]], lower=1, ub=0),
    "unbounded.mat": QP(None, [1.0], ub=0),
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, qp in PROBLEMS.items():
        duquad.write(qp, name)
    (tmp_path / "broken.qps").write_text("NAME x\nROWS\n Z \x1b[2J\n")

    def run(line):
        code = main(line.split(" ") if line else [])
        return code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("line", "code", "status", "objective"),
    [
        ("good.qps", 0, "solved", -2),
        ("good.qps --method FALM --eps 1e-9 --factorize no --threads 2", 0, "solved", -2),
        ("infeasible.qps", 3, "infeasible", None),
        ("unbounded.mat", 4, "unbounded", None),
        ("good.qps --max-outer 1", 5, "max_iterations", ...),
        ("good.qps --time-limit 0 --factorize no", 6, "time_limit", ...),
    ],
)
def test_outcomes(run, line, code, status, objective):
    returned, out, err = run(f"solve {line} --json")
    report = json.loads(out)
    assert (returned, report["status"], err) == (code, status, "")
    assert objective is ... or report["objective"] == pytest.approx(objective)
    assert run(f"solve {line}")[1].split()[:2] == ["status", status]


def test_solution_files_and_the_plot(run, tmp_path):
    pytest.importorskip("matplotlib")
    assert run("solve good.qps -o x.json --plot")[0] == run("solve good.qps -o x.npz")[0] == 0
    for stored in (json.loads((tmp_path / "x.json").read_text()), np.load("x.npz")):
        assert stored["duquad_solution"] == 1 and stored["status"] == "solved"
        np.testing.assert_allclose([*stored["x"], *stored["y"]], [0, 1, 2], atol=1e-9)
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")


def test_certify_and_export(run, tmp_path):
    expected = duquad.certify(PROBLEMS["good.qps"], 0.1, "idgm", "last")
    report = json.loads(run("certify good.qps --eps 0.1 --method idgm --iterate last --json")[1])
    assert report["projections"] == expected.projections
    assert "outer_iterations" in run("certify good.qps")[1]
    assert run("export good.qps")[:2] == (0, "duquad_c/duquad.h\nduquad_c/duquad.c\n")
    assert run("export good.qps -o out --name box --precision float --certified")[0] == 0
    header = (tmp_path / "out" / "box.h").read_text()
    assert "BOX_CERTIFIED 1" in header and "typedef float box_real" in header


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("slove good.qps", "invalid choice"),
        ("solve missing.qps", "missing.qps: No such file"),
        ("solve new\nline.qps", "No such file"),
        ("solve .", "Is a directory"),
        ("solve broken.qps", "line 3"),
        ("solve good.qps --eps tiny", "invalid float"),
        ("solve good.qps --eps nan", "eps must be finite"),
        ("solve good.qps --time-limit -1", "time_limit"),
        ("solve unbounded.mat --method idfgm", "semidefinite"),
        ("solve good.qps -o good.qps", "would overwrite"),
        ("solve good.qps -o nowhere/x.json", "folder that exists"),
        ("solve good.qps --plot x.qps", "image format"),
        ("certify unbounded.mat", "convex"),
        ("export good.qps --name 1x", "C identifier"),
        ("export good.qps --iterate last", "only with --certified"),
        ("export good.qps -o good.qps", "good.qps"),
    ],
)
def test_a_mistake_gets_one_line(run, line, cause):
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("duquad: error: ") and cause in err and "\x1b" not in err


def test_ctrl_c(run, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(duquad, "solve", interrupted)
    assert run("solve good.qps") == (130, "", "duquad: interrupted\n")


def test_progress_on_a_terminal(run, monkeypatch):
    screen, terminal = pytest.importorskip("pty").openpty()
    with open(terminal, "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        code, out, _ = run("solve good.qps --json")
        shown = os.read(screen, 1000).decode()
    os.close(screen)
    assert code == 0 and json.loads(out)["status"] == "solved" and "iteration 1 " in shown


def test_the_demo():
    lines = subprocess.check_output(
        [sys.executable, "-m", "duquad", "demo"], text=True
    ).splitlines()
    rows = [line.split() for line in lines if " solved " in line]
    assert len({(row[0], *row[2:4]) for row in rows}) == 8
    assert np.ptp([float(row[5]) for row in rows]) <= 0.02
    assert sum("12.0000  11.1135  10.0806" in line for line in lines) == 2
