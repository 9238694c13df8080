"""Close the gap: SCIP branches on a relaxation, and each point that it finds is either taken or cut off."""

import math
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Literal

import casadi as ca
import numpy as np

from sensbilevel.certify.globally import global_reply
from sensbilevel.certify.replies import check_optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.verification import certify
from sensbilevel.improve.keeper import Candidate, Keeper, Proposal
from sensbilevel.improve.polish import polish
from sensbilevel.improve.seen import with_reply
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.prove.cuts import Rival, rivals
from sensbilevel.prove.pairs import PairModel
from sensbilevel.prove.relaxation import Relaxation, Tapes
from sensbilevel.runtime import clock
from sensbilevel.solvers.scip import ScaledModel, ScipRun, in_slices
from sensbilevel.solvers.spatial.model import SHARPNESSES
from sensbilevel.solvers.spatial.translation import CALL
from sensbilevel.status import Status

Outcome = Literal["closed", "revised", "blurred", "stalled", "failed"]

STAGE = "proof"
AIM = 0.9  # gaps below the best point, where the bound has to get
HEADROOM = 3.0  # gaps above the best point that SCIP may look, so that a run which loses that point gives itself away
BOX_HEADROOM = 30.0  # likewise for the box, which would otherwise shrink to a sliver
ROUNDS = 200  # of cuts
POINTS = 2  # that are looked at after each slice of a run
YOUNG = 500  # nodes: a run that has taken fewer starts again from a better point
BLIND, PATIENCE, HEADWAY = 3000, 30_000, 0.02  # nodes without a finite bound; and without closing that share of the gap
CONFIRMATION_SHARE = 0.3  # of the time left, for a global solve of the follower before the leader has a bound

_CAUSES: dict[Outcome, str] = {
    "revised": f"{ROUNDS} rounds of cuts did not close it. Tighten the bounds, or allow a larger gap",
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
                    self._examine(np.append(best.x, best.y))
            self._confirmed.add(best)
        return held

    def _bound(self) -> None:
        space = self.keeper.space
        program = space.complementarity
        if program is not None and program.well_scaled and program.convex:
            unit = self.keeper.allowance / self.keeper.gap
            if self._branch(PairModel(space, program, unit), exact=True) == "closed" and self.keeper.proved:
                return
        if space.statement.symbol is ca.SX:
            self._cut_and_branch()
        else:
            self.obstacle = f"SCIP cannot take {CALL}. Restate it with exp, log, sin, cos, abs and powers"

    @cached_property
    def _tapes(self) -> Tapes:
        return Tapes(self.keeper.problem)

    def _cut_and_branch(self) -> None:
        keeper, sharpness, careful = self.keeper, 0, False
        for _ in range(ROUNDS):
            units = keeper.scaled.units.entries[: keeper.problem.n + keeper.problem.m]
            if keeper.objective < math.inf:
                units = np.maximum(units, np.abs(np.append(keeper.best.x, keeper.best.y)))
            ceiling = keeper.objective + BOX_HEADROOM * keeper.allowance
            relaxation = Relaxation(self._tapes, units, ceiling, self._rivals)
            model = relaxation.model(keeper.allowance / keeper.gap, SHARPNESSES[sharpness])
            if careful:
                model.take_care()
            outcome = "stalled" if model.unbounded else self._branch(model, exact=False)
            if keeper.proved:
                return
            if outcome == "blurred" and sharpness + 1 < len(SHARPNESSES):
                sharpness += 1
            elif outcome == "failed" and not careful:
                careful = True
            elif outcome != "revised":
                break
        causes = relaxation.obstacles(model)
        self.obstacle = causes[0] if causes else _CAUSES.get(outcome, _CAUSES["failed"])

    def _branch(self, model: ScaledModel, exact: bool) -> Outcome:
        """One run of SCIP. An `exact` model needs no cuts, and its tree is finite."""
        keeper, pace = self.keeper, _Pace()
        try:
            self._aim(model)
            for run in in_slices(model.scip):
                bound, before, cuts = model.unscaled(run.bound), keeper.objective, len(self._rivals)
                if bound == math.inf == before and not model.careful:
                    return "failed"  # infeasibility has no point to be checked against, so it is shown twice
                self.running = bound
                keeper.changed()
                for point in islice(model.new_points(before - AIM * keeper.allowance), POINTS):
                    self._examine(point)
                if bound > keeper.objective + keeper.allowance or run.ending == "failed":
                    self.running = -math.inf
                    return "failed"
                if bound == math.inf or keeper.objective - bound <= keeper.allowance:
                    return "closed"
                improved = keeper.objective < before - AIM * keeper.allowance
                if not exact and (len(self._rivals) > cuts or (improved and run.nodes < YOUNG)):
                    return "revised"
                if run.ending != "limit":
                    return "blurred" if run.ending == "optimal" else "stalled"
                if not exact and pace.stalled(run, bound, keeper.objective):
                    return "stalled"
                self._aim(model)
            raise AssertionError("a run ends with something other than a limit")
        finally:
            bound, self.running = self.running, -math.inf
            keeper.raise_bound(bound)

    def _aim(self, model: ScaledModel) -> None:
        value, gap = self.keeper.objective, self.keeper.allowance
        model.aim(value - AIM * gap, value + HEADROOM * gap, gap)

    def _examine(self, point: Array) -> None:
        """Offer what the point leads to and, if it is still below the best one, find cuts that remove it."""
        keeper, statement = self.keeper, self.keeper.space.statement
        x, y = np.split(point, [statement.n])
        value = keeper.value(x, y) * keeper.scaled.units.F
        for search in (lambda: polish(keeper, Proposal(x, y)), lambda: with_reply(keeper, None, x, y)):
            for proposal in () if value > keeper.objective - AIM * keeper.allowance else search():
                keeper.offer(proposal, STAGE)
        if value > keeper.objective - AIM * keeper.allowance or (statement.form.convex and statement.form.affine):
            return
        site = Site(statement, point, TOLERANCE)
        best = check_optimality(site).best
        if not (best.feasible and _gains(site, best.value)):
            best = global_reply(site).better or best
        if np.isfinite(best.v).all() and _gains(site, best.value):
            self._rivals += rivals(site, best)


def _gains(site: Site, value: float) -> bool:
    return site.at.f - value > 10 * TOLERANCE * site.units.f


class _Pace:
    """Tells when a run has stopped making headway."""

    def __init__(self) -> None:
        self._nodes, self._bound = 0, -math.inf

    def stalled(self, run: ScipRun, bound: float, goal: float) -> bool:
        if bound > self._bound + HEADWAY * (min(goal - bound, abs(bound)) if bound > -math.inf else 0.0):
            self._nodes, self._bound = run.nodes, bound
        return run.nodes > BLIND if run.bound == -math.inf else run.nodes > PATIENCE + 2 * self._nodes
