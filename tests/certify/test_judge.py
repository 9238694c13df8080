"""Claims that loose bounds, penalties, huge values and trace amounts must not get past the judge."""

import casadi as ca
import numpy as np
import pytest
import truth
from numpy.testing import assert_allclose
from scipy.special import softmax
from small_problems import problem

from sensbilevel import Method, Model, Outcome, respond, solve, verify


@pytest.mark.parametrize("seed", range(48))
def test_hard_models_against_their_exact_answers(seed):
    assert truth.faults(seed)[1] == []


@pytest.mark.parametrize("top", [60, 100, 700])
def test_a_steep_row_has_no_allowance_from_elsewhere_in_the_box(top):
    built = problem(F=lambda x, y: -x, G=lambda x, y: ca.exp(x) - 2 - y, f=lambda x, y: y**2, x_bounds=(0, top))
    assert not verify(built, [np.log(2) + 1e-5], [0]).feasible
    assert solve(built).x[0] == pytest.approx(np.log(2), abs=1e-9)


def test_a_huge_toll_on_an_unused_arc_hides_no_better_route():
    built = problem(
        m=3,
        F=lambda x, y: -x * y[2],
        f=lambda x, y: 17.4 * y[0] + 12 * y[1] + x * y[2],
        h=lambda x, y: ca.sum1(y) - 1,
        y_bounds=(0, np.inf),
    )
    assert verify(built, [5e13], [1, 0, 0]).follower_gap == pytest.approx(5.4)
    assert verify(built, [5e13], [0, 1, 0]).feasible and not verify(built, [5e13], [0, 0.999, 0]).feasible


def test_a_violation_within_the_tolerance_cannot_pay_for_a_gap():
    built = problem(m=2, F=lambda x, y: x, f=lambda x, y: y[0] + 1e7 * y[1], y_bounds=(0, 1))
    assert verify(built, [0], [1, -1e-7]).follower_gap == pytest.approx(1)


@pytest.mark.parametrize("size", [1, 1e9, 1e14])
def test_the_violation_of_an_accepted_point_is_within_the_stated_tolerance(size):
    built = problem(m=3, F=lambda x, y: x, f=lambda x, y: ca.sumsqr(y), h=lambda x, y: size * (ca.sum1(y) - x))
    certificate = verify(built, [0.3], [0.1] * 3)
    assert certificate.feasible and 0 < certificate.follower_violation <= certificate.tolerance
    assert not verify(built, [0.3], [0.10001] * 3).feasible


@pytest.mark.parametrize("leader", ["objective", "row"])
@pytest.mark.parametrize("follower", ["entropy", "weak"])
def test_the_leader_is_judged_at_the_accurate_reply(leader, follower):
    energy = np.array([0, 40.0])
    exact = softmax(-energy) if follower == "entropy" else np.array([1, 0.5])
    parts = {
        "entropy": {"f": lambda x, y: ca.dot(y, energy + ca.log(y)), "h": lambda x, y: ca.sum1(y) - 1, "y0": 0.5},
        "weak": {  # The row makes one block of the two terms, which would otherwise be judged apart.
            "f": lambda x, y: 1e3 * ca.cosh(y[0] - 1) + 1e-14 * (y[1] - 0.5) ** 2,
            "g": lambda x, y: ca.sum1(y) - 5,
        },
    }[follower]
    wish = {"F": lambda x, y: y[1] / exact[1]}
    if leader == "row":
        wish = {"F": lambda x, y: x, "G": lambda x, y: y[1] - 0.9 * exact[1]}
    built = problem(m=2, y_bounds=(1e-30, 2), **parts, **wish)
    certificate = verify(built, [0], exact * [1, 0.5])
    assert not certificate.feasible and "accurately solved" in certificate.message
    assert_allclose(certificate.better_reply, exact, rtol=1e-8)
    assert verify(built, [0], exact).feasible == (leader == "objective")


def test_another_optimal_reply_is_no_inaccurate_one():
    built = problem(
        m=2, F=lambda x, y: y[0], f=lambda x, y: x * ca.sum1(y), g=lambda x, y: 1 - ca.sum1(y), y_bounds=(0, 1)
    )
    assert all(verify(built, [2], [share, 1 - share]).feasible for share in (0, 1e-7, 0.3, 1))


@pytest.mark.parametrize(
    ("parts", "y", "label"),
    [
        ({"f": lambda x, y: ca.fabs(y - x) + 0.5 * y}, 1, "convex"),
        ({"f": lambda x, y: (y - x) ** 4}, 1, "convex"),
        ({"f": lambda x, y: y, "g": lambda x, y: (y - x) ** 2}, 1, "convex"),
        ({"f": lambda x, y: ca.exp(-y) + ca.floor(y / 9), "y_bounds": (0, 5)}, 5, "search"),
    ],
    ids=["kink", "flat", "no multipliers", "step"],
)
def test_a_proof_is_a_lower_bound(parts, y, label):
    certificate = verify(problem(F=lambda x, y: x, **parts), [1], [y])
    assert certificate.feasible and certificate.follower_optimality == label


def test_no_bound_is_no_proof(monkeypatch):
    from sensbilevel.certify import bound, replies

    monkeypatch.setattr(replies, "lagrangian_bound", lambda *_: bound.LagrangianBound(-np.inf, False))
    monkeypatch.setattr(replies, "cutting_plane_bound", lambda *_: -np.inf)
    certificate = verify("ClarkWesterberg1990", [1], [3])
    assert certificate.feasible and certificate.follower_optimality == "search"


@pytest.mark.parametrize("plants", [5, 60, 61, 250])
def test_a_demand_that_cannot_be_met_has_no_reply(plants):
    built = problem(
        m=plants, F=lambda x, y: x, f=lambda x, y: ca.sumsqr(y), h=lambda x, y: ca.sum1(y) - x, y_bounds=(0, 1)
    )
    assert respond(built, [1.2 * plants]).status == "infeasible"


def test_a_solve_keeps_its_start():
    built = problem(F=lambda x, y: -x * y, f=lambda x, y: (x - 20) * y, x_bounds=(0, 100), y_bounds=(100, 1000))
    assert solve(built, x0=[20]).objective == pytest.approx(-20000)


@pytest.mark.parametrize("polish", [True, False])
def test_a_feasible_start_is_never_infeasible(polish):
    lost = Method("lost", lambda *_: lambda x0, y0, monitor: Outcome([8.0], [0.0], "infeasible"))
    result = solve("ClarkWesterberg1990", method=lost, x0=[1.5], polish=polish)
    assert result.success and result.objective <= 6.25 + 1e-9


class Refusing(ca.Callback):
    """A square root that raises below zero."""

    def __init__(self):
        ca.Callback.__init__(self)
        self.construct("refusing", {"enable_fd": True})

    def eval(self, arguments):
        if float(arguments[0]) < 0:
            raise ValueError("negative")
        return [float(arguments[0]) ** 0.5]


def failing_roots():
    z, p = ca.SX.sym("z"), ca.SX.sym("p")
    root = ca.rootfinder("root", "newton", ca.Function("g", [z, p], [z**2 - p]), {"max_iter": 30})
    flow = ca.integrator("flow", "cvodes", {"x": z, "p": p, "ode": ca.sqrt(p)}, 0, 1, {"reltol": 1e-10})
    callback = Refusing()
    return {"rootfinder": lambda y: root(1, y), "integrator": lambda y: flow(x0=0, p=y)["xf"], "callback": callback}


@pytest.mark.parametrize("start", [2, -0.5])
@pytest.mark.parametrize("kind", ["rootfinder", "integrator", "callback"])
def test_a_call_that_fails_is_an_undefined_point(kind, start, capfd):
    root, model = failing_roots()[kind], Model(symbol=ca.MX)
    x, y = model.leader.variable("x", lower=0, upper=1), model.follower.variable("y", lower=-1, upper=4, start=start)
    model.leader.minimize((x - 0.5) ** 2)
    model.follower.minimize((root(y) - 1 - x) ** 2)
    result = solve(model)
    assert result.success and result["y"] == pytest.approx(2.25, abs=1e-3)
    assert "undefined" in verify(model, [0.5], [-0.5]).message and capfd.readouterr() == ("", "")
