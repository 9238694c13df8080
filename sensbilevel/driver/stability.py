"""The public entry to the stability analysis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sensbilevel.certify.feasibility import failing, find_replies, gain, gap_tolerance
from sensbilevel.certify.stability.modulus import Stability, assess
from sensbilevel.certify.verification import TOLERANCE
from sensbilevel.driver.arguments import as_point
from sensbilevel.driver.inspection import respond
from sensbilevel.errors import OptionError
from sensbilevel.follower.scaled import excess
from sensbilevel.follower.workspace import workspace
from sensbilevel.model.files.loading import Source, load
from sensbilevel.runtime.threads import numerics
from sensbilevel.tables import vector


def stability(
    problem: Source, x: ArrayLike | None, y: ArrayLike | None = None, *, parameters: Mapping[str, Any] | None = None
) -> Stability:
    """Whether the follower's solution map is Lipschitz-like around (x, y), with its modulus and an upper bound.

    `y` defaults to the reply that `respond` finds.

    Raises:
        OptionError: If y does not solve the follower's problem at x, or no solution is found there.
    """
    loaded = load(problem, parameters)
    x = as_point(x, loaded.n, "x")
    if y is None:
        response = respond(loaded, x)
        if not response.success:
            raise OptionError(
                f"No solution of the follower's problem was found at x = {vector(x)} ({response.status}), and "
                "stability is a property of a solution. Choose another x, or pass a solution as y."
            )
        y = response.y
    y = as_point(y, loaded.m, "y")
    with numerics():
        space = workspace(loaded)
        follower, units = space.follower, space.scaled.units
        point = x / units.x, y / units.y
        p = space.scaled.parameter(*point)
        objective, rows = follower.program.values(point[1], p)
        f, values = float(objective[0]), np.concatenate([point[1], rows])
        row_units, allowed = np.append(units.y, space.scaled.follower_units), gap_tolerance(f, units, TOLERANCE)
        if not failing(excess(values, follower.limits), row_units, TOLERANCE, np.abs(np.append(*point)).max()).size:
            replies = find_replies(follower, p, point[1], values, f, allowed)
            if replies.best is not None and gain(space.follower, f, replies.best) <= allowed:
                return assess(space, *point, replies)
    raise OptionError(
        f"y = {vector(y)} does not solve the follower's problem at x = {vector(x)}; verify(problem, x, y) says why. "
        "Leave y out to use the follower's own reply."
    )
