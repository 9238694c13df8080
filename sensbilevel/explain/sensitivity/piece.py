"""The factorised KKT matrix of one piece, and Newton's method with it for a result that is not exact.

With the rows c that stay at zero and their Lagrangian L, the changes of the unknowns and the multipliers solve

    [[L_ww, c_w'], [c_w, 0]] [dw, dm] = -[L_wp, c_p],

and the objective's derivative is L_p.
"""

from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.explain.sensitivity.conditions.draft import GAINS, NotStationary, entries, named, stacked
from sensbilevel.explain.sensitivity.conditions.lengths import HAIR
from sensbilevel.explain.sensitivity.linearised import Linearised
from sensbilevel.explain.sensitivity.multipliers import Balance
from sensbilevel.explain.sensitivity.singular import Inverse, Pseudoinverse, ReducedInverse, is_moved, null_basis
from sensbilevel.explain.sensitivity.sparse import row_sizes, saddle, scaled, without_noise
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import CANCELLED

EQUILIBRATIONS = 4  # Each of Ruiz's passes halves the exponents by which the rows of the KKT matrix differ.
DENSE_CURVATURE = 4  # A Hessian with so many times the entries of the Jacobian is dense, as that of a squared total is,
LEAST_DENSE_CURVATURE = 50_000  # but below so many its factors take less than a second anyway.
MOST_DIRECTIONS = 120  # A basis of the rows' null space takes some solves for each direction.
EXACT_IMBALANCE = 1e-7  # A point whose conditions hold to this share of their terms needs no Newton step.
LARGEST_IMBALANCE = 1e-2  # One whose conditions fail by more is not taken for an inexact optimum.
LONGEST_CORRECTION = 0.1  # A Newton step beyond this share of a length corrects no error, but leads elsewhere.
PASSED = 1e-6  # The exact optimum is not on a row that a Newton step leaves by this share of a length.
NEWTON_STEPS = 3  # So many take the largest imbalance to an exact point's, since each squares it.


class Piece:
    """The rows of a program that are held at zero, with their KKT matrix.

    Attributes:
        held, released: Those rows, and the ones that let go.
        imbalance: How far the held rows are from balancing the gradient; see `Balance`.
        inverse, factors: The pseudoinverse of D K D, for the matrix K in scaled units, and the diagonal of D.
    """

    def __init__(self, program: Linearised, balance: Balance, lets_go: Array | None = None) -> None:
        """`balance` has the multipliers of all rows."""
        draft = program.draft
        if lets_go is None:
            lets_go = np.zeros(len(draft.is_inequality), bool)
        self.program = program
        self.released = program.rows.at(np.flatnonzero(lets_go))
        # A releasable row hands over to its multiplier.
        multipliers = draft.releasable[lets_go[draft.releasable[:, 0]], 1]
        of_multipliers = named(entries(draft.unknowns, multipliers) - ca.DM(draft.values[multipliers]))
        self.held = stacked([program.rows.at(np.flatnonzero(~lets_go)), of_multipliers])
        selection = sp.identity(len(program.free), format="csr")[program.columns(multipliers)]
        A = sp.vstack([program.A[~lets_go], selection], "csr")
        self._row_units = np.append(program.row_units[~lets_go], draft.lengths[multipliers])
        if lets_go.any():
            balance = program.balance(A)
            if not balance.holds:
                raise NotStationary(GAINS, program.in_user_units(-balance.residual))
        self._residual = balance.residual
        self.imbalance = balance.imbalance

        is_noise = np.abs(balance.multipliers) < CANCELLED * balance.units
        weights = np.where(is_noise, 0.0, balance.multipliers) * program.objective_unit / self._row_units
        self._lagrangian = program.objective + ca.dot(draft.symbol(ca.DM(weights)), self.held.column)
        self._slopes = entries(ca.densify(ca.gradient(self._lagrangian, draft.unknowns)), program.free)
        self._slope_factors = program.lengths / program.objective_unit
        W = scaled(draft.jacobian(self._slopes)[:, program.free], self._slope_factors, program.lengths)
        if not np.isfinite(W.data).all():
            raise NotStationary("the model's functions have no finite curvature there")
        self.inverse, self.factors = _factorised(without_noise((W + W.T) / 2, CANCELLED), A, balance)

    def in_parameters(self, wanted: Array) -> tuple[Any, Array]:
        """Return the right sides for these entries of the parameters as sparse columns, and L_p."""
        draft = copy(self.program.draft)
        # The slope of 0^p in p is zero, but evaluates to 0 log 0.
        draft.values = np.where(draft.values == 0, HAIR, draft.values)
        slopes = draft.jacobian(ca.vertcat(self._slopes, self.held.column), draft.p)[:, wanted]
        right = scaled(slopes, -self.factors * np.append(self._slope_factors, 1 / self._row_units))
        return sp.csc_matrix(right), draft.value(ca.gradient(self._lagrangian, draft.p))[wanted]

    @cached_property
    def correction(self) -> Array:
        """The solution that takes the point's own residuals to zero."""
        violations = self.program.draft.value(self.held.column) / self._row_units
        right = -self.factors * np.append(self._residual, violations)
        return self.inverse.solve(right - self.inverse.null_part(right))

    def step(self, solution: Array) -> Array:
        """Return the change of the unknowns in a solution, in their lengths."""
        return (self.factors * solution.T).T[: len(self.program.free)]


def letting_go(program: Linearised, balance: Balance, rows: Array) -> Piece:
    """Return the piece on which these rows let go, but for those against which the optimum presses.

    Such a row has a multiplier that is small beside the others, but not beside the curvature along it. In the same way
    the exact optimum may lie clear of a row, which then does not count as released.
    """
    piece = Piece(program, balance, rows)
    if not rows.any():
        return piece
    excess = program.draft.value(program.rows.column) / program.row_units + program.A @ piece.step(piece.correction)
    is_fixed = rows & ~is_moved(program.A @ piece.step(piece.inverse.probes()))
    is_pressed = is_fixed & (excess > PASSED)
    if is_pressed.any():
        piece = Piece(program, balance, rows & ~is_pressed)
    piece.released = program.rows.at(np.flatnonzero(rows & ~(is_fixed & (np.abs(excess) > PASSED))))
    return piece


def _factorised(W: Any, A: Any, balance: Balance) -> tuple[Inverse, Array]:
    """Return the inverse of D K D and the diagonal of D, which brings each row's largest entry near to one.

    Where W is dense and the rows leave few directions, their own factors from the `balance` serve in its place.
    """
    factors = np.ones(sum(A.shape))
    if W.nnz > max(DENSE_CURVATURE * A.nnz, LEAST_DENSE_CURVATURE) and A.shape[1] - A.shape[0] <= MOST_DIRECTIONS:
        basis = null_basis(balance.inverse, A.shape[1], MOST_DIRECTIONS)
        if basis is not None:
            return ReducedInverse(W, balance.inverse, basis), factors
    K = saddle(W, A)
    for _ in range(EQUILIBRATIONS):
        step = row_sizes(K) ** -0.5
        K = scaled(K, step, step)
        factors *= step
    return Pseudoinverse(K), factors


class Refined(NamedTuple):
    """A point at which the rows that bind balance the objective's gradient.

    Attributes:
        was_inexact: Whether the result itself is no such point.
        has_crossed: Whether the way from the result has crossed an idle row.
    """

    program: Linearised
    balance: Balance
    was_inexact: bool = False
    has_crossed: bool = False


def refine(program: Linearised) -> Refined:
    """Return the point itself if it is exact, and otherwise the stationary point of its rows that lies next to it.

    Raises:
        NotStationary: There is none.
    """
    given = Refined(program, program.balance(program.A))
    balance = given.balance
    for _ in range(NEWTON_STEPS):
        if not EXACT_IMBALANCE < balance.imbalance <= LARGEST_IMBALANCE:
            break
        piece = Piece(program, balance)
        step = piece.step(piece.correction)
        if not max_norm(step) <= LONGEST_CORRECTION:
            break
        program = program.moved(step)
        balance = program.balance(program.A)
    draft = program.draft
    has_crossed = program is not given.program and bool((draft.value(draft.idle) > 0).any())
    if given.balance.holds and (has_crossed or not balance.holds):
        return given
    if not balance.holds:
        raise NotStationary(GAINS, given.program.in_user_units(-given.balance.residual))
    return Refined(program, balance, not given.balance.holds, has_crossed)
