"""What is known of a set of cases for all designs. Each part is compiled on first use."""

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.robust.sets.batches import Batched
from sensbilevel.robust.sets.forms import AffineRows, QuadraticRow, affine_rows
from sensbilevel.robust.sets.local import LocalProgram, lifted
from sensbilevel.symbolic.kinks.epigraph import Epigraph, epigraph
from sensbilevel.symbolic.tape import Tape

MOST_QUADRATIC_ROWS = 20  # Each curved row is tested by derivatives of its own, so only the first so many are.
MOST_TRANSLATED_NODES = 20_000  # A larger expression takes seconds to state for SCIP.


class LinearRows(NamedTuple):
    """Affine rows that hold in the whole set. Their variables are the case, followed by auxiliaries for any kinks.

    Attributes:
        bounds: Those of the auxiliaries.
        limits: Those of the rows.
        is_exact: Whether they describe the set, and do not merely contain it.
    """

    rows: AffineRows
    bounds: Limits
    limits: Limits
    is_exact: bool


class Description:
    """The set as expressions.

    Attributes:
        design, case, rows: The symbols, and the set's rows in them.
        bounds, limits: Those of the case, and those of the rows.
        integer: Which entries of the case are whole numbers.
    """

    def __init__(self, constraint: RobustConstraint) -> None:
        written = constraint.written()
        self.written = written
        self.design: Any = written.design
        self.case: Any = written.case
        self.rows: Any = written.set_rows
        self.size = constraint.case.size
        self.start = constraint.case.start
        self.integer = np.asarray(constraint.case.integer, bool)
        self.bounds = constraint.case.bounds.with_infinities()
        self.limits = constraint.set_rows.limits
        self.inequality_count = constraint.set_rows.inequality_count
        self.row_count = constraint.set_rows.size

    @cached_property
    def is_affine(self) -> Array:
        """Which rows are affine in the case."""
        return affine_rows(self.rows, self.case, self.design)

    @cached_property
    def values(self) -> Batched:
        """The rows."""
        return Batched(self.design, self.case, self.rows)

    @cached_property
    def terms(self) -> Batched:
        """Three sums of magnitudes for each row, one after the other.

        They are of the terms in the continuous entries of the case, of the terms in its integers and in the design, and
        of the slopes in the continuous entries times given lengths. Those follow the design in its input.
        """
        v = ca.vertcat(self.case, self.design)
        slopes = ca.fmax(ca.fabs(ca.jacobian(self.rows, v)), 0)  # The maximum drops a NaN.
        is_continuous = np.append(~self.integer, np.zeros(self.design.numel(), bool))
        lengths = type(self.case).sym("lengths", self.size)
        widths = ca.vertcat(lengths * (1.0 - self.integer), np.zeros(self.design.numel()))
        magnitudes = ca.fabs(v) * (1.0 * is_continuous), ca.fabs(v) * (1.0 - is_continuous), widths
        sums = ca.vcat([ca.mtimes(slopes, column) for column in magnitudes])
        return Batched(ca.vertcat(self.design, lengths), self.case, sums)

    @cached_property
    def linear(self) -> LinearRows:
        """The whole set if it is a polyhedron, perhaps one with kinks as in sum |u_i| <= 1. Else its affine rows."""
        with_kinks = None if self.is_affine.all() else self._linear_with_kinks()
        if with_kinks is not None:
            return with_kinks
        places = np.flatnonzero(self.is_affine)
        rows = AffineRows(self.rows[places.tolist(), 0], self.case, self.design)
        return LinearRows(rows, Limits(np.zeros(0), np.zeros(0)), self.limits.at(places), bool(self.is_affine.all()))

    def _linear_with_kinks(self) -> LinearRows | None:
        if self._kinks is None:
            return None
        program = lifted(self.case, self._kinks)
        if not affine_rows(program.rows, program.v, self.design).all():
            return None
        return LinearRows(AffineRows(program.rows, program.v, self.design), program.bounds, program.limits, True)

    @cached_property
    def _kinks(self) -> Epigraph | None:
        """The rows with auxiliaries for their kinks, if they have any and that leaves the set as it is."""
        count = self.inequality_count
        if self.is_affine.all():
            return None
        kinks = epigraph(self.case, self.design, [type(self.case)(0), self.rows[:count, 0], self.rows[count:, 0]])
        anywhere = np.full(self.design.numel(), np.inf)
        box = self.bounds.followed_by(Limits(-anywhere, anywhere))
        return kinks if kinks is not None and kinks.least_slope(*box) >= 0 else None

    @cached_property
    def quadratic_rows(self) -> list[QuadraticRow]:
        """The inequalities that may each describe an ellipsoid."""
        curved = np.flatnonzero(~self.is_affine[: self.inequality_count])[:MOST_QUADRATIC_ROWS]
        found = (QuadraticRow.of(self.rows[int(place)], self.case, self.design) for place in curved)
        return [row for row in found if row is not None]

    @cached_property
    def tape(self) -> Tape | None:
        """An objective of zero, followed by the rows, if they can be stated for SCIP."""
        if not isinstance(self.case, ca.SX) or ca.n_nodes(self.rows) > MOST_TRANSLATED_NODES:
            return None
        return Tape(ca.vertcat(0, self.rows), self.case, self.design)

    @cached_property
    def projection(self) -> LocalProgram:
        """The program whose solution is the member nearest to its start."""
        return self.program(None)

    def program(self, objective: Any, convex: bool = False) -> LocalProgram:
        """Return the program that minimises this expression over the set."""
        return LocalProgram(self.design, self.case, objective, self.rows, self.inequality_count, convex, self._kinks)
