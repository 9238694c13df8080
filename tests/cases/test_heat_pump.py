"""The hybrid heat pump. The reference values come from SciPy alone, by experiments/heat_pump_reference.py."""

import runpy
from pathlib import Path

import pytest

from sensbilevel import load, solve

REFERENCE = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "heat_pump_reference.py"))


def test_the_design_for_400_scenarios():
    result = solve("HybridHeatPump")
    assert result.success
    assert result.objective == pytest.approx(65.409084, abs=1e-4)
    assert result.x == pytest.approx([69.95, 976.5], rel=5e-3)
    for i in range(0, 400, 20):
        expected = REFERENCE["operation"](i, *result.x, passed_on=0)
        assert [result[f"share{i}"], result[f"flow{i}"]] == pytest.approx(expected, abs=1e-3)


def test_operators_who_pay_for_the_carbon_lower_the_owners_cost(drawn):
    own_bill, with_carbon = (solve(load("HybridHeatPump", {"scenarios": 5, "passed_on": share})) for share in (0, 1))
    assert with_carbon.objective < own_bill.objective - 1
    assert drawn(own_bill)["optimum"].tolist() == [[own_bill["rating"], own_bill.objective]]
