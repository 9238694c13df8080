"""Which followers use the variables of which others."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

import casadi as ca

from sensbilevel.model.checks import Expression
from sensbilevel.model.declared import Player


class Ownership:
    """Knows, for each symbol of the followers' variables, the index of the follower that chooses it."""

    def __init__(self, variables: Sequence[Expression]) -> None:
        """`variables` has a column of symbols for each follower."""
        self._owners: dict[int, int] = {}
        for index, own in enumerate(variables):
            for symbol in ca.symvar(own):
                self._owners[hash(symbol)] = index

    def owner(self, symbol: Expression) -> int | None:
        """Return the follower that chooses this symbol, or None for one of the leader's or a parameter."""
        return self._owners.get(hash(symbol))

    def used_by(self, expression: Expression) -> set[int]:
        """Return the followers whose variables appear in the expression."""
        owners = map(self.owner, ca.symvar(expression))
        return {owner for owner in owners if owner is not None}


def own_variables(follower: Player) -> Expression:
    """Return the follower's variables as one column."""
    return ca.veccat(*(declared.symbol for declared in follower.variables))


def own_program(follower: Player) -> list[Expression]:
    """Return the follower's f, g and h, as it minimises f subject to g <= 0 and h = 0."""
    symbol = type(follower.variables[0].symbol)
    inequalities = [block.left - block.right for block in follower.rows if not block.equality]
    equalities = [block.left - block.right for block in follower.rows if block.equality]
    parts = [[symbol(follower.sign * follower.objective)], inequalities, equalities]
    return [ca.densify(ca.veccat(symbol(0, 1), *part)) for part in parts]


def predecessors(followers: Sequence[Player]) -> list[set[int]]:
    """Return for each follower the others whose variables appear in its objective or its constraints."""
    ownership = Ownership([own_variables(follower) for follower in followers])
    found = []
    for index, follower in enumerate(followers):
        sides = [side for block in follower.rows for side in (block.left, block.right)]
        found.append(ownership.used_by(ca.veccat(follower.objective, *sides)) - {index})
    return found


def order_of_replies(uses: Sequence[set[int]]) -> list[int] | None:
    """Return an order in which each follower comes after all those that it uses, or None if there is a cycle."""
    if all(max(used, default=-1) < index for index, used in enumerate(uses)):
        return list(range(len(uses)))
    try:
        return list(TopologicalSorter(dict(enumerate(uses))).static_order())
    except CycleError:
        return None
