"""A tree of all assignments, which branches only on switches whose move could make the reply infeasible.

Each integer moves in one direction from the root. A node has an assignment, and the integers that may still move. Some
of those are *idle*: the node's reply stays feasible however they move, and the leader cannot gain by them alone. Then
each better assignment below the node moves one of the others, and only those need a child. An idle integer stays free
in the children, where the reply is another.

That the reply stays feasible is not enough for the leader not to gain. One of these must hold too:

- The objectives are opposed. The follower can then do no worse than with that reply, and so the leader no better.
- The move only shrinks the follower's set. The optimal set then shrinks too, and keeps the reply that counted.
"""

import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.loop.points import Proposal
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED, EXACT
from sensbilevel.stages.integer.warm.valuation import Valuer

Note = Callable[[Array, float], None]


class Node(NamedTuple):
    """An assignment, with the number of steps that each integer may still take."""

    x: Array
    room: Array


class Tree:
    """The tree of one problem.

    Attributes:
        root: the corner of the box that the own rows favour, or else that which leaves the follower the most room.
        can_prune: whether any integer can ever be idle.
    """

    def __init__(self, valuer: Valuer) -> None:
        self._valuer = valuer
        self._least = math.inf
        self._is_exact = True
        form = valuer.form
        lower, upper = valuer.box
        may_rise, may_fall = self._shrinking_moves()
        own = valuer.own_rows.A
        own_rows_favour_upper = (own < 0).any(axis=0) & ~(own > 0).any(axis=0)
        starts_high = own_rows_favour_upper | (may_fall & ~may_rise & ~own.any(axis=0))
        self._directions = np.where(starts_high, -1.0, 1.0)
        self.root = Node(np.where(starts_high, upper, lower), upper - lower)
        self._own_steps = own * self._directions
        self._shrinks = np.where(starts_high, may_fall, may_rise)

        if all(period.is_opposed for period in valuer.periods):
            self._may_idle = valuer.own_curvature.getnnz(axis=1) == 0
        else:
            self._may_idle = self._shrinks & self._keeps_the_choice()
        self.can_prune = bool((self._may_idle | self._shrinks)[upper > lower].any())

        self._leader_slopes = form.leader.Q[: form.decisions]
        self._shifts = form.rows.A[:, : form.decisions].tocoo()
        self._is_equality = form.rows.limits.lower > -math.inf
        self._magnitudes = abs(form.rows.A[:, form.n :])

    def _shrinking_moves(self) -> tuple[Array, Array]:
        """Return masks of the integers whose rise, and whose fall, loosens no row that holds the follower's reply."""
        form = self._valuer.form
        decisions = form.decisions
        may_rise = np.ones(decisions, bool)
        may_fall = np.ones(decisions, bool)
        for rows in (form.rows, form.leader_rows):
            coupled = rows.at(np.flatnonzero(rows.pattern()[:, decisions:].getnnz(axis=1)))
            shifts = sp.coo_matrix(coupled.A[:, :decisions])
            is_equality = coupled.limits.lower[shifts.row] > -math.inf
            may_rise[shifts.col[is_equality | (shifts.data < 0)]] = False
            may_fall[shifts.col[is_equality | (shifts.data > 0)]] = False
            may_rise[coupled.products.factor] = False
            may_fall[coupled.products.factor] = False
        return may_rise, may_fall

    def _keeps_the_choice(self) -> Array:
        """Return a mask of the integers that leave the leader's choice alone if they only take other replies away."""
        valuer = self._valuer
        form = valuer.form
        decisions = form.decisions
        # New active rows bring new prices, and a pessimist's row may hold once another reply is gone.
        has_rows = any(period.places.rows_on_replies.size for period in valuer.periods)
        if form.priced_rows.size or (valuer.pessimistic and has_rows):
            return np.zeros(decisions, bool)
        return form.leader.Q[:decisions].getnnz(axis=1) + form.C[:, :decisions].getnnz(axis=0) == 0

    def least_value(self, note: Note) -> Generator[None, None, float]:
        """Visit the tree depth first, and pass each feasible assignment to `note`. Pause after each valuation.

        Return the least value of all assignments, or minus infinity if one was not valued exactly.
        """
        self._visit(self.root.x, note)
        stack: list[Iterator[Node]] = [iter([self.root])]
        while stack:
            node = next(stack[-1], None)
            if node is None:
                stack.pop()
                continue
            room = self._within_own_rows(*node)
            if not room.any():
                continue
            entries = np.flatnonzero((room > 0) & ~self._idle(node.x, room))
            values = np.zeros(len(entries))
            for place, entry in enumerate(entries.tolist()):
                values[place] = self._visit(self._stepped(node.x, entry), note)
                yield
            # The best go first, but for those without a reply: they soon end, and the others are spared their integers.
            order = np.argsort(np.where(values < math.inf, values, -math.inf), kind="stable")
            stack.append(self._children(Node(node.x, room), entries[order]))
            yield
        return self._least if self._is_exact else -math.inf

    def _stepped(self, x: Array, entry: int) -> Array:
        x = x.copy()
        x[entry] += self._directions[entry]
        return x

    def _children(self, node: Node, entries: Array) -> Iterator[Node]:
        """Yield a child for a step of each of these integers. That integer stays as it is in the later children."""
        room = node.room.copy()
        for entry in entries:
            room[entry] -= 1
            yield Node(self._stepped(node.x, entry), room.copy())
            room[entry] = 0

    def _visit(self, x: Array, note: Note) -> float:
        """Return the value of x, or inf if it is not feasible."""
        if self._valuer.own_rows.excess(x):
            return math.inf
        appraisal = self._valuer.appraise(x)
        self._is_exact = self._is_exact and appraisal.exact
        self._least = min(self._least, appraisal.value)
        note(x, appraisal.value)
        return appraisal.value

    def _within_own_rows(self, x: Array, room: Array) -> Array:
        """Return the room without the integers whose next step breaks an own row, whatever the others do."""
        rows = self._valuer.own_rows
        slack = rows.limit - rows.A @ x - np.minimum(self._own_steps, 0.0) @ room
        return room * (np.maximum(self._own_steps, 0.0) <= slack[:, None]).all(axis=0)

    def _idle(self, x: Array, room: Array) -> Array:
        """Return a mask of integers whose moves, in any combination, cannot lead below the least value so far."""
        none = np.zeros(len(x), bool)
        if not self.can_prune:
            return none
        appraisal, point = self._valuer.respond(x)
        if not appraisal.may_be_feasible:
            return self._shrinks
        # A node that breaks an own row may be better than all feasible ones, and then it rules nothing out.
        is_no_better = appraisal.value >= self._least or math.isclose(appraisal.value, self._least, rel_tol=CANCELLED)
        if point is None or not (appraisal.exact and is_no_better):
            return none
        if appraisal.failures and self._valuer.pessimistic:  # The reply is then not the worst one.
            return none
        slopes = self._valuer.own_cost + self._leader_slopes @ np.append(point.x, point.y)
        is_no_gain = self._may_idle & (slopes * self._directions * room >= -EXACT * abs(appraisal.partial_value))
        return is_no_gain & ~self._blocked_by(point, room * is_no_gain)

    def _blocked_by(self, point: Proposal, room: Array) -> Array:
        """Return a mask of the integers that press on a row which all these moves together could break at the reply."""
        rows = self._valuer.form.rows
        v = np.append(point.x, point.y)
        products = rows.products
        row = np.append(self._shifts.row, products.row)
        entry = np.append(self._shifts.col, products.factor)
        slopes = np.append(self._shifts.data, products.weight * v[products.variable])
        changes = slopes * (self._directions * room)[entry]
        pressures = np.where(self._is_equality[row], np.abs(changes), np.maximum(changes, 0.0))

        terms = products.weight * v[products.variable] * v[products.factor]
        activities = rows.A @ v + np.bincount(products.row, terms, rows.count)
        slack = np.where(self._is_equality, 0.0, np.maximum(rows.limits.upper - activities, 0.0))
        rounding = EXACT * (self._magnitudes @ np.abs(point.y))
        may_break = np.bincount(row, pressures, rows.count) > slack + rounding
        return np.bincount(entry, may_break[row] & (pressures > 0), len(room)) > 0
