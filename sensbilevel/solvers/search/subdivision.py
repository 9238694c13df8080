"""Find the wells and feasible islands that are too narrow or too far away for any sample to hit.

A box that holds one has a low interval bound, however large the box is. So the boxes with the most promising bounds
are cut up again and again, and the others dropped. That is a beam search, whose cost is fixed. The boxes are kept as
parts of the unit cube, which `spread` maps on the variables' bounds.
"""

from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.sampling import WIDE, spread
from sensbilevel.runtime import clock
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.search.samples import BlockSearch
from sensbilevel.solvers.solution import Solution
from sensbilevel.symbolic.curvature import shapes
from sensbilevel.symbolic.intervals import enclose
from sensbilevel.symbolic.tape import Tape

TAME_DEGREE = 6  # A polynomial up to this degree has no narrow well in a closed box.
REACH = 1e6  # The search goes so far on an open side, in scaled units.
HALVINGS = 24  # An axis is halved so often, which leaves 6e-8 of its width.
OPEN_HALVINGS = 32  # An open axis is much longer, and needs more.
FIRST_CUTS = 9  # The first round makes so many halvings, since it has only one box to cut.
CUTS = 4  # Each later round makes so many, and so has 16 children for each box.
BEAM = 16  # Each of two rankings keeps so many boxes.
UNBOUNDED_BEAM = 4  # So many boxes without a finite bound are kept besides.
STARTS = 3  # The last boxes crowd into few wells.
APART = 1e-3  # Points that are nearer to each other than this are in one well.


@lru_cache(maxsize=32)
def _rounds(halvings: tuple[int, ...]) -> list[tuple[Array, Array]]:
    """Plan the rounds that halve each axis so often, taking the axes in turn.

    Return for each round the children's offsets from their parent's corner, and their widths, in the unit cube.
    """
    n = len(halvings)
    axes = [axis for level in range(max(halvings)) for axis in range(n) if level < halvings[axis]]
    rounds = []
    width = np.ones(n)
    for cut_axes in np.split(axes, range(FIRST_CUTS, len(axes), CUTS)):
        pieces = 2 ** np.bincount(cut_axes, minlength=n)
        width = width / pieces
        offsets = np.indices(pieces.tolist()).reshape(n, -1).T * width
        rounds.append((offsets, width))
    return rounds


class Subdivision:
    """Proposes starts for the searches of one formulation, in any units."""

    def __init__(self, form: Formulation, rough: set[int]) -> None:
        """`rough` holds the codes of the nonsmooth operations in the formulation."""
        self._form = form
        self._is_smooth = not rough
        self._is_affordable = (
            form.n <= sizes.MOST_VARIABLES_TO_SUBDIVIDE
            and isinstance(form.v, ca.SX)
            and ca.OP_CALL not in rough
            and ca.n_nodes(ca.vertcat(form.objective, form.rows)) <= sizes.MOST_OPERATIONS_TO_SUBDIVIDE
        )

    @cached_property
    def _tape(self) -> Tape:
        """The objective, the rows and, if the objective is smooth, its gradient."""
        form = self._form
        expressions = [form.objective, form.rows]
        if form.objective.is_smooth():
            expressions.append(ca.gradient(form.objective, form.v))
        return Tape(ca.vertcat(*expressions), form.v, form.p)

    @cached_property
    def _is_tame(self) -> bool:
        """Whether the program is a polynomial of low degree over a polyhedron.

        By Markov's inequality, it then has no well that is narrow for its depth in a closed box. Wells that are both
        narrow and shallow beside a loose box are left to `zoom`.
        """
        form = self._form
        if not (self._is_smooth and form.affine):
            return False
        anywhere = np.full(form.n, np.inf)
        tape = Tape(form.objective, form.v, form.p)
        return shapes(tape, np.ones(form.p.numel()), -anywhere, anywhere)[0].degree <= TAME_DEGREE

    def starts(self, search: BlockSearch, p: Array, minima: list[Solution]) -> list[Array]:
        """Return points that may lead below the first of the minima."""
        if not self._is_affordable or (minima and minima[0].status == "unbounded"):
            return []
        is_open = search.bounds.upper - search.bounds.lower > WIDE
        if not is_open.any() and self._is_tame:
            return []

        n = self._form.n
        cutoff = search.value_to_beat(minima)
        corners = np.zeros((1, n))
        for offsets, width in _rounds(tuple(np.where(is_open, OPEN_HALVINGS, HALVINGS).tolist())):
            clock.check()
            corners = (corners[:, None] + offsets).reshape(-1, n)
            low, high, may_be_feasible = self._enclose(search, p, _placed(search, np.array([corners, corners + width])))
            open_boxes = may_be_feasible & (low < cutoff)
            if not open_boxes.any():
                return []
            corners = corners[open_boxes][_most_promising(low[open_boxes], high[open_boxes], cutoff)]
        centres = _placed(search, corners + width / 2)
        return _best_apart(search, p, centres, [best.v for best in minima[:1]], cutoff)

    def _enclose(self, search: BlockSearch, p: Array, boxes: Array) -> tuple[Array, Array, Array]:
        """Return lower and upper bounds on the objective in each box, and whether the rows may hold in it.

        `boxes` is indexed by end (lower or upper), box and variable.
        """
        n = self._form.n
        k = self._form.k
        scale = search.program.scale
        unscaled_boxes = np.ascontiguousarray((boxes * scale.entries[:n]).transpose(2, 0, 1))
        enclosures = enclose(self._tape, unscaled_boxes, p * scale.p)  # These are indexed by expression, end and box.
        units = np.concatenate([[scale.objective], scale.entries[n:], scale.objective / scale.entries[:n]])
        enclosures /= units[: len(enclosures), None, None]
        low, high = enclosures[0]
        rows = enclosures[1 : 1 + k]
        gradient = enclosures[1 + k :]

        if len(gradient):  # The excess of the mean-value form shrinks with the square of the width.
            at_centre, _ = search.measure(p, boxes.mean(axis=0))
            change = (np.abs(gradient).max(axis=1) * (boxes[1] - boxes[0]).T).sum(axis=0) / 2
            change[~np.isfinite(at_centre)] = np.nan
            low = np.fmax(low, at_centre - change)
            high = np.fmin(high, at_centre + change)
        may_hold = (rows[:, 0] <= search.limits.upper[n:, None]) & (rows[:, 1] >= search.limits.lower[n:, None])
        return low, high, np.logical_and.reduce(may_hold, axis=0)


def _placed(search: BlockSearch, in_unit_cube: Array) -> Array:
    return spread(in_unit_cube, *search.bounds, search.centre, REACH)


def _most_promising(low: Array, high: Array, cutoff: float) -> Array:
    """Return the boxes with the lowest bounds, and those with the largest share of their range below the cutoff."""
    bounded = np.isfinite(low)
    by_bound = np.argsort(np.where(bounded, low, np.inf))[:BEAM]
    by_share = np.argsort(np.where(bounded, (low - cutoff) / (high - low), np.inf))[:BEAM]
    unbounded = np.flatnonzero(~bounded)[:UNBOUNDED_BEAM]
    return np.unique(np.concatenate([by_bound, by_share, unbounded]))


def _best_apart(search: BlockSearch, p: Array, points: Array, known: list[Array], cutoff: float) -> list[Array]:
    """Return the best few points that are apart from each other, and either apart from the known ones or better."""
    values, violations = search.measure(p, points)
    is_better = (values < cutoff) & (violations == 0)
    starts: list[Array] = []
    for index in np.lexsort((values, ~is_better)):
        to_avoid = starts if is_better[index] else starts + known
        if all(max_norm(points[index] - other) > APART for other in to_avoid):
            starts.append(points[index])
    return starts[:STARTS]
