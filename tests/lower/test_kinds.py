"""Each kind of follower: its reply, its adjoint and the extremes of its optimal set, against closed forms."""

import math

import casadi as ca
import numpy as np
import pytest
from small_problems import problem

from sensbilevel import Model, QVIProblem, load, solve, verify
from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.ties.base import Target
from sensbilevel.follower.workspace import Workspace
from sensbilevel.lower.base import BEST_FOR_LEADER, WORST_FOR_LEADER
from sensbilevel.lower.integer import Integer
from sensbilevel.lower.kinds import lower_level
from sensbilevel.lower.kinked import ConvexKinks
from sensbilevel.lower.nonlinear import Nonlinear
from sensbilevel.lower.prices import best_prices, prices_run_off
from sensbilevel.lower.quadratic import Quadratic
from sensbilevel.lower.replies import optimal_reply, worst_reply
from sensbilevel.lower.variational import Variational
from sensbilevel.model.prices import carrying_prices
from sensbilevel.solvers.solution import Solution


def leader(x, y):
    return x + 3 * y[0] + y[1]


def over(**follower):
    """A problem with one x and two y, in which F = x + 3 y0 + y1."""
    return problem(m=2, F=leader, **follower)


def budget(x, y):
    return y[0] + y[1] - x


def rotation():
    """The operator (2 y0 + y1 - x, -y0 + y1) is no gradient. Its root is y = (x, x) / 3."""
    x, y, s = ca.SX.sym("x"), ca.SX.sym("y", 2), ca.SX.sym("s", 2)
    operator = ca.vertcat(2 * y[0] + y[1] - x, y[1] - y[0])
    return QVIProblem(x=x, y=y, s=s, F=leader(x, y), f0=operator, y_bounds=(-9, 9))


# The kind, the problem, and at x = 3 the reply and dy/dx.
UNIQUE = {
    "convex": (Nonlinear, lambda: over(f=lambda x, y: ca.sum1(ca.exp(y) - x * y)), [math.log(3)] * 2, [1 / 3] * 2),
    "nonconvex": (
        Nonlinear,
        lambda: over(f=lambda x, y: -(y[0] ** 2) + (y[1] - 1) ** 2, g=lambda x, y: y[0] - x, y_bounds=(-2, 9), y0=-2),
        [3, 1],
        [1, 0],
    ),
    "linear": (Quadratic, lambda: over(f=lambda x, y: -2 * y[0] - y[1], g=budget, y_bounds=(0, 2)), [2, 1], [0, 1]),
    "quadratic": (Quadratic, lambda: over(f=lambda x, y: y[0] ** 2 + 2 * y[1] ** 2, h=budget), [2, 1], [2 / 3, 1 / 3]),
    "nonsmooth": (
        ConvexKinks,
        lambda: over(f=lambda x, y: 9 * ca.fabs(y[0] - x) + ca.sumsqr(y) / 2),
        [3, 0],
        [1, 0],
    ),
    "variational": (Variational, rotation, [1, 1], [1 / 3, 1 / 3]),
    "integer": (
        Integer,
        lambda: over(
            f=lambda x, y: -5 * y[0] - 2 * y[1], g=lambda x, y: y[0] + budget(x, y), y_bounds=(0, 9), y_integer=True
        ),
        [1, 1],
        [math.nan] * 2,
    ),
}


def solved(built, x):
    lower = lower_level(built)
    return lower, lower.solve(np.array(x, float), built.y0)


@pytest.mark.parametrize(("kind", "build", "y", "slope"), UNIQUE.values(), ids=UNIQUE)
def test_the_reply_and_its_derivatives(kind, build, y, slope):
    lower, reply = solved(build(), [3])
    assert type(lower) is kind
    assert (lower.minimises, lower.has_slopes) == (kind is not Variational, kind is not Integer)
    assert reply.optimal
    assert reply.site.y == pytest.approx(y, abs=1e-8)
    assert lower.jacobian(reply).ravel() == pytest.approx(slope, abs=1e-6, nan_ok=True)
    total = 1 + 3 * slope[0] + slope[1]
    assert lower.adjoint(reply, np.array([1.0, 3.0, 1.0])) == pytest.approx([total], abs=1e-6, nan_ok=True)


@pytest.mark.parametrize(("kind", "build", "y", "slope"), UNIQUE.values(), ids=UNIQUE)
def test_a_unique_reply_is_both_extremes(kind, build, y, slope):
    lower, reply = solved(build(), [3])
    for target in (BEST_FOR_LEADER, WORST_FOR_LEADER):
        assert lower.extreme(reply, target).point == pytest.approx([3, *y], abs=1e-6)


@pytest.mark.parametrize(("kind", "build", "y", "slope"), UNIQUE.values(), ids=UNIQUE)
def test_a_verdict_needs_nothing_that_the_methods_set_up(kind, build, y, slope, monkeypatch):
    monkeypatch.setattr(Workspace, "__init__", None)
    assert verify(build(), [3], y, pessimistic=True).feasible
    assert not verify(build(), [3], [0, 0]).feasible


# At x = 3 each of these is indifferent between the replies (1, 2) and (2, 1), and none is better or worse for F.
TIED = {
    "linear": {"f": lambda x, y: -y[0] - y[1], "g": budget},
    "quadratic": {"f": lambda x, y: budget(x, y) ** 2},
    "convex": {"f": lambda x, y: ca.cosh(budget(x, y))},
    "nonconvex": {"f": lambda x, y: budget(x, y) ** 2 - (y[0] - y[1]) ** 2},
    "nonsmooth": {"f": lambda x, y: ca.fabs(budget(x, y))},
    "integer": {"f": lambda x, y: -y[0] - y[1], "g": budget, "y_integer": True},
    "integer quadratic": {"f": lambda x, y: budget(x, y) ** 2, "y_integer": True},
}


@pytest.mark.parametrize("follower", TIED.values(), ids=TIED)
def test_the_extremes_of_an_optimal_set(follower):
    built = over(y_bounds=(1, 2), **follower)
    lower, reply = solved(built, [3])
    best = lower.extreme(reply, BEST_FOR_LEADER)
    worst = lower.extreme(reply, WORST_FOR_LEADER)
    assert [*best.point, best.value] == pytest.approx([3, 1, 2, -8], abs=1e-4)
    assert [*worst.point, worst.value] == pytest.approx([3, 2, 1, 10], abs=1e-4)


@pytest.mark.parametrize("name", [name for name in TIED if name != "nonsmooth"])
def test_an_optimist_and_a_pessimist_leave_the_start(name):
    built = over(y_bounds=(1, 2), **TIED[name])
    x = np.array([3.0])
    assert optimal_reply(built, x, np.array([2.0, 1.0])).site.y == pytest.approx([1, 2], abs=1e-6)
    assert worst_reply(built, x, np.array([1.0, 2.0]))[0].site.y == pytest.approx([2, 1], abs=1e-6)


@pytest.mark.parametrize("name", ["linear", "quadratic", "convex", "integer"])
@pytest.mark.parametrize(("least", "y"), [(2, [2, 1]), (5, [1, 2])], ids=["can hold", "cannot"])
def test_an_optimist_meets_its_row_if_it_can(name, least, y):
    built = over(G=lambda x, y: least - y[0], y_bounds=(1, 2), **TIED[name])
    lower, reply = solved(built, [3])
    assert lower.favourite(reply).site.y == pytest.approx(y, abs=1e-6)


@pytest.mark.parametrize("name", ["linear", "quadratic", "convex", "integer"])
def test_a_leaders_row_as_a_limit_and_as_a_target(name):
    lower, reply = solved(over(G=lambda x, y: 2 - y[0], y_bounds=(1, 2), **TIED[name]), [3])
    assert lower.extreme(reply, BEST_FOR_LEADER, within_rows=True).point == pytest.approx([3, 2, 1], abs=1e-6)
    assert lower.extreme(reply, Target(1)).value == pytest.approx(1)


def test_the_ties_of_an_integer_follower_that_stays_mx():
    x, y, no_rows = ca.MX.sym("x"), ca.MX.sym("y", 2), ca.MX(0, 1)
    built = over(y_bounds=(1, 2), **TIED["integer quadratic"])._replace(
        leader=ca.Function("leader", [x, y], [leader(x, y), no_rows, no_rows]),
        follower=ca.Function("follower", [x, y], [budget(x, y) ** 2, no_rows, no_rows]),
    )
    assert built.symbol is ca.MX
    reply, worst = worst_reply(built, np.array([3.0]), np.ones(2))
    assert worst.exact
    assert reply.site.y == pytest.approx([2, 1])


def test_only_an_exact_engine_makes_a_favourite_exact():
    exact = {
        name: optimal_reply(over(y_bounds=(1, 2), **TIED[name]), np.array([3.0]), np.ones(2)).exact for name in TIED
    }
    assert [name for name in TIED if exact[name]] == ["integer", "integer quadratic"]


@pytest.mark.parametrize("integer", [False, True])
def test_no_reply_has_a_reason(integer):
    empty = over(f=lambda x, y: y[0], g=budget, y_bounds=(1, 2), y_integer=integer)
    lower, reply = solved(empty, [1])
    assert (reply.status, reply.undecided) == ("infeasible", False)
    assert np.isnan(lower.adjoint(reply, np.ones(3))).all()
    endless = over(f=lambda x, y: -y[0], y_bounds=(0, np.inf), y_integer=integer)
    assert solved(endless, [1])[1].status == "unbounded"


def test_a_pessimist_finds_a_ray_of_ties():
    built = over(f=lambda x, y: y[1], y_bounds=(0, np.inf))
    assert worst_reply(built, np.ones(1), np.zeros(2))[0].status == "unbounded"


def market(cost):
    """Two plants of capacity 2 meet the leader's demand x. The leader pays the shadow price, so F is that price."""
    model = Model()
    demand = model.leader.variable("demand", lower=0, upper=4)
    output = model.follower.variable("output", size=2, lower=0, upper=2)
    balance = model.follower.subject_to(output[0] + output[1] >= demand)
    model.follower.minimize(cost(output))
    model.leader.minimize(balance.shadow_price)
    return carrying_prices(load(model))


def test_a_reply_carries_its_price_and_the_adjoint_follows_it():
    """The marginal costs 6 y0 and 12 y1 are equal at the price 4 x."""
    lower, reply = solved(market(lambda y: 3 * y[0] ** 2 + 6 * y[1] ** 2), [1.5, 0])
    assert pytest.approx(6) == reply.site.at.F
    assert lower.adjoint(reply, reply.site.at.leader_slope) == pytest.approx([4])


def test_between_two_plants_the_price_is_any_between_their_costs():
    built = market(lambda y: 3 * y[0] + 7 * y[1])
    x, y = np.array([2.0, 0.0]), np.array([2.0, 0.0])
    prices = [best_prices(built, x, y, 1e-6, pessimistic)[1] for pessimistic in (False, True)]
    assert [abs(price) for price in prices] == pytest.approx([3, 7])
    assert not prices_run_off(built, x, y, 1e-6)
    assert worst_reply(built, np.array([4.0, 0.0]), y)[0].status == "unbounded"


def test_the_global_solver_refutes_what_a_search_let_pass(monkeypatch):
    def careless(self, site):
        local = site.program.unscaled(site.program.descend(site.v, site.p, site.limits))
        best = local if local.optimal else Solution(site.y, site.at.f, local.multipliers, 0, "failed")
        return Optimality(best, refined=local)

    monkeypatch.setattr(Nonlinear, "optimality", careless)
    box = {"x_bounds": (-2, 2), "y_bounds": (-2, 2)}
    given = problem(F=lambda x, y: x**2 - y, f=lambda x, y: y**4 - 2 * y**2 + y / 2, y0=[1], **box)
    best, _, worse = np.sort(np.roots([4, 0, -4, 0.5]))
    assert verify(given, [0], [worse]).feasible
    assert verify(given, [0], [worse], prove=True).better_reply == pytest.approx([best])
    assert solve(given, method="kkt").objective == pytest.approx(-worse)
    result = solve(given, method="kkt", prove=True)
    assert result.proved
    assert result.objective == pytest.approx(-best)


def test_a_tied_qp_follows_its_parameter():
    """The replies with y0 + y1 = b tie, and the leader likes the one with the least y0."""
    model = Model()
    x = model.leader.variable("x", lower=0, upper=1)
    y = model.follower.variable("y", size=2, lower=1, upper=2)
    model.follower.minimize((y[0] + y[1] - model.parameter("b", 3.0) * x) ** 2)
    model.leader.minimize(leader(x, y))
    for b, expected in [(3.0, [1, 2]), (2.5, [1, 1.5]), (3.5, [1.5, 2])]:
        built = load(model, {"b": b})
        assert type(lower_level(built)) is Quadratic
        assert optimal_reply(built, np.ones(1), np.array([2.0, 1.0])).site.y == pytest.approx(expected)
