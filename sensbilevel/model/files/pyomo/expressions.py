"""Pyomo's expressions as CasADi's. This module needs Pyomo, so it is imported on first use."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import casadi as ca
import pyomo.core.expr as pyomo
from pyomo.common.numeric_types import native_numeric_types

from sensbilevel.errors import ModelError
from sensbilevel.model.checks import Expression

# A constant stays a float. NaN marks whatever is built on an undefined one, so that the fault can be given a name.
Value = float | Expression

_NAMED_ALIKE = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh ceil floor"
_FUNCTIONS = {name: getattr(ca, name) for name in _NAMED_ALIKE.split()} | {"abs": ca.fabs}


def _ordered(strict: Sequence[bool], sides: Sequence[Value]) -> Value:
    steps = [(ca.lt if one else ca.le)(left, right) for one, left, right in zip(strict, sides, sides[1:])]
    return reduce(ca.logic_and, steps)


def _either(condition: Value, then: Value, otherwise: Value) -> Value:
    if isinstance(condition, float):  # the other branch may well be undefined
        if math.isnan(condition):
            return condition
        return then if condition else otherwise
    return math.nan if _undefined((then, otherwise), True) else ca.if_else(condition, then, otherwise)


def _plus(left: Value, right: Value) -> Value:
    """Add two values. On scalars, `SX.binary` takes a fraction of the time of CasADi's overloaded operators."""
    if isinstance(left, float) and isinstance(right, float):
        return left + right
    return ca.SX.binary(ca.OP_ADD, left, right)


def _times(left: Value, right: Value) -> Value:
    if isinstance(left, float) and isinstance(right, float):
        return left * right
    return ca.SX.binary(ca.OP_MUL, left, right)


def _undefined(parts: Sequence[Value], or_infinite: bool) -> bool:
    return any(isinstance(one, float) and (math.isnan(one) or (or_infinite and math.isinf(one))) for one in parts)


# Each takes the node and its operands. A subclass, such as the NPV_ form of a node, goes by its parent.
_ARITHMETIC: dict[type, Callable[[Any, Sequence[Value]], Value]] = {
    pyomo.SumExpression: lambda _, parts: reduce(_plus, parts) if parts else 0.0,
    pyomo.NegationExpression: lambda _, parts: -parts[0],
    pyomo.ProductExpression: lambda _, parts: _times(*parts),
    pyomo.DivisionExpression: lambda _, parts: ca.rdivide(*parts),
    pyomo.PowExpression: lambda _, parts: ca.power(*parts),
    pyomo.UnaryFunctionExpression: lambda node, parts: _FUNCTIONS[node.getname()](*parts),
}
# An infinite operand does no harm in these.
_COMPARING: dict[type, Callable[[Any, Sequence[Value]], Value]] = {
    pyomo.numeric_expr.MaxExpression: lambda _, parts: reduce(ca.fmax, parts),
    pyomo.numeric_expr.MinExpression: lambda _, parts: reduce(ca.fmin, parts),
    pyomo.EqualityExpression: lambda _, parts: ca.eq(*parts),
    pyomo.NotEqualExpression: lambda _, parts: ca.ne(*parts),
    pyomo.InequalityExpression: lambda node, parts: _ordered([node.strict], parts),
    pyomo.RangedExpression: lambda node, parts: _ordered(node.strict, parts),
}
_OPERATIONS = _ARITHMETIC | _COMPARING


class Unconvertible(Exception):
    """Completes the sentence "The constraint 'c' ..."."""


class Translator(pyomo.StreamBasedExpressionVisitor):
    """Walks without a limit on depth, and converts a shared node once.

    Args:
        variable, parameter: Give the value of one entry of a Var, and of a mutable Param.
    """

    def __init__(self, variable: Callable[[Any], Value], parameter: Callable[[Any], Value]) -> None:
        super().__init__()
        self._variable = variable
        self._parameter = parameter
        self._known: dict[int, tuple[Any, Value]] = {}  # holding the node keeps its id from being used again

    def convert(self, expression: Any, what: str) -> Value:
        """A number, perhaps infinite, or an SX scalar. `what` begins the message about a fault."""
        try:
            value = self.walk_expression(expression)
        except Unconvertible as fault:
            raise ModelError(f"{what} {fault}") from None
        if _undefined([value], False):
            raise ModelError(
                f"{what} holds an undefined or infinite number. Check its data and its fixed variables for NaN, a "
                "division by zero, or an argument outside a function's domain."
            )
        return value

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, parent: Any, node: Any, index: int) -> tuple[bool, Any]:
        if type(node) in native_numeric_types or isinstance(node, bool):
            return False, float(node)
        if id(node) in self._known:
            return False, self._known[id(node)][1]
        if not hasattr(node, "is_expression_type"):
            named = parent is not None and parent.is_named_expression_type()
            raise Unconvertible(f"uses {parent.name!r}, which is empty." if named else f"holds {node!r}, not a number.")
        if isinstance(node, pyomo.ExternalFunctionExpression):
            raise Unconvertible(
                f"calls the external function {node.getname()!r}, whose formula is hidden. Write it as an expression."
            )
        if node.is_expression_type():
            return True, None
        return False, self._keep(node, self._leaf(node))

    def exitNode(self, node: Any, parts: Sequence[Value]) -> Value:
        if node.is_named_expression_type():
            return self._keep(node, parts[0])
        if isinstance(node, pyomo.Expr_ifExpression):
            return self._keep(node, _either(*parts))
        kind = next((one for one in type(node).__mro__ if one in _OPERATIONS), None)
        if kind is None or (kind is pyomo.UnaryFunctionExpression and node.getname() not in _FUNCTIONS):
            raise Unconvertible(f"uses {node.getname()!r} ({type(node).__name__}), which cannot be converted.")
        symbolic = not all(isinstance(part, float) for part in parts)
        if _undefined(parts, symbolic and kind in _ARITHMETIC):
            return self._keep(node, math.nan)
        value = _OPERATIONS[kind](node, parts)
        if isinstance(value, ca.SX) and not value.is_constant():
            return self._keep(node, value)
        # Only data may be infinite: a division by zero must not pass for an open side.
        return self._keep(node, float(value) if math.isfinite(value) or _undefined(parts, True) else math.nan)

    def _leaf(self, node: Any) -> Value:
        if not node.is_numeric_type():
            raise Unconvertible(f"uses {node.name!r}, which is not a number or a Var.")
        if node.is_variable_type():
            return self._variable(node)
        if node.is_parameter_type() and not node.is_constant():
            return self._parameter(node)
        if node.is_potentially_variable():
            raise Unconvertible(f"uses {node.name!r} ({type(node).__name__}), which cannot be converted.")
        return float(pyomo.value(node))  # a constant, or a unit, which counts as 1

    def _keep(self, node: Any, value: Value) -> Value:
        self._known[id(node)] = node, value
        return value
