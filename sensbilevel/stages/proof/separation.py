"""Find the cuts of a proof. A better reply at one x gives a rule z(x), and with that the cut f(x, y) <= f(x, z(x))."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from sensbilevel.analysis.structure import Structure
from sensbilevel.certify.globally import global_reply
from sensbilevel.certify.regularity import Regularity
from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.lower.base import WORST_FOR_LEADER, LowerLevel
from sensbilevel.lower.kinds import lower_level
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.prove.rules import ReplyRule, reply_rules
from sensbilevel.solvers.solution import Solution

LEAST_GAIN = 1e-5  # In the follower's unit. It is ten times SCIP's tolerance, below which a cut removes nothing.


class Separator:
    """Keeps the rules of one proof, and finds new ones against a continuous follower.

    Attributes:
        rules: those so far. None repeats another.
        allow_slivers: whether a strict inequality may get a margin, which removes more points but gives no bound.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self.rules: list[ReplyRule] = []
        self.allow_slivers = True
        self._anchors: set[bytes] = set()

    @cached_property
    def _follower(self) -> LowerLevel:
        return lower_level(self._structure.scalar_problem)

    def cut_off(self, point: Array, least_gain: float = LEAST_GAIN) -> None:
        """Add rules that remove the point (x, y), if the follower can do better there by this much."""
        site = Site(self._follower.statement, point, TOLERANCE)
        if math.isfinite(site.at.f):
            self._refute(site, self._follower.optimality(site), least_gain)

    def add_own_reply(self, point: Array) -> None:
        """Add the reply of a verified point as a rule. Near that point, no other gives as good a cut."""
        if point.tobytes() not in self._anchors:
            self._anchors.add(point.tobytes())
            site = Site(self._follower.statement, point, TOLERANCE)
            self._add(reply_rules(site, Solution(site.y, site.at.f, np.zeros(0), 0.0, "optimal")))

    def _refute(self, site: Site, optimality: Optimality, least_gain: float) -> None:
        best = optimality.best
        wanted = site.at.f - least_gain * site.units.f
        is_enough = best.feasible and best.value < wanted
        if site.follower_holds and not (optimality.proof or is_enough):
            best = global_reply(site).better or best
        self._add_if_below(site, best, wanted)

    def _add_if_below(self, site: Site, reply: Solution, level: float) -> None:
        if np.isfinite(reply.v).all() and reply.value < level:
            self._add(reply_rules(site, reply))

    def _add(self, new: Iterable[ReplyRule]) -> None:
        self.rules += [rule for rule in new if not any(map(rule.repeats, self.rules))]


class IntegerSeparator(Separator):
    """An integer follower's best reply is exact, and any gain beyond roundoff counts."""

    def _refute(self, site: Site, optimality: Optimality, least_gain: float) -> None:
        self._add_if_below(site, optimality.best, site.at.f - site.objective_roundoff)


class PessimistsSeparator(IntegerSeparator):
    """Also finds replies that tie for the integer follower, and are worse for the leader. Their cuts need slivers."""

    def _refute(self, site: Site, optimality: Optimality, least_gain: float) -> None:
        super()._refute(site, optimality, least_gain)
        best = optimality.best
        if not (best.feasible and self.allow_slivers):
            return
        worst = self._follower.worst_case(site.moved(best.v), optimality, Regularity(), thorough=True)
        extremes = [(WORST_FOR_LEADER, worst.reply), *((breach.target, breach.reply) for breach in worst.breaches)]
        for target, extreme in extremes:
            if extreme is not None:
                reply = replace(best, v=extreme.point[len(site.x) :])
                for rule in reply_rules(site, reply, by_block=False):
                    self._add([rule._replace(target=target)])
