import random
import struct

import numpy as np
import pytest
import scipy.io
from file_samples import assert_same, changed, inf
from scipy import sparse

from duquad import QP, read

H, f, A = np.array([[2.0, 1.0], [1.0, 3.0]]), [1.0, -1.0], np.array([[1.0, 0.0], [1.0, 1.0]])
LOOSE = {
    "H": H,
    "f": f,
    "A": A,
    "b": [3, inf],
    "Aeq": [[1, -1]],
    "beq": 2,
    "lb": [0, -inf],
    "ub": [],
}
STRUCT = {{"A": "Aineq", "b": "bineq"}.get(name, name): part for name, part in LOOSE.items()}
STRUCT |= {"x0": [], "solver": "quadprog", "options": {"Display": "off"}}
EXPECTED = QP(H, f, [*A, [1, -1]], lower=[-inf, -inf, 2], upper=[3, inf, 2], lb=[0, -inf])
TOOLBOX = {"H": H, "c": f, "A": A, "b": [1, 2], "lb_hat": [], "ub_hat": [3, 4], "ub": [5, 6]}


@pytest.fixture
def load(tmp_path):
    def load(parts, compress=False, **options):
        scipy.io.savemat(tmp_path / "a.mat", parts, do_compression=compress)
        return read(tmp_path / "a.mat", **options)

    return load


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(
    "parts",
    [
        LOOSE,
        {"problem": STRUCT},
        {"mine": STRUCT, "settings": {"a": 1}, "q": 1},
        {"problem": STRUCT, "H": 2 * H, "f": f},
        LOOSE | {"H": sparse.csc_array(H), "A": sparse.csc_array(A > 0), "x0": [0, 0]},
    ],
)
def test_quadprog(load, parts, compress):
    assert_same(load(parts, compress), EXPECTED)


def test_what_quadprog_allows(load):
    assert_same(load({"H": H, "f": []}), QP(H, 0))
    assert_same(load(LOOSE | {"H": []}), changed(EXPECTED, Q=None))
    with pytest.warns(UserWarning, match="not symmetric"):
        assert_same(load(LOOSE | {"H": [[2, 2], [0, 3]]}), EXPECTED)
    assert_same(load(LOOSE | {"intcon": 1}, relax_integers=True), EXPECTED)


@pytest.mark.filterwarnings("error")
def test_the_toolbox(load):
    expected = QP(H, f, A, [-1, -2], upper=[3, 4], ub=[5, 6])
    assert_same(load(TOOLBOX | {"z0": [0, 0], "opt": {"algorithm": 3}}), expected)
    assert_same(load({"problem": TOOLBOX}), expected)


def test_a_sparse_logical_as_matlab_writes_it(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", LOOSE | {"A": sparse.csc_array(A > 0)})
    # Three bytes that share their tag, which MATLAB labels as doubles.
    as_bytes, as_doubles = (struct.pack("<2H3B", kind, 3, 1, 1, 1) for kind in (2, 9))
    assert path.read_bytes().count(as_bytes) == 1
    path.write_bytes(path.read_bytes().replace(as_bytes, as_doubles))
    assert_same(read(path), EXPECTED)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"H": H}, "f is missing"),
        ({"H": H, "f": f, "A": A}, "A is given without b"),
        (LOOSE | {"Aineq": A}, "both A or b, and Aineq"),
        (LOOSE | {"b": [1, 2, 3]}, r"A has shape \(2, 2\), but b and f call for"),
        (LOOSE | {"b": [1, np.nan]}, r"b\[1\] is NaN"),
        (LOOSE | {"lb": 0}, "lb has shape"),
        (LOOSE | {"ub_hat": [0, 0]}, "ub_hat, which has no place"),
        (LOOSE | {"intcon": 1}, "integer"),
        (TOOLBOX | {"ub_hat": []}, "constrains nothing"),
        (TOOLBOX | {"Aeq": A}, "Aeq, which has no place"),
        ({"one": STRUCT, "two": STRUCT}, "both 'one' and 'two'"),
        ({"x": 1}, "holds no problem"),
        ({"mpc": {"baseMVA": 100}}, "MATPOWER case; .*dc_opf"),
    ],
)
def test_refusals(load, parts, cause):
    with pytest.raises(ValueError, match=rf"a\.mat: .*{cause}"):
        load(parts)


def test_a_struct_counts_towards_the_size_limit(load):
    with pytest.raises(ValueError, match="too large"):
        load({"problem": STRUCT | {"x0": np.zeros(100_000)}}, True, max_bytes=100_000)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damage_to_a_struct_ends_in_a_plain_error(tmp_path):
    path, rng, refused = tmp_path / "a.mat", random.Random(0), 0
    scipy.io.savemat(path, {"problem": STRUCT | {"Aineq": sparse.csc_array(A > 0)}})
    whole = path.read_bytes()
    for _ in range(600):
        damaged = bytearray(whole)
        damaged[rng.randrange(124, len(whole))] = rng.choice([0, 1, 2, 5, 14, 15, 127, 255])
        path.write_bytes(damaged)
        try:
            assert read(path).n == 2
        except ValueError as error:
            refused += str(error).isprintable() or -600
    assert refused > 100
