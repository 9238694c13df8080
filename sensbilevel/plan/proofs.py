"""Which engines prove a problem. Most solves do without a proof, so its modules are imported only when needed."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from sensbilevel.analysis.structure import Structure
from sensbilevel.loop.attitudes import PESSIMIST
from sensbilevel.loop.findings import Findings
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.settings import Settings
from sensbilevel.loop.stage import Stage
from sensbilevel.stages.integer.rounding import with_whole_numbers

if TYPE_CHECKING:
    from sensbilevel.prove.linear.problem import LinearBilevel
    from sensbilevel.prove.parametric.form import ParametricBilevel
    from sensbilevel.stages.proof.duals import Duals
    from sensbilevel.stages.proof.engines import ProofEngine
    from sensbilevel.stages.proof.proof import Proof
    from sensbilevel.stages.proof.prover import Prover

SEARCH_SHARE = 0.4  # Of a time limit, the searches get this share before a proof begins.

_NO_BOUND = "without the follower's objective, the leader's has no bound. Give the variables bounds"


def parametric_form(structure: Structure) -> "ParametricBilevel | None":
    """Return the problem as matrices, if the leader's integers are the parameters of an LP or a convex QP."""
    if not structure.has_integer_leader or structure.is_variational or structure.is_chain:
        return None
    from sensbilevel.prove.parametric.form import as_parametric

    return as_parametric(structure.statement)


class Proofs:
    """Makes the proof stages of one plan. They share their cuts, and know which points are confirmed."""

    def __init__(self, structure: Structure, settings: Settings) -> None:
        self._structure = structure
        self._pessimistic = settings.attitude is PESSIMIST

    def proof(self, nodes: float = math.inf, is_silent: bool = False) -> "Proof":
        """Return a stage that closes the gap, within a budget of so many nodes."""
        from sensbilevel.stages.proof.proof import Proof

        return Proof(self._prover, lambda: self._engines, nodes, is_silent)

    def confirmation(self, search: Callable[[Pool], Findings] | None = None) -> Stage:
        """Return a stage that only solves the follower globally at the best point."""
        from sensbilevel.stages.proof.proof import Confirmation

        return Confirmation(self._prover, search)

    def proof_by_values(self, nodes: float) -> "Proof":
        """Return a proof by branching on the follower's value in the `linear_form`, beside one that uses the dual.

        It is the quicker where a reply uses few of the switches, as a shortest path does.
        """
        from sensbilevel.stages.proof.engines import ValueBranching
        from sensbilevel.stages.proof.proof import Proof

        def engines() -> Sequence["ProofEngine"]:
            return [] if self.linear_form is None else [ValueBranching(self.linear_form, pessimistic=False)]

        return Proof(self._new_prover(), engines, nodes)

    def restricted_search(self, budget: float) -> Stage:
        """Return the stage that looks for points under guessed bounds on the multipliers of the `parametric` form."""
        from sensbilevel.stages.proof.duals import RestrictedSearch

        return RestrictedSearch(lambda: self._duals, self._new_prover(), budget)

    @cached_property
    def parametric(self) -> "ParametricBilevel | None":
        """The parametric form, unless the follower has integers that its relaxation may not do justice to."""
        form = parametric_form(self._structure)
        if form is None:
            return None
        from sensbilevel.prove.parametric.unimodular import relaxation_is_exact

        return form if relaxation_is_exact(form) else None

    @property
    def uses_the_dual(self) -> bool:
        """Whether `proof` begins with the follower's dual, which serves an optimist only."""
        return self.parametric is not None and not self._pessimistic

    @property
    def is_a_milp(self) -> bool:
        """Whether the dual turns the problem into a mixed-integer program with a linear or convex objective."""
        return self.uses_the_dual and self._duals.single_level.is_convex

    @property
    def has_switches(self) -> bool:
        """Whether there is a `linear_form`, in which each row of the follower holds at most one entry of x."""
        form = self.linear_form
        return form is not None and form.program.A[form.leader_rows :, : form.n].getnnz(axis=1).max(initial=0) <= 1

    @cached_property
    def _duals(self) -> "Duals":
        from sensbilevel.stages.proof.duals import Duals

        assert self.parametric is not None
        return Duals(self._structure, self.parametric)

    @cached_property
    def linear_form(self) -> "LinearBilevel | None":
        """The problem as matrices, if it suits branching on the follower's value.

        That takes a linear follower which has integers itself, or whose rows the leader only switches on and off.
        """
        from sensbilevel.prove.linear.problem import as_linear

        structure = self._structure
        if not structure.has_integers or structure.is_variational or structure.is_chain or structure.has_prices:
            return None
        form = as_linear(structure.workspace.scaled)
        if form is None or not (structure.has_integer_follower or form.binary.all()):
            return None
        is_curved_in_y = form.program.Q[form.n :].nnz > 0
        return None if self._pessimistic and is_curved_in_y else form  # The worst reply is then no LP.

    @cached_property
    def _engines(self) -> Sequence["ProofEngine"]:
        """The engines, from the most special to the most general. Each goes on from where the last has left the gap."""
        from sensbilevel.stages.proof.duals import DualBranching
        from sensbilevel.stages.proof.engines import Blocked, PairBranching, SpatialBranching, ValueBranching

        structure = self._structure
        linear = self.linear_form
        engines: list[ProofEngine] = []
        if self.uses_the_dual:
            engines.append(DualBranching(self._duals))
        if linear is not None and not (self.uses_the_dual and self.has_switches):  # Then it has a proof of its own.
            engines.append(ValueBranching(linear, self._pessimistic))
        if not (self._pessimistic or structure.has_integer_follower):
            engines.append(PairBranching(searches=structure.has_integer_leader))

        if linear is not None and not linear.is_bounded():
            engines.append(Blocked(_NO_BOUND))
        elif structure.has_integer_follower:  # Only its continuous entries have optimality conditions.
            engines.append(SpatialBranching(structure, [bool(structure.problem.y_integer.all())]))
        else:
            engines.append(SpatialBranching(structure, [False, True]))
        return engines

    @cached_property
    def _prover(self) -> "Prover":
        return self._new_prover()

    def _new_prover(self) -> "Prover":
        from sensbilevel.stages.proof.prover import Prover, polished_with_reply
        from sensbilevel.stages.proof.separation import IntegerSeparator, PessimistsSeparator, Separator

        structure = self._structure
        separator = Separator
        if structure.has_integer_follower:
            separator = PessimistsSeparator if self._pessimistic else IntegerSeparator
        # The polish knows nothing of integers, and chooses among ties as an optimist.
        repair = with_whole_numbers if structure.has_integers or self._pessimistic else polished_with_reply
        return Prover(separator(structure), repair)
