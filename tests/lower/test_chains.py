"""Chains of followers, against simulation, closed forms and enumeration."""

import casadi as ca
import numpy as np
import pytest
from chains import Relay, tank, tank_cost
from scipy.optimize import brentq, minimize, minimize_scalar

from sensbilevel import Model, respond, solve, verify
from sensbilevel.certify.stationarity.branches import by_one_lp
from sensbilevel.follower.workspace import workspace
from sensbilevel.lower.kinds import lower_level
from sensbilevel.model.several.forms import as_solved


def best_tank(steps):
    starts = [[1, 1], [2, 1.9], [1, 0.1]]
    settings = {"method": "Nelder-Mead", "bounds": [(0, 3), (0.05, 2)], "options": {"xatol": 1e-8, "fatol": 1e-12}}
    return min(minimize(tank_cost, start, args=(steps,), **settings).fun for start in starts)


def tank_gradient(x, steps):
    return [(tank_cost(x + step, steps) - tank_cost(x - step, steps)) / 2e-6 for step in 1e-6 * np.eye(2)]


@pytest.mark.parametrize("symbol, backwards", [(ca.SX, False), (ca.MX, True)])
def test_every_route_to_the_gradient_agrees_with_differences(symbol, backwards):
    x = np.array([1.0, 0.7])
    expected = pytest.approx(tank_gradient(x, 12), rel=1e-6)
    problem = tank(12, symbol, backwards).build()
    assert respond(problem, x).gradient == expected

    chain = as_solved(problem)
    lower = lower_level(chain)
    reply = lower.solve(x, problem.y0)
    assert lower.adjoint(reply, reply.site.at.leader_slope) == expected

    scaled = workspace(chain).scaled
    tracked = lower.tracker(scaled.y0).reply(x / scaled.units.x)
    _, _, in_x, in_y = scaled.leader(x / scaled.units.x, tracked.y)
    assert (in_x + tracked.pull_back(in_y, 0.0, 2)) * scaled.units.F / scaled.units.x == expected


@pytest.mark.parametrize("steps, pessimistic", [(3, False), (3, True), (120, False)])
def test_a_chain_is_solved_by_alm(steps, pessimistic):
    result = solve(tank(steps), pessimistic=pessimistic)
    assert (result.status, result.method, result.certificate.stationarity) == ("converged", "alm", "S")
    assert result.objective == pytest.approx(best_tank(steps), rel=1e-6)
    assert result.objective == pytest.approx(tank_cost(result.x, steps), rel=1e-8)


@pytest.mark.parametrize("method", ["kkt", "qvi-newton"])
def test_the_methods_for_games_still_take_a_chain(method):
    assert solve(tank(3), method=method).objective == pytest.approx(best_tank(3), rel=1e-6)


def test_replies_that_look_ahead_are_refuted():
    x = np.array([1.0, 0.7])
    y = respond(tank(4), x).y.copy()
    assert verify(tank(4), x, y).feasible
    y[1] += 0.01
    assert not verify(tank(4), x, y).feasible


def test_the_survey_finds_a_basin_that_the_start_is_not_in():
    model = Model()
    x = model.leader.variable("x", lower=0, upper=10, start=1)
    level = x
    for t in range(70):
        follower = model.add_follower(f"t{t}")
        y = follower.variable(f"y{t}", lower=-20, upper=20)
        follower.minimize((y - level) ** 2)
        level = y
    model.leader.minimize(-ca.exp(-((level - 1.5) ** 2)) - 2 * ca.exp(-((level - 8) ** 2)))
    problem = model.build()
    assert solve(problem, skip=["survey"]).objective == pytest.approx(-1, abs=1e-6)
    assert solve(problem).objective == pytest.approx(-2, abs=1e-6)


def test_a_step_without_a_reply_confines_the_leader():
    model = Model()
    x = model.leader.variable("x", lower=0, upper=10, start=9)
    first, second = model.add_follower("first"), model.add_follower("second")
    a = first.variable("a")
    b = second.variable("b", upper=3)
    first.minimize((a - x / 2) ** 2)
    second.subject_to(b >= a)
    second.minimize(b**2)
    model.leader.maximize(x + b)
    assert respond(model, [9]).status == "infeasible"
    assert solve(model).x == pytest.approx([6], abs=1e-6)


def test_prices_of_a_later_market():
    """The first market's output is y0 = x / 2, and the second's price is 2 (d - y0) for the demand d."""
    model = Model()
    x = model.leader.variable("x", lower=0, upper=10)
    demand = model.parameter("demand", 6.0)
    early, late = model.add_follower("early"), model.add_follower("late")
    y0 = early.variable("y0", lower=0)
    y1 = late.variable("y1", lower=0)
    early.maximize(x * y0 - y0**2)
    late.minimize(y1**2)
    price = late.subject_to(y1 == demand - y0).shadow_price
    model.leader.maximize((price - x) * y0)
    for d in (6.0, 8.0):
        result = solve(model, parameters={"demand": d})
        assert result.x == pytest.approx([d / 2], abs=1e-6)
        assert result.objective == pytest.approx(d**2 / 4)
    assert respond(model, [1.0]).gradient == pytest.approx([4.0])
    assert solve(model, method="alm", polish=False).objective == pytest.approx(9, rel=1e-5)


def forked_pair():
    """The first follower is content with any a in [0, x], and the second copies it."""
    model = Model()
    x = model.leader.variable("x", lower=1, upper=3)
    first, second = model.add_follower("first"), model.add_follower("second")
    a, spare = first.variable("a", lower=0), first.variable("spare", lower=0)
    first.subject_to(a + spare <= x)
    first.maximize(a + spare)
    b = second.variable("b")
    second.minimize((b - 2 * a) ** 2)
    model.leader.minimize((x - 2) ** 2 - b / 2)
    return model


def test_a_tie_reaches_the_later_steps():
    assert respond(forked_pair(), [2]).objective == pytest.approx(-2)
    assert respond(forked_pair(), [2], pessimistic=True).objective == pytest.approx(0, abs=1e-9)
    optimist = solve(forked_pair(), prove=True)
    assert (optimist.objective, optimist.proved) == (pytest.approx(-2.25), True)
    assert optimist.certificate.worst_objective == pytest.approx(0.25)
    pessimist = solve(forked_pair(), pessimistic=True)
    assert pessimist.success
    assert pessimist.objective == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", [0, 3, 4])
@pytest.mark.parametrize("pick", [min, max])
def test_integer_steps_with_ties_agree_with_enumeration(seed, pick):
    relay = Relay(seed)
    result = solve(relay.model(), pessimistic=pick is max)
    assert (result.objective, result.proved) == (pytest.approx(relay.optimum(pick)), True)


def test_an_integrator_between_the_steps():
    model = Model(symbol=ca.MX)
    x = model.leader.variable("x", lower=0, upper=2, start=1)
    state, rate = ca.SX.sym("state"), ca.SX.sym("rate")
    plant = ca.integrator("plant", "rk", {"x": state, "p": rate, "ode": rate - state}, 0, 1)

    def cost(x, choose, advance):
        level, total = 0.0, 0.0
        for t in range(4):
            u = choose(t, x - level / 2)
            level = advance(level, u)
            total += (level - 0.5) ** 2
        return total

    def choose(t, wish):
        follower = model.add_follower(f"t{t}")
        u = follower.variable(f"u{t}", lower=0, upper=1)
        follower.minimize((u - wish) ** 2)
        return u

    def simulated(x):
        return cost(x, lambda t, wish: np.clip(wish, 0, 1), lambda level, u: u + (level - u) / np.e)

    model.leader.minimize(cost(x, choose, lambda level, u: plant(x0=level, p=u)["xf"]))
    expected = minimize_scalar(simulated, bounds=(0, 1.2), options={"xatol": 1e-9})
    assert solve(model).objective == pytest.approx(expected.fun, rel=1e-5)


def test_a_flash_does_not_shift_the_reactor_before_it():
    """A <-> B reaches its equilibrium at T. A flash then splits the outlet, in which B is the lighter."""
    volatility = np.array([0.3, 2.5])

    def constant(T, exp):
        return exp(3000 * (1 / 400 - 1 / T))

    def profit(T, vapour_b):
        return 100 * vapour_b - 0.4 * (T - 350)

    def simulated(T):
        z = np.array([1, constant(T, np.exp)]) / (1 + constant(T, np.exp))
        share = brentq(lambda v: z @ ((volatility - 1) / (1 + v * (volatility - 1))), 0, 1)
        return profit(T, share * z[1] * volatility[1] / (1 + share * (volatility[1] - 1)))

    def mixing(n):
        return ca.dot(n, ca.log(n / ca.sum1(n)))

    model = Model()
    T = model.leader.variable("T", lower=390, upper=470, start=400)
    reactor, flash = model.add_follower("reactor"), model.add_follower("flash")
    n = reactor.variable("n", size=2, lower=1e-12, upper=1, start=0.5)
    reactor.subject_to(ca.sum1(n) == 1)
    reactor.minimize(mixing(n) - n[1] * ca.log(constant(T, ca.exp)))
    liquid, vapour = (flash.variable(name, size=2, lower=1e-12, upper=1, start=0.25) for name in ("liquid", "vapour"))
    flash.subject_to(liquid + vapour == n)
    flash.minimize(mixing(liquid) + mixing(vapour) + ca.dot(liquid, np.log(volatility)))
    model.leader.maximize(profit(T, vapour[1]) - 0.01 * (T - 400) ** 2)

    expected = minimize_scalar(lambda T: 0.01 * (T - 400) ** 2 - simulated(T), bounds=(390, 470))
    result = solve(model)
    assert result.success
    assert result.objective == pytest.approx(-expected.fun, rel=1e-7)


def test_steps_with_kinks():
    def cost(weight, choose):
        level, total = 0, 0
        for t in range(3):
            u = choose(t, weight, 2 + np.sin(t) - 0.7 * level)
            level = 0.7 * level + u
            total = total + (level - 2) ** 2 + u**2
        return total

    def shrunk(t, weight, wish):
        return np.sign(wish) * np.maximum(np.abs(wish) - weight / 2, 0)

    def chosen(t, weight, wish):
        follower = model.add_follower(f"t{t}")
        u = follower.variable("u")
        follower.minimize((u - wish) ** 2 + weight * ca.fabs(u))
        return u

    model = Model()
    model.leader.minimize(cost(model.leader.variable("weight", lower=0, upper=3, start=1), chosen))
    assert solve(model).objective == pytest.approx(cost(np.linspace(0, 3, 30001), shrunk).min(), rel=1e-6)


def test_a_degenerate_chain_is_shown_stationary_by_an_lp():
    """Each follower has the same row twice, so its multipliers are not unique. The optimum x = 1 is at a kink."""
    model = Model()
    x = model.leader.variable("x", lower=0, upper=2)
    room = x
    for t in range(3):
        follower = model.add_follower(f"t{t}")
        y = follower.variable("y", size=80, lower=0, upper=1)
        follower.subject_to(y <= room, 2 * y <= 2 * room)
        follower.maximize(ca.sum1(y))
        room = y[0]
    model.leader.maximize(room - (x - 1) ** 2 - x)
    problem = as_solved(model.build())

    def stationarity(x):
        reply = lower_level(problem).solve(np.array([x]), problem.y0)
        return by_one_lp(reply.site, reply.kkt_point()).kind

    assert (stationarity(1.0), stationarity(0.5), stationarity(1.5)) == ("S", "none", "none")


def test_small_lps_in_series():
    def cost(x, fill):
        level, total = x[0], x[0] ** 2 + x[1] ** 2
        for t in range(12):
            level = fill(t, 0.9 * level + x[1])
            total += (level - 1) ** 2
        return total

    def fill(t, limit):
        follower = model.add_follower(f"t{t}")
        level = follower.variable("level", lower=0)
        follower.subject_to(level <= limit)
        follower.maximize(level)
        return level

    model = Model()
    model.leader.minimize(cost(model.leader.variable("x", size=2, lower=0, upper=1), fill))
    expected = minimize(cost, [0.5, 0.5], args=(lambda t, limit: limit,), bounds=[(0, 1)] * 2).fun
    assert solve(model).objective == pytest.approx(expected, rel=1e-6)


def test_the_worst_course_may_lie_inside_a_fork():
    """The first follower is content with any a in [0, 1], and b = min(3 a, 2 - 2 a) is largest at a = 0.4."""
    model = Model()
    x = model.leader.variable("x", lower=0, upper=1)
    first, second = model.add_follower("first"), model.add_follower("second")
    a, other = first.variable("a", lower=0, upper=1), first.variable("other", lower=0)
    first.subject_to(other <= 1 + x)
    first.maximize(other)
    b = second.variable("b", lower=0, upper=10)
    second.subject_to(b <= 3 * a, b <= 2 - 2 * a)
    second.maximize(b)
    model.leader.minimize(b)
    assert respond(model, [0.3], pessimistic=True).objective == pytest.approx(1.2, abs=1e-6)


@pytest.mark.parametrize("x, slope", [(0.2, 1), (0.8, 0), (1.2, 0), (2.5, 1)])
def test_a_step_that_rests_on_its_kink_passes_no_change_on(x, slope):
    model = Model()
    wish = model.leader.variable("x", lower=0, upper=3)
    first, second = model.add_follower("first"), model.add_follower("second")
    a, b = first.variable("a", lower=-5, upper=5), second.variable("b", lower=-5, upper=5)
    first.minimize((a - wish) ** 2 + ca.fabs(a - 1))
    second.minimize((b - a) ** 2)
    model.leader.minimize(b)
    assert respond(model, [x]).gradient == pytest.approx([slope], abs=1e-6)
