"""Cut up a chain by CasADi's `extract_parametric`, which takes any graph.

Each call goes through all that a step depends on, so the work grows with the square of the chain's length. Steps share
a function only if they agree in their numbers too. `prototypes.py` does better, but only on a plain SX graph.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.model.checks import Expression
from sensbilevel.model.several.dependence import Ownership
from sensbilevel.model.several.links import SOURCE, ChainFunctions, Fragment, Link
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import inline


def cut_by_extraction(variables: Sequence[Expression], programs: Sequence[list[Expression]]) -> ChainFunctions:
    """Cut up the steps that have these variables and these (f, g, h), in the order of their replies."""
    cutter = _Cutter(type(variables[0]), Ownership(variables), len(variables))
    functions = []
    links = []
    # The last step goes first, since a link cannot be made until it is known what the later steps need from it.
    for position in reversed(range(len(variables))):
        links.append(cutter.link_after(position, variables[position]))
        functions.append(cutter.cut(programs[position], position, variables[position]))
    return ChainFunctions(functions[::-1], links[::-1], cutter.needed_from(SOURCE), cutter.size)


class _Cutter:
    """Gives registers to the parts that are cut off, and notes which reply each of them has to wait for."""

    def __init__(self, symbol: Any, ownership: Ownership, length: int) -> None:
        self.size = 0
        self._symbol = symbol
        self._ownership = ownership
        self._registers: dict[int, Array] = {}  # by the node of the part
        self._needed: dict[int, list[Expression]] = {position: [] for position in range(SOURCE, length)}
        self._fragments: dict[str, Fragment] = {}  # by the text of the function
        self._columns: dict[tuple[str, int], Expression] = {}

    def link_after(self, position: int, own: Expression) -> Link | None:
        """Return the link that computes all the parts that wait for this step, or None if there are none."""
        values, writes = self.needed_from(position)
        if not writes.size:
            return None
        fragment, reads = self.cut([values], position, own)
        return Link(fragment, reads, writes)

    def needed_from(self, position: int) -> tuple[Expression, Array]:
        """Return the parts that wait for this step as one column, and their registers."""
        parts = self._needed[position]
        writes = np.concatenate([np.zeros(0, int), *(self._registers[hash(part)] for part in parts)])
        return ca.densify(ca.veccat(self._symbol(0, 1), *parts)), writes

    def cut(self, expressions: list[Expression], position: int, own: Expression) -> tuple[Fragment, Array]:
        """Return the expressions as a function of (inputs, own), and the registers that hold those inputs."""
        column = ca.vertcat(*expressions)
        foreign = [one for one in ca.symvar(column) if self._ownership.owner(one) != position]
        symbols: list[Expression] = []
        parts: list[Expression] = []
        if foreign:
            column, symbols, parts = ca.extract_parametric(column, ca.veccat(*foreign), {"extract_trivial": True})
        reads = np.concatenate([np.zeros(0, int), *map(self._register, parts)])

        ends = [0, *accumulate(expression.numel() for expression in expressions)]
        function = ca.Function("fragment", [own, *symbols], ca.vertsplit(column, ends))
        return self._shared(function), reads

    def _register(self, part: Expression) -> Array:
        """Return the registers of a part, which has them from its first use on."""
        node = hash(part)
        if node not in self._registers:
            self._registers[node] = np.arange(self.size, self.size + part.numel())
            self.size += part.numel()
            latest = max(self._ownership.used_by(part), default=SOURCE)
            self._needed[latest].append(part)
        return self._registers[node]

    def _shared(self, function: ca.Function) -> Fragment:
        """Restate a function of (own, *parts) in (inputs, own). Equal functions then have equal texts."""
        shapes = [function.sparsity_in(place) for place in range(1, function.n_in())]
        ends = [0, *accumulate(shape.numel() for shape in shapes)]
        inputs = self._column("inputs", ends[-1])
        own = self._column("own", function.size1_in(0))
        parts = [ca.reshape(part, shape.shape) for part, shape in zip(ca.vertsplit(inputs, ends), shapes)]
        outputs = [ca.densify(output) for output in inline(function, own, *parts)]
        fragment = Fragment(ca.Function("fragment", [inputs, own], outputs))
        if fragment.function.find_functions():  # A callback has no text, and a table has a long one.
            return fragment
        return self._fragments.setdefault(fragment.function.serialize(), fragment)

    def _column(self, name: str, size: int) -> Expression:
        if (name, size) not in self._columns:
            self._columns[name, size] = self._symbol.sym(name, size)
        return self._columns[name, size]
