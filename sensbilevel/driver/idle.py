"""A model without a follower is solved with an idle one. What the user gets has no trace of that."""

import math
from dataclasses import replace

import numpy as np

from sensbilevel.certify.certificate import Certificate, MPCCMultipliers
from sensbilevel.certify.multipliers import Multipliers
from sensbilevel.model.problem import Problem
from sensbilevel.results.result import Result

NOTHING = np.zeros(0)


def result_for(problem: Problem, result: Result) -> Result:
    """Return the result of the user's problem, from that of the problem as it was solved."""
    if problem.m:
        return result
    return replace(
        result,
        y=NOTHING,
        message=_reworded(result.message),
        certificate=certificate_for(problem, result.certificate),
        local_optima=tuple(result_for(problem, optimum) for optimum in result.local_optima),
        _starts=[{**row, "message": _reworded(row["message"])} for row in result._starts],
    )


def certificate_for(problem: Problem, certificate: Certificate) -> Certificate:
    """Return the certificate for the user's problem, from that for the problem as it was solved."""
    if problem.m:
        return certificate
    return replace(
        certificate,
        message=_reworded(certificate.message),
        follower_objective=math.nan,
        follower_multipliers=Multipliers(NOTHING, NOTHING, NOTHING),
        mpcc_multipliers=MPCCMultipliers(NOTHING, NOTHING, NOTHING, NOTHING, NOTHING),
    )


def _reworded(message: str) -> str:
    return message.replace("bilevel-feasible", "feasible")
