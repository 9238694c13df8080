"""`conflict`, against closed forms and against HiGHS on each piece of the follower's reply."""

import itertools
import json
import math

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from sensbilevel import Model, OptionError, conflict
from sensbilevel.cli import main
from sensbilevel.explain.conflict.trials import OutOfTime, Trials

UPPER = "upper bound on x"
LOWER = "lower bound on x"


def blank(symbol=ca.SX, **settings):
    model = Model(symbol=symbol)
    x = model.leader.variable("x", **({"lower": 0, "upper": 4} | settings))
    y = model.follower.variable("y", lower=0, upper=10)
    model.leader.maximize(x + y)
    return model, x, y


def tracking(**settings):
    """The follower replies with y = x, within [0, 10]."""
    model, x, y = blank(**settings)
    model.follower.minimize((y - x) ** 2)
    return model, x, y


def assert_conflict(model, expected, **settings):
    table = conflict(model, **settings)
    assert list(table.columns) == ["relax_by"]
    assert table["relax_by"].to_dict() == pytest.approx(expected, rel=1e-5)
    assert table.attrs["minimal"]
    return table


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_a_conflict_that_only_the_followers_reply_causes(symbol):
    model, x, y = tracking(symbol=symbol)
    model.leader.subject_to(x + y <= 100, name="idle")
    model.leader.subject_to(3 * y >= model.parameter("target", 18), name="demand")
    table = assert_conflict(model, {"demand": 6, UPPER: 2})
    assert table.attrs["proved"] and table.attrs["relax_by_proved"] == {"demand": True, UPPER: True}
    assert_conflict(model, {}, parameters={"target": 9})


@pytest.mark.parametrize(("target", "distance"), [(2.3, 0.3), (2.9, 0.1)])
def test_an_equality_gives_on_its_nearer_side(target, distance):
    model, _, y = tracking(integer=True)
    model.leader.subject_to(y == target, name="target")
    assert_conflict(model, {"target": distance})


def test_an_integers_bound_gives_by_a_whole_number_and_a_binarys_never():
    model, _, y = tracking(integer=True)
    model.leader.subject_to(y >= 5.5, name="target")
    assert_conflict(model, {"target": 1.5, UPPER: 2})
    model, _, y = tracking(binary=True)
    model.leader.subject_to(y >= 5.5, name="target")
    assert_conflict(model, {"target": 4.5})


def test_integers_without_their_bounds_do_not_branch_for_ever():
    model = Model()
    x = model.leader.variable("x", size=2, lower=0, upper=9, integer=True)
    y = model.follower.variable("y")
    model.follower.minimize(y)
    model.follower.subject_to(y >= 3 * x[0] - 6 * x[1])
    model.leader.minimize(x[0])
    model.leader.subject_to(y >= 0.5, y <= 2.75)
    assert_conflict(model, {"y >= 0.5": 0.5, "y <= 2.75": 0.25})


def test_an_integer_follower():
    model = Model()
    x = model.leader.variable("x", lower=0, upper=7, integer=True)
    y = model.follower.variable("y", lower=0, upper=20, integer=True)
    model.follower.maximize(y)
    model.follower.subject_to(3 * y <= x)
    model.leader.minimize(x)
    model.leader.subject_to(y >= 4, name="trucks")
    assert_conflict(model, {"trucks": 2, UPPER: 5})


def test_a_price():
    model, x, y = blank()
    model.follower.minimize(y**2)
    model.leader.subject_to(model.follower.subject_to(y >= x).shadow_price >= 10, name="price")
    assert_conflict(model, {"price": 2, UPPER: 1})


@pytest.mark.parametrize(("feedback", "expected"), [(0, {"z": 5, UPPER: 5}), (0.5, {"z": 1, UPPER: 0.5})])
def test_a_chain_and_a_game(feedback, expected):
    model, x, y = blank()
    second = model.add_follower("second")
    z = second.variable("z")
    model.follower.minimize((y - x - feedback * z) ** 2)
    second.minimize((z - y) ** 2)
    model.leader.subject_to(z >= 9, name="z")
    assert_conflict(model, expected)


def test_a_pessimist_has_a_conflict_where_an_optimist_has_none():
    model, x, y = blank()
    model.follower.minimize(0 * y)
    model.follower.subject_to(y >= x, y <= x + 2)
    model.leader.subject_to(y <= 1, name="cap")
    assert_conflict(model, {})
    assert_conflict(model, {"cap": 1, LOWER: 1}, pessimistic=True)


def test_a_bound_without_which_the_follower_is_undefined_in_part():
    model, x, y = blank(lower=1)
    model.follower.minimize((y - ca.log(x) - 3) ** 2)
    model.leader.subject_to(y <= 1, name="cap")
    assert_conflict(model, {"cap": 2, LOWER: 1 - math.exp(-2)})


def test_a_follower_without_a_reply_within_the_bounds():
    model, x, y = blank()
    model.follower.minimize(y)
    model.follower.subject_to(y >= 15 - x)
    assert_conflict(model, {UPPER: 1})
    model, x, y = blank()
    model.follower.minimize(y + (x - 7) * model.follower.variable("z", lower=0))
    assert_conflict(model, {UPPER: 3})


def test_a_follower_without_any_reply_is_not_reported_as_feasible():
    model, _, y = blank()
    model.follower.minimize(y)
    model.follower.subject_to(y >= 11, name="too much")
    with pytest.raises(OptionError, match=r"no optimal reply at any x.*too much"):
        conflict(model)


def test_with_two_disjoint_conflicts_no_single_row_helps():
    model, _, y = tracking()
    w = model.leader.variable("w", upper=1)
    model.leader.subject_to(y >= 6, name="first")
    model.leader.subject_to(w >= 2, name="second")
    table = conflict(model)
    assert set(table.index) in ({"first", UPPER}, {"second", "upper bound on w"})
    assert np.isposinf(table["relax_by"]).all() and "further conflict" in table.attrs["message"]


def test_three_among_hundreds_take_few_solves():
    rng = np.random.default_rng(0)
    model = Model()
    x = model.leader.variable("x", size=30, lower=0, upper=10)
    y = model.follower.variable("y", size=30, lower=0)
    model.follower.minimize(ca.sumsqr(y - x))
    model.leader.minimize(ca.sum1(x))
    for first, second in rng.integers(30, size=(300, 2)).tolist():
        model.leader.subject_to(x[first] + y[second] <= rng.uniform(15, 25))
    model.leader.subject_to(y <= np.where(np.arange(30) == 3, 2, 11), name="cap")
    model.leader.subject_to(y[3] + y[20] >= 7, x[20] <= 4)
    table = assert_conflict(model, {"cap [3]": 1, "y[3] + y[20] >= 7": 1, "x[20] <= 4": 1})
    assert table.attrs["solves"] <= 20


def test_a_point_far_beyond_a_plateau_is_not_missed():
    model, x, y = blank()
    model.follower.minimize((y - ca.fmax(x - 1000, 0)) ** 2)
    model.leader.subject_to(y >= 1, name="demand")
    assert_conflict(model, {"demand": 1, UPPER: 997})


def test_a_search_is_not_called_a_proof():
    model, x, y = blank(symbol=ca.MX)
    grid = np.linspace(-20, 20, 41)
    curve = ca.interpolant("curve", "bspline", [grid], grid)
    model.follower.minimize((y - curve(x)) ** 2)
    model.leader.subject_to(y >= 6, name="demand")
    table = assert_conflict(model, {"demand": 2, UPPER: 2})
    assert not table.attrs["proved"] and "no proof" in table.attrs["message"]


def test_a_time_limit_leaves_what_is_known(monkeypatch):
    model, x, y = tracking()
    model.leader.subject_to(y >= 6, x + y <= 100)
    unlimited = Trials.solve

    def only_once(trials, *arguments, **keywords):
        if trials.solves:
            raise OutOfTime
        return unlimited(trials, *arguments, **keywords)

    monkeypatch.setattr(Trials, "solve", only_once)
    table = conflict(model)
    assert len(table) == 4 and table["relax_by"].isna().all() and not table.attrs["minimal"]
    assert table.attrs["message"].startswith("The time limit was reached.")
    with pytest.raises(OptionError, match="Allow more time"):
        conflict(model, time_limit=1e-9)


class Seeded:
    """The follower replies with y = max(Bx + c, 0), so each piece of the reply is an LP. Units are mixed."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.B = rng.integers(-2, 3, (2, 2)).astype(float)
        self.c = rng.integers(-2, 3, 2) + 0.25
        x_units, y_units = 10.0 ** rng.integers(-5, 7, (2, 2))
        self.model = model = Model()
        x = model.leader.variable("x", size=2, lower=0, upper=4 * x_units) / x_units
        y = model.follower.variable("y", size=2, lower=0) / y_units
        model.follower.minimize(ca.sum1(y))
        model.follower.subject_to(y >= ca.DM(self.B) @ x + self.c)
        model.leader.maximize(ca.sum1(y))
        self.rows = {}
        for row in range(4):
            weights = rng.integers(1, 4, 4) * rng.choice([-1.0, 1.0], 4)
            side = rng.integers(-7, 4) + 0.5
            unit = 10.0 ** rng.integers(-6, 8)
            model.leader.subject_to(unit * ca.dot(ca.DM(weights), ca.vertcat(x, y)) <= unit * side, name=f"r{row}")
            self.rows[f"r{row}"] = weights, side, unit
        for entry, unit in enumerate(x_units):
            self.rows[f"lower bound on x[{entry}]"] = -np.eye(4)[entry], 0, unit
            self.rows[f"upper bound on x[{entry}]"] = np.eye(4)[entry], 4, unit

    def least_violation(self, kept, elastic=None):
        """It is inf if no point meets the other rows."""
        rows = [np.append(self.rows[name][0], -float(name == elastic)) for name in kept]
        own = LinearConstraint(rows or np.zeros((1, 5)), ub=[self.rows[name][1] for name in kept] or 0)
        least = math.inf
        for piece in itertools.product([False, True], repeat=2):
            reply = LinearConstraint(
                np.hstack([self.B, -np.eye(2), np.zeros((2, 1))]), np.where(piece, -self.c, -np.inf), -self.c
            )
            bounds = Bounds([-np.inf, -np.inf, 0, 0, 0], [np.inf, np.inf, *np.where(piece, np.inf, 0), np.inf])
            found = milp(np.eye(5)[4], constraints=[own, reply], bounds=bounds)
            least = min(least, found.fun if found.success else math.inf)
        return least


@pytest.mark.parametrize("seed", range(8))
def test_seeded_problems_in_mixed_units(seed):
    seeded = Seeded(seed)
    table = conflict(seeded.model)
    assert table.empty == (seeded.least_violation(seeded.rows) == 0)
    assert table.empty or seeded.least_violation(table.index) == math.inf
    for name, amount in table["relax_by"].items():
        assert seeded.least_violation(table.index.drop(name)) == 0
        assert amount / seeded.rows[name][2] == pytest.approx(seeded.least_violation(seeded.rows, name), rel=1e-5)


def test_the_command(tmp_path, capfd):
    path = tmp_path / "plant.toml"
    path.write_text(
        '[parameters]\ntarget = 6\n[leader]\nvariables.x = { lower = 0, upper = 4 }\nminimize = "x"\n'
        'subject_to.demand = "y >= target"\n[follower]\nvariables.y = { upper = 10 }\nminimize = "(y - x)^2"\n'
    )
    assert main(["conflict", str(path)]) == 1
    assert ["demand", "2", "proved"] in [line.split() for line in capfd.readouterr().out.splitlines()]
    assert main(["conflict", str(path), "--set", "target=3"]) == 0
    assert capfd.readouterr().out.startswith("plant: feasible")
    assert main(["conflict", str(path), "--set", "target=11", "--json"]) == 1
    document = json.loads(capfd.readouterr().out)
    assert document["conflict"] == {"demand": {"relax_by": pytest.approx(7)}} and document["proved"]
