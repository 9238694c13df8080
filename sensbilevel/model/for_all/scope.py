"""Refusing a symbol where it has no meaning: that of a `for_all` outside it, or a shadow price within one."""

from collections.abc import Sequence

import casadi as ca

from sensbilevel.errors import ModelError
from sensbilevel.model.checks import Expression
from sensbilevel.model.declared import Player
from sensbilevel.model.for_all.compiling import Quantified


def check_scopes(players: Sequence[Player], for_alls: Sequence[Quantified], prices: Expression) -> None:
    """Raise `ModelError` unless each `for_all` keeps its variables to itself, and uses no shadow price."""
    if not for_alls:
        return
    used_by = {player.title: _symbols_in(player) for player in players}
    for quantified in for_alls:
        used_by[quantified.title] = _symbols_in(quantified.adversary) | _symbols_in(quantified.operator)

    for quantified in for_alls:
        if not used_by[quantified.title].isdisjoint(_nodes(prices)):
            raise ModelError(
                f"A shadow price appears in {quantified.title}. Give the leader a variable that it must keep equal to "
                "the price, and use that."
            )
        for declared in (*quantified.adversary.variables, *quantified.operator.variables):
            own = _nodes(declared.symbol)
            for title, used in used_by.items():
                if title != quantified.title and not own.isdisjoint(used):
                    raise ModelError(
                        f"{declared.variable.name!r} belongs to {quantified.title} and has no value outside it, but "
                        f"{title} uses it. Give a row that must hold in every case to require. For a worst-case cost, "
                        "give the leader a variable t to minimise, and require cost <= t."
                    )


def _nodes(expression: Expression) -> set[int]:
    return set(map(hash, ca.symvar(expression)))


def _symbols_in(player: Player) -> set[int]:
    parts = [player.objective, player.operator, *(side for one in player.rows for side in (one.left, one.right))]
    present = [part for part in parts if part is not None]
    return _nodes(ca.veccat(*present)) if present else set()
