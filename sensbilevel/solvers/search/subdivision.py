"""Find the wells and feasible islands that are too narrow or too far away for any sample to hit.

A box that holds one has a low interval bound, however large the box is. So the boxes with the most promising bounds
are cut up again and again, and the others dropped. That is a beam search, whose cost is fixed. The boxes are kept as
parts of the unit cube, which `spread` maps on the variables' bounds.

The boxes of many programs with one formulation are enclosed together. Each program has a beam of its own.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.sampling import WIDE, spread
from sensbilevel.runtime import clock
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.search.samples import BlockSearch
from sensbilevel.solvers.search.together import FEWEST_TOGETHER, Posed, instances_of
from sensbilevel.solvers.solution import Solution
from sensbilevel.solvers.sqp.instances import values_of
from sensbilevel.symbolic.curvature import shapes
from sensbilevel.symbolic.intervals import enclose
from sensbilevel.symbolic.tape import Tape, exponents_and_conditions

TAME_DEGREE = 6  # A polynomial up to this degree has no narrow well in a closed box.
REACH = 1e6  # The search goes so far on an open side, in scaled units.
HALVINGS = 24  # An axis is halved so often, which leaves 6e-8 of its width.
OPEN_HALVINGS = 32  # An open axis is much longer, and needs more.
FIRST_CUTS = 9  # The first round makes so many halvings, since it has only one box to cut.
CUTS = 4  # Each later round makes so many, and so has 16 children for each box.
CUTS_TOGETHER = 2  # Where arithmetic outweighs overhead, hopeless boxes are dropped after so many of a round's cuts.
BEAM = 16  # Each of two rankings keeps so many boxes.
UNBOUNDED_BEAM = 4  # So many boxes without a finite bound are kept besides.
STARTS = 3  # The last boxes crowd into few wells.
APART = 1e-3  # Points that are nearer to each other than this are in one well.


@lru_cache(maxsize=32)
def _rounds(halvings: tuple[int, ...], cuts_in_a_step: int) -> list[list[tuple[Array, Array]]]:
    """Plan the rounds that halve each axis so often, taking the axes in turn. A round has one step or more.

    Return for each step the children's offsets from their parent's corner, and their widths, in the unit cube.
    """
    n = len(halvings)
    axes = [axis for level in range(max(halvings)) for axis in range(n) if level < halvings[axis]]
    rounds = []
    width = np.ones(n)
    for of_round in np.split(axes, range(FIRST_CUTS, len(axes), CUTS)):
        steps = []
        for cut_axes in np.array_split(of_round, max(1, len(of_round) // cuts_in_a_step)):
            pieces = 2 ** np.bincount(cut_axes, minlength=n)
            width = width / pieces
            offsets = np.indices(pieces.tolist()).reshape(n, -1).T * width
            steps.append((offsets, width))
        rounds.append(steps)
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

    def _with_gradient(self) -> list[Any]:
        """The objective, the rows and, if the objective is smooth, its gradient."""
        form = self._form
        expressions = [form.objective, form.rows]
        if form.objective.is_smooth():
            expressions.append(ca.gradient(form.objective, form.v))
        return expressions

    @cached_property
    def _tape(self) -> Tape:
        return Tape(ca.vertcat(*self._with_gradient()), self._form.v, self._form.p)

    @cached_property
    def _tape_for_many(self) -> Tape | None:
        """The same with p among the variables, and then the rows' gradients if all is smooth.

        There is none if p holds an exponent, since the rule for a power must know that as a number.
        """
        form = self._form
        if exponents_and_conditions(form.values):
            return None
        expressions = self._with_gradient()
        if form.objective.is_smooth() and form.rows.is_smooth():
            expressions.append(ca.vec(ca.jacobian(form.rows, form.v).T))
        return Tape(ca.cse(ca.densify(ca.vertcat(*expressions))), ca.vertcat(form.v, form.p), ca.SX(0, 1))

    @cached_property
    def _is_tame(self) -> bool:
        """Whether the program is a polynomial of low degree over a polyhedron.

        By Markov's inequality, it then has no well that is narrow for its depth in a closed box. Wells that are both
        narrow and shallow beside a loose box are left to `zoom`.
        """
        form = self._form
        if not (self._is_smooth and form.affine) or exponents_and_conditions(form.values):
            return False
        anywhere = np.full(form.n, np.inf)
        tape = Tape(form.objective, form.v, form.p)
        return shapes(tape, np.ones(form.p.numel()), -anywhere, anywhere)[0].degree <= TAME_DEGREE

    def starts(self, cases: Sequence[Posed], minima: Sequence[list[Solution]]) -> list[list[Array]]:
        """Return, for each case, points that may lead below the first of its minima."""
        by_halvings: dict[tuple[int, ...], list[int]] = {}
        for index, ((search, _), own) in enumerate(zip(cases, minima)):
            if not self._is_affordable or (own and own[0].status == "unbounded"):
                continue
            is_open = search.bounds.upper - search.bounds.lower > WIDE
            if is_open.any() or not self._is_tame:
                by_halvings.setdefault(tuple(np.where(is_open, OPEN_HALVINGS, HALVINGS).tolist()), []).append(index)

        starts: list[list[Array]] = [[] for _ in cases]
        for halvings, indices in by_halvings.items():
            # Instances are evaluated together only in a formulation without coefficients.
            is_batch = len(indices) >= FEWEST_TOGETHER and not self._form.coefficients.size
            tape = self._tape_for_many if is_batch else None
            for together in [[index] for index in indices] if tape is None else [indices]:
                beams = _Beams(tape or self._tape, [cases[i] for i in together], [minima[i] for i in together])
                for index, found in zip(together, beams.starts(halvings)):
                    starts[index] = found
        return starts


class _Beams:
    """The beam searches of some cases. A box is known by its corner and its owner, which is the index of its case."""

    def __init__(self, tape: Tape, cases: Sequence[Posed], minima: Sequence[list[Solution]]) -> None:
        """The tape is `Subdivision._tape` for one case, and `_tape_for_many` for more."""
        self._tape = tape
        self._cases = cases
        self._minima = minima
        self._form = cases[0].search.program.form
        self._instances = instances_of(cases)
        self._centres = np.array([search.centre for search, _ in cases])
        self._cutoffs = np.array([search.value_to_beat(own) for (search, _), own in zip(cases, minima)])

    def starts(self, halvings: tuple[int, ...]) -> list[list[Array]]:
        """Halve each axis so often, and return the best points of the last boxes of each case."""
        count = len(self._cases)
        n = self._form.n
        corners = np.zeros((count, n))
        owners = np.arange(count)
        for steps in _rounds(halvings, FIRST_CUTS if count == 1 else CUTS_TOGETHER):
            for offsets, width in steps:
                clock.check()
                corners = (corners[:, None] + offsets).reshape(-1, n)
                owners = np.repeat(owners, len(offsets))
                low, high, is_open = self._enclose(self._placed(np.array([corners, corners + width]), owners), owners)
                if not is_open.any():
                    return [[] for _ in range(count)]
                corners = corners[is_open]
                owners = owners[is_open]
            kept = _most_promising(low[is_open], high[is_open], self._cutoffs[owners], owners)
            corners = corners[kept]
            owners = owners[kept]

        centres = np.split(self._placed(corners + width / 2, owners), np.searchsorted(owners, np.arange(1, count)))
        return [
            _best_apart(*case, points, [best.v for best in minima[:1]], cutoff) if len(points) else []
            for case, points, minima, cutoff in zip(self._cases, centres, self._minima, self._cutoffs)
        ]

    def _of_boxes(self, of_cases: Array, owners: Array) -> Array:
        """Repeat each case's row for its boxes. A single row serves them all as it is."""
        return of_cases if len(of_cases) == 1 else of_cases.take(owners, axis=0)

    def _placed(self, in_unit_cube: Array, owners: Array) -> Array:
        n = self._form.n
        lower = self._of_boxes(self._instances.lower[:, :n], owners)
        upper = self._of_boxes(self._instances.upper[:, :n], owners)
        return spread(in_unit_cube, lower, upper, self._of_boxes(self._centres, owners), REACH)

    def _enclose(self, boxes: Array, owners: Array) -> tuple[Array, Array, Array]:
        """Return lower and upper bounds on the objective in each box, and whether it may hold a better point.

        `boxes` is indexed by end (lower or upper), box and variable.
        """
        n = self._form.n
        k = self._form.k
        instances = self._instances
        units = self._of_boxes(instances.units, owners).T
        objective_units = self._of_boxes(instances.objective_units, owners)
        unscaled_boxes = np.ascontiguousarray(boxes.transpose(2, 0, 1)) * units[:n, None]
        enclosures = self._intervals(unscaled_boxes, owners)  # These are indexed by expression, end and box.
        low, high = enclosures[0] / objective_units
        rows = enclosures[1 : 1 + k] / units[n:, None]
        row_lower = self._of_boxes(instances.lower[:, n:], owners).T
        row_upper = self._of_boxes(instances.upper[:, n:], owners).T
        is_open = np.logical_and.reduce((rows[:, 0] <= row_upper) & (rows[:, 1] >= row_lower), axis=0)
        cutoffs = self._cutoffs[owners]

        # The excess of the mean-value form shrinks with the square of the width.
        gradients = enclosures[1 + k :].reshape(-1, n, *boxes.shape[:2])
        if len(gradients):
            radii = (unscaled_boxes[:, 1] - unscaled_boxes[:, 0]) / 2
            at_centre, rows_at_centre = self._values(boxes.mean(axis=0), owners)
            change = _largest_change(gradients[0], radii) / objective_units
            change[~np.isfinite(at_centre)] = np.nan
            low = np.fmax(low, at_centre - change)
            high = np.fmin(high, at_centre + change)

        # Around a minimum on a row, only the Lagrangian has that excess. It is below the objective where the rows hold.
        if len(gradients) > 1:
            lam = self._multipliers.take(owners, axis=0).T
            slack = np.where(lam != 0, rows_at_centre.T - np.where(lam > 0, row_upper, row_lower), 0.0)
            factors = (lam * objective_units / units[n:])[:, None, None]
            of_rows = np.where(factors >= 0, gradients[1:], gradients[1:, :, ::-1]) * factors
            change = _largest_change(gradients[0] + of_rows.sum(axis=0), radii) / objective_units
            lagrangian_low = at_centre + (lam * slack).sum(axis=0) - change
            is_open &= ~(np.isfinite(lagrangian_low) & (lagrangian_low >= cutoffs))
        return low, high, is_open & (low < cutoffs)

    @cached_property
    def _multipliers(self) -> Array:
        """The rows' multipliers at each case's best minimum. Any others would give valid bounds too."""
        n = self._form.n
        return np.array([own[0].multipliers[n:] if own else np.zeros(self._form.k) for own in self._minima])

    def _intervals(self, unscaled_boxes: Array, owners: Array) -> Array:
        p = self._instances.p
        if len(p) == 1:
            return enclose(self._tape, unscaled_boxes, p[0])
        # An input that all cases share stays a number, for which the rules are faster.
        inputs = [np.tile(entry[:1] if (entry == entry[0]).all() else entry[owners], (2, 1)) for entry in p.T]
        variables: Any = [*unscaled_boxes, *inputs]
        return enclose(self._tape, variables, np.zeros(0))

    def _values(self, points: Array, owners: Array) -> tuple[Array, Array]:
        """Evaluate the objective at each point and, if there are many cases, the rows."""
        if len(self._cases) > 1:
            return values_of(self._form, self._instances, owners, points)
        search, p = self._cases[0]
        return search.measure(p, points)[0], np.zeros((len(points), 0))


def _largest_change(gradient: Array, radii: Array) -> Array:
    """Bound the change from the centre of each box, given intervals that are indexed by variable, end and box."""
    return (np.abs(gradient).max(axis=1) * radii).sum(axis=0)


def _most_promising(low: Array, high: Array, cutoffs: Array, owners: Array) -> Array:
    """Mark each owner's boxes with the lowest bounds, and those with the largest share of their range below cutoff."""
    bounded = np.isfinite(low)
    places = np.arange(len(owners)) - np.searchsorted(owners, owners)  # The owners are in ascending order.
    is_kept = np.zeros(len(owners), bool)
    for keys in (low, (low - cutoffs) / (high - low)):
        is_kept[np.lexsort((np.where(bounded, keys, np.inf), owners))[places < BEAM]] = True
    unbounded_first = np.lexsort((bounded, owners))[places < UNBOUNDED_BEAM]
    is_kept[unbounded_first[~bounded[unbounded_first]]] = True
    return is_kept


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
