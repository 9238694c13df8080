"""The reference value of the case FlexiblePreheatTrain, from SciPy alone.

The areas come from one program with a period for each of the 64 corners of the range, in which the states are
eliminated and two duties are left to choose. The design is then operated at each point of a grid within the range.

python experiments/preheat_reference.py [FLEXIBILITY ...]
"""

import sys
from itertools import product

import numpy as np
from scipy.optimize import minimize

NOMINAL = np.array([20, 30, 12, 15, 180, 0.3])
SWING = np.array([3, 10, 1.5, 2, 10, 0.15])
CLEAN = np.array([0.6, 0.6, 1.2, 0.8])
STEP = 1e-6  # This is the step of the central differences, in units in which the variables are about 1.


def grid(flexibility, points):
    """Return the upsets on an even grid, with a column for each."""
    shares = np.array(list(product(np.linspace(-1, 1, points), repeat=len(NOMINAL))))
    return (NOMINAL + flexibility * SWING * shares).T


def slacks(areas, duties, upsets):
    """Return what each specification has to spare, with a column for each upset. Areas are in 100 m², duties in MW."""
    feed, inlet, product_flow, effluent, effluent_inlet, fouling = upsets
    first, second = 1000 * duties
    warm = inlet + first / feed
    hot = warm + second / feed
    product_outlet = 120 - first / product_flow
    effluent_warm = effluent_inlet - second / effluent
    steam = feed * (170 - hot)
    water = effluent * (effluent_warm - 50)
    thirty = np.full_like(warm, 30)
    one_end = np.array([120 - warm, effluent_inlet - hot, thirty, effluent_warm - 30])
    other_end = np.array([product_outlet - inlet, effluent_warm - warm, 200 - hot, thirty])
    a, b = np.maximum(one_end, 1e-3), np.maximum(other_end, 1e-3)
    passed = 100 * areas[:, None] * np.cbrt(a * b * (a + b) / 2) / (1 / CLEAN[:, None] + fouling)
    in_kilowatts = [*(passed - [first, second, steam, water]), steam, water, 1600 - steam, 1400 - water]
    in_kelvin = [65 - product_outlet, *(one_end[:2] - 5), *(other_end[:2] - 5)]
    return np.vstack([np.array(in_kilowatts) / 1000, np.array(in_kelvin) / 100])


def cost(areas):
    """Return the cost in k€."""
    return np.sum(10 + 2.5 * (100 * areas) ** 0.7)


def design(upsets, start=0.5):
    """Return the cheapest areas in m² that serve these upsets."""
    count = upsets.shape[1]

    def rows(v):
        return slacks(v[:4], v[4:].reshape(2, count), upsets).ravel()

    def jacobian(v):
        """A period's rows depend on its own duties alone, so one difference serves all periods."""
        columns = []
        for moved in (*np.eye(len(v))[:4], *np.hstack([np.zeros((2, 4)), np.kron(np.eye(2), np.ones(count))])):
            slopes = (rows(v + STEP * moved) - rows(v - STEP * moved)) / (2 * STEP)
            own = np.tile(np.eye(count), (len(slopes) // count, 1)) if moved.sum() > 1 else 1.0
            columns.append(slopes[:, None] * own)
        return np.hstack(columns)

    found = minimize(
        lambda v: cost(v[:4]) / 100,
        np.append(np.full(4, start), np.full(2 * count, 0.9)),
        method="SLSQP",
        bounds=[(0.01, 4)] * 4 + [(0, 3)] * (2 * count),
        constraints={"type": "ineq", "fun": rows, "jac": jacobian},
        options={"ftol": 1e-12, "maxiter": 300},
    )
    assert rows(found.x).min() > -1e-9, found.message
    return 100 * found.x[:4]


def best_slack(areas, upset):
    """Return the most that the operator can leave to spare in every specification at once, for areas in m²."""

    def rows(v):
        return slacks(np.divide(areas, 100), v[:2, None], np.reshape(upset, (-1, 1))).ravel() - v[2]

    found = minimize(
        lambda v: -v[2], [0.8, 1.2, 0], method="SLSQP", constraints={"type": "ineq", "fun": rows}, tol=1e-12
    )
    return rows(found.x).min() + found.x[2]


if __name__ == "__main__":
    for flexibility in map(float, sys.argv[1:] or [1]):
        corners = grid(flexibility, 2 if flexibility else 1)
        areas = min((design(corners, start) for start in (0.2, 2.0)), key=lambda found: cost(found / 100))
        inside = grid(flexibility, 3)
        least = min(best_slack(areas, upset) for upset in inside.T)
        print(f"flexibility {flexibility:g}: {cost(areas / 100):.6f} k€ for {areas.round(3)} m²")
        print(f"  the least slack at {inside.shape[1]} upsets is {least:.1e}")
