"""Local minima over a set of cases.

Each solve takes its origin and its units from its start, so that a peak of any width is of order one to the engine.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Effort, Verdict
from sensbilevel.symbolic.evaluation import buffered
from sensbilevel.symbolic.kinks.epigraph import Epigraph, epigraph

PROBE = 0.1  # Slopes are also taken so many units from the start, where they may all vanish.
PASSES = 3  # A solve is repeated from its end, in new units, at most so often.
MISJUDGED = 1e3  # An objective that has fallen by more than so many units had too small a unit.
EXTREME = 1e150  # The square of a larger unit would overflow.
EFFORT = Effort(radius=1.0, iterations=60)  # The first step stays within one unit, and so on the start's own peak.


class Lifted(NamedTuple):
    """A program in v, which is the case followed by any auxiliaries. `bounds` are those of the auxiliaries."""

    v: Any
    objective: Any
    rows: Any
    bounds: Limits
    limits: Limits


def lifted(case: Any, kinks: Epigraph) -> Lifted:
    """Return the smooth program that stands for one with kinks."""
    inequalities = ca.vertcat(kinks.g, kinks.maximum_rows)
    equalities = ca.vertcat(kinks.h, kinks.switches - kinks.plus + kinks.minus)
    floors = np.append(np.zeros(2 * kinks.plus.numel()), kinks.floor)
    return Lifted(
        v=ca.vertcat(case, kinks.plus, kinks.minus, kinks.t),
        objective=kinks.f,
        rows=ca.vertcat(inequalities, equalities),
        bounds=Limits(floors, np.full(len(floors), np.inf)),
        limits=_row_limits(inequalities.numel(), equalities.numel()),
    )


def _row_limits(inequality_count: int, equality_count: int) -> Limits:
    lower = np.append(np.full(inequality_count, -np.inf), np.zeros(equality_count))
    return Limits(lower, np.zeros(len(lower)))


class End(NamedTuple):
    """Where a descent has ended. Whatever the engine's verdict, the caller must check that the point is in the set."""

    point: Array
    status: Verdict


Descend = Callable[[Array, Array, Array, Limits], End]  # from the design, a start, units and the case's bounds


class LocalProgram:
    """Minimises an expression over the set. Without an objective it minimises the distance from the start."""

    def __init__(
        self,
        design: Any,
        case: Any,
        objective: Any,
        rows: Any,
        inequality_count: int,
        convex: bool,
        set_kinks: Epigraph | None = None,
    ) -> None:
        """`convex` only chooses the engine. `set_kinks` restate the rows exactly, with auxiliaries for their kinks."""
        self._design = design
        self._case = case
        self._objective = type(case)(0) if objective is None else objective
        self._projected = case.numel() if objective is None else 0
        self._rows = rows
        self._inequality_count = inequality_count
        self._convex = convex
        self._set_kinks = set_kinks

    def ends(self, design: Array, start: Array, units: Array, bounds: Limits) -> Iterator[End]:
        """Yield the end of a descent and, if kinks are left in it, that of a second one with auxiliaries for all.

        The second solves a relaxation, which is exact at the kinks that a minimum can lie on.
        """
        yield self._first(design, start, units, bounds)
        if self._second is not None:
            yield self._second(design, start, units, bounds)

    @cached_property
    def _first(self) -> Descend:
        if self._set_kinks is None:
            limits = _row_limits(self._inequality_count, self._rows.numel() - self._inequality_count)
            no_auxiliaries = Limits(np.zeros(0), np.zeros(0))
            return self._descent(Lifted(self._case, self._objective, self._rows, no_auxiliaries, limits)).run
        return self._with_auxiliaries(self._set_kinks, self._objective)

    @cached_property
    def _second(self) -> Descend | None:
        v = self._case
        rows = self._rows
        if (
            self._set_kinks is not None
            and epigraph(v, self._design, [self._objective, rows[:0, 0], rows[:0, 0]]) is None
        ):
            return None
        count = self._inequality_count
        kinks = epigraph(v, self._design, [self._objective, rows[:count, 0], rows[count:, 0]])
        return None if kinks is None else self._with_auxiliaries(kinks, kinks.f)

    def _descent(self, program: Lifted) -> "_Descent":
        return _Descent(self._design, program, self._projected, self._convex)

    def _with_auxiliaries(self, kinks: Epigraph, objective: Any) -> Descend:
        """Each auxiliary starts at its tight value, and its unit is how far that moves with the case."""
        case = self._case
        lengths = type(case).sym("units", case.numel())
        moves = ca.mtimes(ca.fabs(ca.jacobian(kinks.tight, case)), lengths)
        count = kinks.plus.numel()
        of_switches = moves[:count, 0] + moves[count : 2 * count, 0]
        moves = ca.vertcat(of_switches, of_switches, moves[2 * count :, 0])
        tight = buffered([self._design, case, lengths], [ca.densify(kinks.tight), ca.densify(moves)])
        descent = self._descent(lifted(case, kinks)._replace(objective=objective))

        def descend(design: Array, start: Array, units: Array, bounds: Limits) -> End:
            values, wanted = tight(design, start, units)
            own_units = _first_positive(wanted, np.abs(values))
            end = descent.run(design, np.append(start, values), np.append(units, own_units), bounds)
            return End(end.point[: len(start)], end.status)

        return descend


class _Descent:
    """A smooth program in the offsets w, with v = origin + units * w. Its objective and its rows have weights."""

    def __init__(self, design: Any, program: Lifted, projected: int, convex: bool) -> None:
        """The objective is the sum of squares of the first `projected` offsets, if that is not zero."""
        v = program.v
        symbol = type(v)
        self._own_bounds = program.bounds
        self._row_limits = program.limits
        self._is_projection = bool(projected)
        parts = ca.densify(ca.vertcat(program.objective, program.rows))
        w, origin, units = (symbol.sym(name, v.numel()) for name in ("w", "origin", "units"))
        changes = ca.mtimes(ca.fmax(ca.fabs(ca.jacobian(parts, v)), 0), units)  # The maximum drops a NaN.
        self._changes = buffered([design, v, units], [parts, ca.densify(changes)])

        weights = symbol.sym("weights", parts.numel())
        (moved,) = ca.Function("parts", [design, v], [parts]).call([design, origin + units * w], True)
        weighted = moved * weights
        objective = ca.sumsqr(w[:projected]) / 2 if projected else weighted[0]
        p = ca.vertcat(design, origin, units, weights)
        self._program = Program(Formulation(w, p, objective, weighted[1:, 0], convex))

    def run(self, design: Array, start: Array, units: Array, case_bounds: Limits) -> End:
        bounds = case_bounds.followed_by(self._own_bounds)
        end = End(start, "failed")
        for _ in range(PASSES):
            origin = end.point
            values, sizes = self._sizes(design, origin, units, bounds)
            offsets = bounds.minus(origin).over(units)
            limits = offsets.followed_by(self._row_limits)
            p = np.concatenate([design, origin, units, 1 / sizes])
            solution = self._program.descend(np.zeros(len(start)), p, limits, None, EFFORT)
            if not np.isfinite(solution.v).all():
                break
            point = np.clip(origin + units * solution.v, *bounds)
            point = np.where(solution.v <= offsets.lower, bounds.lower, point)
            point = np.where(solution.v >= offsets.upper, bounds.upper, point)
            end = End(point, solution.status)
            if self._is_projection or not abs(solution.value - values[0] / sizes[0]) > MISJUDGED:
                break
        return end

    def _sizes(self, design: Array, origin: Array, units: Array, bounds: Limits) -> tuple[Array, Array]:
        """Return the objective and the rows at the origin, and how much each changes within one unit of it."""
        direction = np.where(bounds.upper - origin >= origin - bounds.lower, 1.0, -1.0)
        probe = np.clip(origin + PROBE * direction * units, *bounds)
        nearby = np.nan_to_num(self._changes(design, probe, units)[1], posinf=0.0)
        values, changes = self._changes(design, origin, units)
        # Beside a singularity the slope at the origin holds only a short way.
        is_steep = (nearby > 0) & (changes > MISJUDGED * nearby)
        sizes = np.where(is_steep, MISJUDGED * nearby, np.fmax(changes, nearby))
        return values.copy(), _first_positive(sizes, np.abs(values))


def _first_positive(wanted: Array, otherwise: Array) -> Array:
    """Return each wanted size if it can be divided by, else the other one if that can, and else 1."""
    sizes = np.ones(len(wanted))
    for choice in (otherwise, wanted):
        is_usable = (choice > 1 / EXTREME) & (choice < EXTREME)
        sizes[is_usable] = choice[is_usable]
    return sizes
