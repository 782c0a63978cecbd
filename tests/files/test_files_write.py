import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from file_samples import assert_same, inf, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse

from duquad import QP, read, write

SUFFIXES = ["qps", "lp", "mat", "npz"]
numbers = st.just(0.0) | st.floats(-2, 2) | st.floats(-1e300, 1e300)
bounds = st.floats(-2, 2) | st.floats(-8e19, 8e19)


@st.composite
def intervals(draw, count):
    pairs = [sorted((draw(bounds), draw(bounds))) for _ in range(count)]
    pairs = [
        draw(st.sampled_from([(a, b), (a, a), (a, inf), (-inf, b), (-inf, inf), (0, inf)]))
        for a, b in pairs
    ]
    return np.array(pairs, dtype=float).reshape(count, 2).T


@st.composite
def problems(draw):
    def array(*shape):
        return draw(arrays(float, shape, elements=numbers))

    def stored(matrix):
        return sparse.csr_array(matrix) if draw(st.booleans()) else matrix

    n, p = draw(st.integers(1, 4)), draw(st.integers(0, 5))
    triangle = np.tril(array(n, n), -1)
    Q = triangle + triangle.T + np.diag(abs(array(n)))
    (lower, upper), (lb, ub) = draw(intervals(p)), draw(intervals(n))
    g = array(p) if draw(st.booleans()) else None
    sides = {"lower": lower, "upper": upper, "lb": lb, "ub": ub}
    return QP(stored(Q), array(n), stored(array(p, n)), g, constant=draw(numbers), **sides)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(problems())
def test_round_trip_is_exact(tmp_path_factory, suffix, qp):
    path = tmp_path_factory.getbasetemp() / f"round_trip.{suffix}"
    write(qp, path)
    found = read(path)
    assert_same(found, qp)
    assert (type(found.Q), type(found.G)) == (type(qp.Q), type(qp.G))


@pytest.mark.parametrize("suffix", [*SUFFIXES, "MPS", "qps.gz", "mat.gz", "npz.GZ"])
def test_suffix_chooses_the_format_and_content_tells_it(tmp_path, suffix):
    rng = np.random.default_rng(0)
    lower, upper = -rng.random(50), rng.random(50)
    qp = QP(np.eye(3), np.zeros(3), rng.random((50, 3)), lower=lower, upper=upper)
    write(qp, str(tmp_path / f"a.b.{suffix}"))
    assert_same(read((tmp_path / f"a.b.{suffix}").rename(tmp_path / "no suffix")), qp)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_large_sparse_problem_stays_sparse(tmp_path, suffix):
    n = 5000
    qp = QP(sparse.eye_array(n), np.ones(n), np.ones((1, n)), lower=1, upper=2)
    write(qp, tmp_path / f"a.{suffix}")
    assert_same(read(tmp_path / f"a.{suffix}", max_bytes=10_000_000), qp)


@pytest.mark.parametrize("suffix", ["qps", "mat"])
def test_density_gives_way_to_the_size_limit(tmp_path, suffix):
    write(QP(np.eye(500), np.ones(500)), tmp_path / f"a.{suffix}")
    assert read(tmp_path / f"a.{suffix}", max_bytes=200_000).Q.nnz == 500


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, fault):
    def fail(_):
        raise fault

    path = tmp_path / "a.qps"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault)):
        write(sample(), path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_disk_that_fills_midway(tmp_path):
    pytest.importorskip("resource")
    names = [f"a.{suffix}" for suffix in (*SUFFIXES, "qps.gz")]
    for name in names:
        (tmp_path / name).write_text("old")
    script = f"""
import resource, numpy, duquad
write, qp = duquad.write, duquad.QP(None, numpy.random.default_rng(0).random(20_000))
resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))
for name in {names}:
    try:
        write(qp, {str(tmp_path)!r} + "/" + name)
    except OSError as error:
        print(error.filename)
"""
    root = Path(__file__).parents[2]
    output = subprocess.check_output([sys.executable, "-B", "-c", script], cwd=root, text=True)
    assert output.splitlines() == [str(tmp_path / name) for name in names]
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(
        names, "old"
    )


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_links_and_permissions_survive(tmp_path):
    target, link = tmp_path / "target.qps", tmp_path / "link.qps"
    target.touch(0o600)
    link.symlink_to(target)
    write(sample(), link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert_same(read(target), sample())


def test_mistakes(tmp_path):
    with pytest.raises(ValueError, match=r"must end in one of \.qps"):
        write(sample(), tmp_path / "a.txt")
    with pytest.raises(TypeError, match="takes a QP first"):
        write(tmp_path / "a.qps", sample())
    with pytest.raises(FileNotFoundError, match=r"a\.qps"):
        write(sample(), tmp_path / "absent" / "a.qps")
    with pytest.raises(FileNotFoundError):
        read(tmp_path / "a.qps")
    assert not list(tmp_path.iterdir())
    (tmp_path / "folder.qps").mkdir()
    with pytest.raises(IsADirectoryError):
        write(sample(), tmp_path / "folder.qps")
