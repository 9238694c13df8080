"""The preheat train. The reference values come from SciPy alone, by experiments/preheat_reference.py."""

import numpy as np
import pytest
from preheat_reference import NOMINAL, SWING, best_slack, grid

from sensbilevel import solve, verify

NAME = "FlexiblePreheatTrain"


def test_the_design_and_its_two_worst_cases(drawn):
    result = solve(NAME)
    assert result.success
    assert result.objective == pytest.approx(177.815844, abs=1e-4)
    assert result.x == pytest.approx([51.853, 42.615, 35.229, 40.483], abs=2e-3)
    assert min(best_slack(result.x, upset) for upset in grid(1, 2).T) > -1e-8

    upsets = result.worst_cases.sort_values("feed_flow").iloc[:, 2:8].to_numpy()
    assert (upsets - NOMINAL) / SWING == pytest.approx(np.array([[-1, 1, 1, 1, 1, 1], [1, -1, -1, -1, -1, 1]]))
    assert drawn(result)["feed"][-1, 1] == pytest.approx(170)


@pytest.mark.parametrize(("flexibility", "cost"), [(0, 137.757194), (1.25, 195.446808)])
def test_the_cost_of_flexibility(flexibility, cost):
    assert solve(NAME, parameters={"flexibility": flexibility}).objective == pytest.approx(cost, abs=1e-4)


def test_no_area_sheds_more_heat_than_the_feed_and_the_water_take():
    assert solve(NAME, parameters={"flexibility": 1.5}).status == "infeasible"


@pytest.mark.parametrize(("factor", "suffices"), [(3.3, False), (3.35, True)])
def test_a_safety_factor_on_the_nominal_design(factor, suffices):
    areas = factor * np.array([28.7767, 12.7504, 29.4484, 34.7425])
    assert (min(best_slack(areas, upset) for upset in grid(1, 2).T) > 0) == suffices
    assert verify(NAME, areas, []).feasible == suffices
