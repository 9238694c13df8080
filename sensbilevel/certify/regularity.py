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
from sensbilevel.solvers.gram.definiteness import exceeds
from sensbilevel.solvers.gram.matrices import GramHessian
from sensbilevel.solvers.gram.point import derivatives_at
from sensbilevel.solvers.solution import Solution

SINGULAR = 1e-8  # A curvature or a singular value below this is none.
MAX_WEAK = 8  # Each weakly active constraint doubles the number of faces of the critical cone.


class Regularity(NamedTuple):
    """The three conditions under which the reply is locally unique and differentiable in x.

    Attributes:
        licq: The gradients of the active constraints are linearly independent.
        strict_complementarity: Every active inequality has a nonzero multiplier.
        second_order_sufficient: The Lagrangian has positive curvature on the critical cone.
    """

    licq: bool = False
    strict_complementarity: bool = False
    second_order_sufficient: bool = False


def regularity(site: Site, kkt_point: Solution | None) -> Regularity:
    """Test the conditions at y, whose multipliers are in the site's units. Without multipliers, only LICQ can hold."""
    program = site.program
    m = len(site.y)
    multipliers = np.zeros(m + program.k) if kkt_point is None else kkt_point.multipliers
    at_lower, at_upper = site.active_among(site.statement.of_follower)
    active = at_lower | at_upper
    weak = active & (site.limits.lower < site.limits.upper) & ~site.significant(site.v, multipliers)
    strong = active & ~weak
    is_strict = kkt_point is not None and not weak.any()

    H, J = derivatives_at(program.point, site.v, site.p, multipliers)
    curvatures = H.nonzeros if isinstance(H, GramHessian) else H
    if not np.isfinite(curvatures.sum() + J.sum()):
        return Regularity(strict_complementarity=is_strict)
    licq = rows_independent(J[:, ~active[:m]][active[m:]], ACTIVE if program.small else SINGULAR)
    if kkt_point is None:
        return Regularity(licq)
    if licq and strong.sum() == m:  # At a vertex, no direction is left.
        return Regularity(licq, is_strict, True)

    if isinstance(H, GramHessian):  # It is written out only if the active rows may make up for a lack of curvature.
        is_definite = exceeds(H, SINGULAR * _curvature_sizes(site, H.rough_diagonal), ~strong[:m])
        if is_definite or not H.layout.can_form:
            return Regularity(licq, is_strict, is_definite)
        H = H.explicit

    diagonal = _curvature_sizes(site, H.diagonal()) ** -0.5
    weights = np.diag(diagonal) if program.small else sp.diags(diagonal)
    H = weights @ H @ weights
    if program.small:
        outward = np.where(at_upper, 1.0, -1.0)[:, None]
        normals = unit_rows(np.vstack([np.eye(m), J]) * outward @ weights)
        return Regularity(licq, is_strict, _positive_on_cone(H, normals[strong], normals[weak]))

    # A large follower is tested on the subspace that contains the cone, which asks for more.
    free = ~strong[:m]
    if not free.any():
        return Regularity(licq, is_strict, True)
    strong_rows = sp.csc_matrix(J @ weights)[:, free][strong[m:]]
    return Regularity(licq, is_strict, is_positive(sp.csc_matrix(H)[:, free][free], SINGULAR, strong_rows))


def _curvature_sizes(site: Site, diagonal: Array) -> Array:
    """Each variable's curvature is measured against its own slope, so that a stiff one does not drown a weak one."""
    sizes = np.maximum(np.abs(diagonal), site.slopes)
    return np.where(sizes > 0, sizes, 1.0)


def _positive_on_cone(H: Array, equalities: Array, inequalities: Array) -> bool:
    """Whether d'Hd > 0 for all nonzero d with equalities @ d = 0 and inequalities @ d <= 0.

    The least curvature on a polyhedral cone is reached at an eigenvector of H restricted to one of its faces.
    """
    for size in range(len(inequalities) + 1):
        for face in combinations(range(len(inequalities)), size):
            Z = null_space(np.vstack([equalities, inequalities[list(face)], np.zeros(len(H))]), ACTIVE)
            curvatures, directions = np.linalg.eigh(Z.T @ H @ Z)
            flat = Z @ directions[:, curvatures <= SINGULAR]
            if size == 0 and not flat.size:  # H is positive on the whole subspace.
                return True
            if len(inequalities) > MAX_WEAK:
                return False
            slopes = inequalities @ flat
            is_in_cone = (slopes <= SINGULAR).all(axis=0) | (slopes >= -SINGULAR).all(axis=0)
            if is_in_cone.any():
                return False
    return True
