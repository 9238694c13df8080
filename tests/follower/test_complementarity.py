"""The KKT conditions of linear and quadratic problems as matrices, and the searches over their pairs."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from problem_families import random_polyhedral, toll_network

from sensbilevel import BilevelProblem
from sensbilevel.follower.penalty import Penalty
from sensbilevel.follower.quadratic import as_complementarity
from sensbilevel.follower.workspace import workspace
from sensbilevel.prove.sos1 import best_on_pairs
from sensbilevel.runtime.threads import numerics

NODES = 10_000


@pytest.fixture(autouse=True)
def _as_in_a_solve():
    with numerics():
        yield


def tracking(F, f=lambda x, y: (y - x) ** 2, y_bounds=(1, 3)):
    """The follower's reply is x, clipped to its bounds and to y <= 2 + x / 4."""
    x = ca.SX.sym("x")
    y = ca.SX.sym("y")
    built = BilevelProblem(x=x, y=y, F=F(x, y), f=f(x, y), g=y - 2 - x / 4, x_bounds=(-2, 6), y_bounds=y_bounds)
    return workspace(built)


def in_users_units(space, value):
    return space.statement.leader_objective.for_user(value * space.scaled.units.F)


@pytest.mark.parametrize(("x", "y"), [(-1, 1), (2, 2), (3, 2.75), (5, 3)])
def test_the_only_complementary_point_at_an_x_is_its_reply(x, y):
    space = tracking(lambda x, y: (x - 1) ** 2 + 5 * y)
    problem = as_complementarity(space.pieces)
    assert problem.pair_count == 3 and problem.convex and problem.complete
    at_x = problem.program.limits.holding(np.array([0]), x / space.scaled.units.x)
    for sign in (1, -1):
        program = problem.program.within(at_x).with_cost(sign * problem.program.c)
        v, _ = best_on_pairs(replace(problem, program=program), None, np.inf, NODES)
        assert np.concatenate(space.scaled.point_of(v)) == pytest.approx([x, y], abs=1e-5)
        assert problem.slacks(v).min(axis=0) == pytest.approx(0, abs=1e-6)
        assert in_users_units(space, problem.program.value(v)) == pytest.approx((x - 1) ** 2 + 5 * y, abs=1e-4)


@pytest.mark.parametrize(
    "functions",
    [
        {"F": lambda x, y: x**3 + y},
        {"F": lambda x, y: ca.fabs(x) + y},
        {"F": lambda x, y: x + y, "f": lambda x, y: (y - x) ** 4},
        {"F": lambda x, y: x + y, "f": lambda x, y: -((y - x) ** 2)},
    ],
    ids=["cubic leader", "kinked leader", "quartic follower", "concave follower"],
)
def test_other_problems_have_no_such_form(functions):
    assert as_complementarity(tracking(**functions).pieces) is None


def test_a_remote_bound_gets_no_multiplier_and_so_no_proof():
    problem = as_complementarity(tracking(lambda x, y: x + y, y_bounds=(1, 1e12)).pieces)
    assert problem.pair_count == 2 and not problem.complete and not problem.is_well_scaled()


@pytest.mark.parametrize("seed", range(3))
def test_the_duality_gap_makes_a_revenue_from_tolls_linear(seed):
    model, optimum = toll_network(seed)
    space = workspace(model.build())
    problem = as_complementarity(space.pieces)
    assert problem.convex and problem.program.is_linear
    _, run = best_on_pairs(problem, None, np.inf, NODES)
    assert in_users_units(space, run.bound) == pytest.approx(optimum, abs=1e-4)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_branching_finds_the_optimum_and_nothing_below_it(seed, quadratic):
    built, optimum = random_polyhedral(seed, quadratic)
    space = workspace(built)
    problem = as_complementarity(space.pieces)
    v, _ = best_on_pairs(problem, None, np.inf, NODES)
    least = problem.program.value(v)
    assert in_users_units(space, least) == pytest.approx(optimum, rel=1e-4, abs=1e-4)
    better, run = best_on_pairs(problem, None, least - 1e-3, NODES)
    assert better is None and run.ending == "infeasible"


@pytest.mark.parametrize(("start", "minimum"), [(-1.5, (0, 1)), (1.5, (8 / 3, 8 / 3)), (3.5, (8 / 3, 8 / 3))])
def test_the_penalty_descends_across_pieces_to_a_local_minimum(start, minimum):
    """Along the replies, x^2 / 2 - 5 y has a minimum on the lower bound of y, and one where its row first binds."""
    space = tracking(lambda x, y: x**2 / 2 - 5 * y)
    point = Penalty(space).minimum_from(*space.scaled.from_user(np.array([start]), np.array([2.0])))
    assert point.complementary
    assert np.concatenate(space.scaled.point_of(point.v)) == pytest.approx(minimum, abs=1e-9)
