"""The method comes first, and what follows it keeps within a budget."""

import casadi as ca
import middle_sizes
import numpy as np
import pytest
from pools import point, pool_after
from small_problems import problem

from sensbilevel import Model, solve
from sensbilevel.follower.workspace import workspace
from sensbilevel.loop import verifier
from sensbilevel.loop.budget import joint_solves
from sensbilevel.loop.findings import EndOfRun
from sensbilevel.loop.points import Start
from sensbilevel.methods.base import Outcome
from sensbilevel.runtime import clock
from sensbilevel.stages.searches.overshoot import overshoot
from sensbilevel.stages.starts import multistart, reserve


def buyers(count, is_coupled=True):
    """Each buyer takes max(0, wish - price) of each of six goods. The square of the total fills F's Hessian."""
    wishes = np.random.default_rng(0).uniform(0, 2, (6, count))
    model = Model()
    price = model.leader.variable("price", size=6, lower=0, upper=2, start=0.1)
    y = model.follower.variable("y", size=(6, count), lower=0)
    model.follower.minimize(ca.sumsqr(y - wishes) / 2 + ca.dot(price, ca.sum2(y)))
    cost = ca.sumsqr(ca.sum2(y)) / count if is_coupled else ca.sumsqr(y)
    model.leader.maximize(ca.dot(price, ca.sum2(y)) - cost / 10)
    return model.build(), wishes


def test_a_polish_beyond_the_budget_is_never_built():
    market, wishes = buyers(300)
    result = solve(market)
    prices = np.linspace(0, 2, 2001)
    totals = np.maximum(wishes[:, :, None] - prices, 0).sum(axis=1)
    assert result.success
    assert result.objective == pytest.approx((prices * totals - totals**2 / 3000).max(axis=1).sum(), rel=1e-4)
    assert result.stages.set_index("stage").loc["polish", ["ran", "note"]].tolist() == [False, multistart.TOO_EXPENSIVE]
    assert "pieces" not in vars(workspace(market))


def test_the_budget_counts_the_fill_and_grows_with_the_starts():
    filled = buyers(100)[0]
    assert joint_solves(pool_after(filled)) == 0 < joint_solves(pool_after(buyers(100, is_coupled=False)[0]))
    assert joint_solves(pool_after(filled, multistart=50)) > 0
    assert joint_solves(pool_after(filled), evaluations=10_000) > 0
    assert joint_solves(pool_after("ClarkWesterberg1990")) == np.inf


def test_a_solve_that_is_cut_short_in_the_polish_has_the_methods_point(monkeypatch):
    def run_out(*arguments):
        raise clock.TimeUp

    market = buyers(30)[0]
    options = {"method": "alm", "skip": ["penalty path", "neighbourhood search", "exact search"]}
    best = solve(market, **options).objective
    monkeypatch.setattr(multistart.Multistart, "_polished", run_out)
    monkeypatch.setattr("sensbilevel.stages.starts.stage.Starts.salvage", lambda self, pool: (yield from ()))
    result = solve(market, **options)
    assert result.status == "time_limit" and result.certificate.feasible and result.evaluations > 0
    assert result.objective == pytest.approx(best, rel=1e-2)


def test_a_generous_time_limit_costs_no_verification(monkeypatch):
    def counting(*arguments, **options):
        verified.append(arguments[1])
        return certify(*arguments, **options)

    verified = []
    certify = verifier.certify
    monkeypatch.setattr(verifier, "certify", counting)
    result = solve(buyers(300)[0], time_limit=3600, skip="overshoot")
    assert [x.tolist() for x in verified] == [result.x.tolist()]


def test_the_reserve_verifies_an_iterate_only_once_the_time_grows_short(monkeypatch):
    pool = pool_after("ClarkWesterberg1990")
    monkeypatch.setattr(clock, "remaining", lambda: 100.0)
    kept = reserve.Reserve(pool)
    kept.watch(np.array([1.5]), np.array([3.9]), True)
    assert kept.point is None
    monkeypatch.setattr(clock, "remaining", lambda: 50.0)
    kept.watch(np.array([1.0]), np.array([3.0]), False)
    assert np.concatenate(kept.point) == pytest.approx([1.5, 4])  # The last one that suits the leader, with its reply.


def test_the_callback_hears_of_the_points_of_searches():
    heard = []
    solve("ClarkWesterberg1990", x0=[5], callback=heard.append)
    assert [(one.stage, round(one.objective, 6)) for one in heard][1:] == [("exact search", 5)]
    heard = []
    result = solve(middle_sizes.rail(np.random.default_rng(0), 16, 4).problem(), callback=heard.append)
    assert heard[0].stage == "penalty path" and min(one.objective for one in heard) == pytest.approx(result.objective)


def test_an_overshoot_gets_past_a_dent():
    """y = clip(x - 1, 0, 0.5), so F has a dent of -0.9 at x = 1, and its minimum of -1.5 at x = 5."""

    def rest_in_the_dent(pool):
        end = point(1, 0)
        found = yield EndOfRun(end, "method", Outcome(end.x, end.y))
        yield Start(0, np.zeros(1), np.zeros(1), found)

    parts = {"F": lambda x, y: x**2 / 10 - x + 2 * y, "f": lambda x, y: (y - x + 1) ** 2}
    dented = problem(**parts, x_bounds=(0, 8), y_bounds=(0, 0.5))
    assert pool_after(dented, rest_in_the_dent, overshoot).objective == pytest.approx(-1.5)
