"""The reference value of the case MerchantExpansion, from SciPy alone. It takes some seconds.

Each year's market is one LP, which settles the investor's net sales at its prices. Dynamic programming runs over the
numbers of modules. The script also values the plan of an investor who takes the prices as given.

python experiments/merchant_reference.py
"""

from functools import cache
from itertools import product

import numpy as np
from scipy.optimize import linprog

LOAD = np.array([2610, 2930, 3470, 3590, 4130, 3310])
SUN = 300 * np.array([0, 0.13, 0.52, 0.41, 0.04, 0])
WIND = 200 * np.array([0.41, 0.37, 0.29, 0.31, 0.36, 0.43])
RIVALS = np.array([1133.3, 771.7, 829.1, 613.9, 467.3, 291.1, 3000])
BIDS = np.array([9, 48, 67, 84, 118, 165, 240])
ONE = np.eye(6)
# The columns are the rivals, the investor's farms, and its battery's charging, discharging and content.
BALANCE = np.hstack([np.kron(ONE, np.ones(7)), ONE, -ONE, ONE, 0 * ONE])
STORAGE = np.hstack([np.zeros((6, 48)), -4 * 0.87 * ONE, 4 * ONE, ONE - np.roll(ONE, 1, axis=0)])


@cache
def market(year, modules):
    """Return the investor's yearly sales in M€, and the prices."""
    solar, wind, batteries = modules
    rivals = RIVALS - 61.3 * year * (BIDS == 48)
    upper = np.concatenate([np.tile(rivals, 6), solar * SUN + wind * WIND, batteries * np.repeat([100, 100, 400], 6)])
    found = linprog(
        np.append(np.tile(BIDS, 6), np.zeros(24)),
        A_eq=np.vstack([BALANCE, STORAGE]),
        b_eq=np.append(LOAD * 1.025**year, np.zeros(6)),
        bounds=np.column_stack([0 * upper, upper]),
    )
    prices = found.eqlin.marginals[:6]
    return 1460e-6 * prices @ BALANCE[:, 42:] @ found.x[42:], prices


def sales(year, modules):
    """Return the sales at the prices that these modules cause."""
    return market(year, modules)[0]


def sales_at_given_prices(year, modules):
    """Return the sales at the prices of a market without the investor."""
    prices = market(year, (0, 0, 0))[1]
    bounds = [(0, 100)] * 12 + [(0, 400)] * 6
    battery = -linprog(-prices @ BALANCE[:, 48:], A_eq=STORAGE[:, 48:], b_eq=np.zeros(6), bounds=bounds).fun
    return 1460e-6 * np.dot(modules, [prices @ SUN, prices @ WIND, battery])


def gain(years, year, modules, added, earnings=sales):
    """Return the present value of one year's sales, less all the charges for what that year adds."""
    charge = np.array([39.0, 65.0, 12.0]) * np.array([0.95, 0.99, 0.92]) ** year
    return earnings(year, modules) / 1.06**year - charge @ added * (1.06 ** -np.arange(year, years)).sum()


def worth(plan):
    """Return the net present value of a plan, which has a row for each year."""
    installed = np.cumsum(plan, axis=0).astype(int)
    return sum(gain(len(plan), year, tuple(installed[year]), added) for year, added in enumerate(plan))


def best_plan(years=8, earnings=sales):
    """Return the highest net present value, and its plan."""
    earnings = cache(earnings)

    @cache
    def onwards(year, modules):
        if year == years:
            return 0.0, ()
        choices = []
        for added in product((0, 1), repeat=3):
            after = tuple(np.add(modules, added).tolist())
            value, plan = onwards(year + 1, after)
            choices.append((value + gain(years, year, after, added, earnings), (added, *plan)))
        return max(choices)

    return onwards(0, (0, 0, 0))


if __name__ == "__main__":
    for name, earnings in (("The best plan", sales), ("That of a price taker", sales_at_given_prices)):
        promised, plan = best_plan(earnings=earnings)
        print(f"{name} promises {promised:.6f} M€, and earns {worth(plan):.6f} M€:\n{np.transpose(plan)}")
