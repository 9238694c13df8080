"""A linear program as the follower."""

import numpy as np

from sensbilevel.certify.statement import Statement
from sensbilevel.lower.base import Reply
from sensbilevel.lower.nonlinear import Nonlinear, with_and_without
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Scale


class Quadratic(Nonlinear):
    """min over y of c(x)'y, subject to rows that are affine in y."""

    name = "linear program"

    @classmethod
    def accepts(cls, statement: Statement) -> bool:
        return statement.form.linear

    def _is_accurate(self, reply: Reply) -> bool:
        """The simplex method ends at a vertex, and another solve could only move to a tied one."""
        return True

    def _favourite_y(self, reply: Reply) -> Array:
        """Minimise F over the optimal face, where each constraint with a multiplier holds with equality."""
        site = reply.site
        statement = self.statement
        if reply.optimality.refined is None:
            return site.y
        kkt_point = site.with_multipliers(reply.optimality.refined)
        if site.program.small and all(self.regularity(site, kkt_point)):
            return site.y
        is_held = site.significant(kkt_point.v, kkt_point.multipliers)
        held_at = np.where(kkt_point.multipliers > 0, site.limits.upper, site.limits.lower)
        face = Limits(np.where(is_held, held_at, site.limits.lower), np.where(is_held, held_at, site.limits.upper))

        leader_rows = statement.of_leader[statement.n :]
        units = np.append(site.program.scale.entries, site.units.entries[leader_rows])
        choice = Program(statement.choice, Scale(units, site.units.F, site.units.x))
        for rows in with_and_without(statement.limits.at(leader_rows)):
            limits = Limits(np.append(face.lower, rows.lower), np.append(face.upper, rows.upper))
            found = choice.solve(site.v, site.p, limits)
            y = found.v * site.units.y
            # A leader's row that is missed by a hair is met at the cost of a follower's, within the LP's tolerance.
            if found.feasible and site.moved(y).follower_holds:
                return y
        return site.y
