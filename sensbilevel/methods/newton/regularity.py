"""CD-regularity of Phi at a root: every matrix in Clarke's generalised Jacobian is nonsingular."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.methods.newton.system import System
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import positive_on_null_space, rows_independent

ACTIVE = 1e-5  # a constraint or multiplier below this is zero: ten times the default accuracy of a root
DEPENDENT = 1e-7  # a singular value or curvature below this is within the error of a root, and counts as zero
SINGULAR = 1e-10  # the same for the whole of K, whose mixed units make it worse conditioned than its blocks
ROUNDING = 1e-13  # entries below this share of the largest are noise, which normalising the rows would inflate


class Regularity(NamedTuple):
    """The four sufficient conditions of the papers, whether all hold, and the property itself. None is unknown."""

    leader_licq: bool | None = None
    follower_licq: bool | None = None
    strict_complementarity: bool | None = None
    second_order: bool | None = None
    cd_conditions: bool | None = None
    cd_regular: bool | None = None


def regularity(system: System, root: Array, penalty: float) -> Regularity:
    system.point[:], system.penalty[0] = root, penalty
    c, H, A = system.parts()
    H, A = (H.toarray(), A.toarray()) if system.dense else (H, A.tocsr())
    multipliers = root[system.primal :]
    strong = ~system.inequality | (multipliers > np.maximum(ACTIVE, -c))
    active = strong | (c >= -ACTIVE)
    at_z = np.arange(system.primal, system.size) >= system.w.start
    conditions = (
        rows_independent(A[active & ~at_z], DEPENDENT),
        rows_independent(A[active & at_z][:, system.z], DEPENDENT),
        not (active & ~strong & at_z).any(),
        positive_on_null_space(H, A[strong], DEPENDENT * max(1.0, penalty)),
    )
    if all(conditions):
        return Regularity(*conditions, True, True)
    # The conditions are only sufficient. Up to scaling and trivial rows, K is one element of the B-subdifferential,
    # and without a biactive pair it is the only one.
    A = A[active]
    K = np.block([[H, A.T], [A, np.zeros((len(A), len(A)))]]) if system.dense else sp.bmat([[H, A.T], [A, None]], "csr")
    entries: Array = K if system.dense else np.asarray(K.data)
    entries[np.abs(entries) < ROUNDING * np.abs(entries).max(initial=1.0)] = 0.0
    regular = rows_independent(K, SINGULAR)
    return Regularity(*conditions, False, None if regular and (active & ~strong).any() else regular)
