"""A program with complementarity pairs, put together row by row around one point."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.units import finite
from sensbilevel.explain.sensitivity.conditions.jacobians import jacobian_at
from sensbilevel.explain.sensitivity.sparse import row_sizes, scaled, without_noise
from sensbilevel.model.checks import Expression
from sensbilevel.model.labels import Names
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.symbolic.evaluation import buffered

DIRECTIONS = 4  # Terms hardly cancel in all of so many directions, and a dense Jacobian would take thousands.
TRIAL_SHARE = 1e-3  # A row's curvature is measured over this share of the lengths.
VANISHING = 1e-6  # A row has no slope if its curvature makes up for that within this share of the lengths.

GAINS = "the leader seems to gain by a small step"


class NotStationary(Exception):
    """The point does not meet the optimality conditions. The text says which one fails.

    `descent` is a change of all unknowns along which the leader gains, if one is known.
    """

    def __init__(self, reason: str, descent: Array | None = None) -> None:
        super().__init__(reason)
        self.descent = descent


class Rows(NamedTuple):
    """A dense column of expressions, with a name for each. An empty name marks a row that the user did not write."""

    column: Expression
    names: Sequence[str]

    def at(self, places: Array) -> "Rows":
        """Return the rows at these places."""
        return Rows(entries(self.column, places), Names(len(places), lambda row: self.names[places[row]]))


def entries(column: Expression, places: Array) -> Expression:
    """Return these entries as a column, also if there is one or none."""
    return column[np.asarray(places).tolist(), 0] if len(places) else type(column)(0, 1)


def named(column: Expression, name: str = "") -> Rows:
    """Return rows that share one name."""
    return Rows(ca.densify(column), [name] * column.numel())


def titled(column: Expression, title: str, names: Sequence[str], first: int = 0) -> Rows:
    """Return rows that are called by a title, and then by one of the names from `first` on."""
    return Rows(ca.densify(column), Names(column.numel(), lambda row: f"{title} {names[first + row]}"))


def stacked(parts: Sequence[Rows]) -> Rows:
    """Return the rows of all the parts, in order."""
    ends = np.cumsum([len(part.names) for part in parts])
    column = ca.vcat([part.column for part in parts])
    return Rows(ca.reshape(column, int(ends[-1]), 1), Names(int(ends[-1]), partial(_name_among, tuple(parts), ends)))


def _name_among(parts: Sequence[Rows], ends: Array, row: int) -> str:
    part = int(np.searchsorted(ends, row, side="right"))
    return parts[part].names[row - int(ends[part]) + len(parts[part].names)]


class Draft:
    """The unknowns of the program with their values, and those of its rows that bind.

    An unknown's *length* is the distance over which it matters. One of length zero is held, as an integer is.

    Attributes:
        p, parameters: The symbols and the values of the parameters' entries.
        tolerance: A slack or a multiplier below this share of its unit is zero.
        unknowns, values, lengths: The column of all unknowns, and their values and lengths.
        is_inequality: For each row, whether it stands for row <= 0, and not for row = 0.
        pairs: Each line has two inequalities, of which one must hold with equality.
        supporting: Each line has a row of an inner problem and its multiplier, which is not zero.
        releasable: Each line has an inequality and its multiplier, which is positive but has other values too.
            The row may let go where the multiplier is zero.
        shifting: The multipliers that may take such other values.
        replies: The rows of the inner problems' pairs, by whose opening a tied reply or price changes.
        idle: Inequalities that hold strictly, and so are not among the rows.
        watched: Expressions that are zero, and whose sign chooses between two formulas.
    """

    def __init__(self, symbol: Any, parameters: Array, tolerance: float) -> None:
        self.symbol = symbol
        self.p = symbol.sym("p", len(parameters))
        self.parameters = parameters
        self.tolerance = tolerance
        self.values = np.zeros(0)
        self.lengths = np.zeros(0)
        self.is_inequality = np.zeros(0, bool)
        self.pairs = np.zeros((0, 2), int)
        self.supporting = np.zeros((0, 2), int)
        self.releasable = np.zeros((0, 2), int)
        self.shifting = np.zeros(0, int)
        self.replies = np.zeros(0, int)
        self.watched = named(symbol(0, 1))
        self.unknowns = symbol(0, 1)
        self.idle = symbol(0, 1)
        self._rows = [named(symbol(0, 1))]

    @property
    def rows(self) -> Rows:
        """All the rows."""
        return stacked(self._rows)

    @property
    def parameter_sizes(self) -> Array:
        """The change in each parameter that counts as large: its own magnitude, or 1 if that is less."""
        return np.maximum(np.abs(self.parameters), 1)

    @contextmanager
    def if_stationary(self) -> Iterator[None]:
        """Take back what is added within, if it turns out not to be stationary."""
        before = dict(vars(self))
        try:
            yield
        except NotStationary:
            vars(self).update(before)

    def add_unknowns(self, values: Array, lengths: Array | float) -> tuple[Expression, Array]:
        """Return new symbols with these values and lengths, and their places among the unknowns."""
        places = len(self.values) + np.arange(len(values))
        self.values = np.append(self.values, values)
        self.lengths = np.append(self.lengths, np.broadcast_to(lengths, len(values)))
        if not len(values):
            return self.symbol(0, 1), places
        symbols = self.symbol.sym("w", len(values))
        self.unknowns = ca.vertcat(self.unknowns, symbols)
        return symbols, places

    def add_rows(self, rows: Rows, is_inequality: Array | bool) -> Array:
        """Add rows that hold with equality at the point, and return their places."""
        places = len(self.is_inequality) + np.arange(len(rows.names))
        self._rows = [*self._rows, rows]
        self.is_inequality = np.append(self.is_inequality, np.broadcast_to(is_inequality, len(places)))
        return places

    def add_pairs(self, first: Array, second: Array) -> None:
        """Require that of two inequalities, place by place, one holds with equality."""
        self.pairs = np.vstack([self.pairs, np.column_stack([first, second])])

    def value(self, column: Expression) -> Array:
        """Evaluate a column at the point."""
        return buffered([self.unknowns, self.p], [ca.densify(column)])(self.values, self.parameters)[0].copy()

    def jacobian(self, column: Expression, v: Expression = None) -> Any:
        """Return a column's Jacobian at the point, by default in the unknowns. Those that are held may give NaN."""
        unknowns = self.unknowns
        v = unknowns if v is None else v
        return jacobian_at(ca.densify(column), v, [unknowns, self.p], [self.values, self.parameters])

    def sizes(self, column: Expression) -> Array:
        """Estimate how much each entry changes if each unknown moves by its length, from a few random directions."""
        if not (column.numel() and self.lengths.any()):
            return np.zeros(column.numel())
        direction = self.symbol.sym("direction", len(self.lengths))
        change = ca.densify(ca.jtimes(ca.densify(column), self.unknowns, direction))
        evaluate = buffered([self.unknowns, self.p, direction], [change])
        shape = DIRECTIONS, len(self.lengths)
        random = np.random.default_rng(0)
        weights = random.uniform(0.5, 1.5, shape) * random.choice([-1, 1], shape)
        weights[0] = np.abs(weights[0])  # A long sum is as large as all its terms together.
        return np.max(
            [finite(evaluate(self.values, self.parameters, self.lengths * one)[0]) for one in weights], axis=0
        )

    def normalised(self, column: Expression, slopes: Any) -> tuple[Any, Array]:
        """Return a column's slopes per length with rows whose largest entry is one, and the units of the rows.

        A row whose slope vanishes at the point, as that of y^2 <= 0 does, is emptied: what is left of it is an error.
        """
        forth, back = self.changes(column)(self.trial_step, 0.0)
        curvature = finite(forth + back) / TRIAL_SHARE**2
        units = row_sizes(slopes)
        # An odd power, as in the gradient of a quartic, has a small slope that points the right way.
        has_no_slope = (abs(slopes) @ np.ones(slopes.shape[1]) < VANISHING * curvature) & (forth * back > 0)
        units[has_no_slope] = curvature[has_no_slope]
        return without_noise(scaled(slopes, ~has_no_slope / units), CANCELLED), units

    @property
    def trial_step(self) -> Array:
        """A short step of all unknowns, in no particular direction."""
        return TRIAL_SHARE * self.lengths * np.random.default_rng(0).uniform(0.5, 1, len(self.lengths))

    def changes(self, column: Expression) -> Callable[[Any, Any], list[Array]]:
        """Return the map from a step of the unknowns and the parameters to a column's changes, forth and back."""
        evaluate = buffered([self.unknowns, self.p], [ca.densify(column)])
        at_point = evaluate(self.values, self.parameters)[0].copy()

        def both_ways(step: Any, of_parameters: Any) -> list[Array]:
            moved = ((self.values + sign * step, self.parameters + sign * of_parameters) for sign in (1, -1))
            return [evaluate(*arguments)[0] - at_point for arguments in moved]

        return both_ways

    def binding(self, inequalities: Rows) -> Array:
        """Return the places of the inequalities that hold with equality, and note the others as idle."""
        binds = self.value(inequalities.column) >= -self.tolerance * self.sizes(inequalities.column)
        self.idle = ca.vertcat(self.idle, entries(inequalities.column, np.flatnonzero(~binds)))
        return np.flatnonzero(binds)
