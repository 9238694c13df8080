"""What the two tests of stationarity share: the leader's derivatives, and the fit of multipliers to them.

Both test the problem in which the follower is replaced by its KKT conditions (see `Conditions`), in the site's units.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from sensbilevel.certify.site import Site
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.matrices import dense
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.numerics.tolerances import FEASIBLE, ROUNDING, TOLERANCE
from sensbilevel.solvers.highs import LinearSolver

STATIONARY = 1e-4  # This residual is a few times what a gradient method leaves in the units of the box.
LARGEST_LEAST_SQUARES = 300  # The dense fit takes about 0.1 s at this size, and its cost grows with the cube.
FIT_ITERATIONS = 30  # A fit may take so many iterations for each of its equations.


class Stationarity(NamedTuple):
    """The kind of stationarity that was shown, and the multipliers that show it.

    Attributes:
        kind: "S" for strong stationarity, "B" if there is no first-order descent, or "none" if neither was shown.
        multipliers: One for the bounds of each entry of w = (x, z), and then one for each row of R, G and H.
    """

    kind: Literal["S", "B", "none"] = "none"
    multipliers: Array | None = None


class LinearisedLeader(NamedTuple):
    """The leader's functions to first order, in (x, y) and then, if it uses prices, in the follower's multipliers.

    Attributes:
        gradient: The gradient of F.
        jacobian: The Jacobian of the active rows among (G, H).
        at_lower, at_upper: Which entries of (x, G, H) are at each limit. A multiplier may be negative at a lower
            limit, and positive at an upper one.
    """

    gradient: Array
    jacobian: Array
    at_lower: Array
    at_upper: Array

    @property
    def active(self) -> Array:
        return self.at_lower | self.at_upper


def linearise_leader(site: Site) -> LinearisedLeader:
    """Take the leader's derivatives at the site, in its units."""
    statement = site.statement
    pattern = statement.pattern
    size = len(site.point)
    units = site.units.entries
    at_lower, at_upper = site.active_among(statement.of_leader)

    rows = np.flatnonzero((at_lower | at_upper)[statement.n :])
    jacobian = np.zeros((len(rows), size))
    in_rows = np.isin(pattern.rows, rows)
    jacobian[np.searchsorted(rows, pattern.rows[in_rows]), pattern.columns[in_rows]] = site.at.entries[in_rows]
    gradient = site.at.leader_slope * units[:size] / site.units.F
    slopes = np.vstack([gradient, jacobian * units[:size] / units[size + rows, None]])

    if statement.priced_rows.size:
        # A price is no decision, so its slope moves from x to the multiplier that it stands for.
        prices = slice(statement.decisions, statement.n)
        slopes = np.pad(slopes, ((0, 0), (0, statement.form.k)))
        slopes[:, size + statement.priced_rows] = slopes[:, prices] * site.price_units / units[prices]
        slopes[:, prices] = 0.0
    return LinearisedLeader(slopes[0], slopes[1:], at_lower, at_upper)


def least_squares_fit(columns: Any, target: Array) -> Array | None:
    """Return the weights w >= 0 with the least |columns w - target| in the 2-norm, by dense algebra."""
    # A token penalty on size picks small multipliers where they are not unique, and bars absurd ones.
    matrix = np.vstack([dense(columns), FEASIBLE * np.eye(columns.shape[1])])
    try:
        return nnls(matrix, np.append(target, np.zeros(columns.shape[1])), maxiter=FIT_ITERATIONS * len(matrix))[0]
    except RuntimeError:
        return None


def least_deviations_fit(columns: Any, target: Array) -> Array | None:
    """Return the same in the 1-norm, by an LP. That is far faster where the columns are many and sparse."""
    size, count = columns.shape
    residuals = sp.identity(size)
    matrix = sp.hstack([sp.csr_matrix(columns), residuals, -residuals], "csr")
    cost = np.append(np.full(count, FEASIBLE), np.ones(2 * size))
    limits = Limits(np.zeros(len(cost)), np.full(len(cost), np.inf)).followed_by(Limits(target, target))
    found = LinearSolver().solve_quickly(linear_program(cost, matrix, limits))
    return None if found is None else np.maximum(found[:count], 0)


Fit = Callable[[Any, Array], Array | None]


def suitable_fit(multipliers: int) -> Fit:
    """Return the fit that is the faster for so many multipliers."""
    return least_squares_fit if multipliers <= LARGEST_LEAST_SQUARES else least_deviations_fit


def fit_multipliers(
    site: Site,
    gradient: Array,
    normals: Any,
    positive: Array,
    negative: Array,
    nonnegative_fit: Fit = least_squares_fit,
) -> Array | None:
    """Find multipliers with gradient + normals' multipliers = 0, or return None if there are none.

    The masks say which multipliers may be `positive`, and which `negative`. The columns begin with those of x. The
    `normals` are an array, or a sparse matrix in CSR form.
    """
    if not np.isfinite(gradient).all():
        return None
    is_sparse = sp.issparse(normals)
    squares = normals.multiply(normals) if is_sparse else normals * normals
    lengths = np.sqrt(np.asarray(squares.sum(axis=1)).ravel())
    usable = (lengths > ROUNDING) & (lengths < np.inf)
    up = np.flatnonzero(positive & usable)
    down = np.flatnonzero(negative & usable)
    multipliers = np.zeros(len(lengths))
    if (up.size or down.size) and gradient.size:
        chosen = normals[np.append(up, down)]
        signed_lengths = np.append(lengths[up], -lengths[down])
        directions = sp.diags(1 / signed_lengths) @ chosen if is_sparse else chosen / signed_lengths[:, None]
        weights = nonnegative_fit(directions.T, -gradient)
        if weights is None:
            return None
        multipliers[up] += weights[: up.size] / lengths[up]
        multipliers[down] -= weights[up.size :] / lengths[down]

    residual = np.abs(gradient + multipliers[usable] @ normals[usable])
    n = len(site.x)
    # A step in one entry of x moves all of the follower's unknowns at once, so their residuals add up.
    slope = residual[:n].max(initial=0) + residual[n:].sum()
    return multipliers if slope <= _tolerance(site) else None


def _tolerance(site: Site) -> float:
    """A residual r promises a gain of about r^2 units of F. Where that unit is huge, the gain must still be small."""
    negligible_gain = TOLERANCE * max(1.0, site.statement.leader_size(site.at.F))
    return min(STATIONARY, math.sqrt(negligible_gain / site.units.F))
