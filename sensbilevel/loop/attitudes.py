"""Which of the follower's optimal replies the leader counts on: the one that it likes best, or least."""

import math
from typing import NamedTuple, Protocol

from sensbilevel.certify.certificate import Certificate
from sensbilevel.certify.ties.worst import Worst
from sensbilevel.certify.verification import Stance
from sensbilevel.follower.workspace import workspace
from sensbilevel.loop.points import Proposal
from sensbilevel.lower.base import Reply
from sensbilevel.lower.prices import prices_run_off
from sensbilevel.lower.replies import optimal_reply, worst_reply
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import POLISHED_TOLERANCE, TOLERANCE


class Valuation(NamedTuple):
    """What one x is worth to the leader.

    Attributes:
        point: x with the reply that counts, or None if there is none.
        excess: by how much the leader's rows fail, in scaled units. For a pessimist it is at their worst replies.
        exact: whether an exact engine has decided all this.
        undecided: whether an engine failed, so that x may be feasible after all.
    """

    point: Proposal | None
    excess: float
    exact: bool
    undecided: bool = False

    @property
    def feasible_point(self) -> Proposal | None:
        """The point, if the leader's rows hold there."""
        return None if self.excess else self.point


class Attitude(Protocol):
    """The leader's view of ties.

    Attributes:
        stance: how verification treats them.
        finest_tolerance: that to which its points can be verified.
    """

    stance: Stance
    finest_tolerance: float

    def evaluate(self, problem: Problem, x: Array, y: Array) -> Valuation:
        """Solve the follower at x, starting from y, and choose among its optimal replies."""

    def has_open_prices(self, problem: Problem, x: Array, y: Array, certificate: Certificate) -> bool:
        """Return whether the leader gains without bound at this verified point, by its choice of multipliers."""


class Optimist:
    """The leader gets the optimal reply, and the prices, that it likes best."""

    stance: Stance = "quick"
    finest_tolerance = POLISHED_TOLERANCE

    def evaluate(self, problem: Problem, x: Array, y: Array) -> Valuation:
        return _valuation(problem, optimal_reply(problem, x, y), Worst())

    def has_open_prices(self, problem: Problem, x: Array, y: Array, certificate: Certificate) -> bool:
        # With independent constraints the multipliers are unique.
        return not certificate.licq and prices_run_off(problem, x, y, self.finest_tolerance)


class Pessimist:
    """The leader gets the optimal reply that it likes least, and its rows must hold for every optimal reply."""

    stance: Stance = "pessimistic"
    finest_tolerance = TOLERANCE  # The worst reply is the solution of a second program, which is not polished.

    def evaluate(self, problem: Problem, x: Array, y: Array) -> Valuation:
        return _valuation(problem, *worst_reply(problem, x, y, TOLERANCE))

    def has_open_prices(self, problem: Problem, x: Array, y: Array, certificate: Certificate) -> bool:
        return False  # The choice is not the leader's.


OPTIMIST = Optimist()
PESSIMIST = Pessimist()


def _valuation(problem: Problem, reply: Reply, worst: Worst) -> Valuation:
    if not reply.optimal:
        return Valuation(None, math.inf, reply.status == "infeasible", reply.undecided)
    site = reply.site
    units = workspace(problem).scaled.units.entries
    excess = (site.excess / units)[site.faults].sum()
    excess += sum(breach.reply.value / units[breach.place] for breach in worst.breaches)
    return Valuation(Proposal(site.x, site.y), float(excess), worst.exact or reply.exact)
