"""The ways to a bound take turns. Work is counted in nodes, so that a proof is the same on every machine."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from sensbilevel.solvers.scip import ScipRun
from sensbilevel.solvers.spatial.model import SHARPNESSES

RunVerdict = Literal["closed", "revised", "spent", "endless", "blurred", "stalled", "failed"]
"""How a run of SCIP ended.

It has *closed* the gap; or the model is to be *revised*, for a new cut or a better point; or the track's turn is
*spent*. The other four end a track, and `CAUSES` explains them.
"""

ROUNDS = 200  # A track is given up after so many runs.
FIRST_TURN = 300  # In nodes. Each later turn has that many, and all that the track has had.
ROUND_WORK = 80  # So many nodes cost as much as it does to state a model.
CUT_WORK = 8  # So many nodes cost as much as it does to state one cut.
NODE_ITERATIONS = 50  # So many iterations of the simplex method cost as much as a node.
UNDERDOG = 2  # The track with the lower bound gets so many times less work.
BRISK = 0.7  # A turn goes on while each slice of its run leaves no more than this share of the gap.
PATIENCE_WITHOUT_A_BOUND = 3000  # In nodes.
PATIENCE = 30_000  # A run has stalled after so many nodes without headway.
HEADWAY = 0.02  # To close this share of the gap is headway.

CAUSES: dict[RunVerdict, str] = {
    "endless": f"{ROUNDS} rounds of cuts did not close it. Tighten the bounds, or allow a larger gap",
    "blurred": "no cut removes the points that SCIP finds, which are not verified. Allow a larger gap",
    "stalled": "SCIP's bound stopped rising. Tighten the bounds, or allow a larger gap",
    "failed": "SCIP's arithmetic failed a check, so its bound was dropped. Tighten loose bounds and penalties",
}


@dataclass
class Track:
    """One way to a bound, as a sequence of runs of SCIP, and how it has gone.

    Attributes:
        high_point_relaxation: whether its model lacks the follower's optimality conditions.
        has_finite_tree: whether its model needs no cuts from outside, and its tree is finite.
        node_work: the cost of one of its nodes, in those of a small model.
        ending: that of its last run.
        work: the nodes that it has had, and `end` the number at which its turn is over.
        sharpness: the weight of the curved rows, which divides SCIP's tolerance on them.
        careful: whether SCIP is to do without its riskier reductions.
        obstacles: what its model had to leave out, in words.
    """

    high_point_relaxation: bool = False
    has_finite_tree: bool = False
    node_work: float = 1.0
    ending: RunVerdict = "revised"
    bound: float = -math.inf
    work: float = 0.0
    end: float = math.inf
    rounds: int = 0
    sharpness: float = SHARPNESSES[0]
    careful: bool = False
    obstacles: Sequence[str] = ()

    @property
    def live(self) -> bool:
        """Whether it is to have another run."""
        return self.ending in ("revised", "spent")

    def note(self, ending: RunVerdict) -> None:
        """Record a run. One that SCIP's tolerance blurs is repeated with sharper rows, one that fails with care."""
        self.rounds += 1
        if ending == "blurred" and self.sharpness < SHARPNESSES[-1] and not self.has_finite_tree:
            self.sharpness = SHARPNESSES[SHARPNESSES.index(self.sharpness) + 1]
        elif ending == "failed" and not self.careful:
            self.careful = True
        elif ending == "revised" and self.rounds >= ROUNDS:
            self.ending = "endless"
        else:
            self.ending = ending


def turns(tracks: Sequence[Track]) -> Iterator[Track]:
    """Yield the track whose run is next, as long as any is live."""
    while live := [track for track in tracks if track.live]:
        best = max(track.bound for track in live)
        track = min(live, key=lambda track: track.work * (1 if track.bound == best else UNDERDOG))
        track.end = FIRST_TURN + 2 * track.work if len(live) > 1 else math.inf
        while track.live and track.work < track.end:
            yield track


class Pace:
    """Charges one run to its track, and tells when to leave it."""

    def __init__(self, track: Track, cuts: int) -> None:
        track.work += ROUND_WORK + CUT_WORK * cuts
        self._track = track
        self._work_before = track.work
        self._gap = 0.0
        self._nodes_at_headway = 0
        self._bound_at_headway = -math.inf

    def ending(self, run: ScipRun, bound: float, goal: float) -> RunVerdict | None:
        """Charge the run so far, whose bound has to reach `goal`. Return why it is to end, or None to go on."""
        track = self._track
        earlier_gap = self._gap
        self._gap = goal - bound
        track.work = self._work_before + run.nodes + run.iterations / NODE_ITERATIONS
        if run.ending == "optimal":  # SCIP takes a point for feasible that is not.
            return "blurred"
        if run.ending != "limit":
            return "stalled"

        if bound > -math.inf and bound > self._bound_at_headway + HEADWAY * min(self._gap, abs(bound)):
            self._nodes_at_headway = run.nodes
            self._bound_at_headway = bound
        patience = PATIENCE_WITHOUT_A_BOUND if bound == -math.inf else PATIENCE + 2 * self._nodes_at_headway
        if not track.has_finite_tree and run.nodes > patience:
            return "stalled"
        if track.work >= track.end and not self._gap < BRISK * earlier_gap:
            return "spent"
        return None
