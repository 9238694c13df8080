"""What a result says in words: the verdict, the proof, and what is special to its kind of problem."""

import math
from dataclasses import replace

import numpy as np

from sensbilevel.certify.certificate import WORST_SEARCHED
from sensbilevel.certify.verification import NOT_PROVED
from sensbilevel.driver.journal import bound_for_user
from sensbilevel.loop.attitudes import PESSIMIST
from sensbilevel.loop.plans import Plan
from sensbilevel.loop.points import Candidate
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import max_norm
from sensbilevel.results.result import Result
from sensbilevel.results.summary import GAP_OPEN, NO_BETTER, NOT_INFEASIBLE
from sensbilevel.status import Status
from sensbilevel.tables import number

_NONE_FOUND = "No bilevel-feasible point was found. "
_ASK = "ask for one with prove=True, or --prove"
_ASK_TO_SETTLE = "ask for a proof to settle that, with prove=True or --prove"
_BEST_FOUND = f"This is the best point found, and a better one may exist. There is no proof: {_ASK}."
_NONE_KNOWN = f"There is no proof that none exists: try more starts, or {_ASK}."
_WHY = "To see which constraints cannot hold together, use conflict(problem), or the command conflict."
_SHARE_RAN_OUT = "its share of the time ran out. Allow more time, or a larger gap"
_MAY_JUMP = "A continuous variable of the leader restricts the integer follower, so the optimum may not be attained."
INFIMUM_DIGITS = 6  # An infimum is found to a hundredth of the gap, so no more digits are shown.
CUT_SHORT = {
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.INTERRUPTED: "The run was interrupted.",
}


def describe(candidate: Candidate, pessimistic: bool) -> str:
    """Return the verdict on one point."""
    certificate = candidate.certificate
    status = candidate.status
    own = candidate.outcome.message
    cause = certificate.message.partition(": ")[2]
    if status.success:
        verified = "Verified against the follower's worst optimal reply" if pessimistic else "Verified bilevel-feasible"
        if certificate.for_all:
            verified += " in every case"
        if WORST_SEARCHED in certificate.message or not all(one.is_proof for one in certificate.for_all):
            verified += " as far as a search can tell"
        if certificate.stationarity_applies and certificate.stationarity != "none":
            verified += f"{',' if pessimistic or certificate.for_all else ''} and {certificate.stationarity}-stationary"
        elif certificate.stationarity_applies and status == Status.STALLED:
            verified += ", but stationarity is not shown"
        return f"{verified}. {own}" if candidate.stage == "method" and own else f"{verified}."
    if candidate.has_open_prices:
        return (
            "The leader's objective improves without bound at this point, since the follower's prices have none. "
            "Limit the prices, or give the follower a costly way out."
        )
    if candidate.runs_off:
        reach = number(max_norm(np.append(candidate.x, candidate.y)), 2)
        return (
            "The leader's objective improves without bound along verified points, as far as they were followed: to "
            f"values of {reach}. Add bounds or constraints."
        )
    if status == Status.UNBOUNDED:
        return "The follower's objective is unbounded at every x that was reached. Bound or constrain the follower."
    if status == Status.REJECTED:
        unfinished = f" {own}" if own and candidate.outcome.status != Status.CONVERGED else ""
        return f"The method ended at a point that is not bilevel-feasible: {cause}{unfinished}"
    if status == Status.INFEASIBLE:
        blocked = ", ".join(certificate.violated[1:3])
        return f"{_NONE_FOUND}At the closest one, {cause}" + (f" Also violated: {blocked}." if blocked else "")
    if not candidate.has_reply:
        return own or "The method failed."
    return f"{own or 'The method did not finish.'} {certificate.message}"


def open_because(plan: Plan, pool: Pool, cut_short: Status | None) -> str | None:
    """Return why the gap is open, in case it is; or None if there was to be no proof."""
    if pool.obstacle is None and not (plan.settings.prove or pool.was_hurried):
        return None
    if cut_short is not None:
        cause = "the time ran out" if cut_short == Status.TIME_LIMIT else "the proof was not finished"
        return f"{cause}, and {pool.obstacle}" if pool.obstacle else f"{cause}. Allow more time, or a larger gap"
    if pool.obstacle:
        return pool.obstacle
    if plan.left_out:
        return f"these stages were left out: {', '.join(plan.left_out)}"
    if plan.weakness and not pool.was_hurried:
        return plan.weakness
    return _SHARE_RAN_OUT


def with_remark(result: Result, pool: Pool) -> Result:
    """Add a remark on a value that is not attained, or may not be."""
    if not result.certificate.feasible:
        return result
    if pool.is_at_an_infimum:
        infimum = number(pool.structure.statement.leader_objective.for_user(pool.infimum), INFIMUM_DIGITS)
        subject = "The optimum" if pool.gap_is_closed else "The best value found"
        remark = f"{subject} is not attained: this point is near a jump, at which the objective tends to {infimum}."
    elif pool.structure.reply_may_jump(through_costs=pool.settings.attitude is PESSIMIST):
        remark = _MAY_JUMP
    else:
        return result
    return replace(result, message=f"{result.message} {remark}")


def with_omissions(result: Result, plan: Plan) -> Result:
    """If no point was verified, add that stages were left out on request. That may be the whole cause."""
    if result.certificate.feasible or result.proved or not plan.left_out:
        return result
    return replace(result, message=f"{result.message} Try it with {', '.join(plan.left_out)}, which skip left out.")


def with_pointer_to_conflict(result: Result) -> Result:
    """If no point is feasible, add how to find the cause."""
    if result.status != Status.INFEASIBLE:
        return result
    return replace(result, message=f"{result.message} {_WHY}")


def with_proof(result: Result, pool: Pool, obstacle: str | None) -> Result:
    """Add the bound, and what it does and does not show. `obstacle` is None if no proof was tried."""
    if pool.has_verified_point and not result.certificate.feasible:  # The user's own problem has refused the point.
        return result
    result = replace(result, bound=bound_for_user(pool), proved=bool(pool.is_proved))
    if pool.bound < math.inf:
        sentences = [result.message.strip(), _what_is_shown(result, pool, obstacle), _left_out(pool)]
        return replace(result, message=" ".join(filter(None, sentences)))

    sentences = ["Proved: no point is bilevel-feasible.", _left_out(pool)]
    if result.status in (Status.INFEASIBLE, Status.UNBOUNDED):  # The message then holds a diagnosis.
        sentences.append(result.message.removeprefix(_NONE_FOUND))
    status = Status.UNBOUNDED if result.status == Status.UNBOUNDED else Status.INFEASIBLE
    return replace(result, status=status, message=" ".join(filter(None, sentences)))


def _what_is_shown(result: Result, pool: Pool, obstacle: str | None) -> str:
    certificate = result.certificate
    if result.proved:
        return "Proved globally optimal."
    if pool.gap_is_closed:
        return _what_rests_on_a_search(result, obstacle)
    has_no_point = not np.isfinite(result.y).all() and result.status != Status.INFEASIBLE
    if result.status == Status.UNBOUNDED or has_no_point:
        return ""
    if obstacle is None:
        if certificate.feasible:
            return _BEST_FOUND
        return _NONE_KNOWN if result.status == Status.INFEASIBLE else ""
    if not certificate.feasible:
        return f"{NOT_INFEASIBLE}: {obstacle}."
    subject = GAP_OPEN if pool.bound > -math.inf else "There is no bound"
    return f"This is the best point found. {subject}: {obstacle}."


def _what_rests_on_a_search(result: Result, obstacle: str | None) -> str:
    """The gap is closed, but the verification of the best point is evidence and no proof."""
    certificate = result.certificate
    for evidence in certificate.for_all:
        if not evidence.is_proof:
            cause = evidence.obstacle or obstacle or _ASK_TO_SETTLE
            return f"{NO_BETTER}, but only a search shows that for_all {evidence.name!r} holds: {cause}."
    if WORST_SEARCHED in certificate.message and certificate.follower_optimality != "search":
        return f"{NO_BETTER}, but only a search shows that no reply is worse than this one."
    cause = certificate.message.partition(NOT_PROVED)[2]
    if not cause:
        cause = f"{_ASK_TO_SETTLE}." if obstacle is None else f"{obstacle}."
    return f"{NO_BETTER}, but only a search shows the follower's reply optimal: {cause}"


def _left_out(pool: Pool) -> str:
    omissions = pool.strongest_bound.omissions
    return f"The bound leaves out {', and '.join(omissions)}." if omissions else ""
