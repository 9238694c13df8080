"""Newton's steps within the span of a few sparse directions, each as a small dense QP for DAQP."""

from typing import NamedTuple

import daqp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import EXACT, ROUNDING
from sensbilevel.solvers.daqp_codes import NO_CUTOFF, NO_LIMIT, SOLVED, ZERO_TOLERANCE

OWN_CURVATURE = 1e-8  # Directions may cancel in the curved variables, so each gets this share more of its curvature.
PARALLEL_DIGITS = 11  # Two rows are parallel if their products with two random vectors have one ratio to these digits.
TOLERANCES = (EXACT, 1e-10, 1e-8)  # Where DAQP cycles, it starts afresh with the next tolerance on the limits,
MORE_DAMPING = 100.0  # and with a QP that is conditioned better by this factor.


class SubspaceStep(NamedTuple):
    """The change in the variables, and the active limits' share in the gradient along each direction."""

    change: Array
    reaction: Array


class Subspace:
    """The points v + Z t within the limits.

    Entries in series move in step, as the arcs of a path do. The QP has one row for each such group, with its tightest
    limits, which makes it several times smaller and less degenerate.
    """

    def __init__(self, directions: sp.csr_matrix, n: int, limits: Limits, damping: Array) -> None:
        """`directions` has a column for each direction, and a row for each of the n variables and then for each row."""
        self._damping = damping
        self._Z = directions[:n].tocsc()
        is_limited = np.isfinite(limits.lower) | np.isfinite(limits.upper)
        self._entries = np.flatnonzero(is_limited & (np.diff(directions.indptr) > 0))
        self._limits = limits.at(self._entries)
        rates = directions[self._entries]

        # Parallel rows make a group, for which the first of them stands.
        one, other = (rates @ np.random.default_rng(0).uniform(1, 2, (rates.shape[1], 2))).T
        ratios = np.round(other / one, PARALLEL_DIGITS)
        _, first, self._groups = np.unique(ratios, return_index=True, return_inverse=True)
        A = rates[first].toarray()
        lengths = np.abs(A).max(axis=1)
        self._A = A / lengths[:, None]
        self._rates = one / (one[first] / lengths)[self._groups]  # of each entry, as its group's row rises by one
        self._multipliers = np.zeros(len(A))

    def step(self, H: sp.csc_matrix, gradient: Array, entries: Array, is_rough: bool) -> SubspaceStep | None:
        """Minimise gradient . d + d'H d / 2 + damping . t^2 / 2 over d = Z t, from a point with these entries.

        A rough step may miss the limits by more. Return None if DAQP finds no solution.
        """
        ends = np.array(self._limits.minus(entries[self._entries])) / self._rates
        low = np.full(len(self._A), -NO_LIMIT)
        high = np.full(len(self._A), NO_LIMIT)
        np.maximum.at(low, self._groups, ends.min(axis=0))
        np.minimum.at(high, self._groups, ends.max(axis=0))
        Q = (self._Z.T @ (H @ self._Z)).toarray()
        added = OWN_CURVATURE * Q.diagonal() + self._damping
        for tolerance in TOLERANCES[1:] if is_rough else TOLERANCES:
            found = self._solve(Q + np.diag(added), self._Z.T @ gradient, Limits(low, high), tolerance)
            if found is not None:
                return found
            self._multipliers = np.zeros(len(low))
            added = MORE_DAMPING * added
        return None

    def residual(self, gradient: Array, step: SubspaceStep) -> float:
        """Return the error of stationarity in the subspace, for the gradient at the end of this step."""
        return max_norm(self._Z.T @ gradient + step.reaction)

    def _solve(self, Q: Array, c: Array, limits: Limits, tolerance: float) -> SubspaceStep | None:
        """DAQP gets the QP in R t, where Q = R'R, because LAPACK makes that change many times faster than it would."""
        unit = float(np.median(Q.diagonal()))  # DAQP's tolerances are absolute.
        R, failed = lapack.dpotrf(Q / unit)
        if failed or not np.isfinite(R.sum()):
            return None
        transformed = lapack.dtrtrs(R, np.vstack([c / unit, self._A]).T, trans=1)[0].T
        u, _, flag, report = daqp.solve(
            np.eye(len(c)), transformed[0], transformed[1:], limits.upper, limits.lower,
            np.zeros(len(self._A), np.intc), dual_start=self._multipliers,
            primal_tol=tolerance, dual_tol=ROUNDING, zero_tol=ZERO_TOLERANCE, progress_tol=-1.0, eps_prox=0.0,
            fval_bound=NO_CUTOFF, iter_limit=100 + 2 * len(c),
        )  # fmt: skip
        if flag != SOLVED:
            return None
        self._multipliers = report["lam"]
        return SubspaceStep(self._Z @ lapack.dtrtrs(R, u)[0], unit * self._multipliers @ self._A)
