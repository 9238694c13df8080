"""The ties of a smooth continuous follower: on its face if it is convex, and otherwise by a search."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.certify.ties.base import Extreme, Target
from sensbilevel.certify.ties.convex import FaceTies
from sensbilevel.certify.ties.face import Face
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.sampling import latin_hypercube, spread
from sensbilevel.numerics.tolerances import DISTINCT, INFINITE, Y_RADIUS
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.search.samples import CAUTIOUS
from sensbilevel.solvers.solution import Solution

TILT = 1e-3  # of the follower's objective: far above a solver's tolerance, and too little to leave a valley
SAMPLES, SAMPLE_REACH = 3, 4.0  # starts for a tilted follower, four times as many in a thorough search


class SmoothTies(FaceTies):
    def extreme(self, target: Target, within_rows: bool = False) -> Extreme | None:
        convex = self.replies.proof and self.replies.own is not None
        if convex and (found := self._on_face(self._face, target, within_rows)):
            return found
        reply = self._by_search(target)
        found = Extreme(point := self.site.priced(reply), self.value(target, point), False)
        if self._statement.carried.size and reply.optimal:
            face = Face(Site(self._statement, point, self.site.tolerance), reply, replies_move=False)
            found = (self._on_face(face, target, within_rows) or found)._replace(exact=False)
        return found

    @cached_property
    def _face(self) -> Face:
        return Face(self.site, self._own, replies_move=not (self._isolated or self._statement.is_qvi))

    def _by_search(self, target: Target) -> Solution:
        """The other global minima that the follower's search has found; and where a minimum may lie in a valley of
        them, the ends of that."""
        site, best = self.site, self._own

        def value(reply: Solution) -> float:
            return self.value(target, site.priced(reply))

        for tie in self.replies.ties:  # each differs from the best reply in one block
            differs = np.abs(tie.v - self.replies.best.v) > DISTINCT * site.units.y
            mixed = (
                []
                if self._statement.carried.size
                else [Solution(np.where(differs, tie.v, best.v), tie.value, tie.multipliers, 0.0, "failed")]
            )
            best = max([best, tie, *mixed], key=value)
        if self._isolated and not (self._thorough and self.replies.ties):
            return best
        return max([best, *self._tilted(target, [best.v, *(tie.v for tie in self.replies.ties)])], key=value)

    def _tilted(self, target: Target, known: Sequence[Array]) -> Iterator[Solution]:
        """Optimal replies that are reached when the follower likes the target a little, and then no longer."""
        site, m, size = self.site, len(self.site.y), 1 + self._statement.leader_rows.numel()
        scale = site.program.scale
        program = Program(self._statement.tilted, scale._replace(p=np.append(scale.p, np.ones(size))))
        p = np.append(site.p, np.eye(1, size, target.entry) * target.sign * TILT * site.units.f / self.unit(target))
        count = SAMPLES * (1 + 3 * self._thorough) * (site.program.small and not self._isolated)
        samples = spread(latin_hypercube(count, m, 0), *site.limits.at(slice(m)), site.v, SAMPLE_REACH)
        for start in (*(y / site.units.y for y in known), *samples):
            leaning = program.descend(start, p, site.limits)
            if not (leaning.feasible and max_norm(leaning.v) < INFINITE):
                continue
            reply = site.program.descend(leaning.v, site.p, site.limits, leaning.multipliers, CAUTIOUS)
            # On the way back into a flat minimum a solver stops short, which is no second reply.
            apart = all(max_norm(reply.v - y / site.units.y) > Y_RADIUS for y in known)
            if reply.feasible and apart and self._is_optimal(site.priced(reply := site.program.unscaled(reply))):
                yield reply
