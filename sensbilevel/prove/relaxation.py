"""A single-level relaxation of any bilevel problem, for spatial branch and bound:

minimise F(x, y)   subject to   the rows of both levels                 (the high-point relaxation)
                                the follower's optimality conditions    (`conditions`)
                                value-function cuts                     (`cuts`)
"""

import math
from collections.abc import Sequence

import numpy as np

from sensbilevel.model.labels import entry_name
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.prove.algebraic import AlgebraicBilevel, Tapes
from sensbilevel.prove.conditions import FritzJohnConditions
from sensbilevel.prove.cuts import cuts_for
from sensbilevel.prove.margins import FINE_TOLERANCE
from sensbilevel.prove.rules import ReplyRule
from sensbilevel.prove.strict import StrictInequalities
from sensbilevel.solvers.spatial.conditioning import LARGE
from sensbilevel.solvers.spatial.model import SpatialModel
from sensbilevel.solvers.spatial.polynomials import as_sum, size_of, sole_atom
from sensbilevel.solvers.spatial.ranges import tighten_bounds
from sensbilevel.solvers.spatial.translation import lacking

SHRUNK = 8  # Once a variable's range is so many times narrower, its unit is too coarse, and all is stated again.
NAMES_LISTED = 3  # A message names at most so many variables.


class Relaxation:
    """A program whose feasible set holds every bilevel-feasible point with an objective below the cutoff."""

    def __init__(
        self,
        tapes: Tapes,
        units: Array,
        cutoff: float,
        rules: Sequence[ReplyRule],
        high_point_relaxation: bool,
        for_a_search: bool = False,
    ) -> None:
        """State the problem, with a value-function cut for each of the rules.

        Args:
            units: the typical sizes of (x, y).
            high_point_relaxation: leave out the optimality conditions, once they have narrowed the box. That is
                weaker, but far easier to branch on.
            for_a_search: let the cuts leave out slivers of feasible points. If they do, the model gives no bound.
        """
        self._tapes = tapes
        self._units = units[tapes.places]
        self._cutoff = cutoff

        self._state(tapes.limits)
        self._add_conditions()
        box = np.array([self.algebra.range_of(a) for a in self._stated.program.variables]).T
        has_shrunk = (np.ptp(box, axis=0) * SHRUNK < np.ptp(self._stated.program.box, axis=1)).any()
        if high_point_relaxation or has_shrunk:
            self._state(_with_box(tapes.limits, box))
            if not high_point_relaxation:
                self._add_conditions()

        self._strict = StrictInequalities(self.algebra, for_a_search)
        cuts = cuts_for(self._stated, self._strict)
        for rule in rules:
            cuts.add(rule)
        self._rows += cuts.rows
        self._pairs += cuts.pairs

    def _state(self, limits: Limits) -> None:
        """Begin afresh with the high-point relaxation within these limits."""
        self._stated = AlgebraicBilevel(self._tapes, limits, self._units, self._cutoff)
        self.algebra = self._stated.algebra
        self.point = self._stated.point
        self._rows = list(self._stated.program.rows)
        self._pairs: list[tuple[int, int]] = []
        self._nonsmooth: list[int] = []

    def _add_conditions(self) -> None:
        conditions = FritzJohnConditions(self._stated)
        self._rows += conditions.rows
        self._pairs += conditions.pairs
        self._nonsmooth = conditions.nonsmooth
        tighten_bounds(self.algebra, self._rows)

    @property
    def interval_bound(self) -> float:
        """The lower bound on F that interval arithmetic gives, without SCIP."""
        objective = self._stated.program.objective
        low, _ = self.algebra.range_of(objective)
        if not math.isfinite(low):
            return -math.inf
        return min(low, self._cutoff) - CANCELLED * size_of(objective)

    def model(self, unit: float, sharpness: float) -> SpatialModel:
        """Return SCIP's model of the relaxation. `SpatialModel` explains the arguments."""
        objective = self._stated.program.objective
        model = SpatialModel(self.algebra, self.point, objective, unit, self._rows, self._pairs, sharpness)
        model.source = "spatial relaxation"
        model.sound = not self._strict.has_slivers
        if self._strict.has_thin_slivers:
            model.scip.setParam("numerics/feastol", FINE_TOLERANCE)
        return model

    def obstacles(self, model: SpatialModel) -> list[str]:
        """Say what makes this relaxation weak, each with its remedy, and the gravest first."""
        labels = self._tapes.problem.labels
        found = [lacking(name) for name in sorted(set(self.algebra.unknown.values()))]
        unconfined = self._unconfined_variables()
        if unconfined:
            pronoun = "them" if len(unconfined) > 1 else "it"
            found.append(f"nothing confines {_listed(unconfined)}. Give {pronoun} finite, realistic bounds")
        if model.unbounded:
            found.append("the leader's objective has a pole or a logarithm. Bound its argument away from zero")
        weakened = next((label for label in model.weakened if label != ""), None)
        if weakened is not None:
            name = entry_name(labels, weakened) if isinstance(weakened, int) else weakened
            found.append(f"SCIP cannot resolve terms as far apart as those of {name}. Tighten bounds and penalties")
        if self._nonsmooth:
            name = labels.y[self._nonsmooth[0]]
            found.append(f"the follower may have no derivative by {name}. Bound it away from roots and jumps")
        return found

    def _unconfined_variables(self) -> list[str]:
        """Name the variables whose scaled ranges are too wide for SCIP to be given them."""
        labels = self._tapes.problem.labels
        names = []
        for name, variable in zip([*labels.x, *labels.y], self.point):
            low, high = self.algebra.range_of(as_sum(sole_atom(variable)))
            if not max(-low, high) <= LARGE:
                names.append(name)
        return names


def _with_box(limits: Limits, box: Array) -> Limits:
    """Narrow the limits of the variables to the box, whose two rows are their lower and upper ends."""
    n = box.shape[1]
    lower, upper = np.clip(box, limits.lower[:n], limits.upper[:n])
    return Limits(np.append(lower, limits.lower[n:]), np.append(upper, limits.upper[n:]))


def _listed(names: Sequence[str]) -> str:
    text = ", ".join(names[:NAMES_LISTED])
    if len(names) > NAMES_LISTED:
        text += f" and {len(names) - NAMES_LISTED} more"
    return text
