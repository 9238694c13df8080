"""The pictures of a fit's residuals and of a `for_all`'s worst cases."""

import pickle

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model, OptionError, plot, solve

T = np.arange(1.0, 6.0)
MEASURED = np.array([1.2, 1.9, 3.1, 3.8, 5.1])
FITTED = T * (T @ MEASURED) / (T @ T)


def titles(figure):
    return [axes.get_title("left") for axes in figure.axes if axes.get_title("left")]


def dots(axes):
    return np.vstack([line.get_xydata() for line in axes.lines if line.get_gid() == "dots"])


def proportional_fit(follower_each):
    model = Model()
    slope = model.leader.variable("slope", lower=0, upper=3)
    if follower_each:
        followers = [model.add_follower(f"run{i}") for i in range(len(T))]
        entries = [follower.variable("y", unit="kg") for follower in followers]
        for follower, entry, t in zip(followers, entries, T):
            follower.minimize((entry - slope * t) ** 2)
        y = ca.vcat(entries)
    else:
        y = model.follower.variable("y", size=len(T), unit="kg")
        model.follower.minimize(ca.sumsqr(y - slope * T))
    model.leader.least_squares(y - MEASURED, sigma=model.parameter("sigma", 1.0))
    return model


@pytest.mark.parametrize("follower_each", [False, True])
def test_a_fit_shows_its_residuals_by_default(follower_each):
    figure = plot(solve(proportional_fit(follower_each), parameters={"sigma": 0.1}), time_limit=0.05)
    assert titles(figure)[:3] == ["Residuals", "Residuals against the fit", "Leader's objective"]
    in_order, against = figure.axes[:2]
    assert dots(in_order) == pytest.approx(np.column_stack([range(5), (FITTED - MEASURED) / 0.1]))
    assert dots(against) == pytest.approx(np.column_stack([FITTED, (FITTED - MEASURED) / 0.1]))
    assert against.get_xlabel().endswith("(kg)")


def test_the_residuals_of_a_pickled_result_need_its_problem():
    model = proportional_fit(follower_each=False)
    result = pickle.loads(pickle.dumps(solve(model, parameters={"sigma": 0.5})))
    with pytest.raises(OptionError, match="pass problem="):
        plot(result, kind="residuals")
    assert dots(plot(result, model, kind="residuals").axes[0])[:, 1] == pytest.approx((FITTED - MEASURED) / 0.5)


def marks(axes):
    return [line.get_xydata() for line in axes.lines if line.get_gid() == "case"]


def curve(axes):
    return next(line.get_xydata() for line in axes.lines if line.get_gid() == "curve")


def headroom(has_follower, has_recourse=False):
    """The size must exceed t (2 - t) for all t, or twice that with a follower who halves it. The peak is 1 at t = 1."""
    model = Model()
    size = model.leader.variable("size", lower=0, upper=4, start=3)
    model.leader.minimize(size)
    if has_follower:
        half = model.follower.variable("half")
        model.follower.minimize((half - size / 2) ** 2)
        size = half
    loads = model.for_all("loads")
    t = loads.variable("t", lower=0, upper=3, unit="h")
    load = t * (2 - t)
    if has_recourse:
        state = loads.recourse("state", lower=-5, upper=5)
        loads.require(state == load)
        load = state
    loads.require(load <= size, name="headroom")
    return model


@pytest.mark.parametrize("has_recourse", [False, True])
@pytest.mark.parametrize("has_follower", [False, True])
def test_the_landscape_shades_what_a_for_all_rules_out(has_follower, has_recourse):
    figure = plot(solve(headroom(has_follower, has_recourse)), kind="landscape", time_limit=0.1)
    sizes, objectives = curve(figure.axes[0]).T
    least = 2 if has_follower else 1
    assert np.isfinite(objectives).tolist() == (sizes > least - 1e-6).tolist()
    assert np.isnan(objectives).any()
    assert "better than the result" not in [line.get_label() for line in figure.axes[0].lines]


def test_the_margin_along_one_variable():
    axes = plot(solve(headroom(has_follower=False)), time_limit=0.05).axes[0]
    t, margins = curve(axes).T
    assert (axes.get_title("left"), axes.get_xlabel(), t[0], t[-1]) == ("Worst cases of loads", "t (h)", 0, 3)
    assert margins == pytest.approx((1 - t) ** 2, abs=1e-5)
    assert marks(axes)[0] == pytest.approx(np.array([[1, 0]]), abs=1e-5)


def test_cases_and_recourse_within_their_ranges():
    model = headroom(has_follower=True, has_recourse=True)
    result = solve(model)
    cases, recourse = plot(result, kind="cases").axes
    assert (marks(cases)[0][0, 0], marks(recourse)[0][0, 0]) == pytest.approx((1 / 3, 0.6), abs=1e-3)
    without_problem = plot(pickle.loads(pickle.dumps(result)))
    assert titles(without_problem)[:2] == ["Worst cases of loads", "The recourse in those cases"]


def test_of_many_outages_only_those_that_happen_are_named():
    model = Model()
    reserve = model.leader.variable("reserve", lower=0)
    model.leader.minimize(reserve)
    outages = model.for_all("outages")
    out = outages.variable("out", size=30, binary=True)
    outages.subject_to(ca.sum1(out) <= 2)
    outages.require(ca.dot(ca.DM(range(30)), out) <= reserve)
    (axes,) = plot(solve(model), kind="cases").axes
    assert [text.get_text() for text in axes.get_yticklabels()] == ["out[28]", "out[29]"]
