"""The parts of `alm`, each against a closed form."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_problems import problem

from sensbilevel import solve
from sensbilevel.follower.tracking import Tracker
from sensbilevel.follower.workspace import workspace
from sensbilevel.methods.alm.entry import nearest_defined, onto_domain
from sensbilevel.methods.alm.kinks import leave_kink, sample_gradients
from sensbilevel.methods.alm.merit import Merit
from sensbilevel.methods.alm.restoration import Restoration
from sensbilevel.methods.alm.subproblem import Subproblem

PENALTY = 10.0


class Stated:
    """A problem's workspace and merit function, read and called in the user's units."""

    def __init__(self, n=1, m=1, **parts):
        self.problem = problem(n, m, **{"f": lambda x, y: ca.sumsqr(y - x), "x_bounds": (-2, 2)} | parts)
        self.space = workspace(self.problem)
        self.units = self.space.scaled.units
        self.merit = Merit(self.space.scaled, Tracker(self.space.follower, self.space.scaled.y0), PENALTY, lambda: None)

    def at(self, *x):
        return self.merit(np.array(x) / self.units.x)

    def x_of(self, iterate):
        return iterate.x * self.units.x


@pytest.mark.parametrize("x", [-1.5, 0.4, 1.3])
def test_the_merit_and_its_residuals_are_the_papers(x):
    # The reply is y = x, so all three functions are known in x.
    stated = Stated(F=lambda x, y: x * y, G=lambda x, y: y - 1, H=lambda x, y: x + y - 1)
    units = stated.units
    mu = 0.7
    nu = -0.2
    stated.merit.mu[:2] = [mu, nu]
    G = (x - 1) / units.G[0]
    H = (2 * x - 1) / units.H[0]
    new_mu = max(0, mu + PENALTY * G)
    new_nu = nu + PENALTY * H

    iterate = stated.at(x)

    penalty_terms = (new_mu**2 - mu**2 + new_nu**2 - nu**2) / (2 * PENALTY)
    assert iterate.merit == pytest.approx(x**2 / units.F + penalty_terms)
    assert_allclose(iterate.gradient / units.x, 2 * x / units.F + new_mu / units.G + 2 * new_nu / units.H)
    residuals = stated.merit.residuals(iterate)
    assert (residuals.feasibility, residuals.complementarity) == pytest.approx((max(G, abs(H)), abs(new_mu * G)))


def test_the_subproblem_ends_at_the_minimum_of_the_quadratic_penalty():
    stated = Stated(F=lambda x, y: -y, G=lambda x, y: y - 1)
    visited = []

    best = Subproblem(stated.merit, stated.at(0.0), visited.append, 1e-9, np.inf).solve(1e-8, 100)

    assert_allclose(stated.x_of(best), 1 + stated.units.G**2 / (PENALTY * stated.units.F), atol=1e-7)
    assert visited[-1] is best and (np.diff([iterate.merit for iterate in visited]) < 0).all()


def test_a_start_on_a_kink_leaves_to_the_side_that_descends():
    # The reply is max(x, 0), so F falls with slope 1 to the right of 0, and with slope 2 to its left.
    stated = Stated(F=lambda x, y: 2 * x - 3 * y, y_bounds=(0, 5))
    assert stated.x_of(leave_kink(stated.merit, stated.at(0.0))) < 0


def test_gradient_sampling_follows_a_valley_whose_floor_is_a_kink():
    # The reply is max(x[0], 0), so F = 10 |x[0]| + x[1], and steepest descent only crosses the valley.
    stated = Stated(2, F=lambda x, y: 10 * (2 * y - x[0]) + x[1], f=lambda x, y: (y - x[0]) ** 2, y_bounds=(0, 5))

    best = sample_gradients(stated.merit, stated.at(1e-9, 1.0), [], lambda iterate: None)

    across, along = stated.x_of(best)
    assert abs(across) < 1e-6 and along < 0.9


def test_an_undefined_start_moves_to_a_defined_point():
    stated = Stated(F=lambda x, y: y - ca.log(x), x0=1)
    assert stated.at(-1.0) is None
    found = nearest_defined(stated.space, stated.merit, -1 / stated.units.x, search=False)
    assert 0 < stated.x_of(found) < 1


def test_a_start_with_an_unbounded_follower_moves_into_the_leaders_constraints():
    stated = Stated(F=lambda x, y: y, G=lambda x, y: 0.5 - x, f=lambda x, y: x * y, y_bounds=(0, np.inf), x0=1)
    assert stated.at(-1.0) is None
    found = nearest_defined(stated.space, stated.merit, -1 / stated.units.x, search=False)
    assert_allclose(stated.x_of(found), 0.5, atol=1e-6)


def test_a_start_without_a_reply_moves_to_the_edge_of_the_followers_domain():
    stated = Stated(F=lambda x, y: y, g=lambda x, y: x - y, y_bounds=(0, 1))
    outside = stated.at(1.8)
    edge = onto_domain(stated.space, stated.merit, outside, search=False)
    assert outside.reply.shortfall > 0 and edge.reply.shortfall == pytest.approx(0, abs=1e-9)
    assert_allclose(stated.x_of(edge), 1)


def test_restoration_removes_the_violation_that_the_penalty_leaves():
    stated = Stated(F=lambda x, y: -y, G=lambda x, y: y**2 - 2)
    restoration = Restoration(stated.space, stated.merit, 1e-6)
    restoration.finish(stated.at(np.sqrt(2) + 1e-5))
    assert_allclose(stated.x_of(restoration.best_projection()), np.sqrt(2), rtol=1e-12)


def test_the_penalty_grows_only_while_the_violation_fails_to_halve():
    circle = problem(F=lambda x, y: -y, f=lambda x, y: (y - x) ** 2, G=lambda x, y: y**2 - 2, x_bounds=(0, 9))
    history = solve(circle, polish=False, options={"penalty": 1e-3, "penalty_growth": 3}).history
    violations = history["feasibility"].to_numpy()
    penalties = history["penalty"].to_numpy()
    too_slow = (violations[1:-1] > violations[:-2] / 2) & (violations[1:-1] > 1e-5)
    assert too_slow.any() and not too_slow.all()
    assert_allclose(penalties[2:] / penalties[1:-1], np.where(too_slow, 3, 1))
