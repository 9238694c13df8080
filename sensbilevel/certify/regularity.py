"""The follower's regularity at a KKT point: LICQ, strict complementarity and second-order sufficiency."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.follower.follower import Follower
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.convexity import is_positive

ACTIVE = 1e-6  # a scaled slack or multiplier below this is zero
SINGULAR = 1e-8
MAX_WEAK = 8  # faces of the critical cone are enumerated up to this many weakly active constraints


class Regularity(NamedTuple):
    licq: bool = False
    strict_complementarity: bool = False
    second_order_sufficient: bool = False


def regularity(follower: Follower, p: Array, y: Array, multipliers: Array | None) -> Regularity:
    """Without multipliers, only LICQ can hold."""
    program, (lower, upper), m = follower.program, follower.limits, len(y)
    values = np.concatenate([y, program.values(y, p)[1]])
    lam = np.zeros(len(values)) if multipliers is None else multipliers
    at_upper = upper - values <= ACTIVE
    active = at_upper | (values - lower <= ACTIVE)
    weak = active & (lower < upper) & (np.abs(lam) <= 0.1 * ACTIVE)
    H, J = program.kernel.linearise(y, p, lam)
    if not program.small:
        licq, second_order = _large(follower, p, H, J, active, active & ~weak)
    elif not (np.isfinite(H).all() and np.isfinite(J).all()):
        licq = second_order = False
    else:
        normals = np.vstack([np.eye(m), J]) * np.where(at_upper, 1.0, -1.0)[:, None]
        count = int(active.sum())
        licq = count <= m and _null_space(normals[active]).shape[1] == m - count
        second_order = _positive_on_cone(H, normals[active & ~weak], normals[weak])
    known = multipliers is not None
    return Regularity(licq, known and not weak.any(), known and second_order)


def _null_space(A: Array) -> Array:
    if not len(A):
        return np.eye(A.shape[1])
    _, singular_values, basis = np.linalg.svd(A)
    return basis[int((singular_values > ACTIVE).sum()) :].T


def _positive_on_cone(H: Array, equalities: Array, inequalities: Array) -> bool:
    """Whether d'Hd > 0 for all nonzero d with equalities @ d = 0 and inequalities @ d <= 0.

    The least curvature on a polyhedral cone is reached at an eigenvector of H restricted to one of its faces.
    """
    for size in range(len(inequalities) + 1):
        for face in combinations(range(len(inequalities)), size):
            Z = _null_space(np.vstack([equalities, inequalities[list(face)]]))
            curvatures, directions = np.linalg.eigh(Z.T @ H @ Z)
            flat = Z @ directions[:, curvatures <= SINGULAR]
            if not size and (not flat.size or len(inequalities) > MAX_WEAK):
                return not flat.size
            slopes = inequalities @ flat
            if ((slopes <= SINGULAR).all(axis=0) | (slopes >= -SINGULAR).all(axis=0)).any():
                return False
    return True


def _large(
    follower: Follower, p: Array, H: sp.csc_matrix, J: sp.csc_matrix, active: Array, strong: Array
) -> tuple[bool, bool]:
    """The KKT matrix is singular in its dual part without LICQ, and in its primal part without curvature."""
    m = H.shape[0]
    probe = np.random.default_rng(0).standard_normal(len(active))

    def regular(held: Array, part: slice) -> bool:
        solved = follower.program.kernel.back_solve(np.concatenate([~held[:m], held[m:]]), probe)
        return bool(np.abs(solved[part]).max(initial=0) < 1e11)

    licq, second_order = regular(active, slice(m, None)), regular(strong, slice(m))
    if second_order and not follower.convexity.at(p):
        A = sp.vstack([sp.identity(m), J], "csr")[strong]
        second_order = is_positive(H + 1e6 * (A.T @ A), SINGULAR)
    return licq, second_order
