"""The follower's KKT system linearised at one solution, and the exact Lipschitz modulus that follows from it."""

import math
from functools import cached_property
from itertools import chain, combinations
from typing import Any

import numpy as np

from sensbilevel.certify.conditions import Conditions
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import EXACT, FEASIBLE, ROUNDING
from sensbilevel.solvers.highs import LinearProgram
from sensbilevel.solvers.solution import Limits

ZERO = 1e-8  # a scaled slack, multiplier or pivot below this is zero
# Rounding can leave a vanishing gradient near 1e-8. Between these two levels neither rank nor its loss is claimed.
NOISE, CLEAR = 1e-7, 1e-6
MAX_WEAK = 8  # subsets of weakly active constraints are enumerated up to this many


def subsets(indices: Array) -> list[list[int]]:
    return [list(part) for part in chain(*(combinations(indices, size) for size in range(len(indices) + 1)))]


def independent(rows: Array, margin: float = CLEAR) -> bool:
    return not len(rows) or (rows.size > 0 and np.linalg.matrix_rank(rows, margin) == len(rows))


def maximise(gain: Array, bounds: Any, zero: Array | None = None, nonnegative: Array | None = None) -> Array | None:
    """The v within `bounds` of largest gain . v with zero @ v = 0 and nonnegative @ v >= 0; None if there is none."""
    A = np.vstack([np.zeros((0, len(gain))), *(matrix for matrix in (zero, nonnegative) if matrix is not None)])
    lower, upper = np.array(bounds, float).T
    ceilings = np.where(np.arange(len(A)) < (0 if zero is None else len(zero)), 0.0, np.inf)
    limits = Limits(np.append(np.fmax(lower, -np.inf), np.zeros(len(A))), np.append(np.fmin(upper, np.inf), ceilings))
    found = LinearProgram(np.where(np.abs(A) < NOISE, 0.0, A)).solve(-gain, limits)
    if found.status in ("failed", "unbounded"):  # neither must pass for a verdict
        raise np.linalg.LinAlgError(found.status)
    return found.v if found.optimal else None


def probes(size: int) -> list[Array]:
    """Two generic directions and their opposites."""
    directions = np.random.default_rng(0).standard_normal((2, size))
    return [sign * direction / np.abs(direction).max() for direction in directions for sign in (1, -1)]


def refined(conditions: Conditions, w: Array) -> Array:
    """The KKT point to full precision, by Newton steps on its piece.

    This matters where the system is singular: at min y^4, a solver's y = 1e-3 would pass for a regular solution.
    """
    n, sides, point = conditions.n, conditions.sides(w), w.copy()
    free = sides == 0
    point[n:] = np.where(free, w[n:], np.where(sides < 0, conditions.lower, conditions.upper))
    for _ in range(100):
        R, J = conditions.pair(point)[1][free], conditions.jacobian(point)[:, n:][np.ix_(free, free)]
        if not (np.isfinite(R).all() and np.isfinite(J).all()):
            return w
        step = np.linalg.lstsq(J, -R, rcond=EXACT / 10)[0]
        point[n:][free] += step
        if np.abs(step).max(initial=0) <= ROUNDING * max(1, np.abs(point).max()):
            break
    z, R = conditions.pair(point)
    solved = np.abs(z - np.clip(z - R, conditions.lower, conditions.upper)).max() <= ZERO
    return point if solved and np.abs(point - w)[: n + conditions.m].max() <= 0.1 else w


class Local:
    """The pairs (z, R) of `Conditions` near w, in scaled units, and the follower's active constraints.

    Attributes:
        weak: the pairs in which both the slack and the multiplier vanish.
        by_s, by_x, by_y: the active constraints' gradients in the test point and, with s = y, in x and y.
        equality, multipliers: which of those constraints are equalities, and their multipliers.
    """

    def __init__(self, conditions: Conditions, w: Array) -> None:
        n, m = self.n, self.m = conditions.n, conditions.m
        self.units = conditions.units
        z, R = conditions.pair(w)
        J = self.J = conditions.jacobian(w)
        at_lower, at_upper, fixed = (
            z - conditions.lower <= ZERO,
            conditions.upper - z <= ZERO,
            conditions.lower == conditions.upper,
        )
        self._free, self._inward = ~(at_lower | at_upper), np.where(at_lower, 1.0, -1.0)
        self.weak = np.flatnonzero(~self._free & ~fixed & (np.abs(R) <= ZERO))

        bounds = np.flatnonzero(~self._free[:m])
        rows = m + np.flatnonzero(self._free[m:] | (R[m:] <= ZERO))
        normals = np.diag(-self._inward[:m])[bounds]
        self.by_s = np.vstack([normals, J[:m, n + rows].T])
        self.by_y = np.vstack([normals, -J[rows, n : n + m]])
        self.by_x = np.vstack([np.zeros((len(bounds), n)), -J[rows, :n]])
        self.equality = np.concatenate([fixed[bounds], np.isinf(conditions.lower[rows])])
        self.multipliers = np.concatenate([(self._inward * R)[bounds], z[rows]])

    def _split(self, released: list[int]) -> tuple[Array, Array]:
        """On the piece where the weak pairs `released` leave their bound: the moving unknowns, and their cone.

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
    def branches(self) -> list[tuple[Array, Array]] | None:
        """Each piece's dy/dx and its cone in dx, if the solution is strongly regular, and otherwise None.

        By Robinson's criterion that is when the determinants of all pieces have one sign.
        """
        if len(self.weak) > MAX_WEAK or not independent(self.by_s):
            return None
        n, branches, signs = self.n, [], set()
        for released in subsets(self.weak):
            free, cone = self._split(released)
            matrix = self.J[:, n:][np.ix_(free, free)]
            signs.add(np.linalg.slogdet(matrix)[0])
            if len(signs) > 1 or not independent(matrix, ZERO):
                return None
            derivative = np.eye(n + len(free), n)
            derivative[n:][free] = np.linalg.solve(matrix, -self.J[free, :n])
            branches.append((derivative[n : n + self.m], cone @ derivative))
        return branches

    def modulus(self) -> float:
        """The largest |dy/dx| over the pieces that meet at a strongly regular solution, in the user's units.

        NaN if only a piece whose cone has no interior reaches it: first order cannot tell whether x ever gets there.
        """
        norms = [(norm(dy_dx, self.units), cone) for dy_dx, cone in self.branches or ()]
        largest = max(size for size, _ in norms)
        reached = any(size >= largest * (1 - FEASIBLE) and _has_interior(cone) for size, cone in norms)
        return largest if reached else math.nan

    def slope(self, dx: Array) -> Array:
        """The directional derivative of a strongly regular solution."""
        return max(self.branches or (), key=lambda branch: (branch[1] @ dx).min(initial=0))[0] @ dx

    def cannot_follow(self) -> bool:
        """Whether for some dx the linearised KKT conditions have no solution on any piece.

        Under LICQ that refutes the Aubin property: solutions within a multiple of |dx| would converge to one.
        """
        if len(self.weak) > MAX_WEAK or not independent(self.by_s):
            return False
        pieces = [self._split(released) for released in subsets(self.weak)]

        def follows(dx: Array, free: Array, cone: Array) -> bool:
            bounds = [*zip(dx, dx), *((None, None) if moves else (0, 0) for moves in free)]
            return maximise(np.zeros(len(bounds)), bounds, self.J[free], cone) is not None

        axes = np.eye(self.n)[:MAX_WEAK] if len(self.weak) else np.zeros((0, self.n))
        return any(not any(follows(dx, *piece) for piece in pieces) for dx in (*probes(self.n), *axes, *-axes))


def norm(dy_dx: Array, units: Any) -> float:
    """The spectral norm, in the user's units, of a scaled dy/dx."""
    return float(np.linalg.norm(dy_dx * units.y[:, None] / units.x, 2))


def _has_interior(cone: Array) -> bool:
    cone = cone[np.abs(cone).max(axis=1, initial=0) > ZERO]
    if not len(cone):
        return True
    n = cone.shape[1]
    margin = maximise(np.eye(n + 1)[n], [(-1, 1)] * (n + 1), None, np.column_stack([cone, -np.ones(len(cone))]))
    return margin is not None and margin[n] > CLEAR
