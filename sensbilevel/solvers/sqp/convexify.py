"""Make the Hessian of an SQP subproblem positive definite without slowing its convergence.

Newton's step depends only on the Hessian's part along the active constraints. So that part is kept, as far as it is
positive, and the part across them is replaced. That changes the QP's multipliers, which are corrected afterwards.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import EXACT, ROUNDING

FLAT = 1e-7  # A curvature below this share of the gradient would cost the QP its accuracy.
UNDERFLOW = 1e-250  # Dividing the QP by a smaller pivot could overflow.
SAFE_PIVOT = 1e-3  # The augmented Hessian is used if its pivots are above this share of the proximal weight.
KEPT_CURVATURE = 1e-5  # An eigenvalue below this share of the proximal weight counts as zero.
AUGMENTATION = 4  # Across the active constraints, so many times the Hessian's largest entry is added.
NORMAL_CURVATURE = 0.3  # Where that is not enough, the curvature across them is set to this share of that entry.


def least_pivot(H: Array, slope: float) -> float:
    """Return the smallest pivot of H if it is safely positive definite beside a gradient of this size, or else 0."""
    factor, failed = lapack.dpotrf(H)
    if failed:
        return 0.0
    roots = factor.diagonal().tolist()
    least = min(roots) ** 2
    return least if least > max(FLAT * slope, ROUNDING * max(roots) ** 2, UNDERFLOW) else 0.0


class Convexified(NamedTuple):
    """A positive definite stand-in for a Hessian.

    Attributes:
        H, least: the matrix, and its smallest pivot or eigenvalue.
        correction: `correction @ step` is what the stand-in takes from the multipliers of the `active` constraints.
        flat: whether the matrix is a proximal term alone.
    """

    H: Array
    least: float
    active: Array = np.zeros(0, bool)
    correction: Array | None = None
    flat: bool = False


def convexify(H: Array, size: float, normals: Array, active: Array, proximal_weight: float) -> Convexified:
    """Return a stand-in for H, whose largest entry is `size`. The rows of `normals` are the active constraints'.

    Directions along the constraints in which H is flat get the `proximal_weight` for their curvature.
    """
    proximal_weight = max(proximal_weight, FLAT / 10 * size)
    gram = normals.T @ normals

    # If H is positive along the constraints, adding curvature across them is usually enough.
    augmented = H + AUGMENTATION * size * gram
    least = least_pivot(augmented, 0.0)
    if least > max(SAFE_PIVOT * proximal_weight, FLAT * size):
        return Convexified(augmented, least, active, AUGMENTATION * size * normals)

    # Otherwise split the space into Z, along the constraints, and Y, across them. Z'HZ gets absolute eigenvalues.
    gram_values, basis, _ = lapack.dsyev(gram)
    nullity = int(gram_values.searchsorted(EXACT))
    curvatures = np.full(len(H), max(NORMAL_CURVATURE * size, proximal_weight))
    if nullity:
        Z = basis[:, :nullity]
        reduced, rotation, _ = lapack.dsyev(Z.T @ H @ Z)
        basis[:, :nullity] = Z @ rotation
        reduced = np.abs(reduced)
        negligible = max(KEPT_CURVATURE * proximal_weight, 10 * ROUNDING * size)
        curvatures[:nullity] = np.where(reduced > negligible, reduced, proximal_weight)
    convex = (basis * curvatures) @ basis.T

    correction = None
    if 0 < nullity < len(H):  # It solves normals' correction = convex - H by least squares.
        Y = basis[:, nullity:]
        correction = (normals @ Y / gram_values[nullity:]) @ Y.T @ (convex - H)
    return Convexified(convex, min(curvatures.tolist()), active, correction)
