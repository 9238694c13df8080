"""Turning what a `for_all` has collected into a robust constraint for any values of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.checks import Expression, check_data, compile_function
from sensbilevel.model.compiled.parts import Input, column, compile_data, given_labels, integer_flags
from sensbilevel.model.declared import Player
from sensbilevel.model.for_all.constraint import RobustConstraint, RowNames, Unknowns
from sensbilevel.model.labels import Names, Variable, consecutive, entry_names
from sensbilevel.model.printing import RowText
from sensbilevel.model.problem import checked_variables
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits


@dataclass
class Quantified:
    """Everything that was declared for one `for_all`.

    Attributes:
        adversary: The variables of the case, with the rows of the set as its constraints.
        operator: The variables of the recourse, with the requirements as its constraints.
    """

    name: str
    adversary: Player = field(init=False)
    operator: Player = field(init=False)

    def __post_init__(self) -> None:
        self.adversary = Player(self.name, f"the set of {self.title}")
        self.operator = Player(self.name, f"the requirements of {self.title}")

    @property
    def title(self) -> str:
        """What messages call it."""
        return f"for_all {self.name!r}"


class _Column(NamedTuple):
    """What `Unknowns` has that does not depend on the parameters."""

    variables: tuple[Variable, ...]
    names: Names
    integer: Array

    def with_data(self, lower: Array, upper: Array, start: Array) -> Unknowns:
        checked = checked_variables("v", self.names, (lower, upper), start, self.integer)
        return Unknowns(self.variables, self.names, Limits(*checked["v_bounds"]), checked["v0"], self.integer)


@dataclass(frozen=True)
class RobustTemplate:
    """A robust constraint with the parameters as a symbolic input.

    Attributes:
        data: The function from the parameters to the bounds and the start of the case, and then of the recourse.
    """

    name: str
    case: _Column
    recourse: _Column
    set_rows: RowNames
    requirements: RowNames
    x_places: Array
    y_places: Array
    parametric: ca.Function
    data: ca.Function

    def at(self, parameters: Array, x: Array, y: Array) -> RobustConstraint:
        """Return the constraint at these values. Its data are checked at the problem's start (x, y)."""
        data = [np.array(part.nonzeros()) for part in self.data.call([ca.DM(parameters)])]
        constraint = RobustConstraint(
            name=self.name,
            case=self.case.with_data(*data[:3]),
            recourse=self.recourse.with_data(*data[3:]),
            set_rows=self.set_rows,
            requirements=self.requirements,
            x_places=self.x_places,
            y_places=self.y_places,
            parametric=self.parametric,
            parameters=parameters,
        )
        start = [constraint.design(x, y), constraint.case.start, constraint.recourse.start]
        check_data(constraint.function, start, _parts(self.name))
        return constraint


def compile_for_all(quantified: Quantified, x: Input, y: Input, p: Input) -> RobustTemplate:
    """Compile one `for_all` of a model with these variables and parameters."""
    _check_complete(quantified)
    symbol = type(x.symbols)
    players = quantified.adversary, quantified.operator
    case, recourse = map(_column_of, players)
    u, r = (column(symbol, (declared.symbol for declared in player.variables)) for player in players)
    inputs = [x, y, Input(u, case.names), Input(r, recourse.names), p]
    set_left, set_right, set_names = _rows(quantified.adversary, inputs, f"{quantified.name}.set")
    left, right, requirement_names = _rows(quantified.operator, inputs, f"{quantified.name}.require")

    outputs = dict(zip(_parts(quantified.name), (set_left - set_right, left - right, right)))
    whole = compile_function("for_all", [one.symbols for one in inputs], outputs)
    if whole.jac_sparsity(0, 3).nnz():
        raise ModelError(
            f"The set of {quantified.title} uses its recourse, which is chosen only after the case is known. Write "
            "that row with require."
        )
    x_places = _used_entries(whole, 0)
    y_places = _used_entries(whole, 1)
    return RobustTemplate(
        name=quantified.name,
        case=case,
        recourse=recourse,
        set_rows=set_names,
        requirements=requirement_names,
        x_places=x_places,
        y_places=y_places,
        parametric=_of_the_design(whole, x_places, y_places),
        data=compile_data(p.symbols, quantified.adversary.variables, quantified.operator.variables),
    )


def _parts(name: str) -> tuple[str, str, str]:
    """What messages call the outputs of the constraint's function."""
    title = f"for_all {name!r}"
    return f"The set of {title}", f"A requirement of {title}", f"The right side of a requirement of {title}"


def _column_of(player: Player) -> _Column:
    variables = consecutive(declared.variable for declared in player.variables)
    return _Column(tuple(variables), entry_names(variables), integer_flags(player.variables))


def _check_complete(quantified: Quantified) -> None:
    title = quantified.title
    if not quantified.adversary.variables:
        raise ModelError(f"{title} has no variable, and so no cases. Declare what may vary with its variable method.")
    if not quantified.operator.constraints:
        raise ModelError(
            f"{title} requires nothing. Give the rows that must hold in every case to its require method; "
            "subject_to only describes the set of cases."
        )
    if not quantified.operator.variables and any(block.equality for block in quantified.operator.rows):
        raise ModelError(
            f"{title} requires an equality, but has no recourse that could meet it in each case. Declare the state "
            "that it determines with recourse. If it only ties the cases together, give it to subject_to."
        )


def _rows(player: Player, inputs: Sequence[Input], stem: str) -> tuple[Expression, Expression, RowNames]:
    """Return the left and the right sides of a player's rows, with the inequalities first, and their names."""
    symbol = type(inputs[0].symbols)
    groups = [[block for block in player.rows if block.equality == is_equality] for is_equality in (False, True)]
    left = [column(symbol, (block.left for block in blocks)) for blocks in groups]
    right = [column(symbol, (block.right for block in blocks)) for blocks in groups]
    sides = ca.Function("sides", [one.symbols for one in inputs], [*left, *right], {"allow_free": True})
    names = [one.names for one in inputs]
    inequalities = RowText(sides, names, "g", 0, 2, given_labels(groups[0]), f"{stem}_inequality")
    equalities = RowText(sides, names, "h", 1, 3, given_labels(groups[1]), f"{stem}_equality")
    count = left[0].size1()
    all_names = Names(count + left[1].size1(), partial(_row_name, inequalities, equalities, count))
    return ca.vertcat(*left), ca.vertcat(*right), RowNames(all_names, count)


def _row_name(inequalities: RowText, equalities: RowText, inequality_count: int, row: int) -> str:
    return inequalities(row) if row < inequality_count else equalities(row - inequality_count)


def _used_entries(function: ca.Function, place: int) -> Array:
    """Return the entries of this input on which any output depends."""
    used = [function.jac_sparsity(output, place).get_col() for output in range(function.n_out())]
    return np.unique(np.concatenate(used)).astype(int)


def _of_the_design(whole: ca.Function, x_places: Array, y_places: Array) -> ca.Function:
    """Return the function with the design in place of its first two inputs, x and y."""
    symbol = ca.SX if whole.is_a("SXFunction") else ca.MX
    design = symbol.sym("design", len(x_places) + len(y_places))
    others = [symbol.sym(name, whole.size1_in(place)) for place, name in enumerate(("case", "recourse", "p"), 2)]
    x = _scattered(design[: len(x_places), 0], x_places, whole.size1_in(0))
    y = _scattered(design[len(x_places) :, 0], y_places, whole.size1_in(1))
    return ca.Function("for_all", [design, *others], list(map(ca.densify, whole.call([x, y, *others], True))))


def _scattered(entries: Expression, places: Array, size: int) -> Expression:
    """Return a column of zeros with the entries at these places."""
    if len(places) == size:
        return entries
    filled = type(entries).zeros(size)
    if len(places):
        filled[places.tolist(), 0] = entries
    return filled
