"""The follower's regularity at a KKT point: LICQ, strict complementarity and second-order sufficiency."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.certify.site import Site
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import is_positive, unit_rows
from sensbilevel.numerics.tolerances import ACTIVE
from sensbilevel.solvers.solution import Solution

SINGULAR = 1e-8
MAX_WEAK = 8  # faces of the critical cone are enumerated up to this many weakly active constraints


class Regularity(NamedTuple):
    licq: bool = False
    strict_complementarity: bool = False
    second_order_sufficient: bool = False


def regularity(site: Site, own: Solution | None) -> Regularity:
    """`own` has the multipliers, in the site's units. Without them, only LICQ can hold."""
    program, (lower, upper), m = site.program, site.limits, len(site.y)
    lam = np.zeros(len(lower)) if own is None else own.multipliers
    at_lower, at_upper = (side[site.statement.of_follower] for side in site.sides)
    active = at_lower | at_upper
    weak = active & (lower < upper) & ~site.significant(site.v, lam)
    H, J = program.point.linearise(site.v, site.p, lam)
    if not program.small:
        licq, second_order = _large(site, H, J, active, active & ~weak)
    elif not (np.isfinite(H).all() and np.isfinite(J).all()):
        licq = second_order = False
    else:
        normals = np.vstack([np.eye(m), J]) * np.where(at_upper, 1.0, -1.0)[:, None]
        count = int(active.sum())
        licq = count <= m and _null_space(normals[active]).shape[1] == m - count
        # Each variable's curvature is measured against its own slope, so that a stiff one does not drown a weak one.
        sizes = np.maximum(np.abs(H.diagonal()), site.slopes)
        weights = np.where(sizes > 0, sizes, 1.0) ** -0.5
        if weak.any() or count < m or not licq:
            normals = unit_rows(normals * weights)
            second_order = _positive_on_cone(H * weights * weights[:, None], normals[active & ~weak], normals[weak])
        else:
            second_order = True
    known = own is not None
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


def _large(site: Site, H: sp.csc_matrix, J: sp.csc_matrix, active: Array, strong: Array) -> tuple[bool, bool]:
    """The KKT matrix is singular in its dual part without LICQ, and in its primal part without curvature."""
    m = H.shape[0]
    probe = np.random.default_rng(0).standard_normal(len(active))

    def regular(held: Array, part: slice) -> bool:
        solved = site.program.point.back_solve(np.concatenate([~held[:m], held[m:]]), probe)
        return bool(np.abs(solved[part]).max(initial=0) < 1e11)

    licq, second_order = regular(active, slice(m, None)), regular(strong, slice(m))
    if second_order and not site.statement.convexity.likely(site.statement.parameter(site.point)):
        A = sp.vstack([sp.identity(m), J], "csr")[strong]
        second_order = is_positive(H + 1e6 * (A.T @ A), SINGULAR)
    return licq, second_order
