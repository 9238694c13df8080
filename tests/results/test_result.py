"""A result's values, its immutability, and how it reads."""

import copy
import json
import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

from sensbilevel import BilevelProblem, Model, solve, verify


@pytest.fixture(scope="module")
def result():
    return solve("ClarkWesterberg1990", multistart=20)


@pytest.fixture(scope="module")
def market():
    """The follower copies the price into both amounts, so the profit is 4p - 2p^2, held to p <= 0.5."""
    model = Model("<b>market</b>\x1b[31m")
    price = model.leader.variable("price")
    amounts = model.follower.variable("amounts", size=2)
    model.leader.maximize(4 * price - price * (amounts[0] + amounts[1]))
    model.leader.subject_to(price <= 0.5)
    model.follower.maximize(3 - (amounts[0] - price) ** 2 - (amounts[1] - price) ** 2)
    return solve(model)


def test_values_are_in_the_users_sense(market):
    assert isinstance(market["price"], float) and market["price"] == pytest.approx(0.5)
    assert market["amounts"] == pytest.approx([0.5, 0.5])
    assert (market.objective, market.follower_objective) == pytest.approx((1.5, 3))
    assert market.leader_multipliers.inequalities == pytest.approx([2], rel=1e-5)


def test_an_unknown_name_gets_a_suggestion(market):
    assert "price" in market and "prize" not in market
    with pytest.raises(KeyError, match="Did you mean 'price'"):
        market["prize"]
    with pytest.raises(TypeError, match="not iterable"):
        list(market)


@pytest.mark.parametrize("twin", [lambda r: r, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
def test_nothing_in_a_result_can_be_changed(result, twin):
    result = twin(replace(result, details={"nested": {"list": [1, 2]}}))
    with pytest.raises(FrozenInstanceError):
        result.message = ""
    for array in (result.x, result.y, result.local_optima[1].x, result.follower_multipliers.inequalities):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    for container in (result.options, result.parameters, result.details["nested"], result.details["nested"]["list"]):
        with pytest.raises(TypeError):
            container[0] = 0
    assert json.dumps(result.details) == '{"nested": {"list": [1, 2]}}'


def test_editing_a_frame_leaves_the_result_alone(result):
    starts, history = result.starts, result.history
    starts.loc[0, "x0"].append(1.0)
    history.drop(history.index, inplace=True)
    assert len(result.starts.loc[0, "x0"]) == 1 and len(result.history)


def test_the_starts_point_at_their_optima(result):
    reached = result.starts["optimum"].value_counts().sort_index()
    assert list(reached) == [optimum.hits for optimum in result.local_optima]
    assert {"iteration", "objective", "residual"} <= set(replace(result, _history=()).history.columns)
    assert replace(result, _starts=()).starts.empty


def test_the_text_gives_the_answer_and_every_optimum(result):
    rows = [line.split() for line in str(result).splitlines()]
    for optimum, point in zip(result.local_optima, (["5", "1", "3"], ["9", "3", "5"], ["9.8", "4.4", "4.8"])):
        assert [*point, optimum.status, str(optimum.hits)] in rows
    assert repr(result) == "Result(status='converged', objective=5, x=1, y=3)"


def test_names_stay_text(market):
    assert "\x1b" not in str(market) and "<b>market</b>\\x1b[31m" in str(market)
    assert "<b>" not in market._repr_html_() and "&lt;b&gt;market" in market._repr_html_()


def test_a_large_result_prints_briefly():
    import casadi as ca

    x, y = ca.SX.sym("x"), ca.SX.sym("y", 300)
    result = solve(BilevelProblem(x=x, y=y, F=(x - 1) ** 2, f=ca.sumsqr(y - x * np.arange(300))))
    assert " more, from " in str(result) and len(str(result)) < 1500 and len(repr(result)) < 150


def test_a_rejection_prints_the_better_reply():
    certificate = verify("ClarkWesterberg1990", [1], [2])
    rows = [line.split() for line in str(certificate).splitlines()]
    assert ["better", "reply", "3"] in rows and "<table" in certificate._repr_html_()
