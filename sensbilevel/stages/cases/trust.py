"""A box on the open sides of x, for a master that has too few cases to have a minimum."""

import numpy as np

from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits

FIRST_RADIUS = 10.0  # In scaled units, around the start.
GROWTH = 100.0  # Each widening costs some rounds, so they are few and large.
HORIZON = 1e12  # Verified points that still improve at this radius seem to do so for ever.
TOUCHING = 0.99  # A point beyond this share of the radius is held by the box.


class TrustBox:
    """It is used once at most: from the first unbounded master, until a master's solution no longer touches it."""

    def __init__(self, pool: Pool) -> None:
        self._own = Limits(*pool.problem.x_bounds).with_infinities()
        self._centre = pool.whole(pool.start[0])
        self._units = np.where(pool.problem.x_integer, np.ceil(pool.scaled.units.x), pool.scaled.units.x)
        self._radius = np.inf
        self._may_be_used = not np.isfinite(self._own).all()

    @property
    def is_active(self) -> bool:
        """Whether it confines x."""
        return self._radius < np.inf

    @property
    def bounds(self) -> Limits:
        """The bounds on x."""
        lower, upper = self._own
        reach = self._radius * self._units
        return Limits(
            np.where(np.isinf(lower), self._centre - reach, lower),
            np.where(np.isinf(upper), self._centre + reach, upper),
        )

    def activate(self) -> bool:
        """Begin to confine x. Return False if that cannot help, or has been tried."""
        if not self._may_be_used:
            return False
        self._may_be_used = False
        self._radius = FIRST_RADIUS
        return True

    def widen(self) -> None:
        """Widen the box. Beyond the horizon it confines nothing."""
        self._radius = GROWTH * self._radius if self._radius < HORIZON else np.inf

    def relax(self, x: Array) -> bool:
        """Give way after the rounds have ended at x. Return False if x has reached the horizon."""
        offsets = (x - self._centre) / self._units
        is_open = np.isinf(np.where(offsets > 0, self._own.upper, self._own.lower))
        if not (np.abs(offsets[is_open]) > TOUCHING * self._radius).any():
            self._radius = np.inf
            return True
        self.widen()
        return self.is_active
