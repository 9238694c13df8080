"""Whole solves over dense data, against the closed form of ridge regression."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from sensbilevel import Model, respond, solve, verify
from sensbilevel.certify.statement import statement_of
from sensbilevel.driver import warnings
from sensbilevel.solvers.gram import layout
from sensbilevel.solvers.gram.matrices import GramHessian

RNG = np.random.default_rng(1)
FEATURES = 70
TRUTH = RNG.normal(size=FEATURES)
A, V = RNG.normal(size=(2, 300, FEATURES))
a = A @ TRUTH + 6 * RNG.normal(size=300)
v = V @ TRUTH + 6 * RNG.normal(size=300)


def ridge(symbol=ca.MX, units=1.0, as_parameter=False):
    """Choose the logarithm of the ridge weight. Each feature is measured in its entry of `units`."""
    model = Model("ridge", symbol=symbol)
    x = model.leader.variable("x", lower=-5, upper=10, start=0)
    w = model.follower.variable("w", size=FEATURES)
    data = model.parameter("data", A[:140] * units) if as_parameter else ca.DM(A[:140] * units)
    fit = ca.sumsqr(data @ w - a[:140]) + ca.sumsqr(ca.DM(A[140:] * units) @ w - a[140:])
    model.follower.minimize(fit + ca.exp(x) * ca.sumsqr(w * units))
    model.leader.minimize(ca.sumsqr(ca.DM(V * units) @ w - v) / 300)
    return model.build()


def weights(x, data=A):
    return np.linalg.solve(data.T @ data + np.exp(x) * np.eye(FEATURES), data.T @ a)


def error(x):
    return np.mean((V @ weights(x) - v) ** 2)


BEST = minimize_scalar(error, bounds=(-5, 10), options={"xatol": 1e-8}).fun


@pytest.mark.parametrize("symbol", [ca.MX, ca.SX])
@pytest.mark.parametrize("units", [1.0, np.logspace(-3, 4, FEATURES)], ids=["plain", "engineering"])
def test_either_spelling_reaches_the_best_weight(symbol, units):
    problem = ridge(symbol, units)
    result = solve(problem)
    assert statement_of(problem).form.gram is not None
    assert result.objective == pytest.approx(BEST, rel=1e-6)
    assert_allclose(result.y * units, weights(result.x[0]), rtol=1e-7)
    assert result.certificate.follower_optimality == "convex"
    assert result.certificate.second_order_sufficient
    assert not result.warnings


def test_a_hessian_without_room_is_never_formed(monkeypatch):
    monkeypatch.setattr(layout, "MOST_HESSIAN_ENTRIES", 0)
    for name in ("explicit", "blocks", "on_face"):
        monkeypatch.delattr(GramHessian, name)
    problem = ridge()
    result = solve(problem, polish=False)
    assert result.objective == pytest.approx(BEST, rel=1e-6)
    assert result.certificate.follower_optimality == "convex"
    assert result.certificate.second_order_sufficient


def test_a_reply_that_is_slightly_off_is_refused():
    problem = ridge()
    assert verify(problem, [1.0], weights(1.0)).feasible
    assert not verify(problem, [1.0], weights(1.0) + 0.01 * (np.arange(FEATURES) == 3)).feasible


def test_data_that_are_a_parameter_can_be_changed():
    problem = ridge(as_parameter=True).with_parameters({"data": 2 * A[:140]})
    assert len(statement_of(problem).form.gram.functions.layout.channels) == 2
    assert_allclose(respond(problem, [1.0]).y, weights(1.0, np.vstack([2 * A[:140], A[140:]])), rtol=1e-8)


def test_only_a_huge_scalar_graph_gets_the_advice_to_use_mx(monkeypatch):
    monkeypatch.setattr(warnings, "SLOW_SCALAR_OPERATIONS", 1000)
    (warning,) = solve(ridge(ca.SX), polish=False).warnings
    assert "casadi.MX" in warning
    assert not solve(ridge(ca.MX), polish=False).warnings
