import gzip
import random
import re

import numpy as np
import pytest
from file_samples import (
    DATA,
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

from duquad import QP, read, solve, write

TEXT = (SAMPLES / "sample.lp").read_text()


@pytest.fixture
def parse(tmp_path):
    return parser(tmp_path / "problem.lp")


def edit(old, new, text=TEXT):
    assert old in text
    return text.replace(old, new)


@pytest.mark.filterwarnings("ignore:.*Latin-1")
@pytest.mark.parametrize("how", SAVED_AS)
def test_however_it_is_saved(parse, how):
    assert_same(parse(SAVED_AS[how](TEXT)), sample())


SPELLINGS = {
    "no spaces": re.sub(r"(?<=\S) (?!To|free)", "", TEXT),
    "a word a line": re.sub(r"(?<=\S) (?!To)", "\n", TEXT[TEXT.index("Min") :]),
    "short keywords": edit("Minimize\n", "min ", edit("Subject To\n", "s.t. ")),
    "other relations": edit("<=", "=<", edit(">=", ">", edit(" = ", " == "))),
    "no labels": re.sub(r"\w+:", "", TEXT),
    "comments": TEXT.replace("\n", " \\* End *\\\n"),
    "repeated terms": edit("1.5 x", "x + 2 * x - - -1.5 x", edit("- 2 x * y", "- x*y - y*x")),
    "two brackets": edit("+ z ^ 2 ] / 2", "] / 2 - [ - z * z ]/2.0"),
    "constant on the left": edit("x + y <= 4", "x + 1 + y <= 5"),
    "the last bound holds": edit(" x <= 4", " x free\n 9 >= x >= 0\n x <= 4"),
    "infinities": edit("z free", "-Infinity <= z <= 1e30"),
    "empty sections": edit("End", "bin\ngen\nsemi-continuous\nSOS\nEnd"),
    "one long line": edit("+ 7", "+ 0 x " * 12_000 + "+ 7"),
    "indices": re.sub(r"\bx\b", "x[1,a]", re.sub(r"\by\b", "y(2).b", TEXT)),
    **{f"a variable named {name}": re.sub(r"\bx\b", name, TEXT) for name in ("gen", "st", "end")},
    "a row named like a section": edit("cap:", "bounds:"),
}


@pytest.mark.parametrize("how", SPELLINGS)
def test_other_spellings(parse, how):
    assert_same(parse(SPELLINGS[how]), sample())


def test_names(parse):
    qp = parse(edit("balance:", "", edit("cap:", "R3:")))
    assert qp.variable_names == tuple("xyzuvw") and qp.row_names[:3] == ("R3", "demand", "R3_")
    assert parse(SPELLINGS["no labels"]).row_names is None


def test_repeated_labels_are_numbered(parse):
    text = edit("band:", "cap:", edit("demand:", "cap:", edit("above:", "cap_2:")))
    with pytest.warns(UserWarning, match="line 7: .* this 'cap' is 'cap_2_'"):
        qp = parse(text)
    assert qp.row_names == ("cap", "cap_2_", "balance", "cap_2", "below", "cap_3")
    assert_same(qp, sample())


@pytest.mark.parametrize("label", ["max-load", "demand_2024-01", "1st", "a->b", "-1", "x*y^2/[z"])
def test_a_label_is_all_up_to_its_colon(parse, label):
    qp = parse(edit("cost:", f"{label}:", edit("demand:", f"{label}:")))
    assert qp.row_names[1] == label
    assert_same(qp, sample())


def test_a_label_does_not_swallow_a_right_side(parse):
    qp = parse("min\n x\nst\n x<=4a: x >=\n-1b: x >= -2c: x <= 5\nend")
    assert qp.row_names == ("R1", "a", "b", "c") and qp.lower[1:3].tolist() == [-1, -2]


def test_numbers_are_read_to_the_last_bit(parse):
    rng = np.random.default_rng(0)
    values = rng.uniform(0.1, 1, 3000) * 10.0 ** rng.integers(-8, 18, 3000)
    words = [f"{x:.{rng.integers(9, 40)}{rng.choice(list('efg'))}}" for x in values]
    words += [f"{x:.{rng.integers(1, 16)}g}" for x in values] + ["1.", ".5", "007", "0" * 40 + "1"]
    terms = "".join(f" - {word} x{j}\n" for j, word in enumerate(2 * words))
    assert parse(f"min\n{terms}end").q.tolist() == [-float(word) for word in 2 * words]


@pytest.mark.parametrize("letter", ["x", "é", "λ", "😀"])
def test_many_names_in_little_text_stay_apart(parse, letter):
    names = [f"{letter}{j}" for j in range(3000)]
    qp = parse(f"min\n{'+'.join(names)}\nst\n{'+'.join(names[::-3])}>1\nend")
    assert qp.variable_names == tuple(names)
    assert np.flatnonzero(sparse.csr_array(qp.G).toarray()).tolist() == list(range(2, 3000, 3))


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (edit("End", "General\n x\nEnd"), 19, "'x' is declared integer.*relax_integers"),
        (edit("End", "Binaries\ngen\nEnd", re.sub(r"\bx\b", "gen", TEXT)), 19, "'gen' .* binary"),
        (edit("End", "Semis\n x\nEnd"), 19, "semi-continuous"),
        (edit("End", "SOS\n s1: S1:: x:1\nEnd"), 19, "ordered sets"),
        (edit("Bounds", "Lazy Constraints\n x <= 1\nBounds"), 13, "lazy"),
        (edit("x + y <=", "x + [ y ^ 2 ] <="), 6, "quadratic constraints"),
        (edit("x + y <=", "w = 1 -> y <="), 6, "indicator"),
        (edit("y <= 4", "y <= 4 z"), 6, "ends with its number"),
        (edit("y <= 4", "y <= z"), 6, "expected a number, not 'z'"),
        (edit("x + y", "x y"), 6, "expected <=, >= or =, not 'y'"),
        (edit(" x <= 4", " x <= 4 y <= 3"), 13, "one variable"),
        (edit(" x <= 4", " x <= -4"), 13, "default lower bound 0"),
        (edit("-1 <= y <= 1", "-1 <= y >= 1"), 9, "both be <="),
        (edit("-1 <= y <= 1", "2 <= y <= 1"), 9, "'above' cannot reach"),
        (edit("] / 2", "]"), 5, "followed by / 2"),
        (edit("z ^ 2", "z ^ 3"), 4, "only squares"),
        (edit("+ z ^ 2", "+ z"), 4, r"needs \^ 2"),
        (edit("+ z ^ 2", "- z ^ 2"), 4, "'z' is negative, so the problem is not convex"),
        (edit("Minimize", "Maximize"), 4, "positive in a maximised"),
        (edit("0 w", "w ^ 2"), 3, "belong in brackets"),
        (edit("1.5 x", "1,5 x"), 3, "'1,5' is not a number; write a decimal point"),
        (edit("1.5 x", "1.5.1 x"), 3, "not a number"),
        (edit("1.5 x", "1e999 x"), 3, "not finite"),
        (edit("1.5 x", "nan x"), 3, "expected a variable"),
        (edit("- 2 y", "− 2 y"), 3, "not '−'"),
        (edit("Bounds", "Bonds"), 13, "expected <="),
        (edit("cost", "c" * 70_000), 3, "longer than the limit"),
        (edit("Bounds", "End\nBounds"), 14, "after End"),
        (edit("End", "") + TEXT, 20, "second objective"),
        ("max: 3x + 2y;\nc1: x + y <= 4;\n", 1, "lp_solve"),
        ("a,b\n1,2\n", 1, "expected Minimize"),
        ("\0\0\0\1\2", 1, "binary"),
        ("min\nend\n", 2, "no variables"),
    ],
    ids=lambda value: str(value)[:30] if len(str(value)) < 60 else "",
)
def test_refusals_give_line_and_cause(parse, text, line, cause):
    with pytest.raises(ValueError, match=rf"problem\.lp: line {line}: .*{cause}"):
        parse(text)


def test_every_truncation_is_refused(parse):
    for end in range(TEXT.index("cost"), len(TEXT) - 1):
        with pytest.raises(ValueError, match=r"line \d+: .*truncated"):
            parse(TEXT[:end])


def test_the_size_limit(parse):
    with pytest.raises(ValueError, match="too large"):
        parse(gzip.compress((TEXT + "\n" * 10_000).encode()), max_bytes=5000)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_fuzzed_text_is_read_or_refused_with_a_line(parse):
    rng, refused = random.Random(0), 0
    strays = ["inf", "-inf", "1e308", "\\", "\0", "\n", "é", "max", "\nbin\n", "[", ":", "\x1b"]
    for _ in range(600):
        pieces = re.split(r"(\s+)", TEXT)
        for _ in range(rng.randint(1, 3)):
            pieces[rng.randrange(len(pieces))] = rng.choice(rng.choice([pieces, strays, [""]]))
        try:
            parse("".join(pieces))
        except ValueError as error:
            refused += 1
            assert re.fullmatch(r".*: line \d+: .+", str(error)) and str(error).isprintable()
    assert 200 < refused < 600


def test_highs_reads_what_is_written_and_the_other_way_round(tmp_path):
    qp = changed(sample(), g=np.arange(6) / 8, variable_names=["a b", "1", "e1", "end", "é", "ok"])
    write(qp, tmp_path / "ours.lp")
    theirs = as_highs_reads(tmp_path / "ours.lp")
    assert theirs.p == 10 and solve(theirs).objective == pytest.approx(solve(qp).objective)
    highs = pytest.importorskip("highspy").Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "ours.lp"))
    highs.writeModel(str(tmp_path / "theirs.lp"))
    assert_same(read(tmp_path / "theirs.lp"), as_highs_reads(tmp_path / "theirs.lp"))


def test_edited_rows_overrule_their_comments(tmp_path, parse):
    write(QP([[1]], [0], [[2]], [0.5], lower=1, upper=3), tmp_path / "written.lp")
    written = (tmp_path / "written.lp").read_text()
    assert_same(parse(edit("<= 2.5", "<= 9", written)), QP([[1]], [0], [[2]], lower=0.5, upper=9))
    assert parse(edit("2.0 X1 <=", "3.0 X1 <=", written)).G.tolist() == [[2], [3]]


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_what_pyomo_writes(tmp_path, suffix):
    pyomo = pytest.importorskip("pyomo.environ")
    m = pyomo.ConcreteModel()
    m.x, m.gen = pyomo.Var([1, 2], bounds=(-1, 4)), pyomo.Var()
    m.on, m.u = pyomo.Var(domain=pyomo.Binary), pyomo.Var(bounds=(None, -2))
    cost = 3 + m.x[1] ** 2 + m.x[1] * m.x[2] + 2 * m.x[2] ** 2 + m.u**2 - m.gen - m.on
    m.cost, m.band = pyomo.Objective(expr=cost), pyomo.Constraint(expr=(1, m.gen + m.x[1], 5))
    m.write(str(path := tmp_path / f"a.{suffix}"), io_options={"symbolic_solver_labels": True})
    with pytest.raises(ValueError, match="binary"):
        read(path)
    qp = read(path, relax_integers=True)
    result = solve(qp, eps=1e-9, eps_rel=1e-9)
    assert result.objective == pytest.approx(5 / 7)
    assert result.x[qp.variable_names.index("x(1)")] == pytest.approx(-4 / 7)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_what_pulp_writes(tmp_path):
    pulp = pytest.importorskip("pulp")
    model = pulp.LpProblem("plan", pulp.LpMaximize)
    x, free = pulp.LpVariable("x", 0, 4), pulp.LpVariable("bin")
    count, on = pulp.LpVariable("gen", 0, cat="Integer"), pulp.LpVariable("on", cat="Binary")
    model += 3 * x + free + count + 2 * on
    model += x + free <= 5, "cap"
    model += count + on <= 2.5
    model.writeLP(tmp_path / "a.lp")
    model.writeMPS(tmp_path / "a.mps", with_objsense=True)
    for name in ("a.lp", "a.mps"):
        with pytest.warns(UserWarning, match="maximises"):
            qp = read(tmp_path / name, relax_integers=True)
        assert solve(qp).objective == pytest.approx(-16.5, abs=1e-4) and "cap" in qp.row_names
    model.writeMPS(tmp_path / "a.mps")
    with pytest.warns(UserWarning, match=r"line 1: PuLP's \*SENSE:Maximize .* minimised"):
        assert read(tmp_path / "a.mps", relax_integers=True).q.min() > 0


@pytest.mark.filterwarnings("ignore:.*rows that share a name")
def test_what_gurobipy_writes(tmp_path):
    gurobipy = pytest.importorskip("gurobipy")
    with gurobipy.Env(params={"OutputFlag": 0}) as quiet, gurobipy.Model(env=quiet) as model:
        x = model.addVars(2, lb=-1, name="x")
        model.setObjective((x[0] - 2) ** 2 + (x[1] - 2) ** 2)
        for k in x:
            model.addConstr(x[k] <= 1 + k / 2, "max-load")
        model.addRange(x[0] - x[1], -0.25, 3, "band")
        for name in ("a.lp", "a.mps"):
            model.write(str(tmp_path / name))
            assert solve(read(tmp_path / name)).objective == pytest.approx(1.5625, abs=1e-5)


@needs_public_data
@pytest.mark.filterwarnings("ignore:.*maximises")
@pytest.mark.parametrize("path", sorted((DATA / "lp").glob("*.lp")), ids=lambda path: path.stem)
def test_public_files_as_highs_reads_them(path):
    assert_same(read(path), as_highs_reads(path))
