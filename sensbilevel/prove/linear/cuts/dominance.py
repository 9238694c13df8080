"""Order the switches of two items, if one is better in every respect (Fischetti, Ljubić, Monaci and Sinnl, 2019).

Let item a be no heavier than b and no less profitable, and let its switch cost the leader no more than that of b, in
the objective and in each row. If b is taken away and a is not, the leader may as well exchange the two: any reply that
then uses b could have used a. So some optimum has on_a >= on_b. That needs a leader who minimises the block's profit.

Unlike cuts, these rows remove feasible points. Equal items are ordered by their places, so that an optimum remains.
"""

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import INFINITE, ROUNDING
from sensbilevel.prove.linear.cases import Case
from sensbilevel.prove.linear.cuts.interdiction import MOST_PAIRED
from sensbilevel.prove.linear.cuts.packing import Packing, packings
from sensbilevel.prove.linear.problem import LinearBilevel


def dominance_rows(problem: LinearBilevel) -> list[Case]:
    """Return rows that some optimum meets all at once, for an optimist and for a pessimist."""
    if not (problem.program.is_linear and problem.binary.any()):
        return []
    blocks = [block for block in packings(problem) if len(block.places) <= MOST_PAIRED]
    return [row for block in blocks if _is_opposed(problem, block) for row in _rows_of(problem, block)]


def _is_opposed(problem: LinearBilevel, block: Packing) -> bool:
    """Return whether the leader sees the block only through its profit, and wants that low."""
    program = problem.program
    if program.A[: problem.leader_rows][:, block.places].count_nonzero() or not block.profits.any():
        return False
    costs = program.c[block.places] * block.signs
    largest = np.abs(block.profits).argmax()
    ratio = costs[largest] / block.profits[largest]
    return bool(ratio >= 0 and max_norm(costs - ratio * block.profits) <= ROUNDING * max_norm(costs))


def _rows_of(problem: LinearBilevel, block: Packing) -> list[Case]:
    program = problem.program
    # A switch that is in a second row of the follower does more than take its item away.
    appearances = (program.A[problem.leader_rows :] != 0).sum(axis=0).A1
    own = {item: switch for item, switch in block.own_switches().items() if appearances[switch.place] == 1}
    if len(own) < 2:
        return []
    items = np.array(list(own))
    places, signs, offs = map(np.array, zip(*own.values()))

    # Each of these is better where it is lower.
    leader_rows = program.A[: problem.leader_rows][:, places].toarray() * signs
    lower, upper = program.row_limits.at(slice(problem.leader_rows))
    measures = [-block.profits[items], program.c[places] * signs]
    measures += [*leader_rows[upper < INFINITE], *-leader_rows[lower > -INFINITE]]
    dominates = block.can_stand_in(items).T
    for measure in measures:
        dominates &= measure[:, None] <= measure[None, :]

    rows = []
    for better, worse in zip(*np.nonzero(_covering_pairs(dominates))):
        pair = [better, worse]
        weights = signs[pair] * [1.0, -1.0]
        rows.append(Case(places[pair], weights, float(weights @ offs[pair])))
    return rows


def _covering_pairs(dominates: Array) -> Array:
    """Return the pairs of a preorder from which the others follow, with each tie broken in favour of the first."""
    strict = dominates & (~dominates.T | np.triu(np.ones_like(dominates), 1))
    steps = strict.astype(float)
    return strict & (steps @ steps == 0)
