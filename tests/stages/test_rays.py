"""Only a problem whose objective has no bound is called unbounded, however far out its optimum is."""

import casadi as ca
import numpy as np
import pytest
from small_problems import problem

from sensbilevel import Model, solve
from sensbilevel.certify.statement import statement_of
from sensbilevel.stages.searches.rays import runs_off


def open_model(F, f=lambda x, y: (y - x) ** 2, G=None, g=None, top=None, integer=(False, False)):
    model = Model()
    x = model.leader.variable("x", lower=0, upper=top, integer=integer[0], start=1)
    y = model.follower.variable("y", lower=0, integer=integer[1])
    model.leader.minimize(F(x, y))
    model.follower.minimize(f(x, y))
    for level, rows in ((model.leader, G), (model.follower, g)):
        level.subject_to(rows(x, y) if rows else [])
    return model


def both(x, y):
    return -x - y


COVERS = {"f": lambda x, y: y, "g": lambda x, y: y >= x}


@pytest.mark.parametrize(
    "parts",
    [
        {"F": both},
        {"F": lambda x, y: -ca.log(1 + x + y)},
        {"F": both, "integer": (True, False)},
        {"F": both, "integer": (True, True), **COVERS},
        {"F": both, "integer": (False, True), **COVERS},
        {"F": both, "f": lambda x, y: x + 0 * y, "top": 1, "integer": (True, True)},  # along the follower's ties
    ],
)
def test_an_objective_without_a_bound(parts):
    result = solve(open_model(**parts))
    assert (result.status, result.proved, result.bound) == ("unbounded", False, -np.inf)
    assert max(*result.x, *result.y) >= 1e14 and "as far as they were followed" in result.message


@pytest.mark.parametrize(
    ("parts", "best"),
    [
        ({"F": both, "G": lambda x, y: x + y <= 1e12}, -1e12),
        ({"F": both, "G": lambda x, y: x * y <= 1e22}, -2e11),
        ({"F": lambda x, y: x**2 / 1e12 - 2 * y}, -1e12),
        (
            {
                "F": lambda x, y: x**2 / 1e10 - 2 * y,
                "f": lambda x, y: (y - x) ** 2 + 1e-30 * y**4,
                "integer": (True, False),
            },
            -1e10,
        ),
        (
            {"F": lambda x, y: 2 * x - 3 * y, **COVERS, "g": lambda x, y: y >= x / 2 + 4e5, "integer": (True, True)},
            -1_200_001,
        ),
    ],
)
def test_an_optimum_that_is_far_out(parts, best):
    result = solve(open_model(**parts))
    assert result.success and result.objective == pytest.approx(best, rel=1e-6)


def test_a_follower_is_unbounded_only_if_the_judge_finds_it_so():
    far = open_model(lambda x, y: x + y / 1e11, f=lambda x, y: 1e11 * (y / 1e11) ** 4 / 4 - y, top=1)
    assert solve(far).objective == pytest.approx(1) and solve(far, polish=False).status == "failed"
    endless = solve(open_model(lambda x, y: x + y, f=lambda x, y: ca.exp(-y) - y, top=1))
    assert endless.status == "unbounded" and "follower's objective is unbounded" in endless.message


@pytest.mark.parametrize("cost", [0.5, -0.5])
def test_a_pessimist_need_not_run_off_with_the_optimist(cost):
    """Any y up to x is optimal. The optimist gains from both, and the pessimist gets y = 0."""
    model = open_model(lambda x, y: cost * x - y, f=lambda x, y: x + 0 * y, g=lambda x, y: y <= x)
    result = solve(model, pessimistic=True)
    assert solve(model).status == "unbounded"
    assert result.status == "unbounded" if cost < 0 else result.success and abs(result.objective) < 1e-6


@pytest.mark.parametrize(
    ("rows", "step", "expected"),
    [
        (lambda x, y: y - x, 2e14, True),
        (lambda x, y: y - x, 2e9, False),
        (lambda x, y: x + y - 1e17, 2e14, False),
        (lambda x, y: -1 / x, 2e14, True),
    ],
)
def test_a_step_runs_off_if_it_is_long_and_meets_no_limit(rows, step, expected):
    statement = statement_of(problem(F=both, f=lambda x, y: (y - x) ** 2, G=rows))
    assert runs_off(statement, np.full(2, step), np.full(2, 2 * step)) == expected


def test_only_the_stage_horizon_tells_a_far_optimum_from_a_ray():
    given = problem(F=lambda x, y: 1e-34 * x**3 - y, f=lambda x, y: (y - x) ** 2, x_bounds=(0, None))
    assert solve(given).objective == pytest.approx(-2 / 3 * (1e34 / 3) ** 0.5)
    assert solve(given, skip=["horizon"]).status == "unbounded"
