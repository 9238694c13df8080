"""Split the linear program of an MPS file between the leader and the follower, as its AUX file says.

The problem's expressions are products of sparse matrices with x and y. So the matrices stay whole, and reach the
judge and the exact engine without having been written out entry by entry.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.errors import ModelError
from sensbilevel.model.checks import Expression
from sensbilevel.model.files.mps.aux_file import AuxFile
from sensbilevel.model.files.mps.entries import NamedProgram
from sensbilevel.model.labels import Labels, Variable
from sensbilevel.model.numbers import as_bounds, whole_bounds
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.tables import counted


class Instance(NamedTuple):
    """A linear program with the leader's objective, and the follower's share of it.

    Attributes:
        whole: The program, with the columns and the rows of both levels.
        follower_columns, follower_rows: Masks of those that are the follower's.
        follower_cost: The cost of each column that the follower minimises. It is zero for the leader's columns.
        follower_sign: -1.0 if the AUX file has the follower maximise, so that its costs are the negatives of these.
    """

    whole: NamedProgram
    follower_columns: Array
    follower_rows: Array
    follower_cost: Array
    follower_sign: float


class _OneSidedRow(NamedTuple):
    """The constraint sign * (row of A) . v <= sign * limit, or else the equality."""

    place: int
    sign: float
    limit: float
    name: str


def split_into_levels(named: NamedProgram, aux: AuxFile) -> Instance:
    """Return the instance that an MPS file's program and its AUX file state together."""
    whole = named if aux.budget is None else _with_interdiction(named, aux)
    columns, rows = aux.places(whole.columns, whole.rows)
    cost = np.zeros(len(whole.columns))
    cost[columns] = aux.sign * np.array(aux.cost)
    is_own_column = np.isin(np.arange(len(whole.columns)), columns)
    is_own_row = np.isin(np.arange(len(whole.rows)), rows)
    instance = Instance(whole, is_own_column, is_own_row, cost, aux.sign)
    if aux.budget is not None:
        _check_interdiction(instance, aux, mps_sign=named.sign)
    return instance


def _with_interdiction(named: NamedProgram, aux: AuxFile) -> NamedProgram:
    """Spell out the shorthand for an interdiction, in which the MPS file holds the follower's program alone.

    Each column y gets a binary x of the leader's, and the row y + u x <= u with its upper bound u. The x come first,
    and so does the row of their budget. The leader minimises what the follower gains.
    """
    program = named.program
    size = program.size
    upper = program.bounds.upper
    if len(aux.weights) != size:
        raise aux.fault("IC", f"The MPS file has {size} columns, but IC is given {counted(len(aux.weights), 'time')}.")
    if np.isinf(upper).any():
        name = named.columns[int(np.isinf(upper).argmax())]
        raise aux.fault("IC", f"The column {name!r} needs an upper bound if it is to be interdicted.")
    switches = [f"interdict[{name}]" for name in named.columns]
    taken = set(switches).intersection(named.columns)
    if taken:
        raise aux.fault("IC", f"The name {min(taken)!r} is needed for the leader's variable. Rename that column.")

    blocks = [[sp.csr_matrix([aux.weights]), None], [None, program.A], [sp.diags(upper), sp.identity(size)]]
    bounds = Limits(np.zeros(size), np.ones(size)).followed_by(program.bounds)
    budget = Limits(np.array([-np.inf]), np.array([aux.budget]))
    row_limits = budget.followed_by(program.row_limits).followed_by(Limits(np.full(size, -np.inf), upper))
    whole = linear_program(
        c=np.append(np.zeros(size), -program.c),
        A=sp.bmat(blocks, "csr"),
        limits=bounds.followed_by(row_limits),
        integer=np.append(np.ones(size, bool), program.integer),
        constant=-program.constant,
    )
    links = [f"interdicted[{name}]" for name in named.columns]
    return NamedProgram(whole, [*switches, *named.columns], ["budget", *named.rows, *links])


def _check_interdiction(instance: Instance, aux: AuxFile, mps_sign: float) -> None:
    """Refuse an AUX file whose lists or whose sense contradict its shorthand for an interdiction."""
    size = len(aux.weights)
    is_own_column = np.arange(2 * size) >= size
    is_own_row = np.arange(len(instance.whole.rows)) >= 1
    if (instance.follower_columns != is_own_column).any() or (instance.follower_rows != is_own_row).any():
        raise aux.fault(
            "IB",
            f"In this interdiction the follower has the columns {size} to {2 * size - 1} and the rows 1 to "
            f"{len(is_own_row) - 1}, but LC and LR list others.",
        )
    # The leader's cost is the negative of the follower's, so costs that agree reveal a mistaken sense.
    if mps_sign < 0 and instance.follower_cost @ instance.whole.program.c > 0:
        raise aux.fault(
            "LO",
            "In an interdiction the MPS file's objective is the follower's. That file maximises it, but by LO and "
            "OS the follower minimises it. Change OS, or the sense in the MPS file.",
        )


def as_bilevel(instance: Instance, name: str) -> Problem:
    """Return the problem. Each level keeps the MPS file's order, and each column is a variable of its own name."""
    whole = instance.whole
    program = whole.program
    checked = as_bounds(tuple(program.bounds), whole.columns, "a column")
    bounds = Limits(*whole_bounds(checked, program.integer, whole.columns))
    of_y = instance.follower_columns
    of_x = ~of_y
    x = ca.MX.sym("x", int(of_x.sum()))
    y = ca.MX.sym("y", int(of_y.sum()))

    def affine(matrix: Any, constants: Any) -> Expression:
        """Return matrix @ v + constants, where v is x and y in the order of the file's columns."""
        matrix = sp.csc_matrix(matrix)
        return ca.densify(_product(matrix[:, of_x], x) + _product(matrix[:, of_y], y) + ca.DM(constants))

    def constraints(rows: Sequence[_OneSidedRow]) -> Expression:
        if not rows:
            return ca.MX(0, 1)
        places, signs, limits, _ = zip(*rows)
        return affine(sp.diags(signs) @ program.A[list(places)], -np.multiply(signs, limits))

    G, H = _one_sided_rows(whole, np.flatnonzero(~instance.follower_rows))
    g, h = _one_sided_rows(whole, np.flatnonzero(instance.follower_rows))
    F = affine(program.c[None], program.constant)
    f = affine(instance.follower_cost[None], 0.0)
    # The constructor would expand small products into scalars, so it only gets the variables.
    variables_only = BilevelProblem(
        x=x,
        y=y,
        F=0,
        f=0,
        x_bounds=tuple(bounds.at(of_x)),
        y_bounds=tuple(bounds.at(of_y)),
        x_integer=program.integer[of_x],
        y_integer=program.integer[of_y],
        name=name,
    )
    leader = ca.Function("leader", [x, y], [F, constraints(G), constraints(H)])
    follower = ca.Function("follower", [x, y], [f, constraints(g), constraints(h)])
    return variables_only._replace(
        leader=leader,
        follower=follower,
        leader_sign=whole.sign,
        follower_sign=instance.follower_sign,
        labels=_labels(instance, [G, H, g, h]),
    )


def _labels(instance: Instance, constraints: Sequence[Sequence[_OneSidedRow]]) -> Labels:
    """Return the file's names for the variables and for the rows (G, H, g, h)."""
    columns = instance.whole.columns
    x = tuple(compress(columns, ~instance.follower_columns))
    y = tuple(compress(columns, instance.follower_columns))
    variables = [Variable(name, "leader", place, 1, True) for place, name in enumerate(x)]
    variables += [Variable(name, "follower", place, 1, True) for place, name in enumerate(y)]
    G, H, g, h = (tuple(row.name for row in rows) for rows in constraints)
    return Labels(tuple(variables), x, y, G, H, g, h)


def _one_sided_rows(named: NamedProgram, places: Array) -> tuple[list[_OneSidedRow], list[_OneSidedRow]]:
    """Return the inequalities and the equalities that these rows state. A row without coefficients states none."""
    lower, upper = named.program.row_limits
    _, largest_coefficients = named.program.coefficient_ranges()
    inequalities = []
    equalities = []
    for place in places.tolist():
        name = named.rows[place]
        low = lower[place]
        high = upper[place]
        if not largest_coefficients[place]:
            if low > 0 or high < 0:
                raise ModelError(f"The row {name!r} has no coefficient, and its right-hand side rules out 0.")
        elif low == high:
            equalities.append(_OneSidedRow(place, 1.0, high, name))
        elif np.isfinite(low) and np.isfinite(high):
            inequalities.append(_OneSidedRow(place, -1.0, low, f"{name} (lower)"))
            inequalities.append(_OneSidedRow(place, 1.0, high, f"{name} (upper)"))
        elif np.isfinite(low):
            inequalities.append(_OneSidedRow(place, -1.0, low, name))
        elif np.isfinite(high):
            inequalities.append(_OneSidedRow(place, 1.0, high, name))
    return inequalities, equalities


def _product(matrix: Any, vector: Expression) -> Expression:
    """Return the product of a matrix in CSC form with a column of symbols, as one operation."""
    matrix.eliminate_zeros()
    matrix.sort_indices()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.mtimes(ca.DM(pattern, matrix.data.tolist()), vector)
