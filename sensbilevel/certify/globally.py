"""The follower solved to global optimality by SCIP, block by block."""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.blockwise.gaps import BlockGaps, refutes
from sensbilevel.certify.site import Site
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.blocks.partition import Block
from sensbilevel.solvers.blocks.programs import BlockPrograms
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.scip import in_slices
from sensbilevel.solvers.solution import Solution
from sensbilevel.solvers.spatial.model import SHARPNESSES, SpatialModel
from sensbilevel.solvers.spatial.program import SpatialProgram
from sensbilevel.solvers.spatial.translation import CALL, lacking
from sensbilevel.symbolic.tape import Tape

FOLLOWER_GAP = 1e-5  # Each block is proved to this gap, which is relative above 1. It is ten times SCIP's tolerance.
NODES = 50_000  # A block whose gap is still open after so many nodes is given up.
HEADROOM = 100  # SCIP may look so many gaps above y, so that a run which loses y itself gives itself away.


class GlobalReply(NamedTuple):
    """The outcome of a global solve.

    Attributes:
        closed: Whether SCIP's lower bound shows that y is optimal.
        better: A reply that refutes y, if one was found.
        obstacle: What stood in the way, if there is neither.
    """

    closed: bool = False
    better: Solution | None = None
    obstacle: str = ""


def global_reply(site: Site, proved_blocks: frozenset[int] = frozenset()) -> GlobalReply:
    """Prove or refute that y is globally optimal, at a site where the follower's constraints hold.

    The blocks with the indices in `proved_blocks` have a proof already.
    """
    if site.statement.symbol is not ca.SX:
        return GlobalReply(obstacle=lacking(CALL))
    if not math.isfinite(site.at.f):
        return GlobalReply(obstacle="the follower's objective is undefined")
    wide = Site(site.statement, site.point, site.tolerance, whole_box=True)
    statement = site.statement
    blocks = statement.blocks
    verdict = GlobalReply(closed=True)
    tapes: dict[Formulation, Tape] = {}
    solved = set()  # Blocks with the same program and the same y have the same verdict.
    parameters = blocks.parameters(statement.parameter(site.point))
    for index, (block, p, gap) in enumerate(zip(blocks, parameters, _gaps(site, wide).tolist())):
        form = block.form
        key = form, np.concatenate([p, site.y[block.variables], *site.rival_limits.at(block.entries)]).tobytes()
        if index in proved_blocks or key in solved:
            continue
        solved.add(key)
        if form not in tapes:
            tapes[form] = Tape(ca.vertcat(form.objective, form.rows), form.v, form.p)
        found = _solve_block(site, block, tapes[form], p, wide.units.y[block.variables], gap)
        if found.better is not None:
            return found
        if not found.closed:
            verdict = found
    return verdict


def _gaps(site: Site, wide: Site) -> Array:
    """Return the gap to which each block is proved, which is relative to the size of its own objective."""
    share = max(FOLLOWER_GAP, site.tolerance)
    blocks = site.statement.blocks
    if not blocks.groups:
        return np.array([share * min(wide.units.f, site.follower_size) + site.objective_roundoff])
    gaps = BlockGaps(site)
    units = wide.units.f * BlockPrograms(wide.program, blocks, wide.limits, wide.slopes).weights
    return share * np.minimum(units, gaps.largest / site.tolerance) + gaps.roundoff


def _solve_block(site: Site, block: Block, tape: Tape, p: Array, units: Array, gap: float) -> GlobalReply:
    """Solve one block, with ever sharper tolerances for as long as SCIP's answer owes too much to them."""
    form = block.form
    y = site.y[block.variables]
    value = float(form.values(y, p)[0])
    cutoff = value + HEADROOM * gap
    program = SpatialProgram(tape, p, site.rival_limits.at(block.entries), np.maximum(units, np.abs(y)), cutoff)
    obstacle = "SCIP's tolerances are too coarse for it"
    for sharpness in SHARPNESSES:
        model = SpatialModel(
            program.algebra, program.variables, program.objective, gap / FOLLOWER_GAP, program.rows, (), sharpness
        )
        if model.unbounded:
            obstacle = "nothing confines its objective from below. Give its variables finite bounds"
            break
        model.aim(value - gap / 2, cutoff, gap)
        for run in in_slices(model.scip):
            if value - gap <= model.unscaled(run.bound) <= value + gap:
                return GlobalReply(closed=True)
            candidate = model.new_point(value - gap)
            if candidate is not None:
                better = _refutation(site, block, candidate)
                if better is not None:
                    return GlobalReply(better=better)
                break
            if run.nodes > NODES:
                return GlobalReply(obstacle=f"SCIP had not closed its gap after {NODES:,} nodes")
    untranslated = sorted(program.algebra.unknown.values())
    return GlobalReply(obstacle=lacking(untranslated[0]) if untranslated else obstacle)


def _refutation(site: Site, block: Block, v: Array) -> Solution | None:
    """Turn SCIP's point for one block into a reply that refutes y, if that can be done.

    The point owes something to SCIP's tolerance, so it counts only once it is solved accurately or is exactly feasible.
    """
    y = site.y.copy()
    y[block.variables] = v
    there = site.moved(y)
    program = there.program
    p, limits = site.posed_in(program)
    solved = program.unscaled(program.solve(there.v, p, limits, program.active_at(there.v, p, limits)))
    if (solved.feasible or solved.status == "unbounded") and refutes(site, solved):
        return solved
    # A kink or a jump may have defeated the local solver.
    value, entries = program.values(there.v, p)
    as_found = program.unscaled(Solution(there.v, value, np.zeros(len(entries)), 0.0, "failed"))
    if not limits.excess(entries).any() and refutes(site, as_found):
        return as_found
    return None
