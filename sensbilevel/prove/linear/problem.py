"""A bilevel problem with linear rows and constant costs for the follower, in matrix form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sensbilevel.follower.scaled import Scaled
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.matrices import is_semidefinite
from sensbilevel.numerics.quadratic import QuadraticProgram, linear_program
from sensbilevel.numerics.tolerances import FEASIBLE, INFINITE, WHOLE
from sensbilevel.prove.linear.units import finer_units, implied_bounds
from sensbilevel.solvers.highs import LinearSolver
from sensbilevel.solvers.matrix.scip_model import has_big_m
from sensbilevel.solvers.matrix.tilting import without_roundoff
from sensbilevel.solvers.scip import HEAVIEST, MAGNIFIED
from sensbilevel.symbolic.quadratic import read_constant, read_program

BOX = 1e5  # Up to this many units, SCIP still tells whole numbers apart.


@dataclass(frozen=True, eq=False)
class LinearBilevel:
    """A quadratic program in v = (x, y) / units, and which of its variables and rows are the follower's.

    Attributes:
        program: The high-point relaxation: the leader's objective, in the user's units, under the rows (G, H, g, h).
        units: The unit of each variable, which is 1 for an integer.
        n: The number of entries of x.
        leader_rows: The number of the leader's rows.
        follower_cost: The follower minimises its product with the entries of v that stand for y.
        is_boxed: Whether bounds were invented for open variables. That makes it a restriction, which gives no bound.
    """

    program: QuadraticProgram
    units: Array
    n: int
    leader_rows: int
    follower_cost: Array
    is_boxed: bool = False

    @cached_property
    def linking(self) -> Array:
        """The places of the entries of x that appear in the follower's rows."""
        _, columns = self.program.A[self.leader_rows :, : self.n].nonzero()
        return np.unique(columns)

    @cached_property
    def binary(self) -> Array:
        """A mask of the linking entries that take two values at most."""
        lower, upper = self.program.limits.at(self.linking)
        return self.program.integer[self.linking] & (upper - lower <= 1)

    @cached_property
    def has_whole_links(self) -> bool:
        """Whether all linking entries are integers."""
        return bool(self.program.integer[self.linking].all())

    @cached_property
    def has_clear_steps(self) -> bool:
        """Whether the linking entries are whole and no row has a big M, so that no tolerance can buy a real step."""
        return self.has_whole_links and not has_big_m(self.program)

    @cached_property
    def blocks(self) -> Array:
        """For each entry of y, the number of its block. Two blocks share none of the follower's rows."""
        from scipy.sparse.csgraph import connected_components

        magnitudes = abs(self.program.A[self.leader_rows :, self.n :])
        return connected_components(magnitudes.T @ magnitudes, directed=False)[1]

    @cached_property
    def implied_box(self) -> Limits:
        """Bounds on v that follow from the rows of both levels, widened by a tolerance for their rounding."""
        lower, upper = implied_bounds(self.program)
        stated = self.program.bounds.with_infinities()
        lower = np.maximum(stated.lower, lower - WHOLE * (1 + np.abs(lower)))
        upper = np.minimum(stated.upper, upper + WHOLE * (1 + np.abs(upper)))
        integer = self.program.integer
        return Limits(np.where(integer, np.ceil(lower), lower), np.where(integer, np.floor(upper), upper))

    def follower_program(self) -> QuadraticProgram:
        """Return the follower's program in y at x = 0."""
        own = self.program.part(slice(self.n, None), slice(self.leader_rows, None))
        return linear_program(self.follower_cost, own.A, own.limits, own.integer)

    def is_bounded(self) -> bool:
        """Return whether the continuous relaxation of `program` is bounded below. Its LP is solved only once."""
        return self._is_bounded

    @cached_property
    def _is_bounded(self) -> bool:
        """A convex quadratic falls without end only along a ray d of the feasible set with Qd = 0 and c . d < 0."""
        program = self.program
        rays = program.within(program.limits.of_rays())
        lower, upper = rays.bounds
        if not (lower.any() or upper.any()):
            return True
        unit_box = Limits(np.maximum(lower, -1), np.minimum(upper, 1))
        zeros = np.zeros(program.size)
        short_rays = linear_program(
            program.c / (max_norm(program.c) or 1.0), rays.A, unit_box.followed_by(rays.row_limits)
        )
        steepest = LinearSolver().solve(short_rays.with_rows(program.Q, Limits(zeros, zeros)))
        return steepest.optimal and steepest.value > -FEASIBLE

    def boxed(self, width: float) -> "LinearBilevel":
        """Return the restriction in which each open side of a variable ends this far beyond zero and its other side."""
        lower, upper = self.program.bounds
        box = Limits(
            np.where(lower > -INFINITE, lower, np.minimum(upper, 0) - width),
            np.where(upper < INFINITE, upper, np.maximum(lower, 0) + width),
        )
        limits = box.followed_by(self.program.row_limits.with_infinities())
        return replace(self, program=self.program.within(limits), is_boxed=True)


def as_linear(scaled: Scaled) -> LinearBilevel | None:
    """Return the problem in this form, or None if it is not linear or the leader's objective is not convex.

    The follower must minimise, and the leader must not use its prices.
    """
    statement = scaled.statement
    if not statement.form.linear:
        return None
    cost = read_constant(statement.slopes[1], statement.point)
    if cost is None:
        return None
    program = read_program(statement.point, statement.F, statement.rows, statement.limits, statement.integer)
    if program is None:
        return None

    n = scaled.n
    leader_rows = statement.leader_row_count
    units = finer_units(program, scaled.units.entries[: program.size], n, leader_rows)
    program = program.in_units(units)
    if not (program.is_linear or is_semidefinite(program.Q)):
        return None
    cost = cost * units[n:]
    if statement.has_integer_follower:  # The judge reads an integer follower's costs in the same way.
        cost = without_roundoff(cost)
    return LinearBilevel(program.balanced(), units, n, leader_rows, cost / _cost_unit(cost))


def tightening_directions(A: Any, limits: Limits) -> tuple[Array, Array]:
    """Return masks of the variables that take room from one of these rows as they rise, and as they fall."""
    has_upper = limits.upper < INFINITE
    has_lower = limits.lower > -INFINITE
    positive = (A > 0).T
    negative = (A < 0).T
    return positive @ has_upper | negative @ has_lower, negative @ has_upper | positive @ has_lower


def _cost_unit(cost: Array) -> float:
    """Return a unit that brings the follower's value above 1, from where on SCIP's tolerance is relative."""
    if not cost.any():
        return 1.0
    smallest = np.abs(cost[cost != 0]).min()
    return max(smallest / MAGNIFIED, max_norm(cost) / HEAVIEST)
