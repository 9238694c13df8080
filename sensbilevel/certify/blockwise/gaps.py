"""Compare y with a rival block by block, so that the tolerance of a large block hides no gap in a small one."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sensbilevel.certify.site import Site
from sensbilevel.certify.units import finite
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import ROUNDING
from sensbilevel.solvers.blocks.programs import BlockPrograms
from sensbilevel.solvers.solution import Solution
from sensbilevel.solvers.sqp.instances import values_of

OUTWEIGHED = 2.0**-10  # With all its slopes below this, in the site's units, a block is lost in the whole's tolerance.


class BlockGaps:
    """The tolerances of a site whose follower splits. The arrays have an entry for each block, in the user's units.

    Attributes:
        programs: The blocks in the units of the site.
    """

    def __init__(self, site: Site) -> None:
        self._site = site
        self._blocks = site.statement.blocks
        self.programs = BlockPrograms(site.program, self._blocks, site.limits, site.slopes)

    def values(self, y: Array) -> Array:
        """Evaluate each block's share of f."""
        values = np.empty(len(self._blocks))
        for group, instances in zip(self._blocks.groups, self.programs.instances(self._site.p)):
            points = (y / self._site.units.y)[group.variables]
            scaled_values, _ = values_of(group.form, instances, np.arange(len(points)), points)
            values[group.members] = scaled_values * instances.objective_units
        return values

    @cached_property
    def at_y(self) -> Array:
        """The blocks' values at the site."""
        return self.values(self._site.y)

    @cached_property
    def roundoff(self) -> Array:
        """The estimated floating-point error of each block's value."""
        site = self._site
        return ROUNDING * (finite(self.at_y) + self._blocks.sums(finite(site.at.follower_slope * site.y)))

    @cached_property
    def largest(self) -> Array:
        """The gap above which no block passes: tolerance * max(|f_b|, 1), but at most the whole follower's."""
        return np.minimum(self._site.tolerance * np.maximum(finite(self.at_y), 1), self._site.largest_gap)

    @cached_property
    def negligible(self) -> Array:
        """The difference in each block's value within which two of its replies count as equally good."""
        site = self._site
        return np.minimum(self.largest, site.tolerance * site.units.f * self.programs.weights) + self.roundoff

    def refuting_gain(self, rival: Solution) -> float:
        """Return the rival's gain in a block in which it refutes y, or 0 if there is no such block.

        Block b is tested if the rival moves in it by more than half the tolerance, and if

            gain_b > min(largest_b, the sum of slope * min(2 * distance, tolerance)) + roundoff_b.
        """
        site = self._site
        blocks = self._blocks
        distances = np.abs(rival.v / site.units.y - site.v)
        values = self.values(rival.v)
        gains = self.at_y - values
        change = site.units.f * blocks.sums(site.slopes * np.minimum(2 * distances, site.tolerance))
        may_refute = gains > np.minimum(self.largest, change) + self.roundoff
        may_refute &= blocks.largest(distances) > site.tolerance / 2
        suspects = np.flatnonzero(may_refute)
        for index in suspects[np.argsort(-gains[suspects], kind="stable")].tolist():
            is_own = blocks.owners == index
            y = np.where(is_own[: len(site.y)], rival.v, site.y)
            in_block = Solution(y, float(values[index]), rival.multipliers * is_own, rival.violation, rival.status)
            block_site = _BlockSite(site, self.at_y[index], self.largest[index], self.roundoff[index])
            if block_site.refutes(in_block):
                return block_site.gain(in_block)
        return 0.0


class _BlockSite(Site):
    """A site at which f is one block's share. It judges rivals that differ from y in that block alone."""

    def __init__(self, site: Site, value: float, largest_gap: float, roundoff: float) -> None:
        vars(self).update(vars(site))
        self.at = site.at._replace(f=float(value))
        self.largest_gap = float(largest_gap)
        self.objective_roundoff = float(roundoff)


def refutes(site: Site, rival: Solution) -> bool:
    """Whether the rival shows that y is not optimal, as a whole or in some block."""
    return site.refutes(rival) or gain_in_a_block(site, rival) > 0


def gain_in_a_block(site: Site, rival: Solution) -> float:
    """Return what the rival gains in some block whose own tolerance it exceeds, or 0."""
    statement = site.statement
    is_apart = max_norm(rival.v / site.units.y - site.v) > site.tolerance / 2
    if not (is_apart and rival.feasible and site.follower_holds):
        return 0.0
    if statement.form.convex and smallest_block_slope(site) > OUTWEIGHED:  # This spares a large follower its splitting.
        return 0.0
    return BlockGaps(site).refuting_gain(rival) if statement.blocks.groups else 0.0


def smallest_block_slope(site: Site) -> float:
    """Bound from below the largest slope of any block that has one, in the site's units.

    The bound comes from the nonzeros of the derivatives, and is sharp only if it is below `OUTWEIGHED`.
    """
    statement = site.statement
    least = float(site.slopes[site.slopes > 0].min(initial=1.0))
    if least > OUTWEIGHED:
        return least
    if statement.form.gram is not None:  # Such a follower is one block.
        return 1.0
    if statement.symbol.type_name() != "SX":  # Its Hessian may be expensive, and whether it splits is soon found.
        return least
    H, J = site.program.point.linearise(site.v, site.p, np.ones(len(site.limits.lower)))
    links = sp.vstack([sp.csr_matrix(J), abs(sp.csr_matrix(H)) + sp.identity(statement.m)]) != 0

    from scipy.sparse.csgraph import connected_components

    labels = connected_components(sp.bmat([[None, links.T], [links, None]]), directed=False)[1][: statement.m]
    sizes = np.zeros(labels.max() + 1)
    np.maximum.at(sizes, labels, site.slopes)
    return float(sizes[sizes > 0].min(initial=1.0))
