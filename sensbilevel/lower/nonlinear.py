"""A smooth nonlinear program as the follower, convex or not."""

from dataclasses import replace

import numpy as np

from sensbilevel.certify.feasibility import allowances
from sensbilevel.certify.replies import Optimality, convex_reply, searched_reply
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Statement
from sensbilevel.certify.ties.base import Ties
from sensbilevel.certify.ties.smooth import SmoothTies
from sensbilevel.follower.piece_search import PieceSearch
from sensbilevel.follower.workspace import workspace
from sensbilevel.lower.base import LowerLevel, Reply, cost_to_leader
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import DISTINCT, POLISHED_TOLERANCE, TOLERANCE
from sensbilevel.solvers.solution import Solution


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
            return searched_reply(site, [], self._is_admissible)
        return self._after_convex_solve(site, convex_reply(site))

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
        seed_in_z = np.append(seed[statement.n :] * site.units.y, np.zeros(statement.form.k))
        seed_in_z[statement.m + statement.priced_rows] = seed[decisions : statement.n] * site.price_units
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

    def _after_convex_solve(self, site: Site, found: Optimality) -> Optimality:
        """Keep the outcome of a convex solve if it settles the matter, and search otherwise."""
        best = found.best
        is_empty = best.status == "infeasible" and not site.follower_holds
        if found.proof or best.status == "unbounded" or is_empty:
            return found
        known = [best] if best.feasible else []
        return searched_reply(site, known, self._is_admissible)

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
    for tie in reply.optimality.ties:
        in_its_block = np.abs(tie.v - reply.optimality.best.v) > DISTINCT * site.units.y
        combined = np.where(in_its_block, tie.v, site.y)
        site = min(site, site.moved(combined), site.moved(tie.v), key=cost_to_leader)
    return site.y
