"""The power market, against an enumeration of commitments and prices that uses SciPy and its own copy of the data."""

from functools import cache
from itertools import pairwise, product

import numpy as np
import pytest
from scipy.optimize import linprog

from sensbilevel import catalogue, solve

LOAD = (1500, 2300, 2700, 2050)
LEAST, MOST = np.array([54.3, 54.3, 140]), np.array([155, 155, 350])
FUEL, NO_LOAD = np.array([12.3883, 12.3883, 11.8495]), np.array([382.2391, 382.2391, 665.1094])
PRICES = np.array([0.001, 4.4231, 12.3883, 16.0811, 43.6615, 48.5804, 56.564, 130, 1000])
EDGES = np.cumsum([0, 300, 800, 310, 304, 300, 591, 60, 80, 1e4])  # the merit order: each price holds between two


@cache
def best_hour(load, on):
    """The most that these units earn, on any step of the merit order."""
    profits, bounds = [], np.column_stack([LEAST * on, MOST * on])
    for price, (first, last) in zip(PRICES, pairwise(EDGES)):
        if load - last <= MOST @ on and load - first >= LEAST @ on:
            found = linprog(FUEL - price, [[1, 1, 1], [-1, -1, -1]], [load - first, last - load], bounds=bounds)
            profits.append(-found.fun - NO_LOAD @ on)
    return max(profits)


def start_ups(schedule):
    return np.diff(schedule, axis=0, prepend=0).clip(min=0).sum()


@cache
def best_day():
    return max(
        6 * sum(map(best_hour, LOAD, schedule)) - 1500 * start_ups(schedule)
        for schedule in product(product((0, 1), repeat=3), repeat=len(LOAD))
    )


def settled(result, side):
    """The prices and the profit of a result's schedule. On an edge, "left" pays the lower price."""
    on, output = result["on"], result["output"]
    assert np.isin(on, (0, 1)).all() and (output >= LEAST * on - 1e-6).all() and (output <= MOST * on + 1e-6).all()
    prices = PRICES[np.searchsorted(EDGES, (LOAD - output.sum(axis=1)).round(6), side) - 1]
    return prices, 6 * (prices @ output.sum(axis=1) - (output @ FUEL + on @ NO_LOAD).sum()) - 1500 * start_ups(on)


def test_the_plant_withholds_up_to_the_edge_of_a_step(solved, drawn):
    result = solved("PowerMarket")
    assert result.success and result.proved
    assert result.objective == pytest.approx(best_day(), rel=1e-8)
    assert catalogue().set_index("name").best["PowerMarket"] == pytest.approx(best_day(), rel=1e-8)
    assert result["sold"] == pytest.approx([0, 586, 660, 336], abs=1e-6)
    prices, profit = settled(result, "right")
    assert result.objective == pytest.approx(profit, rel=1e-8)
    assert drawn(result)["optimum"][:, 1] == pytest.approx(prices)
    assert result.certificate.worst_objective == pytest.approx(settled(result, "left")[1], rel=1e-6)


def test_the_pessimistic_plant_stays_just_short_of_the_edge():
    result = solve("PowerMarket", pessimistic=True)
    assert result.success and result.proved and "not attained" in result.message
    assert result.objective == pytest.approx(settled(result, "left")[1], rel=1e-8)
    assert (1 - 1e-4) * best_day() < result.objective < best_day() <= result.bound * (1 + 1e-8)
