"""Integer variables at either level, against enumeration and closed forms."""

import casadi as ca
import enumerable
import numpy as np
import pytest

from sensbilevel import BilevelProblem, Method, Model, ModelError, OptionError, respond, solve, sweep, verify


def moore_and_bard(integer=True):
    model = Model()
    x, y = model.leader.variable("x", lower=0, integer=integer), model.follower.variable("y", lower=0, integer=integer)
    model.leader.minimize(-x - 10 * y)
    model.follower.minimize(y)
    model.follower.subject_to(20 * y <= 30 + 25 * x, x + 2 * y <= 10, 2 * x - y <= 15, 2 * x + 10 * y >= 15)
    return model


def test_the_relaxation_is_no_bound():
    result = solve(moore_and_bard())
    assert (result.objective, result["x"], result["y"], result.bound, result.proved) == (-22, 2, 2, -22, True)
    assert (result.status, result.method, result.certificate.follower_optimality) == ("converged", "exact", "global")
    assert solve(moore_and_bard(integer=False)).objective == pytest.approx(-18)


def test_the_judge_solves_the_integer_follower():
    model = moore_and_bard()
    assert verify(model, 2, 2).feasible and list(respond(model, 2).y) == [2]
    assert list(verify(model, 2, 4).better_reply) == [2]
    assert "the follower's integrality of y" in verify(model, 2, 1.1).message
    assert "the leader's integrality of x" in verify(model, 2.5, 1).message
    assert respond(model, 0).status == "infeasible"
    with pytest.raises(OptionError, match="x is an integer"):
        respond(model, 2.5)


@pytest.mark.parametrize("pessimistic", [False, True], ids=["optimistic", "pessimistic"])
@pytest.mark.parametrize("family", enumerable.INTEGER, ids=lambda family: family.__name__)
def test_seeded_problems_against_enumeration(family, pessimistic):
    for seed in [0] if pessimistic else [1, 2]:
        case = family(np.random.default_rng(seed))
        result, problem = solve(case.model, pessimistic=pessimistic), case.model.build()
        assert enumerable.verdict(case, result, pessimistic) == "right"
        whole = np.append(result.x[problem.x_integer], result.y[problem.y_integer])
        assert not result.success or (whole == whole.round()).all()
        assert result.proved or result.method != "exact"


@pytest.mark.parametrize("family", [enumerable.two_wells, enumerable.reactor], ids=lambda family: family.__name__)
def test_an_integer_leader_over_a_nonlinear_follower_is_proved(family):
    case = family(np.random.default_rng(3))
    result = solve(case.model, prove=True)
    assert result.proved and enumerable.verdict(case, result, False) == "right"
    # Without a continuous variable the leader leaves nothing for alm to do.
    assert result.method == ("integer search" if case.model.build().x_integer.all() else "alm")


@pytest.mark.parametrize("method", ["alm", "kkt", "newton"])
def test_a_built_in_method_works_below_the_integers(method):
    x, y = ca.SX.sym("x", 2), ca.SX.sym("y")
    F, f = (x[0] - 1.4) ** 2 + (y - 3) ** 2 + x[1] ** 2, (y - x[0] - x[1]) ** 4 + (y - x[0] - x[1]) ** 2
    problem = BilevelProblem(x=x, y=y, F=F, f=f, x_bounds=(0, 3), x_integer=[True, False])
    result = solve(problem, method=method)
    assert result.x[0] == 2 and [result.x[1], result.objective] == pytest.approx([0.5, 0.86], abs=1e-6)


def test_a_wide_range_needs_no_listing():
    model = Model()
    batches, y = (
        model.leader.variable("batches", lower=0, upper=1e6, integer=True),
        model.follower.variable("y", lower=0),
    )
    model.follower.minimize(y**3 / 3 - batches * y)
    model.leader.minimize((y - 123.4) ** 2)
    assert solve(model)["batches"] == round(123.4**2)


def test_a_big_m_buys_nothing():
    model = Model()
    demand, made = model.leader.variable("demand", lower=0, upper=1), model.follower.variable("made", lower=0)
    built = model.follower.variable("built", binary=True)
    model.follower.minimize(1000 * built + made)
    model.follower.subject_to(made >= demand, made <= 1e10 * built)
    model.leader.minimize(demand)
    assert list(respond(model, 0.5).y) == [0.5, 1] and verify(model, 0.5, [0.5, 1]).feasible
    assert not verify(model, 0.5, [0.5, 5e-11]).feasible


def test_an_optimum_that_is_not_attained_is_approached_and_said_to_be():
    model = Model()
    x, y = model.leader.variable("x", lower=0, upper=300), model.follower.variable("y", lower=0, integer=True)
    model.follower.minimize(y)
    model.follower.subject_to(100 * y >= x)
    model.leader.minimize(x - 50 * y + 1000 * (y - 2) ** 2)  # y = 2 needs x > 100
    result = solve(model)
    assert result.success and result["y"] == 2 and 0 < result.objective < 1e-4 and result.bound <= 1e-6
    assert "not attained" in result.message


def test_infeasibility_is_proved():
    model = moore_and_bard()
    model.leader.subject_to(model.build()._symbols.y >= 3)
    result = solve(model)
    assert (result.status, result.proved, result.success) == ("infeasible", True, False)


def test_a_callback_hears_of_better_points_and_can_stop():
    case, heard = enumerable.knapsack_interdiction(np.random.default_rng(1)), []
    assert solve(case.model, callback=heard.append).objective == heard[-1].objective < heard[0].objective
    stopped = solve(case.model, callback=lambda result: True)
    assert stopped.status == "interrupted" and stopped.certificate.feasible


def test_a_time_limit_leaves_a_verified_point_with_a_true_bound():
    random, model = np.random.default_rng(0), Model()
    profits, weights, costs = random.integers(100, 1000, (3, 60))
    x, y = model.leader.variable("x", size=60, binary=True), model.follower.variable("y", size=60, binary=True)
    model.leader.minimize(ca.dot(profits, y))
    model.leader.subject_to(ca.dot(costs, x) <= costs.sum() // 2)
    model.follower.maximize(ca.dot(profits, y))
    model.follower.subject_to(ca.dot(weights, y) <= weights.sum() // 6, y <= 1 - x)
    result = solve(model, time_limit=2)
    assert result.success and not result.proved and result.bound < result.objective and "time ran out" in result.message


def test_parameters_move_whole_bounds():
    model = Model()
    x = model.leader.variable("x", lower=0, upper=model.parameter("room", 2.5), integer=True)
    y = model.follower.variable("y")
    model.follower.minimize((y - x) ** 2)
    model.leader.maximize(y)
    assert list(sweep(model, "room", [2.5, 4, 1.9])["x"]) == [2, 4, 1]


@pytest.mark.parametrize(
    ("objective", "row", "name"),
    [
        (lambda y: ca.exp(y) - 3 * y, lambda y: y <= 3, "an objective that is not quadratic"),
        (lambda y: -(y**2), lambda y: y <= 3, "a nonconvex quadratic objective"),
        (lambda y: -y, lambda y: y**2 <= 5, "nonlinear constraints"),
        (lambda y: ca.fabs(y - 1), lambda y: y <= 3, "kinks"),
    ],
)
def test_a_class_that_is_not_solved_is_refused_by_name(objective, row, name):
    model = Model()
    x, y = model.leader.variable("x", lower=0, upper=1), model.follower.variable("y", lower=0, integer=True)
    model.leader.minimize(x + y)
    model.follower.minimize(objective(y))
    model.follower.subject_to(row(y))
    for call in (lambda: solve(model), lambda: verify(model, 0, 0), lambda: respond(model, 0)):
        with pytest.raises(ModelError, match=f"integer follower with {name}"):
            call()


def test_no_method_relaxes_in_silence():
    plug_in = Method("mine", lambda problem, options: None)
    for method in ("alm", "kkt", "newton", "qvi-newton", plug_in):
        with pytest.raises(OptionError, match="cannot take integer variables of the follower"):
            solve(moore_and_bard(), method=method)
    with pytest.raises(OptionError, match="'mine' cannot take integer variables"):
        solve(enumerable.trains(np.random.default_rng(0)).model, method=plug_in)
    with pytest.raises(OptionError, match="'exact' needs an integer"):
        solve("ClarkWesterberg1990", method="exact")
    game = moore_and_bard()
    other = game.add_follower("other")
    z = other.variable("z")
    w = game.follower.variable("w")
    other.minimize((z - w) ** 2)
    game.follower.subject_to(w == z / 2)
    with pytest.raises(ModelError, match="Integer variables in a game"):
        game.build()


@pytest.mark.parametrize(("upper", "status", "bound"), [(7, "converged", 10.3), (None, "unbounded", np.inf)])
def test_a_relaxation_without_a_bound_leaves_it_to_the_search(upper, status, bound):
    model = Model()
    x, y = model.leader.variable("x", lower=0, upper=upper, integer=True), model.follower.variable("y", integer=True)
    model.follower.minimize(y)
    model.follower.subject_to(2 * y >= 3 * x)
    model.leader.maximize(y - x / 10)
    result = solve(model)
    assert result.status == status and result.bound == pytest.approx(bound)
    assert upper is None or (result["x"], result["y"]) == (7, 11)


@pytest.mark.parametrize("pessimistic", [False, True])
@pytest.mark.parametrize(("big_m", "penalty"), [(100, 1e5), (1e7, 30)])
def test_a_penalty_or_a_big_m_blurs_no_cost(big_m, penalty, pessimistic):
    """At a price of 4 the follower pays 475 with 25 of ours, and at least 480 otherwise."""
    model = Model()
    price = model.leader.variable("price", lower=0, upper=15, integer=True)
    used, short = model.follower.variable("used", size=3, binary=True), model.follower.variable("short", lower=0)
    y = model.follower.variable("y", size=3, lower=0, upper=[25, 45, 30])
    model.follower.subject_to(y <= big_m * used, ca.sum1(y) + short == 50)
    model.follower.minimize(ca.dot(ca.vertcat(price, 9, 5), y) + ca.dot([200, 100, 50], used) + penalty * short)
    model.leader.maximize((price - 2) * y[0])
    result = solve(model, pessimistic=pessimistic)
    assert result.proved and [result["price"], result.objective, result.bound] == pytest.approx([4, 50, 50])


@pytest.mark.parametrize("pessimistic", [False, True])
@pytest.mark.parametrize("seed", [17, 29])
def test_one_in_millions_is_no_tie(seed, pessimistic):
    random, model, every = np.random.default_rng(seed), Model(), enumerable.grid(6, 1)
    unit = 10 ** random.integers(2, 8)
    weights, values = (random.integers(1, 5, 6) * unit + random.integers(0, 3, 6) for _ in range(2))
    gains = random.integers(-5, 9, 6)
    x, y = model.leader.variable("x", lower=0, upper=8, integer=True), model.follower.variable("y", size=6, binary=True)
    model.follower.subject_to(ca.dot(ca.DM(weights), y) <= unit * x + 1)
    model.follower.maximize(ca.dot(ca.DM(values), y))
    model.leader.minimize(x - ca.dot(ca.DM(gains), y))

    def value(x):
        packings = every[every @ weights <= unit * x + 1]
        return enumerable.among(packings, lambda y: -y @ values, lambda y: x - y @ gains, lambda y: 0 * y, pessimistic)

    result = solve(model, pessimistic=pessimistic)
    assert result.proved and result.objective == value(result["x"]) == min(map(value, range(9)))


@pytest.mark.parametrize("priced", [False, True], ids=["limits", "prices"])
def test_independent_periods_are_cut_one_by_one(priced):
    """In each period a customer covers its load with its own two generators, or buys the rest."""

    def periods(loads):
        model, count = Model(), len(loads)
        x = model.leader.variable("x", size=count, lower=0, upper=90, integer=not priced)
        bought, on = (
            model.follower.variable("bought", size=count, lower=0),
            model.follower.variable("on", size=(count, 2), binary=True),
        )
        made = model.follower.variable("made", size=(count, 2), lower=0)
        model.follower.subject_to(made <= on * np.tile([40, 25], (count, 1)), ca.sum2(made) + bought == np.array(loads))
        model.follower.subject_to([] if priced else bought <= x)
        model.follower.minimize(ca.sum1((x if priced else 42) * bought + made @ [30, 45] + on @ [500, 150]))
        model.leader.maximize(ca.sum1((x - 25) * bought if priced else 17 * bought - 9 * x + 300 * on[:, 0]))
        return solve(model)

    whole = periods([50, 70, 95, 110])
    assert whole.proved and whole.objective == pytest.approx(
        sum(periods([load]).objective for load in (50, 70, 95, 110)), rel=1e-4
    )
