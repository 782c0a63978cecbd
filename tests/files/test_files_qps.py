import random
import re

import numpy as np
import pytest
from file_samples import (
    SAMPLES,
    SAVED_AS,
    as_highs_reads,
    assert_same,
    changed,
    needs_public_data,
    parser,
    sample,
)
from scipy import sparse

from duquad import read, write
from profiling.problems.families import DATA

FREE, FIXED = ((SAMPLES / f"{name}.qps").read_text() for name in ("free", "fixed"))
PUBLIC = sorted((DATA / "qps").glob("*.QPS"))


@pytest.fixture
def parse(tmp_path):
    return parser(tmp_path / "problem.mps")


def edit(old, new, text=FREE):
    assert old in text
    return text.replace(old, new)


@pytest.mark.filterwarnings("ignore:.*Latin-1")
@pytest.mark.parametrize("text", [FREE, FIXED], ids=["free", "fixed"])
@pytest.mark.parametrize("how", SAVED_AS)
def test_however_it_is_saved(parse, text, how):
    assert_same(parse(SAVED_AS[how](text)), sample())


SPELLINGS = {
    "tabs": edit(" ", "\t"),
    "not indented": edit("\n ", "\n"),
    "all indented": edit("\n", "\n  "),
    "comments": edit("\n", "\n* ROWS 1\n   * ENDATA\n"),
    "empty MARKER pair": edit(" u band", " M 'MARKER' 'INTORG'\n M 'MARKER' 'INTEND'\n u band"),
    "no NAME": edit("NAME sample\n", ""),
    "no set names": re.sub("rhs|rng|bnd", "", FREE),
    "set named like a section": edit("\n rhs", "\nRHS"),
    "set named like a column": edit("bnd", "x"),
    "set named like a row": edit("rhs", "cap"),
    "column named like a section": edit("\n u ", "\nNAME ").replace(" u", " NAME"),
    "numbers as names": re.sub(r"\bx\b", "1", edit("cap", "2")),
    "star in a name": edit(" x", " *x"),
    "dollar in a name": edit("cap", "$cap"),
    "dollar comment": edit("w cost 0", "w cost 0 $ empty column"),
    "needless values": edit("FR bnd z", "FR bnd z 0"),
    "infinite bounds": edit("FR bnd z", "LO bnd z -Infinity\n UP bnd z 1e+30"),
    "column in two places": edit(" w cost 0", " w cost 0\n x cap 1", edit("1.5 cap 1", "1.5")),
    "other triangle": edit("x y -1", "y x -1"),
    "QMATRIX": edit("QUADOBJ", "QMATRIX\n y x -1"),
    "QSECTION": edit("QUADOBJ", "QSECTION cost"),
    "quadratic part after ENDATA": edit("QUADOBJ", "ENDATA\nNAME sample\nQUADOBJ"),
    "OBJSENSE MIN": edit("ROWS", "OBJSENSE\n    MIN\nROWS"),
    "OBJNAME": edit("ROWS", "OBJNAME\n cost\nROWS\n N other"),
    "empty sections": edit("QUADOBJ", "QUADOBJ\n* none"),
}


@pytest.mark.parametrize("how", SPELLINGS)
def test_other_spellings(parse, how):
    assert_same(parse(SPELLINGS[how]), sample())


@pytest.mark.parametrize("sense", ["OBJSENSE MAX", "OBJSENSE\n  MAXIMIZE", "objsense\nmax"])
def test_a_maximum_is_negated(parse, sense):
    text = edit("ROWS", f"{sense}\nROWS")
    with pytest.raises(ValueError, match=r"line \d+: .*'y'.* positive in a maximised"):
        parse(text)
    text = text[: text.index("QUADOBJ")] + "QUADOBJ\n x x -2\n x y 1\n y y -4\n z z -1\nENDATA"
    with pytest.warns(UserWarning, match="maximises"):
        assert_same(parse(text), changed(sample(), q=-sample().q, constant=-7))


def test_negative_upper_bound_alone_opens_the_lower(parse):
    with pytest.warns(UserWarning, match="line 34: .* negative upper bound"):
        assert_same(parse(edit(" MI bnd u\n", "")), sample())
    assert parse(edit("UP bnd x 4", "UP bnd x 0")).lb[0] == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sets", ["bnd", ""])
def test_columns_that_first_appear_in_bounds_or_in_q(parse, sets):
    bounds = f"BOUNDS\n LO {sets} b 2\n FR {sets} c\n UP {sets} b 5"
    qp = parse(f"ROWS\n N f\nCOLUMNS\n a f 1\n{bounds}\nQUADOBJ\n b b 1\n c c 2\n d d 3\nENDATA")
    assert qp.variable_names == tuple("abcd") and qp.Q.diagonal().tolist() == [0, 1, 2, 3]
    assert (qp.lb.tolist(), qp.ub[1]) == ([0, 2, -np.inf, 0], 5)


def test_a_column_only_in_bounds_may_be_a_slip(parse):
    with pytest.warns(UserWarning, match="line 30: column 't' appears only in BOUNDS"):
        assert parse(edit("UP bnd x", "UP bnd t")).n == 7


@pytest.mark.parametrize(
    ("before", "second_set"),
    [("RANGES", " two cap 9"), ("BOUNDS", " two cap 9\n two band 1"), ("QUADOBJ", " UP two x 9")],
)
def test_the_first_of_several_sets_is_read(parse, before, second_set):
    with pytest.warns(UserWarning, match="'two' starts a second set") as said:
        assert_same(parse(edit(before, f"{second_set}\n{before}")), sample())
    assert len(said) == 1


def test_integers_are_relaxed_as_highs_bounds_them(parse, tmp_path):
    text = edit(" u band", " M 'MARKER' 'INTORG'\n u band", edit("UP bnd x", "UI bnd x"))
    text = edit("RHS\n", " M 'MARKER' 'INTEND'\nRHS\n", edit("FR bnd z", "BV bnd z", text))
    with pytest.warns(UserWarning, match="no bounds is taken to lie between 0 and 1"):
        qp = parse(text, relax_integers=True)
    assert qp.ub.tolist() == [4, np.inf, 1, -0.5, 0.75, 1]
    assert_same(qp, as_highs_reads(tmp_path / "problem.mps"))


def test_least_file(parse):
    qp = parse("ROWS\n G r\nCOLUMNS\n x r 2\nENDATA")
    assert (qp.Q.nnz, qp.q, qp.G[0, 0], qp.lower, qp.upper) == (0, 0, 2, 0, np.inf)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (edit(" u band", " M 'MARKER' 'INTORG'\n u band"), 18, "integer"),
        (
            edit("    U    ", "    MARKER                 'MARKER'  'INTORG'\n    U    ", FIXED),
            18,
            "integer",
        ),
        (edit("UP bnd x 4", "BV bnd x"), 30, "binary"),
        (edit("UP bnd x", "ui bnd x"), 30, "integer"),
        (edit("UP bnd x", "SC bnd x"), 30, "semi-continuous"),
        (edit("UP bnd x", "XX bnd x"), 30, "bound type"),
        (edit("UP bnd x 4", "UP bnd x"), 30, "expected .* a number"),
        (edit("UP bnd x 4", "UP bnd x 4\n LO bnd x 5"), 31, "no value of column 'x'"),
        (edit("UP bnd x 4", "UP bnd x 4\n UP bnd x 5"), 31, "contradicts .* line 30"),
        (edit("LO bnd y -1", "LO bnd y inf"), 32, "no value of column 'y'"),
        (edit("QUADOBJ", "QCMATRIX cap"), 37, "quadratic constraints"),
        (edit("QUADOBJ", "QSECTION cap"), 37, "quadratic constraints"),
        (edit("QUADOBJ", "SOS"), 37, "ordered sets"),
        (edit("QUADOBJ", "QUADOJB"), 37, "'QUADOJB' is not a section"),
        (edit("QUADOBJ", "QMATRIX"), 39, "mirror"),
        (edit("y y 4", "y x -1"), 40, "repeats line 39"),
        (edit("y y 4", "y y -4"), 40, "not convex"),
        (edit("ENDATA\n", ""), 41, "truncated"),
        (FREE[: FREE.index("above 1 cap") + 3], 16, "truncated"),
        (edit("ENDATA\n", "ENDATA\n z x 1"), 43, "after ENDATA"),
        (FREE + FREE, 45, "second ROWS"),
        (edit("1.5", "1,5"), 13, "'1,5' is not a number; write a decimal point"),
        (edit("1.5", "1_5"), 13, "not a number"),
        (edit("1.5", "nan"), 13, "not a number"),
        (edit("1.5", "1e999"), 13, "not finite"),
        (edit("1.5 cap 1", "1.5 cap"), 13, "expected a column"),
        (edit("1.5 cap", "1.5 cup"), 13, "row 'cup' is not declared"),
        (edit("unused 9", "cap 9"), 14, "already has an entry in row 'cap', on line 13"),
        (edit(" L band", " L cap"), 10, "declared twice"),
        (edit(" L band", " X band"), 10, "row type"),
        (edit("rhs band", "rhs cap"), 25, "already has its RHS entry, on line 22"),
        (edit("balance 0.25", "balance 1e30"), 23, "row 'balance' cannot reach"),
        (edit("ROWS", "OBJSENSE UP\nROWS"), 3, "MIN or MAX"),
        (edit("ROWS", "OBJNAME cap\nROWS"), 43, "no N row"),
        (edit("    V         DEMAND ", "    V       DEMAND   ", FIXED), 19, "fixed-format"),
        (edit("    V         DEMAND ", "    V         DEMAND2", FIXED), 19, "'DEMAND2'"),
        (edit("sample", "s" * 70_000), 2, "longer than the limit"),
        ("a,b\n1,2\n", 1, "expected a section"),
        ("\0\0\0\1\2", 1, "binary"),
        ("* nothing\n", 1, "no sections"),
        ("ROWS\n N cost\nENDATA\n", 3, "no columns"),
    ],
    ids=lambda value: str(value)[:30] if len(str(value)) < 60 else "",
)
def test_refusals_give_line_and_cause(parse, text, line, cause):
    with pytest.raises(ValueError, match=rf"problem\.mps: line {line}: .*{cause}"):
        parse(text)


@pytest.mark.parametrize("text", [FREE, FIXED], ids=["free", "fixed"])
def test_every_truncation_is_refused(parse, text):
    for end in range(text.index("ROWS") + 4, len(text) - 1, 3):
        with pytest.raises(ValueError, match=r"line \d+: .*truncated"):
            parse(text[:end])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_fuzzed_text_is_read_or_refused_with_a_line(parse):
    rng, refused = random.Random(0), 0
    strays = ["inf", "-inf", "1e308", "$", "*", "\0", "\n", "\t", "é", "OBJSENSE MAX", "QMATRIX"]
    for _ in range(800):
        pieces = re.split(r"(\s+)", rng.choice([FREE, FIXED]))
        for _ in range(rng.randint(1, 3)):
            pieces[rng.randrange(len(pieces))] = rng.choice(rng.choice([pieces, strays, [""]]))
        try:
            parse("".join(pieces))
        except ValueError as error:
            refused += 1
            assert re.fullmatch(r".*: line \d+: .+", str(error)) and str(error).isprintable()
    assert 300 < refused < 800


def test_highs_agrees_on_the_sample_and_on_what_is_written(tmp_path):
    path = tmp_path / "problem.mps"
    path.write_text(FREE)
    assert_same(as_highs_reads(path), sample())
    qp = sample()
    qp = changed(qp, g=np.arange(6) / 7, upper=[np.inf, *qp.upper[1:]])
    write(qp, path)
    folded = changed(qp, g=None, lower=qp.lower - qp.g, upper=qp.upper - qp.g)
    assert_same(as_highs_reads(path), folded, rtol=1e-15)


def test_what_highs_writes(tmp_path):
    highs = pytest.importorskip("highspy").Highs()
    highs.setOptionValue("output_flag", False)
    (tmp_path / "in.mps").write_text(FREE)
    highs.readModel(str(tmp_path / "in.mps"))
    highs.writeModel(str(tmp_path / "out.mps"))
    assert_same(read(tmp_path / "out.mps"), sample())


def test_an_edited_row_overrules_its_comment(tmp_path, parse):
    write(changed(sample(), g=np.full(6, 0.5)), tmp_path / "written.qps")
    qp = parse(edit("R1        3.5", "R1        9", (tmp_path / "written.qps").read_text()))
    assert (qp.upper[0], qp.g[0], qp.upper[1], qp.g[1]) == (9, 0, 4, 0.5)


def in_row_order(qp):
    G = sparse.csr_array(qp.G)
    keys = G @ np.random.default_rng(0).standard_normal(qp.n)
    order = np.lexsort((qp.upper.round(6), qp.lower.round(6), keys))
    return changed(qp, G=G[order], lower=qp.lower[order], upper=qp.upper[order])


@needs_public_data
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("path", PUBLIC, ids=lambda path: path.stem)
def test_public_files_equal_their_mat_and_highs(path, tmp_path):
    qp, mat = read(path), read(DATA / "maros_meszaros" / f"{path.stem}.mat")
    if path.stem == "QRECIPE":
        opened = np.isinf(mat.lb) & (mat.ub == 0)
        assert opened.sum() == 2
        mat = changed(mat, lb=np.where(opened, 0, mat.lb))
    # The row bounds of the .mat files carry rounding errors.
    assert_same(in_row_order(qp), in_row_order(mat), rtol=1e-12, atol=1e-9)
    (tmp_path / "copy.mps").write_bytes(path.read_bytes())
    assert_same(qp, as_highs_reads(tmp_path / "copy.mps"))
