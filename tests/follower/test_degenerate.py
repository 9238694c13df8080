"""Large followers whose flows or prices are not unique stay on the warm path."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

from sensbilevel import Model, solve
from sensbilevel.solvers.ipopt import Ipopt

GROUPS, ROADS = 30, 8


@pytest.fixture
def ipopt_calls(monkeypatch):
    calls, call = [], Ipopt.__call__
    monkeypatch.setattr(Ipopt, "__call__", lambda self, **given: calls.append(1) or call(self, **given))
    return calls


def test_groups_that_share_congested_roads(ipopt_calls):
    """Only each road's total is determined. It is where that road's time meets the common one."""
    free_time, demand = np.linspace(10, 24, ROADS), np.linspace(0.2, 0.6, GROUPS)
    model = Model()
    toll = model.leader.variable("toll", lower=0, upper=12, start=1)
    flows = ca.reshape(model.follower.variable("flows", size=GROUPS * ROADS, lower=0), ROADS, GROUPS)
    total = model.follower.variable("total", size=ROADS, lower=0)
    model.follower.subject_to(ca.transpose(ca.sum1(flows)) == demand, ca.sum2(flows) == total)
    model.follower.minimize(ca.dot(free_time, total) + ca.sum1(total**3) / 3 + toll * total[0])
    model.leader.minimize((total[0] - 2.2) ** 2 + 1)
    result = solve(model, method="alm", polish=False, multistart=3)

    def totals(time):
        return np.sqrt(np.maximum(time - free_time - result["toll"] * np.eye(ROADS)[0], 0))

    assert result["total"] == pytest.approx(totals(brentq(lambda t: totals(t).sum() - demand.sum(), 0, 99)), abs=1e-6)
    assert result.success and result.objective == pytest.approx(1)
    assert len(ipopt_calls) <= 5 < result.evaluations


def test_many_independent_consumers(ipopt_calls):
    """Each buys max(0, a / price - 1) of every good, so goods drop out as the price rises."""
    taste = np.random.default_rng(0).uniform(1, 6, 900)
    model = Model()
    price = model.leader.variable("price", lower=0.5, upper=6, start=5)
    amounts = model.follower.variable("amounts", size=900, lower=0, upper=20)
    model.follower.maximize(ca.dot(taste, ca.log(1 + amounts)) - price * ca.sum1(amounts))
    model.leader.maximize((price - 1) * ca.sum1(amounts))
    result = solve(model, method="alm", polish=False)
    prices = np.linspace(0.5, 6, 20001)[:, None]
    assert result.objective == pytest.approx(
        ((prices - 1) * np.maximum(taste / prices - 1, 0)).sum(axis=1).max(), rel=1e-6
    )
    assert len(ipopt_calls) <= 2 < result.evaluations
