"""A bilevel problem whose KKT conditions are linear, as a quadratic program with complementarity constraints.

That takes a linear or convex quadratic follower, or an affine variational inequality, with rows that are linear in x
and y together; and a leader with linear rows and an objective that is at most quadratic. Linear rows always have
multipliers, so the program has the same solutions as the bilevel problem. Everything here is in scaled units.

The notation is that of `Conditions`: z = (y, multipliers) is complementary to R = (grad_y L, -g, -h). Where an entry of
y has two bounds, its R is the difference of two multipliers, and that of the upper bound becomes a variable, mu.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.follower.pieces import Pieces
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.matrices import is_semidefinite
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.numerics.tolerances import CANCELLED, INFINITE
from sensbilevel.symbolic.quadratic import read_program

REMOTE = 1e3  # The slack to a bound that is so far from the start would swamp every multiplier and cost.
SPREAD = 1e6  # SCIP's tolerance is the inverse of this, so it cannot weigh numbers that are further apart.
LSQR_SWEEPS = 10  # Iterations for each unknown. In exact arithmetic one would do.


@dataclass(frozen=True, eq=False)
class Complementarity:
    """A quadratic program in v = (x, y, multipliers, mu), in which one slack of each pair must vanish.

    Attributes:
        program: The problem without the pairs, which is a relaxation of it.
        pairs: A column for each pair, of two places in (v, Av): the follower's constraint above its multiplier.
        is_upper: Laid out like `pairs`, whether each slack is the distance to an upper limit.
        convex: Whether the objective is convex.
        complete: Whether each bound on y has a multiplier. A remote one gets none, and then the program lacks the
            replies that reach it.
        steps: An integer of the user's is scaled like any variable, so it is a multiple of its entry here. The entry
            of a continuous variable is zero.
    """

    program: QuadraticProgram
    pairs: Array
    is_upper: Array
    convex: bool
    complete: bool
    steps: Array

    @property
    def pair_count(self) -> int:
        """The number of pairs."""
        return int(self.pairs.shape[1])

    @cached_property
    def slack_limits(self) -> Array:
        """The limit from which each slack is measured, laid out like `pairs`."""
        lower, upper = self.program.limits
        return np.where(self.is_upper, upper[self.pairs], lower[self.pairs])

    def slacks(self, v: Array) -> Array:
        """Return the slacks at v, laid out like `pairs`."""
        values = self.program.activities(v)[self.pairs]
        return np.where(self.is_upper, self.slack_limits - values, values - self.slack_limits)

    def holding(self, held: Array) -> Limits:
        """Return the limits that fix these slacks at zero. `held` is a mask that is laid out like `pairs`."""
        lower, upper = (side.copy() for side in self.program.limits)
        at_upper = held & self.is_upper
        at_lower = held & ~self.is_upper
        lower[self.pairs[at_upper]] = self.slack_limits[at_upper]
        upper[self.pairs[at_lower]] = self.slack_limits[at_lower]
        return Limits(lower, upper)

    def is_well_scaled(self, objective_size: float = 0.0) -> bool:
        """Return whether it is complete, with numbers so close together that absolute tolerances give a true verdict.

        If the objective is known to be of a size that is fair beside its costs, a tiny cost on a variable with a short
        range cannot matter, and does not count.
        """
        program = self.program
        limits = np.concatenate(program.limits)
        if not (self.complete and max_norm(limits[np.isfinite(limits)]) < SPREAD):
            return False
        costs = program.c
        if max_norm(costs) < objective_size * SPREAD**0.5:
            is_confined = program.bounds.upper - program.bounds.lower < REMOTE
            is_tiny = np.abs(costs) * SPREAD < max_norm(costs)
            costs = costs[~(is_confined & is_tiny)]
        return _are_close(program.A.data) and _are_close(np.append(costs, program.Q.data))


def _are_close(numbers: Array) -> bool:
    """Return whether the nonzeros are within a factor of `SPREAD` of each other."""
    magnitudes = np.abs(numbers[numbers != 0])
    return bool(max_norm(magnitudes) <= SPREAD * magnitudes.min(initial=np.inf))


class _BoundKinds:
    """The entries of z, sorted by which of their bounds get a multiplier.

    Attributes:
        fixed: A mask of the entries whose bounds are equal. Their R is free.
        lower, upper_only: The places of the others with a lower bound, and of those with an upper bound alone.
        both: The places in `lower` that have an upper bound too, and so an entry in mu.
        complete: Whether no bound was left out for being remote.
    """

    def __init__(self, pieces: Pieces) -> None:
        start = np.append(pieces.scaled.y0, np.zeros(pieces.pairs - pieces.m))
        sides = np.array([pieces.lower, pieces.upper])
        is_near = np.abs(sides - start) < REMOTE
        self.fixed = pieces.lower == pieces.upper
        has_lower, has_upper = is_near & ~self.fixed
        self.lower = np.flatnonzero(has_lower)
        self.upper_only = np.flatnonzero(has_upper & ~has_lower)
        self.both = np.flatnonzero(has_lower & has_upper)
        self.complete = np.array_equal(is_near, np.abs(sides) < INFINITE)

    def residual_limits(self) -> Limits:
        """Return the limits of R + mu. It is zero for an entry of z that has no bound."""
        lower = np.where(self.fixed, -np.inf, 0.0)
        upper = np.where(self.fixed, np.inf, 0.0)
        upper[self.lower] = np.inf
        lower[self.upper_only] = -np.inf
        return Limits(lower, upper)


def as_complementarity(pieces: Pieces) -> Complementarity | None:
    """Return the problem in this form, or None if it is not of this kind."""
    statement = pieces.statement
    if not (statement.form.convex and statement.form.affine) or statement.convexity.rough:
        return None
    n = pieces.n
    leader = pieces.scaled.leader_limits
    row_count = pieces.rows.numel()
    bounds = leader.at(slice(n)).followed_by(Limits(pieces.lower, pieces.upper))
    program = read_program(pieces.w, pieces.F, pieces.rows, bounds.followed_by(_zero_limits(row_count)))
    if program is None:
        return None

    # The rows are (R, links, G, H). They were read as equalities, so their limits show their constant terms.
    offsets = -program.row_limits.lower
    kinds = _BoundKinds(pieces)
    row_limits = kinds.residual_limits().followed_by(_zero_limits(pieces.links)).followed_by(leader.at(slice(n, None)))
    program = program.within(bounds.followed_by(row_limits.minus(offsets)))
    mu_count = len(kinds.both)
    mu_columns = sp.csr_matrix((np.ones(mu_count), (kinds.both, np.arange(mu_count))), (row_count, mu_count))
    program = program.with_columns(mu_columns, Limits(np.zeros(mu_count), np.full(mu_count, np.inf)))

    convex = program if _is_convex(program.Q) else _convexified(program, pieces, kinds, offsets[: pieces.pairs])
    pairs, is_upper = _pairs(pieces, kinds)
    steps = np.zeros(program.size)
    steps[:n] = statement.integer[:n] / pieces.scaled.units.x
    return Complementarity(convex or program, pairs, is_upper, convex is not None, kinds.complete, steps)


def _zero_limits(count: int) -> Limits:
    return Limits(np.zeros(count), np.zeros(count))


def _is_convex(Q: Any) -> bool:
    return not Q.count_nonzero() or is_semidefinite(Q)


def _pairs(pieces: Pieces, kinds: _BoundKinds) -> tuple[Array, Array]:
    """Return `pairs` and `is_upper`, for the lower bounds, then the lone upper bounds, and then those with a mu."""
    first_mu = pieces.n + pieces.pairs
    first_row = first_mu + len(kinds.both)
    entries = np.concatenate([kinds.lower, kinds.upper_only, kinds.both])
    partners = [first_row + kinds.lower, first_row + kinds.upper_only, np.arange(first_mu, first_row)]
    pairs = np.array([pieces.n + entries, np.concatenate(partners)])
    counts = [len(partner) for partner in partners]
    is_upper = np.array([np.repeat([False, True, True], counts), np.repeat([False, True, False], counts)])
    # For a row of the follower, z is the multiplier and R the constraint. Both slacks are to lower limits.
    of_a_row = entries >= pieces.m
    pairs[:, of_a_row] = pairs[::-1, of_a_row]
    return pairs, is_upper


def _convexified(
    program: QuadraticProgram, pieces: Pieces, kinds: _BoundKinds, offsets: Array
) -> QuadraticProgram | None:
    """Return the program with a convex objective that agrees with its own at all complementary points, or else None.

    Let b be the bound of an entry z_i that its R_i + mu_i is complementary to, and u its upper bound. Then

        z_i R_i - b (R_i + mu_i) + u mu_i = 0

    at every such point. Adding multiples of these can take products such as toll times flow out of the objective.
    `offsets` are the constant terms of R.
    """
    count = pieces.pairs
    first_mu = pieces.n + count
    mu_count = program.size - first_mu
    z = sp.eye(count, program.size, pieces.n, format="csr")
    R_plus_mu = program.A[:count]
    R = sp.hstack([R_plus_mu[:, :first_mu], sp.csr_matrix((count, mu_count))], "csr")
    u_times_mu = sp.csr_matrix((pieces.upper[kinds.both], (kinds.both, first_mu + np.arange(mu_count))), z.shape)
    b = np.zeros(count)
    b[kinds.lower] = pieces.lower[kinds.lower]
    b[kinds.upper_only] = pieces.upper[kinds.upper_only]
    b[kinds.fixed] = pieces.lower[kinds.fixed]

    for weights in _cancelling_weights(program.Q, z, R, has_prices=bool(pieces.links)):
        products = z.T @ sp.diags(weights) @ R
        Q = program.Q + products + products.T
        Q = Q.multiply(abs(Q) > CANCELLED * abs(program.Q).max()).tocsr()
        Q.eliminate_zeros()
        if _is_convex(Q):
            slope = z.T @ (weights * offsets) - R_plus_mu.T @ (weights * b) + u_times_mu.T @ weights
            constant = program.constant - float((weights * b) @ offsets)
            return replace(program, Q=Q, c=program.c + slope, constant=constant)
    return None


def _cancelling_weights(Q: Any, z: Any, R: Any, has_prices: bool) -> Iterator[Array]:
    """Yield weights on the products z_i R_i that cancel as much of Q as they can, in the sense of least squares.

    Equal weights give a multiple of the follower's duality gap, which serves for tolls. A shadow price times the
    output of one supplier needs a weight of its own for each product.
    """
    products = z.T @ R
    gap = products + products.T
    squared_norm = gap.multiply(gap).sum()
    if squared_norm:
        yield np.full(R.shape[0], -Q.multiply(gap).sum() / squared_norm)
    if has_prices and R.nnz:
        yield _separate_weights(Q, z, R)


def _separate_weights(Q: Any, z: Any, R: Any) -> Array:
    """Return the weight for each product z_i R_i with which their sum best cancels Q off its diagonal.

    Squares of the follower's own variables may stay, or appear. Only a product of two stands in the way of convexity.
    """
    from scipy.sparse.linalg import lsqr

    size = Q.shape[0]
    count = R.shape[0]
    terms = R.tocoo()
    first, second = np.sort([z.indices[terms.row], terms.col], axis=0).astype(np.int64)
    is_mixed = first != second
    # Each entry of Q above its diagonal that some product reaches is one equation.
    entries, equations = np.unique((first * size + second)[is_mixed], return_inverse=True)
    system = sp.csr_matrix((terms.data[is_mixed], (equations, terms.row[is_mixed])), (len(entries), count))
    if not entries.size:
        return np.zeros(count)
    wanted = -np.asarray(Q[entries // size, entries % size]).ravel()
    weights = lsqr(system, wanted, atol=0, btol=0, conlim=0, iter_lim=LSQR_SWEEPS * count)[0]
    return np.where(np.abs(weights) > CANCELLED * max_norm(weights), weights, 0.0)
