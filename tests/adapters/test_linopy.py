import numpy as np
import pytest

import duquad.linopy

linopy = pytest.importorskip("linopy")
pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")
pytest.importorskip("highspy")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
OPTIMAL, TIGHT = ("ok", "optimal"), {"eps": 1e-9, "eps_rel": 1e-9}


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr(linopy.Model, "solve", linopy.Model.solve)
    duquad.linopy.register()
    duquad.linopy.register()


def dispatch(sense, quadratic):
    """It has masked variables and rows, rows of each sense, and labels that a removal left free."""
    rng = np.random.default_rng(0)
    hours, plants = pd.RangeIndex(6, name="hour"), pd.Index(list("abc"), name="plant")
    model = linopy.Model()
    model.add_variables(coords=[plants], name="removed")
    running = xr.DataArray(np.arange(18).reshape(6, 3) != 4, coords=[hours, plants])
    power = model.add_variables(0, 70, coords=[hours, plants], name="power", mask=running)
    model.remove_variables("removed")
    demand = xr.DataArray(rng.uniform(60, 120, 6), coords=[hours])
    model.add_constraints(power.fillna(0).sum("plant") == demand, name="balance")
    energy = power.fillna(0).sum("hour")
    capped = xr.DataArray([True, False, True], coords=[plants])
    model.add_constraints(energy <= 251.3, name="fuel", mask=capped)
    model.add_constraints(energy >= 101.7, name="contract")
    cost = (xr.DataArray(rng.uniform(10, 40, (6, 3)), coords=[hours, plants]) * power).sum()
    if quadratic:
        cost = cost + 0.1 * (power * power).sum() + 0.05 * power.loc[0, "a"] * power.loc[1, "a"]
    model.add_objective(cost if sense == "min" else -cost, sense=sense)
    return model


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("sense", ["min", "max"])
def test_solution_and_prices_agree_with_highs(sense, quadratic):
    ours, theirs = dispatch(sense, quadratic), dispatch(sense, quadratic)
    assert duquad.linopy.solve(ours, **TIGHT) == OPTIMAL
    assert theirs.solve("highs", io_api="direct", output_flag=False) == OPTIMAL
    assert (ours.status, ours.termination_condition) == OPTIMAL
    assert ours.objective.value == pytest.approx(theirs.objective.value, rel=1e-7)
    xr.testing.assert_allclose(ours.solution, theirs.solution, atol=1e-3)
    xr.testing.assert_allclose(ours.dual, theirs.dual, atol=1e-3)


def small(lower=0.0, upper=np.inf, **kind):
    model = linopy.Model()
    x = model.add_variables(lower, upper, name="x", **kind)
    model.add_objective(-2 * x)
    return model, x


def test_no_stale_or_unfinished_point_is_left():
    model, x = small(upper=3)
    assert duquad.linopy.solve(model) == OPTIMAL and x.solution == pytest.approx(3)
    model.add_constraints(x >= 4)
    assert duquad.linopy.solve(model) == ("warning", "infeasible")
    assert np.isnan(model.objective.value) and "solution" not in x.data
    assert duquad.linopy.solve(small()[0]) == ("warning", "unbounded")
    assert duquad.linopy.solve(small(2, 1)[0]) == ("warning", "infeasible")
    model = dispatch("min", False)
    assert duquad.linopy.solve(model, max_iter=1, **TIGHT) == ("warning", "iteration_limit")
    assert "solution" not in model.variables["power"].data


def test_what_cannot_be_solved_is_named():
    with pytest.raises(ValueError, match="integer variables, such as 'x'"):
        duquad.linopy.solve(small(integer=True)[0])
    with pytest.raises(ValueError, match="no objective"):
        duquad.linopy.solve(linopy.Model())
    with pytest.raises(TypeError, match="Network, not str"):
        duquad.linopy.solve("model.nc")


def test_by_name_beside_the_other_solvers(registered):
    for name, options in (("duquad", {"eps": 1e-9, "io_api": "lp"}), ("highs", {})):
        model, _ = small(upper=3)
        assert model.solve(name, **options) == OPTIMAL
        assert model.objective.value == pytest.approx(-6)
        assert model.solver_name == (None if name == "duquad" else name)


@pytest.mark.parametrize("by_name", [False, True])
def test_a_pypsa_network_gets_its_dispatch_and_prices(registered, by_name):
    network = pytest.importorskip("pypsa").Network()
    network.set_snapshots(range(2))
    network.add("Bus", ["north", "south"])
    network.add("Line", "tie", bus0="north", bus1="south", x=0.1, s_nom=50)
    network.add("Generator", "hydro", bus="north", p_nom=100, marginal_cost=5)
    network.add("Generator", "gas", bus="south", p_nom=100, marginal_cost=40)
    network.add("Load", "town", bus="south", p_set=[30, 80])
    if by_name:
        assert network.optimize(solver_name="duquad", solver_options=TIGHT) == OPTIMAL
    else:
        assert duquad.linopy.solve(network, **TIGHT) == OPTIMAL
    assert network.objective == pytest.approx(80 * 5 + 30 * 40)
    np.testing.assert_allclose(network.generators_t.p, [[30, 0], [50, 30]], atol=1e-6)
    np.testing.assert_allclose(network.buses_t.marginal_price, [[5, 5], [5, 40]], atol=1e-6)
