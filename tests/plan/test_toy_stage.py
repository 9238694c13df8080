"""A new stage takes one file, such as this, and one line in the plan."""

import casadi as ca
import numpy as np
import pytest
from small_problems import problem

from sensbilevel import solve
from sensbilevel.loop.bounds import Bound
from sensbilevel.loop.plans import Rule, Step
from sensbilevel.loop.stage import Stage
from sensbilevel.plan import continuous, rules


class Grid(Stage):
    """Try a grid over the leader's one variable."""

    name = "grid"

    def run(self, pool):
        lower, upper = pool.problem.x_bounds
        for x in np.linspace(lower, upper, 101):
            point = pool.evaluate(x, pool.best.y).feasible_point
            if point is not None:
                yield point
        yield Bound(-1.0, "range of a Gaussian")


@pytest.fixture
def with_grid(monkeypatch):
    usual = continuous.continuous_steps
    step = Step(Grid(), unless=[rules.NO_POINT, Rule("x is a vector", lambda pool: pool.problem.n > 1)])
    monkeypatch.setattr(continuous, "continuous_steps", lambda *given: [*usual(*given), step])


def needle(n=1):
    """F is a bowl with its bottom 0 at x = 2, but for a narrow well of depth 1 at x = 7, which no slope leads to."""

    def F(x, y):
        return ca.sumsqr((x - 2) * (x - 7)) * ca.sumsqr(x) / 1e3 + (y - 2) ** 2 / 1e6 - ca.exp(-1e4 * (y - 7) ** 2)

    return problem(n, F=F, f=lambda x, y: (y - x[0]) ** 2, x_bounds=(0.0, 10.0), x0=2.0)


@pytest.mark.usefixtures("with_grid")
def test_its_points_and_its_bound_reach_the_result():
    result = solve(needle())
    assert result.stage == "grid" and result.x == pytest.approx([7]) and result.objective == pytest.approx(-1, abs=1e-4)
    row = result.stages.set_index("stage").loc["grid"]
    assert result.proved and (row["ran"], row["objective"], row["bound"]) == (True, result.objective, -1)


@pytest.mark.usefixtures("with_grid")
def test_it_is_skipped_by_its_rule_or_by_its_name():
    assert solve(needle(2)).stages.set_index("stage").loc["grid", "note"] == "x is a vector"
    assert solve(needle(), skip=["grid"]).objective == pytest.approx(0, abs=1e-6)
