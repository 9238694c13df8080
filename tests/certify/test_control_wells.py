"""A large control problem whose two minima differ in the whole trajectory."""

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model
from sensbilevel.certify.statement import statement_of
from sensbilevel.lower.verification import certify
from sensbilevel.solvers.program import Program

STEPS = 300


@pytest.mark.parametrize("tilt", [0.1, -0.1])
def test_the_trajectory_through_the_shallower_well_is_refuted(tilt):
    model = Model()
    x = model.leader.variable("x", lower=-1, upper=1)
    place = model.follower.variable("place", size=STEPS + 1, lower=-2, upper=2)
    speed = model.follower.variable("speed", size=STEPS + 1)
    force = model.follower.variable("force", size=STEPS, lower=-60, upper=60)
    model.follower.subject_to(
        place[1:] == place[:-1] + speed[:-1] / STEPS,
        speed[1:] == speed[:-1] + (force - ca.sin(place[:-1])) / STEPS,
        place[0] == 0,
        speed[0] == 0,
        place[STEPS] == 0,
    )
    model.follower.minimize((1e-3 * ca.sumsqr(force) + 3 * ca.sum1((place**2 - 1) ** 2 + x * place)) / STEPS)
    model.leader.minimize(place[STEPS // 2] + x**2)
    problem = model.build()
    statement = statement_of(problem)
    arch = np.append(np.sin(np.linspace(0, np.pi, STEPS + 1)), np.zeros(2 * STEPS + 1))
    p = np.array([tilt])
    program = Program(statement.form)
    shallow, deep = (program.interior_point(sign * arch, p, statement.follower_limits) for sign in np.sign([*p, *-p]))

    assert deep.value < shallow.value - 0.1
    assert not certify(problem, p, shallow.v).feasible
    assert certify(problem, p, deep.v).feasible
