"""Two relaxations: that of the KKT conditions gives points, and the one without the follower's objective a bound."""

import numpy as np

from sensbilevel.certify.bound import lagrangian_bound
from sensbilevel.certify.site import Site
from sensbilevel.loop.bounds import Bound
from sensbilevel.loop.findings import Findings
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.tolerances import DISTINCT, POLISHED_TOLERANCE
from sensbilevel.solvers.program import USUAL, Program
from sensbilevel.solvers.solution import Scale
from sensbilevel.stages.polish import polish
from sensbilevel.stages.searches.seen import with_optimal_reply

RELAXATIONS = (1e-1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-9)  # The values of t. Once the pieces are chosen, it can fall faster.
KKT_SOLVES = 2 * len(RELAXATIONS)  # The path is followed from the start, and from the best point.


def kkt_relaxation(pool: Pool) -> Findings:
    """Let IPOPT follow slack * multiplier <= t as t falls (Scholtes, 2001). The relaxation sees across plateaus."""
    scaled = pool.scaled
    program, limits = pool.space.pieces.relaxed
    for x0, y0 in (pool.start, (pool.best.x, pool.best.y)):
        w = np.concatenate([*scaled.from_user(x0, y0), np.zeros(pool.structure.statement.form.k)])
        for t in RELAXATIONS:
            solution = program.ipopt(w, np.array([t]), limits, None, USUAL)
            w = solution.v
        if solution.violation < DISTINCT and solution.value < pool.cutoff():
            x, y = scaled.point_of(w)
            yield from polish(pool, Proposal(x, y))
            if solution.value + DISTINCT < pool.cutoff():
                yield from with_optimal_reply(pool, x, y)


def optimality_binds(pool: Pool) -> bool:
    """Return whether the follower's stationarity has a multiplier at the best point.

    If it has none, the point is stationary for the leader even without the follower's objective. For an LP the
    multiplier is not unique, and says nothing.
    """
    if pool.structure.statement.form.linear:
        return False
    units = pool.scaled.units
    multipliers = pool.best.certificate.mpcc_multipliers.nu / units.y * units.f / units.F
    return not np.abs(multipliers).max() < DISTINCT


def high_point_bound(pool: Pool) -> Findings:
    """Minimise F over the rows of both levels, which must be a convex program, and bound it by its Lagrangian."""
    statement = pool.structure.statement
    form = statement.convex_relaxation
    assert form is not None
    site = Site(statement, np.append(pool.best.x, pool.best.y), POLISHED_TOLERANCE)
    no_parameter = np.zeros(0)
    program = Program(form, Scale(site.units.entries, site.units.F, no_parameter))
    start = site.point / site.units.entries[: form.n]
    limits = statement.limits.over(site.units.entries)
    solution = program.descend(start, no_parameter, limits, program.active_at(start, no_parameter, limits))
    if solution.optimal:
        bound = lagrangian_bound(program, no_parameter, limits, solution, np.zeros(form.n))
        yield Bound(bound.value * site.units.F, "high-point relaxation")
