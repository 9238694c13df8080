"""A follower with integer variables."""

from dataclasses import replace

from sensbilevel.certify.integer import IntegerFollower, is_beaten, without_violation
from sensbilevel.certify.regularity import Regularity
from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Statement
from sensbilevel.certify.ties.base import Ties
from sensbilevel.certify.ties.level import IntegerTies
from sensbilevel.lower.base import LowerLevel, Reply
from sensbilevel.solvers.solution import Solution


class Integer(LowerLevel):
    """A mixed-integer program with linear rows and a linear or convex quadratic objective, solved exactly.

    Its reply has no multipliers and moves by jumps, so its derivatives are NaN.
    """

    name = "mixed-integer program"
    has_slopes = False
    proof_basis = "global"

    @classmethod
    def accepts(cls, statement: Statement) -> bool:
        return statement.has_integer_follower

    def optimality(self, site: Site) -> Optimality:
        best, is_proved = IntegerFollower(site).reply()
        return Optimality(best, is_proved)

    def optimal_set(self, site: Site, optimality: Optimality, isolated: bool, thorough: bool) -> Ties:
        feasible_site = without_violation(site)
        if feasible_site is not site:
            optimality = self.optimality(feasible_site)
        return IntegerTies(feasible_site, optimality, isolated, thorough)

    def refutes(self, site: Site, rival: Solution) -> bool:
        """Other integers can be far from y and yet within the tolerance in f, so even a small gain can refute y."""
        return site.refutes(rival) or (site.follower_holds and is_beaten(site, rival))

    def is_optimal(self, site: Site, optimality: Optimality) -> bool:
        """No search stands behind the exact engine, so nothing less than its proof will do."""
        return optimality.proof and super().is_optimal(site, optimality)

    def regularity(self, site: Site, kkt_point: Solution | None) -> Regularity:
        return Regularity()

    def judged(self, site: Site) -> Reply:
        """The exact engine recognises an empty feasible set, so each of its failures leaves x undecided."""
        reply = super().judged(site)
        return replace(reply, undecided=reply.status == "failed")
