"""Declaring a for_all, and what it is compiled to."""

import pickle

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model, ModelError, respond, solve, stability


def started(symbol=ca.SX):
    model = Model(symbol=symbol)
    x = model.leader.variable("x", size=3, lower=0, upper=4)
    cases = model.for_all("cases")
    return model, x, cases, cases.variable("u", lower=0, upper=1)


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_it_is_compiled_in_the_entries_that_it_uses(symbol):
    model, x, cases, u = started(symbol)
    scale = model.parameter("scale", 2.0)
    model.leader.minimize(x[0])
    z = cases.recourse("z", upper=scale)
    cases.subject_to(u <= x[2])
    cases.require(z == scale * u, name="state")
    cases.require(z <= x[0])
    problem = pickle.loads(pickle.dumps(model.build())).with_parameters({"scale": 5})

    (constraint,) = problem._robust
    assert problem.m == 0 and constraint.set_moves and constraint.x_places.tolist() == [0, 2]
    assert constraint.recourse.bounds.upper.tolist() == [5]
    assert constraint.requirements.names[1] == "state" and constraint.requirements.is_equality.tolist() == [False, True]
    design = constraint.design(np.array([1.0, 9, 3]), np.zeros(0))
    set_rows, requirements, _ = constraint.function(design, 0.5, 2)
    assert (set_rows.nonzeros(), requirements.nonzeros()) == ([-2.5], [1, -0.5])
    assert constraint.walls(design, 0.25).nonzeros() == [-2.75, -0.75, -0.25]


def in_the_objective(model, x, cases, u):
    model.leader.minimize(x[0] + u)
    cases.require(u <= x[0])


def in_another_set(model, x, cases, u):
    cases.require(u <= x[0])
    other = model.for_all("other")
    other.require(other.variable("v") <= u)


def recourse_in_the_set(model, x, cases, u):
    cases.subject_to(u <= cases.recourse("z"))
    cases.require(u <= x[0])


def with_a_price(model, x, cases, u):
    y = model.follower.variable("y")
    model.follower.minimize(y**2)
    cases.require(u <= model.follower.subject_to(y >= x[0]).shadow_price)


def without_a_variable(model, x, cases, u):
    cases.require(u <= x[0])
    model.for_all("other").require(x[0] <= 1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (in_the_objective, "'u' belongs to for_all 'cases'.*the leader uses it.*require cost <= t"),
        (in_another_set, "for_all 'other' uses it"),
        (recourse_in_the_set, "uses its recourse"),
        (with_a_price, "shadow price appears in for_all 'cases'"),
        (without_a_variable, "'other' has no variable"),
        (lambda model, x, cases, u: cases.subject_to(u <= x[0]), "requires nothing"),
        (lambda model, x, cases, u: cases.require(u == x[0]), "equality, but has no recourse"),
        (lambda model, x, cases, u: cases.require(u < x[0]), "strict"),
        (lambda model, x, cases, u: cases.require(u <= ca.SX.sym("stray")), "'stray'"),
        (lambda model, x, cases, u: cases.require(u <= np.nan * x[0]), "NaN"),
        (lambda model, x, cases, u: cases.require(cases.variable("v", upper=x[0]) <= 1), "with subject_to"),
        (lambda model, x, cases, u: cases.recourse("u"), "declared twice"),
        (lambda model, x, cases, u: cases.variable("x"), "declared twice"),
        (lambda model, x, cases, u: cases.recourse("margin"), "column of result.worst_cases"),
        (lambda model, x, cases, u: cases.recourse("z", lb=0), "lower"),
        (lambda model, x, cases, u: model.for_all("cases"), "already"),
    ],
)
def test_a_faulty_one_is_refused_with_its_cause(spoil, message):
    model, x, cases, u = started()
    with pytest.raises(ModelError, match=message):
        spoil(model, x, cases, u)
        if spoil is not in_the_objective:
            model.leader.minimize(x[0])
        model.build()


@pytest.mark.parametrize("question", [respond, stability])
def test_a_question_about_the_follower_needs_one(question):
    model, x, cases, u = started()
    model.leader.minimize(x[0])
    cases.require(u <= x[0])
    with pytest.raises(ModelError, match="has no follower"):
        question(model, [1, 1, 1])


def test_requirements_that_are_always_true_leave_the_leader_alone():
    model, x, cases, u = started()
    model.leader.minimize(ca.sumsqr(x - 1))
    cases.require((u - x[0]) ** 2 >= 0)
    result = solve(model)
    assert result.proved and result.x == pytest.approx([1, 1, 1]) and result.worst_cases.empty


def test_a_pessimist_is_refused_where_the_cases_see_the_reply():
    model, x, cases, u = started()
    y = model.follower.variable("y", lower=0, upper=1)
    model.follower.minimize(x[0] * y)
    model.leader.minimize(x[0])
    cases.require(u * y <= x[0])
    with pytest.raises(ModelError, match="'cases' uses y"):
        solve(model, pessimistic=True)
