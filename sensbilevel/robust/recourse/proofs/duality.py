"""A proof for a linear recourse whose right sides are affine in the case: no multipliers show any case to fail.

By duality the level of the case u is the maximum of d(lam) + c(lam)'u over the multipliers lam of the elastic program,
where d and c are linear. One MILP looks for a pair (u, lam) at which that is positive.

* Each product c_k u_k lies below McCormick's envelope, which is exact for a binary. An integer is a sum of binaries.
* Over the continuous entries, c'u is an LP's optimum. So it equals that LP's dual objective under its KKT conditions,
  which take a binary for each inequality of the set. Those are far fewer than the inequalities of the recourse.
* No bound is guessed. Those on c come from LPs over the multipliers, and those on the set's multipliers from c's.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import WIDEST_ROW, QuadraticProgram, linear_program
from sensbilevel.numerics.tolerances import EXACT, FEASIBLE
from sensbilevel.prove.parametric.unimodular import is_totally_unimodular
from sensbilevel.robust.recourse.elastic import Gives, LinearElastic
from sensbilevel.robust.recourse.inquiry import Inquiry
from sensbilevel.robust.recourse.proofs.listing import Outcome, by_listing
from sensbilevel.robust.sets.boxes import by_linear_programs
from sensbilevel.runtime import clock
from sensbilevel.runtime.highs import set_options
from sensbilevel.solvers.highs import HighsModel, LinearSolver

FAILING_LEVELS = (2e-8, 2e-6)  # The MILP seeks the first level. If it finds a case that passes, it seeks the second.
MAGNIFIED = 2.0**6  # The row of the level is multiplied by this, to lift those levels well above HiGHS's tolerance.
STALLED = 0.8  # The rounds end when no range has shrunk to this share.
TIGHTENINGS = 12  # Each round of LPs narrows the bounds on c, and with them the envelopes that the next round uses.
WIDENING = 1e-7  # A bound from an LP is moved out by this, for the LP's tolerances.
LOOSE = 1e4  # In its unit. A bound of the recourse that lies further out is moved in to this.
NODE_WORK = 4.0  # A node of the MILP costs as much as so many solves of the recourse.

TOO_MANY_NODES = "the MILP over its cases and the multipliers of its recourse needs more nodes"
ILL_SCALED = "its coefficients are too far apart for the MILP over its cases. Lower the big M, or tighten loose bounds"
COUPLED = "a row of its set holds both integer and continuous variables, or an absolute value that nothing bounds"


class _Cases(NamedTuple):
    """The set in variables z of the unit cube, of which the integers are binary. The case is origin + basis z."""

    origin: Array
    basis: Any
    polytope: QuadraticProgram


class _Dual(NamedTuple):
    """The multipliers' polyhedron, whose cost is d, and the matrix of c."""

    program: QuadraticProgram
    slopes: Any


def by_duality(inquiry: Inquiry, tolerance: float, work: float) -> Outcome:
    """Return the outcome within so much work. The set must be a polytope, and the recourse continuous."""
    cases = _in_unit_cube(inquiry)
    if cases is None:
        return Outcome(obstacle=COUPLED)
    # With rows held the multipliers cannot shrink towards zero, so the bounds are far tighter if they exist.
    for gives in (inquiry.operator.gives, Gives(np.ones(inquiry.rows.count))):
        dual = _dual_of(inquiry, cases, gives)
        ranges = _slope_ranges(dual, cases.polytope)
        if ranges is None:
            return Outcome()
        if (np.abs(ranges) <= WIDEST_ROW).all():
            break
    else:
        return Outcome(obstacle=ILL_SCALED)

    program = _with_optimal_cases(dual, cases.polytope, ranges)
    for level in FAILING_LEVELS:
        status, v = _first_point(_above(program, level), int(work / NODE_WORK))
        if status == "kInfeasible":
            return Outcome()
        if v is None:
            return Outcome(obstacle=TOO_MANY_NODES, wants_more_work=True)
        z = v[dual.program.size :][: cases.polytope.size]
        case = inquiry.region.nearest((cases.origin + cases.basis @ z)[: len(inquiry.region.integer)])
        if case is not None:
            outcome = by_listing(inquiry, case[None], tolerance)
            if outcome.failing is not None:
                return outcome
    return Outcome(obstacle=ILL_SCALED)


def _in_unit_cube(inquiry: Inquiry) -> _Cases | None:
    """Return the set with its auxiliaries, or None if a row couples integers with continuous entries."""
    region = inquiry.region
    polyhedron = region.relaxation
    size = len(region.integer)
    box = region.box.followed_by(polyhedron.bounds.at(slice(size, None)))
    if polyhedron.size > size:
        box = by_linear_programs(polyhedron, box, np.arange(size, polyhedron.size))
    widths = box.upper - box.lower
    if not np.isfinite(widths).all():
        return None
    places = []
    steps = []
    for place in np.flatnonzero(widths > 0):
        own = 2.0 ** np.arange(int(widths[place]).bit_length()) if polyhedron.integer[place] else [widths[place]]
        places += [place] * len(own)
        steps += list(own)
    basis = sp.csr_matrix((steps, (places, np.arange(len(places)))), (polyhedron.size, len(places)))
    integer = polyhedron.integer[places]

    has_digits = np.flatnonzero(polyhedron.integer & (widths > 1))
    A = sp.vstack([polyhedron.A @ basis, basis[has_digits]], "csr")
    A.eliminate_zeros()
    of_digits = Limits(np.full(len(has_digits), -np.inf), widths[has_digits])
    limits = polyhedron.row_limits.minus(polyhedron.A @ box.lower).followed_by(of_digits)
    holds_integers = abs(A) @ integer > 0
    holds_others = abs(A) @ ~integer > 0
    if (holds_integers & holds_others).any():
        return None
    is_kept = holds_integers | holds_others
    limits = Limits(np.zeros(len(places)), np.ones(len(places))).followed_by(limits.at(is_kept))
    polytope = linear_program(np.zeros(len(places)), A[is_kept], limits, integer)
    if _has_whole_vertices(polytope.part(np.flatnonzero(~integer), holds_others[is_kept])):
        polytope = replace(polytope, integer=np.ones(len(places), bool))
    return _Cases(box.lower, basis, polytope.balanced())


def _has_whole_vertices(polytope: QuadraticProgram) -> bool:
    """Return True if total unimodularity shows it, as under a whole budget. Binaries can then stand for the set."""
    least, largest = polytope.coefficient_ranges()
    sides = np.array(polytope.row_limits.over(largest))
    sides = sides[np.isfinite(sides)]
    is_whole = (np.abs(sides - np.round(sides)) <= FEASIBLE).all() and (largest - least <= EXACT * largest).all()
    return bool(is_whole) and is_totally_unimodular(polytope.A.sign())


def _dual_of(inquiry: Inquiry, cases: _Cases, gives: Gives) -> _Dual:
    """Return the dual of the elastic program. Its variables are the multipliers of the rows and then of the bounds."""
    rows = inquiry.rows
    size = len(inquiry.region.integer)
    origin = cases.origin[:size]
    elastic = LinearElastic(rows, inquiry.design, inquiry.units, gives)
    primal = elastic.program(origin, rows.bounds)
    in_case = elastic.in_case(origin) @ cases.basis[:size]

    # To narrow a loose bound can only lose a proof, whereas its size would spoil the engine's tolerances.
    lower, upper = primal.bounds
    has_lower = np.flatnonzero(np.isfinite(lower))
    has_upper = np.flatnonzero(np.isfinite(upper))
    nearest = np.clip(0.0, lower, upper)
    lower = np.maximum(lower, nearest - LOOSE)
    upper = np.minimum(upper, nearest + LOOSE)
    identity = sp.identity(primal.size, format="csc")
    of_bounds = np.append(lower[has_lower], -upper[has_upper])
    weights = 1 / np.maximum(np.abs(of_bounds), 1.0)  # Or a multiplier just below zero would gain much.
    in_bounds = sp.hstack([-identity[:, has_lower], identity[:, has_upper]]) @ sp.diags(weights)
    A = sp.hstack([primal.A.T, in_bounds], "csr")
    cost = np.append(-primal.row_limits.upper, weights * of_bounds)
    bound_count = len(has_lower) + len(has_upper)
    floors = np.append(np.where(np.isfinite(primal.row_limits.lower), -np.inf, 0.0), np.zeros(bound_count))
    limits = Limits(floors, np.full(len(floors), np.inf)).followed_by(Limits(-primal.c, -primal.c))
    slopes = sp.hstack([in_case.T, sp.csr_matrix((in_case.shape[1], bound_count))], "csr")
    return _Dual(linear_program(cost, A, limits), slopes)


def _slope_ranges(dual: _Dual, polytope: QuadraticProgram) -> Limits | None:
    """Return bounds on c that hold wherever a case fails, or None if the LPs already show that none does."""
    count = polytope.size
    ranges = Limits(np.full(count, -np.inf), np.full(count, np.inf))
    for _ in range(TIGHTENINGS):
        program = _above(_with_envelopes(dual, polytope, ranges), FAILING_LEVELS[0])
        anywhere = program.with_cost(np.zeros(program.size))
        if LinearSolver().solve(anywhere).status == "infeasible":
            return None
        solver = LinearSolver()
        solver.solve_quickly(anywhere)
        found = np.array(ranges)
        for place, slope in enumerate(dual.slopes):
            clock.check()
            cost = np.append(slope.toarray(), np.zeros(program.size - dual.program.size))
            for side, sign in enumerate((1.0, -1.0)):
                v = solver.solve_for_cost(sign * cost)
                if v is not None:
                    found[side, place] = cost @ v - sign * WIDENING * (abs(cost @ v) + np.abs(cost).max())
        last = ranges
        ranges = Limits(np.maximum(found[0], last.lower), np.minimum(found[1], last.upper))
        has_new_side = (np.isfinite(ranges) & np.isinf(last)).any()
        if not (has_new_side or (ranges.upper - ranges.lower < STALLED * (last.upper - last.lower)).any()):
            break
    return ranges


def _with_envelopes(dual: _Dual, polytope: QuadraticProgram, ranges: Limits) -> QuadraticProgram:
    """Return the program in (lam, z, y) whose cost is d + sum y, where y_k lies below the envelope of c_k z_k."""
    count = polytope.size
    least, greatest = ranges
    has_least = np.abs(least) <= WIDEST_ROW
    has_greatest = np.abs(greatest) <= WIDEST_ROW
    least = np.where(has_least, least, 0.0)
    greatest = np.where(has_greatest, greatest, 0.0)
    identity = sp.identity(count)
    blocks = [
        [dual.program.A, None, None],
        [None, polytope.A, None],
        [None, -sp.diags(greatest), identity],
        [-dual.slopes, -sp.diags(least), identity],
    ]
    sides = np.append(np.where(has_greatest, 0.0, np.inf), np.where(has_least, -least, np.inf))
    limits = dual.program.bounds.followed_by(polytope.bounds).followed_by(_at_most(np.full(count, np.inf)))
    limits = limits.followed_by(dual.program.row_limits).followed_by(polytope.row_limits).followed_by(_at_most(sides))
    cost = np.concatenate([dual.program.c, np.zeros(count), np.ones(count)])
    integer = np.concatenate([dual.program.integer, polytope.integer, np.zeros(count, bool)])
    return linear_program(cost, sp.bmat(blocks, "csr"), limits, integer)


def _with_optimal_cases(dual: _Dual, polytope: QuadraticProgram, ranges: Limits) -> QuadraticProgram:
    """Return the program with envelopes, in which the continuous z maximise c'z, and their y add up to at most that.

    With the set as G z <= h, the further variables are multipliers mu with G'mu = c, and a binary for each inequality
    that allows either its mu or its slack. For any member, mu'slack is at most the range of c'z. That bounds each mu.
    """
    program = _with_envelopes(dual, polytope, ranges)
    places = np.flatnonzero(~polytope.integer)
    if not len(places):
        return program
    part = polytope.part(places, abs(polytope.A) @ ~polytope.integer > 0)
    rows = sp.vstack([sp.identity(part.size), part.A], "csr")
    sides = np.append(part.limits.upper, -part.limits.lower)
    G = sp.vstack([rows, -rows], "csr")[np.isfinite(sides)]
    h = sides[np.isfinite(sides)]
    solver = LinearSolver()
    slacks = h - np.array([solver.solve(part.with_cost(row.toarray().ravel())).value for row in G])
    paired = np.flatnonzero(slacks > FEASIBLE)  # The others are equalities.
    span = np.abs(ranges).max(axis=0)[places].sum()

    def on(first: int) -> Any:
        """Return the matrix that picks the continuous entries from the z or the y, which begin at this place."""
        return sp.identity(program.size, format="csr")[first + places]

    z = on(dual.program.size)
    y = on(dual.program.size + polytope.size)
    c = dual.slopes[places] @ sp.eye(dual.program.size, program.size)
    blocks = [
        [program.A, None, None],
        [-c, G.T, None],
        [sp.csr_matrix(np.ones((1, part.size))) @ y, sp.csr_matrix(-h[None]), None],
        [None, sp.identity(len(h), format="csr")[paired], -sp.diags(span / slacks[paired])],
        [-G[paired] @ z, None, sp.diags(slacks[paired])],
        [None, None, sp.csr_matrix(-np.ones((1, len(paired))))],
    ]
    least_active = part.size - (len(h) - len(paired))  # Some vertex is a maximiser.
    of_rows = np.concatenate([np.zeros(1 + len(paired)), (slacks - h)[paired], [-least_active]])
    highest = np.append(np.full(len(h), np.inf), np.ones(len(paired)))
    limits = program.bounds.followed_by(Limits(np.zeros(len(highest)), highest)).followed_by(program.row_limits)
    limits = limits.followed_by(Limits(np.zeros(part.size), np.zeros(part.size))).followed_by(_at_most(of_rows))
    integer = np.concatenate([program.integer, np.isfinite(highest)])
    return linear_program(np.append(program.c, np.zeros(len(highest))), sp.bmat(blocks, "csr"), limits, integer)


def _above(program: QuadraticProgram, level: float) -> QuadraticProgram:
    """Return the program that maximises its former cost, which must reach this level."""
    row = MAGNIFIED * program.c[None]
    return program.with_rows(row, Limits(np.array([MAGNIFIED * level]), np.array([np.inf]))).with_cost(-program.c)


def _at_most(upper: Array) -> Limits:
    return Limits(np.full(len(upper), -np.inf), upper)


def _first_point(program: QuadraticProgram, nodes: int) -> tuple[str, Array | None]:
    """Return the status of HiGHS's model, and the first point that it finds within so many nodes."""
    model = HighsModel()
    model.set_matrix(program.A)
    model.set_integers(program.integer)
    model.set_cost(program.c)
    model.set_limits(program.limits)
    set_options(model.highs, {"mip_max_nodes": nodes, "mip_max_improving_sols": 1})
    status = model.run()
    return status, model.point() if model.highs.getSolution().value_valid else None
