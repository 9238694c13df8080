"""Turn what a solve found into a `Result`."""

import math
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from sensbilevel.certify.verification import NOT_PROVED, blank_certificate, certify
from sensbilevel.driver.runs import Job
from sensbilevel.driver.strategies.base import GRACE, Strategy
from sensbilevel.improve.keeper import Candidate, Keeper, Start
from sensbilevel.methods.base import Outcome
from sensbilevel.model.problem import Problem
from sensbilevel.results.readonly import read_only
from sensbilevel.results.result import Result
from sensbilevel.results.summary import GAP_OPEN, NO_BETTER, NOT_INFEASIBLE
from sensbilevel.runtime import clock
from sensbilevel.status import Status
from sensbilevel.tables import counted, number

_NONE_FOUND = "No bilevel-feasible point was found. "
_UNSTATIONARY = "Verified bilevel-feasible, but stationarity is not shown."
LIMIT_DIGITS = 5  # it is found to a hundredth of the gap
_CUT_SHORT = {
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.INTERRUPTED: "The run was interrupted.",
}


def describe(candidate: Candidate) -> str:
    certificate, status, own = candidate.certificate, candidate.status, candidate.outcome.message
    cause = certificate.message.partition(": ")[2]
    if status == Status.CONVERGED:
        return f"Verified bilevel-feasible and {certificate.stationarity}-stationary." + (
            f" {own}" if candidate.stage == "method" and own else ""
        )
    if status == Status.STALLED:
        return _UNSTATIONARY + (f" {own}" if candidate.stage == "method" else "")
    if status == Status.UNBOUNDED and certificate.feasible:
        return "The leader's objective improves without bound along verified points. Add bounds or constraints."
    if status == Status.UNBOUNDED:
        return "The follower's objective is unbounded at every x that was reached. Bound or constrain the follower."
    if status == Status.REJECTED:
        unfinished = f" {own}" if own and candidate.outcome.status != Status.CONVERGED else ""
        return f"The method ended at a point that is not bilevel-feasible: {cause}{unfinished}"
    if status == Status.INFEASIBLE:
        blocked = ", ".join(certificate.violated[1:3])
        return f"{_NONE_FOUND}At the closest one, {cause}" + (f" Also violated: {blocked}." * bool(blocked))
    if not np.isfinite(candidate.y).all():
        return own or "The method failed."
    return f"{own or 'The method did not finish.'} {certificate.message}"


def standing(strategy: Strategy) -> str:
    """For the progress bar."""
    keeper = strategy.keeper
    value, sign = keeper.objective, keeper.problem.leader_sign
    bound = min(max(keeper.bound, strategy.proof.running if strategy.proving else -math.inf), value)
    gap = (value - bound) / max(1.0, abs(value))
    figures = (("best", sign * value, 7), ("bound", sign * bound, 7), ("gap", gap, 2))
    return ", ".join(f"{word} {number(figure, digits)}" for word, figure, digits in figures if math.isfinite(figure))


def _open_because(strategy: Strategy, cut_short: Status | None) -> str | None:
    """Why the proof did not close the gap, in case it did not; None if there was to be no proof."""
    if not (strategy.proving or strategy.settings.prove):
        return None
    obstacle = strategy.proof.obstacle
    if cut_short is None:
        return obstacle
    cause = "the time ran out" if cut_short == Status.TIME_LIMIT else "the proof was not finished"
    return f"{cause}, and {obstacle}" if obstacle else f"{cause}. Allow more time, or a larger gap"


def _with_worst(result: Result, problem: Problem, best: Candidate, seconds: float) -> Result:
    """With what the leader stands to lose from ties, where that was too dear to work out for every point."""
    certificate = result.certificate
    if certificate.feasible and math.isnan(certificate.worst_objective):
        with suppress(clock.TimeUp, KeyboardInterrupt), clock.interruptible(), clock.deadline(seconds):
            found = certify(problem, best.x, best.y, certificate.tolerance, stance="optimistic")
            certificate = replace(certificate, worst_objective=found.worst_objective, at_risk=found.at_risk)
    return replace(result, certificate=certificate)


def _with_remark(result: Result, strategy: Strategy) -> Result:
    """Stationarity means little for an integer follower or a pessimist, and an optimum there need not be attained."""
    keeper, message, status = strategy.keeper, result.message, result.status
    if status == Status.STALLED and (keeper.pessimistic or keeper.space.statement.integer.any()):
        status = Status.CONVERGED if result.proved or keeper.is_at_its_limit else status
        message = message.replace(_UNSTATIONARY, "Verified bilevel-feasible.") if status != result.status else message
    if keeper.pessimistic:
        message = message.replace(
            "Verified bilevel-feasible", "Verified against the follower's worst optimal reply,", 1
        )
        message = message.replace(",.", ".").replace(",,", ",")
    remark = strategy.remark()
    if keeper.is_at_its_limit:
        limit = number(keeper.problem.leader_sign * keeper.limit, LIMIT_DIGITS)
        remark = f"The optimum is not attained: the objective tends to {limit} at a jump, and this point is near it."
    return replace(
        result, status=status, message=f"{message} {remark}" if remark and result.certificate.feasible else message
    )


def _with_proof(result: Result, keeper: Keeper, obstacle: str | None) -> Result:
    """With the bound, and what it shows in words. `obstacle` is None if no proof was asked for."""
    sign, certificate = keeper.problem.leader_sign, result.certificate
    bound = keeper.bound
    if certificate.feasible:  # the two differ by rounding
        bound = sign * result.objective if bound == keeper.objective else min(bound, sign * result.objective)
    doubtful = certificate.feasible and certificate.follower_optimality == "search"
    result = replace(result, bound=sign * bound + 0.0, proved=keeper.proved and not doubtful)
    if bound == math.inf:
        status = Status.UNBOUNDED if result.status == Status.UNBOUNDED else Status.INFEASIBLE
        known = result.status in (Status.INFEASIBLE, Status.UNBOUNDED)
        cause = result.message.removeprefix(_NONE_FOUND) if known else ""
        return replace(result, status=status, message=f"Proved: no point is bilevel-feasible. {cause}".strip())
    if result.proved:
        words = "Proved globally optimal."
    elif keeper.proved:
        unsettled = "ask for a proof to settle that." if obstacle is None else f"{obstacle}."
        cause = certificate.message.partition(NOT_PROVED)[2] or unsettled
        words = f"{NO_BETTER}, but only a search shows the follower's reply optimal: {cause}"
    elif obstacle is None or result.status == Status.UNBOUNDED or not np.isfinite(result.y).all():
        return result
    else:
        subject = GAP_OPEN if bound > -math.inf else "There is no bound"
        words = f"{subject if certificate.feasible else NOT_INFEASIBLE}: {obstacle}."
    return replace(result, message=f"{result.message.strip()} {words}")


class Assembler:
    """Builds the results of one solve."""

    def __init__(self, problem: Problem, job: Job, multistart: int, seed: int, pessimistic: bool, began: float) -> None:
        """`problem` is the user's, and the job's may carry prices too."""
        options, self._n = job.options, problem.n
        settings = (
            {entry.name: getattr(options, entry.name) for entry in fields(options)} if is_dataclass(options) else {}
        )
        self._job, self._began = job, began
        self._shared: Mapping[str, Any] = {
            "variables": problem.labels.variables,
            "problem": problem.name,
            "maximize": problem.leader_sign < 0,
            "method": job.method.name,
            "multistart": multistart,
            "seed": seed,
            "polish": job.polish,
            "pessimistic": pessimistic,
            "options": read_only(settings),
            "parameters": read_only(problem.parameters),
            "_problem": problem,
        }

    def one(self, candidate: Candidate, **changes: Any) -> Result:
        outcome = candidate.outcome
        own = {
            "x": candidate.x[: self._n],
            "y": candidate.y,
            "status": candidate.status,
            "message": describe(candidate),
            "certificate": candidate.certificate,
            "stage": candidate.stage,
            "iterations": outcome.iterations,
            "evaluations": outcome.evaluations,
            "details": outcome.details,
            "_history": [{**row, "x": row["x"][: self._n]} if "x" in row else row for row in outcome.history]
            if len(candidate.x) > self._n
            else outcome.history,
            "time": time.perf_counter() - self._began,
        }
        return Result(**{**self._shared, **own, **changes})

    def final(self, strategy: Strategy | None, cut_short: Status | None, seconds: float = 0.0) -> Result:
        """`cut_short` is why the solve did not finish, and `seconds` what is left of its time."""
        if strategy is None:
            return self._best(None, cut_short)
        keeper, obstacle = strategy.keeper, _open_because(strategy, cut_short)
        if (
            cut_short == Status.TIME_LIMIT
            and strategy.proving
            and any(one.status.success for one in keeper.ranked()[:1])
        ):
            cut_short = None
        result = _with_remark(_with_proof(self._best(keeper, cut_short), keeper, obstacle), strategy)
        if keeper.incumbent is not None:
            result = _with_worst(result, keeper.problem, keeper.best, max(seconds, GRACE))
        optima = [replace(one, bound=result.bound) for one in result.local_optima]
        if optima and np.array_equal(np.append(optima[0].x, optima[0].y), np.append(result.x, result.y)):
            status = result.status if result.success else optima[0].status
            optima[0] = replace(optima[0], proved=result.proved, certificate=result.certificate, status=status)
        return replace(result, local_optima=tuple(optima), time=time.perf_counter() - self._began)

    def _best(self, keeper: Keeper | None, cut_short: Status | None) -> Result:
        """The best candidate with the record of all starts."""
        problem = self._job.problem
        if keeper:
            keeper.credit()
        starts = sorted(keeper.starts, key=lambda start: start.index) if keeper else []
        ranked = keeper.ranked() if keeper else []
        hits = Counter(id(start.candidate) for start in starts)
        optima = [candidate for candidate in ranked if candidate.status.success]
        places = {id(candidate): place for place, candidate in enumerate(optima)}
        totals: dict[str, Any] = {
            "local_optima": [self.one(candidate, hits=hits[id(candidate)]) for candidate in optima],
            "iterations": sum(start.iterations for start in starts),
            "evaluations": sum(start.evaluations for start in starts),
            "_starts": [_row(start, self._n, places.get(id(start.candidate))) for start in starts],
        }
        if cut_short is not None:
            done = f"{_CUT_SHORT[cut_short]} {counted(len(starts), 'start')} gave a point"
            if not (ranked and ranked[0].certificate.feasible):
                x, y = np.full(problem.n, np.nan), np.full(problem.m, np.nan)
                nothing = Candidate(x, y, blank_certificate(problem), Status.FAILED, np.nan, "", Outcome(x, y))
                message = f"{_CUT_SHORT[cut_short]} No point had been verified yet."
                return self.one(nothing, status=cut_short, message=message, **totals)
            totals |= {"status": cut_short, "message": f"{done}, and this is the best verified one."}
        assert keeper is not None
        best = ranked[0]
        if best.certificate.violated and best.status == Status.REJECTED:  # its gap was skipped to save time
            best = replace(
                best, certificate=certify(problem, best.x, best.y, best.certificate.tolerance, stance=keeper.stance)
            )
        return self.one(best, hits=hits[id(ranked[0])], **totals)


def _row(start: Start, n: int, place: int | None) -> dict[str, Any]:
    candidate = start.candidate
    return {
        "start": start.index,
        "x0": start.x0[:n].tolist(),
        "status": str(candidate.status),
        "objective": candidate.certificate.objective,
        "optimum": place,
        "stage": candidate.stage,
        "iterations": start.iterations,
        "evaluations": start.evaluations,
        "message": "Stopped in the basin of an earlier start." if start.joined else describe(candidate),
    }
