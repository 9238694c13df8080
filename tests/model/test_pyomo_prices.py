"""Shadow prices as Pyomo variables, and the duals that are written back."""

import json
import pickle

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model, ModelError, OptionError, Result, from_pyomo, solve, sweep, update_pyomo

pyo = pytest.importorskip("pyomo.environ")

COST = {"ours": 0, "coal": 50, "gas": 100, "shed": 1000}
LOAD = {"night": 70, "day": 100}


def market():
    """We offer power in two periods, against 40 of coal and 40 of gas."""
    m = pyo.ConcreteModel()
    m.load_ = pyo.Param(list(LOAD), initialize=LOAD, mutable=True)
    m.offer = pyo.Var(list(LOAD), bounds=(0, 100))
    m.price = pyo.Var(list(reversed(LOAD)))  # In another order than the constraint.
    b = m.market = pyo.Block()
    b.output = pyo.Var(list(LOAD), list(COST), bounds=lambda _, t, unit: (0, 40 if unit in ("coal", "gas") else None))
    b.cost = pyo.Objective(expr=sum(COST[unit] * one for (_, unit), one in b.output.items()))
    b.balance = pyo.Constraint(list(LOAD), rule=lambda b, t: m.load_[t] == sum(b.output[t, :]))
    b.offered = pyo.Constraint(list(LOAD), rule=lambda b, t: b.output[t, "ours"] <= m.offer[t])
    m.revenue = pyo.Objective(expr=sum(m.price[t] * b.output[t, "ours"] for t in LOAD), sense=pyo.maximize)
    return m


def priced(m):
    return from_pyomo(m, m.market, prices={m.price: m.market.balance})


@pytest.fixture(scope="module")
def cleared():
    return solve(priced(market()))


def test_a_market_gives_the_answer_of_the_same_model(cleared):
    model = Model()
    offer = model.leader.variable("offer", size=2, lower=0, upper=100)
    output = model.follower.variable("output", size=(2, 4), lower=0, upper=[[np.inf, 40, 40, np.inf]])
    model.follower.minimize(ca.sum1(output @ ca.DM(list(COST.values()))))
    balance = model.follower.subject_to(ca.sum2(output) == ca.DM(list(LOAD.values())))
    model.follower.subject_to(output[:, 0] <= offer)
    model.leader.maximize(ca.dot(balance.shadow_price, output[:, 0]))
    expected = solve(model)

    assert cleared.objective == pytest.approx(expected.objective) == pytest.approx(50 * 70 + 1000 * 20)
    assert cleared.proved and expected.proved
    assert [cleared[f"price[{t}]"] for t in LOAD] == pytest.approx(expected[balance.shadow_price])
    assert cleared["price"] == pytest.approx([1000, 50]) and "price" in cleared


def test_a_saved_result_writes_prices_and_duals_back(cleared, tmp_path):
    cleared.save(tmp_path / "result.json")
    for result in (Result.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(cleared))):
        m = market()
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        update_pyomo(m, result)
        assert pyo.value(m.revenue) == pytest.approx(cleared.objective)
        assert (m.price["day"].value, m.dual[m.market.balance["day"]]) == pytest.approx((1000, 1000))
        assert m.dual[m.market.offered["day"]] == pytest.approx(-1000)

    document = json.loads((tmp_path / "result.json").read_text())
    document["prices"]["rows"][0] = 99
    (tmp_path / "result.json").write_text(json.dumps(document))
    with pytest.raises(OptionError, match=r"damaged: result\.prices"):
        Result.load(tmp_path / "result.json")


def test_prices_outlast_a_change_of_parameters():
    problem = pickle.loads(pickle.dumps(priced(market())))
    assert solve(problem, parameters={"load_[night]": 90})["price[night]"] == pytest.approx(1000)
    assert sweep(problem, "load_[night]", [30, 90])["objective"].tolist() == pytest.approx([21500, 30000])


def test_the_bounds_of_a_price_hold_the_leader():
    m = market()
    m.price["day"].setub(90)
    result = solve(priced(m))
    assert (result["price[day]"], result["offer[day]"]) == pytest.approx((90, 60))


# Each holds y at 3, and is given whether the follower would rather have more.
SPELLINGS = {
    "y == 3": lambda m, up: m.y == 3,
    "limit == y": lambda m, up: m.limit == m.y,
    "x == 2 y - 3": lambda m, up: m.x == 2 * m.y - 3,
    "fixed == y": lambda m, up: m.held == m.y,
    "y to a number": lambda m, up: m.y <= 3 if up else m.y >= 3,
    "limit to y": lambda m, up: m.limit >= m.y if up else m.limit <= m.y,
    "y to x": lambda m, up: m.y <= m.x if up else m.y >= m.x,
    "y to a fixed one": lambda m, up: m.y <= m.held if up else m.y >= m.held,
    "one open side": lambda m, up: (None, m.y, 3) if up else (3, m.y, float("inf")),
    "range": lambda m, up: (1, m.y, 3) if up else (3, m.y, 5),
    "range of no width": lambda m, up: (3, m.y, 3),
}
INEQUALITIES = ("y to a number", "limit to y", "y to x", "y to a fixed one", "one open side")


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_those_of_a_pyomo_solve(sense):
    cases = [(name, up) for name in SPELLINGS for up in (True, False)]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9))
    m.price = pyo.Var(cases)
    m.aim = pyo.Objective(expr=(m.x - 3) ** 2)
    m.lower = pyo.Block()
    m.lower.case = pyo.Block(cases)
    for (name, up), case in m.lower.case.items():
        case.y = pyo.Var(bounds=(-20, 20))
        case.held = pyo.Var(initialize=3)
        case.held.fix()
        case.limit = pyo.Param(initialize=3, mutable=True)
        object.__setattr__(case, "x", m.x)
        case.row = pyo.Constraint(expr=SPELLINGS[name](case, up))
    slopes = {case: position + 1 for position, case in enumerate(cases)}
    cost = sum(slopes[name, up] * (-1 if up else 1) * m.lower.case[name, up].y for name, up in cases)
    m.lower.aim = pyo.Objective(expr=int(sense) * cost, sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    rows = pyo.Reference(m.lower.case[...].row)
    update_pyomo(m, solve(from_pyomo(m, m.lower, prices={m.price: rows})))
    ours = {case: m.dual[rows[case]] for case in cases}

    m.x.fix(3)
    m.aim.deactivate()
    m.dual.clear_all_values()
    pyo.SolverFactory("appsi_highs").solve(m)
    assert ours == pytest.approx({case: m.dual[rows[case]] for case in cases})
    prices = {case: slopes[case] if case[0] in INEQUALITIES else ours[case] for case in cases}
    assert m.price.extract_values() == pytest.approx(prices)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_leader_sees_the_price_of_a_range_and_has_duals_of_its_own(sense):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-9, 9))
    m.price = pyo.Var()
    m.lower = pyo.Block()
    m.lower.y = pyo.Var()
    m.lower.band = pyo.Constraint(expr=(-1, m.lower.y, 1))
    m.lower.aim = pyo.Objective(expr=-((m.lower.y - m.x) ** 2), sense=pyo.maximize)
    m.floor = pyo.Constraint(expr=m.x >= -3)
    m.aim = pyo.Objective(expr=int(sense) * m.price, sense=sense)
    m.dual = pyo.Suffix()
    m.lower.dual = pyo.Suffix()

    # Below x = -1 the follower's optimum is -(lower limit - x)^2, so the price is 2 (x + 1).
    update_pyomo(m, solve(from_pyomo(m, m.lower, prices=[(m.price, m.lower.band)])))
    assert (m.x.value, m.price.value, m.dual[m.floor]) == pytest.approx((-3, -4, 2 * int(sense)))
    assert list(m.lower.dual.values()) == pytest.approx([-4])


def test_each_follower_has_the_signs_of_its_own_sense():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.price = pyo.Var([1, -1])
    m.plant = pyo.Block([1, -1])
    for sense, plant in m.plant.items():
        plant.y = pyo.Var()
        plant.balance = pyo.Constraint(expr=plant.y - m.x == 0)
        plant.aim = pyo.Objective(expr=sense * plant.y**2, sense=sense)
    m.aim = pyo.Objective(expr=m.price[1] - m.price[-1], sense=pyo.maximize)
    result = solve(from_pyomo(m, m.plant[:], prices=[(m.price, m.plant[:].balance)]))
    assert (result.objective, *result["price"]) == pytest.approx((8, 4, -4))


def test_a_row_that_is_absent_has_the_price_zero():
    m = market()
    m.rent = pyo.Var(list(LOAD), within=pyo.NonNegativeReals)
    m.market.line = pyo.Constraint(
        list(LOAD), rule=lambda b, t: b.output[t, "coal"] <= 30 if t == "day" else pyo.Constraint.Skip
    )
    problem = from_pyomo(m, m.market, prices={m.price: m.market.balance, m.rent: m.market.line})
    assert len(problem.labels.G) == 0
    assert solve(problem)["rent"] == pytest.approx([0, 950])


def test_an_integer_follower_leaves_no_duals_behind():
    m = market()
    m.market.output.domain = pyo.NonNegativeIntegers
    m.revenue.expr = sum(m.market.output[:, "ours"])
    m.dual = pyo.Suffix()
    m.dual[m.market.balance["day"]] = 7
    update_pyomo(m, solve(priced(m)))
    assert len(m.dual) == 0 and m.price["day"].value is None


def test_faulty_prices():
    m = market()
    other = market()
    m.single = pyo.Var()
    m.hourly = pyo.Var([0, 1])
    m.whole = pyo.Var(list(LOAD), within=pyo.Integers)
    m.held = pyo.Var(list(LOAD), initialize=1)
    m.held.fix()
    m.cap = pyo.Constraint(list(LOAD), rule=lambda m, t: m.offer[t] <= 90)
    m.market.off = pyo.Constraint(list(LOAD), rule=lambda m, t: m.output[t, "gas"] <= 9)
    m.market.off.deactivate()
    balance = m.market.balance
    for prices, message in (
        ({balance: m.price}, "must pair Vars with constraints"),
        ([m.price, balance], "must pair Vars with constraints"),
        (m.price, "must pair Vars with constraints"),
        ([(m.single, balance)], "Only one of the price 'single'"),
        ({m.hourly: balance}, "0 is not an index of 'market.balance'"),
        ({m.whole: balance}, "is not continuous"),
        ({m.held: balance}, "is fixed"),
        ({m.price: m.cap}, r"'cap\[day\]' cannot set the price"),
        ({m.price: m.market.off}, "'market.off' is deactivated"),
        ({m.price: other.market.balance}, "not part of this model"),
        ({other.price: balance}, "not part of this model"),
        ([(m.price, balance), (m.price, m.market.offered)], "listed twice"),
        ({m.offer: balance}, r"'offer\[\w+\]' appears in the follower 'market'"),
    ):
        with pytest.raises(ModelError, match=message):
            from_pyomo(m, m.market, prices=prices)
    with pytest.raises(ModelError, match="is a price, so nobody chooses it"):
        from_pyomo(m, m.market, prices={m.price: balance}, leader=[m.price])


def test_variables_and_prices_come_out_with_their_pyomo_index(cleared):
    assert cleared.to_pandas("price").to_dict() == pytest.approx({"day": 1000, "night": 50})
    assert cleared.to_pandas("market.output").unstack().loc["day", "gas"] == pytest.approx(40)


@pytest.mark.filterwarnings("error")
def test_a_price_whose_sides_python_has_swapped_gives_a_warning():
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(bounds=(3, 4))
    m.price = pyo.Var([1])
    m.market = pyo.Block()
    q = m.market.q = pyo.Var([1])
    m.market.cost = pyo.Objective(expr=q[1] ** 2)
    m.market.balance = pyo.Constraint([1], rule=lambda _, t: q[t] == m.demand)
    m.least = pyo.Objective(expr=m.demand)
    with pytest.warns(UserWarning, match=r"swapped the sides of 'market.balance\[1\]'"):
        from_pyomo(m, follower=m.market, prices={m.price: m.market.balance})

    m.market.balance[1] = q[1] - m.demand == 0
    result = solve(from_pyomo(m, follower=m.market, prices={m.price: m.market.balance}))
    assert result["price[1]"] == pytest.approx(6)
