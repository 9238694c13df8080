"""The merchant's expansion. The reference values come from SciPy alone, by experiments/merchant_reference.py."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from sensbilevel import catalogue, load, plot, solve

REFERENCE = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "merchant_reference.py"))


def test_the_plan_for_eight_years_is_proved(solved):
    result = solved("MerchantExpansion")
    assert result.success and result.proved
    assert result.objective == pytest.approx(catalogue().set_index("name").best["MerchantExpansion"], rel=1e-7)
    assert result.objective == pytest.approx(REFERENCE["worth"](result["built"]), rel=1e-7)

    installed = result["built"].cumsum(axis=0).astype(int)
    prices = [REFERENCE["market"](year, tuple(modules))[1] for year, modules in enumerate(installed)]
    shown = plot(result, kind="model").axes[1].images[0].get_array()
    assert np.array(shown) == pytest.approx(np.transpose(prices))


@pytest.mark.parametrize("pessimistic", [False, True])
def test_a_short_horizon_has_the_plan_of_dynamic_programming(pessimistic):
    value, plan = REFERENCE["best_plan"](years=3)
    result = solve(load("MerchantExpansion", {"years": 3}), pessimistic=pessimistic)
    assert result.proved
    assert result.objective == pytest.approx(value, rel=1e-7)
    assert result["built"].tolist() == list(map(list, plan))
