"""The searches for the worst cases of all rows, and the verdict."""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.robust.cases import Case, Verdict
from sensbilevel.robust.requirements import Requirements
from sensbilevel.robust.rows.affine import AffineMaxima
from sensbilevel.robust.rows.branching import Budget
from sensbilevel.robust.rows.climbing import Climber
from sensbilevel.robust.rows.hopping import hopped
from sensbilevel.robust.rows.proofs import PROVED, Means, Prover
from sensbilevel.robust.rows.row import Finding, Peak, Row, heights, highest_first, undefined_as_worst
from sensbilevel.robust.rows.sampling import Landscape, Start
from sensbilevel.robust.sets import CaseSet, Region
from sensbilevel.robust.sets.batches import Batched
from sensbilevel.robust.sets.forms import affine_rows
from sensbilevel.runtime import clock


class Coverage(NamedTuple):
    """How thorough a search is.

    Attributes:
        samples: Their number. It is `costly_samples` where each evaluation runs a solver.
        climbs: The most that one row gets, and `all_climbs` the most that all get together.
        climbs_every_row: Whether each row gets one climb besides.
        kicks: How often a row in many dimensions is climbed again from near its best peak. The rows share them.
    """

    samples: int
    costly_samples: int
    climbs: int
    all_climbs: int
    climbs_every_row: bool
    kicks: int


QUICK = Coverage(256, 32, 12, 48, False, 0)  # This runs in every round of a solve.
THOROUGH = Coverage(1024, 128, 24, 96, True, 8)  # This comes before the proofs, which find what it misses.
DENSE = Coverage(32_768, 4096, 64, 256, True, 200)  # This is the last resort, for the rows that no proof settles.
FEW_DIMENSIONS = 3  # With more, samples show no peaks, so a row gets `SPARING` times fewer climbs.
SPARING = 3  # The same holds where each evaluation runs a solver.
MOST_SAMPLED_ENTRIES = 500_000  # Samples times the entries and rows of each, beyond which there are fewer samples.
MOST_LISTED = 4096  # A search evaluates all members of a set that has no more.
MOST_LISTED_TO_JUDGE = 200_000  # A verdict does so up to this number, unless each evaluation runs a solver.
MOST_JUDGED_ENTRIES = 5_000_000  # Members times rows, beyond which a verdict lists fewer.
LISTED_PEAKS = 3  # So many of them are returned for each row.
KNOWN_STARTS = 4  # A row also climbs from so many known cases, since samples may not show their peaks.
SIZED_SAMPLES = 16  # Where a row's terms are very large at its peak, they are also measured at about so many members.
NEAREST_CASES = 50  # Beside the cases that fail, only so many are returned.

# The work of a verdict, which its rows share. A unit of intervals takes about ten nanoseconds.
INTERVAL_WORK = 2e7
INTERVAL_WORK_TO_PROVE = 1e9
MARGIN_SHARE = 0.1  # This share of the usual work may go into a margin once the verdict on a row is known.
NODES = 200
NODES_TO_PROVE = 50_000
LARGEST_ROW_FOR_SCIP = 1500  # Without `prove`. With more operations, its root alone can take seconds.
MOST_SHARES = 8  # However many rows there are, each may spend the work over this.
MOST_UNPROVED = 3  # After so many rows without a proof, SCIP is not asked again.

NO_RECOURSE = np.zeros(0)
NO_MEMBER = (
    "no case was found in its set, and the set was not proved empty. Give its variables a start within the set, and "
    "finite bounds"
)


class RowAdversary:
    """The `Adversary` of a robust constraint without recourse.

    Each case that it returns is a local maximum of one row, which is the case's `row`. Another row may be worse there,
    and then has a case of its own that is worse still.
    """

    def __init__(self, constraint: RobustConstraint) -> None:
        self._names = constraint.requirements.names
        self._count = constraint.requirements.size
        self._set = CaseSet(constraint)
        self._description = self._set.description
        self._requirements = Requirements(constraint)
        self._provers: dict[int, Prover] = {}
        self._landscapes: dict[int, Landscape] = {}

    def assess(self, design: Array, values: Array, recourse: Array | None = None) -> Case | None:
        """Return this case with its worst row, or None if it is not in the set."""
        return self._requirements.case(design, values, NO_RECOURSE) if self._set.at(design).contains(values) else None

    def margin(self, design: Array, case: Case) -> Case:
        """Return the case as it is, since there is no recourse that could widen its margin."""
        return case

    def search(self, design: Array, known: Sequence[Case]) -> list[Case]:
        """Return locally worst cases, the worst first, from samples and from the known cases."""
        region = self._set.at(design)
        findings = self._exact(region, design, is_verdict=False)
        findings |= self._sampled(region, design, self._without(findings), QUICK, known)
        return self._cases(design, findings)

    def judge(self, design: Array, tolerance: float, prove: bool) -> Verdict:
        """Search thoroughly and try for a proof, in which a row's size is taken where its value is largest."""
        region = self._set.at(design)
        if region.is_empty:
            return Verdict([], True)
        findings = self._exact(region, design, is_verdict=True)
        left = self._without(findings)
        findings |= self._sampled(region, design, left, THOROUGH)

        means = _means(len(left), prove)
        unproved: list[int] = []
        fails = any(self._fails(design, tolerance, index, finding) for index, finding in findings.items())
        for index in left:
            clock.check()
            if fails or len(unproved) >= MOST_UNPROVED:
                means = Means(means.first, means.first, 0, 0)
            allowance = partial(self._allowance, design, tolerance, index)
            climber = self._climber(region, design, index)
            findings[index] = self._prover(index).finding(climber, findings[index].peaks, allowance, means)
            if self._fails(design, tolerance, index, findings[index]):
                fails = True
            elif not self._is_proved(design, tolerance, index, findings[index]):
                unproved.append(index)
        if unproved and not fails:
            for index, finding in self._sampled(region, design, unproved, DENSE).items():
                peaks = highest_first([*findings[index].peaks, *finding.peaks[:1]])
                if finding.peaks and peaks[0] is finding.peaks[0]:
                    findings[index] = findings[index]._replace(peaks=peaks)
        return self._verdict(design, tolerance, prove, findings)

    def _verdict(self, design: Array, tolerance: float, prove: bool, findings: dict[int, Finding]) -> Verdict:
        cases = self._cases(design, findings)
        if cases and cases[0].excess > tolerance:
            return Verdict(cases, False)
        for index, finding in sorted(findings.items()):
            if not self._is_proved(design, tolerance, index, finding):
                if not cases:
                    return Verdict([], False, NO_MEMBER, is_decided=False)
                obstacle = finding.obstacle or "the engine's bound is above the tolerance"
                advice = ". prove=True allows more" if finding.wants_more_work and not prove else ""
                return Verdict(cases, False, f"for {self._names[index]!r}, {obstacle}{advice}")
        return Verdict(cases, True)

    # Rows

    @cached_property
    def _is_affine(self) -> Array:
        description = self._description
        return affine_rows(description.written.requirements, description.case, description.design)

    @cached_property
    def _affine(self) -> AffineMaxima:
        return AffineMaxima(self._description, np.flatnonzero(self._is_affine))

    @cached_property
    def _all_rows(self) -> Batched:
        description = self._description
        return Batched(description.design, description.case, description.written.requirements)

    def _prover(self, index: int) -> Prover:
        if index not in self._provers:
            self._provers[index] = Prover(Row(self._description, index, bool(self._is_affine[index])))
        return self._provers[index]

    def _is_concave(self, region: Region, design: Array, index: int) -> bool:
        """Whether one climb is enough. In few dimensions more climbs cost less than this test."""
        if self._description.size <= FEW_DIMENSIONS or region.integer.any():
            return False
        return self._prover(index).curvature.is_concave(region, design)

    def _climber(self, region: Region, design: Array, index: int) -> Climber:
        return Climber(self._prover(index).row, region, design, self._is_concave(region, design, index))

    def _without(self, findings: Iterable[int]) -> list[int]:
        return sorted(set(range(self._count)).difference(findings))

    # Searches

    def _exact(self, region: Region, design: Array, is_verdict: bool) -> dict[int, Finding]:
        """Return the findings on the rows whose maxima follow from a list of all members, or from being affine."""
        points = region.whole_points(min(MOST_LISTED, MOST_SAMPLED_ENTRIES // self._count))
        findings = {}
        if points is None and self._is_affine.any() and region.member is not None:
            findings = self._affine.findings(region, design, is_verdict)
        left = self._without(findings)
        if points is None and left and is_verdict and not self._all_rows.iterates:
            points = region.whole_points(min(MOST_LISTED_TO_JUDGE, MOST_JUDGED_ENTRIES // self._count))
        if points is not None and len(points):
            values = heights(region, points, self._all_rows(design, points))
            for index in left:
                highest = np.argsort(-values[:, index], kind="stable")[:LISTED_PEAKS]
                peaks = [Peak(points[place], float(values[place, index])) for place in highest]
                findings[index] = Finding(peaks, peaks[0].value)
        return findings

    def _sampled(
        self, region: Region, design: Array, indices: list[int], coverage: Coverage, known: Sequence[Case] = ()
    ) -> dict[int, Finding]:
        """Return the peaks that climbs reach from the samples and the known cases.

        A row that gets no climb has only its highest start, if it is positive there.
        """
        if not indices:
            return {}
        is_costly = self._all_rows.iterates
        landscape = self._landscape(region, coverage.costly_samples if is_costly else coverage.samples)
        values = heights(region, landscape.points, self._all_rows(design, landscape.points))
        most = coverage.climbs // (SPARING if is_costly or self._description.size > FEW_DIMENSIONS else 1)
        starts: dict[int, list[Start]] = {}
        ranked = []
        for index in indices:
            own = self._known_starts(region, design, index, known)
            if len(values):
                own = landscape.starts(values[:, index], most) + own
            if own and self._is_concave(region, design, index):
                own = [max(own, key=lambda start: start.value)]
            starts[index] = own
            finite = values[np.isfinite(values[:, index]), index]
            spread = float(np.ptp(finite)) if len(finite) else 0.0
            # The highest start of each row comes first, and then all others by how near they are to failing.
            ranked += [(rank > 0, -start.value / (spread or 1.0), index, rank) for rank, start in enumerate(own)]

        count = coverage.all_climbs + (len(indices) if coverage.climbs_every_row else 0)
        chosen = {(index, rank) for _, _, index, rank in sorted(ranked)[:count]}
        findings = {}
        for index, own in starts.items():
            climbed = [start for rank, start in enumerate(own) if (index, rank) in chosen]
            if not climbed:
                findings[index] = Finding([Peak(start.point, start.value) for start in own[:1] if start.value > 0])
                continue
            climber = self._climber(region, design, index)
            peaks = climber.peaks(climbed)
            is_hard = self._description.size > FEW_DIMENSIONS and not climber.is_concave
            if is_hard and len(values) and (coverage is DENSE or not is_costly):
                peaks = hopped(climber, peaks, landscape.points, 0 if is_costly else coverage.kicks // len(indices))
            findings[index] = Finding(peaks)
        return findings

    def _landscape(self, region: Region, count: int) -> Landscape:
        affordable = MOST_SAMPLED_ENTRIES // (self._description.size + self._count + self._description.row_count)
        count = min(count, max(affordable, QUICK.samples))
        points = region.samples(count)
        if not len(points) and region.member is not None:
            points = region.member[None]
        if count not in self._landscapes or self._landscapes[count].points is not points:
            self._landscapes[count] = Landscape(points)
        return self._landscapes[count]

    def _known_starts(self, region: Region, design: Array, index: int, known: Sequence[Case]) -> list[Start]:
        """Return the highest of this row's known cases, each moved into the set if that has left it."""
        points = np.array([rounded(case.values, region.integer) for case in known if case.row == index])
        if not len(points):
            return []
        climber = self._climber(region, design, index)
        highest = np.argsort(-climber.values(points), kind="stable")[:KNOWN_STARTS]
        return [start for point in points[highest] for start in climber.start_near(point)]

    # Verdicts

    def _cases(self, design: Array, findings: dict[int, Finding]) -> list[Case]:
        """Return the peaks at which a row is positive, and the nearest of the others, the worst first."""
        peaks = [(index, peak) for index, finding in sorted(findings.items()) for peak in finding.peaks]
        slack = [(index, peak) for index, peak in peaks if -np.inf < peak.value <= 0]
        if len(slack) > NEAREST_CASES:
            _, sizes = self._requirements.evaluate(design, slack[0][1].point, NO_RECOURSE)
            slack.sort(key=lambda pair: -pair[1].value / sizes[pair[0]])
        positive = [(index, peak) for index, peak in peaks if peak.value > 0]
        cases = [self._case(design, index, peak) for index, peak in positive + slack[:NEAREST_CASES]]
        return sorted(cases, key=lambda case: -case.excess)

    def _case(self, design: Array, index: int, peak: Peak) -> Case:
        clock.check()
        rows, sizes = self._requirements.evaluate(design, peak.point, NO_RECOURSE)
        excess = undefined_as_worst(rows[index] / sizes[index])
        return Case(peak.point.copy(), NO_RECOURSE, index, float(excess))

    def _allowance(self, design: Array, tolerance: float, index: int, peak: Peak) -> float:
        """Return the value up to which a proof takes the row as met, if this is its highest peak.

        The rounding of very large terms excuses the peak's own value, but no higher peak where the terms are small.
        """
        size = self._size(design, index, peak.point)
        if size <= 1:
            return tolerance * size
        members = self._set.at(design).samples(SIZED_SAMPLES)
        least = min((self._size(design, index, member) for member in members), default=size)
        return min(tolerance * size, max(tolerance * max(least, 1.0), peak.value))

    def _size(self, design: Array, index: int, point: Array) -> float:
        _, sizes = self._requirements.evaluate(design, point, NO_RECOURSE)
        return float(sizes[index])

    def _fails(self, design: Array, tolerance: float, index: int, finding: Finding) -> bool:
        return any(peak.value > 0 and self._case(design, index, peak).excess > tolerance for peak in finding.peaks)

    def _is_proved(self, design: Array, tolerance: float, index: int, finding: Finding) -> bool:
        if finding.bound <= 0:
            return True
        if not finding.peaks:
            return False
        return finding.bound <= PROVED * self._allowance(design, tolerance, index, finding.peaks[0])


def _means(row_count: int, prove: bool) -> Means:
    """Return what each of so many rows may spend on its proof."""
    shares = min(max(row_count, 1), MOST_SHARES)
    for_margin = MARGIN_SHARE * INTERVAL_WORK / max(row_count, 1)
    first = Budget(INTERVAL_WORK / shares, for_margin)
    if not prove:
        return Means(first, first, NODES, LARGEST_ROW_FOR_SCIP)
    return Means(first, Budget(INTERVAL_WORK_TO_PROVE / shares, for_margin), NODES_TO_PROVE, np.inf)
