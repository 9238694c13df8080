"""State the kinks of a program by auxiliary variables and rows.

* A *switch* is the difference d whose sign selects a kink's branch. A *split* writes it as plus - minus, with both
  parts nonnegative. Then |d| is plus + minus, max(d, 0) is plus, and min(d, 0) is -minus. It serves abs, and all kinks
  that share one switch, as the prices of buying and selling do.
* A *maximum* becomes a variable t with a row for each operand, operand <= t. A minimum is minus a maximum.

Every point of the program has *tight* auxiliaries, with which all expressions keep their values. So the new program is
a relaxation. It is equivalent if no expression e gains from auxiliaries that are larger than that. That is, over the
box de/dt >= 0 and de/dplus + de/dminus >= 0 for each e among f, g and the operands of the maxima, each by itself, and
both are zero for h and for the switches.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.convexity.matrices import MatrixShapes, MatrixTape
from sensbilevel.symbolic.curvature import shapes
from sensbilevel.symbolic.kinks.nodes import Kink, identity, kinks_in, replaced
from sensbilevel.symbolic.tape import Tape, named

_MAGNITUDES = named("FABS NORM1")
_MINIMA = named("FMIN MMIN")
_OF_TWO = named("FMAX FMIN")


@dataclass
class _SignSplit:
    """The switch, and each of its kinks with the sign that the switch has in it."""

    switch: Any
    members: list[tuple[Kink, int]] = field(default_factory=list)


class _Maximum(NamedTuple):
    """The kink is sign * max(floor, *operands). Each operand has as many entries as the floor, or the floor has one."""

    kink: Kink
    sign: int
    floor: Array
    operands: list[Any]


class Epigraph:
    """The program min f subject to g <= 0 and h = 0, with auxiliaries for its kinks in y.

    Attributes:
        plus, minus, t: The symbols of the auxiliaries.
        floor: The lower bounds on t.
        f, g, h: The program's expressions in terms of y and the auxiliaries.
        switches: What plus - minus must equal.
        maximum_rows: The rows operand - t, which must not be positive.
        tight: The tight values of plus, minus and t, as expressions in y.
    """

    def __init__(self, y: Any, others: Any, parts: Sequence[Any], kinks: list[Kink]) -> None:
        """`parts` are f, g and h, as expressions in y and the symbols `others`."""
        self._y = y
        self._others = others
        symbol = type(y)
        splits, maxima = _arranged(kinks, y)
        switches = _stacked(symbol, [split.switch for split in splits])
        self.plus = symbol.sym("plus", switches.numel())
        self.minus = symbol.sym("minus", switches.numel())
        self.floor = np.concatenate([np.zeros(0), *(maximum.floor for maximum in maxima)])
        self.t = symbol.sym("t", len(self.floor))
        tight_t = _stacked(symbol, [maximum.sign * _column(maximum.kink.node) for maximum in maxima])
        self.tight = ca.vertcat(ca.fmax(switches, 0), ca.fmax(-switches, 0), tight_t)

        values = {}
        sizes = [split.switch.numel() for split in splits]
        for split, plus, minus in zip(splits, _split_column(self.plus, sizes), _split_column(self.minus, sizes)):
            for kink, sign in split.members:
                values[kink] = _in_parts(kink, plus, minus) if sign > 0 else _in_parts(kink, minus, plus)
        operands = []
        tops = []
        for maximum, t in zip(maxima, _split_column(self.t, [len(maximum.floor) for maximum in maxima])):
            values[maximum.kink] = maximum.sign * t
            operands += maximum.operands
            tops += [ca.repmat(t, operand.numel() // t.numel(), 1) for operand in maximum.operands]

        columns = [*parts, switches, _stacked(symbol, operands)]
        nodes = [kink.node for kink in values]
        replacements = [_shaped(value, kink.node) for kink, value in values.items()]
        whole = replaced(ca.densify(ca.vcat(columns)), ca.vertcat(y, others), nodes, replacements)
        self.f, self.g, self.h, self.switches, self._maximum_operands = _split_column(
            whole, [column.numel() for column in columns]
        )
        self.maximum_rows = self._maximum_operands - _stacked(symbol, tops)

    def least_slope(self, lower: Array, upper: Array) -> float:
        """A lower bound on the slope of any expression as t grows, or as plus and minus grow together.

        An equality counts with both signs. The bounds are those of y, followed by those of the other symbols.
        """
        tape, weight_floors = self._slopes
        lower, upper = self._with_auxiliaries(lower, upper)
        lower = np.append(lower, weight_floors)
        upper = np.append(upper, np.ones(len(weight_floors)))
        if isinstance(tape, Tape):
            return float(np.min([shape.low for shape in shapes(tape, np.zeros(0), lower, upper)]))
        return float(MatrixShapes(tape, lower, upper)(np.zeros(0))[0].low.min())

    def has_defined_operands(self, lower: Array, upper: Array) -> bool:
        """Return whether the operands of the maxima are defined all over the box, which is that of `least_slope`.

        A maximum drops an operand that is NaN, whereas that operand's row would exclude the point.
        """
        operands = ca.densify(self._maximum_operands)
        if not operands.numel():
            return True
        lower, upper = self._with_auxiliaries(lower, upper)
        v = ca.vertcat(self._y, self._others, self.plus, self.minus, self.t)
        no_parameter = type(v).sym("p", 0)
        if isinstance(v, ca.SX):
            return not any(
                shape.partial for shape in shapes(Tape(operands, v, no_parameter), np.zeros(0), lower, upper)
            )
        return not MatrixShapes(MatrixTape([operands], v, no_parameter), lower, upper)(np.zeros(0))[0].partial.any()

    def _with_auxiliaries(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The box, followed by that of plus, minus and t."""
        floors = np.concatenate([np.zeros(2 * self.plus.numel()), self.floor])
        return np.append(lower, floors), np.append(upper, np.full(len(floors), np.inf))

    @cached_property
    def _slopes(self) -> tuple[Tape | MatrixTape, Array]:
        """The slopes of the objective and of a weighted sum of the rows, and the weights' lower bounds.

        Their upper bounds are 1.
        """
        symbol = type(self._y)
        inequalities = ca.vertcat(self.g, self._maximum_operands)
        rows = ca.vertcat(inequalities, self.h, self.switches)
        weights = symbol.sym("weights", rows.numel())
        auxiliaries = ca.vertcat(self.plus, self.minus, self.t)

        def slopes_of(expression: Any) -> Any:
            gradient = ca.gradient(expression, auxiliaries)
            of_plus, of_minus, of_t = _split_column(gradient, [self.plus.numel(), self.minus.numel(), self.t.numel()])
            return ca.vertcat(of_plus + of_minus, of_t)

        # Each weight can vanish, so no row's slope can make up for another's. Nor may the objective's.
        slopes = ca.densify(ca.vertcat(slopes_of(self.f), slopes_of(ca.dot(weights, rows))))
        v = ca.vertcat(self._y, self._others, auxiliaries, weights)
        no_parameter = symbol.sym("p", 0)
        tape = Tape(slopes, v, no_parameter) if symbol is ca.SX else MatrixTape([slopes], v, no_parameter)
        return tape, np.where(np.arange(rows.numel()) < inequalities.numel(), 0.0, -1.0)


def epigraph(y: Any, others: Any, parts: Sequence[Any]) -> Epigraph | None:
    """The program (f, g, h) with auxiliaries for its kinks in y, or None if it has none that needs them."""
    kinks = kinks_in(ca.densify(ca.vcat(parts)), y, others)
    if isinstance(y, ca.MX):  # Over dense data, Newton's method on the few variables beats a row for each sample.
        kinks = [kink for kink in kinks if not _is_squared_away(kink)]
    return Epigraph(y, others, parts, kinks) if kinks else None


def _is_squared_away(kink: Kink) -> bool:
    """Whether the kink is at a value of zero, and is only ever squared, so that the program has a gradient there."""
    node = kink.node
    is_at_zero = kink.operation == ca.OP_FABS or (kink.operation in _OF_TWO and _operands(kink)[1].is_zero())

    def squares(user: Any) -> bool:
        if user is None:
            return False
        if user.op() == ca.OP_SQ:
            return True
        if user.op() == ca.OP_CONSTPOW:
            return bool(np.min(ca.evalf(user.dep(1)).full()) >= 2) if user.dep(1).is_constant() else False
        return user.op() in (ca.OP_MUL, ca.OP_DOT) and identity(user.dep(0)) == identity(user.dep(1)) == identity(node)

    return is_at_zero and all(map(squares, kink.users))


def _arranged(kinks: list[Kink], y: Any) -> tuple[list[_SignSplit], list[_Maximum]]:
    """Sort the kinks into splits and maxima. A maximum takes in those among its operands that nothing else uses."""
    used_once = {identity(kink.node): kink for kink in kinks if len(kink.users) == 1}
    taken_in: set[Kink] = set()
    splits: dict[Hashable, _SignSplit] = {}
    maxima = {}
    for kink in reversed(kinks):
        if kink in taken_in:
            continue
        if kink.operation not in _MAGNITUDES:
            maxima[kink] = _maximum(kink, used_once, taken_in)
        if kink.operation in _MAGNITUDES or (kink.operation in _OF_TWO and not kink.is_nested):
            first, second, size, sign, switch = _switch(kink)
            if (second, first, size) in splits:
                splits[second, first, size].members.append((kink, -sign))
            else:
                splits.setdefault((first, second, size), _SignSplit(switch)).members.append((kink, sign))

    shared = [split for split in splits.values() if len(split.members) > 1 or split.members[0][0] not in maxima]
    switches = _stacked(type(y), [split.switch for split in shared])
    is_curved = np.array(ca.which_depends(switches, y, 2, True), bool) if shared else np.zeros(0, bool)
    kept = []
    for split, curved in zip(shared, np.split(is_curved, np.cumsum([split.switch.numel() for split in shared]))):
        if not (curved.any() and all(kink in maxima for kink, _ in split.members)):
            kept.append(split)
            for kink, _ in split.members:
                maxima.pop(kink, None)
    return kept[::-1], list(maxima.values())[::-1]


def _operands(kink: Kink) -> list[Any]:
    """The operands of a maximum or minimum of two, with a constant last."""
    return sorted((kink.node.dep(0), kink.node.dep(1)), key=lambda operand: operand.is_constant())


class _Switch(NamedTuple):
    """A difference a - b. The kink's first operand less its second is `sign` times this column."""

    key_of_a: Hashable
    key_of_b: Hashable
    size: int
    sign: int
    column: Any


def _switch(kink: Kink) -> _Switch:
    """The difference on whose sign the kink depends. Negations are taken off, so that d and -d are seen to be one."""
    zero = type(kink.node)(0)
    a, b = (kink.node.dep(0), zero) if kink.operation in _MAGNITUDES else _operands(kink)
    size = max(a.numel(), b.numel())
    sign = 1
    while b.is_zero() and a.op() in (ca.OP_NEG, ca.OP_SUB):
        if a.op() == ca.OP_NEG:
            sign = -sign
            a = a.dep(0)
        else:
            b = a.dep(1)
            a = a.dep(0)
    column = ca.repmat(_column(a - b), size // max(a.numel(), b.numel()), 1)
    return _Switch(_key(a), _key(b), size, sign, column)


def _key(node: Any) -> Hashable:
    """Equal numbers have equal keys, and any other node has its own."""
    if node.is_zero():
        return "number", 0.0
    if node.is_constant() and node.is_scalar():
        return "number", float(node)
    return "node", identity(node)


def _maximum(kink: Kink, used_once: dict[int, Kink], taken_in: set[Kink]) -> _Maximum:
    """The kink as a maximum of operands. The kinks that it takes in are added to `taken_in`."""
    node = kink.node
    sign = -1 if kink.operation in _MINIMA else 1
    floor = np.full(node.numel(), -np.inf)
    operands = []

    def add_magnitude(operand: Any) -> None:
        operands.extend([_column(operand), -_column(operand)])

    pending = [] if kink.operation == ca.OP_NORMINF else [node.dep(i) for i in range(node.n_dep())]
    if kink.operation == ca.OP_NORMINF:
        add_magnitude(node.dep(0))
        floor[:] = 0
    while pending:
        operand = pending.pop()
        inner = used_once.get(identity(operand))
        if operand.is_constant():
            values = sign * ca.evalf(operand).full().ravel("F")
            floor = np.maximum(floor, values if len(values) == len(floor) else values.max())
        elif inner is not None and inner.operation == (ca.OP_FMAX if sign > 0 else ca.OP_FMIN):
            taken_in.add(inner)
            pending += [operand.dep(0), operand.dep(1)]
        elif inner is not None and inner.operation == ca.OP_FABS and sign > 0:
            taken_in.add(inner)
            add_magnitude(operand.dep(0))
            floor = np.maximum(floor, 0)
        else:
            operands.append(sign * _column(operand))
    operands = [ca.repmat(operand, len(floor), 1) if operand.is_scalar() else operand for operand in operands]
    return _Maximum(kink, sign, floor, operands)


def _in_parts(kink: Kink, plus: Any, minus: Any) -> Any:
    """The kink's value, if its first operand less its second is plus - minus."""
    if kink.operation in _MAGNITUDES:
        return plus + minus if kink.operation == ca.OP_FABS else ca.sum1(plus + minus)
    second = _column(_operands(kink)[1])
    return second + plus if kink.operation == ca.OP_FMAX else second - minus


def _column(matrix: Any) -> Any:
    return matrix if isinstance(matrix, ca.SX) else ca.densify(ca.vec(matrix))


def _shaped(column: Any, like: Any) -> Any:
    return column if isinstance(like, ca.SX) else ca.project(ca.reshape(column, like.shape), like.sparsity())


def _stacked(symbol: Any, columns: list[Any]) -> Any:
    return ca.vcat([symbol(0, 1), *columns])


def _split_column(column: Any, sizes: list[int]) -> list[Any]:
    """The column in consecutive parts of these sizes."""
    if not column.numel():
        return [column] * len(sizes)
    return ca.vertsplit(column, np.cumsum([0, *sizes]).tolist())
