"""The printed result."""

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model, Result, solve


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
    assert any("16 more rows" in line for line in lines) and any("12 more" in line for line in lines)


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
