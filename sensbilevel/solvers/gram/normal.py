"""Solve the systems of an interior-point method whose rows hold dense data, as those of a support vector machine do.

    [ H + diag(theta)   J'       ] [ dv ]   [ a ]
    [ J                 -diag(d) ] [ dy ] = [ b ]

A *local* variable has no curvature but its own, and is either a slack in one row or a *link* between two, like the
bound on an absolute value. With those eliminated, the rows have the matrix R = diag(d) + J_l (H_l + theta_l)^-1 J_l',
whose blocks have one or two rows. With the rows eliminated too, the *shared* variables have the small dense matrix
H_s + diag(theta_s) + J_s' R^-1 J_s (Ferris and Munson, 2002).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import CANCELLED, ROUNDING
from sensbilevel.runtime import clock
from sensbilevel.solvers.gram.layout import MOST_BLOCKS, MOST_HESSIAN_ENTRIES

RIGID = 1e30  # A variable with this curvature does not move, and a row with this d is not felt.
SHIFT = 1e-8  # As theta and d, this leaves half the digits to the rows and half to H.
REFINEMENTS = 8  # Each gains some six digits, unless the system is nearly singular.

Solver = Callable[[Array, Array], tuple[Array, Array]]


class _Part(NamedTuple):
    """Shared variables and rows that are coupled to no others, and their dense part of J.

    `partners` has for each row the place among `rows` of the one that it is linked to, or else its own place.
    """

    variables: Array
    rows: Array
    partners: Array
    J: Array


class _RowInverse(NamedTuple):
    """The inverse of the system in the links and the rows. Its closed form loses no digits where theta or d vanish.

    Attributes:
        own, across: The entries of R^-1 on the diagonal, and in the column of the row's partner.
        gains: How each row's dy depends on the right-hand side of its link.
        of_links: How each link's dv depends on its own right-hand side.
    """

    own: Array
    across: Array
    gains: Array
    of_links: Array


class NormalEquations:
    """The elimination for one Jacobian, and one sparsity of the Hessian.

    Attributes:
        fits: Whether its dense matrices fit in memory. If not, it cannot be used.
    """

    def __init__(self, H: sp.csc_matrix, J: sp.csc_matrix) -> None:
        self._H = H
        self._J = J
        n = H.shape[0]
        is_coupled = np.diff(H.indptr) > (H.diagonal() != 0)
        counts = np.diff(J.indptr)
        is_slack = ~is_coupled & (counts <= 1)
        self._slacks = np.flatnonzero(is_slack)
        self._J_slack = sp.csr_matrix(J[:, is_slack])
        self._J_slack_squared = self._J_slack.power(2)

        links = np.flatnonzero(~is_coupled & (counts == 2))
        entries = J.indptr[links] + np.arange(2)[:, None]
        is_sole = (np.bincount(J.indices[entries].ravel(), minlength=1)[J.indices[entries]] == 1).all(axis=0)
        self._links = links[is_sole]
        self._link_rows = J.indices[entries[:, is_sole]]  # Like the next, it has a column for each link.
        self._link_entries = J.data[entries[:, is_sole]]
        self._partners = np.arange(J.shape[0])
        self._partners[self._link_rows] = self._link_rows[::-1]
        is_local = is_slack.copy()
        is_local[self._links] = True

        no_edges = sp.csc_matrix((n + J.shape[0], J.shape[0]))
        _, labels = connected_components(sp.hstack([sp.vstack([H, J], "csc"), no_edges], "csc"), directed=False)
        with_shared = np.unique(labels[:n][~is_local])
        widths = np.bincount(labels[:n][~is_local], minlength=len(labels))
        heights = np.bincount(labels[n:], minlength=len(labels))
        self.fits = len(with_shared) <= MOST_BLOCKS and widths @ (widths + heights) <= MOST_HESSIAN_ENTRIES
        self._parts = []
        for label in with_shared if self.fits else ():
            variables = np.flatnonzero((labels[:n] == label) & ~is_local)
            rows = np.flatnonzero(labels[n:] == label)
            partners = np.searchsorted(rows, self._partners[rows])
            self._parts.append(_Part(variables, rows, partners, J[:, variables][rows].toarray()))

    def serves(self, H: sp.csc_matrix, J: sp.csc_matrix) -> bool:
        """Whether it holds for these matrices too."""
        known = self._H
        return J is self._J and np.array_equal(H.indptr, known.indptr) and np.array_equal(H.indices, known.indices)

    def factorise(self, H: sp.csc_matrix, theta: Array, d: Array) -> Solver | None:
        """Return the map (a, b) -> (dv, dy), or None if H is not semidefinite. theta and d must be positive."""
        curvatures = H.diagonal() + theta
        slacks = self._slacks
        inverse = self._row_inverse(curvatures[self._links], d + self._J_slack_squared @ (1 / curvatures[slacks]))
        factors = []
        for variables, rows, partners, J in self._parts:
            clock.check()
            weighted = inverse.own[rows, None] * J
            if self._links.size:
                weighted += inverse.across[rows, None] * J[partners]
            S = H[:, variables][variables].toarray() + J.T @ weighted
            S[np.diag_indices_from(S)] = (1 + ROUNDING) * S.diagonal() + theta[variables]
            factor, failed = lapack.dpotrf(S)
            if failed:
                return None
            factors.append(factor)

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            b = b - self._J_slack @ (a / curvatures)[slacks]
            of_links = np.zeros(len(b))
            of_links[self._link_rows] = a[self._links]

            def multipliers(left: Array) -> Array:
                """dy, if so much of b is left to the local variables and to d."""
                return inverse.gains * of_links - inverse.own * left - inverse.across * left[self._partners]

            dv = np.zeros(len(a))
            dy = multipliers(b)
            for (variables, rows, _, J), factor in zip(self._parts, factors):
                dv[variables] = lapack.dpotrs(factor, a[variables] - dy[rows] @ J)[0]
                b[rows] -= J @ dv[variables]
            dy = multipliers(b)
            dv[self._links] = inverse.of_links * a[self._links] + (inverse.gains * b)[self._link_rows].sum(axis=0)
            dv[slacks] = (a[slacks] - dy @ self._J_slack) / curvatures[slacks]
            return dv, dy

        return solve

    def _row_inverse(self, curvatures: Array, d: Array) -> _RowInverse:
        """Invert [[c, j'], [j, -diag(d)]] for each link, which has the curvature c and the two entries j in J."""
        rows = self._link_rows
        j = self._link_entries
        other_d = d[rows[::-1]]
        determinants = curvatures * other_d.prod(axis=0) + (j**2 * other_d).sum(axis=0)
        inverse = _RowInverse(1 / d, np.zeros(len(d)), np.zeros(len(d)), other_d.prod(axis=0) / determinants)
        inverse.own[rows] = (curvatures * other_d + j[::-1] ** 2) / determinants
        inverse.across[rows] = -j.prod(axis=0) / determinants
        inverse.gains[rows] = j * other_d / determinants
        return inverse

    def on_active_set(self, H: sp.csc_matrix, free: Array) -> Callable[[Array], Array] | None:
        """Return the solver of the KKT system on the free variables and the active rows, or None as `factorise` does.

        That system has theta = d = 0. It is factorised with small ones, whose bias refinement takes out again.
        """
        n = H.shape[0]
        J = self._J
        solve = self.factorise(H, *np.split(np.where(free, SHIFT, RIGID), [n]))
        if solve is None:
            return None

        def refined(right: Array) -> Array:
            if right.ndim > 1:
                return np.column_stack([refined(column) for column in right.T])
            answer = np.zeros(len(right))
            for _ in range(REFINEMENTS):
                residual = free * (right - np.append(H @ answer[:n] + J.T @ answer[n:], J @ answer[:n]))
                correction = free * np.concatenate(solve(residual[:n], residual[n:]))
                answer += correction
                if not max_norm(correction) > CANCELLED * max_norm(answer):
                    break
            return answer

        return refined
