"""The optimal reply that the leader likes least, and the leader's value at one x under either view."""

import math
from typing import NamedTuple

from sensbilevel.certify.ties.worst import Worst
from sensbilevel.improve.keeper import Keeper, Proposal
from sensbilevel.lower.base import Reply
from sensbilevel.lower.replies import optimal_reply
from sensbilevel.lower.replies import worst_reply as worst_reply
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE


def is_undecided(answer: Reply) -> bool:
    return answer.undecided


class Replied(NamedTuple):
    """What one x is worth.

    Attributes:
        point: x with its reply; None if it has none that counts.
        excess: by how much the leader's rows fail there, in scaled units.
        exact: whether an integer follower's engine has decided all this exactly.
        undecided: whether an engine failed, so that x may be feasible after all.
    """

    point: Proposal | None
    excess: float
    exact: bool
    undecided: bool = False


def replied(keeper: Keeper, x: Array, y: Array) -> Replied:
    """With the reply that the keeper's view gives."""
    worst = Worst()
    if keeper.pessimistic:
        answer, worst = worst_reply(keeper.problem, x, y, TOLERANCE)
    else:
        answer = optimal_reply(keeper.problem, x, y)
    if answer.status != "optimal":
        return Replied(None, math.inf, answer.status == "infeasible", is_undecided(answer))
    site, units = answer.site, keeper.scaled.units.entries
    excesses = [
        (site.excess / units)[site.faults].sum(),
        *(one.reply.value / units[one.place] for one in worst.breaches),
    ]
    return Replied(Proposal(site.x, site.y), float(sum(excesses)), worst.exact or answer.exact)
