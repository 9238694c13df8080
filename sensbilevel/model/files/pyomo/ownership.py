"""Who chooses each variable of a Pyomo model."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sensbilevel.errors import ModelError
from sensbilevel.model.files.pyomo.components import described, listed_variables
from sensbilevel.model.files.pyomo.followers import is_submodel
from sensbilevel.model.files.pyomo.parties import Parties, Party


class Owners:
    """A variable is the follower's in whose block it is declared, and otherwise the leader's.

    Two rules go before that. First, the caller's lists hold. Second, a SubModel chooses exactly the variables that it
    uses and does not list as fixed, wherever they are declared.

    Args:
        uses: The entries that each follower uses.
        leader, follower_variables: The arguments of `from_pyomo`.
    """

    def __init__(
        self, parties: Parties, uses: Mapping[Party, Sequence[Any]], leader: Any, follower_variables: Any
    ) -> None:
        self._parties = parties
        self._source = parties.leader.block
        self._uses = uses
        self._listed: dict[int, Party] = {}
        self._claimed: dict[int, Party] = {}

        if leader is not None:
            self._listed = {id(one): parties.leader for one in listed_variables(leader, self._source, "leader=")}
        if follower_variables is not None:
            for one, follower in self._handed_down(follower_variables):
                if self._listed.setdefault(id(one), follower) is not follower:
                    raise ModelError(f"{one.name!r} is listed for two decision makers. Only one can choose it.")
        self._submodels = {follower for follower in parties.followers if is_submodel(follower.block)}
        for follower in parties.followers:
            if follower in self._submodels:
                self._claim(follower)

    def of(self, one: Any) -> Party:
        """The party that chooses an entry of a Var."""
        owner = self._listed.get(id(one)) or self._claimed.get(id(one))
        if owner is not None:
            return owner
        declarer = self._parties.around(one)
        return self._parties.leader if declarer in self._submodels else declarer

    def is_listed(self, one: Any) -> bool:
        """Whether the caller has said whose an entry is."""
        return id(one) in self._listed

    def _handed_down(self, listed: Any) -> Iterator[tuple[Any, Party]]:
        """Each entry of `follower_variables`, with its follower."""
        what = "follower_variables="
        followers = self._parties.followers
        if isinstance(listed, Mapping):
            by_block = {id(follower.block): follower for follower in followers}
            for block, variables in listed.items():
                follower = by_block.get(id(block))
                if follower is None:
                    raise ModelError(f"The keys of {what} must be the followers' blocks, not {described(block)}.")
                yield from ((one, follower) for one in listed_variables(variables, self._source, what))
            return

        users: dict[int, list[Party]] = {}
        for follower in followers:
            for one in self._uses[follower]:
                users.setdefault(id(one), []).append(follower)
        for one in listed_variables(listed, self._source, what):
            candidates = users.get(id(one), followers[:1])
            if len(candidates) > 1:
                first, second = (follower.block.name for follower in candidates[:2])
                raise ModelError(
                    f"Both {first!r} and {second!r} use {one.name!r}. Say which of them chooses it, as in "
                    f"follower_variables={{model.{first}: [...], model.{second}: [...]}}."
                )
            yield one, candidates[0]

    def _claim(self, follower: Party) -> None:
        """Give a SubModel the variables that it uses and does not take as fixed."""
        name = follower.block.name
        fixed = getattr(follower.block.parent_component(), "_fixed", None)
        if isinstance(fixed, Iterator):
            raise ModelError(f"The fixed= of the SubModel {name!r} can be read only once. Make it a list.")
        what = f"The fixed= of the SubModel {name!r}"
        given = set() if fixed is None else set(map(id, listed_variables(fixed, self._source, what)))
        for one in self._uses[follower]:
            if id(one) in given or id(one) in self._listed:
                continue
            if fixed is None and self._parties.around(one) is not follower:
                raise ModelError(
                    f"The SubModel {name!r} has no fixed=, and uses {one.name!r} from outside. List there what it "
                    "takes as given; it chooses all else that it uses."
                )
            other = self._claimed.setdefault(id(one), follower)
            if other is not follower:
                raise ModelError(
                    f"The SubModels {other.block.name!r} and {name!r} would both choose {one.name!r}. Add it to the "
                    "fixed= of each that takes it as given."
                )
