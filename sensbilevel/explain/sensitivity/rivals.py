"""The other optimal replies of a follower that is not convex, which its KKT conditions do not see."""

from itertools import islice

import numpy as np

from sensbilevel.certify.integer import with_integers
from sensbilevel.certify.site import Site
from sensbilevel.explain.point import point_of
from sensbilevel.lower.kinds import lower_level
from sensbilevel.model.problem import Problem
from sensbilevel.model.several.forms import as_solved
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import TOLERANCE, Y_RADIUS
from sensbilevel.results.result import Result

MOST_RIVALS = 20  # Each is a copy of the follower in the conditions.
STEP = 1e-4  # A step of this share of the leader's lengths passes a tie that the result is verified to lie on.


def tied_minima(problem: Problem, result: Result) -> list[Array]:
    """Return the other minima that the judge's search finds to be as good as y."""
    is_searched = result.certificate.follower_optimality != "convex" and not problem.y_integer.any()
    if not (problem.m and is_searched and not as_solved(problem)._levels.is_qvi):
        return []
    site = _site(problem, result)
    optimality = lower_level(as_solved(problem)).optimality(site)
    known = [site.y]
    for reply in (optimality.best, *islice(optimality.ties, MOST_RIVALS)):
        if reply.optimal and all(max_norm((reply.v - y) / site.units.y) > Y_RADIUS for y in known):
            known.append(reply.v)
    return known[1:]


def integer_rival(problem: Problem, result: Result, descent: Array) -> Array | None:
    """Return the reply with other integers that keeps the leader from this step, if it ties with y."""
    site = _site(problem, result)
    step = descent[: problem.n]
    size = max_norm(step / site.units.x)
    if not size:
        return None
    there = Site(site.statement, np.append(site.x + STEP * step / size, site.y), TOLERANCE)
    best = lower_level(as_solved(problem)).optimality(there).best
    if not best.feasible or np.array_equal(np.round(best.v[problem.y_integer]), np.round(site.y[problem.y_integer])):
        return None
    rival = with_integers(site, best.v)
    return rival.v if rival.feasible and abs(rival.value - site.at.f) <= STEP * site.units.f else None


def _site(problem: Problem, result: Result) -> Site:
    return Site(lower_level(as_solved(problem)).statement, point_of(problem, result), TOLERANCE)
