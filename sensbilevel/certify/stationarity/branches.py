"""Strong stationarity and B-stationarity, by dense fits of multipliers to the follower's KKT conditions.

A pair (z_i, R_i) is biactive if z_i is at a bound and R_i = 0. A branch resolves each biactive pair in one of its two
ways. A point is B-stationary if every branch has multipliers, and strongly stationary if one set serves them all.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from sensbilevel.certify.conditions import Conditions
from sensbilevel.certify.site import Site
from sensbilevel.certify.stationarity.fit import (
    Fit,
    Stationarity,
    fit_multipliers,
    least_deviations_fit,
    least_squares_fit,
    linearise_leader,
)
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import FEASIBLE
from sensbilevel.solvers.solution import Solution

MAX_BIACTIVE = 8  # Each biactive pair doubles the number of branches.
MAX_TIES = 16  # Each tied reply adds a row to every fit.
BESIDE = 1e-4  # This step off a flat minimum is long enough for its direction to show.


def by_branches(site: Site, kkt_point: Solution, ties: Sequence[Solution]) -> Stationarity:
    """Test for strong stationarity, and failing that for B-stationarity. All arguments are in the site's units."""
    if site.statement.n + len(kkt_point.multipliers) > sizes.LARGEST_DENSE_FIT:
        return Stationarity()
    problem = _LinearisedProblem(site, kkt_point)
    multipliers = problem.fit_all_branches()
    if multipliers is not None:
        return Stationarity("S", multipliers)

    # The KKT conditions miss some of what confines the follower. With that added, the point may yet be stationary.
    has_flat_rows = problem.mend_flat_rows()
    for tie in ties[:MAX_TIES]:
        problem.add_tie(tie)
    if ties or has_flat_rows:
        multipliers = problem.fit_all_branches()
        if multipliers is not None:
            return Stationarity("B", multipliers)

    count = int(problem.is_biactive.sum())
    if not 0 < count <= MAX_BIACTIVE:
        return Stationarity()
    for branch in product((False, True), repeat=count):
        multipliers = problem.fit_branch(branch)
        if multipliers is None:
            return Stationarity()
    return Stationarity("B", multipliers)


def by_one_lp(site: Site, kkt_point: Solution) -> Stationarity:
    """Test for strong stationarity alone, at a size that is beyond `by_branches`. Any degeneracy is allowed."""
    if not sizes.LARGEST_DENSE_FIT < site.statement.n + len(kkt_point.multipliers) <= sizes.LARGEST_SPARSE_FIT:
        return Stationarity()
    multipliers = _LinearisedProblem(site, kkt_point, least_deviations_fit).fit_all_branches()
    return Stationarity() if multipliers is None else Stationarity("S", multipliers)


class _LinearisedProblem:
    """The leader's problem in w = (x, z) to first order, with the follower's KKT conditions as constraints.

    The rows of `_normals` are the gradients of w itself, of R, of the leader's rows, and then of any ties.
    """

    def __init__(self, site: Site, kkt_point: Solution, nonnegative_fit: Fit = least_squares_fit) -> None:
        n = len(site.x)
        m = len(site.y)
        self._site = site
        self._nonnegative_fit = nonnegative_fit
        self._conditions = Conditions(site.statement, site.units, site.program)
        self._w = self._conditions.lift(site.x / site.units.x, site.v, kkt_point)
        self._leader = linearise_leader(site)
        size = len(self._w)
        width = len(self._leader.gradient)

        self._gradient = np.zeros(size)
        self._gradient[:width] = self._leader.gradient
        self._R_jacobian = self._conditions.jacobian(self._w)
        leader_jacobian = np.zeros((len(self._leader.active) - n, size))
        leader_jacobian[self._leader.active[n:], :width] = self._leader.jacobian
        self._normals = np.vstack([np.eye(size), self._R_jacobian, leader_jacobian])
        self._rows_before_ties = len(self._normals)
        integers = np.flatnonzero(site.statement.integer[:n])  # These cannot move.
        self._gradient[integers] = 0.0
        self._normals[:, integers] = 0.0

        # For a variable, z is y and R is its bound's multiplier. For a row, z is the multiplier and R the slack.
        at_lower, at_upper = site.active_among(site.statement.of_follower)
        no_multiplier = ~site.significant(kkt_point.v, kkt_point.multipliers)
        is_inequality = self._conditions.lower[m:] == 0
        self._z_at_lower = np.append(at_lower[:m], no_multiplier[m:] & is_inequality)
        self._z_at_upper = np.append(at_upper[:m], np.zeros(site.program.k, bool))
        R_is_zero = np.append(no_multiplier[:m], at_upper[m:])
        self._z_at_bound = self._z_at_lower | self._z_at_upper
        self.is_biactive = R_is_zero & (self._z_at_lower != self._z_at_upper)

    def fit_all_branches(self) -> Array | None:
        """Find multipliers that serve every branch: at each biactive pair, both have the sign of its side."""
        return self._fit(self._z_at_bound & ~self.is_biactive, ~self._z_at_bound)

    def fit_branch(self, branch: Sequence[bool]) -> Array | None:
        """Find multipliers for one branch, which says for each biactive pair whether z leaves its bound."""
        is_released = np.zeros(len(self.is_biactive), bool)
        is_released[self.is_biactive] = branch
        return self._fit(self._z_at_bound & ~is_released, ~self._z_at_bound | is_released)

    def mend_flat_rows(self) -> bool:
        """Give a direction to the rows of R that have no gradient, and say whether there are any.

        That happens at a minimum like that of (y - x)^4, where the gradient a little to one side shows the direction.
        """
        n = len(self._site.x)
        m = len(self._site.y)
        flat = np.flatnonzero(np.abs(self._R_jacobian[:m]).max(axis=1) < FEASIBLE)
        if not flat.size:
            return False
        beside = self._w.copy()
        beside[n + flat] += BESIDE
        directions = self._conditions.jacobian(beside)[flat]
        is_multiple_root = np.abs(directions).max(axis=1, keepdims=True) < BESIDE / 10
        self._normals[len(self._w) + flat] = directions * is_multiple_root
        return True

    def add_tie(self, tie: Solution) -> None:
        """Add the constraint f(x, y) <= f(x, s(x)) for a reply s that is as good as y."""
        site = self._site
        n = len(site.x)
        system = site.program.sensitivity
        at_y = system.value_gradient(site.v, site.p, np.zeros(self._conditions.pairs))
        at_tie = system.value_gradient(tie.v, site.p, tie.multipliers)
        normal = np.zeros(len(self._w))
        normal[n : n + len(site.y)] = site.at.follower_slope * site.units.y / site.units.f
        normal[: len(site.p)] += at_y - at_tie
        self._normals = np.vstack([self._normals, normal])

    def _fit(self, z_is_pinned: Array, R_is_pinned: Array) -> Array | None:
        """Fit multipliers, of which those of the pinned halves of the pairs may have either sign."""
        n = len(self._site.x)
        ties = len(self._normals) - self._rows_before_ties

        def permitted(of_leader: Array, z_at_side: Array, of_ties: bool) -> Array:
            of_z = z_is_pinned | z_at_side
            of_R = R_is_pinned | (self.is_biactive & z_at_side)
            return np.concatenate([of_leader[:n], of_z, of_R, of_leader[n:], np.full(ties, of_ties)])

        positive = permitted(self._leader.at_upper, self._z_at_upper, of_ties=True)
        negative = permitted(self._leader.at_lower, self._z_at_lower, of_ties=False)
        multipliers = fit_multipliers(
            self._site, self._gradient, self._normals, positive, negative, self._nonnegative_fit
        )
        return None if multipliers is None else multipliers[: self._rows_before_ties]
