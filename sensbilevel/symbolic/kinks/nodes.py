"""Find the kinks in an SX or MX graph, and put other expressions in their places."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from sensbilevel.symbolic.tape import KINKS, Dependence, instructions, named, node_reader

ALL_KINKS = KINKS | named("NORM1 NORMINF MMAX MMIN")  # SX writes the last four with the first three.


def identity(node: Any) -> int:
    """A number that stands for this node as long as it lives."""
    return int(node.element_hash()) if isinstance(node, ca.SX) else hash(node)


@dataclass(eq=False)
class Kink:
    """A node of one of `ALL_KINKS` that depends on the variables.

    Attributes:
        is_nested: Whether its operands hold such nodes too.
        users: The nodes of which it is an operand, once for each use. None stands for an output.
    """

    node: Any
    operation: int
    is_nested: bool
    users: list[Any] = field(default_factory=list)


def kinks_in(expressions: Any, v: Any, others: Any) -> list[Kink]:
    """The kinks of a column in v and other symbols. Each comes after those in its operands."""
    function = ca.Function("kinked", [v, others], [expressions])
    node_at = node_reader(function)
    kinks = []
    dependence = Dependence()
    held: dict[int, Kink | None] = {}  # the kink that each place of the work vector holds
    for k, operation in instructions(function):
        places = [] if operation in (ca.OP_INPUT, ca.OP_CONST) else function.instruction_input(k)
        follows_a_kink = dependence.is_downstream(places)
        if follows_a_kink:
            for used in filter(None, map(held.get, places)):
                used.users.append(None if operation == ca.OP_OUTPUT else node_at(k))
        if operation == ca.OP_OUTPUT:
            continue
        if operation == ca.OP_INPUT:
            on_v = function.instruction_input(k)[0] == 0
        else:
            on_v = not dependence.varying.isdisjoint(places)
        kink = None
        if on_v and operation in ALL_KINKS:
            kink = Kink(node_at(k), operation, follows_a_kink)
            kinks.append(kink)
        results = function.instruction_output(k)
        dependence.record(results, on_v, follows_a_kink or kink is not None)
        for place in results:
            held[place] = kink
    return kinks


def replaced(expressions: Any, symbols: Any, kinks: Sequence[Any], replacements: Sequence[Any]) -> Any:
    """A dense column in these symbols, with a replacement for each of these nodes. SX must hold no calls."""
    if isinstance(expressions, ca.MX):
        return ca.graph_substitute(expressions, list(kinks), list(replacements))

    # CasADi replaces only the symbols of an SX graph, so the nodes that follow a kink are made anew here.
    function = ca.Function("kinked", [symbols], [expressions])
    node_at = node_reader(function)
    replacement_of = dict(zip(map(identity, kinks), replacements))
    result = ca.SX(expressions)
    new: dict[int, Any] = {}  # by their places in the work vector
    for k, operation in instructions(function):
        places = [] if operation in (ca.OP_INPUT, ca.OP_CONST) else function.instruction_input(k)
        if operation == ca.OP_OUTPUT:
            if places[0] in new:
                result[function.instruction_output(k)[1]] = new[places[0]]
            continue
        value = replacement_of.get(identity(node_at(k))) if operation in KINKS else None
        if value is None and not new.keys().isdisjoint(places):
            node = node_at(k)
            operands = [new[place] if place in new else node.dep(i) for i, place in enumerate(places)]
            value = (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)
        (place,) = function.instruction_output(k)
        if value is None:
            new.pop(place, None)
        else:
            new[place] = value
    return result
