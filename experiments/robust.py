"""Solve seeded `for_all` problems, and compare with enumeration or closed forms.

    python experiments/robust.py --count 20 [--only 'peaks|whole'] [--prove]

Each problem gets one word. The words in capitals are false claims, and make the exit status 1.

    best      a success at the optimum, or no success where no design is feasible
    worse     a success that holds in every case, at a worse value
    missed    no success, although a design is feasible
    FALSE     a success that some case violates
    BOUND     a bound that a feasible design beats
    PROOF     a claim of optimality or of infeasibility that is wrong
"""

import argparse
import itertools
import math
import re
import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
import robust_recourse
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection

from sensbilevel import Model, solve

VIOLATED = 1e-5  # A row that is missed by more, in its own scale, fails. This is what a proof promises.
SAME_VALUE = 2e-4  # Objectives that agree to this, relative above 1, are equal. It is twice the default gap.
UNITS = [1e-6, 1e-3, 1.0, 1.0, 1e3, 1e7]


class Instance(NamedTuple):
    """A model that minimises, its optimum (inf if it is infeasible), and the worst violation at a leader's point."""

    model: Model
    best: float
    violation: Callable[[np.ndarray], float]


def highest(function, lower, upper, hints=()):
    """Return the maximum over a box, from a grid, and from ever finer grids around its best point and each hint."""
    lower = np.asarray(lower, float)[:, None]
    upper = np.asarray(upper, float)[:, None]
    size = len(lower)

    def grid(points):
        return np.array(np.meshgrid(*[np.linspace(0, 1, points)] * size)).reshape(size, -1)

    coarse = lower + (upper - lower) * grid(round(60_000 ** (1 / size)))
    steps = 2 * grid(11) - 1
    best = -math.inf
    for centre in [coarse[:, function(coarse).argmax()], *hints]:
        for reach in 0.05 / 2.0 ** np.arange(36):
            points = np.clip(np.reshape(centre, (size, 1)) + reach * (upper - lower) * steps, lower, upper)
            values = function(points)
            centre = points[:, values.argmax()]
        best = max(best, values.max())
    return float(best)


def whole(random):
    """Integer designs and cases, quadratic rows, and a set that moves and may be empty. All points are listed."""
    rows = random.integers(-3, 4, (2, 5, 5)) * (random.random((2, 5, 5)) < 0.4)
    limits = random.integers(0, 40, 2)
    cut = random.integers(-2, 3, 5)
    level = int(random.integers(-3, 6))
    cost = random.integers(-5, 6, 2)
    unit = random.choice(UNITS)

    model = Model("Whole")
    x = model.leader.variable("x", size=2, lower=0, upper=5, integer=True)
    model.leader.minimize(ca.dot(ca.DM(cost), x))
    cases = model.for_all("cases")
    v = ca.vertcat(x, cases.variable("u", size=3, lower=-2, upper=2, integer=True))
    cases.subject_to(ca.dot(ca.DM(cut), v) + v[2] * v[3] <= level)
    for matrix, limit in zip(rows, limits):
        cases.require(unit * (ca.bilin(ca.DM(matrix), v, v) + v[4]) <= unit * limit)

    def violation(x):
        v = np.array([[*x, *u] for u in itertools.product(range(-2, 3), repeat=3)])
        v = v[v @ cut + v[:, 2] * v[:, 3] <= level]
        return (np.einsum("pi,rij,pj->pr", v, rows, v) + v[:, 4:] - limits).max(initial=-1)

    feasible = [x for x in itertools.product(range(6), repeat=2) if violation(x) <= 0]
    return Instance(model, min((cost @ x for x in feasible), default=math.inf), violation)


def polytopes(random):
    """A linear program whose coefficients lie in a polytope, in mixed units. It is an LP over the vertices."""
    size = int(random.integers(2, 5))
    normals = np.r_[random.normal(size=(3, size)), np.eye(size), -np.eye(size)]
    vertices = HalfspaceIntersection(np.c_[normals, -np.ones(len(normals))], np.zeros(size)).intersections
    nominal = random.normal(size=(4, 3))
    swings = 0.4 * random.normal(size=(4, 3, size))
    shifts = 0.4 * random.normal(size=(4, size))
    limits = random.uniform(0.2, 3, 4)
    cost = random.normal(size=3)
    is_integer = random.random() < 0.3
    case_units = random.choice(UNITS, size)
    design_unit = 1.0 if is_integer else random.choice(UNITS)
    bound = random.choice([1.0, 1e6, np.inf])

    model = Model("Polytope", symbol=random.choice([ca.SX, ca.MX]))
    x = model.leader.variable("x", size=3, lower=-5 * design_unit, upper=5 * design_unit, integer=is_integer)
    x = x / design_unit
    model.leader.minimize(ca.dot(ca.DM(cost), x))
    cases = model.for_all("cases")
    u = cases.variable("u", size=size, lower=-bound * case_units, upper=bound * case_units) / case_units
    cases.subject_to(ca.DM(normals) @ u <= 1)
    for row, unit in enumerate(random.choice(UNITS, 4)):
        cases.require(
            unit * (ca.dot(nominal[row] + ca.DM(swings[row]) @ u, x) + ca.dot(ca.DM(shifts[row]), u))
            <= unit * limits[row]
        )

    A = (nominal + np.einsum("rjs,vs->vrj", swings, vertices)).reshape(-1, 3)
    b = (limits - vertices @ shifts.T).ravel()
    found = linprog(cost, A, b, bounds=(-5, 5), integrality=np.full(3, int(is_integer)))
    return Instance(model, found.fun if found.success else math.inf, lambda x: (A @ x / design_unit - b).max() / 10)


def ellipsoids(random):
    """The shortest x with (a + u)'x >= 1 for all u in a ball. It has length 1 / (|a| - radius), if that is positive."""
    size = int(random.choice([2, 3, 6, 12]))
    a = random.normal(size=size)
    a *= 2 / np.linalg.norm(a)
    radius = random.choice([0.1, 0.8, 1.5, 2.5])
    unit = random.choice(UNITS)

    model = Model("Ball")
    x = model.leader.variable("x", size=size, lower=-10, upper=10)
    model.leader.minimize(ca.sumsqr(x))
    cases = model.for_all("cases")
    u = cases.variable("u", size=size)
    cases.subject_to(ca.norm_2(u) <= radius * unit if random.random() < 0.5 else ca.sumsqr(u) <= (radius * unit) ** 2)
    cases.require(ca.dot(a + u / unit, x) >= 1)
    best = (2 - radius) ** -2 if radius < 2 else math.inf
    return Instance(model, best, lambda x: 1 - a @ x + radius * np.linalg.norm(x))


def _bump(shape, squared, lib):
    """A peak of height 1, as a function of the squared distance from its top in widths."""
    if shape == 0:
        return lib.exp(-squared)
    return 1 / (1 + squared) if shape == 1 else lib.fmax(0, 1 - squared)


def peaks(random):
    """A capacity must cover a wavy load with peaks as narrow as 1e-6 of the range, in up to three dimensions."""
    size = int(random.integers(1, 4))
    centres = random.uniform(0.05, 0.95, (3, size))
    widths = 10 ** random.uniform(-6, -2, 3)
    heights = 10 ** random.uniform(-1, 0.5, 3)
    shapes = random.integers(3, size=3)
    waves = random.uniform(1, 12, size)
    most = random.uniform(1.5, 6)
    case_unit, row_unit = random.choice(UNITS, 2)

    def load(u, lib):
        total = 1 + sum(0.2 * lib.sin(waves[i] * u[i]) for i in range(size))
        for centre, width, height, shape in zip(centres, widths, heights, shapes):
            total = total + height * _bump(shape, sum(((u[i] - centre[i]) / width) ** 2 for i in range(size)), lib)
        return total

    model = Model("Peaks")
    x = model.leader.variable("x", lower=0, upper=most)
    model.leader.minimize(x)
    cases = model.for_all("cases")
    u = cases.variable("u", size=size, lower=0, upper=case_unit) / case_unit
    cases.require(row_unit * load(u, ca) <= row_unit * x * (1 + 0.1 * u[0]))
    needed = highest(lambda u: load(u, np) / (1 + 0.1 * u[0]), np.zeros(size), np.ones(size), centres)
    return Instance(model, needed if needed <= most else math.inf, lambda x: (needed - x[0]) / needed)


def windows(random):
    """The widest window [0, x] in which a narrow peak stays below a limit. The set moves, and ends on its flank."""
    centre = random.uniform(0.2, 0.9)
    width = 10 ** random.uniform(-5, -1.5)
    limit = random.uniform(0.2, 1.2)
    unit = random.choice(UNITS)

    model = Model("Window")
    x = model.leader.variable("x", lower=0, upper=unit, start=random.random() * unit)
    model.leader.minimize(-x / unit)
    cases = model.for_all("cases")
    u = cases.variable("u", lower=0, upper=random.choice([unit, np.inf]))
    cases.subject_to(u <= x)
    cases.require(ca.exp(-(((u / unit - centre) / width) ** 2)) <= limit)
    best = centre - width * math.sqrt(-math.log(limit)) if limit < 1 else 1.0
    return Instance(model, -best, lambda x: math.exp(-((max(centre - x[0] / unit, 0) / width) ** 2)) - limit)


def empties(random):
    """The row fails above a level, and the set {x <= u <= 1 or on a disc} moves up. Beyond 1 it is empty."""
    is_disc = random.random() < 0.5
    is_integer = random.random() < 0.5
    level = random.uniform(0.3, 1.5)
    wanted = random.uniform(-1, 4)

    model = Model("Empty")
    x = model.leader.variable("x", lower=-1, upper=4, integer=is_integer, start=int(random.integers(-1, 5)))
    model.leader.minimize((x - wanted) ** 2)
    if not is_integer:  # The designs whose set is empty form an open interval, so its end is kept out.
        model.leader.subject_to((x - 1) ** 2 >= 0.04)
    cases = model.for_all("cases")
    u = cases.variable("u", size=2, lower=-1, upper=1)
    cases.subject_to(u[0] >= x)
    if is_disc:
        cases.subject_to(ca.sumsqr(u) <= 1)
    cases.require(u[0] <= level)

    allowed = np.arange(-1, 5) if is_integer else np.r_[np.clip(wanted, -1, 0.8), np.clip(wanted, 1.2, 4)]
    feasible = allowed[(allowed > 1) | (level >= 1)]
    return Instance(model, float(((feasible - wanted) ** 2).min()), lambda x: 1 - level if x[0] <= 1 else -1)


def mixed(random):
    """An integer and a continuous design, against cases with a switch that opens a range under a big M."""
    phases = random.uniform(0, 6, 3)
    weights = random.uniform(0.5, 2, 3)
    price = random.uniform(0.1, 1)
    big = random.choice([1.0, 1e3, 1e6])

    def load(count, switch, mode, t, lib):
        wave = lib.sin(7 * t + phases[0] * mode) * weights[0] + weights[1] * switch * lib.cos(3 * t + phases[1])
        return (3 + wave + weights[2] * lib.sin(mode + phases[2])) / (1 + count)

    model = Model("Mixed")
    count = model.leader.variable("count", lower=0, upper=5, integer=True)
    size = model.leader.variable("size", lower=0, upper=20)
    model.leader.minimize(size + price * count)
    cases = model.for_all("cases")
    switch = cases.variable("switch", binary=True)
    mode = cases.variable("mode", lower=0, upper=4, integer=True)
    t = cases.variable("t", lower=0, upper=1)
    cases.subject_to(t <= 0.2 + big * switch, mode + 2 * switch <= 4)
    cases.require(load(count, switch, mode, t, ca) <= size)

    pairs = [(switch, mode) for switch in (0, 1) for mode in range(5 - 2 * switch)]
    top = max(highest(lambda t, a=a, b=b: load(0, a, b, t[0], np), [0], [1 if a else 0.2]) for a, b in pairs)
    best = min(top / (1 + count) + price * count for count in range(6))
    return Instance(model, best, lambda x: top / (1 + x[0]) - x[1])


def followers(random):
    """A price, buyers who answer it in closed form, and two sets that limit what they take."""
    worth = random.uniform(6, 10, 2)
    shares = random.uniform(0.5, 1.5, 2)
    centre = random.uniform(4, 20)
    width = 10 ** random.uniform(-3, 0.5)
    rating = random.uniform(4, 25)
    reserve = random.uniform(3, 15)
    unit = random.choice(UNITS)

    model = Model("Followers")
    price = model.leader.variable("price", lower=0, upper=random.uniform(4, 9))
    use = model.follower.variable("use", size=2, lower=0)
    model.follower.maximize(ca.dot(worth - price - use / 2, use))
    model.leader.minimize(-price * ca.sum1(use))
    day = model.for_all("day")
    hour = day.variable("hour", lower=0, upper=24)
    day.require(unit * ca.dot(ca.DM(shares), use) * (1 + ca.exp(-(((hour - centre) / width) ** 2))) <= unit * rating)
    outages = model.for_all("outages")
    lost = outages.variable("lost", size=2, binary=True)
    outages.subject_to(ca.sum1(lost) <= 1)
    outages.require(ca.dot(1 + lost, use) <= reserve)

    def violation(x):
        use = np.maximum(worth[:, None] - x, 0)
        return np.maximum(2 * shares @ use / rating, (use.sum(axis=0) + use.max(axis=0)) / reserve) - 1

    prices = np.linspace(0, model.build().x_bounds[1][0], 2_000_001)
    values = -prices * np.maximum(worth[:, None] - prices, 0).sum(axis=0)
    return Instance(model, values[violation(prices) <= 0].min(initial=math.inf), lambda x: violation(x)[0])


def singular(random):
    """Rows with a pole in the set, with a steep end, or with a domain that the design must keep the cases in."""
    kind = int(random.integers(5))
    centre = random.uniform(0.1, 0.9)
    least = 10 ** random.uniform(-12, -3)

    model = Model("Singular")
    x = model.leader.variable("x", lower=0, upper=100, start=random.choice([0, 50]))
    model.leader.minimize(x)
    cases = model.for_all("cases")
    u = cases.variable("u", lower=least, upper=1)
    row, best = [
        (1e-6 / (u - centre) ** 2 <= x, math.inf),
        (-ca.log(u) <= x, -math.log(least)),
        (ca.sqrt(x - u) >= centre, 1 + centre**2),
        (ca.sqrt((u - centre) ** 2 - least) <= x, math.inf),
        (2 - ca.sqrt(ca.fabs(u - centre)) <= x, 2.0),
    ][kind]
    cases.require(row)
    return Instance(model, best, lambda x: best - x[0])


FAMILIES = [whole, polytopes, ellipsoids, peaks, windows, empties, mixed, followers, singular]
FAMILIES += robust_recourse.FAMILIES


def word_for(instance, result):
    """Return the one word that describes this result."""
    best = instance.best
    margin = SAME_VALUE * max(1.0, abs(best)) if math.isfinite(best) else 0.0
    if result.success and not instance.violation(np.asarray(result.x)) <= VIOLATED:
        return "FALSE"
    if result.bound > best + margin:
        return "BOUND"
    if not result.success:
        if math.isinf(best):
            return "best"
        return "PROOF" if result.proved else "missed"
    if result.objective <= best + margin:
        return "best"
    return "PROOF" if result.proved else "worse"


def run(family, seeds, prove, seconds):
    """Solve these seeds of a family, print those that are not best and a line for all, and return the counts."""
    counts = Counter()
    began = time.perf_counter()
    for seed in seeds:
        instance = Instance(*family(np.random.default_rng(seed)))
        result = solve(instance.model, prove=prove, time_limit=seconds)
        word = word_for(instance, result)
        counts[word] += 1
        counts["proved"] += result.proved
        counts["cases proved"] += result.success and all(one.is_proof for one in result.certificate.for_all)
        counts["successes"] += result.success
        if word != "best":
            print(f"  {family.__name__} {seed}: {word}, {result.status} {result.objective:.7g} for {instance.best:.7g}")
    figures = ", ".join(f"{count} {word}" for word, count in sorted(counts.items()))
    print(f"{family.__name__:12}{time.perf_counter() - began:6.1f} s  {figures}", flush=True)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", default="", help="a regular expression for the names of families")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=20, help="the number of seeds for each family")
    parser.add_argument("--prove", action="store_true")
    parser.add_argument("--seconds", type=float, default=20, help="the time limit of each solve")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    counts = Counter()
    for family in FAMILIES:
        if re.search(options.only, family.__name__):
            counts += run(family, seeds, options.prove, options.seconds)
    print(dict(sorted(counts.items())))
    return int(any(word.isupper() for word in counts))


if __name__ == "__main__":
    sys.exit(main())
