"""What the problems of one model share, and what they may not."""

import pickle

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model, ModelError, load
from sensbilevel.certify.statement import statement_of
from sensbilevel.model.compiled import family


@pytest.fixture(params=["SX", "MX", "MX, not expanded"])
def symbol(request, monkeypatch):
    if request.param == "MX, not expanded":
        monkeypatch.setattr("sensbilevel.model.checks._multiplications", lambda function: np.inf)
    return ca.SX if request.param == "SX" else ca.MX


def with_follower(objective, symbol=ca.SX, value=3.0):
    """The follower minimises objective(x, y, a) over 0 <= y <= 2, where a is the parameter."""
    model = Model(symbol=symbol)
    a = model.parameter("a", value)
    x = model.leader.variable("x", lower=1, upper=2)
    y = model.follower.variable("y", lower=0, upper=2, start=1)
    model.leader.minimize(x + y)
    model.follower.minimize(objective(x, y, a))
    return model.build()


def statement_at(problem, value):
    return statement_of(problem.with_parameters({"a": value}))


def test_the_released_functions_have_the_numbers_in_them(symbol):
    problem = with_follower(lambda x, y, a: ca.exp(a) * x * y + a, symbol).with_parameters({"a": 0.5})
    assert problem.follower.n_in() == problem.leader.n_in() == 2
    assert problem.follower.is_a("SXFunction") == (problem.symbol is ca.SX)
    assert float(problem.follower(2, 3)[0]) == pytest.approx(6 * np.exp(0.5) + 0.5)


def test_a_problem_can_be_differentiated_in_a_parameter_that_is_zero(symbol):
    parametric, values = with_follower(lambda x, y, a: ca.sin(a) * x * y, symbol, value=0.0)._member
    a = symbol.sym("a")
    slope = ca.Function("slope", [a], [ca.gradient(parametric.follower(2, 3, a)[0], a)])
    assert float(slope(values)) == pytest.approx(6)


def test_a_parameter_times_a_variable_is_linear(symbol):
    problem = with_follower(lambda x, y, a: ca.fabs(a) * y / ca.sqrt(a), symbol)
    assert statement_of(problem).form.linear
    assert statement_at(problem, 5).symbolic is statement_of(problem).symbolic


@pytest.mark.parametrize("first", [3.0, 0.0, -3.0])
def test_curvature_follows_the_value(symbol, first):
    problem = with_follower(lambda x, y, a: a * y**2 + x * y, symbol, first)
    forms = [statement_at(problem, value).form for value in (2, 0, -2, 0, 1)]
    assert [form.convex for form in forms] == [True, True, False, True, True]
    assert [form.linear for form in forms] == [False, True, False, True, False]


def test_the_composition_rules_see_the_value():
    problem = with_follower(lambda x, y, a: a * ca.exp(y) + y)
    assert [statement_at(problem, value).convexity.at(np.ones(1)) for value in (1, -1, 2)] == [True, False, True]


def test_convexity_follows_a_bound():
    model = Model()
    y = model.follower.variable("y", lower=model.parameter("a", 0.5), upper=2)
    model.leader.minimize(y)
    model.follower.minimize(y**3)
    assert [statement_at(model.build(), value).form.convex for value in (0.5, -1, 0.25)] == [True, False, True]


def test_an_exponent_is_structure(symbol):
    problem = with_follower(lambda x, y, a: y**a, symbol, 2.0)
    assert [statement_at(problem, value).form.linear for value in (2, 1, 3)] == [False, True, False]
    assert [statement_at(problem, value).form.convex for value in (2, 0.5)] == [True, False]


def test_a_condition_is_structure(symbol):
    problem = with_follower(lambda x, y, a: ca.if_else(a > 0, a * y, -(y**2)), symbol)
    assert [statement_at(problem, value).form.linear for value in (3, -3)] == [True, False]
    assert statement_at(problem, 4).symbolic is statement_at(problem, 3).symbolic


def test_a_term_that_is_switched_off_need_not_be_defined(symbol):
    problem = with_follower(lambda x, y, a: a * ca.log(y) + y, symbol)
    assert statement_at(problem, 0).expand(np.array([1.0, 0.0])).f == 0


def test_the_objectives_constant_follows_the_value(symbol):
    problem = with_follower(lambda x, y, a: 2 * (y + a**2), symbol)
    for value in (3, 1e6):
        statement = statement_at(problem, value)
        assert statement.follower_objective.constant == 2 * value**2
        assert statement.expand(np.array([1.0, 0.5])).f == 1


def test_a_value_that_makes_the_data_undefined_is_refused():
    problem = with_follower(lambda x, y, a: ca.log(a) * y)
    with pytest.raises(ModelError, match="follower's objective f holds NaN"):
        problem.with_parameters({"a": -1})


def test_a_table_is_written_in_and_the_other_parameters_are_not(symbol, monkeypatch):
    monkeypatch.setattr(family, "TABLE_ENTRIES", 2)
    model = Model(symbol=symbol)
    table = model.parameter("table", [1, 2, 3])
    y = model.follower.variable("y", size=3)
    model.leader.minimize(y[0])
    model.follower.minimize(model.parameter("a", 2) * ca.dot(table, y))
    problem = model.build()
    other_table = problem.with_parameters({"table": [4, 5, 6]})
    assert statement_at(problem, 3).symbolic is statement_of(problem).symbolic
    assert statement_at(other_table, 3).symbolic is statement_of(other_table).symbolic
    assert statement_of(other_table).symbolic is not statement_of(problem).symbolic
    assert list(statement_at(other_table, 3).expand(np.zeros(3)).follower_slope) == [12, 15, 18]


@pytest.mark.parametrize("size", [60, 110])
def test_dense_data_keeps_constant_derivatives(size):
    model = Model()
    y = model.follower.variable("y", size=size)
    model.leader.minimize(y[0])
    model.follower.minimize(model.parameter("a", 2) * ca.sumsqr(ca.DM(np.eye(size) + 0.5) @ y))
    assert statement_at(model.build(), 3).form.sparse.functions.derivatives.H.is_constant()


def test_a_pickled_problem_still_takes_new_values(symbol):
    problem = with_follower(lambda x, y, a: a * y**2, symbol)
    statement_of(problem)  # The set-up holds buffers, which do not pickle.
    copy = pickle.loads(pickle.dumps(problem))
    assert statement_at(copy, 5).expand(np.array([1.0, 2.0])).f == 20
    assert statement_at(copy, 5).symbolic is statement_of(copy).symbolic


def test_a_file_is_built_again_only_for_an_argument_of_build(tmp_path, capsys):
    path = tmp_path / "plants.py"
    path.write_text(
        "import casadi as ca\n"
        "from sensbilevel import Model\n"
        "def build(plants=2):\n"
        "    print('built', plants)\n"
        "    model = Model()\n"
        "    y = model.follower.variable('y', size=plants)\n"
        "    model.leader.minimize(ca.sum1(y))\n"
        "    model.follower.minimize(ca.sumsqr(y - model.parameter('a', 1.0)))\n"
        "    return model\n"
    )
    problem = load(path).with_parameters({"a": 2}).with_parameters({"plants": 3})
    assert problem.parameters == {"a": 2, "plants": 3}
    problem = problem.with_parameters({"plants": 3, "a": 4})
    assert float(problem.follower([], [0, 0, 0])[0]) == 48
    assert capsys.readouterr().out == "built 2\nbuilt 3\n"
