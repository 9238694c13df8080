"""Rounded kinks against their formula."""

import casadi as ca
import numpy as np
import pytest

from sensbilevel.symbolic.smoothing import Smoothed


def test_each_kink_is_rounded_over_a_width_in_the_variable():
    v, p, width = ca.SX.sym("v"), ca.SX.sym("p"), ca.SX.sym("width")
    smoothed = Smoothed(ca.vertcat(ca.fabs(p * v), ca.fmax(v, 1) + ca.fabs(p)), v, p, width)
    factors = smoothed.factors_at(np.array([2.0]), np.array([-5.0]))
    assert list(factors) == [5, 1]  # The kink in p alone stays.

    evaluate = ca.Function("rounded", [v, p, width, smoothed.factors], [smoothed.expressions])
    expected = [5 * np.hypot(0.3, 0.4), (1.3 + np.hypot(0.7, 0.4)) / 2 + 5]
    assert evaluate(0.3, -5, 0.4, factors).full().ravel() == pytest.approx(expected)
