import pickle

import numpy as np
import pytest
import scipy.io
from file_samples import SAMPLES, as_highs_reads, assert_same, changed, sample

from duquad import IDFGM, QP, read, write

SUFFIXES = ["qps", "lp", "mat", "npz"]
NAMES = {
    "plain": (list("abcdef"), list("abcdef")),
    "stand-ins": (
        ["X2", "X1", "a b", "X3", "X3_", "obj"],
        ["OBJ", "R1", "R1_upper", "RHS", "BND", "R5"],
    ),
    "keywords": (
        ["End", "free", "ENDATA", "inf", "st", "e1"],
        ["RANGES", "'MARKER'", "INTORG", "min", "2", "N"],
    ),
    "text": (
        ["a\nENDATA", "*", "$x", "é\0", '"\\', " "],
        ["\x1b[2J", "a:b", "x[1]", "温度", "-", "x" * 300],
    ),
}


def named(kind):
    variables, rows = NAMES[kind]
    return changed(sample(), g=np.arange(6) / 7, variable_names=variables, row_names=rows)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("kind", NAMES)
def test_any_names_come_back(tmp_path, suffix, kind):
    write(qp := named(kind), tmp_path / f"a.{suffix}")
    found = read(tmp_path / f"a.{suffix}")
    assert_same(found, qp)
    assert (found.variable_names, found.row_names) == (qp.variable_names, qp.row_names)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_no_names_come_back_as_none(tmp_path, suffix):
    write(changed(sample(), row_names=["r", "s", "t", "u", "v", "w"]), tmp_path / f"a.{suffix}")
    found = read(tmp_path / f"a.{suffix}")
    assert found.variable_names is None and found.row_names == tuple("rstuvw")


@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize("kind", NAMES)
def test_names_do_not_change_what_others_read(tmp_path, suffix, kind):
    write(named(kind), tmp_path / f"named.{suffix}")
    write(changed(named(kind), variable_names=None, row_names=None), tmp_path / f"plain.{suffix}")
    assert_same(*(as_highs_reads(tmp_path / f"{name}.{suffix}") for name in ("named", "plain")))


def test_names_of_a_qps_file(tmp_path):
    qp = read(SAMPLES / "free.qps")
    assert qp.variable_names == tuple("xyzuvw") and qp.row_names[:2] == ("cap", "demand")
    text = (SAMPLES / "free.qps").read_text().replace("cap", "größe")
    (tmp_path / "a.qps").write_bytes(text.encode("cp1252"))
    with pytest.warns(UserWarning, match="Latin-1"):
        assert read(tmp_path / "a.qps").row_names[0] == "größe"


def test_names_that_no_longer_fit_are_dropped(tmp_path):
    write(QP([[1]], [1], [[2], [3]], upper=1, row_names=["a", "b"]), tmp_path / "a.mat")
    parts = {k: v for k, v in scipy.io.loadmat(tmp_path / "a.mat").items() if k[0] != "_"}
    parts |= {name: parts[name][1:] for name in "Alu"}
    scipy.io.savemat(tmp_path / "a.mat", parts)
    with pytest.warns(UserWarning, match="no longer fits"):
        assert read(tmp_path / "a.mat").row_names is None


def test_names_survive_updates_and_pickling():
    solver = IDFGM(QP(np.eye(2), 0, [[1, 1]], variable_names=np.array(["a", "b"]), row_names=["r"]))
    for change in ({"q": 1}, {"constant": 2}, {"Q": 2 * np.eye(2)}, {"G": [[1, 2]]}):
        solver.update(**change)
        for problem in (solver.problem, pickle.loads(pickle.dumps(solver)).problem):
            assert (problem.variable_names, problem.row_names) == (("a", "b"), ("r",))


@pytest.mark.parametrize(
    ("names", "error", "cause"),
    [
        ("ab", TypeError, "sequence of strings"),
        ({"a", "b"}, TypeError, "sequence of strings"),
        (["a", 1], TypeError, r"\[1\] must be a string"),
        (["a"], ValueError, "must have 2, one per variable"),
        (["a", ""], ValueError, r"\[1\] is empty"),
        (["a", "a"], ValueError, "'a' more than once"),
    ],
)
def test_bad_names(names, error, cause):
    with pytest.raises(error, match=f"variable_names.*{cause}"):
        QP(np.eye(2), 0, variable_names=names)
