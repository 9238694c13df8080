"""What the leader and each follower state in a Pyomo model, with stand-ins for the variables."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from sensbilevel.errors import ModelError
from sensbilevel.model.files.pyomo.complementarity import Condition, read_condition
from sensbilevel.model.files.pyomo.components import active_blocks, active_members, ancestors, is_of_kind, name_of
from sensbilevel.model.files.pyomo.rows import Row, rows_of


@dataclass(eq=False)
class Party:
    """The leader or a follower.

    Attributes:
        block: Where it states its problem. The leader's is the whole model.
        sense: 1 if it minimises, and -1 if it maximises.
        constraints: Each of Pyomo's constraints with its rows.
        conditions: Its Complementarity conditions, but for those that are equations, which count as constraints.
        is_equilibrium: Whether it has Complementarity conditions in place of an objective.
    """

    block: Any
    objective: Any = 0.0
    sense: float = 1.0
    constraints: list[tuple[Any, list[Row]]] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)
    is_equilibrium: bool = False

    @property
    def rows(self) -> list[Row]:
        """The rows of all its constraints."""
        return [row for _, rows in self.constraints for row in rows]

    def expressions(self) -> Iterator[Any]:
        """All that it states."""
        yield self.objective
        for row in self.rows:
            yield row.left
            yield row.right
        for condition in self.conditions:
            yield from condition.readings[0]


class Parties:
    """The leader and the followers. A component is stated by the party whose block is the nearest around it."""

    def __init__(self, source: Any, blocks: Sequence[Any], convert: Callable[[Any, str], Any]) -> None:
        import pyomo.core as pyo

        self.leader = Party(source)
        self.followers = [Party(block) for block in blocks]
        self._by_block = {id(party.block): party for party in (self.leader, *self.followers)}

        conditions = [block for block in active_blocks(source) if is_of_kind(block, "Complementarity")]
        for condition in conditions:
            self.around(condition).is_equilibrium = True

        objectives: dict[Party, list[Any]] = {party: [] for party in self._by_block.values()}
        for objective in active_members(source, pyo.Objective):
            objectives[self.around(objective)].append(objective)
        for party, own in objectives.items():
            self._read_objective(party, own, convert)

        for constraint in active_members(source, pyo.Constraint):
            rows = rows_of(constraint, name_of(constraint, source), convert)
            self.around(constraint).constraints.append((constraint, rows))
        for condition in conditions:
            read = read_condition(condition, name_of(condition, source), convert)
            if isinstance(read, Condition):
                self.around(condition).conditions.append(read)
            else:
                self.around(condition).constraints.append((condition, read))

    def around(self, component: Any) -> Party:
        """The party whose block is the nearest around a component."""
        for one in ancestors(component):
            if id(one) in self._by_block:
                return self._by_block[id(one)]
        raise ModelError(f"{component.name!r} is used in this model, but is not part of it. Declare it here.")

    def _read_objective(self, party: Party, own: Sequence[Any], convert: Callable[[Any, str], Any]) -> None:
        place = "outside the follower"
        if party is not self.leader:
            place = f"in the block {name_of(party.block, self.leader.block)!r}"
        if not own and party.is_equilibrium:
            return
        if not own:
            raise ModelError(f"There is no active Objective {place}. Each level needs one.")
        if len(own) > 1:
            raise ModelError(
                f"There are several active objectives {place}, such as {own[0].name!r} and {own[1].name!r}. For "
                "several followers, give a list of their blocks; otherwise add the objectives into one."
            )
        (objective,) = own
        party.objective = convert(objective, f"The objective {objective.name!r}")
        party.sense = 1.0 if objective.is_minimizing() else -1.0
        if party.is_equilibrium and not isinstance(party.objective, float):
            raise ModelError(
                f"There are both the objective {objective.name!r} and Complementarity conditions {place}, which makes "
                "three levels. If that objective is the leader's, declare it outside the block."
            )
