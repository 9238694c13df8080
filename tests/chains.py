"""Chains of followers whose replies have closed forms, or can be listed."""

import itertools

import casadi as ca
import numpy as np

from sensbilevel import Model


def tank_levels(x, steps, choose):
    """Return the cost of a tank whose operator sees one step ahead, and aims at the set point x[0] with effort x[1]."""
    level = 0.2
    cost = 0
    for t in range(steps):
        free = 0.8 * level - 0.1 * np.sin(t)
        inflow = choose(t, free, x)
        level = free + inflow
        cost += (level - 1) ** 2 + 0.5 * inflow**2
    return cost


def tank(steps, symbol=ca.SX, backwards=False):
    """With `backwards`, the followers are declared in the reverse of the order in which they reply."""
    model = Model("tank", symbol=symbol)
    x = model.leader.variable("x", size=2, lower=[0, 0.05], upper=[3, 2], start=[0.5, 1])
    names = [f"t{t}" for t in range(steps)]
    followers = {name: model.add_follower(name) for name in (names[::-1] if backwards else names)}

    def choose(t, free, x):
        follower = followers[names[t]]
        inflow = follower.variable(f"u{t}", lower=0, upper=0.45)
        follower.minimize((free + inflow - x[0]) ** 2 + x[1] * inflow**2)
        return inflow

    model.leader.minimize(tank_levels(x, steps, choose))
    return model


def tank_cost(x, steps):
    return tank_levels(x, steps, lambda t, free, x: np.clip((x[0] - free) / (1 + x[1]), 0, 0.45))


class Relay:
    """Three integer followers in a row, with small random data and so with many ties."""

    STEPS = 3

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.gains = rng.integers(1, 3, (self.STEPS, 2))
        self.sizes = rng.integers(1, 3, (self.STEPS, 2))
        self.passed = rng.integers(-1, 2, (self.STEPS, 2))
        self.costs = rng.integers(-4, 5, (self.STEPS, 2))
        self.price = rng.integers(0, 3)

    def room(self, t, x, before):
        return 2 + x + (self.passed[t, 0] * before[0] + self.passed[t, 1] * before[1] if t else 0)

    def model(self):
        model = Model("relay")
        x = model.leader.variable("x", lower=0, upper=3, integer=True)
        cost = self.price * x
        before = None
        for t in range(self.STEPS):
            follower = model.add_follower(f"t{t}")
            y = follower.variable(f"y{t}", size=2, lower=0, upper=2, integer=True)
            follower.subject_to(ca.dot(ca.DM(self.sizes[t]), y) <= self.room(t, x, before))
            follower.maximize(ca.dot(ca.DM(self.gains[t]), y))
            cost += ca.dot(ca.DM(self.costs[t]), y)
            before = y
        model.leader.minimize(cost)
        return model

    def values(self, x, t=0, before=None):
        """List the leader's cost of every course of optimal replies."""
        if t == self.STEPS:
            return [self.price * x]
        feasible = [y for y in itertools.product(range(3), repeat=2) if self.sizes[t] @ y <= self.room(t, x, before)]
        best = max((self.gains[t] @ y for y in feasible), default=0)
        optimal = [y for y in feasible if self.gains[t] @ y == best]
        return [self.costs[t] @ y + rest for y in optimal for rest in self.values(x, t + 1, y)]

    def optimum(self, pick):
        return min(pick(self.values(x)) for x in range(4) if self.values(x))
