"""The follower's regularity at a KKT point: LICQ, strict complementarity and second-order sufficiency."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space

from sensbilevel.certify.site import Site
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import is_positive, rows_independent, unit_rows
from sensbilevel.numerics.tolerances import ACTIVE
from sensbilevel.solvers.solution import Solution

SINGULAR = 1e-8  # a curvature or a singular value below this is none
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
    strong, known = active & ~weak, own is not None
    if not np.isfinite(H.sum() + J.sum()):
        return Regularity(False, known and not weak.any(), False)
    # Each variable's curvature is measured against its own slope, so that a stiff one does not drown a weak one.
    sizes = np.maximum(np.abs(H.diagonal()), site.slopes)
    weights = (np.diag if program.small else sp.diags)(np.where(sizes > 0, sizes, 1.0) ** -0.5)
    H, free = weights @ H @ weights, ~active[:m]
    licq = rows_independent(J[:, free][active[m:]], ACTIVE if program.small else SINGULAR)
    if not known or (licq and strong.sum() == m):  # at a vertex no direction is left
        second_order = known
    elif program.small:
        normals = unit_rows(np.vstack([np.eye(m), J]) * np.where(at_upper, 1.0, -1.0)[:, None] @ weights)
        second_order = _positive_on_cone(H, normals[strong], normals[weak])
    else:
        free = ~strong[:m]
        second_order = not free.any() or is_positive(
            sp.csc_matrix(H)[:, free][free], SINGULAR, sp.csc_matrix(J @ weights)[:, free][strong[m:]]
        )
    return Regularity(licq, known and not weak.any(), second_order)


def _positive_on_cone(H: Array, equalities: Array, inequalities: Array) -> bool:
    """Whether d'Hd > 0 for all nonzero d with equalities @ d = 0 and inequalities @ d <= 0.

    The least curvature on a polyhedral cone is reached at an eigenvector of H restricted to one of its faces.
    """
    for size in range(len(inequalities) + 1):
        for face in combinations(range(len(inequalities)), size):
            Z = null_space(np.vstack([equalities, inequalities[list(face)], np.zeros(len(H))]), ACTIVE)
            curvatures, directions = np.linalg.eigh(Z.T @ H @ Z)
            flat = Z @ directions[:, curvatures <= SINGULAR]
            if not size and (not flat.size or len(inequalities) > MAX_WEAK):
                return not flat.size
            slopes = inequalities @ flat
            if ((slopes <= SINGULAR).all(axis=0) | (slopes >= -SINGULAR).all(axis=0)).any():
                return False
    return True
