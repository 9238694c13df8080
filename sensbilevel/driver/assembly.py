"""Turn what a solve found into a `Result`."""

import math
import time
from collections import Counter
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import statement_of
from sensbilevel.certify.verification import blank_certificate
from sensbilevel.driver.binding import with_binding
from sensbilevel.driver.idle import result_for
from sensbilevel.driver.journal import Journal
from sensbilevel.driver.messages import (
    CUT_SHORT,
    describe,
    open_because,
    with_omissions,
    with_pointer_to_conflict,
    with_proof,
    with_remark,
)
from sensbilevel.driver.optima import local_optima
from sensbilevel.driver.warnings import solve_warnings, start_warnings
from sensbilevel.loop.attitudes import PESSIMIST
from sensbilevel.loop.budget import budget, joint_solves
from sensbilevel.loop.points import Candidate, Start
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.run import Loop
from sensbilevel.loop.settings import Settings
from sensbilevel.loop.stage import GRACE, PROOF
from sensbilevel.lower.verification import certify
from sensbilevel.methods.base import Outcome
from sensbilevel.methods.registry import BRANCH_AND_CUT
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import EXACT, TOLERANCE
from sensbilevel.plan.methods import NO_METHOD
from sensbilevel.reformulations.base import Reformulation
from sensbilevel.results.readonly import read_only
from sensbilevel.results.result import Result
from sensbilevel.runtime import clock
from sensbilevel.runtime.threads import numerics
from sensbilevel.status import Status
from sensbilevel.tables import counted

WORST_CASE_REPLIES = 15  # The search of the optimal set costs about as much as so many warm replies.


class Assembler:
    """Builds the results of one solve: the final one, its local optima, and those for the callback."""

    def __init__(
        self, problem: Problem, form: Reformulation, settings: Settings, start: tuple[Array, Array], began: float
    ) -> None:
        """`problem` is the user's. `form` gives the one that is solved, whose x may end in shadow prices."""
        self._problem = problem
        self._form = form
        self._carrying = form.apply()
        self._settings = settings
        self._began = began
        self._pessimistic = settings.attitude is PESSIMIST
        self._warnings = start_warnings(problem, *start)
        self._parameters = read_only(problem.parameters)
        options = settings.options
        values = (
            {entry.name: getattr(options, entry.name) for entry in fields(options)} if is_dataclass(options) else {}
        )
        self._options = read_only(values)

    def interim(self, candidate: Candidate, pool: Pool) -> Result:
        """Return the result of one point, while the solve is going on."""
        return result_for(self._problem, self._result(candidate, pool, hits=1))

    def unstarted(self, cut_short: Status) -> Result:
        """Return the result of a solve that was cut short before its first stage."""
        return result_for(self._problem, self._without_a_point(cut_short))

    def _without_a_point(self, cut_short: Status, pool: Pool | None = None, **totals: Any) -> Result:
        """Return the result of a solve that was cut short before any point was verified."""
        x = np.full(self._carrying.n, np.nan)
        y = np.full(self._carrying.m, np.nan)
        nothing = Candidate(x, y, blank_certificate(self._carrying), Status.FAILED, np.nan, "", Outcome(x, y))
        message = f"{CUT_SHORT[cut_short]} No point had been verified yet."
        return self._result(nothing, pool, status=cut_short, message=message, **totals)

    def final(self, loop: Loop, journal: Journal, cut_short: Status | None, seconds_left: float) -> Result:
        """Return the result of the solve. `cut_short` is why its plan did not run to the end."""
        with numerics():
            pool = loop.pool
            obstacle = open_because(loop.plan, pool, cut_short)
            ended_a_proof = cut_short == Status.TIME_LIMIT and loop.has_begun_a_proof
            loop.conclude(diagnose=ended_a_proof)
            if ended_a_proof and _has_a_verdict(loop):
                cut_short = None

            result = self._best(pool, cut_short, keeps_diagnosis=ended_a_proof)
            result = with_remark(with_proof(result, pool, obstacle), pool)
            result = with_pointer_to_conflict(with_omissions(result, loop.plan))
            if result.certificate.feasible:
                result = self._with_worst_case(result, pool, max(seconds_left, GRACE))
                result = self._with_binding(result, pool)
            return replace(
                result_for(self._problem, replace(result, local_optima=_optima_with_bound(result))),
                warnings=result.warnings + solve_warnings(self._problem, self._form.original, pool),
                _stages=journal.close(pool),
                time=time.perf_counter() - self._began,
            )

    def _best(self, pool: Pool, cut_short: Status | None, keeps_diagnosis: bool) -> Result:
        """Return the best point, with the record of all starts.

        A solve that is cut short shows a point that is not verified only if it `keeps_diagnosis`.
        """
        starts = sorted(pool.starts, key=lambda start: start.index)
        optima, places = local_optima(pool)
        hits = Counter(places.get(start.candidate) for start in starts)
        totals: dict[str, Any] = {
            "local_optima": [self._result(optimum, pool, hits=hits[place]) for place, optimum in enumerate(optima)],
            "iterations": sum(start.iterations for start in starts),
            "evaluations": sum(start.evaluations for start in starts),
            "_starts": [self._start_row(start, places.get(start.candidate)) for start in starts],
        }
        if cut_short is not None:
            if pool.has_verified_point:
                found = f"{counted(len(starts), 'start')} gave a point, and this is the best verified one."
            elif keeps_diagnosis and pool.incumbent is not None:
                found = describe(self._recovered(pool.best), self._pessimistic)
            else:
                return self._without_a_point(cut_short, pool, **totals)
            totals |= {"status": cut_short, "message": f"{CUT_SHORT[cut_short]} {found}"}

        best = pool.best
        reached = hits[0] if best.status.success else sum(start.candidate is best for start in starts)
        if best.certificate.violated and best.status == Status.REJECTED:  # Its follower's gap was not computed.
            stance = self._settings.attitude.stance
            certificate = certify(pool.problem, best.x, best.y, best.certificate.tolerance, stance=stance)
            certificate = pool.verifier.scrutinised(certificate, best.x, best.y)
            best = replace(best, certificate=certificate)
        return self._result(best, pool, hits=reached, **totals)

    def _with_worst_case(self, result: Result, pool: Pool, seconds: float) -> Result:
        """Add what the leader stands to lose from ties, where that was too expensive to work out for every point."""
        best = pool.best
        certificate = result.certificate
        if math.isnan(certificate.worst_objective) and _affords_the_worst_case(pool):
            with suppress(clock.TimeUp, KeyboardInterrupt), clock.interruptible(), clock.deadline(seconds):
                found = certify(self._carrying, best.x, best.y, certificate.tolerance, stance="optimistic")
                certificate = replace(certificate, worst_objective=found.worst_objective, at_risk=found.at_risk)
        return replace(result, certificate=certificate)

    def _with_binding(self, result: Result, pool: Pool) -> Result:
        """List the user's own active rows. Those of a reformulated problem are ranked in the units of the point."""
        problem = self._form.original
        x = pool.best.x
        if problem is pool.problem:
            return with_binding(result, problem, pool.scaled.units, x)
        site = Site(statement_of(problem), np.append(x, result.y), result.certificate.tolerance)
        return with_binding(result, problem, site.units, x)

    def _recovered(self, candidate: Candidate) -> Candidate:
        """Return the point and its certificate in the user's variables.

        A verdict carries over only if the user's point stands for the very point that was judged, as it does where
        all auxiliary variables are tight. Otherwise the user's point is judged by itself.
        """
        form = self._form
        if self._carrying is form.original:
            return candidate
        x, y = form.recover(candidate.x, candidate.y)
        certificate = candidate.certificate
        recovered = replace(candidate, x=x, y=y, certificate=form.recover_certificate(certificate))
        if not certificate.feasible:
            return recovered
        _, tight = form.lift(self._carrying, x, y)
        if np.allclose(tight, candidate.y, rtol=certificate.tolerance, atol=EXACT):
            return recovered
        own = certify(form.original, x, y, max(certificate.tolerance, TOLERANCE), stance="quick")
        if not own.feasible:
            return replace(recovered, certificate=own, status=Status.REJECTED)
        if candidate.status == Status.CONVERGED and own.stationarity == "none":  # Slack auxiliaries can hide a descent.
            return replace(recovered, certificate=own, status=Status.STALLED)
        return recovered

    def _result(self, candidate: Candidate, pool: Pool | None, **changes: Any) -> Result:
        candidate = self._recovered(candidate)
        problem = self._problem
        settings = self._settings
        outcome = candidate.outcome
        history = outcome.history
        if len(candidate.x) > problem.n:
            history = [{**row, "x": row["x"][: problem.n]} if "x" in row else row for row in history]
        method = self._method_that_ran(pool)
        own = {
            "x": candidate.x[: problem.n],
            "y": candidate.y,
            "status": candidate.status,
            "message": describe(candidate, self._pessimistic),
            "certificate": candidate.certificate,
            "stage": candidate.stage,
            "iterations": outcome.iterations,
            "evaluations": outcome.evaluations,
            "details": outcome.details,
            "time": time.perf_counter() - self._began,
            "variables": problem.labels.variables,
            "problem": problem.name,
            "maximize": problem.leader_sign < 0,
            "method": method,
            "options": self._options if method == settings.method.name else {},
            "multistart": settings.multistart,
            "seed": settings.seed,
            "polish": settings.polish,
            "pessimistic": self._pessimistic,
            "warnings": self._warnings,
            "parameters": self._parameters,
            "_history": history,
            "_prices": problem.labels.prices,
            "_duals": problem.labels.duals,
            "_problem": problem,
        }
        return Result(**(own | changes))

    def _method_that_ran(self, pool: Pool | None) -> str:
        """Return the chosen method if it ran, and otherwise the first search or engine that took its place."""
        if pool is None or not pool.methods:
            return NO_METHOD
        if self._settings.branch_and_cut and PROOF in pool.methods:
            return BRANCH_AND_CUT.name
        chosen = self._settings.method.name
        return chosen if chosen in pool.methods else pool.methods[0]

    def _start_row(self, start: Start, place: int | None) -> dict[str, Any]:
        candidate = self._recovered(start.candidate)
        message = (
            "Stopped in the basin of an earlier start." if start.joined else describe(candidate, self._pessimistic)
        )
        return {
            "start": start.index,
            "x0": start.x0[: self._problem.n].tolist(),
            "status": str(candidate.status),
            "objective": candidate.certificate.objective,
            "optimum": place,
            "stage": candidate.stage,
            "iterations": start.iterations,
            "evaluations": start.evaluations,
            "message": message,
        }


def _affords_the_worst_case(pool: Pool) -> bool:
    """Return whether the search of one optimal set keeps within a budget. If not convex, it takes new programs."""
    if pool.structure.has_integer_follower:  # It takes a few replies, and the search for the answer took many.
        return True
    if WORST_CASE_REPLIES * pool.space.costs.reply > budget(pool):
        return False
    return pool.structure.is_convex or joint_solves(pool) > 0


def _has_a_verdict(loop: Loop) -> bool:
    """Return whether the best point's status stands without the proof that was cut short.

    To have found no point says little unless a search has ended, since among integers the proof is itself the search.
    """
    pool = loop.pool
    if pool.incumbent is None:
        return False
    if pool.has_verified_point:
        return pool.best.status.success
    return loop.has_finished_a_search or pool.gap_is_closed


def _optima_with_bound(result: Result) -> tuple[Result, ...]:
    """Give each local optimum the solve's bound. The one that is the result's own point gets its evidence too."""
    optima = [replace(optimum, bound=result.bound) for optimum in result.local_optima]
    if optima and np.array_equal(np.append(optima[0].x, optima[0].y), np.append(result.x, result.y)):
        optima[0] = replace(optima[0], proved=result.proved, certificate=result.certificate)
    return tuple(optima)
