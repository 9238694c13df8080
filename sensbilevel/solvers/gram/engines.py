"""Choose the engine for a program over dense data."""

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.active_set import ActiveSetNewton
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.gram.barrier import PredictorCorrector
from sensbilevel.solvers.gram.newton import ProjectedNewton
from sensbilevel.solvers.gram.point import MOST_ELIMINATED_ROWS, GramPoint
from sensbilevel.solvers.solution import Effort, Engine, Solution

ONE_STEP = Effort(iterations=2)  # This is a step on the given active set, and the test of its end.
FEW_STEPS = Effort(iterations=6)  # From the end of an interior path, more would only wander among degenerate sets.


def gram_engine(form: Formulation, point: GramPoint) -> Engine:
    """The engine that takes the place of the active-set method."""
    newton = ActiveSetNewton(point, form.logarithmic)
    if form.logarithmic.size:
        return newton
    if not form.k:
        return ProjectedNewton(point)
    if form.convex and form.gram is not None and form.gram.functions.layout.can_form:
        return _WithRows(newton, PredictorCorrector(point), form.k)
    return newton


class _WithRows:
    """Newton's method on the guessed active set or, where that is the wrong one, on that of an interior path.

    Among many rows, Newton's method seldom mends a wrong guess, and each attempt costs as much as a step on the path.
    """

    def __init__(self, newton: Engine, barrier: Engine, rows: int) -> None:
        self._newton = newton
        self._barrier = barrier
        self._has_many_rows = rows > MOST_ELIMINATED_ROWS

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        if lam is not None or not self._has_many_rows:
            solution = self._newton(start, p, limits, lam, ONE_STEP if self._has_many_rows else effort)
            if solution.optimal:
                return solution
        interior = self._barrier(start, p, limits, None, effort)
        if not interior.optimal:
            return interior
        finished = self._newton(interior.v, p, limits, interior.multipliers, FEW_STEPS)
        return finished if finished.optimal else interior
