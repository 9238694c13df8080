"""State the kinks of abs, min and max on which the point lies by variables of their own.

A kink's *switch* is the difference d whose sign selects its branch. Where that is zero, it is written as plus - minus
with both parts nonnegative, so that |d| is plus + minus, max(a, b) is b + plus, and min(a, b) is b - minus. All other
kinks are smooth near the point.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.errors import OptionError
from sensbilevel.explain.sensitivity.conditions.draft import Draft, entries, named, stacked
from sensbilevel.model.checks import Expression
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic import tape
from sensbilevel.symbolic.kinks.nodes import replaced

MAGNITUDES = tape.named("FABS NORM1")
KINKS = MAGNITUDES | tape.named("FMAX FMIN")
COMPARISONS = tape.named("LT LE")
STEPS = COMPARISONS | tape.named("SIGN")
PARALLEL_DIGITS = 10  # Switches whose normalised gradients agree to so many digits are one.
NAME = "the kink of an abs, min or max"


class Split(NamedTuple):
    """The parts of the switches that an inner problem chooses itself, with their equalities d - plus + minus."""

    parts: Expression
    places: Array
    equalities: Expression


def smooth(
    draft: Draft, expressions: Sequence[Expression], chosen: Expression = None
) -> tuple[list[Expression], Split]:
    """Return the columns without kinks at the point, and the split of the switches that depend on `chosen`.

    The parts of the other switches are complementary, and are added to the draft as such.
    """
    symbol = draft.symbol
    nothing = Split(symbol(0, 1), np.zeros(0, int), symbol(0, 1))
    whole = ca.densify(ca.vcat(expressions))
    function = ca.Function("whole", [draft.unknowns, draft.p], [whole])
    if not tape.operations(function) & (KINKS | STEPS):
        return list(expressions), nothing
    node_at = tape.node_reader(function)
    nodes = [node_at(k) for k, operation in tape.instructions(function) if operation in KINKS | STEPS]
    _watch(draft, [node for node in nodes if node.op() in STEPS])
    kinks = [node for node in nodes if node.op() in KINKS]
    switches = _column(symbol, [_switch(kink) for kink in kinks])
    active, sizes = _zeros(draft, switches)
    if not active.size:
        return list(expressions), nothing
    if symbol is ca.SX and ca.OP_CALL in tape.operations(function):
        raise OptionError(
            "The optimum lies on the kink of an abs, min or max, in an SX model that also calls a function. Its "
            "sensitivity needs symbol=casadi.MX, or a variable and rows in place of that term."
        )

    # Each kink on which the point lies gives way to a symbol, which is then defined in the parts.
    ends = np.cumsum([0, *(_switch(kink).numel() for kink in kinks)])
    owners = np.searchsorted(ends, active, side="right") - 1
    on_kink = np.unique(owners)
    kinks = [kinks[index] for index in on_kink]
    stand_ins = [symbol.sym("kink", kink.sparsity()) for kink in kinks]
    operands = [_operand(kink, side) for kink in kinks for side in (0, 1)]
    columns = [*expressions, entries(switches, active), *operands]
    inputs = ca.vertcat(draft.unknowns, draft.p)
    columns = _cut(replaced(ca.densify(ca.vcat(columns)), inputs, kinks, stand_ins), columns)
    count = len(expressions)
    operands = columns[count + 1 :]

    is_nested = np.array(ca.which_depends(columns[count], ca.veccat(*stand_ins), 1, True), bool)
    first, groups, factors = _parallel(draft, entries(switches, active), is_nested)
    plus, of_plus = draft.add_unknowns(np.zeros(len(first)), sizes[first])
    minus, of_minus = draft.add_unknowns(np.zeros(len(first)), sizes[first])
    both = ca.vertcat(plus, minus)
    is_reversed = factors < 0
    own_plus = np.abs(factors) * entries(both, groups + len(first) * is_reversed)
    own_minus = np.abs(factors) * entries(both, groups + len(first) * ~is_reversed)
    definitions = []
    for place, (index, kink) in enumerate(zip(on_kink, kinks)):
        members = np.arange(*np.searchsorted(owners, [index, index + 1]))
        left, right = operands[2 * place : 2 * place + 2]
        within = active[members] - ends[index]
        definitions.append(_defined(kink, left, right, within, entries(own_plus, members), entries(own_minus, members)))
    _, columns = ca.substitute_inplace(stand_ins, definitions, columns[: count + 1], False)
    equalities = entries(columns[count], first) - plus + minus

    is_chosen = np.zeros(len(first), bool)
    if chosen is not None and chosen.numel():
        is_chosen = np.array(ca.which_depends(entries(switches, active[first]), chosen, 1, True), bool)
    given = np.flatnonzero(~is_chosen)
    draft.add_rows(named(entries(equalities, given)), False)
    draft.add_pairs(*(draft.add_rows(named(-entries(part, given), NAME), True) for part in (plus, minus)))
    own = np.flatnonzero(is_chosen)
    parts = ca.vertcat(entries(plus, own), entries(minus, own))
    return columns[:count], Split(parts, np.append(of_plus[own], of_minus[own]), entries(equalities, own))


def _watch(draft: Draft, steps: Sequence[Expression]) -> None:
    """Note the conditions of if_else and the arguments of sign that are about to change."""
    switches = _column(draft.symbol, [_switch(step) for step in steps])
    zeros, _ = _zeros(draft, switches)
    draft.watched = stacked([draft.watched, named(entries(switches, zeros), "the condition of an if_else or a sign")])


def _zeros(draft: Draft, switches: Expression) -> tuple[Array, Array]:
    """Return the places and the sizes of the switches that are zero, other than those that nothing can move."""
    if not switches.numel():
        return np.zeros(0, int), np.zeros(0)
    in_parameters = abs(draft.jacobian(switches, draft.p))
    sizes = draft.sizes(switches) + in_parameters @ np.abs(draft.parameters)
    moving = ca.vertcat(draft.unknowns, draft.p)
    sparsity = ca.jacobian_sparsity(switches, moving)
    is_free = np.append(draft.lengths > 0, np.ones(len(draft.parameters), bool))
    can_move = np.bincount(np.array(sparsity.row(), int), is_free[sparsity.get_col()], len(sizes)) > 0
    zeros = np.flatnonzero(can_move & (np.abs(draft.value(switches)) <= draft.tolerance * sizes))
    return zeros, np.where(sizes[zeros] > 0, sizes[zeros], 1.0)


def _parallel(draft: Draft, switches: Expression, is_nested: Array) -> tuple[Array, Array, Array]:
    """Group the switches that are multiples of each other, as those of max(d, 0) and min(d, 0) are.

    Only together are such terms convex. Returns the first of each group, and each switch's group and factor.
    """
    slopes = sp.hstack([draft.jacobian(switches), draft.jacobian(switches, draft.p)], "csr")
    slopes.eliminate_zeros()
    slopes.sort_indices()
    known: dict[Any, int] = {}
    groups = np.zeros(len(is_nested), int)
    leading = np.ones(len(is_nested))
    for row in range(len(is_nested)):
        stretch = slice(*slopes.indptr[row : row + 2])
        gradient = slopes.data[stretch]
        key: Any = row
        if gradient.size and not is_nested[row]:
            leading[row] = gradient[0]
            fractions, exponents = np.frexp(gradient / gradient[0])
            key = tuple(slopes.indices[stretch]), tuple(np.ldexp(fractions.round(PARALLEL_DIGITS), exponents))
        groups[row] = known.setdefault(key, len(known))
    first = np.unique(groups, return_index=True)[1]
    return first, groups, leading / leading[first][groups]


def _operand(node: Expression, side: int) -> Expression:
    """Return a node's first or second operand as a column. The second operand of abs and of sign is zero."""
    size = max(node.dep(index).numel() for index in range(node.n_dep()))
    if side >= node.n_dep():
        return type(node).zeros(size)
    operand = ca.densify(ca.vec(node.dep(side)))
    return operand if operand.numel() == size else ca.repmat(operand, size, 1)


def _switch(node: Expression) -> Expression:
    return _operand(node, 0) - _operand(node, 1)


def _defined(kink: Any, first: Any, second: Any, places: Array, plus: Any, minus: Any) -> Expression:
    """Return a kink's value from its operands, and at these places from the parts of its switch."""
    if kink.op() in MAGNITUDES:
        value = ca.fabs(first)
        on_kink = plus + minus
    elif kink.op() == ca.OP_FMAX:
        value = ca.fmax(first, second)
        on_kink = entries(second, places) + plus
    else:
        value = ca.fmin(first, second)
        on_kink = entries(second, places) - minus
    value[places.tolist(), 0] = on_kink
    if kink.op() == ca.OP_NORM1:
        return ca.sum1(value)
    return ca.project(ca.reshape(value, kink.shape), kink.sparsity())


def _column(symbol: Any, parts: Sequence[Expression]) -> Expression:
    return ca.vcat([symbol(0, 1), *parts])


def _cut(column: Expression, like: Sequence[Expression]) -> list[Expression]:
    """Return the column in consecutive parts of the sizes of these."""
    return list(ca.vertsplit(column, np.cumsum([0, *(part.numel() for part in like)]).tolist()))
