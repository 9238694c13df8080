"""What the leader stands to lose if the follower is not on its side."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.feasibility import allowances
from sensbilevel.certify.regularity import SINGULAR, Regularity
from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Statement
from sensbilevel.certify.ties.base import Extreme, Target, Ties
from sensbilevel.certify.ties.extremes import ties_at
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import SMALL, dense, is_positive
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.symbolic.derivatives import is_affine

MOST_ROWS = 100  # of the leader's, the nearest to their limits, that are tried unless the search is thorough


class Breach(NamedTuple):
    """A leader's row that fails at an optimal reply. `place` is in `Expansion.values`."""

    place: int
    target: Target
    reply: Extreme


class Worst(NamedTuple):
    """The optimal reply with the largest F, or None if that is unknown; and the leader's rows that can fail."""

    reply: Extreme | None = None
    breaches: tuple[Breach, ...] = ()
    exact: bool = False


def _is_isolated(site: Site, regular: Regularity) -> bool:
    """At a kink the curvature may be that of one side only."""
    return regular.second_order_sufficient and not site.statement.kinked


def is_plain(site: Site, replies: Optimality, regular: Regularity) -> bool:
    """Whether `worst_case` has next to nothing to solve: the reply is isolated, and its prices are unique."""
    statement = site.statement
    return _is_isolated(site, regular) and (regular.licq or not statement.carried.size) and not statement.is_qvi


def worst_case(site: Site, replies: Optimality, regular: Regularity, thorough: bool) -> Worst:
    """For a site whose y is an optimal reply."""
    statement, here = site.statement, Extreme(site.point, site.at.F, replies.proof)
    if statement.is_qvi and not has_one_equilibrium(site):
        return Worst()
    isolated = _is_isolated(site, regular) or statement.is_qvi
    if isolated and not replies.ties and (regular.licq or not statement.carried.size):
        return Worst(here, (), replies.proof)
    return worst_among(ties_at(site, replies, isolated, thorough), site, thorough)


def worst_among(ties: Ties, site: Site, thorough: bool) -> Worst:
    statement = site.statement
    here = Extreme(site.point, site.at.F, ties.replies.proof)
    if (reply := ties.extreme(Target(0))) is None:
        return Worst()
    breaches, exact = [], reply.exact
    for place, target in _rows(site, thorough):
        if (found := ties.extreme(target)) is None:
            return Worst()
        exact &= found.exact
        allowed = allowances(statement, statement.expand(found.point), max(site.tolerance, TOLERANCE))[place]
        if found.value > max(allowed, site.allowed[place]):
            breaches.append(Breach(place, target, found))
    return Worst(reply if reply.value > here.value else here, tuple(breaches), exact)


def _rows(site: Site, thorough: bool) -> Iterator[tuple[int, Target]]:
    """Those of the leader's that hold y or a price, with both sides of an equality."""
    statement, size, pattern = site.statement, len(site.point), site.statement.pattern
    rows = np.unique(
        pattern.rows[(pattern.columns >= statement.decisions) & (pattern.rows < statement.leader_rows.numel())]
    )
    nearest = rows[np.argsort(-(site.at.values / site.units.entries)[size + rows], kind="stable")]
    for row in nearest[: None if thorough else MOST_ROWS].tolist():
        for sign in (1.0, -1.0)[: 1 + math.isfinite(statement.limits.lower[size + row])]:
            yield size + row, Target(1 + row, sign)


def has_one_equilibrium(site: Site) -> bool:
    """Whether a game or a VI is affine and strongly monotone at this x, over a convex set that stays put."""
    statement, program, m = site.statement, site.program, len(site.y)
    if m > SMALL or not (_is_affine_over_a_fixed_set(statement) and statement.convexity.at(site.point)):
        return False
    idle = np.zeros(m + program.k)
    slopes: Array = (
        dense(program.point.linearise(site.v, site.p, idle)[0]) + program.mixed(site.v, site.p, idle)[:m, len(site.x) :]
    )
    return bool(np.isfinite(slopes).all()) and is_positive(slopes + slopes.T, SINGULAR)


def _is_affine_over_a_fixed_set(statement: Statement) -> bool:
    fixed = not (statement.form.k and ca.depends_on(statement.form.rows, statement.y))
    return fixed and not statement.convexity.rough and is_affine(statement.slopes[1], statement.y)
