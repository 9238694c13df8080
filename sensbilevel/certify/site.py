"""One point under judgement, with the follower's problem in the units of that point."""

import math
from functools import cached_property

import numpy as np

from sensbilevel.certify.feasibility import active_sides, allowances
from sensbilevel.certify.statement import Statement
from sensbilevel.certify.units import finite, local_units
from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import ACTIVE, DISTINCT, ROUNDING, TOLERANCE
from sensbilevel.solvers.blocks.whole import BlockwiseProgram
from sensbilevel.solvers.gram.point import derivatives_at
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Solution

NOISE_STEP = 5e-3  # The noise in f is measured by differences with this step, in units of y.
NOISE_ORDER = 6  # The smooth part of a difference of this order is below rounding.
LARGEST_NOISE = 1e-5  # A relative error above what integrators leave by default is not put down to noise.
ROOT_MARGIN = 10  # Without multipliers, a violation e is taken to buy a move of this times sqrt(e).
DOUBLE_ROOT_STEPS = 2.5  # A double root lies two Newton steps away, and this leaves a margin.


class Site:
    """A point (x, y) and all that the judge derives from it.

    Everything here is a function of the statement, the point and the tolerance alone. With `whole_box`, as for a global
    search, a variable has its whole range as its unit. A rival is another reply to the same x, in the user's units.

    Attributes:
        at: The values and first derivatives of both levels, in the user's units.
        excess: The violation of each bound and row, laid out like `at.values`. A fractional integer counts as one.
        units: The scaled units at this point.
        program, p, v: The follower's problem, its parameter and y, in those units.
        slopes: The size that f's slope in each variable has around the point, in those units.
    """

    def __init__(self, statement: Statement, point: Array, tolerance: float, whole_box: bool = False) -> None:
        self.statement = statement
        self.point = point
        self.tolerance = tolerance
        self.x = point[: statement.n]
        self.y = point[statement.n :]
        self.at = statement.expand(point)
        self.excess = statement.limits.excess(self.at.values)
        if statement.integer.any():
            fractions = np.abs(point - rounded(point, statement.integer))
            np.maximum(self.excess[: len(point)], fractions, out=self.excess[: len(point)])

        self.units, slopes = local_units(statement, self.at, whole_box)
        self.slopes = scaled_slopes = slopes * self.units.y / self.units.f
        scale = self.units.of_follower(statement)
        self.program = BlockwiseProgram(statement.form, scale, lambda: statement.blocks, lambda: scaled_slopes)
        self.p = statement.parameter(point) / self.program.scale.p
        self.v = self.y / self.units.y

    def moved(self, y: Array) -> "Site":
        """Return the site of the same x with another y."""
        return Site(self.statement, np.concatenate([self.x, y]), self.tolerance)

    # Feasibility

    @cached_property
    def allowed_excess(self) -> Array:
        """The violation that each bound and row may have."""
        allowed = allowances(self.statement, self.at, self.tolerance)
        allowed[: len(self.point)][self.statement.integer] = self.tolerance
        return allowed

    @cached_property
    def faults(self) -> Array:
        """The places in `at.values` of the bounds and rows that fail, worst first."""
        if not self.excess.any():
            return np.zeros(0, int)
        (places,) = (self.excess > self.allowed_excess).nonzero()
        scaled_excess = (self.excess / self.units.entries)[places]
        return places[np.argsort(-scaled_excess, kind="stable")]

    @property
    def follower_holds(self) -> bool:
        """Whether all of the follower's bounds and rows hold."""
        return not (self.faults.size and np.isin(self.faults, self.statement.of_follower).any())

    @cached_property
    def _sides(self) -> tuple[Array, Array]:
        """Which bounds and rows are at their lower limit, and which at their upper one. An integer is at both."""
        sides = active_sides(self.statement, self.at, max(ACTIVE, min(self.tolerance, TOLERANCE)))
        for side in sides:
            side[: len(self.point)] |= self.statement.integer
        return sides

    def active_among(self, places: Array) -> tuple[Array, Array]:
        """Mark which of these bounds and rows are at their lower limit, and which at their upper one."""
        at_lower, at_upper = self._sides
        return at_lower[places], at_upper[places]

    def moved_onto_root(self) -> "Site":
        """Move y onto a root at which a row has no slope, as that of y^2 <= 0, if that ends its violations.

        Solvers approach such a root only to the square root of their tolerance.
        """
        statement = self.statement
        violations = self.excess[statement.of_follower]
        if statement.form.affine or not violations.any():
            return self
        is_tiny = np.abs(self.y) < ACTIVE * np.minimum(statement.widths[statement.n :], 1)
        zeroed = self.moved(np.where(is_tiny, 0, self.y))
        if not zeroed.excess[statement.of_follower].any():
            return zeroed

        worst = int(statement.of_follower[violations.argmax()])
        is_bound = worst < len(self.point)
        if self.follower_holds or is_bound:
            return self
        row = statement.pattern(self.at.entries)[worst - len(self.point)].toarray().ravel()
        slope = row[statement.n :] * self.units.y
        step = -2 * self.at.values[worst] * slope / (slope @ slope)  # This is Newton's step for a double root.
        if not np.abs(step).max() < DISTINCT:
            return self
        bounds = statement.follower_limits.at(slice(statement.m))
        stepped = self.moved(np.clip(self.y + step * self.units.y, *bounds))
        return stepped if stepped.follower_holds else self

    # The comparison of y with a rival

    @cached_property
    def rival_limits(self) -> Limits:
        """The follower's limits that a rival must meet, in the user's units.

        Where y passes as feasible, they are shifted by its own violation, which thus neither hides a gap nor makes one.
        """
        limits = self.statement.follower_limits
        values = self.at.values[self.statement.of_follower]
        shift = values - np.clip(values, *limits) if self.follower_holds else 0.0
        return Limits(limits.lower + shift, limits.upper + shift)

    @cached_property
    def limits(self) -> Limits:
        """The `rival_limits` in the units of `program`."""
        return self.rival_limits.over(self.program.scale.entries)

    def posed_in(self, program: Program) -> tuple[Array, Limits]:
        """Return this site's parameter and limits for the follower's program in other units."""
        return self.statement.parameter(self.point) / program.scale.p, self.rival_limits.over(program.scale.entries)

    @cached_property
    def follower_size(self) -> float:
        """The magnitude of f that its tolerances are relative to. It is at least 1, and no constant adds to it."""
        statement = self.statement
        return max(1.0, statement.follower_objective.size(self.at.f, statement.parameter(self.point)))

    @cached_property
    def largest_gap(self) -> float:
        """No gap in f above this passes. It is the tolerance, which is relative where f is larger than 1."""
        return self.tolerance * self.follower_size

    @property
    def negligible_gap(self) -> float:
        """The difference in f within which two replies count as equally good."""
        return min(self.largest_gap, self.tolerance * self.units.f) + self.objective_roundoff

    @cached_property
    def objective_roundoff(self) -> float:
        """The estimated floating-point error of f at this point."""
        return ROUNDING * (abs(self.at.f) + float(finite(self.at.follower_slope * self.y).sum()))

    @cached_property
    def objective_noise(self) -> float:
        """The error of f where it calls an integrator or a rootfinder, from high differences (after Moré and Wild)."""
        if not self.statement.form.iterates:
            return 0.0
        lower, upper = self.limits.at(slice(len(self.v)))
        inward = np.where(upper - self.v > self.v - lower, 1, -1)
        step = NOISE_STEP * inward * np.minimum(upper - lower, 1)
        values = [self.program.values(self.v + k * step, self.p)[0] for k in range(NOISE_ORDER + 4)]
        jump = float(finite(np.diff(values, NOISE_ORDER)).max()) / 4
        return min(self.units.f * jump, LARGEST_NOISE * abs(self.at.f))

    def allowed_gain(self, y: Array) -> float:
        """Return the gain that a rival at y may have without refuting the site.

        It is the tolerance times the change in f over a unit of the variables that differ, so that a large cost on
        another variable hides nothing.
        """
        moves = np.minimum(2 * np.abs(y / self.units.y - self.v), self.tolerance)
        return min(self.largest_gap, self.units.f * float(self.slopes @ moves)) + self.objective_roundoff

    def gain(self, rival: Solution) -> float:
        """Return how much lower f is at the rival than at y, less what noise and the rival's own violation explain."""
        gain = self.at.f - rival.value
        if math.isnan(gain):
            return -math.inf
        if gain > self.objective_roundoff:
            gain -= min(gain, self.objective_noise)
        if not gain > self.objective_roundoff:
            return min(gain, 0.0)
        if rival.status == "unbounded":
            return math.inf
        return gain - self.units.f * self._gain_from_violation(self.program.scaled(rival))

    def _gain_from_violation(self, rival: Solution) -> float:
        """Estimate from above what a rival gains by violating its limits. Both are in the site's units."""
        program = self.program
        violations = self.limits.excess(program.values(rival.v, self.p)[1])
        if self.statement.form.affine:
            return float(2 * np.abs(rival.multipliers) @ violations)

        # Without multipliers, as where two discs touch, a violation buys a move of its square root.
        moves = 2 * np.abs(rival.v - self.v)
        with_roundoff = violations + ROUNDING / 10
        lengths = np.maximum(np.minimum(self.statement.widths[len(self.x) :], 1) / self.units.y, 1)
        gain = self.slopes @ np.minimum(moves, ROOT_MARGIN * math.sqrt(with_roundoff.max()) * lengths)
        if rival.optimal:
            gain = min(gain, 2 * np.abs(rival.multipliers) @ with_roundoff)

        # At a double root Newton's step is half the way to it, whatever the row's unit.
        _, J = derivatives_at(program.point, rival.v, self.p, rival.multipliers)
        row_slopes = abs(J) @ np.ones(program.n)
        distances = DOUBLE_ROOT_STEPS * violations[program.n :] / row_slopes
        is_double_root = (distances > DISTINCT * row_slopes) & (distances < DISTINCT)
        if is_double_root.any():
            gain = max(gain, self.slopes @ np.minimum(moves, distances[is_double_root].max()))
        return float(gain)

    def refutes(self, rival: Solution) -> bool:
        """Whether the rival beats y by more than the tolerance, and by more than the last digits of x can explain."""
        surplus = self.gain(rival) - self.allowed_gain(rival.v)
        if not 0 < surplus < math.inf:
            return surplus > 0
        no_multipliers = np.zeros(len(rival.multipliers))
        at_y = self.program.sensitivity.value_gradient(self.v, self.p, no_multipliers)
        at_rival = self.program.sensitivity.value_gradient(rival.v / self.units.y, self.p, no_multipliers)
        return surplus > ROUNDING * self.units.f * float(finite((at_y - at_rival) * self.p).sum())

    # Multipliers

    def with_multipliers(self, optimum: Solution) -> Solution:
        """Return y as a KKT point in the site's units, with the multipliers of an optimal reply near or tied with it.

        A multiplier is dropped if it is insignificant and its constraint is not active at y.
        """
        at_lower, at_upper = self.active_among(self.statement.of_follower)
        scaled = self.program.scaled(optimum)
        is_active = np.where(scaled.multipliers > 0, at_upper, at_lower)
        is_kept = is_active | self.significant(scaled.v, scaled.multipliers)
        return Solution(self.v, scaled.value, scaled.multipliers * is_kept, 0.0, optimum.status)

    def significant(self, v: Array, multipliers: Array) -> Array:
        """Mark the multipliers at v that matter in some variable's stationarity condition. The others count as zero."""
        n = self.program.n
        sizes = np.abs(multipliers)
        J = abs(derivatives_at(self.program.point, v, self.p, multipliers)[1])
        terms = self.slopes + finite(J.T @ sizes[n:]) + ROUNDING / ACTIVE
        shares = np.append(sizes[:n] / terms, sizes[n:] * finite(J @ (1 / terms)))
        return shares > max(self.tolerance, ACTIVE / 10)

    @cached_property
    def price_units(self) -> Array:
        """The units that `program` gives to the multipliers which x carries as shadow prices."""
        return self.units.f / self.program.scale.entries[len(self.y) + self.statement.priced_rows]

    def point_with(self, reply: Solution) -> Array:
        """Return the point that has this site's decisions, and the y and shadow prices of a reply."""
        statement = self.statement
        prices = reply.multipliers[len(self.y) + statement.priced_rows]
        return np.concatenate([self.x[: statement.decisions], prices, reply.v])
