"""The points of a polyhedron, with or without integers, that lie furthest in given directions."""

from typing import NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm, rounded
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.robust.sets.boxes import engine_units
from sensbilevel.runtime import clock
from sensbilevel.solvers.highs import LinearSolver
from sensbilevel.solvers.matrix.mixed import solve_mixed
from sensbilevel.solvers.solution import Verdict

MAGNIFIED = 2.0**10  # The largest cost of an integer program, whose gap HiGHS closes to an absolute tolerance.


class Extreme(NamedTuple):
    """An engine's verdict, its point if that is "optimal", and how much further than that point the set may reach."""

    status: Verdict
    point: Array
    gap: float = 0.0


class Extremes:
    """Maximises linear functions of the case. Each LP starts from the basis of the one before."""

    def __init__(self, polyhedron: QuadraticProgram, box: Limits) -> None:
        """The case is the polyhedron's first variables, and `box` holds them."""
        self._size = len(box.lower)
        whole = box.followed_by(polyhedron.bounds.at(slice(self._size, None)))
        self._units = engine_units(whole, polyhedron.integer)
        # An integer's implied bounds are exact, and without them a branch and bound need not end.
        bounds = Limits(*np.where(polyhedron.integer, whole, polyhedron.bounds))
        self._program = polyhedron.within(bounds.followed_by(polyhedron.row_limits)).in_units(self._units).balanced()
        self._solver = LinearSolver()
        self._is_warm = False

    def furthest(self, slope: Array) -> Extreme:
        """Return the maximiser of slope . case, to full precision."""
        clock.check()
        cost, length = self._cost(slope)
        program = self._program.with_cost(cost)
        if program.integer.any():
            return self._with_integers(program.with_cost(MAGNIFIED * cost), length / MAGNIFIED)
        solution = self._solver.solve(program)
        self._is_warm = False  # The refinement may have left other limits in the solver.
        return Extreme(solution.status, self._case(solution.v))

    def roughly_furthest(self, slope: Array) -> Extreme:
        """Return the maximiser to HiGHS's own tolerances, which takes a fraction of the time."""
        if self._program.integer.any():
            return self.furthest(slope)
        cost, _ = self._cost(slope)
        if self._is_warm:
            v = self._solver.solve_for_cost(cost)
        else:
            v = self._solver.solve_quickly(self._program.with_cost(cost))
        self._is_warm = True
        return self.furthest(slope) if v is None else Extreme("optimal", self._case(v))

    def _with_integers(self, program: QuadraticProgram, unit: float) -> Extreme:
        found = solve_mixed(program)
        if found.status != "optimal":
            return Extreme(found.status, self._case(found.v))
        v = rounded(found.v, program.integer)
        if not program.integer.all():  # Under a big M, the other variables owe something to nearly whole numbers.
            places = np.flatnonzero(program.integer)
            held = self._solver.solve(program.within(program.limits.holding(places, v[places])))
            if not held.optimal:
                return Extreme("failed", self._case(v))
            v = rounded(held.v, program.integer)
        return Extreme("optimal", self._case(v), unit * max(float(program.c @ v) - found.bound, 0.0))

    def _cost(self, slope: Array) -> tuple[Array, float]:
        """Return the cost to minimise, whose largest entry is 1, and its unit."""
        cost = np.zeros(self._program.size)
        cost[: self._size] = -slope * self._units[: self._size]
        length = max_norm(cost) or 1.0
        return cost / length, length

    def _case(self, v: Array) -> Array:
        return (np.clip(v, *self._program.bounds) * self._units)[: self._size]
