"""What a result says in words: the verdict, the proof, and what is special to its kind of problem."""

import math
from dataclasses import replace

import numpy as np

from sensbilevel.certify.verification import NOT_PROVED, WORST_SEARCHED
from sensbilevel.driver.strategies.base import Strategy
from sensbilevel.improve.keeper import Candidate, Keeper
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.results.result import Result
from sensbilevel.results.summary import GAP_OPEN, NO_BETTER, NOT_INFEASIBLE
from sensbilevel.status import Status
from sensbilevel.tables import number

_NONE_FOUND = "No bilevel-feasible point was found. "
LIMIT_DIGITS = 6  # it is found to a hundredth of the gap, and no more are shown
CUT_SHORT = {
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.INTERRUPTED: "The run was interrupted.",
}


def describe(candidate: Candidate, pessimistic: bool) -> str:
    certificate, status, own = candidate.certificate, candidate.status, candidate.outcome.message
    cause = certificate.message.partition(": ")[2]
    if status.success:
        verified = "Verified against the follower's worst optimal reply" if pessimistic else "Verified bilevel-feasible"
        if certificate.stationarity != "none":
            verified += f"{',' * pessimistic} and {certificate.stationarity}-stationary"
        elif status == Status.STALLED:
            verified += ", but stationarity is not shown"
        return f"{verified}.{f' {own}' if candidate.stage == 'method' and own else ''}"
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


def open_because(strategy: Strategy, cut_short: Status | None) -> str | None:
    """Why the proof did not close the gap, in case it did not; None if there was to be no proof."""
    if not (strategy.proving or strategy.settings.prove):
        return None
    obstacle = strategy.proof.obstacle
    if cut_short is None:
        return obstacle or "its share of the time ran out. Allow more time, or a larger gap"
    cause = "the time ran out" if cut_short == Status.TIME_LIMIT else "the proof was not finished"
    return f"{cause}, and {obstacle}" if obstacle else f"{cause}. Allow more time, or a larger gap"


def is_proved(keeper: Keeper) -> bool:
    """A closed gap is no proof while the best point itself rests on a search."""
    certificate = keeper.best.certificate if keeper.incumbent else None
    if certificate is None or not certificate.feasible:
        return keeper.proved
    return keeper.proved and certificate.follower_optimality != "search" and WORST_SEARCHED not in certificate.message


def with_remark(result: Result, strategy: Strategy) -> Result:
    """On an optimum that is not attained, or may not be."""
    keeper, remark = strategy.keeper, strategy.remark()
    if keeper.is_at_its_limit:
        limit = number(keeper.problem.leader_sign * keeper.limit, LIMIT_DIGITS)
        remark = f"The optimum is not attained: this point is near a jump, at which the objective tends to {limit}."
    return replace(result, message=f"{result.message} {remark}") if remark and result.certificate.feasible else result


def with_proof(result: Result, keeper: Keeper, obstacle: str | None) -> Result:
    """With the bound, and what it shows in words. `obstacle` is None if no proof was asked for."""
    sign, certificate = keeper.problem.leader_sign, result.certificate
    bound = keeper.bound
    if certificate.feasible:  # the two differ by rounding
        bound = sign * result.objective if bound == keeper.objective else min(bound, sign * result.objective)
    result = replace(result, bound=sign * bound + 0.0, proved=is_proved(keeper))
    if bound == math.inf:
        status = Status.UNBOUNDED if result.status == Status.UNBOUNDED else Status.INFEASIBLE
        known = result.status in (Status.INFEASIBLE, Status.UNBOUNDED)
        cause = result.message.removeprefix(_NONE_FOUND) if known else ""
        return replace(result, status=status, message=f"Proved: no point is bilevel-feasible. {cause}".strip())
    if result.proved:
        words = "Proved globally optimal."
    elif keeper.proved and WORST_SEARCHED in certificate.message:
        words = f"{NO_BETTER}, but only a search shows that no reply is worse than this one."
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


def start_warnings(problem: Problem, x0: Array, y0: Array) -> tuple[str, ...]:
    """For the entries of the first start that are outside their bounds."""
    found = []
    for start, (lower, upper), names in (
        (x0[: problem.n], problem.x_bounds, problem.labels.x),
        (y0, problem.y_bounds, problem.labels.y),
    ):
        if outside := np.flatnonzero((start < lower) | (start > upper)).tolist():
            i, others = outside[0], f", and so is that of {len(outside) - 1} more" * (len(outside) > 1)
            bounds = f"[{number(lower[i])}, {number(upper[i])}]"
            found.append(f"The start {names[i]} = {number(start[i])} is outside its bounds {bounds}{others}.")
    return tuple(found)
