"""Labels that nearly fit: lags, shuffled data in a balance, leftover row numbers, and names that look alike."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest

from sensbilevel import Model, ModelError, load

DAYS = ["mon", "tue", "wed", "thu"]
DEMAND = pd.Series([10.0, 20.0, 30.0, 40.0], DAYS)
POINT = [1, 2, 4, 8]

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=[ca.SX, ca.MX])
def model(request):
    return Model(symbol=request.param)


def value(expression, *variables):
    """The entries of the expression, where each variable has the first entries of POINT."""
    point = [np.reshape(POINT[: one.numel()], one.shape) for one in variables]
    return ca.Function("value", variables, [expression])(*point).full().ravel().tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y[1:] - y[:-1] + d", [21, 32, 44]),
        ("d + (y[1:] - y[:-1])", [21, 32, 44]),
        ("(y[1:] - y[:-1]) @ d", [240]),
        ("y[1:] - y[:-1] + p", [21, 32, 44]),
        ("y[1:] - y[:-1] + y[:-1] / 2 + d", [21.5, 33, 46]),
        ("y[1:] - y[:-1] + ordered - d", [1, 2, 4]),
        ("np.abs(y[1:] - y[:-1]) * d", [20, 60, 160]),
    ],
)
def test_a_balance_takes_data_in_order_and_refuses_them_shuffled(model, text, expected):
    y = model.leader.variable("y", names=DAYS)
    ordered = DEMAND.iloc[1:]
    shuffled = ordered[["wed", "thu", "tue"]]
    known = {"y": y, "np": np, "ordered": ordered}
    assert value(eval(text, {**known, "d": ordered, "p": y[0] * ordered}), y) == expected
    with pytest.raises(ModelError, match="different orders"):
        eval(text, {**known, "d": shuffled, "p": y[0] * shuffled})


def test_data_may_lag_behind_a_slice(model):
    y = model.leader.variable("y", names=DAYS)
    assert value(y[1:] - (y[:-1] + DEMAND.iloc[1:]), y) == [-19, -28, -36]
    assert value(y[1:] * DEMAND.iloc[:-1], y) == [20, 80, 240]
    with pytest.raises(ModelError, match="names no entry"):
        y[:-1] + DEMAND[["wed", "thu", "tue"]]


def test_reversed_entries_do_not_meet_data_in_the_original_order(model):
    y = model.leader.variable("y", names=DAYS)
    with pytest.raises(ModelError, match="different orders"):
        y[::-1] * DEMAND
    assert value(y[::-1] * DEMAND.to_numpy(), y) == [80, 80, 60, 40]


def test_rows_columns_and_masks_of_a_parameter_are_matched_by_label(model):
    table = pd.DataFrame({"low": DEMAND, "high": 10 * DEMAND}).loc[["wed", "mon", "thu", "tue"]]
    y = model.leader.variable("y", names=DAYS)
    cost = model.parameter("cost", table)
    is_late = DEMAND > 10
    products = [cost[:, "low"] * y, y * cost.T[1, :].T, y[is_late] * cost[:, "low"][is_late]]
    found = ca.Function("products", [y, cost], products)(POINT, table.to_numpy())
    assert [one.nonzeros() for one in found] == [[10, 40, 120, 320], [100, 400, 1200, 3200], [40, 120, 320]]


def test_slices_in_any_order_meet_other_variables(model):
    y = model.leader.variable("y", names=DAYS)
    z = model.leader.variable("z", names=list("abcd"))
    assert value(y[::-1] + z[::-1] + y, y, z) == [17, 10, 8, 10]


def test_variables_in_different_orders_go_by_position_with_a_warning(model):
    y = model.leader.variable("y", names=DAYS)
    z = model.leader.variable("z", names=DAYS[::-1])
    with pytest.warns(UserWarning, match="different orders") as caught:
        assert value(y * z, y, z) == [1, 4, 16, 64]
    assert caught[0].filename == __file__
    assert value(y * z[DAYS], y, z) == [8, 8, 8, 8]
    assert value(y * z[:], y, z) == [1, 4, 16, 64]


def test_row_numbers_of_a_filtered_table_go_by_position_with_a_warning(model):
    table = DEMAND.reset_index(name="demand").query("demand != 20")
    y = model.leader.variable("y", names=table["index"])
    with pytest.warns(UserWarning, match="row numbers"):
        assert value(y * table["demand"], y) == [10, 60, 160]


def test_the_default_index_warns_where_the_names_are_its_numbers_in_another_order(model):
    cost = pd.Series([20.0, 30.0, 10.0])
    names = cost.sort_values().index
    with pytest.warns(UserWarning, match="default index"):
        y = model.follower.variable("y", names=names, upper=cost)
    for weighted in (lambda data: data @ y, lambda data: sum(y * data), lambda data: np.dot(data, y)):
        with pytest.warns(UserWarning, match="default index"):
            assert value(weighted(cost), y) == [120]
        assert value(weighted(cost.loc[names]), y) == [170]


@pytest.mark.parametrize("names", [["A", "A'"], ["1", "1.0"], ["a", "a "]])
def test_names_that_look_alike_are_told_apart(model, names):
    data = pd.Series([100.0, 10.0], names[::-1])
    y = model.follower.variable("y", names=names, upper=data)
    assert value(y * data, y) == [10, 200]
    assert value(y + y[0] * data, y) == [11, 102]
    model.follower.maximize(y.sum())
    model.leader.minimize(y.sum())
    assert load(model).y_bounds[1].tolist() == [10, 100]


def test_a_prime_belongs_to_its_name(model):
    with pytest.raises(ModelError, match="No entry is named"):
        model.leader.variable("y", names=["A", "B"])["A'"]


def test_spellings_of_plain_casadi_keep_their_meaning(model):
    y = model.leader.variable("y", size=(2, 2))
    assert np.sum(y, axis=0).shape == (1, 2)
    assert value(np.sum(y, 0).T - y[:, 0], y) == [4, 6]
    assert value(y.mean(axis=1), y) == [1.5, 6]
    assert value(pd.Series([10.0, 1.0]).dot([y[0, 1], y[1, 1]]), y) == [28]


def test_a_list_of_two_triples_is_a_matrix_with_a_warning(model):
    with pytest.warns(UserWarning, match="read as a matrix"):
        assert model.leader.variable("y", names=[("a", "b", "c"), ("d", "e", "f")]).shape == (3, 3)
