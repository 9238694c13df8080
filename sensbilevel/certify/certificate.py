"""What verification established about one point."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from sensbilevel.certify.multipliers import ArrayRecord, Multipliers
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.tables import Table, as_html, as_text, number, shortened, vector

Basis = Literal["convex", "global", "search"]

WORST_SEARCHED = ", and a search found none that is worse for the leader"
_OPTIMALITY = {
    "convex": "convex follower: a proof",
    "global": "global solver: a proof",
    "search": "global search: evidence, not a proof",
}
_STATIONARITY = {"S": "S (strongly stationary)", "B": "B (no first-order descent)", "none": "not shown"}
_MOST_VIOLATED = 5  # A table lists so many violated constraints, and counts the rest.
_MOST_AT_RISK = 3  # It lists fewer of those that only another reply would violate.
_ROUNDING = 1e-10  # Rounding leaves this much in a row whose terms are in the thousands.
_WIDTH = 78  # A longer entry would wrap in a terminal.


@dataclass(frozen=True, eq=False)
class MPCCMultipliers(ArrayRecord):
    """Multipliers of the KKT reformulation, from the adjoint system (39)-(42) of the sensitivity paper.

    Attributes:
        nu: those of the follower's stationarity.
        pi: those of g <= 0.
        xi: those of lambda >= 0.
        equalities: those of h = 0.
        bounds: those of the bounds on y.
    """

    nu: Array
    pi: Array
    xi: Array
    equalities: Array
    bounds: Array


@dataclass(frozen=True, eq=False)
class WorstCase:
    """A case of a `for_all` that fails, binds or comes nearest to that.

    Attributes:
        requirements, margin: The rows that have the least to spare, and how much that is in their own units. The margin
            is negative if they are violated. The recourse is chosen to make it as large as it can be.
        values, recourse: The entries of the variables and of the recourse, by name.
    """

    requirements: tuple[str, ...]
    margin: float
    values: Mapping[str, float]
    recourse: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class ForAllEvidence:
    """What verification established about one `for_all`.

    Attributes:
        name: That of the `for_all`.
        holds: Whether no case was found to fail, by a search that came to its end.
        is_proof: Whether a bound shows that no case fails. Otherwise `holds` is evidence.
        obstacle: Why there is no proof, if that is known.
        cases: Those that fail, bind or come nearest to that, the worst first. There are none if the set is empty.
    """

    name: str
    holds: bool
    is_proof: bool
    obstacle: str
    cases: tuple[WorstCase, ...]

    @property
    def verdict(self) -> str:
        """The verdict in a few words."""
        if not self.holds:
            return "fails" if self.cases and self.cases[0].margin < 0 else "could not be decided"
        claim = "holds" if self.cases else "has no cases"
        return f"{claim} ({'a proof' if self.is_proof else 'global search: evidence, not a proof'})"


@dataclass(frozen=True, eq=False, kw_only=True)
class Certificate:
    """The evidence for or against a point (x, y), in the user's units.

    Attributes:
        feasible: every constraint holds and no better reply for the follower was found.
        message: the verdict in words; for a rejection, its cause.
        objective, follower_objective: both objectives in the user's sense.
        leader_violation, follower_violation: each level's largest violation of a constraint or bound.
        violated: the constraints and bounds that fail, worst first.
        follower_gap: how much the follower gains by its best reply; inf if it is unbounded, NaN if unknown.
        follower_optimality: "convex" where a lower bound from the follower's convexity proves the gap, "global" where
            a global solver's does, and "search" where it is evidence.
        better_reply: the reply that refutes the point, if there is one.
        stationarity: "S" (strong), "B" (no first-order descent) or "none" (not shown).
        stationarity_applies: false where there is no slope to follow: over an integer follower, or if the leader has
            integers alone.
        licq, strict_complementarity, second_order_sufficient: the follower's regularity at y.
        leader_multipliers, follower_multipliers, mpcc_multipliers: NaN where none were found.
        worst_objective: the leader's objective at the optimal reply, and prices, that it likes least; NaN if unknown.
        at_risk: the leader's constraints that fail at some optimal reply.
        for_all: for each `for_all`, whether it holds, whether that is a proof or evidence, and its worst cases.
        tolerance: the relative tolerance of the verdict.
    """

    feasible: bool
    message: str
    objective: float
    follower_objective: float
    leader_violation: float
    follower_violation: float
    violated: tuple[str, ...]
    follower_gap: float
    follower_optimality: Basis
    better_reply: Array | None
    stationarity: Literal["S", "B", "none"]
    licq: bool
    strict_complementarity: bool
    second_order_sufficient: bool
    leader_multipliers: Multipliers
    follower_multipliers: Multipliers
    mpcc_multipliers: MPCCMultipliers
    tolerance: float
    worst_objective: float = math.nan
    at_risk: tuple[str, ...] = ()
    stationarity_applies: bool = True
    for_all: tuple[ForAllEvidence, ...] = ()

    @property
    def _rests_on_a_search(self) -> bool:
        """Whether any part of the verdict is the evidence of a search, and no proof."""
        has_searched_cases = not all(evidence.is_proof for evidence in self.for_all)
        return self.follower_optimality == "search" or WORST_SEARCHED in self.message or has_searched_cases

    @property
    def _has_follower(self) -> bool:
        """Whether the problem has a follower. A `for_all` may stand without one."""
        return bool(self.follower_multipliers.bounds.size)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.better_reply is not None:
            self.better_reply.flags.writeable = False  # Pickling drops the flag.

    def __str__(self) -> str:
        return as_text([certificate_table(self)])

    def _repr_html_(self) -> str:
        return as_html([certificate_table(self)])


def certificate_table(certificate: Certificate, *, alone: bool = True) -> Table:
    """Tabulate the verdict and its evidence. Standing `alone`, it also gives what a result's own tables would."""
    subject = "bilevel-feasible" if certificate._has_follower else "feasible"
    rows = [(subject, f"{'yes' if certificate.feasible else 'no'} (tolerance {certificate.tolerance:g})")]
    if alone:
        rows.append(("objective", number(certificate.objective)))
    if alone and certificate._has_follower:
        rows.append(("follower objective", number(certificate.follower_objective)))
    violation = _error(certificate, certificate.leader_violation)
    if certificate._has_follower:
        violation = f"leader {violation}, follower {_error(certificate, certificate.follower_violation)}"
    rows.append(("largest violation", violation))
    rows += [("violated", text) for text in certificate.violated[:_MOST_VIOLATED]]
    if len(certificate.violated) > _MOST_VIOLATED:
        rows.append(("violated", f"... {len(certificate.violated) - _MOST_VIOLATED} more"))
    rows += [(f"for all {evidence.name}", evidence.verdict) for evidence in certificate.for_all]
    if certificate._has_follower:
        gap = f"{_error(certificate, certificate.follower_gap)} ({_OPTIMALITY[certificate.follower_optimality]})"
        rows.append(("follower gap", "unknown" if math.isnan(certificate.follower_gap) else gap))
    if certificate.better_reply is not None:
        rows.append(("better reply", vector(certificate.better_reply)))
    if certificate.feasible:
        rows += _good_will(certificate)
    if certificate.feasible and certificate.stationarity_applies:
        rows.append(("stationarity", _STATIONARITY[certificate.stationarity]))
    if (
        certificate.feasible
        and certificate._has_follower
        and not math.isnan(certificate.follower_multipliers.bounds.sum())
    ):
        conditions = {
            "LICQ": certificate.licq,
            "strict complementarity": certificate.strict_complementarity,
            "second-order sufficiency": certificate.second_order_sufficient,
        }
        for label, wanted in (("follower has", True), ("follower lacks", False)):
            names = [name for name, holds in conditions.items() if holds == wanted]
            if names:
                rows.append((label, ", ".join(names)))
    return Table("Certificate", rows=rows, note=certificate.message if alone else "", is_prose=True)


def _error(certificate: Certificate, size: float) -> str:
    """Write a violation or a gap. One that is accepted, and of the size of rounding, reads as zero."""
    return "0" if certificate.feasible and abs(size) < _ROUNDING else number(size, 3)


def _good_will(certificate: Certificate) -> list[tuple[str, str]]:
    """List where the point relies on the follower choosing, among its optimal replies, in the leader's favour."""
    rows = []
    worst = certificate.worst_objective
    if not math.isclose(worst, certificate.objective) and not math.isnan(worst):
        worst = 0.0 if abs(worst) < CANCELLED * abs(certificate.objective) else worst
        rows.append(f"at the worst optimal reply the objective is {number(worst)}")
    rows += [shortened(f"another optimal reply breaks {name}", _WIDTH) for name in certificate.at_risk[:_MOST_AT_RISK]]
    if len(certificate.at_risk) > _MOST_AT_RISK:
        rows.append(f"... {len(certificate.at_risk) - _MOST_AT_RISK} more")
    return [("" if place else "needs good will", text) for place, text in enumerate(rows)]
