"""The ways to a bound take turns. Work is counted in nodes, so that a proof is the same on every machine."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from sensbilevel.solvers.scip import ScipRun
from sensbilevel.solvers.spatial.model import SHARPNESSES

Outcome = Literal["closed", "revised", "spent", "endless", "blurred", "stalled", "failed"]

ROUNDS = 200  # of cuts
FIRST_TURN = 300  # nodes; each later turn has that many and all that the track has had
ROUND_WORK, CUT_WORK = 80, 8  # nodes that cost as much as to state a model, and each of its cuts
NODE_ITERATIONS = 50  # of the simplex method, that cost as much as a node
UNDERDOG = 2  # the track with the lower bound gets so many times less work
BRISK = 0.7  # a turn goes on while each slice of its run leaves no more than this share of the gap
BLIND = 3000  # nodes without a finite bound
PATIENCE, HEADWAY = 30_000, 0.02  # nodes without closing that share of the gap

CAUSES: dict[Outcome, str] = {
    "endless": f"{ROUNDS} rounds of cuts did not close it. Tighten the bounds, or allow a larger gap",
    "blurred": "no cut removes the points that SCIP finds, which are not verified. Allow a larger gap",
    "stalled": "SCIP's bound stopped rising. Tighten the bounds, or allow a larger gap",
    "failed": "SCIP's arithmetic failed a check, so its bound was dropped. Tighten loose bounds and penalties",
}


@dataclass
class Track:
    """One way to a bound, and how it has gone.

    Attributes:
        bare, exact: whether its model lacks the optimality conditions; and whether it needs no cuts, and is finite.
        end: the work at which its turn is over.
    """

    bare: bool = False
    exact: bool = False
    outcome: Outcome = "revised"
    bound: float = -math.inf
    work: float = 0.0
    end: float = math.inf
    rounds: int = 0
    sharpness: float = SHARPNESSES[0]
    careful: bool = False
    obstacles: Sequence[str] = ()

    @property
    def live(self) -> bool:
        return self.outcome in ("revised", "spent")

    def note(self, outcome: Outcome) -> None:
        """A run that SCIP's tolerance blurs is tried again with sharper rows, and one that fails with more care."""
        self.rounds += 1
        if outcome == "blurred" and self.sharpness < SHARPNESSES[-1] and not self.exact:
            self.sharpness = SHARPNESSES[SHARPNESSES.index(self.sharpness) + 1]
        elif outcome == "failed" and not self.careful:
            self.careful = True
        else:
            self.outcome = "endless" if outcome == "revised" and self.rounds >= ROUNDS else outcome


def turns(tracks: Sequence[Track]) -> Iterator[Track]:
    """The track whose run is next, as long as any is live."""
    while live := [track for track in tracks if track.live]:
        best = max(track.bound for track in live)
        track = min(live, key=lambda track: track.work * (1 if track.bound == best else UNDERDOG))
        track.end = FIRST_TURN + 2 * track.work if live[1:] else math.inf
        while track.live and track.work < track.end:
            yield track


class Pace:
    """Charges one run to its track, and tells when to leave it."""

    def __init__(self, track: Track, cuts: int) -> None:
        track.work += ROUND_WORK + CUT_WORK * cuts
        self._track, self._begun, self._gap = track, track.work, 0.0
        self._nodes, self._bound = 0, -math.inf  # at the last headway

    def verdict(self, run: ScipRun, bound: float, goal: float) -> Outcome | None:
        """None to go on."""
        track, earlier, self._gap = self._track, self._gap, goal - bound
        track.work = self._begun + run.nodes + run.iterations / NODE_ITERATIONS
        if run.ending != "limit":
            return "blurred" if run.ending == "optimal" else "stalled"
        if bound > -math.inf and bound > self._bound + HEADWAY * min(self._gap, abs(bound)):
            self._nodes, self._bound = run.nodes, bound
        if not track.exact and run.nodes > (BLIND if bound == -math.inf else PATIENCE + 2 * self._nodes):
            return "stalled"
        return "spent" if track.work >= track.end and not self._gap < BRISK * earlier else None
