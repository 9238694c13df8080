"""The exact maxima of requirements that are affine in the case."""

import numpy as np

from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.numerics.limits import Limits
from sensbilevel.robust.rows.row import Finding, Peak
from sensbilevel.robust.sets import Region
from sensbilevel.robust.sets.description import Description
from sensbilevel.robust.sets.extremes import Extreme, Extremes
from sensbilevel.robust.sets.forms import AffineRows

NEAREST_ROWS = 20  # Of the rows that hold on the whole box, only so many are maximised over the set.
REACHES = 10.0 ** np.arange(1, 17, 3)  # A row without a maximum is followed so many units out, until it fails clearly.
CLEARLY = 1e-3  # It does so once its value is this share of its terms.


class AffineMaxima:
    """Maximises some affine rows at once.

    A maximiser over a box or an ellipsoid that contains the set has a closed form. It is the answer if it is a member.
    Otherwise a polyhedron takes an LP or an integer program, and any other set is left to the general search.
    """

    def __init__(self, description: Description, indices: Array) -> None:
        self._indices = indices.tolist()
        requirements = description.written.requirements[self._indices, 0]
        self._rows = AffineRows(requirements, description.case, description.design)

    def findings(self, region: Region, design: Array, is_exact: bool) -> dict[int, Finding]:
        """Return the findings on the rows that these means settle, by index. The set must have a member.

        Unless `is_exact`, an LP is solved to HiGHS's own tolerances only.
        """
        matrix, offsets = self._rows.at(design)
        slopes = matrix.toarray()
        is_defined = np.isfinite(offsets + slopes.sum(axis=1))
        findings = {}
        bounds = np.full(len(offsets), np.inf)
        for points in self._maximisers_of_hulls(region, slopes):
            values = (slopes * points).sum(axis=1) + offsets
            bounds = np.fmin(bounds, values)
            for place in np.flatnonzero(is_defined & region.members(points)):
                findings[place] = Finding([Peak(points[place], values[place])], values[place])

        left = [place for place in np.flatnonzero(is_defined) if place not in findings]
        if left:
            terms = np.abs(slopes) @ np.maximum(np.abs(region.anchor), _finite_widths(region)) + np.abs(offsets)
            left.sort(key=lambda place: -np.nan_to_num(bounds[place] / terms[place]))
            extremes = region.extremes() if region.is_polyhedral else None
            for rank, place in enumerate(left):
                if rank >= NEAREST_ROWS and bounds[place] <= 0:
                    findings[place] = Finding([], bounds[place])
                elif extremes is not None:
                    finding = _over_polyhedron(region, extremes, slopes[place], offsets[place], is_exact)
                    if finding is not None:
                        findings[place] = finding
        return {self._indices[place]: finding for place, finding in findings.items()}

    def _maximisers_of_hulls(self, region: Region, slopes: Array) -> list[Array]:
        """Return each row's maximiser over the box, and over each ellipsoid. An entry is infinite on an open side."""
        box = region.outer_box
        corners = np.where(slopes > 0, box.upper, np.where(slopes < 0, box.lower, region.anchor))
        found = [corners]
        for ellipsoid in region.ellipsoids:
            points = corners.copy()
            points[:, ellipsoid.places] = ellipsoid.furthest(slopes)
            found.append(points)
        return found


def _finite_widths(region: Region) -> Array:
    return np.nan_to_num(region.outer_box.upper - region.outer_box.lower, posinf=1.0)


def _over_polyhedron(region: Region, extremes: Extremes, slope: Array, offset: float, is_exact: bool) -> Finding | None:
    """Return the maximum of slope . case + offset, or None if the engine gives no member."""
    extreme = extremes.furthest(slope) if is_exact else extremes.roughly_furthest(slope)
    if extreme.status == "unbounded":
        return _far_out(region, slope, offset)
    if not (is_exact or _is_member(region, extreme)):
        extreme = extremes.furthest(slope)
    if not _is_member(region, extreme):
        return None
    value = float(slope @ extreme.point + offset)
    return Finding([Peak(extreme.point, value)], value + extreme.gap)


def _is_member(region: Region, extreme: Extreme) -> bool:
    return extreme.status == "optimal" and region.contains(extreme.point)


def _far_out(region: Region, slope: Array, offset: float) -> Finding | None:
    """Return a case in which a row that has no maximum fails, and that lies not much further out than it must."""
    member = region.member
    assert member is not None
    size = len(member)
    polyhedron = region.relaxation
    peaks = []
    for reach in REACHES:
        radii = rounded(reach * np.maximum(region.units, np.abs(member)), region.integer)
        box = Limits(*np.clip([member - radii, member + radii], *region.outer_box))
        within = polyhedron.within(box.followed_by(polyhedron.limits.at(slice(size, None))))
        extreme = Extremes(within, box).furthest(slope)
        if _is_member(region, extreme):
            peaks = [Peak(extreme.point, float(slope @ extreme.point + offset))]
            if peaks[0].value > CLEARLY * (np.abs(slope) @ np.abs(extreme.point) + abs(offset)):
                break
    return Finding(peaks, obstacle="it grows without end over the set. Give the case finite bounds") if peaks else None
