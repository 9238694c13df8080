"""Take an MX objective apart, and hand what the rules for matrices leave of it to those for scalars."""

from collections.abc import Sequence
from typing import Any

import casadi as ca

from sensbilevel.numerics.sizes import MOST_EXPANDED_ENTRIES
from sensbilevel.symbolic.convexity.matrices import Node
from sensbilevel.symbolic.tape import Tape


def additive_terms(expression: Any) -> list[Any]:
    """Split a scalar MX at its sums and differences, also below a constant factor.

    Its factors are numbers. The split of an SX graph in `symbolic/blocks.py` also takes out factors that depend on p.
    """
    terms = []
    opened = set()  # A shared node is opened once, or the walk could take exponential time.
    pending = [(1.0, expression)]
    while pending:
        factor, node = pending.pop()
        operation = node.op() if hash(node) not in opened else None
        opened.add(hash(node))
        if operation in (ca.OP_ADD, ca.OP_SUB):
            pending.append((factor if operation == ca.OP_ADD else -factor, node.dep(1)))
            pending.append((factor, node.dep(0)))
        elif operation in (ca.OP_NEG, ca.OP_TWICE):
            pending.append((factor * (-1 if operation == ca.OP_NEG else 2), node.dep(0)))
        elif operation == ca.OP_MUL and node.dep(0).is_constant():
            pending.append((factor * float(node.dep(0)), node.dep(1)))
        elif operation in (ca.OP_MUL, ca.OP_DIV) and node.dep(1).is_constant() and float(node.dep(1)):
            number = float(node.dep(1))
            pending.append((factor * number if operation == ca.OP_MUL else factor / number, node.dep(0)))
        else:
            terms.append(factor * node)
    return terms


def expanded_tape(column: Any, v: Any, p: Any, products: Sequence[Node]) -> Tape | None:
    """An MX column in SX, or None if it is too large for that. Its variables are v, and then these products' entries.

    The products must be affine in v, so that what is convex in the new variables is convex in v.
    """
    symbols = [ca.MX.sym("product", node.expression.sparsity()) for node in products]
    if products:
        column = ca.graph_substitute(column, [node.expression for node in products], symbols)
    function = ca.Function("remainder", [v, p, *symbols], [column])
    if _expanded_size(function) > MOST_EXPANDED_ENTRIES:
        return None
    try:
        function = function.expand()
    except RuntimeError:  # It calls a solver, or the like.
        return None
    scalar_v, scalar_p, *scalars = function.sx_in()
    variables = ca.vertcat(scalar_v, *(ca.vec(symbol.nz[:]) for symbol in scalars))
    return Tape(function(scalar_v, scalar_p, *scalars), variables, scalar_p)


def _expanded_size(function: ca.Function) -> float:
    """About the number of scalar operations in an MX function."""
    size = 0.0
    for k in range(function.n_instructions()):
        node = function.instruction_MX(k)
        if node.op() == ca.OP_MTIMES:
            size += node.dep(1).nnz() * node.dep(2).nnz() / max(1, node.dep(1).size2())
        elif node.op() == ca.OP_BILIN:
            size += node.dep(0).nnz()
        elif node.op() == ca.OP_CALL:
            size += sum(node.dep(i).nnz() for i in range(node.n_dep()))
        elif node.is_unary() or node.is_binary():
            size += node.nnz()
    return size
