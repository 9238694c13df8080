"""A new kind of follower takes one class, and a place in the table."""

import casadi as ca
import numpy as np
import pytest
from small_problems import problem

from sensbilevel import respond, solve, verify
from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.ties.base import Extreme, Ties
from sensbilevel.lower import kinds
from sensbilevel.lower.base import LowerLevel
from sensbilevel.solvers.solution import Solution


class OnlyReply(Ties):
    def extreme(self, target, within_rows=False):
        return Extreme(self.site.point, self.value(target, self.site.point), exact=True)


class Clipping(LowerLevel):
    """min over a box of |y - x|^2, whose one solution is x clipped to that box."""

    name = "projection onto a box"
    proof_basis = "global"  # No built-in kind says this of a convex follower, so it shows who gave a verdict.

    @classmethod
    def accepts(cls, statement):
        form = statement.form
        if form.k or form.v.shape != form.p.shape:
            return False
        return ca.is_equal(form.objective, ca.sumsqr(form.v - form.p), 10)

    def optimality(self, site):
        y = np.clip(site.x, *site.statement.follower_limits)
        best = Solution(y, float(np.sum((y - site.x) ** 2)), 2 * (site.x - y), 0.0, "optimal")
        return Optimality(best, proof=True, refined=best)

    def optimal_set(self, site, optimality, isolated, thorough):
        return OnlyReply(site, optimality, isolated, thorough)


@pytest.fixture
def model(monkeypatch):
    """The optimum is x = (2, 0.25) and y = (1, 0.25), with F = 4.125."""
    monkeypatch.setattr(kinds, "KINDS", (Clipping, *kinds.KINDS))
    return problem(
        n=2,
        m=2,
        F=lambda x, y: (x[0] - 2) ** 2 + (y[0] - 3) ** 2 + x[1] ** 2 + (y[1] - 0.5) ** 2,
        f=lambda x, y: ca.sumsqr(y - x),
        x_bounds=(-4, 4),
        y_bounds=(0, 1),
    )


@pytest.mark.parametrize("pessimistic", [False, True])
def test_solve_uses_it(model, pessimistic):
    result = solve(model, pessimistic=pessimistic)
    assert result.certificate.follower_optimality == "global"
    assert result.objective == pytest.approx(4.125)
    assert result.y == pytest.approx([1, 0.25], abs=1e-6)


def test_verify_uses_it(model):
    accepted = verify(model, [2, 0.25], [1, 0.25])
    assert (accepted.feasible, accepted.follower_optimality, accepted.stationarity) == (True, "global", "S")
    refuted = verify(model, [2, 0.25], [0.5, 0.25])
    assert (refuted.feasible, refuted.follower_optimality) == (False, "global")
    assert refuted.follower_gap == pytest.approx(1.25)
    assert refuted.better_reply == pytest.approx([1, 0.25])


def test_respond_uses_it(model, monkeypatch):
    monkeypatch.setattr("sensbilevel.solvers.program.Program.descend", None)  # No engine can run.
    response = respond(model, [3, 0.75])
    assert response.y == pytest.approx([1, 0.75])
    assert response.multipliers.bounds == pytest.approx([4, 0])
    assert response.dy_dx == pytest.approx(np.diag([0, 1]))
    assert response.gradient == pytest.approx([2, 2])


def test_other_followers_keep_their_kind(model):
    other = problem(F=lambda x, y: y, f=lambda x, y: ca.cosh(y - x))
    assert verify(other, [1], [1]).follower_optimality == "convex"
