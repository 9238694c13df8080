"""The coderivative test (30) and the Lipschitz bound of the QVI paper's Theorem 4.1, with the test point s = y.

There the theorem's multipliers enter only through mu = v - lambda w, and its estimate reads

    D*S(x, y)(y*)  within  {B'mu :  A'mu = -y*,  mu in C},

where A and B are the gradients in y and x of the active constraints g0(x, y, y). In the cone C, an entry is free
if its constraint is an equality or has a positive multiplier w, and nonnegative otherwise.
"""

import math
from typing import Literal, NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import orth

from sensbilevel.certify.stability.local import CLEAR, MAX_WEAK, ZERO, Local, independent, maximise, probes, subsets
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import EXACT, FEASIBLE
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.symbolic.derivatives import is_affine

NOT_SHARP = (
    "the theorem's calmness and inner semicontinuity are shown only at a nondegenerate vertex or for a linear "
    "follower with a fixed cost, and elsewhere its formula can fall below the true modulus"
)


class ModulusBound(NamedTuple):
    """The outcome of test (30), the bound, and why it is what it is."""

    test: bool | None
    value: float
    reason: str

    @property
    def status(self) -> Literal["finite", "infinite", "inconclusive"]:
        if math.isnan(self.value):
            return "inconclusive"
        return "infinite" if self.value == math.inf else "finite"


def theorem_bound(form: Formulation, local: Local, convex: bool) -> ModulusBound:
    """Apply the test and the theorem. `convex` says that the follower is convex at and around the point."""
    if not _mfcq(local):
        return ModulusBound(None, math.nan, "the follower's constraints fail the MFCQ, which the theorem assumes")
    free = _free_entries(local)
    if moves_without_y(local, free):
        return ModulusBound(False, math.inf, "the coderivative test fails")
    if not convex:
        return ModulusBound(
            True, math.nan, "the follower is not provably convex, so the theorem's hypotheses are not shown"
        )
    variables = ca.vertcat(form.p, form.v)
    affine = is_affine(form.rows, variables)
    # At a nondegenerate vertex, the inner problem has one solution, which moves smoothly, and the gap grows
    # linearly with the active slacks. These give an error bound on the graph if they are regular or affine.
    vertex = len(free) == local.m and free.all() and independent(local.by_s)
    if vertex and (affine or local.branches is not None):
        reason = "the hypotheses hold, as the solution is a nondegenerate vertex"
    # With polyhedral graphs, calmness is Robinson's theorem and inner semicontinuity is Hoffman's.
    elif affine and not ca.depends_on(ca.gradient(form.objective, form.v), variables):
        reason = "the hypotheses hold, as the follower is linear with a fixed cost"
    else:
        return ModulusBound(True, math.nan, NOT_SHARP)
    if (~free).sum() > MAX_WEAK:
        return ModulusBound(True, math.nan, f"more than {MAX_WEAK} active constraints have no positive multiplier")
    return ModulusBound(True, _supremum(local, free), reason)


def moves_without_y(local: Local, free: Array) -> bool:
    """Whether some mu, nonnegative outside `free`, has A'mu = 0 but not B'mu = 0."""
    if not len(free):
        return False
    box = [(-1.0 if is_free else 0.0, 1.0) for is_free in free]
    for direction in probes(local.n):
        gain = local.by_x @ direction
        mu = maximise(gain, box, local.by_y.T)
        if mu is not None and gain @ mu > CLEAR:
            return True
    return False


def _mfcq(local: Local) -> bool:
    """Whether the Mangasarian-Fromovitz constraint qualification holds.

    In its dual form, no combination of the gradients vanishes that has nonnegative weights on the inequalities.
    """
    if independent(local.by_s):
        return True
    signed = ~local.equality
    weights = maximise(1.0 * signed, [(0, 1) if one else (None, None) for one in signed], local.by_s.T)
    return independent(local.by_s[local.equality]) and weights is not None and weights[signed].sum() < 0.5


def _free_entries(local: Local) -> Array:
    """Mark the equalities, and the constraints that are positive in some multiplier vector."""
    free = local.equality | (local.multipliers > ZERO)
    if not independent(local.by_s):
        bounds = [(None, None) if is_free else (0, 1) for is_free in free]
        for index in np.flatnonzero(~free):
            # Look for a direction within the set of multipliers that raises this entry.
            change = maximise(1.0 * (np.arange(len(free)) == index), bounds, local.by_s.T)
            free[index] = change is not None and change[index] > CLEAR
    return free


def _supremum(local: Local, free: Array) -> float:
    """Find the largest |B'mu| over mu in C with |A'mu| <= 1, in the user's units, given that (30) holds.

    A convex function is largest on a face of C with independent rows of A, and there at a singular vector.
    """
    A = local.by_y
    B = local.by_x
    # The free rows are replaced by independent combinations. By (30), B vanishes on those that this drops.
    basis = orth(A[free], EXACT).T if free.any() else np.zeros((0, 0))
    largest = 0.0
    for face in subsets(np.flatnonzero(~free)):
        A_face = np.vstack([basis @ A[free], A[face]])
        B_face = np.vstack([basis @ B[free], B[face]])
        if not (len(A_face) and independent(A_face, EXACT)):
            continue
        to_mu = np.linalg.pinv((A_face / local.units.y).T)
        _, sizes, directions = np.linalg.svd((B_face / local.units.x).T @ to_mu, full_matrices=False)
        for size, mu in zip(sizes, directions @ to_mu.T):
            signed = mu[len(basis) :]
            slack = FEASIBLE * np.abs(mu).max()
            if (signed >= -slack).all() or (signed <= slack).all():
                largest = max(largest, float(size))
    return largest
