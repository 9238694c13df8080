"""CD-regularity of Phi at a root: every matrix in Clarke's generalised Jacobian is nonsingular."""

import numpy as np
import scipy.sparse as sp

from sensbilevel.methods.newton.system import System
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import is_positive, rows_independent
from sensbilevel.numerics.tolerances import ACTIVE, ROUNDING

DEPENDENT = 1e-7  # a singular value or curvature below this is within the error of a root, and counts as zero
SINGULAR = 1e-10  # the same for the whole of K, whose mixed units make it worse conditioned than its blocks


CONDITIONS = "leader_licq", "follower_licq", "strict_complementarity", "second_order", "cd_conditions", "cd_regular"


def cd_regularity(system: System, root: Array, penalty: float) -> tuple[bool | None, ...]:
    """The papers' four sufficient conditions, whether all hold, and the property itself; None where unknown."""
    system.point[:], system.penalty[0] = root, penalty
    c, H, A = system.parts()
    H, A = (H.toarray(), A.toarray()) if system.dense else (H, A.tocsr())
    multipliers = root[system.primal :]
    strong = ~system.inequality | (multipliers > np.maximum(10 * ACTIVE, -c))
    active = strong | (c >= -10 * ACTIVE)  # a root is itself only accurate to ACTIVE
    at_z = np.arange(system.primal, system.size) >= system.w.start
    conditions = (
        rows_independent(A[active & ~at_z], DEPENDENT),
        rows_independent(A[active & at_z][:, system.z], DEPENDENT),
        not (active & ~strong & at_z).any(),
        is_positive(H, DEPENDENT * max(1.0, penalty), A[strong]),
    )
    if all(conditions):
        return *conditions, True, True
    # The conditions are only sufficient. Up to scaling and trivial rows, K is one element of the B-subdifferential,
    # and without a biactive pair it is the only one.
    A = A[active]
    K = np.block([[H, A.T], [A, np.zeros((len(A), len(A)))]]) if system.dense else sp.bmat([[H, A.T], [A, None]], "csr")
    entries: Array = K if system.dense else np.asarray(K.data)
    entries[np.abs(entries) < 10 * ROUNDING * np.abs(entries).max(initial=1.0)] = 0.0  # normalising would inflate them
    regular = rows_independent(K, SINGULAR)
    return *conditions, False, None if regular and (active & ~strong).any() else regular
