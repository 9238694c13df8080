"""What a result claims is true, and what was not shown is said. Each answer here is worked out by hand."""

import casadi as ca
import pytest
from small_problems import problem

from sensbilevel import Method, Model, Outcome, Result, solve, verify
from sensbilevel.runtime import clock
from sensbilevel.stages.proof.proof import Proof

VIEWS = pytest.mark.parametrize("pessimistic", [False, True], ids=["optimistic", "pessimistic"])


def crews(top=6, least=0):
    """The contractor hires the fewest crews that cover the jobs, and the client gains from each."""
    model = Model()
    jobs = model.leader.variable("jobs", lower=0, upper=top, integer=True)
    hired = model.follower.variable("hired", lower=0, integer=True)
    model.follower.minimize(hired)
    model.follower.subject_to(hired >= least + 2 * jobs)
    model.leader.maximize(hired - jobs)
    return model, jobs, hired


@VIEWS
@pytest.mark.parametrize("row", [lambda x, y: y >= 5, lambda x, y: x <= y + 1, lambda x, y: y**2 >= 16])
def test_a_leaders_row_on_the_followers_integers_rules_out_no_assignment(row, pessimistic):
    model, jobs, hired = crews()
    model.leader.subject_to(row(jobs, hired))
    result = solve(model, pessimistic=pessimistic)
    assert (result.objective, result.bound, result.proved) == (6, 6, True)


def test_a_large_reply_is_not_taken_for_a_ray():
    result = solve(crews(top=3000, least=80_000)[0])
    assert result.success and result.objective == 83_000


def permit(big_m, integer, shape=lambda x: x, top=9):
    """With the permit on, the operator may run no more units than the quota. The leader needs six of them."""
    model = Model()
    quota = model.leader.variable("quota", lower=0, upper=top, integer=integer)
    on = model.leader.variable("on", binary=True)
    units = model.follower.variable("units", lower=0, upper=9, integer=True)
    model.follower.maximize(units)
    model.follower.subject_to(units <= quota + big_m * (1 - on))
    model.leader.subject_to(units >= 6, quota <= 9)
    model.leader.minimize(3 * units - shape(quota) + 2 * on)
    return model


@pytest.mark.parametrize("shape", [lambda x: x, ca.fabs], ids=["branching", "spatial"])
@pytest.mark.parametrize("big_m", [1e2, 1e5, 1e7])
def test_a_big_m_on_whole_data_is_proved_with_nothing_left_out(big_m, shape):
    result = solve(permit(big_m, True, shape), prove=True)
    assert (result.objective, result.proved) == (14, True) and "leaves out" not in result.message


@pytest.mark.parametrize(("shape", "top"), [(lambda x: x, 9), (lambda x: x, 1e4), (ca.fabs, 9)])
@pytest.mark.parametrize("big_m", [1e2, 1e5, 1e7])
def test_a_big_m_widens_no_sliver(big_m, shape, top):
    """The infimum is 13, as the quota rises to 7."""
    result = solve(permit(big_m, False, shape, top), prove=True)
    assert result.proved and result.bound <= 13 < result.objective < 13.002


def whole_loads(count=1):
    """The follower takes as many whole loads as x allows, and the leader can bear six. So x stays below 7."""
    model = Model()
    x = model.leader.variable("x", size=count, lower=0, upper=7)
    loads = model.follower.variable("loads", size=count, lower=0, upper=9, integer=True)
    model.follower.maximize(ca.sum1(loads))
    model.follower.subject_to(loads <= x)
    model.leader.subject_to(loads <= 6)
    return model, x


@pytest.mark.parametrize("kind", ["through a row", "root", "many"])
def test_the_bound_holds_however_much_a_sliver_is_worth(kind):
    """In each the infimum is 0, and the objective is steep next to the jump."""
    model, x = whole_loads(20 if kind == "many" else 1)
    if kind == "through a row":
        fine = model.leader.variable("fine", lower=0)
        model.leader.subject_to(fine >= 1e4 * (7 - x))
        model.leader.minimize(fine)
    else:
        model.leader.minimize(ca.sqrt(7 - x) if kind == "root" else 10 * ca.sum1(7 - x))
    result = solve(model, prove=True)
    assert result.success and 0 < result.objective < 0.05 and -1e-6 < result.bound < 1e-9
    assert result.proved == (result.objective <= 1e-4)


def test_a_region_that_is_thinner_than_a_sliver_is_said_to_be_left_out():
    """Both items need the same room, so the poorer one is never taken. For SCIP it might be, just below x = 3."""
    model = Model()
    x = model.leader.variable("x", lower=0, upper=5)
    poor, rich = (model.follower.variable(name, binary=True) for name in ("poor", "rich"))
    model.follower.maximize(poor + 2 * rich)
    model.follower.subject_to(3 * poor + 3 * rich <= x)
    model.leader.minimize(x - 10 * poor)
    result = solve(model)
    assert (result.objective, result.proved) == (0, True)
    assert "The bound leaves out any region of feasible points that is thinner than 3e-07" in result.message


@pytest.mark.parametrize("big_m", [1e7, 1e12])
def test_a_term_beside_a_huge_m_is_not_taken_for_rounding(big_m):
    """The infimum is 11, with the switch off and q just above 8."""
    model = Model()
    q, off = model.leader.variable("q", lower=0, upper=9), model.leader.variable("off", binary=True)
    y = model.follower.variable("y", lower=0, upper=9, integer=True)
    model.follower.maximize(y)
    model.follower.subject_to(y + q <= 10 + big_m * off)
    model.leader.minimize(3 * y + ca.fabs(q) + 2 * off)
    result = solve(model, prove=True)
    assert result.bound <= 11 < result.objective < 11.01


def test_a_price_that_its_bound_keeps_a_cent_above_a_rival_ties_with_it_nowhere():
    model = Model()
    price = model.leader.variable("price", lower=1e5 + 0.01, upper=2e5)
    ours, theirs = (model.follower.variable(name, binary=True) for name in ("ours", "theirs"))
    model.follower.minimize(price * ours + 1e5 * theirs)
    model.follower.subject_to(ours + theirs == 1)
    model.leader.maximize(price * ours)
    assert not verify(model, 1e5 + 0.01, [1, 0]).feasible and solve(model).objective == 0


@pytest.mark.parametrize("price", [900.0, 4e4, 2e6])
@pytest.mark.parametrize("curvature", [0, 1])
def test_an_idle_binary_makes_no_tie_of_a_cent(price, curvature):
    model = Model()
    x = model.leader.variable("x", lower=0, upper=1, integer=True)
    bought, idle = model.follower.variable("bought", size=2, lower=0), model.follower.variable("idle", binary=True)
    model.follower.minimize(price * bought[0] + (price + 0.01) * bought[1] + idle + curvature * idle**2)
    model.follower.subject_to(ca.sum1(bought) == 5)
    model.leader.minimize(x + bought[0])
    assert not verify(model, 0, [0, 5, 0]).feasible and verify(model, 0, [5 - 1e-7, 1e-7, 0]).feasible
    result = solve(model)
    assert result.success and result.objective == pytest.approx(5)


def test_a_penalty_in_both_objectives_hides_no_worse_reply():
    model = Model()
    x = model.leader.variable("x", binary=True)
    y, short = model.follower.variable("y", lower=0, upper=3, integer=True), model.follower.variable("short", lower=0)
    model.follower.subject_to(y + short >= 1 + x, short <= 1e4)
    model.follower.minimize(1e6 * short)
    model.leader.minimize(x + 1e-2 * y + 1e6 * short)
    assert verify(model, 0, [1, 0]).worst_objective == pytest.approx(0.03)


@pytest.mark.parametrize("written", [lambda F: F + 3e6, lambda F: (F + 3e6) * 2 / 2, lambda F: 1e6 - (-2e6 - F)])
@pytest.mark.parametrize("integer", [False, True])
def test_a_constant_widens_no_gap(written, integer):
    model = Model()
    x = model.leader.variable("x", lower=0, upper=8, integer=integer, start=0)
    y = model.follower.variable("y", lower=0, upper=8, integer=integer)
    model.follower.minimize(y)
    model.follower.subject_to(y >= x)
    model.leader.minimize(written(2 * x - 5 * y))
    result = solve(model, prove=True)
    assert result.proved and [result.objective - 3e6, result.bound - 3e6] == pytest.approx([-24, -24], abs=3e-3)


def test_a_pessimists_bound_keeps_the_constant():
    model = Model()
    x, y = model.leader.variable("x", lower=0, upper=2), model.follower.variable("y", size=2, lower=0)
    model.follower.maximize(y[0] + 1e5)
    model.follower.subject_to(y[0] <= 1 - x / 4, y[1] >= x, y[1] <= 5 - x)
    model.leader.maximize(y[1] + 1e6)
    result = solve(model, pessimistic=True)
    assert result.proved and [result.objective - 1e6, result.bound - 1e6] == pytest.approx([2, 2], abs=1e-3)


def test_a_small_linear_problem_is_proved_from_one_start():
    """The reply is min(2x, 12 - x). The start leads to the corner x = 1, and the other end is better."""
    given = problem(
        F=lambda x, y: y - x / 4, f=lambda x, y: -y, g=lambda x, y: ca.vertcat(y - 2 * x, x + y - 12), x_bounds=(1, 11)
    )
    result = solve(given, x0=[2])
    assert result.proved and result.objective == pytest.approx(1 - 11 / 4)


def test_a_reply_at_the_apex_of_a_cone():
    given = problem(
        m=3, F=lambda x, y: x + y[0], f=lambda x, y: y[0], g=lambda x, y: ca.norm_2(y[1:]) - y[0], x_bounds=(0, 1)
    )
    result = solve(given)
    assert result.success and result.objective == pytest.approx(0, abs=1e-7)
    assert not solve(given, skip=["first reply"]).success


def test_an_unproved_result_says_so_and_how_to_ask():
    for result in (solve("ClarkWesterberg1990", multistart=20), solve("Mirrlees1999", pessimistic=True)):
        assert not result.proved and "best point found" in result.message and "prove=True" in result.message
    assert "best point found" not in solve("ClarkWesterberg1990", prove=True).message


def never_feasible():
    return problem(F=lambda x, y: x, f=lambda x, y: ca.cosh(y - x), G=lambda x, y: y - x + 1, x_bounds=(-2, 2))


def test_infeasible_without_a_proof_says_that_none_was_found():
    result = solve(never_feasible())
    assert (result.status, result.proved) == ("infeasible", False)
    assert "No bilevel-feasible point was found" in result.message and "no proof that none exists" in result.message


@pytest.mark.parametrize("integer", [False, True])
def test_a_time_limit_in_the_proof_keeps_the_diagnosis(monkeypatch, integer):
    def run_out(self, pool):
        raise clock.TimeUp

    monkeypatch.setattr(Proof, "_run_engines", run_out)
    model, _, hired = crews()
    model.leader.subject_to(hired <= -1, name="impossible")
    result = solve(model if integer else never_feasible(), prove=True, time_limit=600)
    # Among integers the proof is the search, so to have found nothing yet is no verdict.
    assert result.status == ("time_limit" if integer else "infeasible") and "is violated by 1" in result.message
    assert result.proved or "Infeasibility is not proved: the time ran out" in result.message


def test_an_engine_that_fails_shows_no_infeasibility(monkeypatch):
    monkeypatch.setattr("sensbilevel.solvers.highs.run_mip", lambda highs: "kSolveError")
    result = solve(crews(top=2)[0])
    assert (result.status, result.proved) == ("failed", False) and "could not be determined" in result.message


def test_a_feasible_start_of_several_nonconvex_followers_is_never_lost():
    """Each adversary seeks the highest point of its own curve within the window, and the window is to be wide."""
    model = Model()
    width = model.leader.variable("width", lower=0.1, upper=3, start=0.4)
    for name, tilt in (("one", 0.3), ("other", -0.2)):
        adversary = model.add_follower(name)
        u = adversary.variable(f"u_{name}", lower=-3, upper=3, start=0)
        adversary.subject_to(u <= width, -u <= width)
        adversary.maximize(u**2 + tilt * u**3)
        model.leader.subject_to(u**2 + tilt * u**3 <= 1.3)
    model.leader.maximize(width)
    for polish in (True, False):
        result = solve(model, polish=polish)
        assert result.status != "infeasible" and (not polish or 0.4 <= result.objective <= 1 + 1e-6)


def test_stationarity_is_not_mentioned_for_integers_alone(tmp_path):
    model = Model()
    x, y = model.leader.variable("x", lower=0, upper=4, integer=True), model.follower.variable("y")
    model.follower.minimize(ca.cosh(y - x))
    model.leader.minimize((y - 2.2) ** 2)
    result = solve(model)
    result.save(tmp_path / "result.json")
    for shown in (result, Result.load(tmp_path / "result.json"), verify(model, 2, 2)):
        assert "stationar" not in str(shown)
    assert "stationar" in str(solve("ClarkWesterberg1990"))


def test_a_start_that_did_not_converge_is_no_local_optimum():
    idle = Method("idle", lambda given, options: lambda x0, y0, monitor: Outcome(x=x0, y=x0))
    given = problem(F=lambda x, y: (y - 1) ** 2, f=lambda x, y: (y - x) ** 2, x_bounds=(-4, 4))
    result = solve(given, method=idle, multistart=6, polish=False)
    assert set(result.starts["status"]) == {"stalled"} and result.starts["optimum"].isna().sum() == 5
    assert [one.objective for one in result.local_optima] == [result.objective] and "Local optima" not in str(result)


def test_a_follower_with_nothing_to_gain_gets_a_warning():
    model = Model()
    x = model.leader.variable("x", lower=0, upper=1)
    keen, idle = model.add_follower("keen"), model.add_follower("idle")
    y, z = keen.variable("y", lower=0, upper=1), idle.variable("z", lower=0, upper=1)
    keen.minimize((y - x) ** 2)
    idle.minimize(y + x)
    model.leader.minimize(y + z)
    (warning,) = solve(model).warnings
    assert "'idle' holds none of its own variables" in warning
    alone = problem(F=lambda x, y: x + y, f=lambda x, y: x**2, x_bounds=(0, 1), y_bounds=(0, 1))
    assert "the follower holds none" in solve(alone).warnings[0]


@pytest.mark.parametrize(("big_m", "room"), [(1e7, 4), (1e5, 0.05)])
def test_a_slack_beside_a_big_m_is_not_taken_for_none(big_m, room):
    """With the switch on, the follower is indifferent to any spill up to the room."""
    model = Model()
    on = model.leader.variable("on", binary=True)
    spill, cost = (model.follower.variable(name, lower=0, upper=10) for name in ("spill", "cost"))
    model.follower.minimize(cost)
    model.follower.subject_to(spill <= room + big_m * (1 - on), name="room")
    model.leader.minimize(3 * spill - on)
    hoped = solve(model)
    assert hoped.certificate.worst_objective == pytest.approx(3 * room - 1)
    assert "room" not in [one.name for one in hoped.binding]
    assert solve(model, pessimistic=True).objective == pytest.approx(3 * room - 1)


def test_a_loose_bound_does_not_make_an_integer_follower_infeasible():
    """HiGHS's presolve finds no point here. The best reply takes b, and fills the rest of the first row with y."""
    model = Model()
    x = model.leader.variable("x", binary=True)
    a, b = (model.follower.variable(name, binary=True) for name in "ab")
    y, w = (model.follower.variable(name, lower=0, upper=1e5) for name in "yw")
    model.follower.maximize(a + 4 * b + 4 * y + 2 * w)
    model.follower.subject_to(3.62 * a + 1.39 * b + 4.09 * y + 3.59 * w <= 4.67 + x, 3 * y + 2 * w <= 11)
    model.leader.minimize(10 * x + b)
    result = solve(model)
    assert (result.objective, result.proved, result["y"]) == (1, True, pytest.approx(3.28 / 4.09))


@pytest.mark.parametrize("stock", [1e6, 1e9])
def test_an_integer_with_a_huge_range_keeps_its_coefficients(stock):
    model = Model()
    sold, left = (
        model.leader.variable("sold", lower=0, upper=stock, integer=True),
        model.follower.variable("left", lower=0),
    )
    model.follower.maximize(left)
    model.follower.subject_to(left <= stock - sold)
    model.leader.minimize(left + sold / 2)
    result = solve(model)
    assert result.proved and result.objective == pytest.approx(stock / 2)


def test_an_open_integer_far_from_zero_in_a_square():
    model = Model()
    x, y = model.leader.variable("x", lower=0, upper=1), model.follower.variable("y", lower=0, integer=True)
    model.follower.minimize((y - 2500.3) ** 2)
    model.leader.minimize(x + y)
    assert solve(model, time_limit=60).objective == pytest.approx(2500)


def test_a_violation_within_the_tolerance_breaks_no_tie():
    """Either plant meets the demand at a cost of 20."""
    model = Model()
    x = model.leader.variable("x", binary=True)
    on, made = model.follower.variable("on", size=2, binary=True), model.follower.variable("made", size=2, lower=0)
    model.follower.minimize(11 * on[0] + made[0] + 2 * on[1] + 2 * made[1])
    model.follower.subject_to(made <= 100 * on, ca.sum1(made) == 9)
    model.leader.minimize(x + made[1])
    certificate = verify(model, 0, [1, 0, 9 + 1e-7, 0])
    assert certificate.feasible and certificate.worst_objective == pytest.approx(9)


def test_a_pessimist_sees_a_tie_that_is_small_beside_the_variables():
    model = Model()
    x = model.leader.variable("x", binary=True)
    y = model.follower.variable("y", size=2, lower=1e6) - 1e6
    model.follower.subject_to(y[0] + y[1] <= 1 + x)
    model.follower.minimize(y[1])
    model.leader.minimize(y[0] + x)
    assert solve(model, pessimistic=True).objective == pytest.approx(1)


def test_a_loose_bound_on_tiny_variables_gives_no_false_proof():
    """The optimum is from the LPs of all 16 assignments."""
    A = ca.DM([[0, -1, 0, 0], [0, 3, 3, 0], [3, 2, 0, 1], [1, 1, 1, 1]])
    B = ca.DM([[4, 0, 0, 3], [-2, -2, -4, -3], [2, -2, -3, -1], [0, 0, 0, 0]])
    model = Model()
    x = model.leader.variable("x", size=4, binary=True)
    y = 1e7 * model.follower.variable("y", size=4, lower=0, upper=1e3)
    cost = ca.dot(ca.DM([2, -1, -2, -2]), y)
    model.follower.subject_to(A @ y + B @ x <= ca.DM([1, 5, 7, 9]))
    model.follower.minimize(cost)
    model.leader.minimize(ca.dot(ca.DM([-2, -1, -2, -3]), x) - cost)
    result = solve(model)
    assert (result.objective, result.proved) == (pytest.approx(2), True)
