"""A follower with convex kinks, which is solved and differentiated in its epigraph form."""

from dataclasses import replace

import numpy as np

from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.lower.base import LowerLevel, Reply
from sensbilevel.lower.epigraph import EpigraphForm
from sensbilevel.lower.nonsmooth import Nonsmooth
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.solution import Solution


class ConvexKinks(Nonsmooth):
    """A follower with convex abs, min or max. It is solved in epigraph form, and the reply is mapped back to y.

    The smooth follower is a relaxation, so its lower bound holds at any x. But only within the leader's bounds are
    the two known to be equivalent, and elsewhere the kinks are taken as they are.
    """

    def __init__(self, problem: Problem, form: EpigraphForm, smooth: LowerLevel) -> None:
        super().__init__(problem)
        self._form = form
        self._smooth = smooth

    def optimality(self, site: Site) -> Optimality:
        if not self._form.covers(site.x, site.y):
            return super().optimality(site)
        return self._recovered(site, self._smooth.optimality(self._lifted(site)))

    def favourite(self, reply: Reply) -> Reply:
        smooth_reply = self._smooth_reply(reply)
        if smooth_reply is None:
            return super().favourite(reply)
        preferred = self._smooth.favourite(smooth_reply)
        if preferred is smooth_reply:
            return reply
        moved = self.judged(reply.site.moved(self._form.recover(preferred.site.y)))
        return replace(moved, exact=preferred.exact) if moved.optimal else reply

    def jacobian(self, reply: Reply) -> Array:
        smooth_reply = self._smooth_reply(reply)
        if smooth_reply is None:
            return super().jacobian(reply)
        return self._form.recover_change(self._smooth.jacobian(smooth_reply))

    def adjoint(self, reply: Reply, seed: Array) -> Array:
        smooth_reply = self._smooth_reply(reply)
        if smooth_reply is None:
            return LowerLevel.adjoint(self, reply, seed)
        n = self.statement.n
        return self._smooth.adjoint(smooth_reply, np.append(seed[:n], self._form.lift_gradient(seed[n:])))

    def _lifted(self, site: Site) -> Site:
        return Site(self._smooth.statement, np.append(site.x, self._form.lift(site.x, site.y)), site.tolerance)

    def _smooth_reply(self, reply: Reply) -> Reply | None:
        if not (reply.optimal and self._form.covers(reply.site.x, reply.site.y)):
            return None
        found = self._smooth.judged(self._lifted(reply.site))
        return found if found.optimal else None

    def _recovered(self, site: Site, found: Optimality) -> Optimality:
        def recovered(solution: Solution) -> Solution:
            y = self._form.recover(solution.v)
            value = self.statement.expand(np.append(site.x, y)).f if np.isfinite(solution.value) else solution.value
            return replace(solution, v=y, value=value, multipliers=self._form.recover_multipliers(solution.multipliers))

        refined = None if found.refined is None else recovered(found.refined)
        return Optimality(recovered(found.best), found.proof, refined, list(map(recovered, found.ties)))
