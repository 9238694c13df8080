"""A leader's variable at zero has no size, and a wrong guess of its length must not blind the judge."""

import casadi as ca
import pytest

from sensbilevel import Model, verify


@pytest.mark.parametrize("unit", [3e-3, 1e-3, 1e-4])
def test_a_follower_that_explodes_in_x_is_judged_by_its_own_moves(unit):
    model = Model()
    x = model.leader.variable("x", lower=0)
    y = model.follower.variable("y", lower=0, upper=5)
    model.leader.minimize(y)
    model.follower.minimize(ca.cosh(y - x / unit - 3))
    assert not verify(model, [0], [0]).feasible
    assert verify(model, [0], [3]).feasible


def test_an_x_that_is_zero_but_for_a_solvers_error_still_leaves_a_tie():
    assert verify("KleniatiAdjiman2014Ex3", [-1e-9], [1]).feasible
