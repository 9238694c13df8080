"""What every kind of follower offers: its reply, the adjoint of that reply, and the extremes of its optimal set."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from sensbilevel.certify.judge import Judge
from sensbilevel.certify.regularity import Regularity
from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Statement, statement_of
from sensbilevel.certify.ties.base import Extreme, Target, Ties
from sensbilevel.certify.ties.face import Face
from sensbilevel.follower.tracking import Tracker
from sensbilevel.follower.workspace import workspace
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import CANCELLED, POLISHED_TOLERANCE, TOLERANCE
from sensbilevel.solvers.solution import Solution, Verdict

ROUNDS = 4  # A reply is solved for in the units of the last one, which settle within so many rounds.

BEST_FOR_LEADER = Target(0, -1.0)
WORST_FOR_LEADER = Target(0, 1.0)


@dataclass(frozen=True, eq=False)
class Reply:
    """The follower's reply at one x, with what the judge found there.

    Attributes:
        status: "optimal" if the judge accepts the reply, and otherwise why there is none.
        site: The point. If the leader uses shadow prices, its x ends in multipliers of this reply.
        optimality: The evidence for the status, with the follower's multipliers.
        exact: Whether an exact engine has shown that the leader likes no other optimal reply better.
        undecided: Whether a search has failed where it should not, so that x may have a reply after all.
    """

    status: Verdict
    site: Site
    optimality: Optimality
    exact: bool = False
    undecided: bool = False

    @property
    def optimal(self) -> bool:
        return self.status == "optimal"

    def kkt_point(self) -> Solution | None:
        """Return y with its multipliers in the site's units, if the reply is optimal and has any."""
        if not self.optimal or self.optimality.refined is None:
            return None
        return self.site.with_multipliers(self.optimality.refined)


class LowerLevel(Judge):
    """The follower of one problem. All arguments and results are in the user's units.

    A kind must define `name`, `accepts`, `optimality` and `optimal_set`. The rest follows from those, and a kind
    overrides it where it knows a better way. An instance keeps nothing from one call to the next.

    The methods that are inherited from `Judge` give verdicts, and may use nothing but their arguments. Those defined
    here look for replies. They may use the workspace of the methods, since the judge tests whatever they find.

    Attributes:
        name: The kind, in words for the log.
    """

    name: ClassVar[str]

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.statement = statement_of(problem)

    @classmethod
    @abstractmethod
    def accepts(cls, statement: Statement) -> bool:
        """Whether this kind can stand for the follower, given that no earlier kind in the table does."""

    def solve(self, x: Array, y: Array, tolerance: float = POLISHED_TOLERANCE) -> Reply:
        """Find one optimal reply at x, starting from y. Any prices in x are replaced by that reply's multipliers."""
        return self.with_prices(self._find_reply(x, np.clip(y, *self.problem.y_bounds), tolerance))

    def with_prices(self, reply: Reply) -> Reply:
        """Replace any prices in the x of an optimal reply by that reply's multipliers."""
        if not (reply.optimal and self.statement.priced_rows.size):
            return reply
        if reply.optimality.refined is None:
            return replace(reply, status="failed", undecided=reply.optimality.best.feasible)
        site = reply.site
        priced_x = site.point_with(reply.optimality.refined)[: len(site.x)]
        return replace(reply, site=Site(self.statement, np.append(priced_x, site.y), site.tolerance))

    def tracker(self, y: Array, warm_path: bool = True) -> Tracker:
        """Return the function y(x) for one run of a method. It starts from y, and works in the methods' units."""
        return Tracker(workspace(self.problem).follower, y, warm_path)

    def adjoint(self, reply: Reply, seed: Array) -> Array:
        """Return the total derivative of a function phi(x, y(x)) in the leader's decisions.

        `seed` is the gradient of phi in the point (x, y). The result is seed_x + (dy/dx)' seed_y, in which shadow
        prices count as entries of y.
        """
        decisions = self.statement.decisions
        return seed[:decisions] + seed[decisions:] @ self.jacobian(reply)

    def jacobian(self, reply: Reply) -> Array:
        """Differentiate the shadow prices and then y in the leader's decisions. It is NaN where that cannot be done."""
        site = reply.site
        statement = self.statement
        decisions = statement.decisions
        kkt_point = self._point_to_differentiate(reply)
        if kkt_point is None:
            return np.full((len(site.point) - decisions, decisions), np.nan)
        dz_dx = self.sensitivity(site, kkt_point)[:, :decisions] / site.units.x[:decisions]
        of_prices = dz_dx[statement.m + statement.priced_rows] * site.price_units[:, None]
        of_y = dz_dx[: statement.m] * site.units.y[:, None]
        return np.vstack([of_prices, of_y])

    def extreme(self, reply: Reply, target: Target, within_rows: bool = False) -> Extreme | None:
        """Maximise one of the leader's functions over the optimal replies and their multipliers.

        With `within_rows`, the points that meet the leader's constraints are preferred, if there are any. A result
        that is not `exact` comes from a search, which may miss both those points and the maximum. The result is None
        if nothing could be determined.
        """
        isolated = self.regularity_of(reply).second_order_sufficient
        ties = self.optimal_set(reply.site, reply.optimality, isolated, thorough=True)
        return extreme_among(ties, target, within_rows)

    def favourite(self, reply: Reply) -> Reply:
        """Move from an optimal reply to the one that the leader likes best."""
        found = self.extreme(reply, BEST_FOR_LEADER, within_rows=True)
        if found is None:
            return reply
        preferred = self.moved_to(reply, found.point)
        if not preferred.optimal:
            return reply
        if cost_to_leader(reply.site) < cost_to_leader(preferred.site):
            preferred = reply
        return replace(preferred, exact=bool(found.exact and np.isfinite(found.value)))

    def judged(self, site: Site) -> Reply:
        """Take the site's y as it is, and say whether it is an optimal reply."""
        optimality = self.optimality(site)
        if self.is_optimal(site, optimality):
            return Reply("optimal", site, optimality)
        if optimality.best.status in ("infeasible", "unbounded"):
            return Reply(optimality.best.status, site, optimality)
        # A local solver also fails where a nonlinear follower has no feasible point, which leaves nothing undecided.
        return Reply("failed", site, optimality, undecided=optimality.best.feasible)

    def moved_to(self, reply: Reply, point: Array) -> Reply:
        """Judge another point with the same decisions: another optimal reply, or other prices."""
        if np.array_equal(point, reply.site.point):
            return reply
        statement = self.statement
        moved = self.judged(Site(statement, point, reply.site.tolerance))
        if statement.priced_rows.size and moved.optimality.refined is not None:
            face = Face(moved.site, moved.optimality.refined, replies_move=False)
            matched = face.with_prices(point[statement.decisions : statement.n], TOLERANCE)
            if matched is not None:
                moved.optimality.refined = matched
        return moved

    def regularity_of(self, reply: Reply) -> Regularity:
        """Test the follower's regularity at an optimal reply."""
        return self.regularity(reply.site, reply.kkt_point())

    def _seed_in_z(self, site: Site, seed: Array) -> Array:
        """Turn a gradient in the point into one in y and the follower's multipliers, in the site's units."""
        statement = self.statement
        in_z = np.append(seed[statement.n :] * site.units.y, np.zeros(statement.form.k))
        in_z[statement.m + statement.priced_rows] = seed[statement.decisions : statement.n] * site.price_units
        return in_z

    def _point_to_differentiate(self, reply: Reply) -> Solution | None:
        """Return the KKT point at which system (14) is set up. A solution at a kink does without multipliers."""
        if reply.optimal and reply.optimality.refined is None and self.statement.kinked:
            return reply.site.with_multipliers(reply.optimality.best)
        return reply.kkt_point()

    def _find_reply(self, x: Array, y: Array, tolerance: float) -> Reply:
        """Find an optimal reply, without regard to prices."""
        return self._improved_from(Site(self.statement, np.append(x, y), tolerance))

    def _improved_from(self, start: Site) -> Reply:
        """Move to the best reply that the judge finds, until it accepts one.

        The start is never taken for the reply, even if it would pass, because it may be off by the tolerance.
        """
        reply = self.judged(start)
        for _ in range(ROUNDS):
            better = reply.optimality.best
            if not better.feasible:
                break
            if reply.optimal and reply.optimality.refined is not None:
                better = reply.optimality.refined
            reply = self.judged(start.moved(better.v).moved_onto_root())
            if reply.optimal and self._is_accurate(reply):
                break
        return reply

    def _is_accurate(self, reply: Reply) -> bool:
        """Whether solving once more from an optimal reply would leave it where it is."""
        refined = reply.optimality.refined
        return refined is None or max_norm(refined.v / reply.site.units.y - reply.site.v) < CANCELLED


def extreme_among(ties: Ties, target: Target, within_rows: bool) -> Extreme | None:
    """Maximise the target over an optimal set. With `within_rows`, the leader's constraints hold if they can."""
    found = None
    if within_rows and ties.site.statement.leader_row_count:
        found = ties.extreme(target, within_rows=True)
    if found is None:
        found = ties.extreme(target)
    if found is None:
        return None
    return found._replace(exact=found.exact and ties.decided)


def cost_to_leader(site: Site) -> tuple[bool, float]:
    """A key that ranks replies as the leader does: first by whether a constraint fails, and then by F."""
    return bool((site.faults >= len(site.x)).any()), site.at.F
