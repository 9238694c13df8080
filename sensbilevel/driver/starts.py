"""Seeded, space-filling starts."""

import numpy as np

from sensbilevel.follower.scaled import Scaled
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sampling import latin_hypercube, spread

REACH = 6.0  # on an open side, in scaled units


def starting_points(scaled: Scaled, x0: Array, y0: Array, count: int, seed: int) -> list[tuple[Array, Array]]:
    """The given start, then a Latin hypercube over the bounds, centred on it where they are open."""
    lower, upper = np.append(scaled.x_lower, scaled.y_lower), np.append(scaled.x_upper, scaled.y_upper)
    points = spread(
        latin_hypercube(count - 1, len(lower), seed), lower, upper, np.append(*scaled.from_user(x0, y0)), REACH
    )
    points *= np.append(scaled.units.x, scaled.units.y)
    return [(x0, y0), *((point[: scaled.n], point[scaled.n :]) for point in points)]
