"""Turn what a solve found into a `Result`."""

import math
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from sensbilevel.certify.verification import NOT_PROVED, blank_certificate, certify
from sensbilevel.driver.runs import Job
from sensbilevel.improve.keeper import Candidate, Keeper, Start
from sensbilevel.methods.base import Outcome
from sensbilevel.prove.proof import Proof
from sensbilevel.results.readonly import read_only
from sensbilevel.results.result import Result
from sensbilevel.results.summary import GAP_OPEN, NO_BETTER, NOT_INFEASIBLE
from sensbilevel.status import Status
from sensbilevel.tables import counted, number

_NONE_FOUND = "No bilevel-feasible point was found. "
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
        return "Verified bilevel-feasible, but stationarity is not shown." + (
            f" {own}" if candidate.stage == "method" else ""
        )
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


def standing(proof: Proof) -> str:
    """For the progress bar."""
    keeper = proof.keeper
    value, sign = keeper.objective, keeper.problem.leader_sign
    bound = min(max(keeper.bound, proof.running), value)
    gap = (value - bound) / max(1.0, abs(value))
    figures = (("best", sign * value, 7), ("bound", sign * bound, 7), ("gap", gap, 2))
    return ", ".join(f"{word} {number(figure, digits)}" for word, figure, digits in figures if math.isfinite(figure))


def open_because(proof: Proof, cut_short: Status | None) -> str:
    """Why the proof did not close the gap, in case it did not."""
    if cut_short is None:
        return proof.obstacle
    cause = "the time ran out" if cut_short == Status.TIME_LIMIT else "the proof was not finished"
    return f"{cause}, and {proof.obstacle}" if proof.obstacle else f"{cause}. Allow more time, or a larger gap"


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

    def __init__(self, job: Job, multistart: int, seed: int, began: float) -> None:
        problem, options = job.problem, job.options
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
            "options": read_only(settings),
            "parameters": read_only(problem.parameters),
            "_problem": problem,
        }

    def one(self, candidate: Candidate, **changes: Any) -> Result:
        outcome = candidate.outcome
        own = {
            "x": candidate.x,
            "y": candidate.y,
            "status": candidate.status,
            "message": describe(candidate),
            "certificate": candidate.certificate,
            "stage": candidate.stage,
            "iterations": outcome.iterations,
            "evaluations": outcome.evaluations,
            "details": outcome.details,
            "_history": outcome.history,
            "time": time.perf_counter() - self._began,
        }
        return Result(**{**self._shared, **own, **changes})

    def final(self, keeper: Keeper | None, cut_short: Status | None, obstacle: str | None = None) -> Result:
        """`cut_short` is why the solve did not finish, and `obstacle` why a proof that was asked for did not."""
        result = self._best(keeper, cut_short)
        if keeper is None:
            return result
        result = _with_proof(result, keeper, obstacle)
        optima = (
            replace(one, bound=result.bound, proved=result.proved and not place)
            for place, one in enumerate(result.local_optima)
        )
        return replace(result, local_optima=tuple(optima))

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
            "_starts": [_row(start, places.get(id(start.candidate))) for start in starts],
        }
        if cut_short is not None:
            done = f"{_CUT_SHORT[cut_short]} {counted(len(starts), 'start')} gave a point"
            if not (ranked and ranked[0].certificate.feasible):
                x, y = np.full(problem.n, np.nan), np.full(problem.m, np.nan)
                nothing = Candidate(x, y, blank_certificate(problem), Status.FAILED, np.nan, "", Outcome(x, y))
                message = f"{_CUT_SHORT[cut_short]} No point had been verified yet."
                return self.one(nothing, status=cut_short, message=message, **totals)
            totals |= {"status": cut_short, "message": f"{done}, and this is the best verified one."}
        best = ranked[0]
        if best.certificate.violated and best.status == Status.REJECTED:  # its gap was skipped to save time
            best = replace(best, certificate=certify(problem, best.x, best.y, best.certificate.tolerance))
        return self.one(best, hits=hits[id(ranked[0])], **totals)


def _row(start: Start, place: int | None) -> dict[str, Any]:
    candidate = start.candidate
    return {
        "start": start.index,
        "x0": start.x0.tolist(),
        "status": str(candidate.status),
        "objective": candidate.certificate.objective,
        "optimum": place,
        "stage": candidate.stage,
        "iterations": start.iterations,
        "evaluations": start.evaluations,
        "message": "Stopped in the basin of an earlier start." if start.joined else describe(candidate),
    }
