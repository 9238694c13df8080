"""Which of a solve's points are listed as its local optima."""

import math
from collections.abc import Sequence

from sensbilevel.loop.points import Candidate
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import max_norm
from sensbilevel.numerics.tolerances import IMPROVEMENT, TOLERANCE, X_RADIUS
from sensbilevel.status import Status

LOOKED_BACK = 20  # The points are in the order of their values, so only the last few can equal a new one.


def local_optima(pool: Pool) -> tuple[list[Candidate], dict[Candidate, int]]:
    """Return the optima, best first, and the place in that list that each verified point counts towards.

    They are the best point, and the others that are stationary or were polished to a minimum. The rest are mere stops.
    There is one for each decision of the leader, although several replies or solves may have led to it.
    """
    optima: list[Candidate] = []
    places: dict[Candidate, int] = {}
    for candidate in pool.ranked:
        is_a_minimum = candidate.status == Status.CONVERGED or candidate.minimum is not None
        if not candidate.status.success or (optima and not is_a_minimum):
            continue
        places[candidate] = _place_among(optima, candidate, pool)
        if places[candidate] == len(optima):
            optima.append(candidate)
    return optima, places


def _place_among(optima: Sequence[Candidate], candidate: Candidate, pool: Pool) -> int:
    """Return the place of an optimum with the same decisions and the same value, or else the next free place."""
    decisions = slice(pool.structure.statement.decisions)
    if decisions.stop == 0:  # Without a leader's variable, it is the replies that tell optima apart.
        return len(optima)
    for place in range(max(len(optima) - LOOKED_BACK, 0), len(optima)):
        other = optima[place]
        has_same_value = math.isclose(candidate.value, other.value, rel_tol=TOLERANCE, abs_tol=IMPROVEMENT)
        if has_same_value and max_norm(((candidate.x - other.x) / pool.scaled.units.x)[decisions]) <= X_RADIUS:
            return place
    return len(optima)
