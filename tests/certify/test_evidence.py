"""The judge's lower bounds, its tests of stationarity and its faces, each on its own and against closed forms."""

import math

import casadi as ca
import numpy as np
import pytest
from small_problems import problem

from sensbilevel.certify.bound import cutting_plane_bound, lagrangian_bound
from sensbilevel.certify.replies import convex_reply
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import statement_of
from sensbilevel.certify.stationarity.adjoint import by_adjoint
from sensbilevel.certify.stationarity.branches import by_branches
from sensbilevel.certify.ties.face import Face
from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Solution

NO_PARAMETER = np.zeros(0)
BOX = Limits(np.array([-2.0]), np.array([2.0]))


def in_one_variable(objective):
    v = ca.SX.sym("v")
    return Program(Formulation(v, ca.SX(0, 1), objective(v), ca.SX(0, 1), convex=True))


@pytest.mark.parametrize(("v", "expected"), [(1.0, (0.0, True)), (1.5, (0.25 - 3.5, False))])
def test_the_lagrangian_bound_follows_the_tangent_to_the_end_of_the_box(v, expected):
    program = in_one_variable(lambda v: (v - 1) ** 2)
    point = Solution(np.array([v]), math.nan, np.zeros(1), 0.0, "optimal")
    assert lagrangian_bound(program, NO_PARAMETER, BOX, point, np.ones(1)) == expected


@pytest.mark.parametrize("start", [1.0, 1.001])
def test_cutting_planes_reach_the_value_at_a_kink_and_do_not_pass_it(start):
    program = in_one_variable(lambda v: ca.fmax(3 * (v - 1), 1 - v) + 7)
    bound = cutting_plane_bound(program, NO_PARAMETER, BOX, np.array([start]), target=8.0)
    assert bound == pytest.approx(7, abs=1e-12)


def solved_at(built, point):
    site = Site(statement_of(built), np.array(point, float), 1e-6)
    return site, convex_reply(site).refined


@pytest.mark.parametrize(
    ("leader", "point", "kind"),
    [
        (lambda x, y: (x - 1) ** 2 + (y - 3) ** 2, [2, 2], "S"),
        (lambda x, y: (x - 1) ** 2 + (y - 3) ** 2, [1, 1], "none"),
        (lambda x, y: y - x, [0, 0], "S"),  # F = max(-x, 0) along the reply.
        (lambda x, y: x - y, [0, 0], "none"),  # F = min(x, 0).
        (lambda x, y: -x, [0, 0], "none"),
    ],
)
def test_both_tests_of_stationarity_over_a_reply_with_a_kink(leader, point, kind):
    site, optimum = solved_at(problem(F=leader, f=lambda x, y: (y - x) ** 2, g=lambda x, y: -y), point)
    kkt_point = site.with_multipliers(optimum)
    dense, sparse = by_branches(site, kkt_point, []), by_adjoint(site, kkt_point)
    assert dense.kind == sparse.kind == kind
    if kind == "S":
        assert sparse.multipliers == pytest.approx(dense.multipliers, abs=1e-9)


def test_a_face_spans_the_tied_replies_and_no_more():
    """At x = 3 the optimal replies are the segment from (1, 2, 0) to (2, 1, 0)."""
    built = problem(m=3, F=lambda x, y: ca.sum1(y), f=lambda x, y: (y[0] + y[1] - x) ** 2 + y[2], y_bounds=(0, 2))
    face = Face(*solved_at(built, [3, 1.5, 1.5, 0]), replies_move=True)

    def furthest(*slope):
        return face.point(face.vertex(np.array([0, *slope], float)).v)[1:]

    assert furthest(2, 1, 1) == pytest.approx([2, 1, 0])
    assert furthest(-1, 0, 1) == pytest.approx([1, 2, 0])
    face.hold(np.array([True, False, False]))
    assert furthest(0, 1, 1) == pytest.approx(face.origin[1:])
