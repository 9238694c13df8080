"""A program in the algebra, over the box that its rows and a ceiling on its objective imply."""

from collections.abc import Sequence

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import INFINITE
from sensbilevel.solvers.solution import Limits
from sensbilevel.solvers.spatial.algebra import Algebra
from sensbilevel.solvers.spatial.closing import close_open_sides
from sensbilevel.solvers.spatial.polynomials import INF, Label, Row
from sensbilevel.solvers.spatial.ranges import narrow
from sensbilevel.solvers.spatial.translation import translate
from sensbilevel.symbolic.tape import Tape

PASSES = 2  # the first finds the box, and the second takes its units from that


class SpatialProgram:
    """The tape holds the objective and then the rows.

    Attributes:
        variables, objective, rows: in the algebra, with the tape's units.
        box: the variables' limits, which no feasible point below the ceiling is outside of.
    """

    def __init__(
        self,
        tape: Tape,
        p: Array,
        limits: Limits,
        units: Array,
        ceiling: float,
        labels: Sequence[Label] = (),
        integer: Array | None = None,
    ) -> None:
        lower, upper = (np.where(np.abs(side) < INFINITE, side, np.copysign(INF, side)).tolist() for side in limits)
        n, kinds = len(units), [False] * len(units) if integer is None else integer.tolist()
        self.box = list(zip(lower[:n], upper[:n]))
        for turn in range(PASSES):
            algebra = self.algebra = Algebra()
            self.variables = [
                algebra.variable(*ends, unit, whole) for ends, unit, whole in zip(self.box, units.tolist(), kinds)
            ]
            self.objective, *bodies = translate(algebra, tape, self.variables, p)
            self.rows = [Row(*row) for row in zip(bodies, lower[n:], upper[n:], labels or [""] * len(bodies))]
            narrow(algebra, rows := [*self.rows, Row(self.objective, -INF, ceiling)])
            if not turn:
                close_open_sides(algebra, range(n), rows)
            found = map(algebra.range_of, self.variables)
            self.box = [
                (max(old[0], min(new[0], old[1])), min(old[1], max(new[1], old[0])))
                for old, new in zip(self.box, found)
            ]
