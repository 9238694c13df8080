"""A follower with abs, min or max in its variables."""

import numpy as np

from sensbilevel.certify.judge import forward_sensitivity
from sensbilevel.certify.regularity import Regularity
from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Statement
from sensbilevel.certify.ties.base import Ties
from sensbilevel.certify.ties.level import KinkedTies
from sensbilevel.lower.base import LowerLevel, Reply
from sensbilevel.lower.nonlinear import Nonlinear
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.kinks import Rounded
from sensbilevel.solvers.solution import Solution

WIDTH = 1e-8  # A kink that is rounded over this width has a curvature that double precision can still invert.


class Nonsmooth(Nonlinear):
    """A nonlinear program with kinks. It may be flat beside a point where it curves, so its Hessian proves nothing."""

    name = "nonsmooth program"

    @classmethod
    def accepts(cls, statement: Statement) -> bool:
        return statement.kinked

    def optimal_set(self, site: Site, optimality: Optimality, isolated: bool, thorough: bool) -> Ties:
        if optimality.proof:
            return KinkedTies(site, optimality, isolated, thorough)
        return super().optimal_set(site, optimality, isolated, thorough)

    def is_isolated(self, regular: Regularity) -> bool:
        return False

    def sensitivity(self, site: Site, kkt_point: Solution) -> Array:
        """A convex follower's kinks are rounded, so that a reply which sticks to a kink is seen to move with it."""
        if not site.statement.convexity.at(site.x):
            return super().sensitivity(site, kkt_point)
        rounded = Rounded(site.program, (site.v, site.p))
        solution = rounded.at_width(kkt_point.v, site.p, site.limits, WIDTH)
        return forward_sensitivity(site, rounded.program, np.append(site.p, WIDTH), solution)

    def adjoint(self, reply: Reply, seed: Array) -> Array:
        """System (14) of the follower itself does not see its kinks, so this goes through the Jacobian."""
        return LowerLevel.adjoint(self, reply, seed)
