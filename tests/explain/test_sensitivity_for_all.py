"""`sensitivity` of a robust design against closed forms."""

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model, sensitivity, solve


def slopes(model):
    table = sensitivity(model, solve(model))
    return {name: pytest.approx(column.tolist(), rel=1e-4, abs=1e-7, nan_ok=True) for name, column in table.items()}


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX], ids=["SX", "MX"])
def test_a_worst_case_moves_with_the_design_and_the_parameter(symbol):
    """The worst case is u = p + x, so the objective is (p + x)^2 / 2 + x^2 / 2."""
    model = Model(symbol=symbol)
    x = model.leader.variable("x", lower=-5, upper=5)
    t = model.leader.variable("t", lower=-50, upper=50)
    model.leader.minimize(t + x**2 / 2)
    cases = model.for_all("cases")
    u = cases.variable("u", lower=-9, upper=9)
    cases.require((model.parameter("p", 2) + x) * u - u**2 / 2 <= t)
    assert slopes(model) == {"p": [1, -0.5, 0.5]}


def test_a_set_that_moves_with_the_design():
    """The largest disc under the line x + y = p whose centre is the origin."""
    model = Model()
    radius = model.leader.variable("radius", lower=0.1, upper=9)
    model.leader.maximize(radius)
    disc = model.for_all("disc")
    u = disc.variable("u", size=2, lower=-10, upper=10)
    disc.subject_to(ca.sumsqr(u) <= radius**2)
    disc.require(ca.sum1(u) <= model.parameter("p", 3))
    assert slopes(model) == {"p": [0.5**0.5] * 2}


@pytest.mark.parametrize("with_recourse", [False, True])
@pytest.mark.parametrize(("budget", "slope"), [(1.5, 2), (1, np.nan)])
def test_a_budget_of_deviations_has_a_kink_at_whole_numbers(budget, slope, with_recourse):
    model = Model()
    size = model.leader.variable("size", lower=0, upper=100)
    model.leader.minimize(size)
    loads = model.for_all("loads")
    u = loads.variable("u", size=3, lower=-1, upper=1)
    loads.subject_to(ca.norm_1(u) <= model.parameter("budget", budget))
    load = model.parameter("base", 10) + 3 * u[0] - 2 * u[1] + u[2]
    if with_recourse:
        output = loads.recourse("output", lower=0)
        loads.require(output >= load, output <= size)
    else:
        loads.require(load <= size)
    assert slopes(model) == {"budget": [slope] * 2, "base": [1, 1]}


def test_a_case_with_recourse_follows_its_saddle_point():
    """The operator halves u (p - u), which is largest at u = p / 2."""
    model = Model()
    size = model.leader.variable("size", lower=0, upper=100)
    model.leader.minimize(size**2)
    cases = model.for_all("cases")
    u = cases.variable("u", lower=0, upper=9)
    shares = cases.recourse("shares", size=2, lower=-50, upper=50)
    cases.require(ca.sum1(shares) == u * (model.parameter("p", 4) - u), shares <= size)
    assert slopes(model) == {"p": [4, 1]}


def test_outages_with_a_follower():
    """Any one unit may fail, so the two smallest must carry the load that the price leaves."""
    model = Model()
    price = model.leader.variable("price", lower=0, upper=20)
    load = model.follower.variable("load", lower=0)
    model.follower.maximize((model.parameter("worth", 10) - price) * load - load**2 / 2)
    model.leader.minimize(price)
    outages = model.for_all("outages")
    out = outages.variable("out", size=3, binary=True)
    outages.subject_to(ca.sum1(out) <= 1)
    outages.require(load <= ca.dot(model.parameter("unit", [2, 3, 4]), 1 - out))
    expected = {"worth": [1, 1, 0], "unit[0]": [-1, -1, 1], "unit[1]": [-1, -1, 1], "unit[2]": [0, 0, 0]}
    assert slopes(model) == expected
