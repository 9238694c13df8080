"""Check `confidence` on fits whose follower has a closed form: against SciPy's errors, and by how often it covers.

python experiments/fit_intervals.py [--fits 200] [--points 12]
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import curve_fit

from sensbilevel import Model, confidence, solve

GAS_CONSTANT = 8.314462618  # J/(mol K)


class Family(NamedTuple):
    """A model with the parameter `measured`, the same in closed form, the true x, and the noise of a measurement."""

    model: Model
    closed_form: Callable[..., np.ndarray]
    truth: np.ndarray
    noise: float


def isomers(points: int, has_sigma: bool) -> Family:
    """The enthalpy and the entropy of A = B, from the share of B at the least Gibbs energy at several temperatures."""
    T = np.linspace(300, 600, points)
    noise = 0.01
    model = Model("Isomers")
    enthalpy = model.leader.variable("enthalpy", lower=-1e5, upper=1e5, start=5e3, unit="J/mol")
    entropy = model.leader.variable("entropy", lower=-200, upper=200, start=10, unit="J/(mol K)")
    share = model.follower.variable("share", size=points, lower=1e-9, upper=1 - 1e-9, start=0.5)
    reaction = (enthalpy / ca.DM(T) - entropy) / GAS_CONSTANT
    model.follower.minimize(ca.sum1(share * reaction + share * ca.log(share) + (1 - share) * ca.log(1 - share)))
    model.leader.least_squares(share - model.parameter("measured", np.full(points, 0.5)), noise if has_sigma else None)

    def closed_form(enthalpy: float, entropy: float) -> np.ndarray:
        return 1 / (1 + np.exp((enthalpy / T - entropy) / GAS_CONSTANT))

    return Family(model, closed_form, np.array([12e3, 30.0]), noise)


def demand(points: int, has_sigma: bool) -> Family:
    """A consumer's quadratic utility, from purchases at several prices. At the lowest, the connection is the limit."""
    price = np.linspace(20, 110, points)
    connection = 400.0
    noise = 8.0
    model = Model("Demand")
    value = model.leader.variable("value", lower=50, upper=300, start=150, unit="EUR/MWh")
    satiation = model.leader.variable("satiation", lower=0.01, upper=2, start=0.4, unit="EUR/MWh2")
    bought = model.follower.variable("bought", size=points, lower=0, upper=connection, unit="MWh")
    model.follower.maximize(ca.sum1((value - ca.DM(price)) * bought - satiation * bought**2 / 2))
    model.leader.least_squares(bought - model.parameter("measured", np.ones(points)), noise if has_sigma else None)

    def closed_form(value: float, satiation: float) -> np.ndarray:
        return np.clip((value - price) / satiation, 0, connection)

    return Family(model, closed_form, np.array([120.0, 0.2]), noise)


class Score(NamedTuple):
    """The share of intervals that hold each true value, and the largest relative distance from SciPy's errors."""

    coverage: np.ndarray
    disagreement: float
    on_kinks: int


def score(family: Family, has_sigma: bool, fits: int) -> Score:
    """Fit so many seeded sets of measurements. SciPy has no errors to compare where a fit ends on a kink."""
    exact = family.closed_form(*family.truth)
    sigma = np.full(len(exact), family.noise) if has_sigma else None
    covered = np.zeros(len(family.truth))
    disagreement = 0.0
    on_kinks = 0
    for seed in range(fits):
        measured = np.random.default_rng(seed).normal(exact, family.noise)
        result = solve(family.model, parameters={"measured": measured})
        table = confidence(family.model, result)
        covered += (table["lower"] <= family.truth).to_numpy() & (family.truth <= table["upper"]).to_numpy()
        if "Left out" in table.attrs["message"]:
            on_kinks += 1
            continue
        _, covariance = curve_fit(
            lambda _, *x: family.closed_form(*x), None, measured, result.x, sigma, absolute_sigma=has_sigma
        )
        ratios = table["standard_error"].to_numpy() / np.sqrt(covariance.diagonal())
        disagreement = max(disagreement, np.abs(ratios - 1).max())
    return Score(covered / fits, disagreement, on_kinks)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=200, help="seeded sets of measurements for each row")
    parser.add_argument("--points", type=int, default=12, help="measurements in each")
    arguments = parser.parse_args()
    print(f"{'model':10}{'sigma':11}{'95 % intervals that cover':28}{'from SciPy':12}on a kink")
    for make in (isomers, demand):
        for has_sigma in (True, False):
            found = score(make(arguments.points, has_sigma), has_sigma, arguments.fits)
            shares = ", ".join(f"{100 * share:.1f} %" for share in found.coverage)
            sigma = "given" if has_sigma else "estimated"
            print(f"{make.__name__:10}{sigma:11}{shares:28}{found.disagreement:<12.1e}{found.on_kinks}", flush=True)
