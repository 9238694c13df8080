"""pandas Series and DataFrames are matched by their labels."""

import pickle
import subprocess
import sys

import casadi as ca
import numpy as np
import pandas as pd
import pytest

from sensbilevel import (
    BilevelProblem,
    Model,
    ModelError,
    OptionError,
    QVIProblem,
    from_pyomo,
    load,
    respond,
    solve,
    sweep,
    verify,
)
from sensbilevel.driver.arguments import as_point

PLANTS = ["north", "south", "west"]
MARKETS = ["a", "b"]
# A rotation, unlike a swap, is not its own inverse.
ROTATED = pd.Series({"south": 2.0, "west": 3.0, "north": 1.0})
IN_ORDER = ROTATED[PLANTS]
TABLE = pd.DataFrame({"b": 10 * ROTATED, "a": ROTATED})
BY_COLUMN = [1, 2, 3, 10, 20, 30]


def declared(**settings):
    model = Model()
    y = model.follower.variable("y", **settings)
    model.follower.minimize(ca.sumsqr(y))
    model.leader.minimize(0)
    return model.build()


def tracking(first):
    """The follower copies the parameter."""
    model = Model()
    target = model.parameter("target", first)
    y = model.follower.variable("y", size=np.shape(first))
    model.follower.minimize(ca.sumsqr(y - target))
    model.leader.minimize(0)
    return model


def test_bounds_starts_and_flags():
    problem = declared(names=PLANTS, lower=-ROTATED, upper=2 * ROTATED, start=ROTATED, integer=ROTATED > 2)
    assert np.array(problem.y_bounds).tolist() == [[-1, -2, -3], [2, 4, 6]]
    assert problem.y0.tolist() == [1, 2, 3]
    assert problem.y_integer.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("names", "value", "expected"),
    [
        (PLANTS, ROTATED.to_frame("capacity"), [1, 2, 3]),
        (PLANTS, ROTATED.to_frame().T, [1, 2, 3]),
        (PLANTS, ROTATED.astype("Int64"), [1, 2, 3]),
        (PLANTS, pd.Series([2, 3, 1]), [2, 3, 1]),
        (PLANTS, pd.Series([2, 3, 1], index=[0, 1, 2]), [2, 3, 1]),
        ([1, 2, 0], pd.Series([2, 3, 1], index=[0, 1, 2]), [3, 1, 2]),
        ([0, 1, 2], pd.Series([1, 2, 3])[::-1], [1, 2, 3]),
        ([2030, 2040], pd.Series({2040.0: 2, 2030.0: 1}), [1, 2]),
        (["2030-01-01", "2030-01-02"], pd.Series([2, 1], pd.to_datetime(["2030-01-02", "2030-01-01"])), [1, 2]),
        ((PLANTS, MARKETS), TABLE, BY_COLUMN),
        ((PLANTS, MARKETS), TABLE.unstack().swaplevel(), BY_COLUMN),
        ((PLANTS, MARKETS), [TABLE.loc[plant] for plant in PLANTS], BY_COLUMN),
        ((PLANTS, MARKETS), TABLE.reset_index(drop=True), [2, 3, 1, 20, 30, 10]),
        ((PLANTS, MARKETS), ROTATED.to_frame("capacity"), [1, 2, 3, 1, 2, 3]),
        ((PLANTS, ["a"]), ROTATED, [1, 2, 3]),
        ((["x,1", "y"], ["a", "b,2"]), pd.DataFrame([[4, 2], [3, 1]], ["y", "x,1"], ["b,2", "a"]), [1, 2, 3, 4]),
    ],
)
def test_forms_of_a_labelled_bound(names, value, expected):
    assert declared(names=names, upper=value).y_bounds[1].tolist() == expected


@pytest.mark.parametrize(
    ("names", "value", "message"),
    [
        (PLANTS, ROTATED.rename({"west": "wset"}), "label 'wset', which names no entry. Did you mean 'west'"),
        (PLANTS, ROTATED[["north"]], "no value for 'south'"),
        (PLANTS[:2], ROTATED, "label 'west'"),
        (PLANTS, ROTATED.rename({"west": "north"}), "label 'north' 2 times"),
        (PLANTS, pd.Series([2, 3, 1]).sort_values(), "label '2'.*to_numpy"),
        ([1, 2, 3], pd.Series([2, 3, 1], index=[0, 1, 2]), "label '0'"),
        ((PLANTS, MARKETS), TABLE.T, "Transpose it"),
        ((PLANTS, MARKETS), TABLE[["a"]], "no value for 'b'"),
    ],
)
def test_labels_that_do_not_match_are_refused(names, value, message):
    with pytest.raises(ModelError, match=f"The upper bound of 'y' .*{message}"):
        declared(names=names, upper=value)


def test_without_names_it_goes_by_position():
    assert declared(size=3, upper=ROTATED).y_bounds[1].tolist() == [2, 3, 1]
    assert load(tracking([0, 0, 0]), {"target": ROTATED}).parameters["target"].tolist() == [2, 3, 1]
    with pytest.raises(ModelError, match="same labels in different orders"):
        declared(size=3, lower=-IN_ORDER, upper=ROTATED)


def test_a_parameter_keeps_the_labels_of_its_first_value():
    problem = pickle.loads(pickle.dumps(load(tracking(0 * IN_ORDER), {"target": [7, 8, 9]})))
    assert solve(problem, parameters={"target": ROTATED}).y == pytest.approx([1, 2, 3])
    with pytest.raises(ModelError, match="Parameter 'target' has the label 'east'"):
        problem.with_parameters({"target": ROTATED.rename({"west": "east"})})
    matrix = load(tracking(0 * TABLE.loc[PLANTS, MARKETS]), {"target": TABLE})
    assert matrix.parameters["target"].ravel("F").tolist() == BY_COLUMN


def test_a_sweep_over_labelled_values():
    table = sweep(tracking(0 * IN_ORDER), "target", [ROTATED, 2 * IN_ORDER])
    assert table[["y[0]", "y[1]", "y[2]"]].to_numpy() == pytest.approx(np.array([[1, 2, 3], [2, 4, 6]]))
    with pytest.raises(OptionError, match="values is a DataFrame"):
        sweep(tracking(0 * IN_ORDER), "target", pd.DataFrame(np.eye(3)))


def test_an_argument_of_build_comes_in_the_order_of_its_default(write):
    text = """
import casadi as ca, pandas as pd, sensbilevel

def build(limit=pd.Series({"north": 0, "south": 0, "west": 0})):
    model = sensbilevel.Model()
    model.follower.minimize(ca.sumsqr(model.follower.variable("y", size=len(limit), upper=limit)))
    model.leader.minimize(0)
    return model
"""
    path = write(text, "plants.py")
    assert load(path, {"limit": ROTATED}).y_bounds[1].tolist() == [1, 2, 3]
    assert load(path, {"limit": pd.Series({"b": 5, "a": 6})}).y_bounds[1].tolist() == [5, 6]


def test_an_indexed_pyomo_parameter():
    pyo = pytest.importorskip("pyomo.environ")
    m = pyo.ConcreteModel()
    arcs = [("New York", 1), ("Bonn", 1), ("Bonn", 2)]
    m.cost = pyo.Param(arcs, initialize=0, mutable=True)
    m.low = pyo.Block()
    m.low.y = pyo.Var(arcs[::-1])
    m.low.error = pyo.Objective(expr=sum((m.low.y[arc] - m.cost[arc]) ** 2 for arc in arcs))
    m.nothing = pyo.Objective(expr=0)
    problem = from_pyomo(m, follower=m.low)
    cost = pd.Series({arcs[1]: 2, arcs[2]: 3, arcs[0]: 1})
    assert load(problem, {"cost": cost}).parameters["cost"].tolist() == [1, 2, 3]
    assert load(problem, {"cost": cost, "cost[Bonn,2]": 9}).parameters["cost"].tolist() == [1, 2, 9]


def shipping():
    model = Model()
    tax = model.leader.variable("tax")
    fee = model.leader.variable("fee", start=7)
    made = model.follower.variable("made", names=PLANTS)
    model.follower.minimize(ca.sumsqr(made - ca.vertcat(tax, 2, fee)))
    model.leader.minimize(tax**2 + fee**2)
    return model.build()


def test_points_are_matched():
    x = pd.Series({"fee": 3.0, "tax": 1.0})
    assert respond(shipping(), x).y == pytest.approx([1, 2, 3])
    for y in (ROTATED, {"made": ROTATED}, ROTATED.rename("made[{}]".format), ROTATED.to_frame().T):
        assert verify(shipping(), x, y).feasible
    assert not verify(shipping(), x, ROTATED.reset_index(drop=True)).feasible
    assert list(solve(shipping(), x0=x[["tax"]]).starts["x0"][0]) == [1, 7]
    matrix = declared(names=(PLANTS, MARKETS))
    for y in (TABLE, {"y": TABLE}, TABLE.unstack().swaplevel()):
        assert as_point(y, matrix, "y").tolist() == BY_COLUMN
    assert as_point(ROTATED, declared(size=3), "y").tolist() == [2, 3, 1]


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"x0": pd.Series({"Fee": 3, "tax": 1})}, "No variable is named 'Fee'"),
        ({"x0": pd.Series([1, 2], ["tax", "tax"])}, "a label twice"),
        ({"y0": ROTATED.rename({"west": "east"})}, "y0 has the label 'east'"),
        ({"y0": {"made": ROTATED[:2]}}, r"y0\['made'\] has no value for 'north'"),
    ],
)
def test_points_with_other_labels_are_refused(start, message):
    with pytest.raises(OptionError, match=message):
        solve(shipping(), **start)


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_problem_objects_match_the_names_of_their_symbols(symbol):
    y = ca.vertcat(*map(symbol.sym, PLANTS))
    s = symbol.sym("s", 3)
    data = {"y": y, "F": 0, "y_bounds": (-IN_ORDER, ROTATED), "y0": ROTATED / 2}
    for problem in (BilevelProblem(f=ca.sumsqr(y), **data), QVIProblem(s=s, f0=y, **data)):
        assert np.array([*problem.y_bounds, 2 * problem.y0]).tolist() == [[-1, -2, -3], [1, 2, 3], [1, 2, 3]]
        assert as_point(ROTATED, problem, "y").tolist() == [1, 2, 3]
    unnamed = {"y": s, "F": 0, "f": ca.sumsqr(s)}
    assert BilevelProblem(**unnamed, y_bounds=(0, ROTATED)).y_bounds[1].tolist() == [2, 3, 1]
    with pytest.raises(ModelError, match="same labels in different orders"):
        BilevelProblem(**unnamed, y_bounds=(-IN_ORDER, ROTATED))
    with pytest.raises(ModelError, match="not a DataFrame"):
        BilevelProblem(**unnamed, y_bounds=pd.DataFrame([[0, 5]] * 3))


def with_parameter(value, use, symbol):
    model = Model(symbol=symbol)
    data = model.parameter("data", value)
    made = model.follower.variable("made", names=PLANTS, upper=2 * data if use == "bound" else None)
    objective = ca.sumsqr(made)
    if use == "rows":
        model.follower.subject_to(made >= data)
    elif use == "sum":
        model.follower.subject_to(ca.dot(data, made) >= 1)
    elif use == "objective":
        objective += ca.dot(data, made)
    elif use == "matrix":
        model.leader.subject_to(ca.mtimes(data.T, made) <= 100)
    elif use == "total":
        model.follower.subject_to(ca.sum1(made) >= ca.sum1(data))
    elif use == "looked up":
        model.follower.subject_to([made[i] >= data[value.index.get_loc(plant)] for i, plant in enumerate(PLANTS)])
    model.follower.minimize(objective)
    model.leader.minimize(0)
    return model


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize("use", ["sum", "objective", "matrix"])
def test_a_parameter_in_another_order_is_not_paired_by_position(use, symbol):
    value = TABLE if use == "matrix" else ROTATED
    with pytest.raises(ModelError, match="its 'south' would be used for 'north'"):
        with_parameter(value, use, symbol).build()
    assert with_parameter(value.loc[PLANTS], use, symbol).build().m == 3


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize(("use", "expected"), [("total", [2, 2, 2]), ("looked up", [1, 2, 3]), ("rows", [1, 2, 3])])
def test_another_order_is_no_fault_where_it_is_matched_or_does_not_matter(use, expected, symbol):
    assert solve(with_parameter(ROTATED, use, symbol)).y == pytest.approx(expected)


def test_two_parameters_in_different_orders_cannot_share_a_variable():
    def build(capacity):
        model = Model()
        price = model.parameter("price", IN_ORDER)
        made = model.follower.variable("made", size=3, upper=model.parameter("capacity", capacity))
        model.follower.maximize(ca.dot(price, made))
        model.leader.minimize(0)
        return model.build()

    assert build(IN_ORDER).y_bounds[1].tolist() == [1, 2, 3]
    with pytest.raises(ModelError, match="'capacity' has the names of 'price' in another order"):
        build(ROTATED)


def test_pyomo_pairs_by_label_whatever_the_order():
    pyo = pytest.importorskip("pyomo.environ")
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(["b", "a"], initialize={"a": 1, "b": 2}, mutable=True)
    m.low = pyo.Block()
    m.low.y = pyo.Var(["a", "b"])
    m.low.error = pyo.Objective(expr=(m.low.y["a"] - m.demand["b"]) ** 2 + (m.low.y["b"] - m.demand["a"]) ** 2)
    m.nothing = pyo.Objective(expr=0)
    assert solve(from_pyomo(m, follower=m.low)).y == pytest.approx([2, 1])


def test_a_point_for_several_vectors_without_names():
    model = Model()
    made = model.follower.variable("made", size=3)
    sold = model.follower.variable("sold", size=3)
    model.follower.minimize(ca.sumsqr(made) + ca.sumsqr(sold))
    model.leader.minimize(0)
    assert as_point(pd.concat([ROTATED, ROTATED]), model.build(), "y").tolist() == [2, 3, 1, 2, 3, 1]
    assert as_point(pd.Series({"sold": 1, "made": 2}), model.build(), "y").tolist() == [2, 2, 2, 1, 1, 1]


def test_other_data_do_not_load_pandas():
    script = """
import sys, sensbilevel
model = sensbilevel.Model()
y = model.follower.variable("y", names=["a", "b"], upper=[1, 2])
model.follower.minimize((y[0] - model.parameter("p", [1, 2])[0]) ** 2 + y[1] ** 2)
model.leader.minimize(0)
assert sensbilevel.solve(model, parameters={"p": [0, 1]}, y0={"y": [0, 0]}).success
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
