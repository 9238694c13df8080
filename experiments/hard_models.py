"""Seeded models with exact answers, written the way that misleads solvers: with loose bounds, penalties, rows in mixed
units, steep rows, redundant rows and trace amounts. Nothing here asks sensbilevel what is right.

Each family returns a `Case`. Sizes lie on both sides of every size at which the solver changes its algorithm.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import brentq, linprog, minimize_scalar
from scipy.special import softmax

from sensbilevel import Model

SIZES = (2, 3, 5, 8, 9, 12, 13, 29, 30, 31, 40, 41, 59, 60, 61, 99, 100, 101, 199, 200, 201, 320, 620)
OFTEN = np.array([1 / (1 + size / 30) for size in SIZES])  # small ones are drawn more often


class Case(NamedTuple):
    """`reply` is the follower's unique reply, by another method. `flaw` is the leader's relative violation."""

    model: Model
    x: float
    reply: Callable[[float], np.ndarray]
    objective: Callable[[float, np.ndarray], float]
    flaw: Callable[[float, np.ndarray], float] = lambda x, y: 0.0
    floor: float = 1.0  # entries of the reply below this are compared absolutely


class Style:
    """One draw of the ways to write the same model."""

    def __init__(self, rng):
        self.rng = rng

    def size(self, least=2, most=SIZES[-1]):
        weights = OFTEN * [least <= size <= most for size in SIZES]
        return int(self.rng.choice(SIZES, p=weights / weights.sum()))

    def power(self, low, high):
        return 10 ** self.rng.uniform(low, high)

    def sometimes(self, low, high):
        return self.power(low, high) if self.rng.random() < 0.6 else 1.0

    def loose(self, needed):
        """An upper bound that does not bind."""
        return [np.inf, 3 * needed, max(self.power(3, 9), 3 * needed), max(1e9, 3 * needed)][self.rng.integers(4)]

    def rows(self, column):
        """The same rows, each in its own unit."""
        return column * ca.DM(10 ** self.rng.uniform(-6, 6, column.numel())) if self.rng.random() < 0.6 else column


def dispatch(style):
    """The merit order, with a price on unserved demand. The leader wants the plants' cost near a budget."""
    rng, m, unit = style.rng, style.size(), style.sometimes(-5, 5)
    cost, capacity = rng.permutation(np.linspace(1, 2, m)), rng.uniform(0.5, 2, m) * unit
    order, total = np.argsort(cost), capacity.sum()

    def reply(x):
        output = np.empty(m)
        output[order] = np.clip(x - np.cumsum(capacity[order]) + capacity[order], 0, capacity[order])
        return np.append(output, max(x - total, 0))

    best = rng.uniform(0.2, 1.2) * total
    budget = cost @ reply(best)[:m]

    def objective(x, y):
        return ((x - best) / total) ** 2 + ((cost[None] @ y[:m])[0] - budget) ** 2 / total**2 + 1

    model = Model()
    x = model.leader.variable("demand", lower=0, upper=style.loose(best), start=rng.uniform(0, 1) * total)
    as_rows = rng.random() < 0.3
    y = model.follower.variable("output", size=m, lower=0, upper=style.loose(2 * unit) if as_rows else capacity)
    unserved = model.follower.variable("unserved", lower=0, upper=style.loose(best))
    model.follower.minimize(style.sometimes(-4, 4) * (ca.dot(cost, y) + style.power(1, 7) * unserved))
    balance = ca.sum1(y) + unserved - x
    model.follower.subject_to(style.rows(ca.repmat(balance, rng.integers(1, 4))) == 0)
    if as_rows:
        model.follower.subject_to(style.rows(y - capacity) <= 0)
    model.leader.minimize(objective(x, y))
    return Case(model, best, reply, objective, floor=unit)


def network(style):
    """A least-cost flow with every node's balance, of which one is redundant. The leader sets the supply."""
    rng, arcs = style.rng, style.size(least=5, most=320)
    nodes = max(3, arcs // 3)
    ends = [(i, i + 1) for i in range(nodes - 1)] + [(0, nodes - 1)]
    ends += [tuple(rng.choice(nodes, 2, replace=False)) for _ in range(arcs - nodes)]
    A = np.zeros((nodes, arcs))
    for arc, (tail, head) in enumerate(ends):
        A[tail, arc], A[head, arc] = 1, -1
    cost, capacity = rng.uniform(1, 10, arcs), rng.uniform(1, 5, arcs)
    cost[nodes - 1], capacity[nodes - 1] = style.power(3.5, 7), np.inf  # the emergency route
    trip = np.eye(nodes)[0] - np.eye(nodes)[-1]

    def reply(x):
        return linprog(cost, A_eq=A, b_eq=x * trip, bounds=np.c_[np.zeros(arcs), capacity], method="highs-ds").x

    best = rng.uniform(0.3, 6)
    ordinary = np.where(capacity < np.inf, cost, 0) / cost[capacity < np.inf].sum()
    target = ordinary @ reply(best)

    def objective(x, y):
        return (x - best) ** 2 + ((ordinary[None] @ y)[0] - target) ** 2 + 1

    model = Model()
    x = model.leader.variable("supply", lower=0, upper=style.loose(6), start=rng.uniform(0, 6))
    y = model.follower.variable("flow", size=arcs, lower=0, upper=np.minimum(capacity, style.loose(20)))
    model.follower.minimize(ca.dot(cost, y))
    model.follower.subject_to(style.rows(ca.sparsify(ca.DM(A)) @ y - x * trip) == 0)
    model.leader.minimize(objective(x, y))
    return Case(model, best, reply, objective)


def water_filling(style):
    """Quadratic costs, with a penalised slack. The reply follows from one price."""
    rng, m, unit = style.rng, style.size(), style.sometimes(-5, 4)
    slope, bend, penalty = rng.uniform(1, 2, m), rng.uniform(0.1, 1, m), style.power(1, 7)
    squared = rng.random() < 0.5

    def at_price(price):
        return np.append(np.clip((price - slope) / bend, 0, 1), price / penalty / 2 if squared else 0.0)

    def reply(x):
        if x >= m * unit + at_price(3.0)[-1] * unit:
            return np.append(np.ones(m), x / unit - m) * unit
        return at_price(brentq(lambda price: at_price(price).sum() - x / unit, 0, 3, xtol=1e-15)) * unit

    best = rng.uniform(0.1, 1.1) * m * unit
    target = slope @ reply(best)[:m]

    def objective(x, y):
        return ((x - best) ** 2 + ((slope[None] @ y[:m])[0] - target) ** 2) / (m * unit) ** 2 + 1

    model = Model()
    x = model.leader.variable("demand", lower=0, upper=style.loose(best), start=rng.uniform(0.05, 1) * m * unit)
    y = model.follower.variable("output", size=m, lower=0, upper=unit)
    slack = model.follower.variable("slack", lower=0, upper=style.loose(best))
    u, s = y / unit, slack / unit
    model.follower.minimize(
        style.sometimes(-4, 4) * (ca.dot(slope, u) + ca.dot(bend, u**2) / 2 + penalty * (s**2 if squared else s))
    )
    model.follower.subject_to(style.rows(ca.repmat(ca.sum1(y) + slack - x, rng.integers(1, 4))) == 0)
    model.leader.minimize(objective(x, y))
    return Case(model, best, reply, objective, floor=unit)


def _steep_function(style):
    """A convex rising function, its inverse, and a bound at which it is huge but finite."""
    rate, power = style.power(-1, 1), int(style.rng.choice([2, 4, 6]))
    return [
        (lambda v: np.e ** (rate * v), lambda w: np.log(w) / rate, style.rng.uniform(20, 300) / rate),
        (lambda v: v**power, lambda w: w ** (1 / power), style.power(2, 9)),
        (lambda v: (1 + rate) ** v, lambda w: np.log(w) / np.log1p(rate), style.rng.uniform(20, 300) / np.log1p(rate)),
    ][style.rng.integers(3)]


def steep_leader(style):
    """The leader goes as far as a steep row allows."""
    rng, m, (rise, inverse, top) = style.rng, style.size(most=201), _steep_function(style)
    level, shares = rng.uniform(2, 50), rng.uniform(0.5, 1.5, m)
    model = Model()
    x = model.leader.variable("x", lower=0, upper=top, start=rng.choice([0, 0.5 * inverse(level), 0.3 * top]))
    y = model.follower.variable("y", size=m, lower=-style.loose(2), upper=style.loose(2))
    model.follower.minimize(style.sometimes(-4, 4) * ca.sumsqr(y - shares))
    model.leader.minimize(-x)
    model.leader.subject_to(style.rows(rise(x) - level * y[0] / shares[0]) <= 0)
    return Case(model, inverse(level), lambda x: shares, lambda x, y: -x, lambda x, y: rise(x) / level - 1)


def steep_follower(style):
    """The follower goes as far as steep rows allow."""
    rng, m, (rise, inverse, top) = style.rng, style.size(most=201), _steep_function(style)
    shares, best = rng.uniform(1, 2, m), rng.uniform(2, 9)
    target = inverse(best * shares).sum()

    def objective(x, y):
        return (x - best) ** 2 + ((np.ones((1, m)) @ y)[0] / target - 1) ** 2 + 1

    model = Model()
    x = model.leader.variable("x", lower=1.5, upper=style.loose(9), start=rng.uniform(2, 9))
    y = model.follower.variable("y", size=m, lower=0, upper=top)
    model.follower.maximize(style.sometimes(-4, 4) * ca.dot(rng.uniform(1, 2, m), y))
    model.follower.subject_to(style.rows(ca.vcat([rise(y[i]) for i in range(m)]) - x * shares) <= 0)
    model.leader.minimize(objective(x, y))
    return Case(model, best, lambda x: inverse(x * shares), objective)


def big_m(style):
    """A switch, relaxed to [0, 1], that opens a big-M row at a fixed cost."""
    rng, m, M = style.rng, style.size(most=201), style.power(2, 8)
    gain, wanted = rng.uniform(1, 2, m), rng.uniform(1, 3, m)

    def reply(x):
        flow = np.minimum(x * wanted, 20.0)
        return np.append(flow, flow.sum() / M / m)

    best = rng.uniform(1, 5)

    def objective(x, y):
        return (x - best) ** 2 + (y[0] - best * wanted[0]) ** 2 + 1

    model = Model()
    x = model.leader.variable("x", lower=0, upper=style.loose(5), start=rng.uniform(0, 5))
    y, switch = (
        model.follower.variable("flow", size=m, lower=0, upper=20),
        model.follower.variable("on", lower=0, upper=1),
    )
    model.follower.maximize(ca.dot(gain, y) - 10 * switch)
    model.follower.subject_to(style.rows(ca.vertcat(y - x * wanted, ca.sum1(y) - M * m * switch)) <= 0)
    model.leader.minimize(objective(x, y))
    return Case(model, best, reply, objective, floor=1 / M)


def small_variables(style):
    """Everything happens near 1e-5, in a box of [0, 1]."""
    rng, m, unit = style.rng, style.size(most=201), style.power(-6, -4)
    shares, cap, wish = rng.uniform(0.5, 1.5, m), rng.uniform(1, 4, m), rng.uniform(1, 3)

    def reply(x):
        return np.minimum(x * shares, cap * unit)

    def objective(x, y):
        return (x / unit - wish) ** 2 - (np.ones((1, m)) @ y)[0] / (m * unit) + 9

    best = minimize_scalar(lambda t: objective(t * unit, reply(t * unit)), bounds=(0, 5), options={"xatol": 1e-10}).x
    model = Model()
    x, y = model.leader.variable("x", lower=0, upper=1), model.follower.variable("y", size=m, lower=0, upper=1)
    model.follower.minimize(ca.sumsqr(y - x * shares) * rng.choice([1, unit**-2]))
    model.follower.subject_to(style.rows(y - cap * unit) <= 0)
    model.leader.minimize(objective(x, y))
    return Case(model, best * unit, reply, objective, floor=unit)


def trace(style):
    """Isomers at equilibrium: the hottest state that keeps the rarest below a limit."""
    rng, m, R = style.rng, style.size(least=3, most=201), 8.314
    energy, total, best = (
        np.append(rng.uniform(0, 4e4, m - 1), rng.uniform(1e5, 4e5)),
        style.sometimes(-3, 3),
        rng.uniform(900, 2500),
    )

    def reply(T):
        return total * softmax(-energy / (R * T))

    limit = reply(best)[-1] / total
    model = Model()
    T = model.leader.variable("T", lower=800, upper=3000, start=rng.uniform(800, 3000))
    n = model.follower.variable("n", size=m, lower=rng.choice([0, 1e-40]), upper=style.loose(total), start=total / m)
    N = ca.sum1(n)
    logarithms = [ca.log(n / N * 2e5 / 101325), ca.log(n) - ca.log(N), ca.log(n)][rng.integers(3)]
    model.follower.minimize(ca.dot(n, energy + R * T * logarithms) / [1, R * T][rng.integers(2)])
    model.follower.subject_to(style.rows(ca.repmat(N - total, rng.integers(1, 3))) == 0)
    model.leader.minimize(-T)
    model.leader.subject_to(
        [n[-1] / N / limit <= 1, n[-1] <= limit * total, 1e6 * n[-1] <= 1e6 * limit * N][rng.integers(3)]
    )
    return Case(model, best, reply, lambda T, n: -T, lambda T, n: n[-1] / total / limit - 1, floor=0.0)


FAMILIES = (dispatch, network, water_filling, steep_leader, steep_follower, big_m, small_variables, trace)


def draw(seed):
    """The family's name, and the case."""
    family = FAMILIES[seed % len(FAMILIES)]
    return family.__name__, family(Style(np.random.default_rng(seed)))
