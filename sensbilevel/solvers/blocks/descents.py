"""Local solves of many instances of one formulation: in lockstep where that pays, and the hard ones one by one."""

from collections.abc import Sequence

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sizes import FEWEST_IN_LOCKSTEP, LARGEST_IN_LOCKSTEP
from sensbilevel.numerics.tolerances import FEASIBLE
from sensbilevel.runtime import clock
from sensbilevel.runtime.sharing import shared
from sensbilevel.solvers.blocks.prototype import BlockFormulation
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Effort, Solution
from sensbilevel.solvers.sqp.instances import Instances
from sensbilevel.solvers.sqp.lockstep import Ends, descend_in_lockstep

LOCKSTEP_ENTRIES = 100_000  # The matrices of one batch have so many entries, so that they stay in the cache.
DESCENTS_IN_A_TASK = 4  # A worker takes so many at a time.


def suits_lockstep(form: BlockFormulation, count: int) -> bool:
    """Whether so many descents are faster in lockstep. The values of a called solver are too noisy for it."""
    is_small = form.n + form.k <= LARGEST_IN_LOCKSTEP
    return count >= FEWEST_IN_LOCKSTEP and is_small and not (form.linear or form.iterates)


def descend_each(
    form: BlockFormulation, instances: Instances, starts: Array, lam: Array, effort: Effort, insist: bool = False
) -> Ends:
    """Find a local solution of each instance near its start, as `Program.descend` does. Zeros in `lam` guess nothing.

    With `insist`, it is as `Program.solve` does: an instance without a verdict goes to IPOPT, by itself.
    """
    count = len(starts)
    if suits_lockstep(form, count):
        batch_count = max(1, count * (form.n + form.k) ** 2 // LOCKSTEP_ENTRIES)
        batches = np.array_split(np.arange(count), batch_count)
        found = [descend_in_lockstep(form, instances.at(own), starts[own], lam[own], effort.radius) for own in batches]
        ends = Ends(*map(np.concatenate, zip(*found)))
    else:
        ends = Ends(starts.copy(), np.zeros(count), lam.copy(), np.zeros(count), np.full(count, "failed", object))

    unsolved = np.flatnonzero(ends.statuses != "optimal")
    shares = [unsolved[first : first + DESCENTS_IN_A_TASK] for first in range(0, len(unsolved), DESCENTS_IN_A_TASK)]
    tasks = [(form, instances.at(own), starts[own], lam[own], effort, insist) for own in shares]
    for own, solutions in zip(shares, shared(_one_by_one, tasks, len(unsolved) * form.descent_work)):
        for array, found_for_share in zip(ends, ends_of(solutions)):
            array[own] = found_for_share
    return ends


def _one_by_one(
    form: BlockFormulation, instances: Instances, starts: Array, lam: Array, effort: Effort, insist: bool
) -> list[Solution]:
    solutions = []
    for row, start in enumerate(starts):
        clock.check()
        program = Program(form, instances.scale(row))
        solve = program.solve if insist else program.descend
        guess = lam[row] if lam[row].any() else None
        solutions.append(solve(start, instances.p[row], instances.limits(row), guess, effort))
    return solutions


def ends_of(solutions: Sequence[Solution]) -> Ends:
    """Stack solutions of one formulation."""
    return Ends(
        np.array([solution.v for solution in solutions]),
        np.array([solution.value for solution in solutions]),
        np.array([solution.multipliers for solution in solutions]),
        np.array([solution.violation for solution in solutions]),
        np.array([solution.status for solution in solutions], object),
    )


def solution_at(ends: Ends, row: int) -> Solution:
    """Return one of the ends."""
    value = float(ends.values[row])
    return Solution(ends.v[row], value, ends.multipliers[row], float(ends.violations[row]), ends.statuses[row])


def are_usable(ends: Ends) -> Array:
    """Mark the ends that are feasible, as `Solution.feasible` means it, or unbounded."""
    is_within_limits = (ends.statuses == "failed") & (ends.violations <= FEASIBLE)
    return is_within_limits | (ends.statuses == "optimal") | (ends.statuses == "unbounded")
