"""The printed result."""

import re
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from sensbilevel import BilevelProblem, Model, Result, from_pyomo, plot, solve
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import statement_of
from sensbilevel.certify.verification import blank_certificate
from sensbilevel.results.noise import find_noise
from sensbilevel.results.selection import abridged
from sensbilevel.results.summary import result_tables
from sensbilevel.tables import as_text, shortened


def plant():
    """The operator buys the cheaper fuel up to its limit, and the other for the rest of the load."""
    model = Model("Plant")
    load = model.leader.variable("load", lower=0, upper=200, unit="MW")
    fuel = model.follower.variable("fuel", names=["gas", "oil"], lower=0, upper=[60, 500])
    model.follower.minimize(30 * fuel[0] + 80 * fuel[1])
    model.follower.subject_to(ca.sum1(fuel) == load, name="heat balance")
    model.leader.maximize(100 * load - 30 * fuel[0] - 80 * fuel[1])
    model.leader.subject_to(3 * fuel[1] <= model.parameter("permit", 120), name="sulphur")
    model.leader.subject_to(fuel[0] <= 90, name="pipeline")
    return model


def test_what_binds_is_named_with_its_value_and_its_cost(tmp_path):
    result = solve(plant())
    found = {one.name: (one.level, one.value, one.multiplier) for one in result.binding}
    assert found == {
        "sulphur": ("leader", pytest.approx(120), pytest.approx(20 / 3)),
        "upper bound on fuel[gas]": ("follower", pytest.approx(60), pytest.approx(50)),
        "heat balance": ("follower", pytest.approx(100), pytest.approx(80)),
    }
    assert ["leader", "sulphur", "120", "6.66667"] in [line.split() for line in str(result).splitlines()]
    result.save(tmp_path / "r.json")
    assert Result.load(tmp_path / "r.json").binding == result.binding


def test_long_vectors_and_many_rows_stay_on_the_screen():
    model, random = Model(), np.random.default_rng(0)
    x = model.leader.variable("x", size=40, lower=-1, upper=1, unit="kmol/h")
    y = model.follower.variable("y", size=(20, 20), unit="kg/s")
    model.follower.minimize(ca.sumsqr(y - 1e-7 * random.normal(size=(20, 20))))
    model.follower.subject_to(y[:, 0] >= 1)
    model.leader.minimize(ca.sumsqr(x - random.uniform(-1, 1, 40) / 3e3))
    lines = str(solve(model, method="alm", multistart=2)).splitlines()
    assert max(map(len, lines)) <= 100 and len(lines) < 45
    assert any("more" in line for line in lines) and any("12 more" in line for line in lines)


def test_an_optimum_is_listed_once():
    model = Model()
    x, y = model.leader.variable("x", size=2, lower=0, upper=3), model.follower.variable("y", size=2, lower=0, upper=2)
    model.follower.minimize((ca.sum1(y) - x[0]) ** 2)
    model.leader.minimize(1.7957 + (ca.sum1(y) - 1) ** 2)  # neither x[1] nor the split of y matters
    result = solve(model, method="alm", multistart=8)
    table = str(result).partition("Local optima")[2].partition("Certificate")[0]
    assert table.count("1.7957") == 1 and table.split()[-1] == "8" == str(sum(one.hits for one in result.local_optima))
    assert len({tuple(one.x.round(3)) for one in result.local_optima}) == len(result.local_optima)


def test_a_start_outside_its_bounds_gets_a_warning():
    assert "Warning: The start load = 320 is outside its bounds [0, 200]." in str(solve(plant(), x0={"load": 320}))
    assert solve(plant(), y0=[-1, -2]).warnings[0].endswith("[0, 60], and so is that of 1 more.")
    assert solve(plant()).warnings == ()


def printed_point(result):
    return re.split("Binding constraints|Certificate", str(result))[0].partition("Verified solution")[2]


@pytest.mark.parametrize("count", [24, 48, 200])
def test_a_profile_keeps_its_order(count):
    model = Model()
    hours = [f"h{hour}" for hour in range(count)]
    scale = model.leader.variable("scale", lower=1, upper=2)
    load = model.follower.variable("load", names=hours)
    model.follower.minimize(ca.sumsqr(load - scale * (2 + np.sin(np.arange(count)))))
    model.leader.minimize(ca.sum1(load))
    result = solve(model)
    (curve,) = plot(result, kind="point").axes[-1].lines
    assert curve.get_ydata() == pytest.approx(2 + np.sin(np.arange(count)))
    text = printed_point(result)
    shown = re.findall(r"(h\d+)=([\d.]+)", text)
    assert [hour for hour, _ in shown] == hours[: len(shown)] and len(shown) >= min(count, 12)
    assert [float(value) for _, value in shown] == pytest.approx(2 + np.sin(np.arange(len(shown))), abs=1e-4)
    assert (len(shown) == count) if count <= 48 else f"{count - len(shown)} more, from 1 to 3" in text


@pytest.mark.parametrize("is_one_vector", [True, False])
@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_a_large_follower_shows_what_the_leader_uses(tmp_path, is_one_vector, symbol):
    """Loops run at 1000, the product is zero, and a limit on the total holds every flux."""
    model = Model(symbol=symbol)
    names = [*(f"loop{index}" for index in range(60)), "growth", "product"]
    feed = model.leader.variable("feed", lower=1, upper=2)
    if is_one_vector:
        flux = model.follower.variable("flux", names=names, lower=0)
    else:
        flux = ca.vertcat(*(model.follower.variable(name, lower=0) for name in names))
    model.follower.minimize(ca.sumsqr(flux[:60] - 1000) + (flux[60] - feed) ** 2 + flux[61])
    model.leader.maximize(flux[61] - feed)
    model.leader.subject_to(flux[60] >= 1.5, ca.sum1(flux) <= 1e6)
    result = solve(model)
    result.save(tmp_path / "r.json")
    loaded = Result.load(tmp_path / "r.json")
    assert str(loaded) == str(result)
    assert re.search(r"growth\W+1\.5\b.*product\W+0\b", printed_point(loaded), re.S)
    assert not is_one_vector or "loop" not in printed_point(loaded)
    bars = [tick.get_text() for tick in plot(loaded, kind="point").axes[-1].get_yticklabels()]
    assert "growth" in bars[-2] and "product" in bars[-1]


def test_a_named_matrix_is_a_grid_even_with_commas_in_its_labels():
    model = Model()
    scale = model.leader.variable("scale", lower=1, upper=2)
    flow = model.follower.variable("flow", names=[["a,b", "c"], ["x", "y,z"]])
    model.follower.minimize(ca.sumsqr(flow - scale * np.array([[1, 2], [3, 4]])))
    model.leader.minimize(scale)
    lines = [line.split() for line in printed_point(solve(model)).strip().splitlines()]
    assert lines[-3:] == [["flow", "x", "y,z"], ["a,b", "1", "2"], ["c", "3", "4"]]


def test_rounding_errors_print_as_zero():
    result = solve("FlexibilityNonlinearHEN")
    assert abs(result["u"]) < 1e-9 and "e-" not in str(result).partition("Certificate")[0]


@pytest.mark.parametrize("held_by", ["row", "objective", "bound"])
def test_a_small_value_that_matters_is_not_noise(held_by):
    x = ca.SX.sym("x")
    y = ca.SX.sym("y", 2)
    problem = BilevelProblem(
        x=x,
        y=y,
        F=x + (1e15 * y[1] if held_by == "objective" else 0),
        f=(y[0] - 300) ** 2,
        h=y[1] - 2e-15 * x if held_by == "row" else y[0] + y[1] - 300,
        y_bounds=(2e-15 if held_by == "bound" else 0, np.inf),
    )

    def noise_in(small):
        site = Site(statement_of(problem), np.array([1, 300, small]), 1e-6)
        units = replace(site.units, F=1.0)
        return find_noise(site.statement, site.at, units, problem.labels.variables, blank_certificate(problem))[0]

    assert not noise_in(2e-15).any()
    assert held_by != "objective" or noise_in(2e-30).tolist() == [False, False, True]


def test_a_row_without_a_name_says_what_it_holds():
    model = Model(symbol=ca.MX)
    cap = model.leader.variable("cap", lower=1, upper=2)
    flow = model.follower.variable("flow", size=3)
    model.follower.minimize(ca.sumsqr(flow - 5))
    model.follower.subject_to(ca.sum1(flow) <= cap)
    model.leader.minimize(cap)
    assert "g[0] (uses cap, flow)" in str(solve(model))


def test_a_long_row_keeps_its_other_side():
    text = shortened(" + ".join(f"cut[{index}]" for index in range(30)) + " <= 3", 52)
    assert len(text) <= 52 and text.startswith("cut[0] + cut[1]") and text.endswith("cut[29] <= 3")


def test_prices_print_in_the_order_of_their_periods():
    text = str(solve("PowerMarket"))
    assert re.findall(r"balance .*(night|morning|afternoon|evening)\S*\s+(\d+)", text) == [
        ("night", "1500"),
        ("morning", "2300"),
        ("afternoon", "2700"),
        ("evening", "2050"),
    ]
    assert max(map(len, text.splitlines())) <= 100


def test_the_values_are_laid_out_for_a_narrow_screen():
    point = result_tables(solve("PowerMarket"), columns=80)[1]
    assert max(map(len, as_text([point]).splitlines())) <= 80


def test_timestamps_give_each_date_once():
    hours = ["2030-01-01 23:00:00", "2030-01-02 00:00:00", "2030-01-02 01:30:00"]
    assert abridged(hours) == ["2030-01-01 23:00", "2030-01-02 00:00", "01:30"]
    assert abridged(["2030-01-02 00:00:00", "2030-01-03 00:00:00"]) == ["2030-01-02", "2030-01-03"]
    assert abridged([*hours, "2030-01-02 01:30:15"])[2] == hours[2]


def test_a_pyomo_price_is_printed_under_its_own_name():
    pe = pytest.importorskip("pyomo.environ")
    model = pe.ConcreteModel()
    model.offer = pe.Var(bounds=(0, 4))
    model.price = pe.Var()
    model.market = pe.Block()
    model.market.rival = pe.Var(bounds=(0, None))
    model.market.balance = pe.Constraint(expr=model.market.rival + model.offer == 10)
    model.market.cost = pe.Objective(expr=model.market.rival**2 / 2)
    model.profit = pe.Objective(expr=model.price * model.offer, sense=pe.maximize)
    prices = pe.ComponentMap([(model.price, model.market.balance)])
    result = solve(from_pyomo(model, follower=model.market, prices=prices))
    assert ["prices", "price", "6"] in [line.split() for line in str(result).splitlines()]


def test_a_value_that_rounding_has_lifted_off_its_bound_is_noise():
    x = ca.SX.sym("x")
    y = ca.SX.sym("y")
    problem = BilevelProblem(x=x, y=y, F=x + y, f=(y - 2) ** 2, x_bounds=(0, 0.5))
    site = Site(statement_of(problem), np.array([3e-19, 2]), 1e-6)
    is_noise, _ = find_noise(site.statement, site.at, site.units, problem.labels.variables, blank_certificate(problem))
    assert is_noise.tolist() == [True, False]
