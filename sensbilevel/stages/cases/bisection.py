"""From a design that holds towards a better one that fails, as far as the cases allow.

A narrow peak in a moving set gives a master no slope to follow, so its local solves can stop far short of the peak.
"""

import numpy as np

from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import Array
from sensbilevel.stages.cases.casebook import SETTLED, Casebook, worst_excess

HALVINGS = 30  # They leave a billionth of the way.


def last_point_that_holds(pool: Pool, casebook: Casebook, failing: Array) -> Proposal | None:
    """Bisect between the best point and this x, with the former's integers. Return None if no step holds."""
    near = pool.best.x
    far = np.where(pool.problem.x_integer, near, failing)
    y = pool.best.y
    furthest = None
    for _ in range(HALVINGS):
        x = (near + far) / 2
        point = pool.evaluate(x, y).feasible_point
        if point is not None and worst_excess(casebook.search(point.x, point.y)) <= SETTLED:
            furthest = point
            near = x
            y = point.y
        else:
            far = x
    return furthest
