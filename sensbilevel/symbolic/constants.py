"""Find the part of an objective that the variables cannot change.

A constant moves no optimum, but it would widen every tolerance that is relative to the objective's value.
"""

from typing import Any

import casadi as ca
import numpy as np

MOST_TERMS = 1000  # A sum is walked in Python, term by term, so the rest of a longer one is left whole.
MOST_FACTORS = 4  # Nested factors that are looked into: enough for a sign, a unit and a discount.


def constant_part(objective: Any, v: Any, p: Any) -> Any:
    """The term that is free of v once sums and products are multiplied out, as an expression in p.

    Nonlinear functions are not opened, so the constant part of 2 (v + p) + exp(v + 1) is 2 p.
    """
    try:
        return ca.densify(ca.separate_linear(objective, v, p)[0])
    except RuntimeError:  # some MX operations have no rule for this
        return type(v)(0)


def split_constant(objective: Any, v: Any, coefficients: Any, factors: int = MOST_FACTORS) -> tuple[Any, Any]:
    """The objective without the constants that are added to it, and their sum.

    The sum is a float unless it depends on the coefficients. A factor is looked into only if it multiplies all that
    varies. Otherwise M (1 - v) would become -M v, which has the rounding error of M where the original is exactly zero.
    """
    if constant_part(objective, v, coefficients).is_zero():
        return objective, 0.0
    terms = _summands(objective)
    varies = np.array(ca.which_depends(ca.vcat(terms), v, 1, True), bool)
    constant = sum(_evaluated(term) for term, moves in zip(terms, varies) if not moves)
    varying = [term for term, moves in zip(terms, varies) if moves]
    multiple = _as_multiple(varying[0], v) if factors and len(varying) == 1 else None
    if multiple is not None:
        factor, inner = multiple
        inner_rest, inner_constant = split_constant(inner, v, coefficients, factors - 1)
        varying = [factor * inner_rest]
        if not is_zero(inner_constant):
            constant += factor * inner_constant
    if is_zero(constant) or (isinstance(constant, float) and not np.isfinite(constant)):
        return objective, 0.0
    return sum(varying, type(v)(0)), constant


def is_zero(constant: Any) -> bool:
    """Whether a constant from `split_constant` is zero for all values of the coefficients."""
    return isinstance(constant, int | float) and constant == 0


def _evaluated(term: Any) -> Any:
    """A term that is free of the variables as a float, or as it is if it holds a coefficient."""
    return term if ca.symvar(term) else float(ca.evalf(term))


def _summands(expression: Any) -> list[Any]:
    """The terms of the outermost sum, with their signs, from left to right."""
    terms: list[Any] = []
    pending = [(expression, False)]
    opened = set()  # a shared node is opened once, or the walk could take exponential time
    while pending:
        node, is_negated = pending.pop()
        stays_whole = hash(node) in opened or len(terms) >= MOST_TERMS or len(pending) >= MOST_TERMS
        operation = None if stays_whole else node.op()
        opened.add(hash(node))
        if operation in (ca.OP_ADD, ca.OP_SUB):
            pending.append((node.dep(1), is_negated != (operation == ca.OP_SUB)))
            pending.append((node.dep(0), is_negated))
        elif operation == ca.OP_NEG:
            pending.append((node.dep(0), not is_negated))
        else:
            terms.append(-node if is_negated else node)
    return terms


def _as_multiple(term: Any, v: Any) -> tuple[Any, Any] | None:
    """The constant and the expression whose product is this term; None if it is no such product."""
    operation = term.op()
    if operation == ca.OP_NEG:
        return -1.0, term.dep(0)
    if operation == ca.OP_TWICE:
        return 2.0, term.dep(0)
    if operation == ca.OP_DIV and not ca.depends_on(term.dep(1), v):
        return _evaluated(1 / term.dep(1)), term.dep(0)
    if operation == ca.OP_MUL:
        for side in (0, 1):
            if not ca.depends_on(term.dep(side), v):
                return _evaluated(term.dep(side)), term.dep(1 - side)
    return None
