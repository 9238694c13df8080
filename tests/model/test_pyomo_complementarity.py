"""A block of Pyomo's Complementarity conditions as a follower."""

import math

import casadi as ca
import pytest

from sensbilevel import Model, ModelError, from_pyomo, respond, solve, update_pyomo, verify

pyo = pytest.importorskip("pyomo.environ")
mpec = pytest.importorskip("pyomo.mpec")
between = pyo.inequality


def single(condition):
    """One condition on y. The leader wants x = 5 and y = 4."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-9, 9))
    m.one = pyo.Param(initialize=1, mutable=True)
    m.lower = pyo.Block()
    m.lower.y = pyo.Var()
    m.lower.condition = mpec.Complementarity(expr=mpec.complements(*condition(m.x, m.lower.y, m.one)))
    m.aim = pyo.Objective(expr=(m.x - 5) ** 2 + (m.lower.y - 4) ** 2)
    return m


# Each with its solution y(x).
FORMS = {
    "lower": (lambda x, y, one: (y >= 1, y - x >= 0), lambda x: max(x, 1)),
    "swapped": (lambda x, y, one: (x - y <= 0, one <= y), lambda x: max(x, 1)),
    "upper": (lambda x, y, one: (y <= 1, y <= x), lambda x: min(x, 1)),
    "no variable alone": (lambda x, y, one: (2 * y >= 2, y + 1 >= x + 1), lambda x: max(x, 1)),
    "own variable on both sides": (lambda x, y, one: (y <= 2 * y - 1, 3 * y >= 3 * x), lambda x: max(x, 1)),
    "moving limit": (lambda x, y, one: (y >= x, 2 * y >= 2), lambda x: max(x, 1)),
    "box": (lambda x, y, one: (between(-1, y, one), y - x), lambda x: min(max(x, -1), 1)),
    "box second": (lambda x, y, one: (y - x, between(-1, y, 1)), lambda x: min(max(x, -1), 1)),
    "box of an expression": (lambda x, y, one: (between(-1, 2 * y + 1, 3), y - x), lambda x: min(max(x, -1), 1)),
    "moving box": (lambda x, y, one: (between(x - 1, y, x + 1), y), lambda x: min(max(0, x - 1), x + 1)),
    "half a box": (lambda x, y, one: (between(1, y, math.inf), y - x), lambda x: max(x, 1)),
    "equation": (lambda x, y, one: (2 * y == x, y), lambda x: x / 2),
    "equation second": (lambda x, y, one: (y >= 0, y + x == 1), lambda x: 1 - x),
    "open limit": (lambda x, y, one: (y <= math.inf, y >= x), lambda x: x),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_has_its_solution(form):
    condition, solution = FORMS[form]
    problem = from_pyomo(single(condition))
    for x in (-3, 0.5, 4):
        assert respond(problem, [x]).y[0] == pytest.approx(solution(x), abs=1e-6)


def test_an_auxiliary_variable_is_not_written_back():
    m = single(FORMS["no variable alone"][0])
    result = solve(from_pyomo(m, follower=m.lower))
    update_pyomo(m, result)
    assert (m.x.value, m.lower.y.value, result["lower.condition"]) == pytest.approx((4.5, 4.5, 7))


def test_a_limit_that_is_a_parameter_stays_one():
    problem = from_pyomo(single(FORMS["box"][0]))
    assert solve(problem, parameters={"one": 2})["y"] == pytest.approx(2)


@pytest.mark.parametrize("as_bound", [True, False])
def test_other_limits_rule_out_equilibria_and_make_no_new_ones(as_bound):
    m = single(FORMS["lower"][0])
    if as_bound:
        m.lower.y.setub(2)
    else:
        m.lower.cap = pyo.Constraint(expr=m.lower.y <= 2)
    # Were y held at 2 by the limit, the leader would go on to x = 5.
    result = solve(from_pyomo(m))
    assert (result["x"], result["y"]) == pytest.approx((2, 2))


@pytest.mark.parametrize(("value", "x"), [(3, 3), (1, 1)])
def test_the_condition_of_a_fixed_variable_still_holds(value, x):
    m = single(FORMS["lower"][0])
    m.lower.z = pyo.Var()
    m.lower.copy = pyo.Constraint(expr=m.lower.z == m.x)
    m.lower.y.fix(value)
    assert solve(from_pyomo(m)).x == pytest.approx([x])


def dispatch(quantity=1.0, money=1.0):
    """The KKT conditions of a dispatch, in which we offer power at no cost against three others."""
    cost = [0, 50 * money, 100 * money, 1000 * money]
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(bounds=(0, 100 * quantity))
    room = [m.offer, 40 * quantity, 40 * quantity, math.inf]
    b = m.market = pyo.Block()
    b.price = pyo.Var()
    b.output = pyo.Var(range(4), within=pyo.NonNegativeReals)
    b.rent = pyo.Var(range(4), within=pyo.NonNegativeReals)
    b.balance = pyo.Constraint(expr=sum(b.output.values()) == 100 * quantity)
    b.runs = mpec.Complementarity(range(4), rule=lambda b, i: (b.output[i] >= 0, cost[i] + b.rent[i] >= b.price))
    b.full = mpec.ComplementarityList()
    for i in range(4):
        b.full.add(mpec.complements(b.output[i] <= room[i], b.rent[i] >= 0))
    m.revenue = pyo.Objective(expr=b.price * b.output[0], sense=pyo.maximize)
    return m


@pytest.mark.parametrize(("quantity", "money"), [(1, 1), (1e3, 1e-3), (1e-2, 1e4)])
def test_kkt_conditions_give_the_answer_of_the_market(quantity, money):
    m = dispatch(quantity, money)
    problem = from_pyomo(m)
    result = solve(problem)
    assert result.success and result.objective == pytest.approx(20 * 1000 * quantity * money)
    update_pyomo(m, result)
    assert (m.offer.value, m.market.price.value) == pytest.approx((20 * quantity, 1000 * money))
    for entry in range(problem.m):
        wrong = result.y.copy()
        wrong[entry] += 1e-3 * (quantity if "output" in problem.labels.y[entry] else 1000 * money)
        assert not verify(problem, result.x, wrong).feasible


def test_an_oligopoly_gives_the_answer_of_the_same_game():
    cost = [0, 1, 9]
    model = Model()
    x = model.leader.variable("x", lower=0, upper=12)
    firms = [model.add_follower(f"firm {i}") for i in range(3)]
    q = ca.vertcat(*(firm.variable(f"q{i}", lower=0) for i, firm in enumerate(firms)))
    for i, firm in enumerate(firms):
        firm.maximize((12 - x - ca.sum1(q) - cost[i]) * q[i])
    model.leader.maximize((12 - x - ca.sum1(q)) * x)
    expected = solve(model)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 12))
    m.q = pyo.Var(range(3), within=pyo.NonNegativeReals)
    price = 12 - m.x - sum(m.q.values())
    m.firms = mpec.Complementarity(range(3), rule=lambda m, i: (m.q[i] >= 0, cost[i] + m.q[i] >= price))
    m.profit = pyo.Objective(expr=price * m.x, sense=pyo.maximize)
    result = solve(from_pyomo(m, follower=m.firms, follower_variables=[m.q]))
    assert result.objective == pytest.approx(expected.objective) == pytest.approx(6.5**2 / 3)
    assert result["q"] == pytest.approx(expected.y, abs=1e-6)

    with pytest.raises(ModelError, match="Say which Complementarity conditions"):
        from_pyomo(m)
    with pytest.raises(ModelError, match=r"'firms' has 0 variables.* is 3.*follower_variables="):
        from_pyomo(m, follower=m.firms)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (lambda x, y, one: (y >= 0, y - x), "needs exactly two limits"),
        (lambda x, y, one: (between(0, y, 1), y >= x), "needs exactly two limits"),
        (lambda x, y, one: (y > 0, y >= x), "strict inequality"),
        (lambda x, y, one: (y >= 0, True), "without variables"),
        (lambda x, y, one: (y >= math.inf, y >= x), "can never hold"),
        (lambda x, y, one: (between(0, y, 2 * y - x), y), "use the follower's own variables"),
    ],
)
def test_faulty_conditions(condition, message):
    with pytest.raises(ModelError, match=message):
        from_pyomo(single(condition))


def test_faulty_blocks():
    m = dispatch()
    m.price = pyo.Var()
    with pytest.raises(ModelError, match="only that of a follower with an objective"):
        from_pyomo(m, prices=[(m.price, m.market.balance)])
    m.market.balance.deactivate()
    with pytest.raises(ModelError, match=r"'market' has 9 variables.* is 8.*leader="):
        from_pyomo(m)
    m.rule = mpec.Complementarity(expr=(m.offer >= 0, m.market.price >= 0))
    with pytest.raises(ModelError, match="'rule' lies outside the follower"):
        from_pyomo(m, m.market)
