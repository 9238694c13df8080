"""After the last start, continue a few of them onto pieces that their own descents did not touch.

Descent never leaves a plateau, and misses optima that exist only where the follower is indifferent.
"""

import math
from collections.abc import Sequence

import numpy as np

from sensbilevel.driver.campaign import Campaign, Candidate, Start
from sensbilevel.improve.polish import Landing, Polisher
from sensbilevel.numerics.arrays import Array, longest
from sensbilevel.solvers.solution import Solution
from sensbilevel.status import Status

MARGIN = 1e-7  # a new point must be better by this, in scaled units
WISHES, RESCUES, EXPLORATIONS, SHAKES = 4, 4, 3, 4
COSTLY = 12  # follower variables
SHORT_PATIENCE, PATIENCE, LONG_PATIENCE = 4, 24, 120  # pieces tried without a gain


def widen(campaign: Campaign, starts: Sequence[tuple[Array, Array]]) -> None:
    """A single start that found a local optimum is left there: that is the optimum it was asked for."""
    space, best = campaign.steps.space, campaign.ranked()[0]
    if best.status == Status.CONVERGED and not space.follower.light:
        return  # one piece would cost more than all the starts did
    if not (campaign.job.polish and space.follower.program.small and space.pieces.program.small):
        return
    if best.certificate.feasible and not best.status.success:
        return
    search = _Widening(campaign)
    search.shake()
    if len(starts) == 1 and (best.landing or best.status == Status.CONVERGED):
        return
    if search.try_wishes(starts):
        search.rescue(starts)
        if len(starts) > 1:
            search.explore()


class _Widening:
    def __init__(self, campaign: Campaign) -> None:
        self.campaign, self.scaled, self.polisher = campaign, campaign.scaled, Polisher(campaign.steps.space)
        self._wishes: list[Array] = []
        # Every piece of a nonconvex follower takes global searches, so one of some size gets few.
        self._costly = self.scaled.m > COSTLY and not self.polisher.follower.seems_convex

    @property
    def ceiling(self) -> float:
        """The value that a new point must beat."""
        best = self.campaign.ranked()[0]
        return best.value - MARGIN if best.certificate.feasible else math.inf

    @property
    def doubtful(self) -> bool:
        """Where few starts agree on the best value, a better one is more likely to have been missed."""
        level, starts = self.ceiling + 2 * MARGIN, self.campaign.starts
        agreeing = sum(start.candidate.status.success and start.candidate.value < level for start in starts)
        return agreeing <= len(starts) / 3 and not self._costly

    def try_wishes(self, points: Sequence[tuple[Array, Array]]) -> bool:
        """Try the replies that the leader would choose for itself. False if even those are no better."""
        pieces, doubtful = self.polisher.pieces, self.doubtful
        ended = [start for start in self.campaign.starts if np.isfinite(start.candidate.y).all()]  # a crash stays one
        more = [start for start in ended[WISHES:] if doubtful or not start.candidate.certificate.feasible]
        values: list[float] = []
        for start in ended[:WISHES] + more[: 4 * WISHES]:
            if (
                len(values) == 2
                and abs(values[0] - values[1]) < MARGIN
                and self.polisher.follower.seems_convex
                and not more
            ):
                break
            if values.count(-math.inf) > 2 + len(values) / 2:
                break
            wish = pieces.high_point(*self.scaled.from_user(*points[start.index]))
            values.append(wish.value if wish.feasible else -math.inf)
            self._grant(start, wish)
        return bool(values) and (min(values) < self.ceiling or max(values) - min(values) > MARGIN)

    def _grant(self, start: Start, wish: Solution) -> None:
        if wish.feasible and wish.value < self.ceiling and all(longest(wish.v - v) > 1e-4 for v in self._wishes):
            self._wishes.append(wish.v)
            self._move(start, self.polisher.grant(wish))

    def shake(self) -> None:
        """A stationary point may be a saddle, as a symmetric start often is."""
        for candidate in self.campaign.ranked()[:SHAKES]:
            if candidate.landing is not None and candidate.value < self.ceiling + 2 * MARGIN:
                self._move(self._last_at(candidate), self.polisher.shake(candidate.landing))

    def rescue(self, points: Sequence[tuple[Array, Array]]) -> None:
        """Look around the infeasible points that would have been better and, in doubt, around their starts."""
        ceiling = self.ceiling
        blocked = [one for one in self.campaign.ranked() if one.certificate.violated and one.value < ceiling]
        for candidate in blocked[: RESCUES if self.doubtful else 1]:
            self._move(self._last_at(candidate), self.polisher.rescue(*self.scaled.from_user(candidate.x, candidate.y)))
        failed = [start for start in self.campaign.starts if start.candidate.certificate.violated]
        for start in failed[: 2 * RESCUES] if self.doubtful and len(points) > 1 else ():
            self._move(start, self.polisher.rescue(*self.scaled.from_user(*points[start.index])))

    def explore(self) -> None:
        explored: list[float] = []
        for candidate in self.campaign.ranked():
            new = len(explored) < (1 if self._costly else EXPLORATIONS) and all(
                abs(candidate.value - value) > MARGIN for value in explored
            )
            if new and candidate.status.success and candidate.landing is not None:
                patience = LONG_PATIENCE if not explored and self.doubtful else PATIENCE
                patience = SHORT_PATIENCE if self._costly else patience
                explored.append(candidate.value)
                self._move(self._last_at(candidate), self.polisher.explore(candidate.landing, patience))

    def _last_at(self, candidate: Candidate) -> Start:
        return next(start for start in reversed(self.campaign.starts) if start.candidate is candidate)

    def _move(self, start: Start, landing: Landing | None) -> None:
        """Move a start to the landing, if that beats everything so far."""
        if landing is not None and landing.value < self.ceiling:
            point = self.scaled.to_user(landing.x, landing.y)
            found = self.campaign.polished(*point, start.candidate.outcome, landing)
            if found.certificate.feasible:
                start.candidate, start.joined = found, False
