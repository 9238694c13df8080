"""The problems that one model gives for different values of its parameters, and the functions that they share.

`ParametricLevels` takes all parameters as a symbolic input. A `Family` derives from it the `Levels` that the solvers
work on, in which each largest subexpression that depends on the parameters alone is a coefficient. Its value is
computed once for a problem, and never in a solver's inner loop.

The solvers read structure off the expressions, so a coefficient is written in as a number wherever its value is
structure: where it is zero, an exponent or a condition. Problems share their `Levels` if they agree in these numbers.
Which `Levels` a problem gets thus depends on its own values alone, and not on which problems were made before it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.model.checks import Expression, expanded, has_few_products
from sensbilevel.model.compiled.levels import Levels, checked_leader, compile_levels, plain_levels
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sizes import DENSE_NODES_PER_VARIABLE, LARGEST_SHARED_SWEEPS, TABLE_ENTRIES
from sensbilevel.symbolic.coefficients import NO_VALUES, with_coefficients
from sensbilevel.symbolic.evaluation import Buffered
from sensbilevel.symbolic.products.replacing import LEAST_DATA_ENTRIES
from sensbilevel.symbolic.tape import exponents_and_conditions

KEPT_LEVELS = 4  # Each holds its derivatives and solvers, and a sweep over an exponent makes one for every value.


class Expressions(NamedTuple):
    """Each level's input symbols and its three expressions, in the order that `compile_levels` takes."""

    of_leader: list[Expression]
    leader: list[Expression]
    of_follower: list[Expression]
    follower: list[Expression]


@dataclass(frozen=True)
class ParametricLevels:
    """Both levels with the column of all parameters' entries as their last input, to be differentiated in it.

    Attributes:
        leader: The function (x, y, multipliers, parameters) -> (F, G, H). There may be no multipliers.
        follower: The function (x, y, parameters) -> (f, g, h), or (x, y, s, parameters) -> (f, g, h) for a QVI.
    """

    leader: ca.Function
    follower: ca.Function

    @property
    def symbol(self) -> Any:
        """The kind of symbol that the functions are made of."""
        return ca.SX if self.follower.is_a("SXFunction") else ca.MX

    def at(self, parameters: Any) -> Expressions:
        """Both levels as expressions. The parameters may be numbers, symbols or a mixture."""
        symbol = self.symbol
        of_follower = [symbol.sym("xys"[i], self.follower.size1_in(i)) for i in range(self.follower.n_in() - 1)]
        if not parameters.numel() and _has_dense_data(self.leader, self.follower):
            # A call on the function's own symbols copies nothing, and such a graph may have millions of nodes.
            of_follower = self.follower.sx_in()[:-1]
        x, y = of_follower[:2]
        multipliers = symbol.sym("multipliers", self.leader.size1_in(2))
        of_leader = [x, y, multipliers] if multipliers.numel() else [x, y]
        leader = self.leader.call([x, y, multipliers, symbol(parameters)], True)
        follower = self.follower.call([*of_follower, symbol(parameters)], True)
        return Expressions(of_leader, checked_leader(leader, symbol), of_follower, list(map(ca.densify, follower)))


class Member(NamedTuple):
    """A problem's place in its family: the functions of all parameters, and the problem's values of these."""

    parametric: ParametricLevels
    parameters: Array

    def with_numbers(self, symbol: Any) -> Levels:
        """The levels with all values written in, as functions of this kind of symbol."""
        functions = compile_levels(*self.parametric.at(ca.DM(self.parameters)))
        if symbol is not self.parametric.symbol:
            functions = [function.expand() for function in functions]
        return Levels(*functions)


class Family:
    """The problems of one model that agree in its tables of data."""

    def __init__(self, parametric: ParametricLevels, sizes: Sequence[int], parameters: Array) -> None:
        """`parameters` are the values of any one of the problems, and `sizes` the numbers of each one's entries."""
        is_table = _tables(parametric, np.array(sizes, int))
        self._is_table = np.repeat(is_table, np.array(sizes, int))
        self._general = None
        if not self._is_table.all() and not _has_dense_data(parametric.leader, parametric.follower):
            self._general = _general_levels(parametric, sizes, parameters, is_table)
        if self._general is None:
            self._is_table[:] = True
            self._plain = plain_levels(*parametric.at(ca.DM(parameters)))
        self._tables = parameters[self._is_table]
        self._levels: dict[bytes, Levels] = {}  # by the numbers that are written in, the most recently used last

    def includes(self, parameters: Array) -> bool:
        """Whether these values leave the tables as they are."""
        return np.array_equal(parameters[self._is_table], self._tables)

    def levels_at(self, parameters: Array) -> tuple[Levels, Array]:
        """The levels for these values of the parameters, and the values of their coefficients."""
        general = self._general
        if general is None:
            return self._plain, NO_VALUES
        (values,) = Buffered(general.coefficients)(parameters[~self._is_table])
        is_number = general.is_structural | _whole_blocks(values == 0, general.sizes)
        is_number |= ~_whole_blocks(np.isfinite(values), general.sizes)  # so that `check_data` finds them
        key = is_number.tobytes() + (values[is_number] + 0.0).tobytes()
        levels = self._levels.pop(key, None) or _with_some_numbers(general, values, is_number)
        self._levels = dict([*self._levels.items(), (key, levels)][-KEPT_LEVELS:])
        return levels, values[~is_number]


class _GeneralLevels(NamedTuple):
    """The levels with a symbol for every coefficient.

    Attributes:
        coefficients: The function from the parameters that are no tables to the column of coefficients.
        sizes: That column consists of blocks of these sizes. They are single entries for SX, and matrices for MX.
        is_structural: Which entries are exponents or conditions.
    """

    levels: Levels
    coefficients: ca.Function
    sizes: Array
    is_structural: Array


def _tables(parametric: ParametricLevels, sizes: Array) -> Array:
    """Mark the parameters that are always written in as numbers.

    In a model that stays MX, those include all that may be matrices of data, since only constant ones go to BLAS.
    """
    may_be_data = sizes >= LEAST_DATA_ENTRIES
    functions = [parametric.leader, parametric.follower]
    if parametric.symbol is ca.MX and may_be_data.any() and not has_few_products(functions, int(sizes.sum())):
        return may_be_data
    return sizes > TABLE_ENTRIES


def _general_levels(
    parametric: ParametricLevels, sizes: Sequence[int], values: Array, is_table: Array
) -> _GeneralLevels | None:
    """None if the model is better served with all its numbers written in."""
    parameters, mixture = _symbols_among_numbers(parametric.symbol, values, np.array(sizes, int), is_table)
    of_leader, leader, of_follower, follower = parametric.at(mixture)
    if parametric.symbol is ca.MX:
        functions = compile_levels([*of_leader, parameters], leader, [*of_follower, parameters], follower)
        leader_function, follower_function = expanded(functions, parameters.numel())
        levels = Levels(leader_function, follower_function, parameters.numel())
        if _has_dense_data(levels.leader, levels.follower):
            return None
        of_leader, of_follower, parameters = levels.new_symbols()
        leader = levels.leader_at(of_leader, parameters)
        follower = levels.follower_at(of_follower, parameters)

    parts = [*leader, *follower]
    try:
        column, symbols, definitions = ca.extract_parametric(ca.vcat(parts), parameters, {"extract_trivial": True})
    except RuntimeError:  # Some MX operations have no rule for this.
        return None
    symbol = type(parameters)
    if symbol is ca.MX and not all(block.is_dense() for block in symbols):
        return None  # A sparse block cannot be stacked into one input.
    coefficients = ca.vertcat(symbol(0, 1), ca.veccat(*symbols))
    parts = ca.vertsplit(column, np.cumsum([0, *(part.numel() for part in parts)]).tolist())
    leader_function, follower_function = compile_levels(
        with_coefficients(of_leader, coefficients), parts[:3], with_coefficients(of_follower, coefficients), parts[3:]
    )
    block_sizes = np.array([block.numel() for block in symbols], int)
    structural = exponents_and_conditions(leader_function) | exponents_and_conditions(follower_function)
    is_structural = np.array([block.name() in structural for block in symbols], bool)
    return _GeneralLevels(
        Levels(leader_function, follower_function, coefficients.numel(), is_reused=True),
        ca.Function("coefficients", [parameters], [ca.densify(ca.vertcat(symbol(0, 1), ca.veccat(*definitions)))]),
        block_sizes,
        np.repeat(is_structural, block_sizes),
    )


def _has_dense_data(leader: ca.Function, follower: ca.Function) -> bool:
    """Whether the scalar graph is that of dense matrices, whose Jacobians are cheap only as constants."""
    if not follower.is_a("SXFunction"):
        return False
    variables = follower.size1_in(0) + follower.size1_in(1)
    rows = follower.size1_out(1) + follower.size1_out(2)
    nodes = leader.n_instructions() + follower.n_instructions()
    return bool(nodes > DENSE_NODES_PER_VARIABLE * variables and nodes * (variables + rows) > LARGEST_SHARED_SWEEPS)


def _with_some_numbers(general: _GeneralLevels, values: Array, is_number: Array) -> Levels:
    """The levels in which the coefficients that `is_number` marks are written in."""
    levels = general.levels
    if not is_number.any():
        return levels
    first_entries = np.cumsum(general.sizes) - general.sizes
    kept, mixture = _symbols_among_numbers(levels.symbol, values, general.sizes, is_number[first_entries])
    of_leader, of_follower, _ = levels.new_symbols()
    leader, follower = compile_levels(
        with_coefficients(of_leader, kept),
        list(map(ca.densify, levels.leader_at(of_leader, mixture))),
        with_coefficients(of_follower, kept),
        list(map(ca.densify, levels.follower_at(of_follower, mixture))),
    )
    return Levels(leader, follower, kept.numel(), is_reused=True)


def _symbols_among_numbers(symbol: Any, values: Array, sizes: Array, is_number: Array) -> tuple[Expression, Expression]:
    """New symbols for the blocks that `is_number` does not mark, and the whole column with numbers for the others."""
    if symbol is ca.SX:
        (places,) = np.nonzero(~np.repeat(is_number, sizes))
        symbols = ca.SX.sym("coefficients", len(places))
        mixture = ca.SX(ca.DM(values))
        mixture[places.tolist()] = symbols
        return symbols, mixture
    # MX sees a number only if it is a node of its own, so the column is stacked from blocks.
    ends = np.cumsum([0, *sizes]).tolist()
    blocks = [
        ca.MX(ca.DM(values[first:last])) if number else ca.MX.sym("coefficients", last - first)
        for (first, last), number in zip(pairwise(ends), is_number)
    ]
    symbols = [block for block, number in zip(blocks, is_number) if not number]
    return ca.vertcat(ca.MX(0, 1), *symbols), ca.vcat(blocks)


def _whole_blocks(holds: Array, sizes: Array) -> Array:
    """For each entry, whether the condition holds throughout its block."""
    if not holds.size:
        return holds
    return np.repeat(np.logical_and.reduceat(holds, np.cumsum(sizes) - sizes), sizes)
