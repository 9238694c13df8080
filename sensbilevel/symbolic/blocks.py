"""Split a follower into parts that share no variable."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import Pattern


def additive_terms(expression: Any, v: Any) -> Any:
    """An SX column that sums to `expression`. Factors that do not depend on v are multiplied out."""
    terms = []
    pending = [(ca.densify(expression), None, False)]  # each node with its factor, if any, and whether it is negated
    opened: set[int] = set()  # A shared node is opened once, or the walk could take exponential time.
    while pending:
        node, factor, is_negated = pending.pop()
        operation = node.op() if node.element_hash() not in opened else None
        opened.add(node.element_hash())
        multiple = _as_multiple(node, operation, v)
        if operation in (ca.OP_ADD, ca.OP_SUB):
            pending.append((node.dep(0), factor, is_negated))
            pending.append((node.dep(1), factor, is_negated != (operation == ca.OP_SUB)))
        elif operation == ca.OP_NEG:
            pending.append((node.dep(0), factor, not is_negated))
        elif multiple is not None:
            inner, own_factor = multiple
            pending.append((inner, own_factor if factor is None else factor * own_factor, is_negated))
        else:
            term = node if factor is None else factor * node
            terms.append(-term if is_negated else term)
    return ca.vcat(terms)


def _as_multiple(node: Any, operation: int | None, v: Any) -> tuple[Any, Any] | None:
    """The node as an expression that may hide a sum and a factor that is free of v, or None if it is no such thing."""
    if operation == ca.OP_TWICE:
        return node.dep(0), ca.SX(2)
    if operation not in (ca.OP_MUL, ca.OP_DIV):
        return None
    inner_sides = (0, 1) if operation == ca.OP_MUL else (0,)
    for side in inner_sides:
        inner = node.dep(side)
        other = node.dep(1 - side)
        may_hide_a_sum = inner.op() in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_MUL, ca.OP_DIV, ca.OP_TWICE)
        if may_hide_a_sum and (other.is_constant() or not ca.depends_on(other, v)):
            return inner, other if operation == ca.OP_MUL else 1 / other
    return None


class Part(NamedTuple):
    """Indices of some variables and of the rows that hold them, with their share of the objective."""

    variables: Array
    rows: Array
    objective: Any


def independent_parts(v: Any, objective: Any, rows: Any) -> list[Part]:
    """The connected components of the graph in which a row or an additive term joins its variables."""
    whole = [Part(np.arange(v.numel()), np.arange(rows.numel()), objective)]
    if v.numel() == 1 or not isinstance(v, ca.SX):
        return whole
    from scipy.sparse.csgraph import connected_components

    terms = additive_terms(objective, v)
    pattern = Pattern(ca.DM(ca.jacobian_sparsity(ca.vertcat(rows, terms), v), 1))
    links, m = pattern.shape  # A link is a row or a term. The graph's nodes are the variables and then the links.
    graph = sp.coo_matrix((np.ones(len(pattern.rows)), (m + pattern.rows, pattern.columns)), (m + links, m + links))
    labels = connected_components(graph, directed=False)[1]
    groups = np.unique(labels[:m])
    if len(groups) == 1:
        return whole
    # A link without any variable goes to the first part.
    link_labels = np.where(np.isin(labels[m:], groups), labels[m:], groups[0])
    row_labels, term_labels = np.split(link_labels, [rows.numel()])
    return [
        Part(
            np.flatnonzero(labels[:m] == group),
            np.flatnonzero(row_labels == group),
            ca.sum1(terms[np.flatnonzero(term_labels == group).tolist(), 0]),
        )
        for group in groups
    ]
