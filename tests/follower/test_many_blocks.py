"""The reply of a nonconvex follower of many blocks, as a method follows it."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_problems import problem

from sensbilevel.follower.tracking import Tracker
from sensbilevel.follower.workspace import workspace
from sensbilevel.solvers.program import Program

COUNT = 24
SWITCHES = np.linspace(-0.8, 0.8, COUNT)


def test_each_block_jumps_to_its_deeper_well_as_x_moves():
    f = lambda x, y: ca.sum1((y**2 - 1) ** 2 + 0.3 * (x - SWITCHES) * y)  # noqa: E731
    space = workspace(problem(m=COUNT, F=lambda x, y: x, f=f, x_bounds=(-1, 1), y_bounds=(-2, 2)))
    units = space.scaled.units
    tracker = Tracker(space.follower, space.scaled.y0)
    for x in np.linspace(-1, 1, 8):
        reply = tracker.reply(x / units.x)
        wells = [np.sort(np.roots([4, 0, -4, 0.3 * (x - switch)]).real) for switch in SWITCHES]
        expected = np.array([own[0] if x > switch else own[-1] for own, switch in zip(wells, SWITCHES)])
        assert_allclose(reply.y * units.y, expected, atol=1e-8)
        slope = reply.pull_back(units.y, 0.0, 1) / units.x
        assert slope == pytest.approx((-0.3 / (12 * expected**2 - 4)).sum())


def test_outside_the_domain_only_the_infeasible_blocks_are_relaxed(monkeypatch):
    """Block i needs y >= its switch - x, and y <= 1."""
    monkeypatch.setattr(Program, "interior_point", lambda *_: pytest.fail("IPOPT was called"))
    built = problem(
        m=COUNT,
        F=lambda x, y: x,
        f=lambda x, y: ca.sum1(ca.cos(y) + 2 * y),
        g=lambda x, y: SWITCHES - x - y,
        x_bounds=(-1, 1),
        y_bounds=(-2, 1),
    )
    space = workspace(built)
    units = space.scaled.units
    tracker = Tracker(space.follower, space.scaled.y0)
    for x in (-0.5, 0.5, -0.3):
        reply = tracker.reply(x / units.x)
        missing = np.maximum(SWITCHES - x - 1, 0) / units.g
        assert_allclose(reply.y * units.y, np.minimum(SWITCHES - x, 1), atol=1e-8)
        assert reply.shortfall == pytest.approx(missing.sum(), abs=1e-8)
        assert reply.pull_back(np.zeros(COUNT), 1.0, 1) / units.x == pytest.approx(-(1 / units.g)[missing > 0].sum())
