"""The follower's KKT system linearised at one solution, and the exact Lipschitz modulus that follows from it."""

import math
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from sensbilevel.certify.conditions import Conditions
from sensbilevel.certify.units import Units
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.numerics.tolerances import EXACT, FEASIBLE, ROUNDING
from sensbilevel.solvers.highs import LinearSolver

ZERO = 1e-8  # A scaled slack, multiplier or pivot below this is zero.
NOISE = 1e-7  # Rounding can leave a vanishing gradient near 1e-8, so a loss of rank is claimed only below this,
CLEAR = 1e-6  # and full rank only above this.
MAX_WEAK = 8  # Each weakly active constraint doubles the number of pieces.
NEWTON_STEPS = 100  # At a singular solution, Newton's method converges only linearly.
LONGEST_REFINEMENT = 0.1  # A KKT point further away than this is another solution.


def subsets(indices: Array) -> list[list[int]]:
    """List all subsets, the smallest first."""
    return [list(subset) for size in range(len(indices) + 1) for subset in combinations(indices, size)]


def independent(rows: Array, margin: float = CLEAR) -> bool:
    """Whether the rows are linearly independent, with no singular value below the margin."""
    return not len(rows) or (rows.size > 0 and np.linalg.matrix_rank(rows, margin) == len(rows))


def maximise(gain: Array, bounds: Any, zero: Array | None = None, nonnegative: Array | None = None) -> Array | None:
    """Maximise gain . v subject to zero @ v = 0 and nonnegative @ v >= 0, or return None if that is infeasible.

    `bounds` has a pair for each entry of v, with None for an open side.

    Raises:
        LinAlgError: If the LP fails or is unbounded, neither of which may pass for a verdict.
    """
    no_rows = np.zeros((0, len(gain)))
    zero = no_rows if zero is None else zero
    nonnegative = no_rows if nonnegative is None else nonnegative
    A = np.vstack([zero, nonnegative])
    A[np.abs(A) < NOISE] = 0.0
    lower, upper = np.array(bounds, float).T
    box = Limits(np.fmax(lower, -np.inf), np.fmin(upper, np.inf))
    rows = Limits(np.zeros(len(A)), np.repeat([0.0, np.inf], [len(zero), len(nonnegative)]))
    found = LinearSolver().solve(linear_program(-gain, A, box.followed_by(rows)))
    if found.status in ("failed", "unbounded"):
        raise np.linalg.LinAlgError(found.status)
    return found.v if found.optimal else None


def probes(size: int) -> list[Array]:
    """List two generic directions, each followed by its opposite."""
    directions = np.random.default_rng(0).standard_normal((2, size))
    return [sign * direction / np.abs(direction).max() for direction in directions for sign in (1, -1)]


def refined(conditions: Conditions, w: Array) -> Array:
    """Return the KKT point to full precision, by Newton steps on its piece, or w itself if they fail.

    This matters where the system is singular: at min y^4, a solver's y = 1e-3 would pass for a regular solution.
    """
    n = conditions.n
    sides = conditions.sides(w)
    free = sides == 0
    point = w.copy()
    point[n:] = np.where(free, w[n:], np.where(sides < 0, conditions.lower, conditions.upper))
    for _ in range(NEWTON_STEPS):
        R = conditions.pair(point)[1][free]
        J = conditions.jacobian(point)[:, n:][np.ix_(free, free)]
        if not (np.isfinite(R).all() and np.isfinite(J).all()):
            return w
        step = np.linalg.lstsq(J, -R, rcond=EXACT / 10)[0]
        point[n:][free] += step
        if np.abs(step).max(initial=0) <= ROUNDING * max(1, np.abs(point).max()):
            break
    z, R = conditions.pair(point)
    is_root = np.abs(z - np.clip(z - R, conditions.lower, conditions.upper)).max() <= ZERO
    is_near = np.abs(point - w)[: n + conditions.m].max() <= LONGEST_REFINEMENT
    return point if is_root and is_near else w


class Branch(NamedTuple):
    """The solution's derivative on one piece, which applies to the directions dx with cone @ dx >= 0."""

    dy_dx: Array
    cone: Array


class Local:
    """The pairs (z, R) of `Conditions` near w, in scaled units, and the follower's active constraints.

    Attributes:
        J: The Jacobian of R in w.
        weak: The pairs in which both the slack and the multiplier vanish.
        by_s, by_x, by_y: The active constraints' gradients in the test point and, with s = y, in x and y.
        equality, multipliers: Which of those constraints are equalities, and their multipliers.
    """

    def __init__(self, conditions: Conditions, w: Array) -> None:
        n = self.n = conditions.n
        m = self.m = conditions.m
        self.units = conditions.units
        z, R = conditions.pair(w)
        self.J = conditions.jacobian(w)
        at_lower = z - conditions.lower <= ZERO
        at_upper = conditions.upper - z <= ZERO
        is_fixed = conditions.lower == conditions.upper
        self._free = ~(at_lower | at_upper)
        self._inward = np.where(at_lower, 1.0, -1.0)
        self.weak = np.flatnonzero(~self._free & ~is_fixed & (np.abs(R) <= ZERO))

        bounds = np.flatnonzero(~self._free[:m])
        rows = m + np.flatnonzero(self._free[m:] | (R[m:] <= ZERO))
        bound_normals = np.diag(-self._inward[:m])[bounds]
        self.by_s = np.vstack([bound_normals, self.J[:m, n + rows].T])
        self.by_y = np.vstack([bound_normals, -self.J[rows, n : n + m]])
        self.by_x = np.vstack([np.zeros((len(bounds), n)), -self.J[rows, :n]])
        self.equality = np.concatenate([is_fixed[bounds], np.isinf(conditions.lower[rows])])
        self.multipliers = np.concatenate([(self._inward * R)[bounds], z[rows]])

    def _piece(self, released: list[int]) -> tuple[Array, Array]:
        """Describe the piece on which the weak pairs `released` leave their bound: its free unknowns, and its cone.

        The cone's rows act on (dx, dz), and are nonnegative within the piece.
        """
        free = self._free.copy()
        free[released] = True
        cone = self.J[self.weak]
        for row, index in zip(cone, self.weak):
            if free[index]:
                row[:] = np.arange(len(row)) == self.n + index
        return free, self._inward[self.weak, None] * cone

    @cached_property
    def branches(self) -> list[Branch] | None:
        """The branch of each piece if the solution is strongly regular, and otherwise None.

        By Robinson's criterion it is strongly regular if the determinants of all pieces have one sign.
        """
        if len(self.weak) > MAX_WEAK or not independent(self.by_s):
            return None
        n = self.n
        branches = []
        signs = set()
        for released in subsets(self.weak):
            free, cone = self._piece(released)
            matrix = self.J[:, n:][np.ix_(free, free)]
            signs.add(np.linalg.slogdet(matrix)[0])
            if len(signs) > 1 or not independent(matrix, ZERO):
                return None
            dw_dx = np.eye(n + len(free), n)
            dw_dx[n:][free] = np.linalg.solve(matrix, -self.J[free, :n])
            branches.append(Branch(dw_dx[n : n + self.m], cone @ dw_dx))
        return branches

    def modulus(self) -> float:
        """Return the largest |dy/dx| over the pieces that meet at a strongly regular solution, in the user's units.

        It is NaN if only a piece whose cone has no interior reaches it, since first order cannot tell whether x ever
        gets there.
        """
        assert self.branches is not None
        norms = [norm(branch.dy_dx, self.units) for branch in self.branches]
        largest = max(norms)
        steepest = [branch for branch, size in zip(self.branches, norms) if size >= largest * (1 - FEASIBLE)]
        return largest if any(_has_interior(branch.cone) for branch in steepest) else math.nan

    def slope(self, dx: Array) -> Array:
        """Return the directional derivative of a strongly regular solution."""
        assert self.branches is not None
        containing = max(self.branches, key=lambda branch: (branch.cone @ dx).min(initial=0))
        return containing.dy_dx @ dx

    def cannot_follow(self) -> bool:
        """Whether for some dx the linearised KKT conditions have no solution on any piece.

        Under LICQ that refutes the Aubin property: solutions within a multiple of |dx| would converge to one.
        """
        if len(self.weak) > MAX_WEAK or not independent(self.by_s):
            return False
        pieces = [self._piece(released) for released in subsets(self.weak)]

        def has_solution(dx: Array, free: Array, cone: Array) -> bool:
            bounds = [*zip(dx, dx), *((None, None) if is_free else (0, 0) for is_free in free)]
            return maximise(np.zeros(len(bounds)), bounds, self.J[free], cone) is not None

        directions = probes(self.n)
        if len(self.weak):
            axes = np.eye(self.n)[:MAX_WEAK]
            directions += [*axes, *-axes]
        return not all(any(has_solution(dx, *piece) for piece in pieces) for dx in directions)


def norm(dy_dx: Array, units: Units) -> float:
    """Return the spectral norm, in the user's units, of a scaled dy/dx."""
    return float(np.linalg.norm(dy_dx * units.y[:, None] / units.x, 2))


def _has_interior(cone: Array) -> bool:
    """Whether some dx has cone @ dx > 0, in all rows that are not zero."""
    cone = cone[np.abs(cone).max(axis=1, initial=0) > ZERO]
    if not len(cone):
        return True
    n = cone.shape[1]
    # The variables are dx and a margin, which every row must reach.
    found = maximise(np.eye(n + 1)[n], [(-1, 1)] * (n + 1), None, np.column_stack([cone, -np.ones(len(cone))]))
    return found is not None and found[n] > CLEAR
