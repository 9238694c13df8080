"""Lower and upper limits on the variables and the rows of a program."""

from typing import NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import INFINITE


class Limits(NamedTuple):
    """The bounds on a program's variables, followed by the limits of its rows. An open side is infinite."""

    lower: Array
    upper: Array

    def excess(self, values: Array) -> Array:
        """Return how far each value is outside its limits, which is inf for a value that is not finite."""
        outside = np.maximum(np.maximum(self.lower - values, values - self.upper), 0.0)
        outside[~np.isfinite(values)] = np.inf
        return outside

    def at(self, entries: Array | slice) -> "Limits":
        """Return the limits of these entries."""
        return Limits(self.lower[entries], self.upper[entries])

    def over(self, units: Array) -> "Limits":
        """Return the limits of the entries divided by these positive units."""
        return Limits(self.lower / units, self.upper / units)

    def minus(self, values: Array) -> "Limits":
        """Return the limits of the entries less these values."""
        return Limits(self.lower - values, self.upper - values)

    def followed_by(self, other: "Limits") -> "Limits":
        """Return these limits with the others appended."""
        return Limits(np.append(self.lower, other.lower), np.append(self.upper, other.upper))

    def holding(self, places: Array, values: Array) -> "Limits":
        """Return the limits with the entries at these places fixed at these values."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[places] = values
        upper[places] = values
        return Limits(lower, upper)

    def with_infinities(self) -> "Limits":
        """Return the limits with a true infinity for each side that is so large that it stands for none."""
        return Limits(*(np.where(np.abs(side) < INFINITE, side, np.copysign(np.inf, side)) for side in self))

    def of_rays(self) -> "Limits":
        """Return the limits of the recession cone, in which each closed side is zero and each open one stays open."""
        return Limits(*(np.where(np.abs(side) < INFINITE, 0.0, side) for side in self))
