"""Complementarity as an equation."""

from typing import Any

import casadi as ca


def fischer_burmeister(c: Any, multiplier: Any) -> tuple[Any, Any, Any]:
    """The value phi(-c, multiplier), and its derivatives in c and in the multiplier.

    phi(a, b) = sqrt(a^2 + b^2) - a - b is zero exactly when a >= 0, b >= 0 and a b = 0.

    At a biactive pair the derivatives are (1, -2), the limit as the multiplier rises to zero. No constraint depends on
    a multiplier, so all such pairs can take that limit together: the matrix is in the B-subdifferential, and its
    diagonal keeps it regular where the biactive gradients are dependent.
    """
    radius = ca.hypot(c, multiplier)
    total = multiplier - c
    value = ca.if_else(total > 0, 2 * c * multiplier / (radius + total), radius - total)  # Neither form cancels.
    biactive = radius == 0
    return value, 1 + c / (radius + biactive), (multiplier - biactive) / (radius + biactive) - 1
