"""Bound a requirement over the part of the set that lies in each of many boxes.

Three bounds are taken, and the least counts. That of plain interval arithmetic suits wide boxes. The mean-value form
f(c) + f'(X)(X - c) is off by the square of the width, also where large terms cancel. On the set's boundary only the
mean-value form of a Lagrangian is that close. Rounding is not directed: it is far below the tolerance of a verdict.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import ROUNDING
from sensbilevel.robust.rows.row import Row, ScalarForm, undefined_as_worst
from sensbilevel.robust.sets.batches import Batched
from sensbilevel.symbolic.domains import DOUBTFUL, JUMPS, UNDEFINED, enclose_with_domains, has_rules
from sensbilevel.symbolic.tape import Tape

MOST_SLOPES = 2000  # The set's rows have an interval for each of their slopes, so larger sets are not enclosed.
SWEEPS = 3  # The multipliers of a box are fitted by so many sweeps of coordinate descent.
ALGEBRA_STEPS = 12  # The algebra on one slope costs about as much as so many steps of the tape.


class Enclosed(NamedTuple):
    """What is known of each box. Arrays with two axes have a row for each box.

    Attributes:
        bound: On the requirement, where it is defined. It is -inf if the box holds no member.
        is_doubtful: Whether the requirement may be undefined at a member.
        value: The requirement at the box's centre, or -inf if the centre is clearly outside the set.
        lower, upper: The box, flattened to a face along each entry in which that loses no maximum.
        shares: How much of the bound's excess is owed to each entry, or NaN if that is not known.
    """

    bound: Array
    is_doubtful: Array
    value: Array
    lower: Array
    upper: Array
    shares: Array


class Enclosure:
    """The intervals of one requirement, of the set's rows, and of the slopes of both.

    Attributes:
        is_used: Which entries of the case they depend on.
        steps: The cost of one box.
    """

    def __init__(self, form: ScalarForm, places: Array, inequality_count: int) -> None:
        """Only the set's rows at these places are enclosed."""
        column = ca.densify(ca.vertcat(form.row, form.set_rows[places.tolist(), 0]))
        jacobian = ca.jacobian(column, form.case)
        self._parameter = form.parameter
        self._places = places
        self._is_equality = places >= inequality_count
        self._shape = jacobian.shape
        self._nonzeros = tuple(np.array(indices, int) for indices in jacobian.sparsity().get_triplet())
        self._tape = Tape(ca.cse(ca.vertcat(column, *jacobian.nonzeros())), form.case, form.p)
        self._values = Batched(form.p, form.case, column)
        self.is_used = np.array(ca.which_depends(column, form.case, 1, False), bool)
        self.steps = len(self._tape.steps) + ALGEBRA_STEPS * jacobian.numel()

    @classmethod
    def of(cls, row: Row) -> "Enclosure | None":
        """Return the row's enclosure, or None if it or the set is too large, or has an operation without a rule."""
        form = row.scalar_form
        description = row.description
        if form is None:
            return None
        # An affine row in one entry is a side of the set's box already.
        entries = np.bincount(
            np.array(ca.jacobian_sparsity(form.set_rows, form.case).row(), int), minlength=description.row_count
        )
        places = np.flatnonzero(~description.is_affine | (entries != 1))
        if len(places) * description.size > MOST_SLOPES:
            return None
        enclosure = cls(form, places, description.inequality_count)
        return enclosure if has_rules(enclosure._tape) else None

    def __call__(self, design: Array, lower: Array, upper: Array, centres: Array, play: Array) -> Enclosed:
        """Enclose the boxes. Each centre is a finite point of its box, and the set's rows may be missed by `play`."""
        p = self._parameter(design)[0]
        count = self._shape[0]
        boxes = np.stack([lower.T, upper.T], axis=1)  # All intervals are indexed by expression, end and box.
        intervals, flags = enclose_with_domains(self._tape, boxes, p)
        slopes = np.zeros((*self._shape, 2, len(lower)))
        slopes[self._nonzeros] = np.where(np.isnan(intervals[count:]), [[-np.inf], [np.inf]], intervals[count:])
        at_centres = self._values(p, centres).T
        offsets = boxes - centres.T[:, None]
        is_regular = ((flags[:count] & (DOUBTFUL | JUMPS)) == 0) & np.isfinite(at_centres)

        high = np.fmin(intervals[:count, 1], np.where(is_regular, _highest(at_centres, slopes, offsets), np.nan))
        opposite = _highest(-at_centres[1:], -slopes[1:, :, ::-1], offsets)
        low = np.fmax(intervals[1:count, 0], np.where(is_regular[1:], -opposite, np.nan))
        play = play[self._places, None]
        is_equality = self._is_equality[:, None]
        is_outside = (low > play) | (is_equality & (high[1:] < -play)) | (flags[1:count] & UNDEFINED > 0)
        is_cut = is_equality | ~(high[1:] <= 0) | ~is_regular[1:]  # The row's boundary may cross the box.

        bound = high[0]
        is_usable = is_cut & is_regular[1:] & is_regular[0] & np.isfinite(slopes[1:]).all(axis=(1, 2))
        if is_usable.any():
            by_multipliers = self._lagrangian_bound(at_centres, slopes, offsets, is_usable)
            bound = np.fmin(bound, np.where(is_regular[0], by_multipliers, np.nan))
        misses = (np.where(is_equality, np.abs(at_centres[1:]), at_centres[1:]) > play) | np.isnan(at_centres[1:])
        is_doubtful = flags[0] & DOUBTFUL > 0
        is_empty = is_outside.any(axis=0)
        return Enclosed(
            np.where(is_empty, -np.inf, undefined_as_worst(bound)),
            is_doubtful & ~is_empty,
            np.where(misses.any(axis=0), -np.inf, undefined_as_worst(at_centres[0])),
            *self._faces(lower, upper, slopes, is_cut, is_regular.all(axis=0)),
            _shares(slopes, (upper - lower).T, is_cut, is_regular),
        )

    def _lagrangian_bound(self, at_centres: Array, slopes: Array, offsets: Array, is_usable: Array) -> Array:
        """Bound f - lam . g, with the multipliers that best cancel f's slope in each box. It is above f in the set."""
        widths = offsets[:, 1] - offsets[:, 0]
        rows = np.flatnonzero(is_usable.any(axis=1))
        residual = slopes[0].mean(axis=1) * widths
        normals = np.where(is_usable[rows, None], slopes[1 + rows].mean(axis=2) * widths, 0.0)
        lengths = np.square(normals).sum(axis=1)
        multipliers = np.zeros(lengths.shape)
        floors = np.where(self._is_equality[rows], -np.inf, 0.0)
        for _ in range(SWEEPS if len(rows) > 1 else 1):
            for lam, normal, length, floor in zip(multipliers, normals, lengths, floors):
                step = np.nan_to_num((residual * normal).sum(axis=0) / length, posinf=0.0, neginf=0.0)
                step = np.maximum(step, floor - lam)
                lam += step
                residual = residual - step * normal
        value = at_centres[0].copy()
        slope = slopes[0].copy()
        for lam, row in zip(multipliers, 1 + rows):
            value -= np.where(lam != 0, lam * at_centres[row], 0.0)
            slope -= np.where(lam != 0, lam * np.where(lam > 0, slopes[row, :, ::-1], slopes[row]), 0.0)
        return _highest(value, slope, offsets)

    def _faces(
        self, lower: Array, upper: Array, slopes: Array, is_cut: Array, is_regular: Array
    ) -> tuple[Array, Array]:
        """Flatten each box along the entries in which a move to one side neither lowers the row nor leaves the set."""
        never_falls = slopes[:, :, 0] >= 0
        never_rises = slopes[:, :, 1] <= 0
        is_inequality = ~self._is_equality[:, None, None]
        is_harmless = ~is_cut[:, None] | (never_falls[1:] & never_rises[1:])
        may_rise = never_falls[0] & (is_harmless | (is_inequality & never_rises[1:])).all(axis=0) & is_regular
        may_fall = never_rises[0] & (is_harmless | (is_inequality & never_falls[1:])).all(axis=0) & is_regular
        lower = np.where(may_rise.T & np.isfinite(upper), upper, lower)
        return lower, np.where(may_fall.T & np.isfinite(lower), lower, upper)


def _highest(at_centres: Array, slopes: Any, offsets: Array) -> Array:
    """Return the upper end of the mean-value form. The offsets' lower ends are at most zero, and the upper at least."""
    # The maximum drops the NaN of zero times infinity.
    rises = np.fmax(np.fmax(slopes[..., 0, :] * offsets[:, 0], slopes[..., 1, :] * offsets[:, 1]), 0.0)
    rises[np.isnan(slopes).any(axis=-2)] = np.inf
    rise = rises.sum(axis=-2)
    return at_centres + rise + ROUNDING * (np.abs(at_centres) + rise)


def _shares(slopes: Array, widths: Array, is_cut: Array, is_regular: Array) -> Array:
    """Return each entry's share in the requirement's change, plus its largest in that of a row that cuts the box."""
    changes = np.where(widths > 0, np.abs(slopes).max(axis=2) * widths, 0.0)
    totals = changes.sum(axis=1, keepdims=True)
    shares = np.where(is_regular[:, None], changes / np.where(totals > 0, totals, 1.0), np.nan)
    of_set = np.where(is_cut[:, None], shares[1:], 0.0).max(axis=0, initial=0.0)
    return (shares[0] + of_set).T
