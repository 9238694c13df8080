"""Solve a problem whose follower has nothing to decide, as the master of a `for_all` that stands alone."""

import math

import casadi as ca
import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import SymbolicStatement, statement_of
from sensbilevel.certify.units import finite
from sensbilevel.loop.bounds import Bound
from sensbilevel.loop.findings import Findings, Finds, NearMiss, Undecided
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import Array, max_norm, rounded
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import WIDEST_ROW, QuadraticProgram
from sensbilevel.numerics.tolerances import EXACT, FAR, TOLERANCE
from sensbilevel.runtime import clock
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.highs import LinearSolver
from sensbilevel.solvers.matrix.mixed import solve_mixed
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Scale, Solution
from sensbilevel.stages.proof.limit import node_limit
from sensbilevel.stages.starts.sampling import starting_points
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.evaluation import inline
from sensbilevel.symbolic.quadratic import read_program

LINEAR_PROGRAM = "linear program"
LOCAL_SOLVES = "local solves"
WIDEST_COSTS = 1e8  # The least cost is the objective's unit, unless it is further than this below the largest.
FLATTEST = 1e-3  # A row's unit is at least this share of its value at the start.
SPARE_STARTS = 32  # They find a region of a tenth of the box, and cost one evaluation each.
NO_MINIMUM = "the objective seems to have no minimum"
NO_PARAMETER = np.zeros(0)


def linear_form(pool: Pool) -> QuadraticProgram | None:
    """Return the problem in (x, y) as an LP or a MILP once the fixed variables are put in, or else None."""

    def read() -> QuadraticProgram | None:
        statement = pool.structure.statement
        is_fixed = statement.widths == 0
        free = np.flatnonzero(~is_fixed).tolist()
        if not statement.symbolic.once(_is_linear_in, tuple(free)):
            return None
        parts = [statement.F, statement.rows]
        if is_fixed.any():
            held = statement.symbol(np.where(is_fixed, statement.limits.lower[: len(is_fixed)], 0.0))
            held[free, 0] = statement.point[free, 0]
            parts = inline(ca.Function("parts", [statement.point], parts), held)
        program = read_program(statement.point, parts[0], parts[1], _limits(pool), statement.integer)
        return program if program is not None and program.is_linear else None

    return pool.memo.once(LINEAR_PROGRAM, read)


def _is_linear_in(statement: SymbolicStatement, free: tuple[int, ...]) -> bool:
    """Return whether F and the rows are affine in these entries of the point. For MX, they must be so in all."""
    variables = statement.point[list(free), 0] if statement.symbol is ca.SX else statement.point
    return is_affine(ca.vertcat(statement.F, statement.rows), variables)


def linear_program(pool: Pool) -> Findings:
    """Let HiGHS solve the `linear_form` in scaled units.

    If those leave a row with coefficients far apart, they may be wrong, and HiGHS may lose the small ones. It then
    solves in the user's units too, and only the lower of the two bounds counts.
    """
    written = linear_form(pool)
    assert written is not None
    units = np.where(written.integer, 1.0, pool.scaled.units.entries[: written.size])
    bound = yield from _solve_in_units(pool, written, units)
    smallest, largest = written.in_units(units).coefficient_ranges()
    if (largest > WIDEST_ROW * smallest).any():
        bound = min(bound, (yield from _solve_in_units(pool, written, np.ones(written.size))))
    yield Bound(bound, LINEAR_PROGRAM) if bound > -math.inf else Undecided(NO_MINIMUM)


def _solve_in_units(pool: Pool, written: QuadraticProgram, units: Array) -> Finds[float]:
    """Propose the optimum, and return the bound. The point comes from an LP with the integers held, which is exact."""
    program = written.in_units(units).balanced()
    costs = np.abs(program.c[program.c != 0])
    unit = max(costs.min(), costs.max() / WIDEST_COSTS) if costs.size else 1.0
    program = program.objective_over(unit)

    bound = math.inf
    if program.integer.any():
        mixed = solve_mixed(program, node_limit())
        if mixed.status != "optimal":
            return math.inf if mixed.status == "infeasible" else -math.inf
        bound = mixed.bound
        places = np.flatnonzero(program.integer)
        program = program.within(program.limits.holding(places, np.round(mixed.v[places])))

    solution = _simplex(program)
    if solution.optimal:
        yield from _propose(pool, solution.v * units)
        return min(bound, solution.value) * unit
    return bound * unit if solution.status == "infeasible" else -math.inf


def _simplex(program: QuadraticProgram) -> Solution:
    """Solve an LP. Rows that are balanced by a coefficient of mere noise can mislead HiGHS, so a failure is checked."""
    solution = LinearSolver().solve(program)
    if solution.optimal:
        return solution
    _, largest = program.coefficient_ranges()
    second = LinearSolver().solve(program.rows_over(np.where(largest > 0, largest, 1.0)))
    return second if second.optimal and second.violation <= EXACT else solution


def local_solves(pool: Pool, count: int) -> Findings:
    """Solve from so many starts, or from one if the problem is convex. Each end is solved again in its own units."""
    statement = pool.structure.statement
    origin = pool.problem._origin  # Of the many nodes of one search, only the root is tested for convexity.
    form = (statement if origin is None else statement_of(origin.problem)).convex_relaxation
    if form is None:
        form = Formulation.of(statement.symbolic.relaxation[0], statement.coefficients)
    units = pool.scaled.units
    entries = units.entries.copy()
    # In the flat tail of a peak, a row's slope is far below its size. In such units MUMPS can loop for ever.
    sizes = finite(statement.expand(statement.start).values)
    entries[form.n :] = np.maximum(entries, FLATTEST * sizes)[form.n :]
    program = Program(form, Scale(entries, units.F, NO_PARAMETER))
    limits = _limits(pool)
    for x, y in _defined_starts(pool, 1 if form.convex else count):
        clock.check()
        start = np.append(*pool.scaled.from_user(x, y))
        solution = program.solve(start, NO_PARAMETER, limits.over(entries))
        if solution.status == "unbounded" or not max_norm(solution.v) < FAR:
            yield Undecided(NO_MINIMUM)
        elif solution.violation > TOLERANCE:
            yield from _propose(pool, program.unscaled(solution).v)
        elif solution.value < pool.cutoff(0.0):
            yield from _propose(pool, _refined(pool, form, limits, program.unscaled(solution).v))


def _defined_starts(pool: Pool, count: int) -> list[tuple[Array, Array]]:
    """Return so many starts. A new case may be undefined at the given one, so such starts give way to spare ones."""

    def is_undefined(start: tuple[Array, Array]) -> bool:
        at = pool.structure.statement.expand(np.append(*start))
        return not math.isfinite(at.F + at.values.sum() + at.entries.sum())

    starts = starting_points(pool.scaled, *pool.start, count, pool.settings.seed)
    if any(map(is_undefined, starts)):
        starts += starting_points(pool.scaled, *pool.start, SPARE_STARTS, pool.settings.seed + 1)
    return sorted(starts, key=is_undefined)[:count]


def _refined(pool: Pool, form: Formulation, limits: Limits, point: Array) -> Array:
    """Return the solution from this point in its own units, which may be far finer than those of the box."""
    units = Site(pool.structure.statement, point, TOLERANCE).units
    program = Program(form, Scale(units.entries, units.F, NO_PARAMETER))
    start = point / units.entries[: form.n]
    limits = limits.over(units.entries)
    solution = program.descend(start, NO_PARAMETER, limits, program.active_at(start, NO_PARAMETER, limits))
    return program.unscaled(solution).v if solution.optimal else point


def _limits(pool: Pool) -> Limits:
    """Return the limits of (x, y) and of the rows, with the idle y held at its reply."""
    return pool.structure.statement.limits.holding(np.array([pool.problem.n]), np.zeros(1))


def _propose(pool: Pool, point: Array) -> Findings:
    problem = pool.problem
    x = np.clip(rounded(point[: problem.n], problem.x_integer), *problem.x_bounds)
    proposal = Proposal(x, problem.y0)
    yield NearMiss(proposal, pool.space.violation(*pool.scaled.from_user(x, problem.y0)))
    yield proposal
