"""Test a root of Phi for CD-regularity, which is that every matrix in Clarke's generalised Jacobian is nonsingular.

Near a CD-regular root the semismooth Newton method converges quadratically.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.methods.newton.system import System
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import is_positive, rows_independent
from sensbilevel.numerics.tolerances import ACTIVE, ROUNDING

DEPENDENT = 1e-7  # A singular value or a curvature below this is within the error of a root, and counts as zero.
SINGULAR = 1e-10  # This is the same for the KKT matrix, whose mixed units make it worse conditioned than its blocks.
ZERO = 10 * ACTIVE  # A slack or a multiplier below this is zero, since a root is itself only accurate to ACTIVE.
NOISE = 10 * ROUNDING  # An entry below this share of the largest is dropped, or normalising its row would inflate it.


class RootRegularity(NamedTuple):
    """The papers' four sufficient conditions, whether they all hold, and CD-regularity itself. None is for unknown."""

    leader_licq: bool | None = None
    follower_licq: bool | None = None
    strict_complementarity: bool | None = None
    second_order: bool | None = None
    cd_conditions: bool | None = None
    cd_regular: bool | None = None


def cd_regularity(system: System, root: Array, penalty: float) -> RootRegularity:
    """Examine a root of the system at this lambda."""
    system.point[:] = root
    system.penalty[0] = penalty
    constraints, hessian, jacobian = system.parts()
    if system.dense:
        hessian = hessian.toarray()
        jacobian = jacobian.toarray()
    else:
        jacobian = jacobian.tocsr()

    multipliers = root[system.primal :]
    strongly_active = ~system.inequality | (multipliers > np.maximum(ZERO, -constraints))
    active = strongly_active | (constraints >= -ZERO)
    biactive = active & ~strongly_active
    at_z = np.arange(system.primal, system.size) >= system.w.start
    conditions = (
        rows_independent(jacobian[active & ~at_z], DEPENDENT),
        rows_independent(jacobian[active & at_z][:, system.z], DEPENDENT),
        not (biactive & at_z).any(),
        is_positive(hessian, DEPENDENT * max(1.0, penalty), jacobian[strongly_active]),
    )
    if all(conditions):
        return RootRegularity(*conditions, cd_conditions=True, cd_regular=True)

    # The conditions are only sufficient. Up to scaling and trivial rows, the KKT matrix of the active constraints is
    # one element of the B-subdifferential, and without a biactive pair it is the only one.
    is_nonsingular = rows_independent(_kkt_matrix(hessian, jacobian[active]), SINGULAR)
    if is_nonsingular and biactive.any():
        return RootRegularity(*conditions, cd_conditions=False, cd_regular=None)
    return RootRegularity(*conditions, cd_conditions=False, cd_regular=is_nonsingular)


def _kkt_matrix(H: Any, A: Any) -> Any:
    """Return [[H, A'], [A, 0]], dense or sparse as its blocks are, without the entries that are rounding."""
    if sp.issparse(H):
        matrix = sp.bmat([[H, A.T], [A, None]], "csr")
        entries = matrix.data
    else:
        matrix = np.block([[H, A.T], [A, np.zeros((len(A), len(A)))]])
        entries = matrix
    entries[np.abs(entries) < NOISE * np.abs(entries).max(initial=1.0)] = 0.0
    return matrix
