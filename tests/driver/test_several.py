"""Independent followers take every feature that one follower takes."""

import itertools

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Method, Model, Outcome, QVIProblem, solve, verify

WISHES = np.array([1.0, 2.0, 4.0])


def buyers(weights=(1, 1, 1)):
    """Buyer i takes max(0, wish_i - x). The revenue x (6 - 2 x) is largest at x = 1.5, and x (4 - x) at 2."""
    model = Model()
    x = model.leader.variable("x", lower=0, upper=4, start=1.2)
    revenue = 0
    for index, (wish, weight) in enumerate(zip(WISHES, weights)):
        buyer = model.add_follower(f"buyer{index}")
        y = buyer.variable("y", lower=0)
        if index % 2:
            buyer.maximize(weight * ((wish - x) * y - y**2 / 2))
        else:
            buyer.minimize(weight * (y**2 / 2 - (wish - x) * y))
        revenue += x * y
    model.leader.maximize(revenue)
    return model


@pytest.mark.parametrize("settings", [{"method": "alm", "polish": False}, {"prove": True}, {"pessimistic": True}])
@pytest.mark.parametrize("weights", [(1, 1, 1), (1e6, 1e-3, 1)])
def test_they_take_alm_proofs_and_pessimism(settings, weights):
    result = solve(buyers(weights), **settings)
    assert result.success
    assert result.objective == pytest.approx(4.5, rel=1e-6)
    assert result.proved or "prove" not in settings


def test_a_large_follower_does_not_hide_the_gap_of_a_small_one():
    model = buyers((1e8, 1e-4, 1e8))
    assert verify(model, [1.5], [0, 0.5, 2.5]).feasible
    assert not verify(model, [1.5], [0, 0.6, 2.5]).feasible


@pytest.mark.parametrize("pick", [min, max])
def test_they_take_integers(pick):
    rng = np.random.default_rng(2)
    gains, sizes = rng.integers(1, 4, (2, 3, 3))
    costs = rng.integers(-5, 4, (3, 3))
    model = Model()
    x = model.leader.variable("x", lower=0, upper=5, integer=True)
    total = x
    for index in range(3):
        packer = model.add_follower(f"packer{index}")
        y = packer.variable("y", size=3, binary=True)
        packer.subject_to(ca.dot(ca.DM(sizes[index]), y) <= x)
        packer.maximize(ca.dot(ca.DM(gains[index]), y))
        total += ca.dot(ca.DM(costs[index]), y)
    model.leader.minimize(total)

    def cost(room, index):
        feasible = [y for y in itertools.product((0, 1), repeat=3) if sizes[index] @ y <= room]
        best = max(gains[index] @ y for y in feasible)
        return pick(costs[index] @ y for y in feasible if gains[index] @ y == best)

    expected = min(room + sum(cost(room, index) for index in range(3)) for room in range(6))
    result = solve(model, pessimistic=pick is max)
    assert (result.objective, result.proved) == (pytest.approx(expected), True)


def test_a_method_for_games_alone_still_gets_a_game():
    seen = []

    def prepare(problem, options):
        seen.append(problem)
        return lambda x0, y0, monitor: Outcome(np.array([1.5]), np.array([0, 0.5, 2.5]))

    assert solve(buyers(), method=Method("games", prepare, accepts=(QVIProblem,))).objective == pytest.approx(4.5)
    assert isinstance(seen[0], QVIProblem)


def test_the_worst_case_may_need_ties_of_several_followers_at_once():
    model = Model()
    x = model.leader.variable("x", lower=0, upper=1)
    y = []
    for name in "abc":
        follower = model.add_follower(name)
        y.append(follower.variable("y", lower=-2, upper=2))
        follower.minimize((y[-1] ** 2 - 1) ** 2)
    model.leader.minimize(x + (1 - y[0]) ** 2 * (1 - y[1]) ** 2 * (1 + y[2]) ** 2)
    assert verify(model, [0], [1, 1, 1]).worst_objective == pytest.approx(64)
