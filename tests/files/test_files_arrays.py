import gzip
import io
import os
import random
import struct
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
from file_samples import assert_same, changed, needs_public_data, sample
from scipy import sparse

from duquad import QP, read, write
from profiling.problems import families

P, q, A = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([1.0, -1.0]), np.array([[1.0, 2.0]])
MAT = {"P": P, "q": q, "A": A, "l": [-1e20], "u": [3]}
NPZ = {"P": P, "q": q, "G": A, "h": [3], "A": None, "b": None, "lb": None, "ub": None}
SMALL = QP(P, q, A, upper=3)


def save(folder, suffix, **changes):
    path = folder / f"problem.{suffix}"
    parts = (MAT if suffix == "mat" else NPZ) | changes
    parts = {name: part for name, part in parts.items() if part is not ...}
    scipy.io.savemat(path, parts) if suffix == "mat" else np.savez(path, **parts)
    return path


@needs_public_data
@pytest.mark.filterwarnings("error::UserWarning")
def test_public_sets_as_scipy_and_numpy_read_them():
    for name in families.maros_meszaros_names():
        found = read(families.DATA / "maros_meszaros" / f"{name}.mat")
        assert_same(found, families.maros_meszaros(name).qp())
    for name in families.robotics_names():
        assert_same(read(families.DATA / "robotics" / f"{name}.npz"), families.robotics(name).qp())


@pytest.mark.parametrize("suffix", ["mat", "npz"])
@pytest.mark.parametrize(
    "changes",
    [{}, {"P": P.astype(np.uint8)}, {"P": np.asfortranarray(P, ">f4")}, {"q": q[:, None]}],
)
def test_files_made_by_hand(tmp_path, suffix, changes):
    assert_same(read(save(tmp_path, suffix, **changes)), SMALL)


def test_mat_with_a_box_sparse_vectors_or_no_rows(tmp_path):
    rows = sparse.csc_array(np.vstack([A, np.eye(2)]))
    path = save(tmp_path, "mat", A=rows, l=[-np.inf, 0, 1], u=[3, 2, 1e20], q=sparse.csc_array([q]))
    assert_same(read(path), changed(SMALL, lb=[0, 1], ub=[2, np.inf]))
    assert_same(read(save(tmp_path, "mat", A=[], l=[], u=[], r=2)), QP(P, q, constant=2))


def test_big_endian_mat(tmp_path):
    content = b"MATLAB 5.0".ljust(124) + b"\x01\x00MI"
    for name, part in MAT.items():
        part = np.atleast_2d(part).astype(">f8")
        body = struct.pack(">8I2H4s", 6, 8, 6, 0, 5, 8, *part.shape, 1, 1, name.encode())
        body += struct.pack(">2I", 9, part.nbytes) + part.tobytes("F")
        content += struct.pack(">2I", 14, len(body)) + body
    (tmp_path / "big.mat").write_bytes(content)
    assert np.array_equal(scipy.io.loadmat(tmp_path / "big.mat")["A"], A)
    assert_same(read(tmp_path / "big.mat"), SMALL)


@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_other_variables_are_named_in_a_warning(tmp_path, suffix):
    with pytest.warns(UserWarning, match="ignored 'notes'"):
        assert_same(read(save(tmp_path, suffix, notes={"by": "me"})), SMALL)


CSR = {"G": ..., "G_data": [1.0, 2.0], "G_indices": [0, 1], "G_indptr": [0, 2]}


@pytest.mark.parametrize(
    ("suffix", "changes", "cause"),
    [
        ("mat", {"u": ...}, "u is missing"),
        ("mat", {"lb": [0, 0]}, "lb, which has no place"),
        ("mat", {"P": P + 1j}, "P is complex"),
        ("mat", {"q": "text"}, "q must be a numeric array"),
        ("mat", {"q": [1, 2, 3]}, r"P has shape \(2, 2\), but the entries of q call for \(3, 3\)"),
        ("mat", {"u": [1, 2]}, "u has shape"),
        ("mat", {"l": [4]}, r"l\[0\] = 4.0 is greater than u\[0\]"),
        ("mat", {"A": [[np.nan, 1]]}, r"A\[0, 0\] is NaN"),
        ("mat", {"P": np.triu(P)}, "one triangle"),
        ("mat", {"duquad_version": 2}, "version 2"),
        ("mat", {"q": sparse.csc_array((2_000_000_000, 1))}, "too large"),
        ("npz", {"P": None}, "P is missing"),
        ("npz", {"h": None}, "G is given without h"),
        ("npz", {"G": None}, "G is missing"),
        ("npz", {"h": [np.nan]}, r"h\[0\] is NaN"),
        ("npz", {"u": [1]}, "u, which has no place"),
        ("npz", {"q": ["a", "b"]}, "q must hold real numbers"),
        ("npz", {"A": sparse.csc_matrix(A), "b": [1]}, "A is a pickled object"),
        ("npz", {"duquad_version": 2}, "version 2"),
        ("npz", {"duquad_lower": [0, 0], "duquad_upper": 1, "duquad_g": 0}, "duquad_lower has"),
        ("npz", CSR | {"G_indices": [0, 2]}, "G is damaged"),
        ("npz", CSR | {"G_indptr": [0, 99, 0], "h": [1, 1]}, "G is damaged"),
        ("npz", CSR | {"G_indptr": ...}, "all of G_data"),
    ],
)
def test_refusals(tmp_path, suffix, changes, cause):
    with pytest.raises(ValueError, match=rf"problem\.{suffix}: .*{cause}"):
        read(save(tmp_path, suffix, **changes))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "version 7.3.*-v7"),
        ("a.mat", b"# Created by Octave", "no MAT-file"),
        ("a.npz", b"text", "no .npz archive"),
        ("a.npz", b"", "empty"),
    ],
)
def test_not_what_its_name_says(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / name)


def test_a_pickle_is_never_run(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(ValueError, match="lb is a pickled object"):
        read(save(tmp_path, "npz", lb=MakesFolder()))
    assert not (tmp_path / "ran").exists()


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("P.npy", content)
    return buffer.getvalue()


def npy_header(shape):
    buffer = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue()


def mat_of_zeros(size, declared):
    body = struct.pack("<8I2H4s2I", 6, 8, 6, 0, 5, 8, size // 8, 1, 1, 1, b"q", 9, size)
    packed = zlib.compress(struct.pack("<2I", 14, len(body) + declared) + body + bytes(size), 1)
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<2I", 15, len(packed)) + packed


BIG = 40_000_000
OVERSIZED = {
    "plain": (lambda: bytes(BIG), "too large"),
    "gzip": (lambda: gzip.compress(bytes(BIG), 1), "too large"),
    "npz": (lambda: zipped(npy_header((BIG // 8,)) + bytes(BIG)), "too large"),
    "npz with a false shape": (lambda: zipped(npy_header((10**6, 10**6))), "damaged"),
    "mat": (lambda: mat_of_zeros(BIG, BIG), "too large"),
    "mat with a false size": (lambda: mat_of_zeros(BIG, 8), "damaged"),
}


@pytest.mark.parametrize("kind", OVERSIZED)
def test_oversized_input_is_refused_before_it_takes_memory(tmp_path, kind):
    make, cause = OVERSIZED[kind]
    (tmp_path / "big").write_bytes(make())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            read(tmp_path / "big", max_bytes=BIG // 2)
        assert tracemalloc.get_traced_memory()[1] < BIG // 5
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["mat", "npz", "qps.gz"])
def test_damage_is_refused_or_harmless(tmp_path, suffix):
    path, rng = tmp_path / f"problem.{suffix}", random.Random(0)
    qp = changed(sample(), Q=sparse.csr_array(sample().Q), g=np.arange(6) / 7)
    write(qp, path)
    whole = path.read_bytes()
    for end in range(0, len(whole), 1 if suffix == "mat" else 7):
        path.write_bytes(whole[:end])
        with pytest.raises(ValueError):
            read(path)
    for _ in range(400):
        damaged = bytearray(whole)
        damaged[rng.randrange(len(whole))] ^= 1 << rng.randrange(8)
        path.write_bytes(damaged)
        try:
            assert_same(read(path), qp)
        except ValueError as error:
            assert str(error).isprintable()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damage_to_a_mat_without_checksums_ends_in_a_plain_error(tmp_path):
    path, rng = save(tmp_path, "mat", P=sparse.csc_array(P)), random.Random(0)
    whole, refused = path.read_bytes(), 0
    for _ in range(1000):
        damaged = bytearray(whole)
        damaged[rng.randrange(124, len(whole))] = rng.choice([0, 1, 5, 14, 15, 127, 255])
        path.write_bytes(damaged)
        try:
            assert read(path).n == 2
        except ValueError:
            refused += 1
    assert refused > 300


def test_others_see_the_same_problem(tmp_path):
    qpsolvers = pytest.importorskip("qpsolvers")
    qp = changed(sample(), g=np.arange(6) / 8)
    for suffix in ("mat", "npz"):
        write(qp, tmp_path / f"problem.{suffix}")
    mat = scipy.io.loadmat(tmp_path / "problem.mat")
    assert np.array_equal(mat["A"].toarray(), np.vstack([qp.G, np.eye(6)]))
    assert np.array_equal(mat["l"].ravel(), np.r_[qp.lower - qp.g, qp.lb].clip(-1e20))
    assert np.array_equal(mat["u"].ravel(), np.r_[qp.upper - qp.g, qp.ub].clip(max=1e20))
    npz = qpsolvers.Problem.load(tmp_path / "problem.npz")
    x = np.random.default_rng(0).standard_normal(6)
    rows = qp.G @ x + qp.g
    slack = np.r_[rows - qp.upper, qp.lower - rows][np.tile(qp.lower < qp.upper, 2)]
    np.testing.assert_allclose(npz.G @ x - npz.h, slack[np.isfinite(slack)])
    np.testing.assert_allclose(npz.A @ x - npz.b, rows[2] - qp.upper[2])


def test_edited_arrays_overrule_the_exact_rows(tmp_path):
    qp = QP(P, q, A, [0.5], lower=-1, upper=3)
    write(qp, tmp_path / "a.mat")
    parts = {k: v for k, v in scipy.io.loadmat(tmp_path / "a.mat").items() if k[0] != "_"}
    parts["u"][0] = 9
    scipy.io.savemat(tmp_path / "a.mat", parts)
    assert_same(read(tmp_path / "a.mat"), QP(P, q, A, lower=-1.5, upper=9))
    write(qp, tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as file:
        parts = dict(file)
    for G, h in ((parts["G"], [9, 1.5]), ([[1, 2], [5, 5]], parts["h"])):
        np.savez(tmp_path / "a.npz", **parts | {"G": G, "h": h})
        assert_same(read(tmp_path / "a.npz"), QP(P, q, G, upper=h))
