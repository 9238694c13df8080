"""The ties of a smooth continuous follower: on its face if it is convex, and otherwise by a search."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from sensbilevel.certify.blockwise.ties import BlockTies
from sensbilevel.certify.site import Site
from sensbilevel.certify.ties.base import Extreme, Target
from sensbilevel.certify.ties.convex import LARGE_FACE, FaceTies
from sensbilevel.certify.ties.face import Face
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.sampling import latin_hypercube, spread
from sensbilevel.numerics.tolerances import INFINITE, Y_RADIUS
from sensbilevel.solvers.blocks.whole import BlockwiseProgram
from sensbilevel.solvers.search.samples import CAUTIOUS
from sensbilevel.solvers.solution import Solution

TILT = 1e-3  # This share of a target, added to f, is far above a solver's tolerance and too little to leave a valley.
QUICK_SAMPLES = 3  # A tilted follower starts from so many points besides the known replies,
THOROUGH_SAMPLES = 12  # or from so many if a verdict depends on it.
SAMPLE_REACH = 4.0  # Where a bound is missing, the samples lie within so many units of y.


class SmoothTies(FaceTies):
    """Searches a face where convexity is proved, and otherwise the follower's other minima and their valleys."""

    def extreme(self, target: Target, within_rows: bool = False) -> Extreme | None:
        if self.optimality.proof and self.optimality.refined is not None:
            found = self._on_face(self._face, target, within_rows)
            if found is not None:
                return found
            if self._face.size > LARGE_FACE and not self._thorough:  # A mere remark is not worth IPOPT's time.
                return None
        reply = self._by_search(target)
        point = self.site.point_with(reply)
        if self._statement.priced_rows.size and reply.optimal:
            multipliers = Face(Site(self._statement, point, self.site.tolerance), reply, replies_move=False)
            found = self._on_face(multipliers, target, within_rows)
            if found is not None:
                return found._replace(exact=False)
        return self._extreme_at(target, point, exact=False)

    @property
    def _optimum(self) -> Solution:
        return self.optimality.refined or self.optimality.best

    @cached_property
    def _face(self) -> Face:
        return Face(self.site, self._optimum, replies_move=not self._isolated)

    def _by_search(self, target: Target) -> Solution:
        """Try the other global minima that are known and, where they may lie in a valley of minima, its ends."""
        site = self.site
        ties = self.optimality.ties

        def value(reply: Solution) -> float:
            return self.value(target, site.point_with(reply))

        best = self._optimum
        if isinstance(ties, BlockTies):
            best = ties.least(best, lambda reply: -value(reply), self._thorough)
            ties = ties.layers()
        best = max([best, *ties], key=value)
        if self._isolated and not (self._thorough and ties):
            return best
        return max([best, *self._by_tilting(target, [best.v, *(tie.v for tie in ties)])], key=value)

    def _by_tilting(self, target: Target, known: Sequence[Array]) -> Iterator[Solution]:
        """Yield the new optimal replies that the follower reaches if it likes the target a little, and then stops."""
        site = self.site
        scale = site.program.scale
        weights = np.zeros(1 + self._statement.leader_row_count)
        weights[target.entry] = target.sign * TILT * site.units.f / self.unit(target)
        tilted = BlockwiseProgram(self._statement.tilted, scale._replace(p=np.append(scale.p, np.ones(len(weights)))))
        p = np.append(site.p, weights)
        scaled_known = [y / site.units.y for y in known]
        starts: list[tuple[Array, Array | None]] = [(start, None) for start in (*scaled_known, *self._samples())]
        if not (site.program.small or self._thorough):  # With the multipliers, Newton's method spares IPOPT.
            starts = [(scaled_known[0], site.program.scaled(self._optimum).multipliers)]
        for start, lam in starts:
            leaning = tilted.descend(start, p, site.limits, lam)
            if not (leaning.feasible and max_norm(leaning.v) < INFINITE):
                continue
            reply = site.program.descend(leaning.v, site.p, site.limits, leaning.multipliers, CAUTIOUS)
            # On the way back into a flat minimum a solver stops short, which is no second reply.
            is_new = all(max_norm(reply.v - v) > Y_RADIUS for v in scaled_known)
            reply = site.program.unscaled(reply)
            if reply.feasible and is_new and self._is_tie(site.point_with(reply)):
                yield reply

    def _samples(self) -> Array:
        """Spread further starts over the box of a small follower whose reply is not isolated."""
        site = self.site
        m = len(site.y)
        if self._isolated or not site.program.small:
            return np.zeros((0, m))
        count = THOROUGH_SAMPLES if self._thorough else QUICK_SAMPLES
        return spread(latin_hypercube(count, m, 0), *site.limits.at(slice(m)), site.v, SAMPLE_REACH)
