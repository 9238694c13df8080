"""Seeded problems with integers, prices or ties, each with an answer found another way: enumeration, a grid, HiGHS."""

from collections.abc import Callable, Sequence
from itertools import combinations, product
from typing import NamedTuple

import casadi as ca
import numpy as np
import pyscipopt
from scipy.optimize import brentq, linprog, minimize_scalar

from sensbilevel import Model

TIE = 1e-9


class Case(NamedTuple):
    """`value(x, pessimistic)` is the leader's objective as a minimum, inf where x is infeasible. The best of
    `candidates` is the optimum if they are `complete`, and otherwise a value to reach."""

    model: Model
    value: Callable[[np.ndarray, bool], float]
    candidates: Sequence
    complete: bool = True
    sign: float = 1.0

    def best(self, pessimistic):
        return min(self.value(np.array(x, float), pessimistic) for x in self.candidates)


def among(replies, f, F, rows, pessimistic):
    """The leader's value from a list of the follower's feasible points."""
    if not len(replies):
        return np.inf
    best = replies[f(replies) <= f(replies).min() + TIE]
    allowed = (rows(best) <= 1e-7).all(axis=1)
    if pessimistic:
        return F(best).max() if allowed.all() else np.inf
    return F(best)[allowed].min(initial=np.inf)


def _least_with_integers(c, A, b, bounds, integer):
    """By SCIP, since the solver's own judge uses HiGHS."""
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.setParam("numerics/feastol", 1e-9)
    y = [
        scip.addVar(vtype="CI"[whole], lb=bounds[0], ub=bounds[1], obj=cost) for cost, whole in zip(c, integer.tolist())
    ]
    for row, end in zip(A, b):
        scip.addCons(pyscipopt.quicksum(weight * entry for weight, entry in zip(row.tolist(), y)) <= end)
    scip.optimize()
    return scip.getObjVal() if scip.getStatus() == "optimal" else np.inf


def over_the_face(cost, A, b, bounds, d, C, e, pessimistic, integer=None):
    """The least or the largest d'y over argmin {cost'y: Ay <= b}, with Cy <= e for one or for all of them."""

    def least(c, A, b):
        if integer is not None:
            return _least_with_integers(c, A, b, bounds, integer)
        found = linprog(c, A, b, bounds=bounds)
        return found.fun if found.success else np.inf

    if (level := least(cost, A, b)) == np.inf:
        return np.inf
    A, b = np.vstack([A, 1e3 * cost]), np.append(b, 1e3 * (level + TIE / 10))
    if not pessimistic:
        return least(d, np.vstack([A, C]), np.append(b, e))
    return np.inf if any(-least(-row, A, b) > end + 1e-5 for row, end in zip(C, e)) else -least(-d, A, b)


def at_most(count, size):
    return [np.isin(range(size), chosen) for k in range(count + 1) for chosen in combinations(range(size), k)]


def grid(size, top):
    return np.array(list(product(range(top + 1), repeat=size)), float)


def knapsack_interdiction(random, size=8):
    profits, weights, costs = random.integers(1, 60, (3, size))
    model = Model("knapsack interdiction")
    x, y = model.leader.variable("x", size=size, binary=True), model.follower.variable("y", size=size, binary=True)
    model.leader.minimize(ca.dot(profits, y))
    model.leader.subject_to(ca.dot(costs, x) <= costs.sum() // 3)
    model.follower.maximize(ca.dot(profits, y))
    model.follower.subject_to(ca.dot(weights, y) <= weights.sum() // 2, y <= 1 - x)
    every = grid(size, 1)
    packings = every[every @ weights <= weights.sum() // 2]

    def value(x, pessimistic):
        return (packings[packings @ x == 0] @ profits).max() if costs @ x <= costs.sum() // 3 else np.inf

    return Case(model, value, every)


def _network(random, nodes):
    arcs = [(i, j) for i, j in combinations(range(nodes), 2) if j == i + 1 or random.random() < 0.5]
    balance = np.zeros((nodes, len(arcs)))
    for k, (i, j) in enumerate(arcs):
        balance[i, k], balance[j, k] = 1, -1
    return len(arcs), balance


def flow_interdiction(random):
    size, balance = _network(random, 7)
    capacities = random.uniform(100, 900, size).round(1)
    model = Model("flow interdiction")
    x, y = model.leader.variable("cut", size=size, binary=True), model.follower.variable("flow", size=size, lower=0)
    model.leader.minimize(ca.dot(balance[0], y) + 60 * ca.sum1(x))
    model.leader.subject_to(ca.sum1(x) <= 2)
    model.follower.maximize(ca.dot(balance[0], y))
    model.follower.subject_to(balance[1:-1] @ y == 0, y <= capacities * (1 - x))

    def value(x, pessimistic):
        bounds = np.column_stack([0 * x, capacities * (1 - x)])
        return 60 * x.sum() - linprog(-balance[0], A_eq=balance[1:-1], b_eq=np.zeros(5), bounds=bounds).fun

    return Case(model, value, at_most(2, size))


def path_interdiction(random):
    size, balance = _network(random, 7)
    lengths, delays, supply = *random.integers(1, 20, (2, size)), np.eye(7)[0] - np.eye(7)[-1]
    model = Model("path interdiction")
    x, y = model.leader.variable("delay", size=size, binary=True), model.follower.variable("use", size=size, lower=0)
    model.leader.maximize(ca.dot(lengths + delays * x, y))
    model.leader.subject_to(ca.sum1(x) <= 2)
    model.follower.minimize(ca.dot(lengths + delays * x, y))
    model.follower.subject_to(balance @ y == supply)
    return Case(
        model, lambda x, _: -linprog(lengths + delays * x, A_eq=balance, b_eq=supply).fun, at_most(2, size), sign=-1
    )


def _all_integer(random, name, objectives):
    """Two leader's and three follower's integers from 0 to 4, with a leader's row on y. `objectives` works on both."""
    A, B, C = random.integers(-4, 5, (3, 2)), random.integers(-4, 5, (3, 3)), random.integers(-2, 3, (1, 3))
    b, e = random.integers(3, 14, 3), random.integers(2, 7, 1)
    model = Model(name)
    x = model.leader.variable("x", size=2, lower=0, upper=4, integer=True)
    y = model.follower.variable("y", size=3, lower=0, upper=4, integer=True)
    F, f = objectives(ca.vertsplit(x), ca.vertsplit(y))
    model.leader.minimize(F)
    model.leader.subject_to(C @ y <= e)
    model.follower.minimize(f)
    model.follower.subject_to(A @ x + B @ y <= b)
    every = grid(3, 4)

    def value(x, pessimistic):
        F, f = (lambda y, k=k: objectives(x, y.T)[k] + 0 * y[:, 0] for k in (0, 1))
        return among(every[(every @ B.T <= b - A @ x).all(axis=1)], f, F, lambda y: y @ C.T - e, pessimistic)

    return Case(model, value, grid(2, 4))


def _dot(weights, entries):
    return sum(float(weight) * entry for weight, entry in zip(weights, entries))


def integer_linear(random):
    c, d, cost = random.integers(-9, 10, 2), random.integers(-9, 10, 3), random.integers(-2, 3, 3)
    return _all_integer(random, "integer linear", lambda x, y: (_dot(c, x) + _dot(d, y), _dot(cost, y)))


def integer_quadratic(random):
    c, d, R, P = (random.integers(-3, 4, shape) for shape in (2, 3, (2, 3), (2, 2)))

    def objectives(x, y):
        f = sum((_dot(R[i], y) - _dot(P[i], x) - 1.5) ** 2 for i in range(2))
        return _dot(c, x) + _dot(d, y) + (x[0] - y[0]) ** 2 / 2, f

    return _all_integer(random, "integer quadratic", objectives)


def integer_pricing(random):
    cost, d = random.integers(-4, 1, 3), random.integers(-2, 3, 3)

    def objectives(x, y):
        paid = x[0] * y[0] + x[1] * y[1]
        return _dot(d, y) - paid, _dot(cost, y) + paid

    return _all_integer(random, "integer pricing", objectives)


def mixed_follower(random):
    """A continuous x in the rows of a follower that has both kinds, so that the optimum need not be attained."""
    a, B, b = random.integers(-4, 5, 3), random.integers(-4, 5, (3, 4)), random.integers(2, 12, 3)
    c, d, cost, integer = random.integers(-5, 6), *random.integers(-5, 6, (2, 4)), np.arange(4) < random.choice([2, 4])
    unit = 10.0 ** random.integers(-1, 3)
    model = Model("mixed follower")
    x = model.leader.variable("x", lower=0, upper=4 * unit) / unit
    y = model.follower.variable("y", size=4, lower=0, upper=3, integer=integer)
    model.leader.minimize(c * x + ca.dot(d, y))
    model.follower.minimize(ca.dot(cost, y))
    model.follower.subject_to(ca.DM(a) * x + B @ y <= b)

    def value(x, pessimistic):
        x = x[0] / unit
        return c * x + over_the_face(cost, B, b - a * x, (0, 3), d, np.zeros((0, 4)), [], pessimistic, integer)

    return Case(model, value, unit * np.linspace(0, 4, 49)[:, None], complete=False)


def trains(random):
    """Whole numbers of units in three trains, among which an operator splits a feed at least cost, in closed form."""
    capital, rates, feed = random.uniform(2e3, 9e3, 3), random.uniform(0.5, 2, 3), random.uniform(200, 400)
    model = Model("trains")
    units = model.leader.variable("units", size=3, lower=1, upper=6, integer=True)
    flow = model.follower.variable("flow", size=3, lower=0, upper=1e5)
    model.follower.minimize(ca.sum1(rates * flow**3 / units**2))
    model.follower.subject_to(ca.sum1(flow) == feed)

    def cost(units, flow):
        return sum(capital[i] * units[i] ** 0.6 + 0.8 * (i + 1) * flow[i] ** 2 / units[i] for i in range(3))

    model.leader.minimize(cost(units, flow))
    model.leader.subject_to(flow[0] <= 0.4 * feed)

    def value(x, pessimistic):
        flow = feed * (x / np.sqrt(rates)) / (x / np.sqrt(rates)).sum()
        return cost(x, flow) if flow[0] <= 0.4 * feed else np.inf

    return Case(model, value, grid(3, 5) + 1)


def reactor(random):
    """A number of stages, a catalyst and a temperature, over an operator who picks the conversion."""
    price, energy, activity = random.uniform(50, 90), random.uniform(0.02, 0.06), random.uniform(1.3, 2.5)
    model = Model("reactor")
    stages = model.leader.variable("stages", lower=1, upper=8, integer=True)
    catalyst, T = model.leader.variable("catalyst", binary=True), model.leader.variable("T", lower=300, upper=500)
    conversion = model.follower.variable("conversion", lower=0, upper=0.999)

    def rate(stages, catalyst, T):
        return stages**0.7 * activity**catalyst * ca.exp(6 - 2400 / T)

    def cost(stages, catalyst, T, conversion):
        return 2.5 * stages + 6 * catalyst + energy * (T - 300) ** 1.2 - price * conversion

    model.follower.maximize(conversion + 0.6 * ca.log(1 - conversion) / rate(stages, catalyst, T))
    model.leader.minimize(cost(stages, catalyst, T, conversion))

    def value(x, pessimistic=False):
        return cost(*x, np.clip(1 - 0.6 / rate(*x), 0, 0.999))

    def best_temperature(stages, catalyst):
        near = min(np.linspace(305, 495, 39), key=lambda T: value((stages, catalyst, T)))
        return minimize_scalar(lambda T: value((stages, catalyst, T)), bounds=(near - 5, near + 5)).x

    return Case(model, value, [(n, z, best_temperature(n, z)) for n in range(1, 9) for z in (0, 1)])


def two_wells(random):
    """Integers over a follower that is not convex."""
    tilt, goal = random.uniform(-0.4, 0.4, 2), random.uniform(-1.5, 1.5)
    model = Model("two wells")
    x = model.leader.variable("x", size=2, lower=-3, upper=3, integer=True)
    y = model.follower.variable("y", lower=-3, upper=3)
    model.follower.minimize(y**4 / 4 - y**2 / 2 + (ca.dot(tilt, x) + 0.05) * y)
    model.leader.minimize(5 * (y - goal) ** 2 + ca.sumsqr(x - 1) / 4)

    def value(x, pessimistic):
        slope = tilt @ x + 0.05
        y = min(np.roots([1, 0, -1, slope]).real, key=lambda y: y**4 / 4 - y**2 / 2 + slope * y)
        return 5 * (y - goal) ** 2 + ((x - 1) ** 2).sum() / 4

    return Case(model, value, grid(2, 6) - 3)


def siting(random, size=18):
    """Too many binaries to list: open up to three depots, over a follower with a logarithmic benefit."""
    benefits, rents, values = random.uniform(1, 9, (3, size))
    model = Model("siting")
    x = model.leader.variable("open", size=size, binary=True)
    y = model.follower.variable("use", size=size, lower=0)
    model.follower.maximize(ca.dot(benefits * x, ca.log(1 + y)) - ca.sum1(y))
    model.leader.minimize(ca.dot(rents, x) - ca.dot(values, y) + ca.sum1(y) ** 2 / 6)
    model.leader.subject_to(ca.sum1(x) <= 3)

    def value(x, pessimistic):
        y = np.maximum(benefits * x - 1, 0)
        return rents @ x - values @ y + y.sum() ** 2 / 6

    return Case(model, value, at_most(3, size))


def tied_linear(random):
    """An LP follower with few distinct costs, and so with many ties; a leader's row on y; a continuous x."""
    A, B, C = random.integers(-3, 4, (4, 2)), random.integers(-3, 4, (4, 4)), random.integers(-2, 3, (1, 4))
    b, e, cost = random.integers(2, 10, 4), random.integers(3, 9, 1), random.choice([-1, 0, 0, 1], 4)
    c, d, units = random.integers(-3, 4, 2), random.integers(-5, 6, 4), 10.0 ** random.integers(-1, 4, 2)
    model = Model("tied linear")
    x = model.leader.variable("x", size=2, lower=0, upper=3 * units[0]) / units[0]
    y = model.follower.variable("y", size=4, lower=0, upper=4 * units[1]) / units[1]
    model.leader.minimize(ca.dot(c, x) + ca.dot(d, y))
    model.leader.subject_to(C @ y <= e)
    model.follower.minimize(ca.dot(cost, y))
    model.follower.subject_to(A @ x + B @ y <= b)

    def value(x, pessimistic):
        return c @ x / units[0] + over_the_face(cost, B, b - A @ x / units[0], (0, 4), d, C, e, pessimistic)

    return Case(model, value, grid(2, 6) / 2 * units[0], complete=False)


def tariffs(random):
    """Two tariffs, at the best of which a customer is indifferent: the pessimist's supremum is not attained."""
    rivals, demand, capacities = random.integers(20, 90, 3), random.integers(80, 150), random.integers(30, 70, 5)
    own = random.integers(0, 20, 2)
    model = Model("tariffs")
    x = model.leader.variable("tariff", size=2, lower=0, upper=100)
    y = model.follower.variable("bought", size=5, lower=0, upper=capacities)
    model.leader.maximize(ca.dot(x - own, y[:2]))
    model.follower.minimize(ca.dot(ca.vertcat(x, rivals), y))
    model.follower.subject_to(ca.sum1(y) >= demand)

    def value(x, pessimistic):
        """Merit order, with a tie broken for or against the leader."""
        margins, left, earned = np.append(x - own, np.zeros(3)), demand, 0.0
        for i in np.lexsort((margins if pessimistic else -margins, np.append(x, rivals).round(9))):
            earned, left = earned + margins[i] * min(left, capacities[i]), max(left - capacities[i], 0)
        return -earned

    steps = [price - below for price in (*rivals, 100) for below in (0, 1e-6)]
    return Case(model, value, list(product(steps, repeat=2)), sign=-1)


def tied_quadratic(random):
    """The follower cares about one sum, and the leader, with a convex objective, about how it is split."""
    goal, weight, top = random.uniform(0, 2, 3), random.uniform(0.2, 2), random.uniform(1, 3, 3)
    model = Model("tied quadratic")
    x, y = model.leader.variable("x", lower=0, upper=3), model.follower.variable("y", size=3, lower=0, upper=top)
    model.leader.minimize(weight * (x - 2) ** 2 + ca.sumsqr(y - goal))
    model.follower.minimize((ca.sum1(y) - x) ** 2)

    def value(x, pessimistic):
        if not pessimistic:
            shift = brentq(lambda t: np.clip(goal + t, 0, top).sum() - x[0], -3, 4, xtol=1e-13)
            return weight * (x[0] - 2) ** 2 + ((np.clip(goal + shift, 0, top) - goal) ** 2).sum()
        corners = [top * ends + (x[0] - top @ ends) * np.eye(3)[i] for ends in grid(3, 1) for i in range(3)]
        inside = [y for y in corners if (y >= -TIE).all() and (y <= top + TIE).all()]
        return weight * (x[0] - 2) ** 2 + max(((y - goal) ** 2).sum() for y in inside)

    return Case(model, value, np.linspace(0, 3, 61)[:, None], complete=False)


def offers(random):
    """A producer with two plants offers quantities, and earns the clearing price."""
    costs, sizes = (
        np.append(np.sort(random.choice(np.arange(20, 200), 4, replace=False)), 500),
        random.integers(10, 60, 5),
    )
    own, load, sizes[-1] = random.integers(0, 20, 2), random.integers(90, 160), 1000
    model = Model("offers")
    x = model.leader.variable("offer", size=2, lower=0, upper=40)
    y = model.follower.variable("output", size=7, lower=0)
    model.follower.minimize(ca.dot(np.append(own, costs), y))
    price = model.follower.subject_to(ca.sum1(y) == load).shadow_price
    model.follower.subject_to(y <= ca.vertcat(x, sizes))
    model.leader.maximize(ca.dot(price - own, y[:2]))

    def value(x, pessimistic):
        marginal = np.searchsorted(np.cumsum(sizes), load - x.sum() + (-1e-7 if pessimistic else 1e-7))
        return -(costs[marginal] - own) @ x

    totals = [np.clip(load - served - below, 0, 80) for served in (0, *np.cumsum(sizes)) for below in (0, 1e-6)]
    splits = [(min(total, 40), max(total - 40, 0)) for total in totals]
    return Case(model, value, splits + [split[::-1] for split in splits], sign=-1)


INTEGER = (knapsack_interdiction, flow_interdiction, path_interdiction, integer_linear, integer_quadratic)
INTEGER += (integer_pricing, mixed_follower, trains, reactor, two_wells, siting)
TIED = (tied_linear, tariffs, tied_quadratic, offers)


def verdict(case, result, pessimistic):
    """One of "right", "missed" where a better point exists, and "FALSE" for any claim that is not true."""
    best = case.best(pessimistic)
    slack = 1.1e-4 * max(1, abs(best)) if best < np.inf else 0
    if case.sign * result.bound > best + slack / 10:
        return "FALSE"
    if not result.success:
        return "right" if best == np.inf else "missed"
    claimed, worst = case.sign * result.objective, case.sign * result.certificate.worst_objective
    if abs(case.value(result.x, pessimistic) - claimed) > 2e-5 * max(1, abs(claimed)):
        return "FALSE"
    feared = case.value(result.x, True)
    if not result.certificate.at_risk and abs(feared - worst) > 2e-5 * max(1, abs(claimed)):
        return "FALSE"
    return (
        "FALSE" if result.certificate.at_risk and feared < np.inf else "right" if claimed <= best + slack else "missed"
    )
