"""Complementarity as an equation."""

from typing import Any

import casadi as ca


def fischer_burmeister(c: Any, multiplier: Any) -> tuple[Any, Any, Any]:
    """phi(-c, multiplier) with its derivatives in c and in the multiplier.

    At a biactive pair they are (1, -2), the limit as the multiplier rises to zero. No constraint depends on a
    multiplier, so all such pairs can take that limit together: the matrix is in the B-subdifferential, and
    its diagonal keeps it regular where the biactive gradients are dependent.
    """
    radius, total = ca.hypot(c, multiplier), multiplier - c
    value = ca.if_else(total > 0, 2 * c * multiplier / (radius + total), radius - total)  # free of cancellation
    biactive = radius == 0
    return value, 1 + c / (radius + biactive), (multiplier - biactive) / (radius + biactive) - 1
