"""A power plant with three on/off units bids into a day's market, and is large enough to move the price.

The leader commits its units and offers their output. The follower is the market's operator, who meets the load at
least cost. The plant earns the clearing price, which is the shadow price of the operator's balance.

The units are those of the IEEE Reliability Test System of 1979, from pglib_opf_case24_ieee_rts.m in PGLib-OPF v20.04
(copyright 1979 IEEE, CC BY 4.0), without their quadratic costs and the network. The loads and the cap are our own.
"""

import casadi as ca
import numpy as np

from sensbilevel import Model

ABOUT = {
    "description": "A plant commits three units and bids into a power market, at the price that its offers cause",
    "source": "Market posed for this project; units of the IEEE Reliability Test System (1979), from PGLib-OPF v20.04",
    "n": 36,
    "m": 40,
    "reference": {"best": 294027.5316, "note": "By enumeration of the commitments and the steps of the merit order."},
}

HOURS = 6  # in each period
PERIODS = ["night", "morning", "afternoon", "evening"]
LOAD = [1500, 2300, 2700, 2050]  # MW
UNITS = {  # the plant at bus 23: least and most MW, $/MWh, $/h while on
    "155a": (54.3, 155, 12.3883, 382.2391),
    "155b": (54.3, 155, 12.3883, 382.2391),
    "350": (140, 350, 11.8495, 665.1094),
}
RIVALS = {  # all other units, by number and size: MW, $/MWh
    "6x50": (300, 0.001),
    "2x400": (800, 4.4231),
    "2x155": (310, 12.3883),
    "4x76": (304, 16.0811),
    "3x100": (300, 43.6615),
    "3x197": (591, 48.5804),
    "5x12": (60, 56.564),
    "4x20": (80, 130),
}
LEAST, MOST, FUEL, NO_LOAD = np.array(list(UNITS.values())).T
CAPACITY, BID = np.array(list(RIVALS.values())).T


def build():
    model = Model("PowerMarket")
    load = model.parameter("load", LOAD)
    start_cost = model.parameter("start_cost", 1500.0)  # $
    cap = model.parameter("price_cap", 1000.0)  # $/MWh, the cost of load that is shed

    def daily(values):
        return np.tile(values, (len(PERIODS), 1))

    schedule = [PERIODS, list(UNITS)]
    on = model.leader.variable("on", names=schedule, binary=True)
    started = model.leader.variable("started", names=schedule, lower=0, upper=1)
    output = model.leader.variable("output", names=schedule, lower=0, upper=daily(MOST), unit="MW")
    model.leader.subject_to(output >= daily(LEAST) * on, name="least output")
    model.leader.subject_to(output <= daily(MOST) * on, name="most output")
    model.leader.subject_to(started >= on - ca.vertcat(ca.DM.zeros(1, len(UNITS)), on[:-1, :]), name="start-up")

    sold = model.follower.variable("sold", names=PERIODS, lower=0, unit="MW")
    rivals = model.follower.variable("rivals", names=[PERIODS, list(RIVALS)], lower=0, upper=daily(CAPACITY), unit="MW")
    shed = model.follower.variable("shed", names=PERIODS, lower=0, unit="MW")
    model.follower.subject_to(sold <= ca.sum2(output), name="offer")
    balance = model.follower.subject_to(sold + ca.sum2(rivals) + shed == load, name="balance")
    model.follower.minimize(ca.sum1(rivals @ BID + cap * shed))  # of one hour in each period, so prices are in $/MWh

    running = ca.sum1(output @ FUEL + on @ NO_LOAD)
    revenue = ca.dot(balance.shadow_price, sold)
    model.leader.maximize(HOURS * (revenue - running) - start_cost * ca.sum1(ca.vec(started)))
    return model


def plot(result, figure, problem):
    """The schedule, and each period's price against what the plant offers."""
    schedule, market = figure.subplots(1, 2, width_ratios=(2, 3))
    below = np.zeros(len(PERIODS))
    for unit, output, colour in zip(UNITS, result["output"].T, ("#56B4E9", "#0072B2", "#999999")):
        schedule.bar(PERIODS, output, bottom=below, color=colour, label=f"unit {unit}")
        below = below + output
    schedule.axhline(MOST.sum(), color="black", linestyle=":", label="capacity")
    schedule.set(title="What the plant runs", ylabel="output, MW", ylim=(0, 1.3 * MOST.sum()))
    schedule.legend(fontsize=8, ncols=2, loc="upper left")

    offers = np.linspace(0, MOST.sum(), 1321)
    steps = np.append(BID, np.inf).clip(max=problem.parameters["price_cap"])
    for period, load, colour in zip(PERIODS, problem.parameters["load"], ("black", "#009E73", "#E69F00", "#CC79A7")):
        prices = steps[np.searchsorted(CAPACITY.cumsum(), load - offers)]
        market.plot(offers, prices, color=colour, alpha=0.8, label=f"{period}, {load:.0f} MW")
    paid = -result.follower_multipliers.equalities
    market.plot(result["sold"], paid, "*", color="#D55E00", markersize=14, label="optimum")
    market.set(title="The price falls as the plant offers more", xlabel="offer, MW", ylabel="clearing price, $/MWh")
    market.set_ylim(bottom=0)
    market.legend(fontsize=8)
