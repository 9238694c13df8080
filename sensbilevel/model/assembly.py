"""Turning what a `Model` has collected into a template, and that into a problem."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.checks import Expression, compile_function
from sensbilevel.model.comparisons import Rows
from sensbilevel.model.compiled.family import ParametricLevels
from sensbilevel.model.compiled.fit import compile_fit
from sensbilevel.model.compiled.levels import FOLLOWER_PARTS, LEADER_PARTS
from sensbilevel.model.compiled.parts import Input, column, compile_data, given_labels, integer_flags
from sensbilevel.model.compiled.template import Template
from sensbilevel.model.declared import Declared, Parameter, Player
from sensbilevel.model.for_all.compiling import Quantified, compile_for_all
from sensbilevel.model.for_all.scope import check_scopes
from sensbilevel.model.labels import Labels, Names, Variable, consecutive, entry_names, of_shape
from sensbilevel.model.pairing import check_pairing
from sensbilevel.model.printing import RowText, Sides
from sensbilevel.model.problem import Problem
from sensbilevel.model.qvi import linear_objective
from sensbilevel.model.several.cutting import cut_into_links
from sensbilevel.model.several.dependence import order_of_replies, predecessors
from sensbilevel.model.several.links import Links
from sensbilevel.model.symbols import Symbols, in_multipliers, placed_constraints, price_names, price_symbols
from sensbilevel.numerics.arrays import Array


class _Level(NamedTuple):
    """One level, compiled.

    Attributes:
        function: It gives the objective, the inequalities and the equalities.
        sides: It gives the left sides of the inequalities and of the equalities, and then their right sides.
        inequalities, equalities: The names of the rows.
    """

    function: ca.Function
    sides: ca.Function
    inequalities: Names
    equalities: Names


def assemble(
    name: str | None,
    symbol: Any,
    leader: Player,
    followers: Sequence[Player],
    parameters: Mapping[str, Parameter],
    for_alls: Sequence[Quantified],
    misuses: list[str],
) -> Problem:
    """The problem of a leader and its followers, at the parameters' declared values. There may be no follower."""
    _check_complete(leader, followers)
    followers = followers or [Player("follower", "the follower", objective=symbol(0))]
    leader_variables = consecutive(declared.variable for declared in leader.variables)
    follower_variables = _qualified(followers)
    declared_by_followers = [declared for follower in followers for declared in follower.variables]
    x = Input(column(symbol, (one.symbol for one in leader.variables)), entry_names(leader_variables))
    y = Input(column(symbol, (one.symbol for one in declared_by_followers)), entry_names(follower_variables))
    p = Input(
        column(symbol, (parameter.symbol for parameter in parameters.values())),
        entry_names(consecutive(of_shape(key, np.shape(parameter.value)) for key, parameter in parameters.items())),
    )
    constraints = placed_constraints(followers)
    prices = price_symbols(constraints, symbol)
    _check_prices_unused(followers, prices.symbols)
    check_scopes([leader, *followers], for_alls, prices.symbols)

    leader_inputs = [x, y, Input(prices.symbols, price_names(constraints)), p]
    upper = _compile_level("GH", leader_inputs, leader.sign * leader.objective, leader.rows)
    leader_function, priced = in_multipliers(upper.function, prices.rows, prices.factors)
    if len(followers) == 1 and followers[0].operator is None:
        (follower,) = followers
        lower = _compile_level("gh", [x, y, p], follower.sign * follower.objective, follower.rows)
    else:
        test_points, objectives, row_lists = zip(*(_at_test_point(follower, symbol) for follower in followers))
        s = Input(column(symbol, test_points), _test_point_names(declared_by_followers, follower_variables))
        lower = _compile_level("gh", [x, y, s, p], sum(objectives), [block for rows in row_lists for block in rows])

    is_acyclic, links = _dependence(x.symbols, p.symbols, followers, lower.function)
    y_integer = integer_flags(declared_by_followers)
    if not is_acyclic and y_integer.any():
        _check_integers(followers)
    if priced.size and y_integer.any():
        raise ModelError(
            "The leader uses a shadow price of an integer follower, which has none: its optimal value has no "
            "derivative. Make the on/off decisions the leader's, or the follower continuous."
        )
    quantified_players = [player for one in for_alls for player in (one.adversary, one.operator)]
    check_pairing([leader, *followers, *quantified_players], parameters)
    robust = [compile_for_all(quantified, x, y, p) for quantified in for_alls]
    labels = Labels(
        variables=(*leader_variables, *follower_variables),
        x=x.names,
        y=y.names,
        G=upper.inequalities,
        H=upper.equalities,
        g=lower.inequalities,
        h=lower.equalities,
        followers=_stretches(followers),
    )
    fit = None
    if leader.residuals is not None:
        fit = compile_fit(leader.residuals, [x.symbols, y.symbols, p.symbols], prices, priced)
    template = Template(
        name=name,
        parametric=ParametricLevels(leader_function, lower.function),
        data=compile_data(p.symbols, leader.variables, declared_by_followers),
        values={key: parameter.value for key, parameter in parameters.items()},
        axes={key: parameter.axes for key, parameter in parameters.items()},
        labels=labels,
        signs=(leader.sign, max(follower.sign for follower in followers)),
        integers=(integer_flags(leader.variables), y_integer),
        priced=priced,
        symbols=Symbols(x.symbols, y.symbols, p.symbols, (), constraints, misuses),
        sides=Sides(upper.sides, lower.sides, (), prices.rows, prices.factors, _equality_senses(followers)),
        is_acyclic=is_acyclic,
        links=links,
        robust=tuple(one for one in robust if one.requirements.size),  # CasADi drops rows that are always true.
        fit=fit,
    )
    return template({})


def _dependence(
    x: Expression, p: Expression, followers: Sequence[Player], level: ca.Function
) -> tuple[bool, Links | None]:
    """Return whether there are several followers and no cycle among them, and their links if they form a chain.

    `level` is the function of all followers together.
    """
    if len(followers) == 1 or any(follower.operator is not None for follower in followers):
        return False, None
    uses = predecessors(followers)
    if not any(uses):
        return True, None
    order = order_of_replies(uses)
    if order is None:
        return False, None
    is_plain_sx = level.is_a("SXFunction") and not level.find_functions()
    return True, cut_into_links(x, p, followers, order, is_plain_sx)


def _test_point_names(declarations: Sequence[Declared], variables: Sequence[Variable]) -> Names:
    """An entry of the test point has its variable's name, unless the user gave it another."""
    renamed = [
        replace(variable, name=declared.test_name or variable.name)
        for declared, variable in zip(declarations, variables)
    ]
    return entry_names(renamed)


def _equality_senses(followers: Sequence[Player]) -> Array:
    """For each row of h, -1 if the follower that it belongs to maximises, and otherwise 1."""
    senses = []
    for follower in followers:
        count = sum(block.left.size1() for block in follower.rows if block.equality)
        senses += [follower.sign] * count
    return np.array(senses)


def _stretches(followers: Sequence[Player]) -> tuple[tuple[str, slice], ...]:
    """Each follower's title and its stretch of y, if there are several."""
    if len(followers) == 1:
        return ()
    stretches = []
    first = 0
    for follower in followers:
        size = sum(declared.variable.size for declared in follower.variables)
        stretches.append((follower.title, slice(first, first + size)))
        first += size
    return tuple(stretches)


def _check_integers(followers: Sequence[Player]) -> None:
    """Refuse integers among followers that have to be solved together, unless there is only one, with an objective."""
    for follower in followers:
        is_variational = len(followers) > 1 or follower.operator is not None
        if is_variational and integer_flags(follower.variables).any():
            raise ModelError(
                f"Integer variables in a game or a variational inequality are not supported, and {follower.title} "
                "has some. Use followers with objectives that do not depend on each other in a cycle, or make them "
                "continuous."
            )


def _check_prices_unused(followers: Sequence[Player], prices: Expression) -> None:
    """Refuse shadow prices in a follower's own problem."""
    if not prices.numel():
        return
    price_nodes = set(map(hash, ca.symvar(prices)))
    for follower in followers:
        own = [
            follower.objective,
            follower.operator,
            *(side for one in follower.rows for side in (one.left, one.right)),
        ]
        used = ca.symvar(ca.veccat(*(part for part in own if part is not None)))
        if not price_nodes.isdisjoint(map(hash, used)):
            raise ModelError(
                f"A shadow price appears in the problem of {follower.title}. Only the leader's objective and "
                "constraints can use one."
            )


def _check_complete(leader: Player, followers: Sequence[Player]) -> None:
    """Refuse a model that lacks a follower's variable or an objective."""
    if not (followers or leader.variables):
        raise ModelError("There is no variable for the leader to choose, and no follower. Declare at least one.")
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
    variables = []
    for follower in followers:
        for declared in follower.variables:
            variable = declared.variable
            if uses[variable.name] > 1:
                variable = replace(variable, name=f"{follower.name}.{variable.name}")
            variables.append(variable)
    return consecutive(variables)


def _at_test_point(player: Player, symbol: Any) -> tuple[Expression, Expression, list[Rows]]:
    """A player's test point, and its objective and rows when it alone moves there and the others stay at y."""
    own = [variable.symbol for variable in player.variables]
    tests = [
        symbol.sym(declared.variable.name, *declared.symbol.shape) if declared.test is None else declared.test
        for declared in player.variables
    ]
    s = ca.veccat(*tests)
    if player.operator is None:
        objective = player.sign * ca.substitute([player.objective], own, tests)[0]
    else:
        objective = linear_objective(player.operator, s)
    rows = []
    for block in player.rows:
        left, right = ca.substitute([block.left, block.right], own, tests)
        if player.operator is not None:  # A row that names the test point stays as it was written.
            explicit = np.flatnonzero(ca.which_depends(ca.vertcat(block.left, block.right), s, 1, True))
            kept = np.unique(explicit % left.size1()).tolist()
            if kept:
                left[kept] = block.left[kept]
                right[kept] = block.right[kept]
        rows.append(replace(block, left=left, right=right))
    return s, objective, rows


def _compile_level(letters: str, inputs: Sequence[Input], objective: Expression, rows: Sequence[Rows]) -> _Level:
    """`letters` are "GH" for the leader and "gh" for the follower."""
    symbols = [one.symbols for one in inputs]
    names = [one.names for one in inputs]
    symbol = type(symbols[1])
    inequalities = [block for block in rows if not block.equality]
    equalities = [block for block in rows if block.equality]
    left = [column(symbol, (block.left for block in blocks)) for blocks in (inequalities, equalities)]
    right = [column(symbol, (block.right for block in blocks)) for blocks in (inequalities, equalities)]
    parts = LEADER_PARTS if letters == "GH" else FOLLOWER_PARTS
    function = compile_function("level", symbols, dict(zip(parts, (objective, left[0] - right[0], left[1] - right[1]))))

    # A stray symbol that is on both sides may have cancelled in their difference, so the sides are checked too.
    sides = ca.Function("sides", symbols, [*left, *right], {"allow_free": True})
    if sides.has_free():
        compile_function("level", symbols, dict(zip(parts[1:], map(ca.vertcat, left, right))))
    return _Level(
        function,
        sides,
        Names(left[0].size1(), RowText(sides, names, letters[0], 0, 2, given_labels(inequalities))),
        Names(left[1].size1(), RowText(sides, names, letters[1], 1, 3, given_labels(equalities))),
    )
