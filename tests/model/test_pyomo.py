"""Pyomo models: what is converted, what is refused, and the answer written back."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pytest

from sensbilevel import ModelError, OptionError, Result, from_pyomo, load, solve, sweep, update_pyomo

pyo = pytest.importorskip("pyomo.environ")
dae, gdp, mpec, network = (pytest.importorskip(f"pyomo.{name}") for name in ("dae", "gdp", "mpec", "network"))


def tracking(name="tracking"):
    """The follower copies x, so the leader picks x = y = target / 2."""
    m = pyo.ConcreteModel(name)
    m.target = pyo.Param(initialize=4, mutable=True, within=pyo.PositiveReals)
    m.x = pyo.Var(bounds=(0, 10))
    m.lower = pyo.Block()
    m.lower.y = pyo.Var()
    m.cost = pyo.Objective(expr=m.x**2 + (m.lower.y - m.target) ** 2)
    m.lower.cost = pyo.Objective(expr=(m.lower.y - m.x) ** 2)
    return m


def test_indexed_components_keep_their_names_and_owners(values):
    m = pyo.ConcreteModel("my plant")
    m.price = pyo.Var(["a", "b c"], bounds=(0, 5), initialize={"a": 2})
    m.lower = pyo.Block()
    m.lower.flow = pyo.Var(["a", "b"], [1, 2], within=pyo.NonNegativeReals)
    m.lower.unit = pyo.Block([1, 2])
    for k, unit in m.lower.unit.items():
        unit.duty = pyo.Var(bounds=(k, None))
        unit.balance = pyo.Constraint(expr=unit.duty == m.lower.flow["a", k] + m.lower.flow["b", k])
    m.alias = pyo.Reference(m.lower.unit[:].duty)
    m.balances = pyo.Reference(m.lower.unit[:].balance)
    m.cap = pyo.Constraint([1, 2], rule=lambda m, k: m.alias[k] <= 3 * k)
    m.lower.window = pyo.Constraint(expr=(1, m.lower.flow["a", 1] - m.price["a"], 7))
    m.total = pyo.Expression(expr=m.price["a"] * m.lower.flow["a", 1])
    m.profit = pyo.Objective(expr=m.total + m.price["b c"], sense=pyo.maximize)
    m.lower.gain = pyo.Objective(expr=-m.total, sense=pyo.maximize)
    problem = from_pyomo(m, follower=m.lower)
    labels = problem.labels
    assert (problem.name, problem.leader_sign, problem.follower_sign) == ("my plant", -1, -1)
    assert list(labels.x) == [one.name for one in m.price.values()]
    assert list(labels.y) == [one.name for one in (*m.lower.flow.values(), *m.alias.values())]
    assert (list(labels.G), list(labels.H)) == (["cap[1]", "cap[2]"], [])
    assert list(labels.g) == ["lower.window (lower)", "lower.window (upper)"]
    assert list(labels.h) == ["lower.unit[1].balance", "lower.unit[2].balance"]
    assert (problem.x0.tolist(), problem.y0.tolist()) == ([2, 0], [0, 0, 0, 0, 1, 2])
    assert values(problem, [2, 3], [5, 6, 7, 8, 9, 10]) == [-13, [6, 4], [], 10, [-2, -4], [-3, -4]]


FUNCTIONS = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh ceil floor"
FORMULAS = {name: lambda x, y, name=name: getattr(pyo, name)(x * y) for name in FUNCTIONS.split()} | {
    "acosh": lambda x, y: pyo.acosh(1 + x + y),
    "abs": lambda x, y: abs(x - y),
    "powers": lambda x, y: x**y + 2**y - y**-1.5 + (-x) ** 3,
    "quotients": lambda x, y: -(x / y) + 1 / x + y / 3,
    "if": lambda x, y: pyo.Expr_if(x <= y, x, y**2) + pyo.Expr_if(x == y, 10, 20) + pyo.Expr_if(x < y, 100, 200),
    "if within": lambda x, y: pyo.Expr_if(pyo.inequality(0.3, x, y, strict=True), x, 5 * y),
    "if greater": lambda x, y: pyo.Expr_if(x >= 0.5, pyo.log(x), y),
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_expressions_have_pyomos_values(formula, values):
    m = tracking()
    m.cost.expr = FORMULAS[formula](m.x, m.lower.y)
    problem = from_pyomo(m, m.lower)
    for m.x.value, m.lower.y.value in ((0.3, 0.8), (0.9, 0.2), (0.6, 0.6), (0.5, 0.7)):
        assert values(problem, m.x.value, m.lower.y.value)[0] == pytest.approx(pyo.value(m.cost), rel=1e-14)


def test_deep_long_and_shared_expressions(values):
    m = tracking()
    deep, shared, expected = m.x, m.lower.y, [0.5, 0.25]
    for _ in range(5 * sys.getrecursionlimit()):
        deep, expected[0] = pyo.sin(deep), math.sin(expected[0])
    m.step = pyo.Expression(range(60))
    for step in m.step.values():  # written out, this has 2^60 leaves
        step.expr = pyo.cos(shared) * pyo.sin(shared) + 0.1
        shared, expected[1] = step, math.cos(expected[1]) * math.sin(expected[1]) + 0.1
    m.cost.expr = pyo.quicksum([deep, shared, *(k * m.x for k in range(5000))])
    assert values(from_pyomo(m, m.lower), 0.5, 0.25)[0] == pytest.approx(sum(expected) + 4999 * 1250, abs=1e-7)


def test_domains():
    m = tracking()
    domains = [pyo.Binary, pyo.Integers, pyo.PositiveIntegers, pyo.RangeSet(2, 6), pyo.UnitInterval, pyo.NegativeReals]
    m.lower.z = pyo.Var(range(6), within=lambda _, i: domains[i], bounds=(-7.5, 9))
    m.on = pyo.Var(within=pyo.Binary)
    m.lower.use = pyo.Constraint(expr=sum(m.lower.z.values()) <= m.on)
    problem = from_pyomo(m, m.lower)
    assert (problem.x_integer.tolist(), problem.y_integer.tolist()) == ([0, 1], [0, 1, 1, 1, 1, 0, 0])
    assert [side[1:].tolist() for side in problem.y_bounds] == [[0, -7, 1, 2, 0, -7.5], [1, 9, 9, 6, 1, 0]]


def test_fixed_and_unused_entries_are_held(values):
    m = tracking()
    m.lower.z = pyo.Var(range(4), bounds=(1, 9), initialize={2: 4})
    m.lower.z[0].fix(3)
    m.lower.product = pyo.Constraint(expr=m.lower.z[0] * m.lower.z[1] == 6)
    m.lower.settled = pyo.Constraint(expr=m.lower.z[0] * 0.1 == 0.3)
    m.lower.guarded = pyo.Constraint(expr=pyo.Expr_if(m.lower.z[0] >= 5, pyo.log(m.lower.z[0] - 5), m.lower.y) <= 8)
    problem = from_pyomo(m, m.lower)
    assert values(problem, 0, [1, 99, 5, 0, 0])[4:] == [[-7], [9]]
    result = solve(problem)
    assert result.success and result["lower.z"] == pytest.approx([3, 2, 4, 1]) and result["x"] == pytest.approx(2)


def test_what_is_deactivated_is_left_out():
    m = tracking()
    m.spare = pyo.Objective(expr=m.x)
    m.rows = pyo.Constraint([1, 2], rule=lambda m, k: m.x <= k)
    m.lower.off = pyo.Block()
    m.lower.off.used, m.lower.off.unused = pyo.Var(), pyo.Var()
    m.lower.off.row = pyo.Constraint(expr=m.lower.off.unused <= 1)
    m.lower.off.logic = pyo.LogicalConstraint(expr=pyo.exactly(1, [True]))
    m.lower.row = pyo.Constraint(expr=m.lower.off.used == m.lower.y)
    for part in (m.spare, m.rows[1], m.lower.off):
        part.deactivate()
    labels = from_pyomo(m, m.lower).labels
    assert [list(one) for one in (labels.y, labels.G, labels.g)] == [["lower.y", "lower.off.used"], ["rows[2]"], []]


def test_open_and_equal_sides(values):
    m = tracking()
    m.big = pyo.Param(initialize=math.inf, mutable=True)
    m.x.setub(m.big)
    m.rows = pyo.ConstraintList()
    for row in ((-m.big, m.x, 3), (None, m.x, m.big), (2, m.x, 2), (m.target, m.x, m.target), (1, m.x, None)):
        m.rows.add(row)
    m.rows.add(pyo.inequality(m.lower.y, m.x, 2 * m.lower.y))
    m.trivial = pyo.Constraint(rule=lambda m: pyo.Constraint.Feasible)
    problem = from_pyomo(m, m.lower)
    assert values(problem, 7, 1)[1:3] == [[4, -6, -6, 5], [5, 3]]
    assert problem.x_bounds[1] == math.inf and list(problem.parameters) == ["target"]


def test_mutable_parameters_can_be_changed_and_swept():
    m = tracking()
    m.lower.shift = pyo.Param(["a", "b"], default=0, mutable=True)
    m.limit, m.constant = pyo.Param(initialize=5, mutable=True), pyo.Param(initialize=2)
    m.x.setub(m.constant * m.limit)
    m.lower.cost.expr = (m.lower.y - m.x - m.lower.shift["a"] - 2 * m.lower.shift["b"]) ** 2
    problem = pickle.loads(pickle.dumps(from_pyomo(m, m.lower)))
    assert set(problem.parameters) == {"target", "lower.shift", "limit"}
    assert solve(problem, parameters={"limit": 0.5})["x"] == pytest.approx(1)
    assert sweep(problem, "target", [2, 6])["x"].tolist() == pytest.approx([1, 3])
    table = sweep(problem, "lower.shift[b]", [0, 1], parameters={"lower.shift": [1, 9]})
    assert table["x"].tolist() == pytest.approx([1.5, 0.5])
    with pytest.raises(OptionError, match=r"Unknown parameter 'lower.shift\[c\]'"):
        load(problem, {"lower.shift[c]": 1})


def test_units_are_labels(values):
    pytest.importorskip("pint")
    m, units = tracking(), pyo.units
    m.feed = pyo.Var(units=units.kg / units.s)
    m.limit = pyo.Constraint(expr=units.convert(m.feed, units.kg / units.hour) <= 36 * units.kg / units.hour)
    problem = from_pyomo(m, m.lower)
    assert [one.unit for one in problem.labels.variables] == ["", "kg/s", ""]
    assert values(problem, [0, 1], 0)[1] == pytest.approx([3564])


def test_a_list_of_blocks_plays_a_game():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 12))
    m.firm = pyo.Block(["north", "south"])
    for firm in m.firm.values():
        firm.q = pyo.Var(bounds=(0, None))
    price = 12 - m.x - sum(m.firm[:].q)
    m.profit = pyo.Objective(expr=price * m.x, sense=pyo.maximize)
    for firm in m.firm.values():
        firm.profit = pyo.Objective(expr=price * firm.q, sense=pyo.maximize)
    result = solve(from_pyomo(m, m.firm.values()))
    assert [result[name] for name in ("x", "firm[north].q", "firm[south].q")] == pytest.approx([6, 2, 2], abs=1e-5)
    with pytest.raises(ModelError, match=r"several active objectives in the block 'firm'.*list of their blocks"):
        from_pyomo(m, m.firm)
    m.firm["south"].profit.deactivate()
    assert [from_pyomo(m, block).m for block in (m.firm, m.firm["north"])] == [2, 1]


def control():
    """The follower minimises the integral of u^2 + (s - x)^2 over [0, 1], with s' = u and s(0) = 0.

    So s(t) = x (1 - cosh(1 - t) / cosh 1), and the leader, who wants s(1) = 1, picks x = 1 / (1 - 1 / cosh 1).
    """
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.t = dae.ContinuousSet(bounds=(0, 1))
    b = m.lower = pyo.Block()
    b.s, b.u, b.spent = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    b.ds, b.dspent = dae.DerivativeVar(b.s), dae.DerivativeVar(b.spent)
    b.motion = pyo.Constraint(m.t, rule=lambda b, t: b.ds[t] == b.u[t] if t else pyo.Constraint.Skip)
    b.effort = pyo.Constraint(
        m.t, rule=lambda b, t: b.dspent[t] == b.u[t] ** 2 + (b.s[t] - m.x) ** 2 if t else pyo.Constraint.Skip
    )
    b.s[0].fix(0)
    b.spent[0].fix(0)
    b.cost = pyo.Objective(expr=b.spent[1])
    m.miss = pyo.Objective(expr=(b.s[1] - 1) ** 2)
    return m


def test_a_discretised_dae_meets_its_closed_form():
    m = control()
    with pytest.raises(ModelError, match="ContinuousSet 't' is not discretised"):
        from_pyomo(m, m.lower)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=3, ncp=3)
    result = solve(from_pyomo(m, m.lower))
    x = 1 / (1 - 1 / math.cosh(1))
    assert result.success and result["x"] == pytest.approx(x, rel=1e-5)
    assert result["lower.s"] == pytest.approx(x * (1 - np.cosh(1 - np.array(list(m.t))) / math.cosh(1)), abs=1e-4)
    assert result.follower_objective == pytest.approx(x**2 * math.tanh(1), rel=1e-5)
    update_pyomo(m, result)
    assert m.lower.s[1].value == pytest.approx(1)


def test_an_integral_by_finite_differences(values):
    m = control()
    m.area = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.lower.s[t])
    m.miss.deactivate()
    m.total = pyo.Objective(rule=lambda m: m.area)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    problem = from_pyomo(m, m.lower)
    assert values(problem, 0, np.r_[np.linspace(0, 2, 5), np.zeros(problem.m - 5)])[0] == pytest.approx(1)


def test_an_integral_that_the_discretisation_passed_over_is_refused():
    def discretised(whole):
        b = (m := tracking()).lower
        b.t = dae.ContinuousSet(bounds=(0, 1))
        b.area = dae.Integral(b.t, wrt=b.t, rule=lambda b, t: (b.y - m.x * t**2) ** 2)
        b.del_component("cost")
        b.cost = pyo.Objective(rule=lambda b: b.area)
        pyo.TransformationFactory("dae.finite_difference").apply_to(m if whole else b, nfe=100)
        return from_pyomo(m, b)

    with pytest.raises(ModelError, match=r"Integral 'lower\.area'.*the block that declares it"):
        discretised(whole=True)
    result = solve(discretised(whole=False))
    assert result["lower.y"] == pytest.approx(result["x"] / 3, rel=1e-4)


def disjunction(m):
    m.lower.either = gdp.Disjunction(expr=[[m.x <= 1], [m.x >= 3]])


def piecewise(m, form="SOS2"):
    m.z = pyo.Var()
    m.curve = pyo.Piecewise(m.z, m.x, pw_pts=[0, 4, 10], f_rule=[0, 8, 9], pw_constr_type="EQ", pw_repn=form)


def sos_suffix(m):
    m.sosno = pyo.Suffix()
    m.sosno[m.x] = 1


def arc(m):
    m.a, m.b = network.Port(initialize={"v": m.x}), network.Port(initialize={"v": m.lower.y})
    m.pipe = network.Arc(ports=(m.a, m.b))


def using(component, row=lambda m: m.x + m.extra <= 3, fix=False):
    def change(m):
        m.extra = component()
        m.row = pyo.Constraint(expr=row(m))
        if fix is not False:
            m.extra.fix(fix, skip_validation=True)

    return change


def adding(make):
    return lambda m: m.lower.add_component("extra", make(m))


OTHER = tracking("other")
FAULTS = [
    (disjunction, r"Disjunction 'lower.either'.*gdp.bigm"),
    (piecewise, r"SOSConstraint 'curve.SOS2_sosconstraint'.*INC"),
    (sos_suffix, "Suffix 'sosno' declares special ordered sets"),
    (arc, "Arc 'pipe'.*expand_arcs"),
    (adding(lambda m: gdp.Disjunct()), "Disjunct 'lower.extra'"),
    (adding(lambda m: pyo.LogicalConstraint(expr=pyo.exactly(1, [True]))), "LogicalConstraint 'lower.extra'"),
    (adding(lambda m: mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.lower.y >= 0))), "'lower.cost' and Comp"),
    (adding(lambda m: pyo.Objective(expr=m.x)), "several active objectives.*'lower.cost' and 'lower.extra'"),
    (adding(lambda m: pyo.Constraint(expr=OTHER.x <= m.x)), "'x' is used in this model, but is not part of it"),
    (lambda m: m.cost.deactivate(), "no active Objective outside the follower"),
    (lambda m: m.lower.cost.deactivate(), "no active Objective in the block 'lower'"),
    (lambda m: m.lower.deactivate(), "follower 'lower' is deactivated"),
    (using(lambda: pyo.ExternalFunction(abs), lambda m: m.extra(m.x) <= 1), "'row' calls the external function 'extra"),
    (using(lambda: pyo.Var(within=pyo.RangeSet(0, 8, 2))), "domain of 'extra'"),
    (using(lambda: pyo.Var(within=pyo.RangeSet(0.5, 3.5, 1))), "domain of 'extra'"),
    (using(lambda: pyo.Param(mutable=True)), "parameter 'extra' has no numeric value"),
    (using(lambda: pyo.Param(mutable=True, initialize=math.inf)), "'row' holds an undefined or infinite"),
    (using(pyo.Expression), "'row' uses 'extra', which is empty"),
    (using(pyo.Var, fix=None), "'extra' is fixed, but has no finite value"),
    (using(lambda: pyo.Var(bounds=(0, 1)), fix=2), "'extra' is fixed at 2, outside its bounds"),
    (using(pyo.Var, lambda m: m.extra <= 1, fix=2), "'row' can never hold"),
    (using(pyo.Var, lambda m: m.x * pyo.log(m.extra) <= 1, fix=-1), "'row' holds an undefined"),
    (using(pyo.Var, lambda m: m.x / m.extra <= 1, fix=0), "'row' holds an undefined"),
    (using(pyo.Var, lambda m: m.x + 1 / m.extra <= 1, fix=0), "'row' holds an undefined"),
]


@pytest.mark.parametrize(("change", "message"), FAULTS)
def test_what_cannot_be_converted_is_refused_by_name(change, message):
    change(m := tracking())
    with pytest.raises(ModelError, match=message):
        from_pyomo(m, m.lower)


def test_faulty_arguments():
    m = tracking()
    m.lower.inner = pyo.Block()
    for model, follower, message in (
        (m, "lower", "must be a Block"),
        (m, [], "must be a Block"),
        (m, m.x, "must be a Block"),
        (m, m, "not a block inside"),
        (m, OTHER.lower, "not a block inside"),
        (m, [m.lower, m.lower], "listed twice"),
        (m, [m.lower, m.lower.inner], "inside another follower"),
        (pyo.AbstractModel(), m.lower, "create_instance"),
        ("model.py", m.lower, "takes a ConcreteModel"),
    ):
        with pytest.raises(ModelError, match=message):
            from_pyomo(model, follower)
    with pytest.raises(ModelError, match="from_pyomo"):
        solve(m)


def test_the_remedies_that_the_messages_name_work():
    m = tracking()
    disjunction(m)
    piecewise(m, "INC")
    arc(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m.lower)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    problem = from_pyomo(m, m.lower)
    assert (problem.x_integer.sum(), problem.y_integer.sum()) == (1, 2)
    assert "pipe_expanded.v_equality" in problem.labels.H and "lower.either" in "".join(problem.labels.y)


def test_without_pyomo_the_error_says_what_to_install():
    code = "import sys; sys.modules['pyomo'] = None; from sensbilevel import from_pyomo; from_pyomo(1, 2)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ModelError: from_pyomo needs Pyomo" in done.stderr and "sensbilevel[pyomo]" in done.stderr


@pytest.fixture(scope="module")
def solved():
    m = tracking()
    return solve(from_pyomo(m, m.lower), parameters={"target": 6})


def test_a_saved_result_is_written_back_with_its_parameters(solved, tmp_path, capfd):
    solved.save(tmp_path / "result.json")
    update_pyomo(m := tracking(), Result.load(tmp_path / "result.json"))
    assert [m.x.value, m.lower.y.value, m.target.value] == pytest.approx([3, 3, 6])
    assert pyo.value(m.cost) == pytest.approx(solved.objective) and capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: setattr(m, "name", "plant"), "it is of 'tracking', and this is 'plant'"),
        (adding(lambda m: pyo.Var()), "no value for 'lower.extra'"),
        (lambda m: m.lower.del_component("y"), "has 'lower.y', which this one lacks"),
        (lambda m: m.lower.y.fix(1), "lower.y = 3, which here is fixed at 1"),
        (lambda m: setattr(m.target, "domain", pyo.RangeSet(4)), "target = 6, which that Param does not allow"),
    ],
)
def test_a_result_of_another_model_changes_nothing(solved, change, message):
    target = (m := tracking()).target
    change(m)
    with pytest.raises(OptionError, match=message):
        update_pyomo(m, solved)
    assert (m.x.value, target.value) == (None, 4)


def test_a_block_of_a_larger_model_is_named_from_within():
    site = pyo.ConcreteModel()
    m = site.plant = tracking()
    update_pyomo(m, result := solve(from_pyomo(m, m.lower)))
    assert (result.problem, result["lower.y"], m.x.value) == ("plant", pytest.approx(2), pytest.approx(2))


def test_only_a_verified_point_is_written():
    m = tracking()
    m.row = pyo.Constraint(expr=m.lower.y <= -1)
    for result, message in ((solve(from_pyomo(m, m.lower)), "no verified point"), ({"x": 1}, "then a Result")):
        with pytest.raises(OptionError, match=message):
            update_pyomo(m, result)
    assert m.x.value is None


def test_an_integer_follower_is_solved_and_written_back():
    m = tracking()
    m.lower.y.domain, m.lower.y.bounds = pyo.Integers, (0, 10)
    # The follower rounds x, and at 1.5 is as happy with 2 as with 1.
    update_pyomo(m, result := solve(from_pyomo(m, m.lower)))
    assert result.success and (m.x.value, pyo.value(m.cost)) == pytest.approx((1.5, 6.25), abs=1e-5)
    assert m.lower.y.value == 2 and isinstance(m.lower.y.value, int)


def test_a_transformed_disjunction_is_solved_and_written_back():
    m = tracking()
    m.lower.y.bounds = (0, 10)
    m.lower.low, m.lower.high = gdp.Disjunct(), gdp.Disjunct()
    m.lower.low.row, m.lower.high.row = pyo.Constraint(expr=m.lower.y <= 1), pyo.Constraint(expr=m.lower.y >= 3)
    m.lower.either = gdp.Disjunction(expr=[m.lower.low, m.lower.high])
    pyo.TransformationFactory("gdp.bigm").apply_to(m.lower)
    # From x = 2 on, the follower prefers the upper branch.
    update_pyomo(m, result := solve(from_pyomo(m, m.lower)))
    assert result.success and (m.x.value, m.lower.y.value) == pytest.approx((2, 3), abs=1e-5)
    assert m.lower.high.indicator_var.value is True
