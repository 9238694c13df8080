"""Whose a Pyomo variable is: SubModels in the style of PAO, and design variables that stay in their flowsheet."""

import itertools
import math

import casadi as ca
import pytest

from sensbilevel import Model, ModelError, from_pyomo, solve, update_pyomo

pyo = pytest.importorskip("pyomo.environ")
ScalarBlock = pytest.importorskip("pyomo.core.base.block").ScalarBlock


class SubModel(ScalarBlock):
    """What can be seen of PAO's class from outside: a block of a type of its own, which keeps `fixed`."""

    def __init__(self, fixed=None):
        super().__init__(ctype=SubModel)
        self._fixed = [fixed] if isinstance(fixed, pyo.Component) else fixed


def chosen(problem):
    """The names of the leader's entries, and of the followers'."""
    return list(problem.labels.x), list(problem.labels.y)


def tolls(fixed=lambda m: m.toll):
    """Ten trucks choose among two toll roads, with room for 4 and 3, and a free one. All Vars are at the top."""
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(["a", "b"], bounds=(0, 20))
    m.flow = pyo.Var(["a", "b", "free"], bounds=lambda _, road: (0, {"a": 4, "b": 3, "free": None}[road]))
    revenue = sum(m.toll[road] * m.flow[road] for road in m.toll)
    m.revenue = pyo.Objective(expr=revenue, sense=pyo.maximize)
    m.trucks = SubModel(fixed=fixed(m))
    m.trucks.cost = pyo.Objective(expr=revenue + 2 * m.flow["a"] + 5 * m.flow["b"] + 9 * m.flow["free"])
    m.trucks.routes = pyo.Block()
    m.trucks.routes.all = pyo.Constraint(expr=sum(m.flow.values()) == 10)
    return m


def test_a_submodel_gives_the_answer_of_the_same_model():
    model = Model()
    toll = model.leader.variable("toll", size=2, lower=0, upper=20)
    flow = model.follower.variable("flow", size=3, lower=0, upper=[4, 3, math.inf])
    model.leader.maximize(ca.dot(toll, flow[:2]))
    model.follower.minimize(ca.dot(toll, flow[:2]) + ca.dot(ca.DM([2, 5, 9]), flow))
    model.follower.subject_to(ca.sum1(flow) == 10)
    expected = solve(model)

    m = tolls()
    result = solve(from_pyomo(m))
    assert result.objective == pytest.approx(expected.objective) == pytest.approx(7 * 4 + 4 * 3)
    assert result["flow"] == pytest.approx(expected["flow"])
    update_pyomo(m, result)
    assert (m.toll["a"].value, m.flow["free"].value) == pytest.approx((7, 3))


@pytest.mark.parametrize(
    "fixed",
    [
        lambda m: [m.toll],
        lambda m: (m.toll["b"], m.toll["a"]),
        lambda m: m.toll[:],
        lambda m: [[m.toll["a"]], m.toll],
    ],
)
def test_the_spellings_of_fixed(fixed):
    m = tolls(fixed)
    expected = (["toll[a]", "toll[b]"], ["flow[a]", "flow[b]", "flow[free]"])
    assert chosen(from_pyomo(m)) == chosen(from_pyomo(m, follower=m.trucks)) == expected
    assert list(from_pyomo(m).labels.h) == ["trucks.routes.all"]


def test_a_clone_has_its_own_fixed_variables():
    assert chosen(from_pyomo(tolls().clone())) == chosen(from_pyomo(tolls()))


def test_use_and_not_the_place_of_declaration_decides():
    m = tolls(lambda m: m.toll["a"])
    m.trucks.rebate = pyo.Var()
    m.trucks.only_above = pyo.Var()
    m.only_here = pyo.Var()
    m.trucks._fixed = [m.toll["a"], m.trucks.rebate]
    m.trucks.cost.expr -= m.trucks.rebate * m.flow["a"]
    m.budget = pyo.Constraint(expr=m.only_here + m.trucks.only_above <= 1)
    leader, follower = chosen(from_pyomo(m))
    assert leader == ["toll[a]", "trucks.rebate", "trucks.only_above", "only_here"]
    assert follower == ["toll[b]", "flow[a]", "flow[b]", "flow[free]"]
    assert chosen(from_pyomo(m, leader=[m.toll]))[1] == follower[1:]
    assert "trucks.rebate" in chosen(from_pyomo(m, follower_variables=[m.trucks.rebate]))[1]


def test_an_integer_submodel_agrees_with_enumeration():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9), within=pyo.Integers)
    m.sub = SubModel(fixed=m.x)
    m.sub.y = pyo.Var(bounds=(0, 9), within=pyo.Integers)
    m.gain = pyo.Objective(expr=2 * m.x - 5 * m.sub.y, sense=pyo.maximize)
    m.sub.gain = pyo.Objective(expr=m.sub.y, sense=pyo.maximize)
    m.sub.room = pyo.Constraint(expr=3 * m.sub.y <= 2 * m.x + 1)
    best = max(2 * x - 5 * y for x, y in itertools.product(range(10), repeat=2) if y == (2 * x + 1) // 3)
    assert solve(from_pyomo(m)).objective == pytest.approx(best)


def firms(fixed=lambda m, other: [m.x, m.q[other]]):
    """Two firms follow a third in a market with the price 12 - x - q[1] - q[2]. They share one indexed Var."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 12))
    m.q = pyo.Var([1, 2], bounds=(0, None))
    price = 12 - m.x - m.q[1] - m.q[2]
    m.profit = pyo.Objective(expr=price * m.x, sense=pyo.maximize)
    m.firm = pyo.Block([1, 2])
    for own, other in ((1, 2), (2, 1)):
        m.firm[own].sub = SubModel(fixed=fixed(m, other)) if fixed else pyo.Block()
        m.firm[own].sub.profit = pyo.Objective(expr=(price - 3 * (own - 1)) * m.q[own], sense=pyo.maximize)
    return m


def test_sibling_submodels_are_several_followers():
    m = firms()
    problem = from_pyomo(m)
    assert [title for title, _ in problem.labels.followers] == ["follower 'firm[1].sub'", "follower 'firm[2].sub'"]
    # The replies are (15 - x) / 3 and (6 - x) / 3, or beyond x = 6, (12 - x) / 2 and 0.
    update_pyomo(m, result := solve(problem))
    assert (result["x"], result["q[1]"], result["q[2]"]) == pytest.approx((6, 3, 0), abs=1e-5)
    assert m.q[1].value == pytest.approx(3)
    with pytest.raises(KeyError, match=r"Ask for each, as in .q\[1\]"):
        result["q"]


def test_a_deactivated_submodel_is_left_out():
    m = firms()
    m.firm[2].sub.deactivate()
    assert chosen(from_pyomo(m)) == (["x", "q[2]"], ["q[1]"])


def nested():
    m = tolls()
    m.trucks.routes.drivers = SubModel(fixed=m.flow["a"])
    return m


def switched_off():
    m = tolls()
    m.trucks.deactivate()
    return m


def with_a_strange_block():
    class Unit(ScalarBlock):
        def __init__(self):
            super().__init__(ctype=Unit)

    m = tolls()
    m.trucks.unit = Unit()
    return m


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (nested, "'trucks.routes.drivers' lies inside the SubModel 'trucks', which makes three levels"),
        (switched_off, "no active SubModel"),
        (with_a_strange_block, "Unit 'trucks.unit' cannot be converted"),
        (lambda: firms(lambda m, other: m.x), r"'firm\[1\].sub' and 'firm\[2\].sub' would both choose 'q"),
        (lambda: tolls(lambda m: None), "'trucks' has no fixed=, and uses"),
        (lambda: tolls(lambda m: iter([m.toll])), "can be read only once"),
        (lambda: tolls(lambda m: ["toll"]), "fixed= of the SubModel 'trucks' must hold Pyomo variables"),
        (lambda: tolls(lambda m: [m.toll, m.flow]), "'trucks' has no variable to choose"),
    ],
)
def test_faulty_submodels_are_refused_without_advice_to_remove_them(make, message):
    with pytest.raises(ModelError, match=message) as raised:
        from_pyomo(make())
    assert "Deactivate" not in str(raised.value)


def test_a_submodel_is_never_taken_for_part_of_the_leader():
    m = firms()
    with pytest.raises(ModelError, match=r"'firm\[2\].sub' is a follower, but follower= does not name it"):
        from_pyomo(m, follower=m.firm[1].sub)


def flowsheet():
    """A stirred tank whose operator picks the feed. Its size is declared in the unit, as a library would do it."""
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(bounds=(0.1, 50), initialize=1)
    m.fs = pyo.Block()
    tank = m.fs.tank = pyo.Block()
    tank.size = pyo.Var(["height", "volume"], bounds=(0.1, 40), initialize=1)
    tank.conversion = pyo.Var(bounds=(0, 1), initialize=0.5)
    tank.shape = pyo.Constraint(expr=tank.size["volume"] == 2 * tank.size["height"])
    tank.balance = pyo.Constraint(expr=m.feed * tank.conversion == tank.size["volume"] * (1 - tank.conversion))
    m.fs.margin = pyo.Objective(expr=m.feed * (4 * tank.conversion - 1), sense=pyo.maximize)
    m.value = pyo.Objective(expr=6 * m.feed * tank.conversion - tank.size["height"] ** 2, sense=pyo.maximize)
    return m


def test_a_flowsheet_with_its_design_inside_gives_the_answer_of_the_same_model():
    model = Model()
    height, volume = ca.vertsplit(model.leader.variable("size", size=2, lower=0.1, upper=40, start=1))
    feed = model.follower.variable("feed", lower=0.1, upper=50, start=1)
    conversion = model.follower.variable("conversion", lower=0, upper=1, start=0.5)
    model.leader.subject_to(volume == 2 * height)
    model.follower.subject_to(feed * conversion == volume * (1 - conversion))
    model.follower.maximize(feed * (4 * conversion - 1))
    model.leader.maximize(6 * feed * conversion - height**2)
    expected = solve(model)

    m = flowsheet()
    problem = from_pyomo(m, follower=m.fs, leader=[m.fs.tank.size], follower_variables=[m.feed])
    assert (list(problem.labels.H), list(problem.labels.h)) == (["fs.tank.shape"], ["fs.tank.balance"])
    result = solve(problem)
    # The operator feeds one volume, which converts a half. So the value is 6 height - height^2.
    assert result.objective == pytest.approx(expected.objective) == pytest.approx(9)
    update_pyomo(m, result)
    assert (m.fs.tank.size["volume"].value, m.feed.value) == pytest.approx((6, 6), rel=1e-5)


def test_the_lists_take_single_entries_and_references():
    m = flowsheet()
    m.height = pyo.Reference(m.fs.tank.size["height"])
    problem = from_pyomo(m, m.fs, leader=m.height, follower_variables=m.feed)
    assert chosen(problem) == (["fs.tank.size[height]"], ["feed", "fs.tank.size[volume]", "fs.tank.conversion"])
    assert len(problem.labels.h) == 2


def test_several_followers_share_out_the_listed_variables():
    m = firms(fixed=None)
    blocks = [m.firm[1], m.firm[2]]
    with pytest.raises(ModelError, match=r"Both 'firm\[1\]' and 'firm\[2\]' use 'q\[1\]'"):
        from_pyomo(m, blocks, follower_variables=[m.q])
    problem = from_pyomo(m, blocks, follower_variables={m.firm[2]: [m.q[2]], m.firm[1]: [m.q[1]]})
    assert chosen(problem) == (["x"], ["q[1]", "q[2]"])

    for own, firm in m.firm.items():
        firm.sub.profit.expr = -((m.q[3 - own] - m.x) ** 2)
    assert chosen(from_pyomo(m, blocks, follower_variables=[m.q])) == (["x"], ["q[2]", "q[1]"])


def test_faulty_lists():
    m = flowsheet()
    other = flowsheet()
    for arguments, message in (
        ({"leader": [m.feed], "follower_variables": [m.feed]}, "'feed' is listed for two"),
        ({"leader": [other.feed]}, "leader= holds 'feed', which is not part of this model"),
        ({"leader": ["feed"]}, "leader= must hold Pyomo variables"),
        ({"leader": m.fs.tank}, "not the Block 'fs.tank'"),
        ({"leader": [2 * m.feed]}, "leader= must hold Pyomo variables"),
        ({"follower_variables": {m.fs.tank: [m.feed]}}, "must be the followers' blocks"),
        ({"leader": [m.fs.tank.size, m.fs.tank.conversion]}, "'fs' has no variable to choose"),
    ):
        with pytest.raises(ModelError, match=message):
            from_pyomo(m, m.fs, **arguments)
