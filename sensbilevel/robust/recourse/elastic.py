"""The elastic program of one case: the least level to which the rows must give for some recourse to meet them.

    minimise level   subject to   g / unit <= give * level,   and   -g / unit <= give * level for an equality

A row with no `give` is held. Where the level is negative, each row that gives has that much room.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram, linear_program
from sensbilevel.numerics.tolerances import FEASIBLE
from sensbilevel.robust.recourse.rows import RecourseRows
from sensbilevel.robust.recourse.units import Units
from sensbilevel.solvers.highs import LinearSolver
from sensbilevel.solvers.matrix.mixed import solve_mixed
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Scale

LOWEST_LEVEL = -16.0  # So much room is as good as any, and an unbounded recourse must not run off for more.
UNHELD = 1e3  # This ranks a case whose held rows cannot be met above the others.
NEARLY_HELD = 100 * FEASIBLE  # An engine that stops short of its tests may miss a held row by this.


class Response(NamedTuple):
    """A recourse for one case, and the multipliers of the rows. Both are in the user's units.

    Attributes:
        own_level: The level that it needs in the program that was solved.
        is_held: False if that program let every row give, because the held ones could not be met.
    """

    recourse: Array
    own_level: float
    multipliers: Array
    is_held: bool = True

    @property
    def level(self) -> float:
        """The level by which responses are compared."""
        return self.own_level if self.is_held else self.own_level + UNHELD


class Gives(NamedTuple):
    """How far each row gives for a unit of the level, the same for all bounds of states, and the lowest level."""

    rows: Array
    states: float = 0.0
    lowest: float = LOWEST_LEVEL


class Elastic(Protocol):
    """The elastic programs of one design."""

    def solve(self, case: Array, start: Array, bounds: Limits) -> Response | None:
        """Return a local minimum within these bounds, with integers relaxed. None if the held rows were not met."""


class LinearElastic:
    """For rows that are affine in the recourse. Each solve starts from the basis of the last."""

    def __init__(self, rows: RecourseRows, design: Array, units: Units, gives: Gives) -> None:
        self._rows = rows
        self._design = design
        self._units = units
        self._gives = gives
        self._origin = np.zeros(len(units.recourse))
        self._cost = np.append(self._origin, 1.0)
        self._integer = np.append(rows.integer, False)
        self._mirrored = np.flatnonzero(rows.is_equality & (gives.rows > 0))
        is_held_equality = rows.is_equality & (gives.rows == 0)
        self._below = np.append(np.where(is_held_equality, 0.0, -np.inf), np.full(len(self._mirrored), -np.inf))
        self._A: Any = None
        self._solver = LinearSolver()

    def program(self, case: Array, bounds: Limits) -> QuadraticProgram:
        """Return the program in the scaled recourse and the level."""
        if self._A is None or self._rows.matrix_moves:
            self._A = self._matrix(case)
        offsets = self._rows.values(self._design, case, self._origin) / self._units.rows
        above = np.append(-offsets, offsets[self._mirrored])
        lower = np.concatenate([bounds.lower / self._units.recourse, [self._gives.lowest], self._below + above])
        upper = np.concatenate([bounds.upper / self._units.recourse, [np.inf], above])
        return linear_program(self._cost, self._A, Limits(lower, upper), self._integer)

    def in_case(self, case: Array) -> Any:
        """Return the Jacobian of the program's rows in the case, at a recourse of zero."""
        slopes = sp.csr_matrix(sp.diags(1 / self._units.rows) @ self._rows.in_case(self._design, case, self._origin))
        return sp.vstack([slopes, -slopes[self._mirrored]], "csr")

    def solve(self, case: Array, start: Array, bounds: Limits) -> Response | None:
        program = self.program(case, bounds)
        if not self._is_defined(program):
            return None
        solution = self._solver.solve(program)
        if not solution.optimal:
            return None
        of_rows = solution.multipliers[program.size :]
        multipliers = of_rows[: self._rows.count].copy()
        multipliers[self._mirrored] -= of_rows[self._rows.count :]
        return Response(self._recourse(solution.v, bounds), solution.value, multipliers / self._units.rows)

    def solve_quickly(self, case: Array, bounds: Limits) -> Array | None:
        """Return the best recourse to the engine's own tolerance, with integers relaxed."""
        program = self.program(case, bounds)
        v = self._solver.solve_quickly(program) if self._is_defined(program) else None
        return None if v is None else self._recourse(v, bounds)

    def solve_in_integers(self, case: Array) -> Array | None:
        """Return the best recourse whose integers are whole."""
        program = self.program(case, self._rows.bounds)
        if not self._is_defined(program):
            return None
        solution = solve_mixed(program)
        if solution.status != "optimal":
            return None
        return self._recourse(rounded(solution.v, self._integer), self._rows.bounds)

    def _matrix(self, case: Array) -> Any:
        units = self._units
        slopes = self._rows.in_recourse(self._design, case, self._origin).tocoo()
        scaled = slopes.data * units.recourse[slopes.col] / units.rows[slopes.row]
        A = sp.csr_matrix((scaled, (slopes.row, slopes.col)), slopes.shape)
        gives = np.append(self._gives.rows, self._gives.rows[self._mirrored])
        return sp.hstack([sp.vstack([A, -A[self._mirrored]]), sp.csr_matrix(-gives[:, None])], "csr")

    def _is_defined(self, program: QuadraticProgram) -> bool:
        return bool(np.isfinite(program.limits.upper[program.size :].sum() + program.A.data.sum()))

    def _recourse(self, v: Array, bounds: Limits) -> Array:
        return np.clip(v[:-1] * self._units.recourse, *bounds)


class NonlinearElastic:
    """For any other rows. A solve is local."""

    def __init__(self, rows: RecourseRows, design: Array, units: Units, gives: Gives) -> None:
        self._rows = rows
        self._design = design
        self._units = units
        self._gives = gives
        self._equalities = np.flatnonzero(rows.is_equality)
        state_units = units.recourse[rows.states]
        self._scaled_gives = np.append(gives.rows * units.rows, gives.states * state_units)
        form = rows.elastic_form
        entries = np.concatenate([units.recourse, [1.0], units.rows, units.rows[self._equalities], *[state_units] * 2])
        self._program = Program(form, Scale(entries, 1.0, np.ones(form.p.numel())))

        is_held_equality = rows.is_equality & (gives.rows == 0)
        of_rows = Limits(np.where(is_held_equality, 0.0, -np.inf), np.zeros(rows.count))
        mirrored_upper = np.where(is_held_equality, np.inf, 0.0)[self._equalities]
        of_mirrored = Limits(np.full(len(mirrored_upper), -np.inf), mirrored_upper)
        unlimited = np.full(len(state_units), np.inf)
        lower, upper = rows.bounds.at(rows.states).over(state_units) if gives.states else (-unlimited, unlimited)
        of_states = Limits(np.append(-unlimited, lower), np.append(upper, unlimited))
        of_level = Limits(np.array([gives.lowest]), np.array([np.inf]))
        self._later_limits = of_level.followed_by(of_rows).followed_by(of_mirrored).followed_by(of_states)
        self._multipliers: Array | None = None

    def solve(self, case: Array, start: Array, bounds: Limits) -> Response | None:
        start = np.clip(start, *bounds)
        level, _ = self._level(case, start)
        v = np.append(start / self._units.recourse, level if np.isfinite(level) else 0.0)
        p = np.concatenate([self._design, case, self._scaled_gives])
        limits = bounds.over(self._units.recourse).followed_by(self._later_limits)
        solution = self._program.descend(v, p, limits, self._multipliers)
        self._multipliers = solution.multipliers if solution.optimal else None

        recourse = np.clip(solution.v[:-1] * self._units.recourse, *bounds)
        level, missed = self._level(case, recourse)
        if not (np.isfinite(level) and missed <= NEARLY_HELD):
            return None
        count = self._rows.count
        of_rows = solution.multipliers[len(v) :]
        multipliers = of_rows[:count].copy()
        multipliers[self._equalities] -= of_rows[count : count + len(self._equalities)]
        return Response(recourse, level, multipliers / self._units.rows)

    def _level(self, case: Array, recourse: Array) -> tuple[float, float]:
        """Return the level that this recourse needs, and by how much it misses the held rows."""
        rows = self._rows
        gives = self._gives
        values = rows.values(self._design, case, recourse) / self._units.rows
        values[self._equalities] = np.abs(values[self._equalities])
        is_held = gives.rows == 0
        level = (values[~is_held] / gives.rows[~is_held]).max(initial=gives.lowest)
        if gives.states:
            room = np.minimum(recourse - rows.bounds.lower, rows.bounds.upper - recourse) / self._units.recourse
            level = np.maximum(level, (-room[rows.states] / gives.states).max(initial=gives.lowest))
        return float(level), float(values[is_held].max(initial=0.0))


def elastic_programs(rows: RecourseRows, design: Array, units: Units, gives: Gives) -> Elastic:
    """Return the kind that suits the rows."""
    kind = LinearElastic if rows.is_linear and not gives.states else NonlinearElastic
    return kind(rows, design, units, gives)
