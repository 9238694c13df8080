"""The best reply of a follower that splits: by a lower bound in each convex block, and by a search in the others."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from sensbilevel.certify.blockwise.gaps import OUTWEIGHED, BlockGaps, smallest_block_slope
from sensbilevel.certify.blockwise.ties import BlockTies, Tie
from sensbilevel.certify.bound import cutting_plane_bound, lagrangian_bound
from sensbilevel.certify.replies import NEARBY, Optimality, best_rival, other_minima, sharpened, with_exact_traces
from sensbilevel.certify.site import Site
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import DISTINCT
from sensbilevel.runtime import clock
from sensbilevel.solvers.blocks.partition import Partition
from sensbilevel.solvers.blocks.programs import BlockPrograms
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.program import USUAL
from sensbilevel.solvers.search.blockwise import GlobalSearch
from sensbilevel.solvers.search.zoom import Minima
from sensbilevel.solvers.solution import Solution, no_solution

FAILED_TESTS = 4  # After so many in a row, blocks with the same prototype and signs of their inputs are just searched.


def proves_each_block(site: Site, best: Solution) -> bool:
    """Whether the lower bound that has proved a convex follower's best reply is sharp enough for its smallest block."""
    size = smallest_block_slope(site)
    if size > OUTWEIGHED:
        return True
    solution = site.program.scaled(best)
    bound = lagrangian_bound(site.program, site.p, site.limits, solution, site.slopes)
    is_sharp = bound.stationary and solution.value - bound.value <= site.tolerance * size
    return is_sharp or not site.statement.blocks.groups


def reply_by_blocks(site: Site, known: list[Solution], is_admissible: Callable[[Site, Solution], bool]) -> Optimality:
    """Find the best reply of each block. The outcome is a proof if every block has one, and otherwise evidence.

    The `known` replies compete with the one that is found, and only an admissible one can win.
    """
    gaps = BlockGaps(site)
    wide = Site(site.statement, site.point, site.tolerance, whole_box=True)
    programs = BlockPrograms(wide.program, site.statement.blocks, wide.limits, wide.slopes)
    proved, minima = _minima(site, gaps, wide, programs)
    found = wide.program.unscaled(programs.joined([own.solutions[0] for own in minima], wide.p))
    if not all(_is_usable(own.solutions[0]) for own in minima):
        if found.status == "unbounded":  # A ray of one block is no reply while another has no feasible point.
            found = no_solution(found.v, site.rival_limits)
        return Optimality(max([found, *known], key=lambda reply: reply.feasible))

    def refutes(rival: Solution) -> bool:
        return site.refutes(rival) or (rival.feasible and gaps.refuting_gain(rival) > 0)

    is_proved = len(proved) == len(minima)
    best = best_rival(site, [found, *known], is_admissible)
    if not site.follower_holds or refutes(best):
        return Optimality(best, is_proved)
    if refutes(found) and is_admissible(site, found):
        return Optimality(found, is_proved)
    if is_proved:
        return Optimality(found, proof=True, refined=found if found.optimal else None)

    tokens = site.program.active_at(site.v, site.p, site.limits)
    nearest = with_exact_traces(site, gaps.programs.solve(site.v, site.p, tokens, NEARBY, insist=False))
    if nearest.feasible and refutes(nearest):
        return Optimality(nearest)
    ties = BlockTies(found, _ties(gaps, wide, programs, minima))
    return Optimality(best, refined=nearest if nearest.optimal else None, ties=ties, proved_blocks=frozenset(proved))


def _minima(site: Site, gaps: BlockGaps, wide: Site, programs: BlockPrograms) -> tuple[set[int], list[Minima]]:
    """Return the indices of the blocks whose optimum is proved, and each block's minima in the units of `programs`.

    A block without any has a verdict in their place. Once a block has no reply, the others may stay unsolved.
    """
    blocks = site.statement.blocks
    parameters = programs.parameters(wide.p)
    is_convex = _are_convex(blocks, parameters)
    proved = _proved_minima(site, gaps, is_convex)
    is_open = ~np.isin(np.arange(len(blocks)), list(proved))
    negligible = gaps.negligible / (wide.units.f * programs.weights)
    search = GlobalSearch(programs, wide.v)

    # To find no feasible point takes long, and one block without any settles the matter. So the likeliest goes first.
    is_first = np.zeros(len(blocks), bool)
    if not site.follower_holds:
        violations = (site.excess / site.units.entries)[site.statement.of_follower]
        is_first[blocks.owners[violations.argmax()]] = True
    minima = search.at_every_scale(wide.p, negligible, is_convex, is_open & is_first)
    for index in minima:
        minima[index] = _or_last_resort(minima[index], search, index, parameters[index])
    has_reply = all(_is_usable(own.solutions[0]) for own in minima.values())
    if has_reply:
        minima |= search.at_every_scale(wide.p, negligible, is_convex, is_open & ~is_first)

    for index, minimum in proved.items():
        minima[index] = Minima([programs.program(index).scaled(minimum)], np.full(len(minimum.v), DISTINCT))
    for index, block in enumerate(blocks):
        if has_reply:
            minima[index] = _or_last_resort(minima[index], search, index, parameters[index])
            has_reply = _is_usable(minima[index].solutions[0])
        elif index not in minima or not minima[index].solutions:
            unknown = no_solution(wide.v[block.variables], wide.limits.at(block.entries))
            minima[index] = Minima([unknown], np.full(len(unknown.v), DISTINCT))
    return set(proved), [minima[index] for index in range(len(blocks))]


def _are_convex(blocks: Partition, parameters: Sequence[Array]) -> Array:
    """Mark the blocks that are provably convex. A test can cost as much as a search, so unpromising ones are spared."""
    is_convex = np.zeros(len(blocks), bool)
    failures: Counter[tuple[Formulation, bytes]] = Counter()
    for index, (block, p) in enumerate(zip(blocks, parameters)):
        clock.check()
        kind = block.form, np.sign(p).tobytes()
        if failures[kind] < FAILED_TESTS:
            is_convex[index] = block.convexity.at(p)
            failures[kind] = 0 if is_convex[index] else failures[kind] + 1
    return is_convex


def _or_last_resort(minima: Minima, search: GlobalSearch, index: int, p: Array) -> Minima:
    """Give a block without minima the verdict of IPOPT in their place."""
    if minima.solutions:
        return minima
    programs = search.programs
    block = programs.blocks[index]
    start = search.centre[block.variables]
    verdict = programs.program(index).interior_point(start, p, programs.limits.at(block.entries))
    return minima._replace(solutions=[verdict])


def _is_usable(solution: Solution) -> bool:
    return solution.feasible or solution.status == "unbounded"


def _proved_minima(site: Site, gaps: BlockGaps, is_convex: Array) -> dict[int, Solution]:
    """Solve the convex blocks. Return the solutions that a lower bound confirms, in the user's units, by block."""
    if not is_convex.any():
        return {}
    programs = gaps.programs
    parameters = programs.parameters(site.p)
    tokens = site.program.active_at(site.v, site.p, site.limits)
    proved = {}
    for index, solution in programs.solutions(site.v, site.p, tokens, USUAL, is_convex).items():
        clock.check()
        block = programs.blocks[index]
        # Far from y, the site's units and tolerances do not fit.
        if not (solution.feasible and max_norm(solution.v - site.v[block.variables]) < 1):
            continue
        program = programs.program(index)
        p = parameters[index]
        limits = site.limits.at(block.entries)
        slopes = site.slopes[block.variables] / programs.weights[index]
        solution, bound = sharpened(program, p, limits, solution, slopes)
        target = solution.value - gaps.negligible[index] / program.scale.objective
        if bound >= target or cutting_plane_bound(program, p, limits, solution.v, target) >= target:
            proved[index] = program.unscaled(solution)
    return proved


def _ties(gaps: BlockGaps, wide: Site, programs: BlockPrograms, minima: Sequence[Minima]) -> list[Tie]:
    """List each block's optimal minima other than its part of y."""
    units = wide.units.f * programs.weights
    allowed_gaps = np.minimum(gaps.largest / units, wide.tolerance) + gaps.roundoff / units
    ties = []
    for index, (block, own) in enumerate(zip(programs.blocks, minima)):
        for minimum in other_minima(own, wide.v[block.variables], allowed_gaps[index]):
            excess = (minimum.value - own.solutions[0].value) * units[index]
            in_user_units = programs.program(index).unscaled(minimum)
            ties.append(Tie(block, in_user_units.v, in_user_units.multipliers, float(excess)))
    return ties
