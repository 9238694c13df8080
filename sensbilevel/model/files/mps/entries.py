"""What an MPS or LP file states, and the conventions by which its entries make a linear program."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.errors import ModelError
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram, linear_program


class NamedProgram(NamedTuple):
    """A linear program, with the names of its columns and rows in the file's order.

    If the file asks for a maximum, `sign` is -1.0, and the program minimises the negative of the file's objective.
    `only_declared` has the indices of the columns that an LP file names among its bounds or integers alone.
    """

    program: QuadraticProgram
    columns: Sequence[str]
    rows: Sequence[str]
    sign: float = 1.0
    only_declared: Sequence[int] = ()


@dataclass(slots=True)
class MpsRow:
    """A constraint of type L, G or E, with its entries in RHS and RANGES. An LP file gives its `limits` instead."""

    name: str
    kind: str
    rhs: float = 0.0
    range: float | None = None
    limits: tuple[float, float] | None = None

    def bounds(self) -> tuple[float, float]:
        """Return the least and the greatest value that the row may take."""
        if self.limits is not None:
            return self.limits
        if self.range is None:
            lower = -math.inf if self.kind == "L" else self.rhs
            upper = math.inf if self.kind == "G" else self.rhs
            return lower, upper
        if math.isinf(self.rhs):
            raise ModelError(f"The row {self.name!r} has a range, but an infinite right-hand side. Remove one of them.")
        if self.kind == "L" or (self.kind == "E" and self.range < 0):
            return self.rhs - abs(self.range), self.rhs
        return self.rhs, self.rhs + abs(self.range)


@dataclass(slots=True)
class MpsColumn:
    """A variable. A bound is None unless BOUNDS gives it."""

    name: str
    integer: bool
    cost: float = 0.0
    lower: float | None = None
    upper: float | None = None

    def bounds(self) -> tuple[float, float]:
        """Return the bounds, with the defaults of MibS's reader for those that are not given."""
        if self.integer and self.lower is None and self.upper is None:
            return 0.0, 1.0
        upper = math.inf if self.upper is None else self.upper
        if self.lower is not None:
            return self.lower, upper
        return (-math.inf if upper < 0 else 0.0), upper


@dataclass
class Entries:
    """What a file states. A coefficient is the index of its row, that of its column, and its value."""

    rows: list[MpsRow] = field(default_factory=list)
    columns: list[MpsColumn] = field(default_factory=list)
    coefficients: list[tuple[int, int, float]] = field(default_factory=list)
    constant: float = 0.0
    sign: float = 1.0

    def program(self) -> NamedProgram:
        """Return the same program in matrix form, and as a minimisation."""
        rows, columns, values = np.reshape(self.coefficients, (-1, 3)).T
        A = sp.csr_matrix((values, (rows.astype(int), columns.astype(int))), (len(self.rows), len(self.columns)))
        sides = [column.bounds() for column in self.columns] + [row.bounds() for row in self.rows]
        limits = Limits(*np.transpose(sides))
        cost = np.array([column.cost for column in self.columns])
        integer = np.array([column.integer for column in self.columns])
        program = linear_program(self.sign * cost, A, limits, integer, self.sign * self.constant)
        column_names = [column.name for column in self.columns]
        row_names = [row.name for row in self.rows]
        return NamedProgram(program, column_names, row_names, self.sign)
