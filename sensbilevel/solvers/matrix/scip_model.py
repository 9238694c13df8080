"""State a `QuadraticProgram` for SCIP, perhaps with complementarity constraints."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.numerics.tolerances import CANCELLED, INFINITE, ROUNDING
from sensbilevel.solvers.scip import BIG_M, HEAVIEST, new_model


class Slack(NamedTuple):
    """The distance of a variable or a row from one of its limits. `place` counts through (v, Av)."""

    place: int
    limit: float
    is_upper: bool


class ScipModel(NamedTuple):
    """SCIP's model of a program, its expressions for the entries of v, and the program's objective less SCIP's."""

    scip: Any
    v: list[Any]
    offset: float

    def best_point(self) -> Array:
        """Return v in the best solution that SCIP holds."""
        return np.array([self.scip.getVal(entry) for entry in self.v])


class SumOfSquares(NamedTuple):
    """The function |Rv + shifts|^2 + cost . v, where the rows of R are orthogonal."""

    R: Any
    shifts: Array
    cost: Array


def scip_model(
    program: QuadraticProgram,
    pairs: Sequence[tuple[Slack, Slack]] = (),
    steps: Array | None = None,
    as_squares: bool = True,
) -> ScipModel:
    """Return SCIP's model of the program.

    Args:
        program: The objective, the bounds and the rows.
        pairs: Of each pair of slacks one must vanish, which SCIP calls an SOS1 constraint. A row that is in a pair
            has no other limit than that of its slack.
        steps: In place of `program.integer`: each variable with a positive step is a whole multiple of it.
        as_squares: Whether to state the objective as a sum of squares. That needs a convex objective, and gives SCIP
            much better bounds than one quadratic constraint does.
    """
    squares = sum_of_squares(program.Q, program.c) if as_squares else None
    cost = program.c if squares is None else squares.cost
    if steps is None:
        steps = program.integer.astype(float)
    lower = _sides_for_scip(program.limits.lower)
    upper = _sides_for_scip(program.limits.upper)

    scip = new_model()
    v = [_add_variable(scip, *column) for column in zip(lower, upper, cost.tolist(), steps.tolist())]
    activities = v + _products(program.A, v)
    for pair in pairs:
        scip.addConsSOS1([_slack_variable(scip, slack, activities, program.size) for slack in pair])
    paired = {slack.place for pair in pairs for slack in pair}
    for place in range(program.size, len(activities)):
        if place not in paired:
            _add_row(scip, activities[place], lower[place], upper[place])

    if squares is not None:
        _add_squares(scip, v, squares)
        return ScipModel(scip, v, program.constant - float(squares.shifts @ squares.shifts))
    if not program.is_linear:
        _add_quadratic(scip, v, program.Q)
    return ScipModel(scip, v, program.constant)


def has_big_m(program: QuadraticProgram) -> bool:
    """Return whether some row's coefficients are too far apart for SCIP's presolve and cuts."""
    smallest, largest = program.coefficient_ranges()
    return bool((largest > BIG_M * smallest).any())


def guard_against_big_m(scip: Any, program: QuadraticProgram) -> None:
    """Switch SCIP's presolve and cuts off if the program has a big M, beside which they can remove the optimum."""
    from pyscipopt import SCIP_PARAMSETTING

    if has_big_m(program):
        scip.setPresolve(SCIP_PARAMSETTING.OFF)
        scip.setSeparating(SCIP_PARAMSETTING.OFF)


def sum_of_squares(Q: Any, c: Array) -> SumOfSquares:
    """Return the sum of squares that equals v'Qv / 2 + c'v + |shifts|^2, for a positive semidefinite Q.

    Each independent block of Q is diagonalised by itself, which keeps R sparse. The squares are completed where the
    shift is moderate, since that keeps SCIP's LPs bounded where the variables are not.
    """
    from scipy.sparse.csgraph import connected_components

    size = len(c)
    curved = np.flatnonzero(Q.diagonal() > 0)
    _, labels = connected_components(Q[curved][:, curved], directed=False)
    blocks = [sp.csr_matrix((0, size))]
    for label in range(labels.max(initial=-1) + 1):
        own = curved[labels == label]
        curvatures, directions = np.linalg.eigh(Q[own][:, own].toarray() / 2)
        directions[np.abs(directions) <= ROUNDING] = 0.0
        kept = curvatures > CANCELLED * curvatures.max()
        roots = directions[:, kept] * np.sqrt(curvatures[kept])
        blocks.append(sp.csr_matrix(roots.T) @ sp.identity(size, format="csr")[own])
    R = sp.vstack(blocks, "csr")

    squared_lengths = R.multiply(R) @ np.ones(size)
    shifts = R @ c / (2 * squared_lengths)
    shifts[shifts**2 >= HEAVIEST] = 0.0
    cost = c - 2 * R.T @ shifts
    cost[np.abs(cost) <= CANCELLED * max_norm(c)] = 0.0
    return SumOfSquares(R, shifts, cost)


def _sides_for_scip(side: Array) -> list[float | None]:
    """Return the limits as a list, with None for each open one."""
    return [limit if abs(limit) < INFINITE else None for limit in side.tolist()]


def _add_variable(scip: Any, lower: float | None, upper: float | None, cost: float, step: float) -> Any:
    """Return a new continuous variable if the step is zero, and otherwise the step times a new integer."""
    if not step:
        return scip.addVar(lb=lower, ub=upper, obj=cost)
    fewest = None if lower is None else lower / step
    most = None if upper is None else upper / step
    count = scip.addVar(vtype="I", lb=fewest, ub=most, obj=cost * step)
    return count if step == 1 else step * count


def _products(A: Any, v: list[Any]) -> list[Any]:
    """Return the entries of Av as SCIP's expressions."""
    from pyscipopt import Variable, quicksum

    A = sp.csr_matrix(A)
    entries = [v[column] for column in A.indices.tolist()]
    weights = A.data.tolist()
    spans = [slice(first, last) for first, last in pairwise(A.indptr.tolist())]
    if A.has_canonical_format and all(isinstance(entry, Variable) for entry in v):
        return [linear_sum(entries[span], weights[span]) for span in spans]
    return [quicksum(weight * entry for weight, entry in zip(weights[span], entries[span])) for span in spans]


def linear_sum(variables: Sequence[Any], weights: Sequence[float]) -> Any:
    """Return the weighted sum of distinct variables. A variable is an expression of one term, which is reused here."""
    from pyscipopt import Expr

    return Expr({term: weight for variable, weight in zip(variables, weights) for term in variable.terms})


def _add_row(scip: Any, activity: Any, lower: float | None, upper: float | None) -> None:
    from pyscipopt import ExprCons

    if lower is not None or upper is not None:
        scip.addCons(ExprCons(activity, lower, upper))


def _slack_variable(scip: Any, slack: Slack, activities: list[Any], size: int) -> Any:
    """Return a nonnegative variable that equals the slack. A variable with the lower bound 0 is its own slack."""
    activity = activities[slack.place]
    if slack.place < size and not slack.is_upper and slack.limit == 0:
        return activity
    variable = scip.addVar()
    sign = 1 if slack.is_upper else -1
    scip.addCons(activity + sign * variable == slack.limit)
    return variable


def _add_squares(scip: Any, v: list[Any], squares: SumOfSquares) -> None:
    """Add |Rv + shifts|^2 to the objective, with an epigraph variable for each square."""
    for product, shift in zip(_products(squares.R, v), squares.shifts.tolist()):
        root = scip.addVar(lb=None)
        epigraph = scip.addVar(obj=1)
        scip.addCons(product + shift == root)
        scip.addCons(root * root <= epigraph)


def _add_quadratic(scip: Any, v: list[Any], Q: Any) -> None:
    """Add v'Qv / 2 to the objective, with one epigraph variable."""
    from pyscipopt import quicksum

    entries = Q.tocoo()
    epigraph = scip.addVar(lb=None, obj=1)
    terms = zip(entries.row, entries.col, entries.data.tolist())
    scip.addCons(quicksum(weight / 2 * v[i] * v[j] for i, j, weight in terms) <= epigraph)
