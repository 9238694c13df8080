"""Cut a chain of followers into small functions, so that a pass along it costs in proportion to its length.

Step t minimises over its own variables y_t, given inputs u_t. These are the largest parts of its expressions that are
free of y_t, such as the state of a plant after the earlier steps. All such values are kept in one vector of
*registers*. The *source* fills those that depend on x and the parameters alone. After step t has replied, its *link*
fills those in which y_t is the latest reply, from y_t and from registers that were filled before.

Steps whose expressions agree share one function, and so do links.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.model.checks import Expression
from sensbilevel.model.declared import Player
from sensbilevel.model.several.dependence import Ownership, own_program, own_variables
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.coefficients import Shared
from sensbilevel.symbolic.evaluation import inline

_SOURCE = -1  # The position, in the order of the replies, of what depends on no follower.


class Fragment(Shared):
    """A function of (inputs, a step's own variables), together with whatever has been derived from it."""

    def __init__(self, function: ca.Function) -> None:
        super().__init__()
        self.function = function

    def __reduce__(self) -> Any:
        return Fragment, (self.function,)

    def new_symbols(self) -> list[Expression]:
        """Return symbols for the function's two arguments."""
        symbol = ca.SX if self.function.is_a("SXFunction") else ca.MX
        return [symbol.sym(name, self.function.size1_in(place)) for place, name in enumerate(("inputs", "own"))]


class Link(NamedTuple):
    """A function with one output, the registers that it reads as its first input, and those that it fills."""

    fragment: Fragment
    reads: Array
    writes: Array


class Step(NamedTuple):
    """One follower of a chain.

    Attributes:
        program: The function (u_t, y_t) -> (f, g, h).
        reads: The registers that hold u_t.
        variables: The places of y_t in y.
        rows: The places of its rows in the column (g, h) of all followers.
        link: What follows from its reply. It is None if no later step uses that.
        passed_on: The entries of y_t that the link reads.
    """

    program: Fragment
    reads: Array
    variables: Array
    rows: Array
    link: Link | None
    passed_on: tuple[int, ...]


@dataclass(frozen=True)
class Links:
    """A chain, cut up.

    Attributes:
        steps: The followers, in an order in which they can reply.
        source: Its function takes (the parameters, x), and it reads no register.
        size: The number of registers.
        parameters: One problem's values of the model's parameters.
    """

    steps: tuple[Step, ...]
    source: Link
    size: int
    parameters: Array


def cut_into_links(
    x: Expression, parameters: Expression, followers: Sequence[Player], order: Sequence[int], ownership: Ownership
) -> Links:
    """Cut up the chain of these followers, who reply in this order. The parameters' values are left open."""
    cutter = _Cutter(type(x), order, ownership)
    programs = [own_program(follower) for follower in followers]
    variables = _places([own_variables(follower).numel() for follower in followers])
    row_counts = [program[part].numel() for part in (1, 2) for program in programs]
    rows = _places(row_counts)

    steps = []
    # The last step goes first, since a link cannot be made until it is known what the later steps need from it.
    for position in reversed(range(len(order))):
        index = order[position]
        own = own_variables(followers[index])
        link = cutter.link_after(position, own)
        program, reads = cutter.cut(programs[index], position, own)
        own_rows = np.append(rows[index], rows[len(followers) + index])
        passed_on = () if link is None else link.fragment.once(_variables_read)
        steps.append(Step(program, reads, variables[index], own_rows, link, passed_on))

    values, writes = cutter.needed_from(_SOURCE)
    source = Link(Fragment(ca.Function("source", [parameters, x], [values])), np.zeros(0, int), writes)
    return Links(tuple(reversed(steps)), source, cutter.size, np.zeros(0))


def _variables_read(link: Fragment) -> tuple[int, ...]:
    """CasADi's sparsity follows every operand, so it also sees a variable that only a step function holds."""
    return tuple(sorted(set(link.function.jac_sparsity(0, 1).get_col())))


def _places(sizes: Sequence[int]) -> list[Array]:
    """Return the places of consecutive stretches of these sizes."""
    return [np.arange(end - size, end) for size, end in zip(sizes, accumulate(sizes))]


class _Cutter:
    """Gives registers to the parts that are cut off, and notes which reply each of them has to wait for."""

    def __init__(self, symbol: Any, order: Sequence[int], ownership: Ownership) -> None:
        self.size = 0
        self._symbol = symbol
        self._order = order
        self._positions = {index: position for position, index in enumerate(order)}
        self._ownership = ownership
        self._registers: dict[int, Array] = {}  # by the node of the part
        self._needed: dict[int, list[Expression]] = {position: [] for position in range(_SOURCE, len(order))}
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
        index = self._order[position]
        column = ca.vertcat(*expressions)
        foreign = [one for one in ca.symvar(column) if self._ownership.owner(one) != index]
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
            latest = max((self._positions[index] for index in self._ownership.used_by(part)), default=_SOURCE)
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
