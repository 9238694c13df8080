"""Where the starts are."""

import numpy as np

from sensbilevel.follower.scaled import Scaled
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sampling import latin_hypercube, spread

REACH = 6.0  # On an open side, the starts thin out to so many scaled units from the given one.


def starting_points(scaled: Scaled, x0: Array, y0: Array, count: int, seed: int) -> list[tuple[Array, Array]]:
    """Return the given start, and then a Latin hypercube over the bounds, centred on it where they are open."""
    lower = np.append(scaled.x_lower, scaled.y_lower)
    upper = np.append(scaled.x_upper, scaled.y_upper)
    centre = np.append(*scaled.from_user(x0, y0))
    points = spread(latin_hypercube(count - 1, len(lower), seed), lower, upper, centre, REACH)
    return [(x0, y0), *(scaled.to_user(point[: scaled.n], point[scaled.n :]) for point in points)]
