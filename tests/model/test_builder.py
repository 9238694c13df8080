"""Model."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest

from sensbilevel import BilevelProblem, Model, ModelError, OptionError, QVIProblem, load


def started(symbol=ca.SX):
    model = Model("small", symbol=symbol)
    return model, model.leader.variable("x", lower=1, upper=8), model.follower.variable("y", size=2, start=[3, 4])


def finish(model, x, y):
    model.leader.minimize(x)
    model.follower.minimize(ca.sumsqr(y))
    return load(model)


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_comparisons_become_rows(symbol, values):
    model, x, y = started(symbol)
    model.leader.maximize(x * y[0])
    model.leader.subject_to(x >= 2, y[0] == x)
    model.follower.maximize(-ca.sumsqr(y))
    model.follower.subject_to(y <= x, [np.array([1, 2]) <= y], ca.vertcat(y[0] == 1, y[1] <= 9))
    problem = load(model)
    assert isinstance(problem, BilevelProblem)
    F, G, H, f, g, h = values(problem, 3, [5, 7])
    assert (F, G, f, g) == (-15, [-1], 74, [2, 4, -4, -5, -2])
    assert (H, h) == ([2], [4])
    assert (problem.leader_sign, problem.follower_sign) == (-1, -1)
    assert (problem.x0.tolist(), problem.y0.tolist()) == ([1], [3, 4])


def test_labels_read_as_the_model_was_written():
    model, x, y = started()
    price = model.parameter("price", 2)
    flow = model.follower.variable("flow", unit="kg/s")
    model.follower.subject_to(y[1] <= price * x + 1, flow >= 0, (x - (flow - 1)) ** 2 / (x * flow) <= ca.exp(-x))
    model.follower.subject_to(y >= x, name="floor")
    model.follower.subject_to(sum(ca.sin(k * flow) for k in range(50)) <= 1)
    labels = finish(model, x, y).labels
    assert list(labels.y) == ["y[0]", "y[1]", "flow"]
    assert [(v.name, v.level, v.start, v.scalar, v.unit) for v in labels.variables[1:]] == [
        ("y", "follower", 0, False, ""),
        ("flow", "follower", 2, True, "kg/s"),
    ]
    assert list(labels.g) == [
        "y[1] <= price*x + 1",
        "flow >= 0",
        "(x - (flow - 1))^2/(x*flow) <= exp(-x)",
        "floor [0]",
        "floor [1]",
        "g[5]",
    ]


def test_a_comparison_that_always_holds_adds_no_row():
    model, x, y = started()
    model.follower.subject_to(x**2 >= 0)
    assert len(finish(model, x, y).labels.g) == 0


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_parameters_reach_expressions_bounds_and_starts(symbol, values):
    model = Model(symbol=symbol)
    cap, matrix = model.parameter("cap", 2), model.parameter("A", [[1, 2], [3, 4]])
    y = model.follower.variable("y", size=2, lower=cap / 2, upper=[cap, 10])
    model.leader.minimize(cap * y[0])
    model.follower.minimize(0)
    model.follower.subject_to(matrix @ y <= 0)
    first = load(model)
    second = pickle.loads(pickle.dumps(first.with_parameters({"cap": 6}))).with_parameters({"A": [[0, 1], [0, 0]]})
    assert values(first, [], [1, 10])[::4] == [2, [21, 43]]
    assert values(second, [], [1, 10])[::4] == [6, [10, 0]]
    assert np.array_equal([*second.y_bounds, second.y0], [[3, 3], [6, 10], [3, 3]])
    assert (first.parameters["cap"], second.parameters["cap"]) == (2, 6)
    for bad, error, message in [
        ({"cpa": 1}, OptionError, "Did you mean 'cap'"),
        ([("cap", 1)], OptionError, "must map names"),
        ({"cap": [1, 2]}, ModelError, "declared as one number"),
        ({"cap": "high"}, ModelError, "must be a number"),
        ({"cap": np.nan}, ModelError, "NaN"),
        ({"cap": -1}, ModelError, r"bounds of y\[0\] are crossed"),
    ]:
        with pytest.raises(error, match=message):
            load(model, bad)


def test_a_problem_is_built_once_and_again_after_a_change():
    model, x, y = started()
    before = finish(model, x, y)
    assert load(model) is before
    model.leader.subject_to(x <= 4)
    assert (len(before.labels.G), len(load(model).labels.G)) == (0, 1)


def test_each_player_of_a_game_moves_alone(values):
    model = Model()
    x = model.leader.variable("x")
    first, second = model.add_follower("first"), model.add_follower("second")
    a, b = first.variable("a"), second.variable("b")
    model.leader.minimize(x)
    first.maximize((12 - x - a - b) * a)
    second.minimize(b**2 * a)
    first.subject_to(a + 2 * b <= 3)
    second.subject_to(a + 2 * b <= 3)
    problem = load(model)
    assert isinstance(problem, QVIProblem)
    assert values(problem, 1, [2, 3], [5, 7])[3:5] == [-(12 - 1 - 5 - 3) * 5 + 49 * 2, [8, 13]]
    assert problem.operator(1, [2, 3]).nonzeros() == [-4, 12]


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_variational_inequality_with_and_without_the_test_point(symbol, values):
    model, x, y = started(symbol)
    s = model.follower.test_point(y)
    model.leader.minimize(x)
    model.follower.variational_inequality(y - x)
    model.follower.subject_to(ca.vertcat(s[0] - y[1], y[1]) <= 0, y[0] <= x)
    assert values(load(model), 1, [2, 3], [50, 70])[3:5] == [50 + 140, [47, 70, 49]]


def foreign():
    return Model().leader.variable("x")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda m, x, y: m.leader.minimize(x) or m.leader.maximize(x), "objective of the leader is already set"),
        (lambda m, x, y: m.follower.minimize(x), "objective of the follower is already set"),
        (lambda m, x, y: m.follower.minimize(y), "vector of 2 entries"),
        (lambda m, x, y: m.leader.minimize(x <= 1), "is a comparison"),
        (lambda m, x, y: m.leader.subject_to(x <= 1, 1 <= 2), "Constraint 2 of the leader is the Python bool"),
        (lambda m, x, y: m.leader.subject_to(x < 1), "strict"),
        (lambda m, x, y: m.leader.subject_to(x != 1), "!="),
        (lambda m, x, y: m.leader.subject_to((x >= 0) <= 1), "chained"),
        (lambda m, x, y: m.leader.subject_to(ca.logic_and(x >= 0, x <= 1)), "not a comparison"),
        (lambda m, x, y: m.leader.subject_to(x - 1), "not a comparison"),
        (lambda m, x, y: m.leader.subject_to("x <= 1"), "must be a comparison"),
        (lambda m, x, y: m.leader.subject_to(math.exp(x) <= y[0]), r"casadi\.exp"),
        (lambda m, x, y: m.leader.subject_to(math.exp(x) <= 3), r"casadi\.exp"),
        (lambda m, x, y: m.leader.subject_to(foreign() <= 1), "another model"),
        (lambda m, x, y: m.follower.variable("x"), "declared twice"),
        (lambda m, x, y: m.parameter("y", 1), "declared twice"),
        (lambda m, x, y: m.parameter("p", np.inf), "infinite"),
        (lambda m, x, y: m.leader.variable("z", vtype="B"), "set 'integer' or 'binary'"),
        (lambda m, x, y: m.leader.variable("z", lb=0), "Did you mean 'lower'"),
        (lambda m, x, y: m.leader.variable("z", size=0), "at least 1"),
        (lambda m, x, y: m.leader.variable("z", size=2, start=[1, 2, 3]), "3 entries, but the variable has 2"),
        (lambda m, x, y: m.leader.variable("z", lower=2, upper=1), "bounds of z are crossed"),
        (lambda m, x, y: m.follower.variable("z", upper=x), "'z' uses 'x'.*subject_to"),
        (lambda m, x, y: m.follower.test_point(y), "belongs to a variational inequality"),
        (lambda m, x, y: m.follower.test_point(x), "whole variable of the follower"),
        (lambda m, x, y: m.add_follower("b").variable("z"), "objective of follower 'b' is missing"),
        (lambda m, x, y: m.add_follower("b"), "no variable for follower 'b'"),
        (lambda m, x, y: pickle.dumps(m), r"model\.build\(\)"),
    ],
)
def test_faults_are_named(fault, message):
    model, x, y = started()
    with pytest.raises(ModelError, match=message):
        fault(model, x, y)
        finish(model, x, y)


def test_a_missing_objective_is_named():
    with pytest.raises(ModelError, match="objective of the leader is missing"):
        load(started()[0])


def test_a_refused_call_changes_nothing():
    model, x, y = started()
    with pytest.raises(ModelError):
        model.leader.subject_to(x <= 1, x < 2)
    with pytest.raises(ModelError):
        model.leader.variable("z", lower=1, upper=0)
    model.leader.variable("z")
    problem = finish(model, x, y)
    assert (problem.n, len(problem.labels.G)) == (2, 0)


def test_assigning_to_a_method_is_not_silently_accepted():
    model, x, _ = started()
    with pytest.raises(AttributeError):
        model.leader.objective = x
