"""Turning what a `Model` has collected into a problem, for any values of its parameters."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.checks import Expression, compile_function
from sensbilevel.model.comparisons import Rows
from sensbilevel.model.labels import Labels, Names, Variable, entry_names
from sensbilevel.model.numbers import as_bounds, as_parameter, check_parameter_names
from sensbilevel.model.printing import RowText
from sensbilevel.model.problem import FOLLOWER_PARTS, LEADER_PARTS, BilevelProblem, Problem
from sensbilevel.model.qvi import QVIProblem, linear_objective


@dataclass
class Declared:
    """A variable as it was declared. Its bounds and start are arrays, or expressions of the parameters."""

    name: str
    symbol: Expression
    scalar: bool
    unit: str
    lower: Any
    upper: Any
    start: Any
    test: Expression = None
    test_name: str | None = None


@dataclass
class Player:
    """Everything that was declared for one decision maker."""

    title: str
    variables: list[Declared] = field(default_factory=list)
    objective: Expression = None
    sign: float = 1.0
    operator: Expression = None
    rows: list[Rows] = field(default_factory=list)
    constraints: int = 0

    def is_blank(self) -> bool:
        """Whether nothing was declared."""
        return not self.variables and not self.rows and self.objective is None and self.operator is None


@dataclass(frozen=True)
class Template:
    """A model compiled with its parameters p as one more input. Calling it with new values gives the problem."""

    name: str | None
    leader: ca.Function  # (x, y, p) -> (F, G, H)
    follower: ca.Function  # (x, y, p) -> (f, g, h), or (x, y, s, p) for a QVI
    data: ca.Function  # p -> lower, upper and start of x, then of y
    values: dict[str, Any]
    labels: Labels
    signs: tuple[float, float]

    def __call__(self, parameters: Mapping[str, Any]) -> Problem:
        check_parameter_names(parameters, self.values)
        values = self.values | {
            key: as_parameter(new, key, np.shape(self.values[key])) for key, new in parameters.items()
        }
        p = ca.DM(np.concatenate([np.zeros(0), *(np.ravel(value, "F") for value in values.values())]))
        x_lower, x_upper, x0, y_lower, y_upper, y0 = (np.array(part.nonzeros()) for part in self.data.call([p]))
        bounds = as_bounds((x_lower, x_upper), self.labels.x, "x"), as_bounds((y_lower, y_upper), self.labels.y, "y")

        symbol = ca.SX if self.follower.is_a("SXFunction") else ca.MX
        symbols = [symbol.sym("xys"[i], self.follower.size1_in(i)) for i in range(self.follower.n_in() - 1)]
        leader = self.leader.call([*symbols[:2], symbol(p)], True)
        follower = [ca.densify(part) for part in self.follower.call([*symbols, symbol(p)], True)]
        problem = object.__new__(QVIProblem if len(symbols) == 3 else BilevelProblem)
        problem._define(symbols, leader, follower, bounds, (x0, y0), self.name)
        return problem._replace(
            labels=self.labels,
            leader_sign=self.signs[0],
            follower_sign=self.signs[1],
            _parameters=values,
            _recipe=replace(self, values=values) if values else None,
        )


def assemble(
    name: str | None,
    symbol: Any,
    leader: Player,
    followers: Sequence[Player],
    parameters: Mapping[str, tuple[Expression, Any]],
) -> Problem:
    """The problem of a leader and its followers, at the parameters' declared values."""
    _check_complete(leader, followers)

    def column(parts: Iterable[Any]) -> Expression:
        return ca.vertcat(symbol(0, 1), *parts)

    lower_variables = [variable for follower in followers for variable in follower.variables]
    x, y = column(v.symbol for v in leader.variables), column(v.symbol for v in lower_variables)
    p = column(ca.vec(parameter) for parameter, _ in parameters.values())
    upper_names, lower_names = _placed(leader.variables, "leader"), _placed(lower_variables, "follower")
    names = [entry_names(upper_names), entry_names(lower_names)]
    shapes = {key: np.shape(value) for key, (_, value) in parameters.items()}
    p_names = entry_names(_consecutive((key, "leader", int(np.prod(s)), not s, "") for key, s in shapes.items()))

    if len(followers) == 1 and followers[0].operator is None:
        inputs, f, rows = [x, y], followers[0].sign * followers[0].objective, followers[0].rows
    else:
        own_tests, objectives, row_lists = zip(*(_at_test_point(follower, symbol) for follower in followers))
        inputs, f, rows = [x, y, column(own_tests)], sum(objectives), [block for own in row_lists for block in own]
        tests = ((v.test_name or v.name, "follower", v.symbol.numel(), v.scalar, "") for v in lower_variables)
        names.append(entry_names(_consecutive(tests)))

    F = leader.sign * leader.objective
    upper, G, H = _compile_level("GH", [x, y, p], [*names[:2], p_names], F, leader.rows)
    lower, g, h = _compile_level("gh", [*inputs, p], [*names, p_names], f, rows)
    data = _compile_data(p, leader.variables, lower_variables)
    labels = Labels((*upper_names, *lower_names), names[0], names[1], G, H, g, h)
    signs = leader.sign, max(follower.sign for follower in followers)
    values = {key: value for key, (_, value) in parameters.items()}
    return Template(name, upper, lower, data, values, labels, signs)({})


def _check_complete(leader: Player, followers: Sequence[Player]) -> None:
    for follower in followers:
        if not follower.variables:
            raise ModelError(f"There is no variable for {follower.title} to choose. Declare at least one.")
        if follower.operator is None and any(variable.test is not None for variable in follower.variables):
            raise ModelError(
                f"A test point belongs to a variational inequality, and {follower.title} has none. "
                "Give it one with variational_inequality, or remove the test point."
            )
    for player in (leader, *followers):
        if player.objective is None and player.operator is None:
            raise ModelError(f"The objective of {player.title} is missing. Set one with minimize or maximize.")


def _placed(variables: Sequence[Declared], level: Literal["leader", "follower"]) -> list[Variable]:
    return _consecutive((v.name, level, v.symbol.numel(), v.scalar, v.unit) for v in variables)


def _consecutive(descriptions: Iterable[tuple[str, Any, int, bool, str]]) -> list[Variable]:
    variables, offset = [], 0
    for name, level, size, scalar, unit in descriptions:
        variables.append(Variable(name, level, offset, size, scalar, unit))
        offset += size
    return variables


def _at_test_point(player: Player, symbol: Any) -> tuple[Expression, Expression, list[Rows]]:
    """A player's test point, and its objective and rows when it alone moves there and the others stay at y."""
    own = [variable.symbol for variable in player.variables]
    tests = [symbol.sym(v.name, v.symbol.numel()) if v.test is None else v.test for v in player.variables]
    s = ca.vertcat(*tests)
    if player.operator is None:
        objective = player.sign * ca.substitute([player.objective], own, tests)[0]
    else:
        objective = linear_objective(player.operator, s)
    rows = []
    for block in player.rows:
        left, right = ca.substitute([block.left, block.right], own, tests)
        explicit = np.flatnonzero(ca.which_depends(ca.vertcat(block.left, block.right), s, 1, True))
        if explicit.size:  # a row that names the test point stays as it was written
            kept = np.unique(explicit % left.size1()).tolist()
            left[kept], right[kept] = block.left[kept], block.right[kept]
        rows.append(Rows(left, right, block.equality, block.label))
    return s, objective, rows


def _compile_level(
    letters: str, inputs: list[Expression], names: list[Names], objective: Expression, rows: Sequence[Rows]
) -> tuple[ca.Function, Names, Names]:
    """A level's function, and the labels of its inequalities and equalities."""
    empty = type(inputs[1])(0, 1)
    kinds = [[block for block in rows if block.equality == equality] for equality in (False, True)]
    left = [ca.vertcat(empty, *(block.left for block in blocks)) for blocks in kinds]
    right = [ca.vertcat(empty, *(block.right for block in blocks)) for blocks in kinds]
    parts = LEADER_PARTS if letters == "GH" else FOLLOWER_PARTS
    function = compile_function("level", inputs, dict(zip(parts, (objective, left[0] - right[0], left[1] - right[1]))))
    # Kept apart from the differences, in which a symbol on both sides may have cancelled.
    sides = ca.Function("sides", inputs, [*left, *right], {"allow_free": True})
    if sides.has_free():
        compile_function("level", inputs, dict(zip(parts[1:], map(ca.vertcat, left, right))))
    inequalities, equalities = (
        Names(left[k].size1(), RowText(sides, names, letters[k], k, k + 2, _given_labels(kinds[k]))) for k in (0, 1)
    )
    return function, inequalities, equalities


def _given_labels(blocks: Sequence[Rows]) -> dict[int, str]:
    """The user's labels by row, numbered where several rows share one."""
    labels = [block.label for block in blocks for _ in range(block.left.size1())]
    totals, seen = Counter(labels), Counter[str]()
    given = {}
    for row, label in enumerate(labels):
        if label is not None:
            given[row] = label if totals[label] == 1 else f"{label} [{seen[label]}]"
            seen[label] += 1
    return given


def _compile_data(p: Expression, *levels: Sequence[Declared]) -> ca.Function:
    """The bounds and starts of both levels as a function of the parameters."""
    symbol, outputs = type(p), []
    for variables in levels:
        lower, upper = [symbol(v.lower) for v in variables], [symbol(v.upper) for v in variables]
        start = [
            ca.fmin(ca.fmax(low, 0), high) if v.start is None else symbol(v.start)
            for v, low, high in zip(variables, lower, upper)
        ]
        outputs += [ca.densify(ca.vertcat(symbol(0, 1), *parts)) for parts in (lower, upper, start)]
    function = ca.Function("data", [p], outputs, {"allow_free": True})
    if function.has_free():
        stray = (function.free_sx() if symbol is ca.SX else function.free_mx())[0]
        culprit = next(
            variable.name
            for variables in levels
            for variable in variables
            for value in (variable.lower, variable.upper, variable.start)
            if isinstance(value, symbol) and ca.depends_on(value, stray)
        )
        raise ModelError(
            f"A bound or the start of {culprit!r} uses {stray.name()!r}, but only numbers and this model's parameters "
            "may appear there. Write a limit that depends on a variable as a constraint, with subject_to."
        )
    return function
