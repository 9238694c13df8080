"""Linear problems written as MPS and AUX files: what HiGHS finds in them, and what they read back to."""

from itertools import product
from math import inf

import casadi as ca
import highspy
import numpy as np
import pytest
import scipy.sparse as sp

from sensbilevel import BilevelProblem, Model, ModelError, OptionError, load, solve, write_instance


def as_highs_reads(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    return highs.getLp()


def small():
    model = Model("small")
    x = model.leader.variable("x", lower=0, upper=4)
    y = model.follower.variable("y", size=2, lower=0, upper=3)
    model.leader.minimize(x - y[0])
    model.follower.minimize(y[0] + y[1])
    model.follower.subject_to(y[0] + y[1] >= x, name="demand")
    return model, x, y


def test_highs_reads_the_same_program(tmp_path):
    lower = [-inf, -inf, 0, 1, 2, -3]
    upper = [inf, -1, inf, inf, 2, -1]
    model = Model("my plant")
    price = model.parameter("price", 1)
    x = model.leader.variable("x", names=["a b", "a_b", "c", "d", "e", "f"], lower=lower, upper=upper, integer=True)
    y = model.follower.variable("y", size=6, lower=lower, upper=upper)
    model.leader.maximize(x[0] / 3 + price * y[1] + 7)
    model.follower.maximize(2 * y[0] + x[1] + 5)
    model.leader.subject_to(x[0] + y[0] >= -2)
    model.follower.subject_to(y[2] + 1 == x[3] / 7, name="mass balance")
    write_instance(load(model, {"price": 4}), tmp_path / "plant.aux")

    lp = as_highs_reads(tmp_path / "plant.mps")
    A = sp.csc_matrix((lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_))
    assert dict(A.todok()) == {(0, 0): -1, (0, 6): -1, (1, 3): -1 / 7, (1, 8): 1}
    assert (list(lp.row_lower_), list(lp.row_upper_)) == ([-inf, -1], [2, -1])
    assert (list(lp.col_lower_), list(lp.col_upper_)) == (lower * 2, upper * 2)
    assert (list(lp.col_cost_), lp.offset_) == ([-1 / 3, 0, 0, 0, 0, 0, 0, -4, 0, 0, 0, 0], -7)
    assert [int(kind) for kind in lp.integrality_] == [1] * 6 + [0] * 6
    assert (lp.col_names_[:2], lp.row_names_) == (["x[a_b]~0", "x[a_b]"], ["leader_0", "mass_balance"])
    aux = " ".join((tmp_path / "plant.aux").read_text().split())
    assert aux == "N 6 M 1 LC 6 LC 7 LC 8 LC 9 LC 10 LC 11 LR 1 LO -2 LO 0 LO 0 LO 0 LO 0 LO 0 OS 1"
    back = load(tmp_path / "plant.aux")
    assert np.array_equal([*back.x_bounds, *back.y_bounds], [lower, upper] * 2)


@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_is_that_of_enumeration(seed, tmp_path):
    random = np.random.default_rng(seed)
    A = random.integers(-3, 4, (2, 4))
    F, f = random.integers(-5, 6, (2, 4))
    symbol = [ca.SX, ca.MX][seed % 2]
    x = symbol.sym("x", 2)
    y = symbol.sym("y", 2)
    v = ca.vertcat(x, y)
    box = {"x_bounds": (-1, 2), "y_bounds": (-1, 2), "x_integer": True, "y_integer": True}
    problem = BilevelProblem(x=x, y=y, F=ca.dot(F, v) + 3, f=ca.dot(f, v), g=ca.mtimes(ca.DM(A), v) - 2, **box)
    write_instance(problem, tmp_path / "seeded.aux")

    grid = list(product(range(-1, 3), repeat=2))
    points = [[np.array([*x, *y]) for y in grid if (A @ [*x, *y] <= 2).all()] for x in grid]
    best = min(min((f @ v, F @ v + 3) for v in replies)[1] for replies in points if replies)
    assert solve(tmp_path / "seeded.aux", prove=True).objective == pytest.approx(best)


def two_followers(dependent):
    model = Model()
    x = model.leader.variable("x", lower=0, upper=4)
    north = model.add_follower("north")
    south = model.add_follower("south")
    a = north.variable("q", lower=0)
    b = south.variable("q", lower=0)
    north.maximize(a)
    north.subject_to(a <= x)
    south.minimize(b)
    south.subject_to(b >= 6 - (a if dependent else 2 * x))
    model.leader.minimize(a + b)
    return model


def test_independent_followers_become_one(tmp_path):
    write_instance(two_followers(dependent=False), tmp_path / "two.mps")
    result = solve(tmp_path / "two.aux")
    assert [result[name] for name in ("x", "north.q", "south.q")] == pytest.approx([3, 3, 0], abs=1e-6)
    with pytest.raises(ModelError, match="followers use each other's variables"):
        write_instance(two_followers(dependent=True), tmp_path / "two.aux")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model, x, y: model.follower.subject_to(x * y[0] <= 1, name="heat"), "follower's constraint heat is"),
        (lambda model, x, y: model.leader.subject_to(ca.fabs(y[1]) <= 1), r"leader's constraint abs\(y\[1\]\) <= 1"),
        (lambda model, x, y: model.leader.subject_to(ca.floor(x) <= 1, name="step"), "constraint step is not linear"),
        (lambda model, x, y: model.leader.subject_to(1e25 * x <= 1, name="big"), "big holds a number of 1e"),
        (
            lambda model, x, y: model.leader.subject_to(model.follower.subject_to(y[0] <= x).shadow_price <= 1),
            "shadow price",
        ),
        (lambda model, x, y: (one := model.for_all("u")).require(one.variable("u", lower=0, upper=1) <= x), "for_all"),
    ],
)
def test_what_the_format_cannot_hold_is_named(change, message, tmp_path):
    model, x, y = small()
    change(model, x, y)
    with pytest.raises(ModelError, match=message):
        write_instance(model, tmp_path / "small.aux")
    assert not list(tmp_path.iterdir())


def test_a_nonlinear_objective_and_a_wrong_path(tmp_path):
    with pytest.raises(ModelError, match="the leader's objective is not linear"):
        write_instance("ClarkWesterberg1990a", tmp_path / "a.aux")
    with pytest.raises(OptionError, match=r"must end in \.aux"):
        write_instance(small()[0], tmp_path / "a.lp")
    (tmp_path / "a.aux").mkdir()
    with pytest.raises(OptionError, match="it is a directory"):
        write_instance(small()[0], tmp_path / "a.aux")
    assert not (tmp_path / "a.mps").exists()
