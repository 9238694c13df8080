"""Steps for kinks of the merit, where the follower's active set changes and one gradient is not enough."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from sensbilevel.methods.alm.merit import Iterate, Merit
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import DISTINCT, EXACT

NEAR, FINEST = 1e-3, 1e-7  # in scaled units
SLIDES = 16


def _step(merit: Merit, origin: Iterate, direction: Array, length: float) -> Iterate | None:
    x = origin.x + length * direction / max_norm(direction)
    return merit(np.clip(x, merit.scaled.x_lower, merit.scaled.x_upper))


def steeper_side(merit: Merit, start: Iterate) -> Iterate:
    """From a start that lies exactly on a kink, a short step to the side that descends faster."""
    reply = start.reply
    lam, tokens = reply.solution.multipliers, reply.program.active_at(reply.solution.v, reply.p, reply.limits)
    if not tokens[lam == 0].any() or not start.x.size:
        return start
    held = replace(reply, solution=replace(reply.solution, multipliers=np.where(lam == 0, tokens, lam)))
    gradients = [gradient for gradient in (start.gradient, merit.at(start.x, held).gradient) if gradient.any()]
    trials = (_step(merit, start, -gradient, NEAR) for gradient in gradients)
    return min([start, *filter(None, trials)], key=lambda iterate: iterate.merit)


def slide(merit: Merit, best: Iterate, seen: Sequence[Iterate], visit: Callable[[Iterate], None]) -> Iterate:
    """Descend along a ridge on which L-BFGS-B is stuck, by gradient sampling (Burke, Lewis and Overton)."""
    seen, radius = list(seen), NEAR
    for _ in range(SLIDES if len(best.x) > 1 else 0):
        gradients = [best.gradient, *(other.gradient for other in seen if max_norm(other.x - best.x) <= radius)]
        direction = _common_descent(merit, best.x, np.array(gradients))
        if max_norm(direction) < DISTINCT:  # the ridge ends within the radius
            radius /= 10
            if radius < FINEST:
                break
            continue
        length = radius / 2
        while (trial := _step(merit, best, direction, length)) is not None and trial.merit < best.merit - EXACT:
            seen.append(best)
            best, length = trial, 3 * length
            visit(best)
            if best.far:
                return best
        if trial is None or length > 100 * NEAR:
            break
        seen.append(trial)
    return best


def _common_descent(merit: Merit, x: Array, gradients: Array) -> Array:
    """Minus the shortest convex combination of the gradients, less what the bounds on x absorb."""
    lower, upper = np.flatnonzero(x <= merit.scaled.x_lower), np.flatnonzero(x >= merit.scaled.x_upper)
    normals = np.zeros((len(lower) + len(upper), len(x)))
    normals[np.arange(len(normals)), np.append(lower, upper)] = np.repeat([-1.0, 1.0], [len(lower), len(upper)])
    columns = np.vstack([gradients, normals]).T
    # Nonnegative least squares with a row of ones gives the weights up to a common factor.
    ones = np.arange(columns.shape[1]) < len(gradients)
    try:
        weights = nnls(np.vstack([columns, ones]), np.append(np.zeros(len(x)), 1.0))[0]
    except RuntimeError:
        return np.zeros(len(x))
    return -columns @ weights / max(weights[ones].sum(), 1e-300)
