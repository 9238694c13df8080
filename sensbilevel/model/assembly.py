"""Turning what a `Model` has collected into a template, and that into a problem."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.checks import Expression, compile_function
from sensbilevel.model.comparisons import Rows
from sensbilevel.model.compiled.family import ParametricLevels
from sensbilevel.model.compiled.levels import FOLLOWER_PARTS, LEADER_PARTS
from sensbilevel.model.compiled.template import Template
from sensbilevel.model.declared import Declared, Parameter, Player
from sensbilevel.model.labels import Labels, Names, Variable, consecutive, entry_names, of_shape
from sensbilevel.model.pairing import check_pairing
from sensbilevel.model.printing import RowText, Sides
from sensbilevel.model.problem import Problem
from sensbilevel.model.qvi import linear_objective
from sensbilevel.model.symbols import Symbols, in_multipliers, placed_constraints, price_names, price_symbols


def assemble(
    name: str | None,
    symbol: Any,
    leader: Player,
    followers: Sequence[Player],
    parameters: Mapping[str, Parameter],
) -> Problem:
    """The problem of a leader and its followers, at the parameters' declared values."""
    _check_complete(leader, followers)

    def column(parts: Iterable[Any]) -> Expression:
        return ca.vertcat(symbol(0, 1), *parts)

    lower_variables = [variable for follower in followers for variable in follower.variables]
    x, y = (column(ca.vec(one.symbol) for one in level) for level in (leader.variables, lower_variables))
    p = column(ca.vec(parameter.symbol) for parameter in parameters.values())
    upper_names, lower_names = consecutive(one.variable for one in leader.variables), _qualified(followers)
    names = [entry_names(upper_names), entry_names(lower_names)]
    p_names = entry_names(consecutive(of_shape(key, np.shape(one.value)) for key, one in parameters.items()))
    placed = placed_constraints(followers)
    prices = price_symbols(placed, symbol)
    _check_supported(followers, prices[0])

    if len(followers) == 1 and followers[0].operator is None:
        inputs, f, rows = [x, y], followers[0].sign * followers[0].objective, followers[0].rows
    else:
        own_tests, objectives, row_lists = zip(*(_at_test_point(follower, symbol) for follower in followers))
        inputs, f, rows = [x, y, column(own_tests)], sum(objectives), [block for own in row_lists for block in own]
        tests = zip(lower_variables, lower_names)
        names.append(entry_names([replace(shown, name=one.test_name or shown.name) for one, shown in tests]))

    F = leader.sign * leader.objective
    upper, upper_sides, G, H = _compile_level(
        "GH", [x, y, prices[0], p], [*names[:2], price_names(placed), p_names], F, leader.rows
    )
    upper, priced = in_multipliers(upper, *prices[1:])
    lower, lower_sides, g, h = _compile_level("gh", [*inputs, p], [*names, p_names], f, rows)
    integers = [
        np.concatenate([np.zeros(0, bool), *(one.integer for one in level)])
        for level in (leader.variables, lower_variables)
    ]
    if priced.size and integers[1].any():
        raise ModelError(
            "The leader uses a shadow price of an integer follower, which has none: its optimal value has no "
            "derivative. Make the on/off decisions the leader's, or the follower continuous."
        )
    check_pairing([leader, *followers], parameters)
    senses = [one.sign for one in followers for rows in one.rows if rows.equality for _ in range(rows.left.size1())]
    return Template(
        name,
        ParametricLevels(upper, lower),
        _compile_data(p, leader.variables, lower_variables),
        {key: parameter.value for key, parameter in parameters.items()},
        {key: parameter.axes for key, parameter in parameters.items()},
        Labels((*upper_names, *lower_names), names[0], names[1], G, H, g, h, _stretches(followers)),
        (leader.sign, max(follower.sign for follower in followers)),
        (integers[0], integers[1]),
        priced,
        Symbols(x, y, p, (), placed),
        Sides(upper_sides, lower_sides, (), *prices[1:], np.array(senses)),
    )({})


def _stretches(followers: Sequence[Player]) -> tuple[tuple[str, slice], ...]:
    """Each follower's title and its stretch of y, if there are several."""
    if len(followers) == 1:
        return ()
    ends = np.cumsum([sum(one.variable.size for one in follower.variables) for follower in followers]).tolist()
    return tuple((follower.title, slice(first, last)) for follower, first, last in zip(followers, [0, *ends], ends))


def _check_supported(followers: Sequence[Player], prices: Expression) -> None:
    for follower in followers:
        if (followers[1:] or follower.operator is not None) and any(one.integer.any() for one in follower.variables):
            raise ModelError(
                f"Integer variables in a game or a variational inequality are not supported, and {follower.title} "
                "has some. Use a single follower with an objective, or make them continuous."
            )
        own = [
            follower.objective,
            follower.operator,
            *(side for one in follower.rows for side in (one.left, one.right)),
        ]
        if prices.numel() and ca.depends_on(ca.veccat(*(part for part in own if part is not None)), prices):
            raise ModelError(
                f"A shadow price appears in the problem of {follower.title}. Only the leader's objective and "
                "constraints can use one."
            )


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


def _qualified(followers: Sequence[Player]) -> list[Variable]:
    """The followers' variables. A name that several of them use gets its owner's in front."""
    uses = Counter(one.variable.name for follower in followers for one in follower.variables)
    return consecutive(
        replace(one.variable, name=f"{follower.name}.{one.variable.name}")
        if uses[one.variable.name] > 1
        else one.variable
        for follower in followers
        for one in follower.variables
    )


def _at_test_point(player: Player, symbol: Any) -> tuple[Expression, Expression, list[Rows]]:
    """A player's test point, and its objective and rows when it alone moves there and the others stay at y."""
    own = [variable.symbol for variable in player.variables]
    tests = [symbol.sym(v.variable.name, *v.symbol.shape) if v.test is None else v.test for v in player.variables]
    s = ca.veccat(*tests)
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
        rows.append(replace(block, left=left, right=right))
    return s, objective, rows


def _compile_level(
    letters: str, inputs: list[Expression], names: list[Names], objective: Expression, rows: Sequence[Rows]
) -> tuple[ca.Function, ca.Function, Names, Names]:
    """A level's function, that of its rows' two sides, and the labels of its inequalities and equalities."""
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
    return function, sides, inequalities, equalities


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
            variable.variable.name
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
