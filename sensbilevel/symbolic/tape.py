"""Tools to read and to replay CasADi's instructions, and the list of operations whose derivatives can be trusted."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

import casadi as ca

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import buffered

Value = TypeVar("Value")


def named(names: str) -> frozenset[int]:
    """CasADi's codes for those of these operations that its version has."""
    return frozenset(getattr(ca, f"OP_{name}") for name in names.split() if hasattr(ca, f"OP_{name}"))


# Only with these does a zero second derivative mean "affine". Steps, kinks, tables and calls have one too, and so may
# whatever CasADi adds next, which is why this lists what is allowed.
SMOOTH = named(
    """INPUT OUTPUT CONST ASSIGN ADD SUB NEG TWICE MUL DIV INV SQ SQRT POW CONSTPOW HYPOT EXP EXPM1 LOG LOG1P LOGSUMEXP
    SIN COS TAN ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH ERF ERFINV
    MTIMES DOT BILIN RANK1 EINSTEIN KRON SOLVE INVERSE DETERMINANT NORM2 NORMF TRANSPOSE RESHAPE PROJECT SPARSITY_CAST
    VERTCAT HORZCAT DIAGCAT VERTSPLIT HORZSPLIT DIAGSPLIT HORZREPMAT HORZREPSUM GETNONZEROS SETNONZEROS ADDNONZEROS"""
)
KINKS = named("FABS FMAX FMIN")

# For the operations whose nature depends on the value of one operand, the position of that operand.
_DECISIVE_OPERAND = {ca.OP_POW: 1, ca.OP_CONSTPOW: 1, ca.OP_IF_ELSE_ZERO: 0}

_operations: WeakKeyDictionary[ca.Function, set[int]] = WeakKeyDictionary()


def instructions(function: ca.Function) -> Iterator[tuple[int, int]]:
    """Each instruction's position and operation."""
    return enumerate(map(function.instruction_id, range(function.n_instructions())))


def node_reader(function: ca.Function) -> Callable[[int], Any]:
    """The map from an instruction's position to its SX or MX node."""
    return function.instructions_sx().__getitem__ if function.is_a("SXFunction") else function.instruction_MX


class Dependence:
    """What the places of a function's work vector depend on, during a walk that looks for nodes of some kind.

    Attributes:
        varying: The places whose present content depends on the variables.
    """

    def __init__(self) -> None:
        self.varying: set[int] = set()
        self._downstream: set[int] = set()

    def is_downstream(self, places: Sequence[int]) -> bool:
        """Whether one of these places holds a node that was found, or something that is computed from one."""
        return not self._downstream.isdisjoint(places)

    def record(self, places: Sequence[int], varies: bool, is_downstream: bool) -> None:
        """Note what an instruction has written to these places. CasADi reuses them, so this replaces earlier notes."""
        for marked, holds in ((self.varying, varies), (self._downstream, is_downstream)):
            if holds:
                marked.update(places)
            else:
                marked.difference_update(places)


def operations(function: ca.Function) -> set[int]:
    """The codes of the operations that the function uses. Each function is walked once."""
    if function not in _operations:
        _operations[function] = set(map(function.instruction_id, range(function.n_instructions())))
    return set(_operations[function])


def exponents_and_conditions(function: ca.Function) -> set[str]:
    """The names of the symbols that are themselves the exponent of a power or the condition of a choice."""
    places = [(k, operation) for k, operation in instructions(function) if operation in _DECISIVE_OPERAND]
    if not places:
        return set()
    node_at = node_reader(function)
    operands = (node_at(k).dep(_DECISIVE_OPERAND[operation]) for k, operation in places)
    return {operand.name() for operand in operands if operand.is_symbolic()}


def _split(expressions: Any, v: Any, p: Any) -> tuple[ca.Function, Any]:
    """The expressions as a function of v and of their largest parts that are free of v, and those parts."""
    symbols: list[Any] = []
    parts: list[Any] = []
    if p.numel():
        expressions, symbols, parts = ca.extract_parametric(ca.densify(expressions), p)
    function = ca.Function("tape", [v, ca.veccat(p, *symbols)], [ca.densify(expressions)])
    return function, ca.veccat(p, *parts)


def operations_on(expressions: Any, v: Any, p: Any, source: ca.Function | None = None) -> set[int]:
    """The operations in the expressions. Those that are not `SMOOTH` count only if they act on v.

    If the expressions came from the function `source`, its operations are taken for theirs, which spares a walk.
    """
    found = operations(ca.Function("whole", [v, p], [expressions]) if source is None else source)
    return found if found <= SMOOTH else operations(_split(expressions, v, p)[0])


class Tape:
    """A column of SX expressions in v and p, to be replayed in another arithmetic.

    What depends on p alone is left to CasADi: `parts` are those expressions, and `numbers(p)` their values.
    """

    def __init__(self, expressions: Any, v: Any, p: Any) -> None:
        function, self.parts = _split(expressions, v, p)
        self._numbers = buffered([p], [ca.densify(self.parts)])
        self.count = expressions.numel()
        # A step is an operation, its constant or the places that it reads, and the places that it writes.
        self.steps = [
            (
                operation,
                function.instruction_constant(k) if operation == ca.OP_CONST else function.instruction_input(k),
                function.instruction_output(k),
            )
            for k, operation in instructions(function)
        ]

    def numbers(self, p: Array) -> Array:
        """The values of `parts` at this p. The next call overwrites them."""
        return self._numbers(p)[0]

    def replay(
        self,
        variables: Sequence[Value],
        parts: Sequence[Value],
        constant: Callable[[float], Value],
        apply: Callable[..., Value],
    ) -> list[Value]:
        """Each expression's value in another arithmetic, from the values of the variables and of the parts in it.

        `constant` converts a number, and `apply(operation, *arguments)` carries out one operation. If that is a call
        with several results, its one value stands for all of them.
        """
        found: list[Any] = [None] * self.count
        work: dict[int, Value] = {}
        for operation, arguments, places in self.steps:
            if operation == ca.OP_OUTPUT:
                found[places[1]] = work[arguments[0]]
            elif operation == ca.OP_INPUT:
                work[places[0]] = (variables, parts)[arguments[0]][arguments[1]]
            elif operation == ca.OP_CONST:
                work[places[0]] = constant(arguments)
            elif len(places) == 1:
                work[places[0]] = apply(operation, *[work[i] for i in arguments])
            else:
                work.update(dict.fromkeys(places, apply(operation, *[work[i] for i in arguments])))
        return found


class Replay(Generic[Value]):
    """A tape in another arithmetic, for many values of p. A call repeats only the steps that depend on p.

    A subexpression that is written twice has one value, so that the arithmetic can tell that the two are the same.
    """

    def __init__(
        self,
        tape: Tape,
        variable: Callable[[int], Value],
        constant: Callable[[float], Value],
        apply: Callable[..., Value],
    ) -> None:
        """`variable` gives the value of the variable with this index. The others are as for `Tape.replay`."""
        self._tape = tape
        self._constant = constant
        self._apply = apply
        self._values: list[Any] = []  # one for each distinct step, and None where that depends on p
        self._parts: list[tuple[int, int]] = []  # the slot of each part among the values, and its index
        self._moving: list[tuple[int, int, Sequence[int]]] = []  # each step's slot, operation and operands' slots
        self._outputs = [0] * tape.count

        values = self._values
        slots: dict[Hashable, int] = {}
        work: dict[int, int] = {}
        for operation, arguments, places in tape.steps:
            if operation == ca.OP_OUTPUT:
                self._outputs[places[1]] = work[arguments[0]]
                continue
            if operation == ca.OP_CONST:
                arguments = [arguments]
            elif operation != ca.OP_INPUT:
                arguments = [work[i] for i in arguments]
            # The tape does not say which function a call runs, so no two calls count as the same.
            key = len(values) if operation == ca.OP_CALL else (operation, *arguments)
            slot = slots.setdefault(key, len(values))
            if slot == len(values):
                values.append(self._first_value(operation, arguments, variable))
            for place in places:
                work[place] = slot

    def _first_value(self, operation: int, arguments: Sequence[Any], variable: Callable[[int], Value]) -> Value | None:
        """The value of a new step. If that depends on p, the step is noted for later instead."""
        slot = len(self._values)
        if operation == ca.OP_CONST:
            return self._constant(arguments[0])
        if operation == ca.OP_INPUT:
            if arguments[0] == 0:
                return variable(arguments[1])
            self._parts.append((slot, arguments[1]))
            return None
        operands = [self._values[i] for i in arguments]
        if None in operands:
            self._moving.append((slot, operation, arguments))
            return None
        return self._apply(operation, *operands)

    def __call__(self, p: Array) -> list[Value]:
        """Each expression's value at this p."""
        values = self._values
        numbers = self._tape.numbers(p).tolist()
        for slot, index in self._parts:
            values[slot] = self._constant(numbers[index])
        for slot, operation, operands in self._moving:
            values[slot] = self._apply(operation, *[values[i] for i in operands])
        return [values[slot] for slot in self._outputs]
