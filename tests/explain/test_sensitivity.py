"""`sensitivity` against closed forms."""

import json
import pickle
import runpy
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from sensbilevel import Model, OptionError, Result, load, sensitivity, solve
from sensbilevel.cli import main
from sensbilevel.explain.sensitivity.singular import Pseudoinverse, ReducedInverse, null_basis
from sensbilevel.explain.sensitivity.sparse import saddle

EXPERIMENT = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "sensitivities.py"))
NAN = np.nan
SYMBOLS = pytest.mark.parametrize("symbol", [ca.SX, ca.MX], ids=["SX", "MX"])


def check(model, expected, **settings):
    """Compare each column with its closed form. None stands for a kink."""
    table = sensitivity(model, solve(model, **settings))
    for column, slopes in expected.items():
        wanted = [NAN] * len(table) if slopes is None else slopes
        assert table[column].tolist() == pytest.approx(wanted, rel=1e-4, abs=1e-9, nan_ok=True), column
    assert set(table.attrs["kinks"]) & set(expected) == {name for name, slopes in expected.items() if slopes is None}
    return table


def duopoly(symbol=ca.SX, capacity=100, money=1.0, amount=1.0):
    """The leader sells (a - 2c + d) / 2 and earns twice the square of half of that, unless its capacity binds."""
    model = Model("Duopoly", symbol=symbol)
    a = model.parameter("a", 12)
    cost = model.parameter("cost", pd.Series({"ours": 1.0, "theirs": 2.0}))
    own = model.leader.variable("own", lower=0, upper=model.parameter("capacity", capacity) * amount) / amount
    rival = model.follower.variable("rival", lower=0, upper=1e9, unit="t")
    model.leader.maximize(money * (a - own - rival - cost[0]) * own)
    model.follower.maximize((a - own - rival - cost[1]) * rival / money)
    return model


@SYMBOLS
@pytest.mark.parametrize(("money", "amount"), [(1, 1), (1e7, 1e-6), (1e-6, 1e6)])
def test_maximisers_in_any_units(symbol, money, amount):
    units = np.array([money, amount, 1])
    slopes = {"a": [3, 0.5, 0.25], "cost[ours]": [-6, -1, 0.5], "cost[theirs]": [3, 0.5, -0.75], "capacity": [0, 0, 0]}
    table = check(duopoly(symbol, 100, money, amount), {name: list(units * row) for name, row in slopes.items()})
    assert list(table.index) == ["objective", "own", "rival"]
    assert list(table.columns) == list(slopes)


def test_a_bound_is_differentiated_at_the_parameters_of_a_saved_result(tmp_path):
    solve(duopoly(), parameters={"capacity": 4}).save(tmp_path / "result.json")
    table = sensitivity(duopoly(), Result.load(tmp_path / "result.json"), wrt=["capacity", "cost[ours]"])
    assert table.to_numpy() == pytest.approx(np.array([[2, -4], [1, 0], [-0.5, 0]]))


def test_a_bound_that_is_just_reached_is_a_kink():
    table = check(duopoly(capacity=6), {"a": None, "capacity": None})
    assert "the upper bound on own" in table.attrs["kinks"]["a"]
    assert "No derivative in a, cost[ours]" in str(table)


def test_a_method_without_the_polish_is_accurate_enough():
    check(duopoly(), {"a": [3, 0.5, 0.25]}, polish=False)


def on_the_kink(target, as_program):
    """The reply is max(x - k, 0), and the leader minimises (x - target)^2 + y."""
    model = Model()
    k = model.parameter("k", 1)
    model.parameter("unused", 1)
    x = model.leader.variable("x", lower=-5, upper=5)
    y = model.follower.variable("y", lower=0)
    model.leader.minimize((x - model.parameter("target", target)) ** 2 + y)
    if as_program:
        model.follower.minimize(y)
        model.follower.subject_to(y >= x - k)
    else:
        model.follower.minimize((y - x + k) ** 2)
    return model


@pytest.mark.parametrize("as_program", [False, True], ids=["biactive", "degenerate vertex"])
def test_an_optimum_that_stays_on_the_followers_kink_is_smooth(as_program):
    check(on_the_kink(1.2, as_program), {"k": [-0.4, 1, 0], "target": [0.4, 0, 0]})


@pytest.mark.parametrize("target", [1, 1.5])
@pytest.mark.parametrize("as_program", [False, True], ids=["biactive", "degenerate vertex"])
def test_an_optimum_that_is_about_to_leave_the_followers_kink_is_not(as_program, target):
    check(on_the_kink(target, as_program), {"k": None, "target": None, "unused": [0, 0, 0]})


def test_redundant_rows_are_harmless_unless_a_parameter_parts_them():
    model = Model()
    both = model.parameter("both", 2)
    one = model.parameter("one", 0)
    x = model.leader.variable("x", lower=0, upper=1)
    y = model.follower.variable("y", size=2, lower=0)
    model.follower.maximize(y[0] + y[1])
    model.follower.subject_to(y[0] <= both + x, 3 * y[0] <= 3 * (both + x) + one, y[0] == y[1], 2 * y[1] == 2 * y[0])
    model.leader.maximize(y[1])
    table = check(model, {"both": [1, 0, 1, 1], "one": None})
    assert "More constraints bind" in table.attrs["kinks"]["one"]


def test_variables_that_are_not_unique_leave_the_objective_its_derivative():
    model = Model()
    x = model.leader.variable("x", size=2, lower=0, upper=10)
    y = model.follower.variable("y")
    model.follower.minimize((y - x[0] - x[1]) ** 2)
    model.leader.subject_to(y >= model.parameter("demand", 3))
    model.leader.minimize(model.parameter("price", 2) * y + model.parameter("surcharge", 0) * x[0])
    table = check(model, {"demand": [2, NAN, NAN, 1], "price": [3, NAN, NAN, 0], "surcharge": None})
    assert table.attrs["not_unique"] == ["x[0]", "x[1]"]


def test_two_separate_optima_make_a_kink_only_where_their_slopes_differ():
    model = Model()
    x = model.leader.variable("x", lower=-2, upper=2)
    y = model.follower.variable("y")
    model.follower.minimize((y - x) ** 2)
    model.leader.minimize((y**2 - 1) ** 2 + model.parameter("tilt", 0) * y + model.parameter("offset", 1))
    check(model, {"tilt": None, "offset": [1, 0, 0]}, multistart=8)


def test_a_toll_follows_the_tie_of_two_routes():
    model = Model()
    demand = model.parameter("demand", 10)
    toll = model.leader.variable("toll", lower=0, upper=1e3)
    flow = model.follower.variable("flow", size=2, lower=0)
    model.follower.minimize((1 + toll) * flow[0] + model.parameter("detour", 5) * flow[1])
    model.follower.subject_to(ca.sum1(flow) == demand)
    model.leader.maximize(toll * flow[0])
    slopes = {"demand": [4, 0, 1, 0], "detour": [10, 1, 0, 0]}
    check(model, slopes)
    check(model, slopes, pessimistic=True)  # These are the slopes of the limit.


def test_a_pessimist_keeps_the_worst_reply():
    model = Model()
    x = model.leader.variable("x", lower=0, upper=model.parameter("most", 2))
    growth = model.follower.variable("growth", lower=0)
    product = model.follower.variable("product", lower=0)
    model.follower.maximize(growth)
    model.follower.subject_to(growth <= 1 - x / 4, product >= model.parameter("share", 1) * x, product <= 5 - x)
    model.leader.maximize(product)
    check(model, {"most": [1, 1, -0.25, 1], "share": [2, 0, 0, 2]}, pessimistic=True)
    check(model, {"most": [0, 0, 0, 0], "share": [0, 0, 0, 0]})


@SYMBOLS
def test_a_price_that_the_leader_chooses_among_several(symbol):
    model = Model(symbol=symbol)
    offer = model.leader.variable("offer", lower=0, upper=100)
    output = model.follower.variable("output", size=3, lower=0)
    model.follower.minimize(50 * output[1] + model.parameter("cap", 1000) * output[2])
    balance = model.follower.subject_to(ca.sum1(output) == model.parameter("load", 60))
    model.follower.subject_to(output[0] <= offer, output[1] <= 40)
    model.leader.maximize(balance.shadow_price * output[0])
    model.leader.subject_to(offer >= 15)
    check(model, {"cap": [20, 0, 0, 0, 0], "load": [1000, 1, 1, 0, 0]})


@pytest.mark.parametrize(("first", "second"), [(0, 0), (0, 0.5), (0.25, 0.5)], ids=["independent", "chain", "game"])
def test_several_followers(first, second):
    """The replies solve u = x + first * v and v = p + second * u. The leader wants x = 0 and u + v = 1."""
    model = Model()
    p = model.parameter("p", 2)
    x = model.leader.variable("x")
    one = model.add_follower("one")
    two = model.add_follower("two")
    u = one.variable("u")
    v = two.variable("v")
    one.minimize((u - x - (first * v if first else 0)) ** 2)
    two.maximize(-((v - p - (second * u if second else 0)) ** 2))
    model.leader.minimize(x**2 + (u + v - 1) ** 2)
    replies = np.linalg.inv([[1, -first], [-second, 1]])
    in_x, in_p = replies.sum(axis=0)
    slope = -in_x * in_p / (1 + in_x**2)
    check(model, {"p": [2 * in_p * (2 * in_p - 1) / (1 + in_x**2), slope, *(replies @ [slope, 1])]})


@SYMBOLS
@pytest.mark.parametrize("in_norm", [False, True])
def test_a_lasso_without_a_leader(symbol, in_norm):
    model = Model(symbol=symbol)
    y = model.follower.variable("y", size=3)
    penalty = ca.norm_1(y) if in_norm else ca.sum1(ca.fabs(y))
    model.follower.minimize(ca.sumsqr(y - model.parameter("data", [3, 0.5, -1])) / 2 + penalty)
    model.leader.minimize(ca.sum1(y))
    check(model, {"data[0]": [1, 1, 0, 0], "data[1]": [0, 0, 0, 0], "data[2]": None})


@SYMBOLS
def test_a_follower_that_neither_buys_nor_sells(symbol):
    """Only together are its two kinks convex."""
    model = Model(symbol=symbol)
    x = model.leader.variable("x", lower=0, upper=5)
    y = model.follower.variable("y")
    net = y - x - model.parameter("own", 1)
    model.follower.minimize((y - 4) ** 2 + 5 * ca.fmax(net, 0) + ca.fmin(net, 0))
    model.leader.minimize(x**2 + (y - 4) ** 2)
    check(model, {"own": [-3, -0.5, 0.5]})


@SYMBOLS
def test_kinks_of_the_leader_and_of_a_parameter(symbol):
    model = Model(symbol=symbol)
    x = model.leader.variable("x", lower=-9, upper=9)
    y = model.follower.variable("y")
    model.follower.minimize((y - 2 * x) ** 2)
    worst = ca.mmax(ca.vertcat(y - model.parameter("p", 3), -x))
    step = model.parameter("step", 0)
    model.leader.minimize(worst + ca.fabs(model.parameter("q", 0)) + ca.if_else(step > 0, step, 0))
    check(model, {"p": [-1 / 3, 1 / 3, 2 / 3], "q": None, "step": None})


def test_integers_are_held_beside_a_big_m():
    model = Model()
    built = model.leader.variable("built", size=2, binary=True)
    made = model.follower.variable("made", size=2, lower=0)
    model.follower.minimize(ca.sumsqr(made - model.parameter("wanted", 4)))
    model.follower.subject_to(made <= model.parameter("M", 1e7) * built)
    model.leader.subject_to(ca.sum1(built) <= model.parameter("budget", 1))
    model.leader.maximize(made[0] + 2 * made[1] - model.parameter("cost", 1) * ca.sum1(built))
    check(model, {"wanted": [2, 0, 0, 0, 1], "M": [0] * 5, "cost": [-1, 0, 0, 0, 0], "budget": None})


def test_a_price_stays_where_an_integer_follower_is_about_to_leave():
    model = Model()
    price = model.leader.variable("price", lower=0, upper=10)
    buys = model.follower.variable("buys", binary=True)
    model.follower.maximize((model.parameter("worth", 4) - price) * buys)
    model.leader.maximize(3 * price * buys)
    check(model, {"worth": [3, 1, 0]})


def test_an_optimum_at_the_tie_of_two_wells():
    """The follower takes the right well, y = 1, as long as x >= p."""
    model = Model()
    x = model.leader.variable("x", lower=-1, upper=1)
    y = model.follower.variable("y", lower=-2, upper=2)
    model.follower.minimize((y**2 - 1) ** 2 - (x - model.parameter("p", 0.2)) * y)
    model.leader.minimize(x - 5 * y)
    check(model, {"p": [1, 1, 0]}, multistart=4)


def test_a_trace_amount_is_not_taken_for_zero():
    model = Model()
    energy = model.parameter("energy", 30)
    n = model.follower.variable("n", size=2, lower=0, start=0.5)
    model.follower.minimize(energy * n[1] + ca.dot(n, ca.log(n)))
    model.follower.subject_to(ca.sum1(n) == 1)
    model.leader.minimize(1e12 * n[1])
    table = sensitivity(model, solve(model))
    assert table["energy"][["objective", "n[1]"]].tolist() == pytest.approx(-np.exp(-30) * np.array([1e12, 1]), 1e-4, 0)


def test_thousands_of_variables_and_a_large_table():
    """The followers share a budget, and all see the leader's variable: the KKT matrix has a dense row and column."""
    count = 2000
    model = Model()
    table = model.parameter("table", np.ones((count, 6)))
    x = model.leader.variable("x")
    y = model.follower.variable("y", size=count, lower=0)
    model.follower.minimize(ca.sumsqr(y - table[:, 0] - x * np.cos(np.arange(count) * np.pi)))
    model.follower.subject_to(ca.sum1(y) <= model.parameter("budget", count / 2))
    model.leader.minimize((y[0] - 0.75) ** 2 + x**2)
    found = sensitivity(model, solve(model), wrt=["table[0,0]", "table[5,3]", "budget"])
    assert found.loc["x"].tolist() == pytest.approx([-(1 - 1 / count) / 2, 0, -1 / count / 2], abs=1e-12)
    assert found.loc["y[1]", "budget"] == pytest.approx(1.5 / count)


def test_what_does_not_apply_is_refused():
    model = duopoly()
    result = solve(model)
    other = duopoly(money=2)
    for problem, given, wrt, message in [
        ("ClarkWesterberg1990", solve("ClarkWesterberg1990"), None, "no parameters"),
        (model, "result.json", None, "Result.load"),
        (model, solve(model, time_limit=1e-9), None, "status is 'time_limit'"),
        (on_the_kink(1, False), result, None, "not one of this problem: they differ in the variable"),
        (other, result, None, "the objective at its point is 36, and not 18"),
        (model, result, "cots", "Did you mean 'cost'"),
        (model, result, [], "wrt must name"),
    ]:
        with pytest.raises(OptionError, match=message):
            sensitivity(problem, given, wrt=wrt)


def test_a_point_that_is_not_stationary_is_refused():
    result = solve(duopoly(capacity=4))
    moved = replace(result, parameters={**result.parameters, "capacity": 5.0})
    with pytest.raises(OptionError, match="seems to gain by a small step"):
        sensitivity(duopoly(), moved)


def test_a_python_file_has_derivatives_in_its_declared_parameters_only(tmp_path):
    path = tmp_path / "model.py"
    path.write_text(
        "from sensbilevel import Model\n"
        "def build(weight=2.0):\n"
        "    model = Model()\n"
        "    y = model.follower.variable('y')\n"
        "    model.follower.minimize((y - model.parameter('p', 1)) ** 2)\n"
        "    model.leader.minimize(weight * y)\n"
        "    return model\n"
    )
    result = solve(path, parameters={"weight": 3})
    for problem in (path, pickle.loads(pickle.dumps(load(path, {"weight": 3})))):
        assert sensitivity(problem, result).to_dict() == {"p": {"objective": pytest.approx(3), "y": pytest.approx(1)}}
    with pytest.raises(OptionError, match="argument of build"):
        sensitivity(path, result, wrt="weight")


def test_the_command_prints_a_kink_with_its_reason(tmp_path, capsys):
    path = tmp_path / "kink.toml"
    path.write_text(
        '[parameters]\np = 0\nq = 1\n[leader]\nminimize = "y + 2*q"\n'
        '[follower]\nvariables.y = { lower = 0, unit = "kg" }\nminimize = "(y - p)^2"\n'
    )
    assert main(["sensitivity", str(path)]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split() for line in lines[2:4]] == [["objective", "2", "-", "2"], ["y", "(kg)", "0", "-", "0"]]
    assert lines[-1].startswith("No derivative in p.")

    saved = str(tmp_path / "result.json")
    assert main(["solve", str(path), "--set", "p=1", "--output", saved]) == 0
    capsys.readouterr()
    assert main(["sensitivity", str(path), "--result", saved, "--wrt", "p", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["sensitivity"]["y"] == {"p": pytest.approx(1)}
    assert main(["sensitivity", str(path), "--result", saved, "--set", "p=2"]) == 2
    assert main(["sensitivity", str(path), "--time-limit", "1e-9"]) == 1


def test_a_size_at_zero_may_have_an_infinitely_steep_cost():
    model = Model()
    size = model.leader.variable("size", size=2, lower=0, upper=9, start=[1, 0])
    made = model.follower.variable("made")
    model.follower.minimize((made - ca.sum1(size)) ** 2)
    model.leader.subject_to(made >= model.parameter("demand", 4))
    model.leader.minimize(ca.sqrt(size[0]) + 5 * ca.sqrt(size[1]))
    check(model, {"demand": [0.25, 1, 0, 1]})


def test_a_result_near_the_optimum_is_differentiated_at_the_optimum():
    model = Model()
    x = model.leader.variable("x")
    y = model.follower.variable("y")
    model.follower.minimize((y - x) ** 2)
    model.leader.minimize(ca.exp(y) - model.parameter("p", 2) * x)
    result = solve(model)
    near = replace(result, x=result.x + 5e-4, y=result.y + 5e-4)
    assert sensitivity(model, near)["p"].tolist() == pytest.approx([-np.log(2), 0.5, 0.5], rel=1e-6)


@pytest.mark.parametrize("rank", [0, 2, 4])
def test_both_inverses_agree_with_numpy_on_a_singular_matrix(rank):
    random = np.random.default_rng(0)
    rows = random.normal(size=(5, 9))
    A = sp.csr_matrix(np.vstack([rows, rows[0] - rows[1]]))
    factor = random.normal(size=(9, rank))
    cross = A.T @ random.normal(size=(6, 9))  # This has no curvature along the rows, but moves their multipliers.
    W = sp.csr_matrix(factor @ factor.T + cross + cross.T)
    K = saddle(W, A).toarray()
    null = np.eye(15) - np.linalg.pinv(K, 1e-10) @ K
    right = K @ random.normal(size=(15, 3))
    of_rows = Pseudoinverse(saddle(0 * W, A))
    for inverse in (Pseudoinverse(saddle(W, A)), ReducedInverse(W, of_rows, null_basis(of_rows, 9, 20))):
        assert inverse.null_part(np.eye(15)) == pytest.approx(null, abs=1e-5)
        assert K @ inverse.solve(right) == pytest.approx(right, abs=1e-7)


@pytest.mark.parametrize("in_other_units", [False, True])
@pytest.mark.parametrize(("name", "kinks"), [("BardBook1998", 0), ("Bard1991Ex1", 2), ("DeSilva1978", 3)])
def test_catalogue_problems_agree_with_differences_of_solves(name, kinks, in_other_units):
    problem, units = EXPERIMENT["with_parameters"](load(name), in_other_units)
    verdicts = [word for _, word in EXPERIMENT["judged"](problem, solve(problem), units)]
    assert sorted(verdicts) == ["agrees"] * (4 - kinks) + ["kink"] * kinks


def test_an_exponent_has_a_derivative_beside_a_base_of_zero():
    model = Model()
    y = model.follower.variable("y", size=2, lower=0, start=1)
    power = model.parameter("power", 4)
    model.follower.minimize(ca.sum1(y**power) / power - model.parameter("reward", 8) * y[0] + y[1])
    model.leader.minimize(ca.sum1(y))
    in_power = -2 * np.log(8) / 9
    check(model, {"power": [in_power, in_power, 0], "reward": [1 / 12, 1 / 12, 0]})


def test_a_pessimist_keeps_the_worst_price():
    model = Model()
    built = model.leader.variable("built", binary=True)
    output = model.follower.variable("output", size=3, lower=0)
    model.follower.minimize(ca.dot(model.parameter("bid", [50, 90]), output[1:]))
    balance = model.follower.subject_to(ca.sum1(output) == 60)
    model.follower.subject_to(output[0] <= 20 * built, output[1] <= 40)
    model.leader.maximize(balance.shadow_price * output[0])
    earned = [20, 0, 0, 0, 0]
    check(model, {"bid[0]": earned, "bid[1]": [0] * 5}, pessimistic=True)
    check(model, {"bid[0]": [0] * 5, "bid[1]": earned})


def test_a_follower_without_multipliers_has_no_slope_in_what_moves_its_row():
    """The reply is y = -sqrt(room), which has an infinite slope at zero and no value below. And x is the target."""
    model = Model("Double root")
    x = model.leader.variable("x", start=1)
    y = model.follower.variable("y", start=1)
    model.leader.minimize((x - model.parameter("target", 1)) ** 2 + y**2)
    model.follower.minimize(x**2 * y)
    model.follower.subject_to(y**2 <= model.parameter("room", 0))
    check(model, {"room": None, "target": [0, 1, 0]})
