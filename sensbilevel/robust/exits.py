"""Through which walls a design can put a kept case out of a moving set.

A case that stays in the set at every feasible design is imposed outright. Any other is imposed only while it is inside.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.certify.statement import Statement
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.numerics.tolerances import FEASIBLE
from sensbilevel.reformulations.cases import Exits, KeptCase
from sensbilevel.solvers.highs import LinearSolver
from sensbilevel.solvers.spatial.minimum import global_minimum
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.domains import DOUBTFUL, enclose_with_domains, has_rules
from sensbilevel.symbolic.evaluation import buffered, inline
from sensbilevel.symbolic.intervals import enclose
from sensbilevel.symbolic.quadratic import read_program
from sensbilevel.symbolic.tape import Tape, named, operations_on

INSIDE = 1e-7  # A case that is beyond a wall by this share of the wall's terms is still inside, but for rounding.
CLEARANCE = 2e-5  # This share of a wall's range is more than a nearly whole binary can buy, and less than the gap.
LEAST_SHARE = 1e-3  # The size of a wall is at least this share of its range.
NODES = 200  # SCIP gets so many to show that a case stays within a curved wall.
_PARTIAL = named("SQRT LOG LOG1P POW CONSTPOW ASIN ACOS ACOSH ATANH")  # Each can be undefined on a whole interval.


class ExitFinder:
    """Bounds a case's walls and rows over the designs that meet the bounds and the linear rows of both levels."""

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        self._bounds = statement.limits.at(slice(statement.n + statement.m)).with_infinities()

    def exits(self, case: KeptCase, design: Array) -> Exits | None:
        """Return the exits of a case that is in the set at this design, or None if it has none."""
        constraint = case.constraint
        if not constraint.set_moves:
            return None
        places = self._places(case)
        box = self._bounds.at(places)
        d = constraint.symbol.sym("design", len(places))
        values = constraint.symbol(case.at(d))
        (walls,) = inline(constraint.walls, d, values)
        lowest, highest = _ranges(walls, d, box)
        # A wall whose terms vanish at this design takes its size from how far the designs can move it.
        sizes = _sizes(case, design)
        sizes = np.maximum(sizes, LEAST_SHARE * np.nan_to_num(highest - lowest, posinf=0.0))
        sizes[sizes == 0] = 1.0
        can_be_left = [
            wall
            for wall in np.flatnonzero(~(highest <= INSIDE * sizes)).tolist()
            if ca.depends_on(walls[wall], d) and self._can_pass(walls[wall], d, places, design, sizes[wall])
        ]
        if not can_be_left:
            return None

        exits = np.array(can_be_left)
        depths = -lowest[exits]
        is_whole = self._statement.integer[places]
        steps = np.array([_least_positive_value(walls[wall], d, is_whole) for wall in can_be_left])
        spans = np.maximum(sizes[exits], np.where(np.isfinite(depths), depths, 0.0))
        recourse = constraint.symbol.sym("recourse", constraint.recourse.size)
        (rows,) = inline(case.function, d, values, recourse)
        both = ca.vertcat(d, recourse)
        of_both = box.followed_by(constraint.recourse.bounds.with_infinities())
        return Exits(
            walls=exits,
            clearances=np.where(steps > 0, steps, CLEARANCE * spans),
            true_clearances=steps,
            depths=depths,
            ranges=_ranges(rows, both, of_both),
            fallback=None if _is_defined(rows, both, of_both) else design,
        )

    def has_defined_walls(self, case: KeptCase) -> bool:
        """Return False if a design may put the case out of the set by leaving a wall undefined, which no exit states.

        A wall that is undefined whatever the case does not count, since no such design is accepted.
        """
        constraint = case.constraint
        if not constraint.set_moves:
            return True
        d, u, _, set_rows, _ = constraint.written()
        if isinstance(u, ca.SX):
            on_the_case = {step[0] for step in Tape(set_rows, u, d).steps}
        else:
            on_the_case = operations_on(set_rows, u, d)
        if not on_the_case & _PARTIAL:
            return True
        (walls,) = inline(constraint.walls, d, constraint.symbol(case.at(d)))
        return _is_defined(walls, d, self._bounds.at(self._places(case)))

    def _places(self, case: KeptCase) -> Array:
        """Return the places of the case's design in (x, y)."""
        return np.append(case.constraint.x_places, self._statement.n + case.constraint.y_places)

    def _can_pass(self, wall: Any, d: Any, places: Array, design: Array, size: float) -> bool:
        """Return False only if a bound shows that the wall stays below zero, which intervals could not."""
        box = self._bounds.at(places)
        affine = read_program(d, -wall / size, d[:0, 0], box)
        if affine is not None and affine.is_linear:
            cost = np.zeros(self._region.size)
            cost[places] = affine.c
            solution = self._solver.solve(self._region.with_cost(cost))
            return not (solution.optimal and -(solution.value + affine.constant) <= INSIDE)
        units = np.maximum(np.abs(design), np.minimum(box.upper - box.lower, 1.0))
        point, is_closed = global_minimum(d, -wall / size, d[:0, 0], box, np.where(units > 0, units, 1.0), 1.0, NODES)
        return not (is_closed and point is not None and buffered([d], [wall])(point)[0][0] <= INSIDE * size)

    @cached_property
    def _solver(self) -> LinearSolver:
        return LinearSolver()

    @cached_property
    def _region(self) -> QuadraticProgram:
        """The polyhedron in (x, y) of the bounds and the linear rows; or of the bounds alone, beside a kink."""
        statement = self._statement
        point = statement.point
        no_cost = statement.symbol(0)
        if not statement.is_qvi:
            is_linear = ~np.array(ca.which_depends(statement.rows, point, 2, True), bool)
            rows = np.flatnonzero(is_linear)
            limits = self._bounds.followed_by(statement.limits.at(point.numel() + rows))
            region = read_program(point, no_cost, statement.rows[rows.tolist(), 0], limits)
            if region is not None:
                return region
        region = read_program(point, no_cost, point[:0, 0], self._bounds)
        assert region is not None
        return region


def _sizes(case: KeptCase, design: Array) -> Array:
    """Return the size of each wall's terms at this design."""
    walls = case.constraint.walls
    d, u = (case.constraint.symbol.sym(name, walls.size1_in(place)) for place, name in enumerate("du"))
    (column,) = inline(walls, d, u)
    terms = ca.fabs(ca.jacobian(column, u)) @ ca.fabs(u) + ca.fabs(ca.jacobian(column, d)) @ ca.fabs(d)
    (sizes,) = buffered([d, u], [ca.densify(terms + ca.fabs(column))])(design, case.values)
    return np.nan_to_num(sizes, posinf=0.0)


def _ranges(column: Any, v: Any, box: Limits) -> Limits:
    """Enclose the column's values over the box. Nothing is known of MX."""
    if not isinstance(v, ca.SX):
        return Limits(np.full(column.numel(), -np.inf), np.full(column.numel(), np.inf))
    if not v.numel():
        values = ca.evalf(column).full().ravel()
        return Limits(values, values)
    boxes = np.array(box).T[:, :, None]
    lowest, highest = enclose(Tape(column, v, ca.SX(0, 1)), boxes, np.zeros(0))[:, :, 0].T
    return Limits(np.where(np.isnan(lowest), -np.inf, lowest), np.where(np.isnan(highest), np.inf, highest))


def _is_defined(column: Any, v: Any, box: Limits) -> bool:
    """Return whether the column is shown to have a value all over the box."""
    if not isinstance(v, ca.SX):
        return is_affine(column, v)
    tape = Tape(column, v, ca.SX(0, 1))
    if not has_rules(tape):
        return False
    _, flags = enclose_with_domains(tape, np.array(box).T[:, :, None], np.zeros(0))
    return not (flags & DOUBTFUL).any()


def _least_positive_value(wall: Any, d: Any, is_whole: Array) -> float:
    """Return the least value above zero that a wall can take, if it is affine in integers; and otherwise zero."""
    free = Limits(np.full(len(is_whole), -np.inf), np.full(len(is_whole), np.inf))
    affine = read_program(d, wall, d[:0, 0], free)
    if affine is None or not affine.is_linear or not affine.c.any() or affine.c[~is_whole].any():
        return 0.0
    step = np.abs(affine.c[affine.c != 0]).min()
    multiples = affine.c / step
    if np.abs(multiples - np.round(multiples)).max() > FEASIBLE:
        return 0.0
    remainder = affine.constant / step % 1.0
    return float(step * (remainder if INSIDE < remainder < 1 - INSIDE else 1.0))
