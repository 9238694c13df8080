"""Write out the term that stands in the way of a proof, for the log."""

from collections.abc import Sequence
from typing import Any

import casadi as ca

from sensbilevel.symbolic.curvature import Shape

DEPTH = 5  # So many operations deep, a term can be recognised and still fits a line.


def written(term: Shape, names: Sequence[str]) -> str:
    """The term as a formula. The variables beyond those with these names stand for matrix products."""

    def expression(shape: Shape, depth: int) -> Any:
        if shape.degree == 0:
            return ca.SX(shape.low)
        if shape.place is not None:
            return ca.SX.sym(names[shape.place] if shape.place < len(names) else "(matrix @ ...)")
        if depth == 0:
            return ca.SX.sym("...")
        if len(shape.terms) == 1:
            return shape.terms[0][0] * expression(shape.terms[0][1], depth)
        if shape.terms:
            return sum(expression(part, depth - 1) for _, part in shape.terms)
        powers = [(expression(base, depth - 1), exponent) for exponent, base in shape.factors]
        if len(powers) == 2:
            return powers[0][0] * powers[1][0]
        if powers:
            return ca.SX.binary(ca.OP_CONSTPOW, *powers[0])
        operands = [expression(operand, depth - 1) for operand in shape.operands]
        if shape.operation == ca.OP_CALL or not operands:
            return ca.SX.sym("function(...)")
        return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(shape.operation, *operands)

    return str(expression(term, DEPTH))
