"""`conflict` among the requirements of a `for_all`, against closed forms."""

import math

import casadi as ca
import pytest

from sensbilevel import Model, conflict


def relax_by(model):
    table = conflict(model)
    assert table.attrs["minimal"]
    return table["relax_by"].to_dict()


def design(symbol=ca.SX, unit=1.0):
    model = Model(symbol=symbol)
    x = model.leader.variable("x", lower=0, upper=4 * unit) / unit
    model.leader.minimize(x)
    cases = model.for_all("upsets")
    return model, x, cases, cases.variable("u", lower=1, upper=3)


@pytest.mark.parametrize(("symbol", "unit"), [(ca.SX, 1.0), (ca.MX, 1e-5), (ca.SX, 1e6)])
def test_a_requirement_against_a_bound(symbol, unit):
    model, x, cases, u = design(symbol, unit)
    cases.require(x + u >= 0, name="idle")
    cases.require(unit * x >= unit * model.parameter("load", 2) * u, name="capacity")
    assert relax_by(model) == pytest.approx({"capacity": 2 * unit, "upper bound on x": 2 * unit}, rel=1e-4)


def test_a_feasible_design_has_no_conflict():
    model, x, cases, u = design()
    cases.require(x >= u)
    assert relax_by(model) == {}


def test_namesakes_in_two_sets_say_whose_they_are():
    model, x, cases, u = design()
    cases.require(x >= u, name="load")
    outages = model.for_all("outages")
    outages.require(x + outages.variable("down", binary=True) <= 3.5, name="load")
    assert relax_by(model) == pytest.approx({"upsets.load": 0.5, "outages.load": 0.5}, rel=1e-4)


def test_recourse_and_its_equality():
    model, x, cases, u = design()
    valve = cases.recourse("valve", lower=-0.5, upper=0.5)
    level = cases.recourse("level")
    cases.require(level == 2 * (u - x + valve), name="balance")
    cases.require(level <= 0.25, name="high")
    cases.require(level >= -0.25, name="low")
    assert relax_by(model) == pytest.approx({"high": 1.5, "low": 1.5, "balance": 0.75}, rel=1e-4)


@pytest.mark.parametrize("has_a_chain", [False, True])
def test_a_requirement_on_a_followers_reply(has_a_chain):
    model, x, cases, u = design()
    y = model.follower.variable("y")
    model.follower.minimize((y - x / 2) ** 2)
    if has_a_chain:
        second = model.add_follower("second")
        z = second.variable("z")
        second.minimize((z - y) ** 2)
        y = z
    cases.require(y >= u, name="demand")
    assert relax_by(model) == pytest.approx({"demand": 1, "upper bound on x": 2}, rel=1e-4)


def test_the_least_loosening_of_a_band_is_the_chebyshev_error():
    model = Model()
    line = model.leader.variable("line", size=2)
    model.leader.minimize(line[0])
    points = model.for_all("points")
    t = points.variable("t", lower=0, upper=1)
    error = line[0] + line[1] * t - ca.exp(t)
    points.require(error <= 0.05, name="above")
    points.require(error >= -0.05, name="below")
    slope = math.e - 1
    band = 1 - slope * (1 - math.log(slope))
    assert relax_by(model) == pytest.approx({"above": band - 0.1, "below": band - 0.1}, rel=1e-4)
