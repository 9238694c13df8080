"""Close the gap: SCIP branches on a relaxation, and each point that it finds is either taken or cut off."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import casadi as ca
import numpy as np

from sensbilevel.certify.globally import global_reply
from sensbilevel.certify.replies import check_optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.verification import certify
from sensbilevel.improve.keeper import Candidate, Keeper, Proposal
from sensbilevel.improve.optimistic import optimal_reply
from sensbilevel.improve.polish import polish
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.prove.cuts import Rival, rivals
from sensbilevel.prove.pairs import PairModel
from sensbilevel.prove.relaxation import Relaxation, Tapes
from sensbilevel.runtime import clock
from sensbilevel.solvers.scip import ScaledModel, ScipRun, in_slices
from sensbilevel.solvers.solution import Solution
from sensbilevel.solvers.spatial.model import SHARPNESSES
from sensbilevel.solvers.spatial.translation import CALL
from sensbilevel.status import Status

Outcome = Literal["closed", "revised", "spent", "endless", "blurred", "stalled", "failed"]

STAGE = "proof"
AIM = 0.9  # gaps below the best point, where the bound has to get
HEADROOM = 3.0  # gaps above the best point that SCIP may look, so that a run which loses that point gives itself away
BOX_HEADROOM = 30.0  # likewise for the box, which would otherwise shrink to a sliver
ROUNDS = 200  # of cuts
FIRST_TURN, GROWTH, ROUND_WORK = 300, 1, 80  # nodes; a later turn's over all before it; and nodes that a round costs
NODE_ITERATIONS = 50  # of the simplex method, that cost as much as a node
UNDERDOG = 2  # the track with the lower bound gets so many times fewer nodes
LEAST_GAIN = 1e-5  # ten times SCIP's tolerance, below which a cut removes nothing
YOUNG = 500  # nodes: a run that has taken fewer starts again from a better point
BLIND, PATIENCE, HEADWAY = 3000, 30_000, 0.02  # nodes without a finite bound; and without closing that share of the gap
CONFIRMATION_SHARE = 0.3  # of the time left, for a global solve of the follower before the leader has a bound

_CAUSES: dict[Outcome, str] = {
    "endless": f"{ROUNDS} rounds of cuts did not close it. Tighten the bounds, or allow a larger gap",
    "blurred": "SCIP finds points that are no optimal replies, and no cut removes them. Allow a larger gap",
    "stalled": "SCIP's bound stopped rising. Tighten the bounds, or allow a larger gap",
    "failed": "SCIP's arithmetic failed a check, so its bound was dropped. Tighten loose bounds and penalties",
}


class Proof:
    """The proof of one solve. It raises the keeper's bound, and offers it points.

    Attributes:
        obstacle: why the gap stays open, with the remedy; empty if it is closed or the time ran out.
        running: the bound of the run in progress, which the keeper gets unless the run fails a check.
    """

    def __init__(self, keeper: Keeper) -> None:
        self.keeper, self.begun, self.obstacle, self.running = keeper, False, "", -math.inf
        self._rivals: list[Rival] = []
        self._confirmed: set[Candidate] = set()

    def run(self) -> None:
        keeper, self.begun, self.obstacle = self.keeper, True, ""
        if any(one.status == Status.UNBOUNDED and one.certificate.feasible for one in keeper.ranked()):
            return
        with suppress(clock.TimeUp), clock.deadline(CONFIRMATION_SHARE * clock.remaining()):
            self._confirm()
        while True:
            if not keeper.proved:
                self._bound()
            if self._confirm():
                return

    def _confirm(self) -> bool:
        """Solve the follower globally at the best point, and drop that if it fails. False if any was dropped."""
        keeper, held = self.keeper, True
        while (best := next(iter(keeper.ranked()), None)) and best not in self._confirmed:
            if best.certificate.feasible and best.certificate.follower_optimality == "search":
                certificate = certify(keeper.problem, best.x, best.y, best.certificate.tolerance, prove=True)
                keeper.revise(best, certificate)
                if not certificate.feasible:
                    held = False
                    self._examine(np.append(best.x, best.y), LEAST_GAIN)
            self._confirmed.add(best)
        return held

    def _bound(self) -> None:
        keeper, space = self.keeper, self.keeper.space
        program = space.complementarity
        if program is not None and program.well_scaled and program.convex:
            for careful in (False, True):
                model = PairModel(space.scaled, program, keeper.allowance / keeper.gap, keeper.objective < math.inf)
                if careful:
                    model.take_care()
                if self._branch(model, _Track(exact=True), math.inf) != "failed":
                    break
        if keeper.proved:
            return
        if space.statement.symbol is ca.SX:
            self._cut_and_branch()
        else:
            self.obstacle = f"SCIP cannot take {CALL}. Restate it with exp, log, sin, cos, abs and powers"

    @cached_property
    def _tapes(self) -> Tapes:
        return Tapes(self.keeper.problem)

    def _cut_and_branch(self) -> None:
        """The relaxation with the optimality conditions takes turns with the bare one, each with growing budgets."""
        keeper, tracks = self.keeper, [_Track(bare=False), _Track(bare=True)]
        while not keeper.proved and (live := [track for track in tracks if track.outcome in ("revised", "spent")]):
            leader = max(live, key=lambda track: track.bound)
            track = min(live, key=lambda track: track.work * (1 if track is leader else UNDERDOG))
            self._turn(track, FIRST_TURN + GROWTH * track.work if live[1:] else math.inf)
        if not keeper.proved:
            causes = [*tracks[0].obstacles, *tracks[1].obstacles, _CAUSES.get(tracks[0].outcome, _CAUSES["failed"])]
            self.obstacle = causes[0]

    def _turn(self, track: "_Track", budget: float) -> None:
        keeper, end = self.keeper, track.work + budget
        while track.work < end and not keeper.proved:
            units = keeper.scaled.units.entries[: keeper.problem.n + keeper.problem.m]
            if keeper.objective < math.inf:
                units = np.maximum(units, np.abs(np.append(keeper.best.x, keeper.best.y)))
                if track.bare:  # near the best point, no rival is as good as its own reply
                    self._add_rivals(self._own_rivals())
            ceiling = keeper.objective + BOX_HEADROOM * keeper.allowance
            relaxation = Relaxation(self._tapes, units, ceiling, self._rivals, track.bare)
            model = relaxation.model(keeper.allowance / keeper.gap, SHARPNESSES[track.sharpness])
            if track.careful:
                model.take_care()
            outcome = "stalled" if model.unbounded else self._branch(model, track, end - track.work)
            track.obstacles, track.rounds = relaxation.obstacles(model), track.rounds + 1
            if outcome == "blurred" and track.sharpness + 1 < len(SHARPNESSES):
                track.sharpness += 1
            elif outcome == "failed" and not track.careful:
                track.careful = True
            elif outcome not in ("revised", "spent") or track.rounds >= ROUNDS:
                track.outcome = "endless" if outcome == "revised" else outcome
                return

    def _branch(self, model: ScaledModel, track: "_Track", budget: float) -> Outcome:
        """One run of SCIP."""
        keeper, pace, work = self.keeper, _Pace(), track.work + ROUND_WORK * (1 + len(self._rivals) / 10)
        try:
            self._aim(model)
            for run in in_slices(model.scip):
                bound, before, cuts = model.unscaled(run.bound), keeper.objective, len(self._rivals)
                track.work = work + run.nodes + run.iterations / NODE_ITERATIONS
                if bound == math.inf == before and not model.careful:
                    return "failed"  # infeasibility has no point to be checked against, so it is shown twice
                self.running = bound if bound <= before + keeper.allowance else -math.inf
                keeper.changed()
                if (point := model.new_point(before - AIM * keeper.allowance)) is not None:
                    self._examine(point, 0.0 if track.exact else LEAST_GAIN / SHARPNESSES[track.sharpness])
                if bound > keeper.objective + keeper.allowance or run.ending == "failed":
                    self.running = -math.inf
                    return "failed"
                if bound == math.inf or keeper.objective - bound <= keeper.allowance:
                    return "closed"
                improved = keeper.objective < before - AIM * keeper.allowance
                if not track.exact and (len(self._rivals) > cuts or (improved and run.nodes < YOUNG)):
                    return "revised"
                if run.ending != "limit":
                    return "blurred" if run.ending == "optimal" else "stalled"
                if not track.exact and pace.stalled(run, bound, keeper.objective):
                    return "stalled"
                if track.work - work >= budget:
                    return "spent"
                self._aim(model)
            raise AssertionError("a run ends with something other than a limit")
        finally:
            bound, self.running = self.running, -math.inf
            track.bound = max(track.bound, bound)
            keeper.raise_bound(bound)

    def _aim(self, model: ScaledModel) -> None:
        value, gap = self.keeper.objective, self.keeper.allowance
        model.aim(value - AIM * gap, value + HEADROOM * gap, gap)

    def _examine(self, point: Array, least_gain: float) -> None:
        """Offer what the point leads to and, if it is still below the best one, find cuts that remove it.

        A cut needs a reply that is better by `least_gain`, in the follower's unit; 0 asks for none.
        """
        keeper, statement = self.keeper, self.keeper.space.statement
        x, y = np.split(point, [statement.n])
        value = keeper.value(x, y) * keeper.scaled.units.F
        keeper.rescale(keeper.allowance / keeper.gap)
        for proposal in self._proposals(x, y):
            keeper.offer(proposal, STAGE)
            if value > keeper.objective - AIM * keeper.allowance:
                break
        if value > keeper.objective - AIM * keeper.allowance or not least_gain:
            return
        site = Site(statement, point, TOLERANCE)
        replies, wanted = check_optimality(site), site.at.f - least_gain * site.units.f
        best = replies.best
        if not (replies.proof or (best.feasible and best.value < wanted)):
            best = global_reply(site).better or best
        if np.isfinite(best.v).all() and best.value < wanted:
            self._add_rivals(rivals(site, best))

    def _proposals(self, x: Array, y: Array) -> Iterator[Proposal]:
        keeper = self.keeper
        yield from polish(keeper, Proposal(x, y))
        if (answer := optimal_reply(keeper.problem, x, y)).status == "optimal":
            exact = Proposal(x, answer.site.y)
            if keeper.value(x, exact.y) < keeper.ceiling() and keeper.passes(x, exact.y):
                yield from polish(keeper, exact)
                yield exact

    def _own_rivals(self) -> list[Rival]:
        keeper, best = self.keeper, self.keeper.best
        site = Site(keeper.space.statement, np.append(best.x, best.y), TOLERANCE)
        reply = Solution(best.y, site.at.f, np.zeros(0), 0.0, "optimal")
        return keeper.once(("rivals", site.point.tobytes()), lambda: list(rivals(site, reply)))

    def _add_rivals(self, found: Iterable[Rival]) -> None:
        self._rivals += [new for new in found if not any(map(new.repeats, self._rivals))]


@dataclass
class _Track:
    """One way to a bound, and how it has gone. An `exact` model needs no cuts, and its tree is finite."""

    bare: bool = False
    exact: bool = False
    outcome: Outcome = "revised"
    bound: float = -math.inf
    work: float = 0.0  # in nodes
    rounds: int = 0
    sharpness: int = 0
    careful: bool = False
    obstacles: Sequence[str] = ()


class _Pace:
    """Tells when a run has stopped making headway."""

    def __init__(self) -> None:
        self._nodes, self._bound = 0, -math.inf

    def stalled(self, run: ScipRun, bound: float, goal: float) -> bool:
        if bound > self._bound + HEADWAY * (min(goal - bound, abs(bound)) if bound > -math.inf else 0.0):
            self._nodes, self._bound = run.nodes, bound
        return run.nodes > BLIND if run.bound == -math.inf else run.nodes > PATIENCE + 2 * self._nodes
