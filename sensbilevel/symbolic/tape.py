"""The one walker over CasADi's instructions, and the list of operations whose derivatives can be trusted."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import casadi as ca

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import buffered

Value = TypeVar("Value")


def _named(names: str) -> frozenset[int]:
    """CasADi's codes for those of these operations that its version has."""
    return frozenset(getattr(ca, f"OP_{name}") for name in names.split() if hasattr(ca, f"OP_{name}"))


# Only with these does a zero second derivative mean "affine". Steps, kinks, tables and calls have one too, and so may
# whatever CasADi adds next, which is why this lists what is allowed.
SMOOTH = _named(
    """INPUT OUTPUT CONST ASSIGN ADD SUB NEG TWICE MUL DIV INV SQ SQRT POW CONSTPOW HYPOT EXP EXPM1 LOG LOG1P LOGSUMEXP
    SIN COS TAN ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH ERF ERFINV
    MTIMES DOT BILIN RANK1 EINSTEIN KRON SOLVE INVERSE DETERMINANT NORM2 NORMF TRANSPOSE RESHAPE PROJECT SPARSITY_CAST
    VERTCAT HORZCAT DIAGCAT VERTSPLIT HORZSPLIT DIAGSPLIT HORZREPMAT HORZREPSUM GETNONZEROS SETNONZEROS ADDNONZEROS"""
)
KINKS = _named("FABS FMAX FMIN")

# For the operations whose nature depends on the value of one operand, the position of that operand.
_DECISIVE_OPERAND = {ca.OP_POW: 1, ca.OP_CONSTPOW: 1, ca.OP_IF_ELSE_ZERO: 0}


def instructions(function: ca.Function) -> Iterator[tuple[int, int]]:
    """Each instruction's position and operation."""
    return enumerate(map(function.instruction_id, range(function.n_instructions())))


def operations(function: ca.Function) -> set[int]:
    """The codes of the operations that the function uses."""
    return {operation for _, operation in instructions(function)}


def exponents_and_conditions(function: ca.Function) -> set[str]:
    """The names of the symbols that are themselves the exponent of a power or the condition of a choice."""
    places = [(k, operation) for k, operation in instructions(function) if operation in _DECISIVE_OPERAND]
    if not places:
        return set()
    node_at = function.instructions_sx().__getitem__ if function.is_a("SXFunction") else function.instruction_MX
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


def operations_on(expressions: Any, v: Any, p: Any) -> set[int]:
    """The operations in the expressions. Those that are not `SMOOTH` count only if they act on v."""
    found = operations(ca.Function("whole", [v, p], [expressions]))
    return found if found <= SMOOTH else operations(_split(expressions, v, p)[0])


class Tape:
    """A column of SX expressions in v and p, to be replayed in another arithmetic.

    What depends on p alone is left to CasADi: `parts` are those expressions, and `numbers(p)` their values.
    """

    def __init__(self, expressions: Any, v: Any, p: Any) -> None:
        function, self.parts = _split(expressions, v, p)
        self._numbers = buffered([p], [ca.densify(self.parts)])
        self._count = expressions.numel()
        # A step is an operation, its constant or the places that it reads, and the places that it writes.
        self._steps = [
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
        found: list[Any] = [None] * self._count
        work: dict[int, Value] = {}
        for operation, arguments, places in self._steps:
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
