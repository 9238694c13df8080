"""Worst cases in the user's names, and the verdict on them in words."""

import math
import re
from collections.abc import Sequence

import numpy as np

from sensbilevel.certify.certificate import ForAllEvidence, WorstCase
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.robust.cases import Case
from sensbilevel.robust.opponent import Opponent
from sensbilevel.tables import assignments, number

FEW_ROWS = 3  # So many tied rows are named one by one.
MOST_NAMED = 1000  # Naming a row takes time.


def worst_case(opponent: Opponent, design: Array, case: Case) -> WorstCase:
    """Return the case as a result shows it, with the recourse that leaves it the largest margin."""
    constraint = opponent.constraint
    roomiest = opponent.adversary.margin(design, case)
    if (roomiest.excess > TOLERANCE) != (case.excess > TOLERANCE):  # The table must agree with the verdict.
        roomiest = case
    rows, sizes = opponent.requirements.evaluate(design, case.values, roomiest.recourse)
    is_equality = constraint.requirements.is_equality
    slacks = np.nan_to_num(np.where(is_equality, -np.abs(rows), -rows), nan=-math.inf, neginf=-math.inf)
    row = roomiest.row
    tightest = [row]
    if constraint.recourse.size and not is_equality[row]:
        row = int(np.where(is_equality, np.inf, slacks).argmin())
        tightest = np.flatnonzero(~is_equality & (slacks <= slacks[row] + TOLERANCE * sizes)).tolist()
    return WorstCase(
        requirements=_names(constraint.requirements.names, tightest),
        margin=float(slacks[row]) + 0.0,
        values=dict(zip(constraint.case.names, (case.values + 0.0).tolist())),
        recourse=dict(zip(constraint.recourse.names, (roomiest.recourse + 0.0).tolist())),
    )


def _names(names: Sequence[str], rows: Sequence[int]) -> tuple[str, ...]:
    """Name these rows. Where they are many, the rows of one named constraint are not told apart."""
    named = [names[row] for row in rows[:MOST_NAMED]]
    if len(rows) > FEW_ROWS:
        named = [re.sub(r" \[\d+\]$", "", name) for name in named]
    return tuple(dict.fromkeys(named))


def objection(evidence: ForAllEvidence) -> str:
    """Say how a `for_all` fails, as a clause."""
    title = f"for_all {evidence.name!r}"
    if not evidence.cases or evidence.cases[0].margin >= 0:
        return f"{title} could not be decided, since {evidence.obstacle}"
    case = evidence.cases[0]
    fault = "is undefined" if case.margin == -math.inf else f"is violated by {number(-case.margin)}"
    with_recourse = ", even with the best recourse that was found" if case.recourse else ""
    where = f"in the case {assignments(case.values)}{with_recourse}"
    return f"the requirement {case.requirements[0]} of {title} {fault} {where}"


def acceptance(of_follower: str, evidence: Sequence[ForAllEvidence]) -> str:
    """Word the acceptance of a point. `of_follower` is the sentence on the follower's reply, if there is a follower."""
    searched = [one for one in evidence if not one.is_proof]
    basis = "as far as a global search can tell" if searched else "by a bound on their worst violation"
    claim = f"requirements hold in every case {basis}."
    return f"The {claim} {of_follower}" if of_follower else f"Feasible: the {claim}"
