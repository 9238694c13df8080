"""A bilevel problem whose KKT conditions are linear, as a quadratic program with complementarity constraints.

That takes a linear or convex quadratic follower, or an affine variational inequality, with rows that are linear in x
and y together; and a leader with linear rows and an objective that is at most quadratic. Linear rows always have
multipliers, so the program has the same solutions as the bilevel problem. All is in scaled units.
"""

from collections.abc import Iterator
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
from sensbilevel.symbolic.derivatives import affine_parts, is_affine
from sensbilevel.symbolic.tape import SMOOTH, operations

REMOTE = 1e3  # units from the start: the slack to such a bound would swamp every price and cost
SPREAD = 1e6  # SCIP's tolerance is its inverse


@dataclass(frozen=True)
class Complementarity:
    """min v'Qv / 2 + c'v + constant, with v and Av within limits, and a zero in each pair of slacks.

    v begins with the point w = (x, y, multipliers) of `Pieces`. `pairs` has two rows of places in the limits: the
    follower's constraints, and their multipliers. `upper` says which of those slacks are to an upper limit.
    A remote bound on y gets no multiplier, so unless it is `complete` the program lacks the replies that reach one.
    An integer entry of x is a multiple of its entry in `steps`, which is zero for the others.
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
    steps: Array

    def is_well_scaled(self, size: float = 0.0) -> bool:
        """Whether it is complete, with numbers so close together that a verdict within absolute tolerances holds.

        If the objective is known to have a fair `size`, a tiny cost on a confined variable cannot matter.
        """
        bounds, (lower, upper) = np.concatenate(self.limits), self.limits.at(slice(len(self.c)))
        harmless = (upper - lower < REMOTE) & (np.abs(self.c) * SPREAD < max_norm(self.c))
        harmless &= max_norm(self.c) < size * SPREAD**0.5
        sizes = [np.abs(part[part != 0]) for part in (self.A.data, np.append(self.c[~harmless], self.Q.data))]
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


def as_complementarity(pieces: Pieces) -> Complementarity | None:
    """None if the problem is not of this kind."""
    scaled, statement, w = pieces.scaled, pieces.statement, pieces.w
    if not (statement.form.convex and statement.form.affine) or statement.convexity.rough:
        return None
    slope = ca.gradient(pieces.F, w)
    parts = ca.vertcat(slope, pieces.rows)
    if not (is_affine(parts, w) and operations(ca.Function("parts", [w], [pieces.F, pieces.rows])) <= SMOOTH):
        return None
    matrix, offsets = affine_parts(parts, w)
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
    leader, low_R, high_R = scaled.leader_limits, *(np.pad(side, (0, pieces.links)) for side in (low_R, high_R))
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

    # Each pair's product is zero at every solution. Adding multiples of them can take the products x y out of F.
    rest, widths = np.zeros(count), sp.csr_matrix((pieces.upper[both], (both, size + np.arange(extra))), (count, total))
    rest[below], rest[only_above], rest[fixed] = pieces.lower[below], pieces.upper[only_above], pieces.lower[fixed]
    pick, R = sp.eye(count, total, n, format="csr"), sp.hstack([A[:count, :size], sp.csr_matrix((count, extra))], "csr")
    Q, c = sp.block_diag([Q, sp.csr_matrix((extra, extra))], "csr"), np.append(c, np.zeros(extra))
    convex = not Q.count_nonzero() or is_semidefinite(Q)
    for weights in () if convex else _cancelling_weights(Q, pick, R, bool(pieces.links)):
        half = pick.T @ sp.diags(weights) @ R
        reduced = (reduced := Q + half + half.T).multiply(abs(reduced) > CANCELLED * abs(Q).max()).tocsr()
        if convex := not reduced.count_nonzero() or is_semidefinite(reduced):
            slope = pick.T @ (weights * offsets[:count]) - A[:count].T @ (weights * rest) + widths.T @ weights
            Q, c, constant = reduced, c + slope, constant - (weights * rest) @ offsets[:count]
            break
    Q.eliminate_zeros()
    steps = statement.integer[:n] / scaled.units.x
    return Complementarity(Q, c, float(constant), A, limits, pairs, upper, convex, complete, steps)


def _cancelling_weights(Q: Any, pick: Any, R: Any, singly: bool) -> Iterator[Array]:
    """Weights on the products z_i R_i that cancel most of Q. Equal ones give the duality gap, which serves for tolls.
    A price times one supplier's output needs those of the other suppliers `singly`."""
    gap = (half := pick.T @ R) + half.T
    if weight := gap.multiply(gap).sum():
        yield np.full(R.shape[0], -Q.multiply(gap).sum() / weight)
    if singly and R.nnz:
        from scipy.sparse.linalg import lsqr

        terms = R.tocoo()
        first, second = np.sort([pick.indices[terms.row], terms.col], axis=0).astype(np.int64)
        entries, places = np.unique(first * Q.shape[0] + second, return_inverse=True)
        products = sp.csr_matrix(
            (terms.data * (1 + (first == second)), (places, terms.row)), (len(entries), R.shape[0])
        )
        wanted = -np.asarray(Q[entries // Q.shape[0], entries % Q.shape[0]]).ravel()
        # Squares of the follower's own variables may stay, or appear: only a product of two stands in the way.
        mixed = entries // Q.shape[0] != entries % Q.shape[0]
        weights = lsqr(products[mixed], wanted[mixed], atol=0, btol=0, conlim=0, iter_lim=10 * R.shape[0])[0]
        yield weights * (np.abs(weights) > CANCELLED * max_norm(weights))
