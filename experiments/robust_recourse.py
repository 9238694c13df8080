"""Seeded `for_all` problems with recourse, which `robust.py` solves.

Each family returns a model that minimises, its optimum (inf if it is infeasible), and the worst violation at a leader's
point. The last two come from SciPy's HiGHS over all cases, or from closed forms.
"""

import itertools
import math

import casadi as ca
import numpy as np
from scipy.optimize import linprog, minimize

from sensbilevel import Model

UNITS = [1e-6, 1e-3, 1.0, 1.0, 1e3, 1e7]
SYMBOLS = [ca.SX, ca.SX, ca.MX]


def new_model(name, random):
    return Model(name, symbol=SYMBOLS[random.integers(len(SYMBOLS))])


def budget_vertices(size, budget):
    """Return points of the unit cube with a sum within the budget. They include all vertices of that set."""
    points = np.array(list(itertools.product({0.0, budget % 1, 1.0}, repeat=size)))
    return points[(points.sum(axis=1) <= budget + 1e-9) & ((points % 1 > 0).sum(axis=1) <= 1)]


def transport(random, sites=3, customers=4):
    """Size the sites, and ship once the demand is known. The set is a budget, often one on magnitudes."""
    freight = random.uniform(1, 5, (sites, customers))
    usual = random.uniform(1, 3, customers)
    swing = usual * random.uniform(0.1, 0.6, customers)
    price = random.uniform(0.5, 3, sites)
    budget = random.choice([1.0, 1.5, 2.0, 2.7])
    largest = random.choice([0.4, 0.6, 1e6]) * usual.sum()
    amount, money = random.choice(UNITS, 2)

    model = new_model("Transport", random)
    capacity = model.leader.variable("capacity", size=sites, lower=0, upper=largest)
    bill = model.leader.variable("bill", lower=0)
    model.leader.minimize(ca.dot(price, capacity) + bill)
    demands = model.for_all("demands")
    is_signed = random.random() < 0.5
    surge = demands.variable("surge", size=customers, lower=-1 if is_signed else 0, upper=1)
    demands.subject_to((ca.norm_1(surge) if is_signed else ca.sum1(surge)) <= budget)
    sent = demands.recourse("sent", size=(sites, customers), lower=0, upper=random.choice([math.inf, 1e6 * amount]))
    demands.require(ca.sum2(sent) <= amount * capacity)
    delivered = ca.sum1(sent).T
    wanted = amount * (usual + swing * surge)
    demands.require(delivered == wanted if random.random() < 0.5 else delivered >= wanted)
    demands.require(money / amount * ca.dot(ca.DM(freight), sent) <= money * bill)

    rows = np.vstack([np.kron(np.eye(sites), np.ones(customers)), -np.kron(np.ones(sites), np.eye(customers))])
    rows = np.vstack([rows, freight.ravel()])
    in_design = np.zeros((len(rows), sites + 1))
    in_design[[*range(sites), -1], range(sites + 1)] = -1
    sides = [np.concatenate([np.zeros(sites), -usual - swing * u, [0]]) for u in budget_vertices(customers, budget)]
    A = np.hstack([np.tile(in_design, (len(sides), 1)), np.kron(np.eye(len(sides)), rows)])
    free = A.shape[1] - sites - 1
    bounds = [(0, largest)] * sites + [(0, None)] * (1 + free)
    found = linprog(np.concatenate([price, [1], np.zeros(free)]), A, np.concatenate(sides), bounds=bounds)

    def violation(x):
        elastic = np.column_stack([rows, -np.ones(len(rows))])
        return max(linprog(np.eye(rows.shape[1] + 1)[-1], elastic, side - in_design @ x).fun for side in sides)

    return model, found.fun if found.success else math.inf, violation


def outages(random, nodes=5, arcs=8, cuts=2):
    """Harden arcs of a network, of which some fail. A failure is written with a big M, as a bound, or as a product."""
    ends = [(random.integers(node), node) for node in range(1, nodes)]
    ends += [random.choice(nodes, 2, replace=False) for _ in range(arcs - len(ends))]
    incidence = np.array([np.eye(nodes)[head] - np.eye(nodes)[tail] for tail, head in ends]).T[1:]
    rate = random.uniform(1, 5, arcs)
    load = random.uniform(0.5, 2, nodes - 1)
    price = random.uniform(0.2, 1.5, arcs)
    unit = random.choice(UNITS)
    kind = random.integers(3)

    model = new_model("Outages", random)
    hard = model.leader.variable("hard", size=arcs, binary=True)
    loss = model.leader.variable("loss", lower=0)
    model.leader.subject_to(ca.sum1(hard) <= 2)
    model.leader.minimize(ca.dot(price, hard) + loss)
    storms = model.for_all("storms")
    cut = storms.variable("cut", size=arcs, binary=True)
    storms.subject_to(ca.sum1(cut) <= cuts)
    flow = storms.recourse("flow", size=arcs, lower=-unit * rate, upper=unit * rate)
    shed = storms.recourse("shed", size=nodes - 1, lower=0)
    works = 1 - cut * (1 - hard)
    if kind == 0:
        storms.require(flow * (1 - works) == 0)
    else:
        limit = unit * works * (rate if kind == 1 else 1e4)
        storms.require(flow <= limit, -flow <= limit)
    storms.require(ca.DM(incidence) @ flow + shed == unit * load)
    storms.require(ca.sum1(shed) <= unit * loss)

    def subsets(most):
        return [set(one) for size in range(most + 1) for one in itertools.combinations(range(arcs), size)]

    def least_shed(failed):
        bounds = [(0, 0) if arc in failed else (-top, top) for arc, top in enumerate(rate)] + [(0, None)] * (nodes - 1)
        cost = np.append(np.zeros(arcs), np.ones(nodes - 1))
        return linprog(cost, A_eq=np.hstack([incidence, np.eye(nodes - 1)]), b_eq=load, bounds=bounds).fun

    table = [(failed, least_shed(failed)) for failed in subsets(cuts)]

    def worst(hardened):
        return max(shed for failed, shed in table if not failed & hardened)

    best = min(price[list(hardened)].sum() + worst(hardened) for hardened in subsets(2))
    return model, best, lambda x: worst(set(np.flatnonzero(x[:-1] > 0.5))) - x[-1]


def commitment(random, plants=3):
    """Plants that run between a least and a greatest output leave narrow gaps, which a store must bridge."""
    least = random.uniform(0.5, 3, plants)
    greatest = least * random.uniform(1.1, 2.2, plants)
    size = int(random.integers(1, 4))
    weights = random.dirichlet(np.ones(size))
    unit = random.choice(UNITS)
    is_curved = random.random() < 0.3
    modes = np.array(list(itertools.product([0, 1], repeat=plants)))
    low = least.min()
    high = greatest.sum() * random.uniform(0.6, 1)

    def largest_gap():
        """Return how far a demand can be from any output."""
        starts = modes @ least
        ends = modes @ greatest
        demands = np.clip([low, high, *np.add.outer(starts, ends).ravel() / 2], low, high)[:, None]
        return np.maximum(np.maximum(starts - demands, demands - ends), 0).min(axis=1).max()

    width = 10 ** random.uniform(-4, -1)
    while largest_gap() > width * 1.001:
        greatest = greatest + largest_gap() - width
    best = 100 * largest_gap()

    model = new_model("Commitment", random)
    store = model.leader.variable("store", lower=0, upper=10)
    model.leader.minimize(100 * store)
    hours = model.for_all("hours")
    share = hours.variable("share", size=size, lower=0, upper=1)
    on = hours.recourse("on", size=plants, binary=True)
    output = hours.recourse("output", size=plants, lower=0)
    drawn = hours.recourse("drawn")
    hours.require(output >= unit * least * on, output <= unit * greatest * on)
    hours.require(drawn <= unit * store, -drawn <= unit * store)
    mean = ca.dot(weights, share)
    hours.require(ca.sum1(output) + drawn == unit * (low + (high - low) * (mean**2 if is_curved else mean)))
    return model, best, lambda x: best / 100 - x[0]


def states(random):
    """A state solves a cubic within its bounds only if a control offsets the disturbance, which has a narrow peak."""
    size = int(random.integers(1, 4))
    slopes = random.uniform(-1, 1, size)
    centre = random.uniform(0.1, 0.9, size)
    width = 10 ** random.uniform(-4, -0.5)
    height = random.uniform(1, 5)
    of_case, of_control, of_state = random.choice(UNITS, 3)
    largest = random.choice([2.5, 100.0, 1e6])

    def disturbance(u, exp):
        distance = sum((u[i] - centre[i]) ** 2 for i in range(size))
        return 2 + sum(slopes[i] * u[i] for i in range(size)) + height * exp(-distance / width**2)

    model = new_model("States", random)
    reach = model.leader.variable("reach", lower=0, upper=largest)
    model.leader.minimize(reach)
    upsets = model.for_all("upsets")
    u = upsets.variable("u", size=size, lower=0, upper=of_case)
    control = upsets.recourse("control")
    state = upsets.recourse("state", lower=-of_state, upper=of_state) / of_state
    upsets.require(state**3 + state == disturbance(u / of_case, ca.exp) - control / of_control)
    upsets.require(control <= of_control * reach, -control <= of_control * reach)

    bounds = list(zip(-centre / width, (1 - centre) / width))
    peak = minimize(lambda w: -disturbance(centre + width * w, np.exp), 0 * centre, bounds=bounds, tol=1e-13)
    corner = minimize(lambda u: -disturbance(u, np.exp), 1.0 * (slopes > 0), bounds=[(0, 1)] * size, tol=1e-13)
    best = max(-peak.fun, -corner.fun) - 2
    return model, best if best <= largest else math.inf, lambda x: best - x[0]


def valleys(random):
    """The operator's problem has many local minima, and the worst case lies within a ball, or on its sphere."""
    size = int(random.integers(1, 4))
    waves = random.uniform(3, 12)
    centre = random.uniform(-1, 1, size)
    unit = random.choice(UNITS)

    model = new_model("Valleys", random)
    cost = model.leader.variable("cost", lower=-100, upper=100)
    model.leader.minimize(cost)
    ball = model.for_all("ball")
    u = ball.variable("u", size=size, lower=-2, upper=2)
    ball.subject_to(ca.sumsqr(u) <= 1)
    setting = ball.recourse("setting", lower=-3, upper=3, start=random.uniform(-3, 3))
    miss = setting - u[0]
    ball.require(unit * (0.2 * miss**2 - ca.cos(waves * miss) - ca.sumsqr(u - centre)) <= unit * cost)
    best = -1 - max(np.linalg.norm(centre) - 1, 0) ** 2
    return model, best, lambda x: best - x[0]


def flexibility(random):
    """The flexibility index of linear rows: the largest box of cases that a control can serve. The set moves."""
    size = int(random.integers(2, 5))
    in_case = random.normal(size=(5, size))
    in_control = random.normal(size=(5, 2))
    room = random.uniform(0.5, 2, 5)
    unit, of_rows = random.choice(UNITS, 2)

    model = new_model("Flexibility", random)
    index = model.leader.variable("index", lower=0, upper=10)
    model.leader.minimize(-index)
    box = model.for_all("box")
    u = box.variable("u", size=size, lower=-10 * unit, upper=10 * unit)
    box.subject_to(u <= unit * index, u >= -unit * index)
    control = box.recourse("control", size=2, lower=-3, upper=3)
    box.require(of_rows * (ca.DM(in_case) @ u / unit + ca.DM(in_control) @ control) <= of_rows * room)

    best = max(
        linprog(
            [-1, 0, 0], np.column_stack([in_case @ signs, in_control]), room, bounds=[(0, 10), (-3, 3), (-3, 3)]
        ).fun
        for signs in itertools.product([-1, 1], repeat=size)
    )
    return model, best, lambda x: x[0] + best


def modes(random):
    """Integers in the case and in a nonlinear recourse: parallel pumps, of which some have failed."""
    pumps = int(random.integers(3, 8))
    flows = random.uniform(0.5, 1.5, 2).cumsum()
    standing = random.uniform(0.05, 0.6)
    unit = random.choice(UNITS)

    model = new_model("Modes", random)
    power = model.leader.variable("power", lower=0, upper=1e4)
    model.leader.minimize(power)
    days = model.for_all("days")
    failed = days.variable("failed", lower=0, upper=2, integer=True)
    demand = days.variable("demand", lower=0, upper=flows[1])
    days.subject_to(demand <= flows[1] - (flows[1] - flows[0]) * failed / 2)
    running = days.recourse("running", lower=1, upper=pumps, integer=True)
    speed = days.recourse("speed", lower=0, upper=10 * unit) / unit
    days.require(running <= pumps - failed, running * speed == demand, running * (standing + speed**3) <= power)

    best = max(
        min(count * (standing + (top / count) ** 3) for count in range(1, pumps - lost + 1))
        for lost, top in enumerate([flows[1], flows.mean(), flows[0]])
    )
    return model, best, lambda x: best - x[0]


def shortfalls(random, size=None):
    """Buy ahead, or make up each shortfall later. The demands lie in a ball, and each subset has a worst case."""
    size = size or int(random.integers(5, 9))
    price = random.uniform(1, 2, size)
    swing = random.uniform(1, 3, size)
    unit = random.choice(UNITS)

    model = new_model("Shortfalls", random)
    stock = model.leader.variable("stock", size=size, lower=0)
    bill = model.leader.variable("bill", lower=0)
    model.leader.minimize(ca.dot(price, stock) + bill)
    demands = model.for_all("demands")
    u = demands.variable("u", size=size, lower=-1, upper=1)
    demands.subject_to(ca.sumsqr(u) <= 1)
    bought = demands.recourse("bought", size=size, lower=0) / unit
    demands.require(stock + bought >= 5 + swing * u, 6 * ca.sum1(bought) <= bill)

    subsets = np.array(list(itertools.product([0, 1], repeat=size)))
    rows = np.column_stack([subsets, np.full(len(subsets), 1 / 6)])
    needs = 5 * subsets.sum(axis=1) + np.linalg.norm(subsets * swing, axis=1)
    return model, linprog(np.append(price, 1), -rows, -needs).fun, lambda x: (needs - rows @ x).max()


FAMILIES = [transport, shortfalls, outages, commitment, states, valleys, flexibility, modes]
