"""A `for_all` near the optimum: its worst cases, which move with the design and the parameters (local reduction).

Without recourse, the case at which a requirement binds maximises that row over the set, and is an inner problem like
the follower's. With recourse, a case is a saddle point: its recourse is the leader's to choose, and the case stays on
the walls of the set that it touches, along which the leader's own Lagrangian is stationary.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.certificate import WorstCase
from sensbilevel.explain.answer import another_model
from sensbilevel.explain.sensitivity.conditions.draft import Draft, Rows, entries, named, stacked, titled
from sensbilevel.explain.sensitivity.conditions.inner import Inner, add_optimality, bound_rows
from sensbilevel.explain.sensitivity.conditions.lengths import set_lengths
from sensbilevel.explain.sensitivity.conditions.switches import smooth
from sensbilevel.model.checks import Expression
from sensbilevel.model.for_all.constraint import RobustConstraint, RowNames, Unknowns
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import inline


class _Copy(NamedTuple):
    """The symbols of a case or of its recourse, and their places among the draft's unknowns."""

    symbols: Expression
    places: Array


class WorstCases:
    """The worst cases of one `for_all`, as unknowns of a draft."""

    def __init__(
        self,
        draft: Draft,
        constraint: RobustConstraint,
        functions: Sequence[ca.Function],
        point: tuple[Expression, Expression],
        cases: Sequence[WorstCase],
    ) -> None:
        """`functions` are the constraint's `parametric` and its template's `data`, in the draft's kind of symbol."""
        self._draft = draft
        self._constraint = constraint
        self._function, data = functions
        bounds = inline(data, draft.p)
        self._case_bounds = bounds[:2]
        self._recourse_bounds = bounds[3:5]
        self._design = ca.vertcat(entries(point[0], constraint.x_places), entries(point[1], constraint.y_places))
        self._copies = [
            (self._added(constraint.case, dict(case.values)), self._added(constraint.recourse, dict(case.recourse)))
            for case in cases
        ]

    def _added(self, unknowns: Unknowns, values: dict[str, float]) -> _Copy:
        if values.keys() != set(unknowns.names):
            raise another_model(f"they differ in the variables of for_all {self._constraint.name!r}")
        return _Copy(*self._draft.add_unknowns(np.array([values[name] for name in unknowns.names], float), 0.0))

    def rows(self) -> Expression:
        """Return the set's rows and the requirements in all the cases, which tell the lengths of the unknowns."""
        parts = [part.column for case, recourse in self._copies for part in self._at(case.symbols, recourse.symbols)]
        return ca.vcat([self._draft.symbol(0, 1), *parts])

    def add_conditions(self) -> None:
        """Add the rows of the cases that bind. The design must have its lengths."""
        constraint = self._constraint
        for case, recourse in self._copies:
            rows = ca.vcat([part.column for part in self._at(case.symbols, recourse.symbols)])
            for copy, unknowns in ((case, constraint.case), (recourse, constraint.recourse)):
                set_lengths(self._draft, copy.places, unknowns.bounds, unknowns.integer, rows)
        if constraint.recourse.size:
            for case, recourse in self._copies:
                self._add_saddle_point(case, recourse)
        else:
            self._add_maxima()

    def _at(self, case: Expression, recourse: Expression) -> tuple[Rows, Rows]:
        constraint = self._constraint
        walls, requirements, _ = inline(self._function, self._design, case, recourse, self._draft.p)
        return (
            titled(walls, "the set's row", constraint.set_rows.names),
            titled(requirements, "the requirement", constraint.requirements.names),
        )

    def _walls(self, rows: Rows, case: Expression, places: Array) -> tuple[Rows, Rows]:
        """Return the set's inequalities with the bounds of the case, and its equalities."""
        inequalities, equalities = _by_sense(rows, self._constraint.set_rows)
        bounds = bound_rows(self._draft, case, places, self._case_bounds, self._constraint.case.names)
        return stacked([inequalities, bounds]), equalities

    def _add_maxima(self) -> None:
        """Give each binding requirement of each case a copy of that case. These are blocks of one inner problem."""
        draft = self._draft
        nothing = draft.symbol(0, 1)
        binding = []
        for case, _ in self._copies:
            rows = draft.binding(self._at(case.symbols, nothing)[1])
            binding += [(draft.values[case.places], draft.lengths[case.places], row) for row in rows.tolist()]
            draft.lengths[case.places] = 0
        if not binding:
            return
        size = self._constraint.case.size
        values, lengths, rows = zip(*binding)
        copies, places = draft.add_unknowns(np.concatenate(values), np.concatenate(lengths))
        move, _ = draft.add_unknowns(np.zeros(len(places)), 0.0)
        inequalities = []
        equalities = []
        maxima = []
        for case, own_places, row in zip(ca.vertsplit(copies + move, size), places.reshape(-1, size), rows):
            set_rows, requirements = self._at(case, nothing)
            walls = self._walls(set_rows, case, own_places)
            inequalities.append(walls[0])
            equalities.append(walls[1])
            maxima.append(requirements.at(np.array([row])))
        required = stacked(maxima)
        sizes = draft.sizes(required.column)
        objective = -ca.dot(draft.symbol(ca.DM(1 / np.where(sizes > 0, sizes, 1.0))), required.column)
        title = f"a worst case of for_all {self._constraint.name!r}"
        inner = Inner(title, places, move, objective, stacked(inequalities), stacked(equalities))
        (column,) = add_optimality(draft, inner, also=[required.column]).others
        draft.add_rows(Rows(column, required.names), True)

    def _add_saddle_point(self, case: _Copy, recourse: _Copy) -> None:
        draft = self._draft
        constraint = self._constraint
        set_rows, requirements = self._at(case.symbols, recourse.symbols)
        inequalities, equalities = _by_sense(requirements, constraint.requirements)
        bounds = bound_rows(draft, *recourse, self._recourse_bounds, constraint.recourse.names)
        inequalities = stacked([inequalities, bounds])
        active = draft.binding(inequalities)
        if not active.size:
            draft.lengths[np.append(case.places, recourse.places)] = 0
            return
        rows = stacked([inequalities.at(active), equalities])
        (column,), _ = smooth(draft, [rows.column])
        draft.add_rows(Rows(column, rows.names), np.arange(len(rows.names)) < len(active))

        walls, of_set = self._walls(set_rows, *case)
        touched = stacked([walls.at(draft.binding(walls)), of_set])
        (column,), split = smooth(draft, [touched.column], case.symbols)
        touched = Rows(column, touched.names)
        sparsity = ca.jacobian_sparsity(column, draft.unknowns)
        moving = np.append(case.places[draft.lengths[case.places] > 0], split.places)
        holds_the_case = np.bincount(sparsity.row(), np.isin(sparsity.get_col(), moving), len(touched.names)) > 0
        draft.add_rows(touched.at(np.flatnonzero(holds_the_case)), False)
        draft.add_rows(named(ca.vertcat(split.parts, split.equalities)), False)
        # A wall that moves past a whole-numbered case takes it out of the set.
        draft.watched = stacked([draft.watched, touched.at(np.flatnonzero(~holds_the_case))])


def _by_sense(rows: Rows, senses: RowNames) -> tuple[Rows, Rows]:
    """Return the inequalities and the equalities."""
    return rows.at(np.flatnonzero(~senses.is_equality)), rows.at(np.flatnonzero(senses.is_equality))
