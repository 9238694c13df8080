"""A linear or convex quadratic program as the follower."""

import casadi as ca
import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Statement
from sensbilevel.lower.base import Reply
from sensbilevel.lower.nonlinear import Nonlinear, with_and_without
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.formulation import Formulation, SymbolicProgram
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Scale, Solution


class Quadratic(Nonlinear):
    """min over y of y'Q(x)y / 2 + c(x)'y with a semidefinite Q, which may be zero, subject to rows affine in y.

    Given one optimal reply, the others form a polyhedron (Mangasarian, 1988). They are the feasible points at which f
    has the same gradient, and each constraint with a nonzero multiplier is still active.
    """

    name = "linear or convex quadratic program"

    @classmethod
    def accepts(cls, statement: Statement) -> bool:
        form = statement.form
        return form.linear or (form.convex and statement.convexity.quadratic and form.affine)

    def _is_accurate(self, reply: Reply) -> bool:
        """The simplex method ends at a vertex, and another solve could only move to a tied one."""
        return self.statement.form.linear or super()._is_accurate(reply)

    def _favourite_y(self, reply: Reply) -> Array:
        """Minimise F over the polyhedron of optimal replies. For a large QP that costs too much to do at every x."""
        site = reply.site
        kkt_point = reply.kkt_point()
        is_affordable = site.program.small or self.statement.form.linear
        if kkt_point is None or not reply.optimality.proof or not is_affordable:
            return super()._favourite_y(reply)
        if site.program.small and self.regularity(site, kkt_point).second_order_sufficient:
            return site.y
        return self._best_on_polyhedron(site, kkt_point)

    def _best_on_polyhedron(self, site: Site, kkt_point: Solution) -> Array:
        """Find a local minimum of F among the optimal replies. The leader's rows hold if they can."""
        statement = self.statement
        symbolic, curved = statement.leader_choice.symbolic.once(_with_gradient_rows, statement.form.symbolic)
        leader_rows = statement.of_leader[statement.n :]
        gradient_units = site.units.f / site.units.y[curved]
        units = np.concatenate([site.program.scale.entries, site.units.entries[leader_rows], gradient_units])
        choice = Program(
            Formulation.of(symbolic, statement.leader_choice.coefficients), Scale(units, site.units.F, site.units.x)
        )

        binding = np.flatnonzero(site.significant(kkt_point.v, kkt_point.multipliers))
        active_limits = np.where(kkt_point.multipliers > 0, site.limits.upper, site.limits.lower)
        follower_limits = site.limits.holding(binding, active_limits[binding])
        gradient = site.at.follower_slope[curved] / gradient_units
        for leader_limits in with_and_without(statement.limits.at(leader_rows)):
            limits = follower_limits.followed_by(leader_limits).followed_by(Limits(gradient, gradient))
            found = choice.solve(site.v, site.p, limits)
            y = found.v * site.units.y
            # A leader's row that is missed by a hair is met at the cost of a follower's, within the engine's tolerance.
            if found.feasible and site.moved(y).follower_holds:
                return y
        return site.y


def _with_gradient_rows(choice: SymbolicProgram, follower: SymbolicProgram) -> tuple[SymbolicProgram, Array]:
    """Add to the leader's choice of y the entries of f's gradient that depend on y, and also return their indices."""
    if follower.linear:
        return choice, np.zeros(0, int)
    curved = np.flatnonzero(ca.which_depends(follower.objective, follower.v, 2, False))
    rows = ca.vertcat(choice.rows, ca.gradient(follower.objective, follower.v)[curved.tolist(), 0])
    return SymbolicProgram(choice.v, choice.p, choice.objective, rows, choice.coefficients, choice.linear), curved
