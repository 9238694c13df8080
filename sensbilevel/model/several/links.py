"""A chain of followers as small functions, so that a pass along it costs in proportion to its length.

Step t minimises over its own variables y_t, given inputs u_t. These are the largest parts of its expressions that are
free of y_t, such as the state of a plant after the earlier steps. All such values are kept in one vector of
*registers*. The *source* fills those that depend on x and the parameters alone. After step t has replied, its *link*
fills those in which y_t is the latest reply, from y_t and from registers that were filled before.

Steps of one shape share one function, and so do links.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca

from sensbilevel.model.checks import Expression
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.coefficients import Shared

SOURCE = -1  # The position, in the order of the replies, of what depends on no follower.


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


class ChainStep(NamedTuple):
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

    steps: tuple[ChainStep, ...]
    source: Link
    size: int
    parameters: Array


class ChainFunctions(NamedTuple):
    """The functions of a chain. The lists are in the order of the replies.

    Attributes:
        programs: Each step's function, and the registers that it reads.
        links: Each step's link, or None.
        source: What depends on no follower, as a column of expressions, and its registers.
        size: The number of registers.
    """

    programs: list[tuple[Fragment, Array]]
    links: list[Link | None]
    source: tuple[Expression, Array]
    size: int
