"""Linear and quadratic problems of middle size: `solve` beside SCIP on the KKT conditions. Keep the machine idle.

python experiments/middle_sizes.py [--seconds 20] [--seeds 1] [--only REGEX]
"""

import argparse
import re
import time
from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.sparse as sp
from pyscipopt import Model, quicksum
from scipy.optimize import linprog

from sensbilevel import BilevelProblem, solve


@dataclass
class Instance:
    """The follower minimises (c + Cx)'y + bend |y|^2 / 2 over y >= 0, with Ay + Bx <= b and Ey = e.

    The leader minimises d'x + g'y + pull |y - aim|^2 - y'Cx over 0 <= x <= top. With C, neither B nor bend is used.
    """

    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    top: np.ndarray
    C: np.ndarray | None = None
    B: np.ndarray | None = None
    E: np.ndarray | None = None
    e: np.ndarray | None = None
    d: np.ndarray | None = None
    g: np.ndarray | None = None
    aim: np.ndarray | None = None
    bend: float = 0.0
    pull: float = 0.0

    def __post_init__(self):
        n, m, k = len(self.top), len(self.c), len(self.b)
        for name, shape in {"C": (m, n), "B": (k, n), "E": (0, m), "e": 0, "d": n, "g": m, "aim": m}.items():
            if getattr(self, name) is None:
                setattr(self, name, np.zeros(shape))

    def problem(self, y_top=np.inf):
        x, y = ca.SX.sym("x", len(self.top)), ca.SX.sym("y", len(self.c))
        A, B, C, E = (ca.DM(sp.csc_matrix(matrix)) for matrix in (self.A, self.B, self.C, self.E))
        paid = ca.dot(y, C @ x)
        return BilevelProblem(
            x=x,
            y=y,
            F=ca.dot(self.d, x) + ca.dot(self.g, y) + self.pull * ca.sumsqr(y - self.aim) - paid,
            f=ca.dot(self.c, y) + paid + self.bend * ca.sumsqr(y) / 2,
            g=A @ y + B @ x - self.b if len(self.b) else None,
            h=E @ y - self.e if len(self.e) else None,
            x_bounds=(0, self.top),
            y_bounds=(0, y_top),
        )

    def is_reply(self, x, y):
        """By HiGHS: y is feasible, and no feasible point is lower on the objective's tangent at y."""
        slope, room = self.c + self.C @ x + self.bend * y, self.b - self.B @ x
        least = linprog(slope, self.A, room, self.E, self.e).fun
        violation = np.concatenate([-y, self.A @ y - room, np.abs(self.E @ y - self.e)]).max()
        return least is not None and violation <= 1e-5 and slope @ y - least <= 1e-5 * max(1, np.abs(slope) @ y)


def rail(rng, towns, shippers):
    """A railway sets the rates on its lines. Shippers take the cheapest way, over those and a ring of roads."""
    roads = [(town, (town + step) % towns) for town in range(towns) for step in (1, -1, 3, -3)]
    lines = [tuple(rng.choice(towns, 2, replace=False)) for _ in range(towns)]
    links = np.array(lines + roads)
    incidence = np.eye(towns)[links[:, 0]].T - np.eye(towns)[links[:, 1]].T
    cost = np.append(rng.uniform(2, 8, len(lines)), rng.uniform(15, 40, len(roads)))
    origins = rng.integers(towns, size=shippers)
    ends = (origins + rng.integers(towns // 4, 3 * towns // 4, shippers)) % towns
    tonnes = rng.uniform(1, 9, (shippers, 1)) * (np.eye(towns)[origins] - np.eye(towns)[ends])
    c, C = np.tile(cost, shippers), np.tile(np.eye(len(links), len(lines)), (shippers, 1))
    E = np.kron(np.eye(shippers), incidence)
    return Instance(c, np.zeros((0, len(c))), np.zeros(0), np.full(len(lines), 150.0), C, E=E, e=tonnes.ravel())


def charging(rng, fleets):
    """An operator prices 16 slots. Each fleet fills its batteries in those, or at a dearer public charger."""
    slots = 16
    detour = np.c_[rng.uniform(0, 25, (fleets, slots)), rng.uniform(55, 80, fleets)]
    own, power = np.eye(slots + 1, slots), rng.uniform(1, 3, fleets)
    C, need = np.tile(own, (fleets, 1)), power * rng.uniform(3, 7, fleets)
    A, E = np.kron(np.eye(fleets), own.T), np.kron(np.eye(fleets), np.ones(slots + 1))
    supply_cost = C @ rng.uniform(10, 45, slots)
    return Instance(detour.ravel(), A, np.repeat(power, slots), np.full(slots, 90.0), C, E=E, e=need, g=supply_cost)


def quotas(rng, n):
    """A regulator hands out quotas, and a plant makes the most profit from them, with side effects."""
    uses = rng.uniform(1, 6, (n, n)) * (rng.random((n, n)) < 5 / n) + np.eye(n)
    grants = -rng.uniform(-2, 4, (n, n)) * (rng.random((n, n)) < 4 / n)
    A, B = np.vstack([uses, np.eye(n)]), np.vstack([grants, np.zeros((n, n))])
    b = np.append(rng.uniform(25, 60, n), np.full(n, 12.0))
    d, g = rng.uniform(-2, 3, n), rng.uniform(-9, 9, n)
    return Instance(-rng.uniform(1, 9, n), A, b, np.full(n, 8.0), B=B, d=d, g=g)


def targets(rng, n):
    """The same with falling returns, and a regulator who aims at a product mix."""
    instance = quotas(rng, n)
    instance.bend, instance.pull, instance.aim, instance.g = 0.8, 1.0, rng.uniform(0, 7, n), np.zeros(n)
    return instance


CASES = {
    "rail": [(12, 3), (24, 6), (40, 10)],
    "charging": [(3,), (10,), (30,)],
    "quotas": [(15,), (40,), (80,)],
    "targets": [(15,), (40,)],
}


def kkt_and_scip(instance, seconds):
    """The leader's objective at SCIP's best point, and whether it is proved. Strong duality makes revenue linear."""
    one, model = instance, Model()
    model.hideOutput()

    def times(matrix, variables):
        return [quicksum(row[j] * variables[j] for j in np.flatnonzero(row)) for row in np.atleast_2d(matrix)]

    x, nu = [model.addVar(ub=top) for top in one.top], [model.addVar(lb=None) for _ in one.e]
    y, reduced, slack, lam = ([model.addVar() for _ in side] for side in (one.c, one.c, one.b, one.b))
    for row, room, side in zip(times(np.c_[one.A, one.B], y + x), slack, one.b):
        model.addCons(row + room == side)
    for row, side in zip(times(one.E, y), one.e):
        model.addCons(row == side)
    for row, cost, amount, excess in zip(times(np.c_[one.C, one.A.T, one.E.T], x + lam + nu), one.c, y, reduced):
        model.addCons(cost + row + one.bend * amount == excess)
    for pair in zip(y + slack, reduced + lam):
        model.addConsSOS1(list(pair))
    (objective,) = times(np.append(one.d, one.g), x + y)
    if one.C.any():
        objective += times(np.concatenate([one.c, one.b, one.e]), y + lam + nu)[0]
    if one.pull:
        model.addCons(quicksum((a - b) ** 2 for a, b in zip(y, one.aim)) <= (misfit := model.addVar()))
        objective += one.pull * misfit
    model.setObjective(objective)
    model.setParams({"limits/time": seconds, "limits/gap": 1e-6})
    model.optimize()
    return model.getObjVal() if model.getNSols() else np.nan, model.getStatus() in ("optimal", "gaplimit")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--only", default="", help="a regular expression for names such as 'rail 12 3'")
    options = parser.parse_args(arguments)
    print("| problem | n | m | F | seconds | F, SCIP | seconds, SCIP |\n" + "| --- " * 7 + "|")
    for family, sizes in [(key, one) for key in CASES for one in CASES[key]]:
        name = " ".join([family, *map(str, sizes)])
        for seed in range(options.seeds) if re.search(options.only, name) else ():
            instance, began = globals()[family](np.random.default_rng(seed), *sizes), time.perf_counter()
            result = solve(instance.problem(), multistart=20, time_limit=options.seconds)
            between = time.perf_counter()
            value, proved = kkt_and_scip(instance, options.seconds)
            times = between - began, time.perf_counter() - between
            mark = "" if result.certificate.feasible and instance.is_reply(result.x, result.y) else " (false)"
            ours, theirs = f"{result.objective:.2f}{'*' * result.proved}{mark}", f"{value:.2f}{'*' * proved}"
            cells = name, result.x.size, result.y.size, ours, f"{times[0]:.2f}", theirs, f"{times[1]:.2f}"
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
