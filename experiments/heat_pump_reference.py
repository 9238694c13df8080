"""The reference value of the case HybridHeatPump, from SciPy alone. It takes about a minute.

Each operator is solved by a grid and then SLSQP. The owner is solved by a grid and then Nelder and Mead's method.

python experiments/heat_pump_reference.py [PASSED_ON]
"""

import sys
from itertools import product

import numpy as np
from scipy.optimize import minimize

COUNT = 400
WEATHER, USE, POWER, GAS = np.random.RandomState(0).uniform(size=(COUNT, 4)).T
OUTDOORS = -12 + 26 * np.sqrt(WEATHER)
LOAD = 10 * (18 - OUTDOORS) * (0.85 + 0.3 * USE)


def hour(i, rating, radiators, share, flow):
    """Return the bill and the cost of the carbon for an hour of scenario i, and the compressor's power."""
    supply = 20 + 50 * (LOAD[i] / radiators) ** (1 / 1.3) + share * LOAD[i] / (4.19 * flow)
    approach = 2 + 3 * share * LOAD[i] / rating
    hot = 273.15 + supply + approach
    cold = 273.15 + OUTDOORS[i] - approach
    compressor = share * LOAD[i] / (0.5 * hot / (hot - cold))
    power = compressor + 0.004 * flow**3
    gas = (1 - share) * LOAD[i] / 0.92
    return (0.14 + 0.22 * POWER[i]) * power + (0.06 + 0.04 * GAS[i]) * gas, 0.015 * power + 0.03 * gas, compressor


def operation(i, rating, radiators, passed_on):
    """Return the share and the flow that the operator of scenario i chooses."""
    bounds = [(0, 1), (1, 12)]

    def cost(choice):
        bill, carbon, _ = hour(i, rating, radiators, *choice)
        return bill + passed_on * carbon

    def spare(choice):
        return rating - hour(i, rating, radiators, *choice)[2]

    grid = np.reshape(np.meshgrid(*(np.linspace(*ends, 40) for ends in bounds)), (2, -1))
    start = grid[:, np.where(spare(grid) >= 0, cost(grid), np.inf).argmin()]
    within_rating = {"type": "ineq", "fun": spare}
    return minimize(cost, start, method="SLSQP", bounds=bounds, constraints=within_rating, tol=1e-12).x


def yearly_cost(design, passed_on=0.0):
    """Return the owner's cost in k€."""
    rating, radiators = design
    hourly = [sum(hour(i, rating, radiators, *operation(i, rating, radiators, passed_on))[:2]) for i in range(COUNT)]
    return (260 * rating**0.85 + 6 * (radiators - 300) + 5000 * np.mean(hourly)) / 1000


if __name__ == "__main__":
    passed_on = float(sys.argv[1]) if sys.argv[1:] else 0.0
    start = min(product((20, 40, 70, 110), (400, 700, 1000, 1400)), key=lambda design: yearly_cost(design, passed_on))
    options = {"xatol": 0.05, "fatol": 1e-6}
    best = minimize(yearly_cost, start, (passed_on,), "Nelder-Mead", bounds=[(15, 120), (300, 1500)], options=options)
    print(f"{best.fun:.6f} k€ at a rating of {best.x[0]:.2f} kW and radiators of {best.x[1]:.1f} kW")
