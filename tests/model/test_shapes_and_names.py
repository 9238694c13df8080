"""Matrices, named entries, expressions of a result, starts by name, and names that two followers share."""

import pickle

import casadi as ca
import numpy as np
import pytest

from sensbilevel import BilevelProblem, Model, ModelError, OptionError, Result, load, respond, solve, verify

TARGET = np.array([[1.0, 2, 3], [4, 5, 6]])
CAPS = np.array([[9, 9, 2.5], [9, 9, 9]])


def shipping(symbol=ca.SX, **layout):
    model = Model("shipping", symbol=symbol)
    scale = model.parameter("scale", 1.0)
    x = model.leader.variable("x", lower=0, upper=2)
    y = model.follower.variable("y", lower=0, upper=scale * ca.DM(CAPS), **layout or {"size": (2, 3)})
    model.follower.minimize(ca.sumsqr(y - x * TARGET))
    model.leader.minimize((x - 1) ** 2)
    return model, x, y, scale


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_a_matrix_keeps_its_shape_and_its_bounds_their_places(symbol, tmp_path):
    model, x, y, scale = shipping(symbol)
    result = solve(model)
    wanted = np.minimum(TARGET, CAPS)
    assert result["y"] == pytest.approx(wanted) and result[y] == pytest.approx(wanted)
    assert result["y[0,2]"] == result[y[0, 2]] == pytest.approx(2.5)
    assert result[ca.sum2(y) * x] == pytest.approx(wanted.sum(axis=1))
    assert solve(model, parameters={"scale": 2})[scale * y[0, 2]] == pytest.approx(6)
    assert verify(model, {"x": 1}, wanted).feasible and verify(model, 1, {"y": wanted}).feasible
    result.save(tmp_path / "r.json")
    assert Result.load(tmp_path / "r.json")["y"] == pytest.approx(wanted)


def test_entries_go_by_their_names():
    model = shipping(names=(["north", "south"], ["a", "b", "c"]))[0]
    result = solve(model)
    assert result["y[south, a]"] == pytest.approx(4) and result["y"].shape == (2, 3)
    assert str(result).partition(" north ")[2].split()[2] == "2.5" and "upper bound on y[north,c]" in str(result)
    with pytest.raises(KeyError, match=r"Did you mean 'y\[south,a\]'"):
        result["y[soutj,a]"]


def test_an_expression_must_be_the_models_own():
    (model, x, *_), (_, foreign, *_) = shipping(), shipping()
    result = solve(model)
    with pytest.raises(OptionError, match="'x' is not a variable"):
        result[foreign]
    with pytest.raises(OptionError, match="Ask by name"):
        pickle.loads(pickle.dumps(result))[x]
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    assert solve(BilevelProblem(x=x, y=y, F=(x - 2) ** 2, f=(y - x) ** 2))[x * y] == pytest.approx(4)


def reactor():
    model = Model()
    T = model.leader.variable("T", lower=300, upper=400, start=390)
    feed = model.leader.variable("feed", names=["A", "B"], lower=0, upper=5, start=1)
    y = model.follower.variable("y")
    model.follower.minimize((y - T) ** 2)
    model.leader.minimize((y - 350) ** 2 + ca.sumsqr(feed))
    return model


@pytest.mark.parametrize(
    ("x0", "start"),
    [
        ({"T": 320}, [320, 1, 1]),
        ({"feed": 2}, [390, 2, 2]),
        ({"feed[B]": 3}, [390, 1, 3]),
        ({"feed": {"A": 4}}, [390, 4, 1]),
    ],
)
def test_a_start_by_name_leaves_the_rest(x0, start):
    assert solve(reactor(), x0=x0).starts["x0"][0] == start


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        ({"t": 1}, "Did you mean 'T'"),
        ({"y": 1}, "Give it in y0"),
        ({"feed": [1, 2, 3]}, "has 3 entries"),
        ({"T": "hot"}, "number"),
    ],
)
def test_a_faulty_start_is_explained(x0, message):
    with pytest.raises(OptionError, match=message):
        solve(reactor(), x0=x0)


def test_a_point_by_name_must_be_whole():
    with pytest.raises(OptionError, match=r"no value for feed\[A\]"):
        respond(reactor(), {"T": 320})


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"size": (2, 3, 4)}, "two for a matrix"),
        ({"size": (2, 3), "lower": [1, 2, 3]}, "2-by-3 matrix"),
        ({"size": 3, "names": ["a", "b"]}, "Give one for each entry"),
        ({"names": ["a", "a"]}, "twice"),
        ({"names": "ab"}, "must be a list"),
        ({"integer": True, "lower": 0.2, "upper": 0.8}, "no whole number"),
        ({"binary": "yes"}, "True or False"),
    ],
)
def test_a_faulty_variable_is_explained(fields, message):
    with pytest.raises(ModelError, match=message):
        Model().leader.variable("z", **fields)


def test_two_followers_may_share_a_name():
    game = Model()
    x, players = game.leader.variable("x", lower=0, upper=12), [game.add_follower(name) for name in ("north", "south")]
    north, south = (player.variable("q", lower=0) for player in players)
    price = 12 - x - north - south
    game.leader.maximize(price * x)
    players[0].maximize(price * north)
    players[1].maximize((price - 1) * south)
    result = solve(game)
    assert [result["x"], result["north.q"], result[south]] == pytest.approx([6.5, 13 / 6, 7 / 6])
    with pytest.raises(KeyError, match=r"'north\.q' or 'south\.q'"):
        result["q"]
    with pytest.raises(ModelError, match="declared twice"):
        game.leader.variable("q")


GAME = """
[definitions]
price = "12 - x - north.q - south.q"
rent = "shadow_price(south.cap)"
[leader]
variables = { x = { lower = 0, upper = 12, integer = true } }
maximize = "price*x + 0*rent"
subject_to = "rent <= 1"
[followers.north]
variables = { q = { lower = 0 } }
maximize = "price*q"
subject_to.cap = "q <= 9"
[followers.south]
variables = { q = { lower = 0 } }
maximize = "price*q"
subject_to.cap = "q <= 1"
"""


def test_a_model_file_says_all_of_it(tmp_path):
    (path := tmp_path / "game.toml").write_text(GAME)
    # With south at its cap the price is (11 - x) / 2, and the cap's rent is that less 1.
    assert [solve(path)[name] for name in ("x", "north.q", "south.q")] == pytest.approx([7, 2, 1])
    path.write_text("""
        [leader]
        variables.on = { binary = true }
        minimize = "sum(y) + 2*on"
        [follower]
        variables.y = { size = [2, 3], lower = [[1, 2, 3], [4, 5, 6]], upper = 9 }
        maximize = "sum(y)"
        subject_to = "y[1] <= 9 - 3*on"
    """)
    assert solve(path)["y"] == pytest.approx(np.array([[9, 9, 9], [6, 6, 6]]))
    assert list(load(path).y_bounds[0]) == [1, 4, 2, 5, 3, 6]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("south.cap)", "cap)", "north.cap or south.cap"),
        ("south.cap)", "south.cup)", "Did you mean 'south.cap'"),
        ("north.q -", "q -", "north.q or south.q"),
        ('"q <= 9"', '"q <= rent"', "only the leader"),
        ('"q <= 1"', '"q <= shadow_price(north.cap)"', "only in the leader's"),
    ],
)
def test_a_faulty_model_file_is_explained(tmp_path, old, new, message):
    (path := tmp_path / "game.toml").write_text(GAME.replace(old, new))
    with pytest.raises(ModelError, match=message):
        load(path)


@pytest.mark.parametrize(
    ("rows", "place"),
    [
        (lambda y: np.array([[1, 2], [0, 0]]) @ y >= np.array([1, 5]), "in row 1, can never hold"),
        (lambda y: [y[0] >= 1, sum(a * y[0] for a in (0, 0)) >= 5], "at entry 1, can never hold"),
        (lambda y: [y[0] >= 1, sum(a * y[0] for a in (0, 0) if a) <= 5], "at entry 1, is the Python bool True"),
    ],
)
def test_a_row_whose_data_are_all_zero_is_named(rows, place):
    model = Model()
    with pytest.raises(ModelError, match=f"'demand' of the follower, {place}.*all zero") as caught:
        model.follower.subject_to(rows(model.follower.variable("y", size=2)), name="demand")
    assert "math" not in str(caught.value)
