"""The public entry to the stability analysis."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.certify.stability.modulus import Stability, assess
from sensbilevel.driver.arguments import Point, as_point
from sensbilevel.driver.inspection import respond
from sensbilevel.errors import ModelError, OptionError
from sensbilevel.lower.kinds import lower_level
from sensbilevel.model.files.loading import Source, load
from sensbilevel.model.prices import without_prices
from sensbilevel.model.several.forms import arranged
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.plan.refusals import check_has_follower
from sensbilevel.runtime.threads import numerics
from sensbilevel.tables import vector


def stability(problem: Source, x: Point, y: Point = None, *, parameters: Mapping[str, Any] | None = None) -> Stability:
    """Tell whether the follower's solution map is Lipschitz-like around (x, y), with its modulus and an upper bound.

    Args:
        problem: whatever `solve` takes, if its follower is continuous.
        x, y: the point: all entries in order, or a mapping by name. `y` defaults to the reply that `respond` finds.
        parameters: values for the model's parameters.

    Raises:
        OptionError: y does not solve the follower's problem at x, or no solution is found there.
    """
    loaded = load(problem, parameters)
    check_has_follower(loaded, "stability")
    with numerics():
        lower = lower_level(without_prices(arranged(loaded)))
    if not lower.has_slopes:
        raise ModelError("The stability of an integer follower is not supported: its reply moves by jumps.")
    x = as_point(x, loaded, "x")
    if y is None:
        response = respond(loaded, x)
        if not response.success:
            raise OptionError(
                f"No solution of the follower's problem was found at x = {vector(x)} ({response.status}), and "
                "stability is a property of a solution. Choose another x, or pass a solution as y."
            )
        y = response.y
    y = as_point(y, loaded, "y")
    with numerics():
        site = Site(lower.statement, np.concatenate([x, y]), TOLERANCE)
        if site.follower_holds:
            optimality = lower.optimality(site)
            if lower.is_optimal(site, optimality):
                return assess(lower, site, optimality)
    raise OptionError(
        f"y = {vector(y)} does not solve the follower's problem at x = {vector(x)}; verify(problem, x, y) says why. "
        "Leave y out to use the follower's own reply."
    )
