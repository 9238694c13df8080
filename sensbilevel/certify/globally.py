"""The follower solved to global optimality by SCIP, block by block."""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.scip import in_slices
from sensbilevel.solvers.search.blockwise import Block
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


def global_reply(site: Site) -> GlobalReply:
    """Prove or refute that y is globally optimal, at a site where the follower's constraints hold."""
    if site.statement.symbol is not ca.SX:
        return GlobalReply(obstacle=lacking(CALL))
    if not math.isfinite(site.at.f):
        return GlobalReply(obstacle="the follower's objective is undefined")
    wide = Site(site.statement, site.point, site.tolerance, whole_box=True)
    gap = max(FOLLOWER_GAP, site.tolerance) * min(wide.units.f, site.follower_size) + site.objective_roundoff
    verdict = GlobalReply(closed=True)
    for block in site.statement.blocks:
        found = _solve_block(site, block, wide.units.y[block.variables], gap)
        if found.better is not None:
            return found
        if not found.closed:
            verdict = found
    return verdict


def _solve_block(site: Site, block: Block, units: Array, gap: float) -> GlobalReply:
    """Solve one block, with ever sharper tolerances for as long as SCIP's answer owes too much to them."""
    form = block.form
    p = site.statement.parameter(site.point)
    y = site.y[block.variables]
    value = float(form.values(y, p)[0])
    cutoff = value + HEADROOM * gap
    tape = Tape(ca.vertcat(form.objective, form.rows), form.v, form.p)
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
    if (solved.feasible or solved.status == "unbounded") and site.refutes(solved):
        return solved
    # A kink or a jump may have defeated the local solver.
    value, entries = program.values(there.v, p)
    as_found = program.unscaled(Solution(there.v, value, np.zeros(len(entries)), 0.0, "failed"))
    if not limits.excess(entries).any() and site.refutes(as_found):
        return as_found
    return None
