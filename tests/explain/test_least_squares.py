"""The arguments of `least_squares`, its form in TOML, and the command `confidence`."""

import json
import subprocess
import sys

import casadi as ca
import numpy as np
import pandas as pd
import pytest

from sensbilevel import Model, ModelError, load

Y = np.array([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
SIGMA = np.array([[1.0, 2.0, 4.0], [8.0, 16.0, 32.0]])
TOML = """
[parameters]
t = [1, 2, 3, 4]
measured = [2.1, 3.9, 6.2, 7.8]
noise = 0.2

[leader]
variables.slope = { start = 1, unit = "m/s" }
variables.idle = { lower = 0, upper = 1 }
GOAL

[follower]
variables.y = { size = 4 }
minimize = "sum((y - slope*t)^2)"
"""


def matrix_model(symbol=ca.SX, **settings):
    model = Model(symbol=symbol)
    x = model.leader.variable("x")
    y = model.follower.variable("y", **(settings or {"size": Y.shape}))
    model.follower.minimize(ca.sumsqr(y - x))
    return model, y


def objective(model, y=Y):
    return float(model.build().leader(0, np.ravel(y, "F"))[0])


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    ("sigma", "meant"),
    [(None, 1), (2, 2), (SIGMA, SIGMA), (SIGMA.tolist(), SIGMA), (SIGMA[0], SIGMA[:1]), (SIGMA[:, 0], SIGMA[:, :1])],
)
def test_sigma_for_a_matrix(symbol, sigma, meant):
    model, y = matrix_model(symbol)
    model.leader.least_squares(y, sigma)
    assert objective(model) == pytest.approx(((Y / meant) ** 2).sum())


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_each_item_of_a_list_has_its_own_sigma(symbol):
    model, y = matrix_model(symbol)
    model.leader.least_squares([y[0, :], y[1, :2], y[1, 2]], [SIGMA[0], model.parameter("noise", 8), 2])
    assert objective(model) == pytest.approx(((Y[0] / SIGMA[0]) ** 2).sum() + (16 + 25) / 64 + 9)
    with pytest.raises(ModelError, match="holds 0, but a standard deviation"):
        model.build().with_parameters({"noise": 0})


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_a_series_is_matched_to_the_names_of_what_was_measured(symbol, order):
    model, y = matrix_model(symbol, names=["a", "b", "c"])
    model.leader.least_squares(y[order], pd.Series({"c": 4.0, "b": 2.0, "a": 0.5}))
    assert objective(model, Y[0]) == pytest.approx(4 + 1 + 9 / 16)


def test_a_data_frame_is_matched_along_both_axes():
    model, y = matrix_model(names=[["p", "q"], ["a", "b", "c"]])
    model.leader.least_squares(y - 0, pd.DataFrame(SIGMA, ["p", "q"], ["a", "b", "c"]).iloc[::-1, [1, 2, 0]])
    assert objective(model) == pytest.approx(((Y / SIGMA) ** 2).sum())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda y: ([], None), "is empty"),
        (lambda y: (y == 1, None), "holds a comparison"),
        (lambda y: (y, -1), "holds -1"),
        (lambda y: (y, [1, np.nan, 1]), "holds NaN"),
        (lambda y: (y, [1, 2]), "has 2 entries, but there are 3 residuals"),
        (lambda y: (y, np.eye(3) + 1), "correlated errors"),
        (lambda y: (y, np.eye(3)), "correlated errors"),
        (lambda y: (ca.repmat(y, 1, 3), [1, 2, 3]), "rows or for the columns"),
        (lambda y: (y, y + 1), "only numbers and this model's parameters"),
        (lambda y: (ca.cumsum(y), pd.Series({"c": 1, "b": 2, "a": 3})), "in another order"),
    ],
)
def test_faulty_arguments(arguments, message):
    model, y = matrix_model(names=["a", "b", "c"])
    with pytest.raises(ModelError, match=message):
        model.leader.least_squares(*arguments(y))
        model.build()


def test_only_the_leader_fits_and_only_once():
    model, y = matrix_model()
    with pytest.raises(ModelError, match="sets the leader's objective"):
        model.follower.least_squares(y)
    model.leader.minimize(0)
    with pytest.raises(ModelError, match="already set"):
        model.leader.least_squares(y)


def written(tmp_path, goal):
    path = tmp_path / "line.toml"
    path.write_text(TOML.replace("GOAL", goal), encoding="utf-8")
    return path


@pytest.mark.parametrize(
    ("goal", "expected"),
    [
        ('least_squares = "y"', 30),
        ('least_squares = "y"\nsigma = "10*noise"', 7.5),
        ('least_squares = "y"\nsigma = [1, 2, 3, "20*noise"]', 4),
        ('least_squares = ["y[:2]", "y[2:]"]\nsigma = ["t[:2]", 5]', 3),
    ],
)
def test_the_form_in_toml(tmp_path, goal, expected):
    assert float(load(written(tmp_path, goal)).leader(0, [1, 2, 3, 4])[0]) == pytest.approx(expected)


def test_sigma_without_residuals_in_toml(tmp_path):
    with pytest.raises(ModelError, match="sigma belongs to least_squares"):
        load(written(tmp_path, 'minimize = "sum(y^2)"\nsigma = 1'))


def test_the_command(tmp_path):
    path = written(tmp_path, 'least_squares = "y - measured"\nsigma = "noise"')
    command = [sys.executable, "-m", "sensbilevel", "confidence", path, "--set", "noise=0.3", "--level", "0.9"]
    answer = json.loads(subprocess.run([*command, "--json"], capture_output=True, check=True).stdout)
    slope = answer["confidence"]["slope"]
    assert slope["standard_error"] == pytest.approx(0.3 / 30**0.5)
    assert slope["upper"] - slope["estimate"] == pytest.approx(1.644854 * slope["standard_error"])
    assert (answer["confidence"]["idle"]["standard_error"], answer["covariance"]["idle"]["slope"]) == ("inf", None)

    lines = subprocess.run(command, capture_output=True, check=True, text=True).stdout.splitlines()
    assert lines[2].split() == ["slope", "1.99", "0.0548", "1.899908", "2.080092", "m/s"]
    assert "Not determined by the data: idle." in lines
