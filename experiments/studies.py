"""Studies of real size, each beside a script that is written for that one model.

    python experiments/studies.py [--only tariff] [--scale 10]

Each side is timed in CPU seconds from the data to the answer, so the time of `solve` includes building the model, and
verifying the answer. The scripts verify nothing. `--scale` multiplies the depots, days, rows or pipes. All data are
seeded.
"""

import argparse
import time

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import linprog, minimize
from scipy.sparse.linalg import splu
from scipy.special import expit

from sensbilevel import Model, solve


class Tariff:
    """A utility prices 12 hours for 200 independent depots, each of which charges its vehicles at least cost."""

    HOURS = 12

    def __init__(self, scale):
        rng = np.random.default_rng(0)
        count = round(200 * scale)
        self.wish = rng.uniform(20, 60, (count, self.HOURS))  # kW
        self.limit = rng.uniform(65, 90, count)
        self.stiffness = rng.uniform(2e-3, 8e-3, count)
        self.other_load = 25 * count * (1 + np.sin(np.linspace(0, 5, self.HOURS)))

    def cost(self, price, load, square):
        """The spread of the whole load, and a charge on uneven prices."""
        return square((load + self.other_load) / len(self.wish) - 65) + 2000 * square(price - 0.2)

    def model(self):
        model = Model("Tariff")
        price = model.leader.variable("price", size=self.HOURS, lower=0.05, upper=0.4, start=0.2)
        load = 0
        for index, (wish, limit, stiffness) in enumerate(zip(self.wish, self.limit, self.stiffness)):
            depot = model.add_follower(f"depot{index}")
            power = depot.variable("power", size=self.HOURS, lower=0, upper=limit)
            depot.subject_to(ca.sum1(power) == wish.sum())
            depot.minimize(ca.dot(price, power) + stiffness / 2 * ca.sumsqr(power - wish))
            load += power
        model.leader.minimize(self.cost(price, load, ca.sumsqr))
        return model

    def script(self):
        """Bisection on every depot's multiplier at once, the derivative on its free hours, and L-BFGS-B."""

        def value(price):
            low, high = np.full(len(self.wish), -2.0), np.full(len(self.wish), 2.0)
            for _ in range(50):
                middle = (low + high) / 2
                power = np.clip(self.wish - (price + middle[:, None]) / self.stiffness[:, None], 0, self.limit[:, None])
                is_too_much = power.sum(1) > self.wish.sum(1)
                low, high = np.where(is_too_much, middle, low), np.where(is_too_much, high, middle)
            free = (power > 0) & (power < self.limit[:, None])
            seed = free * 2 * ((power.sum(0) + self.other_load) / len(power) - 65) / len(power)
            projected = seed - free * seed.sum(1, keepdims=True) / np.maximum(free.sum(1, keepdims=True), 1)
            gradient = 4000 * (price - 0.2) - (projected / self.stiffness[:, None]).sum(0)
            return self.cost(price, power.sum(0), lambda v: v @ v), gradient

        return minimize(value, np.full(self.HOURS, 0.2), jac=True, bounds=[(0.05, 0.4)] * self.HOURS).fun


class Reservoir:
    """A regulator sets the value of stored water, and the operator releases it day by day: a chain of 120 steps."""

    def __init__(self, scale):
        days = np.arange(round(120 * scale))
        self.inflow = 40 + 25 * np.sin(days / 9) + np.random.default_rng(0).uniform(-8, 8, len(days))  # hm3
        self.price = 50 + 15 * np.sin(days / 2.2)

    def cost(self, release_of_day):
        stock = 600.0
        total = 0
        for day, inflow in enumerate(self.inflow):
            release = release_of_day(day, stock + inflow)
            stock = stock + inflow - release
            total += ((stock - 650) / 100) ** 2 + ((release - 40) / 15) ** 2 - self.price[day] * release / 1000
        return total / len(self.inflow)

    def model(self):
        model = Model("Reservoir")
        value = model.leader.variable("value", lower=0, upper=80, start=30)
        slope = model.leader.variable("slope", lower=0.005, upper=0.3, start=0.1)

        def release_of_day(day, water):
            operator = model.add_follower(f"day{day}")
            release = operator.variable("release", lower=10, upper=70)
            kept = water - release - 650
            operator.maximize(self.price[day] * release - 0.25 * release**2 + value * kept - slope / 2 * kept**2)
            return release

        model.leader.minimize(self.cost(release_of_day))
        return model

    def script(self):
        """Each release in closed form, a grid, and Nelder-Mead from its best point."""

        def simulated(x):
            def release_of_day(day, water):
                return min(max((self.price[day] - x[0] + x[1] * (water - 650)) / (0.5 + x[1]), 10), 70)

            return self.cost(release_of_day)

        grid = [(value, slope) for value in np.linspace(0, 80, 6) for slope in np.linspace(0.005, 0.3, 6)]
        return minimize(simulated, min(grid, key=simulated), method="Nelder-Mead", bounds=[(0, 80), (0.005, 0.3)]).fun


class Penalties:
    """One ridge penalty for each of 150 features of a logistic regression on 2,000 rows. The data are dense."""

    FEATURES = 150

    def __init__(self, scale):
        rng = np.random.default_rng(0)
        truth = rng.normal(size=self.FEATURES) * (rng.random(self.FEATURES) < 0.2)
        rows = rng.normal(size=(2, round(2000 * scale), self.FEATURES))
        labels = np.where(rng.random(rows.shape[:2]) < expit(rows @ truth), 1, -1)
        self.training, self.validation = labels[:, :, None] * rows

    def model(self):
        model = Model("Penalties", symbol=ca.MX)
        x = model.leader.variable("log_penalty", size=self.FEATURES, lower=-9, upper=1, start=-4)
        w = model.follower.variable("w", size=self.FEATURES)

        def loss(rows):
            return ca.sum1(ca.log1p(ca.exp(-ca.DM(rows) @ w))) / len(rows)

        model.follower.minimize(loss(self.training) + ca.dot(ca.exp(x), w**2) / 2)
        model.leader.minimize(loss(self.validation))
        return model

    def script(self):
        """Warm Newton steps with a Cholesky factor, which also gives the adjoint, and L-BFGS-B."""
        A, V = self.training, self.validation
        w = np.zeros(self.FEATURES)

        def value(x):
            for _ in range(30):
                p = expit(-A @ w)
                factor = cho_factor((A.T * (p * (1 - p))) @ A / len(A) + np.diag(np.exp(x)))
                step = cho_solve(factor, A.T @ p / len(A) - np.exp(x) * w)
                w[:] += step / max(1, np.abs(step).max())
                if np.abs(step).max() < 1e-6:
                    break
            adjoint = cho_solve(factor, V.T @ expit(-V @ w) / len(V))
            return np.logaddexp(0, -V @ w).mean(), np.exp(x) * w * adjoint

        bounds = [(-9, 1)] * self.FEATURES
        return minimize(value, np.full(self.FEATURES, -4.0), jac=True, bounds=bounds, options={"gtol": 1e-6}).fun


class Pipes:
    """Eight pumps in a grid of 3,120 pipes, whose flows minimise the dissipation. The follower is large and sparse."""

    def __init__(self, scale):
        side = round(40 * scale**0.5)
        rng = np.random.default_rng(0)
        path = sp.diags([1.0, -1.0], [0, 1], (side - 1, side))
        self.incidence = sp.vstack([sp.kron(path, sp.identity(side)), sp.kron(sp.identity(side), path)]).T.tocsr()[1:]
        count = self.incidence.shape[1]
        self.demand = rng.uniform(0, 20, side**2 - 1) / side**2
        self.resistance = rng.uniform(0.5, 2, count)
        self.weight = rng.uniform(0, 1, count) ** 4
        self.pumps = sp.identity(count, format="csc")[
            :, [0, 1, 2, side, side + 1, count // 2, count // 2 + 1, 2 * side]
        ]

    def model(self):
        model = Model("Pipes")
        head = model.leader.variable("head", size=8, lower=0, upper=30)
        flow = model.follower.variable("flow", size=len(self.resistance))
        model.follower.subject_to(ca.DM(sp.csc_matrix(self.incidence)) @ flow == -self.demand)
        dissipation = ca.dot(ca.DM(self.resistance), flow**2 / 2 + flow**4 / 40)
        model.follower.minimize(dissipation - ca.dot(ca.DM(self.pumps) @ head, flow))
        model.leader.minimize(ca.dot(ca.DM(self.weight), flow**2) + 0.002 * ca.sumsqr(head))
        return model

    def script(self):
        """Warm Newton steps on the nodal equations, whose factors also give the adjoint, and L-BFGS-B."""
        A = self.incidence
        flow = np.zeros(A.shape[1])

        def value(head):
            for _ in range(50):
                ease = 1 / (self.resistance * (1 + 0.3 * flow**2))
                nodal = splu(sp.csc_matrix(A @ sp.diags(ease) @ A.T))
                free = ease * (self.pumps @ head - self.resistance * (flow + flow**3 / 10))
                step = free - ease * (A.T @ nodal.solve(A @ (flow + free) + self.demand))
                flow[:] += step
                if np.abs(step).max() < 1e-7:
                    break
            seed = ease * 2 * self.weight * flow
            adjoint = seed - ease * (A.T @ nodal.solve(A @ seed))
            return self.weight @ flow**2 + 0.002 * head @ head, self.pumps.T @ adjoint + 0.004 * head

        return minimize(value, np.zeros(8), jac=True, bounds=[(0, 30)] * 8).fun


class Correlation:
    """The quartic with the least largest error from a vapour-pressure curve. The follower looks for that error."""

    def __init__(self, scale):
        self.grid = np.linspace(280, 420, round(2001 * scale))  # K

    @staticmethod
    def terms(T, exp):
        """The pressure in bar, and the powers of a reduced temperature."""
        return exp(11.68 - 3816.4 / (T - 46.13)), [((T - 350) / 70) ** power for power in range(5)]

    def model(self):
        model = Model("Correlation")
        c = model.leader.variable("c", size=5, lower=-5, upper=5)
        T = model.follower.variable("T", lower=280, upper=420)
        pressure, powers = self.terms(T, ca.exp)
        error = ca.fabs(pressure - ca.dot(c, ca.vertcat(*powers)))
        model.follower.maximize(error)
        model.leader.minimize(error)
        return model

    def script(self):
        """One LP on a fine grid."""
        pressure, powers = self.terms(self.grid, np.exp)
        P = np.column_stack(powers)
        rows = np.column_stack([np.vstack([P, -P]), -np.ones(2 * len(P))])
        return linprog(np.eye(6)[-1], rows, np.append(pressure, -pressure), bounds=(None, None)).fun


STUDIES = (Tariff, Reservoir, Penalties, Pipes, Correlation)


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", default="", help="a study's name")
    parser.add_argument("--scale", type=float, default=1.0)
    arguments = parser.parse_args()
    solve("ClarkWesterberg1990")  # Neither side pays for imports.
    print(f"{'study':12}{'x':>5}{'y':>7}  {'status':11}{'objective':>13}{'script':>13}{'seconds':>9}{'script':>8}")
    for kind in STUDIES:
        if arguments.only.lower() in ("", kind.__name__.lower()):
            study = kind(arguments.scale)
            result, ours = timed(lambda study=study: solve(study.model()))
            value, theirs = timed(study.script)
            print(
                f"{kind.__name__:12}{len(result.x):5}{len(result.y):7}  {result.status:11}"
                f"{result.objective:13.7g}{value:13.7g}{ours:9.2f}{theirs:8.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
