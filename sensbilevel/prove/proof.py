"""Close the gap: SCIP branches on a relaxation, and each point that it finds is either taken or cut off."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from sensbilevel.certify.globally import global_reply
from sensbilevel.certify.regularity import Regularity
from sensbilevel.certify.site import Site
from sensbilevel.certify.ties.base import Target
from sensbilevel.follower.quadratic import Complementarity
from sensbilevel.improve.bounds import Bound
from sensbilevel.improve.integers import with_whole_numbers
from sensbilevel.improve.keeper import Candidate, Keeper, Proposal
from sensbilevel.improve.limit import downhill
from sensbilevel.improve.optimistic import optimal_reply
from sensbilevel.improve.polish import polish
from sensbilevel.improve.unbounded import along_a_ray
from sensbilevel.lower.kinds import lower_level
from sensbilevel.lower.verification import certify
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import FAR, INFINITE, TOLERANCE
from sensbilevel.prove.branching import Branching
from sensbilevel.prove.cuts import Rival, has_curved_equality, rivals
from sensbilevel.prove.linear import BOX, LinearBilevel, as_linear
from sensbilevel.prove.pairs import PairModel
from sensbilevel.prove.relaxation import Relaxation, Tapes
from sensbilevel.prove.tracks import CAUSES, ROUND_WORK, Outcome, Pace, Track, turns
from sensbilevel.runtime import clock
from sensbilevel.solvers.scip import ScaledModel
from sensbilevel.solvers.solution import Solution
from sensbilevel.solvers.spatial.translation import CALL, lacking
from sensbilevel.status import Status

STAGE = "proof"
AIM = 0.9  # gaps below the best point, where the bound has to get
HEADROOM = 3.0  # gaps above the best point that SCIP may look, so that a run which loses that point gives itself away
BOX_HEADROOM = 30.0  # likewise for the box, which would otherwise shrink to a sliver
LEAST_GAIN = 1e-5  # of a rival, in the follower's unit: ten times SCIP's tolerance, below which a cut removes nothing
YOUNG = 500  # nodes: a run that has taken fewer starts again from a better point
CONFIRMATION_SHARE = 0.3  # of the time left, for a global solve of the follower before the leader has a bound


class _NodeLimitReached(Exception):
    """The proof has used up its budget of work."""


class Proof:
    """The proof of one solve. It raises the keeper's bound, and offers it points.

    Attributes:
        obstacle: what stands in its way, with the remedy; empty if nothing is known to.
        running: the bound of the run in progress, which the keeper gets unless the run fails a check.
    """

    def __init__(self, keeper: Keeper) -> None:
        self.keeper, self.obstacle, self.running = keeper, "", -math.inf
        self._rivals: list[Rival] = []
        self._budget = math.inf
        self._searching = True  # whether the spatial cuts may use slivers, which remove more points but give no bound
        self._confirmed: set[Candidate] = set()

    def run(self, budget: float = math.inf) -> None:
        """`budget` is in nodes, as `Pace` counts them."""
        self.obstacle, self._budget = "", budget
        with suppress(clock.TimeUp), clock.deadline(CONFIRMATION_SHARE * clock.remaining()):
            self.confirm()
        try:
            self._bound()
            while not self.confirm():
                self._bound()
        except _NodeLimitReached:
            self.obstacle = "the usual amount of work did not close it. Ask for a proof, or give a time limit, to go on"

    @cached_property
    def linear(self) -> LinearBilevel | None:
        """The problem for `Branching`, which suits an integer follower, or rows that x switches on and off."""
        statement = self.keeper.space.statement
        if not statement.integer.any() or (problem := as_linear(self.keeper.scaled)) is None:
            return None
        curved_in_y = self.keeper.pessimistic and problem.program.Q[problem.n :].nnz
        return problem if (statement.discrete or problem.binary.all()) and not curved_in_y else None

    def confirm(self) -> bool:
        """Solve the follower globally at the best point, and drop that if it fails. False if any was dropped."""
        keeper, held = self.keeper, True
        while (best := keeper.incumbent) and best not in self._confirmed:
            if best.certificate.feasible and best.certificate.follower_optimality == "search":
                certificate = certify(
                    keeper.problem, best.x, best.y, best.certificate.tolerance, prove=True, stance=keeper.stance
                )
                keeper.revise(best, certificate)
                if not certificate.feasible:
                    held = False
                    better = best.y if certificate.better_reply is None else certificate.better_reply
                    self._offer(np.append(best.x, better if keeper.pessimistic else best.y))
                    self._cut_off(np.append(best.x, best.y), LEAST_GAIN)
            self._confirmed.add(best)
        return held

    @property
    def _is_over(self) -> bool:
        return self.keeper.proved or self._has_run_off()

    def _has_run_off(self) -> bool:
        """Whether the best point is so far out along an open variable that there seems to be no optimum."""
        keeper = self.keeper
        if keeper.objective == math.inf:
            return False
        best, widths = keeper.best, keeper.space.statement.widths
        far = np.abs(np.append(best.x, best.y)) > FAR * keeper.scaled.units.entries[: len(widths)]
        return best.status == Status.UNBOUNDED or (best.stage == STAGE and bool((far & (widths >= INFINITE)).any()))

    def _bound(self) -> None:
        keeper, space = self.keeper, self.keeper.space
        if self.linear is not None and not self._is_over:
            self._branch_on_values(self.linear)
        program = None if self._is_over or keeper.pessimistic or space.statement.discrete else space.complementarity
        if program is not None and program.convex:
            self._branch_on_pairs(program)
        if self.linear is not None and not (self._is_over or self.linear.is_bounded()):
            self.obstacle = "without the follower's objective, the leader's has no bound. Give the variables bounds"
            return
        if space.statement.symbol is not ca.SX:
            self.obstacle = lacking(CALL)
            return
        self._searching = True
        if not self._branch_spatially():  # The same rivals in closed inequalities give a relaxation.
            self._searching = False
            self._branch_spatially()
            self.obstacle = "SCIP cannot tell where the follower's reply jumps, or ties, from where it nearly does"

    def _branch_spatially(self) -> bool:
        """Return False if a sliver made it a search, whose bound does not count."""
        keeper, space, sound = self.keeper, self.keeper.space, True
        tracks = [Track(bare=bool(keeper.problem.y_integer.all()))]
        if not space.statement.discrete:
            tracks.append(Track(bare=True))
        for track in turns(tracks):
            if self._is_over:
                break
            relaxation = self._relaxation(track.bare)
            keeper.raise_bound(Bound(relaxation.floor, "interval arithmetic"))
            spatial = relaxation.model(keeper.resolution, track.sharpness)
            track.obstacles = relaxation.obstacles(spatial)
            self.obstacle = next((cause for one in tracks for cause in one.obstacles), "")
            sound &= spatial.sound
            track.note("stalled" if spatial.unbounded or keeper.proved else self._branch(spatial, track))
        if not self.obstacle and tracks[0].outcome == "blurred" and has_curved_equality(space.statement):
            self.obstacle = (
                "no cut can follow a nonlinear equality of the follower that holds x. Eliminate a variable by it"
            )
        self.obstacle = self.obstacle or CAUSES.get(tracks[0].outcome, CAUSES["stalled"])
        return sound

    def _branch_on_pairs(self, program: Complementarity) -> None:
        """With integers it is the best search too, so there it first runs even if its bound would not count."""
        keeper = self.keeper
        for searching in (bool(keeper.problem.x_integer.any()), False):
            sound = program.is_well_scaled(keeper.resolution / keeper.scaled.units.F)
            for track in turns([Track(exact=True)] * (sound or searching)):
                model = PairModel(keeper.scaled, program, keeper.resolution, keeper.objective < math.inf)
                model.sound = sound
                track.note(self._branch(model, track))
            if sound:
                return

    def _branch_on_values(self, problem: LinearBilevel) -> None:
        """If the rows leave the leader's objective open below, this is a search in a box, and gives no bound."""
        keeper = self.keeper
        if problem.is_bounded():
            self._run_branching(problem)
            if not self._is_over and keeper.objective < math.inf and not problem.program.integer[problem.linking].all():
                for proposal in downhill(keeper):  # The gap may be what the point loses by keeping a sliver off a jump.
                    keeper.offer(proposal, STAGE)
            return
        self._run_branching(problem.boxed(BOX / 2))
        if keeper.objective == math.inf:
            return
        inner = np.append(keeper.best.x, keeper.best.y)
        is_far = np.abs(inner) > BOX / 4 * problem.units
        if (is_far & (keeper.space.statement.widths >= INFINITE)).any():
            # If the box held the point back, a wider one moves it along a ray of feasible points.
            self._run_branching(problem.boxed(BOX))
            step = np.append(keeper.best.x, keeper.best.y) - inner
            for proposal in along_a_ray(keeper, step) if step.any() else ():
                keeper.offer(proposal, STAGE)

    def _run_branching(self, problem: LinearBilevel) -> None:
        keeper = self.keeper
        for track in turns([Track(exact=True)]):
            model = Branching(problem, keeper.resolution, keeper.pessimistic)
            track.note(self._branch(model, track))

    @cached_property
    def _tapes(self) -> Tapes:
        return Tapes(self.keeper.problem)

    def _relaxation(self, bare: bool) -> Relaxation:
        keeper, statement = self.keeper, self.keeper.space.statement
        units = keeper.scaled.units.entries[: statement.n + statement.m]
        if keeper.objective < math.inf:
            point = np.append(keeper.best.x, keeper.best.y)
            units = np.maximum(units, np.abs(point))
            if bare:  # near the best point, no rival is as good as its own reply
                site = Site(statement, point, TOLERANCE)
                reply = Solution(site.y, site.at.f, np.zeros(0), 0.0, "optimal")
                self._add(keeper.once(("rivals", point.tobytes()), lambda: list(rivals(site, reply))))
        ceiling = keeper.objective + BOX_HEADROOM * max(keeper.allowance, keeper.slack)
        return Relaxation(self._tapes, units, ceiling, self._rivals, bare, self._searching)

    def _branch(self, model: ScaledModel, track: Track) -> Outcome:
        """One run of SCIP. The keeper gets its bound, and with that checks it against the best point."""
        keeper = self.keeper
        cuts = len(self._rivals)
        pace = Pace(track, cuts)
        if track.careful:
            model.take_care()
        try:
            self._aim(model)
            for run in model.slices():
                before = keeper.objective
                bound = min(model.unscaled(run.bound), model.ceiling)
                # Infeasibility has no point to be checked against, so it has to be shown twice.
                doubtful = run.ending == "failed" or (bound == math.inf and not track.careful)
                self.running = bound - model.discount if model.sound and not doubtful else -math.inf
                if not keeper.refutes(self.running):
                    keeper.changed()
                point = model.new_point(before - AIM * keeper.allowance)
                if point is not None and self._offer(point) and not track.exact:
                    self._cut_off(point, LEAST_GAIN / track.sharpness)
                spent = track.work
                verdict = pace.verdict(run, bound, keeper.objective)
                self._budget -= track.work - spent + ROUND_WORK * (run.nodes <= 1)
                is_refuted = model.sound and keeper.refutes(bound - model.discount)
                if doubtful or is_refuted or self._has_run_off():
                    return "failed"
                if bound - model.discount >= keeper.objective - keeper.allowance:
                    return "closed"
                if self._budget < 0:
                    raise _NodeLimitReached
                improved = keeper.objective < before - AIM * keeper.allowance
                if len(self._rivals) > cuts or (improved and run.nodes < YOUNG and not track.exact):
                    return "revised"
                if verdict is not None:
                    return verdict
                self._aim(model)
            raise AssertionError("the last slice of a run has a verdict")
        finally:
            bound, self.running = self.running, -math.inf
            if not keeper.refutes(bound):
                track.bound = max(track.bound, bound)
            keeper.raise_bound(Bound(bound, model.source, model.omissions))

    def _aim(self, model: ScaledModel) -> None:
        keeper = self.keeper
        gap = keeper.allowance
        model.aim(keeper.objective - AIM * gap, keeper.objective + HEADROOM * max(gap, keeper.slack), gap)

    def _offer(self, point: Array) -> bool:
        """Offer what a point leads to. True if it is still below the best one, and so has to be cut off."""
        keeper = self.keeper
        x, y = np.split(point, [keeper.problem.n])
        value = keeper.value(x, y) * keeper.scaled.units.F
        keeper.rescale(keeper.resolution)
        for proposal in self._proposals(x, y):
            keeper.offer(proposal, STAGE)
            if value > keeper.objective - AIM * keeper.allowance:
                return False
        return True

    def _proposals(self, x: Array, y: Array) -> Iterator[Proposal]:
        """The point itself comes last, since it owes something to SCIP's tolerance."""
        keeper, point = self.keeper, Proposal(x, y)
        if keeper.space.statement.integer.any() or keeper.pessimistic:
            yield from with_whole_numbers(keeper, x, y)
            return
        yield from (one for one in polish(keeper, point) if one.y is not y)
        if (answer := optimal_reply(keeper.problem, x, y)).status != "optimal":
            yield point
        elif keeper.value(*(reply := (answer.site.x, answer.site.y))) < keeper.ceiling() and keeper.passes(*reply):
            yield from polish(keeper, Proposal(*reply))
            yield Proposal(*reply)

    def _cut_off(self, point: Array, least_gain: float) -> None:
        site = Site(self.keeper.space.statement, point, TOLERANCE)
        if not math.isfinite(site.at.f):
            return
        discrete = site.statement.discrete
        lower = lower_level(self.keeper.problem)
        replies = lower.optimality(site)
        best, wanted = replies.best, site.at.f - (site.objective_roundoff if discrete else least_gain * site.units.f)
        if site.follower_holds and not (discrete or replies.proof or (best.feasible and best.value < wanted)):
            best = global_reply(site).better or best
        if np.isfinite(best.v).all() and best.value < wanted:
            self._add(rivals(site, best))
        if discrete and self.keeper.pessimistic and best.feasible and self._searching:
            worst = lower.worst_case(site.moved(best.v), replies, Regularity(), thorough=True)
            for target, found in [(Target(0), worst.reply), *((one.target, one.reply) for one in worst.breaches)]:
                for rival in rivals(site, replace(best, v=found.point[len(site.x) :]), by_block=False) if found else ():
                    self._add([rival._replace(target=target)])

    def _add(self, found: Iterable[Rival]) -> None:
        self._rivals += [new for new in found if not any(map(new.repeats, self._rivals))]
