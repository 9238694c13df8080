"""How a kept case moves with the design, and where it can leave its set. The answers are closed forms."""

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model
from sensbilevel.certify.statement import statement_of
from sensbilevel.model.several.forms import as_solved
from sensbilevel.reformulations.cases import AtCases
from sensbilevel.robust.cases import Case
from sensbilevel.robust.exits import ExitFinder
from sensbilevel.robust.opponent import Opponent


def kept(model, design, values, follow=False):
    problem = as_solved(model.build())
    opponent = Opponent(problem._robust[0])
    design = np.array(design, float)
    case = Case(np.array(values, float), np.zeros(0), 0, 0.0)
    moving = opponent.as_followed(design, case) if follow else opponent.as_kept(design, case)
    return problem, moving, not follow and ExitFinder(statement_of(problem)).exits(moving, design)


def window(unit=1.0, is_confined=True):
    model = Model()
    low = model.leader.variable("low", lower=0, upper=10 * unit)
    width = model.leader.variable("width", lower=0, upper=10 * unit)
    model.leader.maximize(width)
    if is_confined:
        model.leader.subject_to(low + width <= 10 * unit)
    cases = model.for_all("window")
    u = cases.variable("u", lower=0, upper=10 * unit)
    cases.subject_to(u >= low, u <= low + width)
    cases.require(u <= 7 * unit)
    return model


@pytest.mark.parametrize("unit", [1e-6, 1, 1e7])
@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_a_case_keeps_its_share_of_a_window_and_never_leaves_it(unit, share):
    _, case, exits = kept(window(unit), [6 * unit, 4 * unit], [(6 + 4 * share) * unit])
    assert case.motion.slope == pytest.approx(np.array([[1, share]]), abs=1e-12)
    assert exits is None


def test_a_window_that_may_pass_a_bound_gives_that_exit():
    _, _, exits = kept(window(is_confined=False), [2, 4], [6])
    assert exits.walls.tolist() == [2]  # the upper bound, after the two rows
    assert exits.depths == pytest.approx([10]) and exits.true_clearances.tolist() == [0]
    assert np.array(exits.ranges).ravel() == pytest.approx([-7, 13])


@pytest.mark.parametrize("share", [0.5, 1])
def test_a_case_keeps_its_share_of_a_ball(share):
    model = Model()
    centre = model.leader.variable("centre", size=2, lower=-1, upper=1)
    radius = model.leader.variable("radius", lower=0.1, upper=3)
    model.leader.maximize(radius)
    cases = model.for_all("ball")
    u = cases.variable("u", size=2)
    cases.subject_to(ca.sumsqr(u - centre) <= radius**2)
    cases.require(u[0] <= 2)
    direction = share * np.array([0.6, 0.8])
    _, case, exits = kept(model, [0.5, 0, 2], [0.5, 0] + 2 * direction)
    assert case.motion.slope == pytest.approx(np.c_[np.eye(2), direction])
    assert exits is None


def test_an_integer_wall_is_cleared_by_a_whole_step():
    model = Model()
    hard = model.leader.variable("hard", size=2, binary=True)
    model.leader.minimize(ca.sum1(hard))
    cases = model.for_all("cuts")
    cut = cases.variable("cut", size=2, binary=True)
    cases.subject_to(3 * cut <= 3 - 3 * hard)
    cases.require(ca.sum1(cut) <= 0.5)
    _, case, exits = kept(model, [0, 0], [0, 1])
    assert case.motion is None
    assert (exits.walls.tolist(), exits.clearances.tolist(), exits.true_clearances.tolist()) == ([1], [3], [3])


def over_a_disc(row):
    model = Model()
    x = model.leader.variable("x", size=2)
    model.leader.minimize(x[0])
    cases = model.for_all("disc")
    u = cases.variable("u", size=2, lower=-1, upper=1)
    cases.subject_to(ca.sumsqr(u) <= 1)
    cases.require(row(x, u) <= 0)
    return model


def test_a_followed_row_agrees_with_the_maximum_to_second_order():
    x = np.array([3.0, 4.0])
    problem, case, _ = kept(over_a_disc(ca.dot), x, x / 5, follow=True)
    leader = AtCases(problem, [case]).apply().leader
    steps = ca.SX.sym("steps", case.step_count)
    errors = []
    for moved in (x + h * np.array([1.1, -0.3]) for h in (0.1, 0.01)):
        _, row, conditions = leader(ca.vertcat(steps, moved), 0)
        solved = ca.solve(*ca.linear_coeff(-conditions, steps))
        errors.append(float(ca.evalf(ca.substitute(row * case.units, steps, -solved))) - np.linalg.norm(moved))
    assert abs(errors[0]) < 1e-4 and errors[0] / errors[1] == pytest.approx(1000, rel=0.1)


def test_only_a_maximum_that_moves_smoothly_is_followed():
    assert kept(over_a_disc(ca.dot), [3, 4], [-0.6, -0.8], follow=True)[1] is None
    tilted = over_a_disc(lambda x, u: 1 - (u[0] - x[0]) ** 2 + x[1] * u[1])
    assert kept(tilted, [0.2, 0], [0.2, 0.1], follow=True)[1] is None
    level = over_a_disc(lambda x, u: x[1] - (u[0] - x[0]) ** 2)
    assert kept(level, [0.2, 0], [0.2, 0.1], follow=True)[1].step_count == 1
