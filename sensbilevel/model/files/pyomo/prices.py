"""Vars that stand for shadow prices, and the duals of all constraints."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca

from sensbilevel.errors import ModelError
from sensbilevel.model.arrays.doubts import warn
from sensbilevel.model.arrays.operands import plain
from sensbilevel.model.builder import Level
from sensbilevel.model.checks import Expression
from sensbilevel.model.comparisons import Constraint
from sensbilevel.model.files.pyomo.components import (
    ancestors,
    described,
    index_labels,
    is_of_kind,
    is_slice,
    lies_in,
    listed_variables,
    name_of,
)
from sensbilevel.model.files.pyomo.rows import Row, has_variables
from sensbilevel.model.files.pyomo.variables import indexes_of, name_and_labels, unit_of
from sensbilevel.model.labels import MultiplierSums, Variable, consecutive
from sensbilevel.model.symbols import placed_constraints

_FORM = "prices must pair Vars with constraints, as in {model.price: model.market.balance}"

# A multiple of the shadow price of one row of the `Model`.
Term = tuple[float, Constraint]


class Price(NamedTuple):
    """An entry of a Var, and the constraint whose shadow price it is; None where that index was skipped."""

    variable: Any
    constraint: Any


def read_prices(prices: Any, source: Any) -> dict[int, Price]:
    """The argument `prices` of `from_pyomo`, by the id of each entry of a Var."""
    if prices is None:
        return {}
    pairs = list(prices.items()) if isinstance(prices, Mapping) else prices
    if not isinstance(pairs, Iterable) or isinstance(pairs, str) or hasattr(pairs, "ctype"):
        raise ModelError(f"{_FORM}, not be {described(prices)}.")
    found: dict[int, Price] = {}
    for pair in pairs:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ModelError(f"{_FORM} or [(model.price, model.market.balance)], not hold {described(pair)}.")
        variable, constraint = pair
        for price in _paired(variable, constraint, source):
            _check_price(price.variable)
            if found.setdefault(id(price.variable), price) is not price:
                raise ModelError(f"{price.variable.name!r} is listed twice in prices. Give each price its own Var.")
    return found


def _paired(variable: Any, constraint: Any, source: Any) -> Iterator[Price]:
    """The entries of a Var, each with the constraint of the same index."""
    from pyomo.core import Reference

    if is_slice(variable):
        variable = Reference(variable)
    if is_slice(constraint):
        constraint = Reference(constraint)
    if not is_of_kind(variable, "Var") or not is_of_kind(constraint, "Constraint"):
        raise ModelError(f"{_FORM}, not {described(variable)} with {described(constraint)}.")
    listed_variables(variable, source, "prices")
    if variable.is_indexed() != constraint.is_indexed():
        raise ModelError(
            f"Only one of the price {variable.name!r} and the constraint {constraint.name!r} is indexed. Give them "
            "the same index, or pair single entries, as in prices=[(model.price, model.market.balance[1])]."
        )
    if not variable.is_indexed():
        pairs = [Price(variable, constraint)]
    else:
        pairs = [Price(one, _at(constraint, index, one)) for index, one in variable.items()]
    present = [price.constraint for price in pairs if price.constraint is not None]
    if not all(lies_in(one, source) for one in present):
        raise ModelError(f"The constraint {constraint.name!r} in prices is not part of this model. Give its own.")
    if not any(map(_is_in_force, present)):
        raise ModelError(f"The constraint {constraint.name!r} is deactivated or empty, so it sets no price.")
    swapped = next(filter(_may_be_swapped, filter(_is_in_force, present)), None)
    if swapped is not None:
        left, right = swapped.expr.args
        warn(
            f"Python may have swapped the sides of {swapped.name!r}, and with them the sign of its price. That is "
            f"taken as the rate at which the objective rises with {str(right)[:60]}. If {str(left)[:60]} is meant, or "
            "to be sure, write the constraint as supply - demand == 0."
        )
    yield from pairs


def _may_be_swapped(constraint: Any) -> bool:
    """Python asks a subclass first, so `indexed[1] == scalar` reaches Pyomo as `scalar == indexed[1]`."""
    from pyomo.core.expr import EqualityExpression

    if not isinstance(constraint.expr, EqualityExpression):
        return False
    left, right = constraint.expr.args
    return type(left) is not type(right) and isinstance(left, type(right)) and has_variables(right)


def _at(constraint: Any, index: Any, price: Any) -> Any:
    """The constraint of this index, or None if its rule skipped the index."""
    if index in constraint:
        return constraint[index]
    if index not in constraint.index_set():
        raise ModelError(
            f"The price {price.name!r} has no constraint: {index!r} is not an index of {constraint.name!r}. Index "
            "both by the same set."
        )
    return None


def _check_price(one: Any) -> None:
    if one.fixed:
        raise ModelError(f"The price {one.name!r} is fixed, but the follower's reply sets it. Unfix it.")
    if not one.is_continuous():
        raise ModelError(f"The price {one.name!r} is not continuous, as a shadow price is. Give it a real domain.")


class Added(NamedTuple):
    """One of Pyomo's constraints, its level's sense (-1 for a maximum), and its rows with those in the `Model`."""

    constraint: Any
    sense: float
    rows: list[tuple[Row, Constraint]]

    @property
    def is_inequality(self) -> bool:
        """Whether it is one inequality, and so neither an equality nor a range."""
        return len(self.rows) == 1 and not self.rows[0][0].equality

    def dual(self) -> list[Term]:
        """Pyomo's dual: the rate at which the level's optimal objective rises with the constraint's limits.

        The shadow price of an equality is that rate for its right side. That of an inequality is a rate of
        improvement, so the objective rises with the right side at -sense times the price.
        """
        return [(row.limit_side if row.equality else -self.sense * row.limit_side, added) for row, added in self.rows]

    def price(self) -> list[Term]:
        """Its shadow price, which is never negative for one inequality, and is otherwise the dual."""
        return [(1.0, self.rows[0][1])] if self.is_inequality else self.dual()


class Pricing:
    """The prices and the duals, in terms of the rows of the `Model`.

    Args:
        of_followers: By their ids, the constraints of the followers that have an objective.
    """

    def __init__(self, source: Any, prices: Mapping[int, Price], of_followers: Mapping[int, Added]) -> None:
        self._source = source
        self._prices = prices
        self._added: dict[int, Added] = {}  # By the id of the price's entry.
        for key, (one, constraint) in prices.items():
            if constraint is None or not _is_in_force(constraint):
                self._added[key] = Added(constraint, 1.0, [])
            elif id(constraint) in of_followers:
                self._added[key] = of_followers[id(constraint)]
            else:
                raise ModelError(
                    f"The constraint {constraint.name!r} cannot set the price {one.name!r}: only that of a follower "
                    "with an objective has a shadow price. Declare it in the block of one."
                )

    def is_never_negative(self, price: Price) -> bool:
        """Whether a price is that of one inequality, or of no row at all."""
        added = self._added[id(price.variable)]
        return added.is_inequality or not added.rows

    def expression(self, price: Price) -> Expression:
        """A price in the symbols of the `Model`."""
        terms = self._added[id(price.variable)].price()
        return sum((weight * plain(row.shadow_price) for weight, row in terms), ca.SX(0))

    def sums(
        self, leader: Level, followers: Sequence[Level], added: Mapping[int, Added]
    ) -> tuple[MultiplierSums, MultiplierSums]:
        """The prices, and the duals of the constraints `added`, as a result computes them from its multipliers."""
        places = _multiplier_places(leader, followers)

        prices = []
        for entries in _by_component(price.variable for price in self._prices.values()):
            whole = entries[0].parent_component()
            is_whole = len(entries) == len(whole)
            prices += [list(whole.values())] if is_whole else [[one] for one in entries]
        price_terms = [self._added[id(one)].price() for entries in prices for one in entries]

        duals = _by_component(one.constraint for one in added.values())
        dual_terms = [added[id(one)].dual() for entries in duals for one in entries]
        return (
            _sums([self._price_variable(entries) for entries in prices], price_terms, places),
            _sums([self._dual_variable(entries) for entries in duals], dual_terms, places),
        )

    def _price_variable(self, entries: Sequence[Any]) -> Variable:
        name, labels = name_and_labels(entries, self._source)
        unit = unit_of(entries[0])
        if labels is None:
            return Variable(name, "follower", 0, 1, True, unit)
        return Variable(
            name, "follower", 0, len(labels), False, unit, names=tuple(labels), _indexes=indexes_of(entries)
        )

    def _dual_variable(self, entries: Sequence[Any]) -> Variable:
        whole = entries[0].parent_component()
        labels = index_labels(whole, entries, self._source) if whole.is_indexed() else []
        return Variable(name_of(whole, self._source), "follower", 0, len(entries), not labels, names=tuple(labels))


def _is_in_force(constraint: Any) -> bool:
    return all(one.active for one in ancestors(constraint))


def _by_component(entries: Iterable[Any]) -> list[list[Any]]:
    """The entries, gathered by the indexed component that they belong to."""
    groups: dict[int, list[Any]] = {}
    for one in entries:
        groups.setdefault(id(one.parent_component()), []).append(one)
    return list(groups.values())


def _multiplier_places(leader: Level, followers: Sequence[Level]) -> dict[int, tuple[int, float]]:
    """By the id of each row: its place among g, h, G and H, and the factor that makes its multiplier a shadow price."""
    places: dict[int, tuple[int, float]] = {}
    for levels in (followers, [leader]):
        first = len(places)
        for placed in placed_constraints([level._player for level in levels]):
            (row,), (factor,) = placed.prices()
            places[id(placed.constraint)] = first + int(row), float(factor)
    return places


def _sums(
    variables: Sequence[Variable], terms: Sequence[Sequence[Term]], places: Mapping[int, tuple[int, float]]
) -> MultiplierSums:
    """The named sums that have these terms for each entry of the variables."""
    entries = []
    rows = []
    factors = []
    for entry, own in enumerate(terms):
        for weight, constraint in own:
            row, factor = places[id(constraint)]
            entries.append(entry)
            rows.append(row)
            factors.append(weight * factor)
    return MultiplierSums(tuple(consecutive(variables)), tuple(entries), tuple(rows), tuple(factors))
