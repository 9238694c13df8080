"""What a report of a result should dwell on, and what it should pass over."""

from dataclasses import dataclass

import numpy as np

from sensbilevel.certify.statement import Expansion, Statement
from sensbilevel.numerics.arrays import Array

SHOWN_WHOLE = 24  # A report shows a vector of up to so many entries whole, such as the hours of a day.


@dataclass(frozen=True, kw_only=True)
class Emphasis:
    """What the problem says about its answer. A result keeps it, so that it prints alike once it is saved.

    Attributes:
        in_objective, in_binding_rows, in_other_rows: The entries of y that the leader uses, each under the first of
            these that it appears in. They are left empty if y is short enough to be shown whole.
        noise: The places in (x, y) of values that differ from zero by rounding alone.
        zero_objectives: The levels whose objective differs from zero by rounding alone.
        price_count: So many of the follower's binding rows, from the first, have a price that the leader uses.
        row_ranks: For each of `result.binding`, a number that sorts it by kind and then as the model has it.
        row_remarks: For each of them, what it is about if its name gives only a position.
    """

    in_objective: tuple[int, ...] = ()
    in_binding_rows: tuple[int, ...] = ()
    in_other_rows: tuple[int, ...] = ()
    noise: tuple[int, ...] = ()
    zero_objectives: tuple[str, ...] = ()
    price_count: int = 0
    row_ranks: tuple[int, ...] = ()
    row_remarks: tuple[str, ...] = ()

    @property
    def tiers(self) -> tuple[tuple[int, ...], ...]:
        """The entries of y that the leader uses, in groups of falling importance."""
        return self.in_objective, self.in_binding_rows, self.in_other_rows


def used_by_leader(statement: Statement, at: Expansion, is_binding: Array) -> list[tuple[int, ...]]:
    """Return the three tiers of an `Emphasis`. `is_binding` marks rows, of which the leader's come first."""
    if statement.m <= SHOWN_WHOLE:
        return [(), (), ()]
    pattern = statement.pattern
    in_a_row = (pattern.rows < statement.leader_row_count) & (at.entries != 0)
    tiers = np.full(statement.n + statement.m, -1)
    # A slope may vanish at the optimum, as that of a perfect fit does. With a kink, every entry counts as used.
    is_in_leader = statement.symbolic.in_leader
    if not is_in_leader.all():
        tiers[is_in_leader] = 2
    tiers[pattern.columns[in_a_row]] = 2
    tiers[pattern.columns[in_a_row & is_binding[pattern.rows]]] = 1
    tiers[at.leader_slope != 0] = 0
    return [tuple(np.flatnonzero(tiers[statement.n :] == tier).tolist()) for tier in range(3)]
