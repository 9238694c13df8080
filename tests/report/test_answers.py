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
