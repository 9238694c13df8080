"""A smooth nonlinear program as the follower, convex or not."""

from dataclasses import replace

import casadi as ca
import numpy as np

from sensbilevel.certify.blockwise.gaps import gain_in_a_block, refutes
from sensbilevel.certify.blockwise.replies import proves_each_block, reply_by_blocks
from sensbilevel.certify.blockwise.ties import BlockTies
from sensbilevel.certify.feasibility import allowances
from sensbilevel.certify.replies import Optimality, convex_reply, searched_reply
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Statement
from sensbilevel.certify.ties.base import Ties
from sensbilevel.certify.ties.smooth import SmoothTies
from sensbilevel.follower.branches import Branches
from sensbilevel.follower.piece_search import PieceSearch
from sensbilevel.follower.workspace import workspace
from sensbilevel.lower.base import LowerLevel, Reply, cost_to_leader
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import DISTINCT, POLISHED_TOLERANCE, TOLERANCE
from sensbilevel.solvers.blocks.whole import MANY_BLOCKS
from sensbilevel.solvers.solution import Solution
from sensbilevel.symbolic.evaluation import buffered


class Nonlinear(LowerLevel):
    """min over y of f(x, y), subject to g(x, y) <= 0, h(x, y) = 0 and bounds.

    Where the program is convex, a lower bound proves a reply optimal. Elsewhere a global search stands in for a proof.
    """

    name = "nonlinear program"

    @classmethod
    def accepts(cls, statement: Statement) -> bool:
        return True

    def optimality(self, site: Site) -> Optimality:
        statement = site.statement
        if not statement.convexity.at(statement.parameter(site.point)):
            return self._searched(site, [])
        return self._after_convex_solve(site, convex_reply(site))

    def refutes(self, site: Site, rival: Solution) -> bool:
        return refutes(site, rival)

    def gap(self, site: Site, optimality: Optimality) -> float:
        gap = super().gap(site, optimality)
        if gap == 0:  # The gain of a small block may be lost in the rounding of the others.
            return gain_in_a_block(site, optimality.best)
        return gap

    def optimal_set(self, site: Site, optimality: Optimality, isolated: bool, thorough: bool) -> Ties:
        return SmoothTies(site, optimality, isolated, thorough)

    def adjoint(self, reply: Reply, seed: Array) -> Array:
        """Take one solve with the matrix of system (14), in place of one for each entry of x.

        Where a constraint is only weakly active, this is the derivative on the piece that releases it.
        """
        site = reply.site
        statement = self.statement
        decisions = statement.decisions
        kkt_point = reply.kkt_point()
        if kkt_point is None:
            return np.full(decisions, np.nan)
        seed_in_z = self._seed_in_z(site, seed)
        through_reply = site.program.sensitivity.adjoint(kkt_point, site.p, site.limits, seed_in_z) / site.units.x
        return seed[:decisions] + through_reply[:decisions]

    def favourite(self, reply: Reply) -> Reply:
        """Without prices, local solves make the choice, because searches ask for it at many points."""
        if self.statement.priced_rows.size:
            return replace(super().favourite(reply), exact=False)
        site = reply.site
        y = self._favourite_y(reply)
        if not max_norm((y - site.y) / site.units.y) > POLISHED_TOLERANCE:
            return reply
        preferred = self.judged(site.moved(y))
        if preferred.optimal and cost_to_leader(preferred.site) < cost_to_leader(site):
            return preferred
        return reply

    def _find_reply(self, x: Array, y: Array, tolerance: float) -> Reply:
        """The judge's search of many nonconvex blocks is expensive, so a quick one first proposes the reply."""
        statement = self.statement
        if statement.form.convex or statement.is_qvi or len(statement.blocks) < MANY_BLOCKS:
            return super()._find_reply(x, y, tolerance)
        reply = self._quickly_found(x, y, tolerance)
        if reply is not None and reply.optimal and self._is_accurate(reply):
            return reply
        return super()._find_reply(x, y, tolerance)

    def _quickly_found(self, x: Array, y: Array, tolerance: float) -> Reply | None:
        """Judge the reply that the methods' search finds, if it finds one."""
        space = workspace(self.problem)
        units = space.scaled.units
        found = Branches(space.follower).solution(x / units.x, y / units.y, search=True, sample=True)
        if found is None or not found.optimal:
            return None
        return self.judged(Site(self.statement, np.append(x, found.v * units.y), tolerance))

    def _after_convex_solve(self, site: Site, found: Optimality) -> Optimality:
        """Keep the outcome of a convex solve if it settles the matter, and search otherwise."""
        best = found.best
        is_empty = best.status == "infeasible" and not site.follower_holds
        if (found.proof and proves_each_block(site, best)) or best.status == "unbounded" or is_empty:
            return found
        known = [best] if best.feasible else []
        return self._searched(site, known)

    def _searched(self, site: Site, known: list[Solution]) -> Optimality:
        search = reply_by_blocks if site.statement.blocks.groups else searched_reply
        return search(site, known, self._is_admissible)

    def _is_admissible(self, site: Site, rival: Solution) -> bool:
        """A better reply counts only if it is feasible by the same test as the site's own y."""
        if rival.status == "unbounded" or not site.gain(rival) > 0:
            return True
        statement = site.statement
        at_rival = statement.expand(np.concatenate([site.x, rival.v]))
        allowed = allowances(statement, at_rival, max(site.tolerance, TOLERANCE))[statement.of_follower]
        violations = site.rival_limits.excess(at_rival.values[statement.of_follower])
        return bool((violations <= allowed).all())

    def _favourite_y(self, reply: Reply) -> Array:
        """Propose the optimal y that the leader likes best. The judge has the last word."""
        y = _best_tied_minimiser(reply)
        if reply.optimality.refined is None or not reply.site.program.small or self._is_strict_minimiser(reply):
            return y
        return self._best_on_pieces(reply.site.x, y)

    def _is_strict_minimiser(self, reply: Reply) -> bool:
        return self.regularity_of(reply).second_order_sufficient

    def _best_on_pieces(self, x: Array, y: Array) -> Array:
        """Minimise F over the follower's KKT points near y, with x held fixed. The leader's rows hold if they can."""
        space = workspace(self.problem)
        units = space.scaled.units
        scaled_x = x / units.x
        scaled_y = y / units.y
        for rows in with_and_without(space.scaled.leader_limits.at(slice(len(x), None))):
            held = Limits(scaled_x, scaled_x).followed_by(rows)
            search = PieceSearch(space, held, [scaled_y])
            minimum = search.enter(scaled_x, scaled_y)
            if minimum is None:
                continue
            minimum = search.descend(minimum)
            if minimum.solution.feasible:
                return y if max_norm(minimum.y - scaled_y) < DISTINCT else minimum.y * units.y
        return y


def with_and_without(rows: Limits) -> list[Limits]:
    """List the limits to try for the leader's rows: as they are and then, if there are any rows, with none at all."""
    if not len(rows.lower):
        return [rows]
    return [rows, Limits(rows.lower - np.inf, rows.upper + np.inf)]


def _best_tied_minimiser(reply: Reply) -> Array:
    """In each independent block, take the tied minimiser that is best for the leader."""
    site = reply.site
    ties = reply.optimality.ties
    if not isinstance(ties, BlockTies):
        return min([site, *(site.moved(tie.v) for tie in ties)], key=cost_to_leader).y
    if not ties:
        return site.y
    statement = site.statement
    leader = buffered([statement.point], [ca.densify(ca.vertcat(statement.F, statement.leader_rows))])
    rows = statement.of_leader[statement.n :]
    limits = statement.limits.at(rows)
    allowed_excess = site.allowed_excess[rows]

    def cost(candidate: Solution) -> tuple[float, float]:
        (values,) = leader(np.concatenate([site.x, candidate.v]))
        excess = np.maximum(limits.excess(values[1:]) - allowed_excess, 0.0)
        return float((excess / site.units.entries[rows]).sum()), float(values[0])

    return ties.least(replace(reply.optimality.best, v=site.y), cost).v
