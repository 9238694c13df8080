"""Problems that are derived from another, and the set-up that they take over from it."""

import gc
import pickle
import weakref

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model, solve
from sensbilevel.follower.workspace import rescaled, restricted, with_integers_held, workspace


def tracking(integer=False):
    """The reply is y = gain * x. With gain = 2 the leader's optimum is x = 3."""
    model = Model()
    x = model.leader.variable("x", lower=0, upper=64, integer=integer)
    y = model.follower.variable("y", lower=0, upper=200, integer=integer)
    model.leader.minimize((y - 6) ** 2)
    model.follower.minimize(ca.cosh((y - model.parameter("gain", 2) * x) / 50))
    return model.build()


def test_narrower_bounds_keep_the_units_and_the_follower():
    problem = tracking()
    narrow = restricted(problem, np.array([4.0]), np.array([5.0]))
    assert workspace(narrow).follower is workspace(problem).follower
    assert workspace(narrow).pieces.program is workspace(problem).pieces.program
    assert list(workspace(narrow).scaled.units.x) == [64]
    assert [solve(one)["x"] for one in (narrow, problem)] == pytest.approx([4, 3], abs=1e-5)


def test_other_units_keep_the_statement():
    problem = tracking()
    other = rescaled(problem, np.array([1.0]), np.array([2.0]), np.array([0.5, 8.0]))
    assert workspace(other).statement is workspace(problem).statement
    assert list(workspace(other).scaled.x0) == [2]
    assert solve(other)["x"] == pytest.approx(3, abs=1e-5)


def test_held_integers_keep_the_derivatives():
    problem = tracking(integer=True)
    held = with_integers_held(problem, np.array([2.0]), np.array([4.0]))
    assert workspace(held).statement.symbolic is workspace(problem).statement.symbolic
    assert solve(held).objective == 4


def test_a_derived_problem_has_the_same_units_in_another_process():
    other = rescaled(tracking(), np.array([1.0]), np.array([2.0]), np.array([0.5, 8.0]))
    narrow = pickle.loads(pickle.dumps(restricted(other, np.array([4.0]), np.array([5.0]))))
    assert list(workspace(narrow).scaled.units.entries) == [0.5, 8]


def test_a_problem_with_other_functions_takes_over_nothing():
    narrow = restricted(tracking(), np.array([4.0]), np.array([5.0]))
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    changed = narrow._replace(follower=ca.Function("follower", [x, y], [(y - x) ** 2, ca.SX(0, 1), ca.SX(0, 1)]))
    assert solve(changed)["y"] == pytest.approx(5)


def test_the_shared_set_up_keeps_no_problem_alive():
    problem = tracking()
    other = problem.with_parameters({"gain": 3})
    assert solve(other)["x"] == pytest.approx(2, abs=1e-5)
    references = [weakref.ref(other), weakref.ref(workspace(other)), weakref.ref(workspace(other).statement)]
    del other
    gc.collect()
    assert [reference() for reference in references] == [None] * 3
