"""Followers that reply one after the other, each taking the earlier replies as given.

At a given point each step's inputs are numbers, so the steps are independent blocks of one program in the test point.
That program is judged as any other is. What differs from one follower is how replies are found and differentiated,
and that a tie in one step can change the later ones.
"""

from collections.abc import Sequence
from itertools import islice
from typing import ClassVar

import numpy as np

from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.stationarity.adjoint import by_adjoint, suits_adjoint
from sensbilevel.certify.stationarity.branches import by_branches, by_one_lp
from sensbilevel.certify.stationarity.fit import Stationarity, linearise_leader
from sensbilevel.certify.ties.base import Ties
from sensbilevel.follower.chain.steps import steps_of
from sensbilevel.follower.chain.tracking import ChainTracker
from sensbilevel.follower.tracking import Tracker
from sensbilevel.follower.workspace import workspace
from sensbilevel.lower.base import LowerLevel, Reply
from sensbilevel.lower.chain.derivatives import ChainSystem
from sensbilevel.lower.chain.forks import Forks
from sensbilevel.lower.chain.replies import KindOf, in_order
from sensbilevel.lower.chain.ties import ChainTies, ConvexChainTies
from sensbilevel.lower.integer import Integer
from sensbilevel.lower.nonlinear import Nonlinear
from sensbilevel.model.problem import Problem
from sensbilevel.model.several.decoupled import passed_on
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.solution import Solution, no_solution

MOST_DETOURS = 16  # Each costs a pass along the chain, and searches meet many x at which there is no reply.


class _InOrder(LowerLevel):
    """What chains share, whatever their steps. `kind_of` gives the kind of a step."""

    minimises: ClassVar[bool] = False

    def __init__(self, problem: Problem, kind_of: KindOf) -> None:
        super().__init__(problem)
        self._kind_of = kind_of

    def optimal_set(self, site: Site, optimality: Optimality, isolated: bool, thorough: bool) -> Ties:
        return ChainTies(self, self._kind_of, site, optimality, thorough)

    def _find_reply(self, x: Array, y: Array, tolerance: float) -> Reply:
        """Solve the steps in order. If one has no reply, another optimal reply of an earlier one may give it one."""
        course = in_order(self.problem, self._kind_of, x, y, tolerance)
        site = Site(self.statement, np.append(x, course.y), tolerance)
        failure = course.failure
        if failure is None:
            return self.judged(site)

        forks = Forks(steps_of(self.problem), self._kind_of, thorough=False)
        tried = 0
        for fork in islice(forks.along(x, course.y, slice(course.length)), MOST_DETOURS):
            tried += 1
            detour = in_order(self.problem, self._kind_of, x, fork.y, tolerance, keeps_replies=True)
            if detour.failure is None:
                return self.judged(site.moved(detour.y))

        is_final = not tried and forks.is_complete
        status = failure.status if is_final else "failed"
        optimality = Optimality(no_solution(site.y, site.rival_limits, status))
        return Reply(status, site, optimality, undecided=failure.undecided or bool(tried))


class Chain(_InOrder, Nonlinear):
    """A chain whose steps are continuous."""

    name = "chain of programs"

    def tracker(self, y: Array, warm_path: bool = True) -> Tracker:
        return ChainTracker(self.problem, y, warm_path)

    def optimal_set(self, site: Site, optimality: Optimality, isolated: bool, thorough: bool) -> Ties:
        """Return the ties of one follower if a cheap test shows that the chain does not fork, and else its courses."""
        if isolated and not optimality.ties:
            return Nonlinear.optimal_set(self, site, optimality, isolated, thorough)
        if optimality.proof and optimality.refined is not None:
            on_one_face = ConvexChainTies(site, optimality, isolated, thorough)
            if on_one_face.keeps(passed_on(self.problem)):
                return on_one_face
        return super().optimal_set(site, optimality, isolated, thorough)

    def sensitivity(self, site: Site, kkt_point: Solution) -> Array:
        return ChainSystem(steps_of(self.problem), site, kkt_point).jacobian()

    def adjoint(self, reply: Reply, seed: Array) -> Array:
        """Take one backward pass, with one solve of each step's system (14)."""
        site = reply.site
        decisions = self.statement.decisions
        kkt_point = reply.kkt_point()
        if kkt_point is None:
            return np.full(decisions, np.nan)
        gradient, _ = ChainSystem(steps_of(self.problem), site, kkt_point).pull_back(self._seed_in_z(site, seed))
        return seed[:decisions] + gradient / site.units.x[:decisions]

    def stationarity(self, site: Site, kkt_point: Solution, ties: Sequence[Solution]) -> Stationarity:
        """Test for stationarity by the adjoint of the block-triangular system, and failing that by a fit.

        With K_t the matrix of system (14) for step t, and B_st that of a later step s in y_t, the backward pass solves
        K_t nu_t = -(slope_t + the sum over s of B_st' nu_s). With that right-hand side in place of the leader's own
        slope, the steps count as independent.
        """
        if suits_adjoint(site):
            system = ChainSystem(steps_of(self.problem), site, kkt_point)
            leader = linearise_leader(site)
            n = len(site.x)
            for slope in (leader.gradient, *leader.jacobian):
                width = len(slope) - n
                _, total = system.pull_back(np.pad(slope[n:], (0, len(kkt_point.multipliers) - width)))
                slope[n:] = total[:width]  # This writes into `leader`.
            found = by_adjoint(site, kkt_point, leader)
            if found.kind == "none":  # A degenerate step has other active sets than the one that was tried.
                found = by_one_lp(site, kkt_point)
            if found.kind != "none":
                return found
        return by_branches(site, kkt_point, ties)

    def favourite(self, reply: Reply) -> Reply:
        if self.regularity_of(reply).second_order_sufficient and not reply.optimality.ties:
            return Nonlinear.favourite(self, reply)
        return LowerLevel.favourite(self, reply)

    def _is_admissible(self, site: Site, rival: Solution) -> bool:
        """Admit every rival. It is a test point: its steps see the site's earlier replies, and not its own."""
        return True

    def _find_reply(self, x: Array, y: Array, tolerance: float) -> Reply:
        """Find the replies by warm solves, and judge each step by itself only if the whole is then refused."""
        scaled = workspace(self.problem).scaled
        tracked = self.tracker(y / scaled.units.y).reply(x / scaled.units.x, search=True)
        if tracked is not None and not tracked.shortfall:
            y = np.clip(tracked.y * scaled.units.y, *self.problem.y_bounds)
            reply = self.judged(Site(self.statement, np.append(x, y), tolerance))
            if reply.optimal and self._is_accurate(reply):
                return reply
        return super()._find_reply(x, y, tolerance)

    def _is_accurate(self, reply: Reply) -> bool:
        return self.statement.form.linear or super()._is_accurate(reply)


class IntegerChain(_InOrder, Integer):
    """A chain in which some steps have integer variables."""

    name = "chain of mixed-integer programs"
