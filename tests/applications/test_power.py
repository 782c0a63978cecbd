"""DC optimal power flow against PYPOWER's rundcopf and against cases solved by hand."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

from duquad.power import dc_opf

api = pytest.importorskip("pypower.api")
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

BUS_TYPE, PD, GS, VA, LAM_P = 1, 2, 4, 8, 13
PG, GEN_STATUS, PMAX, PMIN = 1, 7, 8, 9
BR_X, RATE_A, TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX, PF, MU_SF, MU_ST = (
    3, 5, 8, 9, 10, 11, 12, 13, 17, 18,
)  # fmt: skip


def load(name):
    case = getattr(api, name)()
    return case | {key: case[key].astype(float) for key in ("bus", "gen", "branch", "gencost")}


def assert_matches_pypower(case):
    tight = {f"PDIPM_{name}TOL": 1e-9 for name in ("GRAD", "COMP", "COST")}
    theirs = api.rundcopf(copy.deepcopy(case), api.ppoption(VERBOSE=0, OUT_ALL=0, **tight))
    ours = dc_opf(case)
    assert theirs["success"] and ours.success
    live = case["bus"][:, BUS_TYPE] != 4
    assert ours.cost == pytest.approx(theirs["f"], rel=1e-7)
    assert_allclose(ours.dispatch, theirs["gen"][:, PG], atol=5e-3)
    assert_allclose(ours.flows, theirs["branch"][:, PF], atol=5e-3)
    assert_allclose(ours.prices[live], theirs["bus"][live, LAM_P], atol=1e-3)
    assert_allclose(ours.angles[live], theirs["bus"][live, VA], atol=1e-3)
    shadow = theirs["branch"][:, MU_SF] + theirs["branch"][:, MU_ST]
    assert_allclose(ours.congestion_prices, shadow, atol=1e-3)
    return ours


def small(demands, units, lines):
    """Buses 10, 20, ...; units as (bus, limit, price); lines as (from, to, reactance, rating)."""
    bus, gen = np.zeros((len(demands), 13)), np.zeros((len(units), 10))
    branch, gencost = np.zeros((len(lines), 13)), np.zeros((len(units), 12))
    bus[:, 0], bus[:, BUS_TYPE], bus[:, PD] = 10 * np.arange(1, len(bus) + 1), 1, demands
    for k, (at, limit, price) in enumerate(units):
        gen[k, [0, GEN_STATUS, PMAX]] = at, 1, limit
        gencost[k, :6] = 2, 0, 0, 2, price, 0
    for k, line in enumerate(lines):
        branch[k, [0, 1, BR_X, RATE_A, BR_STATUS]] = *line, 1
    return {"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch, "gencost": gencost}


def two_buses():
    return small([0, 100], [(10, 200, 10), (20, 200, 30)], [(10, 20, 0.1, 60)])


@pytest.mark.parametrize(
    ("name", "cost"), [("case30", 565.206), ("case118", 125_947.87), ("case300", 706_292.3)]
)
def test_published_costs(name, cost):
    assert assert_matches_pypower(load(name)).cost == pytest.approx(cost, rel=1e-7)


@pytest.mark.parametrize(
    "name", ["case6ww", "case9", "case9Q", "case14", "case24_ieee_rts", "case30Q", "case57"]
)
def test_other_cases(name):
    assert_matches_pypower(load(name))


@pytest.mark.parametrize("name", ["case30", "case39", "case118", "case300"])
def test_congestion(name):
    case = load(name)
    flows = np.abs(dc_opf(case).flows)
    tightened = 0
    for line in np.argsort(-flows):
        trial = copy.deepcopy(case)
        trial["branch"][line, RATE_A] = (0.9 + 0.01 * tightened) * flows[line]
        status = dc_opf(trial).status
        assert status in ("solved", "infeasible")
        if status == "solved":
            case, tightened = trial, tightened + 1
        if tightened == 4:
            break
    ours = assert_matches_pypower(case)
    assert np.ptp(ours.prices) > 0.1 and ours.congestion_prices.max() > 0.1


def test_taps_shifts_shunts_outages_and_odd_numbers_together():
    case = load("case30")
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    branch[[10, 14], TAP] = 0.93, 1.06
    branch[[5, 11], SHIFT] = 3.0, -2.0
    branch[3, BR_STATUS] = gen[4, GEN_STATUS] = 0
    bus[[6, 20], GS] = 4.0, 1.5
    bus[0, VA], bus[25, BUS_TYPE] = 10.0, 4
    for numbers in (bus[:, 0], gen[:, 0], branch[:, :2]):
        numbers[...] = 7 * numbers % 31 * 10
    before = copy.deepcopy(case)
    ours = assert_matches_pypower(case)
    assert ours.flows[3] == ours.dispatch[4] == 0 and np.isnan(ours.prices[25])
    assert all(np.array_equal(case[key], before[key]) for key in case)


def test_angle_limits():
    case = two_buses()
    case["branch"][0, [ANGMIN, ANGMAX]] = 0, np.degrees(0.03)
    assert_allclose(dc_opf(case).flows, [30], atol=1e-5)
    assert_allclose(dc_opf(case | {"version": "1"}).flows, [60], atol=1e-5)
    case["branch"][0, [0, 1, ANGMIN, ANGMAX]] = 20, 10, -np.degrees(0.02), 360
    assert_allclose(dc_opf(case).flows, [-20], atol=1e-5)


@pytest.mark.parametrize(
    ("row", "limits", "cost"),
    [(2, (0, 0), 5216.0266), (2, (0, 30), 7120.4169), (1, (-30, 0), 5900.8111)],
)
def test_one_zero_is_an_angle_limit(row, limits, cost):
    """The costs are those of MATPOWER's rundcopf; PYPOWER takes any zero as no limit."""
    case = load("case9")
    case["branch"][row, [ANGMIN, ANGMAX]] = limits
    assert dc_opf(case).cost == pytest.approx(cost, abs=1e-3)


def test_piecewise_linear_case_against_an_epigraph_model():
    cp = pytest.importorskip("cvxpy")
    case = load("case30pwl")
    inner = api.ext2int(copy.deepcopy(case))
    bus, gen, branch = inner["bus"], inner["gen"], inner["branch"]
    shares = api.makePTDF(inner["baseMVA"], bus, branch, 0)
    power = cp.Variable(len(gen))
    flows = shares[:, gen[:, 0].astype(int)] @ power - shares @ bus[:, PD]
    cost = 0
    for k, row in enumerate(inner["gencost"]):
        at, value = row[4::2], row[5::2]
        cost += cp.max(value[:-1] + cp.multiply(np.diff(value) / np.diff(at), power[k] - at[:-1]))
    limits = [power >= gen[:, PMIN], power <= gen[:, PMAX], cp.abs(flows) <= branch[:, RATE_A]]
    model = cp.Problem(cp.Minimize(cost), [cp.sum(power) == bus[:, PD].sum(), *limits])
    assert dc_opf(case).cost == pytest.approx(model.solve("CLARABEL"), rel=1e-7)


@pytest.mark.parametrize(
    ("low", "high", "output"),
    [(0, 200, 40), (-np.inf, np.inf, 40), (45, 200, 45), (0, 15, 15), (40, 40, 40), (55, 58, 55)],
)
def test_piecewise_linear_cost_within_any_limits(low, high, output):
    case = two_buses()
    case["gencost"][0] = 1, 0, 0, 4, 10, 150, 20, 250, 40, 650, 50, 1050
    case["gen"][0, [PMIN, PMAX]] = low, high
    ours = dc_opf(case)
    own = max(50 + 10 * output, 20 * output - 150, 40 * output - 950)
    assert_allclose(ours.dispatch, [output, 100 - output], atol=1e-5)
    assert ours.cost == pytest.approx(own + 30 * (100 - output))


def test_islands_have_their_own_prices():
    lines = [(10, 20, 0.1, 0), (30, 40, 0.1, 0)]
    ours = dc_opf(small([0, 50, 0, 20, 0], [(10, 99, 10), (30, 99, 25)], lines))
    assert_allclose(ours.prices, [10, 10, 25, 25, np.nan], atol=1e-5)
    assert_allclose(ours.flows, [50, 20], atol=1e-5)


def test_one_bus_and_a_branch_without_reactance():
    assert dc_opf(small([30], [(10, 99, 10)], [])).cost == pytest.approx(300)
    lines = [(10, 20, 0.0, 0), (10, 20, 0.1, 0)]
    assert_allclose(dc_opf(small([0, 50], [(10, 99, 10)], lines)).flows, [50, 0], atol=1e-5)


def overloaded(name):
    case = load(name)
    case["bus"][:, PD] *= 3
    return case


@pytest.mark.parametrize(
    "case",
    [
        small([0, 100], [(10, 200, 10)], [(10, 20, 0.1, 60)]),
        small([0, 100], [(10, 200, 10)], []),
        small([5], [], []),
        overloaded("case30"),
        overloaded("case300"),
    ],
)
def test_infeasible_cases_give_no_dispatch(case):
    ours = dc_opf(case)
    assert ours.status == "infeasible" and not ours.success
    assert np.isnan(np.r_[ours.cost, ours.dispatch, ours.flows, ours.prices]).all()


def test_data_out_of_service_is_not_read():
    case = two_buses()
    case["gen"][0, [GEN_STATUS, PMAX]] = 0, np.nan
    case["gencost"][0] = np.nan
    assert dc_opf(case).cost == pytest.approx(3000)


@pytest.mark.parametrize(
    ("table", "where", "value", "message"),
    [
        ("bus", (1, PD), np.nan, r"bus\[1, PD\] is nan"),
        ("bus", (1, 0), 10, r"bus\[1, BUS_I\] is 10"),
        ("gen", (1, 0), 21, r"gen\[1, GEN_BUS\] is 21; it must be the number of a bus"),
        ("gen", (0, PMIN), 201, r"gen\[0, PMIN\] is 201; it must be at most PMAX"),
        ("branch", (0, RATE_A), -1, r"branch\[0, RATE_A\]"),
        ("branch", (0, slice(11, 13)), (20, 10), r"branch\[0, ANGMIN\]"),
        ("gencost", (1, 0), 3, r"gencost\[1, MODEL\]"),
        ("gencost", (1, 3), 9, r"gencost\[1, NCOST\]"),
        ("gencost", (1, 3), 4, r"gencost\[1\] has a degree above 2"),
        ("gencost", (1, slice(3, 5)), (3, -1), r"gencost\[1\] is not convex"),
        ("gencost", (0, slice(10)), (1, 0, 0, 3, 0, 0, 1, 5, 2, 6), "slopes are"),
        ("gencost", (0, slice(8)), (1, 0, 0, 2, 1, 0, 1, 5), "do not increase"),
    ],
)
def test_bad_entries_are_named(table, where, value, message):
    case = two_buses()
    case[table][where] = value
    with pytest.raises(ValueError, match=message):
        dc_opf(case)


def test_bad_cases_are_refused():
    with pytest.raises(TypeError, match="call it"):
        dc_opf(api.case9)
    with pytest.raises(ValueError, match="no 'gencost'"):
        dc_opf(api.case4gs())
    with pytest.raises(ValueError, match="DC lines"):
        dc_opf(two_buses() | {"dcline": np.ones((1, 17))})
    with pytest.raises(ValueError, match="gencost has 1 rows"):
        dc_opf(two_buses() | {"gencost": [2, 0, 0, 2, 1, 0]})
    with pytest.raises(ValueError, match="at least 10 columns"):
        dc_opf(two_buses() | {"gen": np.ones((2, 5))})
