"""A chain in which some steps have abs, min or max.

The program of all steps together would hide each kink from its derivatives, and has no epigraph form. So here each step
is judged and differentiated by its own kind.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sensbilevel.certify.regularity import Regularity
from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.stationarity.fit import Stationarity
from sensbilevel.certify.ties.base import Ties
from sensbilevel.follower.chain.steps import steps_of
from sensbilevel.lower.base import LowerLevel, Reply
from sensbilevel.lower.chain.kinds import Chain
from sensbilevel.lower.chain.ties import ChainTies
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.solvers.solution import Solution


class KinkedChain(Chain):
    """A chain of continuous programs, not all of them smooth."""

    name = "chain of nonsmooth programs"

    def optimality(self, site: Site) -> Optimality:
        """Join the steps' lower bounds. If one of them has none, the whole is searched instead."""
        m = len(site.y)
        best = Solution(site.y.copy(), site.at.f, np.zeros(len(site.limits.lower)), 0.0, "optimal")
        has_multipliers = True
        for step, reply in zip(steps_of(self.problem).passes.steps, self._judged_steps(site)):
            own = reply.optimality
            if not own.proof:
                return super().optimality(site)
            has_multipliers &= own.refined is not None
            best.v[step.variables] = own.best.v
            best.value += own.best.value - reply.site.at.f
            best.multipliers[np.append(step.variables, m + step.rows)] = own.best.multipliers
            best.violation = max(best.violation, own.best.violation)
        if not has_multipliers:
            return Optimality(replace(best, status="failed"), proof=True)
        return Optimality(best, proof=True, refined=best)

    def jacobian(self, reply: Reply) -> Array:
        """Multiply the steps' own Jacobians along the chain. A reply that sticks to a kink is seen to move with it."""
        site = reply.site
        chain = steps_of(self.problem)
        passes = chain.passes
        replies = list(self._judged_steps(site))

        def of_step(position: int) -> Array:
            return self._kind_of(chain.problems[position]).jacobian(replies[position])

        dy_dx = np.empty((len(site.y), passes.decisions))
        registers = passes.registers_at(site.x, site.y)
        for step, rows in zip(passes.steps, passes.forward(site.x, site.y, registers, of_step)):
            dy_dx[step.variables] = rows
        return dy_dx

    def adjoint(self, reply: Reply, seed: Array) -> Array:
        return LowerLevel.adjoint(self, reply, seed)

    def stationarity(self, site: Site, kkt_point: Solution, ties: Sequence[Solution]) -> Stationarity:
        """Show nothing. The tests take the derivatives of the whole, which do not see that a step rests on a kink."""
        return Stationarity()

    def is_isolated(self, regular: Regularity) -> bool:
        """A step may be flat beside a point where it curves, so its Hessian proves nothing."""
        return False

    def optimal_set(self, site: Site, optimality: Optimality, isolated: bool, thorough: bool) -> Ties:
        return ChainTies(self, self._kind_of, site, optimality, thorough)

    def _judged_steps(self, site: Site) -> Iterator[Reply]:
        chain = steps_of(self.problem)
        registers = chain.passes.registers_at(site.x, site.y)
        for step, problem in zip(chain.passes.steps, chain.problems):
            clock.check()
            lower = self._kind_of(problem)
            point = np.append(registers[step.reads], site.y[step.variables])
            yield lower.judged(Site(lower.statement, point, site.tolerance))
