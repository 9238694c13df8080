"""Conditions that every optimal reply meets, whether or not the follower is convex.

They are Fritz John's, over the polyhedron of the rows that are linear in the follower's variables:

    weight grad f + sum multiplier_i grad g_i = 0,    weight + the sum of the curved rows' multipliers = 1.

Without curved rows the weight is 1, and they are the KKT conditions. No multiplier gets a guessed bound.
"""

import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence

from sensbilevel.solvers.spatial.algebra import Algebra, Atom
from sensbilevel.solvers.spatial.polynomials import (
    INF,
    Label,
    Row,
    Sum,
    atoms_in,
    constant,
    expanded,
    is_constant,
    multiple,
    plus,
    single,
    size_of,
    total,
)
from sensbilevel.solvers.spatial.slopes import Gradient, Slopes

SLACK = 1e-6  # relative to its size: a row that always has more room has no multiplier
REMOTE = 1e4  # sizes: that a row which is further away than this holds with equality is stated as "at least so far"


class Conditions:
    """`rows` and `pairs` state them. They leave out the variables in `slopes.rough`, as if those were the leader's."""

    def __init__(
        self, algebra: Algebra, slopes: Slopes, objective: Sum, constraints: Sequence[Row], prices: Mapping[Label, Sum]
    ) -> None:
        """Each constraint is body <= 0 or body = 0. `prices` are to equal the multipliers of the rows so labelled."""
        self._algebra, self._slopes = algebra, slopes
        self.rows: list[Row] = []
        self.pairs: list[tuple[int, int]] = []
        self._terms: dict[int, list[Sum]] = defaultdict(list)  # of each variable's stationarity
        self._normalised: list[int] = []
        self._products: list[tuple[int, Sum]] = []  # each multiplier with its row, whose product is zero

        # Even a row with room is differentiated: the reply may be at its jump, or at the edge of its domain.
        found = [slopes.of(a) for a in (objective, *(row.body for row in constraints))]
        slope, *gradients = ({j: a for j, a in one.items() if a and j not in slopes.rough} for one in found)
        multipliers: dict[Label, Sum] = {}
        for row, gradient in zip(constraints, gradients):
            if not self._may_bind(row):
                multipliers[row.label] = {}
            elif gradient:
                multipliers[row.label] = self._add_multiplier(row, gradient)
        weight = constant(1)
        if self._normalised:
            weight = single(algebra.add(Atom(0, 1)))
            self.rows.append(Row(total((1, single(atom)) for atom in self._normalised) | weight, 1, 1))
        # The median, because a penalty on one variable says nothing of the others' multipliers.
        unit = statistics.median_low([size_of(a) for a in slope.values()] or [1.0])
        for variable, a in slope.items():
            self._terms[variable].append(algebra.times(weight, multiple(1 / unit, a)))
        stationarity = {variable: total((1, a) for a in terms) for variable, terms in self._terms.items()}
        self.rows += [Row(a, 0, 0, "the follower's optimality conditions") for a in stationarity.values()]
        self._add_strong_duality(stationarity)
        for label in (label for label in prices if label in multipliers):
            self.rows.append(Row(plus(algebra.times(weight, prices[label]), multipliers[label], -unit), 0, 0, label))

    def _may_bind(self, row: Row) -> bool:
        return row.lower == 0 or not self._algebra.range_of(row.body)[1] < -SLACK * size_of(row.body)

    def _add_multiplier(self, row: Row, gradient: Gradient) -> Sum:
        algebra, size = self._algebra, max(map(size_of, gradient.values()))
        curved = any(self._slopes.moves(a) for a in gradient.values())
        if row.lower == 0 and curved:  # the sizes of its two signs enter the normalisation
            signs = algebra.add(Atom(0, 1)), algebra.add(Atom(0, 1))
            multiplier = single(algebra.named(plus(single(signs[0]), single(signs[1]), -1)))
            self.pairs.append(signs)
            self._normalised += signs
        else:
            atom = algebra.add(Atom(0.0 if row.lower < 0 else -INF, 1 if curved else INF))
            multiplier = single(atom)
            self._normalised += [atom] * curved
            self._products.append((atom, multiple(1 / size, row.body)))
            if row.lower < 0:
                self.pairs.append((self._slack(row), atom))
        for variable, a in gradient.items():
            self._terms[variable].append(algebra.times(multiplier, multiple(1 / size, a)))
        return multiple(1 / size, multiplier)

    def _slack(self, row: Row) -> int:
        """An atom that can be zero where the row holds with equality, and as far as possible only there."""
        room = multiple(-1 / (size_of({**row.body, (): 0.0}) or 1.0), row.body)
        remote = room.get((), 0.0) > REMOTE
        room = room | {(): REMOTE} if remote else room
        slack = self._algebra.add(Atom(0, max(self._algebra.range_of(room)[1], 0.0)))
        self.rows.append(Row(plus(room, single(slack), -1), -INF if remote else 0, 0, row.label))
        return slack

    def _add_strong_duality(self, stationarity: dict[int, Sum]) -> None:
        """y . stationarity - multipliers . rows = 0. Where the rows are linear and free of x, no product with a
        multiplier is left in it, and it ties the follower's products x y to a linear expression."""
        if self._normalised or not self._products:
            return
        terms = [(1.0, expanded(single(variable), a)) for variable, a in stationarity.items()]
        gap = total(terms + [(-1.0, expanded(single(atom), body)) for atom, body in self._products])
        multipliers = {atom for atom, _ in self._products}
        polynomial = all(len(monomial) == 1 or not atoms_in({monomial: 1}) & multipliers for monomial in gap)
        if polynomial and not is_constant(gap) and all(sum(abs(power) for _, power in term) <= 2 for term in gap):
            self.rows.append(Row(gap, 0, 0))
