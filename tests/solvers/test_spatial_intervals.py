"""Interval arithmetic and the tightening of big Ms, against grids and enumeration."""

from itertools import combinations, product

import numpy as np
import pytest

from sensbilevel.solvers.spatial.algebra import Algebra
from sensbilevel.solvers.spatial.conditioning import with_least_big_m
from sensbilevel.solvers.spatial.intervals import EVERYTHING, image, range_power
from sensbilevel.solvers.spatial.polynomials import SumRow, combination

RANGES = list(combinations([-7.0, -3.3, -1.7, -0.4, 0.2, 1.5, 1.7, 3.0, 4.9], 2))


def extremes(values):
    return pytest.approx((values.min(), values.max()), rel=1e-3, abs=2e-3)


@pytest.mark.parametrize("function", ["exp", "sin", "cos", "abs"])
def test_the_image_of_a_range_is_exact(function):
    for ends in RANGES:
        assert image(function, ends) == extremes(getattr(np, function)(np.linspace(*ends, 9001)))


@pytest.mark.parametrize("exponent", [2, 3, 4, -1, -2, -3])
def test_the_range_of_a_whole_power_is_exact_away_from_its_pole(exponent):
    for low, high in RANGES:
        grid = np.linspace(low, high, 9001)
        values = grid[grid != 0] ** exponent
        if exponent > 0 or not low < 0 < high:
            assert range_power((low, high), exponent) == extremes(values)
        elif exponent % 2:
            assert range_power((low, high), exponent) == EVERYTHING
        else:
            assert range_power((low, high), exponent) == (pytest.approx(values.min()), np.inf)


def test_a_fractional_power_is_taken_where_it_is_defined():
    assert range_power((-1.0, 4.0), 1.5) == (0, 8)
    assert range_power((-1.0, 4.0), -0.5) == (0.5, np.inf)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("big_m", "limit"), [(-1000, 2), (1000, 1002)])
def test_the_least_big_m_admits_the_same_points(big_m, limit, sign):
    algebra = Algebra()
    amount = algebra.variable(0, 5, 1)
    switch = algebra.variable(0, 1, 1, integer=True)
    body = combination([(sign, amount), (sign * big_m, switch)])
    ends = (-np.inf, limit) if sign > 0 else (-limit, np.inf)

    row = with_least_big_m(algebra, SumRow(body, *ends))

    by_amount, by_switch = row.body.values()
    assert abs(by_switch) == 3  # The amount can pass its limit of 2 by this.
    for value, is_on in product(np.arange(0, 5.1, 0.5), (0, 1)):
        assert (by_amount * value + by_switch * is_on <= row.upper) == (value + big_m * is_on <= limit)
