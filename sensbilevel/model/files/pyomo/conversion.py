"""`from_pyomo`: a Pyomo model as a problem."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca

from sensbilevel.errors import ModelError
from sensbilevel.model.arrays.operands import plain
from sensbilevel.model.builder import Follower, Level, Model
from sensbilevel.model.comparisons import Constraint, Rows
from sensbilevel.model.compiled.template import Template
from sensbilevel.model.files.pyomo.complementarity import Equilibrium, Pair, equilibrium_of
from sensbilevel.model.files.pyomo.components import check_model, components, is_finite, name_of, title_of
from sensbilevel.model.files.pyomo.followers import check_components, follower_blocks
from sensbilevel.model.files.pyomo.ownership import Owners
from sensbilevel.model.files.pyomo.parameters import Parameters
from sensbilevel.model.files.pyomo.parties import Parties, Party
from sensbilevel.model.files.pyomo.prices import Added, Price, Pricing, read_prices
from sensbilevel.model.files.pyomo.rows import Row, bound_rows
from sensbilevel.model.files.pyomo.variables import Declaration, StandIns, declare, free_settings, held_settings
from sensbilevel.model.problem import Problem


def from_pyomo(
    model: Any, follower: Any = None, *, leader: Any = None, follower_variables: Any = None, prices: Any = None
) -> Problem:
    """The bilevel problem in a Pyomo model, as the model stands now. The model is not changed.

    Variables, constraints and mutable parameters keep their full Pyomo names, as in `result["market.flow[a,1]"]`.

    Args:
        model: A `ConcreteModel`, or a block.
        follower: The block whose variables, constraints and objective, at any depth, are the follower's. The rest are
            the leader's. It may have `Complementarity` conditions in place of an objective. A list of blocks makes
            several followers. By default the followers are the model's `SubModel`s, as in PAO: each chooses the
            variables that it uses and does not list as `fixed`.
        leader: Variables, or single entries, that the leader chooses wherever they are declared.
        follower_variables: The same for the follower. Where several followers use one, give a mapping from each
            follower's block to its list.
        prices: A mapping from Vars to a follower's constraints, or a list of such pairs. Each Var is then the shadow
            price of its constraint, index by index. Its bounds become constraints of the leader.

    Raises:
        ModelError: If Pyomo is missing, or the model holds something that cannot be converted.
    """
    check_model(model, "from_pyomo")
    blocks = follower_blocks(model, follower)
    check_components(model)
    return _Conversion(model, blocks, read_prices(prices, model), leader, follower_variables).problem()


class _Conversion:
    """Reads a Pyomo model, and fills a `Model` with it."""

    def __init__(
        self, source: Any, blocks: Sequence[Any], prices: Mapping[int, Price], leader: Any, follower_variables: Any
    ) -> None:
        from sensbilevel.model.files.pyomo.expressions import Translator

        self._source = source
        self._prices = prices
        self._model = Model(title_of(source))
        self._stand_ins = StandIns(source)
        self._parameters = Parameters(source, self._model)
        self._convert = Translator(self._stand_ins.value, self._parameters.value).convert
        self._parties = Parties(source, blocks, self._convert)
        self._leader = self._parties.leader

        uses = {party: self._stand_ins.used_in(party.expressions()) for party in self._parties.followers}
        self._owners = Owners(self._parties, uses, leader, follower_variables)
        self._check_prices(uses)
        if leader is not None:
            self._hand_up_design_constraints()

        self._followers: dict[Party, Follower] = {self._parties.followers[0]: self._model.follower}
        if len(blocks) > 1:
            self._followers = {party: self._model.add_follower(self._name(party)) for party in self._parties.followers}
        self._levels: dict[Party, Level] = {self._leader: self._model.leader, **self._followers}

        # What each party has beyond its constraints, and for an equilibrium an operator for each declared entry.
        self._more_rows: dict[Party, list[Row]] = {party: [] for party in self._levels}
        self._operators: dict[Party, list[Any]] = {party: [] for party in self._followers if party.is_equilibrium}

    def problem(self) -> Problem:
        """Fill the model, and build it. The followers come first, since the leader's prices are made of their rows."""
        self._declare_variables()
        added = self._state(list(self._followers))
        pricing = Pricing(self._source, self._prices, added)
        for price in self._prices.values():
            self._replace_price(price, pricing)
        added |= self._state([self._leader])

        problem = self._model.build()
        prices, duals = pricing.sums(self._model.leader, list(self._followers.values()), added)
        labels = replace(problem.labels, prices=prices, duals=duals)
        recipe = replace(problem._recipe, labels=labels) if isinstance(problem._recipe, Template) else None
        return self._parameters.settable_by_entry(problem._replace(labels=labels, _recipe=recipe))

    def _name(self, party: Party) -> str:
        return name_of(party.block, self._source)

    def _check_prices(self, uses: Mapping[Party, Sequence[Any]]) -> None:
        for party, entries in uses.items():
            for one in entries:
                if id(one) in self._prices:
                    raise ModelError(
                        f"The price {one.name!r} appears in the follower {self._name(party)!r}, and only the leader "
                        "can use one. For a market of price takers, state its Complementarity conditions, with the "
                        "price as one of their variables."
                    )
        for one, _ in self._prices.values():
            if self._owners.is_listed(one):
                raise ModelError(f"{one.name!r} is a price, so nobody chooses it. List it in prices alone.")

    def _hand_up_design_constraints(self) -> None:
        """Give the leader each constraint that has one of its listed variables, and none but its own.

        No reply can mend such a constraint, so the feasible points stay the same. Left to the follower, it would leave
        that without a reply at most of the points that a method tries.
        """
        for party in self._parties.followers:
            kept = []
            for constraint, rows in party.constraints:
                used = self._stand_ins.used_in(side for row in rows for side in (row.left, row.right))
                is_leaders = all(self._owners.of(one) is self._leader for one in used)
                if is_leaders and any(map(self._owners.is_listed, used)):
                    self._leader.constraints.append((constraint, rows))
                else:
                    kept.append((constraint, rows))
            party.constraints = kept

    def _declare_variables(self) -> None:
        groups = list(self._groups())
        equilibria = {party: self._equilibrium(party, groups) for party in self._operators}
        for party, entries in groups:
            settings = [self._settings(one, party, equilibria.get(party)) for one in entries]
            for one, symbol in zip(entries, declare(self._levels[party], entries, settings, self._source)):
                self._stand_ins.replace(one, symbol)

        for party, equilibrium in equilibria.items():
            for name, pair in equilibrium.auxiliaries.items():
                lower, upper = self._impose(party, name, pair)
                symbol = plain(self._levels[party].variable(name, lower=lower, upper=upper))
                self._stand_ins.replace_symbol(pair.value, symbol)
            self._more_rows[self._leader] += equilibrium.restrictions

        for party, follower in self._followers.items():
            if not follower._player.variables:
                raise ModelError(
                    f"The follower {self._name(party)!r} has no variable to choose. List its variables in "
                    "follower_variables=, and in neither leader= nor the fixed= of a SubModel."
                )

    def _groups(self) -> Iterator[tuple[Party, list[Any]]]:
        """Each Var with its owner. One that is shared out among several, or is in part a price, goes entry by entry."""
        wholes = [*components(self._source, "Var", active=True)]
        wholes += [one.parent_component() for one in self._stand_ins.used()]
        for whole in {id(whole): whole for whole in wholes}.values():
            entries = [one for one in whole.values() if id(one) not in self._prices]
            used = [one for one in entries if self._stand_ins.is_used(one)]
            owners = {self._owners.of(one) for one in used or entries}
            if len(owners) == 1 and len(entries) == len(whole):
                yield owners.pop(), entries
            else:
                yield from ((self._owners.of(one), [one]) for one in entries)

    def _equilibrium(self, party: Party, groups: Sequence[tuple[Party, list[Any]]]) -> Equilibrium:
        own = [one for owner, entries in groups if owner is party for one in entries if self._stand_ins.is_used(one)]
        equilibrium = equilibrium_of(self._name(party), party.conditions, party.rows, own, self._stand_ins)
        party.constraints = []  # They are now in its operator, or among the restrictions.
        return equilibrium

    def _settings(self, one: Any, party: Party, equilibrium: Equilibrium | None) -> Declaration:
        if not self._stand_ins.is_used(one):
            if equilibrium is not None:
                self._operators[party].append(0.0)
            return held_settings(one)
        declared = free_settings(one, self._convert)
        if equilibrium is None:
            return declared

        # As a bound of the inequality, the Var's own would excuse the operator from vanishing there. In Pyomo it does
        # not: it only rules out the equilibria beyond it.
        name = name_of(one, self._source)
        pair = equilibrium.pairs[id(one)]
        own_lower = -math.inf if _is_at_most(declared.lower, pair.lower) else declared.lower
        own_upper = math.inf if _is_at_most(pair.upper, declared.upper) else declared.upper
        self._more_rows[self._leader] += bound_rows(name, pair.value, own_lower, own_upper)
        lower, upper = self._impose(party, name, pair)
        start = declared.start if is_finite(one.value) else ca.fmin(ca.fmax(lower, declared.start), upper)
        return Declaration(lower, upper, start, declared.integer)

    def _impose(self, party: Party, name: str, pair: Pair) -> tuple[Any, Any]:
        """Give the next variable of an equilibrium its operator, and return its bounds. A limit that moves is a row."""
        self._operators[party].append(pair.operator)
        lower = pair.lower
        upper = pair.upper
        if not isinstance(lower, float) and self._stand_ins.used_in([lower]):
            self._more_rows[party] += bound_rows(name, pair.value, lower, math.inf)
            lower = -math.inf
        if not isinstance(upper, float) and self._stand_ins.used_in([upper]):
            self._more_rows[party] += bound_rows(name, pair.value, -math.inf, upper)
            upper = math.inf
        return lower, upper

    def _replace_price(self, price: Price, pricing: Pricing) -> None:
        """Let a Var stand for its shadow price, and hold the leader to the Var's bounds."""
        one = price.variable
        lower, upper, *_ = free_settings(one, self._convert)
        if pricing.is_never_negative(price) and _is_at_most(lower, 0.0):
            lower = -math.inf
        name = name_of(one, self._source)
        self._more_rows[self._leader] += bound_rows(name, self._stand_ins.value(one), lower, upper)
        self._stand_ins.replace(one, pricing.expression(price))

    def _state(self, parties: Sequence[Party]) -> dict[int, Added]:
        """Give these parties' levels their objectives and rows, and return what became of each Pyomo constraint."""
        parts = []
        for party in parties:
            parts += self._operators.get(party, [party.objective])
            parts += [side for row in (*party.rows, *self._more_rows[party]) for side in (row.left, row.right)]
        final = iter(self._stand_ins.replaced(parts))

        def add(level: Level, row: Row) -> Constraint:
            return level._add_rows([Rows(next(final), next(final), row.equality)], row.name, ())

        added = {}
        for party in parties:
            level = self._levels[party]
            if party.is_equilibrium:
                self._followers[party].variational_inequality([next(final) for _ in self._operators[party]])
            else:
                level._set_objective(next(final), party.sense)
            for constraint, rows in party.constraints:
                added[id(constraint)] = Added(constraint, party.sense, [(row, add(level, row)) for row in rows])
            for row in self._more_rows[party]:
                add(level, row)
        return added


def _is_at_most(left: Any, right: Any) -> bool:
    """Whether left <= right is plain to see, for numbers or expressions."""
    if isinstance(left, float) and isinstance(right, float):
        return left <= right
    return bool(ca.is_equal(ca.SX(left), ca.SX(right)))
