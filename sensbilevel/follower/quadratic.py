"""A bilevel problem whose KKT conditions are linear, as a quadratic program with complementarity constraints.

That takes a linear or convex quadratic follower, or an affine variational inequality, with rows that are linear in x
and y together; and a leader with linear rows and an objective that is at most quadratic. Linear rows always have
multipliers, so the program has the same solutions as the bilevel problem. All is in scaled units.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.follower.pieces import Pieces
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.matrices import is_semidefinite
from sensbilevel.numerics.tolerances import CANCELLED, INFINITE
from sensbilevel.solvers.solution import Limits
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.evaluation import buffered, passing_jacobian
from sensbilevel.symbolic.tape import SMOOTH, operations

REMOTE = 1e3  # units from the start: the slack to such a bound would swamp every price and cost
SPREAD = 1e6  # SCIP's tolerance is its inverse


@dataclass(frozen=True)
class Complementarity:
    """min v'Qv / 2 + c'v + constant, with v and Av within limits, and a zero in each pair of slacks.

    v begins with the point w = (x, y, multipliers) of `Pieces`. `pairs` has two rows of places in the limits: the
    follower's constraints, and their multipliers. `upper` says which of those slacks are to an upper limit.
    A remote bound on y gets no multiplier, so unless it is `complete` the program lacks the replies that reach one.
    """

    Q: Any
    c: Array
    constant: float
    A: Any
    limits: Limits
    pairs: Array
    upper: Array
    convex: bool
    complete: bool

    @property
    def well_scaled(self) -> bool:
        """Whether it is complete, with numbers so close together that a verdict within absolute tolerances holds."""
        bounds = np.concatenate(self.limits)
        sizes = [np.abs(part[part != 0]) for part in (self.A.data, np.append(self.c, self.Q.data))]
        moderate = self.complete and max_norm(bounds[np.isfinite(bounds)]) < SPREAD
        return moderate and all(max_norm(one) <= SPREAD * one.min(initial=np.inf) for one in sizes)

    def value(self, v: Array) -> float:
        return float(v @ (self.Q @ v / 2 + self.c)) + self.constant

    def slacks(self, v: Array) -> Array:
        values, (lower, upper) = np.append(v, self.A @ v)[self.pairs], self.limits
        return np.where(self.upper, upper[self.pairs] - values, values - lower[self.pairs])

    def holding(self, held: Array) -> Limits:
        """The limits with these slacks, laid out like `pairs`, at zero."""
        lower, upper = (side.copy() for side in self.limits)
        lower[self.pairs[held & self.upper]] = self.limits.upper[self.pairs[held & self.upper]]
        upper[self.pairs[held & ~self.upper]] = self.limits.lower[self.pairs[held & ~self.upper]]
        return Limits(lower, upper)


def _affine(expression: Any, w: Any) -> tuple[Any, Array]:
    """The matrix and the constant."""
    (differentiate, pattern), origin = passing_jacobian(expression, w, [w]), np.zeros(w.numel())
    return pattern(differentiate(origin)[0]).tocsr(), buffered([w], [ca.densify(expression)])(origin)[0].copy()


def as_complementarity(pieces: Pieces) -> Complementarity | None:
    """None if the problem is not of this kind."""
    scaled, statement, w = pieces.scaled, pieces.statement, pieces.w
    if not (statement.form.convex and statement.form.affine) or statement.convexity.rough:
        return None
    slope = ca.gradient(scaled.F, w)
    parts = ca.vertcat(slope, pieces.rows)
    if not (is_affine(parts, w) and operations(ca.Function("parts", [w], [scaled.F, pieces.rows])) <= SMOOTH):
        return None
    matrix, offsets = _affine(parts, w)
    size, n, count = w.numel(), pieces.n, pieces.pairs
    constant = scaled.leader_values(np.zeros(n), np.zeros(pieces.m))[0]
    if not np.isfinite(offsets.sum() + matrix.sum() + constant):
        return None
    Q, c, A, offsets = matrix[:size], offsets[:size], matrix[size:], offsets[size:]

    # Between two bounds, R is the difference of two multipliers; the upper one becomes a variable.
    fixed = pieces.lower == pieces.upper
    start = np.append(scaled.y0, np.zeros(count - pieces.m))
    near = [np.abs(side - start) < REMOTE for side in (pieces.lower, pieces.upper)]
    below, above = (np.flatnonzero(side & ~fixed) for side in near)
    complete = np.array_equal(near, np.abs([pieces.lower, pieces.upper]) < INFINITE)
    both, only_above = np.intersect1d(below, above), np.setdiff1d(above, below)
    extra, total = len(both), size + len(both)
    A = sp.hstack([A, sp.csr_matrix((np.ones(extra), (both, np.arange(extra))), (A.shape[0], extra))], "csr")
    low_R, high_R = np.where(fixed, -np.inf, 0.0), np.where(fixed, np.inf, 0.0)
    high_R[below], low_R[only_above] = np.inf, -np.inf
    leader = scaled.leader_limits
    limits = Limits(
        np.concatenate([leader.lower[:n], pieces.lower, np.zeros(extra), np.append(low_R, leader.lower[n:]) - offsets]),
        np.concatenate(
            [leader.upper[:n], pieces.upper, np.full(extra, np.inf), np.append(high_R, leader.upper[n:]) - offsets]
        ),
    )
    places = np.concatenate([below, only_above, both])
    pairs = np.array([n + places, np.concatenate([total + below, total + only_above, size + np.arange(extra)])])
    upper = np.array(
        [np.repeat([False, True, second], [len(below), len(only_above), extra]) for second in (True, False)]
    )
    pairs[:, places >= pieces.m] = pairs[::-1, places >= pieces.m]  # for a row, z is the multiplier

    # The duality gap is zero at every solution. Adding a multiple of it can take the products x y out of F.
    pick = sp.eye(count, total, n, format="csr")
    rest = np.zeros(count)
    rest[below], rest[only_above], rest[fixed] = pieces.lower[below], pieces.upper[only_above], pieces.lower[fixed]
    half = pick.T @ sp.hstack([A[:count, :size], sp.csr_matrix((count, extra))])
    gap_slope = pick.T @ offsets[:count] - A[:count].T @ rest
    gap_slope[size:] += pieces.upper[both]
    Q, c, gap = sp.block_diag([Q, sp.csr_matrix((extra, extra))], "csr"), np.append(c, np.zeros(extra)), half + half.T
    convex = not Q.count_nonzero() or is_semidefinite(Q)
    if not convex and (weight := gap.multiply(gap).sum()):
        share = -Q.multiply(gap).sum() / weight
        reduced = (Q + share * gap).multiply(abs(Q + share * gap) > CANCELLED * abs(Q).max()).tocsr()
        if convex := not reduced.count_nonzero() or is_semidefinite(reduced):
            Q, c, constant = reduced, c + share * gap_slope, constant - share * rest @ offsets[:count]
    Q.eliminate_zeros()
    return Complementarity(Q, c, float(constant), A, limits, pairs, upper, convex, complete)
