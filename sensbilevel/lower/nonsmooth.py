"""A follower with abs, min or max in its variables."""

from sensbilevel.certify.regularity import Regularity
from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Statement
from sensbilevel.certify.ties.base import Ties
from sensbilevel.certify.ties.level import KinkedTies
from sensbilevel.lower.nonlinear import Nonlinear


class Nonsmooth(Nonlinear):
    """A nonlinear program with kinks. It may be flat beside a point where it curves, so its Hessian proves nothing."""

    name = "nonsmooth program"

    @classmethod
    def accepts(cls, statement: Statement) -> bool:
        return statement.kinked

    def optimal_set(self, site: Site, optimality: Optimality, isolated: bool, thorough: bool) -> Ties:
        if optimality.proof:
            return KinkedTies(site, optimality, isolated, thorough)
        return super().optimal_set(site, optimality, isolated, thorough)

    def is_isolated(self, site: Site, regular: Regularity) -> bool:
        return False
