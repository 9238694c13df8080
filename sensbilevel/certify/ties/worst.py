"""What the leader stands to lose if the follower is not on its side."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.feasibility import allowances
from sensbilevel.certify.regularity import SINGULAR
from sensbilevel.certify.site import Site
from sensbilevel.certify.ties.base import Extreme, Target, Ties
from sensbilevel.numerics import sizes
from sensbilevel.numerics.matrices import dense, is_positive
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.symbolic.derivatives import is_affine

MOST_ROWS = 100  # Each row takes a solve. Unless the search is thorough, only those nearest to their limits are tried.


class Breach(NamedTuple):
    """A leader's row that fails at an optimal reply.

    Attributes:
        place: The row's place in `Expansion.values`.
        target: The row, with the sign of the side on which it fails.
        reply: The optimal reply at which it fails most.
    """

    place: int
    target: Target
    reply: Extreme


class Worst(NamedTuple):
    """The worst case for the leader among the follower's optimal replies.

    Attributes:
        reply: The optimal reply with the largest F, or None if the worst case is unknown.
        breaches: The leader's rows that can fail.
        exact: Whether bounds show that nothing worse exists.
    """

    reply: Extreme | None = None
    breaches: tuple[Breach, ...] = ()
    exact: bool = False


def worst_among(ties: Ties, site: Site, thorough: bool) -> Worst:
    """Maximise F, and then each of the leader's rows, over the ties of a site."""
    statement = site.statement
    worst = ties.extreme(Target(0))
    if worst is None:
        return Worst()
    is_exact = worst.exact
    breaches = []
    for place, target in _rows_at_risk(site, thorough):
        found = ties.extreme(target)
        if found is None:
            return Worst()
        is_exact &= found.exact
        allowed_there = allowances(statement, statement.expand(found.point), max(site.tolerance, TOLERANCE))
        if found.value > max(allowed_there[place], site.allowed_excess[place]):
            breaches.append(Breach(place, target, found))
    if not worst.value > site.at.F:
        worst = Extreme(site.point, site.at.F, worst.exact)
    return Worst(worst, tuple(breaches), is_exact)


def _rows_at_risk(site: Site, thorough: bool) -> Iterator[tuple[int, Target]]:
    """Yield the place and the target of each leader's row that holds y or a price. An equality has two targets."""
    statement = site.statement
    pattern = statement.pattern
    size = len(site.point)
    is_at_risk = (pattern.columns >= statement.decisions) & (pattern.rows < statement.leader_row_count)
    rows = np.unique(pattern.rows[is_at_risk])
    scaled_values = (site.at.values / site.units.entries)[size + rows]
    rows = rows[np.argsort(-scaled_values, kind="stable")]
    if not thorough:
        rows = rows[:MOST_ROWS]
    for row in rows.tolist():
        yield size + row, Target(1 + row, 1.0)
        if math.isfinite(statement.limits.lower[size + row]):
            yield size + row, Target(1 + row, -1.0)


def has_one_equilibrium(site: Site) -> bool:
    """Whether a game or a VI is affine and strongly monotone at this x, over a convex set that does not depend on y."""
    statement = site.statement
    program = site.program
    m = len(site.y)
    if m > sizes.LARGEST_DENSE_MATRIX or statement.convexity.rough:
        return False
    if statement.form.k and ca.depends_on(statement.form.rows, statement.y):
        return False
    if not (is_affine(statement.slopes[1], statement.y) and statement.convexity.at(site.point)):
        return False
    # The operator is the gradient of f in the test point s, at s = y. So its Jacobian is f_ss + f_sy.
    no_multipliers = np.zeros(m + program.k)
    f_ss = dense(program.point.linearise(site.v, site.p, no_multipliers)[0])
    f_sy = program.sensitivity.parameter_jacobian(site.v, site.p, no_multipliers)[:m, len(site.x) :]
    jacobian = f_ss + f_sy
    return bool(np.isfinite(jacobian).all()) and is_positive(jacobian + jacobian.T, SINGULAR)
