"""The part of an objective that its level cannot change."""

import casadi as ca
import numpy as np
import pytest

from sensbilevel.symbolic.constants import split_constant
from sensbilevel.symbolic.objective import Objective, SymbolicObjective


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    ("written", "constant"),
    [
        (lambda v: v[0] ** 2 + 1e6 - v[1], 1e6),
        (lambda v: -(7 - v[0] * v[1]) - 2, -9),
        (lambda v: 3 * (v[0] + 5) / 2, 7.5),
        (lambda v: ca.exp(v[0] + 1) + (v[1] - 5) ** 2, 0),
        (lambda v: v[1] + 1e7 * (1 - v[0]), 0),  # which is exactly v[1] where the switch is on
    ],
)
def test_the_rest_and_the_constant_add_up(symbol, written, constant):
    v = symbol.sym("v", 2)
    rest, found = split_constant(written(v), v, symbol(0, 1))
    parts = ca.Function("parts", [v], [written(v), rest])([0.3, -1.7])
    assert found == constant and float(parts[0]) == pytest.approx(float(parts[1]) + constant, rel=1e-14)


def test_a_sum_whose_terms_are_shared_is_not_multiplied_out():
    """Written out, it has 2^60 terms."""
    v = ca.SX.sym("v")
    total = ca.sin(v)
    for _ in range(60):
        total = total + (total - v)
    rest, constant = split_constant(total + 4, v, ca.SX(0, 1))
    assert constant == 4 and float(ca.Function("rest", [v], [rest])(0)) == 0


def test_no_term_that_the_level_cannot_change_adds_to_the_size():
    v, p = ca.SX.sym("v", 2), ca.SX.sym("p")
    symbolic = SymbolicObjective(3 * v[0] + 1e5 * v[1] + 1e6 * p + 50, v, p, ca.SX(0, 1))
    objective = Objective(symbolic, -1.0, np.array([np.nan, 1.0]))
    value = 3 * 2 + 1e5 + 1e6 * 4
    assert objective.size(value, np.array([4.0])) == 6 and objective.for_user(value) == -(value + 50)
