"""The verdict on a point's robust constraints, added to its certificate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sensbilevel.certify.certificate import Certificate, ForAllEvidence
from sensbilevel.certify.verification import MAX_NAMED, Stance
from sensbilevel.lower.verification import certify
from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.model.for_all.idle import SingleLevelProblem
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import FEASIBLE, TOLERANCE
from sensbilevel.reformulations.cases import AtCases
from sensbilevel.robust.cases import Case, Verdict
from sensbilevel.robust.opponent import Opponent
from sensbilevel.robust.wording import acceptance, objection, worst_case

BINDING = 10 * TOLERANCE  # A case binds if it has less to spare than this share of its row's size.
SAME_CASE = 1e-2  # Binding cases of one row are one if they are closer than this share of the spread of all cases.
MOST_FAILURES = 10  # So many failing cases of a constraint are reported.


class RobustScrutiny:
    """Seeks the worst case of each robust constraint by a search of its own, and tries to prove that none is worse.

    Attributes:
        opponents: One for each robust constraint. The cases that each has kept are examined too. That can only add an
            objection, and it brings out all the cases that bind.
    """

    def __init__(self, problem: Problem, stance: Stance, tolerance: float = TOLERANCE) -> None:
        self._problem = problem
        self._stance = stance
        self._tolerance = tolerance
        self._verdicts: dict[tuple[Opponent, bytes, bool], Verdict] = {}
        self._failures: dict[bytes, dict[Opponent, list[Case]]] = {}

    @cached_property
    def opponents(self) -> list[Opponent]:
        return [Opponent(constraint) for constraint in self._problem._robust]

    def failures(self, x: Array, y: Array) -> Mapping[Opponent, Sequence[Case]]:
        """Return the cases that were found to fail when this point was last examined."""
        return self._failures.get(np.append(x, y).tobytes(), {})

    def __call__(self, certificate: Certificate, x: Array, y: Array, prove: bool) -> Certificate:
        """Return the certificate of this point with the evidence on each `for_all`, and as refused if one fails."""
        if not np.isfinite(np.append(x, y)).all():
            return certificate
        reported: dict[Opponent, list[Case]] = {}
        evidence = []
        for opponent in self.opponents:
            constraint = opponent.constraint
            design = constraint.design(x, y)
            verdict = self._verdict(opponent, design, prove)
            cases = self._to_report(constraint, [*opponent.assess_kept(design), *verdict.cases])
            holds = verdict.is_decided and not self._failing(cases)
            reported[opponent] = cases
            rows = tuple(worst_case(opponent, design, one) for one in _one_for_each_plateau(opponent, design, cases))
            evidence.append(ForAllEvidence(constraint.name, holds, holds and verdict.is_proof, verdict.obstacle, rows))
        failures = {opponent: self._failing(cases) for opponent, cases in reported.items()}
        self._failures[np.append(x, y).tobytes()] = failures

        tolerance = max(certificate.tolerance, self._tolerance)
        certificate = replace(certificate, for_all=tuple(evidence), tolerance=tolerance)
        if not (certificate.feasible and all(one.holds for one in evidence)):
            return self._rejected(certificate, [one for one in evidence if not one.holds])
        return self._accepted(certificate, x, y, reported)

    def _verdict(self, opponent: Opponent, design: Array, prove: bool) -> Verdict:
        """Judge a design once. A proof that took only the usual work also serves when one is asked for."""
        key = opponent, design.tobytes(), prove
        if key not in self._verdicts:
            usual = self._verdicts.get((opponent, design.tobytes(), False))
            if usual is not None and usual.is_proof:
                return usual
            self._verdicts[key] = opponent.adversary.judge(design, self._tolerance, prove)
        return self._verdicts[key]

    def _failing(self, cases: Sequence[Case]) -> list[Case]:
        return [case for case in cases if case.excess > self._tolerance]

    def _to_report(self, constraint: RobustConstraint, cases: list[Case]) -> list[Case]:
        """Return the distinct cases that fail; or else those that bind; or else the one that comes nearest."""
        # Cases that bind exactly keep their order, which rounding would otherwise decide.
        ordered = sorted(cases, key=lambda case: 0.0 if abs(case.excess) <= FEASIBLE else -case.excess)
        failing = self._failing(ordered)
        chosen = failing or [case for case in ordered if case.excess > -BINDING] or ordered[:1]
        if not chosen:
            return []
        lower, upper = constraint.case.bounds
        spread = np.maximum(np.ptp([case.values for case in ordered], axis=0), np.minimum(upper - lower, 1.0))
        radii = np.where(constraint.case.integer, 0.0, SAME_CASE * spread)
        distinct: list[Case] = []
        for case in chosen:
            if all((np.abs(case.values - other.values) > radii).any() for other in _of_one_kind(case, distinct)):
                distinct.append(case)
        return distinct[:MOST_FAILURES] if failing else distinct

    def _rejected(self, certificate: Certificate, failed: Sequence[ForAllEvidence]) -> Certificate:
        """Return the certificate as infeasible, with the objections to these constraints after any that it had."""
        objections = [objection(evidence) for evidence in failed]
        if not certificate.feasible:
            objections.insert(0, certificate.message.partition(": ")[2].removesuffix("."))
        broken = [(one.name, case) for one in failed for case in one.cases if case.margin < 0]
        names = (f"the requirement {row} of for_all {name!r}" for name, case in broken for row in case.requirements)
        return replace(
            certificate,
            feasible=False,
            message=f"Not {self._word_for_feasible}: {', and '.join(objections)}.",
            violated=(*certificate.violated, *dict.fromkeys(names))[:MAX_NAMED],
            leader_violation=max([certificate.leader_violation, *(-case.margin for _, case in broken)]),
            stationarity="none",
        )

    def _accepted(
        self, certificate: Certificate, x: Array, y: Array, reported: Mapping[Opponent, Sequence[Case]]
    ) -> Certificate:
        """Return the certificate with the basis of the verdict, and with the stationarity that the cases explain."""
        margins = [case.margin for evidence in certificate.for_all for case in evidence.cases]
        of_follower = "" if self._has_no_follower else certificate.message
        certificate = replace(
            certificate,
            message=acceptance(of_follower, certificate.for_all),
            leader_violation=max(certificate.leader_violation, 0.0 - min(margins, default=math.inf)),
        )
        if certificate.stationarity_applies and certificate.stationarity == "none":
            return self._with_stationarity(certificate, x, y, reported)
        return certificate

    def _with_stationarity(
        self, certificate: Certificate, x: Array, y: Array, reported: Mapping[Opponent, Sequence[Case]]
    ) -> Certificate:
        """A point is stationary for the robust problem if it is for the master of the cases that bind there."""
        binding = [
            opponent.as_kept(opponent.constraint.design(x, y), case)
            for opponent, cases in reported.items()
            for case in cases
            if case.excess > -BINDING
        ]
        if not binding:
            return certificate
        reformulation = AtCases(self._problem, binding)
        master = reformulation.apply()
        point = reformulation.lift(master, x, y)
        own = reformulation.recover_certificate(certify(master, *point, self._tolerance, False, stance=self._stance))
        if not own.feasible:
            return certificate
        return replace(
            certificate,
            stationarity=own.stationarity,
            leader_multipliers=own.leader_multipliers,
            mpcc_multipliers=own.mpcc_multipliers,
        )

    @property
    def _has_no_follower(self) -> bool:
        return isinstance(self._problem, SingleLevelProblem)

    @property
    def _word_for_feasible(self) -> str:
        return "feasible" if self._has_no_follower else "bilevel-feasible"


def _of_one_kind(case: Case, others: Sequence[Case]) -> list[Case]:
    """Return the others that have the case's row. With recourse that is all, since several rows are tied in each."""
    return [other for other in others if other.row == case.row or case.recourse.size]


def _one_for_each_plateau(opponent: Opponent, design: Array, cases: Sequence[Case]) -> list[Case]:
    """Leave out a case if an earlier one is of the same kind, and the case halfway between them is as bad as it is."""

    def are_joined(case: Case, earlier: Case) -> bool:
        halfway = opponent.adversary.assess(design, (case.values + earlier.values) / 2, case.recourse)
        if halfway is None or not _of_one_kind(case, [halfway]):
            return False
        return halfway.excess >= case.excess - FEASIBLE

    chosen: list[Case] = []
    for case in cases:
        if not any(are_joined(case, earlier) for earlier in _of_one_kind(case, chosen)):
            chosen.append(case)
    return chosen
