"""The questions about a point whose answers depend on the kind of follower.

Each kind in `lower/` answers them. Every answer is a function of the `Site` alone, so no verdict depends on the units,
the warm starts or the results of a method.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from sensbilevel.certify.certificate import Basis
from sensbilevel.certify.regularity import Regularity, regularity
from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.stationarity import Kind, stationarity
from sensbilevel.certify.ties.base import Extreme, Ties
from sensbilevel.certify.ties.worst import Worst, worst_among
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.solution import Solution


class Judge(ABC):
    """Judges points for one kind of follower. The defaults suit a smooth follower with continuous variables.

    Attributes:
        proof_basis: What a certificate calls a lower bound that `optimality` has found.
    """

    proof_basis: ClassVar[Basis] = "convex"

    @abstractmethod
    def optimality(self, site: Site) -> Optimality:
        """Find the best that the follower could do at the site's x. No multiplier needs to exist."""

    @abstractmethod
    def optimal_set(self, site: Site, optimality: Optimality, isolated: bool, thorough: bool) -> Ties:
        """Describe the optimal replies and their multipliers, for a site whose y is one of those replies."""

    def refutes(self, site: Site, rival: Solution) -> bool:
        """Whether this other reply shows that the site's y is not optimal."""
        return site.refutes(rival)

    def gap(self, site: Site, optimality: Optimality) -> float:
        """What the follower would gain by its best reply: f(x, y) - min f(x, .), or NaN if that is unknown."""
        best = optimality.best
        if math.isfinite(site.at.f) and (best.feasible or best.status == "unbounded"):
            return max(site.gain(best), 0.0)
        return math.nan

    def is_optimal(self, site: Site, optimality: Optimality) -> bool:
        """Whether y passes as the follower's reply: it is feasible, and the best reply found does not refute it."""
        best = optimality.best
        is_comparable = math.isfinite(site.at.f) and (best.feasible or best.status == "unbounded")
        return is_comparable and site.follower_holds and not self.refutes(site, best)

    def regularity(self, site: Site, kkt_point: Solution | None) -> Regularity:
        """Test LICQ, strict complementarity and second-order sufficiency, given y's multipliers in the site's units."""
        return regularity(site, kkt_point)

    def stationarity(self, site: Site, kkt_point: Solution, ties: Sequence[Solution]) -> tuple[Kind, Array | None]:
        """Find the kind of stationarity that the point has for the leader, and multipliers that show it."""
        return stationarity(site, kkt_point, ties)

    def is_isolated(self, site: Site, regular: Regularity) -> bool:
        """Whether no other optimal reply lies near y."""
        return regular.second_order_sufficient

    def worst_case_is_cheap(self, site: Site, regular: Regularity) -> bool:
        """Whether `worst_case` has next to nothing to solve."""
        return self._is_locally_unique(site, regular)

    def worst_case(self, site: Site, optimality: Optimality, regular: Regularity, thorough: bool) -> Worst:
        """Find what the leader stands to lose at the other optimal replies, for a site whose y is optimal."""
        if self._is_locally_unique(site, regular) and not optimality.ties:
            return Worst(Extreme(site.point, site.at.F, optimality.proof), (), optimality.proof)
        ties = self.optimal_set(site, optimality, self.is_isolated(site, regular), thorough)
        return worst_among(ties, site, thorough)

    def _is_locally_unique(self, site: Site, regular: Regularity) -> bool:
        """Whether y is isolated, and the multipliers that the leader uses as prices are unique."""
        has_unique_prices = regular.licq or not site.statement.carried.size
        return has_unique_prices and self.is_isolated(site, regular)
