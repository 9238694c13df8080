"""Descent at kinks of the merit function, where the follower's active set changes and one gradient is not enough."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from sensbilevel.methods.alm.merit import Iterate, Merit
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import DISTINCT, EXACT

FIRST_RADIUS = 1e-3  # In scaled units, a step that leaves a kink but is unlikely to reach the next.
LEAST_RADIUS = 1e-7  # Within this, the follower's tolerance blurs which side of a kink a point is on.
RADIUS_REDUCTION = 10  # The radius falls by this factor where the gradients within it allow no descent.
STEP_GROWTH = 3  # A step that descends is followed by one so many times as long.
LONG_STEP = 100 * FIRST_RADIUS  # After such a step the kink is far behind, and L-BFGS-B does better again.
MOST_DIRECTIONS = 16  # Gradient sampling converges slowly, so it only gets the run moving again.
TINY = 1e-300  # This guards a division by zero.


def leave_kink(merit: Merit, start: Iterate) -> Iterate:
    """If the start lies exactly on a kink, take a short step to the side that descends faster.

    On a kink a constraint of the follower is active with a zero multiplier. The start's own gradient treats it as
    inactive, and that of the other side treats it as active.
    """
    reply = start.reply
    multipliers = reply.solution.multipliers
    active = reply.program.active_at(reply.solution.v, reply.p, reply.limits)
    if not active[multipliers == 0].any() or not start.x.size:
        return start

    all_active = replace(reply.solution, multipliers=np.where(multipliers == 0, active, multipliers))
    other_side = merit.at(start.x, replace(reply, solution=all_active))
    best = start
    for gradient in (start.gradient, other_side.gradient):
        if gradient.any():
            trial = _step(merit, start, -gradient, FIRST_RADIUS)
            if trial is not None and trial.merit < best.merit:
                best = trial
    return best


def sample_gradients(
    merit: Merit,
    best: Iterate,
    seen: Sequence[Iterate],
    visit: Callable[[Iterate], None],
    is_enough: Callable[[Iterate], bool] = lambda best: False,
) -> Iterate:
    """Descend along a kink on which L-BFGS-B is stuck, by gradient sampling (Burke, Lewis and Overton).

    Each direction descends for the gradients at all points `seen` within a radius of the best. A step that fails adds
    its own gradient to those. `visit` is called with each new best point, and the last of them is returned.
    `is_enough` is asked after each direction whether to end there.
    """
    if len(best.x) <= 1:  # In one dimension there is no direction along a kink.
        return best
    seen = list(seen)
    radius = FIRST_RADIUS
    for _ in range(MOST_DIRECTIONS):
        nearby = [other.gradient for other in seen if max_norm(other.x - best.x) <= radius]
        direction = _common_descent(merit, best.x, np.array([best.gradient, *nearby]))
        if max_norm(direction) < DISTINCT:  # A stationary point lies within the radius.
            radius /= RADIUS_REDUCTION
            if radius < LEAST_RADIUS:
                break
            continue

        length = radius / 2
        trial = _step(merit, best, direction, length)
        while trial is not None and trial.merit < best.merit - EXACT:
            seen.append(best)
            best = trial
            visit(best)
            if best.diverged:
                return best
            length *= STEP_GROWTH
            trial = _step(merit, best, direction, length)
        if trial is None or length > LONG_STEP or is_enough(best):
            break
        seen.append(trial)
    return best


def _step(merit: Merit, origin: Iterate, direction: Array, length: float) -> Iterate | None:
    """Evaluate the merit after a step of this length in the maximum norm, cut off at the bounds."""
    x = origin.x + length * direction / max_norm(direction)
    return merit(np.clip(x, merit.scaled.x_lower, merit.scaled.x_upper))


def _common_descent(merit: Merit, x: Array, gradients: Array) -> Array:
    """Return minus the shortest vector in the convex hull of the gradients plus the normal cone of the bounds at x.

    A bound needs its normal only if the gradients disagree on whether to leave it. If those bounds are too many for a
    dense fit, their entries of x stay where they are.
    """
    at_lower = x <= merit.scaled.x_lower
    at_upper = x >= merit.scaled.x_upper
    is_pressed = (at_lower & (gradients > 0)) | (at_upper & (gradients < 0))
    is_held = is_pressed.all(axis=0) | (at_lower & at_upper)
    is_disputed = is_pressed.any(axis=0) & ~is_held
    if is_disputed.sum() > sizes.LARGEST_DENSE_MATRIX:
        is_held |= is_disputed
        is_disputed[:] = False
    disputed = np.flatnonzero(is_disputed)
    normals = np.zeros((len(disputed), len(x)))
    normals[np.arange(len(disputed)), disputed] = np.where(at_lower[disputed], -1.0, 1.0)
    columns = np.vstack([gradients * ~is_held, normals]).T

    # Minimising |columns w|^2 + (1 - the sum of the gradients' w)^2 over w >= 0 gives the weights up to a factor.
    is_gradient = np.arange(columns.shape[1]) < len(gradients)
    try:
        weights, _ = nnls(np.vstack([columns, is_gradient]), np.append(np.zeros(len(x)), 1.0))
    except RuntimeError:
        return np.zeros(len(x))
    return -columns @ weights / max(weights[is_gradient].sum(), TINY)
