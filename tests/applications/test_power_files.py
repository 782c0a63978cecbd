import copy
import pickle
import random
import re

import numpy as np
import pytest
import scipy.io
from file_samples import DATA, SAMPLES, SAVED_AS, needs_public_data, parser
from numpy.testing import assert_allclose, assert_array_equal

from duquad.power import dc_opf, read_case

PATH = SAMPLES / "three_buses.m"
TEXT = PATH.read_text()
LINE = TEXT.count("\n") + 1
TABLES = ("bus", "gen", "branch", "gencost")
PD, PMAX, RATE_A = 2, 8, 5


@pytest.fixture
def parse(tmp_path):
    return parser(tmp_path / "case.m", read_case)


def assert_same_case(found, expected):
    for name in ("baseMVA", *TABLES):
        assert_array_equal(found[name], expected[name], name)


def test_a_case_that_converts_its_units():
    case = read_case(PATH)
    assert_allclose([case["bus"][2, PD], case["branch"][0, 3]], [90, 0.1])
    # Line 1-3 carries two thirds of the first unit's output and a third of the second's.
    assert_allclose(dc_opf(str(PATH)).dispatch, [60, 30], atol=1e-5)
    assert dc_opf(PATH).diagnosis is None


@pytest.mark.parametrize("how", [how for how in SAVED_AS if "case" not in how and how != "trailer"])
def test_however_it_is_saved(parse, how):
    text = TEXT.replace("...\n", "")
    assert_same_case(parse(SAVED_AS[how](text)), read_case(PATH))


@pytest.mark.parametrize(
    ("code", "row"),
    [
        ("x = [1 -2 3 - 4, 5-6 (7) -  8];", [1, -2, -1, -1, -1]),
        ("x = [-2^2 2^-1 2^3^2 1/4*2 1:2];", [-4, 0.5, 64, 0.5, 1, 2]),
        ("a = [1 2; 3 4]; x = [a(end, :) a(:, 1)' 2.*a(1, end-1)];", [3, 4, 1, 3, 2]),
        ("a = 2; b = a; b(1, 1) = 3; x = [a (b) ...\n sqrt(16) cos(pi) 1D1];", [2, 3, 4, -1, 10]),
        (
            "x = [1 2 3]; x(1, [3 1]) = [7; 8];\n%{\nx = 0;\n%}\nother = mpc; other.baseMVA = 1;",
            [8, 2, 7],
        ),
        (
            "define_constants; x = [ANGMIN PF MU_PMAX PC1 COST mpc.baseMVA];",
            [12, 14, 22, 11, 5, 100],
        ),
        (
            "x = 1; fixed = 0;\nif fixed\n k = find(isinf(x(end, :)) & ...\n s.end);\n"
            " for j = k, if j, x = 'end'; else, x = 3; end, end\nend",
            [1],
        ),
        ("a = 2; if (a == 1), x = 1; elseif a >= 2, x = 2; elseif f(), else x = 3; end", [2]),
        ("if [1 0], x = 1; elseif [], x = 2; else\n if ~0, x = 3; end\nendif", [3]),
    ],
)
def test_arithmetic_follows_matlab(parse, code, row):
    case = parse(f"{TEXT}{code}\nmpc.gencost = x;\nreturn\nmpc.gencost = 0;")
    assert case["gencost"].tolist() == [row] and case["baseMVA"] == 100


def test_a_return_within_a_branch_ends_the_file(parse):
    assert parse(f"{TEXT}if 1, if 1, return, end, end\nmpc.baseMVA = 1;")["baseMVA"] == 100


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("mpc = scale_load(2, mpc);", "'scale_load' is code that is not followed"),
        ("if 1, k = find(mpc.bus); end", "'find' is code"),
        ("if exist('x'), mpc.baseMVA = 1; end", "'exist' is code"),
        ("if 0 || 1, mpc.baseMVA = 1; end", "a value or one comparison"),
        ("if NaN, mpc.baseMVA = 1; end", "neither true nor false"),
        ("if 0, mpc.baseMVA = 1;", "truncated"),
        ("if 1, mpc.baseMVA = 1;", "truncated"),
        ("for k = 1:3, mpc.bus(k, 3) = 0; end", "'for' is code"),
        ("eval('mpc.baseMVA = 1');", "'eval' is code"),
        ("mpc.names = {eval('mpc.baseMVA = 1')};", "'eval' is code"),
        ("function inner", "'function' is code"),
        ("end, mpc.baseMVA = 1;", "nothing after"),
        ("mpc.baseMVA += 1;", "expected =, not '\\+'"),
        ("mpc.('baseMVA') = 1;", "expected a name"),
        ("mpc.branch(2, :) = [];", "removing rows"),
        ("mpc.bus(4, 1) = 4;", "index 4 is not a whole number from 1 to 3"),
        ("mpc.bus(7) = 4;", "only a row and a column index"),
        ("mpc.bus(mpc.bus(:, 2) == 1, 3) = 0;", "not '=='"),
        ("mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 3);", "of matrices"),
        ("mpc.bus(:, 3) = [1 2];", "does not fit"),
        ("mpc.baseMVA = abs(sqrt(-1));", "not a real number"),
        ("mpc.baseMVA = [1 2i];", "not 'i'"),
        ("mpc.gen = [1 2; 3];", "1 entries, and those above 2"),
        ("mpc.gen = [1 2", "truncated"),
        ("x = 1:1e15;", "too large"),
        ("x = (1:1e5)' + (1:1e5);", "too large"),
        ("x = " + "(" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:25],
)
def test_other_code_is_refused_with_its_line(parse, code, cause):
    with pytest.raises(ValueError, match=rf"case\.m: line {LINE}: .*{cause}"):
        parse(TEXT + code)


@pytest.mark.filterwarnings("error")
def test_fuzzed_text_is_read_or_refused(parse):
    rng, refused = random.Random(0), 0
    strays = ["Inf", "'", '"', "...", "%{", "\0", "end", ":", "{", "[]", "mpc", "\x1b", "1e999"]
    for _ in range(400):
        pieces = re.split(r"(\W)", TEXT)
        for _ in range(rng.randint(1, 3)):
            pieces[rng.randrange(len(pieces))] = rng.choice(rng.choice([pieces, strays]))
        try:
            parse("".join(pieces))
        except ValueError as error:
            refused += str(error).isprintable() or -400
    assert 100 < refused < 400


def test_mat_files_and_the_first_version(tmp_path, parse):
    case, path = read_case(PATH), tmp_path / "case.mat"
    for parts in ({"mpc": case | {"bus_name": ["a", "b"], "dcline": []}}, {"mine": case}, case):
        scipy.io.savemat(path, parts, do_compression=True)
        assert_same_case(read_case(path), case)
        assert dc_opf(path).cost == pytest.approx(1500)
    scipy.io.savemat(path, {"mpc": case | {"dcline": np.ones((1, 17))}})
    with pytest.raises(ValueError, match="DC lines"):
        dc_opf(path)
    text = TEXT.replace("mpc = three", "[baseMVA, bus, gen, branch, areas, gencost] = three")
    text = text.replace("mpc.version = '2';", "").replace("mpc.", "")
    assert parse(text.replace("-360\t360", "5 1 -5 -1"))["version"] == "1"


def relaxed(case, diagnosis, part):
    changed = copy.deepcopy(case)
    columns = {"PD": PD, "PMAX": PMAX, "PMIN": 9, "RATE_A": RATE_A, "ANGMIN": 11, "ANGMAX": 12}
    for entry, change in diagnosis.relaxation.items():
        changed[entry.table][entry.row, columns[entry.column]] += part * change
    return changed


@pytest.mark.parametrize(
    ("edits", "lines", "units", "changes"),
    [
        ([("gen", 1, PMAX, 20)], [1], [1], {("branch", 1, "RATE_A"): 10 / 3}),
        ([("branch", 2, RATE_A, 30)], [1, 2], [], None),
        ([("gen", 0, 9, 85), ("branch", 1, RATE_A, 0)], [], [0, 1], None),
        ([("branch", 2, 12, 1.0)], [1, 2], [], None),
        (
            [("branch", 1, 10, 0), ("branch", 2, 10, 0), ("gen", 1, 9, 0)],
            [],
            [],
            {("bus", 2, "PD"): -90},
        ),
    ],
    ids=["line and unit", "two lines", "too much output", "angle", "island"],
)
def test_an_infeasible_case_names_its_lines_and_units(edits, lines, units, changes):
    case = read_case(PATH)
    for table, row, column, value in edits:
        case[table][row, column] = value
    flow = pickle.loads(pickle.dumps(dc_opf(case)))
    why = flow.diagnosis
    assert (why.lines, why.units) == (lines, units) and "bus[2, PD] = 90 MW" in str(why)
    assert changes is None or {e[:3]: by for e, by in why.relaxation.items()} == pytest.approx(
        changes
    )
    assert dc_opf(relaxed(case, why, 0.99)).status == "infeasible"
    assert dc_opf(relaxed(case, why, 1.0 if "PD" in str(changes) else 1.01)).success


def test_an_unbounded_case_names_its_units():
    case = read_case(PATH)
    case["gen"][:, 8:10], case["branch"][1, RATE_A] = [np.inf, -np.inf], 0
    why = dc_opf(case).diagnosis
    assert why.units == [0, 1] and "unit at bus 2: gen[1, PMIN] = -inf" in str(why)


@needs_public_data
def test_public_cases():
    api = pytest.importorskip("pypower.api")
    for name in ("case9", "case30pwl"):
        expected = dc_opf(getattr(api, name)()).cost
        assert dc_opf(DATA / "grids" / f"{name}.m").cost == pytest.approx(expected)
    # 3,715 kW at 20 a MWh.
    assert dc_opf(DATA / "grids" / "case33bw.m").cost == pytest.approx(74.3)
