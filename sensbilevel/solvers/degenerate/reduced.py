"""The reduced-space Newton method, for large convex programs with affine rows in which most variables end on a bound.

The flows of many commodities are such a program. Neither they nor their multipliers are unique, so Newton's active sets
cycle. The KKT matrix of the whole program fills in, so an interior point is slow. Here each round has two parts:

1. The simplex method minimises the objective's linearisation at v. If the multipliers of that LP are complementary to
   v, they are multipliers of the program too, and v is optimal.
2. Otherwise v differs from the LP's vertex in a few nonbasic entries, the superbasic ones of Murtagh and Saunders
   (1978). Newton's steps minimise over those, within all the limits. The vertex is in that subspace, so they gain at
   least as much as a step of Frank and Wolfe.

So the LP chooses among the many multipliers, and the rest of the work is on small dense matrices.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.numerics.sizes import LARGEST_SUBSPACE, MOST_SUPERBASICS
from sensbilevel.numerics.tolerances import CANCELLED, EXACT, FEASIBLE, ROUNDING, TOKEN
from sensbilevel.runtime import clock
from sensbilevel.solvers.degenerate.basis import SimplexBasis
from sensbilevel.solvers.degenerate.subspace import PARALLEL_DIGITS, Subspace
from sensbilevel.solvers.solution import Effort, Solution, no_solution
from sensbilevel.solvers.sparse import SparsePoint

GROUP = 400  # More superbasics move in groups of this size. That thins them out, but converges too slowly to finish.
CURVED_SHARE = 0.25  # With more curved directions, superbasics tend to be many, and sparse factors the better choice,
FEW_SUPERBASICS = 200  # unless the start has no more than these.

MOST_ROUNDS = 60  # A cold solve takes six to twenty.
MOST_GROUPED_ROUNDS = 20  # If the superbasics are still too many after these, they are so at the solution.
MOST_NEWTON_STEPS = 8  # By then the subspace is out of date.
ON_LIMIT = 1e-11  # An entry within this of a limit is on it.
OUTSIDE = 1e-6  # A point that misses a limit by more is infeasible, and not just inexact.
STALLED = 1e-9  # This error, relative to the gradient, still counts as solved once rounds no longer halve it.
GRADIENT_ROUNDOFF = ROUNDING / 10  # A few ulps: any slope may be off by this share of the gradient's largest entry.
REACH = 1e4  # The LP lacks the curvature that bounds a variable, so it confines such a variable to so many units.
DAMPING = 1e-2  # Curvature is added that costs about this share of what the step to the vertex promises.
SUFFICIENT = 1e-4  # A step must gain this share of what its slope promises.
MOST_HALVINGS = 40  # These take a step down to rounding.


class ReducedNewton:
    """Finds a minimum at which every active constraint has a nonzero multiplier, if only a token.

    System (14) then holds each unused variable at its bound. To free one whose multiplier just happens to be zero would
    let flow run round cycles that can carry none.

    A solve is warm only if it is given the multipliers of the last solve or of a cold one, which any run may start
    from. So no result depends on an earlier run.
    """

    def __init__(self, point: SparsePoint, parameter_size: int, row_count: int) -> None:
        self._point = point
        self._parameter_size = parameter_size
        self._row_count = row_count
        self._basis = SimplexBasis()
        self._last_multipliers: Array | None = None
        self._cold_ends: list[tuple[Array, Any]] = []  # the multipliers and basis of the first and the last cold solve

    def is_warm_for(self, lam: Array | None) -> bool:
        """Whether this engine has the basis that belongs to these multipliers."""
        return lam is not None and (lam is self._last_multipliers or self._cold_basis(lam) is not None)

    def _cold_basis(self, lam: Array | None) -> Any:
        return next((basis for multipliers, basis in self._cold_ends if multipliers is lam), None)

    @cached_property
    def _curved_count(self) -> int:
        """A bound on the number of curved directions. It is sharpened only if the curved variables are many."""
        count = int(np.count_nonzero(self._point.is_curved))
        if count <= CURVED_SHARE * self._point.n:
            return count
        return _curved_directions(self._point, self._parameter_size, self._row_count)

    @property
    def _is_mostly_linear(self) -> bool:
        """Whether few directions are curved. Then superbasics are few too: some solution has no more than those."""
        return self._curved_count <= CURVED_SHARE * self._point.n

    def suits(self, limits: Limits, lam: Array | None) -> bool:
        """Whether few superbasics are to be expected: few directions are curved, or lam's active set frees few."""
        return self._is_mostly_linear or lam is None or self._freedom(limits, lam) <= FEW_SUPERBASICS

    def seems_needed(self, limits: Limits, lam: Array | None) -> bool:
        """Whether counts suggest that Newton's method would meet singular KKT matrices, starting from lam's active set.

        They do if the active rows outnumber the free variables, or if most directions have no curvature and they
        outnumber the equalities.
        """
        if lam is not None and self._freedom(limits, lam) < 0:
            return True
        n = self._point.n
        is_fixed = limits.lower == limits.upper
        parallel_count = np.count_nonzero(self._point.is_curved) - self._curved_count
        flat_count = np.count_nonzero(~self._point.is_curved & ~is_fixed[:n]) + parallel_count
        return self._is_mostly_linear and bool(flat_count > np.count_nonzero(is_fixed[n:]))

    def _freedom(self, limits: Limits, lam: Array) -> int:
        """Return the number of variables less that of the active constraints."""
        return self._point.n - int(np.count_nonzero((limits.lower == limits.upper) | (lam != 0)))

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        if lam is None or lam is not self._last_multipliers:
            self._basis = SimplexBasis(self._cold_basis(lam))
        self._last_multipliers = None
        grouped_rounds = MOST_GROUPED_ROUNDS if self._is_mostly_linear else 0
        solve = _Solve(self._point, self._basis, p, limits.with_infinities())
        solution = solve.run(start, is_cold=lam is None, grouped_rounds=grouped_rounds)
        if solution.optimal and lam is None:
            del self._cold_ends[1:]  # The first is kept for good, and the latest takes the place of the one before.
            self._cold_ends.append((solution.multipliers, self._basis.save()))
        elif solution.optimal:
            self._last_multipliers = solution.multipliers
        return solution


def _curved_directions(point: SparsePoint, parameter_size: int, row_count: int) -> int:
    """Count the Hessian's rows at a generic point, those that are parallel as one. That is a bound on its rank.

    Variables that are curved only through their sum, as the commodities on one road are, have parallel rows.
    """
    generator = np.random.default_rng(0)
    v, first, second = generator.uniform(0.5, 1.0, (3, point.n))
    H, _ = point.linearise(v, generator.uniform(0.5, 1.0, parameter_size), np.zeros(point.n + row_count))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = ((H @ first) / (H @ second))[point.is_curved]
    is_defined = np.isfinite(ratios)
    return len(np.unique(ratios[is_defined].round(PARALLEL_DIGITS))) + int(np.count_nonzero(~is_defined))


class _Iterate(NamedTuple):
    """A point, the objective's value and gradient there, and the variables followed by the rows."""

    v: Array
    value: float
    gradient: Array
    entries: Array

    @property
    def is_defined(self) -> bool:
        return math.isfinite(self.value + self.gradient.sum())


class _Solve:
    """One solve, at one value of the parameter."""

    def __init__(self, point: SparsePoint, basis: SimplexBasis, p: Array, limits: Limits) -> None:
        self._point = point
        self._basis = basis
        self._p = p
        self._limits = limits
        self._n = point.n
        self._no_multipliers = np.zeros(len(limits.lower))
        origin = self._at(np.zeros(point.n))
        self._offsets = origin.entries
        _, self._J = point.linearise(origin.v, p, self._no_multipliers)

        is_curved = np.append(point.is_curved, np.zeros(self._J.shape[0], bool))
        self._box = Limits(
            np.where(is_curved & (limits.lower == -np.inf), np.minimum(limits.upper, 0) - REACH, limits.lower),
            np.where(is_curved & (limits.upper == np.inf), np.maximum(limits.lower, 0) + REACH, limits.upper),
        )

    def run(self, start: Array, is_cold: bool, grouped_rounds: int) -> Solution:
        limits = self._limits
        at: _Iterate | None = self._at(self._onto_bounds(start))
        linearised = linear_program(np.zeros(self._n), self._J, self._box.minus(self._offsets))
        last_error = math.inf
        for rounds in range(MOST_ROUNDS):
            clock.check()
            if at is None or not at.is_defined:
                break
            vertex = self._basis.optimise(linearised.with_cost(at.gradient))
            if not vertex.optimal:
                is_empty = rounds == 0 and SimplexBasis.is_infeasible(linearised.within(limits.minus(self._offsets)))
                return no_solution(start, limits, "infeasible" if is_empty else "failed")

            sides = self._sides(at.entries)
            is_wrong = (sides * vertex.multipliers <= 0) & (limits.lower < limits.upper)
            errors = np.abs(vertex.multipliers) * is_wrong
            error = max_norm(errors)
            violation = float(limits.excess(at.entries).max())
            has_stalled = last_error / 2 <= error <= STALLED * max_norm(at.gradient)
            is_exact = violation <= ON_LIMIT and self._is_rounding(errors, at.gradient, vertex.multipliers)
            if is_exact or (has_stalled and violation <= FEASIBLE):
                multipliers = np.where(is_wrong, TOKEN * sides, vertex.multipliers)
                return Solution(at.v, at.value, multipliers, violation, "optimal")
            last_error = error

            distances = self._distances(at, vertex)
            superbasic_count = np.count_nonzero(distances)
            is_grouped = superbasic_count > LARGEST_SUBSPACE
            is_vertex_near = max_norm(vertex.v[self._point.is_curved]) < REACH
            if violation > OUTSIDE and (is_grouped or (is_cold and is_vertex_near)):
                at = self._at(self._onto_bounds(vertex.v))
            elif superbasic_count > MOST_SUPERBASICS or (is_grouped and rounds >= grouped_rounds):
                break
            else:
                at = self._move_superbasics(at, vertex.multipliers, distances, error)
        return no_solution(start, limits)

    def _at(self, v: Array) -> _Iterate:
        value, rows, gradient = self._point.evaluate(v, self._p, self._no_multipliers)
        return _Iterate(v, value, gradient, np.append(v, rows))

    def _onto_bounds(self, v: Array) -> Array:
        lower, upper = self._limits.at(slice(self._n))
        v = np.where(v <= lower + ON_LIMIT, lower, v)
        return np.where(v >= upper - ON_LIMIT, upper, v)

    def _sides(self, entries: Array) -> Array:
        """Return -1 for each entry at its lower limit, 1 at its upper limit, and 0 between them."""
        lower, upper = self._limits
        return np.where(entries <= lower + ON_LIMIT, -1.0, entries >= upper - ON_LIMIT)

    def _is_rounding(self, errors: Array, gradient: Array, multipliers: Array) -> bool:
        """Whether dropping the multipliers of these sizes leaves each variable's stationarity within its rounding."""
        n = self._n
        normals = abs(self._J).T
        terms = np.abs(gradient) + normals @ np.abs(multipliers[n:])
        return bool((errors[:n] + normals @ errors[n:] <= EXACT * terms + GRADIENT_ROUNDOFF * max_norm(gradient)).all())

    def _distances(self, at: _Iterate, vertex: Solution) -> Array:
        """Return how far each superbasic entry is from its value at the vertex. For the other entries it is zero."""
        distances = np.abs(at.entries - self._offsets - np.append(vertex.v, self._J @ vertex.v))
        distances[self._basis.entries] = 0.0
        return distances * ((distances > ON_LIMIT) & (self._limits.lower < self._limits.upper))

    def _move_superbasics(self, at: _Iterate, multipliers: Array, distances: Array, error: float) -> _Iterate | None:
        """Move them together or, if they are too many, group by group, those that promise most first.

        A superbasic entry i has the reduced cost m_i, and lies at the distance d_i from the vertex. With the length
        l_i = max(d_i, 1), the largest entry |g| of the gradient, and the largest entry |c| of the correction,

            least_slope = |g| clip(|c|, STALLED, 1)
            slope_i     = |m_i| + mean(|m| d) / l_i + least_slope
            damping_i   = DAMPING slope_i / l_i
            goal        = max(min(error / |g|, 1/2) error, GRADIENT_ROUNDOFF |g|)

        The damping is the curvature that changes the slope by the share DAMPING over the length l_i. The last two
        terms of slope_i keep it positive where m_i is zero. The goal is the residual at which Newton's steps end. It
        falls as the square of the round's `error`, so that the rounds can converge quadratically.
        """
        # The basic variables make up for what the rows miss, which may take them outside their bounds.
        correction = self._basis.shift((np.clip(at.entries, *self._limits) - at.entries)[self._n :])
        superbasics = np.flatnonzero(distances)
        if not superbasics.size:
            return self._at(self._onto_bounds(at.v + correction))
        unit = max_norm(at.gradient) or 1.0
        gains = np.abs(multipliers) * distances  # These add up to the gain that the LP promises.
        lengths = np.maximum(distances, 1.0)
        least_slope = unit * np.clip(max_norm(correction), STALLED, 1.0)  # A correction brings slopes of its own.
        slopes = np.abs(multipliers) + gains[superbasics].mean() / lengths + least_slope
        damping = DAMPING * slopes / lengths
        edges = self._basis.edges(superbasics)
        if edges is None:
            return None
        if len(superbasics) <= LARGEST_SUBSPACE:
            goal = max(min(error / unit, 1 / 2) * error, GRADIENT_ROUNDOFF * unit)
            subspace = Subspace(edges, self._n, self._box, damping[superbasics])
            return self._newton_steps(subspace, at, correction, multipliers, goal)

        edges = edges.tocsc()
        order = np.argsort(-gains[superbasics], kind="stable")
        for group in np.array_split(order, math.ceil(len(order) / GROUP)):
            subspace = Subspace(edges[:, group].tocsr(), self._n, self._box, damping[superbasics[group]])
            at = self._newton_steps(subspace, at, correction, multipliers, math.inf) or at
            correction = np.zeros(self._n)
        return at

    def _newton_steps(
        self, subspace: Subspace, at: _Iterate, correction: Array, multipliers: Array, goal: float
    ) -> _Iterate | None:
        """Take steps until the residual in the subspace is within the goal. The first includes the correction."""
        unit = max_norm(at.gradient)
        residual = math.inf
        for _ in range(MOST_NEWTON_STEPS):
            clock.check()
            H, _ = self._point.linearise(at.v, self._p, self._no_multipliers)
            entries = at.entries + np.append(correction, self._J @ correction)
            found = subspace.step(H, at.gradient + H @ correction, entries, is_rough=goal > STALLED * unit)
            if found is None:
                return None
            moved = self._line_search(at, correction + found.change, multipliers)
            if moved is None:
                return None
            at = moved
            correction = np.zeros(self._n)
            last_residual = residual
            residual = subspace.residual(at.gradient, found)
            if residual <= goal or last_residual / 2 < residual <= EXACT * unit:
                break
        return at

    def _line_search(self, at: _Iterate, step: Array, multipliers: Array) -> _Iterate | None:
        """Backtrack until the objective has fallen enough. A step from outside the limits has only to be defined."""
        violations = self._limits.excess(at.entries)
        is_outside = violations.max() > OUTSIDE
        roundoff = CANCELLED * (abs(at.value) + np.abs(at.gradient) @ np.abs(at.v))
        level = at.value + roundoff + 2 * np.abs(multipliers) @ violations
        slope = min(float(at.gradient @ step), 0.0)
        share = 1.0
        for _ in range(MOST_HALVINGS):
            moved = self._at(self._onto_bounds(at.v + share * step))
            if moved.is_defined and (is_outside or moved.value <= level + SUFFICIENT * share * slope):
                return moved
            share /= 2
        return None
