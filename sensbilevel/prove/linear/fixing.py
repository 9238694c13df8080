"""Fix the follower's variables that have the same value in every optimal reply (Fischetti et al., 2017)."""

from dataclasses import replace

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import INFINITE, TOLERANCE
from sensbilevel.prove.linear.problem import LinearBilevel, tightening_directions

CLEAR_GAIN = 10 * TOLERANCE  # Of the follower's largest cost. A verdict may take a smaller gain for a tie.


def with_dominated_fixed(problem: LinearBilevel) -> LinearBilevel:
    """Return the equivalent problem in which y is fixed at a bound wherever its cost and all its rows favour that.

    Any other value could be moved to the bound, which breaks none of the follower's rows and lowers its cost. An entry
    without a cost is never fixed, so the optimal replies stay the same, for an optimist and for a pessimist.
    """
    own = problem.follower_program()
    by_rising, by_falling = tightening_directions(own.A, own.row_limits)
    lower, upper = own.bounds
    least_cost = CLEAR_GAIN * max_norm(own.c)
    falls = (own.c > least_cost) & ~by_falling & _can_be_taken(lower, own.integer)
    rises = (own.c < -least_cost) & ~by_rising & _can_be_taken(upper, own.integer)
    places = np.flatnonzero(falls | rises)
    if not places.size:
        return problem
    limits = problem.program.limits.holding(problem.n + places, np.where(falls, lower, upper)[places])
    return replace(problem, program=problem.program.within(limits))


def _can_be_taken(bounds: Array, integer: Array) -> Array:
    """Return a mask of the bounds that are finite, and whole if their variable is."""
    return (np.abs(bounds) < INFINITE) & (~integer | (bounds == np.round(bounds)))
