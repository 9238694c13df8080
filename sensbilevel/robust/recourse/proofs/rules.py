"""The affine rule by which the recourse best follows the case through one box, according to a linear model."""

from typing import NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.solvers.highs import LinearSolver

RELUCTANCE = 1e-3  # The cost of moving the recourse by one unit, beside a gain in room. A move strains the model.
STRICTNESS = 100.0  # A violation costs so many times more than room gains.
WANTED_ROOM = 2.0  # A rule seeks so many times the remainder as room, since its own remainder may be larger.


class Model(NamedTuple):
    """Affine rows in the offsets d of the case, each between -1 and 1, and in the offsets r of the recourse."""

    values: Array
    in_case: Array
    in_recourse: Array


class Rule(NamedTuple):
    """The recourse r = shift + gains d, and for each inequality the multiples of the set's rows to take from it."""

    shift: Array
    gains: Array
    multipliers: Array


def best_rule(
    inequalities: Model, remainders: Array, equalities: Model, set_rows: Model, is_set_equality: Array
) -> Rule | None:
    """Return the rule that meets the equalities, and leaves the inequalities room in proportion to their remainders.

    If no rule meets the inequalities, it is the one that violates them least.

    An inequality's largest value in the box is that at the centre plus the magnitudes of its slopes, so this is an LP.
    Each variable of either sign is the difference of two that are not negative.
    """
    count, size = inequalities.in_case.shape
    free = inequalities.in_recourse.shape[1]
    set_count = len(set_rows.values)
    identity = np.eye(size + 1)
    each_row = np.eye(count)

    # The rule has a column for the shift and one for each offset, and so has each row under the rule.
    in_rule = np.kron(np.vstack([inequalities.in_recourse, equalities.in_recourse]), identity)
    below = len(equalities.values) * (size + 1)
    in_multipliers = -np.kron(each_row, np.vstack([set_rows.values, set_rows.in_case.T]))
    in_rises = np.kron(each_row, np.vstack([np.ones(size), -np.eye(size)]))
    largest = remainders.max(initial=0.0)
    in_room = np.kron(remainders / (largest or 1.0), identity[0])[:, None]
    in_violation = -np.kron(np.ones(count), identity[0])[:, None]
    others = np.hstack([in_multipliers, in_rises, np.abs(in_rises), in_room, in_violation])
    A = np.hstack([in_rule, -in_rule, np.vstack([others, np.zeros((below, others.shape[1]))])])

    sides = [np.column_stack([rows.values, rows.in_case]).ravel() for rows in (inequalities, equalities)]
    upper = -np.concatenate(sides)
    lower = upper.copy()
    lower[: count * (size + 1) : size + 1] = -np.inf
    rule_size = free * (size + 1)
    floors = np.zeros(A.shape[1])
    of_multipliers = slice(2 * rule_size, 2 * rule_size + count * set_count)
    floors[of_multipliers] = np.tile(np.where(is_set_equality, -np.inf, 0.0), count)
    ceilings = np.full(len(floors), np.inf)
    ceilings[-2] = WANTED_ROOM * largest
    cost = np.zeros(A.shape[1])
    cost[: 2 * rule_size] = RELUCTANCE
    cost[-2:] = -1.0, STRICTNESS

    limits = Limits(np.append(floors, lower), np.append(ceilings, upper))
    v = LinearSolver().solve_quickly(linear_program(cost, A, limits))
    if v is None:
        return None
    rule = (v[:rule_size] - v[rule_size : 2 * rule_size]).reshape(free, size + 1)
    multipliers = np.maximum(v[of_multipliers], floors[of_multipliers]).reshape(count, set_count)
    return Rule(rule[:, 0], rule[:, 1:], multipliers)
