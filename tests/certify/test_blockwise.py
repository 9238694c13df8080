"""The verdict on a follower of independent blocks holds for each block, in its own units."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_problems import problem

from sensbilevel import solve, verify
from sensbilevel.certify import globally
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import statement_of
from sensbilevel.lower.kinds import lower_level
from sensbilevel.solvers.search.searcher import Searcher

DEEPER, _, SHALLOWER = np.sort(np.roots([4, 0, -4, 0.2]).real)  # the wells of (y^2 - 1)^2 + 0.2 y


def well(y):
    return (y**2 - 1) ** 2 + 0.2 * y


def weighted(term, weights, **parts):
    """The leader does not see y, so only the follower's gap can reject a point."""
    return problem(
        m=len(weights), F=lambda x, y: x**2, f=lambda x, y: ca.dot(ca.DM(weights), term(y)), y_bounds=(-2, 2), **parts
    )


@pytest.mark.parametrize("count", [2, 20])
@pytest.mark.parametrize("share", [1e-8, 1e-16])
def test_a_small_block_in_the_wrong_well_is_found(count, share):
    built = weighted(well, np.append(np.full(count - 1, 1e4), 1e4 * share))
    y = np.full(count, DEEPER)
    assert verify(built, [0], y).feasible
    y[-1] = SHALLOWER
    certificate = verify(built, [0], y)
    assert not certificate.feasible
    assert_allclose(certificate.better_reply, DEEPER, atol=1e-7)


@pytest.mark.parametrize("count", [2, 300])
def test_a_small_convex_block_is_solved_and_judged_in_its_own_units(count):
    built = weighted(lambda y: ca.exp(y) - 2 * y, np.append(np.ones(count - 1), 1e-12))
    y = np.full(count, np.log(2))
    assert verify(built, [0], y).follower_optimality == "convex"
    y[-1] += 0.05
    certificate = verify(built, [0], y)
    assert not certificate.feasible
    assert_allclose(certificate.better_reply, np.log(2), atol=1e-7)
    result = solve(built)
    assert result.success
    assert_allclose(result.y, np.log(2), atol=1e-3)


def test_a_narrow_well_in_one_of_many_constrained_blocks_is_found():
    """Its width is a ten-thousandth of the box, so no sample hits it, and only the subdivision can."""
    count = 12
    depths = np.where(np.arange(count) == 7, 3.0, 0.01)
    places = np.linspace(-1.5, -0.5, count)

    def f(x, y):
        a, b = y[:count], y[count:]
        return ca.sum1(
            (a - 1) ** 2 / 9 + (b - 1) ** 2 / 9 - depths * ca.exp(-((a - places) ** 2 + (b + 0.3) ** 2) / 1e-7)
        )

    built = problem(m=2 * count, F=lambda x, y: x**2, f=f, g=lambda x, y: y[:count] + y[count:] - 1, y_bounds=(-2, 2))
    certificate = verify(built, [0], np.full(2 * count, 0.5))
    expected = np.full(2 * count, 0.5)
    expected[[7, count + 7]] = places[7], -0.3
    assert_allclose(certificate.better_reply, expected, atol=1e-5)


def test_identical_blocks_are_searched_once(monkeypatch):
    searched = []
    original = Searcher.at_every_scale

    def counting(self, instances, *rest):
        searched.append(len(instances.p))
        return original(self, instances, *rest)

    monkeypatch.setattr(Searcher, "at_every_scale", counting)
    assert verify(weighted(well, np.tile([2.0, 3.0], 20)), [0], np.full(40, DEEPER)).feasible
    assert sum(searched) == 2


def test_convex_blocks_beside_a_nonconvex_one_need_no_global_solver(monkeypatch):
    solved = []
    original = globally._solve_block
    monkeypatch.setattr(globally, "_solve_block", lambda *arguments: solved.append(1) or original(*arguments))
    rates = np.linspace(2, 3, 5)
    f = lambda x, y: well(y[0]) + ca.sum1(ca.exp(y[1:]) - rates * y[1:])  # noqa: E731
    built = problem(m=6, F=lambda x, y: x**2, f=f, y_bounds=(-2, 2))
    assert verify(built, [0], np.append(DEEPER, np.log(rates)), prove=True).follower_optimality == "global"
    assert len(solved) == 1


def test_the_leader_chooses_among_the_ties_of_every_block():
    count = 40
    heights = np.linspace(1, 1.5, count)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], count)
    built = problem(
        m=count,
        F=lambda x, y: x**2 + ca.dot(signs, y),
        f=lambda x, y: ca.sumsqr(y**2 - heights**2),
        y_bounds=(-2, 2),
    )
    lower = lower_level(built)
    reply = lower.judged(Site(statement_of(built), np.append(0, heights), 1e-8))
    assert len(reply.optimality.ties) == count
    assert_allclose(lower.favourite(reply).site.y, -signs * heights, atol=1e-7)
    assert verify(built, [0], heights).worst_objective == pytest.approx(heights.sum())


def test_one_block_without_a_feasible_point_leaves_no_reply():
    floors = np.append(np.linspace(0.5, 1, 19), 5)
    built = weighted(well, np.full(20, 2.0), g=lambda x, y: floors - y**2)
    assert not lower_level(built).solve(np.zeros(1), np.ones(20)).optimal
