import json
import os
import subprocess
import sys

import numpy as np
import pytest
from file_samples import SAMPLES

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


MAXIMUM = "max\n 3 chairs + 2 tables + 1\nst\n wood: chairs + tables <= 4.5\ngeneral\n chairs\nend"


def test_a_maximum_by_name(run, tmp_path):
    (tmp_path / "plan.lp").write_text(MAXIMUM)
    code, _, err = run("solve plan.lp")
    assert code == 2 and "--relax-integers" in err
    assert "maximum           14.5" in run("solve plan.lp --relax-integers --eps 1e-11 -o x.npz")[1]
    assert np.load("x.npz")["variable_names"].tolist() == ["chairs", "tables"]
    run("solve plan.lp --relax-integers -o x.json")
    stored = json.loads((tmp_path / "x.json").read_text())
    assert stored["maximum"] == -stored["objective"] == pytest.approx(14.5, abs=1e-4)
    assert stored["variables"] == pytest.approx({"chairs": 4.5, "tables": 0}, abs=1e-4)
    assert stored["row_names"] == ["wood"] and "maximum" not in run("solve good.qps")[1]


def test_it_says_why_there_is_no_solution(run):
    qp = QP([[1]], [0], [[2]], lower=1, ub=0, variable_names=["x\n\x1b[2J"], row_names=["need"])
    duquad.write(qp, "named.lp")
    out = run("solve named.lp --irreducible -o x.npz")[1]
    assert "  row need >= 1\n  variable x\\n\\x1b[2J <= 0\n" in out and "->  0.5" in out
    why = json.loads(run("solve named.lp --json")[1])["diagnosis"]
    assert why == json.loads(str(np.load("x.npz")["diagnosis"]))
    assert [limit["name"] for limit in why["conflict"]] == ["need", "x\n\x1b[2J"]
    assert why["relaxation"][0]["change"] == pytest.approx(0.5)
    runaway = json.loads(run("solve unbounded.mat --json")[1])["diagnosis"]["runaway"]
    assert runaway == [{"position": 0, "name": None, "rate": -1}]
    assert "need" not in run("solve named.lp --no-diagnosis")[1]


def test_a_matpower_case(run, tmp_path):
    text = (SAMPLES / "three_buses.m").read_text()
    (tmp_path / "grid.m").write_text(text)
    assert run("solve grid.m -o x.json")[0] == 0
    stored = json.loads((tmp_path / "x.json").read_text())
    np.testing.assert_allclose([stored["objective"], *stored["dispatch"]], [1500, 60, 30])
    (tmp_path / "grid.m").write_text(text + "mpc.gen(2, 9) = 20;")
    code, out, _ = run("solve grid.m -o x.json")
    assert code == 3 and "line from bus 1 to bus 3: branch[1, RATE_A] = 50 MW  ->  53.33333" in out


def test_certify_and_export(run, tmp_path):
    expected = duquad.certify(PROBLEMS["good.qps"], 0.1, "idgm", "last")
    report = json.loads(run("certify good.qps --eps 0.1 --method idgm --iterate last --json")[1])
    assert report["projections"] == expected.projections
    assert "outer_iterations" in run("certify good.qps")[1]
    written = "duquad_c/duquad.h\nduquad_c/duquad.c\n".replace("/", os.sep)
    assert run("export good.qps")[:2] == (0, written)
    assert run("export good.qps -o out --name box --precision float --certified")[0] == 0
    header = (tmp_path / "out" / "box.h").read_text()
    assert "BOX_CERTIFIED 1" in header and "typedef float box_real" in header


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("slove good.qps", "invalid choice"),
        ("solve missing.qps", "missing.qps: No such file"),
        ("solve new\nline.qps", "Invalid argument" if os.name == "nt" else "No such file"),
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
    if "--plot" in line:
        pytest.importorskip("matplotlib")
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("duquad: error: ") and cause in err and "\x1b" not in err


def test_the_problem_is_not_overwritten_under_another_name(run):
    os.link("good.qps", "GOOD.json")
    assert "would overwrite the problem's own file" in run("solve good.qps -o GOOD.json")[2]


def test_a_closed_pipe_ends_the_command_quietly(run):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "duquad", "solve", os.path.abspath("good.qps")]
    home = os.path.dirname(duquad.__path__[0])
    done = subprocess.run(command, cwd=home, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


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
    rows = [line.split(" solved ")[1].split() for line in lines if " solved " in line]
    assert len({tuple(row[1:3]) for row in rows}) == 8
    assert np.ptp([float(row[0]) for row in rows]) <= 0.02
    assert sum("12.0000  11.1135  10.0806" in line for line in lines) == 2
