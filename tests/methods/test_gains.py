"""A run that follows its gains neither stops early nor crawls on, and the paper's tests make no false claim."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize, nnls

from sensbilevel import Model, solve
from sensbilevel.methods.alm.gains import Gains
from sensbilevel.methods.alm.kinks import _common_descent

FEATURES = 70
ROWS = 300


def data():
    """Heavy-tailed features make F thousands of times steeper over the box than it is near the replies."""
    random = np.random.default_rng(0)
    weights = random.normal(size=FEATURES) * (random.random(FEATURES) < 0.3) / 20
    A, V = random.standard_t(3, size=(2, ROWS, FEATURES))
    return A, A @ weights + random.normal(size=ROWS) / 2, V, V @ weights + random.normal(size=ROWS) / 2


def ridge(unit=1.0):
    A, a, V, v = data()
    model = Model(symbol=ca.MX)
    x = model.leader.variable("x", size=FEATURES, lower=-10, upper=4, start=-3)
    w = model.follower.variable("w", size=FEATURES, lower=-50, upper=50)
    model.follower.minimize(ca.sumsqr(ca.DM(A) @ w - a) / ROWS + ca.dot(ca.exp(x), w * w))
    model.leader.minimize(unit * ca.sumsqr(ca.DM(V) @ w - v) / ROWS)
    return model


def lowest_from(x):
    """The value that SciPy reaches from x in twenty evaluations of the closed form."""
    A, a, V, v = data()

    def value(x):
        H = A.T @ A / ROWS + np.diag(np.exp(x))
        w = np.linalg.solve(H, A.T @ a / ROWS)
        r = V @ w - v
        return r @ r / ROWS, -np.exp(x) * w * np.linalg.solve(H, 2 * V.T @ r / ROWS)

    return minimize(value, x, jac=True, bounds=[(-10, 4)] * FEATURES, options={"maxfun": 20, "gtol": 0}).fun


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_a_few_more_steps_gain_nothing_from_a_default_solve(unit):
    result = solve(ridge(unit))
    assert result.success
    assert lowest_from(result.x) == pytest.approx(result.objective / unit, rel=1e-3)


def test_a_run_levels_off_once_a_whole_window_has_gained_little():
    """F falls from 2 to 1 in three evaluations, and then by 1e-6 in each. The window holds ten."""
    statement = SimpleNamespace(leader_size=abs)
    scaled = SimpleNamespace(statement=statement, units=SimpleNamespace(F=1e6))
    merit = SimpleNamespace(scaled=scaled, decisions=20, evaluations=0)
    start = SimpleNamespace(F=2e-6, merit=2e-6)
    gains = Gains(merit, start, reply_work=1e6)
    gains.restart(start)
    verdicts = []
    for value in [1.5, 1.1, *(1 - 1e-6 * np.arange(12))]:
        merit.evaluations += 1
        best = SimpleNamespace(F=value / 1e6, merit=value / 1e6)
        gains.note(best)
        verdicts.append(gains.have_levelled_off(best))
    assert verdicts == [False] * 12 + [True] * 2


def test_the_papers_algorithm_stops_early_and_says_so():
    result = solve(ridge(), method="alm", polish=False)
    assert result.details["stop"] == "kkt" and lowest_from(result.x) < 0.99 * result.objective
    assert result.status == "stalled" and "a few more steps gain" in result.message
    assert 1e-3 < result.details["further_gain"] / result.objective < 1


def test_a_run_is_not_ended_at_the_wall_of_a_budget():
    """Each y is its x, so the optimum lowers all wishes by one amount, down to zero at the most."""
    count = 3000
    wishes = np.linspace(0, 1, count) ** 2
    weights = np.geomspace(1, 100, count)
    model = Model()
    x = model.leader.variable("x", size=count, lower=0, upper=1, start=0.01)
    y = model.follower.variable("y", size=count)
    model.follower.minimize(ca.sumsqr(y - x))
    model.leader.minimize(ca.dot(ca.DM(weights), (y - wishes) ** 2))
    best = np.maximum(wishes - 10 / weights, 0)
    model.leader.subject_to(ca.sum1(x) <= best.sum())
    assert solve(model).objective == pytest.approx(weights @ (best - wishes) ** 2, rel=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_common_descent_is_that_with_a_normal_for_every_bound(seed):
    random = np.random.default_rng(seed)
    x = random.choice([0.0, 0.5, 1.0], 12)
    gradients = random.normal(size=(3, 12))
    merit = SimpleNamespace(scaled=SimpleNamespace(x_lower=np.zeros(12), x_upper=np.ones(12)))
    columns = np.vstack([gradients, np.diag(2 * x - 1)]).T
    weights, _ = nnls(np.vstack([columns, 1e6 * (np.arange(15) < 3)]), np.append(np.zeros(12), 1e6))
    assert _common_descent(merit, x, gradients) == pytest.approx(-columns @ weights, abs=1e-6)
