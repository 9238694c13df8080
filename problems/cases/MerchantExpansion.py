"""An investor adds solar farms, wind farms and batteries to a power market over eight years, and so lowers its prices.

In each year the market meets the load of a typical day at least cost. A plant earns the clearing price, so its margin
is its capacity times the shadow price of that capacity. All constants are modelling choices, not market data.
"""

import casadi as ca
import numpy as np

from sensbilevel import Model

ABOUT = {
    "description": "Capacity planning: eight years of solar, wind and batteries, against the prices that they cause",
    "source": "Posed for this project",
    "n": 24,
    "m": 576,
    "reference": {"best": 971.78687, "note": "From SciPy alone, by experiments/merchant_reference.py."},
}

HOURS = 4  # in each of the day's six slices
SLICES = [f"{hour}-{hour + HOURS}h" for hour in range(0, 24, HOURS)]
USES = {"solar": "MW", "wind": "MW", "charging": "MW", "discharging": "MW", "stored": "MWh"}
LOAD = np.array([2610, 2930, 3470, 3590, 4130, 3310])  # MW in the first year
SUN = np.array([0, 0.13, 0.52, 0.41, 0.04, 0])  # as shares of the capacity
WIND = np.array([0.41, 0.37, 0.29, 0.31, 0.36, 0.43])
ROUND_TRIP = 0.87
PLANTS = {  # one module: MW, M€ in each year of its life if it is built at once, and the yearly fall of that charge
    "solar": (300, 39.0, 0.05),
    "wind": (200, 65.0, 0.01),
    "battery": (100, 12.0, 0.08),
}
RIVALS = {  # MW, MW retired each year, €/MWh
    "nuclear": (1133.3, 0, 9),
    "coal": (771.7, 61.3, 48),
    "new gas": (829.1, 0, 67),
    "old gas": (613.9, 0, 84),
    "turbines": (467.3, 0, 118),
    "oil": (291.1, 0, 165),
    "imports": (3000, 0, 240),
}
MODULE, CHARGE, FALL = np.array(list(PLANTS.values())).T
CAPACITY, RETIRED, BID = np.array(list(RIVALS.values())).T


def build(years=8, growth=0.025, interest=0.06):
    model = Model("MerchantExpansion")
    built = model.leader.variable("built", names=[[f"year {t + 1}" for t in range(years)], list(PLANTS)], binary=True)
    market = model.follower
    cost = 0
    worth = 0
    for t in range(years):
        solar, wind, battery = (MODULE[k] * ca.sum1(built[: t + 1, k]) for k in range(len(PLANTS)))
        offered = np.tile(CAPACITY - t * RETIRED, (len(SLICES), 1))
        rivals = market.variable(f"rivals{t}", names=[SLICES, list(RIVALS)], lower=0, upper=offered, unit="MW")
        sunny, windy, charging, discharging, stored = (
            market.variable(f"{name}{t}", names=SLICES, lower=0, unit=unit) for name, unit in USES.items()
        )
        supply = ca.sum2(rivals) + sunny + windy + discharging - charging
        market.subject_to(supply == LOAD * (1 + growth) ** t, name=f"balance{t}")
        before = ca.vertcat(stored[-1], stored[:-1])
        market.subject_to(stored == before + HOURS * (ROUND_TRIP * charging - discharging), name=f"storage{t}")
        cost += ca.sum1(rivals @ BID)  # of one hour in each slice, so prices are in €/MWh

        limits = [solar * SUN, wind * WIND, battery, battery, HOURS * battery]
        margin = 0
        for name, use, limit in zip(USES, (sunny, windy, charging, discharging, stored), limits):
            capacity = market.subject_to(use <= limit, name=f"limit on {name}{t}")
            margin += ca.sum1(capacity.shadow_price * limit)
        charges = sum(built[year, :] @ (CHARGE * (1 - FALL) ** year) for year in range(t + 1))
        worth += (365 * HOURS * margin / 1e6 - charges) / (1 + interest) ** t
    market.minimize(cost)
    model.leader.maximize(worth)
    return model


def plot(result, figure, problem):
    """The investor's capacity, and the clearing price in each slice of each year."""
    capacity, market = figure.subplots(1, 2)
    installed = result["built"].cumsum(axis=0) * MODULE
    years = np.arange(1, len(installed) + 1)
    for plant, megawatts, colour in zip(PLANTS, installed.T, ("#E69F00", "#0072B2", "#009E73")):
        capacity.plot(years, megawatts, "o-", drawstyle="steps-post", color=colour, label=plant)
    capacity.set(title="What the investor has built", xlabel="year", ylabel="capacity, MW", xticks=years)
    capacity.legend(fontsize=8)

    prices = -result.follower_multipliers.equalities.reshape(len(years), 2, len(LOAD))[:, 0].T
    market.imshow(prices, cmap="YlOrRd", vmin=0, vmax=1.4 * prices.max(), aspect="auto")
    for (part, year), price in np.ndenumerate(prices):
        market.text(year, part, f"{price:.0f}", ha="center", va="center", fontsize=8)
    market.set_xticks(years - 1, years)
    market.set_yticks(range(len(LOAD)), SLICES)
    market.set(title="The prices that it leaves, €/MWh", xlabel="year", ylabel="hours of the day")
    market.grid(False)
