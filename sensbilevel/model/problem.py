"""The immutable problem object that every method takes."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.alignment import aligned, are_names, axes_of, check_same_order
from sensbilevel.model.checks import Expression, as_objective, as_rows, as_symbols, symbol_type
from sensbilevel.model.compiled.family import Member
from sensbilevel.model.compiled.fit import Fit
from sensbilevel.model.compiled.levels import FOLLOWER_PARTS, Levels, checked_leader, plain_levels
from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.model.labels import Labels, Names, Variable, entry_names, of_shape
from sensbilevel.model.numbers import as_bounds, as_flags, as_pair, as_start, check_parameter_names, whole_bounds
from sensbilevel.model.printing import RowText, Sides
from sensbilevel.model.symbols import Symbols
from sensbilevel.numerics.arrays import Array, frozen, rounded
from sensbilevel.symbolic.coefficients import NO_VALUES


class Origin(NamedTuple):
    """The problem that another was derived from, with the same follower and the same objectives and rows.

    The derived problem has either narrower bounds on x and the origin's units, or these `lengths` as the units of its
    variables and the origin's bounds. It is set up from the origin's set-up; see `follower/workspace.py`.
    """

    problem: "Problem"
    lengths: Array | None = None


class Problem:
    """What `BilevelProblem` and `QVIProblem` share. It is immutable, and it pickles.

    Attributes:
        name: The problem's name.
        n, m: The numbers of leader and follower variables; n may be 0, and m is 0 if a `for_all` stands alone.
        x_bounds, y_bounds: Pairs (lower, upper) of arrays, infinite where a side is open.
        x0, y0: The start.
        x_integer, y_integer: Which entries take whole numbers only.
        leader: The CasADi function (x, y) -> (F, G, H), always a minimisation. Where the leader uses shadow prices,
            a third input holds the multipliers of the follower's rows `priced`, counted through g and then h.
        follower: The CasADi function of the follower's objective, inequalities and equalities, likewise.
        leader_sign, follower_sign: -1.0 where the user maximises, otherwise 1.0.
        labels: The names of the variables and of the constraint rows.
    """

    name: str
    n: int
    m: int
    x_bounds: tuple[Array, Array]
    y_bounds: tuple[Array, Array]
    x0: Array
    y0: Array
    x_integer: Array
    y_integer: Array
    priced: Array = np.zeros(0, int)
    leader_sign: float = 1.0
    follower_sign: float = 1.0
    labels: Labels
    # The functions that the solvers are set up from, and this problem's values of their coefficients.
    _levels: Levels
    _coefficients: Array = NO_VALUES
    # For a model with parameters, both levels as functions of all of them.
    _member: Member | None = None
    _origin: Origin | None = None
    # In the form that the solvers work on, x ends with the multipliers of these rows; see `model/prices.py`.
    _carried: Array = np.zeros(0, int)
    _robust: tuple[RobustConstraint, ...] = ()  # One for each `for_all`. They are in neither level's function.
    _fit: Fit | None = None  # The residuals, if the objective was set by `least_squares`.
    _symbols: Symbols
    _sides: Sides | None = None  # Without them, each row is shown as a function and zero.
    _parameters: Mapping[str, Any] = MappingProxyType({})
    # This gives the problem with some parameter values changed, whose names it checks. It must pickle.
    _recipe: Callable[[Mapping[str, Any]], "Problem"] | None = None

    def _define(
        self,
        symbols: Sequence[Expression],
        leader: Sequence[Any],
        follower: Sequence[Expression],
        bounds: Sequence[Any],
        starts: Sequence[Any],
        integers: Sequence[Any],
        name: str | None,
        multipliers: Sequence[Expression] = (),
    ) -> None:
        """Check and compile a problem without parameters.

        `symbols` is (x, y), or (x, y, s) for a QVI. `leader` is (F, G, H), and `follower` is (f, g, h), which the
        caller has checked. The bounds, starts and integer flags are those of x and then of y.
        """
        x, y = symbols[:2]
        n = x.size1()
        m = y.size1()
        if m == 0:
            raise ModelError("The follower has no variable. A bilevel problem needs at least one.")
        if name is not None and not isinstance(name, str):
            raise ModelError(f"The name must be text, not {name!r}.")
        x_variable = Variable("x", "leader", 0, n, n == 1)
        y_variable = Variable("y", "follower", 0, m, m == 1)
        x_names = entry_names([x_variable])
        y_names = entry_names([y_variable])
        variables = checked_variables("x", x_names, *_in_order("x", x, bounds[0], starts[0], integers[0]))
        variables |= checked_variables("y", y_names, *_in_order("y", y, bounds[1], starts[1], integers[1]))

        levels = plain_levels([x, y, *multipliers], checked_leader(leader, type(y)), symbols, follower)
        levels.check_data(variables["x0"], variables["y0"])

        # A row's text needs names for every input, and the third input differs between the levels.
        leader_names = [x_names, y_names, entry_names([of_shape("multiplier", (levels.multiplier_count,))])]
        follower_names = [x_names, y_names, entry_names([Variable("s", "follower", 0, m, m == 1)])]
        G, H = _row_names(levels.leader, leader_names, "GH")
        g, h = _row_names(levels.follower, follower_names, "gh")
        labels = Labels((x_variable, y_variable) if n else (y_variable,), x_names, y_names, G, H, g, h)
        vars(self).update(
            variables, name=name or "unnamed", n=n, m=m, labels=labels, _levels=levels, _symbols=Symbols(x, y)
        )

    @cached_property
    def _with_numbers(self) -> Levels:
        """The levels without coefficients. A solve seldom needs them, so they are made on request."""
        if self._member is not None and self._levels.is_reused:
            return self._member.with_numbers(self.symbol)
        return self._levels.with_numbers(self._coefficients)

    @property
    def leader(self) -> ca.Function:
        """The CasADi function (x, y) -> (F, G, H)."""
        return self._with_numbers.leader

    @property
    def follower(self) -> ca.Function:
        """The CasADi function (x, y) -> (f, g, h), or (x, y, s) -> (f, g0, h0) for a QVI."""
        return self._with_numbers.follower

    @property
    def symbol(self) -> Any:
        """`casadi.SX` or `casadi.MX`: the kind of symbol to call `leader` and `follower` with."""
        return self._levels.symbol

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The parameter values that this problem was built with."""
        return MappingProxyType(self._parameters)

    def with_parameters(self, parameters: Mapping[str, Any]) -> "Problem":
        """Return a new problem in which the named `parameters` take these values and the others keep theirs.

        It shares the derivatives and solvers that have been built for this one, unless a value changes the structure.
        """
        if self._recipe is not None and isinstance(parameters, Mapping) and parameters:
            return self._recipe(parameters)
        check_parameter_names(parameters, ())
        return self

    def _replace(self, **attributes: Any) -> Self:
        """A problem that differs in these attributes. With a new `leader` or `follower` it shares no set-up."""
        state = vars(self) | {"_origin": None}
        if "leader" in attributes or "follower" in attributes:
            leader = attributes.pop("leader") if "leader" in attributes else self.leader
            follower = attributes.pop("follower") if "follower" in attributes else self.follower
            attributes |= {"_levels": Levels(leader, follower), "_coefficients": NO_VALUES}
        if "_levels" in attributes:
            state["_member"] = None
            state.pop("_with_numbers", None)
        changed = object.__new__(type(self))
        vars(changed).update(state, **attributes)
        return changed

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A problem is immutable, so {name!r} cannot be set. Build a new one.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A problem is immutable, so {name!r} cannot be deleted.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for array in (*self.x_bounds, *self.y_bounds, self.x0, self.y0, self.x_integer, self.y_integer):
            array.flags.writeable = False  # pickling drops the flag

    def __repr__(self) -> str:
        labels = self.labels
        rows = f"G={len(labels.G)}, H={len(labels.H)}, g={len(labels.g)}, h={len(labels.h)}"
        if self._robust:
            rows += f", for_all={len(self._robust)}"
        return f"<{type(self).__name__} {self.name!r}: n={self.n}, m={self.m}, {rows}>"


def checked_variables(letter: str, names: Sequence[str], bounds: Any, start: Any, integer: Any) -> dict[str, Any]:
    """A problem's attributes for the bounds, the start and the integer entries of x or y, whichever `letter` is."""
    bounds = as_bounds(bounds, names, letter)
    integer = as_flags(integer, len(names), f"{letter}_integer")
    bounds = whole_bounds(bounds, integer, names)
    start = frozen(rounded(as_start(start, bounds, letter), integer))
    return {f"{letter}_bounds": bounds, f"{letter}0": start, f"{letter}_integer": integer}


def _row_names(function: ca.Function, input_names: Sequence[Names], letters: str) -> list[Names]:
    """The names of a level's inequalities and of its equalities, which are the rows as they would be written."""
    return [
        Names(function.size1_out(output), RowText(function, input_names, letter, output))
        for output, letter in enumerate(letters, 1)
    ]


def symbol_names(column: Expression) -> list[str]:
    """The names of a column's symbols if each entry is a symbol of its own, and otherwise none."""
    names = [symbol.name() for symbol in ca.symvar(column)]
    return names if len(names) == column.numel() else []


def _in_order(letter: str, column: Expression, bounds: Any, start: Any, integer: Any) -> tuple[Any, Any, Any]:
    """A level's bounds, start and flags. A Series labelled with the symbols' names is put in their order."""
    places = [f"The {key} of {letter}" for key in ("lower bound", "upper bound", "start", "setting integer")]
    values = dict(zip(places, (*as_pair(bounds, letter), start, integer)))
    labelled = {what: value for what, value in values.items() if any(axes_of(value))}
    if labelled:
        names = symbol_names(column)
        for what, value in labelled.items():
            if any(labels and are_names(labels, names) for labels in axes_of(value)):
                values[what] = aligned(value, (names,), what)
        check_same_order(values)
    lower, upper, start, integer = values.values()
    return (lower, upper), start, integer


class BilevelProblem(Problem):
    """A bilevel problem made directly from CasADi SX or MX expressions.

        leader    min over x, y   F(x, y)   s.t.  G <= 0,  H = 0,  x within x_bounds,  y solves:
        follower  min over y      f(x, y)   s.t.  g <= 0,  h = 0,  y within y_bounds

    Args:
        x, y: Columns (or lists) of symbols. x may be None or empty.
        F, f: The two scalar objectives.
        G, H, g, h: None, an empty matrix, a column or a list of expressions.
        x_bounds, y_bounds: Pairs (lower, upper), each a number or one per entry. None or infinity leaves a side open.
        x0, y0: The start. The default is the point within the bounds that is nearest to zero.
        x_integer, y_integer: True for whole numbers only, or a boolean for each entry.
        name: Shown in results.

    A pandas Series among these goes by position, unless its labels are the names of the symbols.

    Raises:
        ModelError: If the problem is faulty.
    """

    def __init__(
        self,
        *,
        x: Any = None,
        y: Any = None,
        F: Any = None,
        f: Any = None,
        G: Any = None,
        H: Any = None,
        g: Any = None,
        h: Any = None,
        x_bounds: Any = None,
        y_bounds: Any = None,
        x0: Any = None,
        y0: Any = None,
        x_integer: Any = False,
        y_integer: Any = False,
        name: str | None = None,
    ) -> None:
        symbol = symbol_type(y)
        symbols = as_symbols(x, symbol, "x"), as_symbols(y, symbol, "y")
        follower = as_objective(f, symbol, FOLLOWER_PARTS[0]), as_rows(g, symbol, "g"), as_rows(h, symbol, "h")
        self._define(symbols, (F, G, H), follower, (x_bounds, y_bounds), (x0, y0), (x_integer, y_integer), name)
