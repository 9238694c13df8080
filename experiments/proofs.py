"""Count proofs and wrong bounds against known optima, for the table of docs/methods/benchmarks.md.

python experiments/proofs.py [--only TEXT] [--count 60] [--seconds 10]

A bound never passes the point that is returned, so a good local search would hide a wrong one. The "blind" runs
therefore have a method that stays at its start, and the proof has to find the optimum as well.
"""

import argparse
import re
import sys
from collections import Counter
from pathlib import Path

import casadi as ca
import numpy as np
from hard_models import draw
from other_units import in_other_units
from score_catalogue import scored

from sensbilevel import BilevelProblem, Method, Outcome, load, solve

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from problem_families import random_polyhedral, toll_network

BLIND = {"method": Method("idle", lambda problem, options: lambda x0, y0, monitor: Outcome(x0, y0)), "polish": False}
EXACT, PUBLISHED = 2e-6, 1e-3  # by how much a bound may pass a computed optimum, and the catalogue's best value
VERDICTS = ("proved", "open", "no bound", "wrong")


def without_multipliers(seed):
    """The follower's feasible set is one point at the leader's optimum, where it has no multipliers."""
    rng, x, y = np.random.default_rng(seed), ca.SX.sym("x"), ca.SX.sym("y", 2)
    a, b, c = rng.uniform(0.5, 2, 3)
    discs = ca.vertcat(*((y[0] + side * a) ** 2 + (y[1] - x) ** 2 - a**2 for side in (1, -1)))
    F, g, best = [
        (x + c + y[0] ** 2, ca.sumsqr(y) - a * x, c),  # a disc that shrinks to a point at x = 0
        ((x - b) ** 2 + c - y[0], ca.sumsqr(y - a * x), c - a * b - a**2 / 4),  # a disc of no radius
        ((x - b) ** 2 + c - y[1], discs, c - b - 0.25),  # two discs that touch
        ((x - b) ** 2 + c - y[0], ca.vertcat(y[1] - (x - y[0]) ** 3, -y[1]), c - b - 0.25),  # a cusp
    ][seed % 4]
    f = -y[0] if seed % 4 == 3 else y[0] + b * y[1]
    return BilevelProblem(x=x, y=y, F=F, f=f, g=g, x_bounds=(0, 4), y_bounds=(-10, 10), x0=[3.5]), best


_SHAPES = (
    *(lambda t, power=power: t**power for power in (2, 3, 4)),
    *(ca.exp, ca.fabs, ca.tanh, ca.atan, ca.cosh, ca.asinh),
    lambda t: ca.sin(3 * t),
    lambda t: ca.fmax(t, 0.3 * t**2),
    lambda t: ca.sqrt(1 + t**2),
    lambda t: ca.sqrt(ca.fabs(t)),
    lambda t: ca.log(0.1 + t**2),
    lambda t: 1 / (0.2 + t**2),
    lambda t: ca.if_else(t > 0, t**2, -t),
)


def nonconvex(seed):
    """One variable a level, with kinks, cusps and rows that move; and the best point of a grid, which no bound passes
    by more than the grid's step can explain."""
    rng, x, y = np.random.default_rng(seed), ca.SX.sym("x"), ca.SX.sym("y")

    def line():
        return rng.normal() * x + rng.choice([-1, 1]) * rng.uniform(0.5, 1.5) * y + rng.normal() / 2

    def mixture(count):
        return sum(rng.normal() * _SHAPES[rng.integers(len(_SHAPES))](line()) for _ in range(count))

    F, f = line() + (x - rng.uniform(-1, 1)) ** 2 + y**2 / 2, mixture(2) + line() * y
    g = [ca.SX(-1), line(), mixture(1) + line() - 0.5][seed % 3]
    problem = BilevelProblem(x=x, y=y, F=F, f=f, g=g, x_bounds=(-1, 1), y_bounds=(-1, 1))
    replies, best = np.linspace(-1, 1, 8001), np.inf
    along = ca.Function("along", [x, y], [ca.vertcat(F, f, g)]).map(len(replies))
    for choice in np.linspace(-1, 1, 41):
        leader, follower, row = along(choice, replies).full()
        follower = np.where(row <= 0, follower, np.inf)
        if follower.min() < np.inf:
            best = min(best, leader[follower.argmin()])
    return problem, best


def rescaled(problem, best, seed):
    """In other units, with the optimum in those."""
    other, back = in_other_units(problem, seed)
    for shift in (0.0, 0.1, 1.0):
        x, y = other.x0 + shift, other.y0 + shift
        old, new = float(problem.leader(*back(x, y))[0]), float(other.leader(x, y)[0])
        if 1e-6 < abs(old) < np.inf:
            return other, best * new / old, new / old
    raise ValueError("The objective is zero or undefined around the start.")


def catalogue_problems(count, other_units):
    for seed, (name, best) in enumerate(scored().items()):
        yield name, *(rescaled(load(name), best, seed) if other_units else (load(name), best, 1.0)), PUBLISHED


def flexibility(count, other_units):
    """The optima are from root finding."""
    for name, best in (("LinearHEN", 0.5), ("NonlinearHEN", 0.1476825), ("Pump", 0.6179799)):
        yield name, load(f"Flexibility{name}"), best, 1.0, EXACT


def enumerated(count, other_units):
    for seed in range(count):
        problem, best = toll_network(seed) if seed % 3 == 2 else random_polyhedral(seed, quadratic=seed % 3 == 1)
        problem = load(problem)
        best *= problem.leader_sign
        yield seed, *(rescaled(problem, best, seed) if other_units else (problem, best, 1.0)), EXACT


def degenerate(count, other_units):
    for seed in range(count // 5):
        yield seed, *without_multipliers(seed), 1.0, EXACT


def gridded(count, other_units):
    for seed in range(count):
        problem, best = nonconvex(seed)
        if best < np.inf:
            yield seed, *(rescaled(problem, best, seed) if other_units else (problem, best, 1.0)), 2 * PUBLISHED


def hard(count, other_units):
    for seed in range(count):
        family, case = draw(seed)
        yield f"{family} {seed}", case.model.build(), case.objective(case.x, case.reply(case.x)), 1.0, EXACT


RUNS = {
    "BOLIB, 20 starts": (catalogue_problems, False, {"multistart": 20}),
    "BOLIB, other units": (catalogue_problems, True, {"multistart": 20}),
    "BOLIB, blind": (catalogue_problems, False, BLIND),
    "the flexibility cases, 20 starts, 60 s": (flexibility, False, {"multistart": 20, "time_limit": 60}),
    "linear and quadratic, default solve without `prove`": (enumerated, False, {"prove": False}),
    "linear and quadratic, blind": (enumerated, False, BLIND),
    "linear and quadratic, other units, blind": (enumerated, True, BLIND),
    "no multipliers, blind": (degenerate, False, BLIND),
    "nonconvex, blind": (gridded, False, BLIND),
    "nonconvex, other units, blind": (gridded, True, BLIND),
    "hard models": (hard, False, {}),
    "hard models, blind": (hard, False, BLIND),
}


def verdict(problem, best, unit, slack, **settings):
    """`best` is the optimum as it is minimised, and `unit` what 1 has become in the objective's present units."""
    result = solve(problem, **{"prove": True, **settings})
    bound = problem.leader_sign * result.bound
    if bound > best + slack * max(unit, abs(best)):
        return "wrong", result
    return "proved" if result.proved else "open" if bound > -np.inf else "no bound", result


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", default="", help="a regular expression for the rows")
    parser.add_argument("--count", type=int, default=60, help="of the seeded problems of a kind")
    parser.add_argument("--seconds", type=float, default=10)
    options = parser.parse_args(arguments)
    table = [f"| problems | {' | '.join(VERDICTS)} |", "| --- " * (len(VERDICTS) + 1) + "|"]
    for label, (problems, other_units, settings) in RUNS.items():
        if re.search(options.only, label):
            counts = Counter()
            for name, *case in problems(options.count, other_units):
                word, result = verdict(*case, **{"time_limit": options.seconds, **settings})
                counts[word] += 1
                if word == "wrong" or (word != "proved" and settings.get("prove", True)):
                    figures = f"objective {result.objective:.7g}, bound {result.bound:.7g}, optimum {case[1]:.7g}"
                    print(f"{name}: {word}; {figures}. {result.message[-110:]}", file=sys.stderr, flush=True)
            table.append(f"| {label} | {' | '.join(str(counts[word]) for word in VERDICTS)} |")
    print("\n".join(table))


if __name__ == "__main__":
    main()
