"""A game, a variational inequality or a quasi-variational inequality (QVI) as the follower."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sensbilevel.certify.conditions import Conditions
from sensbilevel.certify.regularity import Regularity
from sensbilevel.certify.replies import Optimality, convex_reply
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Statement
from sensbilevel.certify.stationarity.branches import by_branches
from sensbilevel.certify.stationarity.fit import Stationarity
from sensbilevel.certify.ties.base import Ties
from sensbilevel.certify.ties.worst import Worst, has_one_equilibrium
from sensbilevel.follower.equilibrium import equilibrium
from sensbilevel.follower.workspace import workspace
from sensbilevel.lower.base import LowerLevel, Reply
from sensbilevel.lower.nonlinear import Nonlinear
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import CANCELLED, POLISHED_TOLERANCE
from sensbilevel.solvers.solution import Solution

START_OFFSETS = (0.0, 0.5, -0.5, 2.0)  # A root search can stall, so it is repeated from y plus these scaled units.
REMOTE = 1e3  # Over so many units, the rounding in an operator outgrows the tolerance.


class Variational(Nonlinear):
    """Find a y that solves: min over s of f(x, y, s), subject to g(x, y, s) <= 0, h(x, y, s) = 0 and bounds.

    With y held fixed that is a nonlinear program in the test point s, so a given y is judged as any other reply is.
    """

    name = "variational inequality or game"
    minimises = False

    @classmethod
    def accepts(cls, statement: Statement) -> bool:
        return statement.is_qvi

    def adjoint(self, reply: Reply, seed: Array) -> Array:
        """An equilibrium's KKT matrix is not that of the symmetric system (14), so this goes through the Jacobian."""
        return LowerLevel.adjoint(self, reply, seed)

    def sensitivity(self, site: Site, kkt_point: Solution) -> Array:
        """Differentiate the KKT conditions with s = y, on their active set."""
        n = site.statement.n
        conditions = Conditions(site.statement, site.units, site.program)
        unknowns = site.program.sensitivity.unknowns(kkt_point.multipliers, site.limits)
        J = conditions.jacobian(conditions.lift(site.p[:n], kkt_point.v, kkt_point))[unknowns]
        dz_dx = np.zeros((conditions.pairs, n))
        dz_dx[unknowns] = np.linalg.lstsq(J[:, n:][:, unknowns], -J[:, :n], rcond=CANCELLED)[0]
        return dz_dx

    def stationarity(self, site: Site, kkt_point: Solution, ties: Sequence[Solution]) -> Stationarity:
        return by_branches(site, kkt_point, ties)

    def optimal_set(self, site: Site, optimality: Optimality, isolated: bool, thorough: bool) -> Ties:
        """Another minimiser in s need not be an equilibrium, so y stays where it is and only its prices vary."""
        return super().optimal_set(site, optimality, isolated=True, thorough=thorough)

    def is_isolated(self, regular: Regularity) -> bool:
        """`worst_case` asks this only once it has shown that there is one equilibrium."""
        return True

    def worst_case_is_cheap(self, site: Site, regular: Regularity) -> bool:
        return False

    def worst_case(self, site: Site, optimality: Optimality, regular: Regularity, thorough: bool) -> Worst:
        """Nothing here can list several equilibria, so the worst case is known only where there is just one."""
        if not has_one_equilibrium(site):
            return Worst()
        return super().worst_case(site, optimality, regular, thorough)

    def _after_convex_solve(self, site: Site, found: Optimality) -> Optimality:
        """On an open set, any rounding in a VI's operator makes the gap infinite. Then judge within one unit of y."""
        statement = site.statement
        is_remote = found.best.status == "unbounded" or max_norm(found.best.v / site.units.y - site.v) > REMOTE
        if not (is_remote and statement.form.linear and site.follower_holds):
            return super()._after_convex_solve(site, found)
        reach = np.append(site.units.y, np.full(statement.form.k, np.inf))
        values = site.at.values[statement.of_follower]
        lower, upper = site.rival_limits
        nearby = Limits(np.maximum(lower, values - reach), np.minimum(upper, values + reach))
        confined = convex_reply(site, nearby)
        if confined.proof and not site.refutes(confined.best):
            return confined
        return found

    def _is_admissible(self, site: Site, rival: Solution) -> bool:
        """A rival is a test point, which need not be feasible as a y."""
        return True

    def _is_strict_minimiser(self, reply: Reply) -> bool:
        """The curvature in the test point says nothing about other equilibria."""
        return False

    def _is_accurate(self, reply: Reply) -> bool:
        return self.statement.form.linear or super()._is_accurate(reply)

    def _find_reply(self, x: Array, y: Array, tolerance: float) -> Reply:
        """Find a root of the players' KKT conditions that the judge accepts. A root is exact, whatever the tolerance.

        If a player is not convex, a root may be a mere local reply. The players then take their best replies in turn.
        """
        space = workspace(self.problem)
        scaled = space.scaled
        for offset in START_OFFSETS:
            start = np.clip(y / scaled.units.y + offset, scaled.y_lower, scaled.y_upper)
            w, is_root = equilibrium(space.pieces, x / scaled.units.x, start)
            found = np.clip(w[len(x) : len(x) + len(y)], scaled.y_lower, scaled.y_upper) * scaled.units.y
            reply = self.judged(Site(self.statement, np.append(x, found), POLISHED_TOLERANCE))
            if is_root and reply.optimal:
                return reply
            if not self.statement.form.convex:
                reply = self._improved_from(reply.site)
                if reply.optimal:
                    return reply
        return replace(reply, status="failed", undecided=reply.optimality.best.feasible)
