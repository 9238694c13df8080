"""The picture of a sweep over two parameters, and the units on its axes."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from sensbilevel import Model, plot, sweep


def grid(first, second):
    """Return a sweep's table in which the objective is a * b, and the last combination has no solution."""
    table = pd.DataFrame(product(first, second), columns=["a", "b"])
    table = table.assign(objective=table["a"] * table["b"], status="converged", success=True, flow=table["a"] + 1.0)
    table.loc[len(table) - 1, "success"] = False
    table.attrs["units"] = {"flow": "kg/s"}
    return table


def test_a_parameter_with_few_values_gives_a_curve_for_each():
    objective, flow = plot(grid([2, 5], [3, 1, 2])).axes
    assert [line.get_label() for line in objective.lines] == ["a = 2", "a = 5", "no verified solution"]
    assert objective.lines[0].get_xydata().tolist() == [[1, 2], [2, 4], [3, 6]]
    assert objective.lines[1].get_ydata() == pytest.approx([5, np.nan, 15], nan_ok=True)
    assert (flow.get_xlabel(), flow.get_ylabel()) == ("b", "flow (kg/s)")


def test_a_full_grid_is_a_map():
    first = [1, 2, 3, 4, 5]
    second = [1, 10, 100, 1e3, 1e4, 1e5]
    figure = plot(grid(first, second))
    objective = figure.axes[0]
    expected = np.outer(second, first)
    expected[-1, -1] = np.nan
    assert objective.collections[0].get_array().filled(np.nan).ravel() == pytest.approx(expected.ravel(), nan_ok=True)
    assert objective.lines[0].get_xydata().tolist() == [[5, 1e5]]
    assert (objective.get_xscale(), objective.get_yscale()) == ("linear", "log")
    assert "flow (kg/s)" in [axes.get_ylabel() for axes in figure.axes]


def test_one_line_of_a_grid_is_drawn_against_the_parameter_that_varies():
    table = grid([2, 5], [1, 2, 3])
    assert plot(table[table["a"] == 2]).axes[0].get_xlabel() == "b"
    assert plot(table[table["b"] == 2]).axes[0].get_xlabel() == "a"


def test_a_large_follower_shows_what_the_leader_uses():
    model = Model()
    feed = model.leader.variable("feed", lower=model.parameter("least", 1.0))
    flux = model.follower.variable("flux", size=40)
    model.follower.minimize(sum((flux[index] - index * feed) ** 2 for index in range(40)))
    model.leader.minimize(flux[33])
    figure = plot(sweep(model, "least", [1, 2]))
    assert [axes.get_title("left") for axes in figure.axes[:3]] == ["Objective", "flux[33]", "feed"]
