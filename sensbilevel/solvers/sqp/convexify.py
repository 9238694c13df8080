"""Make the Hessian of an SQP subproblem positive definite without slowing its convergence."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import EXACT, ROUNDING

SAFE_PIVOT, KEPT_CURVATURE = 1e-3, 1e-5  # shares of the proximal weight, below which a direction counts as flat
FLAT = 1e-7  # curvature below this share of the gradient would cost the QP its accuracy


def least_pivot(H: Array, slope: float) -> float:
    """The smallest pivot of H if it is safely positive definite, otherwise 0."""
    factor, failed = lapack.dpotrf(H)
    if failed:
        return 0.0
    pivots = factor.diagonal().tolist()
    least = min(pivots) ** 2
    return least if least > max(FLAT * slope, ROUNDING * max(pivots) ** 2, 1e-250) else 0.0


class Convexified(NamedTuple):
    """A positive definite stand-in for a Hessian.

    `correction @ step` is what the stand-in takes away from the multipliers of the `active` constraints.
    """

    H: Array
    least: float
    active: Array = np.zeros(0, bool)
    correction: Array | None = None
    flat: bool = False  # whether it is a proximal term alone


def convexify(H: Array, size: float, normals: Array, active: Array, floor: float) -> Convexified:
    """Keep H along the `active` constraints, with its curvatures made positive; flat directions get `floor`."""
    floor, gram = max(floor, FLAT / 10 * size), normals.T @ normals
    augmented = H + 4 * size * gram
    if (least := least_pivot(augmented, 0.0)) > max(SAFE_PIVOT * floor, FLAT * size):
        return Convexified(augmented, least, active, 4 * size * normals)
    weights, basis, _ = lapack.dsyev(gram)
    free = int(weights.searchsorted(EXACT))
    curvatures = np.full(len(H), max(0.3 * size, floor))
    if free:
        Z = basis[:, :free]
        reduced, rotation, _ = lapack.dsyev(Z.T @ H @ Z)
        basis[:, :free] = Z @ rotation
        reduced = np.abs(reduced)
        curvatures[:free] = np.where(reduced > max(KEPT_CURVATURE * floor, 10 * ROUNDING * size), reduced, floor)
    convex = (basis * curvatures) @ basis.T
    Y = basis[:, free:]
    correction = (normals @ Y / weights[free:]) @ Y.T @ (convex - H) if 0 < free < len(H) else None
    return Convexified(convex, min(curvatures.tolist()), active, correction)
