"""A program in the algebra, over the box that its rows and a cutoff on its objective imply."""

from collections.abc import Sequence

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.spatial.algebra import Algebra
from sensbilevel.solvers.spatial.closing import close_open_sides
from sensbilevel.solvers.spatial.intervals import INF, Range
from sensbilevel.solvers.spatial.polynomials import Label, SumRow
from sensbilevel.solvers.spatial.ranges import tighten_bounds
from sensbilevel.solvers.spatial.translation import translate
from sensbilevel.symbolic.tape import Tape


class SpatialProgram:
    """A program whose atoms have tight bounds, and units that suit those bounds.

    Attributes:
        algebra: the owner of the atoms.
        variables, objective, rows: sums of those atoms, whose values are in the tape's units.
        box: the range of each variable. It holds every feasible point whose objective is below the cutoff.
    """

    def __init__(
        self,
        tape: Tape,
        p: Array,
        limits: Limits,
        units: Array,
        cutoff: float,
        labels: Sequence[Label] = (),
        integer: Array | None = None,
    ) -> None:
        """The tape holds the objective and then the rows, with the parameter p. `units` are the variables' sizes."""
        n = len(units)
        lower, upper = limits.with_infinities()
        ranges = list(zip(lower.tolist(), upper.tolist()))
        is_integer = [False] * n if integer is None else integer.tolist()
        labels = labels or [""] * (len(ranges) - n)
        self.box = ranges[:n]

        # The first pass finds the box. The second states the program again, in units that suit that box.
        for is_first_pass in (True, False):
            self.algebra = Algebra()
            self.variables = [
                self.algebra.variable(*ends, unit, is_whole)
                for ends, unit, is_whole in zip(self.box, units.tolist(), is_integer)
            ]
            self.objective, *bodies = translate(self.algebra, tape, self.variables, p)
            self.rows = [SumRow(body, *ends, label) for body, ends, label in zip(bodies, ranges[n:], labels)]

            rows_and_cutoff = [*self.rows, SumRow(self.objective, -INF, cutoff)]
            tighten_bounds(self.algebra, rows_and_cutoff)
            if is_first_pass:
                close_open_sides(self.algebra, range(n), rows_and_cutoff)
            self.box = [_clipped(self.algebra.range_of(a), ends) for a, ends in zip(self.variables, self.box)]


def _clipped(found: Range, given: Range) -> Range:
    """Move both ends of the range that was found into the given one."""
    low, high = given
    return max(low, min(found[0], high)), min(high, max(found[1], low))
