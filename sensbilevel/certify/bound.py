"""Lower bounds on the optimal value of a convex program. No engine's word is taken for them.

A convex function lies above each of its linearisations, so the least value of a linearised program is a bound. In
floating point, a slope that is within the rounding of its own terms counts as zero.
"""

import math
from typing import NamedTuple

import numpy as np

from sensbilevel.certify.units import finite
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.matrices import dense
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.numerics.tolerances import CANCELLED, ROUNDING
from sensbilevel.solvers.gram.matrices import GramHessian
from sensbilevel.solvers.gram.point import derivatives_at
from sensbilevel.solvers.highs import LinearSolver
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Solution

CUTS_PER_VARIABLE = 8  # To enclose a minimum takes a few cuts on each side of each variable,
EXTRA_CUTS = 30  # and these many more let the box grow.
FIRST_RADIUS = 2.0**-17  # Cuts this near the solution lose only its square to curvature.


class LagrangianBound(NamedTuple):
    """A lower bound, and whether the solution that gave it is a KKT point to full precision in every variable."""

    value: float
    stationary: bool


def lagrangian_bound(program: Program, p: Array, limits: Limits, solution: Solution, slopes: Array) -> LagrangianBound:
    """Linearise the Lagrangian L at the solution v, and minimise that over the bounds on the variables:

        min over s of  L(v, lambda) + grad L(v, lambda) . (s - v).

    `slopes` are the sizes of the objective's slopes. They bound its gradient's rounding where that gradient cancels.
    """
    n = program.n
    v = solution.v
    lam = solution.multipliers.copy()
    active_limits = np.where(lam > 0, limits.upper, limits.lower)
    lam[~np.isfinite(active_limits)] = 0.0
    value, rows, gradient = program.point.evaluate(v, p, lam)
    H, J = derivatives_at(program.point, v, p, lam)
    if not math.isfinite(value + rows.sum() + gradient.sum()):
        return LagrangianBound(-math.inf, False)

    of_rows = lam[n:]
    is_active = of_rows != 0
    curvature_along = H.magnitudes_times if isinstance(H, GramHessian) else abs(H).dot
    normals = abs(J).T
    terms = np.abs(gradient - J.T @ of_rows) + normals @ np.abs(of_rows)
    # Rounding in v and in the multipliers moves the gradient in proportion to this.
    sensitivity = finite(curvature_along(np.abs(v))) + np.minimum(finite(curvature_along(np.ones(n))), 1)
    sensitivity = sensitivity + normals @ (1.0 * is_active) + slopes
    gradient[np.abs(gradient) <= CANCELLED * terms + ROUNDING * sensitivity] = 0.0

    has_slope = gradient != 0
    downhill = (np.where(gradient > 0, limits.lower[:n], limits.upper[:n]) - v)[has_slope]
    lagrangian = value + of_rows[is_active] @ (rows - active_limits[n:])[is_active]
    is_stationary = not (np.abs(downhill) > ROUNDING * np.abs(v[has_slope])).any()
    return LagrangianBound(float(lagrangian + gradient[has_slope] @ downhill), is_stationary)


def cutting_plane_bound(program: Program, p: Array, limits: Limits, v: Array, target: float) -> float:
    """Raise Kelley's bound from linearisations around v, until it reaches `target` or the cuts run out.

    It serves where one linearisation is not enough: at a kink, at a flat minimum, or without multipliers. The cuts are
    taken in a small box around v, and the multipliers of that box extend the bound to the variables' own bounds.
    """
    n = program.n
    best = -math.inf
    if n > sizes.MOST_VARIABLES_FOR_CUTS:
        return best
    no_multipliers = np.zeros(n + program.k)
    room = limits.at(slice(n)).minus(v)
    cuts: list[_Cut] = []
    step = np.zeros(n)
    radius = FIRST_RADIUS
    for _ in range(CUTS_PER_VARIABLE * n + EXTRA_CUTS):
        value, rows, gradient = program.point.evaluate(v + step, p, no_multipliers)
        _, J = derivatives_at(program.point, v + step, p, no_multipliers)
        slopes = np.vstack([gradient, dense(J)])
        if not np.isfinite(slopes.sum() + value + rows.sum()):
            if not step.any():
                break
            step /= 2
            continue
        cuts.append(_Cut(np.append(value, rows) - slopes @ step, slopes))
        found = _minimise_cuts(cuts, limits.at(slice(n, None)), room, radius)
        if found is None:
            break
        bound, next_step = found
        best = max(best, bound)
        if best >= target:
            break
        if np.array_equal(step, next_step):  # The minimum lies outside the box.
            radius *= 4
            next_step *= 4
        step = np.clip(next_step, *room)
    return best


class _Cut(NamedTuple):
    """A linearisation of the objective and then the rows: its values at the centre of the box, and its slopes."""

    values: Array
    slopes: Array


def _minimise_cuts(cuts: list[_Cut], row_limits: Limits, room: Limits, radius: float) -> tuple[float, Array] | None:
    """Minimise the cuts' model within the radius. Return a bound that holds in all the `room`, and the minimiser.

    The LP's variables are the step in radii, and then the objective's change from the first cut's value.
    """
    n = len(room.lower)
    values = np.concatenate([cut.values for cut in cuts])
    A = np.concatenate([cut.slopes for cut in cuts])
    is_objective = np.arange(len(A)) % len(cuts[0].values) == 0
    level = cuts[0].values[0]
    objective_unit = radius * (max_norm(A[is_objective].ravel()) or 1.0)
    row_units = np.where(is_objective, objective_unit, radius * np.abs(A).max(axis=1))
    row_units[row_units == 0] = 1.0

    lower = np.tile(np.append(-np.inf, row_limits.lower), len(cuts))
    upper = np.tile(np.append(level, row_limits.upper), len(cuts))
    room = Limits(room.lower / radius, room.upper / radius)
    bounds = Limits(np.append(np.maximum(room.lower, -1), -np.inf), np.append(np.minimum(room.upper, 1), np.inf))
    limits = bounds.followed_by(Limits(lower, upper).minus(values).over(row_units))
    matrix = np.column_stack([A * radius / row_units[:, None], -1.0 * is_objective])
    found = LinearSolver().solve(linear_program(np.append(np.zeros(n), 1.0), matrix, limits))
    if not found.optimal:
        return None

    # Beyond the box, the model can fall no faster than the box's multipliers say.
    of_box = found.multipliers[:n]
    binds = np.abs(of_box) > CANCELLED
    beyond = np.where(of_box > 0, room.upper, room.lower) - found.v[:n]
    return level + objective_unit * (found.value - of_box[binds] @ beyond[binds]), radius * found.v[:n]
