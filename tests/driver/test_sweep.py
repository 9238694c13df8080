"""Sweeps against a closed form."""

import numpy as np
import pytest

from sensbilevel import Model, OptionError, solve, sweep


def capped(leader="x", parameter="cap"):
    """y = 2x, so min (y - 6)^2 with x <= cap and x >= 0 gives x = min(cap, 3), and no point for cap < 0."""
    model = Model("capped")
    x, y = model.leader.variable(leader, lower=0), model.follower.variable("y")
    model.leader.minimize((y - 6) ** 2)
    model.leader.subject_to(x <= model.parameter(parameter, 1.0))
    model.follower.minimize((y - model.parameter("gain", 2.0) * x) ** 2)
    return model


def test_values_and_multipliers_match_the_closed_form():
    caps = np.array([0.5, 1.0, 2.5, 4.0])
    table, x = sweep(capped(), "cap", caps), np.minimum(caps, 3)
    assert list(table.columns[:6]) == ["cap", "objective", "status", "success", "x", "y"] and table["success"].all()
    expected = np.column_stack([caps, (2 * x - 6) ** 2, x, 2 * x, 4 * (6 - 2 * x)])
    found = table[["cap", "objective", "x", "y", "multiplier: x <= cap"]].to_numpy()
    assert found == pytest.approx(expected, abs=1e-5)


def test_a_value_without_a_solution_gets_a_row_and_is_no_warm_start(monkeypatch):
    starts = []

    def spy(problem, **settings):
        starts.append(settings["x0"][0])
        return solve(problem, **settings)

    monkeypatch.setattr("sensbilevel.driver.sweep.solve", spy)
    table = sweep(capped(), "cap", [2, -1, 1], x0=[0.25])
    assert list(table["status"]) == ["converged", "infeasible", "converged"]
    assert table.loc[1, ["objective", "x", "y"]].isna().all()
    assert starts == pytest.approx([0.25, 2, 0.25, 2])  # The failed warm start is tried again from x0.


def test_other_parameters_hold_throughout():
    assert list(sweep(capped(), "cap", (1, 5), parameters={"gain": 3})["x"]) == pytest.approx([1, 2])


def test_names_that_are_taken_lose_nothing():
    table = sweep(capped(leader="time", parameter="status"), "status", [2.0])
    assert (table["status_"][0], table["status"][0]) == (2, "converged") and table["time_"][0] == pytest.approx(2)


def test_ctrl_c_keeps_the_finished_rows():
    def interrupt(finished, total):
        raise KeyboardInterrupt

    table = sweep(capped(), "cap", [1, 2, 3], progress=interrupt)
    assert list(table["status"]) == ["converged", "interrupted", "interrupted"] and list(table["cap"]) == [1, 2, 3]


@pytest.mark.parametrize(
    ("parameter", "values", "message"),
    [
        ("cpa", [1], "Did you mean 'cap'"),
        ("cap", [], "one or more"),
        ("cap", 3, "one or more"),
        ("cap", [1, "a"], "cap"),
    ],
)
def test_bad_input_is_refused_before_any_solve(parameter, values, message):
    with pytest.raises(ValueError, match=message):
        sweep(capped(), parameter, values, callback=pytest.fail)


def test_the_swept_parameter_cannot_also_be_fixed():
    with pytest.raises(OptionError, match="other than 'cap'"):
        sweep(capped(), "cap", [1], parameters={"cap": 2})


def two_parameters():
    model = Model()
    x = model.leader.variable("x", unit="MW")
    y = model.follower.variable("y", names=["a", "b"], unit="t/h")
    a = model.parameter("a", 0.0)
    b = model.parameter("b", 0.0)
    model.follower.minimize((y[0] - x) ** 2 + (y[1] - b) ** 2)
    model.leader.minimize((y[0] - a) ** 2 + a * y[1])
    model.leader.subject_to(y[1] <= 25)
    return model


@pytest.mark.parametrize("arguments", [[{"a": [2, 1], "b": [10, 30, 20]}], [["a", "b"], [[2, 1], [10, 30, 20]]]])
def test_two_parameters_give_a_row_for_each_combination(arguments):
    table = sweep(two_parameters(), *arguments)
    assert list(table.columns[:3]) == ["a", "b", "objective"]
    assert table[["a", "b"]].to_numpy().tolist() == [[2, 10], [2, 30], [2, 20], [1, 10], [1, 30], [1, 20]]
    assert table["objective"].tolist() == pytest.approx([20, np.nan, 40, 10, np.nan, 20], nan_ok=True)
    assert table.attrs["units"] == {"x": "MW", "y[a]": "t/h", "y[b]": "t/h"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([{"a": [1]}, [1]], "Leave values out"),
        ([["a", "b"], [1, 2, 3]], "a list of values for each"),
        ([["a", "b"], [1, 2]], "one or more values of 'a'"),
        ([["a", "a"], [[1], [2]]], "two different ones"),
        ([{"a": [1], "b": [1], "c": [1]}], "one parameter or two"),
        (["a"], "one or more values of 'a'"),
    ],
)
def test_a_faulty_grid_is_refused(arguments, message):
    with pytest.raises(OptionError, match=message):
        sweep(two_parameters(), *arguments)
