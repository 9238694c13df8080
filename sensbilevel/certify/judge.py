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
from sensbilevel.certify.stationarity.adjoint import by_adjoint, suits_adjoint
from sensbilevel.certify.stationarity.branches import by_branches
from sensbilevel.certify.stationarity.fit import Stationarity
from sensbilevel.certify.ties.base import Extreme, Ties
from sensbilevel.certify.ties.worst import Worst, worst_among
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Solution


class Judge(ABC):
    """Judges points for one kind of follower. The defaults suit a smooth follower with continuous variables.

    A `kkt_point` is the site's y with its multipliers, in the site's units; see `Site.with_multipliers`.

    Attributes:
        minimises: Whether the follower minimises one objective, as a game or a variational inequality does not.
        has_slopes: Whether the reply has derivatives in x almost everywhere, as an integer follower's does not.
        proof_basis: What a certificate calls a lower bound that `optimality` has found.
    """

    minimises: ClassVar[bool] = True
    has_slopes: ClassVar[bool] = True
    proof_basis: ClassVar[Basis] = "convex"

    # Is y an optimal reply?

    @abstractmethod
    def optimality(self, site: Site) -> Optimality:
        """Find the best that the follower could do at the site's x. No multiplier needs to exist."""

    def refutes(self, site: Site, rival: Solution) -> bool:
        """Whether this other reply shows that the site's y is not optimal."""
        return site.refutes(rival)

    def gap(self, site: Site, optimality: Optimality) -> float:
        """Return what the follower would gain by its best reply, f(x, y) - min f(x, .), or NaN if that is unknown."""
        if not _is_comparable(site, optimality.best):
            return math.nan
        return max(site.gain(optimality.best), 0.0)

    def is_optimal(self, site: Site, optimality: Optimality) -> bool:
        """Whether y passes as the follower's reply: it is feasible, and the best reply found does not refute it."""
        best = optimality.best
        return _is_comparable(site, best) and site.follower_holds and not self.refutes(site, best)

    # How does the reply move with x?

    def regularity(self, site: Site, kkt_point: Solution | None) -> Regularity:
        """Test LICQ, strict complementarity and second-order sufficiency."""
        return regularity(site, kkt_point)

    def sensitivity(self, site: Site, kkt_point: Solution) -> Array:
        """Differentiate z = (y, the rows' multipliers) in x, in the site's units. At a kink, one piece is taken."""
        return forward_sensitivity(site, site.program, site.p, kkt_point)

    def stationarity(self, site: Site, kkt_point: Solution, ties: Sequence[Solution]) -> Stationarity:
        """Test whether the leader has a direction of descent. The tied replies are in the site's units."""
        if suits_adjoint(site):
            found = by_adjoint(site, kkt_point)
            if found.kind != "none":
                return found
        return by_branches(site, kkt_point, ties)

    # Which other replies are optimal?

    @abstractmethod
    def optimal_set(self, site: Site, optimality: Optimality, isolated: bool, thorough: bool) -> Ties:
        """Describe the optimal replies and their multipliers, for a site whose y is one of those replies."""

    def is_isolated(self, regular: Regularity) -> bool:
        """Whether a reply of this regularity has no other optimal reply near it."""
        return regular.second_order_sufficient

    def worst_case_is_cheap(self, site: Site, regular: Regularity) -> bool:
        """Whether `worst_case` has next to nothing to solve."""
        return self._is_locally_unique(site, regular)

    def worst_case(self, site: Site, optimality: Optimality, regular: Regularity, thorough: bool) -> Worst:
        """Find what the leader stands to lose at the other optimal replies, for a site whose y is optimal."""
        if thorough and site.statement.form.linear and not regular.strict_complementarity:
            # A row without a multiplier may be only nearly active, and its slack then leaves room for other replies.
            regular = regular._replace(second_order_sufficient=False)
        if self._is_locally_unique(site, regular) and not optimality.ties:
            return Worst(Extreme(site.point, site.at.F, optimality.proof), (), optimality.proof)
        ties = self.optimal_set(site, optimality, self.is_isolated(regular), thorough)
        return worst_among(ties, site, thorough)

    def _is_locally_unique(self, site: Site, regular: Regularity) -> bool:
        """Whether y is isolated, and the multipliers that the leader uses as prices are unique."""
        has_unique_prices = regular.licq or not site.statement.priced_rows.size
        return has_unique_prices and self.is_isolated(regular)


def _is_comparable(site: Site, best: Solution) -> bool:
    """Whether both y and the best reply have a value of f."""
    return math.isfinite(site.at.f) and (best.feasible or best.status == "unbounded")


def forward_sensitivity(site: Site, program: Program, p: Array, solution: Solution) -> Array:
    """Solve system (14) for dz/dx, at a solution of the site's follower or of a smoothed version of it.

    Every constraint that holds with equality is kept so. If those cannot all move together, only the constraints with
    a nonzero multiplier are.
    """
    system = program.sensitivity
    in_x = slice(site.statement.n)
    tokens = program.active_at(solution.v, p, site.limits)
    tokens[site.statement.form.logarithmic] = 0.0  # A trace amount is near its bound, and not on it.
    all_active = system.unknowns(solution.multipliers + tokens, site.limits)
    dz_dx, is_consistent = system.forward(solution, p, all_active, in_x)
    if not is_consistent:
        strongly_active = system.unknowns(solution.multipliers, site.limits)
        dz_dx, _ = system.forward(solution, p, strongly_active, in_x)
    return dz_dx
